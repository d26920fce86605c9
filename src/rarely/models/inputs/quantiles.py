"""One distribution's quantile as a piecewise cubic function of a standard normal z.

Knots are chosen in x, where z = ndtri_exp(log F(x)) is exact in either tail and dx/dz = phi(z) / f(x).
Cubic Hermite pieces, kept monotone as by Fritsch and Carlson (1980), are halved until they are right at
their middle. A discrete law is a staircase; one with too many steps is a smooth curve, rounded up.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from rarely.models.inputs.laws import Law

REACH = 40.0  # the largest |z| tabulated: a tail of 1e-350
TOLERANCE = 5e-8  # in z, for a piece that is then halved once more, which gains a factor of up to 16
TRUSTED = 1e-5  # where SciPy's own noise moves z by more than this, the exact range ends
MOST_KNOTS = 200_000
MOST_ATOMS = 2**18  # on each side of the median
TINY, HUGE = 1e-300, 1e300


class Pieces(NamedTuple):
    breaks: np.ndarray  # the rising z at which one piece gives way to the next
    cubics: np.ndarray  # coefficients in the share of its width crossed; the first and last are constant
    exact: tuple[float, float]
    round_up: bool = False


def fit(law: Law) -> Pieces:
    if law.atoms is not None:
        return _staircase(law, law.atoms[0], np.log(law.atoms[1]))
    lower, median, upper = law.quantile(np.array([0.25, 0.5, 0.75]))
    if not np.isfinite(median):
        raise ValueError(f"its median is {median}")
    if law.discrete and (law.sums_masses or upper - lower < MOST_ATOMS / 50):
        values, log_masses, complete = _atoms(law, median)
        if complete:
            return _staircase(law, values, log_masses)
        if law.sums_masses:
            return _cut_staircase(law, values, log_masses)
    return _Curve(law, median, upper - lower).pieces()


def _atoms(law: Law, median: float) -> tuple[np.ndarray, np.ndarray, bool]:
    """The values around the median, their log masses, and whether all others are negligible."""
    low, high = law.support
    reach = 256
    while True:
        values = np.arange(max(low, median - reach), min(high, median + reach) + 1)
        log_masses = law.log_density(values)
        if np.isnan(log_masses).any():
            raise ValueError(f"its mass at {values[np.isnan(log_masses)][0]:g} is nan")
        cut = np.array([values[0] > low, values[-1] < high])
        faded = np.array([log_masses[:8].max(), log_masses[-8:].max()]) < special.log_ndtr(-REACH)
        complete = bool(np.all(faded | ~cut) and abs(special.logsumexp(log_masses)) < 1e-6)
        if complete or reach >= MOST_ATOMS:
            return values, log_masses, complete
        reach *= 4


def _staircase(law: Law, values: np.ndarray, log_masses: np.ndarray) -> Pieces:
    possible = log_masses > -np.inf
    values, log_masses = values[possible], log_masses[possible] - special.logsumexp(log_masses)
    below = np.logaddexp.accumulate(log_masses)[:-1]
    above = np.logaddexp.accumulate(log_masses[::-1])[::-1][1:]
    breaks = np.maximum.accumulate(np.sign(above - below) * special.ndtri_exp(np.minimum(below, above)))
    first, last = np.searchsorted(breaks, [-REACH, REACH])
    values = values[first : last + 1]
    cubics = np.zeros((values.size, 4))
    cubics[:, 0] = values
    # Masses left out, or lost to underflow, matter only past |z| = 38.
    low, high = np.where(values[[0, -1]] == law.support, np.inf, 38.0)
    return Pieces(breaks[first:last], cubics, (-low, high))


def _cut_staircase(law: Law, values: np.ndarray, log_masses: np.ndarray) -> Pieces:
    """For a long tail known only through its masses: the last value takes all that is left."""
    rest = 1 - np.exp(log_masses).sum()
    if values[0] > law.support[0] or rest < -1e-6:
        raise ValueError(f"its masses do not sum to 1 within {MOST_ATOMS} values of the median: define _cdf")
    log_masses[-1] = np.logaddexp(log_masses[-1], np.log(max(rest, 0)))
    pieces = _staircase(law, values, log_masses)
    trusted = -special.ndtri(max(rest, 1e-10))  # `rest` is known to about 1e-15
    return pieces._replace(exact=(pieces.exact[0], trusted))


def _hermite(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The coefficients of monotone cubics between knots (x, z, slope), one column a piece."""
    rise, width = right[:2] - left[:2]
    start, end = np.fmin(left[2] * width, 3 * rise), np.fmin(right[2] * width, 3 * rise)
    return np.array([left[0], start, 3 * rise - 2 * start - end, start + end - 2 * rise])


