"""Reading a result's tail backwards, from a probability to a score. Scores are times the event's sign."""

import math

import numpy as np
from scipy import special

from rarely.results.curves import Law
from rarely.results.intervals import REACHES, log_margins, unseen_count

_NEAR = 3.0  # in the log of the probability: every method knows the tail this far from its threshold
_KNOWN = 0.1  # the relative variance up to which a tail is worth extending


class InverseTail:
    def __init__(self, law: Law, log_ceiling: float) -> None:
        """`log_ceiling` is the probability that one sample at the far end stands for."""
        self._law, sketch = law, law.sketch
        logs = sketch.log_scales + np.log(np.maximum(sketch.masses[:, :-1].sum(axis=1), 1e-300))
        logs[-1] = min(logs[-2], log_ceiling + math.log(unseen_count(0.95)))
        # Two entries a knot: the tail at it and the tail over it, so that an atom is a plateau of scores.
        scores, logs = np.repeat(sketch.knots, 2), np.maximum.accumulate(np.maximum(logs, -1e9)[::-1])[::-1]
        covered = np.searchsorted(scores, law.covered_to) + 1
        self._scores, self._logs = np.minimum(scores[:covered], law.covered_to), logs[:covered]

    def score(self, log_probability: float | np.ndarray) -> np.ndarray:
        """The furthest whose tail is at least this; infinite beyond what the runs cover."""
        under = self._scores[0] if self._logs[0] > -0.05 else -math.inf
        return np.interp(-log_probability, -self._logs, self._scores, left=under, right=math.inf)

    def nearest(self, log_probability: float) -> float:
        """The `score`, or else the end of what the runs cover."""
        return float(np.clip(self.score(log_probability), self._scores[0], self._scores[-1]))

    def bounds(self, log_probability: float) -> np.ndarray:
        """The two ends of the interval, a row each, for each of `REACHES`."""
        found = self.nearest(log_probability)
        points = self._law.points(np.array([self._law.sign * found]))
        confidences = special.erf(REACHES / math.sqrt(2))
        margins = [log_margins(points.variances[0], points.degrees_of_freedom[0], one) for one in confidences]
        low, high = self.score(log_probability - np.array(margins).T)
        return np.array([np.minimum(low, found), np.maximum(high, found)])

    def is_too_likely(self, log_probability: float) -> bool:
        """Is this probability so near 1 that its interval runs into the lowest score seen?"""
        low = self.bounds(log_probability)[0, np.searchsorted(REACHES, 1.96)]
        return bool(log_probability > math.log(0.9) and low <= self._scores[0])

    def is_near(self, log_probability: float) -> bool:
        """Is this probability near that of the result's own threshold, or else of the next score to it?"""
        target, found = self._law.target, float(self.score(log_probability))
        between = (min(target, found) < self._scores) & (self._scores < max(target, found))
        close = abs(self._law.log_tail(target) - log_probability) < _NEAR
        return math.isfinite(found) and (close or not between.any())

    def guess(self, log_probability: float, *, past: bool) -> float:
        """A threshold of about this probability; of less, if it must lie `past` it."""
        knots, logs = self._scores[::2], self._logs[::2]
        if log_probability > logs[0]:
            return float(knots[0] - (knots[len(knots) // 2] - knots[0]) * (logs[0] < -0.05))
        known = self._law.points(self._law.sign * knots).variances < _KNOWN
        last = max(np.flatnonzero(known | (knots <= self._law.target)), default=0)
        first_past = int(np.searchsorted(-logs, -log_probability, side="right"))
        if first_past <= last:
            return float(knots[first_past - (not past)])
        if not past and self._logs[2 * last + 1 :][:1] < log_probability:
            return float(knots[last])
        return self._extended(float(knots[last]), float(logs[last]), log_probability)

    def _extended(self, score: float, log_tail: float, wanted: float) -> float:
        """Beyond a known point, as a generalised Pareto tail (Pickands 1975), and at most twice as deep."""
        fall = min(2.0, (self._logs[0] - log_tail) / 2.1)
        earlier, earliest = self.score(log_tail + fall * np.array([1.0, 2.0])).tolist()
        stride = score - earlier or score - earliest
        if fall < 0.05 or not 0 < stride < math.inf:
            return score + (self._scores[-1] - self._scores[0] or abs(score) or 1.0)
        steps = min(log_tail - wanted + 0.2, max(-log_tail, 5.0)) / fall
        growth = min((score - earlier) / (earlier - earliest), 1e6) if earliest < earlier < score else 1.0
        if 0.45 < growth < 2.2 or fall < 1:
            return score + stride * min(steps, 10.0)
        return score + stride * growth * (growth ** min(steps, 5.0) - 1) / (growth - 1)
