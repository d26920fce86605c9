"""Inputs with given marginals and correlations, and the refusal of correlations that no inputs can have."""

from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from rarely import checks
from rarely.models.inputs import copulas, nataf
from rarely.models.inputs.names import Names, listed
from rarely.models.inputs.optional import is_openturns
from rarely.models.inputs.spaces import Dependent, independent

MOST_CORRELATED = 1000
_ROUNDING = 1e-8  # in a matrix that was computed
_SINGULAR = 1e-12  # an eigenvalue
_MOST_NAMED = 12


@dataclass(frozen=True, eq=False)
class Joint:
    """Correlated inputs of a `Static` event: any marginals, under a normal copula (Nataf's model).

    Parameters
    ----------
    marginals : list or dict of distributions
        The law of each input by itself, continuous or discrete. In a dict, each has a name too.
    correlation : matrix, dict or float
        A matrix in the order of `marginals`, or a pandas table that is labelled with their names. Or a dict
        of pairs, such as `{("wind", "wave"): 0.6}`, where the others are uncorrelated. Or one number, for
        every pair.
    kind : {"pearson", "spearman", "normal"}, default "pearson"
        What is correlated so: the inputs themselves, their ranks, or their normal scores, which is the
        copula's own parameter.

    Raises
    ------
    ValueError
        If no inputs of this kind can have these correlations. The message names those that conflict.

    Examples
    --------
    >>> laws = {"wind": rarely.by_moments("weibull", 10, 5), "wave": rarely.by_moments("lognormal", 2, 1)}
    >>> sea = rarely.Joint(laws, {("wind", "wave"): 0.7})
    >>> event = rarely.Static(sea, lambda wind, wave: wind**2 + 50 * wave, above=1300, mode="vectorized")
    >>> 1e-5 < rarely.estimate(event, seed=1).probability < 1e-3
    True
    """

    marginals: Any
    correlation: Any
    _: KW_ONLY
    kind: str = "pearson"
    _space: Dependent = field(init=False, repr=False)

    def __post_init__(self) -> None:
        checks.choice("kind", self.kind, ("pearson", "spearman", "normal"))
        given = self.marginals
        if not isinstance(given, Iterable) or isinstance(given, str | set) or is_openturns(given):
            raise TypeError(f"marginals must be a list or a dict of distributions, not {given!r}")
        laws = dict(given) if isinstance(given, Mapping) else list(islice(given, MOST_CORRELATED + 1))
        if not 0 < len(laws) <= MOST_CORRELATED:
            raise ValueError(
                f"marginals must hold at least one distribution, and at most {MOST_CORRELATED:,}"
            )
        marginals = independent("marginals", laws)
        names = marginals.names
        labels = list(map(repr, names)) if names else [f"marginals[{place}]" for place in range(len(laws))]
        wanted = _checked(_matrix(self.correlation, names, len(laws)), labels)
        _check_possible(wanted, labels, "no variables can have")
        normal = nataf.normal_correlation(wanted, self.kind, marginals, labels)
        _check_possible(normal, labels, "no normal copula gives these marginals")
        wanted.flags.writeable = False
        vars(self).update(
            marginals=laws, correlation=wanted, _space=Dependent(marginals, copulas.Normal(normal))
        )

    def __repr__(self) -> str:
        inputs = listed(names) if (names := self._space.names) else f"{self._space.dimension:,} inputs"
        return f"Joint({inputs}, kind={self.kind!r})"


def space_of_joint(joint: Joint) -> Dependent:
    return joint._space


def in_order(joint: Joint, names: Names) -> Joint:
    """The same law with its inputs in this order, if these are their names."""
    own = joint._space.names or ()
    if own == names or set(own) != set(names):
        return joint
    places = list(map(own.index, names))
    marginals = {name: joint.marginals[name] for name in names}
    return Joint(marginals, joint.correlation[np.ix_(places, places)], kind=joint.kind)


