"""The correction of motion on files: the app, the verbs, and what they write and warn of."""

import json

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from qsmflow import InputError, dti
from qsmflow.interfaces import CorrectMotion, FitTensors
from tests import scans
from tests.moving_head import NOISE, MovingHead, table, wandering
from tests.release.runs import read_table
from tests.scans import run_app, run_tool, succeeded

SHELL = table((0, 1), (1000, 16))
PLAIN = ("--dti-denoise", "none")
RAS, LAS, SPL = ([0, 1, 2], [1, 1, 1]), ([0, 1, 2], [-1, 1, 1]), ([2, 1, 0], [-1, -1, 1])


def write(root, head, signal=None, order=RAS, stem="sub-01", **sidecar):
    scans.describe_dataset(root)
    signal = head.signal() if signal is None else signal
    image = nib.Nifti1Image(np.moveaxis(signal, 0, -1), head.affine).as_reoriented(
        np.transpose(order)
    )
    path = scans.save(root / f"sub-01/dwi/{stem}_dwi.nii", np.asarray(image.dataobj), image.affine)
    axes = image.affine[:3, :3] / nib.affines.voxel_sizes(image.affine)
    bvecs = head.gradients.directions @ axes * [-np.sign(np.linalg.det(axes)), 1, 1]
    np.savetxt(path.with_suffix(".bval"), head.gradients.bvals[None], "%g")
    np.savetxt(path.with_suffix(".bvec"), bvecs.T, "%.8f")
    path.with_suffix(".json").write_text(json.dumps(sidecar))
    return path


def columns(path, prefix):
    return np.array([[row[prefix + axis] for axis in "xyz"] for row in read_table(path)], float)


def angle_to_truth(v1, head):
    cosines = np.abs((v1 * np.moveaxis(head.fibre, 0, -1)).sum(-1))[head.white]
    return np.median(np.degrees(np.arccos(cosines.clip(0, 1))))


@pytest.fixture(scope="module")
def turned():
    """The head turns by 10° and shifts after the b = 0 volume and two others, and loses a slice."""
    late = (np.arange(17) > 2)[:, None]
    head = MovingHead(SHELL, late * [2.0, -1, 1.5], late * [5.0, -3, 8])
    signal = head.signal()
    signal[9, :, :, 15] *= 0.3
    return head, signal


@pytest.mark.parametrize("order", [RAS, LAS, SPL])
def test_directions_turn_with_the_head_however_it_is_stored(tmp_path, turned, order):
    head, signal = turned
    path = write(tmp_path / "bids", head, signal, order, PhaseEncodingDirection="j-")
    succeeded(run_tool("dti-motion", path, tmp_path / "c.nii"))
    confounds = tmp_path / "c_confounds.tsv"
    assert np.abs(np.degrees(columns(confounds, "rot_")) - head.turns).max() < 1
    assert np.abs(columns(confounds, "trans_") - head.shifts).max() < 0.7
    seen = np.einsum("nij,ni->nj", head.rotations, SHELL.directions)
    assert np.abs(columns(confounds, "grad_") - seen).max() < 0.02
    fit = succeeded(run_tool("dti-fit", tmp_path / "c.nii", tmp_path / "t.nii"))
    assert "warning" not in fit.log.lower()
    assert angle_to_truth(scans.in_world(tmp_path / "t_v1.nii"), head) < 2
    noise = json.loads((tmp_path / "t.json").read_text())["Processing"]["Fit"]["Noise"]
    assert noise == pytest.approx(NOISE, rel=0.15)


@pytest.mark.obeys("dwi-motion-uncorrected")
def test_the_app_corrects_tables_and_plots(tmp_path, turned):
    head, signal = turned
    write(tmp_path / "bids", head, signal)
    (tmp_path / "bids/dwi.json").write_text('{"PhaseEncodingDirection": "i"}')
    result = succeeded(run_app(tmp_path, "--save-intermediate"))
    about = result.sidecar("param-fa_dwimap")
    assert (about["Warnings"], about["Processing"]["Motion"]["PhaseEncodingAxis"]) == ([], "i")
    assert angle_to_truth(result.image("param-v1_dwimap"), head) < 2
    assert np.isnan(result.image("desc-preproc_dwi")[..., 9][head.brain]).any()
    assert np.loadtxt(result.out / "sub-01/dwi/sub-01_desc-preproc_dwi.bvec").shape == (3, 17)
    assert scans.validator_errors(result.out) == []
    rows = read_table(result.out / "sub-01/dwi/sub-01_desc-confounds_timeseries.tsv")
    assert [int(row["outlier_slices"]) for row in rows] == [n == 9 for n in range(17)]
    jump = 4.5 + 50 * np.radians(16)
    assert float(rows[3]["framewise_displacement"]) == pytest.approx(jump, rel=0.07)
    page = (result.out / "sub-01.html").read_text("utf-8")
    assert all(words in page for words in ("Rotation (degrees)", "rotated with the head"))
    succeeded(run_app(tmp_path, level="group"))
    (group,) = read_table(result.out / "group_qc.tsv")
    assert float(group["mean_fd"]) == pytest.approx(jump / 16, abs=0.3)
    assert 0 < float(group["outlier_fraction"]) < 0.005

    off = succeeded(run_app(tmp_path, "--no-dti-correct-motion"))
    assert angle_to_truth(off.image("param-v1_dwimap"), head) > 4
    about = off.sidecar("param-fa_dwimap")
    assert "Switch --dti-correct-motion on" in about["Warnings"][0]
    assert about["Processing"]["Fit"]["Noise"] == pytest.approx(NOISE, rel=0.15)
    assert not list(off.out.glob("sub-01/dwi/*preproc*"))


