"""Reading the score from what a program prints."""

import math
import random

import pytest

from rarely.models.executables.output import NoScore, decoded, read_score

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


def read(output, find=None):
    return read_score(decoded(output if isinstance(output, bytes) else output.encode()), find)


@pytest.mark.parametrize(
    "output",
    [
        "3.5", "+3.5", ".35E+01", "0.35D1", "3.5q0", "stress=3.5", "stress:3.5;", "[3.5]", "[[3.5]]",
        "3.5 MPa", "3.5MPa", "3.5 N/mm^2", "3.5 m s-1", "3.5 1/s", "3.5%", "3.5 °C".encode("cp1252"),
        "3.5\nDone.", "3.5\n*** Done ***", "The stress is 3.5.", "\x1b[1;32m3.5\x1b[0m", "\x1b(B\x1b[m3.5",
        "10%\r90%\r3.5\r\n", b"3.5\0\0\0\0", '{"stress": 3.5}', "<stress>3.5</stress>", "np.float64(3.5)",
        "[1] 3.5\nbye", "u(12) = 3.5 mm", "sigma_11=3.5", "stress\n3.5", "failure load: 3.5 kN",
        "3.5eV", "(3.5,)",
        "1\n2\n3.5\nDone.", "load 2\nstress 7\n3.5", "1 2 3.5", "time 1\nresult: 3.5", "steps: 3.5",
        "iteration 1 residual 0.1\nstress 3.5", "step 1 stress 3.1\nstep 2 stress 3.5", "max error = 3.5 mm",
        "Solver v2.1\nstress=3.5\nFinished 2026-01-05 12:30:01", "12 iterations\n3.5 MPa\nWrote out1.dat",
    ],
)  # fmt: skip
def test_ordinary_output_is_read_without_a_doubt(output):
    assert read(output) == (3.5, None)


@pytest.mark.parametrize(
    ("output", "score"),
    [
        ("0.1234-100", 0.1234e-100), ("-.1234+101", -0.1234e101), ("\u22123.5", -3.5), (b"\x963.5", -3.5),
        ("1e\u22123", 1e-3), ("12\u202f345.6", 12345.6), ("x = -Infinity", -math.inf), ("[inf]", math.inf),
        ("1_000", 1000), ("7.", 7),
    ],
)  # fmt: skip
def test_other_ways_to_write_a_number(output, score):
    assert read(output) == (score, None)


@pytest.mark.parametrize(
    ("output", "score", "cause"),
    [
        ("12 345.6", 345.6, "thousands"), ("load: -1 234 567", 567, "thousands"), ("- 3.5", 3.5, "minus"),
        ("stress 3.5\nCPU time: 0.02", 0.02, "cpu time"), ("3.5\niterations 12", 12, "iterations"),
        ("stress 3.5 strain 0.01", 0.01, "strain"), ("stress 3.5\nTime:\n0.02", 0.02, "time"),
        ("3.5 +/- 0.1", 0.1, "several"), ("0.35E 01", 1, "several"), ("stress 3.5 0.1", 0.1, "several"),
    ],
)  # fmt: skip
def test_a_last_word_that_may_be_the_wrong_number_is_read_with_a_doubt(output, score, cause):
    reading = read(output)
    assert (reading.score, reading.doubt.flag) == (score, "ambiguous-output")
    assert cause in reading.doubt and "find=" in reading.doubt


@pytest.mark.parametrize(
    "output",
    [
        "", "Done.", "3,5", "1,234.5", "1.234,5", "1'234.5", "1.0,3.5", "3,5 MPa", "12 345.6 N", "[1.0, 3.5]",
        "stress=3.5 strain=0.01", "3.5\nDone in 2 s", "3.5\n0.02 s", "3.5\n0.02s", "3.5\n100%",
        "Finished in 0.02 s", "Error 42: no mesh", "3.5\nThe solver diverged", "2.0\nstress = ******",
        "2.0\n******", "2.0\nstress =", "2.0\nstress-3.5", "3.5E", "3.5 E+02", "3.5 x 10^3", "3.5*10**3",
        "3.5k", "0x1F", "1/2", "3.5-", "3.5-4.5", "3.5+2j", "1.#INF", "3.5(2)", "<3.5", "1.2.3", "10³",
        "3.5\n0 errors",
    ],
)  # fmt: skip
def test_what_cannot_be_told_is_refused_with_a_remedy(output):
    with pytest.raises(NoScore, match="read="):
        read(output)


