"""Calls in child processes, each of which can be ended alone, with all that it has started."""

import contextlib
import math
import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
import time
import uuid
from typing import Any

import cloudpickle
from loky.backend import get_context  # Unlike multiprocessing's, it needs no main guard.

from udejax.objective.workers import cleanup
from udejax.objective.workers.calls import PREALLOCATE, Attempt, Calls, Failure, Job, WorkerDied

_starting = threading.Lock()


class Isolated:
    """`calls` in a child process for each thread that calls it. Its result is None once stopped.

    A copy that is sent to a remote worker starts a child for each job.
    """

    def __init__(self, calls: Calls | bytes, timeout: float | None, forgiving: bool) -> None:
        self._is_copy = isinstance(calls, bytes)
        self._calls = calls if isinstance(calls, bytes) else cloudpickle.dumps(calls)
        self._timeout, self._forgiving = timeout, forgiving
        self._label, self._idle, self.is_stopped = uuid.uuid4().hex, list[_Child](), False
        self._watcher: subprocess.Popen[bytes] | None = None

    def __reduce__(self) -> Any:
        return Isolated, (self._calls, self._timeout, self._forgiving)

    def __call__(self, job: Job) -> Attempt | None:
        began = time.monotonic()
        try:
            # A death may have another cause than the point, so the point gets a second process.
            with contextlib.suppress(WorkerDied):
                return self._attempt(job)
            return self._attempt(job)
        except WorkerDied as error:
            return Attempt.raised(error, time.monotonic() - began, self._forgiving)
        finally:
            if self._is_copy:
                self._end_children()

    def renewed(self) -> "Isolated":
        """Close this one, and return another that has no children yet."""
        self.close()
        renewed = Isolated(self._calls, self._timeout, self._forgiving)
        renewed._is_copy = False
        return renewed

    def close(self) -> None:
        self.is_stopped = True
        self._end_children()

    def _attempt(self, job: Job) -> Attempt | None:
        if (child := self._child()) is None:
            return None
        began = time.monotonic()
        try:
            attempt = child.answer(cloudpickle.dumps(job), self._timeout or math.inf)
        except TimeoutError:
            failure = Failure(f"Timed out after {self._timeout:g} seconds")
            return Attempt(None, [], time.monotonic() - began, failure)
        self._idle.append(child)
        return attempt

    def _child(self) -> "_Child | None":
        """One that has loaded the functions, so that loading never counts against a timeout."""
        with contextlib.suppress(IndexError):
            while not (child := self._idle.pop()).process.is_alive():
                child.end()
            return None if self.is_stopped else child
        with _starting:
            if self.is_stopped:
                return None
            self._watcher = self._watcher or cleanup.start_watcher(self._label)
            child = _Child(f"{self._label}-{uuid.uuid4().hex}")
        if loading := child.answer(self._calls, math.inf):
            child.end()
            raise loading.failure.exception
        return None if self.is_stopped else child

    def _end_children(self) -> None:
        with _starting:
            watcher, self._watcher, idle, self._idle = self._watcher, None, self._idle, []
        if watcher:
            cleanup.end_processes(self._label)
            watcher.kill()
            watcher.communicate()
        for child in idle:
            child.release()


class _Child:
    def __init__(self, label: str) -> None:
        context, self._label = get_context("loky"), label
        self._pipe, theirs = context.Pipe()
        # By default the first process to use JAX would take three quarters of a GPU.
        environment = {cleanup.LABEL: label, PREALLOCATE: os.environ.get(PREALLOCATE, "false")}
        self.process = context.Process(target=_serve, args=(theirs,), env=environment)
        # A Dask worker is a daemon, which may have no children lest they outlive it. Ours cannot.
        parent = multiprocessing.current_process()
        was_daemon = parent.daemon
        try:
            parent.daemon = False
            self.process.start()
        finally:
            parent.daemon = was_daemon
            theirs.close()

    def answer(self, message: bytes, seconds: float) -> Any:
        """If it raises `TimeoutError` or `WorkerDied`, the child and its own children are ended."""
        try:
            self._pipe.send_bytes(message)
            until = time.monotonic() + seconds
            # A grandchild may hold the pipe open after the child's death.
            while not self._pipe.poll(max(min(until - time.monotonic(), 0.5), 0)):
                if time.monotonic() >= until or not self.process.is_alive():
                    raise TimeoutError if self.process.is_alive() else EOFError
            content = self._pipe.recv_bytes()
        except (EOFError, OSError) as error:
            self.end()
            if isinstance(error, TimeoutError):
                raise
            raise WorkerDied(f"The worker died, with exit code {self.process.exitcode}") from None
        return pickle.loads(content)

    def end(self) -> None:
        cleanup.end_processes(self._label, self.process.pid)
        self.release()

    def release(self) -> None:
        self.process.join(5)
        self._pipe.close()


def _serve(pipe: Any) -> None:
    """The child's loop. Its first message holds the functions, and each later one a job."""
    if hasattr(os, "setsid"):
        os.setsid()  # Ctrl-C is for the parent, which then ends its children.
    calls = None
    with contextlib.suppress(EOFError):
        while True:
            message = pipe.recv_bytes()
            try:
                if calls is None:
                    calls, reply = pickle.loads(message), pickle.dumps(None)
                else:
                    reply = cloudpickle.dumps(calls(pickle.loads(message)))
            except BaseException as error:
                reply = pickle.dumps(Attempt.raised(error, math.nan, is_caught=False))
            # The process will be killed, with no chance to flush what the function printed.
            for stream in filter(None, (sys.stdout, sys.stderr)):
                stream.flush()
            pipe.send_bytes(reply)
