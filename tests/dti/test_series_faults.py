"""Series that would give a plausible wrong tensor, and the good ones that must raise no doubt."""

import csv
import itertools
from dataclasses import replace
from functools import cache

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from qsmflow import InputError, dti
from qsmflow.dti.settings import Diffusion
from qsmflow.dti.signed import with_noise_model
from qsmflow.findings import collecting
from qsmflow.interfaces import FitTensors
from qsmflow.io.dwi.series import open_dwi
from qsmflow.simulate import diffusion
from qsmflow.simulate import head as phantom
from tests import scans
from tests.scans import BVALS, DIRECTIONS, assert_refused, run_app, succeeded, write_dwi

TWO_SHELLS = np.r_[BVALS, 2 * BVALS], np.vstack([DIRECTIONS] * 2)


def fitted(folder, path, **inputs):
    return FitTensors(dwi=str(path), **inputs).run(cwd=folder).outputs


def warnings_of(folder, path, **inputs):
    return fitted(folder, path, **inputs).record.get("Warnings", [])


def table(path, extension):
    return scans.sidecar(path).with_suffix(extension)


def white_md(outputs):
    tensors = scans.load(outputs.tensor)[scans.diffusion_head().labels == phantom.WHITE]
    return tensors[:, [0, 3, 5]].mean()


def noisy(signal, sigma=50):
    return signal + np.random.default_rng(0).normal(0, sigma, (*signal.shape, 2)) @ [1, 1j]


def noise_free(bvals=BVALS, directions=DIRECTIONS):
    return diffusion.diffusion_signal(scans.diffusion_head(), bvals, directions, snr=np.inf)


@cache
def tubes():
    """Straight bundles in three oblique directions, which only the right table follows."""
    places = np.moveaxis(np.indices((36, 36, 36)), 0, -1) - 17.5
    tensors = np.broadcast_to(0.8e-3 * np.eye(3), (36, 36, 36, 3, 3)).copy()
    bundles = [(3, 2, 1), (-1, 3, 2), (2, -1, -3)], [(0, 0, -9), (-9, 0, 5), (3, 9, 6)]
    for axis, centre in zip(*bundles, strict=True):
        axis = np.array(axis) / np.linalg.norm(axis)
        inside = np.linalg.norm(np.cross(places - centre, axis), axis=-1) < 3
        tensors[inside] = 0.4e-3 * np.eye(3) + 1.2e-3 * np.outer(axis, axis)
    decay = np.einsum("vm,...mn,vn->...v", DIRECTIONS, tensors, DIRECTIONS)
    return np.abs(noisy(1000 * np.exp(-BVALS * decay), 30)).astype("f4")


def write_box(folder, signal, bvecs, affine=None):
    """A series that fills its image, and a mask of all of it."""
    affine = np.diag([2.0, 2, 2, 1]) if affine is None else affine
    path = scans.save(folder / "dwi.nii", signal, affine)
    np.savetxt(folder / "dwi.bval", BVALS[None])
    np.savetxt(folder / "dwi.bvec", bvecs.T)
    return path, str(scans.save(folder / "all.nii", np.ones(signal.shape[:3], "u1"), affine))


@pytest.mark.parametrize(
    ("order", "signs", "advice"),
    [
        ([0, 1, 2], [-1, 1, 1], "if you reverse x in dwi.bvec. It fits about as well to set"),
        ([0, 1, 2], [1, -1, 1], "if you reverse y in dwi.bvec"),
        ([0, 1, 2], [-1, -1, 1], "if you reverse z in dwi.bvec"),
        ([0, 2, 1], [1, 1, 1], "if you swap y and z in dwi.bvec"),
        ([1, 2, 0], [1, -1, 1], "if you replace x, y, z by z, x, -y in dwi.bvec"),
        ([0, 1, 2], [-1, -1, -1], None),
    ],
)
def test_a_table_with_changed_axes_is_warned_of_with_its_repair(tmp_path, order, signs, advice):
    path, mask = write_box(tmp_path, tubes(), (DIRECTIONS * [-1, 1, 1])[:, order] * signs)
    assert [advice in w for w in warnings_of(tmp_path, path, mask=mask)] == [True] * bool(advice)