def test_a_preprocessed_series_is_corrected_only_on_request(tmp_path, turned):
    path = write(tmp_path, *turned, stem="sub-01_desc-preproc")
    left, forced = (
        CorrectMotion(dwi=str(path), **more).run(cwd=tmp_path).outputs
        for more in ({}, {"correct_motion": True})
    )
    assert (bool(left.dwi), bool(forced.dwi)) == (False, True)
    assert "not corrected" in left.record["Warnings"][0]


def test_the_fitting_verbs_warn_or_correct(tmp_path, turned):
    path, out = write(tmp_path / "bids", *turned), tmp_path / "t.nii"
    assert "not corrected" in succeeded(run_tool("dti-fit", path, out)).log
    succeeded(run_tool("dti-denoise", path, out, "--correct-motion", "--method", "none"))
    assert angle_to_truth(scans.in_world(tmp_path / "t_v1.nii"), turned[0]) < 2


@pytest.mark.finding("dropout-frequent", "dwi-large-motion")
def test_too_much_motion_or_dropout_warns(tmp_path):
    head = wandering(SHELL, size=8)
    signal = head.signal()
    for n in range(1, 17):
        signal[n, :, :, n % 7 :: 7] *= 0.3
    record = CorrectMotion(dwi=str(write(tmp_path, head, signal))).run(cwd=tmp_path).outputs.record
    moved, dimmed = record["Warnings"]
    assert "from one volume to the next" in moved
    assert "of the slices are dimmed" in dimmed


@pytest.mark.finding("phase-encoding-invalid")
def test_a_wrong_phase_encoding_is_named_and_found_from_the_images(tmp_path):
    write(tmp_path / "bids", wandering(SHELL, eddy=0.02), PhaseEncodingDirection="y-")
    result = succeeded(run_app(tmp_path, *PLAIN))
    summary = json.loads(next(result.out.glob("sub-01/dwi/*_qc.json")).read_text())
    (warning,) = [text for text in summary["Warnings"] if "PhaseEncodingDirection" in text]
    assert "sub-01_dwi.json has PhaseEncodingDirection = 'y-'" in warning
    assert summary["Processing"]["Motion"]["PhaseEncodingAxis"] == "j"


def test_the_verb_keeps_every_shell_unless_told_otherwise(tmp_path):
    path = write(tmp_path, MovingHead(table((0, 1), (1000, 6), (2500, 6))))
    for flags, count in (((), 13), (("--max-b", "1500"), 7)):
        succeeded(run_tool("dti-motion", path, tmp_path / f"{count}.nii", *flags))
        assert nib.load(tmp_path / f"{count}.nii").shape[3] == count


@pytest.mark.finding("dropout-volumes")
def test_a_dim_volume_and_a_block_of_dim_slices_are_left_out(tmp_path):
    head = MovingHead(SHELL)
    signal = head.signal()
    signal[5] *= 0.8
    signal[11, :, :, 12:18] *= 0.8
    write(tmp_path / "bids", head, signal)
    result = succeeded(run_app(tmp_path, *PLAIN))
    rows = read_table(next(result.out.glob("sub-01/dwi/*confounds*.tsv")))
    counts = np.array([float(row["outlier_slices"]) for row in rows])
    assert counts[11] == 6 and counts[5] > 12 and np.count_nonzero(counts) == 2
    assert "Most slices of volume 6 are dimmed" in result.log


def test_a_blank_slice_in_the_only_unweighted_volume_does_not_cut_the_brain():
    signal = MovingHead(SHELL).signal()
    whole = dti.diffusion_mask(signal, SHELL, (4, 4, 4))
    signal[0, :, :, 15] = np.nan
    assert (dti.diffusion_mask(signal, SHELL, (4, 4, 4)) ^ whole).sum() < 0.02 * whole.sum()


