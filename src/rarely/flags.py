"""The codes of `Result.flags`, and the warning that carries one."""

from typing import Any, Self

FLAGS = {
    "unrepeatable": "the model takes randomness that the seed does not control",
    "hidden-state": "the model remembers something outside its state",
    "time-step": "`dt` is too long for the drift",
    "truncated": "the step stores fractions in an array of integers",
}


class Doubt(str):
    """A warning's text, which also knows its code. It is a string, as `Result.warnings` promises."""

    flag: str

    def __new__(cls, flag: str, text: str) -> Self:
        if flag not in FLAGS:
            raise ValueError(f"{flag!r} is not one of the flags")
        doubt = super().__new__(cls, text)
        doubt.flag = flag
        return doubt

    def __reduce__(self) -> tuple[Any, ...]:
        return Doubt, (self.flag, str.__str__(self))
