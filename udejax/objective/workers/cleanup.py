"""Ending a run's processes, and all that they have started, even if the run itself is killed.

Each worker has a label in its environment, which its descendants inherit. That finds them also
after they have left its process group or lost their parent.
"""

import contextlib
import os
import signal
import subprocess
import sys

import psutil

LABEL = "UDEJAX_WORKER"


def end_processes(prefix: str, group: int | None = None) -> None:
    """Kill the processes whose label begins with `prefix`, their descendants and their groups."""
    groups = {group} if group else set()
    # A process may start another before it is killed, so this goes on until none is found.
    for _ in range(100):
        found = _labelled(prefix)
        groups |= {process.pid for process in found}
        # All are halted first, or a script could see its child die and go on to print a result.
        for end in (psutil.Process.suspend, psutil.Process.kill):
            for process in found:
                with contextlib.suppress(psutil.Error):
                    end(process)
        while groups and hasattr(os, "killpg"):
            with contextlib.suppress(OSError):
                os.killpg(groups.pop(), signal.SIGKILL)
        if not found:
            return


def _labelled(prefix: str) -> set[psutil.Process]:
    found = set()
    for pid in psutil.pids():
        with contextlib.suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            if process not in found and process.environ().get(LABEL, "").startswith(prefix):
                found |= {process, *process.children(recursive=True)}
    return found


def start_watcher(prefix: str) -> "subprocess.Popen[bytes]":
    """A process that outlives this one just long enough to call `end_processes`."""
    command = [sys.executable, "-P", __file__, prefix, str(os.getpid())]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    environment.pop(LABEL, None)
    return subprocess.Popen(command, env=environment, start_new_session=True)


if __name__ == "__main__":
    with contextlib.suppress(psutil.NoSuchProcess):
        parent = psutil.Process(int(sys.argv[2]))
        while parent.status() != psutil.STATUS_ZOMBIE:
            with contextlib.suppress(psutil.TimeoutExpired):
                parent.wait(0.2)
    end_processes(sys.argv[1])
