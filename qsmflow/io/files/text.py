"""Text files as editors and Windows tools save them."""

import codecs
import json
from pathlib import Path
from typing import Any

from qsmflow.errors import InputError
from qsmflow.findings import report
from qsmflow.findings.table.general import TEXT_NOT_UTF8

_LARGEST_TEXT = 64 * 2**20
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_file(path: Path) -> None:
    """Refuse what cannot be read, with the command that would help."""
    try:
        if path.is_symlink() and not path.exists():
            raise InputError(f"{path} is a link whose content is missing. Run `datalad get` on it.")
        if not path.is_file():
            raise InputError(f"{path} is not a file. Check the path.")
        with path.open("rb") as file:
            start = file.read(64)
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check its permissions."
        ) from error
    if not start:
        converted = {".nii", ".bval", ".bvec"} & set(path.suffixes)
        remedy = "convert it again with `dcm2niix`" if converted else "fill it in"
        raise InputError(f"{path} is empty. Copy it again, or {remedy}.")
    if start.startswith((b"/annex/objects", b"version https://git-lfs")):
        raise InputError(f"{path} only points to its content. Run `datalad get` or `git lfs pull`.")


def _decode(path: Path) -> str:
    content = path.read_bytes()
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    if encoding:
        return content.decode(encoding)
    try:
        return content.decode()
    except UnicodeDecodeError:
        # Numbers and keys are ASCII in every code page, so a wrong one can only garble free text.
        report(TEXT_NOT_UTF8, path=path)
        return content.decode("cp1252", errors="replace")


def read_text(path: Path) -> str:
    """A file's text with plain newlines, whatever its encoding."""
    require_file(path)
    if path.stat().st_size > _LARGEST_TEXT:
        raise InputError(f"{path} is too large to be the text file expected here. Check the path.")
    try:
        text = _decode(path)
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not valid {error.encoding} text. Save it as UTF-8.") from error
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def lines_if_any(path: Path) -> list[str]:
    """The lines of a file that may be absent or empty."""
    return read_text(path).splitlines() if path.exists() and path.stat().st_size else []


def read_json(path: Path) -> dict[str, Any]:
    """A JSON object. A key given twice with different values is refused."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        for key, value in pairs:
            if key in merged and merged[key] != value:
                raise InputError(f"{path} gives '{key}' twice, with different values. Keep one.")
            merged[key] = value
        return merged

    try:
        content = json.loads(read_text(path), object_pairs_hook=unique, strict=False)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}. Correct it.") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold a JSON object, in braces. Correct it.")
    return content
