"""Every form of inputs and of proposal, and what a static result tells beyond its probability."""

import math

import cloudpickle
import numpy as np
import pytest
from dynamic.cases import every_mode, modes, quietly
from scipy import stats
from statistics_help import assert_close, assert_coverage, assert_mean, assert_right
from tiers import slow, validation

import rarely
from rarely import (
    AdaptiveSplitting,
    Bump,
    ImportanceSampling,
    LastParticle,
    NormalMixture,
    Sampler,
    Static,
    estimate,
    gallery,
)
from rarely.backends.static import StaticBackend
from rarely.events import lower

Q = stats.norm.sf
COVARIANCE = np.array([[4.0, 1.0], [1.0, 1.0]])


def total(x):
    return x.T.sum(axis=0)


def two_exponentials(rng):
    return rng.standard_exponential(2)


def their_density(x):
    return -x.sum() if x.min() > 0 else -math.inf


def their_densities(x):
    return np.where(x.min(axis=1) > 0, -x.sum(axis=1), -math.inf)


def redraw_one(x, rng):
    x[rng.integers(0, 2)] = rng.standard_exponential()
    return x


def redraw_ones(x, rng):
    x[np.arange(len(x)), rng.integers(0, 2, len(x))] = rng.standard_exponential(len(x))
    return x


