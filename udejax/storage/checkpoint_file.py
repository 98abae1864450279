"""Owning a checkpoint while a run goes on: its lock, its saves, its journal and their repair."""

import contextlib
import functools
import time
import uuid
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from udejax.population.archive import Archive
from udejax.storage import checkpoints, journal
from udejax.storage.files import Lock, append, atomic, signature, unused_name
from udejax.storage.snapshot import Snapshot
from udejax.support.checks import CheckpointError

_LEAST_SECONDS = 0.5


class CheckpointFile:
    """Saves as often as it can without taking more than a tenth of the time.

    Between saves each evaluation on the host goes into the journal as it ends. If either file is
    moved, replaced, cut short or deleted, both are written again from memory.
    """

    def __init__(self, path: Any) -> None:
        self.path = Path(path).resolve()  # The objective may change the working folder.
        self._journal, self._lock = journal.path_of(self.path), Lock(self.path, CheckpointError)
        self._writer, self._saves = uuid.uuid4().hex, 0
        self._left = self._signatures()
        """The files as we left them."""
        self._due, self._has_news, self._has_failed = 0.0, True, False
        self._archives: list[Archive] = []

    def follow(self, state: Callable[[], tuple[Snapshot, Any]], archives: list[Archive]) -> None:
        """`state` gives what to save, and more keys for its header."""
        self._state, self._archives = state, archives
        for run, archive in enumerate(archives):
            # Before any log, which a resuming call can mend from the journal.
            archive.listeners.insert(0, functools.partial(self.append, run))
        if archives:
            self._save()  # A journal needs a checkpoint to follow. Nothing is lost if this raises.

    def append(self, run: int, rows: np.ndarray) -> None:
        lines = (journal.line(run, row, self._archives[run].entry(row)) for row in rows.tolist())
        self._has_news = True
        with contextlib.suppress(OSError):
            if signature(self._journal) == self._left[1]:
                saved, before = self._left
                self._left = saved, None  # Until it is written, it is in need of repair.
                self._left = saved, append(self._journal, b"".join(lines), before)

    def save_if_due(self, at_once: bool = False) -> None:
        is_due = time.monotonic() >= self._due and (self._has_news or not self._archives)
        is_harmed = not self._has_failed and self._signatures() != self._left
        if is_due or is_harmed or at_once:
            self._try_to_save()

    def finish(self) -> None:
        if self._try_to_save():
            self._journal.unlink(missing_ok=True)

    def close(self) -> None:
        self._lock.release()

    def _try_to_save(self) -> bool:
        try:
            self._save()
        except (OSError, CheckpointError) as error:
            if not self._has_failed:
                message = f"{self.path} cannot be saved, and the run goes on in memory: {error}"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            self._has_failed, self._due = True, time.monotonic() + 10 * _LEAST_SECONDS
        return not self._has_failed

    def _save(self) -> None:
        began, (snapshot, more) = time.monotonic(), self._state()
        self._lock.renew()
        is_replaced = signature(self.path) not in (None, self._left[0])
        if is_replaced and checkpoints.writer_of(self.path) != self._writer:
            aside = self.path.rename(unused_name(self.path))
            message = f"{self.path} was changed during the run; what stood there is now {aside}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        save = self._saves + 1
        checkpoints.write(self.path, snapshot, more | {"writer": self._writer, "save": save})
        self._saves, self._left = save, (signature(self.path), None)
        if self._archives:
            with atomic(self._journal) as file:
                file.write(journal.heading([self._writer, save]))
        self._left, self._has_news, self._has_failed = self._signatures(), False, False
        self._due = time.monotonic() + max(10 * (time.monotonic() - began), _LEAST_SECONDS)

    def _signatures(self) -> tuple[Any, Any]:
        return signature(self.path), signature(self._journal)
