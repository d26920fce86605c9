"""One step of a whole batch, for each kind of model: `movers` and `diffusion`, in NumPy."""

import math
from typing import Any

import numpy as np

from rarely.backends.diffusion import BAD_NOISE, BLOWN_UP, MOST_SLOPES, NUDGE
from rarely.backends.movers import BAD_RATE
from rarely.backends.numpy.batch_calls import BatchCalls
from rarely.backends.particles import CLOCK, GUIDE, SCORE, TALLY
from rarely.backends.protocol import Propagation
from rarely.models.dynamic import Diffusion, Jump
from rarely.models.lattice import OFF_GRID

Array = np.ndarray


class _MarkovMover:
    def __init__(self, calls: BatchCalls) -> None:
        self.calls, self.weighted = calls, "proposal" in calls.functions

    def move(self, x: Array, clock: Array, stop: Array, log_ratio: Array, rng: np.random.Generator) -> Array:
        """The next states. `clock` and `log_ratio` are brought up to date in place."""
        name = "proposal" if self.weighted else "step"
        returned = self.calls.call(name, x, clock, rng)
        if self.weighted:
            with self.calls.blamed(name, x, clock):
                returned, change = returned
                log_ratio += change
            self.calls.require(
                name, log_ratio < math.inf, "its log-likelihood ratio is NaN or +inf", x, clock
            )
        moved = self.calls.next_states(name, returned, x, clock)
        clock += 1.0
        return moved


class _JumpMover(_MarkovMover):
    def move(self, x: Array, clock: Array, stop: Array, log_ratio: Array, rng: np.random.Generator) -> Array:
        moves: Any = self.calls.dynamics.moves
        rates = true_rates = self._rates("rates", x, clock, len(moves))
        if self.weighted:
            rates = self._rates("proposal", x, clock, len(moves))
            same = (rates > 0) == (true_rates > 0)
            self.calls.require("proposal", same, "it must allow the same moves as rates does", x, clock)
        passed = np.cumsum(rates, axis=1)
        total = passed[:, -1]
        hold = np.divide(
            rng.standard_exponential(len(x)), total, out=np.full(len(x), math.inf), where=total > 0
        )
        chosen = (passed[:, :-1] <= (rng.random(len(x)) * total)[:, None]).sum(axis=1)
        jumps = (clock + hold <= stop) & (total > 0)
        if self.weighted:
            log_ratio += (total - true_rates.sum(axis=1)) * np.where(
                total > 0, np.minimum(hold, stop - clock), 0
            )
            log_ratio[jumps] += np.log(true_rates[jumps, chosen[jumps]] / rates[jumps, chosen[jumps]])
        np.minimum(clock + hold, stop, out=clock)
        moved = x + moves[chosen] * jumps[:, None]
        if (grid := self.calls.dynamics.grid) is None:
            return moved
        places = moved * grid.denominators / grid.numerators
        nearest = np.rint(places)
        return np.where(
            abs(places - nearest) < OFF_GRID, nearest * grid.numerators / grid.denominators, moved
        )

    def _rates(self, name: str, x: Array, clock: Array, count: int) -> Array:
        rates = self.calls.columns(name, x, clock, (count,))
        self.calls.require(name, (rates >= 0) & (rates < math.inf), BAD_RATE, x, clock)
        return rates


