import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest
from cluster import simulators
from cluster.simulators import bits, callers, climb, eventually, is_alive, quick_climb, slow_climb, walk
from tiers import quick, slow, validation

import rarely

SPLITTING = {"method": rarely.AdaptiveSplitting(40), "seed": 1, "paths": 3}
CHANCE = 0.0


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        yield executor


class Recording(Executor):
    """Makes each task at once, as a worker would."""

    _max_workers = 3

    def __init__(self):
        self.sizes = []

    def submit(self, function, *arguments):
        self.sizes.append(sum(len(part) for part in arguments if isinstance(part, bytes)))
        (future := Future()).set_result(function(*arguments))
        return future


def drift(x, t, rng):
    return x - 0.01 + 0.1 * rng.standard_normal()


def slow_sum(x):
    time.sleep(0.0005)
    return x.sum()


CASES = {
    "one costly run": (walk(slow_climb), SPLITTING | {"runs": 1}),
    "many cheap runs": (walk(), SPLITTING | {"runs": 30}),
    "narrow stages": (walk(slow_climb, 3), {"method": rarely.LastParticle(8), "runs": 5, "seed": 1}),
    "tuned": (walk(), {"rtol": 0.2, "seed": 1, "paths": 2}),
    "a pilot on a budget": (walk(slow_climb, 12), {"max_calls": 700, "seed": 1}),
    "a budget that ends a run": (walk(slow_climb), SPLITTING | {"max_calls": 150}),
    "a budget that ends many runs": (walk(), SPLITTING | {"runs": 60, "max_calls": 9000}),
    "objects": (simulators.climbers(), SPLITTING | {"runs": 1}),
    "vectorized": (
        walk(climb, 3, "vectorized"),
        {"method": rarely.FixedEffort(40_000, [2]), "runs": 3, "seed": 1},
    ),
    "compiled": (walk(mode="compiled"), SPLITTING | {"runs": 9}),
    "compiled in lanes": (
        rarely.Hitting(rarely.Markov(drift, 1.0, mode="compiled"), above=3, before=0),
        {"method": rarely.FixedEffort(20_000, [2]), "runs": 1, "seed": 1},
    ),
    "static": (
        rarely.Static(3, slow_sum, above=3, mode="python"),
        {"method": rarely.AdaptiveSplitting(30, keep=0.3), "runs": 2, "seed": 1, "paths": 2},
    ),
}


TIERS = {"compiled": slow, "compiled in lanes": validation}


@pytest.mark.parametrize("case", [TIERS.get(case, quick)(case) for case in CASES])
def test_the_same_bits_on_any_executor(case, pool):
    event, options = CASES[case]
    expected = bits(rarely.estimate(event, **options))
    assert bits(rarely.estimate(event, executor=pool, **options)) == expected
    with ThreadPoolExecutor(5) as threads:
        assert bits(rarely.estimate(event, executor=threads, **options)) == expected


def test_two_processes_share_one_run_and_then_end(log):
    event, options = CASES["one costly run"]
    result = rarely.estimate(event, workers=2, **options)
    workers = set(callers(log)) - {os.getpid()}
    assert workers and len(workers) <= 2 and not any(map(is_alive, workers))
    assert bits(result) == bits(rarely.estimate(event, **options))


@pytest.mark.slow
def test_a_lost_process_costs_only_its_task(tmp_path):
    def step(x, t, rng, here=os.getpid(), died=tmp_path / "died"):  # noqa: B008
        if x == 3 and os.getpid() != here and not died.exists():
            died.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return slow_climb(x, t, rng)

    result = rarely.estimate(walk(step), workers=2, runs=1, **SPLITTING)
    assert (tmp_path / "died").exists()
    assert bits(result) == bits(rarely.estimate(walk(), runs=1, **SPLITTING))


@pytest.mark.slow
def test_a_model_that_kills_every_process_is_an_error():
    here = os.getpid()
    event = walk(lambda x, t, rng: quick_climb(x, t, rng) if os.getpid() == here else os._exit(5))
    with pytest.raises(rarely.ModelError, match=r"3 worker processes died.*exit code 5"):
        rarely.estimate(event, workers=2, runs=1, **SPLITTING)


class Awkward(Exception):
    def __init__(self, two, arguments):
        super().__init__(f"{two} {arguments}")