FORMS = {
    "one law": (stats.lognorm(1.0), 50, Q(math.log(50))),
    "mixed": ([stats.bernoulli(0.1), stats.norm()], 4.5, 0.1 * Q(3.5) + 0.9 * Q(4.5)),
    "correlated": (stats.multivariate_normal([1, 2], COVARIANCE), 13, Q(10 / math.sqrt(7))),
    "density": (Sampler(two_exponentials, their_density), 7, stats.gamma.sf(7, 2)),
    "integer density": (
        Sampler(lambda rng: rng.geometric(0.5), lambda x: -math.log(2) * x[0] if x[0] > 0 else -math.inf),
        12,
        0.5**11,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", [None, AdaptiveSplitting(5000), LastParticle(5000)])
def test_forms_of_inputs(form, method):
    inputs, threshold, exact = FORMS[form]
    assert_right(
        estimate(Static(inputs, total, above=threshold, mode="compiled"), method, rtol=0.045, seed=1), exact
    )


@modes(python=slow)
@pytest.mark.parametrize("move", ["log_density", "kernel"])
def test_samplers_in_every_mode(mode, move):
    functions = {"log_density": (their_density, their_densities), "kernel": (redraw_one, redraw_ones)}
    inputs = Sampler(two_exponentials, **{move: functions[move][mode == "vectorized"]})
    result = estimate(
        Static(inputs, total, above=4.5, mode=mode), AdaptiveSplitting(2000, 0.3), rtol=0.045, seed=2
    )
    assert_right(result, stats.gamma.sf(4.5, 2))


def test_a_sampler_that_cannot_move_gets_plain_monte_carlo():
    result = estimate(Static(Sampler(two_exponentials), total, above=8), rtol=0.04, seed=3)
    assert isinstance(result.method, rarely.MonteCarlo)
    assert_right(result, stats.gamma.sf(8, 2))


WIDER = Sampler(lambda rng: 6 * rng.standard_exponential(2), lambda x: -x.sum() / 6 - math.log(36))


@pytest.mark.parametrize(
    ("inputs", "proposal"),
    [
        ([stats.expon()] * 2, [stats.expon(0, 6)] * 2),
        ([stats.expon()] * 2, stats.multivariate_normal([6, 6], 25)),
        ([stats.expon()] * 2, WIDER),
        ([stats.expon()] * 2, NormalMixture([Bump((3, 3), 2, 2, [(1, 1)], [0.8]), Bump((0, 0), spread=3)])),
        (Sampler(two_exponentials, their_density), WIDER),
        (Sampler(two_exponentials, their_density), [stats.norm(6, 5)] * 2),
    ],
)
def test_forms_of_proposal(inputs, proposal):
    event = Static(inputs, lambda x: math.sqrt(x[0]) ** 2 + x[1], above=12)  # fails outside the support
    result = estimate(event, ImportanceSampling(20_000, proposal), rtol=0.03, paths=2000, seed=4)
    assert_right(result, stats.gamma.sf(12, 2))
    mean = result.expect(lambda path: path.states[-1])
    assert_close(mean.value[0], mean.error[0], stats.gamma.sf(12, 3) / stats.gamma.sf(12, 2))
    assert result.importance == pytest.approx([0.5, 0.5], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, AdaptiveSplitting(20_000, keep=0.5), LastParticle(20_000)])
def test_tail_density_and_importance(method):
    result = estimate(Static(4, lambda x: 0.8 * x[0] - 0.6 * x[1], below=-5), method, rtol=0.04, seed=5)
    tail, density = result.tail([-5.1, -4.8]), result.density([-5.1, -4.8])
    for value, error, exact in zip(tail.values, tail.relative_error, Q([5.1, 4.8]), strict=True):
        assert_close(value, value * error, exact, resolves=0.2)
    exact = (Q(4.8) - Q(5.1)) / 0.3
    assert_close(density.values[0], density.values[0] * density.relative_error[0], exact, resolves=0.2)
    assert result.importance == pytest.approx([0.64, 0.36, 0, 0], abs=0.02)


def test_importance_sees_symmetric_modes_and_correlation():
    symmetric = estimate(Static(3, lambda x: abs(x[1]), above=5), seed=6)
    assert symmetric.importance == pytest.approx([0, 1, 0], abs=0.02)
    linked = estimate(Static(stats.multivariate_normal([0, 0], COVARIANCE), lambda x: x[1], above=5), seed=6)
    assert linked.importance == pytest.approx([0.2, 0.8], abs=0.02)  # the correlation is 0.5
    with pytest.raises(ValueError, match="never reached"):
        _ = quietly(Static(3, total, above=50), rarely.MonteCarlo(10), runs=1).importance


@pytest.mark.validation
def test_last_particle_follows_the_lecture():
    count, event, exact = 50, Static(2, total, above=6), Q(6 / math.sqrt(2))
    results = [quietly(event, LastParticle(count), runs=1, seed=seed) for seed in range(400)]
    estimates = np.array([result.probability for result in results])
    steps = np.log(estimates) / math.log1p(-1 / count)
    assert_mean(steps, -count * math.log(exact), resolves=0.01)
    assert_mean((steps + count * math.log(exact)) ** 2, -count * math.log(exact), resolves=0.35)
    assert 1 / 1.5 < estimates.var() / (exact**2 * (exact ** (-1 / count) - 1)) < 1.5
    lecture = abs(np.log(estimates / exact)) <= 1.96 * np.sqrt(-np.log(estimates) / count)
    assert 0.9 <= lecture.mean() <= 0.99
    assert_coverage(sum(low <= exact <= high for low, high in (one.interval() for one in results)), 400)


@pytest.mark.slow
@pytest.mark.parametrize("name", [validation("linear"), "four-branch"])
def test_one_run_of_subset_simulation_has_an_interval_that_holds(name):
    problem = gallery.get(name)
    method = AdaptiveSplitting(3000, keep=0.3)
    intervals = [quietly(problem.event, method, runs=1, seed=seed).interval() for seed in range(200)]
    assert_coverage(sum(low <= problem.exact <= high for low, high in intervals), 200)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, AdaptiveSplitting(300), LastParticle(100)])
def test_threads_and_paths_leave_the_bits_alone(method):
    def costly(x):
        for _ in range(300):
            x[0] = math.sinh(math.asinh(x[0]))
        return x[0]

    event = Static(2, costly, above=3)
    options = [{"workers": 1}, {"workers": 3}, {"workers": 2, "paths": 10}]
    assert len({quietly(event, method, runs=3, seed=7, **given).log10 for given in options}) == 1


@every_mode
def test_backends_can_be_sent_away(mode):
    backend = StaticBackend(
        lower(Static(Sampler(two_exponentials, their_density, redraw_one), total, above=1, mode=mode))
    )
    twin, key = cloudpickle.loads(cloudpickle.dumps(backend)), np.array([3, 4], np.uint64)
    x = twin.space.draws(5, key)
    assert (x == backend.space.draws(5, key)).all()
    assert twin.scores(x, np.zeros(1, np.int64)) == pytest.approx(x.sum(axis=1))
