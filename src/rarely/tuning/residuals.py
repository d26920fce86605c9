"""Small regressions that take up only what the data clearly show.

The monotone cubic is not SciPy's `PchipInterpolator`, whose harmonic-mean slopes do not reproduce a parabola:
the log committor under normal noise is close to one, and the error would add up over the slices. A call of
SciPy's also costs over three times as much, and its import as much as a whole small estimate.
"""

import numpy as np

_CLEAR = 4.0  # standard errors
_SMALLEST_PIECE = 40
_MOST_TERMS = 12


def clear_slope(x: np.ndarray, y: np.ndarray) -> float:
    """The slope of y on x, or 1 if the data do not clearly say otherwise."""
    if len(x) < 10 or not (scale := np.ptp(x)):
        return 1.0
    x, change = (x - x.mean()) / scale, (y - y.mean() - x + x.mean()) / scale
    excess = (x @ change) / (x @ x)
    error = np.linalg.norm(x * (change - excess * x)) / (x @ x)
    return 1.0 + float(excess) * (abs(excess) > 2.5 * error)


def forward_selection(base: np.ndarray, features: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    """Regress y on `base` and on those rows of `features` that forward selection finds clear."""
    rows = np.vstack([base, features])
    rows -= rows.mean(axis=1, keepdims=True)
    scales, unit = np.maximum(abs(rows).max(axis=1), 1e-300), np.ptp(y) or 1.0
    rows /= scales[:, None]
    y = (y - y.mean()) / unit
    left, rest, chosen, best = rows.copy(), y.copy(), list[int](), 0
    while len(chosen) <= _MOST_TERMS:
        chosen.append(best)
        direction = left[best] / max(np.linalg.norm(left[best]), 1e-300)
        rest -= direction * (direction @ rest)
        left -= np.outer(left @ direction, direction)
        # Errors that allow for uneven noise, so that a few far particles cannot bring in a term.
        t_statistics = abs(left @ rest) / np.maximum(np.sqrt(left**2 @ rest**2), 1e-300)
        t_statistics[np.linalg.norm(left, axis=1) < 1e-6] = 0.0
        best = int(t_statistics.argmax())
        if t_statistics[best] < _CLEAR or rest @ rest < 1e-12 * len(y):
            break
    weights = np.zeros(len(rows))
    weights[chosen] = np.linalg.lstsq(rows[chosen].T, y)[0] * unit / scales[chosen]
    return float(weights[0]), weights[1:]


class Residuals:
    """The law of the residuals along x, in as few pieces as the data allow."""

    def __init__(self, x: np.ndarray, residuals: np.ndarray, failed: np.ndarray, counts: np.ndarray) -> None:
        """`counts` says how many moves each stands for. Those that stand for few fill in the far tail."""
        even = np.flatnonzero(counts == counts.max())
        even = even[np.argsort(x[even], kind="stable")]
        self.mean, self.spread = float(residuals[even].mean()), float(residuals[even].std())
        scaled = (residuals[even] - self.mean) / (self.spread or 1.0)
        cuts = np.array(_cuts(x[even], scaled, failed[even], 0, len(even)), int)
        under, over = x[even[cuts - 1]], x[even[cuts]]
        # A midpoint that was rounded up could leave a piece empty.
        self._edges = np.minimum(under / 2 + over / 2, np.nextafter(over, -np.inf))
        self._spreads = np.array([values.std() for values in np.split(residuals[even], cuts)])
        pieces = np.searchsorted(self._edges, x) == np.arange(len(cuts) + 1)[:, None]
        self._laws = [_summary(residuals[inside], failed[inside], counts[inside]) for inside in pieces]

    def spread_at(self, x: np.ndarray) -> np.ndarray:
        return self._spreads[np.searchsorted(self._edges, x)]

    def expected(
        self, x: np.ndarray, slope: float, knots: np.ndarray, logs: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """With h = exp(logs) at slope * x + residual: log E h, and log(E h^2 / (E h)^2)."""
        means, noises, pieces = np.empty(len(x)), np.empty(len(x)), np.searchsorted(self._edges, x)
        for piece in np.unique(pieces):
            (values, shares), inside = self._laws[piece], pieces == piece
            ahead = _monotone_cubic(slope * x[inside, None] + values, knots, logs)
            best = ahead.max(axis=1)
            committors = np.exp(ahead - best[:, None])
            means[inside] = best + np.log(committors @ shares)
            noises[inside] = np.log(committors**2 @ shares / (committors @ shares) ** 2)
        return means, noises


def _monotone_cubic(x: np.ndarray, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Cubic pieces with three-point slopes, limited so as not to overshoot (Fritsch and Carlson 1980).

    Straight ones would lose a little at every slice, and over hundreds that bends the guide.
    """
    if len(knots) < 3:
        return np.interp(x, knots, values)
    widths = np.diff(knots)
    chords = np.diff(values) / widths
    left, right = chords[:-1], chords[1:]
    limit = 3 * np.minimum(abs(left), abs(right)) * (np.sign(left) == np.sign(right))
    inner = np.clip(left + (right - left) * (widths[:-1] / (widths[:-1] + widths[1:])), -limit, limit)
    slopes = np.concatenate([chords[:1], inner, chords[-1:]])
    piece = np.clip(np.searchsorted(knots, x) - 1, 0, len(widths) - 1)
    along = np.clip((x - knots[piece]) / widths[piece], 0.0, 1.0)
    bend = (1 - along) * (slopes[:-1] - chords)[piece] - along * (slopes[1:] - chords)[piece]
    return values[piece] + widths[piece] * along * (chords[piece] + (1 - along) * bend)


def _cuts(x: np.ndarray, residuals: np.ndarray, failed: np.ndarray, start: int, stop: int) -> list[int]:
    """Split where the mean or the size of the residuals, or the share that fail, changes most clearly."""
    count = stop - start
    if count < 2 * _SMALLEST_PIECE:
        return []
    values = residuals[start:stop] - residuals[start:stop].mean()
    signs = np.array([np.tanh(values / (2 * values.std() or 1.0)), np.sqrt(abs(values)), failed[start:stop]])
    signs -= signs.mean(axis=1, keepdims=True)
    sizes = np.arange(_SMALLEST_PIECE, count - _SMALLEST_PIECE + 1)
    errors = np.maximum(signs.std(axis=1), 1e-6)[:, None] * np.sqrt(sizes * (1 - sizes / count))
    t_statistics = (abs(np.cumsum(signs, axis=1)[:, sizes - 1]) / errors).max(axis=0)
    t_statistics[x[start + sizes] == x[start + sizes - 1]] = 0.0
    if t_statistics.max() < _CLEAR + 0.7:  # the best of many cuts
        return []
    cut = start + int(sizes[t_statistics.argmax()])
    return [*_cuts(x, residuals, failed, start, cut), cut, *_cuts(x, residuals, failed, cut, stop)]


def _summary(values: np.ndarray, failed: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few values with their shares, finest at the top. Where all failed, half a survivor is assumed."""
    shares = counts / counts.sum()
    values, shares = (
        (values, shares / (2 * len(shares))) if failed.all() else (values[~failed], shares[~failed])
    )
    order = np.argsort(-values)
    ranks = np.append(len(order) ** np.linspace(0, 1, 28) - 1, np.linspace(0, len(order) - 1, 16))
    starts = np.unique(ranks.astype(int))
    sums = np.add.reduceat(shares[order], starts)
    return np.add.reduceat((values * shares)[order], starts) / sums, sums
