"""Results and estimates as files. The root group is for people and xarray; the rest is for `load`."""

import json
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from rarely.flags import codes_of, restored
from rarely.io.atomic import FilePath
from rarely.io.results import methods, netcdf, schema
from rarely.io.results.netcdf import Contents
from rarely.io.results.states import add_states, read_states
from rarely.problem import Kind
from rarely.results.curves import BaseCurve, Law, columns_of
from rarely.results.design_point import DesignPoint, Search
from rarely.results.paths import Path, lineage_of
from rarely.results.records import BaseEstimate, BaseResult, EstimateRecord, ResultRecord, record_of
from rarely.results.run import STAGE


def write(answer: BaseResult | BaseEstimate, path: FilePath) -> None:
    netcdf.write(contents_of(answer), path)


def contents_of(answer: BaseResult | BaseEstimate) -> Contents:
    contents = Contents()
    if isinstance(answer, BaseResult):
        _add_result(contents, answer)
    else:
        _add_estimate(contents, answer)
    contents.add("relative_error", answer.relative_error, meaning="standard error over the estimate")
    contents.add("interval", np.array(answer.interval()), "bound", "95% interval")
    contents.add("reliable", np.int8(answer.reliable))
    contents.add("calls", np.int64(answer.calls))
    contents.add("seconds", float(answer.seconds))
    contents.texts |= {
        "warnings": json.dumps(answer.warnings),
        "flags": json.dumps(codes_of(answer.warnings)),
        "account": answer.account,
        "method": repr(answer.method),
        "method_json": methods.to_json(answer.method),
        "seed": json.dumps(answer.seed),  # as text, for it may have any number of bits
        "versions": json.dumps(record_of(answer).versions),
    }
    return contents


def answer_in(contents: Contents) -> BaseResult | BaseEstimate:
    texts = contents.texts
    common = {
        "warnings": _read_warnings(texts),
        "method": methods.from_json(texts["method_json"]),
        "account": texts.get("account", ""),
        "seed": json.loads(texts["seed"]),
        "calls": contents["calls"],
        "seconds": contents["seconds"],
    }
    return (_read_estimate if texts["kind"] == "Estimate" else _read_result)(contents, common)


def _read_warnings(texts: dict[str, str]) -> tuple[str, ...]:
    """A plain text that a user put into an estimate stays one."""
    codes = json.loads(texts.get("flags", "{}"))
    return tuple(
        text if "flags" in texts and text not in codes else restored(text, codes)
        for text in json.loads(texts["warnings"])
    )


def _add_result(contents: Contents, result: BaseResult) -> None:
    record = record_of(result)
    contents.texts |= {
        "event": result.event,
        "kind": record.kind.value,
        "direction": "above" if record.sign > 0 else "below",
        "mode": result.mode,
    }
    contents.add("probability", result.probability)
    contents.add("log10", result.log10, meaning="log10 of the probability")
    contents.add("threshold", record.threshold)
    contents.add("runs", result.runs, "run", "each run's estimate")
    contents.add("run_calls", record.run_calls, "run")
    for name in schema.STAGES:
        contents.add(f"stage_{name}", result.stages[name], "stage")
    contents.add("pool/log_runs", record.log_runs, "run")
    contents.add("pool/durations", record.durations)
    _add_fields(contents, "precision/", schema.PRECISION.stored(record.precision))
    for name, mean in record.means.items():
        contents.add(f"means/{name}", mean)
    _add_inputs(contents, result)
    if record.law is not None:
        _add_fields(contents, "law/", schema.LAW.stored(record.law))
        _add_fields(contents, "sketch/", schema.SKETCH.stored(record.law.sketch))
        _add_curves(contents, record.law)
    if record.paths is not None:
        _add_paths(contents, record.paths)


def _read_result(contents: Contents, common: dict[str, Any]) -> BaseResult:
    texts, stages, law = contents.texts, contents.under("stage_"), contents.under("law/")
    make_law = None
    if law:
        make_law = partial(
            schema.LAW.kind, schema.SKETCH.built(contents.under("sketch/")), **schema.LAW.read(law)
        )
    record = ResultRecord(
        kind=Kind(texts["kind"]),
        sign={"above": 1.0, "below": -1.0}[texts["direction"]],
        threshold=contents["threshold"],
        precision=schema.PRECISION.built(contents.under("precision/")),
        log_runs=contents["pool/log_runs"],
        run_calls=contents["run_calls"],
        durations=contents["pool/durations"],
        make_law=make_law,
        paths=_read_paths(contents) if "path_length" in contents.arrays else None,
        means=contents.under("means/"),
        **_read_inputs(contents),
        versions=json.loads(texts["versions"]),
    )
    table = np.asarray(np.rec.fromarrays([stages[name] for name in schema.STAGES], STAGE))
    return BaseResult(event=texts["event"], mode=texts["mode"], stages=table, _record=record, **common)


