"""Morphology and blurs against SciPy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from qsmflow.compute import limit_threads, morphology
from qsmflow.compute.parts import Parts
from qsmflow.compute.separable import blur
from qsmflow.compute.threads import in_slabs


@st.composite
def masks(draw):
    shape = draw(st.tuples(*[st.integers(1, 14)] * 3))
    share = draw(st.sampled_from([0, 0.02, 0.3, 0.7, 0.98, 1]))
    return np.random.default_rng(draw(st.integers(0, 99))).random(shape) < share


spacings = st.tuples(*[st.sampled_from([0.5, 1.0, 3.0])] * 3)


@given(masks(), st.sampled_from("CF"))
def test_parts_are_scipys_labels(mask, order):
    mask = np.asarray(mask, order=order)
    labels, count = ndimage.label(mask)
    parts = Parts.of(mask)
    assert parts.sizes.tolist() == np.bincount(labels.ravel())[1:].tolist()
    assert np.array_equal(parts.mask_of(np.arange(count) % 2 == 0), labels % 2 == 1)
    assert np.array_equal(morphology.fill_holes(mask), ndimage.binary_fill_holes(mask))


@given(masks().filter(lambda mask: not mask.all()), spacings)
def test_depth_is_the_euclidean_distance(mask, spacing):
    expected = ndimage.distance_transform_edt(mask, spacing)
    np.testing.assert_allclose(morphology.depth_within(mask, spacing), expected, rtol=1e-6)


@given(masks().filter(np.any), spacings, st.floats(0.4, 20))
def test_dilation_reaches_the_radius_and_little_further(mask, spacing, radius):
    distance = ndimage.distance_transform_edt(~mask, spacing)
    grown = morphology.dilate(mask, radius, spacing)
    assert grown[distance <= 0.999 * radius].all() and not grown[distance > 1.02 * radius].any()


def test_threads_change_nothing():
    volume = np.random.default_rng(0).random((100, 110, 120), np.float32)

    def results():
        grown = morphology.dilate(volume > 0.999, 4, (1, 1, 2))
        return grown, blur(volume, [1, 1, 1]), in_slabs(np.hypot, volume, volume[::-1])

    with limit_threads(1):
        alone = results()
    with limit_threads(3):
        assert all(map(np.array_equal, results(), alone, strict=True))
    assert np.array_equal(alone[2], np.hypot(volume, volume[::-1]))


@pytest.mark.parametrize("sigma", [1.5, 5])
def test_blur_is_gaussian(sigma):
    volume = np.random.default_rng(0).random((40, 50, 30), np.float32)
    expected = ndimage.gaussian_filter(volume, sigma, mode="constant")
    np.testing.assert_allclose(blur(volume, [sigma] * 3), expected, atol=5e-3)
