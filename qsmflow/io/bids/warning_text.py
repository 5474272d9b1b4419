"""How warnings name a dataset's files, wherever they are shown.

Code that warns gives a file's whole path, as it need not know of any dataset.
"""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from qsmflow.findings import reworded

# The entities in which the files of one scan differ.
_WITHIN_SCAN = [re.compile(rf"(?<=_{entity}-)[a-zA-Z0-9]+") for entity in ("echo", "part", "coil")]


def relative_to(dataset: Path | str | None, text: str) -> str:
    """The text with the dataset's folder taken off the start of each path in it."""
    if not dataset:
        return text
    return re.sub(rf"(?<![^\s('\"]){re.escape(os.path.join(dataset, ''))}(?=\S)", "", text)


def _joined_over[Text: str](label: re.Pattern[str], texts: list[Text]) -> list[Text]:
    groups: dict[tuple[str, ...], tuple[Text, list[str]]] = {}
    for text in texts:
        labels = set(label.findall(text))
        if len(labels) == 1:
            groups.setdefault(tuple(label.split(text)), (text, []))[1].extend(labels)
        else:
            groups[(text,)] = text, []
    return [
        reworded(first, ("{" + ",".join(labels) + "}").join(rest)) if labels[1:] else first
        for rest, (first, labels) in groups.items()
    ]


def join_repeats[Text: str](texts: Iterable[Text]) -> list[Text]:
    """Texts that differ only in a file's echo, part or coil become one, with `echo-{1,2,3}`."""
    joined = list(dict.fromkeys(texts))
    for label in _WITHIN_SCAN:
        joined = _joined_over(label, joined)
    return joined


def as_shown[Text: str](dataset: Path | str | None, warnings: Iterable[Text]) -> list[Text]:
    """Warnings with their files relative to the dataset, and each said once for all echoes."""
    return join_repeats(reworded(text, relative_to(dataset, text)) for text in warnings)
