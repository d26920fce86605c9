"""A few of the states that the work has met, kept for the audit."""

import math

import numpy as np

from rarely.backends.particles import Particles

_MOST_BYTES = 2**22


class Visits:
    """The highest score, the highest of a particle that goes on, and batches spread evenly over the work."""

    def __init__(self, horizon: float = math.inf, most: int = 32) -> None:
        self._horizon, self._most = horizon, most
        self._records: dict[bool, Particles] = {}
        self._spread: list[Particles] = []
        self._seen, self._stride = 0, 1

    def see(self, particles: Particles, all_filled: bool = True) -> None:
        """Unless `all_filled`, a place that reads as failed may hold no state at all."""
        is_due, self._seen = self._seen % self._stride == 0, self._seen + 1
        scores = particles.score if all_filled else np.where(particles.failed, -math.inf, particles.score)
        if not len(scores) or not scores[best := int(scores.argmax())] > -math.inf:
            return
        self._offer(particles, best)
        if is_due:
            if not self._goes_on(particles, best):
                moving = np.where(particles.undecided & (particles.clock < self._horizon), scores, -math.inf)
                if moving[going := int(moving.argmax())] > -math.inf:
                    self._offer(particles, best := going)
            self._spread.append(_one(particles, 0 if all_filled and len(self._spread) % 2 else best))
            if len(self._spread) > min(self._most, max(_MOST_BYTES // particles.states[:1].nbytes, 1)):
                self._spread, self._stride = self._spread[::2], 2 * self._stride

    def deepest_first(self) -> list[Particles]:
        """Batches of one. Any first few of them are spread over the whole work."""
        order = sorted(range(len(self._spread)), key=lambda place: f"{place:08b}"[::-1])
        records = [self._records[going] for going in (True, False) if going in self._records]
        return [*records, *(self._spread[place] for place in order)]

    def _goes_on(self, particles: Particles, place: int) -> bool:
        return math.isfinite(particles.guide[place]) and bool(particles.clock[place] < self._horizon)

    def _offer(self, particles: Particles, place: int) -> None:
        record = self._records.get(goes_on := self._goes_on(particles, place))
        if record is None or particles.score[place] > record.score[0]:
            self._records[goes_on] = _one(particles, place)


def _one(particles: Particles, place: int) -> Particles:
    return Particles(particles.states[place : place + 1].copy(), particles.table[:, place : place + 1].copy())
