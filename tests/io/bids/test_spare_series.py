"""Images that share a scan's name, and sources that change after a run."""

import pytest

from qsmflow.io.bids.discovery import discover
from tests import scans
from tests.io.bids.test_neighbouring_files import QUICK, rows_of, touch
from tests.scans import run_app, succeeded, write_gre


@pytest.mark.parametrize(
    ("times", "other"),
    [
        (scans.TIMES, "T2starw"),
        (scans.TIMES, "part-mag_T2starw"),
        (scans.TIMES, "echo-2_T2starw"),
        ((0.02,), "T2starw"),
        (scans.TIMES, "echo-1_inv-1_part-phase_MP2RAGE"),
    ],
)
def test_a_spare_image_is_skipped(tmp_path, times, other):
    anat = write_gre(tmp_path, times=times, suffix="T2starw")
    touch(anat, f"sub-01_{other}.nii.gz")
    found = discover(tmp_path)
    assert [len(group.files) for group in found.groups] == [2 * len(times)]
    assert [path.name for path, _ in found.skipped] == [f"sub-01_{other}.nii.gz"]


def test_freesurfers_folder_under_another_name_is_named(tmp_path):
    write_gre(tmp_path / "bids")
    touch(tmp_path, "fs/bert/mri/aseg.mgz")
    result = succeeded(run_app(tmp_path, "--derivatives", tmp_path / "fs", "--dry-run"))
    assert "bert/mri/aseg.mgz, but none under the name sub-01" in result.log


def test_maps_from_before_a_corrected_echo_time_give_no_numbers(tmp_path):
    anat = write_gre(tmp_path / "bids")
    succeeded(run_app(tmp_path, *QUICK))
    assert "changed" not in succeeded(run_app(tmp_path, level="group")).log
    for path in anat.glob("*echo-2*.json"):
        scans.edit_json(path, EchoTime=0.0091)
    result = succeeded(run_app(tmp_path, level="group"))
    assert "has changed" in result.log and not rows_of(result.out / "group_regions.tsv")
