"""Each "Author year" in the manual or in the source has an entry in the bibliography."""

import re
import unicodedata
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
BIBLIOGRAPHY = ROOT / "docs" / "bibliography.md"
CITATION = re.compile(r"\b([A-Z][\w-]*[a-z])(?: et al\.|'s)?,? \(?((?:1[89]|20)\d\d)\b(?![.,]\d)")
ENTRY = re.compile(r"^- ([^()]+) \((\d{4})\)", re.MULTILINE)


def unaccented(text):
    return "".join(one for one in unicodedata.normalize("NFD", text) if not unicodedata.combining(one))


def citations(text):
    """The last surname before each year, and the year. A citation may run over the end of a line."""
    return CITATION.findall(re.sub(r"\s+(# )?", " ", unaccented(text)))


@pytest.mark.parametrize(
    ("text", "found"),
    [
        (
            "splitting (Del Moral and\n    Garnier 2005; Cérou et al. 2012)",
            [("Garnier", "2005"), ("Cerou", "2012")],
        ),
        ("Hill's (1975) estimate, or (Lagnoux, 2006)", [("Hill", "1975"), ("Lagnoux", "2006")]),
        ("FixedEffort(2000, levels) in Python 2000.5", []),
    ],
)
def test_citations_are_recognised(text, found):
    assert citations(text) == found


def test_every_citation_has_an_entry():
    entries = ENTRY.findall(unaccented(BIBLIOGRAPHY.read_text("utf-8")))
    known = {(name, year) for authors, year in entries for name in re.findall(r"[\w-]+", authors)}
    files = {ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("src/**/*.py")} - {BIBLIOGRAPHY}
    files |= {*ROOT.glob("docs/studies/*.ipynb")}
    cited = {one: file.name for file in files for one in citations(file.read_text("utf-8"))}
    assert {one: file for one, file in cited.items() if one not in known} == {}
