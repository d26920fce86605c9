"""The committor of a Markov state model whose states are cells (Metzner et al. 2009).

The weighted moves out of a cell give its chances of going to each other one, of ending, and its mean reward.
The committor solves h = reward + T h. The tree and h are fitted in turn: the next tree explains what each
move says of the committor where it began.

Each run gives an estimate of the flow out of a cell. They count by their numbers of moves there, so a
route that only one run has seen is never lost.
"""

import math
from dataclasses import dataclass

import numpy as np

from rarely import jit
from rarely.backends.numba.threads import mapped
from rarely.methods.cells import CLOCK, GUIDE, INDEX, OWN_INPUTS, SCORE, Tree
from rarely.methods.rounding import significant
from rarely.tuning.steering.chain import AbsorbingChain
from rarely.tuning.steering.exploring import FEW_VALUES
from rarely.tuning.steering.partition import Binned, grow
from rarely.tuning.steering.sample import Sample, Starts, joined

_MOST_CELLS = 1000  # the solve may take their cube
_MOVES_A_CELL, _LEAST_MOVES = 60, 20  # small cells pay: a large one hides the growth of h across it
# Where the climb is made by very rare moves, a cell must be this many times larger still, to hold several.
_VERY_RARE, _LARGER = 1000.0, 4
_TREES = 3  # in a fit; a fourth seldom changes the cells
_FLOOR = 0.01  # of the probability: h is no lower, so the usual paths keep this share of the copies
_PRIOR = 0.15  # the variance of log h that a continuous input is taken to be worth, where a regime is worth 1
_EFFORT_ROUNDS = 4  # a lower effort on the way makes it cheaper from the start, and so on
_MATTERING = (2, 16)  # how many of a state's continuous numbers, and of its regimes, are taken to matter
_LEAST_EFFORT, _MOST_EFFORT = 0.03, 6.0  # so that a wrong effort can cost only so much
_ROUGH = 1.4  # the rule for efforts is no better than this factor, so it acts only on what is beyond
_REGRESSED = 30_000  # moves, for the index
_RIDGE, _SLIGHT = 1e-4, 0.01  # inputs may repeat each other; and a weight this far under the largest is noise
_LEAK = 1e-9  # the chance that any move ends its path, so that cells with no way out have a committor too


@dataclass(frozen=True, eq=False)
class Committor:
    tree: Tree
    values: np.ndarray  # one a cell
    efforts: np.ndarray  # the same: see `_efforts`
    probability: float
    starts: list[Starts]  # of each run
    sample: Sample  # all the moves. The rest has an entry for each:
    cells: np.ndarray  # where it began,
    chances: np.ndarray  # its share of the moves from there, under the model's own law,
    gains: np.ndarray  # its reward plus the committor after it,
    fluxes: np.ndarray  # and how often a path makes it, given the event

    @property
    def time_to_come(self) -> float:
        """In a long run: from a random moment in the event, the mean time in it until the cycle ends."""
        return float(self.in_event @ (self.gains - self.sample.rewards / 2))

    @property
    def in_event(self) -> np.ndarray:
        """Each move's share of all the reward."""
        parts = self.fluxes * self.sample.rewards / np.maximum(self.gains, 1e-300)
        return np.asarray(parts / max(parts.sum(), 1e-300))

    def at(self, starts: Starts) -> np.ndarray:
        return _at_starts(self.tree, self.values, starts)


def _at_starts(tree: Tree, values: np.ndarray, starts: Starts) -> np.ndarray:
    return np.asarray(starts.hit + starts.undecided * values[tree.cells(starts.inputs)])


