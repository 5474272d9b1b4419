"""Codes stand beside the texts, and decide which warning explains which."""

import json
import pickle

import numpy as np
import pytest

from qsmflow.findings import (
    Kind,
    as_entries,
    collecting,
    explained,
    messages_in,
    report,
    warn,
)
from qsmflow.findings.table import field_map, gradient_echo, masks, susceptibility
from qsmflow.io.bids.warning_text import as_shown
from qsmflow.reports import quality
from tests import scans
from tests.scans import run_app, succeeded


def codes(messages):
    return [message.code for message in messages]


@pytest.mark.parametrize("folder", ["study", "B0-study", "fat/wraps at/seems to have moved"])
def test_a_path_explains_nothing_away(folder):
    earlier = gradient_echo.NO_MAGNITUDE.message(path=f"/data/{folder}/phase.nii")
    records = {"Reading": as_entries([earlier])}
    for figures, code in (
        ({"bright_veins": 0.1}, "sign-inverted"),
        ({"tail_ratio": 0.5}, "sign-uncertain"),
        ({"chi_sd": 1.0}, "chi-too-wide"),
    ):
        warnings = quality.warnings_from(figures, records)
        assert codes(warnings) == ["no-magnitude", code]
        assert warnings[1:] == quality.warnings_from(figures, {})


def test_a_cause_removes_its_effect_or_only_its_remedy():
    fat, sign = field_map.FAT_IN_MASK.message(share=0.1), susceptibility.SIGN_INVERTED.message()
    streaks = susceptibility.CHI_STREAKS.message(remedy="alpha")
    assert explained([sign, streaks]) == [sign, streaks] and "--inversion-alpha" in streaks
    kept = explained([fat, sign, streaks, fat])
    assert codes(kept) == ["fat-in-mask", "chi-streaks"]
    assert kept[1] == f"{streaks.symptom} An earlier warning names the likely cause."


def test_codes_survive_a_record_a_pickle_and_the_joining_of_echoes():
    with collecting() as found:
        for echo in (1, 2):
            report(gradient_echo.NO_MAGNITUDE, path=f"/bids/sub-01_echo-{echo}_MEGRE.nii")
        report(masks.MASK_NOT_SUPPLIED, scan="sub-01")
        warn("A user's own.")
    read = messages_in(json.loads(json.dumps(found.as_record())))
    shown = as_shown("/bids", pickle.loads(pickle.dumps(read)))
    assert codes(shown) == ["no-magnitude", "uncoded", "mask-not-supplied"]
    assert [message.kind is Kind.WARNING for message in shown] == [True, True, False]
    assert shown[0].startswith("sub-01_echo-{1,2}_MEGRE.nii has")


@pytest.mark.finding("no-magnitude", "sign-uncertain", "echo-nan-voxels")
def test_a_flipped_scan_with_no_magnitude_in_a_folder_named_after_b0(tmp_path):
    """Its given mask also lacks a part of the brain, which nothing can measure."""
    scans.load_kernels()
    bids, brain = tmp_path / "B0-study", scans.small_head().brain.copy()
    signal = scans.small_signal().conj()
    signal[:, 0, 0, 0] = np.nan
    for path in list(scans.write_gre(bids, signal).glob("*part-mag*")):
        path.unlink()
    brain[: int(np.percentile(np.nonzero(brain)[0], 18))] = False
    mask = scans.save(tmp_path / "mask.nii", brain)
    result = succeeded(run_app(tmp_path, "--brain-mask", mask, bids=bids))
    succeeded(run_app(tmp_path, bids=bids, level="group"))

    (path,) = result.out.glob("sub-01/anat/*_qc.json")
    sidecar, summary = result.sidecar(), json.loads(path.read_text())
    assert {"no-magnitude", "sign-uncertain"} <= set(sidecar["WarningCodes"])
    for document in (sidecar, summary):
        texts = dict(zip(document["WarningCodes"], document["Warnings"], strict=True))
        assert "sign of χ" in texts["sign-uncertain"] and "no magnitude" in texts["no-magnitude"]
        assert document["NoteCodes"] == ["echo-nan-voxels"]
    header, row = (
        line.split("\t") for line in (result.out / "group_qc.tsv").read_text().splitlines()
    )
    cells = dict(zip(header, row, strict=True))
    assert cells["warning_codes"].split(",") == sidecar["WarningCodes"]
    assert cells["note_codes"] == "echo-nan-voxels"
    for name in ("lost_fraction", "coverage", "dark_fraction", "cut_fraction", "ghosting"):
        assert cells[name] == "n/a"
    assert "coherence of its phase stood in" in (result.out / "sub-01.html").read_text("utf-8")
    assert float(cells["mask_coverage"]) > 0.9
