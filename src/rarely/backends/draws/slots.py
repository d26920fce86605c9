"""Drawing under `backends.steering`, for the `rng` of every mode.

Before a step, the numbers for its slots are pushed back into the stream's buffers, where any method of `rng`
finds them first. After it, the cursors tell which were used. Only those are weighted, which is right since
whether a slot is used depends on earlier draws alone. The others are thrown away.

A particle keeps its law for many steps, so their numbers and log ratios are prepared in one batch, in vector
instructions. What it leaves of the batch serves the next particle, if that has the same law.

    plan    the slots of each kind, the moves of a Jump, the spread, a flag for tilts, and the histograms
    law     a factor for each move; then for each slot a shift and a tail share, or a tilt and its cumulant
    notes   a count for each move, the slots of each kind that this step has used, and then a `DrawSummary`
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import register_jitable
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from rarely.backends.codegen import Pointer
from rarely.backends.draws import stream
from rarely.backends.draws.generator import (
    BATCH,
    BATCH_LAW,
    BATCH_ROW,
    BATCH_STEP,
    BATCH_STEPS,
    BUFFERS,
    PUSHED,
    STEERED,
    next_bits,
    next_exponential,
    next_normal,
    next_uniform,
    parts_of,
    precompiled,
    rng_in,
)
from rarely.backends.draws.stream import BITS, BUFFER_WORDS, EXPONENTIAL, NORMAL, UNIFORM
from rarely.backends.draws.stream import KINDS as KINDS
from rarely.backends.draws.tilts import tilt_numbers
from rarely.backends.intrinsics import address_of, as_floats, pointer, shifted
from rarely.backends.llvm.arithmetic import inlined, polynomial, where
from rarely.backends.llvm.elementary import exp, log
from rarely.models.transition import Draws

MOST_SLOTS = BUFFER_WORDS  # of each kind; later draws of a step keep their law
TAIL_REACH, TAIL_BINS = 8.0, 32  # a standard normal is beyond 8 with the probability 6e-16
BIN_WIDTH = 2 * TAIL_REACH / TAIL_BINS
_KIND_COUNT = len(KINDS)
_MOVES, _SPREAD, _TILTED, HEADER = range(_KIND_COUNT, _KIND_COUNT + 4)
_UNDER_ONE = 1 - 2.0**-53
_FRESH_BITS = np.uint64(2**20 - 1)  # of a word; a float has too few digits to give them
_FLOATS = types.CPointer(types.float64)
# The rows of a batch, in which each slot's steps lie together. The last two first hold parts of the density.
_NORMALS, _SCALES, _NUMBERS, _LOG_RATIOS = (BATCH + row * BATCH_ROW for row in range(4))
_MOST_STEPS = 64  # in a batch; a path that ends early wastes the rest
_VECTOR = 4  # numbers; a pass goes on to a multiple of this, into the padding of its row
_MIDDLE = 5.0  # of z, where the variable of the series is 0


def _mills_ratio(t: Any) -> Any:
    """Times 1 + z, and in t = (z - 5) / (z + 5), it is smooth on [-1, 1] (Shepherd and Laframboise 1981)."""
    z = _MIDDLE * (1 + t) / (1 - t)
    return (1 + z) * erfcx(z * math.sqrt(0.5)) / 2


_MILLS_RATIO = polynomial(Chebyshev.interpolate(_mills_ratio, 21).convert(kind=Polynomial).coef)


@register_jitable(error_model="numpy")
def _from_histogram(rng: Draws, histogram: Pointer) -> float:
    point, place = next_uniform(rng), 0
    while place < TAIL_BINS - 1 and point >= histogram[place]:
        point, place = point - histogram[place], place + 1
    return (place + next_uniform(rng)) * BIN_WIDTH - TAIL_REACH


@inlined
def normal_tail(z: float) -> float:
    """The chance that a standard normal is beyond |z| on one side, to 1e-13 of itself."""
    size = abs(z)
    tail = exp(-0.5 * z * z) * _MILLS_RATIO((size - _MIDDLE) / (size + _MIDDLE)) / (1 + size)
    return where(tail > 1e-300, tail, 1e-300)  # type: ignore[no-any-return]


@register_jitable(error_model="numpy")
def _draw_batch(rng: Draws, plan: Pointer, law: Pointer, total: int, steps: int) -> None:
    """The z of each slot and step, and the log of their standard density over their steered one."""
    memory, moves, spread = parts_of(rng)[0], int(plan[_MOVES]), plan[_SPREAD]
    normals, scales = as_floats(memory, _NORMALS), as_floats(memory, _SCALES)
    offsets, log_ratios = as_floats(memory, _NUMBERS), as_floats(memory, _LOG_RATIOS)
    for slot in range(total):
        shift, share = law[moves + slot], law[moves + total + slot]
        histogram, scale = shifted(plan, HEADER + slot * TAIL_BINS), (1 - share) / spread
        for i in range(slot * steps, (slot + 1) * steps):
            offset = next_normal(rng)
            z = shift + spread * offset
            if next_uniform(rng) < share:
                z = _from_histogram(rng, histogram)
                offset = (z - shift) / spread
            normals[i], offsets[i], scales[i], log_ratios[i] = z, offset, scale, 0.0
            if abs(z) < TAIL_REACH:
                chance = histogram[min(int((z + TAIL_REACH) / BIN_WIDTH), TAIL_BINS - 1)]
                log_ratios[i] = share * chance * (math.sqrt(math.tau) / BIN_WIDTH)
    for i in range(_padded(total * steps)):
        density = scales[i] * exp(-0.5 * offsets[i] * offsets[i]) + log_ratios[i]
        log_ratios[i] = -0.5 * normals[i] * normals[i] - log(density)


@inlined
def _signed(word: np.uint64) -> int:
    """In Numba, a sum of a signed and an unsigned number is a float."""
    return np.int64(word)  # type: ignore[return-value]


@inlined
def _padded(count: int) -> int:
    return (count + _VECTOR - 1) // _VECTOR * _VECTOR


@register_jitable(error_model="numpy")
def _match_quantiles(rng: Draws, plan: Pointer, steps: int) -> None:
    """For each z, the number of its slot's kind that has the same quantile."""
    memory = parts_of(rng)[0]
    normals, numbers, words = (
        as_floats(memory, _NORMALS),
        as_floats(memory, _NUMBERS),
        shifted(memory, _NUMBERS),
    )
    tails, uniforms = as_floats(memory, _SCALES), int(plan[BITS]) * steps
    exponentials = uniforms + int(plan[UNIFORM]) * steps
    rest = exponentials + int(plan[EXPONENTIAL]) * steps
    for i in range(_padded(rest)):
        tails[i] = normal_tail(normals[i])
    for i in range(uniforms):
        word = np.uint64(tails[i] * 2.0**64) ^ (next_bits(rng) & _FRESH_BITS)
        words[i] = where(normals[i] > 0, ~word, word)
    for i in range(uniforms, exponentials):
        numbers[i] = where(normals[i] > 0, min(1 - tails[i], _UNDER_ONE), tails[i])
    for i in range(exponentials, exponentials + _padded(rest - exponentials)):
        rounded = 1 - tails[i]  # its error is added back, or a small exponential would lose its digits
        lost = where(normals[i] > 0, 0.0, (tails[i] - (1 - rounded)) / rounded)
        numbers[i] = lost - log(where(normals[i] > 0, tails[i], rounded))
    for i in range(rest, rest + int(plan[NORMAL]) * steps):
        numbers[i] = normals[i]


