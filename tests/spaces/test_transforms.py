"""Transforms compose and invert."""

import numpy as np
import pytest
from hypothesis import given, settings

from qsmflow.spaces.transforms import Affine, AffineDistortion, DisplacementField
from qsmflow.spaces.volume import voxel_centres
from tests.spaces.examples import (
    AFFINES,
    CHAINS,
    FIELD,
    POINTS,
    RIGID,
    SHIFT,
    TARGET,
    bend,
    sampled,
)

quick = settings(max_examples=30, deadline=None, derandomize=True)


@quick
@given(CHAINS, CHAINS)
def test_a_chain_moves_points_in_its_order_and_splits_without_change(first, second):
    chain, expected = first.then(second), second(first(POINTS))
    np.testing.assert_allclose(chain(POINTS), expected)
    (deformations, affine), points = chain.split(), POINTS
    for step in deformations:
        points = step(points)
    np.testing.assert_allclose(affine(points), expected, atol=1e-9)


@quick
@given(CHAINS)
def test_an_inverse_undoes_from_either_side(chain):
    for both in (chain.then(chain.inverse()), chain.inverse().then(chain)):
        np.testing.assert_allclose(both(POINTS), POINTS, atol=0.05)
        np.testing.assert_allclose(both.linear, np.eye(3), atol=1e-6)
        np.testing.assert_allclose(both.rotation, np.eye(3), atol=1e-6)
    np.testing.assert_allclose(chain.inverse().inverse()(POINTS), chain(POINTS), atol=1e-6)


@quick
@given(AFFINES, AFFINES)
def test_the_jacobian_of_affines_is_their_product(first, second):
    chain, expected = first.then(second), second.matrix[:3, :3] @ first.matrix[:3, :3]
    np.testing.assert_allclose(chain.linear, expected)
    found = chain.jacobians(POINTS, TARGET.affine[:3, :3])
    np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), atol=1e-9)


def test_a_rigid_turn_is_right_handed_about_its_centre():
    turn = Affine.rigid(np.array([1, 0, 0]), np.array([0, 0, np.pi / 2]), np.array([0, 0, 5]))
    np.testing.assert_allclose(turn(np.c_[[2, 0, 0]]), np.c_[[1, 1, 5]], atol=1e-12)
    assert turn.angle == pytest.approx(90)


def test_a_shift_keeps_to_its_axis_and_no_distortion_turns_the_tissue():
    expected = np.outer([0, 2, 1], 4 * np.sin(POINTS.sum(0) / 20)) / np.sqrt(5)
    np.testing.assert_allclose(SHIFT(POINTS) - POINTS, expected, atol=0.03)
    shear = AffineDistortion(np.eye(4) + np.diag([0.2, 0, 0], 1))
    np.testing.assert_allclose(SHIFT.then(RIGID, shear).rotation, RIGID.linear, atol=1e-12)


def test_a_chain_is_sampled_as_one_field():
    field, points = DisplacementField.sampling(RIGID.then(FIELD), TARGET.lattice), POINTS / 3
    np.testing.assert_allclose(field(points), RIGID(points) + bend(RIGID(points)), atol=0.02)


def test_a_field_that_triples_lengths_is_inverted():
    field = DisplacementField(sampled(lambda p: 2 * p * np.exp(-np.sum(p**2, 0) / 20**2)))
    goals = voxel_centres(*TARGET.lattice)
    assert np.abs(field(field.inverse()(goals)) - goals).max() < 0.1
