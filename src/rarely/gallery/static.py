"""Functions of random inputs: the benchmarks of structural reliability, and a problem of counting."""

import math

import numpy as np
from numpy.random import Generator

import rarely
from rarely import checks
from rarely.gallery import answers
from rarely.gallery.problem import Problem, within_range


def linear(dimension: int = 2, threshold: float = 6.0) -> Problem:
    def diagonal(x: np.ndarray) -> float:
        return x.sum() / math.sqrt(len(x))

    return Problem(
        summary=f"The sum of {dimension:g} standard normals is {threshold:g} standard deviations high",
        source="Engelund and Rackwitz (1993)",
        event=rarely.Static(checks.count("dimension", dimension), diagonal, above=threshold),
        exact_log10=answers.normal_tail_log10(threshold),
    )


def four_branch(threshold: float = -4.0) -> Problem:
    """A series system with four separate failure modes."""

    def margin(x: np.ndarray) -> float:
        along, across = (x[0] + x[1]) / math.sqrt(2), x[0] - x[1]
        return min(3 + 0.1 * across**2 - abs(along), 7 / math.sqrt(2) - abs(across))

    within_range("threshold", threshold, over=-25, up_to=3)
    # Past `edge` the straight branches fail; within it, integrate the tail of the curved ones.
    edge = 3.5 - threshold / math.sqrt(2)
    roots, weights = np.polynomial.legendre.leggauss(200)
    curved = [math.erfc((3 + 0.2 * u**2 - threshold) / math.sqrt(2)) for u in edge * roots]
    density = np.exp(-((edge * roots) ** 2) / 2) / math.sqrt(2 * math.pi)
    return Problem(
        summary=f"The least of four margins of two standard normals is {threshold:g} or less",
        source="Waarts (2000)",
        event=rarely.Static(2, margin, below=threshold),
        exact=math.erfc(edge / math.sqrt(2)) + edge * float(weights * density @ curved),
    )


def cone(dimension: int = 20, threshold: float = 0.95) -> Problem:
    """The false alarm of a watermark detector. The event is a double cone, whose tip is the origin."""
    from scipy.special import betainc

    def alignment(x: np.ndarray) -> float:
        return abs(x[0]) / math.sqrt((x * x).sum())

    within_range("dimension", dimension, over=1, whole=True)
    within_range("threshold", threshold, over=0, up_to=1)
    return Problem(
        summary=f"A random direction in {dimension:g} dimensions has a cosine of {threshold:g} with one axis",
        source="Cérou, Del Moral, Furon and Guyader (2012)",
        event=rarely.Static(dimension, alignment, above=threshold),
        exact=float(betainc((dimension - 1) / 2, 0.5, 1 - threshold**2)),
    )


def decoy() -> Problem:
    """The score leads along the first input, while the second is far more likely to cause the event."""

    def load(x: np.ndarray) -> float:
        return max(x[0], 0.1 * x[1] if x[1] < 3.5 else 0.35 + 5.65 * (x[1] - 3.5))

    first, second = (10 ** answers.normal_tail_log10(z) for z in (6.0, 4.5))
    return Problem(
        summary="The larger of two loads reaches 6, and the likelier one gives no warning",
        source="after Breitung (2019)",
        event=rarely.Static(2, load, above=6.0),
        exact=first + second - first * second,
    )


def exponential_sum(terms: int = 10, threshold: float = 45.0) -> Problem:
    from scipy import stats

    def total(x: np.ndarray) -> float:
        return x.sum()

    within_range("terms", terms, over=0, whole=True)
    return Problem(
        summary=f"The sum of {terms:g} unit exponentials is {threshold:g} or more",
        source="the gamma distribution",
        event=rarely.Static([stats.expon()] * int(terms), total, above=threshold),
        exact=float(stats.gamma.sf(threshold, terms)),
    )


def knapsack(items: int = 50, capacity: int = 100, moves: str = "normal") -> Problem:
    """The probability times 2^items counts the solutions. `moves="flip"` uses Lagnoux's lazy chain."""
    from scipy import stats

    within_range("items", items, over=0, up_to=1000, whole=True)
    within_range("capacity", capacity, over=0, up_to=10**5, whole=True)
    checks.choice("moves", moves, ("normal", "flip"))
    items, capacity = int(items), int(capacity)

    def weight(x: np.ndarray) -> float:
        total = 0.0
        for i in range(items):
            total += (i + 1) * x[i]
        return total

    def bits(rng: Generator) -> np.ndarray:
        return rng.integers(0, 2, items)

    def flip(x: np.ndarray, rng: Generator) -> np.ndarray:
        if rng.random() < 0.5:
            i = rng.integers(0, items)
            x[i] = 1 - x[i]
        return x

    ways = np.append(1.0, np.zeros(capacity))  # to reach each total
    for item in range(1, min(items, capacity) + 1):
        ways[item:] = ways[item:] + ways[:-item]
    inputs = rarely.Sampler(bits, kernel=flip) if moves == "flip" else [stats.bernoulli(0.5)] * items
    return Problem(
        summary=f"A random choice among the weights 1 to {items} totals {capacity} or less",
        source="Lagnoux (2006)",
        event=rarely.Static(inputs, weight, below=capacity),
        exact=ways.sum() / 2**items,
    )


PROBLEMS = [linear, four_branch, cone, decoy, exponential_sum, knapsack]
