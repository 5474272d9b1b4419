"""Report from any function, and collect what was reported. With no one collecting, it is logged."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from qsmflow.findings.declaration import Finding, Kind, Message
from qsmflow.findings.records import as_entries

logger = logging.getLogger("qsmflow")


@dataclass
class Findings:
    messages: list[Message] = field(default_factory=list)
    corrections: dict[str, str] = field(default_factory=dict)
    figures: dict[str, float] = field(default_factory=dict)

    @property
    def warnings(self) -> list[Message]:
        return [message for message in self.messages if message.kind is Kind.WARNING]

    @property
    def notes(self) -> list[Message]:
        """The notices and the notes."""
        return [message for message in self.messages if message.kind is not Kind.WARNING]

    def as_record(self) -> dict[str, Any]:
        printed = [message for message in self.messages if message.kind is not Kind.NOTE]
        parts = {
            **as_entries(self.messages),
            # Users' scripts know a stage's notices as those of its warnings that are also notes.
            "Warnings": list(map(str, printed)),
            "WarningCodes": [message.code for message in printed],
            "Corrections": self.corrections,
            "Figures": self.figures,
        }
        return {key: value for key, value in parts.items() if value}


_collector: ContextVar[Findings | None] = ContextVar("findings", default=None)


@contextmanager
def collecting() -> Iterator[Findings]:
    """Keep what this thread reports inside the block."""
    token = _collector.set(findings := Findings())
    try:
        yield findings
    finally:
        _collector.reset(token)


def _keep(message: Message) -> None:
    """Whoever collects a warning logs it, with the name of its scan."""
    if (findings := _collector.get()) is None:
        if message.kind is Kind.WARNING:
            logger.warning("%s", str(message))
    elif message not in findings.messages:
        findings.messages.append(message)


def report(found: Finding | Message, /, **values: Any) -> None:
    """Report a finding with the values that its text needs, or a message that is filled in."""
    message = found.message(**values) if isinstance(found, Finding) else found
    if message.kind is not Kind.WARNING:
        level = logging.WARNING if message.kind is Kind.NOTICE else logging.INFO
        logger.log(level, "%s", str(message))
    _keep(message)


def warn(text: str) -> None:
    """A warning of a user's own stage, which gets the code `uncoded`. Ours go through `report`."""
    _keep(Message(text))


def corrected(switch: str, sentence: str) -> None:
    """The data were changed, as `sentence` says for the methods text. The setting `switch` stops it."""
    if (findings := _collector.get()) is None:
        logger.info("%s", sentence)
    else:
        findings.corrections[switch] = sentence


def measured(name: str, value: float) -> None:
    """A quality metric, by its name in `reports.quality.FIGURES`. Leave out what is not measured."""
    if (findings := _collector.get()) is not None:
        findings.figures[name] = float(value)


def report_again(findings: Findings) -> None:
    """Pass on what an inner block has collected. Its notes are in the log already."""
    for message in findings.messages:
        _keep(message)
    for switch, sentence in findings.corrections.items():
        corrected(switch, sentence)
    for name, value in findings.figures.items():
        measured(name, value)
