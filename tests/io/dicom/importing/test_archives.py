"""What archives do to whole data changes nothing, and what they do to its meaning is seen."""

import copy
import gzip
import shutil

import numpy as np
import pytest

from tests import scans
from tests.io.dicom.scanner import (
    GE,
    Exam,
    assert_signal,
    images_in,
    obey,
    pydicom,
    retag,
    run_dcm2niix,
    run_import,
    scans_in,
    sidecar_of,
    tiny_head,
    tiny_signal,
    uid,
)
from tests.scans import assert_refused, succeeded

GRE = "sub-01_ses-01_run-1_MEGRE"


def deflate(paths):
    def change(dataset):
        dataset.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian

    retag(paths, change)


def pad(paths):
    retag(paths, lambda d: d.compress(uid.RLELossless), DataSetTrailingPadding=bytes(8192))


def gzip_each(paths):
    for path in paths:
        path.write_bytes(gzip.compress(path.read_bytes()))


def send_twice(paths, change=None):
    copies = [path.with_suffix(".2") for path in paths]
    for path, other in zip(paths, copies, strict=True):
        shutil.copy(path, other)
    retag(copies, lambda dataset: setattr(dataset, "SOPInstanceUID", uid.generate_uid()))
    retag(copies, change)


def number_from(first):
    return lambda dataset: setattr(dataset, "InstanceNumber", dataset.InstanceNumber + first - 1)


def mark_derived(dataset):
    dataset.ImageType = ["DERIVED", "SECONDARY", *dataset.ImageType[2:]]


FORMS = {
    "deflated": deflate,
    "padded": pad,
    "gzipped": gzip_each,
    "some sent twice": lambda paths: send_twice(paths[5:20]),
    "sent again compressed": lambda paths: send_twice(paths, lambda d: d.compress(uid.RLELossless)),
    "sent twice and renumbered": lambda paths: send_twice(paths, number_from(17)),
    "numbered from 2": lambda paths: retag(paths, number_from(2)),
    "derived": lambda paths: retag(paths, mark_derived),
}


@pytest.mark.parametrize("form", FORMS)
def test_whole_data_arrive_in_any_form(tmp_path, form):
    signal = tiny_signal() * (np.arange(8) > 0)  # a blank slice equals its other echoes
    FORMS[form](Exam(tmp_path / "dicom").gre(signal=signal))
    assert ("note" in succeeded(run_import(tmp_path)).printed) == (form == "derived")
    assert scans_in(tmp_path) == [GRE]
    assert_signal(tmp_path, signal)


@pytest.mark.parametrize("pack", [deflate, gzip_each])
@pytest.mark.parametrize("length", [12, -60])
def test_a_packed_file_that_is_cut_is_named(tmp_path, pack, length):
    pack(paths := Exam(tmp_path / "dicom").gre())
    paths[7].write_bytes(paths[7].read_bytes()[:length])
    assert_refused(run_import(tmp_path), f"{paths[7].name} is truncated")
    assert not images_in(tmp_path)


@pytest.mark.parametrize("pack", [deflate, gzip_each])
def test_the_export_reads_packed_files_too(tmp_path, pack):
    pack(Exam(tmp_path / "dicom").gre())
    chi = np.random.default_rng(0).normal(0, 0.03, tiny_head().labels.shape).astype("f4")
    path = scans.save(tmp_path / "sub-01_Chimap.nii.gz", chi, tiny_head().affine)
    succeeded(
        scans.run_tool("export-dicom", path, tmp_path / "dicom", tmp_path / "out", "--series", 6)
    )
    assert [pydicom.dcmread(file).PatientID for file in tmp_path.glob("out/*")] == [
        Exam.patient
    ] * 8


def test_a_gzipped_file_that_is_corrupt_or_swollen_is_refused(tmp_path, monkeypatch):
    gzip_each(paths := Exam(tmp_path / "dicom").gre())
    content = paths[3].read_bytes()
    paths[3].write_bytes(content[:-8] + bytes(4) + content[-4:])
    assert_refused(run_import(tmp_path), "is a damaged gzip file")
    monkeypatch.setattr("qsmflow.io.dicom.inventory._ALWAYS_ALLOWED", 0)
    paths[3].write_bytes(gzip.compress(gzip.decompress(content) + bytes(2**23)))
    assert_refused(run_import(tmp_path), "unpacks to far more")


def test_an_encoding_that_nothing_reads_is_named(tmp_path):
    def mislabel(dataset):
        dataset.compress(uid.RLELossless)
        dataset.file_meta.TransferSyntaxUID = uid.MPEG2MPML

    retag(Exam(tmp_path / "dicom").gre(), mislabel)
    assert_refused(run_import(tmp_path), "MPEG2", "uncompressed")


def test_a_true_derivative_is_taken_only_on_request(tmp_path):
    exam = Exam(tmp_path / "dicom")
    retag(exam.gre(), lambda d: setattr(d, "ImageType", ["DERIVED", *d.ImageType[1:], "SUB"]))
    assert_refused(result := run_import(tmp_path), "No series is a scan")
    succeeded(obey(tmp_path, result))
    assert scans_in(tmp_path) == [GRE]


def test_real_siemens_files_that_an_archive_marks_as_derived_arrive(tmp_path, real_data):
    folder = real_data / "dicom-siemens" / "t1-cut-short"
    (tmp_path / "dicom").mkdir()
    retag([shutil.copyfile(p, tmp_path / "dicom" / p.name) for p in folder.iterdir()], mark_derived)
    assert "marked DERIVED" in succeeded(run_import(tmp_path, "--allow-incomplete")).printed


