"""A signal is sent from the very place that would swallow it, so nothing here depends on timing."""

import ctypes
import os
import signal
import subprocess
import time

import pytest
from cluster.simulators import callers, eventually, is_alive

import rarely
from rarely.parallel.signals import unwound_by_signals

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")


@pytest.fixture(autouse=True)
def ctrl_c():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def in_a_callback():
    ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()


def in_a_finalizer():
    type("Doomed", (), {"__del__": lambda self: signal.raise_signal(signal.SIGINT)})()


@pytest.mark.parametrize("swallow", [in_a_callback, in_a_finalizer])
def test_a_swallowed_ctrl_c_still_ends_a_study(swallow):
    finished = []

    def score(x):
        swallow()
        time.sleep(60)
        finished.append(x)

    with pytest.raises(KeyboardInterrupt):
        rarely.estimate(rarely.Static(1, score, above=0, mode="python"), rarely.MonteCarlo(1), runs=1)
    assert not finished


def test_a_ctrl_c_that_is_swallowed_at_the_very_end():
    with pytest.raises(KeyboardInterrupt), unwound_by_signals():
        in_a_callback()


def test_the_clean_up_is_not_interrupted():
    cleaned = []
    with pytest.raises(KeyboardInterrupt), unwound_by_signals():
        try:
            signal.raise_signal(signal.SIGINT)
        finally:
            time.sleep(0.2)
            cleaned.append(True)
    assert cleaned


@pytest.mark.slow
def test_sigterm_while_compiling_ends_a_host_that_catches_everything(script, tmp_path):
    text = """
import ctypes, signal, rarely
from numba.core import event

class Terminating(event.Listener):
    def on_start(self, _):
        event.unregister("numba:compile", self)
        ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGTERM))()
    def on_end(self, _):
        pass

event.register("numba:compile", Terminating())
print("began")
try:
    rarely.estimate(rarely.Static(1, lambda x: x[0], above=1), rtol=1e-6)
except BaseException:
    print("survived")
"""
    done = subprocess.run(script(text), capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout) == (143, "began\n"), done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("pool", ["ThreadPoolExecutor", "ProcessPoolExecutor"])
def test_sigterm_leaves_no_program_worker_or_folder(script, scratch, log, pool):
    text = f"""
import concurrent.futures, rarely
from cluster.simulators import program_event
step = 'echo 2 > x; if [ $2 = 2 ]; then echo $$ $PPID >> "$3"; exec sleep 600; fi'
event = program_event(".", step, "{{time}}", {str(log)!r})
rarely.estimate(event, rarely.MonteCarlo(9), executor=concurrent.futures.{pool}(2))
"""
    with subprocess.Popen(script(text)) as process:
        try:
            eventually(lambda: len(callers(log)) == 4)
            process.terminate()
            assert process.wait(120) == 143
        finally:
            process.kill()
    eventually(lambda: not any(map(is_alive, callers(log))))
    assert not os.listdir(scratch)
