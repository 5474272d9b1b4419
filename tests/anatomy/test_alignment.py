"""Alignment with a T1w: simulated heads against their truth, and real ones against strangers."""

from dataclasses import replace
from functools import cache

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from qsmflow.anatomy.alignment import align_with_t1w
from qsmflow.compute.threads import limit_threads
from qsmflow.dti import Gradients
from qsmflow.dti import alignment as dti_alignment
from qsmflow.errors import InputError
from qsmflow.qsm import alignment as qsm_alignment
from qsmflow.simulate.diffusion import diffusion_signal, spread_directions
from qsmflow.simulate.head import gradient_echoes, make_head, t1_weighted
from qsmflow.spaces.transforms import Affine
from qsmflow.spaces.volume import apply_affine, spacing_of

TABLE = Gradients(np.r_[0, 0, [1000] * 6], np.r_[np.zeros((2, 3)), spread_directions(6)])
HEAD = make_head((4, 4, 4), tilt=10)


def rigid(degrees, shift):
    return Affine.rigid(np.zeros(3), np.radians(degrees), np.array(shift)).matrix


MOVE = rigid([14, -9, 11], [20, -15, 17])


def from_echoes(magnitude, affine=HEAD.affine):
    return *qsm_alignment.alignment_images(magnitude, spacing_of(affine)), affine


def from_series(signal, table=TABLE, affine=HEAD.affine):
    return *dti_alignment.alignment_images(signal, table, spacing_of(affine)), affine


@cache
def echoes():
    return np.abs(gradient_echoes(HEAD, [0.005, 0.012, 0.02]))


@cache
def series():
    return np.moveaxis(diffusion_signal(HEAD, TABLE.bvals, TABLE.directions), -1, 0)


@cache
def anatomy():
    head = make_head((2.5, 2.5, 2.5))
    return head, t1_weighted(head)


def error(scan, found, truth):
    """The mean over the brain, in mm."""
    points = apply_affine(scan[2], np.argwhere(scan[1]).T)
    return np.linalg.norm(apply_affine(found - truth, points), axis=0).mean()


def assert_found(scan, t1w=None, move=MOVE, within=0.4):
    head, plain = anatomy()
    found = align_with_t1w(*scan, plain if t1w is None else t1w, move @ head.affine)
    assert error(scan, found.matrix, move) < within
    assert found.is_reliable
    return found


def triples(limit):
    return st.tuples(*[st.floats(-limit, limit)] * 3)


@settings(max_examples=4, deadline=None, derandomize=True)
@given(degrees=triples(20), shift=triples(200))
def test_any_move_of_the_header_is_found(degrees, shift):
    found = assert_found(from_echoes(echoes()), move=rigid(degrees, shift))
    assert Affine(found.matrix).stretches == pytest.approx(1)


@pytest.mark.parametrize("kind", ["bias field", "bare brain", "noisy background", "no face", "NaN"])
def test_ordinary_t1w_images(kind):
    head, t1w = anatomy()
    _, y, z = head.positions
    random = np.random.default_rng(0).random(t1w.shape)
    changed = {
        "bias field": t1w * np.exp(y / 50),
        "bare brain": t1w * head.brain,
        "noisy background": np.where(t1w < 0.09, random, t1w),
        "no face": t1w * (y - z < 85),
        "NaN": np.where((t1w < 0.05) | (random < 0.01), np.nan, t1w),
    }
    assert_found(from_echoes(echoes()), changed[kind], within=0.5)


@pytest.mark.parametrize("kind", ["one echo", "bare brain", "lesion", "slab"])
def test_ordinary_scans(kind):
    lesion = np.linalg.norm(HEAD.positions - np.reshape([30, -25, 20], (3, 1, 1, 1)), axis=0) < 25
    scans = {
        "one echo": [echoes()[:1]],
        "bare brain": [echoes() * HEAD.brain],
        "lesion": [np.where(lesion, 0.1, echoes())],
        "slab": [echoes()[..., 16:27], HEAD.affine @ rigid([0, 0, 0], [0, 0, 16])],
    }
    assert_found(from_echoes(*scans[kind]), within=0.7)


def test_a_series_is_aligned_where_its_first_volume_lay():
    signal = series().copy()
    signal[1:] = np.roll(signal[1:], 1, axis=2)
    assert_found(from_series(signal))


def test_what_the_first_volume_lacks_comes_from_its_own_shell():
    signal = series().copy()
    signal[0, :, :, 20] = np.nan
    (image,), _, _ = from_series(signal)
    assert np.array_equal(image[:, :, 20], signal[1, :, :, 20])
    assert np.array_equal(image[:, :, :20], signal[0, :, :, :20])


def test_a_small_head_is_aligned_as_well():
    (images, brain, affine), (head, t1w) = from_echoes(echoes()), anatomy()
    tenth = np.diag([0.1, 0.1, 0.1, 1])
    scan = images, brain, tenth @ affine
    found = align_with_t1w(*scan, t1w, tenth @ MOVE @ head.affine)
    assert error(scan, found.matrix, tenth @ MOVE @ np.linalg.inv(tenth)) < 0.04
    assert found.is_reliable


