"""Edits of a module's LLVM text, which llvmlite can read and print but not change."""

import re

_NAME = r'@(?:"{0}"|{0})\('


def calls(text: str, name: str) -> bool:
    return re.search(rf"call [^\n@]*{_NAME.format(re.escape(name))}", text) is not None


def redirected(text: str, name: str, other: str) -> str:
    """Calls of one function go to another of the same type, which is yet to be linked in."""
    named = _NAME.format(re.escape(name))
    head = re.search(rf"^(?:declare|define)[^\n@]* (\S+) {named}(.*)", text, re.MULTILINE)
    if head is None:
        return text
    parameters = re.sub(r"\([^()]*\)", "", head[2]).partition(")")[0]
    kinds = ", ".join(parameter.split()[0] for parameter in parameters.split(","))
    text = re.sub(rf"(call [^\n@]*){named}", rf'\1@"{other}"(', text)
    return f'{text}\ndeclare {head[1]} @"{other}"({kinds})\n'


def with_loops_reopened(text: str) -> str:
    """Drop the marks by which a loop that was optimised for any length is kept from being optimised again."""
    return re.sub(r'!"llvm\.loop\.(unroll\.(?:runtime\.)?disable)"', r'!"rarely.once.\1"', text)


def with_all_inlined(text: str, but: list[str]) -> str:
    """Mark each private function, so that the shapes of its arrays become known."""

    def marked(head: re.Match[str]) -> str:
        return head[0] if head[1].strip('"') in but else f"{head[0]} alwaysinline"

    return re.sub(
        r"^define internal [^\n@]*@([^\n(]+)\(.*?(?=(?: ![^\n]*)? \{$)", marked, text, flags=re.MULTILINE
    )
