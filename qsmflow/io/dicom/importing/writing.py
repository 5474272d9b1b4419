"""Write a scan into the dataset, with nothing in it that a person typed."""

import io
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from qsmflow import __version__
from qsmflow.io.bids.names import folder_of, sidecar_of, stem_of
from qsmflow.io.dicom.converted import ConvertedImage
from qsmflow.io.dicom.importing.contrast import diffusion_table
from qsmflow.io.dicom.importing.field_maps import echo_times
from qsmflow.io.dicom.importing.plan import GRADIENT_ECHO_MAPS, Scan
from qsmflow.io.files.atomic import atomic_paths, json_bytes, write_bytes, write_json
from qsmflow.io.files.compression import compress
from qsmflow.io.files.text import lines_if_any

# Only what the scanner fills in: a description, a protocol's name or a comment can hold anything.
_COPIED_KEYS = """
    Modality MagneticFieldStrength ImagingFrequency Manufacturer ManufacturersModelName
    SoftwareVersions PatientPosition MRAcquisitionType ScanningSequence SequenceVariant ScanOptions
    SequenceName PulseSequenceName PulseSequenceType InternalPulseSequenceName ImageType
    ImageTypeText NonlinearGradientCorrection SeriesNumber AcquisitionNumber AcquisitionDuration
    SliceThickness SpacingBetweenSlices TablePosition EchoNumber EchoTime RepetitionTime
    RepetitionTimeExcitation RepetitionTimePreparation InversionTime FlipAngle MTState SpoilingState
    SpoilingType NumberOfAverages PartialFourier PartialFourierDirection BaseResolution
    PhaseResolution PhaseOversampling ShimSetting ReceiveCoilName ReceiveCoilActiveElements
    CoilString CoilCombinationMethod MatrixCoilMode PercentPhaseFOV PercentSampling EchoTrainLength
    PhaseEncodingSteps FrequencyEncodingSteps PhaseEncodingStepsOutOfPlane AcquisitionMatrixPE
    ReconMatrixPE ParallelAcquisitionTechnique ParallelReductionFactorInPlane
    ParallelReductionFactorOutOfPlane MultibandAccelerationFactor CompressedSensingFactor
    DeepLearning BandwidthPerPixelPhaseEncode EffectiveEchoSpacing TotalReadoutTime
    EstimatedEffectiveEchoSpacing EstimatedTotalReadoutTime WaterFatShift PixelBandwidth DwellTime
    PhaseEncodingDirection PhaseEncodingAxis PhaseEncodingPolarityGE SliceTiming
    SliceEncodingDirection DiffusionScheme ImageOrientationPatientDICOM
    InPlanePhaseEncodingDirectionDICOM PhilipsRescaleSlope PhilipsRescaleIntercept PhilipsScaleSlope
    PhilipsRWVSlope PhilipsRWVIntercept UsePhilipsFloatNotDisplayScaling ConversionSoftware
    ConversionSoftwareVersion
"""
_FREE_TEXT = ("descrip", "aux_file", "intent_name", "db_name", "data_type")
_README = """\
Converted from DICOM by dcm2niix, and named by `qsmflow-tool import`.

sourcedata/qsmflow-import lets a later import recognise people, studies and scans.
Leave it out when you share this dataset.
"""


@dataclass(frozen=True)
class Target:
    source: ConvertedImage
    path: Path
    volume: int | None

    @property
    def is_written(self) -> bool:
        plain = self.path.with_suffix("")
        return os.path.lexists(self.path) or os.path.lexists(plain)


def _suffix_in_field_map(scan: Scan, image: ConvertedImage) -> str:
    if scan.suffix == "fieldmap":
        return "fieldmap" if image is scan.lead.first else "magnitude"
    echo = echo_times(scan.stacks).index(image.echo_time) + 1
    if image.part == "mag":
        return f"magnitude{echo}"
    return "phasediff" if scan.suffix == "phasediff" else f"phase{echo}"


def targets_of(scan: Scan, entities: Mapping[str, str], dataset: Path) -> Iterator[Target]:
    """The scan's files, with that of its leading image first."""
    is_map = scan.suffix in GRADIENT_ECHO_MAPS
    datatype = "fmap" if is_map else {"dwi": "dwi", "epi": "fmap"}.get(scan.suffix, "anat")
    folder = dataset / folder_of(entities) / datatype
    for stack in scan.stacks:
        coils, times = stack.coils, stack.times
        for image in stack.images:
            own = dict(entities)
            if coils:
                own["coil"] = f"{coils.index(image.coil) + 1:02}"
            if len(times) > 1 and not is_map:
                own["echo"] = str(times.index(image.echo_time) + 1)
            if scan.suffix in ("MEGRE", "T2starw"):
                own["part"] = stack.part
            suffix = _suffix_in_field_map(scan, image) if is_map else scan.suffix
            yield Target(image, folder / f"{stem_of(own)}_{suffix}.nii.gz", scan.volume)


