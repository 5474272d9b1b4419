"""The fits of a distortion against a known field, and on images that only look distorted."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from qsmflow import dti
from qsmflow.dti.distortion.field_map import continued
from qsmflow.dti.distortion.opposite import fit_pair
from qsmflow.dti.distortion.unwarping import (
    EncodedImage,
    Unwarping,
    Verdict,
    mask_on_corrected,
    realigned_mean,
)
from qsmflow.spaces.volume import Volume
from tests.distorted_head import HEAD, READOUT, acquired, hertz
from tests.moving_head import VOXEL, MovingHead, table

TRUE_SHIFT = (VOXEL * READOUT * hertz()).astype("f4")


def image(values, axis=1, affine=HEAD.affine):
    return EncodedImage(values.reshape(values.shape[:3]).astype("f4"), affine, axis)


def coarser(values):
    volume = Volume(values[..., 0], HEAD.affine).coarsened(5.0)
    return image(volume.values, affine=volume.affine)


BIAS = np.exp(HEAD.places[1] / 200 + (HEAD.places[0] / 100) ** 2)[..., None]
PARTNERS = {
    "plain": lambda: (image(acquired(-1)), 1),
    "moved": lambda: (image(acquired(-1, turn=(3, -2, 3), move=(2, 0, -3))), 1),
    "shorter readout": lambda: (image(acquired(-1, READOUT / 2)), 0.5),
    "gain and echo time": lambda: (image(0.01 * acquired(-1, csf=3000)), 1),
    "bias field": lambda: (image(BIAS * acquired(-1)), 1),
    "a missing slice": lambda: (
        image(np.where(np.arange(32)[:, None] == 9, np.nan, acquired(-1))),
        1,
    ),
    "another grid": lambda: (coarser(acquired(-1)), 1),
}


@pytest.mark.parametrize("case", PARTNERS)
def test_a_pair_gives_the_known_shift(case):
    partner, ratio = PARTNERS[case]()
    fit = fit_pair(image(acquired(1)), partner, HEAD.brain, ratio)
    found, true = fit.unwarping.shift.values[HEAD.brain], TRUE_SHIFT[HEAD.brain]
    assert fit.verdict is Verdict.GOOD and true.std() > 1.5
    assert np.sqrt(np.mean((found - true) ** 2)) < 0.5
    assert np.polyfit(true, found, 1)[0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("axis", [0, 2])
def test_the_phase_may_be_encoded_along_any_axis(axis):
    scan, partner = (image(acquired(sign, axis=axis), axis) for sign in (-1, 1))
    found = fit_pair(scan, partner, HEAD.brain).unwarping.shift.values
    assert np.sqrt(np.mean((found + TRUE_SHIFT)[HEAD.brain] ** 2)) < 0.5


LOOK_ALIKES = {
    "a copy": lambda: acquired(1),
    "moved": lambda: acquired(1, turn=(2, 0, 2), move=(1, 3, 0)),
    "echo time": lambda: acquired(1, csf=3000),
    "bias field": lambda: BIAS * acquired(1),
    "noise": lambda: np.abs(acquired(1) + np.random.default_rng(0).normal(0, 60, BIAS.shape)),
}


@pytest.mark.parametrize("case", LOOK_ALIKES)
def test_an_image_of_the_same_polarity_gives_no_correction(case):
    fit = fit_pair(image(acquired(1)), image(LOOK_ALIKES[case]()), HEAD.brain)
    assert fit.verdict is Verdict.SAME_POLARITY


def test_another_head_or_a_distant_one_gives_no_correction():
    noise = np.random.default_rng(0).normal(size=HEAD.shape)
    other = HEAD.brain * np.exp(2 * ndimage.gaussian_filter(noise, 1))
    assert fit_pair(image(acquired(1)), image(other), HEAD.brain).verdict is Verdict.OTHER_HEAD
    distant = image(acquired(-1, move=(14, 0, 6)))
    assert fit_pair(image(acquired(1)), distant, HEAD.brain).verdict is Verdict.MOVED


def test_the_true_shift_restores_the_image_and_its_brightness():
    unwarping, truth = Unwarping(image(TRUE_SHIFT)), acquired(0)[..., 0]
    moved = unwarping.moved(acquired(1)[..., 0])
    errors = [np.std((v - truth)[HEAD.brain]) for v in (moved * unwarping.jacobian, moved)]
    assert errors[0] < 0.4 * errors[1]


def test_several_images_are_averaged_in_the_first_frame_without_their_dropout():
    first, second = acquired(0)[..., 0], acquired(0, turn=(0, 2, 2), move=(3, 0, 2))[..., 0]
    dimmed = first * np.where(np.arange(first.shape[2]) == 16, 0.3, 1)
    for volumes in ([first, second], [first, second, dimmed]):
        mean = realigned_mean(np.array(volumes, "f4"), HEAD.brain, HEAD.affine)
        assert np.std((mean - first)[HEAD.brain]) < 0.15 * np.std((second - first)[HEAD.brain])


@pytest.mark.parametrize("growth", [0, 1])
def test_a_mask_is_carried_only_if_it_fits_the_distorted_scan(growth):
    transform = Unwarping(image(TRUE_SHIFT)).transform
    for sign in (0, 1):
        mask = acquired(sign)[..., 0] > 550
        mask = ndimage.binary_dilation(mask) if growth else mask
        volume = Volume(mask, HEAD.affine)
        _, is_carried = mask_on_corrected(volume, transform, HEAD.brain, if_unsure=not sign)
        assert is_carried == bool(sign)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-300, 300), st.integers(0, 1000))
def test_a_constant_field_is_continued_as_it_is(level, seed):
    known = np.random.default_rng(seed).random((9, 8, 7)) < 0.3
    field = Volume(np.where(known, level, 1e4).astype("f4"), HEAD.affine)
    assert np.allclose(continued(field, known).values, level, atol=1e-3)


def test_a_factor_on_signal_and_noise_changes_only_s0():
    """At this SNR the Rician correction matters, and needs each voxel's own noise."""
    head = MovingHead(table((0, 1), (3000, 16)), shape=(14, 16, 12))
    scale = np.where(head.places[0] > 0, 3, 0.5).astype("f4")
    plain = head.series()
    scaled = dti.Series(
        plain.signal * scale, plain.gradients, plain.mask, plain.voxel_size, noise_scale=scale
    )
    noises = [dti.estimate_signal_noise(series) for series in (plain, scaled)]
    assert noises[1] == pytest.approx(noises[0], rel=0.01)
    expected, found = (dti.denoise_series(series) for series in (plain, scaled))
    assert np.abs(found.tensors - expected.tensors).max() < 1e-5
    assert np.allclose(found.s0, expected.s0 * scale, rtol=0.01)
