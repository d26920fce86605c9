"""Do the intervals of `sensitivity`, `calibrate` and `sweep` hold?

Each problem is a function `make`, the values to ask at, and the exact ln P as a function of them.
"""

import argparse
import math
import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special, stats

import rarely


class Problem(NamedTuple):
    make: Callable
    at: dict
    log_probability: Callable

    def slope(self, name):
        """By a difference of the exact answer: between the neighbours of a whole number, and up from 0."""
        value = self.at[name]
        step = 1 if isinstance(value, int) else 1e-5 * abs(value) or 1e-12
        ends = (value - step if value else value, value + step)
        low, high = (self.log_probability(**self.at | {name: end}) for end in ends)
        return (high - low) / (ends[1] - ends[0])


def overflow(arrivals=0.5, service=1.0, size=20, mode="auto"):
    queue = rarely.Jump(lambda n: (arrivals, service), [1, -1], start=1, mode=mode)
    return rarely.Hitting(queue, above=size, before=0)


def log_overflow(arrivals=0.5, service=1.0, size=20):
    return math.log((service / arrivals - 1) / ((service / arrivals) ** size - 1))


def backlog(load, size=15, mode="auto"):
    return rarely.SteadyState(rarely.Jump(lambda n: (load, 1.0 * (n > 0)), [1, -1], 0, mode=mode), above=size)


def burst(rate, mode="auto"):
    return rarely.Endpoint(rarely.Jump(lambda n: (rate,), [1], 0, mode=mode), above=25, time=4.0)


def reverting(pull, centre, noise=1.0, dt=0.05, mode="auto"):
    model = rarely.Diffusion(lambda x, t: pull * (centre - x), noise, 0.0, dt=dt, mode=mode)
    return rarely.Endpoint(model, above=3.5, time=2.0)


def log_reverting(pull, centre, noise=1.0, dt=0.05):
    """Heun's scheme makes an autoregression of it."""
    z, steps = pull * dt, round(2 / dt)
    kept = 1 - z + z * z / 2
    variance = noise**2 * dt * (1 - z / 2) ** 2 * (1 - kept ** (2 * steps)) / (1 - kept**2)
    return special.log_ndtr((centre * (1 - kept**steps) - 3.5) / math.sqrt(variance))


def drifting(drift, mode="auto"):
    return rarely.Hitting(
        rarely.Diffusion(lambda x, t: -drift, 1.0, 1.0, dt=0.1, mode=mode), above=8.0, before=0.0
    )


def log_drifting(drift):
    return math.log(math.expm1(2 * drift) / math.expm1(16 * drift))


def oscillator(stiffness, damping, mode="auto"):
    """The noise drives only the velocity."""

    def drift(x, t):
        return x[1], -stiffness * x[0] - damping * x[1]

    model = rarely.Diffusion(drift, [0.0, 1.0], (0.0, 0.0), dt=0.05, mode=mode)
    return rarely.Endpoint(model, lambda x: x[0], above=2.0, time=2.0)


def log_oscillator(stiffness, damping):
    pull = 0.05 * np.array([[0.0, 1.0], [-stiffness, -damping]])
    kept, kick = np.eye(2) + pull + pull @ pull / 2, (np.eye(2) + pull / 2)[:, 1:] * math.sqrt(0.05)
    settled, left = linalg.solve_discrete_lyapunov(kept, kick @ kick.T), np.linalg.matrix_power(kept, 40)
    return special.log_ndtr(-2.0 / math.sqrt((settled - left @ settled @ left.T)[0, 0]))


def margin(strength, spread, limit=0.0):
    inputs = [stats.norm(strength, 3.0), stats.norm(20.0, spread)]
    return rarely.Static(inputs, lambda x: x[:, 0] - x[:, 1], below=limit, mode="vectorized")


def log_margin(strength, spread, limit=0.0):
    return special.log_ndtr((limit + 20 - strength) / math.hypot(3, spread))


def bounded(top):
    """The support moves, which a likelihood ratio would miss."""
    return rarely.Static(
        [stats.uniform(0, top), stats.norm()], lambda x: x.sum(axis=1), above=6.0, mode="vectorized"
    )


def log_bounded(top):
    def stop_loss(a):
        return stats.norm.pdf(a) - a * stats.norm.sf(a)

    return math.log((stop_loss(6 - top) - stop_loss(6)) / top)


def walk(drift=0.2, spread=1.0, limit=14.0):
    def step(x, t, rng):
        return x + drift + spread * rng.standard_normal(len(x))

    return rarely.Endpoint(rarely.Markov(step, 0.0, mode="vectorized"), above=limit, time=8)


def log_walk(drift=0.2, spread=1.0, limit=14.0):
    return special.log_ndtr((8 * drift - limit) / spread / math.sqrt(8))


