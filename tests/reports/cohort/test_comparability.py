"""The group level says when its scans were not acquired or processed alike."""

import json
import shutil

import pytest

from tests.release.runs import read_table
from tests.scans import run_app, succeeded, write_gre


@pytest.fixture
def pair(clean_run, tmp_path):
    """Two subjects with the same outputs, and a function that changes the second one's summary."""
    out = tmp_path / "out"
    for subject in ("sub-01", "sub-02"):
        (out / subject / "anat").mkdir(parents=True)
    shutil.copy(clean_run.out / "dataset_description.json", out)
    text = (clean_run.out / "sub-01/anat/sub-01_desc-qsm_qc.json").read_text()
    (out / "sub-01/anat/sub-01_desc-qsm_qc.json").write_text(text)

    def group_with(**changed):
        second = json.loads(text.replace("sub-01", "sub-02")) | changed
        (out / "sub-02/anat/sub-02_desc-qsm_qc.json").write_text(json.dumps(second))
        return succeeded(run_app(tmp_path, level="group")).log, read_table(out / "group_qc.tsv")

    return group_with


@pytest.mark.parametrize(
    ("changed", "column", "values"),
    [
        ({"VoxelSize": [4.0, 4.0, 2.0]}, "voxel_size", ["4 4 4", "4 4 2"]),
        ({"SourceEchoTimes": [0.004, 0.009]}, "echo_times", ["0.004 0.009 0.014", "0.004 0.009"]),
        ({"MagneticFieldStrength": 7.0}, "field_strength", ["3", "7"]),
    ],
)
@pytest.mark.finding("mixed-protocols")
def test_another_protocol_is_named_and_tabled(pair, changed, column, values):
    log, rows = pair(**changed)
    assert log.count("scans differ in") == 1 and f"the column {column} of" in log
    assert [row[column] for row in rows] == values


def test_rounding_and_a_vendors_own_three_tesla_are_one_protocol(pair):
    log, _ = pair(MagneticFieldStrength=2.894, VoxelSize=[4.01, 4, 4])
    assert "differ" not in log and "alike" not in log


@pytest.mark.parametrize(
    ("flags", "setting"),
    [
        (("--inversion-alpha", "0.002"), "inversion-alpha 0.002"),
        (("--no-inversion-weighted",), "inversion-weighted false"),
        (("--mask-threshold", "0.6"), "mask-threshold 0.6"),
    ],
)
@pytest.mark.finding("mixed-processing")
def test_another_setting_is_named_and_tabled(clean_run, tmp_path, flags, setting):
    shutil.copytree(clean_run.out.parent / "bids", tmp_path / "bids")
    shutil.copytree(clean_run.out, tmp_path / "out", ignore=shutil.ignore_patterns("work"))
    write_gre(tmp_path / "bids", stem="sub-02")
    succeeded(run_app(tmp_path, "--participant-label", "02", *flags))
    result = succeeded(run_app(tmp_path, level="group"))
    first, second = (row["settings"].split(", ") for row in read_table(result.out / "group_qc.tsv"))
    assert set(second) - set(first) == {setting} and "inversion tv-texture" in first
    assert "not all made alike" in result.log and setting in result.log


def test_the_methods_text_says_that_the_map_draws_on_the_magnitude(clean_run, tmp_path):
    assert "was taken from the magnitude" in (clean_run.out / "sub-01.html").read_text()
    write_gre(tmp_path / "bids")
    result = succeeded(run_app(tmp_path, "--inversion-edge-fraction", "0"))
    assert "not independent" not in (result.out / "sub-01.html").read_text()
