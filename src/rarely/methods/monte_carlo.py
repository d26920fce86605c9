"""Independent particles: plain Monte Carlo, and importance sampling.

Under a proposal, each particle in the event counts its likelihood ratio L: the estimate is the mean of
L 1[event], which is unbiased if the proposal can reach all of the event.
"""

import math
from dataclasses import dataclass
from typing import Any

from rarely.engines.supply import Supply
from rarely.events import Endpoint, Hitting, Static, SteadyState
from rarely.methods.method import Method
from rarely.methods.restart import unsplit
from rarely.methods.static.sampling import Samples, check_proposal, weighted_samples
from rarely.results.ledger import Ledger, Run, dealt


@dataclass(frozen=True, repr=False)
class MonteCarlo(Method):
    """The share of independent particles that end in the event; for a SteadyState, of their time."""

    _events = (Hitting, Endpoint, Static, SteadyState)
    _holds_all = False

    def _prepare(self, supply: Supply) -> Method:
        if isinstance(supply.event, SteadyState):
            return unsplit(self.particles, supply)
        return Samples(self.particles) if isinstance(supply.event, Static) else self

    def _run(self, engine: Any) -> Run:
        return _independent(engine, self.particles).close(counted=True)


@dataclass(frozen=True, repr=False)
class ImportanceSampling(Method):
    """Independent particles that move by a `proposal` and are weighted back.

    For a `Markov` model, `proposal(x, t, rng)` returns the next state and the log of the model's density
    over the proposal's for that step. For a `Diffusion` it is another drift and for a `Jump` other rates,
    and the ratio is worked out for you. For a `Static` event it is another law of the inputs, in any form
    that they may take, or a `NormalMixture` in their normal space.
    """

    proposal: Any

    _events = (Hitting, Endpoint, Static)
    _holds_all = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.proposal is None:
            raise TypeError("ImportanceSampling needs a proposal; without one, use MonteCarlo")

    def _check(self, event: Any) -> None:
        super()._check(event)
        if isinstance(event, Static):
            check_proposal(self.proposal, event)

    def _prepare(self, supply: Supply) -> Method:
        if isinstance(supply.event, Static):
            return weighted_samples(self.particles, self.proposal, supply)
        return self

    def _run(self, engine: Any) -> Run:
        return _independent(engine, self.particles).close()


def _independent(engine: Any, particles: int) -> Ledger:
    ledger = Ledger(engine, particles, independent=True)
    for first in range(0, particles, engine.chunk):
        count = min(engine.chunk, particles - first)
        ledger.end(engine.advance(engine.start(count)), -math.log(particles), dealt(particles, first, count))
    return ledger
