"""The few operations in which compiled code and plain Python differ.

The particle loop and the movers are written once, over a kit. The compiled engine fills it with
machine instructions and has Numba compile the lot; the python engine fills it with list operations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

Function = Callable[..., Any]

# While a loop runs, its `scene` says which function it is in and at what clock, for error messages.
DOING, WHEN = range(2)
FUNCTIONS = ("start", "step", "proposal", "drift", "noise", "rates", "score", "guide", "before", "potential")
IN_START, IN_STEP, IN_PROPOSAL, IN_DRIFT, IN_NOISE, IN_RATES, IN_SCORE, IN_GUIDE, IN_BEFORE, IN_POTENTIAL = (
    map(float, range(len(FUNCTIONS)))
)


class Kit(NamedTuple):
    inline: Function  # a decorator for the loop's helpers
    constant: Function  # (array) -> something to index, fixed when the loop is built
    pointer: Function  # (buffer) -> something to index
    scratch: Function  # (size) -> a function () -> room for that many floats
    room: Function  # (work) -> room for the current state and a copy of it
    load: Function  # (states, i, room) -> a private copy of a state
    store: Function  # (states, i, x)
    note: Function  # (work, x): leave the state where an error message can find it
    lend: Function  # (x, room) -> the state as the user's functions get it, safe to edit
    adopt: Function  # (x, y, room) -> y as the new x; raises if it holds NaN or is of another kind
    assign: Function  # (floats, offset, count, value): copy in what a user's function returned
    real: Function  # (value) -> a float; raises for anything but one number
    sqrt: Function
    rint: Function
    new_rng: Function  # () -> a generator
    seed: Function  # (rng, key, block)
    add: Function  # (counters, i, amount) -> the counter as it was, safely among threads
    peek: Function  # (flags, i) -> the flag as it is now, though another thread may set it
    strict: bool = True  # does a fault raise at once? If not, it is passed on as NaN
