"""One step of a diffusion for one particle, and what happened between its two ends.

The drift is averaged over the step (Heun) and the noise is taken at its beginning (Ito). That has weak
order two where the noise is constant, which matters here: an error in the drift is an error in the
exponent of a rare probability.

Between two scores a and b, a Brownian bridge of variance v passes m > max(a, b) with probability
exp(-2 (m - a)(m - b) / v). Inverting that draws the highest score on the way. For a score other than
the state, v comes from the score's slope along each column of the noise (Gobet 2000). With many columns
it comes from a few sums of them with random signs (Hutchinson 1989), so that a step's cost stays linear.
"""

import math
from typing import Any

import numpy as np

from rarely.backends.dynamics import Dynamics
from rarely.backends.kit import DOING, IN_DRIFT, IN_NOISE, IN_PROPOSAL, Function, Kit
from rarely.backends.movers import Mover

FAR = 18.0  # with (m - a)(m - b) over FAR variances, the chance of a crossing is under 3e-16
NUDGE = 1e-4  # the finite difference of the score, as a share of one step's noise
SWEEPS = 8  # of the projection of a proposal's extra drift on the noise; any shift is unbiased
BLOWN_UP = "the diffusion blew up, to infinity or NaN; check the drift and the noise, or try a smaller dt"
BAD_NOISE = "it returned NaN or an infinity"
MOST_SLOPES = 32  # v is then within 25% at each step, and a crossing depends only on its root
_REFRESH = 16  # far from the barriers, steps between two measurements of the score's variance