@pytest.mark.parametrize("cause", [ZeroDivisionError("by zero"), Awkward("cannot be", "unpickled")])
def test_an_error_comes_back_and_stops_the_endless_tasks(pool, cause, tmp_path):
    here, kind, words = os.getpid(), type(cause), str(cause).split(maxsplit=1)

    def step(x, t, rng):
        if os.getpid() != here:
            (tmp_path / f"busy-{os.getpid()}").touch()
            if min(tmp_path.glob("busy-*")).name != f"busy-{os.getpid()}":
                raise kind(*words)
            time.sleep(0.001)
        return x

    with pytest.raises(
        rarely.ModelError, match=f"step failed for the state 1.0 at time .*: {kind.__name__}"
    ) as error:
        rarely.estimate(walk(step), rarely.MonteCarlo(30), runs=1, seed=1, executor=pool)
    assert isinstance(error.value.__cause__, ZeroDivisionError) == (kind is ZeroDivisionError)
    eventually(lambda: not pool._pending_work_items)


def test_a_path_that_never_ends_is_reported_from_a_worker(pool):
    event = rarely.Hitting(
        rarely.Markov(lambda x, t, rng: x, 1.0, mode="python"), above=2, before=0, max_steps=50
    )
    with pytest.raises(rarely.ModelError, match=r"undecided after 50 steps.*the state 1.0"):
        rarely.estimate(event, rarely.MonteCarlo(4), runs=1, executor=pool)


def test_max_seconds_does_not_wait_for_the_workers():
    here = os.getpid()
    event = walk(lambda x, t, rng: quick_climb(x, t, rng) if os.getpid() == here else time.sleep(3600))
    result = rarely.estimate(event, rarely.MonteCarlo(4), workers=2, max_seconds=0.5)
    assert any("max_seconds" in warning for warning in result.warnings)


def test_the_model_is_sent_once_to_each_worker():
    table = os.urandom(10**6)
    event, executor = walk(lambda x, t, rng: slow_climb(x, t, rng) + 0 * table[0]), Recording()
    rarely.estimate(event, executor=executor, runs=1, **SPLITTING)
    assert len(executor.sizes) > 10 and sum(size > len(table) for size in executor.sizes) == 3


def test_cheap_runs_go_in_few_tasks():
    rarely.estimate(walk(top=2), rarely.MonteCarlo(2), runs=600, seed=1, executor=(executor := Recording()))
    assert len(executor.sizes) < 200


def global_climb(x, t, rng):
    return x + (1.0 if rng.random() < CHANCE else -1.0)


def test_workers_see_a_global_as_it_is_now(pool, monkeypatch):
    monkeypatch.setattr(sys.modules[__name__], "CHANCE", 1.0)
    assert rarely.estimate(walk(global_climb), rarely.MonteCarlo(9), runs=1, executor=pool).probability == 1


def test_a_model_that_cannot_be_sent_is_refused_with_the_cause():
    lock = threading.Lock()
    event = walk(lambda x, t, rng: quick_climb(x, t, rng) + lock.locked())
    with pytest.raises(TypeError, match=r"cannot be sent to workers.*lock"):
        rarely.estimate(event, workers=2, runs=1, **SPLITTING)


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({"executor": 4}, TypeError),
        ({"executor": ThreadPoolExecutor}, TypeError),
        ({"workers": 5000}, ValueError),
    ],
)
def test_wrong_options_are_refused(options, kind):
    with pytest.raises(kind, match=next(iter(options))):
        rarely.estimate(walk(), **options)


@pytest.mark.slow
def test_a_script_needs_no_main_guard(script):
    text = """
import dataclasses, rarely
print("once")

@dataclasses.dataclass
class State:
    x: float

def step(state, t, rng):
    assert isinstance(state, State)
    print("noise")
    return State(state.x + rng.normal())

event = rarely.Endpoint(rarely.Markov(step, State(0.0), mode="python"), lambda s: s.x, above=0, time=2)
result = rarely.estimate(event, rarely.MonteCarlo(20), runs=1, seed=1, paths=1, workers=2)
print(type(result.paths[0].states[-1]) is State)
"""
    said = subprocess.run(
        script(text), capture_output=True, text=True, check=True, timeout=300
    ).stdout.split()
    assert said.count("once") == 1 and said[-1] == "True"


@pytest.mark.slow
@pytest.mark.parametrize(
    "number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda number: number.name
)
def test_no_worker_or_program_outlives_the_script(script, scratch, log, number):
    text = f"""
import rarely, signal
from cluster.simulators import program_event
signal.signal(signal.SIGINT, signal.default_int_handler)
step = 'echo 2 > x; if [ $2 = 2 ]; then echo $$ $PPID >> "$3"; exec sleep 600; fi'
rarely.estimate(program_event(".", step, "{{time}}", {str(log)!r}), rarely.MonteCarlo(9), workers=2)
"""
    with subprocess.Popen(script(text), stderr=subprocess.DEVNULL) as process:
        try:
            eventually(lambda: len(callers(log)) == 4)
            process.send_signal(number)
            assert process.wait(120) != 0
        finally:
            process.kill()
    eventually(lambda: not any(map(is_alive, callers(log))))
    assert number == signal.SIGKILL or not list(Path(scratch).iterdir())
