"""Runs the notebooks of `docs/studies`, and shows each as a page of the manual. It is a hook of MkDocs.

Notebooks are committed without outputs. `tests/test_notebooks.py` runs them, and leaves the outputs under
`build/`. MkDocs takes those while neither the notebook nor the package has changed, and else runs it itself.
With NOTEBOOKS=unrun it shows no outputs, which is quick.
"""

import base64
import hashlib
import html
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat
from mkdocs.structure.files import File, Files
from nbformat import NotebookNode

ROOT = Path(__file__).resolve().parents[1]
NOTEBOOKS = sorted(ROOT.glob("docs/studies/*.ipynb"))
_KEPT = ROOT / "build" / "notebooks"
_SECTION = "Worked studies"
_CELL_SECONDS = 600
_LINK = re.compile(r"(\]\((?:\.\./)?(?:studies/)?[\w-]+)\.ipynb(?=[)#])")


def read(path: Path) -> NotebookNode:
    return nbformat.read(path, as_version=4)


def run(path: Path, checks: str = "") -> NotebookNode:
    """In a new kernel and an empty folder. The code in `checks` runs last, and is not kept."""
    from nbclient import NotebookClient
    from traitlets.config import Config

    notebook, kept = read(path), _kept(path)
    notebook.cells.append(nbformat.v4.new_code_cell(checks))
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    with tempfile.TemporaryDirectory() as folder:
        sockets = {"transport": "ipc", "ip": str(Path(folder, "kernel"))} if os.name == "posix" else {}
        config = Config({"KernelManager": sockets})  # files, so that no port is opened
        client = NotebookClient(notebook, config=config, timeout=_CELL_SECONDS, coalesce_streams=True)
        client.execute(cwd=folder, env=environment | {"IPYTHONDIR": folder})
    notebook.cells.pop()
    _KEPT.mkdir(parents=True, exist_ok=True)
    for earlier in _KEPT.glob(f"{path.stem}.*.ipynb"):
        earlier.unlink()
    nbformat.write(notebook, kept)
    return notebook


def _kept(path: Path) -> Path:
    digest = hashlib.blake2b(digest_size=8)
    for file in [path, ROOT / "constraints.txt", *sorted(ROOT.glob("src/**/*.py"))]:
        digest.update(file.read_bytes())
    return _KEPT / f"{path.stem}.{digest.hexdigest()}.ipynb"


def _with_outputs(path: Path) -> NotebookNode:
    if os.environ.get("NOTEBOOKS") == "unrun":
        return read(path)
    return read(kept) if (kept := _kept(path)).is_file() else run(path)


def page(name: str, notebook: NotebookNode) -> tuple[str, dict[str, bytes]]:
    """Its Markdown, and its figures by their file names."""
    figures: dict[str, bytes] = {}

    def blocks(cell: NotebookNode) -> Iterator[str]:
        yield f"````python\n{cell.source}\n````" if cell.cell_type == "code" else cell.source
        for output in cell.get("outputs", ()):
            data = output.get("data", {})
            if "image/png" in data:
                figures[file := f"{name}-{len(figures) + 1}.png"] = base64.b64decode(data["image/png"])
                yield f"![Figure {len(figures)}]({file})"
            elif "text/html" in data:
                yield f'<div class="output">\n{data["text/html"]}\n</div>'
            elif output.get("name") != "stderr":
                text = output.get("text", data.get("text/plain", "")).rstrip()
                yield f'<pre class="output">{html.escape(text)}</pre>'

    title, *rest = "\n\n".join(block for cell in notebook.cells for block in blocks(cell)).split("\n")
    link = f'<a href="{name}.ipynb" download>Download this notebook</a>'
    return "\n".join([title, "", link, *rest]), figures


def on_config(config: Any) -> None:
    section = next(entry[_SECTION] for entry in config.nav if _SECTION in entry)
    section[:] = [f"studies/{path.stem}.md" for path in NOTEBOOKS]


def on_files(files: Files, config: Any) -> None:
    for path in NOTEBOOKS:
        text, figures = page(path.stem, _with_outputs(path))
        for name, content in {f"{path.stem}.md": text.encode(), **figures}.items():
            files.append(File.generated(config, f"studies/{name}", content=content))


def on_page_markdown(markdown: str, **_: object) -> str:
    """Pages link to a notebook by its file, which also works outside the site."""
    return _LINK.sub(r"\1.md", markdown)
