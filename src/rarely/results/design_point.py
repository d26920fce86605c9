"""The design point: the failing input nearest the origin of standard normal space, as in FORM.

It costs no calls, since it is found from what the runs have scored, in the first of three ways that holds.

1. A response surface, where one fits.
2. The mean of z given the event, where the event is nearly a half-space. That mean is no longer than
   phi(beta) / P, and only a half-space reaches this bound. Its design point is then at beta that way.
3. The likeliest failing sample. That is all there is for discrete inputs, and for a `Sampler`.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from rarely.models.inputs import NormalSpace, Sampler
from rarely.problem import Problem, StaticProblem
from rarely.results.likeliest import MARGIN, STATE
from rarely.results.pooling import Pool
from rarely.results.response_surface import nearest_failure

_NEARLY = 0.98  # of the bound; two equal modes 25 degrees apart fall short by more


class DesignPoint(NamedTuple):
    values: np.ndarray  # in the user's units
    is_sample: bool  # is it no more than the likeliest failing sample?

    @property
    def name(self) -> str:
        return "likeliest failing sample" if self.is_sample else "design point"


class Search:
    """It can take longer than a cheap estimate, so it waits until it is needed. It pickles as its answer."""

    def __init__(self, find: Callable[[], DesignPoint | None] | None = None) -> None:
        self._find = find
        self._found: DesignPoint | None = None

    def __call__(self) -> DesignPoint | None:
        if (find := self._find) is not None:
            self._found, self._find = find(), None
        return self._found

    def __getstate__(self) -> dict[str, object]:
        return {"_found": self(), "_find": None}


def inputs_of(problem: Problem, pool: Pool, log_probability: float) -> dict[str, Any]:
    """The fields of a result's record that only a static event has."""
    if not isinstance(problem, StaticProblem):
        return {}
    inputs = problem.inputs
    return {
        "names": None if isinstance(inputs, Sampler) else inputs.names,
        "make_design_point": Search(partial(_located, inputs, pool.likeliest, pool.means, log_probability)),
    }


def reliability_index(log_probability: float) -> float:
    return -float(special.ndtri_exp(min(log_probability, 0.0))) + 0.0


def _located(
    inputs: NormalSpace | Sampler,
    samples: np.ndarray,
    means: Mapping[str, np.ndarray],
    log_probability: float,
) -> DesignPoint | None:
    points, margins = samples[:, STATE], samples[:, MARGIN]
    is_reached = bool(len(samples)) and margins[0] >= 0
    if isinstance(inputs, Sampler):
        return DesignPoint(points[0], True) if is_reached else None
    z = _fitted(inputs, points, margins) if is_reached else None
    if z is None and not inputs.discrete.any():
        z = _of_a_half_space(means.get("shift" if inputs.is_independent else "normal"), log_probability)
    if z is None and not is_reached:
        return None
    return DesignPoint(inputs.units(points[:1] if z is None else z[None])[0], z is None)


def _fitted(inputs: NormalSpace, points: np.ndarray, margins: np.ndarray) -> np.ndarray | None:
    """Discrete inputs keep the values that they have in the likeliest sample."""
    free = ~inputs.discrete
    if not free.all():
        if not (free.any() and inputs.is_independent):
            return None
        whole = inputs.units(points)[:, ~free]
        alike = (whole == whole[0]).all(axis=1)
        points, margins = points[alike], margins[alike]
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        if (nearest := nearest_failure(points[:, free], margins)) is not None:
            z = points[0].copy()
            z[free] = nearest
            return z
    return None


def _of_a_half_space(mean: np.ndarray | None, log_probability: float) -> np.ndarray | None:
    if mean is None or not 0 < (beta := reliability_index(log_probability)) < math.inf:
        return None
    bound, length = (
        math.exp(-beta * beta / 2 - log_probability) / math.sqrt(2 * math.pi),
        np.linalg.norm(mean),
    )
    return beta * mean / length if _NEARLY < length / bound < 1 / _NEARLY**2 else None
