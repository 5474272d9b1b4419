"""Segmentations and masks that fit a scan, and those that do not."""

import re
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from qsmflow.anatomy.label_agreement import label_fit
from qsmflow.findings import collecting
from qsmflow.interfaces.checks import check_brain_mask
from qsmflow.io.bids.supplied_masks import read_labels
from qsmflow.io.files.nifti import open_image
from qsmflow.simulate import head as phantom

SIZE = (2.5, 2.5, 2.5)
KINDS = {
    "head": lambda labels: labels,
    "brain": lambda labels: np.where(labels >= phantom.GREY, labels, 0),
    "nuclei": lambda labels: np.where(
        np.isin(labels, (phantom.PUTAMEN, phantom.PALLIDUM)), labels, 0
    ),
}


@cache
def scan():
    """Labels, and a noisy magnitude and susceptibility."""
    head = phantom.make_head(SIZE)
    noise = np.random.default_rng(0).normal(0, 0.02, (2, *head.labels.shape))
    magnitude = phantom.TISSUES[head.labels, 2] + noise[0]
    return head.labels, [magnitude, (head.chi + noise[1]) * head.brain]


def fit_of(labels, slab=slice(None), scale=1.0):
    truth, images = scan()
    images = [image[..., slab] for image in images]
    brain = truth[..., slab] >= phantom.GREY
    return label_fit(labels[..., slab], images, brain, np.multiply(SIZE, scale))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("slab", "scale"), [(slice(None), 1), (slice(27, 38), 1), (slice(None), 0.08)]
)
def test_a_shift_is_measured_and_a_fit_passes(kind, slab, scale):
    labels = KINDS[kind](scan()[0])
    fit = fit_of(labels, slab, scale)
    assert not fit.displacement and not fit.is_unrelated
    for shift in ((0, 3, 0), (4, -4, 0)):
        fit = fit_of(np.roll(labels, shift, (0, 1, 2)), slab, scale)
        assert fit.displacement / scale == pytest.approx(2.5 * np.linalg.norm(shift), abs=2.5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "change",
    [
        lambda labels: ndimage.rotate(labels, 20, reshape=False, order=0),
        lambda labels: np.roll(labels, (3, 15, 6), (0, 1, 2)),
        lambda labels: ndimage.affine_transform(labels, [0.8] * 3, [6.3, 7.6, 6.3], order=0),
    ],
    ids=["turned", "far", "larger"],
)
def test_labels_from_another_space(kind, change):
    fit = fit_of(change(KINDS[kind](scan()[0])))
    assert fit.displacement or fit.is_unrelated


@pytest.mark.parametrize("kind", KINDS)
def test_a_shift_of_one_voxel_is_found_with_its_direction(kind):
    fit = fit_of(np.roll(KINDS[kind](scan()[0]), (1, -1), (0, 2)))
    assert fit.shift == pytest.approx((-2.5, 0, 2.5), abs=0.8)


def test_small_regions_inside_a_structure_are_not_judged():
    labels = np.zeros_like(scan()[0])
    labels[40:44, 25:29, 40:44] = 1
    assert fit_of(labels) is None


def test_a_mask_may_be_tight_or_wide_but_not_off_the_brain():
    labels, (magnitude, _) = scan()
    brain = labels >= phantom.GREY
    with collecting() as found:
        for mask in (
            brain,
            ndimage.binary_erosion(brain, iterations=3),
            ndimage.binary_dilation(brain),
        ):
            check_brain_mask(mask, magnitude, SIZE)
        assert not found.warnings
        check_brain_mask(np.roll(brain, 4, 1), magnitude, SIZE)
    assert re.search(r"about (9|10|11)\S* mm off the brain", found.warnings[0])


def test_an_atlas_of_the_cortex_fits_its_own_head_until_it_is_moved(real_data):
    head = open_image(real_data / "colin27/ch2.nii.gz")
    some = (slice(None, None, 2),) * 3
    labels = read_labels(real_data / "colin27/aal.nii.gz", head.grid)[some]
    brain = open_image(real_data / "colin27/ch2bet.nii.gz").read_volume()[some] > 0
    for shift, fits in ((0, True), (7, False)):
        fit = label_fit(np.roll(labels, shift, 1), [head.read_volume()[some]], brain, (2, 2, 2))
        assert fits == (not fit.displacement and not fit.is_unrelated)
