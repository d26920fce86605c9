"""From a failure in compiled code, which has no traceback, to the user's own line.

The call that failed is made again in Python. Its draws are gone, so others are sought that fail alike.
"""

from typing import Any

import numpy as np

from rarely.backends.draws.replay import CannotReplay, ReplayGenerator
from rarely.backends.effort import affordable
from rarely.backends.numba.agreement import Call, check_agreement, numbers_in
from rarely.backends.numba.functions import Translation, uncompiled
from rarely.errors import users_frame

_SECONDS, _MOST_TRIES = 0.3, 3000


def in_python(
    error: Exception, function: Translation, arguments: tuple[Any, ...], takes_rng: bool = False
) -> Exception | None:
    """The error as Python gives it, if the function can be made to fail again.

    Raises `Miscompiled` if it fails only when compiled.
    """
    for seed in affordable(range(_MOST_TRIES if takes_rng else 1), _SECONDS):
        call = Call(function, arguments, ReplayGenerator(seed, seed % 2 == 1) if takes_rng else None)
        if type(call.compiled) is type(error) or (isinstance(error, ValueError) and _is_nan(call.compiled)):
            if not isinstance(call.plain, Exception) and not _is_nan(call.plain):
                raise call.refusal()
            return _with_line(call, error)
        if not seed:  # one of our own checks may have stopped at a number that only Numba gives
            check_agreement([call])
    return None


def _is_nan(answer: object) -> bool:
    return not isinstance(answer, Exception) and bool(np.isnan(numbers_in(answer)).any())


def _with_line(call: Call, error: Exception) -> Exception:
    places, source = list[str](), uncompiled(call.function.source)

    def watched(*arguments: Any) -> Any:
        with np.errstate(invalid="call", call=lambda *_: places.append(users_frame())):
            return source(*arguments)

    answer = call.made_by(watched, call.arguments)
    if isinstance(answer, Exception) and not isinstance(answer, CannotReplay):
        return answer
    return ValueError(f"it returned NaN{''.join(places[:1])}") if _is_nan(call.compiled) else error
