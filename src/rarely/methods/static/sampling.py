"""Independent samples of the inputs of a static event: from their own law, or from a proposal."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rarely.backends.static import Sampled
from rarely.factory import EngineFactory
from rarely.methods.method import Method
from rarely.methods.mixture import NormalMixture, draw_mixture, log_likelihood_ratios
from rarely.methods.static.accumulator import StaticAccumulator
from rarely.models.inputs import NormalSpace, Sampler, space_of
from rarely.problem import StaticProblem
from rarely.results.run import Run
from rarely.results.variance import eve_indices
from rarely.smc.static_engine import StaticEngine


@dataclass(frozen=True, repr=False)
class Samples(Method):
    """What `MonteCarlo` and `ImportanceSampling` become. The proposal is the `source`."""

    source: NormalMixture | NormalSpace | Sampled | None = None

    _holds_all = False

    def _run(self, engine: StaticEngine) -> Run:
        accumulator, source = StaticAccumulator(engine, self.particles, independent=True), self.source
        accumulator.notes += getattr(source, "notes", ())
        for first in range(0, self.particles, engine.chunk):
            count = min(engine.chunk, self.particles - first)
            log_weights: Any = -math.log(self.particles)
            groups = eve_indices(self.particles, first, count)
            if isinstance(source, NormalSpace | Sampled):
                x, log_ratios = _proposed(engine, source, count)
                possible = np.flatnonzero(log_ratios > -math.inf)  # the score is spared the others
                x, log_weights = x[possible], log_weights + log_ratios[possible]
                accumulator.finish(
                    x, engine.scores_of_inputs(x), log_weights, groups[possible], in_units=True
                )
                continue
            states = engine.draw(count)
            if source is not None:
                draw_mixture(source, states, engine.rng)
                log_weights += log_likelihood_ratios(source, states)
            accumulator.finish(states, engine.scores(states), log_weights, groups)
        return accumulator.close(counted=source is None)


def _proposed(
    engine: StaticEngine, source: NormalSpace | Sampled, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Inputs in the user's units, and their log-likelihood ratios."""
    if isinstance(source, Sampled):
        x = source.draws(count, engine.key())
        proposed = source.own_log_densities(x)
    else:
        x = source.units(engine.normals(count))
        proposed = source.log_densities(x)
    x = x.astype(engine.backend.example.dtype, copy=False)
    with np.errstate(invalid="ignore"):
        log_ratios = engine.backend.space.log_densities(x) - proposed
    # A draw that rounds onto the edge of the support may have a density of 0 or infinity.
    return x, np.where(np.isfinite(log_ratios), log_ratios, -math.inf)


def check_proposal(proposal: Any, problem: StaticProblem) -> None:
    inputs = problem.inputs
    if isinstance(proposal, NormalMixture):
        if isinstance(inputs, Sampler):
            raise TypeError("a Sampler has no normal space for a NormalMixture: propose in its own units")
        _check_length(len(proposal.bumps[0].mean), inputs.dimension)
        return
    for name, given in ("inputs", inputs), ("proposal", proposal):
        if isinstance(given, Sampler) and given.log_density is None:
            raise TypeError(f"importance sampling needs the normalised log_density of the {name} Sampler")


def weighted_samples(particles: int, proposal: Any, factory: EngineFactory) -> Samples:
    if isinstance(proposal, NormalMixture):
        return Samples(particles, proposal)
    backend: Any = factory.backend()
    given, inputs = space_of("proposal", proposal), backend.space
    source = Sampled(given, factory.problem.mode) if isinstance(given, Sampler) else given
    _check_length(source.dimension, inputs.dimension)
    # The floats of a Sampler may stand for whole numbers.
    vague = any(isinstance(one, Sampled) for one in (source, inputs)) and backend.example.dtype.kind == "f"
    if not vague and (source.discrete != inputs.discrete).any():
        raise ValueError("proposal must be discrete where the inputs are, and continuous where they are")
    return Samples(particles, source)


def _check_length(proposed: int, wanted: int) -> None:
    if proposed != wanted:
        raise ValueError(f"proposal has {proposed} inputs, where the event has {wanted}")