def shocks(chance, limit=12.0):
    """A walk with a rare shock, which is a second route to the event."""

    def step(x, t, rng):
        return x + rng.standard_normal(len(x)) + 12.0 * (rng.random(len(x)) < chance)

    return rarely.Endpoint(rarely.Markov(step, 0.0, mode="vectorized"), above=limit, time=5)


def log_shocks(chance, limit=12.0):
    counts = np.arange(6)
    return math.log(stats.binom.pmf(counts, 5, chance) @ stats.norm.sf((limit - 12 * counts) / math.sqrt(5)))


SENSITIVITIES = {
    "jump-hitting": Problem(overflow, {"arrivals": 0.5, "service": 1.0}, log_overflow),
    "jump-endpoint": Problem(burst, {"rate": 2.0}, lambda rate: stats.poisson.logsf(24, 4 * rate)),
    "jump-steady": Problem(backlog, {"load": 0.4}, lambda load: 15 * math.log(load)),
    "jump-size": Problem(overflow, {"size": 20}, log_overflow),
    "diffusion-endpoint": Problem(reverting, {"pull": 1.0, "centre": 0.3}, log_reverting),
    "diffusion-hitting": Problem(drifting, {"drift": 0.8}, log_drifting),
    "diffusion-velocity": Problem(oscillator, {"stiffness": 2.0, "damping": 1.0}, log_oscillator),
    "static-laws": Problem(margin, {"strength": 45.0, "spread": 4.0}, log_margin),
    "static-support": Problem(bounded, {"top": 2.0}, log_bounded),
    "markov": Problem(walk, {"spread": 1.0, "limit": 14.0}, log_walk),
    "markov-zero": Problem(shocks, {"chance": 0.0}, log_shocks),
}
# Each with its bounds, for the probability 1e-6.
CALIBRATIONS = {
    "calibrate-static": Problem(
        lambda strength: margin(strength, 4.0), {"strength": (30.0, 70.0)}, lambda s: log_margin(s, 4.0)
    ),
    "calibrate-jump": Problem(overflow, {"arrivals": (0.2, 0.9)}, log_overflow),
}
SWEEPS = {
    "sweep-jump": Problem(overflow, {"arrivals": np.linspace(0.4, 0.6, 10)}, log_overflow),
    "sweep-shocks": Problem(shocks, {"chance": [0.0, 1e-9, 3e-9, 1e-8, 3e-8, 1e-7, 3e-7]}, log_shocks),
    "sweep-static": Problem(
        lambda strength: margin(strength, 4.0),
        {"strength": np.linspace(38, 52, 10)},
        lambda strength: log_margin(strength, 4.0),
    ),
}


def verdicts(name, seed, rtol):
    """For each interval: its label, the answer, its value and the exact one."""
    options = {"rtol": rtol, "seed": seed, "workers": 1}
    if problem := SENSITIVITIES.get(name):
        for key, slope in rarely.sensitivity(problem.make, problem.at, **options).items():
            yield f"{name}: {key}", slope, float(slope), problem.slope(key)
    elif problem := CALIBRATIONS.get(name):
        found, (bounds,) = rarely.calibrate(problem.make, 1e-6, problem.at, **options), problem.at.values()
        yield (
            name,
            found,
            float(found),
            optimize.brentq(lambda v: problem.log_probability(v) - math.log(1e-6), *bounds),
        )
    else:
        problem = SWEEPS[name]
        (values,), swept = problem.at.values(), rarely.sweep(problem.make, problem.at, **options)
        for value, result in zip(values, swept.results, strict=True):
            yield name, result, result.probability, math.exp(problem.log_probability(value))


def main():
    parser = argparse.ArgumentParser(prog="python -m validation.parameters", description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression that the names must match")
    parser.add_argument("--seeds", type=int, default=100, help="a sweep gets a fifth as many")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--rtol", type=float, default=0.1)
    options = parser.parse_args()
    warnings.simplefilter("ignore", rarely.ReliabilityWarning)
    print("| problem | intervals | held | flagged | mean over exact, less 1 | worst, in half-widths |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    for name in filter(re.compile(options.only).search, SENSITIVITIES | CALIBRATIONS | SWEEPS):
        rows = {}
        for seed in range(math.ceil(options.seeds / (5 if name in SWEEPS else 1))):
            for label, answer, value, exact in verdicts(name, options.first_seed + seed, options.rtol):
                low, high = answer.interval()
                miss = abs(value - exact) / ((high - low) / 2)
                rows.setdefault(label, []).append(
                    (low <= exact <= high, not answer.reliable, value / exact - 1, miss)
                )
        for label, table in rows.items():
            held, flagged, errors, misses = np.transpose(table)
            bias = f"{np.nanmean(errors):+.2%} ± {stats.sem(errors, nan_policy='omit'):.2%}"
            counts = f"{len(held)} | {held.sum():.0f} | {flagged.sum():.0f}"
            print(f"| {label} | {counts} | {bias} | {np.nanmax(misses):.1f} |", flush=True)


if __name__ == "__main__":
    main()
