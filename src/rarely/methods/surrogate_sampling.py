"""Importance sampling in two phases, with a surrogate as its control variate (double sampling: Neyman 1938).

1. M candidates come from a proposal q, and weigh w = phi / (q M). Only the surrogate sees them.
2. They are put in order of its prediction, and cut into strata of equal total *effort* e. Two are drawn from
   each stratum in proportion to e, and get the true score. With n draws, each weighs w sum(e) / (n e).

The estimate is the total weight of the draws in the event. It is unbiased for any surrogate, as no effort
is 0. Strata of the prediction do what subtracting it would, and keep all weights positive: only where the
surrogate is wrong is one draw of a stratum in the event and the other not.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from rarely import checks
from rarely.flags import Doubt
from rarely.methods.importance_sampling import check_normal_space
from rarely.methods.method import Method
from rarely.methods.mixture import NormalMixture, draw_mixture, log_likelihood_ratios
from rarely.methods.surrogate import Surrogate, predicted_margins, squared_distances, warped
from rarely.problem import Kind, Problem, StaticProblem
from rarely.results.run import SMALL_EFFECTIVE_SIZE
from rarely.results.variance import eve_indices
from rarely.smc.observers import Fields, Observer, Observers
from rarely.smc.static_engine import StaticEngine

MOST_NUMBERS = 2**27  # in all the candidates of a run
CAUTION = 1.5  # times the surrogate's own standard deviation, which is often too small
_BLUNDERS = 0.02  # the chance of a wrong side that is allowed for even where the surrogate is sure
_FALL = 2.5  # the power of the probability by which that allowance falls, outward from the predicted event
_DEFENSIVE = 0.25  # the least effort, over the mean: no weight is then far over that of the proposal alone
_BEST = 0.02  # the share of the candidates that stands for the event, if fewer are predicted to be in it
_UNSEEN = 1.5  # twice this is the "rule of three": how many wrong sides a sample may miss at 95%
_FEW_WEIGHTS, _ROUGHEST = 15.0, 0.5  # effective weights, and a relative error, that leave a run in doubt
_LED_ASTRAY = Doubt(
    "few-weights",
    "A few weights carry the estimate, or would if they had been drawn: the surrogate predicts the score "
    "poorly near the event. Allow more calls, or give a smoother score.",
)


@dataclass(frozen=True, repr=False)
class SurrogateSampling(Method):
    """Importance sampling of a `Static` event with a costly score, where a surrogate chooses whom to score.

    The true score decides, so the estimate is unbiased however poor the surrogate is. A good one makes it
    precise. The pilot chooses this method, and learns its settings, when calls are few or slow.

    Parameters
    ----------
    particles : int
        The calls of the true score in one run, all in one batch. An even number, and at least 20.
    proposal : NormalMixture
        From which the candidates are drawn. It must reach every part of the event.
    surrogate : Surrogate
        Predicts the score of each candidate.
    candidates : int, default 20,000
        How many the surrogate sees in one run.

    Examples
    --------
    A standard normal is over 4 with probability 3.17e-5.

    >>> event = rarely.Static(1, lambda x: x[:, 0], above=4.0, mode="vectorized")
    >>> rough = rarely.Surrogate(points=[[0], [2], [4], [6]], scores=[0.1, 1.9, 4.1, 6.0])
    >>> method = rarely.SurrogateSampling(200, rarely.NormalMixture([rarely.Bump(mean=[4])]), rough)
    >>> 2.5e-5 < rarely.estimate(event, method, runs=1, seed=1).probability < 4e-5
    True
    """

    proposal: NormalMixture
    surrogate: Surrogate
    candidates: int = 20_000

    _kinds = (Kind.STATIC,)
    _least_particles = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("candidates", checks.count("candidates", self.candidates, self.particles))
        if self.particles % 2:
            raise ValueError(f"particles must be even, since they are drawn in pairs, not {self.particles}")
        for name, kind in ("proposal", NormalMixture), ("surrogate", Surrogate):
            if not isinstance(getattr(self, name), kind):
                raise TypeError(f"{name} must be a {kind.__name__}, not {getattr(self, name)!r:.80}")
        if (size := len(self.surrogate.points[0])) != (proposed := len(self.proposal.bumps[0].mean)):
            raise ValueError(f"surrogate has {size} inputs, where proposal has {proposed}")
        if self.candidates * size > MOST_NUMBERS:
            raise ValueError(f"candidates times inputs must be at most {MOST_NUMBERS:,}: make more runs")

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        assert isinstance(problem, StaticProblem)
        check_normal_space(self.proposal, problem)

    def _run(self, engine: Any, observers: Observers) -> None:
        candidates = Candidates.drawn(engine, self.proposal, self.surrogate, self.candidates)
        strata, problem = Strata(candidates, self.particles), engine.problem
        distinct, places = np.unique(chosen := strata.drawn(engine.rng), return_inverse=True)
        scores = engine.scores(candidates.z[distinct])[places]
        # The bands of curves come from these groups, which would hide the first phase if stratified.
        eves = engine.rng.permutation(eve_indices(self.particles))
        observers.finish_inputs(candidates.z[chosen], scores, strata.log_weights[chosen], eves)
        if (is_in := scores >= problem.target).any():
            true = warped(self.surrogate, problem.sign * scores) - warped(self.surrogate, problem.threshold)
            observers.add(_StratifiedVariance(candidates, strata, chosen, is_in, problem.sign * true))


@dataclass(frozen=True, eq=False)
class Candidates:
    """Weighted draws of a proposal, from the likeliest to be in the event to the least likely."""

    z: np.ndarray
    log_weights: np.ndarray
    margins: np.ndarray  # how far inside the event each is predicted to be
    deviations: np.ndarray  # of those, as the surrogate gives them
    depths: np.ndarray  # the margins, in cautious standard deviations
    # The probability of the candidates up to each, over that of the predicted event: its log, or 0 if less.
    log_excesses: np.ndarray

    @classmethod
    def drawn(
        cls, engine: StaticEngine, proposal: NormalMixture, surrogate: Surrogate, count: int
    ) -> "Candidates":
        draw_mixture(proposal, z := engine.normals(count), engine.rng)
        inside, deviations = predicted_margins(surrogate, z, engine.problem)
        with np.errstate(over="ignore"):
            depths = (inside / (CAUTION * deviations)).clip(-1e100, 1e100)
        z, depths = z[order := np.argsort(-depths, kind="stable")], depths[order]
        log_weights = log_likelihood_ratios(proposal, z) - math.log(count)
        log_totals = np.logaddexp.accumulate(log_weights)
        last = max(int(np.count_nonzero(depths >= 0)) - 1, int(_BEST * count))
        return cls(
            z,
            log_weights,
            inside[order],
            deviations[order],
            depths,
            np.maximum(log_totals - log_totals[last], 0.0),
        )

    @property
    def log_doubts(self) -> np.ndarray:
        """The log of each one's chance to be on the other side than predicted.

        It is capped, or the ordinary inputs, which are far likelier than the event, would get all the effort.
        """
        return np.minimum(special.log_ndtr(-abs(self.depths)), math.log(0.5) - 2 * self.log_excesses)

    @property
    def log_efforts(self) -> np.ndarray:
        """Weight times the standard deviation of being in the event: Neyman's allocation."""
        log_blunders = math.log(_BLUNDERS) - 2 * _FALL * self.log_excesses
        # The root of a tiny doubt, over a large probability, would still take most draws: so a steeper cap.
        log_doubts = np.minimum(self.log_doubts, math.log(0.5) - 4 * self.log_excesses)
        log_variances = log_doubts + np.log1p(-np.exp(log_doubts))
        return self.log_weights + np.logaddexp(log_variances, log_blunders) / 2


