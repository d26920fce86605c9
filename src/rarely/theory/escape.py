"""Escape from a well of a potential H, when the barrier is high beside the noise.

Both formulas are leading terms: their relative error is of the order of the temperature over the barrier.
"""

import math
from collections.abc import Iterable

import numpy as np

from rarely import checks


def exit_time(
    barrier: float,
    *,
    noise: float,
    slope: float,
    well_curvatures: Iterable[float],
    exit_curvatures: Iterable[float] = (),
    exits: int = 1,
) -> float:
    """Mean time for dX = -grad H dt + noise dW to leave a region (Cérou et al. 2006, section 6).

        noise sqrt(pi prod(exit_curvatures) / prod(well_curvatures)) exp(2 barrier / noise^2) / (exits slope)

    On the boundary, H is least at `exits` like points, `barrier` above the well, where it rises outwards
    with this `slope`. `well_curvatures` are the d eigenvalues of its Hessian in the well, and
    `exit_curvatures` the d - 1 along the boundary at an exit. The paper takes those along the tangent
    plane, which overstates the time: for a ball, subtract slope / radius from each.
    """
    well = _curvatures("well_curvatures", well_curvatures)
    rim = _curvatures("exit_curvatures", exit_curvatures)
    if len(rim) != len(well) - 1:
        raise ValueError(
            f"exit_curvatures must be one fewer than well_curvatures, not {len(rim)} beside {len(well)}"
        )
    noise = checks.positive("noise", noise)
    exponent = (
        2 * checks.positive("barrier", barrier) / noise**2 + (np.log(rim).sum() - np.log(well).sum()) / 2
    )
    outflow = checks.count("exits", exits) * checks.positive("slope", slope)
    with np.errstate(over="ignore"):
        return float(noise * math.sqrt(math.pi) * np.exp(exponent) / outflow)


def kramers_rate(
    barrier: float, *, temperature: float, friction: float, well_curvature: float, barrier_curvature: float
) -> float:
    """Rate of escape over a barrier (Kramers, 1940), for a unit mass with

        dX = V dt,  dV = -(H'(X) + friction V) dt + sqrt(2 friction temperature) dW.

    The curvatures are |H''| at the bottom and at the top. The friction must be moderate or strong:
    well above sqrt(well_curvature) temperature / barrier. Below that the true rate is lower.
    """
    well = checks.positive("well_curvature", well_curvature)
    top = checks.positive("barrier_curvature", barrier_curvature)
    half = checks.positive("friction", friction) / 2
    transmission = math.sqrt(top) / (half + math.sqrt(half**2 + top))
    height = checks.positive("barrier", barrier) / checks.positive("temperature", temperature)
    return transmission * math.sqrt(well) / (2 * math.pi) * math.exp(-height)


def _curvatures(name: str, values: Iterable[float]) -> list[float]:
    return [checks.positive(f"each of {name}", value) for value in checks.numbers(name, values)]
