"""A second look for ways to fail, by a population that owes nothing to the score's lead.

Splitting goes where the score rises, and starves a route on which it rises late. Normals that are widened
until some fall in the event find every route by its distance alone. Chains inside the event then bring each
to the likely part of its own route.
"""

import math
from collections.abc import Callable

import numpy as np

from rarely.engines.static.chains import Chains
from rarely.engines.static.engine import StaticEngine
from rarely.errors import ModelError
from rarely.methods.selection import evenly
from rarely.tuning.static.bumps import FEW_INPUTS

_DRAWS = 16  # for each explorer that is wanted


def explorers(engine: StaticEngine, depth: float, wanted: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to `wanted` points of the event, about `depth` standard deviations away, with their scores."""
    spread, found = max(depth / 1.8, 1.5), []
    for _ in range(3):
        for first in range(0, _DRAWS * wanted, engine.chunk):
            z = spread * engine.normals(min(engine.chunk, _DRAWS * wanted - first))
            found.append(_hits(engine, z.clip(-depth - 2, depth + 2)))
        if found[-1] is None:
            spread = (1 + spread) / 2
        elif sum(len(part[1]) for part in found if part) >= wanted / 2:
            break
        else:
            spread *= 1.5
    return _first(found, wanted, engine)


def images(engine: StaticEngine, points: np.ndarray, wanted: int) -> np.ndarray:
    """Mirrored and shuffled points that are in the event too: chains lose symmetric routes by chance."""
    rng = engine.rng
    z = points[evenly(len(points), wanted // 3 + 1, rng)]
    z = np.vstack([-z, z * rng.choice([-1.0, 1.0], z.shape), rng.permuted(z, axis=1)])
    return _first([_hits(engine, z)], len(z), engine)[0]


def settled(
    engine: StaticEngine,
    found: tuple[np.ndarray, np.ndarray],
    depth: float,
    is_new: Callable[[np.ndarray], np.ndarray],
    allowance: float,
) -> np.ndarray:
    """The points, after some moves inside the event. Those that seem to be on a new route move for longer."""
    z, scores = found
    level, step = np.nextafter(engine.event._target, -math.inf), min(2 / depth, 1.0)
    longest = 15 if z.shape[1] <= FEW_INPUTS else int(min(max(3 * depth**2, 40), 300))
    moving = np.arange(len(z))
    for moves in (8, 12, longest):
        if len(moving):
            chains = Chains(engine, z[moving], scores[moving], step)
            chains.walk(level, int(min(moves, (allowance - engine.calls) / 2 / len(moving))), adapting=True)
            z[moving], scores[moving], step = chains.states, chains.scores, chains.step
            moving = moving[is_new(chains.states)]
    return z


def _hits(engine: StaticEngine, z: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """None where the score fails. These inputs are far less likely than the event, so it is entitled to."""
    try:
        with np.errstate(all="ignore"):
            scores = engine.scores(z)
    except ModelError:
        return None
    hit = scores >= engine.event._target
    return z[hit], scores[hit]


def _first(
    found: list[tuple[np.ndarray, np.ndarray] | None], wanted: int, engine: StaticEngine
) -> tuple[np.ndarray, np.ndarray]:
    nothing = np.empty((0, engine.backend.space.dimension)), np.empty(0)
    z, scores = map(np.concatenate, zip(nothing, *filter(None, found), strict=True))
    return z[:wanted], scores[:wanted]
