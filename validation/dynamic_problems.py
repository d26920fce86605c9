"""Hitting and Endpoint problems unlike the gallery's, each with an answer that needs no simulation."""

import math

import numpy as np
from scipy import linalg, optimize, sparse, stats
from scipy.sparse.linalg import spsolve

import rarely

PROBLEMS = {}


def problem(build):
    PROBLEMS[build.__name__.replace("_", "-")] = build
    return build


def _gaussian(x, t, rng):
    return x + rng.standard_normal()


def _jump_chance(rates, moves, start, hit, failed):
    """The chance of a hit before a failure, from the linear system over the states in between."""
    places, waiting, entries, direct = {start: 0}, [start], [], {}
    while waiting:
        x = waiting.pop()
        for rate, move in zip(rates(x), moves, strict=True):
            y, share = tuple(a + b for a, b in zip(x, move, strict=True)), rate / sum(rates(x))
            if rate and hit(y):
                direct[places[x]] = direct.get(places[x], 0.0) + share
            elif rate and not failed(y):
                waiting += [y] * (y not in places)
                entries.append((share, places[x], places.setdefault(y, len(places))))
    shares, rows, columns = zip(*entries, strict=True)
    system = sparse.identity(len(places)) - sparse.csc_matrix((shares, (rows, columns)), (len(places),) * 2)
    return spsolve(system.tocsc(), np.array([direct.get(i, 0.0) for i in range(len(places))]))[0]


def _grid_passage(kernel, low, high, start, steps, points=1200):
    """The chance of passing `high` within `steps`, for a chain whose next state has the law `kernel(x)`."""
    edges = np.linspace(low, high, points + 1)
    law = kernel(np.append((edges[1:] + edges[:-1]) / 2, start)[:, None])
    moves, leaves, chances = -np.diff(law.sf(edges), axis=1), law.sf(high)[:, 0], np.zeros(points + 1)
    for _ in range(steps):
        chances = leaves + moves @ chances[:-1]
    return chances[-1]


@problem
def gamma_sum():
    """Skewed steps."""
    model = rarely.Markov(lambda x, t, rng: x + rng.exponential(), 0.0)
    return rarely.Endpoint(model, above=65.0, time=25), stats.gamma.sf(65, 25)


@problem
def short_gamma_sum():
    """The light side of skewed steps."""
    model = rarely.Markov(lambda x, t, rng: x + rng.exponential(), 0.0)
    return rarely.Endpoint(model, below=10.0, time=35), stats.gamma.cdf(10, 35)


@problem
def coins():
    """Ties at every step."""
    model = rarely.Markov(lambda x, t, rng: x + (rng.random() < 0.2), 0)
    return rarely.Endpoint(model, above=36, time=60), stats.binom.sf(35, 60, 0.2)


@problem
def crash():
    """A price, whose noise shrinks with it."""
    model = rarely.Markov(lambda x, t, rng: x * math.exp(0.02 * rng.standard_normal()), 100.0)
    return rarely.Endpoint(model, below=16.0, time=250), stats.norm.cdf(math.log(0.16) / math.sqrt(0.1))


@problem
def bubble():
    """A price, whose noise grows a thousandfold."""
    model = rarely.Markov(lambda x, t, rng: x * math.exp(0.2 * rng.standard_normal()), 1.0)
    return rarely.Endpoint(model, above=1500.0, time=40), stats.norm.sf(math.log(1500) / math.sqrt(1.6))


@problem
def persistent_sum():
    """The sum of a persistent signal, which the score alone does not show."""

    def step(x, t, rng):
        signal = 0.9 * x[0] + rng.standard_normal()
        return signal, x[1] + signal

    spread = math.sqrt(sum(((1 - 0.9**k) / 0.1) ** 2 for k in range(1, 61)))
    event = rarely.Endpoint(rarely.Markov(step, (0.0, 0.0)), lambda x: x[1], above=400.0, time=60)
    return event, stats.norm.sf(400 / spread)


