"""Keeps `pytest.approx` from passing on any two tiny numbers."""

import numpy as np
import pytest

_approx = pytest.approx


def approx(expected, rel=None, abs=None, **options):
    """By default it allows a difference of 1e-12, which is more than many of our probabilities."""
    values = np.asarray(list(expected.values()) if isinstance(expected, dict) else expected)
    if abs is None and values.dtype.kind == "f":
        assert not ((values != 0) & (np.abs(values) < 1e-9)).any(), (
            f"give approx rel= and abs=0 for {expected}"
        )
    return _approx(expected, rel=rel, abs=abs, **options)


pytest.approx = approx
