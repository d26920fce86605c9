"""How much each input of a static event matters, and on which side."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rarely.models.inputs.names import Names, listed

_ONE_SIDED = 0.5  # the mean of y |y| over the rise in that of y^2: 1 on one side alone, and 0 on both alike


class Importance(np.ndarray):
    """The shares: an array that also answers to the inputs' names. What is computed from it is plain."""

    signs: Any = None
    _names: Names | None = None

    @classmethod
    def of(cls, means: Mapping[str, np.ndarray], names: Names | None) -> "Importance":
        """From the moments of the inputs' normal scores y, given the event."""
        shift, square = np.nan_to_num(means["shift"]), np.nan_to_num(means["square"], nan=1.0)
        changes = shift**2 + abs(square - shift**2 - 1)
        shares = changes / changes.sum() if changes.any() else np.full(len(changes), 1 / len(changes))
        lean = np.abs(means["signed_square"]) if "signed_square" in means else shift**2
        signs = (np.sign(shift) * (lean >= _ONE_SIDED * np.abs(square - 1))).astype(int)
        return _made(shares, by_name(signs, names), names)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key not in self.keys():
                raise KeyError(f"no input is called {key!r}: they are {listed(self.keys())}")
            key = self.keys().index(key)
        return np.asarray(self)[key]

    def keys(self) -> Names:
        if self._names is None:
            raise ValueError("these inputs have no names: give them to Static as a dict")
        return self._names

    def values(self) -> list[float]:
        return self.tolist()

    def items(self) -> Iterator[tuple[str, float]]:
        return zip(self.keys(), self.tolist(), strict=True)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __reduce__(self) -> tuple[Any, ...]:
        return _made, (np.asarray(self), self.signs, self._names)

    def __repr__(self) -> str:
        if self._names is None:
            return repr(np.asarray(self))
        return f"{{{', '.join(f'{name!r}: {share:.3g}' for name, share in self.items())}}}"

    def __str__(self) -> str:
        return str(np.asarray(self)) if self._names is None else repr(self)


def _made(shares: np.ndarray, signs: Any, names: Names | None) -> Importance:
    importance = shares.view(Importance)
    importance.signs, importance._names = signs, names
    return importance


def by_name(values: np.ndarray, names: Names | None) -> Any:
    """A dict where the inputs have names, and else a new array."""
    return values.copy() if names is None else dict(zip(names, values.tolist(), strict=True))
