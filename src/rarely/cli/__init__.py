"""The `rarely` command: run a study file, show or report a saved result, plan, or solve a gallery problem."""

import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from rarely.cli import arguments
from rarely.cli.arguments import ERROR, INTERRUPTED

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Carry out a command line, by default this process's own, and return the exit code."""
    options = arguments.parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        code = _carry_out(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        resume = "; the same command resumes" if getattr(options, "checkpoint", None) else ""
        print(f"rarely: interrupted{resume}", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        return ERROR
    finally:
        if argv is None and getattr(options, "json", False):
            os.dup2(2, 1)  # what a study prints as the process ends must not follow the JSON
    return code


def _carry_out(options: Namespace) -> int:
    # Imported here, so that --help does not wait for NumPy.
    from rarely.cli import commands, failures
    from rarely.errors import ReliabilityWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)  # the printed result carries them
        warnings.showwarning = failures.show_warning
        try:
            return getattr(commands, options.command)(options)
        except BrokenPipeError:
            raise
        except Exception as error:
            print(failures.explained(error), file=sys.stderr)
            return ERROR
