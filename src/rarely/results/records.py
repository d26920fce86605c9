"""Results and estimates as plain data, which needs neither the model nor the event.

Plots, reports and files work on these classes. The public `Result` and `Estimate` extend them, in
`rarely.answers`. What users do not see is in one record, which `record_of` gives to the rest of the package.
"""

import math
import platform
import sys
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from rarely import checks
from rarely.errors import ReliabilityWarning, warn_user
from rarely.flags import flags_of
from rarely.models.inputs.names import Names
from rarely.problem import Kind
from rarely.results.curves import CombinedLaw, Law, ScoreLaw
from rarely.results.design_point import DesignPoint, Search, reliability_index
from rarely.results.diagnostics import doubts_of_a_mean
from rarely.results.importance import Importance, by_name
from rarely.results.input_table import InputTable
from rarely.results.intervals import REACHES, Precision, log_margins, quantile_of_t
from rarely.results.paths import Path, entries, lineage_of
from rarely.results.variance import GROUPS, Values, clustered_mean

_WIDTH = 110  # of a printed line


def _versions() -> dict[str, str]:
    """The same seed gives the same bits under the same versions."""
    loaded = (name for name in ("rarely", "numpy", "scipy", "numba") if name in sys.modules)
    return {name: sys.modules[name].__version__ for name in loaded} | {"python": platform.python_version()}


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimateRecord:
    """How an estimate's interval is made: from Student's t, on a plain or a log scale, or from a table."""

    degrees_of_freedom: Values = math.inf
    lognormal: bool = False
    bounds: np.ndarray | None = None  # the two ends, a row each, for each of `REACHES`
    versions: dict[str, str] = field(default_factory=_versions)


@dataclass(frozen=True, eq=False, kw_only=True)
class ResultRecord:
    """What a result knows beyond its public fields."""

    kind: Kind
    sign: float
    threshold: float
    precision: Precision
    log_runs: np.ndarray
    run_calls: np.ndarray
    durations: np.ndarray  # see Pool.durations
    make_law: Callable[[], Law] | None  # it can cost a third of a cheap run, so it waits to be needed
    paths: tuple[Path, ...] | None  # None if none were asked for
    means: dict[str, np.ndarray] = field(default_factory=dict)
    names: Names | None = None  # of a static event's inputs
    make_design_point: Search = field(default_factory=Search)
    shares: np.ndarray | None = None  # see Pool.shares; files do not keep them
    versions: dict[str, str] = field(default_factory=_versions)

    @cached_property
    def law(self) -> Law | None:
        return None if self.make_law is None else self.make_law()

    @property
    def design_point(self) -> DesignPoint | None:
        return self.make_design_point()

    def check_has_inputs(self, wanted: str) -> None:
        if self.kind is not Kind.STATIC:
            raise ValueError(f"a {self.kind.value} event has no inputs, and so no {wanted}")
        if "shift" not in self.means:
            raise ValueError(f"there is no {wanted}, because the event was never reached")

    def input_table(self) -> InputTable | None:
        if self.kind is not Kind.STATIC or "shift" not in self.means:
            return None
        return InputTable.of(self.means, self.names, self.design_point)

    def known_law(self) -> Law:
        if self.law is None:
            raise ValueError("this result has no tail or density: none of its runs recorded a score")
        return self.law

    def checked_levels(self, levels: ArrayLike) -> np.ndarray:
        levels = np.array(checks.numbers("levels", levels))
        steps = np.diff(self.sign * levels)
        if not len(levels) or (steps <= 0).any() or self.sign * (levels[-1] - self.threshold) > 0:
            raise ValueError(
                f"levels must be scores in order toward the threshold {self.threshold:g}, not past it"
            )
        return levels


class Answer:
    """What a result and an estimate have in common."""

    warnings: tuple[str, ...]

    @property
    def reliable(self) -> bool:
        """Whether there are no `warnings`: no check found a reason to distrust the interval."""
        return not self.warnings

    @property
    def flags(self) -> frozenset[str]:
        """A short code for each warning. `"budget"` alone means imprecise, but not suspect."""
        return flags_of(self.warnings)


