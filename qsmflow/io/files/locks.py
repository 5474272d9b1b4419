"""Keep other processes, also those of other machines, out of a folder."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import filelock

logger = logging.getLogger("qsmflow")


@contextmanager
def holding(folder: Path, *, waiting: bool = True, notice: str = "") -> Iterator[None]:
    """If another has the folder, log the `notice` and wait; or if not `waiting`, raise TimeoutError."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder.with_suffix(".lock"))
    with ExitStack() as stack:
        try:
            stack.enter_context(lock.acquire(timeout=0))
        except filelock.Timeout:
            if not waiting:
                raise
            if notice:
                logger.info("%s", notice)
            stack.enter_context(lock.acquire())
        except NotImplementedError:
            logger.warning(
                "%s cannot lock files: let no two commands process one scan.", folder.parent
            )
        yield
