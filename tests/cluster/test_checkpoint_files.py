import argparse
import collections
import dataclasses
import errno
import functools
import importlib.util
import json
import os
import shutil
import subprocess
import sys
import types
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas
import pytest
from cluster.simulators import WALK, bits, position, program, slow_climb, walk
from scipy import stats

import rarely
from rarely.backends.numba.functions import Miscompiled
from rarely.estimators import study as study_module
from rarely.flags import Doubt
from rarely.io.checkpoints import journal, records
from rarely.io.checkpoints.identity import parts_of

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


def holding(thing):
    return walk(lambda x, t, rng: x + len([thing]))


def record(value, kind=(("tag", "i1"), ("drift", "f8"))):
    """With padding, whose bytes may be anything."""
    kind = np.dtype(list(kind), align=True)
    records = np.frombuffer(bytearray(os.urandom(kind.itemsize)), kind)
    records["tag"], records["drift"] = 1, value
    return records


class Settings(dict):
    def __init__(self, drift):
        self.drift = drift


class Slotted:
    __slots__ = "drift"

    def __init__(self, drift):
        self.drift = drift

    def step(self, x, t, rng):
        return x + self.drift


def module_with(drift):
    (module := types.ModuleType("settings")).drift = drift
    return module


def chosen_from(table, value):
    return {"all": table, "chosen": table[value > 0.55]}


def closure(table):
    return lambda x, t, rng: x + table[0]


