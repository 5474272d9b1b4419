"""Write a map as a derived MR series of its source study, one file to a slice."""

import math
from collections.abc import Iterator
from datetime import datetime
from itertools import count
from pathlib import Path

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid
from pydicom.valuerep import format_number_as_ds

from qsmflow import __version__
from qsmflow.errors import InputError
from qsmflow.findings import report
from qsmflow.findings.table.general import EXPORT_COARSE_STEPS, EXPORT_NAN_VOXELS
from qsmflow.io.bids.provenance import origin_of
from qsmflow.io.bids.sidecars import read_metadata
from qsmflow.io.dicom.exporting.quantities import QUANTITIES, Quantity, kind_of
from qsmflow.io.dicom.exporting.source_study import TO_LPS, Source, find_source
from qsmflow.io.dicom.headers import pydicom_silenced, text_in
from qsmflow.io.files.atomic import atomic_paths
from qsmflow.io.files.grid import Grid
from qsmflow.io.files.nifti import open_image

RESEARCH_ONLY = "RESEARCH ONLY, NOT FOR DIAGNOSIS"
_LARGEST_STORED = 32767
_FEWEST_GREY_LEVELS = 200  # stored steps across the window, below which it warns; by judgement
_FIRST_SERIES = 9001  # far above a scanner's own series numbers
# DICOM wants the first kind present even if empty, and the second only with a value.
_ALWAYS_COPIED = """
    PatientName PatientID PatientBirthDate PatientSex StudyInstanceUID StudyDate StudyTime StudyID
    AccessionNumber ReferringPhysicianName FrameOfReferenceUID PositionReferenceIndicator
    PatientPosition MRAcquisitionType
"""
_COPIED = """
    IssuerOfPatientID PatientAge PatientIdentityRemoved DeidentificationMethod
    DeidentificationMethodCodeSequence StudyDescription BodyPartExamined MagneticFieldStrength
"""
_EMPTY = ("ScanOptions", "RepetitionTime", "EchoTime", "EchoTrainLength")


def _decimals(*values: float) -> list[str]:
    return [format_number_as_ds(round(float(value), 10) + 0.0) for value in values]


def _as_slices(values: np.ndarray, grid: Grid, source: Source) -> tuple[np.ndarray, np.ndarray]:
    """The map as (slice, row, column) in the source's planes, and its affine to DICOM's world."""
    along_row, along_column = source.orientation
    wanted = np.array([np.cross(along_row, along_column), along_column, along_row])
    affine = TO_LPS @ grid.array_affine
    cosines = wanted @ affine[:3, :3] / grid.spacing
    order = np.abs(cosines).argmax(1)
    values, affine = values.transpose(order), affine[:, [*order, 3]]
    for axis in np.flatnonzero(cosines[range(3), order] < 0).tolist():
        values = np.flip(values, axis)
        affine[:, 3] += (values.shape[axis] - 1) * affine[:, axis]
        affine[:, axis] *= -1
    return values, affine[:3]


def _read_map(path: Path, quantity: Quantity) -> tuple[np.ndarray, Grid, float]:
    """Its values, their grid, and the step in which they are stored."""
    image = open_image(path)
    values = image.read_volume() * np.float32(quantity.factor)
    if broken := np.count_nonzero(~np.isfinite(values)):
        report(EXPORT_NAN_VOXELS, path=path, broken=broken)
        values = np.nan_to_num(values, posinf=0, neginf=0)
    if not values.any():
        raise InputError(f"{path} is 0 everywhere. Give a finished map.")
    width, largest = quantity.window[1] - quantity.window[0], float(np.abs(values).max())
    typical = float(np.median(np.abs(values[values != 0])))
    if typical > 10 * width:
        raise InputError(
            f"{path} has typical values of {typical:.3g}, which is not {quantity.title} in "
            f"{quantity.meaning}. Scale the map, or give the right --kind."
        )
    digit = 10.0 ** (math.floor(math.log10(max(largest, width) / _LARGEST_STORED)) - 1)
    step = math.ceil(max(largest, width) / _LARGEST_STORED / digit) * digit
    if step > width / _FEWEST_GREY_LEVELS:
        report(EXPORT_COARSE_STEPS, path=path, largest=largest, step=step)
    return values, image.grid, float(_decimals(step)[0])


def _window(values: np.ndarray, quantity: Quantity) -> tuple[float, float]:
    """The quantity's usual window, so that scans compare. That of R2* widens with the field."""
    low, high = quantity.window
    if quantity.units == "1/s":
        high = max(high, 10.0 * math.ceil(0.3 * np.median(np.abs(values[values != 0]))))
    return low, high


def _value_mapping(quantity: Quantity, step: float) -> Dataset:
    units = Dataset()
    units.CodeValue, units.CodingSchemeDesignator = quantity.code, "UCUM"
    units.CodeMeaning = quantity.meaning
    mapping = Dataset()
    mapping.LUTLabel = quantity.word
    mapping.LUTExplanation = f"{quantity.title} ({quantity.meaning})"
    mapping.MeasurementUnitsCodeSequence = [units]
    mapping.add_new("RealWorldValueFirstValueMapped", "SS", -_LARGEST_STORED)
    mapping.add_new("RealWorldValueLastValueMapped", "SS", _LARGEST_STORED)
    mapping.RealWorldValueIntercept, mapping.RealWorldValueSlope = 0.0, step
    return mapping


