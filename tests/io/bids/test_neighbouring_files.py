"""Masks, segmentations and other series that lie beside a scan."""

import csv
import json
import shutil

import numpy as np
import pytest

from qsmflow import InputError
from qsmflow.io.bids.discovery import discover
from qsmflow.io.bids.supplied_masks import find_brain_mask, read_brain_mask
from qsmflow.io.files.nifti import open_image
from qsmflow.io.files.tsv import read_label_names
from qsmflow.io.labels.search import find_label_sets
from qsmflow.reports.methods import describe
from qsmflow.simulate import head as phantom
from tests import scans
from tests.scans import assert_refused, run_app, succeeded, write_gre

QUICK = ("--inversion", "tkd")


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines(), delimiter="\t"))


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(b"x")


def file_for(root, suffix, description=None):
    """The brain mask or the main segmentation of a gradient-echo scan's first run."""
    scan = ([root], {"sub": "01", "run": "1"}, "anat")
    if suffix == "mask":
        return find_brain_mask(*scan)
    return next((s.path for s in find_label_sets(*scan, description).sets if s.is_main), None)


def test_a_t1_pipelines_folder_serves_for_mask_and_regions(tmp_path):
    write_gre(tmp_path / "bids")
    fine, anat = phantom.make_head((2, 2, 2)), tmp_path / "t1/sub-01/anat"
    scans.save(anat / "sub-01_desc-brain_mask.nii.gz", fine.brain, fine.affine)
    scans.save(anat / "sub-01_dseg.nii.gz", fine.brain, fine.affine)
    scans.save(anat / "sub-01_desc-aseg_dseg.nii.gz", fine.labels * fine.brain, fine.affine)
    (tmp_path / "t1/desc-aseg_dseg.tsv").write_text(
        f"index\tname\n{phantom.PALLIDUM}.0\tpallidum\n"
    )
    result = succeeded(run_app(tmp_path, "--derivatives", tmp_path / "t1", *QUICK))
    found, true = result.image("desc-brain_mask") > 0, scans.small_head().brain
    assert 2 * (found & true).sum() / (found.sum() + true.sum()) > 0.96
    assert result.sidecar()["Processing"]["Mask"]["Method"] == "given"
    assert "pallidum" in {row["region"] for row in rows_of(next(result.out.rglob("*_regions.tsv")))}


def test_a_mask_elsewhere_in_world_space_is_refused(tmp_path):
    head = scans.small_head()
    scan = open_image(scans.save(tmp_path / "scan.nii", head.chi))
    mask = scans.save(tmp_path / "far.nii", head.brain[2:], head.affine + 170 * np.eye(4, k=3))
    with pytest.raises(InputError, match=r"far\.nii.*does not lie on.*scan\.nii"):
        read_brain_mask(mask, scan)


@pytest.mark.parametrize(
    ("names", "suffix", "description", "chosen"),
    [
        (["echo-1_part-mag_desc-brain_mask"], "mask", None, 0),
        (["echo-2_desc-brain_mask", "echo-1_desc-brain_mask"], "mask", None, 1),
        (["desc-ribbon_mask", "space-MNI_desc-brain_mask", "mask"], "mask", None, 2),
        (["run-2_desc-brain_mask"], "mask", None, None),
        (["dseg", "desc-aparcaseg_dseg", "desc-aseg_dseg"], "dseg", None, 2),
        (["dseg", "desc-aparcaseg_dseg", "desc-aseg_dseg"], "dseg", "aparcaseg", 1),
        (["dseg", "seg-mine_dseg"], "dseg", None, 0),
    ],
)
def test_which_file_fits_a_scan(tmp_path, names, suffix, description, chosen):
    files = [f"sub-01/anat/sub-01_{name}.nii.gz" for name in names]
    touch(tmp_path, *files)
    found = file_for(tmp_path, suffix, description)
    assert found == (None if chosen is None else tmp_path / files[chosen])


@pytest.mark.finding("segmentation-not-found")
def test_a_tie_names_the_setting_that_breaks_it(tmp_path):
    write_gre(tmp_path / "bids")
    for name in "ab":
        path = tmp_path / f"seg/sub-01/anat/sub-01_desc-{name}_dseg.nii.gz"
        scans.save(path, scans.small_head().labels)
    flags = ("--derivatives", tmp_path / "seg", "--dry-run")
    succeeded(run_app(tmp_path, *flags))  # each gets its rows
    flags += ("--reference-labels", phantom.FLUID)
    assert_refused(run_app(tmp_path, *flags), "desc-a", "desc-b", "--segmentation-desc")
    succeeded(run_app(tmp_path, *flags, "--segmentation-desc", "b"))
    result = run_app(tmp_path, *flags[:3], "--segmentation-desc", "c")
    assert "gets no regions" in succeeded(result).log