def fit_committor(
    samples: list[Sample],
    starts: list[Starts],
    timed: bool,
    lifetime: float,
    earlier: Committor | None,
    threads: int,
) -> Committor | None:
    """None if the moves show no way to the event.

    Unless `timed`, the cells ignore the clock. A finite `lifetime` then stands for a deadline that the runs
    did not reach: paths end at that mean age.
    """
    sample, runs = joined(samples), np.repeat(np.arange(len(samples)), [len(one.ended) for one in samples])
    columns = _informative(sample.before, timed)
    survivals = np.full(len(runs), 1 - _LEAK) * ~sample.ended
    if lifetime < math.inf:
        survivals *= np.exp((sample.before[:, CLOCK] - sample.after[:, CLOCK]) / lifetime)
    model = _Model(sample, runs, survivals, starts, threads)
    inputs = mapped(lambda column: Binned.of(column, sample.before[:, column]), columns, threads)
    ratios = np.exp(np.minimum(sample.log_ratios, 50.0))
    fit = (
        None
        if earlier is None
        else model.solved(earlier.tree, _cells_of(earlier.tree, sample.before, threads))
    )
    for _ in range(_TREES - (fit is not None)):
        targets, index, used = np.zeros(len(runs)), np.empty(0), inputs
        if fit is not None:
            targets = _targets(fit, ratios)
            if len(columns) > 1 and len(index := _index(fit, columns, targets)):
                used = [*inputs, Binned.of(INDEX, _weighted_sums(sample.before, index))]
        rare = 0.0 if fit is None else min(fit.fluxes @ (fit.gains > _VERY_RARE * fit.values[fit.cells]), 1.0)
        size = int(np.clip(len(runs) / _MOVES_A_CELL / (1 + _LARGER * rare), 2, _MOST_CELLS))
        splits, cells = grow(used, targets, _priors(used), size, _LEAST_MOVES)
        if (better := model.solved(Tree(splits, index), cells)) is None:
            break
        fit = better
    return fit


def _cells_of(tree: Tree, inputs: np.ndarray, threads: int) -> np.ndarray:
    return np.concatenate(mapped(tree.cells, np.array_split(inputs, threads), threads))