def _series(source: Source, kind: str, quantity: Quantity) -> Dataset:
    """The attributes that identify the patient, the study and the new series."""
    series, now = Dataset(), datetime.now()
    series.SpecificCharacterSet = "ISO_IR 192"
    for key in _ALWAYS_COPIED.split():
        setattr(series, key, text_in(source.dataset, key))
    for key in _COPIED.split():
        if source.dataset.get(key):
            setattr(series, key, source.dataset.get(key))
    for key in _EMPTY if "BodyPartExamined" in series else (*_EMPTY, "Laterality"):
        setattr(series, key, None)
    series.SOPClassUID, series.Modality = uid.MRImageStorage, "MR"
    series.SeriesInstanceUID = uid.generate_uid(None)
    numbers = count(_FIRST_SERIES + list(QUANTITIES).index(kind), 10)
    series.SeriesNumber = next(number for number in numbers if number not in source.numbers)
    series.SeriesDate = series.ContentDate = series.InstanceCreationDate = f"{now:%Y%m%d}"
    series.SeriesTime = series.ContentTime = series.InstanceCreationTime = f"{now:%H%M%S}"
    units = "" if quantity.code == "1" else f" [{quantity.meaning}]"
    series.SeriesDescription = f"{quantity.title}{units} {RESEARCH_ONLY}"
    series.ProtocolName = f"qsmflow {quantity.title}"
    series.ImageComments, series.ContentQualification = RESEARCH_ONLY, "RESEARCH"
    series.ImageType = ["DERIVED", "SECONDARY", quantity.word]
    series.DerivationDescription = f"{quantity.title}{units}, computed by qsmflow {__version__}"
    # Under the scanner's name, readers would look for its private tags and scaling.
    series.Manufacturer = series.ManufacturerModelName = "qsmflow"
    series.SoftwareVersions = __version__
    series.ScanningSequence, series.SequenceVariant = "RM", "NONE"
    series.BurnedInAnnotation = "NO"
    return series


def _describe_pixels(series: Dataset, values: np.ndarray, quantity: Quantity, step: float) -> None:
    series.Rows, series.Columns = values.shape[1:]
    series.SamplesPerPixel, series.PhotometricInterpretation = 1, "MONOCHROME2"
    series.BitsAllocated, series.BitsStored, series.HighBit = 16, 16, 15
    series.PixelRepresentation = 1
    series.RescaleIntercept, series.RescaleSlope = _decimals(0, step)
    series.RescaleType = "US" if quantity.code == "1" else quantity.meaning
    series.RealWorldValueMappingSequence = [_value_mapping(quantity, step)]
    low, high = _window(values, quantity)
    series.WindowCenter, series.WindowWidth = _decimals((low + high) / 2, high - low)
    series.VOILUTFunction = "LINEAR_EXACT"  # the default function takes 1 off the width


def _slices(series: Dataset, stored: np.ndarray, affine: np.ndarray) -> Iterator[Dataset]:
    """`series` itself, changed into each slice in turn."""
    sizes = np.linalg.norm(affine[:, :3], axis=0)
    normal, along_column, along_row = (affine[:, :3] / sizes).T
    series.ImageOrientationPatient = _decimals(*along_row, *along_column)
    series.PixelSpacing = _decimals(*sizes[1:].round(6))
    series.SliceThickness = series.SpacingBetweenSlices = _decimals(sizes[0].round(6))[0]
    for n, pixels in enumerate(stored):
        position = affine @ [n, 0, 0, 1]
        series.SOPInstanceUID, series.InstanceNumber = uid.generate_uid(None), n + 1
        series.ImagePositionPatient = _decimals(*position.round(6))
        series.SliceLocation = _decimals(round(position @ normal, 6))[0]
        series.add_new("PixelData", "OW", pixels.astype("<i2").tobytes())
        series.file_meta = FileMetaDataset()
        series.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        yield series


def export_map(
    path: Path,
    folder: Path,
    output: Path,
    *,
    kind: str | None = None,
    series_number: int | None = None,
    ppb: bool = False,
) -> str:
    """Write KIND_0001.dcm and so on into `output`, and return a sentence on what was written."""
    open_image(path)
    kind = kind_of(path, read_metadata(path).text("Units"), kind)
    quantity = QUANTITIES[kind].in_ppb() if ppb else QUANTITIES[kind]
    if output.exists() and not output.is_dir():
        raise InputError(f"{output} is a file. Give a folder for the series.")
    if earlier := next(output.glob(f"{kind}_*.dcm"), None):
        raise InputError(f"{earlier} is of an earlier export. Give another folder, or remove it.")
    values, grid, step = _read_map(path, quantity)
    source = find_source(folder, grid, origin_of(path), series_number, is_diffusion=kind == "fa")
    values, affine = _as_slices(values, grid, source)
    targets = [output / f"{kind}_{n + 1:04}.dcm" for n in range(len(values))]
    with pydicom_silenced(), atomic_paths(targets) as partial:
        series = _series(source, kind, quantity)
        _describe_pixels(series, values, quantity, step)
        slices = _slices(series, np.rint(values / step), affine)
        for file, dataset in zip(partial, slices, strict=True):
            dataset.save_as(file, enforce_file_format=True)
    return (
        f"Wrote {quantity.title} to {output} as series {series.SeriesNumber}: {len(targets)} slices "
        f"in the frame of series {text_in(source.dataset, 'SeriesNumber')}, in steps of {step:g}"
        f"{'' if quantity.code == '1' else f' {quantity.meaning}'}. {source.basis}"
    )
