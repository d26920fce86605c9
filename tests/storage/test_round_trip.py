"""A loaded result is the saved one."""

import dataclasses
import json
import subprocess
import sys
from collections import namedtuple
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import xarray
from sample_results import HITTING, NAMES, sample

import rarely
from rarely.flags import Doubt
from rarely.io.results.methods import RecordedMethod, from_json, to_json
from rarely.results.records import EstimateRecord, record_of

VERSION_1 = Path(__file__).with_name("version-1.nc")


def assert_same(loaded, saved, place="result"):
    """Field by field, so that one which is added and not stored fails here."""
    if dataclasses.is_dataclass(saved):
        assert type(loaded) is type(saved), place
        for field in dataclasses.fields(saved):
            name = field.name.removeprefix("make_")  # what is made on first use is compared as made
            if name == "shares" and place.endswith("_record"):  # they only serve to pair two estimates
                continue
            assert_same(getattr(loaded, name), getattr(saved, name), f"{place}.{name}")
    elif isinstance(saved, tuple):
        for pair in zip(loaded, saved, strict=True):
            assert_same(*pair, place)
    elif isinstance(saved, np.ndarray):
        np.testing.assert_array_equal(loaded, saved, place, strict=saved.ndim > 0)
    else:
        np.testing.assert_equal(loaded, saved, place)


@pytest.fixture
def reloaded(tmp_path):
    def through_a_file(answer):
        answer.save(tmp_path / "é <a> result.nc")
        return rarely.load(str(tmp_path / "é <a> result.nc"))

    return through_a_file


def with_states(*batches):
    result = sample("endpoint")
    paths = (
        dataclasses.replace(path, states=batch) for path, batch in zip(result.paths, batches, strict=False)
    )
    return dataclasses.replace(result, _record=dataclasses.replace(record_of(result), paths=tuple(paths)))


def repeated(state):
    return np.fromiter([state] * 11, object)


@pytest.mark.parametrize("name", NAMES)
def test_every_field_comes_back(name, reloaded):
    loaded = reloaded(sample(name))
    assert_same(loaded, sample(name))
    assert repr(loaded) == repr(sample(name))


def test_a_loaded_result_answers_new_questions(reloaded):
    saved, at = sample("hitting"), [2.5, 5.0, 9.0]
    other = rarely.estimate(HITTING, saved.method, runs=1, seed=2)
    questions = [
        lambda result: result.interval(0.5),
        lambda result: result.tail(at),
        lambda result: result.density(at),
        lambda result: result.duration,
        lambda result: result.expect(lambda path: path.states.min()),
        lambda result: result.ancestry(at),
        lambda result: rarely.combine([result, other]).tail(at),
    ]
    loaded = reloaded(saved)
    for ask in questions:
        assert_same(ask(loaded), ask(saved))


def test_the_loaded_method_and_seed_repeat_the_result(reloaded):
    loaded = reloaded(sample("hitting"))
    assert rarely.estimate(HITTING, loaded.method, runs=3, seed=loaded.seed).log10 == loaded.log10


def test_estimates_are_saved_too(reloaded):
    lognormal = rarely.Estimate(
        3e6,
        2e5,
        "mean time",
        ("a doubt",),
        7,
        0.5,
        rarely.MonteCarlo(3),
        0,
        _record=EstimateRecord(lognormal=True),
    )
    for estimate in (
        sample("endpoint").expect(lambda path: path.states),
        sample("hitting").duration,
        lognormal,
    ):
        assert_same(reloaded(estimate), estimate)


def test_flags_come_back_whatever_the_wording(reloaded):
    doubts = (Doubt("time-step", "Some new words."), Doubt("few-runs", "The budget ran out, it says."))
    for answer in (sample("zero"), sample("hitting").duration):
        assert reloaded(dataclasses.replace(answer, warnings=doubts)).flags == {"time-step", "few-runs"}


def test_wide_seeds_and_odd_text(reloaded):
    odd = dataclasses.replace(
        sample("zero"), seed=2**200 + 1, event="größe(x) < $5", warnings=("\0 \udce9\n",)
    )
    assert_same(reloaded(odd), odd)


@pytest.mark.parametrize(
    "states",
    [
        np.arange(66).reshape(11, 2, 3) * (1 + 2j),
        np.arange(11, dtype=np.complex64) * 1j,
        np.arange(22).reshape(11, 2) > 5,
        np.arange(11, dtype=np.float16),
        np.arange(11, dtype=np.uint64) + 2**63,
        np.empty((11, 0)),
        np.rec.fromarrays(
            [np.arange(11), np.arange(11) / 2, np.arange(11) * 1j], names=["time", "größe", "z"]
        ),
    ],
    ids=lambda states: f"{states.dtype.name}{states.shape}",
)
def test_numeric_states(states, reloaded):
    result = with_states(states, states[::-1])
    assert_same(reloaded(result), result)


