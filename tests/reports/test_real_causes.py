"""A warning names the fault that is there, and no other."""

import numpy as np
import pytest
from scipy import ndimage

from qsmflow import dti, qsm
from qsmflow.dti.plausibility import check_order
from qsmflow.findings import as_entries, collecting
from qsmflow.findings.table.gradient_echo import PHASE_RANGE_WRONG
from qsmflow.findings.table.susceptibility import THIN_SLAB
from qsmflow.qsm.checks.broken_map import broad_spread
from qsmflow.qsm.field import Geometry
from qsmflow.reports import quality
from tests import scans
from tests.scans import run_app, succeeded


def test_the_broad_spread_follows_shading_and_not_a_haematoma():
    x, y, z = np.mgrid[-84:84:57j, -84:84:57j, -84:84:57j]
    mask, geometry = np.abs([x, y, z]).max(0) < 80, Geometry((3, 3, 3), (0, 0, 1))
    texture = np.random.default_rng(0).normal(0, 0.03, mask.shape)
    # Values spread evenly over 0.16 ppm have quartiles 0.08 ppm apart.
    assert broad_spread(texture + x / 1000, mask, geometry) == pytest.approx(0.08 / 1.349, rel=0.05)
    assert broad_spread(texture + (x**2 + y**2 + z**2 < 25**2), mask, geometry) < 0.005


@pytest.mark.parametrize(("curvature", "count"), [(0, 0), (1.2, 0), (8, 1)])
def test_the_coils_phase_in_a_single_echo_is_named(tmp_path, curvature, count):
    """The harmonic term absorbs a mild one, which leaves a good map."""
    signal = scans.small_signal((0.014,))
    z = np.linspace(-1, 1, signal.shape[-1])
    offset = curvature * np.cos(np.pi * z)
    scans.write_gre(tmp_path / "bids", signal * np.exp(1j * offset), (0.014,), suffix="T2starw")
    warnings = succeeded(run_app(tmp_path)).sidecar()["Warnings"]
    assert ["A single echo cannot" in text for text in warnings] == [True] * count


@pytest.mark.finding("chi-shading", "chi-too-wide")
def test_what_is_blamed_for_a_wide_spread():
    def advice(figures=(), **records):
        return " ".join(quality.warnings_from({"chi_sd": 1.0, **dict(figures)}, records))

    (shading,) = quality.warnings_from({"chi_sd": 0.08, "chi_broad_sd": 0.045}, {})
    assert "broad shading of 0.045 ppm" in shading and "single echo" not in shading
    assert "field strength" not in advice({"brain_volume": 2800})
    slab = THIN_SLAB.message(where="9 mm along", width=150, needed=75)
    assert "field strength" in advice(Inversion=as_entries([slab]))
    wraps = PHASE_RANGE_WRONG.message(path="phase.nii", low=0, high=4095)
    assert "field strength" not in advice(Reading=as_entries([wraps]))


@pytest.mark.parametrize(("radius", "is_cut"), [(50, True), (60, False), (64, False)])
def test_scalp_around_a_wide_mask_is_not_taken_for_brain(radius, is_cut):
    distance = 2 * np.linalg.norm(np.indices((80, 80, 80)) - 39.5, axis=0)
    head = ndimage.gaussian_filter(1.0 * ((distance < 60) | (abs(distance - 69) < 4)), 0.4)
    figures = quality.mask_figures(head, distance < radius, (2, 2, 2))
    assert ("cut through" in " ".join(quality.warnings_from(figures, {}))) == is_cut


@pytest.mark.parametrize("switch", ["correct_slices", "correct_echoes"])
@pytest.mark.obeys("echo-phase-error", case="correct_echoes")
@pytest.mark.obeys("slice-phase-jumps", case="correct_slices")
def test_a_fault_whose_correction_is_off_is_named_and_switching_it_on_helps(switch):
    signal, brain, fields = scans.small_signal().copy(), scans.small_head().brain, []
    for is_faulty in (False, True):
        if is_faulty and switch == "correct_slices":
            signal *= np.exp(0.5j * np.random.default_rng(0).normal(size=signal.shape[-1]))
        elif is_faulty:
            signal[1] *= np.exp(1j * np.linspace(-1, 2, signal.shape[-1]))
        with collecting() as found:
            field = qsm.map_field(scans.echoes_of(signal), brain, **{switch: False}).field
        assert [f"`{switch}`" in text for text in found.warnings] == [True] * is_faulty
        fields.append(field)
    fields.append(qsm.map_field(scans.echoes_of(signal), brain, **{switch: True}).field)
    clean, faulty, obeyed = (qsm.remove_background(field).values for field in fields)
    assert scans.difference(obeyed, clean) < 0.5 * scans.difference(faulty, clean)


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.finding("echo-duplicated")
def test_reversed_and_copied_echoes(count):
    signal, times = scans.small_signal()[:count], scans.TIMES[:count]

    def warnings(signal):
        with collecting() as found:
            qsm.map_field(scans.echoes_of(signal, times=times), scans.small_head().brain)
        return found.warnings

    assert not warnings(signal)
    (reversal,) = warnings(signal[::-1])
    (copy,) = warnings(signal[[0, 0, 2][:count]])
    assert "reverse order" in reversal and "echoes 1 and 2 is the same image" in copy


@pytest.mark.parametrize(("anisotropy", "shift", "count"), [(1, 0, 0), (1, 1, 1), (0, 1, 0)])
@pytest.mark.finding("gradient-table-order", case="1-1-1")
def test_a_table_in_another_order(anisotropy, shift, count):
    random, mask = np.random.default_rng(0), np.ones((12, 12, 12), bool)
    fibres = random.normal(size=(3, *mask.shape))
    cosines = np.tensordot(scans.DIRECTIONS, fibres / np.linalg.norm(fibres, axis=0), 1)
    signal = np.exp(-1e-3 * scans.BVALS[:, None, None, None] * (0.4 + anisotropy * cosines**2))
    signal += random.normal(0, 0.02, signal.shape)
    table = np.vstack([np.zeros(3), np.roll(scans.DIRECTIONS[1:], shift, 0)])
    with collecting() as found:
        check_order(dti.Series(signal, dti.Gradients(scans.BVALS, table), mask), mask)
    assert ["another order" in text for text in found.warnings] == [True] * count


def test_a_real_scan_with_its_table_shifted_by_one(tmp_path, real_data):
    source = real_data / "dwi-5angles/sub-01/dwi/sub-01_acq-ortho_dwi"
    (folder := tmp_path / "bids/sub-01/dwi").mkdir(parents=True)
    scans.describe_dataset(tmp_path / "bids")
    for extension in (".nii.gz", ".bval"):
        (folder / f"sub-01_dwi{extension}").symlink_to(source.with_suffix(extension))
    table = np.loadtxt(source.with_suffix(".bvec"))
    table[:, 1:] = np.roll(table[:, 1:], 1, 1)
    np.savetxt(folder / "sub-01_dwi.bvec", table)
    assert "another order" in succeeded(run_app(tmp_path, "--dti-denoise", "none")).log
