"""Executables as a model, and as the score of a static event."""

import difflib
import math
import os
import shlex
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn, cast

import numpy as np
from numpy.typing import ArrayLike

from rarely import checks
from rarely.errors import ModelError
from rarely.flags import report
from rarely.models.executables import commands, folders
from rarely.models.executables.commands import Command, CommandFailed
from rarely.models.executables.output import NoScore, read_score
from rarely.models.inputs.names import NamedInputs, Names, listed
from rarely.models.markov import Markov

Place = str | os.PathLike[str]
Words = Sequence[Place | float]


@dataclass(frozen=True, eq=False, init=False)
class Program(Markov):
    """A Markov chain whose step is an executable, and whose state is a folder of its files.

    Each step runs `command` in a new folder that holds a copy of the last step's files. The event's `score`,
    `guide` and `before` get that folder, as a `pathlib.Path`.

    Parameters
    ----------
    command : list of str, path or number
        The executable and its arguments; no shell reads them. `{seed}`, `{time}` and `{dt}` are filled in at
        each step. Seed the program from `{seed}`, or its clones will be identical. `${time}` is left alone,
        and `{{time}}` stands for `{time}`.
    start : str or path
        The folder to begin from. It is never written to.
    dt : float
        The time that one step stands for.
    timeout : float, optional
        A step that takes more seconds than this is an error.

    Examples
    --------
    A shell script that tosses a coin gives heads twice in a row with probability 1/4.

    >>> from pathlib import Path
    >>> Path("coin").mkdir()
    >>> _ = Path("coin", "heads").write_text("0")
    >>> coin = rarely.Program(["sh", "-c", "read n < heads; echo $((n + {seed} % 2)) > heads"], start="coin")
    >>> event = rarely.Endpoint(coin, lambda folder: int((folder / "heads").read_text()), above=2, time=2)
    >>> 0 < rarely.estimate(event, rarely.MonteCarlo(30), runs=1, seed=1).probability < 0.6
    True
    """

    step: Callable[..., Any] = field(init=False, repr=False)
    mode: str = field(init=False, repr=False, default="python")
    command: Command = ()
    timeout: float | None = field(default=None, compare=False)

    _proposal_arguments = None

    def __init__(
        self, command: Words, start: Place, *, dt: float = 1.0, timeout: float | None = None
    ) -> None:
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
    with _as_model_error(words, f" at time {time:g}", folder):
        said = commands.execute(words, folder, program.timeout)
        if (after := folders.stamps(folder)) == before:
            raise CommandFailed(f"ended with exit code 0, but wrote no file.{commands.quoted_output(*said)}")
    folders.track_reads(folder, before, after)


@dataclass(frozen=True, eq=False, init=False)
class Executable:
    """The score of a `Static` event, worked out by an executable.

    Each call runs `command` in a new folder that holds `inputs.txt`, with one input a line. By default the
    score is the last number that it prints. Output that is ambiguous is refused, or flagged as
    `"ambiguous-output"`.

    Parameters
    ----------
    command : list of str, path or number
        The executable and its arguments; no shell reads them. `{0}`, `{1}` and so on are filled in with the
        inputs, and `{load}` with the input of that name. `${1}` is left alone, and `{{2}}` stands for `{2}`.
    start : str or path, optional
        A folder whose files are copied into each call's folder.
    read : callable, optional
        `read(folder)` returns the score, from the files that the executable wrote.
    timeout : float, optional
        A call that takes more seconds than this is an error.
    find : str, optional
        The score is the first number after the last occurrence of this text. Do not give `read` too.

    Examples
    --------
    >>> stress = rarely.Executable(["echo", "stress = {1} MPa after 12 iterations"], find="stress =")
    >>> stress([1.0, 2.5])
    2.5
    >>> event = rarely.Static(2, stress, above=4.0)
    >>> rarely.Executable(["echo", "{load}"])({"span": 1.0, "load": 2.5})
    2.5
    """

    command: Command
    start: Path | None
    read: Callable[[Path], float] | None
    timeout: float | None = field(compare=False)
    find: str | None = None

    def __init__(
        self,
        command: Words,
        start: Place | None = None,
        *,
        read: Callable[[Path], float] | None = None,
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

    def __call__(self, x: ArrayLike | Mapping[str, float]) -> float:
        given = dict(NamedInputs.items(x)) if isinstance(x, NamedInputs) else x  # an input may be "items"
        named = given if isinstance(given, Mapping) else {}
        numbers = np.ravel(list(named.values()) or cast(ArrayLike, x)).astype(float).tolist()
        inputs = [str(int(v)) if v.is_integer() else repr(v) for v in numbers]
        places = commands.placeholders(self.command) - named.keys()
        wanted = max((int(name) for name in places if name.isdecimal()), default=0)
        if wanted >= len(inputs):
            raise ModelError(
                f"command holds {{{wanted}}}, but the last input is {{{len(inputs) - 1}}}. "
                f"If those braces are the program's own, write {{{{{wanted}}}}}"
            )
        values = {str(place): text for place, text in enumerate(inputs)}
        values |= zip(named, inputs, strict=False)
        words = commands.filled(self.command, values, unescapes_all=bool(named))
        with tempfile.TemporaryDirectory(prefix="rarely-") as root:
            (folder := Path(root, "call")).mkdir()
            if self.start is not None:
                folders.copy_files(self.start, folder)
            (folder / "inputs.txt").write_text("\n".join(inputs) + "\n")
            with _as_model_error(words, "", folder):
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
            said = commands.quoted_output(out, "") + ("\n" + commands.quoted_output("", err).lstrip()) * bool(
                err
            )
            raise CommandFailed(f"ended with exit code 0, but gave no score: {error}.{said}") from None
        except Exception as error:
            cause = f"{type(error).__name__}: {error}.{commands.quoted_output(out, err)}"
            raise CommandFailed(f"ended with exit code 0, but gave no score: {cause}") from error
        if doubt:
            report(doubt)
        return score


def check_placeholders(executable: Executable, names: Names) -> None:
    """Braces may be the program's own. They are taken for a misspelt name where an input is left over."""
    found = commands.placeholders(executable.command, names)
    unused = [name for place, name in enumerate(names) if not found & {name, str(place)}]
    for word in sorted(one for one in found - set(names) if not one.isdecimal()):
        is_close = difflib.get_close_matches(word.lower(), [name.lower() for name in unused])
        if is_close or 0 < len(unused) < len(names):
            raise ValueError(
                f"command holds {{{word}}}, which is no input, and lacks {listed(unused)}. "
                f"If those braces are the program's own, write {{{{{word}}}}}"
            )


def _check_find(find: object, read: object) -> None:
    if not isinstance(find, str):
        raise TypeError(f'find must be the text before the score, such as "stress =", not {find!r}')
    if not find.strip():
        raise ValueError(f"find must be the text before the score, and cannot be blank: {find!r}")
    if read is not None:
        raise ValueError("give find= or read=, not both: with read=, find would be ignored")


@contextmanager
def _as_model_error(words: list[str], when: str, folder: Path) -> Iterator[None]:
    try:
        yield
    except CommandFailed as failure:
        evidence = folders.kept(folder)
        message = f"The program `{shlex.join(words)}`{when} {failure}\n"
        if (fault := commands.fault_in_script(words, folder)) not in message:
            message += f"The likely cause: {fault}\n"
        message += f"Its folder is kept as {evidence}"
        raise ModelError(message) from failure.__cause__ or failure


def _only_in_a_study(x: Path, t: float, rng: np.random.Generator) -> NoReturn:
    raise TypeError("a Program makes its steps inside estimate, which looks after its folders")
