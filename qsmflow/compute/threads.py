"""One pool of threads for every kernel and FFT."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from qsmflow.compute import cgroup

_SLAB = 2**17  # voxels

_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)
_lent: Any = SimpleNamespace(value=0)


@cache
def available_cpus() -> int:
    """The processors this process may use, under its affinity and its cgroup's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(count for count in (allowed or 1, cgroup.cpu_limit()) if count)


def thread_count() -> int:
    """The number of threads a solver uses now."""
    return max(1, (_limit.get() or available_cpus()) - int(_lent.value))


def lend_threads(count: Any) -> None:
    """From now on, leave `count.value` threads to another process, which may change that number."""
    global _lent
    _lent = count


@contextmanager
def limit_threads(count: int | None) -> Iterator[None]:
    """Run the solvers inside a `with` block on `count` threads.

    None means all that the process's affinity and cgroup allow. The limit holds for the calling
    thread only, and blocks may be nested.
    """
    token = _limit.set(count)
    try:
        yield
    finally:
        _limit.reset(token)


@cache
def _pool(size: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size, thread_name_prefix="qsmflow")


if hasattr(os, "register_at_fork"):
    # A forked child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def parallel_map[Item, Result](
    function: Callable[[Item], Result], items: Sequence[Item]
) -> list[Result]:
    """Apply a function that releases the GIL to each item, keeping their order."""
    threads = thread_count()
    if threads == 1 or len(items) <= 1:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    waiting, failures = deque(range(len(items))), dict[int, Exception]()

    def work() -> None:
        # Work that waited for the pool from inside the pool would never finish.
        with limit_threads(1), suppress(IndexError):
            while not failures:
                n = waiting.popleft()
                try:
                    results[n] = function(items[n])
                except Exception as error:
                    failures[n] = error

    # This thread works too, as waking another takes about as long as many a task.
    helpers = [_pool(threads - 1).submit(work) for _ in range(min(threads, len(items)) - 1)]
    try:
        work()
    finally:
        waiting.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    if failures:
        raise failures[min(failures)]
    return results


def slabs_of(volume: np.ndarray) -> list[slice]:
    """Parts of the first axis that are small enough to stay in the cache."""
    planes = max(1, _SLAB * len(volume) // volume.size)
    return [slice(start, start + planes) for start in range(0, len(volume), planes)]


def in_slabs(function: Callable[..., np.ndarray], *volumes: np.ndarray) -> np.ndarray:
    """A NumPy expression that treats each plane alone, on all threads and within the cache."""
    first, *others = slabs_of(volumes[0])
    values = function(*(volume[first] for volume in volumes))
    result = np.empty((len(volumes[0]), *values.shape[1:]), values.dtype)
    result[first] = values

    def compute(slab: slice) -> None:
        result[slab] = function(*(volume[slab] for volume in volumes))

    parallel_map(compute, others)
    return result
