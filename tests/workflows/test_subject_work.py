"""The T1w is registered to a template once for all of a subject's scans, however they are run."""

import json
import multiprocessing
import shutil
import time
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from qsmflow.anatomy.atlas import t1w
from qsmflow.interfaces.shared_work import done_once
from qsmflow.io.files.transforms import write_transform
from qsmflow.simulate import head as phantom
from qsmflow.spaces.transforms import DisplacementField
from qsmflow.spaces.volume import Lattice
from qsmflow.stages import templates
from tests import anatomies, atlases, scans
from tests.anatomies import MOVE, save_on_t1w
from tests.scans import run_app, succeeded

MNI = "MNI152NLin2009cAsym"  # the phantom stands in for it
FLAGS = ("--inversion", "tkd", "--output-spaces", "T1w", MNI)


@pytest.fixture
def registrations(tmp_path, monkeypatch):
    """Two sessions with one T1w. The solvers are replaced by the truth, and the T1w's is counted."""
    for session in "12":
        scans.write_gre(tmp_path / "bids", stem=f"sub-01_ses-{session}")
    save_on_t1w(tmp_path / "bids/sub-01/ses-1/anat/sub-01_ses-1_T1w.nii.gz")
    (calls := tmp_path / "calls").touch()

    def register(_template, _t1w):
        with calls.open("a") as file:
            file.write("x")
        time.sleep(1)  # so that the other scan comes while it is at work
        return SimpleNamespace(to_template=MOVE, to_t1w=MOVE.inverse(), is_reliable=True)

    def unrefined(atlas, chi, _mask, affine, *, start, **_):
        lattices = Lattice(atlas.template.shape, atlas.affine), Lattice(chi.shape, affine)
        there, back = map(DisplacementField.sampling, start, lattices, strict=True)
        return SimpleNamespace(to_template=there, to_scan=back)

    monkeypatch.setattr(t1w, "register_t1w", register)
    monkeypatch.setattr(templates, "register_to_susceptibility", unrefined)
    return lambda: len(calls.read_text())


def pallidum_in_template(path):
    labels, chi = atlases.template_head().labels, scans.load(path)
    pallidum = ndimage.binary_erosion(labels == phantom.PALLIDUM)
    return chi[pallidum].mean() - np.median(chi[labels == phantom.WHITE])


def assert_both_sessions_are_in_the_template(out):
    for session in ("ses-1", "ses-2"):
        path = out / f"sub-01/{session}/anat/sub-01_{session}_space-{MNI}_Chimap.nii.gz"
        assert pallidum_in_template(path) == pytest.approx(0.18, rel=0.15)


@pytest.mark.parametrize("flags", [("--clean-workdir",), ("--use-plugin", "MultiProc")])
def test_once_in_one_command(tmp_path, registrations, flags):
    out = succeeded(run_app(tmp_path, *FLAGS, "--nprocs", 2, *flags)).out
    assert registrations() == 1
    assert_both_sessions_are_in_the_template(out)
    assert sorted(path.name for path in out.glob("sub-01/**/*.h5")) == [
        f"sub-01_ses-1_{way}_mode-image_xfm.h5"
        for way in (f"from-{MNI}_to-T1w", f"from-T1w_to-{MNI}")
    ]
    assert any(out.glob("work/**/*.h5")) == ("--clean-workdir" not in flags)


def test_once_for_two_commands_at_a_time_and_again_only_for_another_t1w(tmp_path, registrations):
    def run(session):
        return succeeded(run_app(tmp_path, *FLAGS, "--session-label", session))

    jobs = [multiprocessing.get_context("fork").Process(target=run, args=(n,)) for n in (1, 2)]
    for job in jobs:
        job.start()
    for job in jobs:
        job.join()
    assert [job.exitcode for job in jobs] == [0, 0] and registrations() == 1
    assert_both_sessions_are_in_the_template(tmp_path / "out")

    shutil.rmtree(next(tmp_path.glob("out/work/*/sub_01_ses_2_qsm")))
    run(2)
    assert registrations() == 1
    save_on_t1w(next(tmp_path.glob("bids/**/*T1w.nii.gz")), 2 * anatomies.t1_weighted())
    run(2)
    assert registrations() == 2


def test_its_failure_costs_only_the_templates_space(tmp_path, registrations, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(t1w, "register_t1w", lambda *_: 1 / 0)
        result = run_app(tmp_path, *FLAGS, "--session-label", 2)
    assert result.status == 1 and not [name for name in result.names() if MNI in name]
    assert {"sub-01_ses-2_Chimap.nii.gz", "sub-01_ses-2_space-T1w_Chimap.nii.gz"} <= {
        *result.names()
    }
    result = succeeded(run_app(tmp_path, *FLAGS, "--session-label", 2))
    assert f"sub-01_ses-2_space-{MNI}_Chimap.nii.gz" in result.names()


def test_smripreps_transform_is_reused(tmp_path, registrations):
    anat = tmp_path / "smriprep/sub-01/anat"
    save_on_t1w(anat / "sub-01_desc-preproc_T1w.nii.gz", move=MOVE.inverse())
    write_transform(anat / f"sub-01_from-T1w_to-{MNI}_mode-image_xfm.h5", MOVE.inverse())
    result = succeeded(run_app(tmp_path, *FLAGS, "--derivatives", tmp_path / "smriprep"))
    assert registrations() == 0 and "was supplied, in" in (result.out / "sub-01.html").read_text()
    assert_both_sessions_are_in_the_template(result.out)


def test_shared_results_that_are_damaged_are_made_again(tmp_path):
    def scan(name):
        (folder := tmp_path / name).mkdir()

        def compute():
            (folder / "result").write_text(name)
            return {"files": {"one": str(folder / "result")}}

        path = done_once(tmp_path / "shared", folder, compute)["files"]["one"]
        assert path == str(folder / "result")
        return (folder / "result").read_text()

    assert [scan("first"), scan("second")] == ["first", "first"]
    (tmp_path / "shared/result").write_text("")
    assert [scan("third"), scan("fourth")] == ["third", "third"]


def test_the_real_solvers_bring_both_modalities_to_one_grid(tmp_path):
    scans.write_gre(tmp_path / "bids")
    scans.write_dwi(tmp_path / "bids")
    save_on_t1w(tmp_path / "bids/sub-01/anat/sub-01_T1w.nii.gz")
    flags = ("--atlas", "--atlas-space", "--output-spaces", MNI, f"{MNI}:res-6")
    result = succeeded(run_app(tmp_path, *flags))
    anat = result.out / "sub-01/anat"
    assert pallidum_in_template(anat / f"sub-01_space-{MNI}_Chimap.nii.gz") == pytest.approx(
        0.18, rel=0.1
    )
    labels, true = (
        scans.load(next(anat.glob("*dseg.nii.gz"))),
        atlases.true_labels(scans.small_head()),
    )
    assert np.mean(labels[true > 0] == true[true > 0]) > 0.75
    chi, rd = (
        nib.load(next(result.out.glob(f"sub-01/*/*res-6*{end}.nii.gz")))
        for end in ("Chimap", "rd_dwimap")
    )
    assert chi.shape == rd.shape and np.array_equal(chi.affine, rd.affine)
    about = json.loads((anat / "sub-01_Chimap.json").read_text())
    assert about["Processing"]["Atlas"]["ByT1w"] and not about["Warnings"]
    assert scans.validator_errors(result.out) == []
    succeeded(run_app(tmp_path, level="group"))
    assert (result.out / f"group_space-{MNI}_Chimap.nii.gz").exists()
