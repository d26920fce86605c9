"""Named arrays and texts in a netCDF-4 file, with a format version and a checksum.

The file is built and read in memory, so HDF5 never takes a lock. HDF5 can loop for ever on a damaged file,
so the bytes are sealed with a digest, past the end that HDF5 knows of, and that is checked first. A tool that
rewrites the file drops the seal; the `checksum` attribute then still vouches for what is read.
"""

import hashlib
import io
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
from numpy.typing import ArrayLike

from rarely.io.atomic import FilePath, write_atomically

FORMAT, VERSION = "rarely result", 1
_HDF5 = b"\x89HDF\r\n\x1a\n"
_SEAL = b"\0sha256 of all before:"
_MISMATCH = "its contents do not match their checksum"
_COMPRESSED = 256  # numbers; fewer take less room as they are


@dataclass
class Contents:
    """An array named "group/name" lies in that group."""

    texts: dict[str, str] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    dimensions: dict[str, tuple[str, ...]] = field(default_factory=dict)
    meanings: dict[str, str] = field(default_factory=dict)

    def add(self, name: str, values: ArrayLike, dimensions: str = "", meaning: str = "") -> None:
        """Axes beyond those that `dimensions` names get names of their own."""
        self.arrays[name] = array = np.asarray(values)
        named = dimensions.split()
        own = (f"{name.rpartition('/')[2]}_axis_{axis}" for axis in range(len(named), array.ndim))
        self.dimensions[name], self.meanings[name] = (*named, *own), meaning

    def under(self, prefix: str) -> dict[str, Any]:
        """The arrays whose names begin so, by the rest of their names."""
        return {name.removeprefix(prefix): self[name] for name in self.arrays if name.startswith(prefix)}

    def __getitem__(self, name: str) -> Any:
        array = self.arrays[name]
        return array if array.ndim else array.item()


def write(contents: Contents, path: FilePath) -> None:
    image = io.BytesIO()
    texts = {name: _storable(text) for name, text in contents.texts.items() if text}
    with h5netcdf.File(image, "w") as file:
        file.attrs.update({"format": FORMAT, "format_version": VERSION, **texts})
        file.attrs["checksum"] = _checksum(texts, contents.arrays)
        for name, array in contents.arrays.items():
            _write_array(file, name, array, contents.dimensions[name], contents.meanings[name])
    data = image.getvalue()
    write_atomically(path, data + _SEAL + hashlib.sha256(data).digest())


def read(path: FilePath) -> Contents:
    name, source = os.fspath(path), _image(path)
    try:
        with h5netcdf.File(source, "r") as file:
            texts = {key: value for key, value in file.attrs.items() if isinstance(value, str)}
            version = int(file.attrs["format_version"]) if texts.pop("format", None) == FORMAT else None
            arrays = dict(_read_arrays(file)) if version == VERSION else {}
    except Exception as error:  # HDF5 reports damage under almost any class
        raise damaged(path, error) from None
    if version is None:
        raise ValueError(f"{name} is not a rarely result: it is an HDF5 or netCDF file of something else")
    if version != VERSION:
        raise ValueError(
            f"{name} has format version {version}, and this rarely reads version {VERSION}: get a newer one"
        )
    if texts.pop("checksum", None) != _checksum(texts, arrays):
        raise damaged(path, _MISMATCH)
    return Contents(texts, arrays)


def damaged(path: FilePath, cause: object) -> ValueError:
    cause = "it has been truncated" if "truncated" in str(cause) else " ".join(str(cause).split())
    return ValueError(f"{os.fspath(path)} is damaged: {cause}")


def _image(path: FilePath) -> io.BytesIO:
    """The file's bytes, once they are known to be HDF5 and, if they are sealed, whole."""
    try:
        with open(Path(path).expanduser(), "rb") as file:
            data = file.read(len(_HDF5))
            data += file.read() if data == _HDF5 else b""
    except OSError as error:
        raise type(error)(f"cannot read {os.fspath(path)}: {error.strerror}") from None
    if _HDF5.startswith(data):
        raise damaged(path, "truncated" if data else "it is empty")
    if not data.startswith(_HDF5):
        raise ValueError(f"{os.fspath(path)} is not a rarely result: it is not a netCDF-4 file")
    body, is_sealed, digest = data.rpartition(_SEAL)
    if is_sealed and digest != (expected := hashlib.sha256(body).digest()):
        raise damaged(path, "truncated" if expected.startswith(digest) else _MISMATCH)
    return io.BytesIO(data)


def _write_array(
    file: h5netcdf.Group, path: str, array: np.ndarray, dimensions: tuple[str, ...], meaning: str
) -> None:
    group, _, name = path.rpartition("/")
    if group:
        file = file.groups[group] if group in file.groups else file.create_group(group)
    for dimension, size in zip(dimensions, array.shape, strict=True):
        if dimension not in file.dimensions:
            file.dimensions[dimension] = size
    packing = (
        {"compression": "gzip", "compression_opts": 1, "shuffle": True} if array.size > _COMPRESSED else {}
    )
    variable = file.create_variable(
        name, dimensions, array.dtype, data=array if array.size else None, **packing
    )
    if meaning:
        variable.attrs["long_name"] = meaning


def _read_arrays(group: h5netcdf.Group, prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, variable in group.variables.items():
        yield prefix + name, np.asarray(variable[...])
    for name, inner in group.groups.items():
        yield from _read_arrays(inner, f"{prefix}{name}/")


def _storable(text: str) -> str:
    return text.replace("\0", "\\0").encode(errors="backslashreplace").decode()


def _checksum(texts: dict[str, str], arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name, text in sorted(texts.items()):
        digest.update(f"{name}\0{text}\0".encode(errors="replace"))
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}\0{array.shape}\0".encode(errors="replace"))
        digest.update(array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes())
    return digest.hexdigest()
