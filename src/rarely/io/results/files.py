"""Results and estimates as files. The root group is for people and xarray; the rest is for `load`."""

import json
import os
from functools import partial
from typing import Any

import numpy as np

from rarely.flags import codes_of, restored
from rarely.io.results import methods, netcdf, paths, schema
from rarely.io.results.atomic import FilePath
from rarely.io.results.netcdf import Contents
from rarely.results import grids
from rarely.results.estimate import Estimate
from rarely.results.result import Result
from rarely.results.run import STAGE


def save(answer: Result | Estimate, path: FilePath) -> None:
    contents = Contents()
    if isinstance(answer, Result):
        _add_result(contents, answer)
    else:
        _add_estimate(contents, answer)
    contents.add("relative_error", answer.relative_error, meaning="standard error over the estimate")
    contents.add("interval", answer.interval(), "bound", "95% interval")
    contents.add("reliable", np.int8(answer.reliable))
    contents.add("calls", np.int64(answer.calls))
    contents.add("seconds", float(answer.seconds))
    contents.texts |= {
        "warnings": json.dumps(answer.warnings),
        "flags": json.dumps(codes_of(answer.warnings)),
        "method": repr(answer.method),
        "method_json": methods.to_json(answer.method),
        "seed": json.dumps(answer.seed),  # as text, for it may have any number of bits
        "versions": json.dumps(answer._versions),
    }
    netcdf.write(contents, path)


def load(path: FilePath) -> Any:
    """The `Result` or `Estimate` that `save` wrote. It needs no model, and runs no code from the file."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, not {path!r}")
    contents = netcdf.read(path)
    try:
        texts = contents.texts
        common = {
            "warnings": _read_warnings(texts),
            "method": methods.from_json(texts["method_json"]),
            "seed": json.loads(texts["seed"]),
            "calls": contents["calls"],
            "seconds": contents["seconds"],
        }
        return (_read_estimate if texts["kind"] == "Estimate" else _read_result)(contents, common)
    except (KeyError, TypeError, ValueError) as error:
        raise netcdf.damaged(path, f"{type(error).__name__}: {error}") from None


def _read_warnings(texts: dict[str, str]) -> tuple[str, ...]:
    """A plain text that a user put into an estimate stays one."""
    codes = json.loads(texts.get("flags", "{}"))
    return tuple(
        text if "flags" in texts and text not in codes else restored(text, codes)
        for text in json.loads(texts["warnings"])
    )


def _add_result(contents: Contents, result: Result) -> None:
    direction = "above" if result._sign > 0 else "below"
    contents.texts |= {
        "event": result.event,
        "kind": result._kind,
        "direction": direction,
        "mode": result.mode,
    }
    contents.add("probability", result.probability)
    contents.add("log10", result.log10, meaning="log10 of the probability")
    contents.add("threshold", result._threshold)
    contents.add("runs", result.runs, "run", "each run's estimate")
    contents.add("run_calls", result._run_calls, "run")
    for name in schema.STAGES:
        contents.add(f"stage_{name}", result.stages[name], "stage")
    contents.add("pool/log_runs", result._log_runs, "run")
    contents.add("pool/durations", result._durations)
    _add_fields(contents, "precision/", schema.PRECISION.stored(result._precision))
    for name, mean in result._means.items():
        contents.add(f"means/{name}", mean)
    if result._law is not None:
        _add_fields(contents, "law/", schema.LAW.stored(result._law))
        _add_fields(contents, "sketch/", schema.SKETCH.stored(result._law.sketch))
        _add_curves(contents, result)
    if result._paths is not None:
        paths.add_paths(contents, result._paths)


def _read_result(contents: Contents, common: dict[str, Any]) -> Result:
    texts, stages, law = contents.texts, contents.under("stage_"), contents.under("law/")
    make_law = None
    if law:
        make_law = partial(
            schema.LAW.kind, schema.SKETCH.built(contents.under("sketch/")), **schema.LAW.read(law)
        )
    columns = [stages[name] for name in schema.STAGES]
    return Result(
        event=texts["event"],
        mode=texts["mode"],
        stages=np.asarray(np.rec.fromarrays(columns, STAGE)),
        _kind=texts["kind"],
        _sign={"above": 1.0, "below": -1.0}[texts["direction"]],
        _threshold=contents["threshold"],
        _precision=schema.PRECISION.built(contents.under("precision/")),
        _log_runs=contents["pool/log_runs"],
        _run_calls=contents["run_calls"],
        _durations=contents["pool/durations"],
        _make_law=make_law,
        _paths=paths.read_paths(contents) if "path_length" in contents.arrays else None,
        _means=contents.under("means/"),
        _versions=json.loads(contents.texts["versions"]),
        **common,
    )


def _add_curves(contents: Contents, result: Result) -> None:
    at, edges = grids.thresholds(result), grids.edges(result)
    if len(at):
        _add_curve(contents, result.tail(at))
    if len(edges):
        _add_curve(contents, result.density(edges))


def _add_curve(contents: Contents, curve: Any) -> None:
    axis = f"{curve.kind}_at"
    contents.add(axis, curve.at, axis, "score")
    for name, column in curve._columns().items():
        contents.add(curve.kind if name == "values" else f"{curve.kind}_{name}", column, axis)


def _add_estimate(contents: Contents, estimate: Estimate) -> None:
    contents.texts |= {"description": estimate.description, "kind": "Estimate"}
    contents.add("value", estimate.value)
    contents.add("error", estimate.error, meaning="standard error")
    contents.add("precision/freedom", estimate._degrees_of_freedom)
    contents.add("precision/lognormal", np.int8(estimate._lognormal))
    if estimate._bounds is not None:
        contents.add("precision/bounds", estimate._bounds)


def _read_estimate(contents: Contents, common: dict[str, Any]) -> Estimate:
    return Estimate(
        contents["value"],
        contents["error"],
        contents.texts.get("description", ""),
        _degrees_of_freedom=contents["precision/freedom"],
        _lognormal=bool(contents["precision/lognormal"]),
        _bounds=contents.arrays.get("precision/bounds"),
        _versions=json.loads(contents.texts["versions"]),
        **common,
    )


def _add_fields(contents: Contents, prefix: str, fields: dict[str, Any]) -> None:
    for name, value in fields.items():
        contents.add(prefix + name, value)
