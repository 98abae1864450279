"""Noticing that a file or a folder which the program is given has changed."""

import hashlib
import os
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from udejax.storage.files import signature
from udejax.tuning.study import is_study

_MOST_FILES = 10_000
"""Of one folder."""
_HEAD = 64 * 2**20
_BY_PRODUCTS = "__pycache__", ".git"


def files_in(path: Path) -> list[Path]:
    """The file itself, or those below a folder. A study's own are left out."""

    def below() -> Iterator[Path]:
        for folder, inner, names in os.walk(path, followlinks=True):
            is_own = is_study(Path(folder))
            inner[:] = [] if is_own else sorted(set(inner).difference(_BY_PRODUCTS))
            yield from () if is_own else (Path(folder, name) for name in sorted(names))

    return [each for each in (path, *islice(below(), _MOST_FILES)) if each.is_file()]


def digest(path: Path) -> str:
    if not os.access(path, os.R_OK):
        return str(signature(path))
    with path.open("rb") as file:
        # Studies of version 1 have only the part before the rest, and can be compared by it.
        head = f"{path.stat().st_size}:{hashlib.sha256(file.read(_HEAD)).hexdigest()}"
        return f"{head}:{hashlib.file_digest(file, 'sha256').hexdigest()}"
