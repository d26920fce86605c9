"""Markdown tables, printed a row at a time, since each row takes a while."""

import argparse
import warnings
from collections.abc import Callable, Iterator, Mapping

import rarely

Figures = Iterator[tuple[str, float, str]]  # what was measured, its value, and the aim


class Table:
    def __init__(self, widths: Mapping[str, int]) -> None:
        self.widths = [max(width, len(title)) for title, width in widths.items()]
        self.row(*widths)
        self.row(*("-" * width for width in self.widths))

    def row(self, *cells: str) -> None:
        filled = [*cells, *[""] * (len(self.widths) - len(cells))]
        padded = (cell.ljust(width) for cell, width in zip(filled, self.widths, strict=True))
        print(f"| {' | '.join(padded)} |", flush=True)


def print_groups(
    groups: Mapping[str, Callable[[], Figures]], arguments: list[str] | None, part: str, description: str
) -> int:
    """The figures of the groups that the arguments name, or of all."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks {part}", description=description)
    parser.add_argument("groups", nargs="*", help=", ".join(groups))
    chosen = parser.parse_args(arguments).groups or groups
    if unknown := set(chosen) - set(groups):
        parser.error(f"no group {unknown.pop()!r}; there are {', '.join(groups)}")
    warnings.simplefilter("ignore", rarely.ReliabilityWarning)  # only the time matters here
    table = Table({"figure": 56, "measured": 0, "aim": 8})
    for name in chosen:
        try:
            for what, value, aim in groups[name]():
                table.row(what, f"{value:.2f}", aim)
        except ModuleNotFoundError as error:
            table.row(f"the rest of {name} needs the package {error.name}")
    return 0
