import os
import sys
import tempfile
import warnings
from pathlib import Path

import pytest

import rarely


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Where temporary folders go. The runs here are small, so most results are flagged."""
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rarely.ReliabilityWarning)
        yield folder


@pytest.fixture
def log(tmp_path, monkeypatch):
    monkeypatch.setenv("CALL_LOG", str(tmp_path / "calls"))
    return tmp_path / "calls"


@pytest.fixture
def script(tmp_path, scratch, monkeypatch):
    """Turns the text of a user's script into the command that runs it."""
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]), prepend=os.pathsep)
    monkeypatch.setenv("TMPDIR", str(scratch))
    monkeypatch.setenv("PYTHONWARNINGS", "ignore")
    monkeypatch.chdir(tmp_path)

    def command(text):
        (tmp_path / "script.py").write_text(text)
        return [sys.executable, "script.py"]

    return command
