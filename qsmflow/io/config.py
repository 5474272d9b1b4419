"""Configuration files: the flags of the command line as TOML or JSON keys."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qsmflow.errors import InputError, Problems
from qsmflow.io.text import read_json, read_text
from qsmflow.parameters import Setting, suggestion

PATH_UNITS = ("FILE", "DIR")


def _parse(path: Path) -> dict[str, Any]:
    if path.suffix.lower() == ".json":
        return read_json(path)
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{path} is not valid TOML: {error}. Write lines such as inversion = "tgv".'
        ) from error


def _beside(path: Path, value: Any) -> Any:
    """Paths in the file are relative to it, wherever the command is run."""
    if isinstance(value, tuple):
        return tuple(_beside(path, item) for item in value)
    if "\0" in value:
        raise InputError(f"{path} has a path with a null character. Remove it.")
    return str(path.absolute().parent / value)


def read_config(path: Path, known: Mapping[str, Setting]) -> dict[str, Any]:
    """The checked settings of a file. Keys may have hyphens or underscores."""
    values: dict[str, Any] = {}
    problems = Problems()
    for key, value in _parse(path).items():
        name = key.strip().lstrip("-").replace("-", "_")
        with problems.noted():
            if isinstance(value, dict):
                raise InputError(f"{path} has a section '{key}'. Write every key at the top level.")
            if name not in known:
                hint = suggestion(key, (n.replace("_", "-") for n in known))
                raise InputError(f"{path} has an unknown key {key!r}. {hint}")
            if name in values:
                raise InputError(f"{path} gives '{key}' twice. Keep one.")
            values[name] = known[name].checked(value, f"{path}: {key}")
            if known[name].unit in PATH_UNITS and value is not None:
                values[name] = _beside(path, values[name])
    problems.raise_any()
    return values
