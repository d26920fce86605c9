"""Executables as a model, and as the score of a static event."""

import math
import shlex
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rarely import checks
from rarely.errors import ModelError
from rarely.flags import report
from rarely.models.dynamic import Markov
from rarely.models.executables import commands, folders
from rarely.models.executables.commands import Command, CommandFailed
from rarely.models.executables.output import NoScore, read_score


@dataclass(frozen=True, eq=False, init=False)
class Program(Markov):
    """A chain whose step is an executable, and whose state is a folder of its files.

    Each step runs `command` in a new folder that holds a copy of the parent's files, with `{seed}`,
    `{time}` and `{dt}` filled in; `${time}` is left alone, and `{{time}}` stands for `{time}`. `start` is the
    folder to begin from, and is never written to. `score`, `guide` and `before` get a `pathlib.Path`. A step
    that takes over `timeout` seconds is an error.
    """

    step: Callable[..., Any] = field(init=False, repr=False)
    mode: str = field(init=False, repr=False, default="python")
    command: Command = ()
    timeout: float | None = field(default=None, compare=False)

    def __init__(self, command: Any, start: Any, *, dt: float = 1.0, timeout: float | None = None) -> None:
        start = commands.checked_folder(start)
        vars(self).update(
            command=commands.checked_command(command, start),
            start=start,
            dt=checks.positive("dt", dt),
            timeout=None if timeout is None else checks.positive("timeout", timeout),
            step=_only_in_a_study,
        )


def run_step(program: Program, folder: folders.Folder, time: float, rng: np.random.Generator) -> None:
    """Make one step in this folder."""
    values = {"seed": str(rng.integers(1, 2**31)), "time": f"{time:.15g}", "dt": f"{program.dt:.15g}"}
    words = commands.filled(program.command, values)
    before = folders.stamps(folder)
    with _blamed(words, f" at time {time:g}", folder):
        said = commands.execute(words, folder, program.timeout)
        if (after := folders.stamps(folder)) == before:
            raise CommandFailed(f"ended with exit code 0, but wrote no file.{commands.last_words(*said)}")
    folders.track_reads(folder, before, after)


@dataclass(frozen=True, eq=False, init=False)
class Executable:
    """The score of a `Static` event, worked out by an executable.

    Each call runs `command` in a new folder that holds a copy of the files in `start`, if that is given,
    and `inputs.txt`, with one input a line. `{0}`, `{1}` and so on are filled in with the inputs too;
    `${1}` is left alone, and `{{2}}` stands for `{2}`.

    The score is the last number that it prints; or the first number after the last occurrence of the text
    `find`; or `read(folder)`. Output that is ambiguous is refused, or flagged as `"ambiguous-output"`.
    A call that takes over `timeout` seconds is an error.
    """

    command: Command
    start: Path | None
    read: Callable[[Path], float] | None
    timeout: float | None = field(compare=False)
    find: str | None = None

    def __init__(
        self,
        command: Any,
        start: Any = None,
        *,
        read: Any = None,
        timeout: float | None = None,
        find: str | None = None,
    ) -> None:
        start = None if start is None else commands.checked_folder(start)
        if read is not None:
            checks.function("read", read, "folder")
        if find is not None:
            _check_find(find, read)
        vars(self).update(
            command=commands.checked_command(command, start),
            start=start,
            read=read,
            find=find,
            timeout=None if timeout is None else checks.positive("timeout", timeout),
        )

    def __call__(self, x: Any) -> float:
        inputs = [str(int(v)) if v.is_integer() else repr(v) for v in np.ravel(x).astype(float).tolist()]
        wanted = max(
            (int(name) for name in commands.placeholders(self.command) if name.isdecimal()), default=0
        )
        if wanted >= len(inputs):
            raise ModelError(
                f"command holds {{{wanted}}}, but the last input is {{{len(inputs) - 1}}}. "
                f"If those braces are the program's own, write {{{{{wanted}}}}}"
            )
        words = commands.filled(self.command, {str(place): text for place, text in enumerate(inputs)})
        with tempfile.TemporaryDirectory(prefix="rarely-") as root:
            (folder := Path(root, "call")).mkdir()
            if self.start is not None:
                folders.copy_files(self.start, folder)
            (folder / "inputs.txt").write_text("\n".join(inputs) + "\n")
            with _blamed(words, "", folder):
                return self._score(words, folder)

    def _score(self, words: list[str], folder: Path) -> float:
        before = folders.stamps(folder)
        out, err = commands.execute(words, folder, self.timeout, whole=self.find is not None)
        doubt = None
        try:
            if self.read is None:
                score, doubt = read_score(out, self.find)
            elif before == folders.stamps(folder):
                raise ValueError("it wrote no file")
            else:
                score = float(self.read(folder))
            if math.isnan(score):
                raise ValueError("it is NaN")
        except NoScore as error:
            said = commands.last_words(out, "") + ("\n" + commands.last_words("", err).lstrip()) * bool(err)
            raise CommandFailed(f"ended with exit code 0, but gave no score: {error}.{said}") from None
        except Exception as error:
            cause = f"{type(error).__name__}: {error}.{commands.last_words(out, err)}"
            raise CommandFailed(f"ended with exit code 0, but gave no score: {cause}") from error
        if doubt:
            report(doubt)
        return score


def _check_find(find: object, read: object) -> None:
    if not isinstance(find, str):
        raise TypeError(f'find must be the text before the score, such as "stress =", not {find!r}')
    if not find.strip():
        raise ValueError(f"find must be the text before the score, and cannot be blank: {find!r}")
    if read is not None:
        raise ValueError("give find= or read=, not both: with read=, find would be ignored")


@contextmanager
def _blamed(words: list[str], when: str, folder: Path) -> Iterator[None]:
    try:
        yield
    except CommandFailed as failure:
        evidence = folders.kept(folder)
        message = f"The program `{shlex.join(words)}`{when} {failure}\n"
        if (fault := commands.fault_in_script(words, folder)) not in message:
            message += f"The likely cause: {fault}\n"
        message += f"Its folder is kept as {evidence}"
        raise ModelError(message) from failure.__cause__ or failure


def _only_in_a_study(x: Any, t: float, rng: Any) -> Any:
    raise TypeError("a Program makes its steps inside estimate, which looks after its folders")
