"""Outputs that no longer belong in a cohort's tables."""

import gzip
import json
import os

import numpy as np
import pytest

from qsmflow.io.bids.derivatives import ABOUT, source_uri
from qsmflow.io.bids.scan_outputs import ScanFiles
from qsmflow.io.files.checksums import checksum
from tests import scans
from tests.io.bids.test_neighbouring_files import rows_of
from tests.scans import run_app, succeeded

REGION = {"label": None, "region": "whole brain", "voxels": 1, "volume": 1.0} | dict.fromkeys(
    ("chi_mean", "chi_sd", "chi_median"), 0.0
)


def image(root, subject, value=1.0, extension=".nii.gz"):
    path = root / f"bids/sub-{subject}/anat/sub-{subject}_part-phase_T2starw{extension}"
    scans.save(path, np.full((4, 4, 4), value), np.eye(4))
    scans.sidecar(path).write_text('{"EchoTime": 0.02}')
    return path


def result_of(root, entities, *sources, **reference):
    path = ScanFiles(root / "out", "qsm", entities).beside_maps("qc.json")
    path.parent.mkdir(parents=True, exist_ok=True)
    (root / f"out/sub-{entities['sub']}.html").touch()
    summary = {
        "Sources": [source_uri(source, root / "bids") for source in sources],
        "SourceChecksums": [checksum(source, root / "bids") for source in sources],
        "Processing": {"Reference": {"Method": "region", **reference}},
        "Quality": {},
        "QualityWarnings": [],
        "Regions": [REGION],
    }
    path.write_text(json.dumps(summary | ABOUT))
    return path


def group(root):
    """The log, each scan's status, and the scans that have numbers."""
    log = succeeded(run_app(root, level="group")).log
    status = {row["scan"]: row["status"] for row in rows_of(root / "out/group_qc.tsv")}
    return log, status, [row["scan"] for row in rows_of(root / "out/group_regions.tsv")]


@pytest.mark.parametrize("extension", [".nii", ".nii.gz"])
@pytest.mark.finding("source-changed")
def test_a_scan_whose_sources_changed_gives_no_numbers(tmp_path, extension):
    paths = {subject: image(tmp_path, subject, extension=extension) for subject in "abcd"}
    labels = scans.save(tmp_path / "my labels/sub-c_dseg.nii.gz", np.ones((4, 4, 4)))
    for subject, path in paths.items():
        result_of(tmp_path, {"sub": subject}, path, *[labels] * (subject == "c"))
    assert set(group(tmp_path)[1].values()) == {"ok"}

    image(tmp_path, "a", 2.0, extension)
    scans.edit_json(scans.sidecar(paths["b"]), EchoTime=0.025)
    scans.save(labels, np.zeros((4, 4, 4)))
    scans.edit_json(scans.sidecar(paths["d"]), InstitutionName="removed")
    if extension == ".nii.gz":
        paths["d"].write_bytes(gzip.compress(gzip.decompress(paths["d"].read_bytes()), 9))
    log, status, with_numbers = group(tmp_path)
    assert status == {"sub-a": "failed", "sub-b": "failed", "sub-c": "failed", "sub-d": "ok"}
    assert with_numbers == ["sub-d"] and log.count("has changed") == 3


@pytest.mark.finding("outputs-superseded")
def test_one_image_under_two_names_counts_once(tmp_path):
    path = image(tmp_path, "a")
    os.utime(result_of(tmp_path, {"sub": "a", "acq": "T2starw"}, path), (0, 0))
    result_of(tmp_path, {"sub": "a"}, path)
    log, _, with_numbers = group(tmp_path)
    assert with_numbers == ["sub-a"] and "sub-a_acq-T2starw (qsm) is left out" in log


def test_a_folder_that_was_set_aside_is_left_out(tmp_path):
    for subject in "ab":
        result_of(tmp_path, {"sub": subject}, image(tmp_path, subject))
    (tmp_path / "out/sub-b").rename(tmp_path / "out/sub-b_excluded")
    assert group(tmp_path)[1] == {"sub-a": "ok"}


@pytest.mark.finding("mixed-regions")
def test_different_references_and_segmentations_are_named(tmp_path):
    for subject, label, name in (("a", 4, "desc-aseg_dseg"), ("b", 3, "dseg")):
        labels = tmp_path / f"sub-{subject}_{name}.nii.gz"
        result_of(tmp_path, {"sub": subject}, image(tmp_path, subject), labels, Labels=[label])
    log = group(tmp_path)[0]
    for words in ("reference-labels 4", "reference-labels 3", "the aseg dseg", "the plain dseg"):
        assert words in log


def test_maps_on_two_grids_of_one_template_cost_only_their_mean(tmp_path):
    for subject, size in (("a", 4), ("b", 5)):
        summary = result_of(tmp_path, {"sub": subject}, image(tmp_path, subject))
        scans.edit_json(summary, Processing={"OutputSpaces": {"Spaces": {"A": {"Space": "A"}}}})
        scans.save(summary.with_name(f"sub-{subject}_space-A_Chimap.nii.gz"), np.ones([size] * 3))
    earlier = scans.save(tmp_path / "out/group_space-A_Chimap.nii.gz", np.ones((4, 4, 4)))
    assert "sub-b_space-A_Chimap" in group(tmp_path)[0]
    assert (tmp_path / "out/group.html").exists() and not earlier.exists()