@dataclass(frozen=True, eq=False, repr=False)
class BaseEstimate(Answer):
    value: Values
    error: Values
    description: str = ""
    warnings: tuple[str, ...] = ()
    calls: int = 0
    seconds: float = 0.0
    method: Any = None
    seed: int | None = None
    account: str = field(default="", kw_only=True)
    _record: EstimateRecord = field(default_factory=EstimateRecord, kw_only=True)

    @property
    def relative_error(self) -> Values:
        """The standard error over the size of the value."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.divide(self.error, np.abs(self.value))

    def interval(self, confidence: float = 0.95) -> tuple[Values, Values]:
        """A confidence interval for the value.

        For a mean it is Student's t interval. For a mean time or a ratio it is made on a log scale, and for a
        quantile it is read from the band of the tail, so those are not symmetric.

        Parameters
        ----------
        confidence : float, default 0.95
            How often such an interval is to hold the true value.

        Returns
        -------
        low, high : float or numpy.ndarray
            The two ends, shaped like `value`.
        """
        record = self._record
        if record.lognormal and not 0 < self.value < math.inf:  # a time that is nil, or was never seen to end
            return 0.0, 0.0 if self.value == 0 else math.inf
        if record.bounds is not None:
            column = np.searchsorted(REACHES[:-1], quantile_of_t(math.inf, confidence))
            return _plain(record.bounds[0, column]), _plain(record.bounds[1, column])
        if record.lognormal:
            under, over = log_margins(self.relative_error**2, record.degrees_of_freedom, confidence)
            return _plain(self.value * np.exp(under)), _plain(self.value * np.exp(over))
        margin = quantile_of_t(record.degrees_of_freedom, confidence) * self.error
        return _plain(self.value - margin), _plain(self.value + margin)

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        value, low, high = printed(self)
        lines = [f"{self.description or 'estimate'}: {value}  (95% interval {low} to {high})"]
        lines += textwrap.wrap(self.account, _WIDTH, initial_indent="  ", subsequent_indent="  ")
        return "\n".join(lines + [f"  warning: {warning}" for warning in self.warnings])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BaseResult(Answer):
    event: str
    method: Any  # a Method, which the layers above define
    seed: int
    calls: int
    seconds: float
    mode: str
    warnings: tuple[str, ...]
    stages: np.ndarray
    account: str = ""
    _record: ResultRecord

    @property
    def probability(self) -> float:
        """The estimate: the mean of `runs`. For a `SteadyState` event it is a share of time."""
        precision = self._record.precision
        return precision.hits / precision.trials if precision.trials else math.exp(precision.log_value)

    @property
    def log10(self) -> float:
        """The base-10 logarithm of `probability`. It stays finite where that is too small for a float."""
        return self._record.precision.log_value / math.log(10)

    @property
    def beta(self) -> float:
        """The reliability index: how far out a standard normal has this tail `probability`.

        It comes from the estimate, so for a curved boundary it is not FORM's distance to the design point.
        """
        return reliability_index(self._record.precision.log_value)

    @property
    def relative_error(self) -> float:
        """The standard error over the estimate; infinite if the estimate is 0."""
        return math.sqrt(self._record.precision.variance)

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """A confidence interval for the probability.

        It is Student's t interval for a lognormal estimate, so it is not symmetric. For plain Monte Carlo it
        is the exact interval of Clopper and Pearson (1934). If the event was never reached, it runs from 0
        to an upper bound for plain Monte Carlo, and from 0 to 1 for any other method. It also ends at 1
        if a budget cut the work short amid signs that the estimate is far too low.

        Parameters
        ----------
        confidence : float, default 0.95
            How often such an interval is to hold the true probability.

        Returns
        -------
        low, high : float
            The two ends.
        """
        low, high = self._record.precision.log_interval(confidence)
        return math.exp(low), math.exp(high)

    def log10_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """The same as `interval`, for `log10`.

        Parameters
        ----------
        confidence : float, default 0.95
            How often such an interval is to hold the true value.

        Returns
        -------
        low, high : float
            The base-10 logarithms of the two ends.
        """
        low, high = self._record.precision.log_interval(confidence)
        return low / math.log(10), high / math.log(10)

    @property
    def runs(self) -> np.ndarray:
        """Each run's estimate, zeros included."""
        return np.exp(self._record.log_runs)

    @property
    def paths(self) -> tuple[Path, ...]:
        """A weighted sample of trajectories, given the event. It needs `paths=` in `estimate`."""
        if self._record.paths is None:
            raise ValueError("no paths were kept: pass paths= to estimate, for example paths=200")
        return self._record.paths

    @property
    def importance(self) -> Importance:
        """For a `Static` event, each input's share in bringing it about. The shares sum to 1.

        An input, mapped to a standard normal, counts by the square of its mean given the event, plus the
        change in its variance. For a linear score, that gives the squared direction cosines of the
        first-order reliability method (FORM).

        It is an array. Where the inputs have names, `importance["load"]` and `dict(importance)` work too.
        `importance.signs` has 1 for an input that is high in failures, -1 for one that is low, and 0 for one
        that leans to neither side.
        """
        self._record.check_has_inputs("importance")
        return Importance.of(self._record.means, self._record.names)

    @property
    def design_point(self) -> Any:
        """For a `Static` event, the likeliest failing input: a dict if the inputs have names, else an array.

        It is in the inputs' own units. As in FORM, the likeliest is that nearest the origin of standard
        normal space. It is fitted to the samples of the runs, at no further calls, so its score is near the
        threshold but may lie on either side. Where nothing fits, it is the likeliest failing sample, with
        a `ReliabilityWarning`.
        """
        record = self._record
        record.check_has_inputs("design point")
        if (found := record.design_point) is None:
            raise ValueError(
                "this result has no design point: its inputs are a Sampler with no log_density, or its runs "
                "were made by a release that kept none"
            )
        if found.is_sample:
            warn_user(
                "No design point could be fitted, so this is only the likeliest failing sample of the runs. "
                "Inputs that matter little are random in it.",
                ReliabilityWarning,
            )
        return by_name(found.values, record.names)

    def ancestry(self, levels: ArrayLike) -> np.ndarray:
        """The ancestral tree of `paths`: which of them are still copies of one particle at each level.

        Parameters
        ----------
        levels : sequence of float
            Scores, in order toward the threshold and not past it.

        Returns
        -------
        numpy.ndarray
            Whole numbers, with a row for each path and a column for each level. Two paths have the same
            number in a column if they share their history up to that level.
        """
        levels, paths = self._record.checked_levels(levels), some_paths(self)
        nodes = np.array([lineage_of(path).nodes[entries(path, levels, self._record.sign)] for path in paths])
        nodes = nodes + np.array([[lineage_of(path).run] for path in paths]) * (nodes.max() + 1)
        return np.array([np.unique(column, return_inverse=True)[1] for column in nodes.T]).T

    def __repr__(self) -> str:
        value, low, high = printed(self)
        error = f", relative error {self.relative_error:.2%}" if self.relative_error < math.inf else ""
        runs = f"{len(self.runs):,} run{'s' * (len(self.runs) != 1)}"
        rows = [
            ("event", self.event),
            ("probability", value),
            ("95% interval", f"{low} to {high}{error}"),
            *[("beta", beta_in_words(self))] * (self._record.kind is Kind.STATIC),
            ("method", method_in_words(self)),
            ("cost", f"{self.calls:,} calls in {self.seconds:.3g} s ({runs}, {self.mode}, seed {self.seed})"),
            *(("NOT RELIABLE", warning) for warning in self.warnings),
        ]
        wrapper = textwrap.TextWrapper(_WIDTH, subsequent_indent=" " * 14)
        lines = [wrapper.fill(f"{name:<14}{text}") for name, text in rows]
        table = self._record.input_table()
        return "\n".join(lines if table is None else [*lines, "", str(table)])


