import gc
import os
import re
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from cluster.simulators import WALK, bits, eventually, is_alive, position, program, program_event, ruin
from statistics_help import assert_right

import rarely

FEW = {"method": rarely.MonteCarlo(3), "runs": 1, "seed": 1}


def same_walk(x, t, rng):
    return x + (1 if rng.integers(1, 2**31) % 3 == 0 else -1)


def twin():
    """Draws what the program is given, so the two must agree bit for bit."""
    return rarely.Markov(same_walk, 1, mode="python")


def kept_folder(error):
    return Path(re.search(r"kept as (.*rarely-failed-\w+)", str(error.value))[1])


@pytest.mark.parametrize(
    "method",
    [
        rarely.MonteCarlo(40),
        rarely.FixedEffort(15, [2, 3]),
        rarely.AdaptiveSplitting(15),
        rarely.LastParticle(15),
        pytest.param(rarely.FixedSplitting(15, [2, 3], 2, roulette=True), marks=pytest.mark.slow),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_program_gives_the_estimate_of_the_same_chain_in_python(tmp_path, method):
    result = rarely.estimate(program_event(tmp_path), method, runs=2, seed=1)
    expected = rarely.estimate(rarely.Hitting(twin(), lambda x: x, above=4, before=0), method, runs=2, seed=1)
    assert result.probability == expected.probability > 0
    assert result.calls == expected.calls


@pytest.mark.slow
def test_an_endpoint_with_a_potential_that_reads_the_folder(tmp_path):
    def estimate(model, score):
        method = rarely.Genealogical(20, potential=lambda x, t, memory: (0.7 * (score(x) - memory), score(x)))
        return rarely.estimate(rarely.Endpoint(model, score, above=3, time=4), method, runs=1, seed=1)

    assert estimate(program(tmp_path), position).probability == estimate(twin(), float).probability > 0


@pytest.mark.slow
def test_the_long_run(tmp_path):
    reflected = WALK.replace("echo", "if [ $x -lt 0 ]; then x=0; fi\necho")
    twin = rarely.Markov(lambda x, t, rng: max(same_walk(x, t, rng), 0), 1, mode="python")
    method = rarely.Restart(5, [1, 2], 2, burn_in=4, window=10)
    result, expected = (
        rarely.estimate(rarely.SteadyState(model, score, above=3), method, runs=1, seed=1)
        for model, score in ((program(tmp_path, reflected), position), (twin, float))
    )
    assert result.probability == expected.probability > 0


@pytest.mark.slow
def test_with_no_method_given(tmp_path):
    result = rarely.estimate(program_event(tmp_path, top=3), seed=1, max_calls=2500)
    assert_right(result, ruin(3), resolves=0.4)


@pytest.mark.slow
def test_the_disk_holds_only_the_living_and_the_kept_paths(tmp_path, scratch):
    held = []

    def score(folder):
        held.append(len(os.listdir(folder.parent)))
        return position(folder)

    event = rarely.Endpoint(program(tmp_path), score, above=-3, time=20)
    rarely.estimate(event, rarely.Genealogical(10, alpha=0.3), runs=1, seed=1)
    assert len(held) > 200 and max(held) <= 2 * 10 + 2
    result = rarely.estimate(event, rarely.Genealogical(10, alpha=0.3), runs=1, seed=1, paths=2)
    gc.collect()
    states = {state for path in result.paths for state in path.states}
    assert states and set(scratch.glob("*/*")) == states
    for path in result.paths:
        assert [position(state) for state in path.states] == path.scores.tolist()
        assert all(isinstance(state, Path) for state in path.states)
    del result, path, states
    gc.collect()
    assert not list(scratch.iterdir())


@pytest.mark.slow
def test_the_same_bits_on_two_processes(tmp_path, scratch):
    options = {"method": rarely.AdaptiveSplitting(12), "runs": 3, "seed": 1, "paths": 3}
    event = program_event(tmp_path)
    assert bits(rarely.estimate(event, workers=2, **options)) == bits(rarely.estimate(event, **options))
    gc.collect()
    assert not list(scratch.iterdir())


def test_words_stay_text_and_start_stays_as_it_is(tmp_path):
    (place := tmp_path / "a b; $(touch c) {seed}").mkdir()
    log, odd = place / "said", "$HOME; `id` * {x} {{time}}"
    script = f'printf "%s|" "$1" "$3" "$4" "$5" >> "$2"; echo >> "$2"\n{WALK}'
    model = program(place, script, log, "{time}", "dt={dt}", odd, dt=0.1)
    (place / "start" / "x").rename(place / "linked")
    (place / "start" / "x").symlink_to(place / "linked")
    (place / "linked").chmod(0o444)
    rarely.estimate(rarely.Endpoint(model, position, above=0, time=0.4), **FEW)
    lines = [line.split("|") for line in log.read_text().splitlines()]
    assert all(0 < int(seed) < 2**31 for seed, *_ in lines)
    assert lines[-1][1:4] == ["0.3", "dt=0.1", "$HOME; `id` * {x} {time}"]
    assert (place / "linked").read_text() == "1\n" and len(os.listdir(place / "start")) == 2


def test_a_relative_executable_is_found_in_start_or_from_where_it_was_named(tmp_path, monkeypatch):
    program(tmp_path)
    monkeypatch.chdir(tmp_path)
    for name in ("start/inside", "outside"):
        Path(name).write_text(f"#!/bin/sh\n{WALK}")
        Path(name).chmod(0o755)
    models = [rarely.Program([name, "{seed}"], "start") for name in ("./inside", "inside", "./outside")]
    monkeypatch.chdir("/")
    results = [rarely.estimate(rarely.Hitting(one, position, above=2, before=0), **FEW) for one in models]
    assert {result.calls for result in results} == {3}


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (
            "echo early; seq 5000 >&2; echo mesh too coarse >&2; exit 7",
            "exit code 7.*4999\n5000\nmesh too coarse",
        ),
        ("kill -9 $$", "killed by signal 9"),
        ("echo no licence", "exit code 0, but wrote no file.*no licence"),
        ("rm x", "score failed.*FileNotFoundError"),
        ("echo nonsense > x", "score failed.*nonsense"),
    ],
)
def test_a_failure_is_named_and_its_folder_kept(tmp_path, script, message):
    with pytest.raises(rarely.ModelError, match=re.compile(message, re.S)) as error:
        rarely.estimate(program_event(tmp_path, script), **FEW)
    assert (kept_folder(error) / "step.sh").read_text() == script
    assert len(str(error.value)) < 3000