def diffusion_mover(kit: Kit, dynamics: Dynamics, functions: dict[str, Function]) -> Mover:
    assert dynamics.vector is not None
    lend, assign, real, model = kit.lend, kit.assign, kit.real, dynamics.model
    strict, sqrt = kit.strict, kit.sqrt
    size, shape, dt = dynamics.vector.size, dynamics.noise_shape, float(model.dt)
    full, varies, weighted = len(shape) == 2, "noise" in functions, "proposal" in functions
    sources, entries, stride = shape[1] if full else size, math.prod(shape), int(bool(shape))
    drift, noise, proposal = (functions.get(name, abs) for name in ("drift", "noise", "proposal"))
    fixed = kit.constant(np.zeros(1) if varies else np.asarray(model.noise, float).ravel())
    # The layout of `floats`: the drift, a spare vector, the shifts of the noise, and a varying noise.
    spare, shifts, varying = size, 2 * size, 2 * size + sources

    @kit.inline
    def entry(floats: Any, row: int, column: int) -> float:
        index = row * sources + column if full else row * stride
        return floats[varying + index] if varies else fixed[index]

    @kit.inline
    def push(vector: Any, offset: int, floats: Any, column: int, amount: float) -> None:
        """Add a multiple of one column of the noise."""
        for row in range(0 if full else column, size if full else column + 1):
            vector[offset + row] += amount * entry(floats, row, column)

    @kit.inline
    def find_shifts(floats: Any) -> None:
        """Express the proposal's extra drift in the columns of the noise (Girsanov)."""
        for row in range(size):
            floats[spare + row] -= floats[row]
        for column in range(sources):
            floats[shifts + column] = 0.0
        for _ in range(SWEEPS if full else 1):
            for column in range(sources):
                along = norm = 0.0
                for row in range(0 if full else column, size if full else column + 1):
                    along += entry(floats, row, column) * floats[spare + row]
                    norm += entry(floats, row, column) ** 2
                if norm > 0.0:
                    floats[shifts + column] += along / norm
                    push(floats, spare, floats, column, -along / norm)

    @kit.inline
    def move(
        x: Any, clock: float, stop: float, log_ratio: float, rng: Any, room: Any, floats: Any, scene: Any
    ) -> Any:
        reached = clock + 1.0 if clock + 1.0 < stop else stop
        span = (reached - clock) * dt
        root = sqrt(span)
        if varies:
            scene[DOING] = IN_NOISE
            assign(floats, varying, entries, noise(lend(x, room), clock * dt))
            for index in range(entries * strict):
                if not abs(floats[varying + index]) < math.inf:
                    raise ValueError(BAD_NOISE)
        if weighted:
            scene[DOING] = IN_PROPOSAL
            assign(floats, spare, size, proposal(lend(x, room), clock * dt))
        scene[DOING] = IN_DRIFT
        assign(floats, 0, size, drift(lend(x, room), clock * dt))
        if weighted:
            find_shifts(floats)
        for column in range(sources):
            if full or entry(floats, column, column) != 0.0:
                kick = root * rng.standard_normal()
                if weighted:
                    shift = floats[shifts + column]
                    log_ratio -= shift * (kick + 0.5 * shift * span)
                    kick += shift * span
                push(x, 0, floats, column, kick)
        for row in range(size):
            x[row] += span * floats[row]
        assign(floats, spare, size, drift(lend(x, room), reached * dt))
        for row in range(size):
            x[row] += 0.5 * span * (floats[spare + row] - floats[row])
            if not abs(x[row]) < math.inf:
                if strict:
                    raise ValueError(BLOWN_UP)
                x[row] = math.nan
        return x, reached, log_ratio

    own_score, sign = "score" not in functions, dynamics.problem.sign
    score, mixed, share = functions.get("score", abs), sources > MOST_SLOPES, 1 / math.sqrt(MOST_SLOPES)

    @kit.inline
    def score_variance(x: Any, value: float, span: float, rng: Any, room: Any, floats: Any) -> float:
        """The smaller of the two one-sided slopes is used, so that a jump of the score is not a slope."""
        nudge, total = NUDGE * sqrt(span), 0.0
        for row in range(size):
            floats[spare + row] = x[row]
        for slope in range(min(sources, MOST_SLOPES)):
            least = math.inf
            for column in range(sources * mixed):
                floats[shifts + column] = nudge * (share if rng.random() < 0.5 else -share)
            for side in range(2):
                for column in range(0 if mixed else slope, sources if mixed else slope + 1):
                    amount = floats[shifts + column] if mixed else nudge
                    push(x, 0, floats, column, -amount if side else amount)
                change = abs(sign * real(score(lend(x, room))) - value)
                least = change if change < least else least
                for row in range(0 if full or mixed else slope, size if full or mixed else slope + 1):
                    x[row] = floats[spare + row]
            total += (least / NUDGE) ** 2
        return total if total < math.inf else 0.0

    @kit.inline
    def bridge(
        x: Any, step: Any, steps: int, target: float, floor: float, rng: Any, room: Any, floats: Any
    ) -> Any:
        last_clock, last, clock, value, height, peak, variance = step
        span, rise = (clock - last_clock) * dt, value - last
        over_floor = (last - floor) * (value - floor)
        if own_score:
            variance = 0.0
            for column in range(sources):
                variance += entry(floats, 0, column) ** 2 * span
        else:
            near = 2 * FAR * max(variance, rise * rise)
            if steps % _REFRESH == 1 or (target - last) * (target - value) < near or over_floor < near:
                variance = score_variance(x, value, span, rng, room, floats)
        peak = value if value > peak else peak
        # Drawn whether needed or not: a branch would cost more.
        lift, dip = rng.standard_exponential(), rng.standard_exponential()
        if (peak - last) * (peak - value) < FAR * variance:
            top = 0.5 * (last + value + sqrt(rise * rise + 2 * variance * lift))
            peak = top if top > peak else peak
        fell = 2 * over_floor < variance * dip
        if fell and (peak < target or last - floor < target - last):  # the nearer barrier comes first
            return clock, value, -math.inf, peak if peak < target else last, variance
        if peak < target:
            return clock, value, height, peak, variance
        if abs(rise) < math.inf:
            clock = last_clock + (clock - last_clock) * (target - last) / (
                target - last + abs(target - value)
            )
        if own_score:
            x[0], value = sign * target, target
        return clock, value, math.inf, peak, variance

    return Mover(
        move, (IN_DRIFT, BLOWN_UP), varying + (entries if varies else 0), bridge if dynamics.bridged else None
    )
