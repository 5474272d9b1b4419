"""One pool of threads for every kernel and FFT."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

from qsmflow.compute import cgroup

Item = TypeVar("Item")
Result = TypeVar("Result")

_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


@cache
def available_cpus() -> int:
    """The processors this process may use, under its affinity and its cgroup's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(count for count in (allowed or 1, cgroup.cpu_limit()) if count)


def thread_count() -> int:
    """The number of threads a solver uses now."""
    return _limit.get() or available_cpus()


@contextmanager
def limit_threads(count: int | None) -> Iterator[None]:
    """Run the solvers inside the block on `count` threads; None means all available."""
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


def _run_alone(function: Callable[[Item], Result], item: Item) -> Result:
    # Work that waited for the pool from inside the pool would never finish.
    with limit_threads(1):
        return function(item)


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply a function that releases the GIL to each item, keeping their order."""
    threads = thread_count()
    if threads == 1 or len(items) <= 1:
        return [function(item) for item in items]
    futures = [_pool(threads).submit(_run_alone, function, item) for item in items]
    return [future.result() for future in futures]
