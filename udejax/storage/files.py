"""Files: atomic writes, locks, and safe names."""

import contextlib
import hashlib
import itertools
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

UNFINISHED = ".udejax-*.tmp"


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """A file that appears at `path` whole, or not at all."""
    draft = path.with_name(UNFINISHED.replace("*", uuid.uuid4().hex))
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def file_name(text: str) -> str:
    """`text` as a safe piece of a file name. Distinct texts stay distinct, even in any case."""
    plain = re.sub(r"[^a-z0-9]+", "-", text.lower()).strip("-")[:48]
    if plain == text and plain:
        return plain
    return f"{plain or 'name'}-{hashlib.sha256(text.encode(errors='replace')).hexdigest()[:8]}"


def signature(path: Path) -> tuple[int, int, int] | None:
    """Changes whenever the file does; None if there is none."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def append(path: Path, content: bytes, before: tuple[int, int, int] | None) -> Any:
    """Add to a file whose signature was `before`. Gives the new one, or () if others wrote too."""
    with path.open("ab") as file:
        file.write(content)
        file.flush()
        end = file.tell()
        # If it was cut short a moment ago, the content would continue half a line.
        if before and end == os.fstat(file.fileno()).st_size < before[1] + len(content):
            file.truncate(end - len(content))
    after = signature(path)
    is_ours = not before or (after and after[:2] == (before[0], before[1] + len(content)))
    return after if is_ours else ()


def unused_name(path: Path) -> Path:
    """`run-1.csv` for `run.csv`, or else the next number that is free."""
    names = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(1))
    return next(name for name in names if not name.exists())


class Lock:
    """Makes this process the one writer of a file. The system frees it if the process dies."""

    def __init__(self, guarded: Path, refusal: type[Exception]) -> None:
        self._guarded, self._refusal = guarded, refusal
        self._path = guarded.with_name(f".{guarded.name}.lock")
        self._held: Any = None
        self._inode: int | None = None
        self.renew()

    def renew(self) -> None:
        """Take it, or take it again if its file was deleted."""
        import filelock

        if self._is_in_place():
            return
        self._path.parent.mkdir(parents=True, exist_ok=True)
        try:
            held = filelock.FileLock(self._path, thread_local=False).acquire(blocking=False).lock
        except filelock.Timeout:
            raise self._refusal(f"{self._guarded} is in use by another run") from None
        self.release()
        self._held, self._inode = held, self._path.stat().st_ino

    def release(self) -> None:
        # Deleted while it is held, so that nobody can lock a file that is about to go.
        if self._is_in_place():
            with contextlib.suppress(OSError):
                self._path.unlink()
        if self._held:
            self._held.release()
        self._held = self._inode = None

    def _is_in_place(self) -> bool:
        return (signature(self._path) or [-1])[0] == self._inode
