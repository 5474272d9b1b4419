"""Any shape is drawn, and a report that fails costs no map."""

import base64
import io
import json
import sys

import numpy as np
import pytest
from PIL import Image

from qsmflow.interfaces import SummariseQsm
from qsmflow.reports import pages
from qsmflow.reports.panels import Slicer
from qsmflow.simulate import diffusion
from tests import scans
from tests.scans import assert_same, run_app, succeeded, write_gre

SHAPES = [(n, 200, 180) for n in (1, 2, 5)] + [(1, 1, 300), (1, 1, 1), (4000, 30, 3)]
forked = pytest.mark.skipif(sys.platform != "linux", reason="only a forked scan inherits a patch")


def fail(*_arguments, **_keywords):
    raise OSError("no room")


@pytest.mark.parametrize("turn", range(3))
@pytest.mark.parametrize("shape", SHAPES)
def test_any_shape_is_drawn(shape, turn):
    mask = np.ones(np.roll(shape, turn), bool)
    draw = Slicer(mask, (1, 1, 1)).panel
    for panel in (
        draw("", mask * 0.5, (0, 1), count=25, outlines=[mask.astype("u1")]),
        draw("", np.full((*mask.shape, 3), 0.5), (0, 1), count=25),
    ):
        for plane in panel["planes"]:
            strip = np.array(Image.open(io.BytesIO(base64.b64decode(plane["jpeg"]))))
            assert len(strip) / strip.shape[1] == pytest.approx(
                plane["count"] * plane["height"] / plane["width"]
            )
            assert np.allclose(strip, 127, atol=2)


def test_five_sagittal_slices_give_maps_and_pictures(tmp_path):
    # Finer than the usual head, as the strip of slices grows with their height.
    head = scans.phantom.make_head((3, 1.5, 1.5))
    signal = scans.phantom.gradient_echoes(head, scans.TIMES)[:, 20:25]
    write_gre(tmp_path / "bids", signal, affine=head.affine)
    series = diffusion.diffusion_signal(scans.diffusion_head(), scans.BVALS, scans.DIRECTIONS)
    scans.write_dwi(tmp_path / "bids", signal=series[12:17])
    result = succeeded(run_app(tmp_path, "--inversion", "tkd"))
    assert result.image().any() and result.image("param-fa_dwimap").any()
    assert "Thin coverage" in result.log and "could not be made" not in result.log
    page = (result.out / "sub-01.html").read_text()
    assert "Susceptibility, coronal" in page and "FA after denoising, coronal" in page


@forked
@pytest.mark.parametrize(
    ("owner", "name", "part"),
    [(Slicer, "panel", "pictures"), (SummariseQsm, "figures", "checks of the maps")],
)
@pytest.mark.finding("report-failed")
def test_a_failed_part_of_the_report_is_a_warning(
    tmp_path, monkeypatch, clean_run, owner, name, part
):
    monkeypatch.setattr(owner, name, fail)
    write_gre(tmp_path / "bids")
    result = run_app(tmp_path)
    assert_same(result, clean_run)
    (warning,) = result.sidecar()["Warnings"]
    assert f"{part} could not be made (OSError: no room)" in warning
    assert warning in result.log
    assert f"{part} could not be made" in (result.out / "sub-01.html").read_text()
    (summary,) = result.out.glob("sub-01/anat/*_qc.json")
    assert json.loads(summary.read_text())["Regions"]


@forked
def test_a_failed_page_leaves_the_maps_and_no_earlier_page(tmp_path, monkeypatch, clean_run):
    write_gre(tmp_path / "bids")
    page = succeeded(run_app(tmp_path, "--inversion", "tkd")).out / "sub-01.html"
    with monkeypatch.context() as patch:
        patch.setattr(pages, "describe", fail)
        result = run_app(tmp_path)
        assert_same(result, clean_run)
        assert "sub-01.html could not be made" in result.log and not page.exists()
        assert "sub-01.html could not be made" in succeeded(run_app(tmp_path, level="group")).log
    assert "\tok\t" in (result.out / "group_qc.tsv").read_text()
    succeeded(run_app(tmp_path, "--reports-only"))
    assert page.exists()
