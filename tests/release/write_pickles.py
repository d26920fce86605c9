"""Wrote `0.1.0/pickles/`, as `write.py` wrote the rest. Never write those files again."""

import gzip
import pickle

from release.frozen import HOME
from release.studies import STUDIES

import rarely

if __name__ == "__main__":
    names = ("tuned", "endpoint", "static", "laws", "quantile", "short-time")
    answers = {name: STUDIES[name]() for name in names}
    answers["array"] = answers["endpoint"].expect(lambda path: path.states)
    answers["tuples"] = rarely.load(HOME / "results" / "tuples.nc")
    answers["potential"] = rarely.load(HOME / "results" / "potential.nc")
    (HOME / "pickles").mkdir()
    for name, answer in answers.items():
        (HOME / "pickles" / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(answer), mtime=0))
