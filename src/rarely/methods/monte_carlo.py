"""Independent particles: plain Monte Carlo, and importance sampling.

Under a proposal, each particle in the event counts its likelihood ratio L: the estimate is the mean of
L 1[event], which is unbiased if the proposal can reach all of the event.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rarely.factory import EngineFactory
from rarely.methods.method import Method
from rarely.methods.restart import unsplit
from rarely.methods.static.sampling import Samples, check_proposal, weighted_samples
from rarely.problem import Kind, StaticProblem
from rarely.results.run import Run
from rarely.results.variance import eve_indices
from rarely.smc.accumulator import Accumulator


@dataclass(frozen=True, repr=False)
class MonteCarlo(Method):
    """The share of independent particles that end in the event; for a SteadyState, of their time."""

    _kinds = (Kind.HITTING, Kind.ENDPOINT, Kind.STATIC, Kind.STEADY_STATE)
    _holds_all = False

    def _prepare(self, factory: EngineFactory) -> Callable[..., Run]:
        if factory.problem.kind is Kind.STEADY_STATE:
            return (unsplit(self.particles, factory))._run
        return (Samples(self.particles) if isinstance(factory.problem, StaticProblem) else self)._run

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

    _kinds = (Kind.HITTING, Kind.ENDPOINT, Kind.STATIC)
    _holds_all = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.proposal is None:
            raise TypeError("ImportanceSampling needs a proposal; without one, use MonteCarlo")

    def _check(self, problem: Any) -> None:
        super()._check(problem)
        if isinstance(problem, StaticProblem):
            check_proposal(self.proposal, problem)

    def _prepare(self, factory: EngineFactory) -> Callable[..., Run]:
        if isinstance(factory.problem, StaticProblem):
            return (weighted_samples(self.particles, self.proposal, factory))._run
        return self._run

    def _run(self, engine: Any) -> Run:
        return _independent(engine, self.particles).close()


def _independent(engine: Any, particles: int) -> Accumulator:
    accumulator = Accumulator(engine, particles, independent=True)
    for first in range(0, particles, engine.chunk):
        count = min(engine.chunk, particles - first)
        accumulator.end(
            engine.advance(engine.start(count)), -math.log(particles), eve_indices(particles, first, count)
        )
    return accumulator
