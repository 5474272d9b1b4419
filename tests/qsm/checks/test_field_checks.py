"""What a field shows before it is inverted: thin coverage, and the true axis of B0."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qsmflow import qsm
from qsmflow.anatomy.label_agreement import label_fit
from qsmflow.findings import collecting
from qsmflow.qsm.checks import check_field
from qsmflow.qsm.checks.broken_map import wrap_area
from qsmflow.qsm.checks.filtered_phase import is_high_pass_filtered
from qsmflow.qsm.checks.resampled_magnitude import is_resampled_alone
from qsmflow.simulate import head as phantom


@cache
def head_field(tilt=0):
    """The total field with noise, and the head."""
    head = phantom.make_head((3, 3, 3), tilt)
    noise = np.random.default_rng(0).normal(0, 0.002, head.brain.shape)
    return qsm.Field(phantom.total_field(head) + noise, head.brain, head.geometry), head


def warnings_of(field, directions=None):
    with collecting() as found:
        check_field(field, np.eye(3) if directions is None else directions)
    return found.warnings


@pytest.mark.parametrize("scale", [1, 0.07])
@pytest.mark.parametrize(
    ("normal", "words"), [((0, 0, 1), "along"), ((0, 0.5, 0.866), "along"), ((1, 0, 0), "across")]
)
@pytest.mark.finding("thin-slab")
def test_a_thin_slab_at_any_angle_and_scale(normal, words, scale):
    field, head = head_field()
    field = replace(field, geometry=qsm.Geometry((3 * scale,) * 3))
    depth = np.abs(np.tensordot(normal, head.positions, 1))
    (warning,) = warnings_of(replace(field, mask=head.brain & (depth < 9)))
    found = re.search(rf"Thin coverage lowers χ.* only ([\d.]+) mm {words} B0", warning)
    assert float(found[1]) / scale == pytest.approx(18 / (normal[2] or 1), abs=5)
    assert not warnings_of(replace(field, mask=head.brain & (depth < 30)))


def test_a_flat_object_is_thin_only_where_the_scan_cuts_it():
    field, head = head_field()
    inside = np.abs(head.positions[2, 0, 0]) < 19
    assert not warnings_of(replace(field, mask=head.brain & inside))
    (warning,) = warnings_of(qsm.Field(field.values[..., inside], head.brain[..., inside]))
    assert "Thin coverage" in warning


@pytest.mark.parametrize(("tilt", "used"), [(0, (1, 0, 0)), (0, (0, 1, 1)), (25, (0, 0, 1))])
def test_the_true_axis_of_b0_is_named_in_world_axes(tilt, used):
    field, head = head_field(tilt)
    directions = np.array([[0, 0, -1.0], [1, 0, 0], [0, 1, 0]])
    assert not warnings_of(field, directions)
    (warning,) = warnings_of(replace(field, geometry=qsm.Geometry((3, 3, 3), used)), directions)
    named = np.array(re.search(r"`b0_direction` to (\S+) (\S+) (\S+)", warning).groups(), float)
    assert abs(named @ directions @ head.geometry.b0_direction) > np.cos(np.radians(6))


def test_noise_names_no_axis():
    field, _ = head_field()
    for seed in range(5):
        noise = np.random.default_rng(seed).normal(size=field.mask.shape)
        assert not warnings_of(replace(field, values=noise))


@settings(max_examples=60)
@given(st.tuples(*[st.integers(1, 24)] * 3), st.floats(0.02, 1), st.sampled_from([0, 1]))
def test_no_check_fails_on_a_tiny_ragged_or_blank_scan(shape, filled, size):
    random = np.random.default_rng(0)
    mask = random.random(shape) < filled
    mask.flat[0] = True
    field = qsm.Field(size * random.normal(size=shape), mask, qsm.Geometry((1, 2, 0.5)))
    with np.errstate(divide="raise", invalid="raise"):
        assert all("Thin coverage" in warning for warning in warnings_of(field))
        assert not is_high_pass_filtered(field.values[None], 1.0 * mask[None], (1, 2, 0.5))
        assert not is_resampled_alone(1.0 * mask, field.values)
        assert wrap_area(field.values, mask, 100, field.geometry) == 0
        fit = label_fit(mask.view("u1"), [field.values], mask, (1, 2, 0.5))
        assert fit is None or np.isfinite(fit.agreement)