@problem
def forgetful():
    """Only the last few of many steps matter."""
    model = rarely.Markov(lambda x, t, rng: 0.8 * x + rng.standard_normal(), 0.0)
    return rarely.Endpoint(model, above=9.0, time=400), stats.norm.sf(9 * 0.6)


@problem
def either_side():
    """Two modes, one twenty times the other."""
    model = rarely.Markov(lambda x, t, rng: x + 0.05 + rng.standard_normal(), 0.0)
    exact = stats.norm.sf(28.5 / math.sqrt(30)) + stats.norm.sf(31.5 / math.sqrt(30))
    return rarely.Endpoint(model, abs, above=30.0, time=30), exact


@problem
def ten_dimensions():
    """An array for a state."""
    model = rarely.Markov(lambda x, t, rng: x + rng.standard_normal(10), np.zeros(10))
    return rarely.Endpoint(model, lambda x: (x * x).sum(), above=1100.0, time=20), stats.chi2.sf(55, 10)


@problem
def tiny_units():
    model = rarely.Markov(lambda x, t, rng: 0.95 * x + 1e-18 * rng.standard_normal(), 0.0)
    spread = math.sqrt((1 - 0.95**80) / (1 - 0.95**2))
    return rarely.Endpoint(model, below=-18e-18, time=40), stats.norm.sf(18 / spread)


@problem
def random_start():
    """Half of the variance is in the start, far from zero."""
    model = rarely.Markov(_gaussian, lambda rng: 1e9 + 3 * rng.standard_normal())
    return rarely.Endpoint(model, above=1e9 + 27, time=16), stats.norm.sf(27 / 5)


@problem
def seasons():
    """Noise that depends on the time."""
    model = rarely.Markov(lambda x, t, rng: x + (1.1 + math.sin(t / 4)) * rng.standard_normal(), 0.0)
    spread = math.sqrt(sum((1.1 + math.sin(t / 4)) ** 2 for t in range(50)))
    return rarely.Endpoint(model, above=52.0, time=50), stats.norm.sf(52 / spread)


@problem
def busy_lines():
    """A queue with no limit on servers, at one moment."""
    model = rarely.Jump(lambda n: (5.0, 1.0 * n), [1, -1], 0)
    return rarely.Endpoint(model, above=24, time=6.0), stats.poisson.sf(23, 5 * -math.expm1(-6))


@problem
def energy():
    """A sum of squares of a persistent signal."""

    def step(x, t, rng):
        signal = 0.7 * x[0] + rng.standard_normal()
        return signal, x[1] + signal * signal

    lower = np.tril(0.7 ** np.abs(np.subtract.outer(np.arange(40), np.arange(40))))
    weights, threshold = linalg.svdvals(lower) ** 2, 400.0
    # Inverting the Laplace transform along a line near its saddle point.
    line = 0.42 / weights.max() + 1j * np.linspace(-3, 3, 60_001)
    values = np.exp(-0.5 * np.log(1 - 2 * np.outer(line, weights)).sum(axis=1) - line * threshold) / line
    event = rarely.Endpoint(rarely.Markov(step, (0.0, 0.0)), lambda x: x[1], above=threshold, time=40)
    return event, values.real.sum() * 1e-4 / (2 * math.pi)


@problem
def three_long_waits():
    """Often one draw alone is nearly as rare as the event."""
    model = rarely.Markov(lambda x, t, rng: x + rng.exponential(), 0.0)
    return rarely.Endpoint(model, above=30.0, time=3), stats.gamma.sf(30, 3)


@problem
def steep_climb():
    """Long steps against a strong drift. `before` takes a share of 1e-6 from Lundberg's answer."""
    model = rarely.Markov(lambda x, t, rng: x + rng.exponential() - 2.5, 0.0)
    rate = optimize.brentq(lambda r: math.exp(-2.5 * r) - (1 - r), 0.1, 1)
    return rarely.Hitting(model, above=25.0, before=-15.0), (1 - rate) * math.exp(-25 * rate)


@problem
def white_noise_maximum():
    """One draw makes the event, at any of the steps."""
    model = rarely.Markov(lambda x, t, rng: rng.standard_normal(), 0.0)
    return rarely.Hitting(model, above=6.0, within=50), 50 * stats.norm.sf(6)


