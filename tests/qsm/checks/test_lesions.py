"""The checks of the sign and of B0 judge by what disease leaves alone."""

import json
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from qsmflow import qsm
from qsmflow.qsm.checks.b0_axis import b0_axis_warning
from qsmflow.qsm.checks.veins import vein_figures
from qsmflow.reports import quality
from tests import patients, scans
from tests.reports.test_warnings import only_warning
from tests.scans import run_app, succeeded

PATIENTS = {name: {"lesion": name} for name in patients.LESIONS} | {"infant": {"contrast": 0.25}}


@cache
def mapped(name, veins=30):
    """The echoes, the local field and χ."""
    head, scan = patients.veined_head(), patients.patient(**PATIENTS[name], veins=veins)
    echoes = scans.echoes_of(patients.with_noise(scan.signal), head, scan.times)
    total = qsm.map_field(echoes, head.brain).field
    local = total.replaced_by(qsm.remove_background(total, "lbv"))
    return echoes, local, qsm.invert(local)


def sign_warnings(name, sign, **more):
    echoes, _, chi = mapped(name, **more)
    values, spacing = sign * chi.values, echoes.geometry.voxel_size
    rate = qsm.fit_r2star(echoes.magnitude, echoes.times, chi.mask)
    figures = quality.sign_figures(values, chi.mask, rate, spacing)
    figures |= vein_figures(values, chi.mask, echoes.magnitude[0], spacing)
    return quality.warnings_from(figures, {})


@pytest.mark.parametrize("name", PATIENTS)
def test_only_a_wrong_sign_warns(name):
    assert not sign_warnings(name, 1)
    (warning,) = sign_warnings(name, -1)
    assert "the other --phase-sign" in warning


def test_calcium_with_no_veins_to_judge_by_gets_no_advice():
    (warning,) = sign_warnings("calcified nuclei", 1, veins=0)
    assert "evidence on the sign of χ is mixed" in warning and "--" not in warning


def test_noise_gives_no_verdict_on_the_sign():
    mask = scans.small_head().brain
    for seed in range(20):
        chi = np.random.default_rng(seed).standard_t(3 + seed, mask.shape) * 0.02
        assert 0.25 < vein_figures(chi, mask, None, (4, 4, 4)).get("bright_veins", 0.5) < 0.75


@pytest.mark.parametrize("name", PATIENTS)
def test_only_a_wrong_b0_warns_and_the_true_one_is_named(name):
    _, field, _ = mapped(name)
    assert not b0_axis_warning(field, np.eye(3))
    turned = replace(field, geometry=qsm.Geometry(field.geometry.voxel_size, (0, 1, 0)))
    named = re.search(r"to (\S+) (\S+) (\S+) \(world", b0_axis_warning(turned, np.eye(3))).groups()
    assert np.array(named, float) @ field.geometry.b0_direction > np.cos(np.radians(6))


def test_the_noise_in_a_large_void_is_no_failure_of_the_unwrapping(tmp_path):
    scan = patients.patient("large haematoma")
    replace(scan, signal=patients.with_noise(scan.signal)).write(tmp_path / "bids")
    mask = scans.save(tmp_path / "mask.nii", scan.tissue, scan.affine)
    result = succeeded(run_app(tmp_path, "--brain-mask", mask))
    assert result.sidecar()["Warnings"] == []
    (path,) = result.out.glob("sub-01/anat/*_qc.json")
    assert json.loads(path.read_text())["Quality"]["wrap_area"] < 0.005


@pytest.mark.obeys("sign-inverted")
def test_the_advice_on_the_sign_restores_a_map_with_a_calcified_tumour(tmp_path):
    scan = patients.patient("calcified tumour")
    replace(scan, signal=patients.with_noise(scan.signal).conj()).write(tmp_path / "bids")
    assert "the other --phase-sign" in only_warning(run_app(tmp_path))
    obeyed = succeeded(run_app(tmp_path, "--phase-sign", -1))
    assert obeyed.sidecar()["Warnings"] == []
    contrast = scans.pallidum_contrast(obeyed.image(), patients.veined_head())
    assert contrast == pytest.approx(0.18, rel=0.15)


@pytest.mark.parametrize(
    ("name", "flags", "words"),
    [
        ("gre-romeo-crop", ("--field-strength", 7), "sign is likely inverted"),
        ("gre-philips-3d", (), "sign of χ is mixed"),  # 3 mm and 4.6 ms show no veins
    ],
)
def test_real_scans_with_the_wrong_sign(tmp_path, real_data, name, flags, words):
    assert words in only_warning(
        run_app(tmp_path, "--phase-sign", -1, *flags, bids=real_data / name)
    )
