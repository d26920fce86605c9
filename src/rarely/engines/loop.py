"""The particle loop, which the compiled and the python engines share. `Leg` says what it does."""

import math
from typing import Any

from rarely.engines.backend import FINISHED, HALTED, HIGH, LOW, TOO_LONG, TRAIL_FULL, UNTIL, Leg
from rarely.engines.kit import DOING, IN_BEFORE, IN_GUIDE, IN_SCORE, WHEN, Function, Kit
from rarely.engines.movers import Mover
from rarely.engines.particles import CLOCK, GUIDE, LARGEST, LOG_RATIO, SCORE, TALLY

# The counters that all threads of a leg share.
NEXT_BLOCK, CALLS, TRAIL_LENGTH, ABANDONED, COUNTERS = range(5)


def settings(leg: Leg, trail_room: int) -> tuple[Any, ...]:
    """The numbers of a leg, in the order in which the loop unpacks them."""
    sizes = (len(leg.source), len(leg.parents), leg.bounds.shape[1], leg.rungs, trail_room)
    limits = (leg.block, leg.first_block, min(leg.steps, leg.max_steps), leg.steps, leg.allowance)
    rules = (leg.unguided_from, float(leg.heeds_before))
    manner = (float(leg.paired), float(leg.in_step), *leg.heat)  # for the lockstep loop
    return sizes, limits, (leg.target, leg.floor, leg.horizon, leg.dwell_from, *rules, *manner)


def build_observer(
    kit: Kit, *, score: Function, guide: Function | None, before: Function | None, sign: float, dt: float
) -> Function:
    lend, real, strict = kit.lend, kit.real, kit.strict
    guided, has_predicate = guide is not None, before is not None

    @kit.inline
    def observe(x: Any, clock: float, target: float, floor: float, rules: Any, room: Any, scene: Any) -> Any:
        """The score and the guide of a state."""
        end, heeds_before = rules
        scene[WHEN], scene[DOING] = clock, IN_SCORE
        value = sign * real(score(lend(x, room)))
        if value >= target:
            return value, math.inf
        if value <= floor:
            return value, -math.inf
        if strict and value != value:
            raise ValueError("it returned NaN")
        if has_predicate and heeds_before:
            scene[DOING] = IN_BEFORE
            if before(lend(x, room)):  # type: ignore[misc]
                return value, -math.inf
        height = value
        if guided and clock < end:
            scene[DOING] = IN_GUIDE
            height = real(guide(lend(x, room), clock * dt))  # type: ignore[misc]
            if strict and height != height:
                raise ValueError("it returned NaN")
        height = -LARGEST if height < -LARGEST else height
        return value, LARGEST if height > LARGEST else height

    return observe


def build_loop(kit: Kit, mover: Mover, observe: Function, *, dwells: bool) -> Function:
    """Close the loop over one model and event. Its flags are constants, which a compiler folds away."""
    pointer, load, store, note = kit.pointer, kit.load, kit.store, kit.note
    make_room, new_rng, seed, add, peek = kit.room, kit.new_rng, kit.seed, kit.add, kit.peek
    move, bridge, scratch = mover.move, mover.bridge, kit.scratch(mover.scratch)
    bridged = bridge is not None

    def loop(numbers: Any, buffers: Any, trail: Any, counters: Any, halt: Any, work: Any, scene: Any) -> int:
        (sources, count, columns, rungs, trail_room), limits, ends_at = numbers
        (target, floor, horizon, dwell_from), rules = ends_at[:4], ends_at[4:6]
        block, first_block, most_steps, asked_steps, allowance = limits
        states, table, parents = pointer(buffers[0]), pointer(buffers[1]), pointer(buffers[2])
        bounds, key = pointer(buffers[3]), pointer(buffers[4])
        out_states, out = pointer(buffers[5]), pointer(buffers[6])
        trail_states, passed = pointer(trail[0]), pointer(trail[1])
        previous, ends = pointer(trail[2]), pointer(trail[3])
        shared, stop_flag = pointer(counters), pointer(halt)
        noted, where = pointer(work), pointer(scene)
        room, floats, rng = make_room(noted), scratch(), new_rng()
        slots, length = count * rungs, 0
        while True:
            number = add(shared, NEXT_BLOCK, 1)
            if number * block >= count:
                shared[TRAIL_LENGTH] = length
                return FINISHED
            seed(rng, key, first_block + number)
            calls, spare = 0, allowance - peek(shared, CALLS)
            for i in range(number * block, min(count, (number + 1) * block)):
                parent, column = parents[i], i if columns > 1 else 0
                x = load(states, parent, room)
                clock, value = table[CLOCK * sources + parent], table[SCORE * sources + parent]
                height, tally = table[GUIDE * sources + parent], table[TALLY * sources + parent]
                log_ratio = table[LOG_RATIO * sources + parent]
                low, high = bounds[LOW * columns + column], bounds[HIGH * columns + column]
                stop = bounds[UNTIL * columns + column]
                stop = horizon if horizon < stop else stop
                note(noted, x)
                where[WHEN] = clock
                if value != value:
                    value, height = observe(x, clock, target, floor, rules, room, where)
                    tally = 0.0 if dwells else value
                steps, limit = 0, most_steps if most_steps < spare - calls else spare - calls
                slot, link, variance = i * rungs, -1 - i, -1.0
                while True:
                    kept_link, kept_length = link, length
                    while low <= height <= high and clock < stop and steps < limit and not peek(stop_flag, 0):
                        last_clock, last_value = clock, value
                        x, clock, log_ratio = move(x, clock, stop, log_ratio, rng, room, floats, where)
                        steps += 1
                        note(noted, x)
                        value, height = observe(x, clock, target, floor, rules, room, where)
                        if bridged:
                            clock, value, height, tally, variance = bridge(  # type: ignore[misc]
                                x, (last_clock, last_value, clock, value, height, tally, variance),
                                steps, target, floor, rng, room, floats,
                            )  # fmt: skip
                        elif not dwells:
                            tally = value if value > tally else tally
                        elif last_value >= dwell_from:
                            tally += clock - last_clock
                        if trail_room:
                            if length == trail_room:
                                return TRAIL_FULL
                            store(trail_states, length, x)
                            passed[CLOCK * trail_room + length] = clock
                            passed[SCORE * trail_room + length] = value
                            passed[GUIDE * trail_room + length] = height
                            previous[length], link, length = link, length, length + 1
                    if clock >= horizon and height < math.inf:
                        height = -math.inf
                    elif low <= height <= high and clock < stop and steps < asked_steps:
                        add(shared, CALLS, calls + steps)
                        return TOO_LONG if steps == most_steps else HALTED
                    if trail_room:
                        if height == -math.inf:  # nothing descends from the rest of a failed path
                            link, length = kept_link, kept_length
                        ends[slot] = link
                    store(out_states, slot, x)
                    out[CLOCK * slots + slot], out[SCORE * slots + slot] = clock, value
                    out[GUIDE * slots + slot], out[TALLY * slots + slot] = height, tally
                    out[LOG_RATIO * slots + slot] = log_ratio
                    slot += 1
                    if slot == (i + 1) * rungs or not high < height < math.inf:
                        break
                    high = height
                calls += steps
            add(shared, CALLS, calls)
            if peek(shared, ABANDONED):
                return HALTED

    return loop