class Strata:
    """Equal parts of the candidates' total effort, two draws to each."""

    def __init__(self, candidates: Candidates, draws: int) -> None:
        efforts = np.exp((log_efforts := candidates.log_efforts) - log_efforts.max())
        least = _DEFENSIVE * efforts.mean()
        # Those whose effort is raised weigh less than their neighbours, so they get strata of their own.
        self._order, efforts = np.argsort(efforts < least, kind="stable"), np.maximum(efforts, least)
        self._chances = efforts * (draws / efforts.sum())  # how often each is drawn, on average
        self._ends, self._draws = np.cumsum(self._chances[self._order]), draws
        self.log_weights = candidates.log_weights - np.log(self._chances)  # of each, if it is drawn

    def drawn(self, rng: np.random.Generator) -> np.ndarray:
        places = 2 * (np.arange(self._draws) // 2 + rng.random(self._draws))
        return self._order[np.searchsorted(self._ends[:-1], places, side="right")]

    def variance(self, values: np.ndarray) -> float:
        """Of the sum over the draws, if each candidate had this value."""
        ends, values = np.append(0.0, self._ends), values[self._order]
        totals = np.append(0.0, np.cumsum(np.diff(ends) * values))
        by_stratum = np.diff(np.interp(np.arange(0, self._draws + 1, 2), ends, totals))
        return float((np.diff(ends) * values**2).sum() - (by_stratum**2).sum() / 2)


@dataclass
class _StratifiedVariance(Observer):
    """Replaces the variance from Eve indices, which knows nothing of the strata.

    The differences within pairs give an unbiased variance, but one that is too small just when the draws have
    missed a heavy part of the event. So it is raised to the variance that the strata would have, if each
    candidate had the same residual as the nearest draw. Pairs that all agree do not show that the surrogate
    is never wrong: one more wrong side is counted than was seen, and the interval has room for three.
    """

    candidates: Candidates
    strata: Strata
    chosen: np.ndarray
    is_in: np.ndarray  # of each draw, as is the next
    true_margins: np.ndarray

    def record(self, fields: Fields) -> None:
        candidates, chosen = self.candidates, self.chosen
        log_total = np.logaddexp.reduce(self.strata.log_weights[chosen][self.is_in])
        sizes = np.exp(np.minimum(self.strata.log_weights - log_total, 100.0))
        shares = sizes[chosen] * self.is_in
        squares = (shares[::2] - shares[1::2]) ** 2
        second_phase = max(squares.sum(), self.strata.variance(sizes * self._imputed()))
        as_candidates = np.exp(np.minimum(candidates.log_weights[chosen] - log_total, 100.0))
        first_phase = max((shares * as_candidates).sum() - 1 / len(sizes), 0.0)
        usual = shares[candidates.depths[chosen] >= 0].max(initial=0.0) or shares.max()
        variance = float(max(first_phase + second_phase + usual**2, (_UNSEEN * usual) ** 2))
        # Satterthwaite's, where each pair differs seldom, so that its square varies as a Poisson count does.
        degrees = 2 * variance**2 / max((squares**2).sum(), 1e-100)
        concentration = float((shares**2).sum())
        fields.update(
            variance=variance,
            degrees_of_freedom=min(float(degrees), len(squares)),
            concentration=min(concentration, 1 / SMALL_EFFECTIVE_SIZE),  # the note below names the cause
            summands=0,
            log_largest=np.empty(0),
        )
        if 1 / concentration < min(_FEW_WEIGHTS, len(squares) / 2) or variance > _ROUGHEST**2:
            fields["notes"] += (_LED_ASTRAY,)

    def _imputed(self) -> np.ndarray:
        """Is each candidate in the event, by its prediction and the residual of the nearest draw?

        The residual is scaled down where the surrogate is surer than at that draw, which may lie far out.
        """
        z, margins, deviations = self.candidates.z, self.candidates.margins, self.candidates.deviations
        parts = np.array_split(z, 1 + len(z) * len(self.chosen) // 2**20)
        nearest = np.concatenate([squared_distances(part, z[self.chosen]).argmin(axis=1) for part in parts])
        scales = np.minimum(deviations / deviations[self.chosen][nearest], 1.0)
        return margins + scales * (self.true_margins - margins[self.chosen])[nearest] >= 0
