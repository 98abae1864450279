"""The memory that Linux control groups allow this process, as in a container or under SLURM."""

import contextlib
import functools
import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

PROC = Path("/proc/self")


def memory_limit() -> float:
    """In bytes; infinite if there is none."""
    names = "memory.max", "memory.limit_in_bytes"
    limits = (_numbers(folder / name) for folder in _folders(PROC) for name in names)
    return min((limit[0] for limit in limits if limit), default=math.inf)


@functools.cache
def _folders(proc: Path) -> list[Path]:
    """The process's own groups and those above them, since each one's limit holds."""
    folders = []
    for line in _lines(proc / "cgroup"):
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        for root, mount in _mounts(proc, "memory" if controllers else None):
            path = PurePosixPath(group)
            # A container may see its own group as the top of the mount.
            below = path.relative_to(root) if path.is_relative_to(root) else PurePosixPath()
            folders += [mount / each for each in (below, *below.parents)]
    return folders


def _mounts(proc: Path, controller: str | None) -> Iterator[tuple[str, Path]]:
    """The group at the top of each mount, and its folder: for a v1 controller, or else for v2."""
    for line in _lines(proc / "mountinfo"):
        place, _, system = (part.split(" ") for part in line.partition(" - "))
        is_version_1 = system[0] == "cgroup" and controller in system[-1].split(",")
        if is_version_1 or (system[0] == "cgroup2" and controller is None):
            yield _unescaped(place[3]), Path(_unescaped(place[4]))


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)


def _lines(path: Path) -> list[str]:
    with contextlib.suppress(OSError):
        return path.read_text(errors="surrogateescape").splitlines()
    return []


def _numbers(path: Path) -> list[int]:
    """The numbers in a file; none if it is missing or says "max"."""
    with contextlib.suppress(OSError, ValueError):
        return [int(word) for word in path.read_text().split()]
    return []
