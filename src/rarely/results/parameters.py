"""What `sweep`, `sensitivity` and `calibrate` find, as plain data. `rarely.parametric` extends them."""

import itertools
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from rarely.errors import brief
from rarely.flags import Doubt, recognised
from rarely.problem import Kind
from rarely.results.intervals import Precision
from rarely.results.records import Answer, BaseEstimate, BaseResult, ResultRecord, printed
from rarely.results.run import STAGE

Point = dict[str, Any]  # a value for each parameter
Table = list[list[str]]  # its first row holds the headings
_Result = TypeVar("_Result", bound=BaseResult)
_Estimate = TypeVar("_Estimate", bound=BaseEstimate)

_WIDTH = 110  # of a printed line
_MOST_PRINTED = 60  # rows


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BaseSweep(Answer, Generic[_Result]):
    values: dict[str, list[Any]]
    seed: int
    seconds: float
    _results: tuple[_Result, ...]  # in the order of `points_of`

    @property
    def results(self) -> list[Any]:
        """The `Result` of each point, in nested lists: one level for each parameter."""
        return self._shaped(self._results, object).tolist()

    @property
    def probability(self) -> np.ndarray:
        """The estimates, with an axis for each parameter. NaN where a point failed."""
        return self._shaped([result.probability for result in self._results])

    @property
    def log10(self) -> np.ndarray:
        """The base-10 logarithm of `probability`. It stays finite where that is too small for a float."""
        return self._shaped([result.log10 for result in self._results])

    @property
    def low(self) -> np.ndarray:
        """The lower end of each point's 95% interval."""
        return self._shaped([result.interval()[0] for result in self._results])

    @property
    def high(self) -> np.ndarray:
        """The upper end of each point's 95% interval."""
        return self._shaped([result.interval()[1] for result in self._results])

    @property
    def calls(self) -> int:
        """The cost of all the points."""
        return sum(result.calls for result in self._results)

    @property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        """One for each flag that any point has, with the first such point."""
        return _by_flag((f"At {in_words(point)}", result) for point, result in rows_of(self))

    def _shaped(self, entries: Sequence[Any], kind: type = float) -> np.ndarray:
        return np.fromiter(entries, kind).reshape([len(values) for values in self.values.values()])

    def __repr__(self) -> str:
        return _summary(self, table_of(self))


class BaseSensitivities(dict[str, _Estimate], Answer):
    def __init__(
        self, slopes: Mapping[str, _Estimate], at: Point, result: Any, calls: int, seconds: float, seed: int
    ) -> None:
        super().__init__(slopes)
        self.at, self.result, self.calls, self.seconds, self.seed = at, result, calls, seconds, seed

    @property
    def elasticities(self) -> dict[str, float]:
        """d ln P / d ln value for each name: the percentage by which P rises when the value grows by 1%."""
        return {name: self.at[name] * float(slope) + 0.0 for name, slope in self.items()}

    @property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        """One for each flag that any of the estimates has, with the first such name."""
        return _by_flag((f"For {name}", slope) for name, slope in self.items())

    def __repr__(self) -> str:
        value, low, high = printed(self.result)
        heading = f"{self.result.event}: probability {value} ({low} to {high})"
        return f"{heading}\n{_summary(self, table_of(self))}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BaseCalibration(BaseEstimate):
    probability: float
    sweep: Any  # a sweep of the values that were tried


def unsolved(point: Point, doubt: Doubt, seed: int) -> BaseResult:
    """What stands in a sweep for a point that has no estimate."""
    record = ResultRecord(
        kind=Kind.ENDPOINT, sign=1.0, threshold=math.nan, log_runs=np.empty(0), make_law=None, paths=None,
        precision=Precision(math.nan, math.nan, math.inf, 0.0, 0.0),
        run_calls=np.empty(0, np.int64), durations=np.empty((2, 0)),
    )  # fmt: skip
    return BaseResult(
        event=f"the event at {in_words(point)}", method=None, seed=seed, calls=0, seconds=0.0, mode="not run",
        warnings=(doubt,), stages=np.empty(0, STAGE), account="No estimate was made.", _record=record,
    )  # fmt: skip


def points_of(values: Mapping[str, Sequence[Any]]) -> list[Point]:
    """The grid, in which the last name changes fastest."""
    return [dict(zip(values, point, strict=True)) for point in itertools.product(*values.values())]


