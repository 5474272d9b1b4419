"""Registering a T1w to a template, judged by a phantom whose deformation is known."""

from functools import cache

import numpy as np
import pytest

from qsmflow.anatomy.atlas.t1w import register_t1w
from qsmflow.errors import InputError
from qsmflow.findings import collecting
from qsmflow.io.files.transforms import read_transform, write_transform
from qsmflow.spaces.transforms import Affine
from qsmflow.spaces.volume import Volume, apply_affine, lattice_around, voxel_centres
from tests import atlases

pytest.importorskip("picsl_greedy")

POSE = Affine.rigid(np.zeros(3), np.radians([25, 0, -8]), np.array([40, -60, 30]))


def into_phantom(points):
    points = 1.1 * POSE.inverse()(points)
    return points + 3 * np.sin(points[[1, 2, 0]] / 25)


@cache
def template():
    atlas = atlases.make_atlas(4.0)
    return Volume(atlas.template, atlas.affine)


@cache
def t1w(kind):
    """A smaller head that is bent, turned and far from the origin, under a threefold bias field."""
    head, random = atlases.template_head(2.0), np.random.default_rng(0)
    shape, affine = lattice_around(POSE(np.zeros((3, 1))), 3.0, margin=105)
    points = into_phantom(voxel_centres(shape, affine))
    source = Volume(atlases.t1_weighted(head) * (head.brain if kind == "bare" else 1), head.affine)
    values = source.at(points) * source.contains(points)
    if kind == "noisy background":
        values = np.where(values < 15, random.uniform(0, 120, values.shape), values)
    values = values * np.exp(points[1] / 130) + random.normal(0, 1, values.shape) * (kind != "bare")
    return Volume(values.reshape(shape), affine)


@cache
def registered(kind):
    with collecting() as found:
        return register_t1w(template(), t1w(kind)), found


def nuclei():
    atlas = atlases.make_atlas(4.0)
    return apply_affine(atlas.affine, np.argwhere(atlas.labels).T)


@pytest.mark.parametrize("kind", ["head", "bare", "noisy background"])
def test_both_transforms_are_the_true_ones(kind):
    (result, found), points = registered(kind), nuclei()
    in_t1w = result.to_template(points)
    assert np.linalg.norm(into_phantom(in_t1w) - points, axis=0).mean() < 1.5
    assert np.abs(result.to_t1w(in_t1w) - points).max() < 0.3
    assert not found.warnings
    assert found.figures["template_correlation"] == pytest.approx(result.correlation, abs=1e-3)


def test_a_rerun_and_the_saved_files_give_the_same_transforms(tmp_path):
    first, second = registered("head")[0], register_t1w(template(), t1w("head"))
    np.testing.assert_array_equal(first.to_template(nuclei()), second.to_template(nuclei()))
    for transform in (first.to_template, first.to_t1w):
        again = read_transform(write_transform(tmp_path / "xfm.h5", transform))
        np.testing.assert_allclose(again(nuclei()), transform(nuclei()), atol=1e-4)


@pytest.mark.finding("t1w-template-mismatch")
def test_a_wrong_voxel_size_is_warned_of():
    image = t1w("head")
    with collecting() as found:
        register_t1w(template(), Volume(image.values, image.affine * [0.5, 0.5, 0.5, 1]))
    assert [warning.code for warning in found.warnings] == ["t1w-template-mismatch"]


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (np.ones((9, 9, 9)), "blank"),
        (np.full((9, 9, 9), np.nan), "blank"),
        (np.eye(9), "one volume"),
    ],
)
def test_what_is_no_image_is_refused(values, cause):
    with pytest.raises(InputError, match=cause):
        register_t1w(template(), Volume(values, np.eye(4)))
