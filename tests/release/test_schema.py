"""The stored names are in the schemas and nowhere else, so all else may be moved and renamed."""

import ast
import dataclasses
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rarely
from rarely.backends.particles import Particles
from rarely.backends.protocol import Propagation
from rarely.backends.steering import Steering
from rarely.io.checkpoints import schema
from rarely.io.checkpoints.identity import digest
from rarely.io.layout import Layout
from rarely.io.results import schema as file_schema
from rarely.io.serialization import unpack

PACKAGE = Path(rarely.__file__).parent
LAYOUTS = [
    one for module in (schema, file_schema) for one in vars(module).values() if isinstance(one, Layout)
]
PUBLIC_MODULES = {"gallery", "plots", "theory", "cli", "__init__", "__main__"}
# Run by the source as it is and by a renamed copy, which must print the same.
REPORT = """
import json, re, sys, warnings
from pathlib import Path
import h5py, rarely
from release import frozen
from release.studies import STUDIES, facts

warnings.simplefilter("ignore")
assert rarely.__file__.startswith(sys.argv[1])
for name in frozen.ANSWERS:
    answer = rarely.load(frozen.HOME / "results" / f"{name}.nc")
    frozen.assert_told(facts(answer), frozen.ANSWERS[name])
    if name in ("static", "quantile"):
        answer.save("again.nc")
        with h5py.File("again.nc") as file:
            print(name, file.attrs["checksum"])
for name in ("tuned-finished", "objects-killed", "quantile-finished", "long-time-finished"):
    folder = frozen.copied(name, ".")
    print(name, facts(STUDIES[frozen.study_of(name)](checkpoint=folder)), sorted(folder.glob("super*")))
    for path in sorted(folder.rglob("study.json")):
        print(path.read_text())
    for path in sorted(folder.rglob("runs-*.bin")):
        print(re.sub(rb'"seconds": [^,]+', b"", path.read_bytes()[12:].partition(b"\\n")[0]))
"""


@pytest.mark.parametrize("layout", LAYOUTS, ids=lambda layout: layout.kind.__name__)
def test_no_field_is_left_out_of_its_layout(layout):
    if dataclasses.is_dataclass(layout.kind):
        names = {field.name for field in dataclasses.fields(layout.kind)}
    else:
        names = set(getattr(layout.kind, "_fields", None) or vars(layout.kind(0.0)))
    kept_apart = {
        schema.PILOT: {"factory", "earlier"},
        file_schema.LAW: {"sketch"},
        schema.PARTICLES: {"draws"},
    }
    assert names - kept_apart.get(layout, set()) == set(layout.attributes.values())


def test_every_setting_of_a_leg_counts_in_its_request():
    request = Propagation(
        Particles.unseen(np.zeros(1)), np.zeros(1, int), np.zeros((3, 1)), np.zeros(2), 1, 1.0, 0.0, 5.0, 9
    )
    for name in {field.name for field in dataclasses.fields(request)} - {
        "source",
        "allowance",
        "steering",
        "rows",
        "summarised",
    }:
        value = getattr(request, name)
        changed = dataclasses.replace(request, **{name: type(value)(77) if hasattr(value, "_fields") else 77})
        assert digest(*schema.request(changed)) != digest(*schema.request(request)), name


def test_every_part_of_its_steering_counts_in_a_request():
    def digested(rows=0, summarised=False, **changes):
        tables = {"histograms": np.ones((1, 32))} | dict.fromkeys(["shifts", "tail_shares", "factors"], one)
        steering = Steering(**{"slots": (0, 0, 0, 1)} | tables | changes)
        return digest(
            *schema.request(
                dataclasses.replace(request, steering=steering, rows=np.array([rows]), summarised=summarised)
            )
        )

    one = np.ones((2, 1))
    request = Propagation(
        Particles.unseen(np.zeros(1)), np.zeros(1, int), np.zeros((3, 1)), np.zeros(2), 1, 1.0, 0.0, 5.0, 9
    )
    others = {"slots": (0, 1, 0, 0), "histograms": np.zeros((1, 32)), "even_share": 0.5, "spread": 2.0}
    others |= dict.fromkeys(["shifts", "tail_shares", "factors"], one / 2)
    assert others.keys() == {field.name for field in dataclasses.fields(Steering)}
    digests = [
        digested(),
        digested(rows=1),
        digested(summarised=True),
        *(digested(**{name: other}) for name, other in others.items()),
    ]
    assert len({*digests, digest(*schema.request(request))}) == len(digests) + 1


