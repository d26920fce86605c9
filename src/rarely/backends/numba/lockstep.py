"""The particle loop turned inside out: the particles of a block step together, in the lanes of a vector.

With no branch left in a pass over the lanes, LLVM vectorises the user's step. To that end each lane is
handed its random numbers beforehand, a fault is carried as NaN until the pass is over, and a particle that
stops gives its lane to the last one. It is tested against the plain loop, whose arguments it shares.
"""

import math
from typing import Any

from rarely.backends.kit import DOING, IN_GUIDE, IN_SCORE, WHEN, Function, Kit
from rarely.backends.loop import ABANDONED, CALLS, NEXT_BLOCK, TRACE_LENGTH
from rarely.backends.movers import Mover
from rarely.backends.numba import intrinsics
from rarely.backends.numba.functions import inline
from rarely.backends.numba.intrinsics import as_bytes, copy_bytes, shifted
from rarely.backends.numba.layout import Layout
from rarely.backends.numba.random.noise_buffer import Rations, Supplies
from rarely.backends.particles import CLOCK, GUIDE, LOG_RATIO, SCORE, TALLY
from rarely.backends.protocol import FINISHED, HALTED, HIGH, LOW, TOO_LONG, TRACE_FULL, UNTIL

LANES = 512  # the largest block
NOTE_OFFSET = 64  # bytes from the scene to the noted state; in one buffer, they plainly do not overlap
_VARIANCE = LOG_RATIO + 1  # the lanes' rows are those of a table, and then this
_ROW = LANES + 8  # rows a whole page apart would compete for the cache, and loads would wait for stores
_clocks, _scores, _guides, _tallies, _ratios, _variances = (
    row * _ROW for row in (CLOCK, SCORE, GUIDE, TALLY, LOG_RATIO, _VARIANCE)
)
_GLANCE = 16  # lanes


@inline
def _all_go_on(rows: Any, first: int, low: float, high: float, stop: float) -> bool:
    going = True
    for lane in range(_GLANCE):
        height = rows[_guides + first + lane]
        going &= (low <= height) & (height <= high) & (rows[_clocks + first + lane] < stop)
    return going


@inline
def _are_plain(rows: Any, count: int, horizon: float) -> bool:
    """Is no lane at fault, and none at the deadline?"""
    plain = 0
    for lane in range(count):
        plain += (rows[_guides + lane] == rows[_guides + lane]) & (rows[_clocks + lane] < horizon)
    return plain == count


