"""A cache of the voxels that a scan's check read, so that its first stage need not unzip them.

Only `workflows.execution.local` turns it on and clears it.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from qsmflow.findings import Findings, collecting, report_again

_is_enabled: ContextVar[bool] = ContextVar("read_cache", default=False)
_cache: dict[Hashable, tuple[Any, Findings]] = {}


@contextmanager
def enabled() -> Iterator[None]:
    """Keep the last result of `read_once` in the block. Nobody may change that result meanwhile."""
    token = _is_enabled.set(True)
    try:
        yield
    finally:
        _is_enabled.reset(token)


def clear() -> None:
    _cache.clear()


def _version(path: str | Path) -> Hashable:
    about = Path(path).stat()
    return str(path), about.st_ino, about.st_size, about.st_mtime_ns, about.st_ctime_ns


def read_once[Result](
    paths: Sequence[str | Path], settings: object, read: Callable[[], Result]
) -> Result:
    """Call `read`, unless its result and findings are cached for the same files and settings."""
    key = (*map(_version, paths), repr(settings))
    entry = _cache.pop(key, None)
    clear()
    if entry is None:
        try:
            with collecting() as found:
                entry = read(), found
        finally:
            report_again(found)
    else:
        report_again(entry[1])
    if _is_enabled.get():
        _cache[key] = entry
    return entry[0]
