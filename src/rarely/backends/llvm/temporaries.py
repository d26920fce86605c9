"""Temporary arrays that cost no allocation, by rewriting a kernel's LLVM text.

Numba allocates each array through a C routine and counts its references atomically, which LLVM cannot see
through. A kernel's arrays belong to one thread and never leave it, so:

1. Before it is optimised, `exposed` puts plain code in the place of both, so that LLVM can follow the counts.
2. Once the sizes are known, `as_locals` makes local variables of most, which may dissolve into registers.
3. At the end, `on_the_stack` gives each allocation that is left a slot in the kernel's own frame. One whose
   slot is too small, or still in use from an earlier turn of a loop, goes to the heap.
"""

import math
import re

from rarely.backends.llvm.assembly import calls, redirected
from rarely.backends.llvm.memory import MARK

_USUAL_SLOT = 2**10  # bytes, for a size that is not known beforehand
_FRAME = 2**17  # bytes in all slots; a thread's stack may be as small as four times that

# To Python, as `objmode`, `print` or an error's argument go; and by address, as a mutual recursion does.
_WAYS_OUT = (
    "@numba_gil_ensure",
    "@NRT_adapt_ndarray_to_python",
    "@NRT_meminfo_as_pyobject",
    ".numba.unresolved",
)
_FUNCTION = re.compile(r"^(define [^\n]*\{\n(?:\S[^\n]*\n)?)(.*?^\})", re.M | re.DOTALL)  # head and body
_CALL = r"(?:tail )?call [^\n@]*@rarely\.{}\([^\n]*?([^ \n]+)\)(?: #\d+)?(?=,|$)[^\n]*"  # and its argument
_ACQUIRING, _RELEASING = (re.compile(_CALL.format(name), re.M) for name in ("acquire", "release"))
_NAMED_BLOCK = re.compile(
    r"^ +(%[-\w$.]*[a-z][-\w$.]*) = [^\n@]*@rarely\.acquire\(i64 (?:\w+ )*(\d+)\)", re.M
)
_HARMLESS_USES = (
    r"^ +{0} = .*|^.* = (?:load|getelementptr|icmp) .*|, ptr {0}, align"
    r"|^.*@(?:llvm\.mem|rarely\.release|NRT_MemInfo_call_dtor).*"
)


def are_made(text: str) -> bool:
    return calls(text, "NRT_MemInfo_alloc_aligned")


def are_counted(text: str) -> bool:
    """Does any function but the kernel's own handle an array, if only a view?"""
    inner = (function[2] for function in _FUNCTION.finditer(text) if " internal " in function[1])
    return are_made(text) or any(calls(body, "NRT_incref") or calls(body, "NRT_decref") for body in inner)


def are_private(text: str) -> bool:
    """Can no array reach code outside this module, which would not know how to release it?"""
    return not any(name in text for name in _WAYS_OUT)


def exposed(text: str) -> str:
    """To be linked with `memory.EXPOSED`."""
    for name in ("NRT_MemInfo_alloc_aligned", "NRT_incref", "NRT_decref", "numba_attempt_nocopy_reshape"):
        text = redirected(text, name, f"rarely.{name}")

    def spared(function: re.Match[str]) -> str:
        """The kernel's arguments are Numba's arrays, and to inline their counting at each exit is slow."""
        if " internal " in function[1]:
            return function[0]
        operand = "" if "@_ZN7cpython" in function[1] else r"(?=\([^%\n]*%arg\.)"
        return re.sub(rf'@"rarely\.(NRT_(?:in|de)cref)"{operand}', r"@\1", function[0])

    return _FUNCTION.sub(spared, text)


def are_left(text: str) -> bool:
    return bool(_ACQUIRING.search(text) or _RELEASING.search(text))


def as_locals(text: str, largest: int) -> str:
    """Make a local variable of each block, up to this size, that its successor cannot meet.

    That holds if its address is only ever read through, written through or released. Were it kept for a later
    turn of a loop, it would have to be stored, chosen or passed on, in order to be released then.
    """

    def rewritten(function: re.Match[str]) -> str:
        (head, body), room = function.groups(), _FRAME // 4
        for name, size in _NAMED_BLOCK.findall(body):
            use = rf"{re.escape(name)}(?![-\w$.])"
            harmless = _HARMLESS_USES.format(use)
            if int(size) > min(room, largest) or re.search(use, re.sub(harmless, "", body, flags=re.M)):
                continue
            body = re.sub(rf"^ +{use} = .*\n|^.*@rarely\.release\(.*{use}.*\n", "", body, flags=re.M)
            head, room = f"{head}  {name} = alloca [{size} x i8], align {MARK}\n", room - int(size)
        return head + body

    changed = _FUNCTION.sub(rewritten, text)
    return text if changed == text else _without_tail_calls(changed)


def _without_tail_calls(text: str) -> str:
    """That mark promises that a call touches nothing on its caller's stack, which no longer holds."""
    return re.sub(r"^( +(?:%\S+ = )?)tail call ", r"\1call ", text, flags=re.M)


def on_the_stack(text: str) -> str:
    """To be linked with `memory.ON_THE_STACK`. Only the kernel has slots, since it returns no array."""
    pointer = "ptr" if " ptr " in text else "i8*"
    word_pointer = pointer.replace("i8", "i64")

    def rewritten(function: re.Match[str]) -> str:
        head, body = function.groups()
        has_slots, sizes = " internal " not in head, list[int]()

        def placed(call: re.Match[str]) -> str:
            size = call[1]
            room = MARK * math.ceil(int(size) / MARK) if size.isdigit() else _USUAL_SLOT
            if not has_slots or sum(sizes) + room > _FRAME:
                return f"call {pointer} @rarely.from_heap(i64 {size})"
            sizes.append(room)
            slot = f"{word_pointer} %rarely.slot.{len(sizes)}"
            return f"call {pointer} @rarely.from_slot({slot}, i64 {room}, i64 {size})"

        body = _ACQUIRING.sub(placed, body)
        body = _RELEASING.sub(lambda call: f"call void @rarely.give_back({pointer} {call[1]})", body)
        slots = "".join(
            f"  %rarely.slot.{number} = alloca i64, i64 {(MARK + room) // 8}, align {MARK}\n"
            f"  store i64 0, {word_pointer} %rarely.slot.{number}\n"
            for number, room in enumerate(sizes, 1)
        )
        return head + slots + body

    declarations = (
        f"declare {pointer} @rarely.from_heap(i64)\n"
        f"declare {pointer} @rarely.from_slot({word_pointer}, i64, i64)\n"
        f"declare void @rarely.give_back({pointer})\n"
    )
    return _without_tail_calls(_FUNCTION.sub(rewritten, text)) + declarations