@pytest.mark.parametrize(
    "made_from",
    [
        lambda value: walk(closure([value])),
        lambda value: walk(closure(np.full(5000, value))),
        lambda value: walk(closure(dict.fromkeys(range(99), value))),
        lambda value: walk(Simulator(value).step),
        lambda value: walk(Slotted(value).step),
        lambda value: holding(Simulator({"a": {"b": [value]}}).step),
        lambda value: holding({"drift": value}.get),
        lambda value: holding(np.full(3, value).dot),
        lambda value: holding(stats.norm(value).rvs),
        lambda value: holding(record(value)),
        lambda value: holding(record(value)[0]),
        lambda value: holding(record(value).view(np.recarray)[0]),
        lambda value: holding(
            np.array([(1.0, 2.0)], [(name, "f8") for name in ("ab" if value < 0.55 else "ba")])[0]
        ),
        lambda value: holding(np.ma.masked_less([0.55, 1e20], value)),
        lambda value: holding(types.MappingProxyType({"a": np.insert(np.zeros(5000), 2500, value)})),
        lambda value: holding(collections.deque([Simulator(np.insert(np.zeros(5000), 2500, value))])),
        lambda value: holding(Settings(value)),
        lambda value: holding(pandas.Series([1.0], index=[value])),
        lambda value: holding(module_with(value)),
        lambda value: holding(type("Magnet", (), {"_field_strength": value})),
        lambda value: holding(chosen_from([(1, 2), (3, 4)], value)),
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


def test_a_counter_in_a_large_dict_hides_no_constant(tmp_path, monkeypatch):
    for number in range(50):
        monkeypatch.setitem(SETTINGS, f"rate {number}", 1.0)
    test_a_changed_constant_is_another_event_but_a_counter_is_not(tmp_path, monkeypatch)


def test_an_argument_that_a_class_gains_counts_only_where_it_is_given():
    fields = [("clock", object, None)]
    later = dataclasses.make_dataclass("Markov", fields, bases=(rarely.Markov,), frozen=True)
    later.__module__ = rarely.Markov.__module__
    first = parts_of(model=rarely.Markov(slow_climb, 1.0))
    assert parts_of(model=later(slow_climb, 1.0)) == first
    assert parts_of(model=later(slow_climb, 1.0, clock=abs))["model"] != first["model"]


@pytest.mark.parametrize("folder", ["work-packages", "site-packages"])
def test_an_edited_model_is_refused_whatever_its_folder_is_called(tmp_path, monkeypatch, folder):
    (tmp_path / folder).mkdir()
    file = tmp_path / folder / "model.py"
    file.write_text("UP = 0.3\ndef step(x, t, rng):\n    return x + (1.0 if rng.random() < UP else -1.0)\n")
    spec = importlib.util.spec_from_file_location("model", file)
    monkeypatch.setitem(sys.modules, "model", model := importlib.util.module_from_spec(spec))
    spec.loader.exec_module(model)
    rarely.estimate(walk(model.step), checkpoint=tmp_path / "study", **OPTIONS)
    model.UP = 0.4
    assert_refused(tmp_path / "study", "step: UP` differs", walk(model.step))


def test_a_program_is_known_by_its_files_wherever_they_are(tmp_path):
    def parts(place, script, **options):
        (tmp_path / place).mkdir()
        return parts_of(
            event=rarely.Hitting(program(tmp_path / place, script, **options), position, above=3, before=0)
        )

    assert parts("a", WALK) == parts("b", WALK, timeout=9) != parts("c", WALK.replace("3", "4"))


@pytest.mark.slow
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


STRAYS = [".DS_Store", "._runs-0.bin", "Thumbs.db", "study (1).json", "runs-0 (1).bin", ".notes.tmp"]


def strew(folder, names):
    folder.mkdir(exist_ok=True)
    for place in [folder, *(path for path in folder.rglob("*") if path.is_dir())]:
        for name in names:
            (place / name).write_text("stray")
    return {path for path, data in contents(folder).items() if data == b"stray"}


@pytest.mark.parametrize("question", ["estimate", "quantile"])
def test_strays_are_ignored_and_left_wherever_they_lie(tmp_path, question):
    def ask(**options):
        if question == "estimate":
            return bits(rarely.estimate(walk(), **OPTIONS | options))
        event = rarely.Static(1, lambda x: x[:, 0], above=1, mode="vectorized")
        return repr(rarely.quantile(event, 0.1, rarely.MonteCarlo(500), rtol=0.3, seed=1, **options))

    strew(study := tmp_path / "study", STRAYS)
    assert ask(checkpoint=study) == ask()
    strays = strew(
        study, [*STRAYS, "0-2 (1).bin", "0-2-copy.bin", "runs-old.bin", "runs-00.bin", "notes.txt"]
    )
    (study / "runs-1.bin").mkdir()
    assert ask(checkpoint=study) == ask() and strays <= contents(study).keys()


def test_strays_beside_the_files_of_a_program(tmp_path):
    event = rarely.Hitting(program(tmp_path), position, above=2, before=0)
    options = {"method": rarely.MonteCarlo(4), "runs": 1, "seed": 1, "checkpoint": tmp_path / "study"}
    first = rarely.estimate(event, **options)
    (tmp_path / "study" / "folders" / "mine").mkdir()
    strays = strew(tmp_path / "study", STRAYS) | strew(tmp_path / "start", [".DS_Store"])
    assert bits(rarely.estimate(event, **options)) == bits(first) and all(path.exists() for path in strays)


def test_without_posix_the_lock_of_windows_is_taken_or_the_checkpoint_refused(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "fcntl", None)
    monkeypatch.setitem(sys.modules, "msvcrt", None)
    assert_refused(tmp_path / "study", "needs the file locks of POSIX or Windows")
    assert not (tmp_path / "study").exists()
    taken = []

    def locking(file, mode, size):
        if taken:
            raise OSError(errno.EACCES, "Permission denied")
        taken.append((mode, size))

    monkeypatch.setitem(sys.modules, "msvcrt", types.SimpleNamespace(locking=locking, LK_NBLCK=2))
    assert len(rarely.estimate(walk(), checkpoint=tmp_path / "study", **OPTIONS).runs) == 2 and taken == [
        (2, 1)
    ]
    assert_refused(tmp_path / "study", "in use by another process")


def test_the_flags_of_a_pilot_are_kept(tmp_path, monkeypatch):
    def choose(pilot):
        pilot.notes.append(Doubt("starved-route", "Some new words."))
        return rarely.MonteCarlo(500)

    for chooser in (choose, None):
        monkeypatch.setattr(study_module, "choose", chooser)
        result = rarely.estimate(walk(top=2), runs=1, seed=1, checkpoint=tmp_path / "study")
        assert result.flags == {"starved-route"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_label_may_be_saved_by_any_editor(study, encoding):
    text = (study / "study.json").read_text()
    (study / "study.json").write_text(text, encoding=encoding, newline="\r\n")
    assert bits(rarely.estimate(walk(), checkpoint=study, **OPTIONS)) == bits(
        rarely.estimate(walk(), **OPTIONS)
    )


def test_runs_of_code_that_was_compiled_wrongly_are_put_aside(study, monkeypatch):
    saved, run, refusals = (study / "runs-0.bin").read_bytes(), study_module.Study.run, []

    def found_out(self):
        refusals.append(self.factory.refusal)
        if self.factory.refusal is None:
            raise Miscompiled("it differs")
        run(self)

    monkeypatch.setattr(study_module.Study, "run", found_out)
    with pytest.warns(UserWarning, match="saved runs are not used"):
        assert len(rarely.estimate(walk(), checkpoint=study, **OPTIONS | {"runs": 1}).runs) == 1
    rarely.estimate(walk(), checkpoint=study, **OPTIONS)
    assert refusals == [None, "it differs", "it differs"]
    assert [path.read_bytes() for path in study.glob("superseded-*/*")] == [saved]


def test_the_first_releases_runs_of_a_jump_in_tenths_are_put_aside(tmp_path):
    event = rarely.Hitting(
        rarely.Jump(lambda x: (1, 1), [0.1, -0.1], 0.1, mode="python"), above=0.3, before=0
    )
    options = {"method": rarely.MonteCarlo(20), "seed": 1, "checkpoint": tmp_path / "study"}
    rarely.estimate(event, runs=2, **options)
    label = json.loads((tmp_path / "study" / "study.json").read_text())
    del label["identity"]
    (tmp_path / "study" / "study.json").write_text(json.dumps(label))
    with pytest.warns(UserWarning, match="misjudged sums of fractions"):
        assert len(rarely.estimate(event, runs=1, **options).runs) == 1


def test_the_runs_of_another_study_are_refused(study):
    rarely.estimate(walk(settled_climb), checkpoint=study.with_name("other"), **OPTIONS)
    shutil.copy(study.with_name("other") / "runs-0.bin", study)
    assert_refused(study, "runs-0.bin .*of another study")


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
