"""How a stage's failure reaches the user, and the later stages of the app's graph.

Nipype runs nothing that follows a failed node, not even the writer. So a stage that the main map can
do without ends normally, with the file of its error in place of each output. A later stage fails in
turn only if it reads one of those.
"""

import traceback
from collections import UserDict
from pathlib import Path
from typing import Any

from qsmflow.errors import QsmflowError

# Nipype buries an exception in a traceback, so the plain message is left in the node's folder.
ERROR_FILE = "_qsmflow_error.txt"


class EarlierFailure(QsmflowError):
    """A stage read the output of one that failed."""


def cause_of(error: Exception, folder: Path) -> str:
    """What to tell the user. The traceback of an error that is not ours is left in the folder."""
    if isinstance(error, QsmflowError):
        return str(error)
    if isinstance(error, MemoryError):
        return "It ran out of memory. Give the job more."
    (details := folder / "_traceback.txt").write_text(
        "".join(traceback.format_exception(error)), "utf-8"
    )
    return f"It failed unexpectedly. The details are in {details}."


def failure_in(value: Any) -> str:
    """The message of the failure that an input stands for, or nothing."""
    path = value.get(ERROR_FILE) if isinstance(value, dict) else value
    is_failure = isinstance(path, str) and path.endswith(ERROR_FILE)
    return Path(str(path)).read_text("utf-8") if is_failure else ""


class UnlessFailed(UserDict[str, Any]):
    """A stage's inputs. Reading one that an earlier stage failed to make raises that stage's error."""

    def __getitem__(self, name: str) -> Any:
        if message := failure_in(value := super().__getitem__(name)):
            raise EarlierFailure(message)
        return value
