"""Maps as DICOM series."""

import json
import shutil
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from qsmflow.io.bids.provenance import record_of_origin
from tests import scans
from tests.io.dicom.scanner import (
    PHILIPS,
    Exam,
    pydicom,
    run_dcm2niix,
    run_import,
    snapshot,
    tiny_head,
    tiny_signal,
)
from tests.scans import assert_refused, succeeded

NOISE = np.random.default_rng(0).uniform(0, 1, tiny_head().labels.shape).astype("f4")
CHI = 0.4 * NOISE - 0.15


def write_map(folder, values=CHI, ending="Chimap", units="ppm", order=None, affine=None):
    image = nib.Nifti1Image(values, tiny_head().affine if affine is None else affine)
    image = image if order is None else image.as_reoriented(np.array(order))
    path = scans.save(folder / f"sub-01_{ending}.nii.gz", np.asarray(image.dataobj), image.affine)
    scans.sidecar(path).write_text(json.dumps({"Units": units} if units else {}))
    return path


def export(path, source, *flags, series=5):
    """These maps have no sources, so their series must be named."""
    out = path.parent / "out"
    return scans.run_tool("export-dicom", path, source, out, "--series", series, *flags)


def slices_in(folder):
    return [pydicom.dcmread(path) for path in sorted(folder.glob("out/*"))]


def assert_returns(path, factor=1):
    """dcm2niix gives the same values in the same places."""
    (back,) = run_dcm2niix(path.parent / "out", path.parent / "back").glob("*.nii")
    one, two = (nib.as_closest_canonical(nib.load(file)) for file in (path, back))
    assert np.allclose(one.affine, two.affine, atol=1e-3)
    error = np.abs(two.get_fdata() / factor - one.get_fdata()).max()
    assert error < 1e-4 * np.abs(one.get_fdata()).max()


def assert_valid(folder):
    if not shutil.which("dciodvfy"):
        pytest.skip("dciodvfy, of dicom3tools, is not installed")
    done = subprocess.run(["dciodvfy", next(folder.glob("out/*"))], capture_output=True)
    said = (done.stderr + done.stdout).decode(errors="replace")
    assert "MRImage" in said
    assert "Error" not in said, said


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    exam = Exam(tmp_path_factory.mktemp("source"))
    exam.gre(times=(20,))
    return exam.folder


@pytest.mark.parametrize(
    ("plane", "order"),
    [
        ("axial", [(0, -1), (1, 1), (2, -1)]),
        ("axial", [(2, 1), (0, -1), (1, 1)]),
        ("sagittal", None),
        ("sagittal", [(1, -1), (2, 1), (0, 1)]),
        ("coronal", [(1, 1), (0, 1), (2, -1)]),
    ],
)
def test_slices_lie_on_the_sources_however_the_map_is_stored(tmp_path, plane, order):
    files = Exam(tmp_path / "dicom", PHILIPS, plane=plane).echoes(5, "M", (20,), [NOISE + 0j])
    succeeded(export(path := write_map(tmp_path, order=order), tmp_path / "dicom"))
    for new, old in zip(slices_in(tmp_path), map(pydicom.dcmread, files), strict=True):
        for key in ("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing"):
            assert np.allclose(new[key].value, old[key].value, atol=1e-3)
        expected = 0.4 * old.pixel_array / 2000 - 0.15
        assert np.allclose(new.pixel_array * new.RescaleSlope, expected, atol=2e-4)
    assert_returns(path)


@pytest.mark.parametrize(
    ("ending", "units", "values", "code", "title", "window"),
    [
        ("Chimap", "ppm", CHI, "[ppm]", "QSM", (0, 0.3)),
        ("desc-paramagnetic_Chimap", "ppm", NOISE / 5, "[ppm]", "Paramagnetic", (0.1, 0.2)),
        ("desc-diamagnetic_Chimap", "ppm", -NOISE / 5, "[ppm]", "Diamagnetic", (-0.05, 0.1)),
        ("R2starmap", "1/s", 30 * NOISE, "/s", "R2*", (30, 60)),
        ("R2starmap", "", 75 * NOISE, "/s", "R2*", (60, 120)),
        ("swi", "arbitrary", 2 * NOISE, "1", "SWI", (0.75, 1.5)),
        ("minIP", "arbitrary", NOISE, "1", "SWI minIP", (0.6, 1.2)),
        ("model-tensor_param-fa_dwimap", "", NOISE, "1", "FA", (0.5, 1)),
    ],
)
def test_each_map_has_its_units_and_window(
    tmp_path, source, ending, units, values, code, title, window
):
    succeeded(export(path := write_map(tmp_path, values, ending, units), source))
    first = slices_in(tmp_path)[0]
    (mapping,) = first.RealWorldValueMappingSequence
    assert mapping.MeasurementUnitsCodeSequence[0].CodeValue == code
    assert mapping.RealWorldValueSlope == first.RescaleSlope
    assert (first.WindowCenter, first.WindowWidth) == pytest.approx(window)
    assert first.SeriesDescription.startswith(title)
    assert_returns(path)
    assert_valid(tmp_path)


