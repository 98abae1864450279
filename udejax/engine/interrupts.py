"""Ctrl-C, held back until no state is half replaced."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


class Interrupts:
    """Within it, Ctrl-C takes effect only in an `allowed` block, at `deliver`, or at the end."""

    def __init__(self) -> None:
        self._handler: Any = None
        self._is_allowed = self._is_pending = False

    def __enter__(self) -> "Interrupts":
        handler = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is threading.main_thread() and callable(handler):
            self._handler = handler
            signal.signal(signal.SIGINT, self._receive)
        return self

    def __exit__(self, *details: Any) -> None:
        if self._handler:
            signal.signal(signal.SIGINT, self._handler)
            self.deliver()

    def deliver(self) -> None:
        if self._is_pending:
            self._is_pending = False
            self._handler(signal.SIGINT, None)

    @contextlib.contextmanager
    def allowed(self) -> Iterator[None]:
        self.deliver()
        self._is_allowed = True
        try:
            yield
        finally:
            self._is_allowed = False

    def _receive(self, number: int, frame: Any) -> None:
        self._is_pending = True
        if self._is_allowed:
            self.deliver()
