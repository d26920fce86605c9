"""The source of draws: the methods of `numpy.random.Generator`, compiled, at vector speed.

Every law is made from the bits, uniforms, exponentials and normals of a `stream`, whose own laws `widening`
can change. `generator` is the `rng` that compiled models get, and `replay` hands the same draws to Python.
"""

# Importing these modules gives `rng` its methods.
from rarely.backends.draws import (
    continuous,  # noqa: F401
    discrete,  # noqa: F401
    multivariate,  # noqa: F401
    selection,  # noqa: F401
)
from rarely.backends.draws.generator import new_rng, rng_type, seed_rng
from rarely.backends.draws.stream import fill_normal, fill_uniform

__all__ = ["fill_normal", "fill_uniform", "new_rng", "rng_type", "seed_rng"]
