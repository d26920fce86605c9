"""The tails of a law for which SciPy integrates the density anew at every point, or loses them to rounding.

The support is stretched over the whole line of a variable u, in which powers of x become straight lines. The
log density of u is interpolated by Chebyshev polynomials on panels that are halved until they fit. That is
integrated once, from each end and in logarithms, so both tails keep their relative accuracy.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy import special

from rarely.models.inputs.laws import Law

_ORDER = 16
_NODES = chebyshev.chebpts1(_ORDER)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _ORDER - 1))
_GAUSS_NODES, _GAUSS_WEIGHTS = legendre.leggauss(6)
_FITS, _NOISE = 1e-9, 1e-6  # errors in the log density: that which is sought, and the most that is borne
_NEGLIGIBLE = -850.0  # a log density well past |z| = 40
_FARTHEST = 680.0  # in u; near the range of floats
_NEAREST = 1e-7  # to an end of the support, relative to it: any nearer, rounding in x would show
_GUESSED_SHARE = 1e-6  # of a tail, that may lie where the density is not known
_MOST_PANELS = 2000


def with_integrated_tails(law: Law) -> Law:
    """The law itself, if its density cannot be interpolated or does not then sum to 1."""
    line = _Line(*law.support)
    try:
        panels = _panels(law, line)
    except ArithmeticError:  # a density of the user's own, far out
        return law
    if not panels or not abs((tails := _Tails(line, panels)).log_total) < _NOISE:
        return law
    return replace(
        law,
        log_below=lambda x: tails.log_tail(x, 0),
        log_above=lambda x: tails.log_tail(x, 1),
        log_density=tails.log_density,
        quantile=tails.rough_quantile,
    )


class _Line:
    """The rising map between u and the support: sinh, an exponential or the logistic function."""

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high, self.bounded = low, high, (bool(np.isfinite(low)), bool(np.isfinite(high)))
        width = high - low if all(self.bounded) else 1.0
        self.reach = [
            np.clip(-np.log(_NEAREST * abs(end) / width), 1, _FARTHEST) if np.isfinite(end) else _FARTHEST
            for end in (low, high)
        ]

    def x(self, u: np.ndarray) -> np.ndarray:
        if all(self.bounded):
            gap = (self.high - self.low) * special.expit(-np.abs(u))
            return np.where(u < 0, self.low + gap, self.high - gap)
        if any(self.bounded):
            return self.low + np.exp(u) if self.bounded[0] else self.high - np.exp(-u)
        return np.sinh(u)

    def u(self, x: np.ndarray) -> np.ndarray:
        if not any(self.bounded):
            return np.arcsinh(x)
        above_low = np.log(x - self.low) if self.bounded[0] else np.zeros_like(x)
        return above_low - np.log(self.high - x) if self.bounded[1] else above_low

    def log_slope(self, u: np.ndarray) -> np.ndarray:
        if all(self.bounded):
            return np.log(self.high - self.low) + special.log_expit(u) + special.log_expit(-u)
        if any(self.bounded):
            return u if self.bounded[0] else -u
        return np.logaddexp(u, -u) - np.log(2)


class _Panel(NamedTuple):
    left: float
    right: float
    values: np.ndarray  # the log density of u at the nodes
    error: float


def _panels(law: Law, line: _Line) -> list[_Panel]:
    """Adjoining panels around the peak, as far out as the density matters and is smooth."""
    panels_left = _MOST_PANELS

    def log_density(u: np.ndarray) -> np.ndarray:
        return law.log_density(line.x(u)) + line.log_slope(u)

    def panel(left: float, right: float) -> _Panel:
        values = log_density((left + right) / 2 + (right - left) / 2 * _NODES)
        error = np.abs(_TO_COEFFICIENTS[-2:] @ values).max() if np.isfinite(values).all() else np.inf
        return _Panel(left, right, values, error)

    def refined(whole: _Panel, depth: int = 0) -> list[_Panel]:
        """Has a gap where the density is negligible, not finite or noisy."""
        nonlocal panels_left
        if not (whole.values > _NEGLIGIBLE).any() or (whole.error == np.inf and depth > 5) or panels_left < 0:
            return []
        if whole.error < _FITS or whole.right - whole.left < 1e-11:  # a jump is pinned down, not fitted
            return [whole]
        middle, panels_left = (whole.left + whole.right) / 2, panels_left - 2
        halves = [panel(whole.left, middle), panel(middle, whole.right)]
        if depth and all(whole.error / 4 < half.error < np.inf for half in halves):  # halving is no help
            return [half for half in halves if half.error < _NOISE]
        return [part for half in halves for part in refined(half, depth + 1)]

    found: list[_Panel] = []
    for side, reach in zip((-1, 1), line.reach, strict=True):
        inner, has_begun = 0.0, False
        while inner < reach:
            outer = min(max(1.5 * inner, inner + 1), reach)
            parts = refined(panel(*sorted((side * inner, side * outer))))
            found += parts
            has_begun |= bool(parts)
            if has_begun and not any(side * outer in (part.left, part.right) for part in parts):
                break
            inner = outer
    return _around_the_peak(sorted(found, key=lambda one: one.left))


def _around_the_peak(panels: list[_Panel]) -> list[_Panel]:
    stretches: list[list[_Panel]] = []
    for panel in panels:
        if not stretches or stretches[-1][-1].right != panel.left:
            stretches.append([])
        stretches[-1].append(panel)
    return max(stretches, key=lambda stretch: max(panel.values.max() for panel in stretch), default=[])


class _Tails:
    """Past the last panel on each side, the log density of u goes on as a straight line."""

    def __init__(self, line: _Line, panels: list[_Panel]) -> None:
        self._line = line
        self._edges = np.array([*(panel.left for panel in panels), panels[-1].right])
        self._coefficients = _TO_COEFFICIENTS @ np.array([panel.values for panel in panels]).T
        self._ends = self._edges[[0, -1]]
        inwards = np.diff(self._edges)[[0, -1]] * [0.1, -0.1]
        self._end_values = self._interpolated(self._ends)
        rise = self._interpolated(self._ends + inwards) - self._end_values
        self._decay = np.maximum(rise / np.abs(inwards), 1e-3)
        rests = self._end_values - np.log(self._decay)
        # The line is right where the panels went all the way, and elsewhere only a guess.
        self._least = np.where(np.abs(self._ends) == line.reach, -np.inf, rests - np.log(_GUESSED_SHARE))
        # Cells in which the density changes little, so that a short Gauss rule is exact.
        cells = [np.linspace(p.left, p.right, int(2 * np.ptp(p.values)) + 8, endpoint=False) for p in panels]
        self._cells = np.concatenate([*cells, self._ends[1:]])
        masses = self._log_mass(self._cells[:-1], self._cells[1:])
        below = np.logaddexp.accumulate(np.append(rests[0], masses))
        self._tails = below, np.logaddexp.accumulate(np.append(rests[1], masses[::-1]))[::-1]
        self.log_total = float(np.logaddexp(below[-1], rests[1]))

    def log_density(self, x: np.ndarray) -> np.ndarray:
        u = self._line.u(x)
        inside = np.clip(u, *self._ends)
        fall = np.abs(u - inside) * np.where(u < inside, *self._decay)
        return self._interpolated(inside) - fall - self._line.log_slope(u) - self.log_total

    def log_tail(self, x: np.ndarray, side: int) -> np.ndarray:
        """Below x for side 0, and above it for side 1. NaN where that is not known."""
        u = self._line.u(x)
        inside = np.clip(u, *self._ends)
        cell = np.clip(np.searchsorted(self._cells, inside), 1, len(self._cells) - 1) - 1 + side
        tail = np.logaddexp(self._tails[side][cell], self._log_mass(self._cells[cell], inside))
        tail -= np.abs(u - inside) * self._decay[side]
        return np.where(tail < self._least[side], np.nan, tail - self.log_total)

    def rough_quantile(self, probability: np.ndarray) -> np.ndarray:
        return self._line.x(np.interp(np.log(probability), self._tails[0], self._cells))

    def _interpolated(self, u: np.ndarray) -> np.ndarray:
        panel = np.clip(np.searchsorted(self._edges, u), 1, len(self._edges) - 1) - 1
        left, right = self._edges[panel], self._edges[panel + 1]
        return chebyshev.chebval((2 * u - left - right) / (right - left), self._coefficients[:, panel], False)

    def _log_mass(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        half = (end - start) / 2
        values = self._interpolated(start + half * (1 + _GAUSS_NODES[:, None]))
        return values[0] + np.log(np.abs(half) * (_GAUSS_WEIGHTS @ np.exp(values - values[0])))
