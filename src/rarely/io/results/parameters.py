"""Sweeps, sensitivities and calibrations as files. The root group has their table, for people and xarray.

Each result or estimate in them is a *member*: all that its own file would hold, as one NumPy archive of plain
arrays. HDF5 would take a tenth of a second to give each member a group.
"""

import io
import json
import re
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np

from rarely.io.atomic import FilePath
from rarely.io.results import files, netcdf
from rarely.io.results.netcdf import Contents
from rarely.results.parameters import (
    BaseCalibration,
    BaseSensitivities,
    BaseSweep,
    apart_from,
    are_numbers,
    columns_of,
    points_of,
    rows_of,
    stored,
)
from rarely.results.records import BaseEstimate, BaseResult

Parametric = BaseSweep[Any] | BaseSensitivities[Any] | BaseCalibration
_TEXTS = "texts"  # the entry of a member's archive that holds its attributes


def write(answer: Parametric, path: FilePath) -> None:
    if isinstance(answer, BaseCalibration):
        contents = files.contents_of(answer)
        contents.add("wanted", answer.probability, meaning="the probability that was asked for")
        _add_sweep(contents, answer.sweep, "sweep/")
    else:
        contents = Contents({"seed": json.dumps(answer.seed), "warnings": json.dumps(answer.warnings)})
        contents.add("seconds", float(answer.seconds))
        if isinstance(answer, BaseSweep):
            contents.texts["kind"] = "Sweep"
            _add_sweep(contents, answer, "")
        else:
            contents.texts |= {"kind": "Sensitivities", "at": json.dumps({n: answer.at[n] for n in answer})}
            contents.add("calls", np.int64(answer.calls))
            _add_columns(contents, columns_of(answer), {"parameter": len(answer)}, "")
            _add_members(contents, [answer.result, *answer.values()])
    netcdf.write(contents, path)


def read(path: FilePath) -> BaseResult | BaseEstimate | Parametric:
    """Any result file."""
    contents = netcdf.read(path)
    try:
        kind = contents.texts["kind"]
        if kind == "Sweep":
            return _read_sweep(contents)
        if kind == "Sensitivities":
            at, (result, *slopes) = json.loads(contents.texts["at"]), _read_members(contents)
            cost = contents["calls"], contents["seconds"], json.loads(contents.texts["seed"])
            return BaseSensitivities(dict(zip(at, slopes, strict=True)), at, result, *cost)
        answer = files.answer_in(contents)
        if "wanted" not in contents.arrays:
            return answer
        return BaseCalibration(**vars(answer), probability=contents["wanted"], sweep=_read_sweep(contents))
    except (KeyError, TypeError, ValueError, AttributeError, EOFError, zipfile.BadZipFile) as error:
        raise netcdf.damaged(path, f"{type(error).__name__}: {error}") from None


def _add_sweep(contents: Contents, sweep: BaseSweep[Any], group: str) -> None:
    grid = {name: list(map(stored, values)) for name, values in sweep.values.items()}
    contents.texts["values"], columns = json.dumps(grid), columns_of(sweep)
    names = (re.sub(r"\W", "_", name) for name in grid)
    axes = dict(zip(apart_from(names, [*columns, "seconds", "members"]), grid.values(), strict=True))
    for axis, values in axes.items():
        if are_numbers(values) and (labels := np.array(values)).dtype != object:
            contents.add(group + axis, labels, axis)
    _add_columns(contents, columns, {axis: len(values) for axis, values in axes.items()}, group)
    _add_members(contents, [result for _, result in rows_of(sweep)])


def _read_sweep(contents: Contents) -> BaseSweep[Any]:
    values, results = json.loads(contents.texts["values"]), tuple(_read_members(contents))
    if len(results) != len(points_of(values)):
        raise ValueError("it has not one result for each point")
    seed = json.loads(contents.texts["seed"])
    return BaseSweep(values=values, seed=seed, seconds=contents["seconds"], _results=results)


def _add_columns(contents: Contents, columns: dict[str, list[Any]], axes: dict[str, int], group: str) -> None:
    for name, column in columns.items():
        if name != "flags":
            table = np.array(column, np.int8 if name == "reliable" else None).reshape(list(axes.values()))
            contents.add(group + name, table, " ".join(axes))


def _add_members(contents: Contents, members: Sequence[BaseResult | BaseEstimate]) -> None:
    archives = []
    for member in map(files.contents_of, members):
        arrays: dict[str, Any] = {_TEXTS: np.frombuffer(json.dumps(member.texts).encode(), np.uint8)}
        arrays |= member.arrays
        np.savez(archive := io.BytesIO(), **arrays)
        archives.append(archive.getvalue())
    contents.add("members/ends", np.cumsum([len(archive) for archive in archives]))
    contents.add("members/bytes", np.frombuffer(b"".join(archives), np.uint8))


def _read_members(contents: Contents) -> list[Any]:
    members = []
    for archive in np.split(contents["members/bytes"], contents["members/ends"][:-1]):
        arrays = dict(np.load(io.BytesIO(archive.tobytes()), allow_pickle=False))
        members.append(files.answer_in(Contents(json.loads(arrays.pop(_TEXTS).tobytes()), arrays)))
    return members