@register_jitable(error_model="numpy")
def _draw_tilted_batch(rng: Draws, plan: Pointer, law: Pointer, total: int, steps: int) -> None:
    """What both of those do, under tilts. The number itself is noted in place of its z."""
    memory, moves, first = parts_of(rng)[0], int(plan[_MOVES]), 0
    noted, tilts = as_floats(memory, _NORMALS), as_floats(memory, _SCALES)
    numbers, log_ratios = as_floats(memory, _NUMBERS), as_floats(memory, _LOG_RATIOS)
    for kind in range(_KIND_COUNT):
        for slot in range(first, first + int(plan[kind])):
            for i in range(slot * steps, (slot + 1) * steps):
                tilts[i], log_ratios[i] = law[moves + slot], law[moves + total + slot]
                if kind == NORMAL:
                    noted[i] = next_normal(rng)
                else:
                    noted[i] = next_exponential(rng) if kind == EXPONENTIAL else next_uniform(rng)
        at, first = first * steps, first + int(plan[kind])
        tilt_numbers(
            kind, first * steps - at, shifted(noted, at), shifted(tilts, at), shifted(log_ratios, at)
        )
    for i in range(total * steps):
        numbers[i] = noted[i]
    for i in range(int(plan[BITS]) * steps):
        memory[_NUMBERS + i] = np.uint64(noted[i] * 2.0**64) ^ (next_bits(rng) & _FRESH_BITS)


