"""What `estimate` returns: plain data, which needs neither the model nor the event."""

import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from rarely import checks
from rarely.flags import flags_of
from rarely.results.curves import Curves, Law, Points
from rarely.results.estimate import Estimate, weighted_mean
from rarely.results.intervals import Precision
from rarely.results.paths import Path, entries
from rarely.results.shown import Shown
from rarely.results.variance import GROUPS
from rarely.results.versions import versions


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Curves, Shown):
    """A probability with its interval, its cost, and how the event happens."""

    event: str  # in words
    method: Any
    seed: int
    calls: int
    seconds: float
    mode: str
    warnings: tuple[str, ...]
    stages: np.ndarray  # of the first run, a record each: level, log10 so far, effective ancestors, calls
    _kind: str  # the name of the event's class
    _sign: float
    _threshold: float
    _precision: Precision
    _log_runs: np.ndarray
    _run_calls: np.ndarray
    _durations: np.ndarray  # see Pool.durations
    _make_law: Callable[[], Law] | None  # it can cost a third of a cheap run, so it waits to be needed
    _paths: tuple[Path, ...] | None  # None if none were asked for
    _means: dict[str, np.ndarray] = field(default_factory=dict)
    _versions: dict[str, str] = field(default_factory=versions)

    @cached_property
    def _law(self) -> Law | None:
        return None if self._make_law is None else self._make_law()

    @property
    def probability(self) -> float:
        precision = self._precision
        return precision.hits / precision.trials if precision.trials else math.exp(precision.log_value)

    @property
    def log10(self) -> float:
        return self._precision.log_value / math.log(10)

    @property
    def relative_error(self) -> float:
        """The standard error over the estimate; infinite if the estimate is 0."""
        return math.sqrt(self._precision.variance)

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        low, high = self._precision.log_interval(confidence)
        return math.exp(low), math.exp(high)

    def log10_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        low, high = self._precision.log_interval(confidence)
        return low / math.log(10), high / math.log(10)

    @property
    def reliable(self) -> bool:
        return not self.warnings

    @property
    def flags(self) -> frozenset[str]:
        """A short code for each warning. `"budget"` alone means imprecise, but not suspect."""
        return flags_of(self.warnings)

    @property
    def runs(self) -> np.ndarray:
        """Each run's estimate, zeros included."""
        return np.exp(self._log_runs)

    @property
    def paths(self) -> tuple[Path, ...]:
        if self._paths is None:
            raise ValueError("no paths were kept: pass paths= to estimate, for example paths=200")
        return self._paths

    @property
    def duration(self) -> Estimate:
        """The mean time at which the event happens, given that it does."""
        if self._kind not in ("Hitting", "Endpoint"):
            raise ValueError(f"a {self._kind} event has no duration")
        times, weights = self._durations
        if not len(times):
            raise ValueError("there is no duration, because the event was never reached")
        return weighted_mean(times, weights, np.arange(len(times)), "mean duration, given the event")

    @property
    def importance(self) -> np.ndarray:
        """For a `Static` event, each input's share in bringing it about. The shares sum to 1.

        An input, mapped to a standard normal, counts by the square of its mean given the event, plus the
        change in its variance. For a linear score, that gives the squared direction cosines of FORM.
        """
        if self._kind != "Static":
            raise ValueError(f"a {self._kind} event has no inputs, and so no importance")
        if "shift" not in self._means:
            raise ValueError("there is no importance, because the event was never reached")
        squared_shift = self._means["shift"] ** 2
        changes = np.nan_to_num(squared_shift + abs(self._means["square"] - squared_shift - 1))
        return changes / changes.sum() if changes.any() else np.full(len(changes), 1 / len(changes))

    def expect(self, f: Callable[[Path], Any], *, final: tuple[float, float] | None = None) -> Estimate:
        """The mean of `f(path)`, a number or an array, given the event.

        `final=(low, high)` is given, as well, that the last score lies in [low, high).
        """
        checks.function("f", f, "path")
        paths = self._some_paths()
        if final is not None:
            low, high = final
            paths = tuple(path for path in paths if low <= path.scores[-1] < high)
            if not paths:
                raise ValueError(
                    f"no kept path ends in [{low:g}, {high:g}): all are in the event {self.event}"
                )
        values = [np.asarray(f(path), float) for path in paths]
        if len({value.shape for value in values}) > 1:
            raise ValueError("f must return a number, or arrays of one shape for all paths")
        weights = np.array([path.weight for path in paths])
        clusters = np.array([path._run * GROUPS + path._group for path in paths])
        return weighted_mean(np.array(values), weights, clusters, "mean, given the event")

    def level_times(self, levels: Any) -> Estimate:
        """The mean time from the start to the first of these scores, and on from each to the next."""
        levels = self._levels(levels)
        return self.expect(
            lambda path: np.diff(path.times[entries(path, levels, self._sign)], prepend=path.times[0])
        )

    def ancestry(self, levels: Any) -> np.ndarray:
        """The ancestral tree: a row a path, a column a level, equal numbers where paths are still one."""
        levels, paths = self._levels(levels), self._some_paths()
        nodes = np.array([path._nodes[entries(path, levels, self._sign)] for path in paths])
        nodes = nodes + np.array([[path._run] for path in paths]) * (nodes.max() + 1)
        return np.array([np.unique(column, return_inverse=True)[1] for column in nodes.T]).T

    def plot(self) -> Any:
        """A Matplotlib figure with each of `rarely.plots` that fits this result."""
        from rarely.plots import overview

        return overview(self)

    def __repr__(self) -> str:
        low, high = (scientific(end) for end in self.log10_interval())
        error = f", relative error {self.relative_error:.2%}" if self.relative_error < math.inf else ""
        runs = f"{len(self._log_runs):,} run{'s' * (len(self._log_runs) != 1)}"
        rows = [
            ("event", self.event),
            ("probability", scientific(self.log10)),
            ("95% interval", f"{low} to {high}{error}"),
            ("method", textwrap.shorten(repr(self.method), 96, placeholder=" ...)")),
            ("cost", f"{self.calls:,} calls in {self.seconds:.3g} s ({runs}, {self.mode}, seed {self.seed})"),
            *(("NOT RELIABLE", warning) for warning in self.warnings),
        ]
        wrapper = textwrap.TextWrapper(110, subsequent_indent=" " * 14)
        return "\n".join(wrapper.fill(f"{name:<14}{text}") for name, text in rows)

    def _some_paths(self) -> tuple[Path, ...]:
        if not self.paths:
            raise ValueError("there are no paths, because the event was never reached")
        return self.paths

    def _levels(self, levels: Any) -> np.ndarray:
        levels = np.array(checks.numbers("levels", levels))
        steps = np.diff(self._sign * levels)
        if not len(levels) or (steps <= 0).any() or self._sign * (levels[-1] - self._threshold) > 0:
            raise ValueError(
                f"levels must be scores in order toward the threshold {self._threshold:g}, not past it"
            )
        return levels

    def _known_law(self) -> Law:
        if self._law is None:
            raise ValueError("this result has no tail or density: none of its runs recorded a score")
        return self._law

    def _points(self, left: np.ndarray, right: np.ndarray | None, narrow: bool) -> Points:
        if narrow and self._kind == "Hitting":
            raise ValueError('variance="narrow-bin" is not for Hitting events')
        return self._known_law()._points(left, right, narrow)

    def _range(self) -> tuple[float, float]:
        return self._known_law()._range()


def scientific(log10: float) -> str:
    """A probability to four digits, even one that a float cannot hold."""
    if log10 > -300 or log10 == -math.inf:
        return f"{10**log10:.4g}" if log10 > -3 or log10 == -math.inf else f"{10**log10:.3e}"
    mantissa, carry = f"{10 ** (log10 % 1):.3e}".split("e")
    return f"{mantissa}e{math.floor(log10) + int(carry)}"
