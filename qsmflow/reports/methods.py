"""A methods paragraph, written from the records of what ran."""

import json
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

from qsmflow.stages import PIPELINES
from qsmflow.stages.wording import listed, text_of

REFERENCES = json.loads(
    resources.files(__package__).joinpath("templates/references.json").read_text("utf-8")
)
_OMITTED_SETTINGS = ("tolerance", "max_iterations")


class _Writer:
    def __init__(self, summary: Mapping[str, Any]) -> None:
        self.summary, self.records = summary, summary["Processing"]
        self.cited: list[str] = []

    def cite(self, keys: Sequence[str]) -> list[str]:
        self.cited += [key for key in keys if key not in self.cited]
        return [REFERENCES[key]["Short"] for key in keys]

    def method(self, stage: str) -> str:
        """Its name, then its papers, its settings and how it ended."""
        record, settings = self.records[stage], []
        for name, value in record.get("Parameters", {}).items():
            words, units = name.replace("_", " "), record.get("ParameterUnits", {}).get(name, "")
            # A correction has its own sentence, if it was needed.
            if value and name not in _OMITTED_SETTINGS and not name.startswith("correct_"):
                settings.append(
                    words if value is True else f"{words} {text_of(value)} {units}".strip()
                )
        details = [*self.cite(record.get("Citations", ())), ", ".join(settings)]
        if "Converged" in record:
            ending = "to a" if record["Converged"] else "without reaching a"
            details.append(
                f"{record['Iterations']} iterations {ending} {record['Criterion']} of {record['Tolerance']:g}"
            )
        return record.get("Description", "") + (
            f" ({'; '.join(filter(None, details))})" if any(details) else ""
        )

    def scan_facts(self, what: str, acquisition: str) -> str:
        summary = self.summary
        scanner = " ".join(
            summary.get(key, "") for key in ("Manufacturer", "ManufacturersModelName")
        ).strip()
        facts = "; ".join(
            filter(
                None, [scanner, acquisition, f"voxels of {listed(summary['VoxelSize'], ' × ')} mm"]
            )
        )
        return (
            f"{what} ({facts}) were processed with qsmflow {summary['SoftwareVersion']}, which runs on "
            f"Nipype {summary['NipypeVersion']} ({self.cite(['gorgolewski2011'])[0]})."
        )

    def stages(self, modality: str) -> list[str]:
        """Each stage's own sentence, after those of the corrections that it made."""
        pipeline = PIPELINES[modality]
        sentences = [
            f"The {pipeline.products[name].description.lower()} was supplied."
            for name in self.summary.get("Precomputed", ())
        ]
        undescribed = self.summary.get("Undescribed", {})
        for stage in pipeline.stages:
            record = self.records.get(stage.key)
            if record is None or record.get("Failed") or stage.key in undescribed.get("Steps", ()):
                continue
            own = stage.presentation.sentence
            text = own(record, self.summary) if callable(own) else own
            if "{method}" in text:
                text = text.replace("{method}", self.method(stage.key))
            sentences += [*record.get("Corrections", {}).values(), text]
        for name in undescribed.get("Products", ()):
            sentences.append(
                f"The {pipeline.products[name].description.lower()} was made or changed by a step "
                "that is not described here."
            )
        for step in undescribed.get("Steps", ()):
            about = self.records[step].get("Description")
            sentences.append(
                f"The step {step}{f' ({about})' if about else ''} is not described here."
            )
        return sentences


def describe(summary: Mapping[str, Any], modality: str) -> tuple[str, list[str]]:
    """The paragraph, and the references that it cites."""
    writer = _Writer(summary)
    sentences = [
        writer.scan_facts(*PIPELINES[modality].scan_facts(summary)),
        *writer.stages(modality),
    ]
    paragraph = " ".join(filter(None, sentences))
    return paragraph, sorted(REFERENCES[key]["Full"] for key in writer.cited)