def _matrix(given: Any, names: Names | None, size: int) -> np.ndarray:
    if isinstance(given, Real):
        return np.where(np.eye(size), 1.0, checks.number("correlation", given))
    if isinstance(given, Mapping):
        return _from_pairs(given, names or range(size))
    labels = list(getattr(given, "columns", ()))
    if names is not None and any(isinstance(label, str) for label in labels):
        rows = list(given.index) if any(isinstance(label, str) for label in given.index) else labels
        if lacking := [name for name in names if name not in labels or name not in rows]:
            raise ValueError(f"correlation has no row and column for {listed(lacking)}")
        given = np.asarray(given)[np.ix_(list(map(rows.index, names)), list(map(labels.index, names)))]
    try:
        matrix = np.array(given, float)
    except (TypeError, ValueError):
        raise TypeError(
            f"correlation must be a matrix of numbers or a dict of pairs, not {given!r}"
        ) from None
    if matrix.shape != (size, size):
        raise ValueError(
            f"correlation must be {size} by {size}, as the marginals are {size}, not {matrix.shape}"
        )
    return matrix


def _from_pairs(pairs: Mapping[Any, Any], keys: Sequence[Any]) -> np.ndarray:
    matrix, places = np.eye(len(keys)), {key: place for place, key in enumerate(keys)}
    for pair, value in pairs.items():
        if not (isinstance(pair, tuple) and len(pair) == 2):
            raise TypeError(f"each key of correlation must be a pair of inputs, not {pair!r}")
        if unknown := [one for one in pair if one not in places]:
            raise ValueError(f"correlation names {listed(unknown)}, but the inputs are {listed(keys)}")
        i, j = places[pair[0]], places[pair[1]]
        matrix[i, j] = checks.number(f"correlation[{pair!r}]", value)
        if pair[::-1] not in pairs:
            matrix[j, i] = matrix[i, j]
    return matrix


def _checked(matrix: np.ndarray, labels: Sequence[str]) -> np.ndarray:
    for i in np.flatnonzero(~(np.abs(np.diag(matrix) - 1) <= _ROUNDING))[:1]:
        raise ValueError(
            f"the correlation of {labels[i]} with itself must be 1, not {matrix[i, i]:g}. "
            "A covariance must first be divided by the standard deviations"
        )
    for i, j in np.argwhere(~(np.abs(matrix) <= 1 + _ROUNDING))[:1]:
        raise ValueError(
            f"the correlation of {labels[i]} and {labels[j]} must lie between -1 and 1, not {matrix[i, j]:g}"
        )
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > _ROUNDING)[:1]:
        raise ValueError(
            f"correlation must be symmetric, but {labels[i]} and {labels[j]} have both {matrix[i, j]:g} and "
            f"{matrix[j, i]:g}"
        )
    return np.where(np.eye(len(matrix)), 1.0, (matrix + matrix.T) / 2)


def _check_possible(matrix: np.ndarray, labels: Sequence[str], why_not: str) -> None:
    if (least := np.linalg.eigvalsh(matrix)[0]) >= _SINGULAR:
        return
    is_impossible = least < -_ROUNDING
    culprits = [labels[place] for place in _conflict(matrix, -_ROUNDING if is_impossible else _SINGULAR)]
    shown = culprits[: min(len(culprits) - 1, _MOST_NAMED)]
    last = culprits[-1] if len(culprits) == len(shown) + 1 else f"{len(culprits) - len(shown):,} more"
    among = f"{', '.join(shown)} and {last}"
    if is_impossible:
        raise ValueError(
            f"{why_not} the correlations among {among}: the matrix that they need is not positive definite. "
            "Weaken them, or check their signs"
        )
    raise ValueError(
        f"the correlations among {among} are singular: one of these inputs follows from the others. "
        "Leave it out, and work it out inside the score"
    )


def _conflict(matrix: np.ndarray, bound: float) -> list[int]:
    """Few inputs whose own matrix has an eigenvalue under `bound`, sought along the least eigenvector."""

    def conflicts(places: Any) -> bool:
        return bool(np.linalg.eigvalsh(matrix[np.ix_(places, places)])[0] < bound)

    order = np.argsort(-np.abs(np.linalg.eigh(matrix)[1][:, 0]), kind="stable").tolist()
    kept = order[: bisect_left(range(len(order)), True, lo=1, key=lambda count: conflicts(order[:count]))]
    for place in kept[::-1] if len(kept) <= 10 * _MOST_NAMED else ():
        if conflicts(others := [one for one in kept if one != place]):
            kept = others
    return sorted(kept)
