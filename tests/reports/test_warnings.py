"""Each warning fires on a case made to be bad, and none on a good one."""

import json

import numpy as np
import pytest
from scipy import ndimage

from qsmflow.simulate import diffusion
from tests import scans
from tests.scans import run_app, succeeded, write_gre


def only_warning(result):
    (path,) = succeeded(result).out.glob("sub-01/*/*_qc.json")
    (warning,) = json.loads(path.read_text())["QualityWarnings"]
    assert warning in result.log
    assert warning[:20] in (result.out / "sub-01.html").read_text().partition("<section")[0]
    return warning


def test_a_good_scan_has_none(clean_run):
    assert "no quality warning" in (clean_run.out / "sub-01.html").read_text()


def test_an_inverted_sign_in_a_head_with_no_thin_veins(tmp_path):
    write_gre(tmp_path / "bids", scans.small_signal().conj())
    assert "evidence on the sign of χ is mixed" in only_warning(run_app(tmp_path))


@pytest.mark.parametrize(
    ("change", "words"),
    [(ndimage.binary_erosion, "cut through the brain"), (ndimage.binary_dilation, "hardly any")],
)
def test_a_mask_that_is_too_wide_or_cuts_the_brain_warns(tmp_path, change, words):
    write_gre(tmp_path / "bids")
    mask = scans.save(tmp_path / "mask.nii", change(scans.small_head().brain, iterations=4))
    assert words in succeeded(run_app(tmp_path, "--brain-mask", mask)).log


@pytest.mark.finding("echo-misfit")
def test_a_poor_echo_fit(tmp_path):
    signal = scans.small_signal().copy()
    signal[2] *= np.exp(2j * np.sin(scans.small_head().positions[1] / 12))
    write_gre(tmp_path / "bids", signal)
    assert succeeded(run_app(tmp_path)).sidecar()["Warnings"][0].startswith("The echoes")
    assert "The echoes fit poorly" in run_app(tmp_path, "--no-unwrap-correct-echoes").log


@pytest.mark.finding("dwi-low-snr")
def test_diffusion_with_little_signal(tmp_path):
    scans.write_dwi(tmp_path / "bids")
    assert "warning" not in succeeded(run_app(tmp_path)).log
    clean = diffusion.diffusion_signal(scans.diffusion_head(), scans.BVALS, scans.DIRECTIONS)
    noise = np.random.default_rng(0).normal(0, 300, (*clean.shape, 2)) @ [1, 1j]
    scans.write_dwi(tmp_path / "bids", signal=np.abs(clean + noise).astype("f4"))
    assert "times the noise" in succeeded(run_app(tmp_path)).log


@pytest.mark.obeys("b0-direction-wrong")
def test_axes_that_follow_an_animal(tmp_path):
    write_gre(
        tmp_path / "bids", affine=np.diag([1, -1, 1, 1]) @ scans.small_head().affine[[0, 2, 1, 3]]
    )
    assert "--b0-direction to 0 1 0" in only_warning(run_app(tmp_path))
    told = succeeded(run_app(tmp_path, "--b0-direction", 0, 1, 0))
    assert "warning" not in told.log
    assert scans.pallidum_contrast(scans.load(told.path())) == pytest.approx(0.18, rel=0.1)


@pytest.mark.parametrize("slices", [slice(18, 22), [20] * 5])
def test_thin_coverage(tmp_path, slices):
    write_gre(tmp_path / "bids", scans.small_signal()[..., slices])
    assert "Thin coverage lowers χ" in only_warning(run_app(tmp_path))


@pytest.mark.finding("slice-gaps")
def test_gaps_between_slices_are_not_blamed_on_the_mask(tmp_path):
    affine = scans.small_head().affine * [1, 1, 2, 1]
    write_gre(tmp_path / "bids", scans.small_signal()[..., ::2], affine=affine, SliceThickness=4)
    (warning,) = succeeded(run_app(tmp_path)).sidecar()["Warnings"]
    assert "gaps between its slices" in warning


@pytest.mark.finding("reference-outside-brain", "segmentation-misaligned")
def test_a_segmentation_and_a_reference_region_from_elsewhere(tmp_path):
    write_gre(tmp_path / "bids")
    head = scans.small_head()
    scans.save(tmp_path / "labels/sub-01/anat/sub-01_dseg.nii", np.roll(head.labels, 3, 1))
    region = scans.save(tmp_path / "region.nii", head.positions[2] < -35)
    result = run_app(tmp_path, "--derivatives", tmp_path / "labels", "--reference-region", region)
    segmentation, reference = succeeded(result).sidecar()["Warnings"]
    assert "sub-01_dseg.nii does not fit the scan: its borders lie about" in segmentation
    assert "region.nii lies off the brain" in reference


@pytest.mark.finding("mask-misaligned")
def test_a_brain_mask_from_elsewhere(tmp_path):
    write_gre(tmp_path / "bids")
    mask = scans.save(tmp_path / "mask.nii", np.roll(scans.small_head().brain, 2, 0))
    assert "mm off the brain" in succeeded(run_app(tmp_path, "--brain-mask", mask)).log


def test_labels_and_a_mask_beside_a_diffusion_scan(tmp_path):
    head = scans.diffusion_head()
    for subject, shift in (("01", 0), ("02", 3)):
        scans.write_dwi(tmp_path / "bids", f"sub-{subject}")
        stem = tmp_path / f"labels/sub-{subject}/dwi/sub-{subject}"
        for ending, values in (("dseg", head.labels * head.brain), ("desc-brain_mask", head.brain)):
            path = stem.with_name(f"{stem.name}_{ending}.nii")
            scans.save(path, np.roll(values, shift, 1), head.affine)
    flags = ("--derivatives", tmp_path / "labels", "--dti-denoise", "none")
    log = succeeded(run_app(tmp_path, *flags)).log
    assert "warning: sub-01" not in log
    assert "sub-02_dseg.nii does not fit the scan" in log and "mm off the brain" in log
