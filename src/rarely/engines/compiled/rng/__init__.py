"""The random generator of compiled models: the methods of `numpy.random.Generator`, at vector speed."""

# Importing these modules gives `rng` its methods.
from rarely.engines.compiled.rng import continuous, discrete, multivariate, selection  # noqa: F401
from rarely.engines.compiled.rng.generator import new_rng, rng_type, seed_rng
from rarely.engines.compiled.rng.stream import fill_normal, fill_uniform

__all__ = ["fill_normal", "fill_uniform", "new_rng", "rng_type", "seed_rng"]
