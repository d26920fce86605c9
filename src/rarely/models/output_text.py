"""What a program printed, as the text that a person would see."""

import codecs
import re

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


def decoded(data: bytes, head: bytes | None = None) -> str:
    """`head` is the beginning of the output, if `data` is only its end, cut at a multiple of four bytes."""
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
