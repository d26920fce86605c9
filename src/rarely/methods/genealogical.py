"""Genealogical particle analysis (Del Moral and Garnier 2005).

At each selection the particles are resampled in proportion to a potential G of their path so far, and
then they move on by the model itself. A particle at the end weighs the product of the mean potentials,
over the product of the potentials along its own line, so any positive G gives an unbiased estimate.

With V the guide, G is exp(beta V_p) in their Algorithm 1 and exp(alpha (V_p - V_p-1)) in Algorithm 2.
An alpha that varies gives exp(alpha_p V_p - alpha_p-1 V_p-1), so that only the present value counts.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from rarely import checks, jit
from rarely.errors import ModelError, model_error
from rarely.methods.method import Hybrid
from rarely.problem import Kind
from rarely.results.run import Run
from rarely.results.variance import eve_indices
from rarely.results.weights import extremes, total
from rarely.smc.accumulator import Accumulator
from rarely.smc.resampling import SCHEMES, favour, inherited

_SENTINEL = 1e30  # a guide this large stands for "no value", and would take or lose all the weight


@dataclass(frozen=True, repr=False)
class Genealogical(Hybrid):
    """Give one of `alpha`, `beta` and `potential`. Selection comes after each `every` steps.

    `alpha` and `beta` are a number, a function of the time, or one number for each step from the start on.
    `potential(x, t, memory)` returns log G and a number that its line gets back as `memory` at the next
    selection; at the start, `memory` is 0. For a `Jump`, a step is one unit of time.
    """

    alpha: Any = None
    beta: Any = None
    potential: Callable[..., Any] | None = None
    every: float = 1
    resampling: str = "systematic"

    _kinds = (Kind.ENDPOINT,)

    def __post_init__(self) -> None:
        super().__post_init__()
        if sum(value is not None for value in (self.alpha, self.beta, self.potential)) != 1:
            raise TypeError(
                "give exactly one of alpha=, beta= and potential=, or leave the method to estimate"
            )
        name, value = self._strength
        if self.potential is not None:
            checks.function("potential", self.potential, "x", "t", "memory")
        elif callable(value):
            checks.function(name, value, "t")
        else:
            self._set(name, (checks.number if isinstance(value, Real) else checks.numbers)(name, value))
        checks.positive("every", self.every)
        checks.choice("resampling", self.resampling, SCHEMES)

    @property
    def _strength(self) -> tuple[str, Any]:
        return ("beta", self.beta) if self.alpha is None else ("alpha", self.alpha)

    def _check(self, problem: Any) -> None:
        super()._check(problem)
        if not problem.continuous_time:
            checks.count("every", self.every)
        (name, value), steps = self._strength, math.ceil(problem.horizon)
        if isinstance(value, tuple) and len(value) != steps:
            raise ValueError(f"{name} must have one number for each of the {steps} steps, not {len(value)}")

    def _run(self, engine: Any) -> Run:
        count, horizon = self.particles, engine.problem.horizon
        accumulator, groups, log_unit = Accumulator(engine, count), eve_indices(count), -math.log(count)
        particles, parents = engine.start(count), np.arange(count)
        # A particle's log weight is log_unit less its line's sum of log G.
        log_product, memory = np.zeros(count), np.zeros(count)
        for clock in (np.arange(math.ceil(horizon / self.every - 1e-9)) * float(self.every)).tolist():
            if clock:
                particles = engine.advance(particles, parents, until=clock)
            log_merits, log_product, memory = self._potential(engine, particles, clock, log_product, memory)
            if not clock and not engine.problem.random_start:  # all are alike
                log_product[:] = 0.0
                continue
            if self.proposal is not None:
                log_merits += particles.log_ratio
                particles.log_ratio[:] = 0.0
            (parents, independent), log_mean = favour(log_merits, count, self.resampling, engine.rng)
            if not len(parents):
                return accumulator.close()
            log_unit += log_mean
            log_product, groups = inherited(parents, log_product, groups, 0.0, 1.0)
            memory = memory if self.potential is None else memory[parents]
            accumulator.redrawn(independent)
            if engine.detailed:
                sample = np.sort(particles.guide[parents[:: 1 + count // 256]])
                typical = log_unit + math.log(count) - total(log_product) / count
                accumulator.stage(engine.shown_level(sample[len(sample) // 2]), min(typical, 0.0), groups)
        accumulator.end(engine.advance(particles, parents), log_unit - log_product, groups)
        return accumulator.close()

    def _potential(
        self, engine: Any, particles: Any, clock: float, log_product: np.ndarray, memory: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each line's log G, its sum of them up to now, and its memory."""
        time = clock * engine.problem.dt
        if self.potential is not None:
            log_potentials, memory = engine.weigh(self.potential, particles, memory)
            if not (sound := log_potentials < math.inf).all():
                state = engine.presentable(particles.states)[sound.argmin()]
                raise model_error("potential", ValueError("its log G is NaN or +inf"), state, time)
            return log_potentials.copy(), log_product + log_potentials, memory
        name, strength = self._strength
        strength = strength[int(clock)] if isinstance(strength, tuple) else _at(name, strength, time)
        log_potentials, log_product = _tilted(particles.guide, strength, log_product, name == "alpha")
        return log_potentials, log_product, memory


def _at(name: str, strength: Any, time: float) -> float:
    try:
        return checks.number(name, strength(time)) if callable(strength) else strength
    except Exception as error:
        raise ModelError(f"{name} failed at time {time:g}: {type(error).__name__}: {error}") from error


@jit.cached
def _tilted(
    guides: np.ndarray, strength: float, log_product: np.ndarray, by_increment: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A shift common to all changes nothing, and keeps large guides from rounding the weights."""
    low, high = extremes(guides)
    if max(-low, high) > _SENTINEL:
        plain = guides[np.abs(guides) <= _SENTINEL]
        if len(plain):
            low, high = extremes(plain)
    log_potentials, sums = np.empty(len(guides)), np.empty(len(guides))
    for i in range(len(guides)):
        tilt, so_far = strength * (min(max(guides[i], low), high) - (low / 2 + high / 2)), log_product[i]
        log_potentials[i] = tilt - so_far if by_increment else tilt
        sums[i] = tilt if by_increment else so_far + tilt
    return log_potentials, sums
