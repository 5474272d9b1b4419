"""Each kind of image through a chain of transforms, against closed forms."""

import numpy as np
import pytest

from qsmflow.spaces import resampling as r
from qsmflow.spaces.transforms import IDENTITY, Affine, AffineDistortion, AxisShift
from tests.spaces.examples import FIELD, RIGID, SOURCE, TARGET, bend, ramp, sampled

CHAIN, IMAGE = RIGID.then(FIELD), sampled(ramp)
EXPECTED = sampled(lambda p: ramp(RIGID(p) + bend(RIGID(p))), TARGET).values
UPPER = np.triu_indices(3)


def test_a_stack_is_read_where_the_chain_points():
    stack = IMAGE.with_values(np.array([IMAGE.values, -IMAGE.values]))
    result = r.resample_map(stack, CHAIN, TARGET.lattice)
    np.testing.assert_allclose(result, [EXPECTED, -EXPECTED], atol=0.05)


def test_nothing_bleeds_in_from_outside_the_mask():
    mask = IMAGE.values > 0
    image = IMAGE.with_values(np.where(mask, 7, np.nan))
    result = r.resample_map(image, CHAIN, TARGET.lattice, mask=mask)
    np.testing.assert_allclose(result[result != 0], 7, rtol=1e-5)
    assert result[EXPECTED > 8].all()
    assert not result[EXPECTED < -8].any()


def test_labels_are_not_mixed():
    labels = IMAGE.with_values(np.where(IMAGE.values > 0, 40, 2).astype(np.int16))
    result = r.resample_labels(labels, CHAIN, TARGET.lattice)
    assert set(np.unique(result)) == {2, 40}
    assert np.mean(result == np.where(EXPECTED > 0, 40, 2)) > 0.97


def test_a_large_voxel_takes_its_commonest_label_and_not_its_centres():
    labels = IMAGE.with_values(np.full((3, 3, 3), 5))
    labels.values[1, 1, 1] = 9
    coarse = labels.coarsened(100).lattice
    assert r.resample_labels(labels, IDENTITY, coarse).item() == 5
    assert r.interpolate(labels, IDENTITY, coarse, order=0).item() == 9


@pytest.mark.parametrize("transform", [RIGID, CHAIN], ids=["affine", "deformed"])
def test_a_mask_keeps_its_edge(transform):
    result = r.resample_mask(IMAGE.with_values(IMAGE.values > 0), transform, TARGET.lattice)
    assert np.mean(result == (sampled(lambda p: ramp(transform(p)), TARGET).values > 0)) > 0.98


def test_tensors_turn_with_a_rigid_transform():
    tensor = np.array([[3, 0.5, 0.2], [0.5, 2, -0.4], [0.2, -0.4, 1]])
    tensors = sampled(lambda p: np.outer(tensor[UPPER], np.ones(p.shape[1])))
    result = r.resample_tensors(tensors, RIGID, TARGET.lattice).reshape(6, -1)
    assert np.abs(result.T - (RIGID.linear.T @ tensor @ RIGID.linear)[UPPER]).max() < 1e-5


def test_fibres_follow_a_bend_whatever_their_signs():
    """Fibres along x, seen through y → y + 3 sin(x / 10), run along y = −3 sin(x / 10)."""
    bent = type(FIELD)(sampled(lambda p: np.outer([0, 3, 0], np.sin(p[0] / 10))))
    fibres = sampled(lambda p: np.outer([1, 0, 0], np.sign(np.sin(7 * p.sum(0)))))
    tangents = sampled(lambda p: [1 + 0 * p[0], -0.3 * np.cos(p[0] / 10), 0 * p[0]], TARGET).values
    tangents /= np.linalg.norm(tangents, axis=0)
    found = r.resample_directions(fibres, bent, TARGET.lattice)
    assert np.abs((found * tangents).sum(0)).min() > np.cos(np.radians(1.5))
    sticks = sampled(lambda p: np.outer([1, 0, 0, 0, 0, 0], np.ones(p.shape[1])))
    found = r.resample_tensors(sticks, bent, TARGET.lattice)
    np.testing.assert_allclose(found, tangents[UPPER[0]] * tangents[UPPER[1]], atol=0.025)


def blob(points):
    return np.exp(-np.sum((points - np.c_[[5, -8, 3]]) ** 2, 0) / 200)


@pytest.mark.parametrize("grid", [SOURCE, TARGET], ids=["own grid", "other grid"])
@pytest.mark.parametrize("stretch", [0, 0.2])
def test_a_series_is_unwarped_and_realigned_with_its_signal_restored(grid, stretch):
    shift = AxisShift.along(np.array([0, 1, 0]), sampled(lambda p: stretch * p[1]))
    eddy = AffineDistortion(np.eye(4) + np.diag([0.1, 0, 0], 1) + np.diag([0.05, 0, 0, 0]))
    poses = [IDENTITY, RIGID.then(eddy)]
    truths = [Affine(np.diag([1, 1 + stretch, 1, 1])).then(pose) for pose in poses]
    seen = sampled(lambda p: [blob(t.inverse()(p)) / np.linalg.det(t.linear) for t in truths])
    chains = [shift.then(pose) if stretch else pose for pose in poses]
    signal, turned = r.resample_series(seen, chains, grid.lattice, np.eye(3)[:2])
    expected = sampled(blob, grid).values
    assert np.abs(signal - expected)[:, expected > 0.01].max() < 2e-3
    np.testing.assert_allclose(turned, [[1, 0, 0], RIGID.linear[1]], atol=1e-12)


def test_what_a_series_lacks_stays_missing():
    series = sampled(lambda p: [1 + blob(p)])
    series.values[0, 20] = np.nan
    step = SOURCE.array_affine[:3, 0]
    shift = AxisShift.along(step, sampled(lambda p: 0 * p[0] + 2 * np.linalg.norm(step)))
    (signal,), _ = r.resample_series(series, [shift], SOURCE.lattice, np.eye(3)[:1])
    missing = np.isnan(signal)
    assert np.flatnonzero(missing.any((1, 2))).tolist() == [18, len(signal) - 2, len(signal) - 1]
    assert missing[18].all()
