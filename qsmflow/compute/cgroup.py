"""The limits that a scheduler or container has set through Linux control groups."""

import math
from collections.abc import Iterator
from pathlib import Path

MOUNT = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _folders(controller: str) -> Iterator[Path]:
    """This process's group and all above it, as any of them can hold the limit."""
    for line in _words(MEMBERSHIP):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            relative = Path(group.lstrip("/"))
            for folder in (relative, *relative.parents):
                yield MOUNT / controllers / folder


def memory_limit() -> int | None:
    """In bytes."""
    names = ("memory.max", "memory.limit_in_bytes")
    words = [word for folder in _folders("memory") for n in names for word in _words(folder / n)]
    return min((int(word) for word in words if word.isdigit()), default=None)


def cpu_limit() -> int | None:
    """The processors that the time quota amounts to, rounded up."""
    counts = []
    for folder in _folders("cpu"):
        older = _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        words = _words(folder / "cpu.max") or older
        if len(words) == 2 and all(word.isdigit() for word in words):
            counts.append(math.ceil(int(words[0]) / int(words[1])))
    return min(counts, default=None)
