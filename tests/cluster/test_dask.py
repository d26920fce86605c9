import os
import signal
import sys
import threading
import time

import pytest
from cluster.simulators import bits, callers, eventually, program_event, slow_climb, walk

import rarely

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed")
OPTIONS = {"method": rarely.AdaptiveSplitting(40, keep=0.5), "seed": 1, "paths": 3}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        local_directory=str(tmp_path_factory.mktemp("dask")),
    )
    with cluster, distributed.Client(cluster) as client:
        yield client


@pytest.mark.parametrize(
    ("event", "runs"), [(walk(slow_climb), 1), (walk(), 40), (walk(mode="compiled"), 8)], ids=range(3)
)
def test_the_same_bits_on_dask(client, event, runs):
    expected = bits(rarely.estimate(event, runs=runs, **OPTIONS))
    assert bits(rarely.estimate(event, runs=runs, executor=client, **OPTIONS)) == expected


def test_an_executor_that_takes_equal_tasks_for_one_does_no_harm(client):
    result = rarely.estimate(walk(slow_climb), runs=2, executor=client.get_executor(pure=True), **OPTIONS)
    assert bits(result) == bits(rarely.estimate(walk(), runs=2, **OPTIONS))


def test_a_program_on_dask_with_a_checkpoint(client, tmp_path):
    event = program_event(tmp_path)
    result = rarely.estimate(event, runs=2, executor=client, checkpoint=tmp_path / "study", **OPTIONS)
    assert bits(result) == bits(rarely.estimate(event, runs=2, **OPTIONS))


def test_draws_by_dask_itself_are_not_taken_for_the_models(client, tmp_path):
    def step(x, t, rng):
        (other := threading.Thread(target=vars(sys.modules["random"])["random"])).start()
        other.join()
        with open(tmp_path / "calls", "a") as log:
            log.write(f"{os.getpid()}\n")
        return slow_climb(x, t, rng)

    result = rarely.estimate(walk(step), rarely.MonteCarlo(30), runs=1, seed=1, executor=client)
    assert sum(pid != os.getpid() for pid in callers(tmp_path / "calls")) == result.calls


def test_a_models_error_comes_back_and_leaves_the_cluster_idle(client):
    here = os.getpid()
    event = walk(lambda x, t, rng: x + 1 / (os.getpid() == here))
    with pytest.raises(rarely.ModelError, match="step failed for the state") as error:
        rarely.estimate(event, runs=1, executor=client, **OPTIONS)
    assert isinstance(error.value.__cause__, ZeroDivisionError)
    eventually(lambda: time.sleep(0.1) or not any(client.processing().values()))


def test_the_same_bits_with_a_worker_killed_in_the_middle_of_a_run(client, tmp_path):
    here, died = os.getpid(), tmp_path / "died"

    def step(x, t, rng):
        if t >= 2 and os.getpid() != here and not died.exists():
            died.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return slow_climb(x, t, rng)

    result = rarely.estimate(walk(step), runs=1, executor=client, **OPTIONS)
    assert died.exists()
    assert bits(result) == bits(rarely.estimate(walk(), runs=1, **OPTIONS))