@pytest.mark.obeys("gradient-table-axes")
def test_a_table_in_world_axes_on_a_tilted_scan(tmp_path):
    turn = nib.eulerangles.euler2mat(0.5, 0.3, 0.4)
    affine = nib.affines.from_matvec(2 * turn)
    path, mask = write_box(tmp_path, tubes(), DIRECTIONS @ turn.T, affine)
    assert "if you set `bvec_convention` to world" in warnings_of(tmp_path, path, mask=mask)[0]
    obeyed = fitted(tmp_path, path, mask=mask, bvec_convention="world")
    assert "Warnings" not in obeyed.record
    tensor = scans.load(obeyed.tensor)[17, 17, 8][[[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
    assert abs(np.linalg.eigh(tensor)[1][:, -1] @ turn @ (3, 2, 1)) > 0.99 * np.sqrt(14)


@pytest.mark.parametrize("shape", [(40, 40, 1), (40, 16, 12)])
@pytest.mark.parametrize(("snr", "along_y"), [(3, 0), (30, 0), (30, 1e-3)])
def test_even_phantoms_raise_no_doubt(tmp_path, shape, snr, along_y):
    decay = np.exp(-BVALS * (0.7e-3 + along_y * DIRECTIONS[:, 1] ** 2))
    signal = np.abs(noisy(np.ones((*shape, 1)) * decay, 1 / snr)).astype("f4")
    path, mask = write_box(tmp_path, signal, DIRECTIONS)
    assert not warnings_of(tmp_path, path, mask=mask)


@pytest.mark.parametrize("name", ["ortho", "roll", "pitch", "yaw", "2axis", "philips"])
def test_real_scans_raise_no_doubt_until_their_table_is_changed(tmp_path, real_data, name):
    path = real_data / f"dwi-5angles/sub-01/dwi/sub-01_acq-{name}_dwi.nii.gz"
    path = real_data / "dwi-philips/sub-01/dwi/sub-01_dwi.nii.gz" if name == "philips" else path
    outputs = fitted(tmp_path, path, brain_only=True)
    assert not outputs.record.keys() & {"Warnings", "Corrections"}
    axis = len(name) % 3
    bvecs = np.loadtxt(table(path, ".bvec"))
    bvecs[axis] *= -1
    np.savetxt(wrong := tmp_path / "wrong.bvec", bvecs)
    (warning,) = warnings_of(tmp_path, path, bvec=str(wrong), mask=outputs.brain_mask)
    assert f"if you reverse {'xyz'[axis]} in wrong.bvec" in warning


@pytest.mark.parametrize("factor", [0.1, 10])
@pytest.mark.finding("diffusivity-implausible")
def test_b_values_in_a_wrong_unit(tmp_path, factor):
    path = write_dwi(tmp_path)
    np.savetxt(table(path, ".bval"), factor * BVALS[None])
    assert "b-values are in s/mm²" in warnings_of(tmp_path, path)[0]


@pytest.mark.parametrize("gain", [1.25, 0.9])
@pytest.mark.finding("b0-volumes-disagree", "run-gains-matched")
def test_joined_runs_are_brought_to_one_scale(tmp_path, gain):
    signal = np.abs(noisy(noise_free(*TWO_SHELLS), 20)) * np.repeat([1, gain], 16)
    path = write_dwi(tmp_path, "sub-01", *TWO_SHELLS, signal=signal.astype("f4"))
    for max_b in (1500, 2000):
        matched = fitted(tmp_path, path, max_b=max_b)
        assert white_md(matched) == pytest.approx(0.8e-3, rel=0.02)
        assert "before volume 17" in matched.record["Corrections"]["correct_gains"]
    left = fitted(tmp_path, path, correct_gains=False)
    assert white_md(left) != pytest.approx(0.8e-3, rel=0.04)
    assert "b = 0 volumes disagree" in left.record["Warnings"][0]
    assert "Corrections" not in left.record


@pytest.mark.parametrize(
    ("shells", "kept"),
    [((1500, 3000), 1), ((700, 1510, 2500), 2), ((1400, 1600), 1), ((2000, 2300), 1)],
)
def test_shells_are_kept_or_dropped_whole(shells, kept):
    scatter = np.random.default_rng(0).uniform(0.985, 1.015, (len(shells), 15))
    bvals = np.r_[5, (scatter * np.c_[list(shells)]).ravel()]
    gradients = dti.Gradients(bvals, np.vstack([DIRECTIONS[:1], *[DIRECTIONS[1:]] * len(shells)]))
    assert np.array_equal(gradients.used_for_tensor(1500), np.arange(len(bvals)) <= 15 * kept)


def test_b_values_without_shells_are_cut_near_the_limit():
    bvals = np.linspace(0, 4000, 400)
    used = dti.Gradients(bvals, diffusion.spread_directions(400)[::-1]).used_for_tensor(1500)
    assert bvals[used].max() == pytest.approx(1500, rel=0.1)


@pytest.mark.parametrize("stripped", [False, True])
def test_real_valued_images_get_no_rician_correction(stripped):
    head, gradients = scans.diffusion_head(), dti.Gradients(2 * BVALS, DIRECTIONS)
    signal = np.moveaxis(noisy(noise_free(2 * BVALS), 80).real, -1, 0)
    series = dti.Series(signal * (head.brain | (not stripped)), gradients, head.brain, (5, 5, 6))
    with collecting() as found:
        signed = with_noise_model(series)
    assert "detect_signed" in found.corrections
    assert dti.estimate_signal_noise(signed) == pytest.approx(80, rel=0.04)
    right, plain, wrong = (
        np.median(field.tensors[[0, 3, 5]].mean(0)[head.labels == phantom.WHITE])
        for field in (
            dti.denoise_series(signed),
            dti.fit_tensors(signed),
            dti.denoise_series(series),
        )
    )
    assert [right, plain] == pytest.approx([0.8e-3] * 2, rel=0.02)
    assert wrong > 1.04 * 0.8e-3

    # Interpolation gives a magnitude negative values too.
    moved = ndimage.shift(np.abs(noisy(noise_free(2 * BVALS), 80)), (0.3, 0.5, 0.2, 0))
    magnitude = replace(series, signal=np.moveaxis(moved, -1, 0) * (head.brain | (not stripped)))
    assert magnitude.signal.min() < 0
    assert not with_noise_model(magnitude).signed


def test_the_detection_of_real_values_can_be_switched_off(tmp_path):
    path = write_dwi(tmp_path, signal=noisy(noise_free()).real.astype("f4"))
    assert "detect_signed" in fitted(tmp_path, path).record["Corrections"]
    assert "Corrections" not in fitted(tmp_path, path, detect_signed=False).record


def test_complex_images_give_their_magnitude(tmp_path):
    signal = noisy(noise_free() * np.exp(1j * np.arange(16))).astype("c8")
    magnitude, whole, real, imaginary = (
        write_dwi(tmp_path, f"sub-01_{name}", signal=values)
        for name, values in (
            ("acq-m", np.abs(signal)),
            ("acq-c", signal),
            ("part-real", signal.real),
            ("part-imag", signal.imag),
        )
    )
    expected = open_dwi(magnitude).read(Diffusion())[0]
    for path in (whole, real):
        assert np.allclose(open_dwi(path).read(Diffusion())[0], expected, rtol=1e-5)
    imaginary.unlink()
    with pytest.raises(InputError, match="nor phase-corrected"):
        open_dwi(real).read(Diffusion())


def test_the_app_fits_complex_parts_and_skips_what_was_never_a_tensor_scan(tmp_path):
    bids, three = tmp_path / "bids", [0, 1, 5, 9]
    write_dwi(bids, "sub-01_dir-PA", BVALS[three], DIRECTIONS[three])
    assert_refused(run_app(tmp_path), "dir-PA", "fewer than six independent directions")

    write_dwi(bids, "sub-01_acq-clinical", BVALS[three * 3], DIRECTIONS[three * 3])
    write_dwi(bids, "sub-01_acq-lone_part-phase")
    adc = write_dwi(bids, "sub-01_acq-adc", BVALS[:1], DIRECTIONS[:1])
    for extension in (".bval", ".bvec"):
        table(adc, extension).unlink()
    signal = noisy(noise_free() * np.exp(1j * np.arange(16))).astype("c8")
    for part, values in (("real", signal.real), ("imag", signal.imag)):
        write_dwi(bids, f"sub-01_part-{part}", signal=values)
    result = succeeded(run_app(tmp_path))
    assert result.log.count("Skipped") == 4
    assert any("part-imag" in source for source in result.sidecar("param-md_dwimap")["Sources"])

    with next(result.out.glob("sub-01/dwi/*regions.tsv")).open() as file:
        whole_brain = next(csv.DictReader(file, delimiter="\t"))
    brain = result.image("desc-brain_mask") > 0
    for name, (column, desc) in itertools.product(("fa", "md"), (("", ""), ("_raw", "_desc-raw"))):
        mean = result.image(f"param-{name}{desc}_dwimap")[brain].mean()
        assert float(whole_brain[f"{name}{column}_mean"]) == pytest.approx(mean, rel=1e-4)
    assert np.median(result.image("param-md_dwimap")[brain]) == pytest.approx(0.8e-3, rel=0.05)
