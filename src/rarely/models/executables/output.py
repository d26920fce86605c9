"""Decoding what a program printed, and finding the score in it.

The score is the last number, or the first one after a given text. Where that may be the wrong number, it is
refused; but a last word that is a plain number is always read, and then comes with a doubt.
"""

import codecs
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from rarely.flags import Doubt

_LOOKED_AT = 16_000  # characters at the end, when there is no text to find
_REMEDY = 'Give find="the text before the score", or read= to take it from a file'
_SPACED = "a space may separate the thousands of one number, as in 12 345.6, or stand between two"

# Each mark of UTF-32 comes before the mark of UTF-16 that it begins with.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_TERMINAL_CODE = re.compile(r"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b\n]*(?:\x07|\x1b\\)|[ -/]*[0-~])")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f]")

# Whatever begins as a number does, up to the next delimiter. Digits inside a name, as in x1 or m^2, do not.
_NUMERAL = re.compile(
    r"""(?<![^\s=:,;(\[{>"'`|$€£≈~])
    (?: [+-]?\.?\d (?: [^\s=:,;()\[\]{}<>"'`|] | [,':](?=\d) )*  |  [+-]?(?i:nan|inf(?:inity)?)(?![\w-]) )""",
    re.VERBOSE,
)
_NUMBER = re.compile(
    r"""(?: (?P<mantissa>[+-]?\d?\.\d+) (?P<exponent>[+-][1-9]\d\d)  # Fortran drops the E to fit three digits
          | (?P<decimal>[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[EeDdQq][+-]?\d+)?) )
    (?: (?![EeDdQqXx](?![A-Za-z])|[kMGij]\b) [A-Za-zµμΩ°%] [\w/^*·%]* )?  # a unit, but no multiplier
    [.!]*""",
    re.VERBOSE,
)
_NEVER_A_SCORE = re.compile(
    r"""(?<![\w.+-]) (?: \d{4}-\d\d-\d\d(?:T[\d:.]+Z?)? | \d\d?:\d\d:\d\d(?:\.\d+)? )  # a date, a time of day
    | (?<=\w) [(\[] \d+(?:,\ ?\d+)* [)\]] (?=\ *[=:])  # an index, as in u(3) =
    | ^\[1\](?=\ +\S)  # how R begins a line
    | (?<=\d\ )1/(?=[A-Za-z])  # a unit such as 1/s""",
    re.VERBOSE | re.MULTILINE,
)
_MINUS = re.compile(r"[\u2010-\u2013\u2212]")
_GROUPING_SPACE = re.compile(r"(?<=\d)[\u00a0\u2009\u202f](?=\d{3}(?!\d))")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2} \d{3}(?!\d)\S*|\S*\.\d{3} \d{3}(?![\d.])\S*")
_BOOKKEEPING = re.compile(
    r"\b(cpu|wall|elapsed|run ?time|took|(done|finished|completed) in|memory|version|copyright|seed|threads?"
    r"|iter|iterations?|steps?|residuals?|nodes|elements|code|status|line|warnings|errors)\b|^error\b"
)
_RESULT = re.compile(r"\b(result|score|answer)( is)?$")
_WITHDRAWN = re.compile(
    r"\b(error|failed|fatal|abort\w*|diverg\w*|not converged?|cannot|could not)\b"
    r"|[=:]\s*(\*{2,}|n/a|none|null|undefined|\Z)|\A\s*\*{2,}\Z"  # a later value is missing
    r"|\A *[ED] ?[+-]? ?\d|\d\.\d",  # a detached exponent, or a number that is joined to a word
    re.IGNORECASE,
)
_MISSING = re.compile(r"[ \t=:\"']*(\*{2,}|(n/a|none|null|undefined|failed)\b)", re.IGNORECASE)


class NoScore(ValueError):
    """Says why the output gives no score, and what to do."""


class Reading(NamedTuple):
    score: float
    doubt: Doubt | None = None


