"""A stage that fails costs only the outputs that depend on it."""

import json

import numpy as np
import pytest

from qsmflow.qsm import separation
from tests import atlases, scans
from tests.scans import run_app, succeeded


@pytest.fixture
def unnamed_labels(tmp_path):
    """An atlas whose fault shows only once its voxels are read."""
    scans.write_gre(tmp_path / "bids")
    atlases.write_names(next(atlases.write_atlas(tmp_path / "atlas").glob("*.tsv")), {1: "One"})
    return "--atlas", tmp_path / "atlas"


@pytest.mark.finding("stage-failed")
def test_the_other_maps_are_written_and_say_what_is_missing(tmp_path, unnamed_labels, clean_run):
    result = run_app(tmp_path, *unnamed_labels, "--atlas-space")
    assert result.status == 1 and "Some outputs are missing: sub-01" in result.log
    assert result.log.count("has no name for label") == 1
    assert result.names() == clean_run.names()
    assert np.array_equal(result.image(), clean_run.image())
    assert result.sidecar()["WarningCodes"] == ["stage-failed"]
    page = (result.out / "sub-01.html").read_text("utf-8")
    assert "has no name for label" in page and "registration" not in page
    succeeded(run_app(tmp_path, level="group"))
    assert "stage-failed" in (result.out / "group_qc.tsv").read_text("utf-8")


def test_a_map_that_depends_on_it_is_not_written(tmp_path, unnamed_labels):
    result = run_app(tmp_path, *unnamed_labels, "--reference-labels", 1)
    assert result.status == 1 and not result.names()
    assert "error: sub-01: " in result.log and "has no name for label" in result.log


@pytest.mark.parametrize("flags", [(), ("--use-plugin", "Linear")])
def test_a_rerun_tries_the_stage_again(tmp_path, monkeypatch, flags):
    scans.write_gre(tmp_path / "bids")
    flags = (*flags, "--separation", "r2star", "--inversion", "tkd", "--clean-workdir")
    with monkeypatch.context() as patch:
        patch.setattr(separation, "separate_sources", lambda *_, **__: 1 / 0)
        result = run_app(tmp_path, *flags)
    assert result.status == 1 and "Traceback" not in result.log
    assert "ZeroDivisionError" in next(result.out.rglob("_traceback.txt")).read_text()
    assert "sub-01_Chimap.nii.gz" in result.names()
    assert "sub-01_desc-paramagnetic_Chimap.nii.gz" in succeeded(run_app(tmp_path, *flags)).names()
    assert not json.loads((result.out / "sub-01/anat/sub-01_Chimap.json").read_text())["Warnings"]