@problem
def running_maximum():
    model = rarely.Markov(lambda x, t, rng: max(x, rng.standard_normal()), 0.0)
    return rarely.Endpoint(model, above=6.0, time=50), 50 * stats.norm.sf(6)


@problem
def peak_so_far():
    """The event is decided long before its time, by a part of the state that is not the score."""

    def step(x, t, rng):
        signal = 0.8 * x[0] + rng.standard_normal()
        return signal, max(x[1], signal)

    event = rarely.Endpoint(rarely.Markov(step, (0.0, 0.0)), lambda x: x[1], above=10.0, time=60)
    return event, _grid_passage(lambda x: stats.norm(0.8 * x, 1), -10.0, 10.0, 0.0, 60)


@problem
def heavy_tail():
    """Cauchy steps: one big jump does it, and splitting cannot help."""
    model = rarely.Markov(lambda x, t, rng: x + rng.standard_cauchy(), 0.0)
    return rarely.Endpoint(model, above=2e4, time=8), stats.cauchy.sf(2e4 / 8)


@problem
def insurer():
    """Ruin with exponential claims (Cramér and Lundberg), before a surplus that makes it negligible."""
    model = rarely.Markov(lambda x, t, rng: x + 1.5 * rng.exponential() - rng.exponential(), 45.0)
    return rarely.Hitting(model, below=0.0, before=90.0), math.exp(-45 / 3) / 1.5


@problem
def huge_units():
    """A gambler's ruin in steps of 1e40."""
    model = rarely.Markov(lambda x, t, rng: x + (1e40 if rng.random() < 0.4 else -1e40), 3e40)
    return rarely.Hitting(model, above=44.5e40, before=0.5e40), (1.5**3 - 1) / (1.5**45 - 1)


@problem
def streak():
    """A run of 30 successes in 200 tries: one failure undoes all."""
    moves = np.zeros((31, 31))
    moves[:30, 0], moves[np.arange(30), np.arange(1, 31)], moves[30, 30] = 0.5, 0.5, 1.0
    model = rarely.Markov(lambda x, t, rng: x + 1 if rng.random() < 0.5 else 0, 0)
    return rarely.Hitting(model, above=30, within=200), np.linalg.matrix_power(moves, 200)[0, 30]


@problem
def flood():
    """A mean-reverting level, at any time in a long stretch."""
    model = rarely.Markov(lambda x, t, rng: 0.9 * x + rng.standard_normal(), 0.0)
    exact = _grid_passage(lambda x: stats.norm(0.9 * x), -14, 14, 0.0, 500)
    return rarely.Hitting(model, above=14.0, within=500), exact


@problem
def sprint():
    """A tight deadline."""
    exact = _grid_passage(lambda x: stats.norm(x), -20, 30, 0.0, 25, 2000)
    return rarely.Hitting(rarely.Markov(_gaussian, 0.0), above=30.0, within=25), exact


@problem
def overflow_today():
    """A queue that overflows by a deadline."""
    rates = np.diag([1.0] * 25, 1) + np.diag([2.0] * 24 + [0.0], -1)
    rates -= np.diag(rates.sum(axis=1))
    model = rarely.Jump(lambda n: (1.0, 2.0 * (n > 0)), [1, -1], 0)
    return rarely.Hitting(model, above=25, within=40.0), linalg.expm(40 * rates)[0, 25]


@problem
def spares():
    """Five of eight repairable parts down together, where failures are slow and repairs quick."""

    def rates(down):
        return 0.002 * (8 - down[0]), 1.0 * (down[0] > 0)

    moves = [(1,), (-1,)]
    exact = _jump_chance(rates, moves, (1,), lambda x: x[0] >= 5, lambda x: x[0] == 0)
    return rarely.Hitting(rarely.Jump(rates, moves, (1,)), lambda x: x[0], above=5, before=0), exact


