import json
import pickle
import re
from pathlib import Path

import pytest
from scipy import stats

import rarely
from rarely.cli import output
from rarely.flags import FLAGS, Doubt, recognised

pytestmark = pytest.mark.filterwarnings("ignore::rarely.ReliabilityWarning")

STORED = {
    "budget": [
        "The budget max_calls=20,000 ran out after 3 of the 10 runs. Raise it, or ask for fewer.",
        "The budget max_seconds=1e-05 ran out before anything was known. Raise it.",
        "The budget ran out before the search had settled on a threshold. Raise it.",
        "The limit of 1,000,000 runs was reached, with too few particles in each, before the error bar",
    ],
    "never-reached": ["The event was never reached, so the mean time is probably over 3e+05."],
    "flat-score": ["The score never rose: it was 0 at best", "The score never fell: it was 0 at best"],
    "few-ancestors": ["The genealogy has collapsed: the estimate descends from about 1.0"],
    "few-runs": ["A few runs carry the estimate, about 2.0 of 40"],
    "few-weights": ["A few weights carry the estimate, about 1.2 in effect"],
    "few-paths": ["A few long paths carry the mean time", "only about 1.0 independent lines carry this"],
    "erratic-runs": ["The runs vary far more than the pilot foresaw"],
    "starved-route": ["A trial with another guide found at least 12 times", "A second look found a way"],
    "unchecked-proposal": ["The budget was too small to make sure that the proposal covers every way"],
    "poor-mixing": ["The Markov chains do not mix: their scores hardly changed"],
    "input-tail": ["The event lies further out in the tail of an input than SciPy can compute"],
    "out-of-range": ["Adaptive splitting gave up at its limit", "The mean time, about 10^400.00, is too"],
    "never-ends": ["A path came to the state 'x takes randomness from y', which has no way out"],
    "unsteady": [
        "Number 1 of the state (from 0)",
        "The score never forgot its",
        "The model changes with time",
    ],
    "no-quantile": [
        "This method records no tail",
        "The search had not settled",
        "The probability is so near 1",
    ],
    "unrepeatable": [
        "the model's step takes randomness from somewhere other than its rng argument",
        "log_density takes randomness from the generator `g`",
        "The score takes randomness from `np.random`",
        "step calls `np.random.seed`, and all particles moved alike",
        "The command has no {seed}, so clones of the program are identical",
    ],
    "truncated": ["step stores fractions in the start's array of integers"],
    "other": ["", "Something new."],
}


def test_the_manual_lists_every_flag():
    manual = (Path(__file__).parents[1] / "docs" / "results.md").read_text()
    table = manual.partition("| flag |")[2].partition("\n\n")[0]
    assert re.findall(r"^\| `([a-z-]+)` \|", table, re.MULTILINE) == list(FLAGS)


@pytest.mark.parametrize("flag", STORED)
def test_a_stored_text_gets_its_code(flag):
    assert [(recognised(text), recognised(text).flag) for text in STORED[flag]] == [
        (text, flag) for text in STORED[flag]
    ]


def test_a_code_outlives_pickling_and_outranks_the_wording():
    doubt = pickle.loads(pickle.dumps(Doubt("time-step", "The budget ran out")))
    assert recognised(doubt).flag == "time-step"


def normal(score, above):
    return rarely.Static([stats.norm()], score, above=above, mode="vectorized")


@pytest.mark.parametrize(
    ("score", "above", "options", "flags"),
    [
        (lambda x: x[:, 0], 1.0, {"runs": 2}, set()),
        (lambda x: x[:, 0], 1.0, {"rtol": 0.001, "max_calls": 3000}, {"budget"}),
        (lambda x: x[:, 0], 9.0, {"runs": 2}, {"never-reached"}),
        (lambda x: x[:, 0], 9.0, {"runs": 9, "max_calls": 3000}, {"never-reached", "budget"}),
        (lambda x: 0 * x[:, 0], 1.0, {"runs": 2}, {"flat-score"}),
    ],
)
def test_a_result_has_a_flag_for_each_warning(score, above, options, flags):
    result = rarely.estimate(normal(score, above), rarely.MonteCarlo(1000), seed=1, **options)
    assert result.flags == flags
    assert isinstance(result.flags, frozenset)
    assert [type(warning) for warning in result.warnings] == [Doubt] * len(flags)
    assert json.loads(output.as_json(output.members_of(result)))["flags"] == sorted(flags)


def test_an_estimate_has_flags():
    walk = rarely.Markov(lambda x, t, rng: x + (rng.random() < 0.5), start=0, mode="python")
    found = rarely.mean_time(walk, above=3, method=rarely.MonteCarlo(64), rtol=0.01, max_calls=2000, seed=1)
    assert found.flags == {"budget"}
    assert "not 1%" in found.warnings[0]
    assert output.members_of(found)["flags"] == ["budget"]
