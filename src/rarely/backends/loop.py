"""The particle loop, which the compiled and the python engines share. `Propagation` says what it does."""

import math
from typing import Any

from rarely.backends.kit import DOING, IN_BEFORE, IN_GUIDE, IN_SCORE, WHEN, Function, Kit
from rarely.backends.movers import Mover
from rarely.backends.particles import CLOCK, GUIDE, LARGEST, LOG_RATIO, SCORE, TALLY
from rarely.backends.protocol import FINISHED, HALTED, HIGH, LOW, TOO_LONG, TRACE_FULL, UNTIL, Propagation

# The counters that all threads of a leg share.
NEXT_BLOCK, CALLS, TRACE_LENGTH, ABANDONED, COUNTERS = range(5)


def settings(request: Propagation, trace_room: int) -> tuple[Any, ...]:
    """The numbers of a leg, in the order in which the loop unpacks them."""
    sizes = (len(request.source), len(request.parents), request.bounds.shape[1], request.records, trace_room)
    limits = (
        request.block,
        request.first_block,
        min(request.steps, request.max_steps),
        request.steps,
        request.allowance,
    )
    rules = (request.unguided_from, float(request.heeds_before))
    manner = (float(request.antithetic), float(request.in_step), *request.tempering)  # for the lockstep loop
    return (
        sizes,
        limits,
        (request.target, request.floor, request.horizon, request.dwell_from, *rules, *manner),
    )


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

    def loop(numbers: Any, buffers: Any, trace: Any, counters: Any, halt: Any, work: Any, scene: Any) -> int:
        (sources, count, columns, records, trace_room), limits, ends_at = numbers
        (target, floor, horizon, dwell_from), rules = ends_at[:4], ends_at[4:6]
        block, first_block, most_steps, asked_steps, allowance = limits
        states, table, parents = pointer(buffers[0]), pointer(buffers[1]), pointer(buffers[2])
        bounds, key = pointer(buffers[3]), pointer(buffers[4])
        out_states, out = pointer(buffers[5]), pointer(buffers[6])
        trace_states, passed = pointer(trace[0]), pointer(trace[1])
        previous, ends = pointer(trace[2]), pointer(trace[3])
        shared, stop_flag = pointer(counters), pointer(halt)
        noted, where = pointer(work), pointer(scene)
        room, floats, rng = make_room(noted), scratch(), new_rng()
        slots, length = count * records, 0
        while True:
            number = add(shared, NEXT_BLOCK, 1)
            if number * block >= count:
                shared[TRACE_LENGTH] = length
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
                slot, link, variance = i * records, -1 - i, -1.0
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
                        if trace_room:
                            if length == trace_room:
                                return TRACE_FULL
                            store(trace_states, length, x)
                            passed[CLOCK * trace_room + length] = clock
                            passed[SCORE * trace_room + length] = value
                            passed[GUIDE * trace_room + length] = height
                            previous[length], link, length = link, length, length + 1
                    if clock >= horizon and height < math.inf:
                        height = -math.inf
                    elif low <= height <= high and clock < stop and steps < asked_steps:
                        add(shared, CALLS, calls + steps)
                        return TOO_LONG if steps == most_steps else HALTED
                    if trace_room:
                        if height == -math.inf:  # nothing descends from the rest of a failed path
                            link, length = kept_link, kept_length
                        ends[slot] = link
                    store(out_states, slot, x)
                    out[CLOCK * slots + slot], out[SCORE * slots + slot] = clock, value
                    out[GUIDE * slots + slot], out[TALLY * slots + slot] = height, tally
                    out[LOG_RATIO * slots + slot] = log_ratio
                    slot += 1
                    if slot == (i + 1) * records or not high < height < math.inf:
                        break
                    high = height
                calls += steps
            add(shared, CALLS, calls)
            if peek(shared, ABANDONED):
                return HALTED

    return loop
