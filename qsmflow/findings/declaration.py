"""What a finding is, and how one explains another."""

import importlib
import pkgutil
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from enum import StrEnum
from functools import cache
from typing import Any

from qsmflow.findings import table

UNCODED = "uncoded"  # the code of a text from a user's own stage, or from a release without codes
_SEE_THE_CAUSE = "An earlier warning names the likely cause."


class Kind(StrEnum):
    WARNING = "warning"  # The result may be wrong.
    NOTICE = "notice"  # The result is right, but an input was repaired or an output is missing.
    NOTE = "note"  # The input is unusual, and needs nothing of the user.


class Message(str):
    """The text of a finding for one scan. Logic reads its `code`, and never its words."""

    code: str = UNCODED
    kind: Kind = Kind.WARNING
    symptom: str = ""  # the text without its remedy

    @classmethod
    def of(cls, text: str, code: str, kind: Kind, symptom: str = "") -> Message:
        message = cls(text)
        message.code, message.kind, message.symptom = code, kind, symptom
        return message


def reworded[Text: str](original: Text, text: str) -> Text:
    """Other words for the same message. A plain string stays a plain string."""
    result = type(original)(text)
    if isinstance(original, Message):
        vars(result).update(vars(original))
    return result


@dataclass(frozen=True, eq=False)
class Finding:
    """One thing that can be found in a scan.

    Parameters
    ----------
    code
        Lower-case words joined by hyphens, on which users filter.
    meaning
        A short sentence for the manual's list.
    text
        A template for `str.format`, which names the cause and what to do. A setting is written as
        `name`, in backticks, and shown as its flag.
    kind
        Only a warning counts against a scan.
    remedies
        Templates by name, if the advice depends on the case. One is chosen with `remedy=`, and
        follows the text.
    explained_by
        If a scan has any of these, this finding is only their effect, and is left out.
    caused_by
        If a scan has any of these, this finding stays, but its remedy gives way to theirs.
    """

    code: str
    meaning: str
    text: str
    _: KW_ONLY
    kind: Kind = Kind.WARNING
    remedies: Mapping[str, str] = field(default_factory=dict)
    explained_by: tuple[Finding, ...] = ()
    caused_by: tuple[Finding, ...] = ()

    def message(self, **values: Any) -> Message:
        """The text, filled in with the values."""
        text = symptom = self.text.format(**values)
        if self.remedies:
            text += " " + self.remedies[values["remedy"]].format(**values)
        return Message.of(text, self.code, self.kind, symptom)


@cache
def declared() -> dict[str, dict[str, Finding]]:
    """All findings by their codes, under the name of each file of the table."""
    subjects = {}
    for file in pkgutil.iter_modules(table.__path__):
        module = importlib.import_module(f"{table.__name__}.{file.name}")
        subjects[file.name] = {f.code: f for f in vars(module).values() if isinstance(f, Finding)}
    return subjects


def explained(messages: Iterable[Message]) -> list[Message]:
    """One scan's messages, each once, without what the others among them explain."""
    unique = list(dict.fromkeys(messages))
    found = {message.code for message in unique}
    known = {code: f for subject in declared().values() for code, f in subject.items()}
    kept = []
    for message in unique:
        finding = known.get(message.code)
        if finding and any(cause.code in found for cause in finding.explained_by):
            continue
        if finding and message.symptom and any(c.code in found for c in finding.caused_by):
            message = reworded(message, f"{message.symptom} {_SEE_THE_CAUSE}")
        kept.append(message)
    return kept
