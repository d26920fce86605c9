"""Marks for single cases of a parametrized test. What has no mark runs in `make test`."""

import pytest


def quick(*values):
    """A case for `make test`."""
    return pytest.param(*values)


def slow(*values):
    """A case for `make test-slow`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def validation(*values):
    """A costly case for `make validate`. A cheaper one of the same kind stays in the other tiers."""
    return pytest.param(*values, marks=pytest.mark.validation)
