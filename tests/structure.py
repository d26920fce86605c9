"""What breaks the rules of the package's structure. `python tests/structure.py [PACKAGE...]` lists it."""

import ast
import sys
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "src" / "rarely"
# Private members of other libraries, for which they have no public word.
NOT_OURS = {"_asdict", "_exit", "_field_defaults", "_fields", "_getframe", "_getvalue", "_make", "_replace"}
NOT_OURS |= {"_max_workers", "_numba_type_", "_processes", "_run_exitfuncs"}


def modules():
    """Each module's dotted name and syntax tree."""
    for path in sorted(PACKAGE.rglob("*.py")):
        name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
        yield name, ast.parse(path.read_text(encoding="utf-8"))


def is_private(name):
    return name.startswith("_") and not name.startswith("__") and name not in NOT_OURS


def private_reads(tree):
    """The line and name of each underscored member that a module uses and does not define itself.

    A subclass may use its base's members through `self`, `cls` and `super()`.
    """
    own = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            for member in node.body:
                targets = [member, getattr(member, "target", None), *getattr(member, "targets", ())]
                own |= {getattr(one, "name", None) or getattr(one, "id", None) for one in targets}
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and _is_self(node.value):
            own.add(node.attr)
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and not _is_self(node.value):
            names = [node.attr] if node.attr not in own else []
        elif isinstance(node, ast.ImportFrom):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("getattr", "hasattr"):
            names = [name for name in [str(getattr(node.args[1], "value", ""))] if name not in own]
        else:
            names = []
        yield from ((node.lineno, name) for name in names if is_private(name))


def _is_self(node):
    node = getattr(node, "func", node)
    return getattr(node, "id", None) in ("self", "cls", "super")


def import_circle(trees):
    """Modules that import each other in a ring, inside functions too; an empty list if there is none."""
    graph = {name: set() for name in trees}
    for name, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names} & set(trees)
            elif isinstance(node, ast.ImportFrom):
                parts = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {part if part in trees else node.module for part in parts} & set(trees)
    graph["rarely"] = set()  # it loads each public name when that is first used
    try:
        TopologicalSorter({name: used - {name} for name, used in graph.items()}).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def loose_parameters(tree):
    """How many parameters are typed plain `Any`, and how many are typed at all."""
    kinds = [node.annotation for node in ast.walk(tree) if isinstance(node, ast.arg) and node.annotation]
    return sum(getattr(kind, "id", None) == "Any" for kind in kinds), len(kinds)


if __name__ == "__main__":
    trees = dict(modules())
    print("circle:", import_circle(trees))
    for name, tree in trees.items():
        if any(name.startswith(f"rarely.{part}") for part in sys.argv[1:] or [""]):
            reads, (loose, typed) = sorted(private_reads(tree)), loose_parameters(tree)
            if reads or loose:
                print(
                    f"{name}: {loose} of {typed} parameters are Any;", *(f"{n}:{line}" for line, n in reads)
                )