def test_quality_falls_with_noise():
    noisy = np.abs(gradient_echoes(HEAD, [0.005, 0.012, 0.02], snr=10))
    clean, poor = (assert_found(from_echoes(e), within=1).quality for e in (echoes(), noisy))
    assert 0 < poor < clean - 0.03 < 1


def test_threads_change_nothing():
    results = []
    for count in (1, 3):
        with limit_threads(count):
            results.append(assert_found(from_echoes(echoes())))
    assert np.array_equal(results[0].matrix, results[1].matrix)
    assert results[0].support == results[1].support


@pytest.mark.parametrize("kind", ["blank", "noise", "stranger", "upside down"])
def test_what_does_not_fit_is_unreliable(kind):
    head, t1w = anatomy()
    rng = np.random.default_rng(0)
    warp = 90 * ndimage.gaussian_filter(rng.normal(size=(3, *t1w.shape)), (0, 3, 3, 3))
    warped = ndimage.map_coordinates(head.labels, np.indices(t1w.shape) + warp, order=0)
    wrong = {
        "blank": 0 * t1w,
        "noise": rng.random(t1w.shape),
        "stranger": t1_weighted(replace(head, labels=warped)),
        "upside down": t1w[:, ::-1, ::-1],
    }
    assert not align_with_t1w(*from_echoes(echoes()), wrong[kind], head.affine).is_reliable


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"images": []}, "one or more images"),
        ({"images": [np.ones((4, 4, 4))]}, "mask's shape"),
        ({"brain": np.zeros(HEAD.labels.shape, bool)}, "mask is empty"),
        ({"brain": HEAD.brain & (np.abs(HEAD.positions[2]) < 3)}, "too little of the brain"),
        ({"affine": np.zeros((4, 4))}, "affine of the scan"),
        ({"t1w": np.ones((8, 8, 8, 2))}, "T1w must be one volume"),
        ({"t1w": np.ones((8, 8, 1))}, "several slices"),
        ({"t1w": np.ones((8, 8, 8), complex)}, "real numbers"),
        ({"t1w_affine": np.full((4, 4), np.nan)}, "affine of the T1w"),
    ],
)
def test_unusable_arrays_are_refused(change, message):
    sound = {"images": [HEAD.labels], "brain": HEAD.brain, "affine": HEAD.affine}
    with pytest.raises(InputError, match=message):
        align_with_t1w(**sound | {"t1w": HEAD.labels, "t1w_affine": HEAD.affine} | change)


def read(path):
    image = nib.load(path)
    return image.get_fdata(dtype="f4"), image.affine


def test_a_real_slab_agrees_with_its_whole_scan_and_with_no_other_head(real_data):
    folder = real_data / "session-philips/sub-01/anat"
    parts = [read(path) for path in sorted(folder.glob("*part-mag*.nii.gz"))]
    magnitude, affine = np.stack([values for values, _ in parts]), parts[0][1]
    t1w, t1w_affine = read(folder / "sub-01_T1w.nii.gz")
    whole = align_with_t1w(*from_echoes(magnitude, affine), t1w, t1w_affine)
    slab = from_echoes(magnitude[..., 22:36], affine @ rigid([0, 0, 0], [0, 0, 22]))
    found = align_with_t1w(*slab, t1w, MOVE @ t1w_affine)
    assert error(slab, found.matrix, MOVE @ whole.matrix) < 0.4
    assert min(whole.support, found.support) > 0.8

    stranger = read(real_data / "session-siemens/sub-01/anat/sub-01_rec-norm_T1w.nii.gz")
    assert not align_with_t1w(*slab, *stranger).is_reliable
    assert not align_with_t1w(*slab, t1w[::-1], t1w_affine).is_reliable


def test_opposite_distortions_straddle_the_field_maps_answer(real_data):
    """The field map is hardly distorted, so it is an independent truth for the two runs' mean."""
    folder = real_data / "session-siemens/sub-01"
    t1w, t1w_affine = read(folder / "anat/sub-01_rec-orig_T1w.nii.gz")
    magnitude, affine = read(folder / "fmap/sub-01_magnitude1.nii.gz")
    scans = [from_echoes(magnitude[None], affine)]
    for stem in (f"{folder}/dwi/sub-01_dir-{direction}_dwi" for direction in ("AP", "PA")):
        signal, affine = read(f"{stem}.nii.gz")
        table = Gradients(np.loadtxt(f"{stem}.bval"), np.loadtxt(f"{stem}.bvec").T)
        scans.append(from_series(np.moveaxis(signal, -1, 0), table, affine))
    truth, ap, pa = (align_with_t1w(*scan, t1w, MOVE @ t1w_affine) for scan in scans)
    assert [found.is_reliable for found in (truth, ap, pa)] == [True] * 3
    assert error(scans[0], (ap.matrix + pa.matrix) / 2, truth.matrix) < 0.5
