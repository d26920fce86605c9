import gc
import itertools
import os
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from cluster import simulators
from cluster.simulators import (
    WALK,
    bits,
    callers,
    eventually,
    position,
    program,
    program_event,
    slow_climb,
    walk,
)
from statistics_help import assert_right

import rarely

SPLITTING = {"method": rarely.AdaptiveSplitting(20, keep=0.5), "runs": 3, "seed": 1, "paths": 3}
LOGGED_WALK = f'echo $$ >> "$CALL_LOG"\n{WALK}'


def counted():
    """The environment is no part of a model's identity, so a test can stop the same model anywhere."""
    os.environ["CALLS_LEFT"] = str(left := int(os.environ.get("CALLS_LEFT", 10**9)) - 1)
    if left < 0:
        raise KeyboardInterrupt if os.environ["STOP_BY"] == "Ctrl-C" else ZeroDivisionError


def counted_climb(x, t, rng):
    counted()
    return slow_climb(x, t, rng)


def counted_position(folder):
    counted()
    return position(folder)


def counted_sum(x):
    counted()
    time.sleep(0.001)
    return x.sum()


@pytest.fixture
def resumed(tmp_path, monkeypatch):
    """Stops a study after every so many calls, by Ctrl-C and by an error in turn, until it ends."""
    monkeypatch.setenv("CALLS_LEFT", str(10**9))

    def estimate(event, every, **options):
        for stops in itertools.count():
            assert stops < 100, "it makes no progress"
            monkeypatch.setenv("CALLS_LEFT", str(every))
            monkeypatch.setenv("STOP_BY", ["Ctrl-C", "error"][stops % 2])
            try:
                result = rarely.estimate(event, checkpoint=tmp_path / "study", **options)
            except (KeyboardInterrupt, rarely.ModelError) as stop:
                assert isinstance(stop.__cause__ or stop, KeyboardInterrupt | ZeroDivisionError)
            else:
                assert stops >= 2
                monkeypatch.setenv("CALLS_LEFT", str(10**9))
                return result
            gc.collect(0)

    return estimate


@pytest.mark.parametrize(
    "options",
    [
        SPLITTING,
        pytest.param(
            {"method": rarely.FixedSplitting(10, [2, 3, 4], 2), "rtol": 0.6, "seed": 1},
            marks=pytest.mark.slow,
        ),
        pytest.param({"max_calls": 1200, "seed": 1, "paths": 2}, marks=pytest.mark.slow),
    ],
    ids=["between stages", "inside a wave", "inside the pilot"],
)
def test_a_study_that_is_stopped_again_and_again_gives_the_same_bits(resumed, options):
    assert bits(resumed(walk(counted_climb), 200, **options)) == bits(rarely.estimate(walk(), **options))


@pytest.mark.slow
def test_a_long_stage_is_saved_in_pieces(resumed):
    options = {"method": rarely.MonteCarlo(200), "runs": 1, "seed": 1}
    with ThreadPoolExecutor(8) as threads:
        result = resumed(walk(counted_climb), 200, executor=threads, **options)
    assert bits(result) == bits(rarely.estimate(walk(), **options))


def test_a_static_event_resumes(resumed):
    event = rarely.Static(2, counted_sum, above=3, mode="python")
    assert bits(resumed(event, 120, **SPLITTING)) == bits(rarely.estimate(event, **SPLITTING))


@pytest.mark.slow
def test_a_program_resumes_and_leaves_only_the_folders_of_its_paths(resumed, tmp_path):
    event = rarely.Endpoint(program(tmp_path), counted_position, above=2, time=5)
    method = rarely.Genealogical(12, potential=lambda x, t, memory: (position(x) - memory, position(x)))
    options = SPLITTING | {"method": method, "paths": 1}
    result = resumed(event, 40, **options)
    assert bits(result) == bits(rarely.estimate(event, **options))
    assert 6 <= len(os.listdir(tmp_path / "study" / "folders")) <= 3 * 2 * 6  # runs, candidates, states
    assert not os.listdir(tmp_path / "study" / "journal")


@pytest.mark.slow
def test_a_checkpoint_of_a_program_holds_few_folders_at_any_time(tmp_path):
    held = []

    def score(folder):
        held.append(len(os.listdir(folder.parent)))
        return position(folder)

    event = rarely.Endpoint(program(tmp_path), score, above=-3, time=20)
    rarely.estimate(event, rarely.Genealogical(10, alpha=0.3), runs=1, checkpoint=tmp_path / "study")
    assert len(held) > 200 and max(held) <= 3 * 10 + 2


@pytest.mark.slow
def test_a_run_whose_folders_were_lost_begins_again(tmp_path):
    event, study = program_event(tmp_path), tmp_path / "study"
    options = {"method": rarely.FixedEffort(20, [2, 3]), "runs": 1, "seed": 1}
    rarely.estimate(event, max_calls=25, checkpoint=study, **options)
    assert os.listdir(study / "folders")
    (study / "folders").rename(tmp_path / "purged")
    assert bits(rarely.estimate(event, checkpoint=study, **options)) == bits(
        rarely.estimate(event, **options)
    )


