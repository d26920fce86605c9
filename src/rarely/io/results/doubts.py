"""Warnings in files: their texts, with their codes beside them."""

from collections.abc import Iterable, Mapping

from rarely.flags import FLAGS, Doubt, recognised


def codes_of(warnings: Iterable[str]) -> dict[str, str]:
    return {warning: warning.flag for warning in warnings if isinstance(warning, Doubt)}


def restored(text: str, codes: Mapping[str, str]) -> Doubt:
    """The first release stored no codes, and a later one may store some that this one lacks."""
    return Doubt(codes[text], text) if codes.get(text) in FLAGS else recognised(text)