@pytest.mark.parametrize(
    "text",
    [
        "index\tname\n1.0\tcaudate\n11101.0\tpallidum, left\n",
        'index,name\n1,caudate\n1.1101e4,"pallidum, left"\n',
        "My atlas\n\n;Name;Index\n0;caudate;1,0\n1;pallidum, left;11101,0\n",
        'index,name\n1,caudate\n11101,"pallidum,\nleft"\n',
        'index\tname\n1\t"caudate\n11101\tpallidum,\xa0left\n',
    ],
)
def test_label_tables_as_other_programs_save_them(tmp_path, text):
    (path := tmp_path / "dseg.tsv").write_text(text, "utf-8")
    assert read_label_names(path) == {1: "caudate", 11101: "pallidum, left"}
    path.write_text("index\tname\n1.5\tcaudate\n")
    with pytest.raises(InputError, match=r"line 2 .*1\.5"):
        read_label_names(path)


def test_series_that_were_never_for_qsm_are_skipped_with_the_reason(tmp_path):
    anat = write_gre(tmp_path / "bids")
    others = {
        "sub-01_rec-norm_echo-1_part-mag_MEGRE.nii.gz": "no part-phase",
        "sub-01_acq-psir_part-real_T1w.nii.gz": "no part-phase",
        "sub-01_inv-1_part-phase_MP2RAGE.nii.gz": "inversion recovery",
    }
    touch(anat, *others)
    found = discover(tmp_path / "bids")
    assert [group.name for group in found.groups] == ["sub-01"]
    assert all(others[path.name] in reason for path, reason in found.skipped)
    assert len(found.skipped) == len(others)
    assert "Skipped" in succeeded(run_app(tmp_path, "--dry-run")).log


@pytest.mark.finding("source-missing", "sources-all-missing")
def test_the_group_counts_a_renamed_scan_once_and_sees_mixed_methods(tmp_path):
    anat = write_gre(tmp_path / "bids")
    write_gre(tmp_path / "bids", stem="sub-03", MagneticFieldStrength=None)
    assert run_app(tmp_path, *QUICK).status == 1
    shutil.rmtree(tmp_path / "bids/sub-03")
    for path in list(anat.iterdir()):
        path.rename(path.with_name(path.name.replace("sub-01_", "sub-01_run-1_")))
    succeeded(run_app(tmp_path, *QUICK, "--reference", "none"))

    result = succeeded(run_app(tmp_path, level="group"))
    for name in ("qc", "regions"):
        assert {row["scan"] for row in rows_of(result.out / f"group_{name}.tsv")} == {
            "sub-01_run-1"
        }
    for text in (result.log, (result.out / "group.html").read_text()):
        assert "sub-01 (qsm) is left out" in text and "sub-03 (qsm) is left out" in text
        assert "alike" not in text

    result = succeeded(run_app(tmp_path, level="group", bids=tmp_path / "elsewhere"))
    assert len(rows_of(result.out / "group_qc.tsv")) == 3
    assert "all are kept" in result.log and "not all made alike" in result.log


def test_a_warning_about_the_files_reaches_log_sidecar_report_and_group(tmp_path):
    write_gre(tmp_path / "bids", Manufacturer="GE")
    result = succeeded(run_app(tmp_path, *QUICK))
    succeeded(run_app(tmp_path, level="group"))
    (row,) = rows_of(result.out / "group_qc.tsv")
    assert row["status"] == "warning" and result.log.count("from a GE scanner") == 1
    for text in (
        *result.sidecar()["Warnings"],
        (result.out / "sub-01.html").read_text(),
        row["message"],
    ):
        assert "from a GE scanner" in text


def test_the_methods_print_labels_text_and_corrections(clean_run):
    summary = json.loads(next(clean_run.out.rglob("*_qc.json")).read_text())
    records = summary["Processing"]
    records["Reference"] |= {"Method": "region", "Labels": [11101, 4], "Region": "a/b.nii"}
    records["Inversion"]["Parameters"] |= {
        "norm": "huber",
        "radii": [1.5, 12000],
        "correct_x": True,
    }
    records["Unwrapping"]["Corrections"] = {"correct_slices": "Offsets were removed."}
    text, _ = describe(summary, "qsm")
    for words in (
        "label(s) 11101, 4 of b.nii",
        "norm huber",
        "radii 1.5 12000",
        "Offsets were removed.",
    ):
        assert words in text
    assert "correct x" not in text