def test_the_series_is_new_and_of_the_sources_study(tmp_path, source):
    before = snapshot(source)
    succeeded(export(path := write_map(tmp_path), source))
    new, old = slices_in(tmp_path), [pydicom.dcmread(file) for file in before]
    for key in ("PatientName", "PatientID", "StudyInstanceUID", "FrameOfReferenceUID"):
        assert {one[key].value for one in new} == {old[0][key].value}
    for key, count in (("SOPInstanceUID", 8), ("SeriesInstanceUID", 1), ("SeriesNumber", 1)):
        assert len({one[key].value for one in new} - {one[key].value for one in old}) == count
    assert new[0].ImageType[0] == "DERIVED"
    assert "RESEARCH ONLY" in new[0].SeriesDescription
    written = snapshot(tmp_path / "out")
    assert_refused(export(path, source), "earlier export")
    assert (snapshot(tmp_path / "out"), snapshot(source)) == (written, before)


def test_flags_name_the_kind_and_the_unit(tmp_path, source):
    path = write_map(tmp_path, ending="result", units="")
    assert_refused(export(path, source), "--kind")
    assert_refused(export(path, source, "--kind", "fa", "--ppb"), "susceptibility only")
    succeeded(export(path, source, "--kind", "chi", "--ppb"))
    assert slices_in(tmp_path)[0].WindowWidth == 300
    assert_returns(path, factor=1000)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"units": "Hz"}, "Units 'Hz'"),
        ({"values": 1000 * CHI}, "typical values"),
        ({"values": 0 * CHI}, "0 everywhere"),
        ({"values": np.stack([CHI, CHI], -1)}, "2 volumes"),
        ({"ending": "desc-qsm_mask"}, "--kind"),
        ({"values": CHI[1:]}, "No series"),
        ({"affine": tiny_head().affine + np.eye(4, k=3)}, "No series"),
    ],
)
def test_a_wrong_map_is_refused(tmp_path, source, changes, words):
    assert_refused(export(write_map(tmp_path, **changes), source), words)
    assert not (tmp_path / "out").exists()


@pytest.mark.finding("export-coarse-steps", "export-nan-voxels")
def test_holes_and_outliers_are_warned_of(tmp_path, source):
    values = CHI.copy()
    values[0, 0, :2] = np.nan, 500
    result = succeeded(export(write_map(tmp_path, values), source))
    assert "1 NaN" in result.log
    assert "coarse steps" in result.log


def test_the_study_is_found_among_others_unless_two_match(tmp_path):
    inventory, path = tmp_path / "dicom", write_map(tmp_path, NOISE, "fa", "")
    Exam(inventory, patient="A1", affine=tiny_head().affine + 3 * np.eye(4, k=3)).echoes(
        5, "M", (20,)
    )
    Exam(inventory, patient="B2").mosaics(7, [2000 * abs(tiny_signal()[0])] * 2)
    succeeded(export(path, inventory, series=7))
    assert slices_in(tmp_path)[0].PatientID == "B2"
    shutil.rmtree(tmp_path / "out")
    Exam(inventory, patient="B2").echoes(9, "M", (20,), FrameOfReferenceUID="1.2.3")
    succeeded(export(path, inventory, series=9))
    assert slices_in(tmp_path)[0].FrameOfReferenceUID == "1.2.3"
    shutil.rmtree(tmp_path / "out")
    Exam(inventory, patient="C3").echoes(9, "M", (20,))
    assert_refused(export(path, inventory, series=9), "2 people", "B2", "C3")


def test_an_export_is_not_imported_again(tmp_path, source):
    succeeded(export(write_map(tmp_path), source))
    assert "left out: a computed map" in run_import(tmp_path, source="out").printed


@pytest.mark.parametrize("form", ["classic", "enhanced"])
def test_a_real_study_takes_a_map(tmp_path, real_data, form):
    phase = nib.load(next(real_data.glob("gre-philips-3d/sub-01/anat/*phase*.nii.gz")))
    path = write_map(tmp_path, phase.get_fdata(dtype="f4") / 20, affine=phase.affine)
    scans.edit_json(scans.sidecar(path), **record_of_origin([Path(phase.get_filename())]))
    study = real_data / "dicom-philips" / form
    assert (
        "prove" in succeeded(scans.run_tool("export-dicom", path, study, tmp_path / "out")).printed
    )
    assert_returns(path)
    assert_valid(tmp_path)
