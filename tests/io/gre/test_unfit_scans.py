"""Scans whose phase, headers or sidecars show that they are unfit, before anything is solved."""

import numpy as np
import pytest
from scipy import ndimage

from qsmflow.errors import InputError
from qsmflow.findings import collecting
from qsmflow.io.files.nifti import open_image
from qsmflow.io.gre.acquisition import Acquisition
from qsmflow.io.gre.echoes import read_signal
from qsmflow.io.gre.scan import inspect_scan
from tests import phantoms, scans
from tests.scans import assert_refused, run_app, run_tool, write_gre


def parts(folder, pattern="*"):
    return [sorted(folder.glob(f"{pattern}part-{part}*.nii*")) for part in ("phase", "mag")]


def read(folder, **settings):
    with collecting() as found:
        return read_signal(*parts(folder), **settings), found


def write_filtered(root, sigma=(1, 1, 0), echoes=slice(None), **more):
    scan = phantoms.head()
    signal = phantoms.homodyne(scan.signal[echoes], sigma)
    return write_gre(root, signal, scan.times[echoes], **more)


@pytest.mark.parametrize("echoes", [slice(None), slice(0, 1), slice(2, 3)])
@pytest.mark.parametrize("sigma", [(1, 1, 0), (0, 0.6, 0.6), (2, 0, 2), (1, 1, 1), (2, 2, 2)])
def test_filtered_phase_is_refused(tmp_path, sigma, echoes):
    with pytest.raises(InputError, match=r"part-phase.* high-pass filtered"):
        read(write_filtered(tmp_path, sigma, echoes))


@pytest.mark.parametrize(
    "encode", [lambda p: p + np.pi, lambda p: np.floor((p / np.pi + 1) * 2048).astype("i2")]
)
def test_filtered_phase_in_other_scales(tmp_path, encode):
    with pytest.raises(InputError, match="high-pass filtered"):
        read(write_filtered(tmp_path, phase=lambda p, n: (encode(p), None)))


def test_filtered_phase_with_no_air_around_it(tmp_path):
    scan = phantoms.head()
    signal = phantoms.homodyne(scan.signal, (1, 1, 0)) * scan.tissue
    with pytest.raises(InputError, match="high-pass filtered"):
        read(write_gre(tmp_path, signal))


@pytest.mark.finding("phase-high-pass-filtered")
def test_filtered_phase_stops_the_app_unless_it_is_allowed(tmp_path):
    folder = write_filtered(tmp_path / "bids")
    assert_refused(run_app(tmp_path), "echo-1_part-phase", "--allow-filtered-phase")
    (warning,) = read(folder, allow_filtered_phase=True)[1].warnings
    assert "high-pass filtered" in warning
    assert not read(folder, for_qsm=False)[1].warnings


@pytest.mark.finding("phase-range-inferred")
def test_flat_phase_that_is_not_filtered_passes(tmp_path):
    tubes = phantoms.tubes(90, times=(0.001,))
    noise = np.random.default_rng(0).normal(0, 0.02, (*tubes.signal.shape, 2)) @ [1, 1j]
    for signal in (tubes.signal, tubes.signal * tubes.tissue, (1 + noise) * tubes.tissue):
        assert not read(write_gre(tmp_path, signal, tubes.times))[1].warnings


@pytest.mark.parametrize("name", ["gre-epi-2mm", "gre-philips-3d", "gre-romeo-crop"])
def test_real_scans_pass_until_they_are_filtered(tmp_path, real_data, name):
    files = parts(real_data / name / "sub-01/anat", "*run-1*" if "epi" in name else "*")
    with collecting() as found:
        real = read_signal(*files)
    assert not found.warnings
    signal = (real.magnitude * np.exp(1j * real.phase)).transpose(0, 3, 2, 1)[1:2]
    affine = np.diag([*real.image.grid.spacing[::-1], 1])
    folder = write_gre(tmp_path, phantoms.homodyne(signal, (1.5, 1.5, 0)), [0.02], affine=affine)
    with pytest.raises(InputError, match="high-pass filtered"):
        read(folder)


@pytest.mark.finding("slice-sign-restored")
@pytest.mark.obeys("slice-sign-alternates")
def test_a_flipping_sign_is_a_correction_with_a_switch(tmp_path):
    signal = scans.small_signal().copy()
    signal[..., 1::2] *= -1
    folder = write_gre(tmp_path, signal)
    mended, found = read(folder)
    assert list(found.corrections) == ["correct_slice_sign"] and not found.warnings
    assert np.cos(mended.phase[0].T - np.angle(scans.small_signal()[0])).min() > 0.999
    kept, found = read(folder, correct_slice_sign=False)
    assert not found.corrections and "`correct_slice_sign`" in found.warnings[0]
    assert np.allclose(kept.phase[0].T, np.angle(signal[0]))


