"""One tensor from several runs: which are merged, how they are brought together, and the outputs."""

import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from qsmflow import dti
from qsmflow.errors import InputError
from qsmflow.interfaces import FitTensors, MergeRuns
from qsmflow.io.bids.discovery import discover
from qsmflow.io.bids.scan_outputs import ScanFiles, find_scans
from qsmflow.options import Options
from qsmflow.reports.cohort.staleness import current_scans
from qsmflow.reports.methods import describe
from qsmflow.workflows import init_dti_wf
from qsmflow.workflows.jobs.dti_runs import with_runs_merged
from qsmflow.workflows.jobs.job import Run
from tests import scans
from tests.distorted_head import HEAD, SHELL, acquired, encoding, hertz, write
from tests.moving_head import NOISE, MovingHead
from tests.release.runs import read_table
from tests.scans import run_app, succeeded

INNER = HEAD.brain & (np.abs(HEAD.places[2]) < 36)
TINY = np.ones((4, 4, 4, 13))
TE = {"EchoTime": 0.08}
AP, PA = encoding("j-") | TE, encoding("j") | TE


def without_b0(path):
    for ending in (".bval", ".bvec"):
        table = path.with_suffix(ending)
        np.savetxt(table, np.loadtxt(table, ndmin=2)[:, 1:])
    return path


def grouped(root, **settings):
    """Each scan's name, with how many runs it has and the codes of what was found of the others."""
    groups = with_runs_merged(discover(root).groups, Run(root, root / "out", Options(**settings)))
    return {g.name[7:-4]: (len(g.runs) or 1, *(m.code for m in g.findings)) for g in groups}


APART, NOTED = (1, "runs-kept-apart"), (1, "runs-mergeable")
LONGER = {"EchoTime": 0.09}


@pytest.mark.finding("runs-kept-apart", case="echo times")
@pytest.mark.parametrize(
    ("runs", "expected"),
    [
        pytest.param({"acq-x_dir-AP": AP, "acq-x_dir-PA": PA}, {"acq-x": (2,)}, id="opposite"),
        pytest.param({"run-1": TE, "run-2": LONGER}, {"run-1": APART, "run-2": APART}, id="echo times"),
        pytest.param({"rec-a": TE, "rec-b": TE}, {"rec-a": (1,), "rec-b": (1,)}, id="one scan twice"),
        pytest.param({"": TE, "run-2": TE}, {"acq-merged": (2,)}, id="a run has the name"),
        pytest.param(
            {"dir-AP": AP, "dir-LR": encoding("i") | TE}, {"dir-AP": APART, "dir-LR": APART}, id="no field"
        ),
        pytest.param(
            {f"run-{n}": {"MultipartID": name} for n, name in enumerate(["a_1", "b", "a_1", "b", "c"])},
            {"acq-a1": (2,), "acq-b": (2,), "run-4": (1,)},
            id="multipart",
        ),
    ],
)  # fmt: skip
def test_which_runs_are_merged_and_under_what_name(tmp_path, runs, expected):
    for name, sidecar in runs.items():
        write(tmp_path, f"dwi/{name}_dwi".replace("/_", "/"), TINY, **sidecar)
    assert grouped(tmp_path, dti_merge_runs=True) == expected
    # The flag is suggested to exactly those runs that it would merge.
    plain, count = grouped(tmp_path), sum(n for n, *_ in expected.values() if n > 1)
    assert sorted(plain.values()) == [(1,)] * (len(runs) - count) + [NOTED] * count


def test_opposite_runs_stay_apart_if_nothing_corrects_them(tmp_path):
    write(tmp_path, "dwi/dir-AP_dwi", TINY, **AP)
    write(tmp_path, "dwi/dir-PA_dwi", TINY, **PA)
    apart = {"dir-AP": APART, "dir-PA": APART}
    assert grouped(tmp_path, dti_merge_runs=True, dti_correct_distortion=False) == apart
    without_b0(write(tmp_path, "dwi/dir-PA_dwi", TINY, **PA))
    scans.save(tmp_path / "sub-01/dwi/sub-01_dir-PA_dwi.nii", TINY[..., 1:], HEAD.affine)
    assert grouped(tmp_path, dti_merge_runs=True) == apart


