"""The random generator of compiled models: the methods of `numpy.random.Generator`, at vector speed."""

# Importing these modules gives `rng` its methods.
from rarely.backends.numba.random import (
    continuous,  # noqa: F401
    discrete,  # noqa: F401
    multivariate,  # noqa: F401
    selection,  # noqa: F401
)
from rarely.backends.numba.random.generator import new_rng, rng_type, seed_rng
from rarely.backends.numba.random.stream import fill_normal, fill_uniform

__all__ = ["fill_normal", "fill_uniform", "new_rng", "rng_type", "seed_rng"]