@pytest.mark.finding("magnitude-overflow-restored")
@pytest.mark.obeys("magnitude-overflow")
def test_an_overflow_is_a_correction_with_a_switch(tmp_path):
    folder = write_gre(tmp_path, magnitude=lambda m, n: ((m * 48000).astype("u2").view("i2"), None))
    mended, found = read(folder)
    assert list(found.corrections) == ["correct_overflow"] and not found.warnings
    assert "overflowed" in found.notes[0] and mended.magnitude.max() > 2**15
    kept, found = read(folder, correct_overflow=False)
    assert not found.corrections and "`correct_overflow`" in found.warnings[0]
    assert kept.magnitude.min() == 0 and kept.magnitude.max() < 2**15


@pytest.mark.finding("nan-voxels-in-tissue")
def test_nan_voxels_warn_only_if_scattered_through_the_tissue(tmp_path):
    scattered = np.random.default_rng(0).random(scans.small_head().brain.shape) < 0.1
    for lost, doubts in ((scattered, 1), (scans.small_head().labels == 0, 0)):
        encode = lambda p, n, lost=lost: (np.where(lost, np.nan, p), None)  # noqa: E731
        found = read(write_gre(tmp_path, phase=encode))[1]
        assert (len(found.warnings), len(found.notes)) == (doubts, 1 - doubts)


def test_a_given_range_that_the_wraps_contradict(tmp_path):
    folder = write_gre(tmp_path, phase=lambda p, n: (np.floor(p / np.pi * 4096).astype("i2"), None))
    assert not read(folder, phase_range=(-4096, 4096))[1].warnings
    for half in (2048, 8192):
        (warning,) = read(folder, phase_range=(-half, half))[1].warnings
        assert "wraps at -4096 and 4095" in warning


def doubts_of(root, sizes=(2, 2, 2), magnitude=None, phase=None, **metadata):
    folder = write_gre(root, np.ones((1, 4, 4, 4)), [0.02], affine=np.diag([*sizes, 1]), **metadata)
    for paths, changes in zip(parts(folder), (phase, magnitude), strict=True):
        scans.edit_json(scans.sidecar(paths[0]), **changes or {})
    with collecting() as found:
        scan = inspect_scan(*parts(folder), False, Acquisition(), root)
    assert scan.warnings == found.warnings
    return " ".join(scan.warnings)


@pytest.mark.parametrize(
    ("sizes", "thickness", "spacing", "kind", "words"),
    [
        ((2, 2, 6), 2, 6, "2D", "2 mm thick and 6 mm apart"),
        ((6, 2, 2), "2", None, None, "2 mm thick and 6 mm apart"),
        ((2, 2.6, 2), 2, None, "2D", "2 mm thick and 2.6 mm apart"),
        ((3, 3, 2.5), 2, 2.5, "2D", "2 mm thick and 2.5 mm apart"),
        ((2, 2, 6), 4, 2, "2D", "4 mm thick and 6 mm apart"),
        ((1, 1, 5), None, 1.5, "2D", "3.5 mm thick and 5 mm apart"),
        ((2, 2, 2), None, 6, "2D", "SpacingBetweenSlices is 6 mm"),
        ((2, 2, 2), 2, 3, None, "SpacingBetweenSlices is 3 mm"),
        ((2, 2, 2.2), 2, 2.2, "2D", ""),
        ((2, 2, 6), None, 6, "2D", ""),
        ((1, 1, 1), 2, 1, "3D", ""),
        ((0.5, 1, 1), 0.5, None, "3D", ""),
        ((0.9, 1.2, 0.9), 0.9, None, None, ""),
        ((2, 2, 2), "thin", None, None, ""),
    ],
)
@pytest.mark.finding("slice-spacing-mismatch", case="sizes6-None-6-2D-SpacingBetweenSlices is 6 mm")
def test_gaps_between_slices(tmp_path, sizes, thickness, spacing, kind, words):
    found = doubts_of(
        tmp_path, sizes, SliceThickness=thickness, SpacingBetweenSlices=spacing,
        MRAcquisitionType=kind,
    )  # fmt: skip
    assert words in found and bool(found) == bool(words)