def test_sessions_are_not_merged(tmp_path):
    for name in ("ses-1/dwi/run-1", "ses-1/dwi/run-2", "ses-2/dwi/run-1"):
        write(tmp_path, f"{name}_dwi", TINY)
    assert grouped(tmp_path, dti_merge_runs=True) == {"ses-1": (2,), "ses-2_run-1": (1,)}


def merge(folder, dwi, *others):
    return MergeRuns(dwi=str(dwi), other_dwi=list(map(str, others))).run(cwd=str(folder)).outputs


def still(root, name="dwi/run-1_dwi", **sidecar):
    return write(root, name, acquired(0, volumes=13), **sidecar)


def test_a_tilted_run_with_no_b0_another_gain_and_dropout_joins_the_first(tmp_path, monkeypatch):
    """Its slab is tilted by 12°, the head has turned by 8° more, and it has other voxels."""
    monkeypatch.setattr("tests.moving_head.VOXEL", 3.6)
    head = MovingHead(SHELL, np.array([3.0, -2, 1]), np.array([0, 0, 20.0]), shape=(42, 46, 32))
    values, tilt = 1.6 * np.moveaxis(head.signal(5), 0, -1), np.eye(4)
    values[:, :, 15, 4] *= 0.4
    tilt[:3, :3] = Rotation.from_rotvec([0, 0, -12], degrees=True).as_matrix()
    other = without_b0(write(tmp_path, "dwi/run-2_dwi", values, **TE))
    scans.save(other, values[..., 1:], tilt @ head.affine)
    made = merge(tmp_path, first := still(tmp_path, **TE), other)
    assert made.record["Volumes"] == [13, 12] and not made.record.get("Warnings")
    assert made.record["Gains"][1] == pytest.approx(1.6, rel=0.015)
    assert made.record["Noises"] == pytest.approx([NOISE, 1.6 * NOISE], rel=0.1)
    rows = read_table(tmp_path / "confounds.tsv")[13:]
    assert [n for n, row in enumerate(rows) if int(row["outlier_slices"])] == [3]
    assert np.degrees(float(rows[0]["rot_z"])) == pytest.approx(8, abs=0.4)

    weights = {name: getattr(made, name) for name in ("run_lengths", "run_weights", "run_noise")}
    series = {f"corrected_{name}": getattr(made, name) for name in ("dwi", "bval", "bvec")}
    errors = []
    for more in ({}, weights | series | {"acquired_noise": made.noise}):
        tensors = scans.in_world(
            FitTensors(dwi=str(first), **more).run(cwd=str(tmp_path)).outputs.tensor
        )
        cosines = abs((dti.tensor_maps(np.moveaxis(tensors, -1, 0)).v1 * HEAD.fibre).sum(0))
        errors.append(np.median(np.degrees(np.arccos(cosines[HEAD.white].clip(0, 1)))))
    assert errors[1] < 0.8 * errors[0] < 2


@pytest.mark.finding("run-left-out", "run-echo-time-unknown")
def test_a_run_that_cannot_be_merged_is_left_out_and_named(tmp_path):
    noise = np.random.default_rng(0).uniform(0.3, 1, HEAD.shape)[..., None]
    ball = np.linalg.norm(HEAD.places, axis=0)[..., None] < 55
    stranger = write(tmp_path, "dwi/run-2_dwi", 1000 * ball * noise * np.exp(-1e-3 * SHELL.bvals))
    opposite = still(tmp_path, "dwi/run-3_dwi", **PA)
    made = merge(tmp_path, still(tmp_path, **AP), stranger, opposite)
    assert made.record["Runs"] == ["sub-01_run-1_dwi.nii"]
    _, first, second = made.record["Warnings"]
    assert "run-2" in first and "same brain" in first and "another phase encoding" in second


def test_the_interface_refuses_another_echo_time_and_a_repeated_run(tmp_path):
    first = still(tmp_path, **TE)
    with pytest.raises(InputError, match=r"0\.09 s"):
        merge(tmp_path, first, still(tmp_path, "dwi/run-2_dwi", **LONGER))
    with pytest.raises(InputError, match="twice"):
        merge(tmp_path, first, first)


def test_the_builder_takes_further_runs(tmp_path):
    workflow = init_dti_wf(dti_merge_runs=True, dti_denoise="none", report=False)
    other = write(tmp_path, "dwi/run-2_dwi", np.moveaxis(HEAD.signal(7), 0, -1), **TE)
    workflow.base_dir, inputs = str(tmp_path), workflow.inputs.inputnode
    inputs.dwi, inputs.other_dwi = str(still(tmp_path, **TE)), [str(other)]
    (fit,) = (node for node in workflow.run().nodes if node.name == "fit")
    assert fit.result.outputs.record["VolumesUsed"] == 26