@inlined
def _push(rng: Draws, plan: Pointer, law: Pointer, notes: Pointer, steps_left: float) -> None:
    (memory, cursors), moves = parts_of(rng), int(plan[_MOVES])
    memory[BATCH_STEP] += np.uint64(1)
    if (
        not memory[STEERED]
        or memory[BATCH_STEP] >= memory[BATCH_STEPS]
        or memory[BATCH_LAW] != address_of(law)
    ):
        total = int(plan[0] + plan[1] + plan[2] + plan[3])
        steps = max(int(min(steps_left, _MOST_STEPS, _KIND_COUNT * MOST_SLOTS // max(total, 1))), 1)
        memory[STEERED], memory[BATCH_LAW], memory[BATCH_STEPS], memory[BATCH_STEP] = (
            1,
            address_of(law),
            steps,
            0,
        )
        if plan[_TILTED]:
            _draw_tilted_batch(rng, plan, law, total, steps)
        else:
            _draw_batch(rng, plan, law, total, steps)
            _match_quantiles(rng, plan, steps)
    steps, first = _signed(memory[BATCH_STEPS]), 0
    words = shifted(memory, _NUMBERS + _signed(memory[BATCH_STEP]))
    for kind in range(_KIND_COUNT):
        if not plan[kind]:
            continue
        begin, count = first + int(notes[moves + kind]), int(plan[kind] - notes[moves + kind])
        place = max(_signed(cursors[kind]) - count, 0)
        buffer = shifted(memory, BUFFERS + kind * BUFFER_WORDS + place)
        for i in range(count):
            buffer[i] = words[(begin + i) * steps]
        cursors[kind] = memory[PUSHED + kind] = place
        memory[PUSHED + _KIND_COUNT + kind] = buffer[0]
        first += int(plan[kind])


@inlined
def _weigh(rng: Draws, plan: Pointer, notes: Pointer, ends_step: bool) -> float:
    (memory, cursors), moves = parts_of(rng), int(plan[_MOVES])
    total, steps = int(plan[0] + plan[1] + plan[2] + plan[3]), _signed(memory[BATCH_STEPS])
    normals = as_floats(memory, _NORMALS + _signed(memory[BATCH_STEP]))
    log_ratios = as_floats(memory, _LOG_RATIOS + _signed(memory[BATCH_STEP]))
    uses, first, log_ratio = shifted(notes, moves + _KIND_COUNT), 0, 0.0
    for kind in range(_KIND_COUNT):
        if not plan[kind]:
            continue
        begin, count = first + int(notes[moves + kind]), int(plan[kind] - notes[moves + kind])
        place, used = _signed(memory[PUSHED + kind]), count
        # Had all been used and the buffer refilled, the first word would be another.
        if count and memory[BUFFERS + kind * BUFFER_WORDS + place] == memory[PUSHED + _KIND_COUNT + kind]:
            used = min(_signed(cursors[kind]) - place, count)
            cursors[kind] = max(_signed(cursors[kind]), place + count)
        for slot in range(begin, begin + used):
            z, extreme = normals[slot * steps], uses[2 * total + slot]
            log_ratio += log_ratios[slot * steps]
            uses[slot] += 1
            uses[total + slot] += z
            uses[2 * total + slot] = where(abs(z) > abs(extreme), z, extreme)
        notes[moves + kind] = 0.0 if ends_step else notes[moves + kind] + used
        first += int(plan[kind])
    return log_ratio


@precompiled(types.void, _FLOATS, _FLOATS, _FLOATS, types.float64)
def push_slots(rng: Draws, plan: Pointer, law: Pointer, notes: Pointer, steps_left: float) -> None:
    """Draw for the slots that this step has not used yet. With 1 step left, no later call reuses the law."""
    _push(rng, plan, law, notes, steps_left)


@precompiled(types.float64, _FLOATS, _FLOATS, types.boolean)
def weigh_slots(rng: Draws, plan: Pointer, notes: Pointer, ends_step: bool) -> float:
    """The log ratio of the slots that were used since `push_slots`."""
    return _weigh(rng, plan, notes, ends_step)


# The same for Python, which has the memory of a `replay.Stream`.


@stream.cached_by_package
def push_slots_in(memory: np.ndarray, plan: np.ndarray, law: np.ndarray, notes: np.ndarray) -> None:
    _push(rng_in(pointer(memory)), pointer(plan), pointer(law), pointer(notes), 1.0)


@stream.cached_by_package
def weigh_slots_in(memory: np.ndarray, plan: np.ndarray, notes: np.ndarray) -> float:
    return _weigh(rng_in(pointer(memory)), pointer(plan), pointer(notes), True)


@stream.cached_by_package
def fill_slots(
    memory: np.ndarray, kind: int, plan: np.ndarray, laws: np.ndarray, notes: np.ndarray, drawn: np.ndarray
) -> np.ndarray:
    """Uniforms, exponentials or normals for a batch, with a row a particle. Returns their log ratios."""
    rng, log_ratios = rng_in(pointer(memory)), np.empty(len(drawn))
    for i in range(len(drawn)):
        law, noted = shifted(pointer(laws), i * laws.shape[1]), shifted(pointer(notes), i * notes.shape[1])
        _push(rng, pointer(plan), law, noted, 1.0)
        for j in range(drawn.shape[1]):
            if kind == UNIFORM:
                drawn[i, j] = next_uniform(rng)
            else:
                drawn[i, j] = next_exponential(rng) if kind == EXPONENTIAL else next_normal(rng)
        log_ratios[i] = _weigh(rng, pointer(plan), noted, False)
    return log_ratios
