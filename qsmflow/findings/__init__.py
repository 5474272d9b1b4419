"""What a computation notices about its input: findings, corrections and quality metrics.

Each finding is declared once, in a file of `table`. Any function may `report` it. An interface
collects it into its record, from where it reaches the sidecar, the report and the group table.
"""

from qsmflow.findings.collection import (
    Findings,
    collecting,
    corrected,
    measured,
    report,
    report_again,
    warn,
)
from qsmflow.findings.declaration import Finding, Kind, Message, declared, explained, reworded
from qsmflow.findings.records import (
    as_entries,
    messages_in,
    messages_of_stages,
    unresolved_warnings,
)

__all__ = [
    "Finding",
    "Findings",
    "Kind",
    "Message",
    "as_entries",
    "collecting",
    "corrected",
    "declared",
    "explained",
    "measured",
    "messages_in",
    "messages_of_stages",
    "report",
    "report_again",
    "reworded",
    "unresolved_warnings",
    "warn",
]