def test_states_come_back_as_the_scripts_own_class(tmp_path):
    event = simulators.climbers()
    rarely.estimate(event, max_calls=100, checkpoint=tmp_path / "study", **SPLITTING)
    result = rarely.estimate(event, checkpoint=tmp_path / "study", **SPLITTING)
    assert bits(result) == bits(rarely.estimate(event, **SPLITTING))


@pytest.mark.slow
def test_a_costly_model_loses_at_most_the_stage_under_way(resumed, log):
    event = rarely.Endpoint(rarely.Markov(counted_climb, 0.0, mode="python"), above=4, time=20)
    result = resumed(event, 202, method=rarely.Genealogical(30, alpha=0.7), runs=1, seed=1)
    # Each call begins by trying the step, more often if it seems quick, so the number of stops varies.
    stops, tried_first = len(callers(log)) // 202, 2 + 64
    assert 3 <= stops <= 5
    assert result.calls == 600 and len(callers(log)) <= 600 + stops * 30 + (stops + 1) * tried_first


@pytest.mark.parametrize("mode", ["python", pytest.param("compiled", marks=pytest.mark.slow)])
def test_a_finished_study_is_extended_with_its_method_and_seed(tmp_path, mode):
    first = rarely.estimate(walk(mode=mode), rtol=0.3, seed=1, checkpoint=tmp_path / "study")
    assert bits(rarely.estimate(walk(mode=mode), rtol=0.3, checkpoint=tmp_path / "study")) == bits(first)
    more = rarely.estimate(walk(mode=mode), rtol=0.04, checkpoint=tmp_path / "study")
    assert (more.method, more.seed) == (first.method, 1)
    assert more.runs[: len(first.runs)].tolist() == first.runs.tolist()
    assert_right(more, simulators.ruin(5))


@pytest.mark.slow
def test_no_work_is_done_twice_for_more_runs(tmp_path, log):
    event, options = walk(slow_climb, 3), {"method": rarely.FixedEffort(5, [2]), "seed": 1, "paths": 2}
    first = rarely.estimate(event, runs=22, checkpoint=tmp_path / "study", **options)
    log.unlink()
    more = rarely.estimate(event, runs=24, checkpoint=tmp_path / "study", **options)
    assert len(callers(log)) <= more.calls - first.calls + 2 + 64
    assert bits(more) == bits(rarely.estimate(walk(top=3), runs=24, **options))
    with pytest.raises(ValueError, match="already holds 24 runs"):
        rarely.estimate(event, runs=23, checkpoint=tmp_path / "study", **options)


@pytest.mark.parametrize(
    ("event", "options"),
    [
        ("walk(slow_climb)", "max_calls=2500, paths=3"),
        (f"program_event('.', {LOGGED_WALK!r})", "method=rarely.AdaptiveSplitting(25), runs=3, paths=3"),
    ],
    ids=["tuned", "program"],
)
@pytest.mark.slow
def test_the_same_bits_after_20_kills_at_random_moments(script, log, event, options):
    text = f"""
import rarely
from cluster.killer import killed_again_and_again
from cluster.simulators import *

event, options = {event}, dict(seed=1, {options})
unbroken = rarely.estimate(event, **options)
study = lambda: rarely.estimate(event, checkpoint="study", **options)
print(bits(unbroken))
print(killed_again_and_again(study, {str(log)!r}, unbroken.calls, kills=20))
"""
    done = subprocess.run(script(text), capture_output=True, text=True, timeout=600)
    assert not done.returncode, done.stderr
    unbroken, resumed = done.stdout.splitlines()
    assert resumed == unbroken


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL], ids=lambda number: number.name)
@pytest.mark.slow
def test_another_process_is_refused_and_then_takes_over_with_workers(script, log, tmp_path, number):
    text = """
import rarely
from cluster.simulators import slow_climb, walk
method = rarely.AdaptiveSplitting(20)
rarely.estimate(walk(slow_climb), method, runs=10**6, seed=1, workers=2, checkpoint="study")
"""
    options = {"method": rarely.AdaptiveSplitting(20), "seed": 1}
    with subprocess.Popen(script(text)) as process:
        try:
            eventually(lambda: (tmp_path / "study" / "runs-0.bin").exists())
            with pytest.raises(ValueError, match="study is in use by another process"):
                rarely.estimate(walk(slow_climb), checkpoint="study", **options)
        finally:
            process.send_signal(number)
    runs = len(rarely.estimate(walk(slow_climb), max_calls=1, checkpoint="study", **options).runs) + 3
    result = rarely.estimate(walk(slow_climb), runs=runs, workers=2, checkpoint="study", **options)
    assert runs > 3 and bits(result) == bits(rarely.estimate(walk(), runs=runs, **options))