@pytest.mark.parametrize(
    ("metadata", "words"),
    [
        ({"EchoTime": 0}, "no echo time"),
        ({"EchoTime": [0.01, 0.02]}, "lists 2 echo times"),
        ({"ImagingFrequency": 297.2}, r"297.2 MHz \(6.98 T\), but .* is 3 T"),
    ],
)
def test_errors_name_their_cause(tmp_path, metadata, words):
    with pytest.raises(InputError, match=words):
        doubts_of(tmp_path, **metadata)


@pytest.mark.parametrize(
    ("magnitude", "phase", "corrected"),
    [
        ({"ImageType": ["M", "DIS2D"]}, {"ImageType": ["P", "ND"]}, "mag"),
        ({"ImageType": "ORIGINAL\\M\\NORM\\DIS3D"}, {"ImageType": "ORIGINAL\\P"}, "mag"),
        ({"ImageTypeText": ["M", "ND"]}, {"ImageTypeText": ["P", "dis2d"]}, "phase"),
        ({"NonlinearGradientCorrection": True}, {"NonlinearGradientCorrection": "false"}, "mag"),
        ({"NonlinearGradientCorrection": "3D"}, {"ImageType": ["P", "ND"]}, "mag"),
        ({"ImageType": ["M", "DIS2D"]}, {"ImageType": ["P", "DIS2D"]}, None),
        ({"ImageType": ["M", "ND", "NORM"]}, {"ImageType": ["P", "ND"]}, None),
        ({"ImageType": ["M", "DIS2D"]}, {}, None),
    ],
)
@pytest.mark.finding("distortion-correction-mismatch", case="magnitude1-phase1-mag")
def test_only_one_part_is_distortion_corrected(tmp_path, magnitude, phase, corrected):
    found = doubts_of(tmp_path, magnitude=magnitude, phase=phase)
    assert f"part-{corrected}_MEGRE.nii.gz is, and" in found if corrected else not found


def warped(volume):
    """By up to a voxel at the scalp, within each slice."""
    places = np.indices(volume.shape, float)
    arms = places[:2] - np.reshape(volume.shape[:2], (2, 1, 1, 1)) / 2
    places[:2] -= 1e-4 * arms * (arms**2).sum(0)
    return ndimage.map_coordinates(volume, places, order=1, mode="nearest")


def test_the_voxels_show_a_magnitude_that_was_warped_alone(tmp_path):
    signal = scans.small_signal()
    (warning,) = read(write_gre(tmp_path, magnitude=lambda m, n: (warped(m), None)))[1].warnings
    assert "distortion-corrected" in warning and "part-mag_MEGRE.nii.gz is, and" in warning
    noise = np.random.default_rng(0).normal(0, 0.05, (*signal.shape, 2)) @ [1, 1j]
    for sound in (np.stack([warped(echo) for echo in signal]), signal + noise):
        assert not read(write_gre(tmp_path, sound))[1].warnings


@pytest.mark.parametrize(
    ("size", "count", "words"),
    [
        (0.002, 100, "0.002 × 0.002 × 0.002 mm.*metres"),
        (0.005, 40, "metres"),
        (100, 8, "100 × 100 × 100 mm.*microns"),
        (20, 100, "2000 mm wide. That is too large for any scan, as when microns"),
        (0.1, 8, None),
        (0.02, 16, None),
        (0.008, 100, None),
        (10, 24, None),
    ],
)
def test_voxel_sizes_in_the_wrong_unit(tmp_path, size, count, words):
    path = scans.save(tmp_path / "a.nii", np.ones((count,) * 3, "u1"), np.diag([size] * 3 + [1]))
    if words:
        with pytest.raises(InputError, match=f"a.nii has a voxel size .*{words}"):
            open_image(path)
    else:
        assert open_image(path).grid.spacing == pytest.approx([size] * 3)


def test_metres_as_millimetres_stop_the_app_and_the_verbs(tmp_path):
    metres = np.diag([0.004] * 3 + [1])
    write_gre(tmp_path / "bids", affine=metres)
    dwi = scans.write_dwi(tmp_path / "bids")
    scans.save(dwi, scans.load(dwi), metres)
    assert_refused(
        run_app(tmp_path), "part-phase_MEGRE.nii.gz has a voxel", "dwi.nii.gz has a voxel"
    )
    assert_refused(run_tool("denoise", dwi, tmp_path / "o.nii"), "voxel size of 0.004")
