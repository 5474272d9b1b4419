"""Nodes whose files the app deletes after a run, as they are large and quick to make again.

Later nodes know a file by its content, so they stay cached when it is made again.
"""

from pathlib import Path

_MARKER = "_qsmflow_transient.txt"


def mark_transient(node_folder: Path) -> None:
    (node_folder / _MARKER).touch()


def transient_folders(work_folder: Path) -> list[Path]:
    return [marker.parent for marker in work_folder.rglob(_MARKER)]
