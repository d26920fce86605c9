"""The format of a checkpoint's binary files, which docs/clusters.md describes.

A record is its length, its CRC-32, a line of JSON, and the arrays that the JSON refers to, as `.npy`.
Only arrays of users' own objects are pickled. Fields are stored by name, so a later release reads a
record if it gives its new fields defaults and translates the ones that it renames.
"""

import dataclasses
import io
import json
import pickle
import struct
import zlib
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from rarely.engines.backend import Moved, Trail
from rarely.engines.particles import Particles
from rarely.models.folders import Workspace
from rarely.results.ledger import Run
from rarely.results.paths import Candidate, Path
from rarely.results.pool import Pool
from rarely.results.sketch import Outcomes, Sketch
from rarely.running.packing import pack, unpack

_FRAME = struct.Struct("<QI")
_KINDS: dict[str, Any] = {
    "candidate": Candidate,
    "moved": Moved,
    "outcomes": Outcomes,
    "particles": Particles,
    "path": Path,
    "pool": Pool,
    "run": Run,
    "sketch": Sketch,
    "trail": Trail,
}
_NAMES = {kind: name for name, kind in _KINDS.items()}


class Record(NamedTuple):
    header: dict[str, Any]  # its labels, the "folders" that it names, and its "value" still encoded
    arrays: bytes

    def value(self, workspace: Workspace | None) -> Any:
        file = io.BytesIO(self.arrays)
        arrays = [np.lib.format.read_array(file) for _ in range(self.header["arrays"])]
        return _decoded(self.header["value"], arrays, workspace)


def encode(value: Any, **labels: Any) -> tuple[bytes, set[str]]:
    """A record, and the names of the folders in it."""
    arrays: list[np.ndarray] = []
    folders: set[str] = set()
    tree = _encoded(value, arrays, folders)
    header = labels | {"folders": sorted(folders), "arrays": len(arrays), "value": tree}
    file = io.BytesIO()
    file.write(json.dumps(header).encode() + b"\n")
    for array in arrays:
        np.lib.format.write_array(file, array, allow_pickle=False)
    body = file.getbuffer()
    return _FRAME.pack(len(body), zlib.crc32(body)) + body, folders


def records_in(file: IO[bytes]) -> Iterator[Record]:
    """From where the file stands, up to its end or to the first record that is not whole."""
    place, size = file.tell(), file.seek(0, io.SEEK_END)
    file.seek(place)
    while len(frame := file.read(_FRAME.size)) == _FRAME.size:
        length, checksum = _FRAME.unpack(frame)
        if not 0 < length <= size or zlib.crc32(body := file.read(length)) != checksum:
            return
        line, _, arrays = body.partition(b"\n")
        yield Record(json.loads(line), arrays)


def pickled(value: Any) -> tuple[bytes, set[str]]:
    """A class goes by its name if it can, so that a resumed state is of the script's own class."""
    try:
        data, folders = pack(value, by_name=True)
    except (pickle.PicklingError, AttributeError, TypeError):
        try:
            data, folders = pack(value)
        except Exception as error:
            raise TypeError(f"a checkpoint cannot hold this model's states: {error}") from error
    return data, {folder.name for folder in folders}


def _encoded(value: Any, arrays: list[np.ndarray], folders: set[str]) -> Any:
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if (name := _NAMES.get(type(value))) is not None:
        fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
        if isinstance(value, Outcomes) and value._waiting:  # thousands of small arrays are slow to write
            fields = fields | {"_waiting": [value._joined()]}
        return {name: {key.lstrip("_"): _encoded(part, arrays, folders) for key, part in fields.items()}}
    if isinstance(value, list | tuple):
        return [_encoded(part, arrays, folders) for part in value]
    if isinstance(value, dict):
        return {"dict": {key: _encoded(part, arrays, folders) for key, part in value.items()}}
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        arrays.append(value)
        return {"recarray" if isinstance(value, np.recarray) else "array": len(arrays) - 1}
    data, named = pickled(value)
    folders |= named
    arrays.append(np.frombuffer(data, np.uint8))
    return {"pickle": len(arrays) - 1}


def _decoded(tree: Any, arrays: list[np.ndarray], workspace: Workspace | None) -> Any:
    if isinstance(tree, list):
        return [_decoded(part, arrays, workspace) for part in tree]
    if not isinstance(tree, dict):
        return tree
    ((name, contents),) = tree.items()
    if name == "pickle":
        return unpack(arrays[contents].tobytes(), workspace=workspace)
    if name in ("array", "recarray"):
        return arrays[contents].view(np.recarray) if name == "recarray" else arrays[contents]
    fields = {key: _decoded(part, arrays, workspace) for key, part in contents.items()}
    return fields if name == "dict" else _built(_KINDS[name], fields)


def _built(kind: Any, fields: dict[str, Any]) -> Any:
    if issubclass(kind, tuple):
        return kind(**fields)
    if dataclasses.is_dataclass(kind):
        names = {field.name.lstrip("_"): field.name for field in dataclasses.fields(kind)}
        return kind(**{names[key]: part for key, part in fields.items()})  # type: ignore[operator]
    built = kind(0.0)
    names = {name.lstrip("_"): name for name in vars(built)}
    vars(built).update({names[key]: part for key, part in fields.items()})
    return built
