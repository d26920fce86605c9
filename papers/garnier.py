"""Garnier (2013), lecture on interacting particle systems for rare events: the widths of a pulse."""

import dataclasses
import math

import numpy as np
from matplotlib.figure import Figure

from papers.del_moral_garnier import SECTION_DELAY, STEPS, densities
from papers.drawing import THEORY
from rarely import gallery, theory


def pulse_widths() -> Figure:
    """To first order, a delay r adds r^2 / 4 to the squared width, and r is Maxwellian."""
    event = gallery.get("fibre-pulse", delay=SECTION_DELAY).event
    width = event.score

    def squared_width(field: np.ndarray, t: float) -> float:
        return width(field) ** 2

    first, edges = width(event.model.start), np.linspace(1.4, 4.0, 40)
    figure, (left, right) = densities(dataclasses.replace(event, guide=squared_width), edges, "alpha", 1, 3)
    at = np.linspace(first + 0.005, edges[-1], 200)
    delay = 2 * np.sqrt(at**2 - first**2)
    maxwellian = theory.maxwellian_density(delay, rms=SECTION_DELAY * math.sqrt(STEPS)) * 4 * at / delay
    left.plot(at, maxwellian, label="asymptotic model", **THEORY)
    for ax in (left, right):
        ax.set(xlabel="rms width of the output pulse")
    return figure


ITEMS = [pulse_widths]
