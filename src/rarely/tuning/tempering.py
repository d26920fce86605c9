"""Tempered importance sampling, for a slice whose steps are each too noisy for selection alone.

Let the log of the committor be linear in d normals, with the variance v. Drawn at the temperature T
and weighted back, they give it the relative second moment (T^2 / (2T - 1))^(d/2) exp(v / (2T - 1)).
"""

import numpy as np

WORTH_A_TRIAL = 1.5  # the factor by which the variance is expected to fall
_TEMPERATURES = np.geomspace(1, 6, 24).round(1)
_WORTH_IT = 0.3  # off the log of the second moment


def best_temperatures(noises: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For slices with these v and d: the temperature of each, and the noise that it then has."""
    widths = 2 * _TEMPERATURES - 1
    left = normals[:, None] * np.log(_TEMPERATURES / np.sqrt(widths)) + noises[:, None] / widths
    best = left.argmin(axis=1) * (left.min(axis=1) < noises - _WORTH_IT) * (normals > 0)
    return _TEMPERATURES[best], left[np.arange(len(best)), best]
