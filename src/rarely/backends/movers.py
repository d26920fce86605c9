"""One step of one particle, for each kind of model, written over a kit."""

import math
from typing import Any, NamedTuple

import numpy as np

from rarely.backends.dynamics import Dynamics
from rarely.backends.kit import DOING, IN_PROPOSAL, IN_RATES, IN_STEP, Function, Kit
from rarely.models.lattice import OFF_GRID

BAD_RATE = "a rate is negative, infinite or NaN"


class Mover(NamedTuple):
    move: Function  # (x, clock, stop, log_ratio, rng, room, floats, scene) -> x, clock, log_ratio
    fault: tuple[float, str]  # the function to blame, and why, if a move that is not strict gives NaN
    scratch: int = 0  # how many floats it needs
    bridge: Function | None = None


def markov_mover(kit: Kit, dynamics: Dynamics, functions: dict[str, Function]) -> Mover:
    adopt, real, dt = kit.adopt, kit.real, float(dynamics.model.dt)
    weighted = "proposal" in functions
    step = functions["proposal" if weighted else "step"]

    @kit.inline
    def move(
        x: Any, clock: float, stop: float, log_ratio: float, rng: Any, room: Any, _: Any, scene: Any
    ) -> Any:
        if weighted:
            scene[DOING] = IN_PROPOSAL
            proposed, change = step(x, clock * dt, rng)
            if not real(change) < math.inf:
                raise ValueError("its log-likelihood ratio is NaN or +inf")
            return adopt(x, proposed, room), clock + 1.0, log_ratio + real(change)
        scene[DOING] = IN_STEP
        return adopt(x, step(x, clock * dt, rng), room), clock + 1.0, log_ratio

    return Mover(move, (IN_STEP, "it returned NaN"))


def jump_mover(kit: Kit, dynamics: Dynamics, functions: dict[str, Function]) -> Mover:
    """Exact simulation (Gillespie 1977). A holding time cut short at `stop` loses nothing."""
    assert dynamics.moves is not None
    lend, assign, strict, rates = kit.lend, kit.assign, kit.strict, functions["rates"]
    count, size = dynamics.moves.shape
    moves = kit.constant(dynamics.moves.ravel())
    weighted = "proposal" in functions
    proposal, used = (functions["proposal"], count) if weighted else (rates, 0)

    gridded, rint = dynamics.grid is not None, kit.rint
    numerators, denominators = map(kit.constant, dynamics.grid or np.ones((2, 1)))

    @kit.inline
    def total_of(floats: Any, offset: int) -> float:
        total = 0.0
        for i in range(offset, offset + count):
            sound = (floats[i] >= 0.0) & (floats[i] < math.inf)
            if strict and not sound:
                raise ValueError(BAD_RATE)
            total += floats[i] if sound else math.nan
        return total

    @kit.inline
    def move(
        x: Any, clock: float, stop: float, log_ratio: float, rng: Any, room: Any, floats: Any, scene: Any
    ) -> Any:
        scene[DOING] = IN_RATES
        assign(floats, 0, count, rates(lend(x, room)))
        total = true_total = total_of(floats, 0)
        if weighted:
            scene[DOING] = IN_PROPOSAL
            assign(floats, count, count, proposal(lend(x, room)))
            total = total_of(floats, count)
            for i in range(count):
                if (floats[i] > 0.0) != (floats[count + i] > 0.0):
                    raise ValueError("it must allow the same moves as rates does")
        if total == 0.0:
            return x, stop, log_ratio
        hold = rng.standard_exponential() / total
        if weighted:
            log_ratio += (total - true_total) * min(hold, stop - clock)
        if clock + hold > stop:
            return x, stop, log_ratio
        # Counting, unlike searching, has no branch to mispredict. The point lies under the total, which
        # was summed in the same order, so a move of rate 0 is never chosen.
        point, passed, chosen = rng.random() * total, 0.0, 0
        for i in range(count - 1):
            passed += floats[used + i]
            chosen += passed <= point
        for i in range(size):
            if strict:
                x[i] += moves[chosen * size + i]
            else:  # in lanes, constants beat a table
                for other in range(count):
                    x[i] += moves[other * size + i] * (other == chosen)
            if gridded:
                place = x[i] * denominators[i] / numerators[i]
                if abs(place - rint(place)) < OFF_GRID:
                    x[i] = rint(place) * numerators[i] / denominators[i]
        if weighted:
            log_ratio += math.log(floats[chosen] / floats[count + chosen])
        return x, clock + hold, log_ratio

    return Mover(move, (IN_RATES, BAD_RATE), count + used)