@dataclass(frozen=True, eq=False)
class BaseCombination:
    results: tuple[BaseResult, ...]


@overload
def record_of(answer: BaseResult) -> ResultRecord: ...
@overload
def record_of(answer: BaseEstimate) -> EstimateRecord: ...
def record_of(answer: BaseResult | BaseEstimate) -> ResultRecord | EstimateRecord:
    return answer._record


def law_of(source: BaseResult | BaseCombination) -> ScoreLaw:
    """The law of the score, from which tails and densities are read."""
    if isinstance(source, BaseResult):
        return source._record.known_law()
    return CombinedLaw(tuple(result._record.known_law() for result in source.results))


def some_paths(result: BaseResult) -> tuple[Path, ...]:
    if not result.paths:
        raise ValueError("there are no paths, because the event was never reached")
    return result.paths


def mean_duration(result: BaseResult) -> BaseEstimate:
    if (kind := result._record.kind) not in (Kind.HITTING, Kind.ENDPOINT):
        raise ValueError(f"a {kind.value} event has no duration")
    times, weights = result._record.durations
    if not len(times):
        raise ValueError("there is no duration, because the event was never reached")
    return weighted_mean(times, weights, np.arange(len(times)), "mean duration, given the event")


def path_mean(paths: tuple[Path, ...], f: Callable[[Path], ArrayLike]) -> BaseEstimate:
    values = [np.asarray(f(path), float) for path in paths]
    if len({value.shape for value in values}) > 1:
        raise ValueError("f must return a number, or arrays of one shape for all paths")
    weights = np.array([path.weight for path in paths])
    clusters = np.array([lineage.run * GROUPS + lineage.group for lineage in map(lineage_of, paths)])
    return weighted_mean(np.array(values), weights, clusters, "mean, given the event")


