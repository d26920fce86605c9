"""`quantile` and `mean_time` take workers, executors and checkpoints as `estimate` does."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from cluster.simulators import callers, walk

import rarely


def logged_sum(x):
    with open(os.environ["CALL_LOG"], "a") as log:
        log.write(f"{os.getpid()}\n")
    return x.sum()


def queue(x, t, rng):
    return max(x + (1.0 if rng.random() < 0.2 else -1.0), 0.0)


def quantile(**options):
    event = rarely.Static(2, logged_sum, above=3, mode="python")
    found = rarely.quantile(event, 0.01, rarely.AdaptiveSplitting(200, keep=0.3), rtol=0.3, seed=1, **options)
    return found.value, found.error, found.calls


def mean_time(top, **options):
    model = rarely.Markov(queue, 0.0, mode="python")
    found = rarely.mean_time(model, above=top, seed=1, **{"rtol": 0.3} | options)
    return found.value, found.error, found.calls


@pytest.mark.slow
def test_a_quantile_on_workers_and_from_a_checkpoint(tmp_path, log):
    expected = quantile()
    assert quantile(workers=2, checkpoint=tmp_path / "study") == expected
    assert len(set(callers(log))) > 1
    log.unlink()
    assert quantile(checkpoint=tmp_path / "study") == expected
    assert len(callers(log)) < expected[2] / 2


def test_a_quantile_and_an_estimate_refuse_each_others_checkpoints(tmp_path, log):
    quantile(checkpoint=tmp_path / "quantile")
    rarely.estimate(walk(), rarely.MonteCarlo(5), runs=1, checkpoint=tmp_path / "estimate")
    with pytest.raises(ValueError, match="not a checkpoint of this kind"):
        quantile(checkpoint=tmp_path / "estimate")
    with pytest.raises(ValueError, match="not a checkpoint"):
        rarely.estimate(walk(), checkpoint=tmp_path / "quantile")


@pytest.mark.slow
@pytest.mark.parametrize("top", [2, 8], ids=["whole paths", "cycles"])
def test_a_mean_time_on_workers_and_from_a_checkpoint(tmp_path, top):
    expected = mean_time(top)
    assert mean_time(top, workers=2, checkpoint=tmp_path / "study") == expected
    with ThreadPoolExecutor(2) as threads:
        assert mean_time(top, executor=threads, checkpoint=tmp_path / "study") == expected


def test_a_mean_time_pools_no_runs_of_another_design(tmp_path):
    mean_time(2, checkpoint=tmp_path / "study")
    with pytest.raises(ValueError, match="only with the rtol"):
        mean_time(2, rtol=0.05, checkpoint=tmp_path / "study")