class _DiffusionMover(_MarkovMover):
    noise: Array  # of the last step: a matrix or a diagonal for each particle

    def move(self, x: Array, clock: Array, stop: Array, log_ratio: Array, rng: np.random.Generator) -> Array:
        calls, reached = self.calls, np.minimum(clock + 1.0, stop)
        span = ((reached - clock) * calls.dt)[:, None]
        self.noise = noise = self._noise(x, clock)
        drift = calls.columns("drift", x, clock, x.shape[1:])
        kicks = np.sqrt(span) * rng.standard_normal((len(x), noise.shape[-1]))
        if self.weighted:
            extra = calls.columns("proposal", x, clock, x.shape[1:]) - drift
            if noise.ndim == 3:
                shifts = np.einsum("nji,ni->nj", np.linalg.pinv(noise), extra)
            else:
                shifts = np.divide(extra, noise, out=np.zeros(x.shape), where=noise != 0)
            log_ratio -= (shifts * (kicks + 0.5 * shifts * span)).sum(axis=1)
            kicks += shifts * span
        moved = (
            x + span * drift + (np.einsum("nij,nj->ni", noise, kicks) if noise.ndim == 3 else noise * kicks)
        )
        moved += 0.5 * span * (calls.columns("drift", moved, reached, x.shape[1:]) - drift)
        calls.require("drift", np.isfinite(moved), BLOWN_UP, x, clock)
        clock[:] = reached
        return moved

    def _noise(self, x: Array, clock: Array) -> Array:
        dynamics = self.calls.dynamics
        shape = dynamics.noise_shape or (1,)
        if dynamics.noise_varies_by_particle:
            noise = self.calls.columns("noise", x, clock, shape)
            self.calls.require("noise", np.isfinite(noise), BAD_NOISE, x, clock)
        else:
            shared = (
                self.calls.call("noise", x, clock)
                if "noise" in self.calls.functions
                else dynamics.model.noise
            )
            with self.calls.blamed("noise", x, clock):
                noise = np.asarray(shared, float).reshape(1, *shape)
                if not np.isfinite(noise).all():
                    raise ValueError(BAD_NOISE)
        return np.broadcast_to(noise, x.shape + shape[1:])

    def bridge(
        self, x: Array, before: Array, rows: Array, request: Propagation, rng: np.random.Generator
    ) -> None:
        """Draw what happened between the two ends of the step, and change `x` and `rows` to match."""
        target, last, value, ticks = request.target, before[SCORE], rows[SCORE], rows[CLOCK] - before[CLOCK]
        with np.errstate(invalid="ignore", over="ignore"):  # scores may be infinite
            variance = self._score_variance(x, value, rows[CLOCK], ticks * self.calls.dt, rng)
            reach = np.sqrt((value - last) ** 2 + 2 * variance * rng.standard_exponential(len(x)))
            top = np.where(np.isfinite(reach) & (variance > 0), 0.5 * (last + value + reach), value)
            fell = 2 * (last - request.floor) * (value - request.floor) < variance * rng.standard_exponential(
                len(x)
            )
            fell &= (top < target) | (last - request.floor < target - last)
            share = (target - last) / (target - last + abs(target - value))
        hit = (top >= target) & ~fell
        np.maximum(rows[TALLY], np.where(fell & (top >= target), last, top), out=rows[TALLY])
        rows[GUIDE, fell], rows[GUIDE, hit] = -math.inf, math.inf
        if hit.any():
            rows[CLOCK, hit] = (before[CLOCK] + ticks * np.nan_to_num(share, nan=1.0))[hit]
            if "score" not in self.calls.functions:
                x[hit], value[hit] = self.calls.sign * target, target

    def _score_variance(
        self, x: Array, value: Array, clock: Array, span: Array, rng: np.random.Generator
    ) -> Array:
        if "score" not in self.calls.functions:
            return (self.noise.reshape(len(x), -1) ** 2).sum(axis=1) * span
        total, sources = np.zeros(len(x)), self.noise.shape[-1]
        for slope in range(min(sources, MOST_SLOPES)):
            if sources <= MOST_SLOPES:
                mix = 1.0 * (np.arange(sources) == slope)
            else:
                mix = np.sign(rng.random(sources) - 0.5) / math.sqrt(MOST_SLOPES)
            direction = self.noise @ mix if self.noise.ndim == 3 else self.noise * mix
            nudge = NUDGE * np.sqrt(span)[:, None] * direction
            sides = [self.calls.sign * self.calls.call("score", x + way * nudge, clock) for way in (1, -1)]
            total += (np.fmin(abs(sides[0] - value), abs(sides[1] - value)) / NUDGE) ** 2
        return np.where(np.isfinite(total), total, 0.0)


def batch_mover(calls: BatchCalls) -> Any:
    model = calls.dynamics.model
    if isinstance(model, Diffusion):
        return _DiffusionMover(calls)
    return _JumpMover(calls) if isinstance(model, Jump) else _MarkovMover(calls)
