"""Fields under --derivatives, and what reruns leave in the output folder."""

import json
import shutil

import numpy as np
import pytest
from scipy import ndimage

from tests import scans
from tests.scans import assert_refused, run_app, succeeded

QUICK = ("--inversion", "tkd")
FROM_TOTAL = (*QUICK, "--background", "vsharp")


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    scans.write_gre(folder / "bids")
    return succeeded(run_app(folder, *QUICK, "--save-intermediate"))


@pytest.fixture
def earlier(tmp_path, first):
    scans.write_gre(tmp_path / "bids")
    shutil.copytree(first.out, tmp_path / "earlier", ignore=shutil.ignore_patterns("work"))
    return scans.Result(0, "", "", tmp_path / "earlier")


def test_a_total_field_is_eroded_once_and_its_local_field_is_written(tmp_path, earlier):
    flags = ("--derivatives", earlier.out, "--save-intermediate")
    result = succeeded(run_app(tmp_path, *FROM_TOTAL, *flags))
    assert "Unwrapping" not in result.sidecar()["Processing"] and "warning" not in result.log
    for name in ("Chimap", "desc-local_fieldmap", "desc-qsm_mask"):
        assert np.allclose(result.image(name), earlier.image(name), atol=1e-3)

    users = scans.save(result.out / "sub-01/anat/sub-01_swi.nii.gz", result.image())
    result = succeeded(run_app(tmp_path, *QUICK, "--derivatives", earlier.out))
    assert users.exists() and not list(result.out.glob("sub-01/fmap/*"))


@pytest.mark.finding("mask-wider-than-field")
def test_a_total_field_is_used_only_where_it_was_measured(tmp_path, earlier):
    path = earlier.path("desc-total_fieldmap")
    total = scans.load(path)
    kept = ndimage.binary_erosion(total != 0, iterations=2)
    scans.save(path, (total * kept).astype("f4"))
    result = succeeded(run_app(tmp_path, *FROM_TOTAL, "--derivatives", earlier.out))
    assert "at its surface" in result.log
    assert scans.difference(result.image(), earlier.image(), result.image() != 0) < 0.5


@pytest.mark.finding("sidecar-overridden")
def test_a_field_keeps_its_warnings_and_must_be_of_this_scan(tmp_path, earlier):
    sidecar = scans.sidecar(earlier.path("desc-local_fieldmap"))
    flags = (*QUICK, "--derivatives", earlier.out)
    assert_refused(
        run_app(tmp_path, *flags, "--echo-times", 0.004, 0.008, 0.012), "SourceEchoTimes"
    )
    assert_refused(run_app(tmp_path, *flags, "--field-strength", 7), "MagneticFieldStrength")
    mask = ("--brain-mask", earlier.path("desc-brain_mask"))
    assert "is not used" in succeeded(run_app(tmp_path, *flags, *mask, "--dry-run")).log

    scans.edit_json(sidecar, Processing={"Unwrapping": {"Warnings": ["The head moved."]}})
    path = earlier.path("desc-local_fieldmap")
    scans.save(path, (scans.load(path) / 127.7).astype("f4"))
    warnings = " ".join(succeeded(run_app(tmp_path, *flags)).sidecar()["Warnings"])
    assert "The head moved." in warnings and "too little to be in Hz" in warnings

    scans.write_gre(tmp_path / "bids", scans.small_signal().conj())
    assert "has changed since" in run_app(tmp_path, *flags).log


@pytest.mark.finding("relaxation-rate-implausible")
def test_r2_is_never_another_subjects_nor_the_last_runs(tmp_path):
    scans.write_gre(tmp_path / "bids")
    shape, flags = scans.small_head().labels.shape, (*QUICK, "--separation", "r2prime")
    t2 = scans.save(tmp_path / "sub-01_T2map.nii", np.full(shape, 0.025, "f4"))
    result = succeeded(run_app(tmp_path, *flags, "--r2-map", t2))
    assert "only χ split by its sign" in result.log

    written = result.path("R2map")
    assert "no _MESE" in run_app(tmp_path, *flags, "--derivatives", result.out).log
    assert "would overwrite" in run_app(tmp_path, *flags, "--r2-map", written).log
    scans.sidecar(t2).write_text(json.dumps({"Units": "ms"}))
    assert "no tissue has" in run_app(tmp_path, *flags, "--r2-map", t2).log.partition("error")[2]
    scans.write_gre(tmp_path / "bids", stem="sub-02")
    assert "--r2-map is one file" in run_app(tmp_path, *flags, "--r2-map", t2).log
