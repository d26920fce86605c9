"""A stream of random numbers, made a buffer at a time.

Eight copies of xoshiro256++ (Blackman and Vigna 2021) run side by side, one in each vector lane. The
256-bit state of a lane starts as (block, lane, key0, key1), scrambled by a Feistel network over the
mixer of SplitMix64 (Steele, Lea and Flood 2014). The network is one-to-one, so no two lanes of any
two streams start alike, and on a cycle of length 2^256 - 1 they do not meet.
"""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.typing import Signature
from numba.extending import intrinsic

from rarely.backends.codegen import Lowering, Operands, TargetContext, TypingContext
from rarely.backends.draws import transforms
from rarely.backends.draws.lanes import LANES, REALS, WORD, WORDS, Lanes, Rows, broadcast
from rarely.jit import cached

KINDS = BITS, UNIFORM, EXPONENTIAL, NORMAL = range(4)
BUFFER_WORDS = 128
STATE_WORDS = 4 * LANES
words_type = types.CPointer(types.uint64)

_ROWS = BUFFER_WORDS // LANES
_GOLDEN_RATIO = 0x9E3779B97F4A7C15
_FEISTEL_ROUNDS = 8


def cached_by_package(function: Callable[..., Any]) -> Any:
    """Like `cached`, but compiled afresh when any file of this package, or of `llvm`, changes.

    Numba watches only the function's own file, and stale code would misread the generator's memory.
    """
    folders = Path(__file__).parent, Path(__file__).parent.with_name("llvm")
    sources = b"".join(path.read_bytes() for folder in folders for path in sorted(folder.glob("*.py")))
    function.__qualname__ += f"_{zlib.crc32(sources):08x}"
    return cached(function)


def _mix(word: Lanes) -> Lanes:
    word = (word ^ (word >> 30)) * 0xBF58476D1CE4E5B9
    word = (word ^ (word >> 27)) * 0x94D049BB133111EB
    return word ^ (word >> 31)


@intrinsic
def start_state(
    typing_context: TypingContext, state: types.Type, key0: types.Type, key1: types.Type, block: types.Type
) -> Lowering:
    def generate(
        context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
    ) -> None:
        key0, key1, block = (broadcast(builder, word) for word in arguments[1:])
        words = [block, Lanes(builder, WORDS(list(range(LANES)))), key0, key1]
        for turn in range(1, _FEISTEL_ROUNDS + 1):
            words[turn % 4] += _mix(words[(turn - 1) % 4] + turn * _GOLDEN_RATIO % 2**64)
        state = Rows(builder, arguments[0])
        for row, word in enumerate(words):
            state[row] = word

    return types.void(words_type, types.uint64, types.uint64, types.uint64), generate


@intrinsic
def write_bits(typing_context: TypingContext, state: types.Type, buffer: types.Type) -> Lowering:
    def generate(
        context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
    ) -> None:
        state, buffer = (Rows(builder, start) for start in arguments)
        a, b, c, d = (state[row] for row in range(4))
        for row in range(_ROWS):
            buffer[row] = (a + d).rotate_left(23) + a
            c, d = c ^ a, d ^ b
            a, b, c, d = a ^ d, b ^ c, c ^ (b << 17), d.rotate_left(45)
        state[0], state[1], state[2], state[3] = a, b, c, d

    return types.void(words_type, words_type), generate


@intrinsic
def transform(typing_context: TypingContext, buffer: types.Type, kind: types.Type) -> Lowering:
    """Turn a buffer of random words into numbers of this kind, in place."""

    def generate(
        context: TargetContext, builder: ir.IRBuilder, signature: Signature, arguments: Operands
    ) -> None:
        buffer, kind = Rows(builder, arguments[0]), arguments[1]
        for case, function in (UNIFORM, transforms.uniform), (EXPONENTIAL, transforms.exponential):
            wanted = builder.icmp_signed("==", kind, WORD(case))
            with builder.if_then(wanted), cgutils.for_range(builder, WORD(_ROWS)) as loop:
                buffer[loop.index] = function(buffer[loop.index])
        with builder.if_then(builder.icmp_signed("==", kind, WORD(NORMAL))):
            # Two short loops overlap their iterations better than one long one.
            with cgutils.for_range(builder, WORD(_ROWS // 2)) as loop:
                buffer[loop.index] = transforms.exponential(buffer[loop.index])
            with cgutils.for_range(builder, WORD(_ROWS // 2)) as loop:
                first, second = loop.index, builder.add(loop.index, WORD(_ROWS // 2))
                energy = buffer[first].view(REALS)
                buffer[first], buffer[second] = transforms.normal_pair(energy, buffer[second])

    return types.void(words_type, types.int64), generate


@cached_by_package
def _fill(out: np.ndarray, key0: np.uint64, key1: np.uint64, kind: int) -> None:
    state, buffer = np.empty(STATE_WORDS, np.uint64), np.empty(BUFFER_WORDS, np.uint64)
    numbers = buffer.view(np.float64)
    start_state(state.ctypes, key0, key1, 0)
    for start in range(0, len(out), BUFFER_WORDS):
        write_bits(state.ctypes, buffer.ctypes)
        transform(buffer.ctypes, kind)
        part = out[start : start + BUFFER_WORDS]
        for i in range(len(part)):
            part[i] = numbers[i]


def fill_normal(out: np.ndarray, key0: int | np.uint64, key1: int | np.uint64) -> None:
    """Fill a flat array with standard normals from block 0 of this key, without holding the GIL."""
    if config.DISABLE_JIT:  # the stream is written in machine instructions alone
        np.random.default_rng([int(key0), int(key1)]).standard_normal(out=out)
    else:
        _fill(out, np.uint64(key0), np.uint64(key1), NORMAL)


def fill_uniform(out: np.ndarray, key0: int | np.uint64, key1: int | np.uint64) -> None:
    """Fill a flat array with uniforms in [0, 1) from block 0 of this key, without holding the GIL."""
    if config.DISABLE_JIT:
        np.random.default_rng([int(key0), int(key1)]).random(out=out)
    else:
        _fill(out, np.uint64(key0), np.uint64(key1), UNIFORM)
