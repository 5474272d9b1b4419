import json
import shutil
from pathlib import Path

import pytest

from qsmflow.io.bids.warning_text import join_repeats, relative_to
from tests import scans
from tests.scans import run_app, succeeded, write_gre


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("/a (1)/sub-01/x and /a (1)/y.json differ.", "sub-01/x and y.json differ."),
        ("/b/a (1)/x is elsewhere", None),
        ("/a (1)-labels/x is beside it", None),
        ("/a (1) has no scan", None),
    ],
)
def test_only_paths_inside_the_dataset_are_shortened(text, expected):
    assert relative_to(Path("/a (1)"), text) == (expected or text)


def test_only_true_repeats_are_joined():
    repeats = [f"s_echo-{n}_part-{part}_X is odd" for n in (1, 2) for part in ("mag", "phase")]
    others = ["s_echo-3_part-mag_X is empty", "s_echo-1_X against s_echo-2_X", "t_echo-1_X is odd"]
    assert join_repeats([*repeats, *others]) == ["s_echo-{1,2}_part-{mag,phase}_X is odd", *others]


@pytest.mark.finding("scan-skipped", "text-not-utf8")
def test_warnings_are_relative_and_said_once_everywhere(tmp_path, clean_run):
    bids = tmp_path / "bids"
    folder = write_gre(
        bids, magnitude=lambda m, n: ((m * 70000).clip(0, 65535).astype("u2").view("i2"), None),
        Manufacturer="GE",
    )  # fmt: skip
    for path in folder.glob("*.json"):
        path.write_bytes(path.read_bytes().replace(b"{", b'{"InstitutionName": "Z\xfcrich", '))
    for path in folder.glob("*_part-mag_*"):  # a series with no phase, which is skipped
        shutil.copy(path, path.with_name(path.name.replace("_echo", "_acq-other_echo")))
    result = succeeded(run_app(tmp_path))
    for words in ("overflowed int16", "Windows-1252", "GE scanner", "Skipped"):
        (line,) = (line for line in result.log.splitlines() if words in line)
        assert " sub-01/anat/sub-01_" in line
    assert "sub-01_echo-{1,2,3}_part-mag_MEGRE.nii.gz overflowed" in result.log
    assert str(bids) not in result.log
    (overflow,) = result.sidecar()["Processing"]["Reading"]["Notes"]
    assert overflow.startswith("sub-01/anat/")

    succeeded(run_app(tmp_path, level="group"))
    for name in ("sub-01.html", "group_qc.tsv", "sub-01/anat/sub-01_Chimap.json"):
        text = (result.out / name).read_text("utf-8")
        assert "sub-01/anat/sub-01_echo-1_part-phase_MEGRE.nii.gz is from a GE" in text
        assert str(bids) not in text

    phase = folder / "sub-01_echo-1_part-phase_MEGRE.nii.gz"
    scans.sidecar(phase).write_text(json.dumps({"EchoTime": 0.003, "MagneticFieldStrength": 3}))
    assert "Its source sub-01/anat/" in run_app(tmp_path, level="group").log
    assert str(bids) not in (result.out / "group.html").read_text("utf-8")
