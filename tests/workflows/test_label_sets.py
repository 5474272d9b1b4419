"""Several sets of labels in one run, from the files to the group's tables."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

from qsmflow.interfaces import SummariseQsm
from qsmflow.simulate.atlas import NAMES, true_labels
from tests import atlases, scans
from tests.release.runs import read_table
from tests.scans import run_app, succeeded, write_gre

STEM = "sub-01/anat/sub-01"


def two_lesions():
    head = scans.small_head()
    lesions, (i, j, k) = np.zeros(head.labels.shape, "u1"), np.array(head.labels.shape) // 2
    lesions[i + 2 : i + 4, j : j + 2, k + 3 : k + 5] = lesions[i - 3, j, k + 3] = 1
    return lesions


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A subject with a dseg, FreeSurfer's result and lesions."""
    folder, head = tmp_path_factory.mktemp("sets"), scans.small_head()
    write_gre(folder / "bids")
    labels = folder / "labels"
    scans.save(labels / f"{STEM}_dseg.nii.gz", true_labels(head))
    atlases.write_names(labels / f"{STEM}_dseg.tsv")
    scans.save(labels / f"{STEM}_label-lesion_roi.nii.gz", two_lesions())
    aseg = np.array([0, 11, 50, 12, 51, 13, 52], "i4")[true_labels(head)]
    i, j, k = np.array(aseg.shape) // 2
    aseg[i - 2, j - 2, k], aseg[i + 1, j - 2, k] = 10, 49
    (mri := labels / "sub-01/mri").mkdir()
    for name in ("aseg", "norm"):
        nib.save(nib.MGHImage(aseg, head.affine), mri / f"{name}.mgz")
    return succeeded(run_app(folder, "--derivatives", labels, "--inversion", "tkd"))


def test_each_set_has_its_rows_and_the_main_ones_stay_unambiguous(study):
    rows = read_table(study.out / f"{STEM}_desc-qsm_regions.tsv")
    by_region = {row["region"]: row for row in rows}
    assert len(by_region) == len(rows) and not study.sidecar()["Warnings"]
    assert {int(r["label"]): r["region"] for r in rows if r["label"] != "n/a"} == NAMES
    same = by_region["aseg: Left-Pallidum"]
    assert (same["label_set"], same["label_index"]) == ("aseg", "13")
    assert same["chi_mean"] == by_region["Left Pallidum"]["chi_mean"]
    voxel, chi = abs(np.linalg.det(scans.small_head().affine)), study.image("Chimap")
    for region, count in (("lesion 1", 8), ("lesion 2", 1), ("lesion total", 9)):
        assert float(by_region[region]["label_volume"]) == pytest.approx(count * voxel)
    assert float(by_region["lesion total"]["chi_mean"]) == pytest.approx(
        chi[two_lesions() > 0].mean(), abs=1e-6
    )


def test_the_sidecars_and_the_report_tell_of_each_set(study):
    columns = json.loads((study.out / f"{STEM}_desc-qsm_regions.json").read_text())
    pooled = columns["region"]["Pooled"]
    assert pooled["whole pallidum"] == {"5": "Left Pallidum", "6": "Right Pallidum"}
    assert pooled["aseg: whole pallidum"] == {"13": "Left-Pallidum", "52": "Right-Pallidum"}
    sources = " ".join(study.sidecar()["Sources"])
    assert all(name in sources for name in ("dseg.nii", "dseg.tsv", "roi", "aseg.mgz"))
    assert "norm.mgz" not in sources, "labels on the scan's voxels are not aligned by it"
    page = (study.out / "sub-01.html").read_text("utf-8")
    assert all(
        f'<h3>Regions{title}</h3>\n<div class="quiet">' in page
        for title in ("", ": aseg", ": lesion")
    )
    assert "brain mask" not in study.log


