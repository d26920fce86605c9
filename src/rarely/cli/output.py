"""What --json writes: the members of each object under their own names, as strict JSON and nothing else."""

from __future__ import annotations

import json
import math
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

import numpy as np

import rarely
from rarely.parametric import Calibration, Sensitivities, Sweep
from rarely.results.parameters import Point, rows_of, stored


def members_of(answer: rarely.Result | rarely.Estimate | Sweep | Sensitivities) -> dict[str, object]:
    match answer:
        case Sweep():
            results = [{"point": _shown(point)} | _of_result(result) for point, result in rows_of(answer)]
            values = {name: [stored(value) for value in given] for name, given in answer.values.items()}
            return {
                "values": values,
                **_named(answer, "probability low high"),
                "results": results,
            } | _of_many(answer)
        case Sensitivities():
            slopes = {name: members_of(slope) for name, slope in answer.items()}
            named = _named(answer, "at elasticities")
            return named | {"sensitivities": slopes, "result": _of_result(answer.result)} | _of_many(answer)
        case rarely.Result():
            return _of_result(answer)
    search = (
        {"probability": answer.probability, "sweep": members_of(answer.sweep)}
        if isinstance(answer, Calibration)
        else {}
    )
    return _of_estimate(answer) | _cost(answer) | search


def _shown(point: Point) -> Point:
    return {name: stored(value) for name, value in point.items()}


def _of_many(answer: Sweep | Sensitivities) -> dict[str, object]:
    return _named(answer, "reliable warnings calls seconds seed") | {"flags": sorted(answer.flags)}


def members_of_plan(plan: rarely.Plan) -> dict[str, object]:
    names = "probability budget thresholds level_probability factor particles relative_error"
    return _named(plan, names)


def members_of_problem(problem: rarely.gallery.Problem) -> dict[str, object]:
    return _named(problem, "name summary source exact exact_log10")


def _of_result(result: rarely.Result) -> dict[str, object]:
    duration, paths = _if_any(result, "duration"), _if_any(result, "paths")
    return {
        **_named(result, "event probability log10 beta relative_error"),
        "interval": result.interval(),
        "log10_interval": result.log10_interval(),
        **_named(result, "reliable warnings runs mode"),
        "flags": sorted(result.flags),
        **_cost(result),
        "duration": duration and _of_estimate(duration),
        **_of_inputs(result),
        "paths": paths and [_named(path, "weight times scores states") for path in paths],
    }


def _of_inputs(result: rarely.Result) -> dict[str, object]:
    """Objects where the inputs have names, and else lists."""
    importance = _if_any(result, "importance")
    signs = None if importance is None else importance.signs
    with warnings.catch_warnings(record=True, action="always") as doubts:
        point = _if_any(result, "design_point")
    return {
        "importance": dict(importance) if isinstance(signs, dict) else importance,
        "importance_signs": signs,
        "design_point": point,
        "design_point_is_sample": any(one.category is rarely.ReliabilityWarning for one in doubts),
    }


def _of_estimate(estimate: rarely.Estimate) -> dict[str, object]:
    named = _named(estimate, "description value error relative_error reliable warnings")
    return named | {"flags": sorted(estimate.flags), "interval": estimate.interval()}


def _cost(answer: rarely.Result | rarely.Estimate) -> dict[str, object]:
    return _named(answer, "account calls seconds seed") | {"method": answer.method and repr(answer.method)}


def _named(owner: object, names: str) -> dict[str, object]:
    return {name: getattr(owner, name) for name in names.split()}


def _if_any(result: rarely.Result, name: str) -> Any:
    try:
        return getattr(result, name)
    except ValueError:  # not for this kind of event, or not for these runs
        return None


def as_json(value: object) -> str:
    """JSON has no infinity and no NaN, so they become null. A complex number becomes a pair."""
    return json.dumps(_plain(value), allow_nan=False)


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    match value:
        case None | int() | str():
            return value
        case float():
            return value if math.isfinite(value) else None
        case complex():
            return _plain([value.real, value.imag])
        case list() | tuple():
            return [_plain(part) for part in value]
        case dict():
            return {str(key): _plain(part) for key, part in value.items()}
    return repr(value)


@contextmanager
def diverted(wanted: bool) -> Iterator[None]:
    """Send standard output to standard error: Python's, and that of compiled code and child processes."""
    if not wanted:
        yield
        return
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)
