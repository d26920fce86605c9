import inspect

import numpy as np
import pytest
from numba.core.errors import TypingError
from rng.drawing import assert_distribution, run
from scipy import stats

from rarely.backends.draws import continuous, discrete


def test_parameters_have_numpys_names_and_defaults():
    samplers = {
        name: sampler
        for name, sampler in (vars(continuous) | vars(discrete)).items()
        if inspect.isfunction(sampler) and hasattr(np.random.Generator, name)
    }
    assert len(samplers) == 28
    for name, sampler in samplers.items():
        ours = [p.replace(annotation=p.empty) for p in inspect.signature(sampler).parameters.values()][1:]
        documented = getattr(np.random.Generator, name).__doc__
        assert f"{name}({', '.join([*map(str, ours), 'size=None'])}" in documented


def test_scalars_keywords_and_sizes_read_one_stream():
    calls = "rng.normal(), rng.normal(scale=2, loc=1), rng.normal(1, size=(2, 3)), rng.normal(size=None)"
    plain, scaled, table, last = run(f"({calls})")
    z = run("rng.standard_normal(n)", n=9)
    assert (plain, scaled, last) == (z[0], 1 + 2 * z[1], z[8])
    assert np.array_equal(table, 1 + z[2:8].reshape(2, 3))


def test_counts_are_integers_and_take_floats():
    values = run("(rng.integers(1), rng.binomial(a, 1), rng.poisson(0))", 3.0)
    assert values == (0, 3, 0) and all(type(value) is int for value in values)
    with pytest.raises(ValueError, match="whole number"):
        run("(rng.integers(1), rng.binomial(a, 1), rng.poisson(0))", np.nan)


def test_array_parameters_broadcast():
    z = run("rng.standard_normal(n)", n=6).reshape(2, 3)
    for loc, scale in (np.arange(3.0), np.array([[1.0], [2.0]])), (np.ones(1), np.arange(6.0).reshape(2, 3)):
        np.testing.assert_allclose(run("rng.normal(a, b)", loc, scale), loc + scale * z)
    with pytest.raises(ValueError, match="broadcast"):
        run("rng.normal(a, b)", np.zeros(3), np.ones((2, 2)))


def test_array_parameters_broadcast_to_size():
    counts = run("rng.poisson([2, 40], (n, a))", 2, n=100_000)
    for column, mean in zip(counts.T, [2, 40], strict=True):
        assert_distribution(column, stats.poisson(mean))
    with pytest.raises(ValueError, match="broadcast"):
        run("rng.poisson([2, 40], (n, a))", 1, n=2)


@pytest.mark.parametrize(
    "call",
    [
        "zipf(2.0)",
        "normal(1j)",
        "normal(size=2.5)",
        "random(dtype=np.float32)",
        "integers(5, dtype=np.int8)",
        "integers(2**63)",
        "choice(3, axis=1)",
        "shuffle((1, 2))",
    ],
)
def test_what_is_not_supported_does_not_compile(call):
    with pytest.raises(TypingError):
        run(f"rng.{call}")
