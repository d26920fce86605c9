"""A derivative with its error, and how much more work it needs."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from rarely.answers import Result
from rarely.flags import Doubt, recognised
from rarely.results.intervals import quantile_of_t

_DISTINCT = 3.0  # standard errors from 0, under which no relative precision can be promised
_SLIGHT = 0.2  # of -ln P, which is the usual size of the elasticity of a parameter that matters
_LEAST_DEGREES = 10.0  # of freedom: an error that rests on fewer may be small by luck
_MARGIN, _LEAST_GROWTH, _MOST_GROWTH = (
    1.25,
    1.5,
    6.0,
)  # few and whole rounds, so that luck cannot pick the last


class Slope(NamedTuple):
    value: float
    error: float
    degrees: float  # of freedom

    @property
    def reach(self) -> float:
        """Of its 95% interval, to either side."""
        return float(quantile_of_t(self.degrees, 0.95)) * self.error


UNKNOWN = Slope(math.nan, math.inf, math.inf)


class Finding(NamedTuple):
    slope: Slope
    calls: int  # beyond those of the estimate of the probability
    account: str
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Aim:
    """For the derivative at `value`. With no `rtol`, the user has fixed the number of runs."""

    rtol: float | None
    value: float
    log_probability: float

    def reach(self, slope: Slope) -> float:
        """What is wanted. A slope that cannot be told from 0 need only be shown to be slight."""
        if self.rtol is None:
            return math.inf
        if abs(slope.value) > _DISTINCT * slope.error:
            return self.rtol * abs(slope.value)
        slight = max(-_SLIGHT * self.log_probability, 1.0) / abs(self.value) if self.value else math.inf
        return self.rtol * max(slight, abs(slope.value))

    def growth(self, slope: Slope) -> float:
        """The factor by which the work so far is to grow: 1 once the aim is met."""
        if self.rtol is None or not slope.error:
            return 1.0
        needed = max((slope.reach / self.reach(slope)) ** 2, _LEAST_DEGREES / slope.degrees)
        return 1.0 if needed <= 1 else min(max(_MARGIN * needed, _LEAST_GROWTH), _MOST_GROWTH)

    def shortfall(self, slope: Slope) -> tuple[str, ...]:
        """The warnings for work that ended here."""
        if not math.isfinite(slope.error):
            return (Doubt("budget", "The budget ran out before the derivative was known. Raise it."),)
        if self.growth(slope) == 1:
            return ()
        text = (
            f"The work ended with the derivative known to within {slope.reach:.3g}, which is wider than rtol"
        )
        return (Doubt("budget", f"{text} asks. Raise any budget, or ask for a larger rtol."),)


def suspicions(results: Iterable[Result]) -> tuple[str, ...]:
    """One warning for each flag, but none for mere imprecision."""
    found = {recognised(text).flag: text for result in results for text in result.warnings}
    return tuple(text for flag, text in found.items() if flag != "budget")
