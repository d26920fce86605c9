"""Doubts that arise inside a call of the model, whose answer has no room for them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rarely.errors import ReliabilityWarning, warn_user
from rarely.flags import Doubt

# Unlike a run's bad luck, which shows in the spread of the runs, one of these in one call is enough.
OF_ONE_CALL = frozenset({"ambiguous-output"})

_gathered: ContextVar[dict[str, Doubt] | None] = ContextVar("gathered", default=None)


def report(doubt: Doubt) -> None:
    """Hand a doubt to the run that is being made. Outside a study, it is raised as a warning."""
    if (gathered := _gathered.get()) is None:
        warn_user(doubt, ReliabilityWarning)
    else:  # the least text, so that the order in which workers answer cannot change it
        gathered[doubt.flag] = min(doubt, gathered.get(doubt.flag, doubt))


@contextmanager
def gathered_doubts() -> Iterator[dict[str, Doubt]]:
    """What is reported meanwhile in this context, one doubt for each flag."""
    gathered: dict[str, Doubt] = {}
    token = _gathered.set(gathered)
    try:
        yield gathered
    finally:
        _gathered.reset(token)
