"""An observer that is added to a run serves every method, and changes nothing else."""

import math

import numpy as np
import pytest

import rarely
from rarely.events import lower
from rarely.factory import RUNS, EngineFactory
from rarely.methods.method import prepare
from rarely.results.pooling import Pool
from rarely.smc.observers import ConditionalMeans

# With exponential steps, the overshoot of any threshold is exponential too, with the same mean.
WALK = rarely.Markov(lambda x, t, rng: x - 1.5 + rng.standard_exponential(len(x)), 0.0, mode="vectorized")
EVENT = rarely.Hitting(WALK, above=4.0, before=-2.0)
METHODS = [
    rarely.MonteCarlo(10_000),
    rarely.FixedEffort(1000, [1.5, 3.0]),
    rarely.AdaptiveSplitting(1000, keep=0.5),
    rarely.FixedSplitting(2000, [1.5, 3.0], 2.5, roulette=True),
    rarely.GuidedSplitting(2000, [rarely.LearnedGuide((-2.0, 4.0), (-4.0, 0.0))], steps=2),
]


class Overshoot(ConditionalMeans):
    def values(self, hits):
        return {"overshoot": hits.particles.score[:, None] - 4.0}


def runs_of(method, count, make_observers):
    factory = EngineFactory(lower(EVENT), seed=1)
    runner = prepare(method, factory)
    return [runner.run(factory.engine(RUNS, number), *make_observers()) for number in range(count)]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_a_new_mean_is_right_and_is_pooled(method):
    runs, pool = runs_of(method, 24, lambda: [Overshoot()]), Pool(4.0)
    for run in runs:
        pool.add(run)
    error = np.std([run.means["overshoot"] for run in runs], ddof=1) / math.sqrt(len(runs))
    assert 4 * error < 0.1
    assert pool.means["overshoot"] == pytest.approx(1.0, abs=4 * error)


@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_an_observer_leaves_the_estimate_as_it_is(method):
    (plain,), (observed,) = runs_of(method, 1, list), runs_of(method, 1, lambda: [Overshoot()])
    assert (observed.log_probability, observed.calls) == (plain.log_probability, plain.calls)
