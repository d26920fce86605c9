"""Edits of a module's LLVM text, which llvmlite can read and print but not change."""

import re

_NAME = r'@(?:"{0}"|{0})\('
_REST_OF_HEAD = r".*?(?=(?: ![^\n]*)? \{$)"  # of a definition, up to where an attribute may stand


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
    declaration = f'declare {head[1]} @"{other}"({kinds})\n'
    return text if declaration in text else f"{text}\n{declaration}"


def with_libraries_inlined(text: str) -> str:
    """Mark the private copies of Numba's functions, so that the shapes of their arrays become known."""
    return re.sub(
        rf"^define internal [^\n@]*@_ZN5numba{_REST_OF_HEAD}", r"\g<0> alwaysinline", text, flags=re.M
    )


def exporting(text: str, name: str, other: str) -> str:
    """A module that shows only this function, under another name, and all of whose functions are inlined."""
    text = re.sub(_NAME.format(re.escape(name)), f'@"{other}"(', text).replace(" noinline ", " nounwind ")
    text = re.sub(
        rf'^define (?!internal|[^\n@]*@"{other}")(?:linkonce_odr )?', "define internal ", text, flags=re.M
    )
    return re.sub(rf"^define {_REST_OF_HEAD}", r"\g<0> alwaysinline", text, flags=re.M)
