"""A time step that is too long for the drift.

Near a state the drift is linear, and a mode with the eigenvalue z / dt is multiplied in one step by exp(z).
Heun's scheme multiplies it by R = 1 + z + z^2 / 2 instead, and the step's noise by 1 + z / 2. That gives the
error in the mode's variance after n steps. A Gaussian tail's ln P is inversely proportional to the variance,
so it is off by that share of itself. The fastest modes are found by Arnoldi's (1951) iteration.
"""

import math
from collections.abc import Callable

import numpy as np

from rarely.flags import Doubt

_MOST_MODES = 6
_NUDGE = 1e-6  # of the state's size
_TOLERATED = 0.2  # in ln P; the linear view is too rough to vouch for less


def fastest_modes(drift: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """The outer eigenvalues of the drift's Jacobian at `x`."""
    here, nudge = drift(x), _NUDGE * (float(np.linalg.norm(x)) or 1.0)
    count = min(len(x), _MOST_MODES)
    basis, projected = np.zeros((count + 1, len(x))), np.zeros((count + 1, count))
    basis[0] = np.random.default_rng(0).standard_normal(len(x))
    basis[0] /= np.linalg.norm(basis[0])
    for j in range(count):
        # The gentler side is taken, so that a jump of the drift is not a slope.
        sides = ((drift(x + way * nudge * basis[j]) - here) / (way * nudge) for way in (1, -1))
        image = min(sides, key=np.linalg.norm)
        projected[: j + 1, j] = basis[: j + 1] @ image
        rest = image - projected[: j + 1, j] @ basis[: j + 1]
        projected[j + 1, j] = np.linalg.norm(rest)
        if not projected[j + 1, j] > _NUDGE * np.linalg.norm(image):
            break
        basis[j + 1] = rest / projected[j + 1, j]
    square = projected[: j + 1, : j + 1]
    return np.linalg.eigvals(square) if np.isfinite(square).all() else np.zeros(1)


def variance_error(z: np.ndarray, steps: float) -> np.ndarray:
    """|ln| of the scheme's variance over the true one. A growing mode is followed for one e-folding."""
    rate = np.where(z.real == 0, -1e-12, 2 * z.real)
    steps_taken = np.maximum(np.minimum(steps, np.where(rate > 0, 2 / rate, math.inf)), 1.0)
    with np.errstate(all="ignore"):
        growth = np.log1p(2 * (z + z * z / 2).real + np.abs(z + z * z / 2) ** 2)
        summed = np.where(growth == 0, steps_taken, np.expm1(steps_taken * growth) / np.expm1(growth))
        ratio = np.abs(1 + z / 2) ** 2 * summed * rate / np.expm1(steps_taken * rate)
        return np.nan_to_num(np.abs(np.log(ratio)), nan=math.inf, posinf=math.inf)


def too_stiff(modes: list[np.ndarray], dt: float, steps: float, log_probability: float) -> Doubt | None:
    """`modes` has the eigenvalues at each of a few states. One stiff state among many is not enough."""
    errors = [(float(variance_error(dt * one + 0j, steps).max()), float(np.abs(one).max())) for one in modes]
    error, rate = sorted(errors)[3 * (len(errors) - 1) // 4 + (len(errors) == 2)]
    if error * max(-log_probability, 1.0) <= _TOLERATED:
        return None
    return Doubt(
        "time-step",
        f"dt={dt:g} is too long for the drift, which changes the state on a time scale of {1 / rate:.2g}, so "
        f"the steps do not follow the diffusion. Try dt={min(0.1 / rate, dt / 2):.1g}, and check it with "
        "step_bias.",
    )
