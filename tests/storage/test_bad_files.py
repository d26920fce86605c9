"""Each fault names the file and its cause, and the earlier file stays whole."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import pytest

import rarely
from rarely.io.atomic import check_writable, write_atomically

GOOD = Path(__file__).with_name("version-1.nc")


@pytest.fixture
def file(tmp_path):
    return Path(shutil.copy(GOOD, tmp_path / "result.nc"))


@pytest.mark.parametrize(
    ("kept", "cause"), [(0, "empty"), (4, "truncated"), (3000, "truncated"), (-1, "truncated")]
)
def test_a_truncated_file(file, kept, cause):
    file.write_bytes(GOOD.read_bytes()[:kept])
    with pytest.raises(ValueError, match=rf"result\.nc is damaged: .*{cause}"):
        rarely.load(file)


def test_a_changed_byte_anywhere_is_noticed(file):
    good = GOOD.read_bytes()
    for place in range(8, len(good), 997):
        file.write_bytes(good[:place] + bytes([good[place] ^ 0x10]) + good[place + 1 :])
        with pytest.raises(ValueError, match=r"result\.nc is damaged"):
            rarely.load(file)


def test_an_edited_number_is_noticed(file):
    with h5py.File(file, "r+") as inside:
        inside["precision/log_value"][()] = -1.0
    with pytest.raises(ValueError, match="checksum"):
        rarely.load(file)


def test_foreign_files(file):
    file.write_text("time,value\n")
    with pytest.raises(ValueError, match=r"result\.nc is not a rarely result"):
        rarely.load(file)
    with h5py.File(file, "w") as inside:
        inside["probability"] = 0.5
    with pytest.raises(ValueError, match=r"result\.nc is not a rarely result"):
        rarely.load(file)


def test_a_newer_format(file):
    with h5py.File(file, "r+") as inside:
        inside.attrs["format_version"] = 2
    with pytest.raises(ValueError, match=r"result\.nc has format version 2, and this rarely reads version 1"):
        rarely.load(file)


def test_what_is_not_a_file(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"cannot read .*absent\.nc"):
        rarely.load(tmp_path / "absent.nc")
    with pytest.raises(OSError, match="cannot read"):
        rarely.load(tmp_path)
    with pytest.raises(TypeError, match="path must be"):
        rarely.load(0)


def test_a_reader_does_not_hinder_a_writer(file):
    result = rarely.load(file)
    with h5py.File(file, "r") as reader:
        result.duration.save(file)
        assert reader["probability"][()] == result.probability
    assert rarely.load(file).value == result.duration.value


def test_a_full_disk(file, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"cannot write .*result\.nc: No space left") as raised:
        rarely.load(file).save(file)
    assert raised.value.errno == errno.ENOSPC
    assert (list(file.parent.iterdir()), file.read_bytes()) == ([file], GOOD.read_bytes())


@pytest.mark.slow
def test_a_write_that_the_system_cuts_short(file):
    code = (
        "import rarely, resource, sys; result = rarely.load(sys.argv[1]); result.save(sys.argv[1] + '2');"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000)); result.save(sys.argv[1])"
    )
    ended = subprocess.run([sys.executable, "-c", code, file], capture_output=True, text=True)
    assert ended.stderr.endswith(f"cannot write {file}: File too large\n")
    assert (len(list(file.parent.iterdir())), file.read_bytes()) == (2, GOOD.read_bytes())


@pytest.mark.parametrize("attempt", [check_writable, lambda path: write_atomically(path, b"new")])
def test_places_that_cannot_be_written(attempt, file):
    os.mkfifo(file.parent / "pipe")
    causes = {
        "absent/a.nc": "there is no folder",
        "result.nc/a.nc": "there is no folder",
        ".": "it is a folder",
    }
    for name, cause in (causes | {"pipe": "not an ordinary file"}).items():
        with pytest.raises(OSError, match=f"cannot write {file.parent / name}: .*{cause}"):
            attempt(file.parent / name)


@pytest.mark.skipif(os.geteuid() == 0, reason="root may write anywhere")
def test_a_read_only_folder(file):
    file.parent.chmod(0o555)
    with pytest.raises(PermissionError, match=r"cannot write .*result\.nc"):
        check_writable(file)


def test_links_and_permissions_are_kept(file):
    file.chmod(0o640)
    (link := file.with_name("latest.nc")).symlink_to(file)
    check_writable(link)
    write_atomically(link, b"new")
    assert (link.is_symlink(), file.read_bytes(), file.stat().st_mode & 0o777) == (True, b"new", 0o640)
    assert set(file.parent.iterdir()) == {file, link}
