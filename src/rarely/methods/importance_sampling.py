"""Importance sampling (Kahn and Marshall 1953): independent particles from a proposal, weighted back.

With L the likelihood ratio, the model's density over the proposal's, the estimate is the mean of
L 1[event]. It is unbiased if the proposal can reach all of the event.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np

from rarely.backends.static import Sampled, StaticBackend
from rarely.factory import EngineFactory, Overrides
from rarely.methods.half_spaces import HalfSpaces, draw_half_spaces, log_half_space_ratios
from rarely.methods.method import Algorithm, Method
from rarely.methods.mixture import NormalMixture, draw_mixture, log_likelihood_ratios
from rarely.methods.monte_carlo import independent_paths
from rarely.models.inputs import NormalSpace, Sampler, proposal_space
from rarely.problem import Kind, Problem, StaticProblem
from rarely.smc.engine import Engine
from rarely.smc.observers import Observers
from rarely.smc.population import chunks
from rarely.smc.static_engine import StaticEngine


@dataclass(frozen=True, repr=False)
class ImportanceSampling(Method):
    """Independent particles that follow a proposal, under which the event is common, and are weighted back.

    Each particle in the event counts its likelihood ratio: the model's density over the proposal's. The
    proposal must be able to reach every part of the event.

    Parameters
    ----------
    particles : int
        The paths, or the samples of the inputs, in one run. They need not fit in memory together.
    proposal : callable, laws, NormalMixture or HalfSpaces
        For a `Markov` model, ``proposal(x, t, rng)`` returns the next state and the log of the likelihood
        ratio of that step. For a `Diffusion` it is another drift, and for a `Jump` other rates: the ratio is
        then worked out for you. For a `Static` event it is another law of the inputs, in any form that they
        may take, or a `NormalMixture` or `HalfSpaces` in their standard normal space.

    Examples
    --------
    The sum of ten standard normal steps is over 15 with probability 1.05e-6.

    >>> walk = rarely.Markov(lambda x, t, rng: x + rng.standard_normal(len(x)), 0.0, mode="vectorized")
    >>> def shifted(x, t, rng):
    ...     z = 1.5 + rng.standard_normal(len(x))
    ...     return x + z, 1.5**2 / 2 - 1.5 * z
    >>> event = rarely.Endpoint(walk, above=15.0, time=10)
    >>> result = rarely.estimate(event, rarely.ImportanceSampling(10_000, shifted), runs=1, seed=1)
    >>> 0.9e-6 < result.probability < 1.2e-6
    True
    """

    proposal: Any

    _kinds = (Kind.HITTING, Kind.ENDPOINT, Kind.STATIC)
    _holds_all = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.proposal is None:
            raise TypeError("ImportanceSampling needs a proposal; without one, use MonteCarlo")

    @property
    def _overrides(self) -> Overrides:
        return Overrides(proposal=self.proposal)

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        if not isinstance(problem, StaticProblem):
            return
        if isinstance(self.proposal, NormalMixture | HalfSpaces):
            check_normal_space(self.proposal, problem)
            return
        for name, given in ("inputs", problem.inputs), ("proposal", self.proposal):
            if isinstance(given, Sampler) and given.log_density is None:
                raise TypeError(f"importance sampling needs the normalised log_density of the {name} Sampler")

    def _prepare(self, factory: EngineFactory) -> Algorithm:
        if factory.problem.kind is not Kind.STATIC:
            return self._run
        if isinstance(self.proposal, NormalMixture | HalfSpaces):
            return self._run_mixture
        return partial(self._run_law, _law_of(self.proposal, factory))

    def _run(self, engine: Engine, observers: Observers) -> None:
        independent_paths(self.particles, engine, observers, likelihood_ratios=True)

    def _run_mixture(self, engine: StaticEngine, observers: Observers) -> None:
        observers.probability.independent = True
        for eves in chunks(engine, self.particles):
            states = engine.draw(len(eves))
            if isinstance(self.proposal, HalfSpaces):
                draw_half_spaces(self.proposal, states, engine.rng)
                log_ratios = log_half_space_ratios(self.proposal, states)
            else:
                draw_mixture(self.proposal, states, engine.rng)
                log_ratios = log_likelihood_ratios(self.proposal, states)
            log_weights = log_ratios - math.log(self.particles)
            observers.finish_inputs(states, engine.scores(states), log_weights, eves)

    def _run_law(self, law: NormalSpace | Sampled, engine: StaticEngine, observers: Observers) -> None:
        observers.probability.independent = observers.moments.in_units = True
        observers.notes += getattr(law, "notes", ())
        for eves in chunks(engine, self.particles):
            x, log_ratios = _draw(law, len(eves), engine)
            # The score is spared impossible inputs. On the edge of the support, a density may be infinite.
            possible = np.flatnonzero(np.isfinite(log_ratios))
            x, log_weights = x[possible], log_ratios[possible] - math.log(self.particles)
            observers.finish_inputs(x, engine.scores_of_inputs(x), log_weights, eves[possible])


def check_normal_space(proposal: NormalMixture | HalfSpaces, problem: StaticProblem) -> None:
    if isinstance(problem.inputs, Sampler):
        kind = "HalfSpaces" if isinstance(proposal, HalfSpaces) else "a NormalMixture"
        raise TypeError(f"a Sampler has no normal space for {kind}: propose in its own units")
    example = proposal.normals[0] if isinstance(proposal, HalfSpaces) else proposal.bumps[0].mean
    _check_dimension(len(example), problem.inputs.dimension)


def _draw(law: NormalSpace | Sampled, count: int, engine: StaticEngine) -> tuple[np.ndarray, np.ndarray]:
    """Inputs in the user's units, and their log-likelihood ratios."""
    if isinstance(law, Sampled):
        x = law.draws(count, engine.key())
        proposed = law.own_log_densities(x)
    else:
        x = law.units(engine.normals(count))
        proposed = law.log_densities(x)
    x = x.astype(engine.backend.example.dtype, copy=False)
    with np.errstate(invalid="ignore"):
        return x, engine.backend.space.log_densities(x) - proposed


def _law_of(proposal: object, factory: EngineFactory) -> NormalSpace | Sampled:
    backend = cast(StaticBackend, factory.backend())
    given, inputs = proposal_space(proposal, cast(StaticProblem, factory.problem).inputs), backend.space
    law = Sampled(given, factory.problem.mode) if isinstance(given, Sampler) else given
    _check_dimension(law.dimension, inputs.dimension)
    # The floats of a Sampler may stand for whole numbers.
    vague = any(isinstance(one, Sampled) for one in (law, inputs)) and backend.example.dtype.kind == "f"
    if not vague and (law.discrete != inputs.discrete).any():
        raise ValueError("proposal must be discrete where the inputs are, and continuous where they are")
    return law


def _check_dimension(proposed: int, wanted: int) -> None:
    if proposed != wanted:
        raise ValueError(f"proposal has {proposed} inputs, where the event has {wanted}")
