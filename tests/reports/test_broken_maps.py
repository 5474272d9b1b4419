"""Quality control of maps that went wrong in a known way, and the advice that it gives."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from qsmflow import qsm
from qsmflow.findings import as_entries
from qsmflow.findings.table.field_map import FAT_IN_MASK
from qsmflow.findings.table.susceptibility import B0_DIRECTION_WRONG
from qsmflow.qsm.checks.broken_map import streak_ratio, wrap_area
from qsmflow.reports import quality
from qsmflow.simulate.head import Head
from tests import phantoms, scans


@cache
def total_field(scan):
    geometry = Head(scan.labels, scan.affine).geometry
    echoes = qsm.Echoes(
        np.abs(scan.signal), np.angle(scan.signal), scan.times, scan.tesla, geometry
    )
    return qsm.map_field(echoes, scan.tissue).field


def verdict(total, method="tv", records=None, spoil=lambda local: local, **settings):
    local = spoil(total.replaced_by(qsm.remove_background(total, "vsharp")))
    chi, geometry = qsm.invert(local, method, **settings), total.geometry
    figures = quality.sign_figures(chi.values, chi.mask, None, geometry.voxel_size)
    figures |= quality.field_figures(chi.mask, local.values, chi.residual, total.noise)
    period = 2 * np.pi / total.radians_per_ppm
    figures["wrap_area"] = wrap_area(total.values, chi.mask, period, geometry)
    figures["streak_ratio"] = streak_ratio(chi.values, chi.mask, geometry)
    records = {"Inversion": {"Parameters": chi.parameters.as_dict()}} | (records or {})
    return " | ".join(quality.warnings_from(figures, records))


def scaled(field, factor):
    """As if the field strength were given that many times too low."""
    return replace(
        field, values=field.values * factor, noise=field.noise * abs(factor),
        radians_per_ppm=field.radians_per_ppm / abs(factor),
    )  # fmt: skip


@pytest.mark.parametrize("method", ["tv", "tkd", "nmedi"])
def test_strong_sources_are_no_fault(method):
    for scan in (phantoms.head(bleed=20), phantoms.tubes(35), phantoms.infant()):
        assert not verdict(total_field(scan), method)


@pytest.mark.parametrize(("factor", "words"), [(8, "spread of 0.2"), (0.05, "all but flat")])
def test_a_wrong_scale(factor, words):
    found = verdict(scaled(total_field(phantoms.head()), factor), "tkd")
    assert words in found and "field strength" in found


def test_a_wide_spread_warns_whatever_the_bulk():
    (warning,) = quality.warnings_from({"chi_sd": 1.2, "chi_bulk_sd": 0.03}, {})
    assert "spread of 1.2 ppm" in warning


def test_a_wrap_that_remains():
    total = total_field(phantoms.head())
    values = total.values.copy()
    values[22:28, 26:32, 20:26] += 2 * np.pi / total.radians_per_ppm
    assert "unwrapping failed" in verdict(replace(total, values=values))


def noisy(field, size):
    noise = np.random.default_rng(0).normal(0, size, field.mask.shape)
    return replace(field, values=field.values + noise)


@pytest.mark.parametrize(
    ("method", "noise", "setting", "wrong", "obeyed", "words"),
    [
        ("tkd", 0.008, "threshold", 0.02, 0.15, "streaked along the magic angle. Raise"),
        ("rts", 0.008, "threshold", 0.01, 0.15, "streaked along the magic angle. Raise"),
        ("fansi-tv", 0.008, "alpha", 1e-7, 1e-3, "streaked along the magic angle. Raise"),
        ("tv", 0, "alpha", 1, 1e-3, "flat, although the field is not. Lower"),
    ],
    ids=["tkd", "rts", "fansi-tv", "tv"],
)
@pytest.mark.obeys("chi-streaks", case="tkd")
@pytest.mark.obeys("chi-flat", case="tv")
def test_the_advice_on_regularisation_improves_the_map(
    method, noise, setting, wrong, obeyed, words
):
    total = noisy(total_field(phantoms.head()), noise)
    assert f"{words} --inversion-{setting}." in verdict(total, method, **{setting: wrong})
    assert not verdict(total, method, **{setting: obeyed})
    local = total.replaced_by(qsm.remove_background(total, "vsharp"))
    before, after = (
        scans.difference(
            qsm.invert(local, method, **{setting: value}).values, scans.small_head().chi, local.mask
        )
        for value in (wrong, obeyed)
    )
    assert after < 0.6 * before


@pytest.mark.finding("large-residual")
def test_a_field_that_no_map_explains():
    total = total_field(phantoms.head())
    magic = (
        np.cross(total.geometry.b0_direction, (1, 0, 0)) * np.sqrt(2) + total.geometry.b0_direction
    )
    waves = 0.02 * np.sin(0.6 * np.tensordot(magic, np.indices(total.mask.shape), 1))
    found = verdict(
        total, "tkd", spoil=lambda local: replace(local, values=local.values + waves), threshold=0.5
    )
    assert "does not explain" in found and "--" not in found


def test_a_uniform_phantom_may_be_flat():
    assert not verdict(total_field(phantoms.tubes(strongest=0)))


@pytest.mark.parametrize(
    "cause", [FAT_IN_MASK.message(share=0.1), B0_DIRECTION_WRONG.message(angle=90, numbers="0 1 0")]
)
def test_the_sign_is_not_blamed_for_what_a_stage_has_explained(cause):
    total = scaled(total_field(phantoms.head()), -1)
    assert "the sign of χ" in verdict(total, records={"Mask": {"Warnings": [str(cause)]}})
    assert verdict(total, records={"Unwrapping": as_entries([cause])}) == cause


def test_warnings_of_stages_are_passed_on_but_notes_are_not():
    records = {"Reading": {"Warnings": ["a", "b"], "Notes": ["a"]}, "New": {"Warnings": ["c"]}}
    assert quality.warnings_from({}, records) == ["b", "c"]


def test_advice_fits_the_cause():
    (given,) = quality.warnings_from({"dark_fraction": 0.2}, {"Mask": {"Method": "given"}})
    assert "--brain-mask" not in given
    (eroded,) = quality.warnings_from({"mask_coverage": 0.5}, {})
    assert "no usable phase" in eroded and "--" not in eroded and "doubtful" not in eroded
    assert not quality.warnings_from(
        {"mask_coverage": 1, "coverage": 0.5, "lost_fraction": 0.5}, {}
    )