def test_a_pickle_finds_a_public_class_that_has_moved():
    data = pickle.dumps(rarely.Bump((1.0,)), protocol=0)
    assert unpack(data.replace(rarely.Bump.__module__.encode(), b"rarely.long.gone")) == rarely.Bump((1.0,))


def new_names(trees):
    """For every private class, and for the attributes in layouts that have names of our own making."""
    public = {*rarely.__all__, "Problem"}
    imported = {
        alias.name
        for tree in trees
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and not node.module.startswith("rarely")
        for alias in node.names
    }
    classes = {node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)}
    stored = {layout.kind.__name__ for layout in [*LAYOUTS, *schema.PRIVATE_DESCRIPTIONS.values()]}
    classes = (
        (classes & (stored | {"Propagation", "ChangeOfMeasure", "Observers", "Method", "Doubt"}))
        - public
        - imported
    )
    attributes = {name for layout in LAYOUTS for name in layout.attributes.values()}
    attributes |= {field.name for field in dataclasses.fields(Propagation)} | {"free_steps"}
    attributes = {name for name in attributes if "_" in name} - {"max_calls", "max_seconds", "max_steps"}
    return {name: f"{name}_renamed" for name in classes | attributes | {"stock"}}


def moved(module):
    parts = module.split(".")
    return ".".join(part if part in PUBLIC_MODULES | {"rarely"} else f"{part}_moved" for part in parts)


def rename(tree, names, modules, is_schema):
    """As a careful programmer would: also in the strings that name attributes, but in none of a schema."""
    for node in ast.walk(tree):
        for slot in ("id", "attr", "arg", "name"):
            if isinstance(old := getattr(node, slot, None), str):
                setattr(node, slot, names.get(old, old))
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and not is_schema:
            node.value = names.get(node.value, node.value)
        if isinstance(node, ast.ImportFrom) and node.module.startswith("rarely"):
            for alias in node.names:
                if f"{node.module}.{alias.name.removesuffix('_renamed')}" in modules:
                    alias.asname, alias.name = (
                        alias.asname or alias.name,
                        moved(alias.name.removesuffix("_renamed")),
                    )
            node.module = moved(node.module)


def write_renamed_copy(place):
    files = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    trees = {module: ast.parse(path.read_text(encoding="utf-8")) for module, path in files.items()}
    names, modules = new_names(trees.values()), {module.removesuffix(".__init__") for module in files}
    assert len(names) > 30
    for module, tree in trees.items():
        rename(tree, names, modules, is_schema=module.endswith(".schema"))
        text = ast.unparse(tree)
        if module in ("rarely.__init__", "rarely.gallery.__init__"):  # these name their modules in strings
            package = module.removesuffix("__init__")
            text = re.sub(
                r"'([a-z_.]+)'(?!:)",
                lambda m, p=package: repr(moved(m[1])) if p + m[1] in modules else m[0],
                text,
            )
        path = Path(place, *moved(module).split(".")).with_suffix(".py")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")


@pytest.mark.validation
def test_a_renamed_copy_of_the_package_reads_and_writes_the_same(tmp_path):
    write_renamed_copy(tmp_path / "renamed")
    printed = []
    for number, source in enumerate([tmp_path / "renamed", PACKAGE.parent]):
        (place := tmp_path / str(number)).mkdir()
        path = os.pathsep.join([str(source), str(Path(__file__).parents[1])])
        done = subprocess.run(
            [sys.executable, "-c", REPORT, str(source)],
            cwd=place,
            env=os.environ | {"PYTHONPATH": path, "PYTHONHASHSEED": str(number)},
            capture_output=True,
            text=True,
        )
        assert not done.returncode, done.stderr
        printed.append(done.stdout.splitlines())
    assert printed[0] == printed[1]
