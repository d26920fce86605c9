"""Redraw the figures into docs/papers, and rewrite the tables of docs/papers.md."""

import argparse
import re
import time
import warnings
from pathlib import Path

import rarely
from papers import cerou_et_al, cerou_guyader, del_moral_garnier, drawing, garnier, lagnoux, manual

DOCS = Path(__file__).parents[1] / "docs"
ITEMS = {
    f"{module.__name__.rpartition('.')[2]}-{make.__name__}".replace("_", "-"): make
    for module in (del_moral_garnier, cerou_guyader, lagnoux, cerou_et_al, garnier, manual)
    for make in module.ITEMS
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m papers", description=__doc__)
    parser.add_argument("words", nargs="*", help="make only the items whose names hold one of these")
    words = parser.parse_args().words or [""]
    if not (names := [name for name in ITEMS if any(word in name for word in words)]):
        parser.error(f"the items are {', '.join(ITEMS)}")
    # The papers use single runs, tiny populations and plain Monte Carlo that sees nothing, on purpose.
    warnings.simplefilter("ignore", rarely.ReliabilityWarning)
    for name in names:
        began, made = time.perf_counter(), ITEMS[name]()
        if isinstance(made, list):
            _rewrite_table(DOCS / "papers.md", name, made)
        else:
            drawing.save(made, DOCS / "papers" / f"{name}.png")
        print(f"{name}  {time.perf_counter() - began:.1f} s", flush=True)
    print(f"See {DOCS / 'papers.md'}")


def _rewrite_table(page: Path, name: str, rows: drawing.Table) -> None:
    """The table that follows the comment with its name."""
    table = "".join(f"| {' | '.join(row)} |\n" for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]])
    text, found = re.subn(
        rf"(<!-- {name} -->\n\n)(\|.*\n)*", lambda old: old[1] + table, page.read_text("utf-8")
    )
    if not found:
        raise ValueError(f"{page} has no place for the table {name}")
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    main()
