"""JSON sidecars, and the other files that BIDS lets an image inherit."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

from qsmflow.errors import InputError
from qsmflow.io.bids.names import BidsName, sidecar_of
from qsmflow.io.files.text import read_json


def inherited_files(image: Path, root: Path, extension: str) -> list[Path]:
    """The files that apply to an image, from the most general to its own."""
    name, found = BidsName.of(image), []
    for folder in reversed([folder for folder in image.parents if folder.is_relative_to(root)]):
        candidates = map(BidsName.of, sorted(folder.glob(f"*{name.suffix}{extension}")))
        matching = [
            c for c in candidates if c.suffix == name.suffix and c.applies_to(name.entities)
        ]
        found += [c.path for c in sorted(matching, key=lambda c: len(c.entities))]
    return found


class Metadata:
    """An image's sidecar values, each with the file it came from."""

    def __init__(self, image: Path, sidecars: list[Path]) -> None:
        self.image = image
        self.values: dict[str, Any] = {}
        self._sources: dict[str, Path] = {}
        for path in sidecars:
            content = {key.strip(): value for key, value in read_json(path).items()}
            self.values |= content
            self._sources |= dict.fromkeys(content, path)

    def source(self, key: str) -> Path:
        return self._sources.get(key, self.image)

    def text(self, key: str) -> str:
        value = self.values.get(key)
        return "" if value is None else str(value).strip()

    def words(self, key: str) -> set[str]:
        """The items of a list, or of text that DICOM's backslashes divide, in capitals."""
        value = self.values.get(key) or []
        items = value if isinstance(value, list) else str(value).split("\\")
        return {str(item).strip().upper() for item in items}

    @property
    def scanner(self) -> dict[str, str]:
        """Its make and model, as far as they are given."""
        return {
            key: self.text(key)
            for key in ("Manufacturer", "ManufacturersModelName")
            if self.text(key)
        }

    def numbers(self, key: str) -> list[float]:
        """A number or a list of them, even if written as text; empty when the key is absent."""
        value = self.values.get(key)
        if value is None or value in ("", "n/a"):
            return []
        try:
            items = value if isinstance(value, list) else [value]
            numbers = [math.nan if isinstance(item, bool) else float(item) for item in items]
        except TypeError, ValueError, OverflowError:
            numbers = [math.nan]
        if not all(map(math.isfinite, numbers)):
            raise InputError(
                f"{self.source(key)} has {key} = {value!r}, which is not a number. "
                "Write it with a decimal point and no unit."
            )
        return numbers


def is_our_sidecar(path: Path) -> bool:
    """Whether qsmflow wrote it. False if it is absent or damaged."""
    with suppress(InputError):
        return read_json(path).get("SoftwareName") == "qsmflow"
    return False


def read_metadata(image: Path, root: Path | None = None) -> Metadata:
    """With the dataset's `root`, inherited sidecars count; without, only the image's own."""
    if root is not None:
        return Metadata(image, inherited_files(image, root, ".json"))
    return Metadata(
        image, [path for path in [sidecar_of(image)] if path.exists() or path.is_symlink()]
    )
