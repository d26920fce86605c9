"""The python backend for a `Program`: a step copies the parent's folder and runs the executable there."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rarely.backends.dynamics import Dynamics
from rarely.backends.numpy.python import PythonBackend
from rarely.errors import ModelError
from rarely.flags import Doubt
from rarely.models import states
from rarely.models.executables import commands, folders
from rarely.models.executables.folders import Folder, Workspace
from rarely.models.executables.program import Program, run_step


class ProgramBackend(PythonBackend):
    def __init__(self, dynamics: Dynamics, program: Program, workspace: Workspace | None = None) -> None:
        super().__init__(dynamics)
        workspace = workspace or Workspace()
        if workspace.root.resolve().is_relative_to(program.start.resolve()):
            raise ValueError(
                f"start={str(program.start)!r} holds {workspace.root}, where its copies would go. "
                "Give the starting files a folder of their own."
            )
        if "seed" not in commands.placeholders(program.command):
            self.notes = (
                Doubt(
                    "unrepeatable",
                    "The command has no {seed}, so clones of the program are identical, or else the seed "
                    "does not repeat this result. Seed its generator from {seed} at every step.",
                ),
            )
        self._step = _Step(program, workspace.root, workspace)
        self.functions = {name: _Reader(name, function) for name, function in self.functions.items()}
        self.functions["step"] = self._step

    def block_size(self, count: int) -> int:
        return 1

    def start(self, count: int, key: np.ndarray) -> np.ndarray:
        return states.objects([self._step.copy(self.dynamics.problem.model.start)] * count)


@dataclass
class _Step:
    program: Program
    root: Path
    workspace: Workspace | None  # None on a worker

    def __reduce__(self) -> tuple[Any, ...]:
        return _Step, (self.program, self.root, None)

    def __call__(self, parent: Folder, time: float, rng: np.random.Generator) -> Folder:
        folder = self.copy(parent)
        run_step(self.program, folder, time, rng)
        return folder

    def copy(self, source: Path) -> Folder:
        if not self.root.is_dir():
            raise ModelError(
                f"A worker cannot see {self.root}, which holds the program's states. Set TMPDIR to a folder "
                "that all machines share before you start Python, or give a checkpoint= there."
            )
        try:
            folder = folders.new_folder(self.root, self.workspace)
            folders.copy_files(source, folder)
        except OSError as error:
            raise ModelError(f"The program's files could not be copied into {self.root}: {error}") from error
        return folder


@dataclass
class _Reader:
    """A user's function of a folder. The folder is kept if it fails, or if only old files are scored."""

    name: str
    function: Callable[..., Any]

    def __call__(self, folder: Folder, *time: float) -> Any:
        try:
            value = self.function(folder, *time)
            if value != value:
                raise ValueError("it returned NaN")
            folders.check_fresh(folder)
        except Exception as error:
            raise ModelError(
                f"{self.name} failed for the program's folder, which is kept as {folders.kept(folder)}: "
                f"{type(error).__name__}: {error}"
            ) from error
        return value
