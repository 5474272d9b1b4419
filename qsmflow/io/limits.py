"""The largest inputs accepted, and the memory that this process may use."""

import math
import resource
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from qsmflow.compute import cgroup
from qsmflow.errors import InputError

MOST_VOXELS = 600_000_000  # a 250 mm cube at 0.3 mm is 579 million
MOST_ECHOES = 64
MOST_VOLUMES = 4096


def require_size(path: Path, shape: Sequence[int], volumes: int) -> None:
    if math.prod(shape) > MOST_VOXELS or volumes > MOST_VOLUMES:
        raise InputError(
            f"{path} claims {volumes} volume(s) of {' × '.join(map(str, shape))} voxels; the limits "
            f"are {MOST_VOXELS:,} voxels and {MOST_VOLUMES:,} volumes. Check its header, or crop it."
        )


@cache
def memory_limit() -> int:
    """Bytes: the least of the machine's memory, the job's cgroup and the process's own limits."""
    import psutil

    own = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    limits = [psutil.virtual_memory().total, cgroup.memory_limit(), *own]
    return int(min(limit for limit in limits if limit is not None and limit > 0))


def require_memory(needed: float, task: str, allowed: float | None = None) -> None:
    """Refuse a task that needs more bytes than this process may use."""
    allowed = min(allowed or math.inf, memory_limit())
    if needed > allowed:
        raise InputError(
            f"{task} needs about {needed / 2**20:,.0f} MB of memory, but {allowed / 2**20:,.0f} MB "
            "are allowed. Give the job more (and raise --mem-mb, if set), or crop the image."
        )
