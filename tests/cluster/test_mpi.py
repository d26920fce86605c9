"""The manual's recipe for MPI, on three ranks of this machine. On Linux, the dev extra has all it needs."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from cluster.simulators import bits, callers, slow_climb, walk

import rarely

# MPICH's launcher for one machine. Its usual one listens on every network interface.
LAUNCHER = shutil.which("mpiexec.gforker", path=os.pathsep.join([f"{sys.prefix}/bin", *os.get_exec_path()]))
LOOPBACK = {"UCX_NET_DEVICES": "lo", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo"}
STUDY = """
import os
from pathlib import Path

import psutil
import rarely
from cluster.simulators import bits, slow_climb, walk
from mpi4py.futures import MPIPoolExecutor

if __name__ == "__main__":
    with MPIPoolExecutor() as pool:
        result = rarely.estimate(
            walk(slow_climb), rarely.AdaptiveSplitting(40), runs=3, seed=1, paths=3,
            executor=pool, workers=2, checkpoint="study",
        )
        launcher = psutil.Process(os.getppid())
        sockets = [one for process in [launcher, *launcher.children()] for one in process.net_connections()]
        Path("addresses").write_text(" ".join(one.laddr.ip for one in sockets))
    Path("bits").write_text(bits(result))
    Path("leader").write_text(str(os.getpid()))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="MPICH is installed only on Linux")
def test_two_ranks_work_for_a_third_and_give_the_same_bits(script, log):
    assert LAUNCHER, "install the dev extra"
    python, study = script(STUDY)
    command = [LAUNCHER, "-n", "3", python, "-m", "mpi4py.futures", study]
    subprocess.run(command, env=os.environ | LOOPBACK, stdin=subprocess.DEVNULL, check=True, timeout=300)
    assert len(set(callers(log)) - {int(Path("leader").read_text())}) == 2
    assert set(Path("addresses").read_text().split()) <= {"127.0.0.1", "::1"}
    assert any(Path("study").iterdir())
    expected = rarely.estimate(walk(slow_climb), rarely.AdaptiveSplitting(40), runs=3, seed=1, paths=3)
    assert Path("bits").read_text() == bits(expected)
