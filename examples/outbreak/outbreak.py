"""The chance that one case grows to 12 at once, from a C program with a restart file.

Run `python outbreak.py`; it needs a C compiler. Stop it whenever you like: run again, it goes on from its
checkpoint. All that it makes is in the folder `outbreak-study`.
"""

import subprocess
from pathlib import Path

import rarely


def infected(folder):
    return int((folder / "restart.txt").read_text().split()[0])


def peak(folder):
    return int((folder / "restart.txt").read_text().split()[1])


def outbreak(place, cases):
    (place / "start").mkdir(parents=True, exist_ok=True)
    (place / "start" / "restart.txt").write_text("1 1\n")
    source = Path(__file__).with_name("outbreak.c")
    subprocess.run(["cc", "-O2", "-o", place / "outbreak", source, "-lm"], check=True)

    model = rarely.Program([place / "outbreak", "{seed}", "{dt}"], place / "start", dt=0.5, timeout=60)
    return rarely.Hitting(
        model,
        peak,
        above=cases,
        before=lambda folder: infected(folder) == 0,
        guide=lambda folder, t: infected(folder),
    )


def exact(cases):
    """The gambler's ruin."""
    return (1 / 0.6 - 1) / (0.6**-cases - 1)


if __name__ == "__main__":
    place = Path("outbreak-study")
    event = outbreak(place, cases=12)
    print(rarely.estimate(event, rtol=0.3, seed=1, workers=2, checkpoint=place / "checkpoint"))
    print(f"The exact answer is {exact(12):.3g}.")
