"""The studies whose files the first release wrote. Checkpoints know these functions by their code: add to
this file, but change nothing in it."""

import math
from collections import namedtuple
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from scipy import stats

import rarely

SETTINGS = {"up": 1 / 3, "steps": (1.0, -1.0)}
Point = namedtuple("Point", "height moves")


def climb(x, t, rng):
    return x + np.where(rng.random(x.shape) < SETTINGS["up"], *SETTINGS["steps"])


def climb_alone(x, t, rng):
    return x + (1.0 if rng.random() < 1 / 3 else -1.0)


def climb_point(x, t, rng):
    return Point(climb_alone(x.height, t, rng), x.moves + 1)


@dataclass
class Climber:
    height: float


@dataclass
class Hill:
    up: float

    def step(self, x, t, rng):
        x.height += 1.0 if rng.random() < self.up else -1.0
        return x


def height(x):
    return x.height


def queue(x, t, rng):
    return np.maximum(climb(x, t, rng), 0.0)


def wander(x, t, rng):
    return x + rng.standard_normal(x.shape)


def increment(x, t, memory):
    return x - memory, x


def total(x):
    return x.sum(axis=1)


def position(folder):
    return int((folder / "x").read_text())


def vectorized(step, start):
    return rarely.Markov(step, start, mode="vectorized")


def ruin(top):
    return 1 / (2**top - 1)


def passage_time(top):
    return 3 * (2 ** (top + 1) - 2 - top)


WALK = rarely.Hitting(vectorized(climb, 1.0), above=8, before=0)
COMPILED = rarely.Hitting(rarely.Markov(climb_alone, 1.0, mode="compiled"), above=4, before=0)
POINTS = rarely.Hitting(rarely.Markov(climb_point, Point(1.0, 0), mode="python"), height, above=3, before=0)
OBJECTS = rarely.Hitting(
    rarely.Markov(Hill(1 / 3).step, Climber(1.0), mode="python"), height, above=3, before=0
)
END = rarely.Endpoint(vectorized(wander, 0.0), below=-5, time=4)
FAR = rarely.Endpoint(END.model, above=5, time=4)
SUM = rarely.Static(4, total, above=6, mode="vectorized")
LAWS = rarely.Static([stats.expon(), stats.expon()], total, above=6, mode="vectorized")
QUEUE = vectorized(queue, 0.0)
FULL = rarely.SteadyState(QUEUE, above=6)
START = Path(__file__).with_name("start")
PROGRAM = rarely.Hitting(rarely.Program(["sh", "step.sh", "{seed}"], START), position, above=2, before=0)


@dataclass
class Study:
    call: Callable
    exact: float
    states: tuple[str, ...] = ("finished", "killed")  # in which its checkpoint is kept

    def __call__(self, **options):
        return self.call(**{"seed": 1, "progress": False} | options)


def _estimate(event, method=None, **options):
    return partial(rarely.estimate, event, method, **options)


_Q = stats.norm.sf
STUDIES = {
    "tuned": Study(_estimate(WALK, rtol=0.25, paths=3), ruin(8), ("finished", "killed", "killed-in-pilot")),
    "explicit": Study(_estimate(WALK, rarely.FixedEffort(40, [2, 4, 6]), runs=22), ruin(8)),
    "compiled": Study(_estimate(COMPILED, rarely.MonteCarlo(200), runs=3), ruin(4), ("killed",)),
    "endpoint": Study(_estimate(END, rarely.Genealogical(200, alpha=1.0), runs=3, paths=4), _Q(2.5)),
    "potential": Study(
        _estimate(FAR, rarely.Genealogical(200, potential=increment), runs=3), _Q(2.5), ("killed",)
    ),
    "static": Study(_estimate(SUM, runs=3, paths=5), _Q(3)),
    "laws": Study(_estimate(LAWS, rarely.AdaptiveSplitting(100, 0.5), runs=3), 7 * math.exp(-6)),
    "steady": Study(_estimate(FULL, rtol=0.3), 2.0**-6, ("finished",)),
    "restart": Study(_estimate(FULL, rarely.Restart(20, [2, 4], 4), runs=3), 2.0**-6, ("killed",)),
    "tuples": Study(_estimate(POINTS, rarely.MonteCarlo(40), runs=3, paths=2), ruin(3), ("killed",)),
    "objects": Study(_estimate(OBJECTS, rarely.FixedEffort(30, [2]), runs=3, paths=2), ruin(3)),
    "program": Study(_estimate(PROGRAM, rarely.MonteCarlo(4), runs=3, paths=1), ruin(2), ("killed",)),
    "quantile": Study(
        partial(rarely.quantile, SUM, _Q(2.5), rarely.AdaptiveSplitting(200, 0.3), rtol=0.25), 5.0
    ),
    "short-time": Study(partial(rarely.mean_time, QUEUE, above=2, rtol=0.1), passage_time(2)),
    "long-time": Study(partial(rarely.mean_time, QUEUE, above=12, rtol=0.3), passage_time(12)),
}


def facts(answer):
    """What a result or an estimate tells through its public members, as JSON can hold it."""
    told = {name: getattr(answer, name) for name in ("calls", "seed", "reliable", "relative_error")}
    told |= {"warnings": list(answer.warnings), "method": repr(answer.method)}
    told["interval"] = answer.interval(0.9)
    if isinstance(answer, rarely.Estimate):
        told |= {"value": answer.value, "error": answer.error, "description": answer.description}
    else:
        told |= {name: getattr(answer, name) for name in ("probability", "log10", "runs", "event", "mode")}
        told["stages"] = answer.stages.tolist()
        questions = {
            "tail": lambda: answer.tail([-5.5, 1.5, 2.0, 6.5]).values,
            "band": lambda: answer.density([1.0, 2.0, 7.0]).high,
            "duration": lambda: answer.duration.interval(),
            "importance": lambda: answer.importance,
            "paths": lambda: [[path.weight, *path.times, *path.scores] for path in answer.paths],
            "mean": lambda: answer.expect(lambda path: path.scores.sum()).interval(),
        }
        for name, ask in questions.items():
            try:
                told[name] = ask()
            except ValueError:
                told[name] = None
    return _plain(told)


def _plain(value):
    if isinstance(value, dict):
        return {name: _plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