def test_the_parents_output_is_not_read_as_new_where_only_a_log_was_written(tmp_path):
    (probe := tmp_path / "probe").write_text("read")
    os.utime(probe, (1, 2))
    if probe.read_text() and probe.stat().st_atime == 1:
        pytest.skip("this file system records no reads")
    script = 'echo "step $2" >> log; if [ $2 -lt 2 ]; then echo 2 > x; fi'
    with pytest.raises(rarely.ModelError, match="read only x, which the last step did not write") as error:
        rarely.estimate(program_event(tmp_path, script, "{time}"), **FEW)
    assert (kept_folder(error) / "log").read_text() == "step 0\nstep 1\nstep 2\n"


def test_a_program_may_write_the_same_bytes_again(tmp_path):
    event = rarely.Endpoint(program(tmp_path, "echo 1 > x"), position, above=1, time=30)
    assert rarely.estimate(event, **FEW).probability == 1


@pytest.mark.slow
def test_a_time_out_ends_the_whole_process_group(tmp_path):
    event = program_event(tmp_path, "sleep 600 & echo $! > child; wait", timeout=1)
    with pytest.raises(rarely.ModelError, match="timeout=1 seconds") as error:
        rarely.estimate(event, **FEW)
    eventually(lambda: not is_alive(int((kept_folder(error) / "child").read_text())))


