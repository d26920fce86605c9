"""What a result and an estimate share: they can be saved, and handed to a colleague."""

import os
from typing import Any


class Shown:
    def save(self: Any, path: str | os.PathLike[str]) -> None:
        """Write one netCDF-4 file, for `rarely.load` and xarray. A failure leaves an earlier file whole."""
        from rarely.io.results.files import save

        save(self, path)

    def report(self: Any, path: str | os.PathLike[str], title: str | None = None) -> None:
        """Write one HTML page, which needs no network: the answer, the plots and how to repeat it."""
        from rarely.report import write

        write(self, path, title)

    def _repr_html_(self: Any) -> str:
        from rarely.report import card

        return card(self)
