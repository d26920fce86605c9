"""What `make test-floors` runs, with the oldest release of each dependency that pyproject.toml allows."""

import io
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from dynamic.cases import ruin, ruin_probability
from scipy import stats
from statistics_help import assert_right

import rarely

ROOT = Path(__file__).parent.parent


def release(version):
    return re.sub(r"(\.0)+$", "", version)


def test_every_declared_floor_is_pinned():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    floors = dict(requirement.split(">=") for requirement in declared)
    pins = dict(re.findall(r"^(\S+)==(\S+)$", (ROOT / "constraints-floors.txt").read_text("utf-8"), re.M))
    assert {name: release(pins.get(name, "none")) for name in floors} == {
        name: release(floor) for name, floor in floors.items()
    }


CASES = {
    "dynamic": (rarely.Hitting(ruin("compiled"), above=12, before=0), ruin_probability(12)),
    "arrays": (
        rarely.Endpoint(
            rarely.Markov(
                lambda x, t, rng: np.roll(x, 1) + rng.standard_normal(2), np.zeros(2), mode="compiled"
            ),
            lambda x: np.exp(np.linalg.norm(x)),
            above=np.exp(4.0),
            time=3,
        ),
        stats.chi2.sf(16 / 3, 2),
    ),
    "static": (
        rarely.Static([stats.expon()] * 2, lambda x: x[0] + x[1], above=12, mode="compiled"),
        stats.gamma.sf(12, 2),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_tuned_estimate_is_right_and_is_saved_drawn_and_reported(name, tmp_path):
    event, exact = CASES[name]
    result = rarely.estimate(event, rtol=0.04, seed=1, paths=20, progress=True, checkpoint=tmp_path / "kept")
    assert result.mode == "compiled"
    assert_right(result, exact)
    result.save(tmp_path / "result.nc")
    loaded = rarely.load(tmp_path / "result.nc")
    assert (loaded.interval(), loaded.method) == (result.interval(), result.method)
    assert len(loaded.paths) == len(result.paths) > 0
    loaded.plot().savefig(picture := io.BytesIO(), dpi=30)
    assert picture.getvalue().startswith(b"\x89PNG")
    loaded.report(tmp_path / "page.html")
    assert "data:image/png" in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.slow
def test_a_model_goes_to_other_processes():
    event = rarely.Hitting(ruin("python"), above=3, before=0)
    result = rarely.estimate(event, rarely.MonteCarlo(10_000), runs=1, seed=1, workers=2)
    assert_right(result, ruin_probability(3))
