"""One small result of each sort, for the tests of files, plots and reports. Each is made once."""

import functools
import warnings

import rarely


def walk(x, t, rng):
    return x + rng.standard_normal(x.shape)


def drifting(x, t, rng):
    return x - 0.3 + rng.standard_normal(x.shape)


def reverting(x, t, rng):
    return 0.5 * x + rng.standard_normal(x.shape)


def plane(x):
    return 0.8 * x[:, 0] + 0.6 * x[:, 2]


def model(step, start=0.0):
    return rarely.Markov(step, start, mode="vectorized")


HITTING = rarely.Hitting(model(drifting, 1.0), above=10.0, before=0.0)
ENDPOINT = rarely.Endpoint(model(walk), above=12.0, time=10)
STATIC = rarely.Static(3, plane, above=4.0, mode="vectorized")
_FAR = rarely.NormalMixture((rarely.Bump((32.0, 0.0, 24.0)),))

_CALLS = {
    "hitting": (HITTING, rarely.AdaptiveSplitting(300, 0.5), {"runs": 3, "paths": 40}),
    "endpoint": (ENDPOINT, rarely.Genealogical(1000, alpha=1.1), {"runs": 24, "paths": 100}),
    "below": (
        rarely.Hitting(model(drifting, -1.0), below=-6.0, before=0.0),
        rarely.FixedEffort(200, (-2, -4)),
        {"runs": 1, "paths": 20},
    ),
    "static": (STATIC, rarely.AdaptiveSplitting(1000, 0.5), {"runs": 2, "paths": 50}),
    "deep": (
        rarely.Static(3, plane, above=40.0, mode="vectorized"),
        rarely.ImportanceSampling(5000, _FAR),
        {"runs": 2},
    ),
    "steady": (
        rarely.SteadyState(model(reverting), above=2.0),
        rarely.MonteCarlo(100),
        {"runs": 2, "paths": 5},
    ),
    "certain": (
        rarely.Hitting(model(walk, 5.0), above=1.0, before=0.0),
        rarely.MonteCarlo(50),
        {"runs": 1, "paths": 5},
    ),
    "zero": (ENDPOINT, rarely.MonteCarlo(100), {"runs": 1, "paths": 5}),
    "no-runs": (ENDPOINT, rarely.MonteCarlo(100), {"max_calls": 5}),
    "no-method": (HITTING, None, {"max_calls": 5}),
}
NAMES = list(_CALLS)


@functools.cache
def sample(name):
    event, method, options = _CALLS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rarely.ReliabilityWarning)
        return rarely.estimate(event, method, seed=1, **options)
