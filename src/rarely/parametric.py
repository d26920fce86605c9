"""What `sweep`, `sensitivity` and `calibrate` return: `results.parameters`, with plots, tables and files."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from rarely.answers import Estimate, Result
from rarely.results.parameters import (
    BaseCalibration,
    BaseSensitivities,
    BaseSweep,
    apart_from,
    are_numbers,
    columns_of,
    points_of,
    shown,
)

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.axes import Axes


class _Shareable:
    def save(self: Any, path: str | os.PathLike[str]) -> None:
        """Write one netCDF-4 file, which `rarely.load` and xarray can read.

        Parameters
        ----------
        path : str or path-like
            The file, by custom ending in `.nc`. If writing fails, an earlier file there stays whole.
        """
        from rarely.io.results import parameters

        parameters.write(self, path)

    def report(self: Any, path: str | os.PathLike[str], title: str | None = None) -> None:
        """Write one HTML page, which needs no network: the table, the plot and what was done.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        title : str, optional
            The heading. By default, what was estimated, in words.
        """
        from rarely.parameter_report import write

        write(self, path, title)

    def _repr_html_(self: Any) -> str:
        from rarely.parameter_report import card

        return card(self)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep(BaseSweep[Result], _Shareable):
    """What `sweep` returns: a probability with its interval at each point of a grid.

    Its arrays have an axis for each parameter, in the order of `values`. A point that failed has NaN there,
    and a `Result` with the flag ``"failed"`` and the cause.

    Attributes
    ----------
    values : dict
        The list of values of each parameter.
    seed : int
        The seed that repeats the sweep.
    seconds : float
        The time that it took.

    Examples
    --------
    >>> def make(inputs, above):
    ...     return rarely.Static(inputs, lambda x: x.max(axis=1), above=above, mode="vectorized")
    >>> swept = rarely.sweep(make, {"inputs": [1, 2], "above": [0.0, 1.0, 2.0]}, seed=1)
    >>> swept.probability.shape, swept.reliable
    ((2, 3), True)
    >>> swept.results[1][2].event
    'the score >= 2'
    """

    def to_pandas(self) -> pandas.DataFrame:
        """A tidy table, with one row a point. It needs pandas.

        Returns
        -------
        pandas.DataFrame
            A column for each parameter, and `probability`, `low`, `high`, `relative_error`, `log10`, `calls`,
            `reliable` and `flags`. A parameter with one of these names gets an underscore after it.
        """
        import pandas

        columns, points = columns_of(self), points_of(self.values)
        names = zip(apart_from(self.values, columns), self.values, strict=True)
        return pandas.DataFrame({key: [point[name] for point in points] for key, name in names} | columns)

    def to_xarray(self) -> xarray.Dataset:
        """A labelled data set, with a dimension for each parameter. It needs xarray.

        Returns
        -------
        xarray.Dataset
            Its variables are the other columns of `to_pandas`. Values that are not numbers become text.
        """
        import xarray

        columns, shape = columns_of(self), [len(values) for values in self.values.values()]
        names = apart_from(self.values, columns)
        labels = (
            values if are_numbers(values) else list(map(shown, values)) for values in self.values.values()
        )
        variables = {key: (names, np.reshape(column, shape)) for key, column in columns.items()}
        return xarray.Dataset(variables, dict(zip(names, labels, strict=True)))

    def plot(self, ax: Axes | None = None, *, against: str | None = None) -> Axes:
        """Draw the probability on a log scale, with its 95% band. A cross marks a point that is not reliable.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.
        against : str, optional
            The parameter on the x axis: by default, the numeric one with the most values. There is a line
            for each combination of the others.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from rarely.plots.parameters import draw_sweep

        return draw_sweep(self, ax=ax, against=against)


class Sensitivities(BaseSensitivities[Estimate], _Shareable):
    """What `sensitivity` returns: a dict with an `Estimate` of d ln P / d value for each name.

    Attributes
    ----------
    at : dict
        The values at which the derivatives were taken.
    result : Result
        The probability there.
    calls : int
        The cost of the whole call. Each estimate counts the calls that it rests on, which others may share.
    seconds : float
        The time that it took.
    seed : int
        The seed that repeats it.
    """

    def to_pandas(self) -> pandas.DataFrame:
        """A tidy table, with one row a parameter. It needs pandas.

        Returns
        -------
        pandas.DataFrame
            The columns `parameter`, `at`, `value`, `low`, `high`, `error`, `elasticity`, `reliable` and
            `flags`.
        """
        import pandas

        first = {"parameter": list(self), "at": [self.at[name] for name in self]}
        return pandas.DataFrame(first | columns_of(self))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the elasticities as bars, the largest first, with their 95% intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from rarely.plots.parameters import draw_sensitivities

        return draw_sensitivities(self, ax=ax)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Calibration(BaseCalibration, _Shareable, Estimate):  # type: ignore[misc]
    """What `calibrate` returns: an `Estimate` that also holds the search.

    Attributes
    ----------
    probability : float
        The probability that was asked for.
    sweep : Sweep
        The values that were tried, each with its last result.
    """

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the values that were tried, the wanted probability, and the answer with its 95% interval.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from rarely.plots.parameters import draw_calibration

        return draw_calibration(self, ax=ax)
