import importlib
import importlib.util
import sys
from types import ModuleType

import pytest

from rarely.libraries import is_library


def module_at(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()
    return importlib.util.module_from_spec(importlib.util.spec_from_file_location(path.stem, path))


@pytest.mark.parametrize("name", ["sys", "math", "os.path", "json.decoder", "numpy.random", "scipy.special"])
def test_python_and_installed_packages_are_libraries(name):
    assert is_library(importlib.import_module(name))


@pytest.mark.parametrize("folder", ["work-packages", "site-packages", "lib/python3.11/dist-packages"])
@pytest.mark.parametrize("name", ["model.py", "random.py", "numpy.py"])
def test_no_name_of_a_folder_or_a_file_makes_a_library(tmp_path, folder, name):
    assert not is_library(module_at(tmp_path / folder / name))


def test_what_has_no_file_is_the_users_unless_a_library_made_it():
    assert not any(map(is_library, [None, sys.modules["__main__"], ModuleType("cell")]))
    assert is_library(ModuleType("math.made_by_an_extension"))


def test_a_package_installed_anywhere_is_known_by_its_record(tmp_path):
    (tmp_path / "solver-1.0.dist-info").mkdir()
    (tmp_path / "solver-1.0.dist-info" / "RECORD").write_text("solver.py,sha256=0,0\n")
    assert is_library(module_at(tmp_path / "solver.py"))
    assert not is_library(module_at(tmp_path / "model.py"))
