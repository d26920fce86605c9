"""Learning guides that depend on the time left: run, fit, choose the slices anew, and run again."""

import math
from typing import Any

import numpy as np

from rarely.events import Endpoint
from rarely.methods.guided_splitting import GuidedSplitting
from rarely.methods.learned_guide import LearnedGuide
from rarely.models.dynamic import Jump
from rarely.tuning.backward import Fit, fit_backward
from rarely.tuning.moves import Recorder, rounded, rounded_knots
from rarely.tuning.trials import Trial, Trials

MOST_SLICES = 1000
_LEAST_PARTICLES = 1000
_MOST_ROUNDS = 12
_LEAST_EFFORT = 0.1


def learn_timed(trials: Trials, calls_each: float, noise: float, *, coordinates: bool) -> list[Trial]:
    """`noise` is the variance of the log chance that a slice should add."""
    event, flat = trials.event, LearnedGuide((0.0,), (0.0,))
    # Even slices, and ever shorter ones toward the end, where a forgetful model is decided.
    shares = np.append(np.linspace(0, 1, 24), 1 - np.geomspace(1 / 32, 1 / max(calls_each, 32), 12))
    clocks = _on_grid(event, event._horizon * shares)
    particles = trials.affordable(_LEAST_PARTICLES, calls_each)
    method, made = GuidedSplitting(particles, (flat,) * len(clocks), clocks=clocks), []
    for number in range(_MOST_ROUNDS):
        count = len(method.guides)
        room = max(min(4000 * count, 300_000), 1500 * count)
        recorder = Recorder(event, room, method.particles * count // room)
        made.append(trial := trials.run(method, recorder))
        slices = recorder.slices()
        if not slices or (number >= 2 and _is_enough(trials, made)):
            break
        fit = fit_backward(event, slices, count, coordinates=coordinates)
        particles = trials.next_size(trial, _LEAST_PARTICLES)
        method = _resliced(
            event, method, fit, noise, particles if number else min(particles, 2 * method.particles)
        )
    return made[1:]


def _is_enough(trials: Trials, made: list[Trial]) -> bool:
    last, earlier = made[-1], made[-2]
    if not last.sound:
        return len(made) > 4 and not trials.is_patient(last)
    return (
        (earlier.sound
        and last.work > 0.7 * earlier.work)
        or (len(made) > 4 and last.variance < 2 * trials.variance)
    )


def _resliced(event: Any, method: GuidedSplitting, fit: Fit, noise: float, particles: int) -> GuidedSplitting:
    """Slices of equal noise, each with the guide that was fitted nearest to its beginning."""
    old = np.append(method.clocks or (), event._horizon)
    parts = np.clip(fit.noises / noise, 0.15, 12.0)
    if not isinstance(event.model, Jump):
        parts = np.minimum(parts, np.diff(old))
    progress = np.append(0.0, np.cumsum(parts))
    count = int(np.clip(math.ceil(progress[-1] - 1e-9), min(8, len(parts)), MOST_SLICES))
    clocks = _on_grid(event, np.interp(np.linspace(0, progress[-1], count + 1), progress, old))
    nearest = np.rint(np.interp(clocks, old[:-1], np.arange(len(parts)))).astype(int)
    efforts = None
    if isinstance(event, Endpoint):
        # Each slice deserves particles as the root of its variance over its cost (Neyman 1934).
        ends = np.append(clocks, event._horizon)
        noises = np.diff(np.interp(ends, old, np.append(0.0, np.cumsum(fit.noises))))
        worth = np.sqrt(np.expm1(np.minimum(noises, 8.0)) / np.diff(ends))
        usual = np.average(worth, weights=noises) if noises.any() else 0.0
        efforts = tuple(rounded(np.clip(1.5 * worth / usual, _LEAST_EFFORT, 1.0), 10.0)) if usual else None
    return GuidedSplitting(particles, tuple(fit.guides[k] for k in nearest), clocks=clocks, efforts=efforts)


def _on_grid(event: Any, clocks: np.ndarray) -> tuple[float, ...]:
    clocks = np.append(rounded_knots(clocks)[1:] if isinstance(event.model, Jump) else np.rint(clocks), 0.0)
    return tuple(np.unique(clocks[clocks < event._horizon * (1 - 1e-6)]).tolist())