@problem
def two_kinds_of_part():
    """The system fails with five of either kind down; the kind that fails less often is repaired slowly."""

    def rates(down):
        return 0.05, 0.01, 2.0 * (down[0] > 0), 0.25 * (down[1] > 0)

    moves = [(1, 0), (0, 1), (-1, 0), (0, -1)]
    exact = _jump_chance(rates, moves, (1, 0), lambda x: max(x) >= 5, lambda x: max(x) == 0)
    return rarely.Hitting(rarely.Jump(rates, moves, (1, 0)), lambda x: max(x), above=5, before=0), exact


@problem
def three_queues():
    """The total in a line of three queues."""

    def rates(x):
        return 1.0, 3.0 * (x[0] > 0), 2.5 * (x[1] > 0), 2.8 * (x[2] > 0)

    moves = [(1, 0, 0), (-1, 1, 0), (0, -1, 1), (0, 0, -1)]
    exact = _jump_chance(rates, moves, (1, 0, 0), lambda x: sum(x) >= 24, lambda x: sum(x) == 0)
    model = rarely.Jump(rates, moves, (1, 0, 0))
    return rarely.Hitting(model, lambda x: x[0] + x[1] + x[2], above=24, before=0), exact


@problem
def bursts():
    """A queue fed by a source that is seldom on: the hidden phase matters."""

    def rates(x):
        return 0.2 + 2.3 * x[1], 1.5, 0.05 * (1 - x[1]), 0.6 * x[1]

    moves = [(1, 0), (-1, 0), (0, 1), (0, -1)]
    exact = _jump_chance(rates, moves, (1, 0), lambda x: x[0] >= 45, lambda x: x[0] == 0)
    return rarely.Hitting(rarely.Jump(rates, moves, (1, 0)), lambda x: x[0], above=45, before=0), exact


@problem
def outbreak():
    """A subcritical epidemic that reaches 150 cases in all, while the score hides how many are infectious."""

    def rates(x):
        return 0.55 * x[0], 1.0 * x[0]

    moves = [(1, 1), (-1, 0)]
    exact = _jump_chance(rates, moves, (1, 1), lambda x: x[1] >= 150, lambda x: x[0] == 0)
    model = rarely.Jump(rates, moves, (1, 1))
    return rarely.Hitting(model, lambda x: x[1], above=150, before=lambda x: x[0] == 0), exact


@problem
def two_routes():
    """The first queue fills more readily at first, but the second is the one that overflows."""

    def rates(x):
        return 1.0, (1.2 if x[0] < 8 else 6.0) * (x[0] > 0), 0.3, 0.7 * (x[1] > 0)

    moves = [(1, 0), (-1, 0), (0, 1), (0, -1)]
    exact = _jump_chance(rates, moves, (1, 0), lambda x: max(x) >= 20, lambda x: max(x) == 0)
    return rarely.Hitting(rarely.Jump(rates, moves, (1, 0)), lambda x: max(x), above=20, before=0), exact


@problem
def plateaus():
    """A score that shows only every fourth step of the way."""
    model = rarely.Markov(lambda x, t, rng: x + (1 if rng.random() < 0.35 else -1), 1)
    odds = 0.65 / 0.35
    return rarely.Hitting(model, lambda x: x // 4, above=8, before=lambda x: x == 0), (odds - 1) / (
        odds**32 - 1
    )


@problem
def survivor():
    """A walk that stays in a strip for 400 steps: the score is the time."""
    inside = np.diag([0.5] * 8, 1) + np.diag([0.5] * 8, -1)
    model = rarely.Markov(lambda x, t, rng: (x[0] + (1 if rng.random() < 0.5 else -1), x[1] + 1), (0, 0))
    event = rarely.Hitting(model, lambda x: x[1], above=400, before=lambda x: abs(x[0]) == 5)
    return event, np.linalg.matrix_power(inside, 399)[4].sum()


@problem
def own_guide():
    """The user's guide, on a scale of its own."""
    model = rarely.Markov(lambda x, t, rng: 0.9 * x + rng.standard_normal(), 0.0)
    event = rarely.Endpoint(model, above=12.0, time=30, guide=lambda x, t: 1e3 * x * 0.9 ** (30 - t) - 5)
    return event, stats.norm.sf(12 / math.sqrt((1 - 0.81**30) / 0.19))
