import runpy
import shutil
from pathlib import Path

import pytest
from statistics_help import assert_right

import rarely

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_c_simulator_gives_the_gamblers_ruin(tmp_path):
    example = runpy.run_path(EXAMPLES / "outbreak" / "outbreak.py")
    event = example["outbreak"](tmp_path, cases=4)
    result = rarely.estimate(event, rarely.FixedEffort(500, [2, 3]), runs=1, seed=1, workers=2)
    assert_right(result, example["exact"](4), resolves=0.5)


@pytest.mark.validation
def test_the_third_party_simulator_gives_the_gamblers_ruin():
    pytest.importorskip("ciw")
    example = runpy.run_path(EXAMPLES / "ciw_queue.py")
    result = rarely.estimate(example["overflow"](3), rarely.FixedEffort(800, [2]), runs=1, seed=1, workers=2)
    assert_right(result, example["exact"](3), resolves=0.5)
    assert not any("randomness" in warning for warning in result.warnings)
