"""Whether a cohort's scans were acquired and processed alike, so that their numbers compare."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsmflow.findings import Message
from qsmflow.findings.table.cohort import MIXED_PROCESSING, MIXED_PROTOCOLS, MIXED_REGIONS
from qsmflow.io.bids.names import BidsName
from qsmflow.io.bids.scan_outputs import ScanFiles
from qsmflow.io.bids.supplied_masks import description_of
from qsmflow.stages import PIPELINES
from qsmflow.stages.dti.tensors import DIFFUSION, FIT
from qsmflow.stages.sections import MethodSection, flag


@dataclass(frozen=True)
class _ProtocolFact:
    key: str  # in a scan's summary
    title: str
    units: str
    tolerance: float  # relative; scanners round the same protocol's numbers differently


_PROTOCOL = {
    "voxel_size": _ProtocolFact("VoxelSize", "voxel size", "mm", 0.02),
    "echo_times": _ProtocolFact("SourceEchoTimes", "echo times", "s", 0.02),
    # A "3 T" scanner by Siemens has 2.89 T.
    "field_strength": _ProtocolFact("MagneticFieldStrength", "field strength", "T", 0.05),
}
_MOST_LISTED = 6
COLUMNS = {
    **{
        name: {"Description": f"The scan's {f.title}", "Units": f.units}
        for name, f in _PROTOCOL.items()
    },
    "software_version": {"Description": "The version of qsmflow that made the maps"},
    "settings": {
        "Description": "Each stage's method, and the settings that are not at their defaults"
    },
}


def _text(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(_text, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value).lower()


def _settings(summary: Mapping[str, Any], modality: str) -> str:
    """The methods and changed settings, as flags. A value derived from the scan is left out."""
    chosen = {}
    for stage in PIPELINES[modality].stages:
        record = summary["Processing"].get(stage.key)
        section = DIFFUSION if stage is FIT else stage.section  # the fit shares its settings
        if record is None or section is None:
            continue
        declared = section.own()
        if "method" in declared and "Method" in record:
            chosen[section.in_run("method")] = record["Method"]
        if isinstance(section, MethodSection) and record.get("Method") in section.methods:
            declared = section.methods[record["Method"]].parameters.settings()
        for switch in ("correct_motion", "correct_distortion"):
            if switch in declared and "Applied" in record:
                chosen[section.in_run(switch)] = record["Applied"]
        if record.get("Labels"):
            chosen[section.in_run("labels")] = sorted(record["Labels"])
        for name, value in record.get("Parameters", {}).items():
            default = declared[name].default if name in declared else None
            changed = default is not None and _text(value) != _text(np.array(default).tolist())
            if changed or name in record.get("Specified", ()):
                chosen[section.in_run(name)] = value
    return ", ".join(f"{flag(name).lstrip('-')} {_text(value)}" for name, value in chosen.items())


def protocol_columns(summary: Mapping[str, Any], modality: str) -> dict[str, str]:
    """A scan's entries for `COLUMNS`."""
    facts = {name: _text(summary[f.key]) for name, f in _PROTOCOL.items() if f.key in summary}
    version = summary["SoftwareVersion"]
    return facts | {"software_version": version, "settings": _settings(summary, modality)}


def _version_and_settings(scan: ScanFiles) -> str:
    summary = scan.summary()
    return f"qsmflow {summary['SoftwareVersion']} ({_settings(summary, scan.modality)})"


def main_set(scan: ScanFiles) -> str:
    """The name of the set that a scan's column `label` refers to, if any."""
    summary = scan.summary()
    if "LabelSets" in summary:
        return next((name for name, own in summary["LabelSets"].items() if own["Main"]), "")
    if atlas := summary["Processing"].get("Atlas", {}).get("Atlas"):
        return str(atlas)
    for name in map(BidsName.of, reversed(scan.sources())):
        if name.suffix == "dseg" and ".nii" in name.path.suffixes:
            return description_of(name) or "dseg"
    return ""


def _segmentation(scan: ScanFiles) -> str:
    name = main_set(scan)
    if "Atlas" in scan.summary()["Processing"]:
        return f"the atlas {name}"
    return name and f"the {'plain' if name == 'dseg' else name} dseg"


def _protocol_value(fact: _ProtocolFact) -> Callable[[ScanFiles], str]:
    """Gives a scan's value, or an earlier scan's if the two are within the tolerance."""
    seen: list[np.ndarray] = []

    def value_of(scan: ScanFiles) -> str:
        value = np.atleast_1d(scan.summary().get(fact.key) or [])
        same = (
            v for v in seen if v.shape == value.shape and np.allclose(v, value, fact.tolerance, 0)
        )
        if (known := next(same, None)) is None:
            seen.append(known := value)
        return f"{_text(known.tolist())} {fact.units}" if known.size else ""

    return value_of


def _differing_scans(
    scans: Sequence[ScanFiles], kind_of: Callable[[ScanFiles], str], word: str = "by"
) -> Iterator[tuple[str, str]]:
    """Each modality whose scans are of several kinds, with a list of them."""
    kinds: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for scan in scans:
        if kind := kind_of(scan):
            kinds[scan.modality][kind].append(scan.name)
    for modality, made in kinds.items():
        if len(made) > 1:
            common = sorted(made.items(), key=lambda pair: -len(pair[1]))[:_MOST_LISTED]
            parts = [f"{len(names)} {word} {kind}, such as {names[0]}" for kind, names in common]
            yield modality, "; ".join(parts + ["and others"] * (len(made) > _MOST_LISTED))


def mixture_warnings(scans: Sequence[ScanFiles]) -> list[Message]:
    """For each modality whose scans differ in version, settings, segmentation or protocol."""
    scans = [scan for scan in scans if not scan.error()]
    warnings = [
        MIXED_PROCESSING.message(modality=modality, kinds=kinds)
        for modality, kinds in _differing_scans(scans, _version_and_settings)
    ]
    warnings += [
        MIXED_REGIONS.message(modality=modality, kinds=kinds)
        for modality, kinds in _differing_scans(scans, _segmentation)
    ]
    for column, fact in _PROTOCOL.items():
        warnings += [
            MIXED_PROTOCOLS.message(modality=modality, title=fact.title, kinds=kinds, column=column)
            for modality, kinds in _differing_scans(scans, _protocol_value(fact), "with")
        ]
    return warnings
