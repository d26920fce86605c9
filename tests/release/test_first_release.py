"""All that the first release wrote still opens, and a program written for it still runs."""

import json
import math
import warnings

import numpy as np
import pytest
from release import program
from release.frozen import ANSWERS, GALLERY, HOME, METHODS, RUNS, assert_told, copied, study_of
from release.studies import SETTINGS, STUDIES, facts
from statistics_help import assert_close, assert_right

import rarely
from rarely.io.checkpoints import label
from rarely.io.checkpoints.identity import parts_of

OTHER_QUESTIONS = ("quantile", "short-time", "long-time")
ESTIMATES = [name for name in RUNS if study_of(name) not in OTHER_QUESTIONS]
QUICK = ("tuned-killed", "static-finished", "objects-killed")


def sparingly(names, quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.fixture(params=["these bits", pytest.param("other bits", marks=pytest.mark.slow)])
def bits(request, monkeypatch):
    """Other bits stand for a later release, which draws other numbers from the same seed."""
    if request.param == "other bits":
        real = np.random.SeedSequence

        def other(entropy, *, spawn_key=()):
            return real(entropy, spawn_key=(*spawn_key, 7) if spawn_key else ())

        monkeypatch.setattr(np.random, "SeedSequence", other)


@pytest.mark.parametrize("name", ANSWERS)
def test_a_result_file_tells_what_it_did(name):
    assert_told(facts(rarely.load(HOME / "results" / f"{name}.nc")), ANSWERS[name])


@pytest.mark.parametrize(
    ("name", "flags"),
    [("tuned", set()), ("never-reached", {"flat-score"}), ("out-of-budget", {"budget"})],
)
def test_a_result_file_gains_its_flags(name, flags):
    result = rarely.load(HOME / "results" / f"{name}.nc")
    assert result.flags == flags == {warning.flag for warning in result.warnings}


def test_a_result_file_gives_back_states_and_methods():
    loaded = {name: rarely.load(HOME / "results" / f"{name}.nc") for name in ("objects", "tuples", "tuned")}
    assert [result.paths[0].states[-1].height for result in (loaded["objects"], loaded["tuples"])] == [3, 3]
    assert isinstance(loaded["tuned"].method, rarely.GuidedSplitting)


def pasted(text):
    return eval(text, {name: getattr(rarely, name) for name in rarely.__all__ if name[0].isupper()})


PRINTED = [(name, text) for name, texts in METHODS.items() for text in texts if "increment" not in text]


def test_a_printed_method_is_the_saved_one():
    for name in METHODS.keys() - {"potential"}:
        assert pasted(METHODS[name][0]) == rarely.load(HOME / "results" / f"{name}.nc").method
    assert all(pasted(repr(pasted(text))) == pasted(text) for _, text in PRINTED)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "text"), PRINTED, ids=[f"{name}-{text[:12]}" for name, text in PRINTED])
def test_a_printed_method_gives_the_right_answer(name, text):
    result = rarely.estimate(STUDIES[name].call.args[0], pasted(text), rtol=0.12, seed=1)
    assert_right(result, STUDIES[name].exact, resolves=0.3)


@pytest.mark.parametrize("name", sparingly(ESTIMATES, QUICK))
def test_a_checkpoint_keeps_its_runs_and_goes_on_to_the_right_answer(name, tmp_path, bits):
    study, folder, saved = STUDIES[study_of(name)], copied(name, tmp_path), RUNS[name].get("runs-0.bin", [])
    if name.endswith("finished"):
        # A method's preparation is made again, and other bits may change its calls.
        told = {key: fact for key, fact in ANSWERS[study_of(name)].items() if key != "calls"}
        assert_told(facts(study(checkpoint=folder, seed=None)), told)
    else:
        assert any(page.stat().st_size for page in (folder / "journal").iterdir())
    goal = {"runs": None, "rtol": 0.12} if name != "program-killed" else {"runs": 20, "rtol": None}
    result = study(
        checkpoint=folder, seed=None, **goal | ({"runs": 5, "rtol": None} if "static" in name else {})
    )
    assert result.runs[: len(saved)].tolist() == np.exp(saved).tolist() and result.seed == 1
    assert_right(result, study.exact, resolves=0.8 if name == "program-killed" else 0.3)
    if study.call.keywords.get("paths") and saved:
        assert math.isclose(sum(path.weight for path in result.paths), 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in RUNS if name not in ESTIMATES])
def test_a_quantile_or_a_mean_time_goes_on_to_the_right_answer(name, tmp_path, bits):
    study, folder = STUDIES[study_of(name)], copied(name, tmp_path)
    before = {path.read_bytes() for path in folder.rglob("runs-*.bin")}
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = study(checkpoint=folder)
    assert_close(found.value, found.error, study.exact, resolves=0.8 if "long" in name else 0.25)
    if shelved := {path.read_bytes() for path in folder.glob("superseded-*/runs-*.bin")}:
        # The cycles of a long time follow from the bits, and a run is of use only with its own cycles.
        assert "long" in name and shelved == before and any("moved to" in str(one.message) for one in said)
    elif name.endswith("finished"):
        assert_told(found.value, ANSWERS[study_of(name)]["value"])


def test_an_old_checkpoint_still_refuses_an_edited_model(tmp_path, monkeypatch):
    folder = copied("explicit-finished", tmp_path)
    for _ in ("as it was written", "once it has been resumed"):
        with monkeypatch.context() as patch, pytest.raises(ValueError, match=r"SETTINGS\['up'\]` differs"):
            patch.setitem(SETTINGS, "up", 0.3)
            STUDIES["explicit"](checkpoint=folder)
        assert len(STUDIES["explicit"](checkpoint=folder).runs) == 22
    assert json.loads((folder / "study.json").read_text())["identity"] == 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The checkpoint .* by name only")
def test_each_problem_of_the_gallery_is_recognised(tmp_path):
    """A problem's functions count by their code, so they may be moved, but not edited."""

    def check(parts, event):
        stored = {"event": "", "method": None, "seed": 1, "paths": 0, "python": "CPython 3.11.7"}
        subject = {"event": event, "method": None}
        given = stored | {"python": label.PYTHON, "parts": parts_of(**subject)}
        label.checked(tmp_path, stored | {"parts": parts}, given, subject)

    for name in GALLERY["source"]:
        event = rarely.gallery.get(name).event
        for written in GALLERY.values():
            check(written[name], event)
    for written in GALLERY.values():
        with pytest.raises(ValueError, match="another event"):
            check(written["tandem"], rarely.gallery.get("tandem-hard", capacity=30).event)


@pytest.mark.slow
@pytest.mark.parametrize("part", program.PARTS, ids=lambda part: part.__name__)
def test_a_program_for_the_first_release_runs(part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    part()
