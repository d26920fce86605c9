"""What a result says of each input of a static event, for print, plots, the report and files."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rarely.models.inputs.names import Names
from rarely.results.design_point import DesignPoint
from rarely.results.importance import Importance

MOST_SHOWN = 12
_SIGNS = {1: "+", -1: "-", 0: ""}


@dataclass(frozen=True, eq=False)
class InputTable:
    labels: list[str]
    shares: np.ndarray
    signs: np.ndarray
    point: DesignPoint | None

    @classmethod
    def of(
        cls, means: Mapping[str, np.ndarray], names: Names | None, point: DesignPoint | None
    ) -> "InputTable":
        importance = Importance.of(means, None)
        labels = [f"x[{place}]" for place in range(len(importance))] if names is None else list(names)
        return cls(labels, np.asarray(importance), importance.signs, point)

    @property
    def ranked(self) -> np.ndarray:
        """The inputs' places, the largest share first."""
        return np.argsort(-self.shares, kind="stable")

    def rows(self, most: int = MOST_SHOWN) -> list[list[str]]:
        """The headings, the inputs that matter most, and then the rest together."""
        top, rest = self.ranked[:most], self.ranked[most:]
        rows = [["input", "importance"]]
        for label, share, sign in zip(
            np.array(self.labels, object)[top], self.shares[top], self.signs[top], strict=True
        ):
            side = _SIGNS[sign] if share >= 0.0005 else ""
            rows.append([label if label.isprintable() else repr(label), f"{side}{share:.1%}"])
        rows += [[f"{len(rest):,} more", f"{self.shares[rest].sum():.1%}"]] * bool(len(rest))
        if self.point is None:
            return rows
        column = [self.point.name, *(f"{value:.5g}" for value in self.point.values[top]), ""]
        return [[*row, cell] for row, cell in zip(rows, column, strict=False)]

    def __str__(self) -> str:
        rows = self.rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ([row[0].ljust(max(widths[0], 12)), *map(str.rjust, row[1:], widths[1:])] for row in rows)
        return "\n".join("  ".join(line).rstrip() for line in lines)
