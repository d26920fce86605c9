"""The format of a checkpoint's binary files, which docs/clusters.md describes.

A record is its length, its CRC-32, a line of JSON, and the arrays that the JSON refers to, as `.npy`.
Only arrays of users' own objects are pickled. Our own are stored by the names in `schema`.
"""

import io
import json
import pickle
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any, NamedTuple

import numpy as np

from rarely.flags import Doubt, restored
from rarely.io.checkpoints import schema
from rarely.io.layout import check_fields
from rarely.io.serialization import pack, unpack
from rarely.models.executables.folders import Workspace
from rarely.results.pooling import NUMBERS, Pool
from rarely.results.sketch import Outcomes

_FRAME = struct.Struct("<QI")
_NAMES = {layout.kind: name for name, layout in schema.KINDS.items()}
_STORED_NUMBERS = tuple(schema.RUN.attributes[name] for name in schema.RUN_NUMBERS)


class Record(NamedTuple):
    header: dict[str, Any]  # its labels, the "folders" that it names, and its "value" still encoded
    arrays: bytes

    def value(self, workspace: Workspace | None) -> Any:
        file = io.BytesIO(self.arrays)
        arrays = [np.lib.format.read_array(file) for _ in range(self.header["arrays"])]
        return _Reader(arrays, self.header.get("flags", {}), workspace).decoded(self.header["value"])


def encode(value: object, **labels: object) -> tuple[bytes, set[str]]:
    """A record, and the names of the folders in it."""
    writer = _Writer()
    tree = writer.encoded(value)
    header = labels | {"folders": sorted(writer.folders), "arrays": len(writer.arrays), "value": tree}
    file = io.BytesIO()
    file.write(json.dumps(header | ({"flags": writer.codes} if writer.codes else {})).encode() + b"\n")
    for array in writer.arrays:
        np.lib.format.write_array(file, array, allow_pickle=False)
    body = file.getbuffer()
    return _FRAME.pack(len(body), zlib.crc32(body)) + body, writer.folders


def records_in(file: IO[bytes]) -> Iterator[Record]:
    """From where the file stands, up to its end or to the first record that is not whole."""
    place, size = file.tell(), file.seek(0, io.SEEK_END)
    file.seek(place)
    while len(frame := file.read(_FRAME.size)) == _FRAME.size:
        length, checksum = _FRAME.unpack(frame)
        if not 0 < length <= size or zlib.crc32(body := file.read(length)) != checksum:
            return
        line, _, arrays = body.partition(b"\n")
        try:
            check_fields(header := json.loads(line), schema.HEADER, optional=schema.HEADER_EXTRAS)
        except (ValueError, TypeError, RecursionError):
            return
        yield Record(header, arrays)


def pickled(value: object) -> tuple[bytes, set[str]]:
    """A class goes by its name if it can, so that a resumed state is of the script's own class."""
    try:
        data, folders = pack(value, by_name=True)
    except (pickle.PicklingError, AttributeError, TypeError):
        try:
            data, folders = pack(value)
        except Exception as error:
            raise TypeError(f"a checkpoint cannot hold this model's states: {error}") from error
    return data, {folder.name for folder in folders}


@dataclass
class _Writer:
    arrays: list[np.ndarray] = field(default_factory=list)
    folders: set[str] = field(default_factory=set)
    codes: dict[str, str] = field(default_factory=dict)  # of the warnings, by their text

    def encoded(self, value: object) -> Any:
        if isinstance(value, Doubt):
            self.codes[value] = value.flag
        if value is None or isinstance(value, int | float | str):
            return value
        if isinstance(value, np.generic):
            return value.item()
        if (name := _NAMES.get(type(value))) is not None:
            return {name: self._each(_fields(value))}
        if isinstance(value, list | tuple):
            return [self.encoded(part) for part in value]
        if isinstance(value, dict):
            return {"dict": self._each(value)}
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.arrays.append(value)
            return {"recarray" if isinstance(value, np.recarray) else "array": len(self.arrays) - 1}
        data, named = pickled(value)
        self.folders |= named
        self.arrays.append(np.frombuffer(data, np.uint8))
        return {"pickle": len(self.arrays) - 1}

    def _each(self, fields: dict[str, Any]) -> dict[str, Any]:
        return {self.encoded(key): self.encoded(part) for key, part in fields.items()}


@dataclass
class _Reader:
    arrays: list[np.ndarray]
    codes: dict[str, str]
    workspace: Workspace | None

    def decoded(self, tree: Any) -> Any:
        if isinstance(tree, list):
            return [self.decoded(part) for part in tree]
        if not isinstance(tree, dict):
            return tree
        ((name, contents),) = tree.items()
        if name == "pickle":
            return unpack(self.arrays[contents].tobytes(), workspace=self.workspace)
        if name in ("array", "recarray"):
            return self.arrays[contents].view(np.recarray) if name == "recarray" else self.arrays[contents]
        fields = {key: self.decoded(part) for key, part in contents.items()}
        if isinstance(notes := fields.get("notes"), list):
            fields["notes"] = [restored(note, self.codes) for note in notes]
        elif isinstance(notes, dict):
            fields["notes"] = {restored(note, self.codes): count for note, count in notes.items()}
        return fields if name == "dict" else _built(name, fields)


def _fields(value: object) -> dict[str, Any]:
    fields = schema.KINDS[_NAMES[type(value)]].stored(value)
    if isinstance(value, Outcomes) and fields["waiting"]:  # thousands of small arrays are slow to write
        fields["waiting"] = [[np.concatenate(column) for column in zip(*fields["waiting"], strict=True)]]
    if isinstance(value, Pool):
        fields["numbers"] = _reordered(fields["numbers"], NUMBERS, _STORED_NUMBERS)
    return fields


def _built(name: str, fields: dict[str, Any]) -> Any:
    layout = schema.KINDS[name]
    if layout.kind not in (Pool, Outcomes):
        return layout.built(fields)
    built, values = layout.kind(0.0), layout.read(fields)
    if layout.kind is Pool:
        values[layout.attributes["numbers"]] = _reordered(fields["numbers"], _STORED_NUMBERS, NUMBERS)
    vars(built).update(values)
    return built


def _reordered(rows: list[Any], present: tuple[str, ...], wanted: tuple[str, ...]) -> list[Any]:
    if present == wanted:
        return rows
    places = [present.index(name) for name in wanted]
    return [[row[place] for place in places] for row in rows]
