import argparse
import errno
import functools
import json
import os
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from cluster.simulators import WALK, bits, position, program, slow_climb, walk
from scipy import stats

import rarely
from rarely.running.checkpoints import journal, records
from rarely.running.checkpoints.identity import parts_of

OPTIONS = {"method": rarely.FixedEffort(20, [2, 3]), "runs": 2, "seed": 1}
VERSION_1 = Path(__file__).parent / "checkpoint-v1"
SETTINGS = {"chance": 0.3, "calls": 0}


@pytest.fixture
def study(tmp_path):
    rarely.estimate(walk(), checkpoint=tmp_path / "study", **OPTIONS)
    return tmp_path / "study"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_refused(folder, message, event=None, kind=ValueError, **options):
    before = contents(folder.parent)
    with pytest.raises(kind, match=message) as error:
        rarely.estimate(event or walk(), checkpoint=folder, **OPTIONS | options)
    assert str(folder) in str(error.value) and contents(folder.parent) == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"event": walk(top=6)}, "another event, the state >= 5.*`event.above` differs"),
        ({"event": walk(slow_climb)}, "another event.*`event.model.step` differs"),
        ({"method": rarely.FixedEffort(21, [2, 3])}, r"another method, FixedEffort\(particles=20"),
        ({"method": None}, "another method.*not the one that a pilot chooses"),
        ({"seed": 2}, "seed=1, and not seed=2"),
        ({"paths": 5}, "paths=0, and not paths=5"),
    ],
)
def test_another_study_is_refused_by_name(study, change, message):
    assert_refused(study, message, **change)


def settled_climb(x, t, rng):
    SETTINGS["calls"] += 1
    return x + (1.0 if rng.random() < SETTINGS["chance"] else -1.0)


def test_a_changed_constant_is_another_event_but_a_counter_is_not(tmp_path, monkeypatch):
    first = rarely.estimate(walk(settled_climb), checkpoint=tmp_path / "study", **OPTIONS)
    assert bits(rarely.estimate(walk(settled_climb), checkpoint=tmp_path / "study", **OPTIONS)) == bits(first)
    monkeypatch.setitem(SETTINGS, "chance", 0.31)
    assert_refused(tmp_path / "study", r"step: SETTINGS\['chance'\]` differs", walk(settled_climb))


@dataclass
class Simulator:
    drift: float

    def step(self, x, t, rng):
        return x + self.drift


def by_options(options):
    return lambda x, t, rng: x + options.drift


def closure(table):
    return lambda x, t, rng: x + table[0]


@pytest.mark.parametrize(
    "made_from",
    [
        lambda value: walk(closure([value])),
        lambda value: walk(closure(np.full(5000, value))),
        lambda value: walk(closure(dict.fromkeys(range(99), value))),
        lambda value: walk(Simulator(value).step),
        lambda value: walk(by_options(argparse.Namespace(drift=value, output=os.urandom(8)))),
        lambda value: walk(functools.partial(lambda x, t, rng, drift: x + drift, drift=value)),
        lambda value: walk(lambda x, t, rng, drift=value: x + drift),
        lambda value: walk(eval(f"lambda x, t, rng: (lambda: x + {value})()")),
        lambda value: rarely.Static([stats.gamma(value)], sum, above=3),
        lambda value: rarely.Static(stats.multivariate_normal([0, 0], value), sum, above=3),
        lambda value: rarely.Endpoint(rarely.Diffusion(min, value, 0.0, dt=0.1), above=1, time=1),
    ],
)
def test_an_event_is_known_by_its_values_and_not_by_its_objects(made_from):
    assert parts_of(event=made_from(0.5)) == parts_of(event=made_from(0.5)) != parts_of(event=made_from(0.6))


def test_a_program_is_known_by_its_files_wherever_they_are(tmp_path):
    def parts(place, script, **options):
        (tmp_path / place).mkdir()
        return parts_of(
            event=rarely.Hitting(program(tmp_path / place, script, **options), position, above=3, before=0)
        )

    assert parts("a", WALK) == parts("b", WALK, timeout=9) != parts("c", WALK.replace("3", "4"))


def test_a_script_resumes_after_an_edit_that_changes_no_code(script, monkeypatch):
    text = """
import collections, dataclasses, enum, rarely, scipy.stats
Point, Kind = collections.namedtuple("Point", "x y"), enum.Enum("Kind", "up down")
NAMES, NOTHING, LAW = {"a", "b", "c", "d"}, object(), scipy.stats.norm(0, 2)

@dataclasses.dataclass
class Wind:
    speed: float = 0.1

WIND = Wind()

def step(p, t, rng):
    assert Kind.up.name in {"up", "down", "left"} - NAMES and NOTHING
    return Point(p.x + LAW.rvs(random_state=rng) + WIND.speed, p.y)

event = rarely.Endpoint(rarely.Markov(step, Point(0, 0), mode="python"), lambda p: p.x, above=1, time=2)
print(rarely.estimate(event, rarely.MonteCarlo(20), runs=2, checkpoint="study").seed)
"""
    seeds = set()
    for run, edited in enumerate([text, text.replace("    return", "\n    # a comment\n    return")]):
        monkeypatch.setenv("PYTHONHASHSEED", str(run))
        seeds.add(subprocess.run(script(edited), stdout=subprocess.PIPE, check=True, timeout=300).stdout)
    assert len(seeds) == 1


def test_a_checkpoint_that_holds_no_work_is_anyones(tmp_path):
    with pytest.raises(rarely.ModelError):
        rarely.estimate(walk(lambda x, t, rng: 1 / 0), checkpoint=tmp_path / "study", **OPTIONS)
    assert len(rarely.estimate(walk(), checkpoint=tmp_path / "study", **OPTIONS).runs) == 2