def build_lockstep(
    kit: Kit, mover: Mover, observe: Function, *, dwells: bool, layout: Layout, rations: Rations
) -> Function:
    """For legs with one window for all, one rung, no proposal, and particles that have been looked at."""
    pointer, load, store, note, add, peek = kit.pointer, kit.load, kit.store, kit.note, kit.add, kit.peek
    make_room, new_rng, seed, scratch = kit.room, kit.new_rng, kit.seed, kit.scratch(mover.scratch)
    move, bridge, bridged, in_move, fault = mover.move, mover.bridge, mover.bridge is not None, *mover.fault
    new_rows, new_places = (
        intrinsics.stack_floats((_VARIANCE + 1) * _ROW),
        intrinsics.stack_integers(2 * _ROW),
    )
    stride, is_sound = layout.stride, layout.soundness()
    new_states, copy_state = intrinsics.stack_floats(_ROW * math.ceil(stride / 8)), intrinsics.copier(stride)
    new_stock, restock, warm, rationed = Supplies.of(rations)

    def loop(numbers: Any, buffers: Any, trace: Any, counters: Any, halt: Any, work: Any, scene: Any) -> int:
        (sources, count, _, _, trace_room), limits, at = numbers
        block, first_block, most_steps, asked_steps, allowance = limits
        (target, floor, horizon, dwell_from), rules = at[:4], at[4:6]
        (antithetic, in_step), tempering = at[6:8], at[8:]
        states, table, parents = pointer(buffers[0]), pointer(buffers[1]), pointer(buffers[2])
        bounds, out_states, out = pointer(buffers[3]), pointer(buffers[5]), pointer(buffers[6])
        trace_states, passed = pointer(trace[0]), pointer(trace[1])
        previous, ends = pointer(trace[2]), pointer(trace[3])
        shared, stop_flag, where = pointer(counters), pointer(halt), pointer(scene)
        low, high, stop = bounds[LOW], bounds[HIGH], min(bounds[UNTIL], horizon)
        noted = as_bytes(where, NOTE_OFFSET)
        room, floats, rng, stock = make_room(noted), scratch(), new_rng(), new_stock()
        xs, rows, places, length = as_bytes(new_states(), 0), new_rows(), new_places(), 0
        while True:
            number = add(shared, NEXT_BLOCK, 1)
            if number * block >= count:
                shared[TRACE_LENGTH] = length
                return FINISHED
            seed(rng, pointer(buffers[4]), first_block + number)
            first = number * block
            active, going, steps, calls, used, filled = min(block, count - first), 0, 0, 0, 0, 0
            spare = allowance - peek(shared, CALLS)
            own_parents = shifted(parents, first)
            for lane in range(active):
                copy_state(xs, lane, states, own_parents[lane])
            clock = table[CLOCK * sources + own_parents[0]]
            if in_step and clock < stop and asked_steps:
                # Each will make a step, which needs no more of its parent. An Endpoint reads no tally.
                going = active
                for lane in range(active):
                    rows[_clocks + lane], rows[_tallies + lane], rows[_ratios + lane] = clock, -math.inf, 0.0
            else:
                for lane in range(active):
                    for row in range(LOG_RATIO + 1):
                        rows[row * _ROW + lane] = table[row * sources + own_parents[lane]]
                    clock, height = rows[_clocks + lane], rows[_guides + lane]
                    going += (low <= height) & (height <= high) & (clock < stop)
            for lane in range(active):
                places[lane], places[_ROW + lane] = first + lane, -1 - first - lane
            while True:
                leaving = active if steps == asked_steps else active - going
                if (
                    leaving == min(block, count - first)
                    and not trace_room
                    and _are_plain(rows, active, horizon)
                ):
                    # All stop together, and are still in their order: the usual end of a short slice.
                    copy_bytes(as_bytes(out_states, first * stride), xs, active * stride)
                    for row in range(LOG_RATIO + 1):
                        copy_bytes(shifted(out, row * count + first), shifted(rows, row * _ROW), 8 * active)
                    break
                lane = active
                while leaving:
                    while (
                        lane % _GLANCE == 0
                        and leaving < active
                        and _all_go_on(rows, lane - _GLANCE, low, high, stop)
                    ):
                        lane -= _GLANCE
                    lane -= 1
                    clock, height, slot = rows[_clocks + lane], rows[_guides + lane], places[lane]
                    if leaving < active and low <= height <= high and clock < stop:
                        continue
                    if height != height:
                        copy_state(noted, 0, xs, lane)
                        where[WHEN], where[DOING] = clock, rows[_tallies + lane]
                        if where[DOING] == in_move:
                            raise ValueError(fault)
                        raise ValueError("it returned NaN")
                    copy_state(out_states, slot, xs, lane)
                    if clock >= horizon and height < math.inf:
                        rows[_guides + lane] = -math.inf
                    if trace_room:
                        ends[slot] = places[_ROW + lane]
                    active, leaving = active - 1, leaving - 1
                    for row in range(LOG_RATIO + 1):
                        out[row * count + slot] = rows[row * _ROW + lane]
                    copy_state(xs, lane, xs, active)
                    places[lane], places[_ROW + lane] = places[active], places[_ROW + active]
                    for row in range(_VARIANCE + bridged):
                        rows[row * _ROW + lane] = rows[row * _ROW + active]
                if not active:
                    break
                if steps == most_steps or calls + active > spare or peek(stop_flag, 0):
                    add(shared, CALLS, calls)
                    copy_state(noted, 0, xs, 0)
                    where[WHEN] = rows[_clocks]
                    return TOO_LONG if steps == most_steps else HALTED
                used, filled = restock(rng, stock, used, filled, active, antithetic > 0)
                if tempering[0] > 1:
                    warm(rng, stock, used, active, tempering, shifted(rows, _ratios))
                going, steps, calls = 0, steps + 1, calls + active
                for lane in range(active):
                    last_clock, last_value = rows[_clocks + lane], rows[_scores + lane]
                    old, own = load(xs, lane, room), rationed(rng, stock, used + lane)
                    note(noted, old)
                    where[WHEN], tally = last_clock, rows[_tallies + lane]
                    x, clock, _ = move(old, last_clock, stop, 0.0, own, room, floats, where)
                    moved = is_sound(x) & (clock == clock)
                    note(noted, x)
                    value, height = observe(x, clock, target, floor, rules, room, where)
                    sound = moved & (value == value) & (height == height)
                    blamed = (IN_GUIDE if value == value else IN_SCORE) if moved else in_move
                    if bridged:
                        step = (last_clock, last_value, clock, value, height, tally, rows[_variances + lane])
                        clock, value, height, tally, rows[_variances + lane] = bridge(  # type: ignore[misc]
                            x, step, steps, target, floor, own, room, floats
                        )
                    elif not dwells:
                        tally = value if value > tally else tally
                    else:
                        tally += clock - last_clock if last_value >= dwell_from else 0.0
                    if moved:
                        store(xs, lane, x)
                    height = height if sound else math.nan
                    rows[_clocks + lane], rows[_scores + lane] = clock if moved else last_clock, value
                    rows[_guides + lane], rows[_tallies + lane] = height, tally if sound else blamed
                    going += (low <= height) & (height <= high) & (clock < stop)
                used += active
                if trace_room:
                    if length + active > trace_room:
                        return TRACE_FULL
                    for lane in range(active):
                        copy_state(trace_states, length, xs, lane)
                        for row in range(GUIDE + 1):
                            passed[row * trace_room + length] = rows[row * _ROW + lane]
                        previous[length], places[_ROW + lane] = places[_ROW + lane], length
                        length += 1
            add(shared, CALLS, calls)
            if peek(shared, ABANDONED):
                return HALTED

    return loop