@pytest.mark.filterwarnings("error")
def test_states_of_plain_data_are_exact(reloaded):
    state = {"queue": [1, 2.5, (None, "a")], (0, 1): {3, 4}, "z": np.complex128(1j), "far": -np.inf}
    first, second = reloaded(with_states(repeated(state), repeated(np.eye(2, dtype=int)))).paths
    assert first.states[3] == state
    assert_same(second.states[3], np.eye(2, dtype=int))


def test_a_folder_is_kept_by_name(reloaded):
    with pytest.warns(UserWarning, match="without its files"):
        assert reloaded(with_states(repeated(Path("a b")))).paths[0].states[0] == "a b"


def test_other_objects_keep_their_fields_or_their_text_and_say_so(reloaded):
    @dataclasses.dataclass
    class Tank:
        level: float
        parts: list

    tank = Tank(2.5, [Fraction(1, 3), namedtuple("Valve", "open")(True)])
    tank.parts.append(tank.parts)
    with pytest.warns(UserWarning) as said:
        state = reloaded(with_states(repeated(tank))).paths[0].states[-1]
    assert (state.level, state.parts[0], state.parts[1].open) == (2.5, "Fraction(1, 3)", True)
    assert any("each Fraction in the paths' states is saved as its text" in str(one.message) for one in said)
    assert said[0].filename == __file__


@pytest.mark.parametrize(
    "method",
    [
        None,
        rarely.Genealogical(10, alpha=(0.1, 0.2), resampling="multinomial"),
        rarely.FixedSplitting(10, np.array([1.0, 2.0]), [2, 2.5], roulette=np.True_),
        rarely.ImportanceSampling(10, rarely.NormalMixture((rarely.Bump((1.0, 2.0), spread=0.5),))),
    ],
)
def test_methods_are_rebuilt(method):
    assert from_json(to_json(method)) == method


def test_a_method_with_a_function_only_prints(reloaded):
    method = rarely.Genealogical(10, alpha=lambda t: 1.0)
    loaded = reloaded(reloaded(dataclasses.replace(sample("zero"), method=method))).method
    assert repr(loaded) == repr(method)
    with pytest.raises(TypeError, match="method must be"):
        rarely.estimate(HITTING, loaded)


@pytest.mark.parametrize("name", ["Program", "estimate", "Result", "__class__", "FutureSplitting"])
def test_only_methods_are_built(name):
    text = json.dumps({"text": "as it printed", "settings": {"class": name, "fields": {}}})
    assert from_json(text) == RecordedMethod("as it printed")


def test_xarray_sees_the_answer_the_curves_and_the_paths(tmp_path):
    result = sample("endpoint")
    result.save(tmp_path / "result.nc")
    with xarray.open_dataset(tmp_path / "result.nc") as data:
        assert (data.probability, tuple(data.interval.values)) == (result.probability, result.interval())
        assert (data.attrs["event"], data.attrs["seed"]) == (result.event, "1")
        assert json.loads(data.attrs["versions"])["numpy"] == np.__version__
        np.testing.assert_array_equal(data["runs"], result.runs)
        np.testing.assert_array_equal(data["tail"], result.tail(data.tail_at.values).values)
        np.testing.assert_array_equal(data.state[data.point_path == 3], result.paths[3].states)


@pytest.mark.slow
def test_a_version_1_file_loads_in_a_process_that_has_no_model():
    code = "import rarely, sys; print(rarely.load(sys.argv[1]))"
    printed = subprocess.run(
        [sys.executable, "-c", code, VERSION_1], capture_output=True, text=True, check=True
    )
    assert "the state <= -6 before it is >= 0" in printed.stdout


def test_a_version_1_file_means_what_it_did():
    result = rarely.load(VERSION_1)
    assert result.method == rarely.FixedEffort(200, (-2, -4))
    numbers = [result.probability, *result.interval(), result.tail(-3.0).values[0], result.duration.value]
    assert numbers == pytest.approx([0.589534, 0.529635, 0.658137, 0.635925, 13.4974], rel=1e-5)
    assert (len(result.paths), result.paths[0].states[0], record_of(result).versions["rarely"]) == (
        20,
        -1.0,
        "0.1.0",
    )
