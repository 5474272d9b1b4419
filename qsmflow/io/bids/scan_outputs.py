"""What the derivatives hold for reports and cohort tables: a summary or an error for each scan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qsmflow.errors import InputError
from qsmflow.findings import Kind, Message, messages_in
from qsmflow.io.bids.derivatives import FORMAT_VERSION
from qsmflow.io.bids.discovery import DATATYPES
from qsmflow.io.bids.names import BidsName, folder_of, stem_of
from qsmflow.io.files.atomic import write_json
from qsmflow.io.files.text import read_json


@dataclass(eq=False)
class ScanFiles:
    """The places of one scan's summary files."""

    output: Path
    modality: str
    entities: Mapping[str, str] = field(default_factory=dict)
    outdated: str = ""  # why its results no longer hold

    @property
    def name(self) -> str:
        return stem_of(self.entities)

    def _path(self, folder: Path, ending: str) -> Path:
        return self.output / folder / f"{self.name}_desc-{self.modality}_{ending}"

    def beside_maps(self, ending: str) -> Path:
        return self._path(folder_of(self.entities) / DATATYPES[self.modality], ending)

    def among_figures(self, ending: str) -> Path:
        return self._path(Path(f"sub-{self.entities['sub']}", "figures"), ending)

    def summary(self) -> dict[str, Any]:
        """Empty if the scan has never finished."""
        path = self.beside_maps("qc.json")
        content = read_json(path) if path.exists() else {}
        if content and content.get("FormatVersion") not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{path} is from a later qsmflow, or is damaged. Upgrade, or run the scan again."
            )
        return content

    def panels(self) -> list[Any]:
        path = self.among_figures("panels.json")
        return list(read_json(path)["Panels"]) if path.exists() else []

    def error(self) -> str:
        """Why its last run failed or is outdated, if so."""
        path = self.among_figures("error.json")
        return str(read_json(path).get("Error", "")) if path.exists() else self.outdated

    def sources(self) -> list[str]:
        """The inputs of its last run, as URIs."""
        failure = self.among_figures("error.json")
        return list((read_json(failure) if failure.exists() else self.summary()).get("Sources", ()))

    def note_outcome(self, error: str, sources: Sequence[str] = ()) -> None:
        if error:
            write_json(self.among_figures("error.json"), {"Error": error, "Sources": sources})
        else:
            self.among_figures("error.json").unlink(missing_ok=True)


def warnings_of(summary: Mapping[str, Any]) -> list[Message]:
    """The warnings about a scan's files, and then those about its maps."""
    return [message for message in messages_in(summary) if message.kind is Kind.WARNING]


def find_scans(output: Path, subject: str = "*") -> list[ScanFiles]:
    """Every scan that has a summary or an error."""
    found = {}
    for pattern in ("*/*_qc.json", "ses-*/*/*_qc.json", "figures/*_error.json"):
        for name in map(BidsName.of, output.glob(f"sub-{subject}/{pattern}")):
            modality = name.entities.pop("desc", None)
            if modality in DATATYPES and "sub" in name.entities:
                found[stem_of(name.entities), modality != "qsm"] = ScanFiles(
                    output, modality, name.entities
                )
    # A subject's folder that was set aside under another name has files that are not in place.
    return [
        scan
        for _, scan in sorted(found.items())
        if scan.beside_maps("qc.json").exists() or scan.among_figures("error.json").exists()
    ]