def rows_of(sweep: BaseSweep[_Result]) -> list[tuple[Point, _Result]]:
    return list(zip(points_of(sweep.values), sweep._results, strict=True))


def are_numbers(values: Iterable[object]) -> bool:
    return all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)


def shown(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, str):
        return value
    if hasattr(value, "dist") and hasattr(value, "kwds"):  # a frozen SciPy law prints only its address
        given = [*map(shown, getattr(value, "args", ())), in_words(value.kwds)]
        return f"{value.dist.name}({', '.join(filter(None, given))})"
    return str(getattr(value, "__name__", None) or brief(value))


def stored(value: object) -> object:
    """As JSON can hold it."""
    return value if isinstance(value, int | float | str | None) else shown(value)


def in_words(point: Point) -> str:
    return ", ".join(f"{name}={shown(value)}" for name, value in point.items())


def columns_of(answer: BaseSweep[Any] | BaseSensitivities[Any]) -> dict[str, list[Any]]:
    """What a tidy table has beside the parameters, with an entry for each point or each name."""
    if isinstance(answer, BaseSweep):
        rows, first, last = [result for _, result in rows_of(answer)], "probability", "relative_error"
        more = {"log10": [row.log10 for row in rows], "calls": [row.calls for row in rows]}
    else:
        rows, first, last = list(answer.values()), "value", "error"
        more = {"elasticity": list(answer.elasticities.values())}
    return {
        first: [getattr(row, first) for row in rows],
        "low": [row.interval()[0] for row in rows],
        "high": [row.interval()[1] for row in rows],
        last: [getattr(row, last) for row in rows],
        **more,
        "reliable": [row.reliable for row in rows],
        "flags": [" ".join(sorted(row.flags)) for row in rows],
    }


def apart_from(names: Iterable[str], taken: Iterable[str]) -> list[str]:
    """The names, with underscores after any that is taken."""
    found, taken = list[str](), set(taken)
    for name in names:
        while name in taken or name in found:
            name += "_"
        found.append(name)
    return found


def table_of(answer: BaseSweep[Any] | BaseSensitivities[Any]) -> Table:
    if isinstance(answer, BaseSweep):
        table = [[*answer.values, "probability", "95% interval"]]
        for point, result in rows_of(answer):
            value, low, high = printed(result)
            figures = ["", ""] if math.isnan(result.log10) else [value, f"{low} to {high}"]
            table.append([*map(shown, point.values()), *figures])
    else:
        table = [["parameter", "at", "d ln P / d value", "95% interval", "elasticity"]]
        for (name, slope), elasticity in zip(answer.items(), answer.elasticities.values(), strict=True):
            interval = "{:.4g} to {:.4g}".format(*slope.interval())
            table.append([name, shown(answer.at[name]), f"{slope.value:.4g}", interval, f"{elasticity:.3g}"])
    flags = ["flags", *columns_of(answer)["flags"]]
    return [[*row, flag] for row, flag in zip(table, flags, strict=True)] if any(flags[1:]) else table


def cost_of(answer: BaseSweep[Any] | BaseSensitivities[Any]) -> str:
    return f"{answer.calls:,} calls in {answer.seconds:.3g} s (seed {answer.seed})"


def shortened(table: Table) -> Table:
    if len(table) <= _MOST_PRINTED + 1:
        return table
    return [*table[: _MOST_PRINTED // 2 + 1], ["..."] * len(table[0]), *table[-_MOST_PRINTED // 2 :]]


def _summary(answer: BaseSweep[Any] | BaseSensitivities[Any], table: Table) -> str:
    table = shortened(table)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    wrapper = textwrap.TextWrapper(_WIDTH, subsequent_indent=" " * 14)
    notes = [("cost", cost_of(answer)), *(("NOT RELIABLE", warning) for warning in answer.warnings)]
    return "\n".join(lines + [wrapper.fill(f"{name:<14}{text}") for name, text in notes])


def _by_flag(answers: Iterable[tuple[str, Answer]]) -> tuple[str, ...]:
    places: dict[str, dict[str, str]] = {}
    for place, answer in answers:
        for warning in answer.warnings:
            places.setdefault(recognised(warning).flag, {}).setdefault(place, warning)
    doubts = []
    for flag, texts in places.items():
        (place, text), *others = texts.items()
        doubts.append(Doubt(flag, f"{place}{f' and {len(others)} more' * bool(others)}: {text}"))
    return tuple(doubts)