def _informative(inputs: np.ndarray, timed: bool) -> list[int]:
    """The guide, and the inputs that vary and do not just repeat an earlier one."""
    some, kept = np.nan_to_num(inputs[:: 1 + len(inputs) // 8192]), dict[bytes, int]()
    for column in (GUIDE, *range(inputs.shape[1])):
        if column == GUIDE or ((timed or column != CLOCK) and (some[:, column] != some[0, column]).any()):
            kept.setdefault(abs(some[:, column]).tobytes() if column != CLOCK else b"", column)
    return list(kept.values())


def _priors(inputs: list[Binned]) -> list[float]:
    """The guide and the index matter, and the time often does. Of many numbers, most will not."""
    worth, regimes = (
        {GUIDE: 4.0, INDEX: 4.0, SCORE: 1.0, CLOCK: 1.0},
        [one.values <= FEW_VALUES for one in inputs],
    )
    numbers = [is_regime for one, is_regime in zip(inputs, regimes, strict=True) if one.column >= OWN_INPUTS]
    return [
        worth.get(one.column, min(_MATTERING[is_regime] / max(numbers.count(is_regime), 1), 1.0))
        * (1.0 if is_regime else _PRIOR)
        for one, is_regime in zip(inputs, regimes, strict=True)
    ]


def _index(fit: Committor, columns: list[int], targets: np.ndarray) -> np.ndarray:
    """Weights of the inputs: the regression of log h on them, where the flux is. Empty if that fails."""
    rows = np.arange(0, len(targets), 1 + len(targets) // _REGRESSED)
    weights = np.sqrt(np.bincount(fit.cells, fit.fluxes) / np.maximum(np.bincount(fit.cells), 1))[
        fit.cells[rows]
    ]
    weights /= max(weights.sum(), 1e-300)
    with np.errstate(all="ignore"):
        values = fit.sample.before[rows][:, columns]
        values -= weights @ values
        units = np.maximum(np.sqrt(weights @ values**2), 1e-150)
        values /= units
        products = (values.T * weights) @ values + _RIDGE * np.eye(len(columns))
    if not np.isfinite(products).all():
        return np.empty(0)
    slopes, index = np.linalg.solve(products, (weights * targets[rows]) @ values), np.zeros(max(columns) + 1)
    index[columns] = [
        significant(weight, 3) for weight in slopes * (abs(slopes) > _SLIGHT * abs(slopes).max()) / units
    ]
    return np.trim_zeros(index, "b") if np.count_nonzero(index) > 1 else np.empty(0)


@jit.cached
def _weighted_sums(inputs: np.ndarray, index: np.ndarray) -> np.ndarray:
    """An input of no weight may be infinite."""
    sums = np.zeros(len(inputs))
    for row in range(len(inputs)):
        for column in range(len(index)):
            sums[row] += index[column] * inputs[row, column] if index[column] else 0.0
    return sums


def _targets(fit: Committor, ratios: np.ndarray) -> np.ndarray:
    """Each move is an unbiased estimate of h before it. Its mean with the fitted h always has a logarithm."""
    return np.asarray(np.log(fit.values.take(fit.cells) + ratios * fit.gains))


class _Model:
    """A move counts by the root of the weight before it.

    The whole weight would leave a cell to its few heaviest states, and none would leave it to the rarest. The
    root errs toward the event, so a route gets its trial.
    """

    def __init__(
        self, sample: Sample, runs: np.ndarray, survivals: np.ndarray, starts: list[Starts], threads: int
    ) -> None:
        """`runs` and `survivals` have an entry for each move."""
        self.sample, self.survivals, self.starts, self._threads = sample, survivals, starts, threads
        roots = np.exp(np.clip(sample.log_weights, -660.0, 30.0) / 2)
        weights = np.array([roots**2, roots * np.exp(np.clip(sample.log_ratios, -700.0, 30.0))])
        self._moves = runs, weights, np.array([survivals, sample.rewards])

    def solved(self, tree: Tree, cells: np.ndarray) -> Committor | None:
        """`cells` are those in which the moves began."""
        sample, count, later = self.sample, tree.size, _cells_of(tree, self.sample.after, self._threads)
        chances, visits, (ends, rewards) = _flows(cells, count, *self._moves)
        chain = AbsorbingChain(cells, later, chances * self.survivals, ends)
        values = chain.gathered(rewards)
        probability = np.mean([one.weights @ _at_starts(tree, values, one) for one in self.starts])
        if not probability > 1e-290:
            return None
        first = self.starts[-1]
        starting = np.bincount(tree.cells(first.inputs), first.weights * first.undecided, count) * values
        efforts = _efforts(chain, values, starting)
        true_gains = sample.rewards + self.survivals * values.take(later)
        values = np.maximum(values, _FLOOR * probability / self.starts[0].weights.sum())
        gains = sample.rewards + self.survivals * values.take(later)
        fluxes = (visits / probability).take(cells) * chances * true_gains
        return Committor(
            tree, values, efforts, float(probability), self.starts, sample, cells, chances, gains, fluxes
        )


def _efforts(chain: AbsorbingChain, values: np.ndarray, starting: np.ndarray) -> np.ndarray:
    """Where a path has little variance and much time before it, as in a side well, fewer copies do.

    They go as the root of the second moment to come over the cost to come (Rath et al. 2022). Each factor of
    e that h has yet to climb is taken to add 1 to that moment. `starting` is the flux from the starts.
    """
    values, efforts = np.maximum(values, 1e-300), np.ones(len(values))
    moments = 1 + math.log(values.max()) - np.log(values)
    for _ in range(_EFFORT_ROUNDS):
        worth = np.sqrt(moments * values * efforts / chain.gathered(efforts * values))
        worth /= np.average(worth, weights=starting + 1e-300)
        efforts = np.clip(worth / np.clip(worth, 1 / _ROUGH, _ROUGH), _LEAST_EFFORT, _MOST_EFFORT)
    return efforts


@jit.cached
def _flows(
    cells: np.ndarray, count: int, runs: np.ndarray, weights: np.ndarray, moves: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each move's share of those from its cell; then by cell, the slices that a path begins there, and two
    rows for the chance of ending and the mean reward.

    `weights` are two rows: of each move toward those slices, and toward its share. `moves` has their
    survivals and their rewards.
    """
    counts, sums = np.zeros((count, runs[-1] + 1)), np.zeros((2, count, runs[-1] + 1))
    for i, cell in enumerate(cells):
        counts[cell, runs[i]] += 1
        sums[0, cell, runs[i]] += weights[0, i]
        sums[1, cell, runs[i]] += weights[1, i]
    shares = counts / np.maximum(counts.sum(axis=1), 1.0).reshape(-1, 1)
    visits, totals = (sums * shares).sum(axis=2)
    totals = np.maximum(totals, 1e-308)
    chances, outcomes = np.empty(len(cells)), np.zeros((2, count))
    for i, cell in enumerate(cells):
        chances[i] = chance = weights[1, i] * shares[cell, runs[i]] / totals[cell]
        outcomes[0, cell] += chance * (1 - moves[0, i])
        outcomes[1, cell] += chance * moves[1, i]
    return chances, visits, outcomes
