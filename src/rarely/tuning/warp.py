"""Prices and populations move in proportion to their size. Their residuals carry over on a log scale."""

from dataclasses import dataclass

import numpy as np

from rarely.problem import DynamicProblem
from rarely.tuning.moves import Moves


@dataclass(frozen=True)
class Warp:
    """An increasing map of scores: the log of those that all have this `sign`, or with 0, none."""

    sign: float = 0.0

    @classmethod
    def suiting(cls, problem: DynamicProblem, slices: list[Moves]) -> "Warp":
        """Whichever leaves the size of a move less dependent on where it starts."""
        logarithm = cls(float(np.sign(problem.target)))
        same_sign = all(
            (logarithm.sign * np.append(moves.before[0], moves.scores) > 0).all() for moves in slices
        )
        if problem.guide is not None or not same_sign:
            return cls()
        sample = [moves for moves in slices[:: 1 + len(slices) // 8] if len(moves.hit) > 200]
        return logarithm if logarithm._unevenness(sample) < 0.5 * cls()._unevenness(sample) - 0.02 else cls()

    def forth(self, scores: np.ndarray | float) -> np.ndarray:
        return self.sign * np.log(self.sign * scores) if self.sign else np.asarray(scores)

    def back(self, values: np.ndarray) -> np.ndarray:
        return self.sign * np.exp(np.clip(self.sign * values, -700, 700)) if self.sign else values

    def of_moves(self, moves: Moves) -> Moves:
        if not self.sign:
            return moves
        before, after = self.forth(moves.before[:1]), self.forth(moves.after[:1])
        return moves._replace(before=before, after=after, scores=self.forth(moves.scores))

    def _unevenness(self, slices: list[Moves]) -> float:
        contrasts = []
        for moves in slices:
            even = moves.counts == moves.counts.max()
            starts = moves.before[0, even]
            changes = self.forth(moves.scores[even]) - self.forth(starts)
            low, high = (half.std() for half in np.array_split(changes[np.argsort(starts)], 2))
            contrasts.append((high - low) / (high + low or 1.0))
        return abs(float(np.mean(contrasts or [0.0])))