def weighted_mean(
    values: np.ndarray, weights: np.ndarray, clusters: np.ndarray, description: str
) -> BaseEstimate:
    """Only different clusters are independent. `values` has one row a weight."""
    mean, variance, degrees, effective_size = clustered_mean(values, weights, clusters)
    warnings = doubts_of_a_mean(effective_size)
    record = EstimateRecord(degrees_of_freedom=_plain(degrees))
    return BaseEstimate(_plain(mean), _plain(np.sqrt(variance)), description, warnings, _record=record)


def printed(answer: BaseResult | BaseEstimate) -> list[str]:
    """The value and the ends of its 95% interval, with enough digits to tell them apart."""
    if isinstance(answer, BaseResult):
        return [scientific(log10) for log10 in (answer.log10, *answer.log10_interval())]
    sharp = answer._record.bounds is not None and 0 < answer.relative_error < 1e-3
    digits = min(math.ceil(2 - math.log10(answer.relative_error)), 17) if sharp else 5
    return [
        np.array2string(np.asarray(value), precision=4, threshold=12)
        if np.ndim(value)
        else f"{value:.{digits}g}"
        for value in (answer.value, *answer.interval())
    ]


def beta_in_words(result: BaseResult) -> str:
    high, low = map(reliability_index, result._record.precision.log_interval(0.95))
    return f"{result.beta:.3f} ({low:.3f} to {high:.3f})"


def method_in_words(answer: BaseResult | BaseEstimate) -> str:
    """An answer that the first release saved has no account."""
    return answer.account or textwrap.shorten(repr(answer.method), 96, placeholder=" ...)")


def scientific(log10: float) -> str:
    """A probability to four digits, even one that a float cannot hold."""
    if not -math.inf < log10 <= -300:
        return f"{10**log10:.4g}" if log10 > -3 or log10 == -math.inf else f"{10**log10:.3e}"
    mantissa, carry = f"{10 ** (log10 % 1):.3e}".split("e")
    return f"{mantissa}e{math.floor(log10) + int(carry)}"


def _plain(value: Values) -> Values:
    return float(value) if np.ndim(value) == 0 else value
