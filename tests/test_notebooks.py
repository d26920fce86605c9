"""The worked studies run from top to bottom, and pass the assertions in `tests/studies` under their names."""

from pathlib import Path

import nbformat
import pytest

from manual import notebooks

each_notebook = pytest.mark.parametrize("path", notebooks.NOTEBOOKS, ids=lambda path: path.stem)


@each_notebook
def test_a_notebook_is_valid_and_stores_no_outputs(path):
    notebook = notebooks.read(path)
    nbformat.validate(notebook)
    assert notebook.cells[0].source.startswith("# "), "its first line is its title in the manual"
    assert not any(cell.get("outputs") for cell in notebook.cells)


@pytest.mark.slow
@each_notebook
def test_a_notebook_runs_and_gets_its_numbers(path):
    checks = Path(__file__).with_name("studies") / f"{path.stem}.py"
    notebook = notebooks.run(path, checks.read_text("utf-8") if checks.exists() else "")
    streams = [output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", ())]
    assert [text for text in streams if "Warning:" in text or "Notice:" in text] == []
    assert notebooks.page(path.stem, notebook)[1], "it draws no figure"
