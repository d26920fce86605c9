"""What the particle loop asks of a method's schedule."""

from dataclasses import dataclass

import pytest
from dynamic.cases import ruin

import rarely
from rarely.methods.method import Method
from rarely.problem import Kind
from rarely.smc.loop import Stage, run_stages
from rarely.smc.population import start


@dataclass(frozen=True, repr=False)
class CutShort(Method):
    _kinds = (Kind.HITTING, Kind.ENDPOINT)

    def _run(self, engine, observers):
        run_stages(engine, observers, start(engine, self.particles), [Stage(steps=3)])


@pytest.mark.parametrize(("kind", "end"), [(rarely.Hitting, {"before": 0}), (rarely.Endpoint, {"time": 9})])
def test_a_schedule_that_ends_too_early_is_refused(kind, end):
    with pytest.raises(RuntimeError, match="still under way"):
        rarely.estimate(kind(ruin("vectorized"), above=4, **end), CutShort(1000), runs=1, seed=1)
