"""Wrote `0.1.0/`, on Linux, with that release's source (commit 3e826dc) first on the path:

    PYTHONPATH=THAT_CHECKOUT/src:tests python -m release.write

Never write those files again. This reaches into that release, so as to kill it at a chosen moment.
"""

import json
import math
import os
import signal
import warnings
from pathlib import Path

from rarely.running import relay
from rarely.running.checkpoints import checkpoint, identity, journal, records
from release import studies
from release.studies import STUDIES, facts

import rarely

HOME = Path(__file__).absolute().with_name("0.1.0")
HERE = Path("/proc/self/cwd")  # a Program's checkpoint holds whole paths, and these name no machine


def kill(study, folder, phase):
    """In a child, which saves every run and journals every answer of one phase, until it is well into it."""
    if child := os.fork():
        assert os.waitpid(child, 0)[1] == signal.SIGKILL, folder
        return
    write, written = journal.Journal.write, []

    def write_and_die(self, scope, request, piece):
        write(self, scope, request, piece)
        written.append((self, scope))
        is_late = folder.name != "quantile-killed" or self._folder.parent.name != "threshold-0"
        enough = 1 if folder.name == "static-killed" else 2  # importance sampling asks once a run
        if is_late and scope[1] >= 1 and written.count((self, scope)) == enough:
            os.kill(os.getpid(), signal.SIGKILL)

    try:
        relay._BRIEF, relay.COSTLY, checkpoint.SHARE = 0.0, 0.0, math.inf
        journal.Journal.write = write_and_die
        journal.Journal.wants = lambda self, scope, seconds, calls: scope[0] == phase
        study(checkpoint=folder, workers=1)
    finally:
        os._exit(1)


def saved_runs(folder):
    """The logarithm of each run's estimate, for each file of runs."""
    found = {}
    for path in sorted(folder.rglob("runs-*.bin")):
        with open(path, "rb") as file:
            pool = next(records.records_in(file)).header["value"]["dict"].get("pool")
        found[str(path.relative_to(folder))] = [row[0] for row in pool["pool"]["numbers"]] if pool else []
    return found


def write_checkpoints():
    answers, runs = {}, {}
    for name, study in STUDIES.items():
        answers[name] = study()
        for state in study.states:
            folder = HERE / "checkpoints" / f"{name}-{state}"
            if state == "finished":
                study(checkpoint=folder)
            else:
                kill(study, folder, phase=2 if state == "killed-in-pilot" else 0)
            runs[folder.name] = saved_runs(folder)
    return answers, runs


def methods(answers):
    mixture = rarely.NormalMixture([rarely.Bump((1.5,) * 4, 2.0, 0.9, axes=[(1, 1, 1, 1)], spreads=[0.8])])
    given = {
        "tuned": [
            rarely.MonteCarlo(2000),
            rarely.FixedEffort(200, [2, 4, 6], selection="redraw"),
            rarely.AdaptiveSplitting(200, keep=0.5),
            rarely.LastParticle(30),
            rarely.FixedSplitting(200, [2, 4, 6], [4, 4.5, 4], roulette=True),
        ],
        "endpoint": [
            rarely.Genealogical(500, alpha=1.0, every=2, resampling="multinomial"),
            rarely.Genealogical(500, beta=0.2),
        ],
        "potential": [],
        "static": [rarely.ImportanceSampling(500, mixture)],
        "steady": [rarely.Restart(50, [2, 4], 4, burn_in=60, window=100, lookahead=[0.1])],
    }
    given["endpoint"].append(rarely.estimate(studies.END, rtol=0.2, seed=1).method)
    return {name: [repr(one) for one in (answers[name].method, *more)] for name, more in given.items()}


def gallery_parts():
    """As a checkout knew each problem, and as an installed copy did."""
    events = {name: rarely.gallery.get(name).event for name in rarely.gallery.names()}
    found = {"source": {name: identity.parts_of(event=event, method=None) for name, event in events.items()}}
    identity.is_installed = lambda module: True
    found["installed"] = {name: identity.parts_of(event=event, method=None) for name, event in events.items()}
    return found


def main():
    warnings.simplefilter("ignore")
    for part in ("checkpoints", "results"):
        (HOME / part).mkdir(parents=True)
    os.chdir(HOME)
    answers, runs = write_checkpoints()
    answers |= {
        "never-reached": rarely.estimate(studies.WALK, rarely.MonteCarlo(2), runs=1, seed=1, paths=1),
        "no-runs": rarely.estimate(studies.WALK, max_calls=5, seed=2**70),
        "out-of-budget": rarely.estimate(studies.WALK, rarely.MonteCarlo(900), max_calls=9000, seed=1),
        "array": answers["endpoint"].expect(lambda path: path.states),
    }
    del answers["program"]
    for name, answer in answers.items():
        answer.save(f"results/{name}.nc")
    told = {"answers": {name: facts(answer) for name, answer in answers.items()}, "runs": runs}
    told |= {"methods": methods(answers), "gallery": gallery_parts()}
    for name, contents in told.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in contents.items())
        Path(f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
