"""From a result file back to what was saved."""

import os
from typing import Any

from rarely.answers import Estimate, Result
from rarely.parametric import Calibration, Sensitivities, Sweep
from rarely.results.parameters import BaseCalibration, BaseSensitivities, BaseSweep, rows_of
from rarely.results.records import BaseResult


def load(path: str | os.PathLike[str]) -> Any:
    """Read what any `save` wrote. It needs no model, and runs no code from the file.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    Result, Estimate, Sweep or dict of Estimate
        Whichever was saved. A method that held one of your functions prints as it did, but cannot be run.

    Raises
    ------
    ValueError
        If the file is damaged, is not a result, or has a newer format.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> event = rarely.Static(2, lambda x: x.sum(axis=1), above=5.0, mode="vectorized")
    >>> result = rarely.estimate(event, rarely.AdaptiveSplitting(1000), runs=4, seed=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(pathlib.Path(folder, "result.nc"))
    ...     again = rarely.load(pathlib.Path(folder, "result.nc"))
    >>> again.probability == result.probability
    True
    """
    from rarely.io.results import parameters

    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, not {path!r}")
    return _public(parameters.read(path))


def _public(found: object) -> Any:
    """The public class that extends this record."""
    fields = vars(found)
    match found:
        case BaseSweep():
            results = tuple(_public(result) for _, result in rows_of(found))
            return Sweep(values=found.values, seed=found.seed, seconds=found.seconds, _results=results)
        case BaseSensitivities():
            slopes = {name: _public(slope) for name, slope in found.items()}
            return Sensitivities(slopes, **fields | {"result": _public(found.result)})
        case BaseCalibration():
            return Calibration(**fields | {"sweep": _public(found.sweep)})
    return Result(**fields) if isinstance(found, BaseResult) else Estimate(**fields)
