"""Starting and ending an executable, and what reaches the result from its output."""

import errno
import os
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from cluster.simulators import position

import rarely

X = np.array([3.0, 4.0, 5.0])
FEW = {"method": rarely.MonteCarlo(12), "runs": 4, "seed": 1}
CHATTY = ["sh", "-c", 'echo "stress $1"; echo "CPU time: $2"', "sh", "{0}", "{1}"]


def script_in(folder, text, mode=0o755):
    (start := folder / "start").mkdir()
    (start / "sim").write_bytes(text)
    (start / "sim").chmod(mode)
    return start


@pytest.mark.parametrize("where", ["here", "threads", pytest.param("processes", marks=pytest.mark.slow)])
def test_ambiguous_output_flags_the_result(where):
    event = rarely.Static(2, rarely.Executable(CHATTY), above=0)
    with ThreadPoolExecutor(2) as pool:
        options = {"here": {}, "threads": {"executor": pool}, "processes": {"workers": 2}}[where]
        result = rarely.estimate(event, **FEW, **options)
    assert result.flags == {"ambiguous-output"}
    assert len(result.warnings) == 1 and "cpu time" in result.warnings[0]


def test_one_ambiguous_call_is_enough_and_outlasts_a_checkpoint(tmp_path):
    once = 'if mkdir "$2" 2>/dev/null; then echo 12 345.6; else echo $1; fi'
    score = rarely.Executable(["sh", "-c", once, "sh", "{0}", tmp_path / "seen"])
    event = rarely.Static(1, lambda x: score(x), above=0, mode="python")
    for runs in (20, 21):
        result = rarely.estimate(
            event, rarely.MonteCarlo(2), runs=runs, seed=1, checkpoint=tmp_path / "study"
        )
        assert result.flags == {"ambiguous-output"}


def test_outside_a_study_a_doubt_is_a_warning_and_find_settles_it():
    with pytest.warns(rarely.ReliabilityWarning, match="find="):
        assert rarely.Executable(CHATTY)(X) == 4
    result = rarely.estimate(rarely.Static(2, rarely.Executable(CHATTY, find="stress"), above=0), **FEW)
    expected = rarely.estimate(rarely.Static(2, lambda x: x[0], above=0, mode="python"), **FEW)
    assert result.reliable and result.runs.tolist() == expected.runs.tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_long_output(tmp_path, encoding):
    (out := tmp_path / "out").write_text("stress 3.5\n" + "more 1\n" * 100_000 + "2.5\n", encoding)
    assert rarely.Executable(["cat", out], find="stress")(X) == 3.5
    assert rarely.Executable(["cat", out])(X) == 2.5


@pytest.mark.parametrize(
    ("options", "error"),
    [({"find": 3}, TypeError), ({"find": " "}, ValueError), ({"find": "x", "read": position}, ValueError)],
)
def test_a_wrong_find_is_refused(options, error):
    with pytest.raises(error, match="find"):
        rarely.Executable(["true"], **options)


def test_a_refusal_quotes_the_output_as_text():
    with pytest.raises(rarely.ModelError, match=r"(?s)decimal comma.*read=.*stdout:\nstress 3,5\n.*a note"):
        rarely.Executable(["sh", "-c", r"printf '\033[1mstress 3,5'; echo a note >&2"])(X)


@pytest.mark.parametrize(
    ("word", "filled"),
    [
        ("${1} ${9} {1}", "${1} ${9} 4"),
        ("[0-9]{{2}} {{7}} {2,3}", "[0-9]{2} {7} {2,3}"),
        ('{"a":{"b":{0}}} {{name}} ${x:-{2}}', '{"a":{"b":3}} {{name}} ${x:-5}'),
    ],
)
def test_braces_that_are_not_ours(tmp_path, word, filled):
    rarely.Executable(["sh", "-c", 'printf %s "${1}" > "${2}"; echo 0', "sh", word, tmp_path / "said"])(X)
    assert (tmp_path / "said").read_text() == filled


@pytest.mark.parametrize(
    ("text", "command", "cause"),
    [
        (b"#!/bin/sh\r\necho 1\r\n", ["./sim"], "CRLF"),
        (b"#!/usr/bin/env sh\r\necho 1\r\n", ["./sim"], "CRLF"),
        (b"if true; then\r\necho 1\r\nfi\r\n", ["sh", "sim"], "CRLF"),
        (b"#!/bin/sh\r\necho 1\r\n", ["sh", "-c", "./sim {0}"], "CRLF"),
        (b"\xef\xbb\xbf#!/bin/sh\necho 1\n", ["./sim"], "byte-order mark"),
        ("#!/bin/sh\necho 1\n".encode("utf-16"), ["./sim"], "byte-order mark"),
        (b"#!/no/such/shell -e\necho 1\n", ["./sim"], "interpreter '/no/such/shell'"),
        (b"echo 1\n", ["./sim"], "no first line such as #!"),
    ],
)
def test_a_script_that_cannot_start_is_told_why(tmp_path, text, command, cause):
    with pytest.raises(rarely.ModelError, match=cause):
        rarely.Executable(command, script_in(tmp_path, text))(X)


@pytest.mark.parametrize("name", ["./sim", "sim"])
def test_a_script_with_no_run_bit(tmp_path, name):
    with pytest.raises(ValueError, match=r"chmod \+x .*start/sim"):
        rarely.Program([name], script_in(tmp_path, b"#!/bin/sh\n", 0o644))


@pytest.mark.parametrize("command", [["./sim"], ["sh", "-c", "./sim && true"]], ids=["direct", "wrapped"])
def test_threads_can_run_the_copies_of_an_executable(tmp_path, command):
    script = b"#!/bin/sh\necho 1; exit\n" + b"#" * 200_000
    score = rarely.Executable(command, script_in(tmp_path, script))
    with ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(score, [X] * 250)) == 250


def test_a_file_that_another_fork_holds_is_waited_for(monkeypatch):
    def busy_once(*arguments, **options):
        monkeypatch.undo()
        raise OSError(errno.ETXTBSY, "Text file busy")

    monkeypatch.setattr(subprocess, "Popen", busy_once)
    assert rarely.Executable(["echo", "1"])(X) == 1


def test_a_time_out_needs_no_posix_calls(monkeypatch):
    score = rarely.Executable([shutil.which("sleep"), "600"], timeout=0.05)
    monkeypatch.delattr(os, "killpg")
    monkeypatch.delattr(signal, "SIGKILL")
    with pytest.raises(rarely.ModelError, match=r"timeout=0\.05"):
        score(X)