def test_the_group_keeps_sets_apart_and_compares_no_single_lesions(study, tmp_path):
    shutil.copytree(
        study.out.parent, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("work")
    )
    first = tmp_path / f"out/{STEM}_desc-qsm_qc.json"
    repeat = shutil.copy(first, first.with_name("sub-01_run-2_desc-qsm_qc.json"))
    scans.edit_json(repeat, Sources=[], SourceChecksums=[])
    result = succeeded(run_app(tmp_path, level="group"))
    listed = [row["region"] for row in read_table(result.out / "group_regions.tsv")]
    repeats = read_table(result.out / "group_repeatability.tsv")
    scans_of = {(r["label_set"], r["region"]): r["scans"] for r in repeats if r["measure"] == "chi"}
    assert "lesion 1" in listed and set(scans_of.values()) == {"2"}
    assert {("dseg", "whole pallidum"), ("aseg", "aseg: whole pallidum")} < scans_of.keys()
    assert [region for name, region in scans_of if name == "lesion"] == ["lesion total"]
    page = (result.out / "group.html").read_text("utf-8")
    assert "dseg: whole pallidum" in page and "lesion total" in page and "lesion 1" not in page


def test_an_atlas_is_the_main_set_and_drops_no_other(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    head = scans.small_head()
    chi, mask, labels = (
        str(scans.save(tmp_path / f"{name}.nii", values))
        for name, values in (("chi", head.chi), ("mask", head.brain), ("dseg", true_labels(head)))
    )
    summarise = SummariseQsm(
        chi=chi, qsm_mask=mask, segmentation=labels, records={"Atlas": {"Atlas": "Nuclei"}},
        label_sets=[{"name": "Nuclei", "path": labels, "is_main": True}],
    )  # fmt: skip
    rows = summarise.run().outputs.summary["Regions"]
    assert [(r["label"], r["region"], r["label_set"]) for r in rows if r["label_index"] == 1] == [
        (1, "label 1", "Nuclei"), (None, "Nuclei+: label 1", "Nuclei+"),
    ]  # fmt: skip


@pytest.mark.finding("labels-unreadable", "labels-not-used", "segmentation-not-found")
def test_files_that_are_not_used_are_named_and_cost_no_map(tmp_path):
    write_gre(tmp_path / "bids")
    head, labels = scans.small_head(), tmp_path / "labels"
    flags = ("--derivatives", labels, "--dry-run")
    scans.save(labels / f"{STEM}_space-MNI_dseg.nii.gz", head.labels)
    log = succeeded(run_app(tmp_path, *flags)).log
    assert "gets no regions" in log and "space-MNI_dseg.nii.gz, as the space" in log
    scans.save(labels / f"{STEM}_dseg.nii.gz", head.labels)
    scans.save(labels / f"{STEM}_desc-soft_dseg.nii.gz", head.labels / 4)
    log = succeeded(run_app(tmp_path, *flags)).log
    assert "space-MNI_dseg.nii.gz: the space" in log and "'soft' are left out" in log


@pytest.mark.finding("mask-not-supplied")
def test_a_missing_mask_is_named_only_if_others_have_one(tmp_path):
    write_gre(tmp_path / "bids")
    head, labels = scans.small_head(), tmp_path / "labels"
    flags = ("--derivatives", labels, "--dry-run")
    scans.save(labels / f"{STEM}_dseg.nii.gz", head.labels)
    assert "no brain mask" not in succeeded(run_app(tmp_path, *flags)).log
    scans.save(labels / "sub-02/anat/sub-02_desc-brain_mask.nii.gz", head.brain)
    assert "no brain mask" in succeeded(run_app(tmp_path, *flags)).log


@pytest.mark.finding("labels-on-qform")
def test_labels_that_follow_a_qform_which_the_sform_has_left(tmp_path):
    head = scans.small_head()
    moved = head.affine + 3 * np.eye(4, k=3)
    for path in write_gre(tmp_path / "bids").glob("*.nii*"):
        image = nib.Nifti1Image(np.asarray(nib.load(path).dataobj).copy(), moved)
        image.set_qform(head.affine, 1)
        image.set_sform(moved, 2)
        nib.save(image, path)
    for affine, is_wrong in ((head.affine, True), (moved, False)):
        scans.save(tmp_path / f"labels/{STEM}_dseg.nii.gz", head.labels, affine)
        log = succeeded(run_app(tmp_path, "--derivatives", tmp_path / "labels", "--dry-run")).log
        assert ("qform and the sform" in log) == is_wrong
