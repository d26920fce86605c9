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
    """The mean time for dX = -grad H dt + noise dW to leave a well (Cérou et al. 2006, section 6).

        noise sqrt(pi prod(exit_curvatures) / prod(well_curvatures)) exp(2 barrier / noise^2) / (exits slope)

    It is the leading term for weak noise. An exit is a point of the boundary where the potential H is least.

    Parameters
    ----------
    barrier : float
        How much higher H is at an exit than at the bottom of the well.
    noise : float
        The strength of the noise.
    slope : float
        The outward slope of H at an exit.
    well_curvatures : sequence of float
        The d eigenvalues of the Hessian of H at the bottom.
    exit_curvatures : sequence of float
        The d - 1 curvatures of H along the boundary at an exit. The paper takes those along the tangent
        plane, which overstates the time: for a ball, subtract slope / radius from each.
    exits : int
        The number of exits, which must all be alike.

    Returns
    -------
    float
        The mean time.

    Examples
    --------
    The time for H = x^2 / 2 to leave the interval from -3 to 3:

    >>> from rarely import theory
    >>> round(theory.exit_time(4.5, noise=1.0, slope=3.0, well_curvatures=[1.0], exits=2))
    2394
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
    """The rate of escape over a barrier of the potential H (Kramers 1940), for a unit mass with

        dX = V dt,  dV = -(H'(X) + friction V) dt + sqrt(2 friction temperature) dW.

    With the curvatures a in the well and b at the barrier, it is

        (sqrt(friction^2 / 4 + b) - friction / 2) sqrt(a / b) exp(-barrier / temperature) / (2 pi).

    Parameters
    ----------
    barrier : float
        The height of the barrier over the well.
    temperature : float
        In the units of H, and small beside `barrier`.
    friction : float
        It must be well above sqrt(a) temperature / barrier. Below that the true rate is lower.
    well_curvature, barrier_curvature : float
        |H''| at the bottom and at the top.

    Returns
    -------
    float
        The rate, which is 1 over the mean time to escape.

    Examples
    --------
    >>> from rarely import theory
    >>> rate = theory.kramers_rate(0.25, temperature=0.025, friction=1, well_curvature=2, barrier_curvature=1)
    >>> f"{rate:.1e}"
    '6.3e-06'
    """
    well = checks.positive("well_curvature", well_curvature)
    top = checks.positive("barrier_curvature", barrier_curvature)
    half = checks.positive("friction", friction) / 2
    transmission = math.sqrt(top) / (half + math.sqrt(half**2 + top))
    height = checks.positive("barrier", barrier) / checks.positive("temperature", temperature)
    return transmission * math.sqrt(well) / (2 * math.pi) * math.exp(-height)


def _curvatures(name: str, values: Iterable[float]) -> list[float]:
    return [checks.positive(f"each of {name}", value) for value in checks.numbers(name, values)]
