"""Findings that no test of another subject happens to raise."""

import nibabel as nib
import numpy as np
import pytest

from qsmflow import qsm
from qsmflow.dti.motion import estimation
from qsmflow.dti.settings import Diffusion
from qsmflow.findings import collecting
from qsmflow.interfaces import CorrectMotion, Denoise, MeasureR2, RemoveBackground
from qsmflow.io.bids.participants import read_participants
from qsmflow.io.dwi.gradient_check import check_table
from qsmflow.io.dwi.series import open_dwi, read_tensors
from qsmflow.reports.motion_plot import motion_panel
from qsmflow.stages.dti.motion import MOTION
from tests import scans


def given_mask(folder):
    return str(scans.save(folder / "mask.nii", scans.small_head().brain))


@pytest.mark.finding("nan-voxels-zeroed")
def test_a_denoised_image_with_nan(tmp_path):
    values = np.random.default_rng(0).normal(1, 0.1, (8, 8, 8)).astype("f4")
    values[0, 0, :2] = np.nan
    path = scans.save(tmp_path / "image.nii", values)
    outputs = Denoise(in_file=str(path)).run(cwd=tmp_path).outputs
    assert "has 2 NaN" in outputs.record["Warnings"][0]
    assert np.isfinite(scans.load(outputs.out_file)).all()


@pytest.mark.finding("nan-voxels")
def test_tensors_with_nan(tmp_path):
    tensors = np.tile(np.float32([1e-3, 0, 0, 1e-3, 0, 1e-3]), (4, 4, 4, 1))
    tensors[0, 0, 0, 2] = np.nan
    with collecting() as found:
        read = read_tensors(scans.save(tmp_path / "tensor.nii", tensors))[0]
    assert "1 voxels are NaN" in found.notes[0] and np.count_nonzero(read[0]) == 63


@pytest.mark.finding("field-units-doubtful")
def test_a_field_in_ppm_that_is_said_to_be_in_hertz(tmp_path):
    head = scans.small_head()
    field = scans.save(
        tmp_path / "field.nii", qsm.dipole_field(head.chi, head.geometry).astype("f4")
    )
    for units, codes in (("ppm", None), ("Hz", ["field-units-doubtful"])):
        stage = RemoveBackground(
            field=str(field),
            mask=given_mask(tmp_path),
            units=units,
            field_strength=3,
            method="vsharp",
        )
        assert stage.run(cwd=tmp_path).outputs.record.get("WarningCodes") == codes


@pytest.mark.finding("r2-partial-coverage")
def test_r2_of_half_the_brain(tmp_path):
    brain = scans.small_head().brain
    rate = np.full(brain.shape, 12, "f4")
    rate[: len(rate) // 2] = 0
    stage = MeasureR2(map=str(scans.save(tmp_path / "R2map.nii", rate)), mask=given_mask(tmp_path))
    (warning,) = stage.run(cwd=tmp_path).outputs.record["Warnings"]
    assert f"no R2 in {np.mean(rate[brain] == 0):.0%} of the brain" in warning


@pytest.mark.finding("dwi-orientation-unknown")
def test_a_series_with_no_orientation(tmp_path):
    image = nib.load(path := scans.write_dwi(tmp_path))
    image = nib.Nifti1Image(image.get_fdata(dtype="f4"), None, image.header)
    image.header["qform_code"] = image.header["sform_code"] = 0
    nib.save(image, path)
    scan = open_dwi(path)
    shape = scan.image.grid.array_shape
    with collecting() as found:
        check_table(scan, np.zeros((6, *shape), "f4"), np.ones(shape, bool))
    assert ["no usable qform" in warning for warning in found.warnings] == [True]


@pytest.mark.finding("shell-not-aligned")
def test_a_registration_that_runs_away_is_undone(tmp_path, monkeypatch):
    scan = open_dwi(scans.write_dwi(tmp_path))
    signal = scan.image.read()
    monkeypatch.setattr(estimation, "_LARGEST_DISPLACEMENT", -1.0)
    with collecting() as found:
        motion = estimation.estimate_motion(
            signal, scan.gradients, signal[0] > 0.2 * signal[0].max(), scan.image.grid.spacing, 1
        )
    assert "b = 1000 could not be aligned" in found.warnings[-1]
    assert np.ptp(motion.displacements[~scan.gradients.is_b0]) < 1e-6


def test_the_motion_of_a_shell_that_was_not_aligned_is_unknown(tmp_path, monkeypatch):
    monkeypatch.setattr(estimation, "_LARGEST_DISPLACEMENT", -1.0)
    outputs = CorrectMotion(dwi=str(scans.write_dwi(tmp_path))).run(cwd=tmp_path).outputs
    table = np.genfromtxt(outputs.confounds, delimiter="\t", names=True)
    for name in ("framewise_displacement", "trans_x", "rot_z", "displacement"):
        assert np.isnan(table[name][table["bval"] > 0]).all()
    assert list(outputs.record["Figures"]) == ["outlier_fraction"]
    sentence = MOTION.presentation.sentence(outputs.record, {})
    assert "1000 s/mm² could not be aligned" in sentence and "other volume" in sentence
    assert motion_panel(outputs.confounds)["charts"][2]["lines"]["framewise_displacement"] == []


@pytest.mark.finding("dwi-nan-voxels")
def test_a_series_with_nan(tmp_path):
    values = scans.load(path := scans.write_dwi(tmp_path)).astype("f4")
    values[5, 5, 5:7, 3] = np.nan
    scans.save(path, values, scans.diffusion_head().affine)
    with collecting() as found:
        open_dwi(path).read(Diffusion())
    assert ["2 voxels are NaN" in warning for warning in found.warnings] == [True]


@pytest.mark.finding(
    "participants-json-unreadable", "participants-lost-zeros", "participants-rows-disagree"
)
def test_a_careless_table_of_participants(tmp_path):
    (tmp_path / "participants.tsv").write_text("participant_id\tage\tsex\n1\t34\tF\n1\t35\tF\n")
    (tmp_path / "participants.json").write_text("{")
    with collecting() as found:
        participants = read_participants(tmp_path, [{"sub": "01"}])
    assert participants.cells == {"sub-01": {"sex": "F"}} and len(found.warnings) == 3


@pytest.mark.finding("mask-not-supplied", "labels-not-used", "labels-unreadable")
def test_derivatives_that_serve_only_in_part(tmp_path):
    head, anat = scans.small_head(), tmp_path / "given/sub-01/anat"
    scans.write_gre(tmp_path / "bids")
    scans.save(tmp_path / "given/sub-02/anat/sub-02_desc-brain_mask.nii.gz", head.brain)
    for name in ("desc-a", "space-MNI"):
        scans.save(anat / f"sub-01_{name}_dseg.nii.gz", head.labels)
    (anat / "sub-01_desc-lesion_mask.nii.gz").write_bytes(b"damaged")
    log = scans.succeeded(
        scans.run_app(tmp_path, "--derivatives", anat.parents[1], "--dry-run")
    ).log
    assert "has no brain mask" in log and "space-MNI" in log and "left out of the table" in log
