import json
import re
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from tests import scans
from tests.scans import assert_refused, run_tool, succeeded


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    anat = scans.write_gre(tmp_path / "bids")
    return sorted(anat.glob("*phase*.gz")), sorted(anat.glob("*mag*.gz"))


def test_the_verbs_in_a_row_give_the_apps_map(files, clean_run):
    echoes = ["--phase", *files[0], "--magnitude", *files[1]]
    shared = ["--mask", "good.nii", "--noise", "noise.nii"]
    for words in (
        [
            "mask",
            "brain.nii",
            "--out-reliable",
            "good.nii",
            "--out-quality",
            "quality.nii",
            *echoes,
        ],
        ["fieldmap", "total.nii.gz", "--mask", "good.nii", "--out-noise", "noise.nii", *echoes],
        ["background", "total.nii.gz", "local.nii", "--out-mask", "valid.nii", *shared],
        ["invert", "local.nii", "raw.nii", "--magnitude", files[1][1], "--nprocs", 1, *shared],
        ["reference", "raw.nii", "chi.nii", "--mask", "valid.nii"],
        [
            "r2star",
            "r2.nii",
            "--out-t2star",
            "t2.nii",
            "--mask",
            "brain.nii",
            "--magnitude",
            *files[1][::-1],
        ],
    ):
        succeeded(run_tool(*words))
    for name, ending in (("chi", "Chimap"), ("r2", "R2starmap"), ("t2", "T2starmap")):
        assert scans.difference(scans.load(f"{name}.nii"), clean_run.image(ending)) < 1e-4
    assert 0.5 < scans.load("quality.nii").max() <= 1
    scores = json.loads(
        succeeded(
            run_tool(
                "metrics",
                "chi.nii",
                clean_run.path(),
                "--mask",
                "valid.nii",
                "--labels",
                "brain.nii",
            )
        ).printed
    )
    assert scores["xsim"] == pytest.approx(1)
    assert [region["label"] for region in scores["regions"]] == [1]


def test_a_field_in_hertz_and_what_inversion_needs(files, tmp_path):
    head = scans.small_head()
    mask = scans.save(tmp_path / "mask.nii", head.brain)
    field = scans.save(
        tmp_path / "field.nii", 127.73 * scans.qsm.dipole_field(head.chi, head.geometry)
    )
    scans.sidecar(field).write_text('{"Units": "Hz"}')
    words = ["invert", field, "chi.nii", "--mask", mask, "--method", "fansi-tv"]
    assert_refused(run_tool(*words), "field.nii", "--field-strength")
    assert_refused(run_tool(*words, "--field-strength", 3), "--echo-times")
    assert_refused(run_tool(*words, "--threshold", 0.1), "no setting 'threshold'")
    succeeded(run_tool(*words, "--field-strength", 3, "--echo-times", 0.005))
    assert scans.pallidum_contrast(scans.load("chi.nii")) == pytest.approx(0.18, rel=0.05)


def test_an_output_never_replaces_an_input(files, tmp_path):
    before = files[1][0].read_bytes()
    assert_refused(
        run_tool("mask", files[1][0], "--phase", *files[0], "--magnitude", *files[1]), "overwrite"
    )
    assert files[1][0].read_bytes() == before
    assert_refused(
        run_tool("reference", "absent.nii", "out.nii", "--mask", files[1][0]), "absent.nii"
    )


def test_an_empty_map_is_not_written(files, tmp_path):
    zeros = scans.save(tmp_path / "zeros.nii", np.zeros(scans.small_head().brain.shape))
    mask = scans.save(tmp_path / "mask.nii", scans.small_head().brain)
    assert_refused(
        run_tool("invert", zeros, "chi.nii", "--mask", mask, "--method", "tv"),
        "empty or not finite",
    )
    assert not (tmp_path / "chi.nii").exists()


def test_the_demo_keeps_off_a_real_dataset(files, tmp_path):
    assert_refused(run_tool("demo", tmp_path), "not the demo's")
    shutil.rmtree(tmp_path / "bids")
    printed = succeeded(run_tool("demo", tmp_path)).printed
    assert float(re.search(r"white matter: (\S+) ppm", printed)[1]) == pytest.approx(0.18, rel=0.03)
    assert Path(re.search(r"Susceptibility map: (.+)", printed)[1]).exists()


def test_a_field_with_no_units_or_axes_is_not_taken_on_trust(files, tmp_path):
    head = scans.small_head()
    values = 298 * scans.qsm.dipole_field(head.chi, head.geometry)
    for name, volume in (("field.nii", values), ("mask.nii", head.brain.astype("u1"))):
        image = nib.Nifti1Image(volume, head.affine)
        image.set_sform(head.affine, "mni")
        nib.save(image, name)
    words = ["invert", "field.nii", "chi.nii", "--mask", "mask.nii", "--method", "tv"]
    assert_refused(run_tool(*words), "--units Hz")
    assert (
        "template's axes" in succeeded(run_tool(*words, "--units", "Hz", "--field-strength", 7)).log
    )
    assert scans.pallidum_contrast(scans.load("chi.nii")) == pytest.approx(0.18, rel=0.05)