class _Numeral(NamedTuple):
    text: str
    label: str  # the words that go with it
    start: int
    end: int
    line: int


def decoded(data: bytes, head: bytes | None = None) -> str:
    """The text that a person would see.

    `head` is the beginning of the output, if `data` is only its end, cut at a multiple of four bytes.
    """
    if encoding := _wide_encoding((data if head is None else head)[:256]):
        text = data.decode(encoding, errors="replace")
    else:  # what is not UTF-8 is most often the western code page of Windows
        text = _STRAY_BYTE.sub(_from_code_page, data.decode(errors="surrogateescape"))
    text = _TERMINAL_CODE.sub("", text.replace("\ufeff", ""))
    return _CONTROL.sub(" ", text.replace("\r\n", "\n").replace("\r", "\n")).strip()


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows by a zero in every other byte.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > 0.4 * len(head):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _from_code_page(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def read_score(text: str, find: str | None = None) -> Reading:
    """The score in a program's decoded output. Raises `NoScore` rather than guess."""
    return _last_number(text) if find is None else _number_after(text, find)


def _last_number(text: str) -> Reading:
    if not (text := _normalised(text[-_LOOKED_AT:]).rstrip()):
        raise NoScore("it printed nothing to stdout. If it writes the score to a file, give read=")
    if not (numerals := list(_numerals(text))):
        raise NoScore(f"it printed no number. {_REMEDY}")
    *earlier, last = numerals
    score, ambiguity = _value(last.text), _ambiguity(text, earlier, last)
    if _plain(text.rsplit(maxsplit=1)[-1]) is not None:
        return Reading(score, _doubt(ambiguity, "The last word") if ambiguity else None)
    if not ambiguity and earlier and earlier[-1].line == last.line and not _is_bookkeeping(earlier[-1]):
        ambiguity = None if _RESULT.search(last.label) else "its last line of numbers holds several"
    if not ambiguity and _is_bookkeeping(last):
        ambiguity = f'its last number is labelled "{last.label}"'
    if not ambiguity and (sign := _WITHDRAWN.search(text[last.end :])):
        ambiguity = f'"{sign[0].strip()}" follows its last number'
    if ambiguity:
        raise NoScore(f"its output is ambiguous: {ambiguity}. {_REMEDY}")
    return Reading(score)


def _number_after(text: str, find: str) -> Reading:
    before, found, after = text.rpartition(find)
    if not found:
        raise NoScore(f"it did not print find={find!r} to stdout. Check the spelling and the capitals")
    if (missing := _MISSING.match(after)) and "*" not in before.rpartition("\n")[2]:
        raise NoScore(f'it printed "{missing[1]}" in place of a number after find={find!r}')
    if find[-1].isalpha():  # the rest of a name, as in sigma11 or u(3)
        after = re.sub(r"\A(\d+(?=[ \t]*[=:]|[ \t]+[+-]?\.?\d)|[(\[][\d, ]+[)\]](?= *[=:]))", "", after)
    after = _normalised(re.sub(r"\A\.{2,}", " ", after))
    if not (numerals := list(islice(_NUMERAL.finditer(after), 2))):
        raise NoScore(f"it printed no number after the last find={find!r}")
    first = numerals[0]
    if joined := re.search(r"\S{0,20}\d\.\d\S{0,20}", after[: first.start()]):
        raise NoScore(f'"{joined[0]}" follows find={find!r}, and is not a number. Make find= longer')
    if re.match(r" *([ED] ?[+-]? ?\d|[x*\u00d7] *10)", after[first.end() :], re.IGNORECASE):
        raise NoScore(f'the exponent stands apart from "{first[0]}". Print it as in 1.5e3, or give read=')
    score = _value(_first_field(first[0]))
    if _GROUPED.fullmatch(after[first.start() : numerals[-1].end()]):
        return Reading(score, _doubt(_SPACED, "The first part"))
    return Reading(score)


def _doubt(ambiguity: str, taken: str) -> Doubt:
    """It quotes no value, so that all the calls of a study have the same."""
    advice = "Print the score alone on the last line, with no spaces in it, or give find= or read=."
    return Doubt(
        "ambiguous-output",
        f"The program's output is ambiguous: {ambiguity}. {taken} was taken as the score. {advice}",
    )


def _normalised(text: str) -> str:
    return _NEVER_A_SCORE.sub(" ", _GROUPING_SPACE.sub("", _MINUS.sub("-", text)))


def _numerals(text: str) -> Iterator[_Numeral]:
    offset, heading = 0, ""
    for number, line in enumerate(text.split("\n")):
        matches, previous_end = list(_NUMERAL.finditer(line)), 0
        for match in matches:
            words = line[previous_end : match.start()]
            words += " " + line[match.end() :] if match is matches[-1] else ""
            label = _label(words) or (heading if len(matches) == 1 else "")
            yield _Numeral(match[0], label, offset + match.start(), offset + match.end(), number)
            previous_end = match.end()
        heading = _label(line) if not matches and line.rstrip().endswith((":", "=")) else ""
        offset += len(line) + 1


def _label(words: str) -> str:
    return " ".join(re.findall(r"\w+|%|±|\+/?-", words.lower()))[-60:]


def _is_bookkeeping(numeral: _Numeral) -> bool:
    return bool(_BOOKKEEPING.search(numeral.label))


def _ambiguity(text: str, earlier: list[_Numeral], last: _Numeral) -> str | None:
    """Why the last number may not be the score."""
    if earlier and _GROUPED.fullmatch(text[earlier[-1].start : last.end]):
        return _SPACED
    if re.search(r"(^|[=:])[ \t]*- +\Z", text[max(last.start - 80, 0) : last.start], re.MULTILINE):
        return "a minus sign stands apart from the last number"
    is_alone = not last.label and last.text[-1] != "%" and not (earlier and earlier[-1].line == last.line)
    if (is_alone and _plain(last.text) is not None) or _RESULT.search(last.label):
        return None
    for other in reversed(earlier):
        if _kind(other) != _kind(last) and (_is_bookkeeping(last) or not _is_bookkeeping(other)):
            return f"it holds several numbers, one {_named(other)} and the last {_named(last)}"
    return None


def _kind(numeral: _Numeral) -> tuple[str, str]:
    """Numbers of one kind are successive values of one quantity."""
    unit = re.search(r"[A-Za-z%]*$", numeral.text[-20:])
    return numeral.label, unit[0] if unit and _plain(numeral.text) is None else ""


def _named(numeral: _Numeral) -> str:
    return f'labelled "{numeral.label}"' if numeral.label else "with no label"


def _first_field(numeral: str) -> str:
    """A comma that follows a decimal point separates fields, unless the point may be one of thousands."""
    first = numeral.partition(",")[0]
    return (
        first if "." in first and not re.fullmatch(r"[+-]?[1-9]\d{0,2}(\.\d{3})+,\d+", numeral) else numeral
    )


def _plain(word: str) -> float | None:
    try:
        return float(word.upper().replace("D", "E"))  # Fortran writes the exponent of a double with a D
    except ValueError:
        return None


def _value(numeral: str) -> float:
    if (value := _plain(numeral)) is not None:
        return value
    if number := _NUMBER.fullmatch(numeral):
        return float(re.sub("[DdQq]", "e", number["decimal"] or f"{number['mantissa']}e{number['exponent']}"))
    if "," in numeral:
        raise NoScore(
            f'"{numeral[:60]}" is ambiguous: its comma may be a decimal comma, separate thousands, or stand '
            "between two numbers. Print the score alone and with a decimal point (LC_ALL=C may do that), "
            "or give read="
        )
    raise NoScore(f'"{numeral[:60]}" is not a number. {_REMEDY}')