def test_a_derived_series_beside_its_original_is_left_out(tmp_path):
    exam = Exam(tmp_path / "dicom")
    exam.gre(), retag(exam.gre(7, signal=tiny_signal(seed=1)), mark_derived)
    assert "a derived image" in succeeded(run_import(tmp_path)).printed
    assert scans_in(tmp_path) == [GRE]


@pytest.mark.parametrize("halves", [1, 2])
def test_enhanced_files_that_mix_the_parts_are_one_scan(tmp_path, halves):
    exam = Exam(tmp_path / "parts")
    (tmp_path / "dicom").mkdir()
    for n, paths in enumerate(zip(exam.enhanced(5, "M", 5), exam.enhanced(6, "P", 5), strict=True)):
        parts = [pydicom.dcmread(path) for path in paths]
        for part in parts:
            scaling = pydicom.Dataset()
            scaling.RescaleSlope, scaling.RescaleIntercept = (
                part.RescaleSlope,
                part.RescaleIntercept,
            )
            for group in part.PerFrameFunctionalGroupsSequence:
                group.PixelValueTransformationSequence = [scaling]
        for half, slices in enumerate(np.array_split(range(8), halves)):
            mixed, frames = copy.deepcopy(parts[0]), [(p, k) for k in slices for p in parts]
            del mixed.RescaleSlope, mixed.RescaleIntercept
            mixed.PerFrameFunctionalGroupsSequence = [
                part.PerFrameFunctionalGroupsSequence[k] for part, k in frames
            ]
            mixed.PixelData = b"".join(part.pixel_array[k].tobytes() for part, k in frames)
            mixed.NumberOfFrames, mixed.ComplexImageComponent = len(frames), "MIXED"
            mixed.ImageType = ["ORIGINAL", "PRIMARY", "MIXED", "NONE"]
            mixed.SOPInstanceUID, mixed.InstanceNumber = uid.generate_uid(), n + 2 * half + 1
            mixed.save_as(tmp_path / "dicom" / f"{n}{half}")
    succeeded(run_import(tmp_path))
    assert scans_in(tmp_path) == [GRE]
    assert_signal(tmp_path, tiny_signal())


@pytest.mark.parametrize(
    ("words", "source"),
    [
        (("OUT_PHASE", "IN_PHASE"), "dicom"),
        (("OPP_PHASE", "IN_PHASE"), "converted"),
        (("ART_PHASE", "ART_PHASE"), "dicom"),
    ],
)
def test_a_magnitude_with_phase_in_its_type_is_not_phase(tmp_path, words, source):
    for number, (time, word) in enumerate(zip((9, 11), words, strict=True), 5):
        kind = ["ORIGINAL", "PRIMARY", "M", word, "DIS2D"]
        Exam(tmp_path / "dicom").echoes(number, "M", (time,), minute=5, ImageType=kind)
    run_dcm2niix(tmp_path / "dicom", tmp_path / "converted")
    assert_refused(result := run_import(tmp_path, source=source), "No series is a scan")
    assert "(phase" not in result.printed


def test_a_magnitude_that_is_labelled_as_phase_is_refused(tmp_path):
    exam = Exam(tmp_path / "dicom")
    exam.echoes(5, "M"), exam.echoes(6, "M", minute=5, ImageType=["ORIGINAL", "PRIMARY", "P"])
    assert_refused(run_import(tmp_path), "shows the magnitude")


@pytest.mark.parametrize(
    ("tags", "is_lossy"),
    [
        ({"LossyImageCompression": "01"}, True),
        ({"LossyImageCompressionRatio": 5}, True),
        ({"DerivationDescription": "Lossy compression with JPEG 2000"}, True),
        ({"LossyImageCompression": "00", "LossyImageCompressionRatio": 2}, False),
        ({"DerivationDescription": "Lossless JPEG compression"}, False),
    ],
)
def test_lossy_compression_is_recorded(tmp_path, tags, is_lossy):
    retag(Exam(tmp_path / "dicom", GE).echoes(4, "RI")[11:12], **tags)
    assert ("lossy compression" in succeeded(run_import(tmp_path)).printed) == is_lossy
    assert ("LossyImageCompression" in sidecar_of(tmp_path, "echo-1_part-imag")) == is_lossy


def test_the_original_is_preferred_to_its_lossy_copy(tmp_path):
    exam = Exam(tmp_path / "dicom")
    exam.gre(5, signal=tiny_signal(seed=1), LossyImageCompression="01"), exam.gre(105, minute=5)
    assert "WARNING" not in succeeded(run_import(tmp_path)).printed
    assert scans_in(tmp_path) == [GRE]
    assert_signal(tmp_path, tiny_signal())


@pytest.mark.finding("lossy-compression")
def test_lossy_phase_warns_wherever_its_map_is_shown(tmp_path):
    exam = Exam(tmp_path / "dicom", affine=scans.small_head().affine)
    exam.gre(times=(4, 9, 14), signal=scans.small_signal(), LossyImageCompression="01")
    succeeded(run_import(tmp_path))
    result = succeeded(scans.run_app(tmp_path))
    succeeded(scans.run_app(tmp_path, level="group"))
    (report,) = result.out.glob("sub-01*.html")
    tables = "".join(path.read_text() for path in result.out.glob("*.tsv"))
    for text in (result.log, str(result.sidecar()["Warnings"]), report.read_text(), tables):
        assert "lossy compression" in text
