"""A methods paragraph, written from the records of what ran."""

import json
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

REFERENCES = json.loads(
    resources.files(__package__).joinpath("templates/references.json").read_text("utf-8")
)
_UNSPOKEN = ("tolerance", "max_iterations")


def _listed(values: Sequence[float], joint: str = ", ") -> str:
    return joint.join(f"{value:.4g}" for value in values)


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
        for name, value in record["Parameters"].items():
            words, units = name.replace("_", " "), record.get("ParameterUnits", {}).get(name, "")
            if value and name not in _UNSPOKEN:
                settings.append(words if value is True else f"{words} {value:.3g} {units}".strip())
        details = [*self.cite(record.get("Citations", ())), ", ".join(settings)]
        if "Converged" in record:
            ending = "to a" if record["Converged"] else "without reaching a"
            details.append(
                f"{record['Iterations']} iterations {ending} {record['Criterion']} of {record['Tolerance']:g}"
            )
        return record["Description"] + (
            f" ({'; '.join(filter(None, details))})" if any(details) else ""
        )

    def opening(self, what: str, acquisition: str) -> str:
        summary = self.summary
        scanner = " ".join(
            summary.get(key, "") for key in ("Manufacturer", "ManufacturersModelName")
        ).strip()
        facts = "; ".join(
            filter(
                None, [scanner, acquisition, f"voxels of {_listed(summary['VoxelSize'], ' × ')} mm"]
            )
        )
        return (
            f"{what} ({facts}) were processed with qsmflow {summary['SoftwareVersion']}, which runs on "
            f"Nipype {summary['NipypeVersion']} ({self.cite(['gorgolewski2011'])[0]})."
        )

    def referencing(self) -> str:
        record = self.records["Reference"]
        if record["Method"] == "none":
            return "Susceptibility is given in ppm, and was not referenced."
        region = "the brain"
        if record["Method"] == "region":
            labels = f"label(s) {_listed(record['Labels'])} of " if record["Labels"] else ""
            region = f"{labels}{record['Region'].rpartition('/')[2]}"
        return f"Susceptibility is given in ppm, relative to its mean over {region}."

    def qsm(self) -> list[str]:
        summary, records = self.summary, self.records
        times = [1000 * time for time in summary["SourceEchoTimes"]]
        sentences = [
            self.opening(
                "Gradient-echo images",
                f"{summary['MagneticFieldStrength']:.3g} T; TE {_listed(times)} ms",
            )
        ]
        if records["Reading"]["Parameters"]["phase_sign"] < 0:
            sentences.append("The sign of the phase was inverted.")
        brain = (
            "A brain mask was supplied"
            if records["Mask"]["Method"] == "given"
            else "The brain was extracted from the magnitude"
        )
        threshold = records["Mask"]["Parameters"]["quality_threshold"]
        sentences.append(
            f"{brain}, and voxels at its surface with a phase quality below {threshold:g} were removed."
        )
        combination = (
            ", and the echoes were combined by a weighted linear fit with the phase offset removed"
            * (len(times) > 1)
        )
        sentences.append(f"The field was found by {self.method('Unwrapping')}{combination}.")
        if "Background" in records:
            sentences.append(f"The background field was removed by {self.method('Background')}.")
        sentences += [
            f"Susceptibility was computed by {self.method('Inversion')}.",
            self.referencing(),
        ]
        if "Relaxation" in records:
            sentences.append("R2* (1/s) was found by a weighted log-linear fit to the magnitude.")
        return sentences

    def dti(self) -> list[str]:
        fit = self.records["Fit"]
        kind = {"wls": "weighted", "ols": "ordinary"}[fit["Parameters"]["fit"]]
        sentences = [
            self.opening(
                "Diffusion-weighted images",
                f"{fit['VolumesUsed']} volumes at b = {_listed(fit['Shells'])} s/mm²",
            ),
            "No correction for motion or eddy currents was made in this step. "
            f"Tensors were fitted by {kind} least squares.",
        ]
        if self.records["Denoising"]["Method"] != "none":
            sentences.append(
                f"They were denoised by {self.method('Denoising')}, "
                f"for a noise of standard deviation {fit['Noise']:.3g}."
            )
        return [*sentences, "Tensors are given in world axes, and diffusivities in mm²/s."]


def describe(summary: Mapping[str, Any], modality: str) -> tuple[str, list[str]]:
    """The paragraph, and the references that it cites."""
    writer = _Writer(summary)
    paragraph = " ".join(writer.qsm() if modality == "qsm" else writer.dti())
    return paragraph, sorted(REFERENCES[key]["Full"] for key in writer.cited)
