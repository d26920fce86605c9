"""Results and estimates that the first release pickled still open with `pickle.loads`."""

import gzip
import importlib
import pickle
import subprocess
import sys

import pytest
from release.frozen import ANSWERS, HOME, assert_told
from release.studies import STUDIES, facts
from statistics_help import assert_right

import rarely

NAMES = ("tuned", "endpoint", "static", "laws", "tuples", "potential", "quantile", "short-time", "array")


def pickled(name):
    return gzip.decompress((HOME / "pickles" / f"{name}.pickle.gz").read_bytes())


@pytest.mark.parametrize("name", NAMES)
def test_a_pickle_tells_what_it_did_and_can_be_pickled_again(name):
    answer = pickle.loads(pickled(name))
    assert type(answer) is (rarely.Estimate if "value" in ANSWERS[name] else rarely.Result)
    assert_told(facts(answer), ANSWERS[name])
    assert_told(facts(pickle.loads(pickle.dumps(answer))), ANSWERS[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tuned", "static"])
def test_a_pickled_method_still_runs(name):
    study, method = STUDIES[name], pickle.loads(pickled(name)).method
    assert_right(rarely.estimate(study.call.args[0], method, rtol=0.1, seed=2), study.exact, resolves=0.3)


@pytest.mark.slow
def test_a_pickle_opens_before_the_package_is_imported():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).calls)"
    done = subprocess.run([sys.executable, "-c", code], input=pickled("static"), stdout=subprocess.PIPE)
    assert int(done.stdout) == ANSWERS["static"]["calls"]


def test_other_missing_modules_stay_missing():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("rarely.results.missing")
