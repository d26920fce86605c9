"""Paths in a file: all their points end to end, with the length of each (a contiguous ragged array).

Numeric states become variables. Other states become JSON, as far as they are made of plain data.
"""

import json
import warnings
from collections.abc import Sequence

import numpy as np

from rarely.io.results import objects
from rarely.io.results.netcdf import Contents
from rarely.models import states
from rarely.results.paths import Path


def add_paths(contents: Contents, paths: Sequence[Path]) -> None:
    lengths = np.array([len(path.times) for path in paths], np.int64)
    contents.add("path_length", lengths, "path", "how many points each path has")
    if not paths:
        return
    contents.add("path_weight", [path.weight for path in paths], "path", "weight, given the event")
    contents.add("point_path", np.repeat(np.arange(len(paths)), lengths), "point", "the path of each point")
    contents.add("time", np.concatenate([path.times for path in paths]), "point")
    contents.add("score", np.concatenate([path.scores for path in paths]), "point")
    contents.add("lineage/node", np.concatenate([path._nodes for path in paths]), "point")
    contents.add("lineage/run", [path._run for path in paths], "path")
    contents.add("lineage/group", [path._group for path in paths], "path")
    _add_states(contents, [path.states for path in paths])


def read_paths(contents: Contents) -> tuple[Path, ...]:
    if not len(lengths := contents["path_length"]):
        return ()
    columns = contents["time"], _read_states(contents), contents["score"], contents["lineage/node"]
    times, batches, scores, nodes = (np.split(column, np.cumsum(lengths)[:-1]) for column in columns)
    weights, runs, groups = (
        contents[name].tolist() for name in ("path_weight", "lineage/run", "lineage/group")
    )
    rows = zip(times, batches, weights, scores, nodes, runs, groups, strict=True)
    return tuple(
        Path(times, batch, weight, scores, _nodes=nodes, _run=run, _group=group)
        for times, batch, weight, scores, nodes, run, group in rows
    )


def _add_states(contents: Contents, batches: list[np.ndarray]) -> None:
    if len({(batch.dtype.names, batch.shape[1:]) for batch in batches}) == 1:
        joined = np.concatenate(batches)
        fields = joined.dtype.names or ()
        columns = {f"state_{name}": joined[name] for name in fields} or {"state": joined}
        if all(column.dtype.kind in "biufc" for column in columns.values()):
            types = [_add_numbers(contents, name, column) for name, column in columns.items()]
            contents.texts["states"] = json.dumps({"fields": fields, "types": types})
            return
    changed: dict[str, str] = {}
    text = json.dumps([objects.encoded(state, changed) for batch in batches for state in batch])
    contents.add("objects/json", np.frombuffer(text.encode(), np.uint8))
    contents.texts["states"] = json.dumps({"objects": changed})
    for kind, fate in changed.items():
        warnings.warn(
            f"A result file holds no code, so each {kind} in the paths' states is saved as its {fate}.",
            stacklevel=6,
        )


def _read_states(contents: Contents) -> np.ndarray:
    record = json.loads(contents.texts["states"])
    if "objects" in record:
        return states.objects(
            [objects.decoded(state) for state in json.loads(contents["objects/json"].tobytes())]
        )
    names = [f"state_{name}" for name in record["fields"]] or ["state"]
    columns = [_read_numbers(contents, *pair) for pair in zip(names, record["types"], strict=True)]
    return np.rec.fromarrays(columns, names=record["fields"]) if record["fields"] else columns[0]


def _add_numbers(contents: Contents, name: str, values: np.ndarray) -> str:
    """netCDF has no complex, boolean, half or extended type. Returns the name of the type to restore."""
    if values.dtype.kind == "c":
        stored = np.stack([values.real, values.imag], axis=-1).astype(float)
    elif values.dtype.kind == "f" and values.itemsize not in (4, 8):
        stored = values.astype(float)
    else:
        stored = values.astype(np.int8) if values.dtype == bool else values
    parts = ", with the real and imaginary parts along the last axis" * (values.dtype.kind == "c")
    contents.add(name, stored, "point", f"state{parts}")
    return values.dtype.name


def _read_numbers(contents: Contents, name: str, kind: str) -> np.ndarray:
    values = contents[name]
    if np.dtype(kind).kind == "c":
        values = np.ascontiguousarray(values).view(complex)[..., 0]
    return values.astype(kind, copy=False)
