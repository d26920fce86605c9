"""Running one entrant on one problem, in a process and an environment of its own.

python -m benchmarks.entrants openturns:nais four-branch --seconds 10
"""

import argparse
import json
import os
import subprocess
import sys
import venv
from importlib.metadata import version
from pathlib import Path
from typing import Any

from rarely import gallery

ROOT = Path(__file__).parents[1]
# Each entrant's module, and what its environment holds; by hand, the same NumPy and Numba as ours.
ENTRANTS = {
    "rarely": ("benchmarks.ours", []),
    "by-hand": ("benchmarks.peers.by_hand", [f"{name}=={version(name)}" for name in ("numba", "numpy")]),
    "openturns": ("benchmarks.peers.openturns_package", ["openturns==1.28"]),
    "particles": ("benchmarks.peers.particles_package", ["particles==0.4"]),
    "jax": ("benchmarks.peers.jax_package", ["jax==0.10.2"]),
    "rebop": ("benchmarks.peers.rebop_package", ["rebop==0.9.2"]),
}
ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA", "OPENTURNS")}
_PATIENCE = 600  # seconds past its budget, after which an entrant is taken to hang


class EntrantFailed(Exception):
    """An entrant could not be installed, crashed or hung."""


def gallery_problem(name: str) -> gallery.Problem:
    if name.startswith("linear-"):
        return gallery.get("linear", dimension=int(name.removeprefix("linear-")))
    return gallery.get(name)


def interpreter(entrant: str) -> Path:
    """The Python of the entrant's environment, which is made when first needed."""
    requirements = ENTRANTS[entrant][1]
    if not requirements:
        return Path(sys.executable)
    folder = ROOT / f".venv-{entrant}"
    python, record = folder / ("Scripts" if os.name == "nt" else "bin") / "python", folder / "installed"
    if not record.exists() or record.read_text().split() != requirements:
        print(f"Installing {' '.join(requirements)} in {folder.name}", file=sys.stderr)
        venv.create(folder, with_pip=True, symlinks=os.name != "nt")
        _output([python, "-m", "pip", "install", *requirements], timeout=None)
        record.write_text("\n".join(requirements))
    return python


def measure(entry: str, problem: str, seconds: float) -> dict[str, Any]:
    """The figures of `trials.repeat`, for an entry such as "openturns:nais"."""
    entrant, _, variant = entry.partition(":")
    command = [interpreter(entrant), "-m", ENTRANTS[entrant][0], variant, problem]
    command += ["--exact", repr(gallery_problem(problem).exact), "--seconds", str(seconds)]
    return json.loads(_output(command, timeout=2 * seconds + _PATIENCE).splitlines()[-1]) | {"entry": entry}


def seconds_a_step(entrant: str) -> dict[str, float]:
    """By model, for the two that only simulate."""
    return json.loads(_output([interpreter(entrant), "-m", ENTRANTS[entrant][0]], timeout=_PATIENCE))


def costly_outcomes(method: str, problem: str, calls: int, seeds: int) -> list[list[Any]]:
    """OpenTURNS' estimate, calls and interval for each seed, under a budget of calls."""
    command = [interpreter("openturns"), "-m", "benchmarks.peers.openturns_costly", method, problem]
    return json.loads(_output([*command, str(calls), str(seeds)], timeout=_PATIENCE).splitlines()[-1])


def _output(command: list[Any], timeout: float | None) -> str:
    try:
        done = subprocess.run(
            command, cwd=ROOT, env=os.environ | ONE_THREAD, capture_output=True, text=True, timeout=timeout
        )
    except subprocess.TimeoutExpired:
        raise EntrantFailed(f"no answer after {timeout:g} s") from None
    if done.returncode:
        raise EntrantFailed(f"exit code {done.returncode}: {done.stderr.strip()[-600:]}")
    return done.stdout


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Print one entry's figures as a line of JSON.")
    parser.add_argument("entry", help=f"ENTRANT:VARIANT, with an entrant among {', '.join(ENTRANTS)}")
    parser.add_argument("problem")
    parser.add_argument("--seconds", type=float, default=30.0)
    print(json.dumps(measure(**vars(parser.parse_args()))))
