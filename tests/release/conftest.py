import warnings

import pytest

import rarely


@pytest.fixture(autouse=True)
def quiet():
    """The runs here are small, and the files may be of another Python than this one."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rarely.ReliabilityWarning)
        warnings.filterwarnings("ignore", "The checkpoint .* was made by")
        yield
