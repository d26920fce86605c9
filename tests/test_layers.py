"""Imports point only down the layers of the architecture."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "src" / "rarely"
PUBLIC = "__init__"  # the names that `import rarely` gives
LAYERS = [
    {"checks", "errors", "events", "flags", "gathering", "jit", "libraries", "models", "theory"},
    {"engines"},
    {"results"},
    {"methods"},
    {"tuning"},
    {"running"},
    {PUBLIC},
    {"gallery"},
    {"__main__", "cli", "plots", "report"},
]
HEIGHT = {part: height for height, layer in enumerate(LAYERS) for part in layer}
# A result draws itself, and shows itself in a notebook, through an import inside a function.
LATE_IMPORTS = {("results", "plots"), ("results", "report")}


def part_of(module):
    name = [*module.split("."), PUBLIC][1]
    return name if (PACKAGE / name).is_dir() or (PACKAGE / f"{name}.py").exists() else PUBLIC


def imports(node, package, late=False):
    """Each part of rarely that is imported, and whether that happens inside a function."""
    modules = []
    if isinstance(node, ast.Import):
        modules = [alias.name for alias in node.names]
    elif isinstance(node, ast.ImportFrom):
        base = resolve_name("." * node.level + (node.module or ""), package)
        modules = [f"{base}.{alias.name}" for alias in node.names]
    yield from ((part_of(module), late) for module in modules if module.split(".")[0] == "rarely")
    for child in ast.iter_child_nodes(node):
        yield from imports(child, package, late or isinstance(node, ast.FunctionDef))


def upward(source, package):
    own = part_of(package)
    return [
        part
        for part, late in imports(ast.parse(source), package)
        if HEIGHT[part] > HEIGHT[own] and not (late and (own, part) in LATE_IMPORTS)
    ]


def sources(folder=PACKAGE):
    """The dotted name by which each file's layer and its relative imports are found, and its text."""
    for path in sorted(folder.rglob("*.py")):
        place = path.with_suffix("") if path.parent == PACKAGE else path.parent
        yield path, ".".join(place.relative_to(PACKAGE.parent).parts), path.read_text(encoding="utf-8")


def test_every_part_has_a_layer():
    assert {part_of(package) for _, package, _ in sources()} <= set(HEIGHT)


def test_imports_point_down():
    found = {
        str(path.relative_to(PACKAGE)): parts
        for path, package, source in sources()
        if part_of(package) != PUBLIC and (parts := upward(source, package))
    }
    assert not found


def test_the_gallery_needs_only_the_public_interface():
    used = {
        part
        for _, package, source in sources(PACKAGE / "gallery")
        for part, _ in imports(ast.parse(source), package)
    }
    assert used <= {PUBLIC, "checks", "gallery", "theory"}


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("from rarely import checks", []),
        ("from rarely import estimate", [PUBLIC]),
        ("import rarely.methods.base", ["methods"]),
        ("from ..running import estimate", ["running"]),
        ("def late():\n    from rarely import tuning", ["tuning"]),
    ],
)
def test_every_form_of_import_is_seen(source, expected):
    assert upward(source, "rarely.results") == expected
