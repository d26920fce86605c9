"""Markdown tables, printed a row at a time, since each row takes a while."""

from collections.abc import Mapping


class Table:
    def __init__(self, widths: Mapping[str, int]) -> None:
        self.widths = [max(width, len(title)) for title, width in widths.items()]
        self.row(*widths)
        self.row(*("-" * width for width in self.widths))

    def row(self, *cells: str) -> None:
        filled = [*cells, *[""] * (len(self.widths) - len(cells))]
        padded = (cell.ljust(width) for cell, width in zip(filled, self.widths, strict=True))
        print(f"| {' | '.join(padded)} |", flush=True)