def _add_inputs(contents: Contents, result: BaseResult) -> None:
    record = record_of(result)
    contents.add("beta", result.beta, meaning="the reliability index")
    if record.names is not None:
        contents.texts["input_names"] = json.dumps(record.names)
    if (table := record.input_table()) is None:
        return
    contents.add("importance", table.shares, "input", "each input's share in the event")
    contents.add("importance_sign", table.signs.astype(np.int8), "input", "1 if high in the event, -1 if low")
    if table.point is not None:
        contents.add("design_point", table.point.values, "input", "the likeliest failing input")
        contents.add("design_point_is_sample", np.int8(table.point.is_sample))


def _read_inputs(contents: Contents) -> dict[str, Any]:
    """Files of the first release have none of this."""
    names, found = json.loads(contents.texts.get("input_names", "null")), None
    if "design_point" in contents.arrays:
        found = DesignPoint(contents["design_point"], bool(contents["design_point_is_sample"]))
    return {"names": None if names is None else tuple(names), "make_design_point": Search(lambda: found)}


def _add_paths(contents: Contents, paths: Sequence[Path]) -> None:
    """All their points end to end, with the length of each path (a contiguous ragged array)."""
    lengths = np.array([len(path.times) for path in paths], np.int64)
    contents.add("path_length", lengths, "path", "how many points each path has")
    if not paths:
        return
    contents.add("path_weight", [path.weight for path in paths], "path", "weight, given the event")
    contents.add("point_path", np.repeat(np.arange(len(paths)), lengths), "point", "the path of each point")
    contents.add("time", np.concatenate([path.times for path in paths]), "point")
    contents.add("score", np.concatenate([path.scores for path in paths]), "point")
    contents.add("lineage/node", np.concatenate([lineage_of(path).nodes for path in paths]), "point")
    contents.add("lineage/run", [lineage_of(path).run for path in paths], "path")
    contents.add("lineage/group", [lineage_of(path).group for path in paths], "path")
    add_states(contents, [path.states for path in paths])


def _read_paths(contents: Contents) -> tuple[Path, ...]:
    if not len(lengths := contents["path_length"]):
        return ()
    columns = contents["time"], read_states(contents), contents["score"], contents["lineage/node"]
    times, batches, scores, nodes = (np.split(column, np.cumsum(lengths)[:-1]) for column in columns)
    weights, runs, groups = (
        contents[name].tolist() for name in ("path_weight", "lineage/run", "lineage/group")
    )
    rows = zip(times, batches, weights, scores, nodes, runs, groups, strict=True)
    return tuple(
        Path(times, batch, weight, scores, _nodes=nodes, _run=run, _group=group)
        for times, batch, weight, scores, nodes, run, group in rows
    )


def _add_curves(contents: Contents, law: Law) -> None:
    if len(at := law.default_thresholds()):
        _add_curve(contents, law.tail(at))
    if len(edges := law.default_edges()):
        _add_curve(contents, law.density(edges))


def _add_curve(contents: Contents, curve: BaseCurve) -> None:
    axis = f"{curve.kind}_at"
    contents.add(axis, curve.at, axis, "score")
    for name, column in columns_of(curve).items():
        contents.add(curve.kind if name == "values" else f"{curve.kind}_{name}", column, axis)


def _add_estimate(contents: Contents, estimate: BaseEstimate) -> None:
    record = record_of(estimate)
    contents.texts |= {"description": estimate.description, "kind": "Estimate"}
    contents.add("value", estimate.value)
    contents.add("error", estimate.error, meaning="standard error")
    contents.add("precision/freedom", record.degrees_of_freedom)
    contents.add("precision/lognormal", np.int8(record.lognormal))
    if record.bounds is not None:
        contents.add("precision/bounds", record.bounds)


def _read_estimate(contents: Contents, common: dict[str, Any]) -> BaseEstimate:
    record = EstimateRecord(
        degrees_of_freedom=contents["precision/freedom"],
        lognormal=bool(contents["precision/lognormal"]),
        bounds=contents.arrays.get("precision/bounds"),
        versions=json.loads(contents.texts["versions"]),
    )
    description = contents.texts.get("description", "")
    return BaseEstimate(contents["value"], contents["error"], description, _record=record, **common)


def _add_fields(contents: Contents, prefix: str, fields: dict[str, Any]) -> None:
    for name, value in fields.items():
        contents.add(prefix + name, value)
