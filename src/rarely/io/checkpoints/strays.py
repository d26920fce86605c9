"""What file managers, editors and synchronisers leave in a folder. It is neither read nor removed."""

import re
from pathlib import Path

_LITTER = re.compile(
    r"\.DS_Store|\._.*|\.directory|\.nfs[0-9a-f]+|\.fuse_hidden[0-9a-f]+|\..*\.sw[a-p]|\.ipynb_checkpoints"
    r"|Thumbs\.db|ehthumbs\.db|desktop\.ini|Icon\r|__MACOSX|@eaDir|lost\+found|.*:Zone\.Identifier",
    re.IGNORECASE | re.DOTALL,
)
# Such as `study (1).json`, `runs-0 2.bin`, `study.json~` and `lock (conflicted copy)`.
_COPY = re.compile(
    r"(study|runs-\d+|lock|journal|folders|threshold-\d+)( .*|\.sync-conflict-.*|(\.json|\.bin)(~|\.bak))",
    re.DOTALL,
)


def is_litter(name: str) -> bool:
    """Is this the name of something that no program reads?"""
    return _LITTER.fullmatch(name) is not None


def is_stray(name: str) -> bool:
    """May a folder hold this, and still be taken for an empty one?"""
    return name.startswith(".") or is_litter(name) or _COPY.fullmatch(name) is not None


def numbered(folder: Path, pattern: str) -> dict[tuple[int, ...], Path]:
    """The files with just such a name as we give, by the numbers that stand for each # in it."""
    form = re.compile(re.escape(pattern).replace(r"\#", "(0|[1-9][0-9]*)"))
    paths = sorted(folder.iterdir()) if folder.is_dir() else []
    matches = ((form.fullmatch(path.name), path) for path in paths if path.is_file())
    return {tuple(map(int, match.groups())): path for match, path in matches if match}
