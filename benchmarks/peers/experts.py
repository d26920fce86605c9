"""The models from the field as an expert writes them: Numba loops that allocate nothing, biased by hand.

Each takes a count and a generator, and returns its steps and then its results. A sampler's results are one
estimate a path.
"""

import math

import numba
import numpy as np

FUTILE_FACTORS = 0.35, 2.85  # on the two conversions: the best pair for weighted Gillespie simulation
SIZES, FAILURE_RATES = np.repeat([3, 5], [4, 6]), 1 / np.repeat([2000.0, 6000.0], [4, 6])


@numba.njit
def futile_cycle(paths, rng, making, undoing):
    """Kuwahara and Mura (2008). Each enzyme is free or bound, so four numbers hold the state."""
    estimates, steps = np.zeros(paths), 0
    for path in range(paths):
        substrate, product, kinase_bound, phosphatase_bound, clock, weight = 50, 50, False, False, 0.0, 1.0
        while product > 25:
            first, second = 1.0 if kinase_bound else substrate, 1.0 if phosphatase_bound else product
            makes, undoes = 0.1 * kinase_bound, 0.1 * phosphatase_bound
            total = first + second + makes + undoes
            clock += rng.standard_exponential() / total
            if clock > 100:
                break
            biased = first + second + making * makes + undoing * undoes
            point, weight, steps = biased * rng.random(), weight * biased / total, steps + 1
            if point < first:
                substrate, kinase_bound = substrate + (1 if kinase_bound else -1), not kinase_bound
            elif point < first + second:
                product, phosphatase_bound = product + (1 if phosphatase_bound else -1), not phosphatase_bound
            elif point < first + second + making * makes:
                product, kinase_bound, weight = product + 1, False, weight / making
            else:
                substrate, phosphatase_bound, weight = substrate + 1, False, weight / undoing
        estimates[path] = weight if product <= 25 else 0.0
    return steps, estimates


@numba.njit
def database(cycles, rng, failure_share):
    """Simple failure biasing (Goyal et al. 1992) of the cycles from all up. The share 0 leaves them plain."""
    estimates, steps, down = np.zeros(cycles), 0, np.zeros(10, np.int64)
    for cycle in range(cycles):
        down[:], weight, waiting = 0, 1.0, 0
        while True:
            failing = 0.0
            for group in range(10):
                failing += FAILURE_RATES[group] * (SIZES[group] - down[group])
            own = failing / (failing + 1) if waiting else 1.0
            used, group, steps = failure_share if waiting and failure_share else own, 0, steps + 1
            if rng.random() >= used:
                while not down[group]:
                    group += 1
                down[group], waiting, weight = down[group] - 1, waiting - 1, weight * (1 - own) / (1 - used)
                if not waiting:
                    break
                continue
            point = failing * rng.random()
            while group < 9:
                point -= FAILURE_RATES[group] * (SIZES[group] - down[group])
                if point < 0:
                    break
                group += 1
            down[group], waiting, weight = down[group] + 1, waiting + 1, weight * own / used
            if down[group] == 3:
                estimates[cycle] = weight
                break
    return steps, estimates


@numba.njit
def ruin(paths, rng):
    """The exponential tilt of Siegmund (1976), which is optimal. Claims and premiums swap means."""
    estimates, steps = np.empty(paths), 0
    for path in range(paths):
        deficit = 0.0
        while deficit < 80:
            deficit += 1.25 * rng.standard_exponential() - rng.standard_exponential()
            steps += 1
        estimates[path] = math.exp(-deficit / 5)
    return steps, estimates


@numba.njit
def two_channels(steps, rng):
    x, y, spread = -0.9, 0.0, math.sqrt(0.1 / 8.67)
    for _ in range(steps):
        low, high = y - 1 / 3, y - 5 / 3
        barrier, dip = 3 * math.exp(-x * x - low * low), -3 * math.exp(-x * x - high * high)
        right, left = -5 * math.exp(-((x - 1) ** 2) - y * y), -5 * math.exp(-((x + 1) ** 2) - y * y)
        along = 0.8 * x**3 - 2 * (x * (barrier + dip) + (x - 1) * right + (x + 1) * left)
        across = 0.8 * low**3 - 2 * (low * barrier + high * dip + y * (right + left))
        x += spread * rng.standard_normal() - 0.05 * along
        y += spread * rng.standard_normal() - 0.05 * across
    return steps, x


@numba.njit(inline="always")
def _velocity(x, slope, span, padded, velocity):
    """At x + span slope. Copies of the ends lie beside the ring, so that no index wraps."""
    for i in range(32):
        padded[i + 2] = x[i] + span * slope[i]
    padded[0], padded[1], padded[34] = padded[32], padded[33], padded[2]
    for i in range(32):
        velocity[i] = padded[i + 1] * (padded[i + 3] - padded[i]) + 64 - padded[i + 2]


@numba.njit
def lorenz(steps, rng):
    x, padded, dt = np.sin(np.arange(32.0) ** 2), np.zeros(35), 0.005
    k1, k2, k3, k4 = np.zeros(32), np.zeros(32), np.zeros(32), np.zeros(32)
    for _ in range(steps):
        _velocity(x, k4, 0.0, padded, k1)
        _velocity(x, k1, dt / 2, padded, k2)
        _velocity(x, k2, dt / 2, padded, k3)
        _velocity(x, k3, dt, padded, k4)
        for i in range(32):
            x[i] += dt / 6 * (k1[i] + 2 * (k2[i] + k3[i]) + k4[i]) + 0.01 * rng.standard_normal()
    return steps, x[0]
