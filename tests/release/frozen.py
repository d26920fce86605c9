"""What the first release wrote: see `write.py`."""

import json
import shutil
from pathlib import Path

HOME = Path(__file__).with_name("0.1.0")
ANSWERS, GALLERY, METHODS, RUNS = (
    json.loads((HOME / f"{name}.json").read_text()) for name in ("answers", "gallery", "methods", "runs")
)


def copied(checkpoint, place):
    return Path(shutil.copytree(HOME / "checkpoints" / checkpoint, Path(place, checkpoint)))


def study_of(checkpoint):
    return checkpoint.partition("-killed")[0].removesuffix("-finished")


def assert_told(found, expected, place="it"):
    """The same, but for the last bits of what is worked out from the stored numbers."""
    if isinstance(expected, dict):
        for name in expected:
            assert_told(found[name], expected[name], f"{place}.{name}")
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_told(*pair, place)
    elif isinstance(expected, float) and found != expected:
        assert repr(found) == repr(expected) or abs(found - expected) <= 1e-9 * abs(expected) < 1e300, place
    else:
        assert found == expected, place
