"""Work that belongs to a subject, and is done once for all of the subject's scans.

Each scan's graph has a node for it. The first to run leaves its results in a folder that they
share, and the others wait for them. That needs nothing of whatever runs the graphs, so it holds
under any plugin, and between commands.
"""

import json
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from qsmflow.interfaces.base import files_in
from qsmflow.interfaces.failures import ERROR_FILE
from qsmflow.io.files.atomic import atomic_paths, write_json
from qsmflow.io.files.checksums import content_digest
from qsmflow.io.files.locks import holding

Results = dict[str, Any]
_INDEX = "results.json"


def _relocated(value: Any, old: Path, new: Path) -> Any:
    if isinstance(value, dict):
        return {key: _relocated(item, old, new) for key, item in value.items()}
    is_own_file = isinstance(value, str) and Path(value).parent == old
    return str(new / Path(value).name) if is_own_file else value


def _fetch(entry: Path, folder: Path) -> Results | None:
    """Copies, so that the shared folder may be deleted at any time. None if it lacks anything."""
    with suppress(OSError, ValueError, KeyError):
        index = json.loads((entry / _INDEX).read_bytes())
        copies = [shutil.copy(entry / name, folder) for name in index["Files"]]
        if [content_digest(copy).hex() for copy in copies] == list(index["Files"].values()):
            return _relocated(index["Results"], Path(index["Folder"]), folder)
        for copy in copies:
            Path(copy).unlink()
    return None


def _deposit(results: Results, folder: Path, entry: Path) -> None:
    files = [path for path in map(Path, dict.fromkeys(files_in(results))) if path.parent == folder]
    with atomic_paths([entry / path.name for path in files]) as partial:
        for path, copy in zip(files, partial, strict=True):
            shutil.copy(path, copy)
    digests = {path.name: content_digest(path).hex() for path in files}
    write_json(entry / _INDEX, {"Folder": str(folder), "Files": digests, "Results": results})


def done_once(entry: Path, folder: Path, compute: Callable[[], Results]) -> Results:
    """The results that are kept in `entry`, or else those of `compute`, with their files in `folder`."""
    with holding(entry):
        if (results := _fetch(entry, folder)) is None:
            results = compute()
            if not (folder / ERROR_FILE).exists():  # the next scan tries again
                _deposit(results, folder, entry)
    return results


def remove_shared_work(subject_folder: Path) -> None:
    """Delete what no command is using now."""
    for entry in filter(Path.is_dir, subject_folder.glob("*")):
        with suppress(TimeoutError), holding(entry, waiting=False):
            shutil.rmtree(entry, ignore_errors=True)