def counted(folder):
    return [scan.name for scan in current_scans(find_scans(folder / "out"), folder / "bids")[0]]


@pytest.mark.obeys("runs-mergeable")
def test_opposite_runs_in_the_app_under_a_plugin_and_on_resuming(tmp_path, monkeypatch):
    readout = 0.08
    for name, sign, direction in (("AP", -1, "j-"), ("PA", 1, "j")):
        values = acquired(sign, readout, 13) * (1.3 if sign > 0 else 1)
        write(
            tmp_path / "bids", f"dwi/dir-{name}_dwi", values, **encoding(direction, readout), **TE
        )
    flags = ("--dti-denoise", "none", "--nprocs", 1)
    assert "--dti-merge-runs" in succeeded(run_app(tmp_path, *flags)).log
    single = ScanFiles(tmp_path / "out", "dti", {"sub": "01", "dir": "AP"}).summary()
    assert (
        "runs-mergeable" in single["NoteCodes"] and "runs-mergeable" not in single["WarningCodes"]
    )

    (plugin := tmp_path / "plugin.yml").write_text("plugin: MultiProc\n")
    succeeded(run_app(tmp_path, *flags, "--dti-merge-runs", "--use-plugin", plugin))
    assert counted(tmp_path) == ["sub-01"]
    folder = tmp_path / "out/sub-01/dwi"
    summary = json.loads((folder / "sub-01_desc-dti_qc.json").read_text())
    assert len(summary["Sources"]) == 6 and len(summary["MergedRuns"]) == 2
    assert "merged with sub-01_dir-PA_dwi.nii (13 volumes)" in describe(summary, "dti")[0]
    assert not summary["QualityWarnings"]
    runs = [row["run"] for row in read_table(folder / "sub-01_desc-confounds_timeseries.tsv")]
    assert runs == ["sub-01_dir-AP_dwi.nii"] * 13 + ["sub-01_dir-PA_dwi.nii"] * 13

    monkeypatch.setattr("tests.distorted_head.NOISE", 0)
    clean = np.moveaxis(acquired.__wrapped__(0, volumes=13), -1, 0)
    truth = dti.tensor_maps(dti.fit_tensors(HEAD.series(clean)).tensors).md
    warped = INNER & (abs(np.gradient(readout * hertz(), axis=1)) > 0.2)
    merged, *alone = (
        np.std(
            (scans.in_world(folder / f"sub-01_{n}model-tensor_param-md_dwimap.nii.gz") - truth)[
                warped
            ]
        )
        for n in ("", "dir-AP_", "dir-PA_")
    )
    assert merged < min(alone) / np.sqrt(2)

    succeeded(run_app(tmp_path, *flags))
    assert counted(tmp_path) == ["sub-01_dir-AP", "sub-01_dir-PA"]
    (weights,) = (tmp_path / "out/work").rglob("run_weights.nii")
    made = weights.stat().st_mtime_ns
    succeeded(run_app(tmp_path, *flags, "--dti-merge-runs"))
    assert counted(tmp_path) == ["sub-01"] and weights.stat().st_mtime_ns == made
    stretch = np.gradient(readout * hertz(), axis=1)
    ap, pa = np.moveaxis(scans.in_world(weights), -1, 0)
    assert np.corrcoef((pa - ap)[INNER], stretch[INNER])[0, 1] > 0.85


def test_a_run_that_failed_alone_is_no_failure_once_merged(tmp_path):
    still(tmp_path / "bids", **TE)
    values = np.moveaxis(HEAD.signal(7), 0, -1)
    scans.save(
        without_b0(write(tmp_path / "bids", "dwi/run-2_dwi", values, **TE)),
        values[..., 1:],
        HEAD.affine,
    )
    ScanFiles(tmp_path / "out", "dti", {"sub": "01", "run": "2"}).note_outcome(
        "It has no b = 0 volume.", ["bids:raw:sub-01/dwi/sub-01_run-2_dwi.nii"]
    )
    succeeded(run_app(tmp_path, "--dti-merge-runs", "--nprocs", 1))
    assert counted(tmp_path) == ["sub-01"]
