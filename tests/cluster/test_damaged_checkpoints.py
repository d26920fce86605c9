"""Whatever is done to a checkpoint's files, the result is the unbroken one, or the error names the file."""

import io
import json
import shutil
import struct
import tempfile
import warnings
import zlib
from pathlib import Path

import numpy as np
import pytest
from cluster.simulators import bits, climb, walk
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import rarely
from rarely.io.checkpoints import journal, records
from rarely.parallel import backend

EVENT = walk(climb, top=4, mode="vectorized")
OPTIONS = {"method": rarely.FixedEffort(20, [2, 3]), "runs": 2, "paths": 1}
FILES = ["study.json", "runs-0.bin", "journal/0-1.bin"]
fuzz = settings(
    max_examples=40, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)


@pytest.fixture(scope="module")
def cut(tmp_path_factory):
    """A study that was cut in its second run, and the bits that it should end with."""
    folder = tmp_path_factory.mktemp("cut") / "study"
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        whole = rarely.estimate(EVENT, seed=1, **OPTIONS)
        patch.setattr(backend, "_SHORT_JOB", 0.0)
        patch.setattr(backend, "COSTLY", 0.0)
        patch.setattr(journal.Journal, "wants", lambda *_: True)
        rarely.estimate(EVENT, seed=1, max_calls=whole.calls - 5, checkpoint=folder, **OPTIONS)
    assert all((folder / name).stat().st_size for name in FILES)
    return folder, bits(whole)


def assert_safe(cut, name, data):
    with tempfile.TemporaryDirectory() as place:
        folder = Path(shutil.copytree(cut[0], Path(place, "study")))
        (folder / name).write_bytes(data)
        try:
            result = rarely.estimate(EVENT, checkpoint=folder, **OPTIONS)
        except ValueError as error:
            assert not name.startswith("journal"), "a journal is never needed"
            assert str(folder) in str(error) and Path(name).name in str(error)
            assert (folder / name).read_bytes() == data
        else:
            assert bits(result) == cut[1]


@pytest.mark.filterwarnings("ignore:The checkpoint .* was made by")
@pytest.mark.parametrize("name", FILES)
@fuzz
@given(chance=st.randoms(use_true_random=True))
def test_any_bytes_may_be_changed_lost_or_repeated(cut, name, chance):
    data = (cut[0] / name).read_bytes()
    start = chance.randrange(min(len(data), chance.choice([16, len(data), len(data)])))
    stop = start + chance.choice([1, 1, 8, 500, len(data)])
    part = data[start:stop]
    flipped = bytes([part[0] ^ 1 << chance.randrange(8)]) + part[1:]
    new = chance.choice([flipped, flipped, b"", bytes(len(part)), 2 * part, chance.randbytes(len(part))])
    assert_safe(cut, name, data[:start] + new + data[stop:])


def places(tree):
    for key in tree if isinstance(tree, dict) else range(len(tree)):
        yield tree, key
        if isinstance(tree[key], dict | list):
            yield from places(tree[key])


def malformed(tree, chance):
    """With one field lost, or of a type that no field of its kind has."""
    owner, key = chance.choice(list(places(tree)))
    if isinstance(owner, dict) and chance.random() < 0.4:
        del owner[key]
    else:
        owner[key] = chance.choice([{"what": {}}, [[{}]], 1.5 if isinstance(owner[key], str) else "text"])
    return json.dumps(tree).encode()


@pytest.mark.parametrize("name", FILES)
@fuzz
@given(chance=st.randoms(use_true_random=True))
def test_any_field_may_be_malformed_under_a_right_checksum(cut, name, chance):
    data = (cut[0] / name).read_bytes()
    if name == "study.json":
        return assert_safe(cut, name, malformed(json.loads(data), chance))
    found = list(records.records_in(io.BytesIO(data)))
    victim = chance.choice(found)
    lines = [
        malformed(one.header, chance) if one is victim else json.dumps(one.header).encode() for one in found
    ]
    bodies = [line + b"\n" + one.arrays for line, one in zip(lines, found, strict=True)]
    assert_safe(
        cut, name, b"".join(struct.pack("<QI", len(body), zlib.crc32(body)) + body for body in bodies)
    )


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("data", [b"[" * 10**5, b"\xff" * 64, b"null", np.zeros(9).tobytes()], ids=len)
def test_a_file_may_be_of_something_else(cut, name, data):
    assert_safe(cut, name, data)
