"""What the gallery holds."""

import math
from dataclasses import dataclass
from typing import Any

import rarely
from rarely import checks


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A problem of the gallery: an event, where it comes from, and its answer. `get` makes one.

    Attributes
    ----------
    name : str
        Its name in the gallery.
    summary : str
        The question, in a sentence.
    source : str
        The paper, or the classical result, that it comes from.
    event : Hitting, Endpoint, SteadyState or Static
        The event, which can be passed to `rarely.estimate`.
    exact : float or None
        The answer. It is None where nobody knows it, and 0.0 where it is too small for a float.
    exact_log10 : float or None
        Its logarithm, which never underflows.
    exact_error : float
        The relative error of an answer that is known only from a long simulation.
    is_mean_time : bool
        Whether the answer is the mean time until the event's threshold is first reached.

    Examples
    --------
    >>> problem = rarely.gallery.get("linear", threshold=4.0)
    >>> 0.8 < problem.solve(seed=1).probability / problem.exact < 1.2
    True
    """

    name: str = ""
    summary: str
    source: str
    event: "rarely.Hitting | rarely.Endpoint | rarely.SteadyState | rarely.Static"
    exact: float | None = None
    exact_log10: float | None = None
    exact_error: float = 0.0
    is_mean_time: bool = False

    def __post_init__(self) -> None:
        if self.exact is None and self.exact_log10 is not None:
            object.__setattr__(self, "exact", 10.0**self.exact_log10)
        elif self.exact is not None and self.exact_log10 is None:
            object.__setattr__(self, "exact_log10", math.log10(self.exact) if self.exact else -math.inf)

    def solve(self, **options: Any) -> "rarely.Result | rarely.Estimate":
        """Estimate the answer.

        Parameters
        ----------
        **options
            Those of `rarely.estimate`, or for a mean time those of `rarely.mean_time`.

        Returns
        -------
        Result or Estimate
            An `Estimate` for a mean time, and otherwise a `Result`.
        """
        event = self.event
        if self.is_mean_time and not isinstance(event, rarely.Static):
            return rarely.mean_time(event.model, event.score, above=event.above, below=event.below, **options)
        return rarely.estimate(event, **options)


def within_range(
    name: str, value: float, *, over: float, up_to: float = math.inf, whole: bool = False
) -> None:
    """Refuse a parameter for which the problem or its answer would not hold."""
    (checks.count if whole else checks.number)(name, value)
    if not over < value <= up_to:
        limit = f" and at most {up_to:g}" if up_to < math.inf else ""
        raise ValueError(f"{name} must be over {over:g}{limit}, not {value!r}")