def _is_plain(value: Any) -> bool:
    if isinstance(value, list):
        return all(map(_is_plain, value))
    return isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))


def _sidecar(scan: Scan, source: ConvertedImage, stored: np.ndarray) -> dict[str, Any]:
    copied = _COPIED_KEYS.split()
    content = {k: v for k, v in source.sidecar.items() if k in copied and _is_plain(v)}
    if source.is_lossy:
        content["LossyImageCompression"] = True
    if scan.suffix == "phasediff" and source.part == "phase":
        content["EchoTime1"], content["EchoTime2"] = echo_times(scan.stacks)
    if scan.suffix == "fieldmap" and source is scan.lead.first:
        content["Units"] = "Hz"
        # GE does not unwrap its map, and these say where it wraps.
        content |= {key: time for key in ("EchoTime1", "EchoTime2") if (time := source.number(key))}
    elif source.part == "phase":
        ends = source.image.scaled(np.array([np.nanmin(stored), np.nanmax(stored)]))
        content["Units"] = "rad" if np.pi < np.ptp(ends) < 2.01 * np.pi else "arbitrary"
    return content


def write_target(scan: Scan, target: Target, links: Mapping[str, Any]) -> None:
    """The stored values and their scaling stay as dcm2niix gave them."""
    source = target.source
    original: Any = nib.load(source.image.path)
    stored = np.asarray(original.dataobj.get_unscaled())
    stored = stored if target.volume is None else stored[..., target.volume]
    image = type(original)(stored, None, original.header)
    image.header.extensions.clear()
    for key in set(_FREE_TEXT) & set(image.header.keys()):
        image.header[key] = b""
    image.header.set_slope_inter(source.image.slope, source.image.intercept)
    sidecar = sidecar_of(target.path)
    texts = {sidecar: json_bytes(_sidecar(scan, source, stored) | dict(links))}
    if target.path.parent.name == "dwi" and (table := diffusion_table(source)) is not None:
        for ending, rows in ((".bval", table.T[:1]), (".bvec", table.T[1:])):
            lines = (" ".join(f"{value:.8g}" for value in row) + "\n" for row in rows)
            texts[sidecar.with_suffix(ending)] = "".join(lines).encode()
    texts = {path: content for path, content in texts.items() if not os.path.lexists(path)}
    with atomic_paths([*texts, target.path]) as partial:
        for path, content in zip(partial, texts.values(), strict=False):
            path.write_bytes(content)
        with partial[-1].open("wb") as file:
            compress(io.BytesIO(image.to_bytes()), file)


def _append(path: Path, line: str) -> None:
    content = path.read_bytes() if path.exists() else b""
    ending = b"\r\n" if b"\r\n" in content else b"\n"
    content += ending if content and not content.endswith(b"\n") else b""
    write_bytes(path, content + line.encode() + ending)


def _beyond_bids(scan: Scan, entities: Mapping[str, str]) -> str:
    """A pattern for the scan's files, if the validator must pass over them."""
    first = scan.lead.first
    # BIDS demands both of an _epi. Philips and Canon state neither, and we invent none.
    has_readout = first.number("TotalReadoutTime") or first.number("EffectiveEchoSpacing")
    if scan.suffix == "epi" and not (has_readout and first.text("PhaseEncodingDirection")):
        return f"**/fmap/*_dir-{entities['dir']}_*"
    return "*_coil-*" if scan.lead.coils else ""  # BIDS has not adopted the entity


def describe_dataset(dataset: Path, scan: Scan, entities: Mapping[str, str]) -> None:
    """Write the files at the top that are absent, and add to the lists that need it."""
    if not os.path.lexists(path := dataset / "dataset_description.json"):
        maker = {"Name": "qsmflow-tool import", "Version": __version__}
        about = {"Name": "Imported scans", "BIDSVersion": "1.10.0", "DatasetType": "raw"}
        write_json(path, about | {"GeneratedBy": [maker]})
    if not any(dataset.glob("README*")):
        write_bytes(dataset / "README", _README.encode())
    subject, pattern = entities["sub"], _beyond_bids(scan, entities)
    if pattern and pattern not in lines_if_any(path := dataset / ".bidsignore"):
        _append(path, pattern)
    path = dataset / "participants.tsv"
    rows = [line.split("\t") for line in lines_if_any(path)]
    if rows and f"sub-{subject}" not in (row[0] for row in rows):
        _append(path, "\t".join([f"sub-{subject}", *["n/a"] * (len(rows[0]) - 1)]))