def test_the_group_sees_how_each_series_was_corrected_and_fitted(tmp_path):
    write(tmp_path / "bids", MovingHead(SHELL))
    write(tmp_path / "bids", MovingHead(SHELL), stem="sub-01_run-2")
    succeeded(run_app(tmp_path, *PLAIN))
    assert "alike" not in succeeded(run_app(tmp_path, level="group")).log
    for path in list((tmp_path / "bids").rglob("*run-2*")):
        path.unlink()
    succeeded(run_app(tmp_path, *PLAIN, "--no-dti-correct-motion", "--dti-fit", "ols"))
    log = succeeded(run_app(tmp_path, level="group", bids=tmp_path / "elsewhere")).log
    assert all(words in log for words in ("made alike", "dti-correct-motion false", "dti-fit ols"))


@pytest.mark.parametrize(
    ("where", "value", "words"),
    [
        (np.s_[12], 0, "volume 13,"),
        (np.s_[[4, 9], :, :, 18:], 0, "volume 5, 10,"),
        (np.s_[[5, 9], :, :, [13, 16]], np.nan, "NaN or infinite"),
    ],
)
def test_blank_measurements_are_missing_and_named(tmp_path, where, value, words):
    head = MovingHead(SHELL)
    signal = head.signal()
    clean = scans.load(
        FitTensors(dwi=str(write(tmp_path, head, signal))).run(cwd=tmp_path).outputs.tensor
    )[head.brain]
    signal[where] = value
    fit = FitTensors(dwi=str(write(tmp_path, head, signal))).run(cwd=tmp_path).outputs
    assert [words in warning for warning in fit.record["Warnings"]] == [True]
    assert np.linalg.norm(scans.load(fit.tensor)[head.brain] - clean) < 0.02 * np.linalg.norm(clean)


@pytest.mark.finding("dwi-blank-volumes", "too-few-measurements")
def test_the_only_unweighted_volume_cannot_be_spared(tmp_path):
    head = MovingHead(SHELL)
    signal = head.signal()
    signal[0, :, :, 20:] = 0
    mask = str(scans.save(tmp_path / "brain.nii", head.brain, head.affine))
    fit = FitTensors(dwi=str(write(tmp_path, head, signal)), mask=mask).run(cwd=tmp_path).outputs
    assert "too few measurements" in fit.record["Warnings"][1]
    signal[0] = 0
    with pytest.raises(InputError, match="no signal in volume 1,"):
        FitTensors(dwi=str(write(tmp_path, head, signal))).run(cwd=tmp_path)


def test_drift_is_removed_where_unweighted_volumes_show_it(tmp_path):
    head = MovingHead(table((0, 1), (1000, 8), (0, 1), (1000, 9), (0, 1)))
    signal = head.signal()

    def md(values, **settings):
        fit = FitTensors(dwi=str(write(tmp_path, head, values)), **settings).run(cwd=tmp_path)
        return scans.load(fit.outputs.tensor)[head.brain]

    clean, drifting = md(signal), signal * np.linspace(1, 0.92, 20, dtype="f4")[:, None, None, None]
    removed, left = (np.abs(md(drifting, correct_drift=on) - clean).mean() for on in (True, False))
    assert removed < 0.1 * left


@pytest.mark.obeys("shell-gains-disagree")
def test_leaving_out_the_shell_that_disagrees_restores_the_diffusivity(tmp_path):
    head = MovingHead(table((0, 1), (700, 8), (1400, 8)))
    signal = head.signal()
    signal[9:] *= 1.35
    path = str(write(tmp_path, head, signal))
    for max_b, is_right in ((1500, False), (700, True)):
        fit = FitTensors(dwi=path, max_b=max_b).run(cwd=tmp_path).outputs
        md = scans.load(fit.tensor)[head.white][:, [0, 3, 5]].mean()
        assert (md == pytest.approx(0.77e-3, rel=0.05)) == is_right
        assert ("The shells disagree" in str(fit.record.get("Warnings"))) != is_right


def test_the_real_scan_that_moved_loses_its_bright_rim(tmp_path, real_data):
    result = succeeded(
        run_app(tmp_path, *PLAIN, "--dti-brain-only", bids=real_data / "dwi-philips")
    )
    fa, brain = result.image("param-fa_dwimap"), result.image("desc-brain_mask") > 0
    deep = ndimage.binary_erosion(brain, iterations=3)
    assert fa[brain & ~deep].mean() < 0.16
    assert np.percentile(fa[deep], 95) > 0.6
    assert result.sidecar("param-fa_dwimap")["Warnings"] == []
