"""What the estimators return: the records of `rarely.results`, joined to their plots, reports and files.

Those three are imported when they are first used, so an estimate loads neither Matplotlib nor HDF5.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from rarely import checks
from rarely.problem import Kind
from rarely.results.curves import BaseCurve, columns_of
from rarely.results.paths import Path, entries
from rarely.results.records import (
    BaseCombination,
    BaseEstimate,
    BaseResult,
    law_of,
    mean_duration,
    path_mean,
    record_of,
    some_paths,
)

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Curve(BaseCurve):
    """The tail or the density of the score, with a confidence band that holds at each point by itself.

    `Result.tail` and `Result.density` make one. Its arrays are NaN where the runs did not reach.

    Attributes
    ----------
    at : numpy.ndarray
        The thresholds of a tail, or the centres of a density's bins.
    values : numpy.ndarray
        The estimate at each.
    low, high : numpy.ndarray
        The two edges of the band.
    log10 : numpy.ndarray
        The base-10 logarithm of `values`. It stays finite where they are too small for a float.
    relative_error : numpy.ndarray
        The standard error over the estimate.
    kind : str
        `"tail"` or `"density"`.

    Examples
    --------
    >>> event = rarely.Static(2, lambda x: x.sum(axis=1), above=5.0, mode="vectorized")
    >>> result = rarely.estimate(event, rarely.AdaptiveSplitting(1000), runs=4, seed=1)
    >>> curve = result.tail([0.0, 2.5, 5.0])
    >>> round(float(curve.values[0]), 1)
    0.5
    >>> bool((curve.low < curve.values).all() and (curve.values < curve.high).all())
    True
    """

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw the curve on a log scale, with its band.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.
        **options
            `reference`, `label` and `color`, as in `rarely.plots.curve`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from rarely.plots import curve

        return curve(self, ax=ax, **options)

    def to_pandas(self) -> pandas.DataFrame:
        """The curve as a table. It needs pandas.

        Returns
        -------
        pandas.DataFrame
            The columns `values`, `low`, `high`, `log10` and `relative_error`, indexed by `at`.
        """
        import pandas

        return pandas.DataFrame(columns_of(self), pandas.Index(self.at, name="at"))

    def to_xarray(self) -> xarray.Dataset:
        """The curve as a labelled data set. It needs xarray.

        Returns
        -------
        xarray.Dataset
            The variables `values`, `low`, `high`, `log10` and `relative_error`, along `at`.
        """
        import xarray

        columns = {name: ("at", column) for name, column in columns_of(self).items()}
        return xarray.Dataset(columns, {"at": self.at}, {"kind": self.kind})


class _WithCurves:
    """For a result and a combination."""

    def tail(self, thresholds: ArrayLike, confidence: float = 0.95) -> Curve:
        """The probability of the event for other thresholds, from the same runs.

        It is P(score >= a) for an event with `above`, and P(score <= a) for one with `below`. For a `Hitting`
        event the score is the furthest that a path gets, and nothing is known beyond the event's threshold.

        Parameters
        ----------
        thresholds : float or sequence of float
            The values of a.
        confidence : float, default 0.95
            How often the band is to hold the true value, at each point.

        Returns
        -------
        Curve
            NaN, with a `ReliabilityWarning`, at thresholds that the runs do not cover.

        Raises
        ------
        ValueError
            If the runs cover none of the thresholds.
        """
        return Curve(**vars(law_of(cast("Result | Combination", self)).tail(thresholds, confidence)))

    def density(self, edges: ArrayLike, confidence: float = 0.95, *, variance: str = "genealogy") -> Curve:
        """The density of the score: the probability of each bin, over its width.

        Parameters
        ----------
        edges : sequence of float
            The edges of the bins, in increasing order. A bin includes the one further from the event.
        confidence : float, default 0.95
            How often the band is to hold the true value, in each bin.
        variance : {"genealogy", "narrow-bin"}, default "genealogy"
            `"genealogy"` takes the band from the spread between independent ancestors. `"narrow-bin"` takes
            it from (3.17) and (3.18) of Del Moral and Garnier (2005), which leave out the noise of selection
            and so hold for narrow bins only. It is not for `Hitting` events.

        Returns
        -------
        Curve
            NaN, with a `ReliabilityWarning`, in bins that the runs do not cover.

        Raises
        ------
        ValueError
            If the runs cover none of the bins.
        """
        checks.choice("variance", variance, ("genealogy", "narrow-bin"))
        source, narrow = cast("Result | Combination", self), variance == "narrow-bin"
        if narrow and isinstance(source, Result) and record_of(source).kind is Kind.HITTING:
            raise ValueError('variance="narrow-bin" is not for Hitting events')
        return Curve(**vars(law_of(source).density(edges, confidence, narrow)))


class _Shareable:
    """For a result and an estimate."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF-4 file, which `rarely.load` and xarray can read.

        Parameters
        ----------
        path : str or path-like
            The file, by custom ending in `.nc`. If writing fails, an earlier file there stays whole.
        """
        from rarely.io.results import files

        files.write(cast("Result | Estimate", self), path)

    def report(self, path: str | os.PathLike[str], title: str | None = None) -> None:
        """Write one HTML page, which needs no network: the answer, the plots and how to repeat it.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        title : str, optional
            The heading. By default, what was estimated, in words.
        """
        from rarely.report import write

        write(cast("Result | Estimate", self), path, title)

    def _repr_html_(self) -> str:
        from rarely.report import card

        return card(cast("Result | Estimate", self))


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(BaseEstimate, _Shareable):
    """A number other than a probability, with its error: a mean time, a quantile, a mean over paths.

    `float(estimate)` gives its value.

    Attributes
    ----------
    value : float or numpy.ndarray
        The estimate. It is an array where what was averaged is one.
    error : float or numpy.ndarray
        Its standard error.
    description : str
        What was estimated, in words.
    warnings : tuple of str
        Reasons to distrust it, each with what to try.
    calls : int
        The calls of the model that it took. This and the next four are set only where the estimate had runs
        of its own, as those of `mean_time` and `quantile` have.
    seconds : float
        The time that it took.
    method : method or None
        The method of its runs.
    seed : int or None
        The seed that repeats it.
    account : str
        What was done and what was found, in words, as in `Result`.

    Examples
    --------
    >>> walk = rarely.Markov(lambda x, t, rng: x + rng.standard_normal(len(x)), 0.0, mode="vectorized")
    >>> event = rarely.Endpoint(walk, above=10.0, time=10)
    >>> result = rarely.estimate(event, rarely.Genealogical(2000, alpha=1.0), runs=4, paths=200, seed=1)
    >>> halfway = result.expect(lambda path: path.states[5])
    >>> 4.5 < halfway.value < 6.5
    True
    >>> low, high = halfway.interval()
    >>> low < halfway.value < high
    True
    """


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(BaseResult, _WithCurves, _Shareable):
    """What `estimate` returns: a probability with its interval, its cost, and how the event happens.

    It is plain data, which needs neither the model nor the event. Print it for a summary, and look at
    `reliable` before you quote it.

    Attributes
    ----------
    event : str
        The event, in words.
    method : method
        The method with all its settings, also where they were tuned. Give it to `estimate` to skip the pilot.
    account : str
        What was done, in words: a sentence on the method and its runs, and then what the pilot found, such
        as the routes to the event. It is for people, and its wording may change.
    seed : int
        The seed that repeats the result.
    calls : int
        The cost, pilot included: steps of the model for one particle, or scores of a `Static` event.
    seconds : float
        The time that it took.
    mode : str
        How the model ran: `"compiled"`, `"vectorized"` or `"python"`.
    warnings : tuple of str
        Reasons to distrust the interval, each with what to try.
    stages : numpy.ndarray
        A record for each stage of the first run, with the fields `level`, `log10` (of the probability of
        getting that far), `ancestors` (the effective number that still have descendants) and `calls`.

    Examples
    --------
    A sum of 10 standard normal steps ends over 10 with the probability 7.8e-4.

    >>> walk = rarely.Markov(lambda x, t, rng: x + rng.standard_normal(len(x)), 0.0, mode="vectorized")
    >>> event = rarely.Endpoint(walk, above=10.0, time=10)
    >>> result = rarely.estimate(event, rarely.Genealogical(2000, alpha=1.0), runs=4, paths=200, seed=1)
    >>> 5e-4 < result.probability < 1.1e-3, result.reliable
    (True, True)
    >>> low, high = result.interval()
    >>> low < result.probability < high
    True
    >>> result.tail([8.0, 10.0, 12.0]).values.shape
    (3,)
    >>> 10 < result.expect(lambda path: path.scores[-1]).value < 12
    True
    """

    @property
    def duration(self) -> Estimate:
        """The mean time at which a `Hitting` or an `Endpoint` event happens, given that it does."""
        return Estimate(**vars(mean_duration(self)))

    def expect(self, f: Callable[[Path], ArrayLike], *, final: tuple[float, float] | None = None) -> Estimate:
        """The mean of a function of the path, given the event. It needs `paths=` in `estimate`.

        Parameters
        ----------
        f : callable
            `f(path)` takes a `Path`, and returns a number, or an array of one shape for all paths.
        final : (float, float), optional
            `(low, high)`: count only the paths whose last score is at least `low` and under `high`.

        Returns
        -------
        Estimate
            The weighted mean. Its error allows for the ancestors that paths share.
        """
        checks.function("f", f, "path")
        paths = some_paths(self)
        if final is not None:
            low, high = final
            paths = tuple(path for path in paths if low <= path.scores[-1] < high)
            if not paths:
                raise ValueError(
                    f"no kept path ends in [{low:g}, {high:g}): all are in the event {self.event}"
                )
        return Estimate(**vars(path_mean(paths, f)))

    def level_times(self, levels: ArrayLike) -> Estimate:
        """How long each part of the way to the event takes. It needs `paths=` in `estimate`.

        Parameters
        ----------
        levels : sequence of float
            Scores, in order toward the threshold and not past it.

        Returns
        -------
        Estimate
            An array: the mean time from the start to the first level, and on from each level to the next.
        """
        at, sign = record_of(self).checked_levels(levels), record_of(self).sign
        return self.expect(lambda path: np.diff(path.times[entries(path, at, sign)], prepend=path.times[0]))

    def plot(self) -> Figure:
        """Draw the answer, its warnings, and each of `rarely.plots` that fits this result.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure.
        """
        from rarely.plots import overview

        return overview(self)


@dataclass(frozen=True, eq=False)
class Combination(BaseCombination, _WithCurves):
    """What `combine` returns: the `tail` and the `density` of several results together.

    Attributes
    ----------
    results : tuple of Result
        The results that were combined.
    """


def combine(results: Iterable[Result]) -> Combination:
    """Join results for the same model and score into one tail and one density, over a wider range.

    A result knows the law of the score best near its own threshold. At each score, the results are averaged
    with inverse-variance weights (Del Moral and Garnier 2005). The weights are cross-fitted, so a result that
    happens to be low gains no weight by it.

    Parameters
    ----------
    results : iterable of Result
        Independent results for one kind of event, all with `above` or all with `below`. Their thresholds and
        methods may differ.

    Returns
    -------
    Combination
        It has `tail` and `density`, as a `Result` has, and `rarely.plots.tail` and `density` can draw it.

    Examples
    --------
    >>> walk = rarely.Markov(lambda x, t, rng: x + rng.standard_normal(len(x)), 0.0, mode="vectorized")
    >>> def solved(a):
    ...     event = rarely.Endpoint(walk, above=a, time=10)
    ...     return rarely.estimate(event, rarely.Genealogical(2000, alpha=a / 10), runs=4, seed=a)
    >>> tail = rarely.combine([solved(3), solved(8), solved(13)]).tail([4.0, 7.4, 11.8])
    >>> tail.log10.round()
    array([-1., -2., -4.])
    """
    results = tuple(results)
    if not results:
        raise ValueError("combine needs at least one result")
    for result in results:
        if not isinstance(result, Result):
            raise TypeError(f"combine takes results of rarely.estimate, not {result!r}")
    if len({(record_of(result).kind, record_of(result).known_law().sign) for result in results}) > 1:
        raise ValueError(
            "results to combine must be of one kind of event, all with above= or all with below="
        )
    if len({(result.seed, repr(result.method), result.event) for result in results}) < len(results):
        raise ValueError("two of the results repeat the same runs: give each its own seed")
    return Combination(results)