def test_ctrl_c_is_not_lost_while_a_folder_is_being_removed(tmp_path, monkeypatch):
    def interrupted(path, **options):
        monkeypatch.setattr(shutil, "rmtree", rmtree)
        raise KeyboardInterrupt

    rmtree, event = shutil.rmtree, rarely.Endpoint(program(tmp_path), position, above=0, time=5000)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(shutil, "rmtree", interrupted)
    try:
        with pytest.raises(KeyboardInterrupt):
            rarely.estimate(event, **FEW)
    finally:
        signal.signal(signal.SIGINT, handler)


def test_a_command_without_a_seed_is_flagged(tmp_path):
    model = rarely.Program(["sh", "step.sh", 3], program(tmp_path).start)
    result = rarely.estimate(rarely.Hitting(model, position, above=3, before=0), **FEW)
    assert not result.reliable and any("no {seed}" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("command", "options", "kind", "message"),
    [
        ("sh step.sh", {}, TypeError, "never a shell line"),
        ([], {}, TypeError, "must be a list"),
        (["sh", None], {}, TypeError, "each word"),
        (["no-such-simulator"], {}, ValueError, "'no-such-simulator' was not found"),
        ([__file__], {}, ValueError, "may not be executed"),
        (["sh"], {"start": __file__}, ValueError, "is a file"),
        (["sh"], {"start": "no-such-folder"}, ValueError, "is missing"),
        (["sh"], {"timeout": 0}, ValueError, "timeout must be positive"),
    ],
)
def test_a_wrong_program_is_refused(tmp_path, command, options, kind, message):
    with pytest.raises(kind, match=message):
        rarely.Program(command, **{"start": tmp_path} | options)


def test_wrong_uses_are_refused_before_any_step(tmp_path):
    with pytest.raises(TypeError, match="give a score"):
        rarely.Hitting(program(tmp_path), above=3, before=0)
    with pytest.raises(TypeError, match="cannot take a proposal"):
        rarely.estimate(program_event(tmp_path), rarely.ImportanceSampling(3, same_walk))
    with pytest.raises(ValueError, match="a folder of their own"):
        rarely.estimate(rarely.Hitting(rarely.Program(["sh"], tmp_path), position, above=3, before=0), **FEW)


@pytest.mark.skipif(not shutil.which("awk"), reason="needs awk")
@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_an_executable_score_gives_the_estimate_of_the_same_function(workers, scratch):
    score = rarely.Executable(["awk", '{ total += $1 } END { printf "sum: %.17g", total }', "inputs.txt"])
    options = {"method": rarely.MonteCarlo(60), "runs": 1, "seed": 1, "paths": 2}
    result = rarely.estimate(rarely.Static(2, score, above=1), workers=workers, **options)
    assert bits(result) == bits(rarely.estimate(rarely.Static(2, sum, above=1, mode="python"), **options))
    assert not list(scratch.iterdir())


def test_an_executable_score_may_take_words_and_write_a_file(tmp_path):
    start = program(tmp_path, "read x < x; echo $((x + $1 * $2)) > x").start
    assert (
        rarely.Executable(["sh", "step.sh", "{0}", "{1}"], start, read=position)(np.array([3.0, 4.0])) == 13
    )
    assert rarely.Executable(["echo", "1.5D+02"])(np.zeros(1)) == 150


@pytest.mark.parametrize(
    ("command", "read", "message"),
    [
        (["true"], None, "gave no score"),
        (["echo", "nan"], None, "NaN"),
        (["true"], position, "wrote no file"),
        (["false"], None, "exit code 1"),
        (["echo", "{2}"], None, r"the last input is \{1\}"),
    ],
)
def test_an_executable_without_a_score_is_an_error(tmp_path, command, read, message):
    event = rarely.Static(2, rarely.Executable(command, program(tmp_path).start, read=read), above=1)
    with pytest.raises(rarely.ModelError, match=message):
        rarely.estimate(event, **FEW)