@pytest.mark.parametrize(
    "output",
    [
        "stress 3.5\nCPU time: 0.02", "stress 1\nstress=3.5, strain=2", "stress (MPa):\n  3.5 7", "stress3.5",
        "stress,3.5,0.02", "stress(2) = 3.5", "stress11 = 3.5", "stress_11 3.5", "stress.....3.5",
        "*** stress ***\n3.5", "\x1b[1mstress\x1b[0m 3.5", '{"stress":3.5,"n":2}',
    ],
)  # fmt: skip
def test_find_reads_the_first_number_after_the_last_occurrence(output):
    assert read(output, "stress") == (3.5, None)


@pytest.mark.parametrize(
    "output",
    ["Stress 3.5", "3.5 stress", "stress 3,5", "stress 1.234,5", "stress ****\nCPU 2", "stress 3.5 x 10^3"],
)
def test_find_refuses_what_is_not_there(output):
    with pytest.raises(NoScore, match=r"find=|read="):
        read(output, "stress")


def test_find_doubts_a_space_between_thousands():
    assert read("stress 12 345.6", "stress").doubt.flag == "ambiguous-output"


def test_a_missing_value_is_not_replaced_by_another_number():
    assert math.isnan(read("stress = 2.0\nstress = NaN\nDone.").score)
    assert math.isnan(read("stress -nan\nCPU 2", "stress").score)


def random_number(chance):
    value = chance.uniform(-10, 10) * 10.0 ** chance.choice([0, 2, -3, chance.randint(-300, 300)])
    text = chance.choice(["{!r}", "{:.6e}", "{:+.3E}", "{:g}", "{:.0f}"]).format(value)
    return chance.choice([text, text.upper().replace("E", "D")]), float(text)


def test_any_number_in_any_dress_is_read_exactly():
    chance = random.Random(1)
    dresses = ["{}", "s={}", "s: {} MPa", "s [{}]", "s \x1b[31m{}\x1b[0m", "s = {}\nDone.", "s\t{};"]
    for _ in range(2000):
        text, value = random_number(chance)
        log = "".join(f"iteration {i}\n" for i in range(chance.randrange(3)))
        output = (log + (dress := chance.choice(dresses)).format(text) + "\n").replace(
            "\n", chance.choice(["\n", "\r\n", "\r"])
        )
        data = output.encode(chance.choice(ENCODINGS))
        assert read(data) == (value, None), data
        assert dress == "{}" or read(data, dress[:2].strip()) == (value, None), data


def noise(chance):
    pieces = [*"0123456789.,-+eED \n\t:=()[]'*/%xµ", "nan", "inf", "CPU", "12:30:01", "345", "[1] ", "1/"]
    return "".join(chance.choices(pieces, k=chance.randrange(25)))


def test_a_plain_last_word_is_the_score_whatever_came_before():
    chance = random.Random(2)
    for _ in range(3000):
        text, value = random_number(chance)
        output = noise(chance) + chance.choice(" \n\t") + text
        assert read(output).score == value, output


def test_noise_gives_a_score_or_a_refusal():
    chance, scores = random.Random(3), 0
    for _ in range(4000):
        output = chance.choice([noise(chance), chance.randbytes(chance.randrange(12))])
        try:
            scores += isinstance(read(output, chance.choice([None, "x", "="])).score, float)
        except NoScore as refusal:
            assert "read=" in str(refusal) or "find=" in str(refusal)
    assert scores > 50
