"""The manual's examples run, its pages build, and its interface page is complete."""

import re
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

import rarely

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if EXAMPLE.search(page.read_text("utf-8"))
]


@pytest.mark.filterwarnings("ignore::rarely.ReliabilityWarning", "error::rarely.SlowModeNotice")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for example in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(example, page.name, "exec"), names)
    assert names["rarely"] is rarely


def test_the_pages_build_with_no_broken_link(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert built.returncode == 0, built.stderr


def test_every_public_name_is_on_the_interface_page():
    page = (ROOT / "docs" / "interface.md").read_text("utf-8")
    members = [name for kind in (rarely.Result, rarely.Estimate, rarely.Curve) for name in dir(kind)]
    assert [name for name in [*rarely.__all__, *members] if name[0] != "_" and f"`{name}`" not in page] == []
