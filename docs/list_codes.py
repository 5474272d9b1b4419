"""Write codes.md from the table of findings. Run it after any change to that table."""

import importlib
from pathlib import Path

from qsmflow.findings import Kind, declared, table

PAGE = Path(__file__).with_name("codes.md")
_INTRODUCTION = """<!-- Written by docs/list_codes.py from qsmflow/findings/table. -->
# Codes

Each finding has a code, which stays the same when its text is reworded. It is a warning unless the
list says otherwise. Its text tells you what to do, and [checks.md](checks.md) gives the limits of each
check. The code `uncoded` stands for a text from a user's own stage, or from a release before codes."""


def page() -> str:
    lines = [_INTRODUCTION]
    for subject, findings in declared().items():
        title = (importlib.import_module(f"{table.__name__}.{subject}").__doc__ or subject).strip()
        lines += [
            "",
            f"## {title.splitlines()[0].rstrip('.')}",
            "",
            "| code | meaning |",
            "|---|---|",
        ]
        for code, finding in sorted(findings.items()):
            kind = "" if finding.kind is Kind.WARNING else f" ({finding.kind})"
            lines.append(f"| `{code}`{kind} | {finding.meaning} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
