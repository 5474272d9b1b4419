"""The correction of motion on arrays, against known poses."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import ndimage

from qsmflow import InputError, dti
from qsmflow.dti.motion.correction import apply_motion
from qsmflow.dti.motion.poses import Poses
from qsmflow.findings import collecting
from qsmflow.spaces import spline
from qsmflow.spaces.transforms import AxisShift
from qsmflow.spaces.volume import Volume
from tests.moving_head import NOISE, VOXEL, MovingHead, table, wandering

ONE_SHELL = table((0, 1), (1000, 16))
TABLES = {
    "one shell": ONE_SHELL,
    "six directions": table((0, 1), (1000, 6)),
    "three shells": table((0, 2), (500, 6), (0, 1), (1000, 12), (2500, 12), (0, 1)),
}


def fa_of(series):
    return dti.tensor_maps(dti.fit_tensors(series).tensors).fa


@settings(max_examples=15)
@given(st.integers(0, 999))
def test_the_interpolation_is_scipys(seed):
    random = np.random.default_rng(seed)
    volume = random.normal(size=random.integers(8, 14, 3)).astype("f4")
    matrix = np.eye(3, 4) + random.normal(size=(3, 4)) * [0.03, 0.03, 0.03, 1]
    places = (np.indices(volume.shape).T @ matrix[:, :3].T + matrix[:, 3]).T
    beyond = (abs(places.T - (np.array(volume.shape) - 1) / 2) - np.array(volume.shape) / 2).T.max(
        0
    )
    found = spline.realigned(volume, matrix)
    expected = ndimage.map_coordinates(volume, places, mode="nearest")
    assert np.allclose(found[beyond < -0.5], expected[beyond < -0.5], atol=1e-3)
    assert np.isnan(found[beyond > 0.01]).all()


@pytest.mark.parametrize("name", TABLES)
def test_known_motion_and_eddy_currents_are_found_and_undone(name):
    head = wandering(TABLES[name], size=5, eddy=0.02)
    corrected, motion = dti.correct_motion(head.series())
    assert motion.poses.phase_axis == 1
    assert head.errors(motion).max() < VOXEL / 4
    assert not motion.outliers.any()
    truth = fa_of(MovingHead(head.gradients).series())
    before, after = (np.std((fa_of(s) - truth)[head.brain]) for s in (head.series(), corrected))
    assert after < 0.45 * before


@pytest.mark.parametrize("moved", [True, False])
def test_an_unwarping_joins_the_one_interpolation(moved):
    """Half a voxel of motion and half a voxel of distortion make a whole one, which blurs nothing."""
    head, count = MovingHead(ONE_SHELL), len(ONE_SHELL)
    series, terms = head.series(), np.zeros((count, 9))
    terms[:, 1] = VOXEL / 2
    poses, none = Poses(terms, np.zeros(3), np.full(3, VOXEL)), np.zeros((count, 36), bool)
    motion = dti.Motion(poses, np.zeros(count), none, none[:, 0], moved=moved)
    affine = head.affine[[1, 2, 0, 3]]  # the arrays' second axis is the world's x
    shift = AxisShift.along(np.array([1, 0, 0]), Volume(np.full(head.shape, VOXEL / 2), affine))
    corrected = apply_motion(series, motion, head.brain, shift, affine)
    np.testing.assert_allclose(corrected.signal[:, :, :-1], series.signal[:, :, 1:], atol=0.1)
    assert corrected.noise == pytest.approx(NOISE, rel=0.1)


@settings(max_examples=3, phases=[Phase.generate])
@given(st.integers(0, 999), st.permutations(range(3)))
def test_any_walk_is_found_along_any_order_of_axes(seed, order):
    head = wandering(ONE_SHELL, seed, eddy=0.02)
    gradients = replace(ONE_SHELL, directions=ONE_SHELL.directions[:, order])
    signal = head.signal(seed).transpose(0, *np.add(order, 1))
    series = dti.Series(signal, gradients, head.brain.transpose(order), (4, 4, 4))
    corrected, motion = dti.correct_motion(series)
    assert motion.poses.phase_axis == order.index(1)
    seen = np.einsum("nij,ni->nj", head.rotations, ONE_SHELL.directions)[:, order]
    assert np.abs(corrected.gradients.directions - seen).max() < np.radians(1)


@pytest.mark.parametrize("slices", [1, 3, 8])
def test_thin_slabs(slices):
    walk = wandering(ONE_SHELL, size=4)
    head = MovingHead(
        ONE_SHELL,
        walk.shifts * [1, 1, 0.5 * (slices > 1)],
        walk.turns * [0, 0, 1],
        shape=(36, 42, slices),
    )
    assert head.errors(dti.correct_motion(head.series())[1]).max() < VOXEL / 3


def test_a_jump_between_the_shells_alone():
    head = MovingHead(ONE_SHELL, np.outer(ONE_SHELL.bvals > 0, [5, -4, 3]))
    motion = dti.correct_motion(head.series())[1]
    assert motion.moved
    assert head.errors(motion).max() < VOXEL / 4


@pytest.mark.parametrize("name", TABLES)
def test_a_still_series_is_not_touched(name):
    series = MovingHead(TABLES[name]).series()
    assert dti.correct_motion(series)[0] is series


@pytest.mark.parametrize("shape", [(20, 20, 1), (16, 12, 10)])
@pytest.mark.parametrize("level", [0, 30])
def test_an_image_with_no_structure_is_not_touched(shape, level):
    noise = np.random.default_rng(0).normal(size=(2, len(ONE_SHELL), *shape))
    series = dti.Series(np.hypot(level + noise[0], noise[1]), ONE_SHELL, np.ones(shape), (2, 2, 2))
    assert dti.correct_motion(series)[0] is series


def test_fibres_that_bend_along_a_layer_are_not_taken_for_motion_along_it():
    x, y, z = np.indices((40, 40, 20))
    along = np.tensordot(
        ONE_SHELL.directions[:, :2], [np.cos(x / 12 + y / 40), np.sin(x / 12 + y / 40)], 1
    )
    diffusivity = np.select([z < 11, z < 16], [0.4e-3 + 1.1e-3 * along**2, 0.8e-3], 3e-3)
    signal = (1000 + 200 * (z >= 12)) * np.exp(-ONE_SHELL.bvals[:, None, None, None] * diffusivity)
    signal += np.random.default_rng(0).normal(0, 20, signal.shape)
    series = dti.Series(signal, ONE_SHELL, np.ones(x.shape), (2, 2, 2))
    with collecting() as found:
        shifts = dti.correct_motion(series)[1].poses.terms[:, :2]
    assert np.abs(shifts).max() < 1  # half a voxel; unchecked, they run out of the image
    assert not found.warnings


@pytest.mark.parametrize("name", ["one shell", "six directions"])
def test_the_noise_is_that_of_the_scanner(name):
    head = wandering(TABLES[name], size=4)
    still = dti.estimate_signal_noise(MovingHead(head.gradients).series())
    found = dti.estimate_signal_noise(dti.correct_motion(head.series())[0])
    assert found == pytest.approx(still, rel=0.08)
    if name == "one shell":
        assert found == pytest.approx(NOISE, rel=0.12)
        assert dti.estimate_signal_noise(head.series()) > 1.5 * NOISE


@pytest.mark.parametrize(("size", "axis"), [(0, 2), (3, 2), (3, 0)])
def test_dimmed_slices_are_found_and_left_out(size, axis):
    head = wandering(ONE_SHELL, size=size)
    signal, dimmed = head.signal(), [[3, 10], [3, 12], [3, 14], [8, 14], [12, 19]]
    for (volume, index), factor in zip(dimmed, (0.2, 0.5, 0.75, 0.4, 0.6), strict=True):
        np.moveaxis(signal[volume], axis, 0)[index] *= factor
    corrected, motion = dti.correct_motion(head.series(signal))
    assert (motion.slice_axis, np.argwhere(motion.outliers).tolist()) == (axis, dimmed)
    assert motion.moved == bool(size)
    clean = dti.correct_motion(head.series())[0]
    assert np.std((fa_of(corrected) - fa_of(clean))[head.brain]) < 0.015
    if not size:
        known = ~np.isnan(corrected.signal)
        assert np.array_equal(corrected.signal[known], signal[known])


@settings(max_examples=10)
@given(st.integers(0, 999), st.booleans(), st.sampled_from(["ols", "wls"]))
def test_a_missing_volume_is_as_if_never_acquired(seed, signed, fit):
    random = np.random.default_rng(seed)
    signal = np.exp(-8e-4 * ONE_SHELL.bvals)[:, None, None, None] + random.normal(
        0, 0.02, (17, 4, 4, 4)
    )
    rest = np.arange(17) != random.integers(1, 17)
    short = dti.Series(signal[rest], ONE_SHELL[rest], np.ones((4, 4, 4)), signed=signed)
    signal[~rest] = np.nan
    gapped = replace(short, signal=signal, gradients=ONE_SHELL)
    found, expected = (dti.fit_tensors(series, fit=fit).tensors for series in (gapped, short))
    assert np.allclose(found, expected, atol=1e-8)
    assert dti.estimate_signal_noise(gapped) == pytest.approx(dti.estimate_signal_noise(short))


@pytest.mark.parametrize("method", ["signal-tgv", "dwitv", "tv"])
def test_the_denoisers_use_the_other_volumes(method):
    head = MovingHead(ONE_SHELL, shape=(36, 42, 4))
    signal, rest = head.signal(), ~np.isin(np.arange(17), [2, 7, 11])
    short = dti.Series(signal[rest], ONE_SHELL[rest], head.brain, (4, 4, 4))
    signal[~rest] = np.nan
    found, expected = (dti.denoise_series(s, method).tensors for s in (head.series(signal), short))
    assert np.linalg.norm(found - expected) < 0.005 * np.linalg.norm(expected)


def test_a_voxel_with_too_few_measurements_leaves_the_mask():
    signal = np.ones((17, 3, 1, 1))
    signal[0, 0], signal[1:12, 1], signal[[2, 9], 2] = np.nan, np.nan, np.inf
    assert dti.Series(signal, ONE_SHELL, np.ones((3, 1, 1))).mask.ravel().tolist() == [0, 0, 1]


def test_memory_stays_within_two_copies():
    series = wandering(table((0, 1), (1000, 40)), shape=(64, 64, 48)).series()
    dti.correct_motion(MovingHead(ONE_SHELL, shape=(36, 42, 3)).series())  # loads the kernels
    tracemalloc.start()
    assert dti.correct_motion(series)[1].moved
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * series.signal.nbytes


def test_wrong_arguments_are_refused():
    series = MovingHead(ONE_SHELL, shape=(36, 42, 1)).series()
    with pytest.raises(InputError, match="0, 1 or 2"):
        dti.correct_motion(series, phase_axis=3)
    with pytest.raises(InputError, match="within the series' mask"):
        dti.correct_motion(series, brain=~series.mask)