def test_a_checkpoint_in_use_by_this_process_is_refused(tmp_path):
    def step(x, t, rng):
        rarely.estimate(walk(), checkpoint=tmp_path / "study")

    with pytest.raises(rarely.ModelError, match="in use by another call"):
        rarely.estimate(walk(step), checkpoint=tmp_path / "study")


@pytest.mark.parametrize("name", ["study.json", "runs-0.bin"])
@pytest.mark.parametrize(
    "damage", [lambda data: data[: len(data) // 2], lambda data: b"", lambda data: b"[1]"]
)
def test_a_damaged_file_is_named(study, name, damage):
    (study / name).write_bytes(damage((study / name).read_bytes()))
    assert_refused(study, f"{name} is cut short, damaged or not of a checkpoint")


def test_a_newer_format_is_refused(study):
    (study / "study.json").write_text(json.dumps({"format": "rarely checkpoint", "version": 2}))
    assert_refused(study, "format version 2.*upgrade")


def test_what_is_not_a_checkpoint_is_left_alone(tmp_path):
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis" / "draft.tex").write_text("years of work")
    assert_refused(tmp_path / "thesis", "holds other files")
    assert_refused(tmp_path / "thesis" / "draft.tex", "is a file")
    assert_refused(tmp_path / "missing" / "study", "cannot write", kind=OSError)
    with pytest.raises(TypeError, match="checkpoint must be the name of a folder"):
        rarely.estimate(walk(), checkpoint=True)


def test_states_that_cannot_be_pickled_are_refused_before_any_run(tmp_path):
    class Unsaved:
        def __deepcopy__(self, memo):
            return self

        def __reduce__(self):
            raise TypeError("it holds a licence")

    event = rarely.Endpoint(
        rarely.Markov(lambda x, t, rng: x, Unsaved(), mode="python"), bool, above=2, time=1
    )
    with pytest.raises(TypeError, match="cannot hold this model's states: it holds a licence"):
        rarely.estimate(event, rarely.MonteCarlo(2), checkpoint=tmp_path / "study")


@pytest.mark.parametrize("syncs", [0, 1, 2])
def test_a_full_disk_is_named_and_loses_nothing(tmp_path, monkeypatch, syncs):
    event, study, left = walk(slow_climb), tmp_path / "study", iter(range(syncs))
    rarely.estimate(event, checkpoint=study, **OPTIONS | {"runs": 1})

    def sync(file):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(OSError, match=f"cannot write {study}.*No space left"):
        patch.setattr(os, "fsync", sync)
        rarely.estimate(event, checkpoint=study, **OPTIONS | {"runs": 4})
    assert bits(rarely.estimate(event, checkpoint=study, **OPTIONS | {"runs": 4})) == bits(
        rarely.estimate(walk(), **OPTIONS | {"runs": 4})
    )


def test_a_journal_that_ends_in_the_middle_of_a_record_is_used_up_to_there(tmp_path):
    event, study = walk(slow_climb), tmp_path / "study"
    for budget in (30, 60):
        rarely.estimate(event, checkpoint=study, max_calls=budget, **OPTIONS)
        (page,) = (study / "journal").iterdir()
        page.write_bytes(page.read_bytes()[:-7])
    assert bits(rarely.estimate(event, checkpoint=study, **OPTIONS)) == bits(
        rarely.estimate(walk(), **OPTIONS)
    )


def test_an_answer_to_another_request_is_not_used(tmp_path):
    """As when a later release draws other streams."""
    event = walk(slow_climb)
    for seed in (1, 2):
        rarely.estimate(event, checkpoint=tmp_path / str(seed), max_calls=60, **OPTIONS | {"seed": seed})
    shutil.copy(tmp_path / "2" / "journal" / "0-0.bin", tmp_path / "1" / "journal")
    result = rarely.estimate(event, checkpoint=tmp_path / "1", **OPTIONS)
    assert bits(result) == bits(rarely.estimate(walk(), **OPTIONS))


def test_a_cheap_model_writes_no_more_than_its_share_of_the_time(tmp_path):
    book = journal.Journal(tmp_path, None)
    book._credit = -1.0
    assert not book.wants((0, 0), seconds=0.9 / journal.SHARE, calls=10**9)
    assert book.wants((0, 0), seconds=0.01, calls=1)
    assert book.wants((0, 0), seconds=0.2 / journal.SHARE, calls=10**9)


def test_the_runs_of_a_numeric_model_hold_no_pickle(tmp_path):
    rarely.estimate(walk(), rtol=0.3, seed=1, paths=2, checkpoint=tmp_path / "study")
    with open(tmp_path / "study" / "runs-0.bin", "rb") as file:
        (record,) = records.records_in(file)
    assert '"pickle"' not in json.dumps(record.header)


@pytest.mark.filterwarnings("ignore:The checkpoint .* was made by")
def test_a_checkpoint_of_version_1_opens_and_goes_on(tmp_path):
    """The files are as the first release wrote them: never make them again."""
    shutil.copytree(VERSION_1, tmp_path / "study")
    event = walk(top=2)
    kept = rarely.estimate(event, runs=3, paths=2, checkpoint=tmp_path / "study")
    assert (kept.seed, kept.calls, len(kept.paths)) == (1, 2314, 2)
    assert kept.method == rarely.MonteCarlo(760)
    assert kept.probability == pytest.approx(0.33771929824561403, rel=1e-12)
    more = rarely.estimate(event, runs=5, paths=2, checkpoint=tmp_path / "study")
    assert more.runs[:-2].tolist() == kept.runs.tolist() and more.method == kept.method
