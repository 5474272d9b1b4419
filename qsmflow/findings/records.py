"""How messages stand in a record or a sidecar: lists of texts, and their codes in the same order."""

from collections.abc import Iterable, Mapping
from itertools import chain, repeat
from typing import Any

from qsmflow.findings.declaration import UNCODED, Kind, Message, explained


def as_entries(messages: Iterable[Message]) -> dict[str, list[str]]:
    """`Warnings` with `WarningCodes`, and all others as `Notes` with `NoteCodes`. Each is said once."""
    entries: dict[str, list[str]] = {
        key: [] for key in ("Warnings", "WarningCodes", "Notes", "NoteCodes")
    }
    for message in dict.fromkeys(messages):
        name = "Warning" if message.kind is Kind.WARNING else "Note"
        entries[f"{name}s"].append(str(message))
        entries[f"{name}Codes"].append(message.code)
    return entries


def listed_under(document: Mapping[str, Any], name: str) -> list[Message]:
    """The messages of one list, whose `name` is "Warning", "QualityWarning" or "Note"."""
    kind = Kind.NOTE if name == "Note" else Kind.WARNING
    codes = chain(document.get(f"{name}Codes", ()), repeat(UNCODED))
    texts = document.get(f"{name}s", ())
    return [Message.of(text, code, kind) for text, code in zip(texts, codes, strict=False)]


def messages_in(document: Mapping[str, Any]) -> list[Message]:
    """The warnings and then the notes of one record, summary or sidecar, of any release."""
    notes = listed_under(document, "Note")
    warnings = [*listed_under(document, "Warning"), *listed_under(document, "QualityWarning")]
    # A stage's record lists a notice under both.
    return list(dict.fromkeys([*(text for text in warnings if text not in notes), *notes]))


def messages_of_stages(records: Mapping[str, Mapping[str, Any]]) -> list[Message]:
    """The warnings and notes of all stages, less those that others explain."""
    return explained(chain.from_iterable(map(messages_in, records.values())))


def unresolved_warnings(records: Mapping[str, Mapping[str, Any]]) -> list[Message]:
    """The warnings among `messages_of_stages`."""
    return [message for message in messages_of_stages(records) if message.kind is Kind.WARNING]