class _Curve:
    """The search for knots. An array of knots has three rows: x, z and dx/dz."""

    def __init__(self, law: Law, median: float, spread: float) -> None:
        self.law = law
        self.spread = spread if 0 < spread < HUGE else 1.0
        low, high = law.support
        # The outermost values at which z can be finite.
        self.ends = (low, high - 1) if law.discrete else (low + self.grain(low), high - self.grain(high))
        self.median = float(np.clip(median, *self.ends))

    def grain(self, x: np.ndarray | float) -> np.ndarray:
        """The distance within which floats cannot be asked to tell values apart."""
        return np.fmax(np.spacing(np.abs(x)), TINY)

    def snap(self, x: np.ndarray) -> np.ndarray:
        return np.floor(x) if self.law.discrete else x

    def knots(self, x: np.ndarray) -> np.ndarray:
        lower = x <= self.median
        z = np.empty_like(x)
        z[lower] = special.ndtri_exp(self.law.log_below(x[lower]))
        z[~lower] = -special.ndtri_exp(self.law.log_above(x[~lower]))
        log_density = self.law.log_density(x)
        if self.law.discrete:  # the step from x to x + 1 lies between two masses
            log_density = np.logaddexp(log_density, self.law.log_density(x + 1)) - np.log(2)
        return np.array([x, z, np.exp(-z * z / 2 - log_density - np.log(2 * np.pi) / 2)])

    def sound(self, knots: np.ndarray, x: np.ndarray, side: int) -> np.ndarray:
        """`knots`, followed by those at x for as long as z is finite, within reach and moving outwards."""
        try:
            new = self.knots(x)
        except OverflowError:  # how some SciPy families give up
            return knots
        good = (np.abs(new[1]) <= REACH) & (side * np.diff(new[1], prepend=knots[1, -1]) > -1e-12)
        return np.hstack([knots, new[:, np.logical_and.accumulate(good)]])

    def walk(self, side: int) -> np.ndarray:
        """Knots from the median outwards in geometric steps, as far as SciPy gives sound answers."""
        end = self.ends[side > 0]
        if np.isfinite(end):
            edge = self.law.support[side > 0]
            x = edge + (self.median - edge) * 0.5 ** np.arange(1.0, 1075)
        else:
            x = self.median + side * self.spread * 2.0 ** np.arange(-1.0, 1024)
        x = np.unique(self.snap(np.clip(x, max(self.ends[0], -HUGE), min(self.ends[1], HUGE))))[::side]
        knots = self.knots(np.array([self.median]))
        while (done := knots.shape[1] - 1) < x.size:
            batch = x[done : 2 * done + 8]  # far values can be slow, so ask for them only when needed
            knots = self.sound(knots, batch, side)
            if knots.shape[1] - 1 < done + batch.size:
                knots = self.close_in(knots, x[knots.shape[1] - 1], side)
                break
        with_density = np.flatnonzero(np.isfinite(knots[2]))
        return knots[:, : with_density.max(initial=0) + 1]

    def close_in(self, knots: np.ndarray, unsound: float, side: int) -> np.ndarray:
        for _ in range(20):
            x = self.snap(np.linspace(knots[0, -1], unsound, 9)[1:])
            count = knots.shape[1]
            knots = self.sound(knots, x[:-1], side)
            unsound = x[knots.shape[1] - count]
            if knots.shape[1] > count and abs(knots[1, -1] - knots[1, -2]) < 0.05:
                break
        return knots

    def halve(self, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The knot in the middle of each piece, the piece's error in z, and whether that is final."""
        rise, width = right[:2] - left[:2]
        _, linear, square, cube = _hermite(left, right)
        x = left[0] + (linear / 2 + square / 4 + cube / 8)
        middle = self.knots(np.maximum(self.snap(x), left[0] + self.law.discrete))
        t = (middle[1] - left[1]) / width
        slope = (linear + t * (2 * square + 3 * t * cube)) / width
        miss = np.abs(left[0] - middle[0] + t * (linear + t * (square + t * cube)))
        miss += np.abs(slope - middle[2]) * width / 4  # catches errors that change sign at the middle
        error = np.fmin(np.maximum(miss - 8 * self.grain(x), 0) / np.minimum(slope, middle[2]), width)
        # A gap's edge is pinned down to rounding, so that no value falls inside the gap.
        at_gap = np.isinf(left[2] + middle[2] + right[2])
        final = (error < TOLERANCE) & ~at_gap
        doubtful = ~final & ~at_gap
        final[doubtful] = self.noisy(middle[:, doubtful], rise[doubtful], error[doubtful])
        return middle, error, final

    def noisy(self, middle: np.ndarray, rise: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Whether the error is SciPy's own: z and the density disagree over a tiny step either way."""
        step = self.snap(rise / 1000)
        near = self.knots(np.concatenate([middle[0] - step, middle[0] + step])).reshape(3, 2, -1)
        expected = (near[0] - middle[0]) * (1 / near[2] + 1 / middle[2]) / 2
        noise = np.abs(near[1] - middle[1] - expected).min(axis=0)  # a kink spoils one side only
        noise -= 4 * self.grain(middle[0]) / middle[2]  # what the rounding of x explains
        return error < noise * np.where(noise > 1e-4 * np.abs(expected[0]), 1000, 10)

    def refine(self, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """More knots, and the error of each piece between them."""
        errors = np.full(knots.shape[1] - 1, np.inf)
        unsettled = np.ones(errors.size, dtype=bool)
        while knots.shape[1] < MOST_KNOTS:
            rise, width = np.diff(knots[:2])
            least = np.maximum(4 * self.grain(knots[0, 1:]), self.law.discrete)
            atomic = (rise <= least) | (width < 1e-14)
            errors[atomic], unsettled[atomic] = 0, False
            at = np.flatnonzero(unsettled)
            if not at.size:
                break
            left, right = knots[:, at], knots[:, at + 1]
            middle, errors[at], final = self.halve(left, right)
            inside = (left[0] < middle[0]) & (middle[0] < right[0])
            inside &= (left[1] - 1e-14 <= middle[1]) & (middle[1] <= right[1] + 1e-14)
            unsettled[at] = inside & ~final
            at = at[inside]
            knots = np.insert(knots, at + 1, middle[:, inside], axis=1)
            errors, unsettled = np.insert(errors, at, errors[at]), np.insert(unsettled, at, unsettled[at])
        return knots, errors

    def pieces(self) -> Pieces:
        knots, errors = self.refine(np.hstack([self.walk(-1)[:, :0:-1], self.walk(1)]))
        if not errors.size or not np.isfinite(knots[1]).all():
            raise ValueError("its distribution function is not finite and rising around the median")
        x, z = knots[0], np.maximum.accumulate(knots[1])
        # Past a knot at the end of the support, the end is the right value for every z.
        at_end = np.abs(x[[0, -1]] - self.ends) <= 4 * self.grain(x[[0, -1]])
        low, high = np.where(at_end, [-np.inf, np.inf], z[[0, -1]])
        wrong = errors > TRUSTED
        low = z[1:][wrong & (z[:-1] < 0)].max(initial=low)
        high = z[:-1][wrong & (z[1:] > 0)].min(initial=high)
        cubics = _hermite(knots[:, :-1], knots[:, 1:]).T
        last = x[-1] + self.law.discrete
        return Pieces(
            z, np.vstack([[x[0], 0, 0, 0], cubics, [last, 0, 0, 0]]), (low, high), self.law.discrete
        )
