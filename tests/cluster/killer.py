"""Runs a study in forked children, kills each at a random moment, and lets the last one finish.

Forking spares every child the second that it takes to import Numba.
"""

import os
import random
import signal
import time
import traceback

from cluster.simulators import bits, callers


def killed_again_and_again(study, log, calls, kills):
    """The bits of the result. Each child lives for a random part of `calls`, and a random moment more."""
    chance = random.Random(1)
    for _ in range(kills):
        enough = len(callers(log)) + chance.randrange(3 * calls // (2 * kills))
        if not (child := os.fork()):
            _carry_out(study)
        while len(callers(log)) < enough:
            assert not os.waitpid(child, os.WNOHANG)[0], "it ended by itself"
            time.sleep(0.001)
        time.sleep(chance.uniform(0, 0.004))
        os.kill(child, signal.SIGKILL)
        assert os.waitpid(child, 0)[1] == signal.SIGKILL
    return bits(study())


def _carry_out(study):
    try:
        study()
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)
