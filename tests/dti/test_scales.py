"""Drift, gains and dropout are told apart, and what cannot be told apart is left alone."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qsmflow import dti
from qsmflow.dti.gains import volume_gains
from qsmflow.dti.motion.dropout import find_dropout
from qsmflow.dti.scales import prediction_errors
from qsmflow.dti.settings import Diffusion
from qsmflow.findings import collecting
from tests.moving_head import MovingHead, table

ENDS = (0, 1), (1000, 24), (0, 1)
SPREAD = ((0, 1), (1000, 10)) * 3 + ((0, 1),)
FIVE_RUNS = ((0, 1), (1000, 15)) * 5


def tissue(gradients, kurtosis=0.8, seed=0):
    """Voxels (volumes, 2000) with fibres of any direction, at an SNR of 40."""
    random = np.random.default_rng(seed)
    fibres = random.normal(size=(3, 2000))
    along = gradients.directions @ fibres / np.linalg.norm(fibres, axis=0)
    decay = gradients.bvals[:, None] * 0.8e-3
    signal = np.exp(kurtosis * decay**2 / 6 - decay * (0.8 + 0.6 * along**2))
    return np.abs(signal + random.normal(0, 0.025, (*signal.shape, 2)) @ [1, 1j])


def judged(shells, scale, runs=None, kurtosis=0.8, seed=0, **switches):
    """The gains that are found in tissue of this scale, and the codes of the warnings."""
    gradients = table(*shells)
    samples = tissue(gradients, kurtosis, seed) * np.reshape(scale, (-1, 1))
    with collecting() as found:
        gains = volume_gains(samples, gradients, gradients.bvals >= 0, Diffusion(**switches), runs)
    assert bool(found.corrections) == bool(np.nanmax(abs(gains - 1)))
    return gains, [warning.code for warning in found.warnings]


@settings(max_examples=10)
@given(st.integers(0, 999))
def test_a_prediction_is_that_of_the_gaussian_process(seed):
    random = np.random.default_rng(seed)
    terms, logs, used = random.normal(size=(9, 3)), *random.normal(size=(2, 9, 5))
    errors, variances = prediction_errors(logs, used := used > -1, terms)
    covariance = terms @ terms.T + np.eye(9)
    for n, point in np.ndindex(9, 5):
        rest = used[:, point] & (np.arange(9) != n)
        weights = np.linalg.solve(covariance[rest][:, rest], covariance[rest, n])
        expected = logs[n, point] - weights @ logs[rest, point]
        assert errors[n, point] == pytest.approx(expected, abs=1e-5)
        assert variances[n, point] == pytest.approx(
            covariance[n, n] - weights @ covariance[rest, n]
        )


@settings(max_examples=20)
@given(
    st.lists(st.tuples(st.sampled_from([0, 300, 700, 1000, 2000]), st.integers(1, 12)), max_size=4),
    st.floats(0, 1.1),
    st.integers(0, 999),
)
def test_a_sound_series_of_any_protocol_is_left_alone(more, kurtosis, seed):
    gains, codes = judged([(0, 1), (1000, 6), *more], 1, kurtosis=kurtosis, seed=seed)
    assert (gains.tolist(), codes) == ([1] * len(gains), [])


@pytest.mark.finding("run-gains-matched", case="three runs")
@pytest.mark.parametrize(
    ("shells", "scale", "codes"),
    [
        (FIVE_RUNS, np.linspace(1, 0.97, 80), []),
        (FIVE_RUNS, np.linspace(1, 0.85, 80), []),
        (ENDS, np.linspace(1, 0.8, 26), []),
        (SPREAD, 1 - 0.1 * np.linspace(0, 1, 34) ** 2, []),
        (FIVE_RUNS, np.repeat([1, 1, 0.5, 0.5, 2], 16), ["run-gains-matched"]),
        (((0, 3), (1000, 8)) * 2, np.repeat([1, 1.1], 11), ["run-gains-matched"]),
        (((0, 1), (1000, 20), (1000, 12)), np.repeat([1, 0.8], [21, 12]), ["run-gains-matched"]),
        (FIVE_RUNS, np.linspace(1, 0.9, 80) * np.repeat([1, 1.2], [48, 32]), ["run-gains-matched"]),
    ],
    ids=["slight", "strong", "ends", "curved", "three runs", "two runs", "no b0", "drift and run"],
)
def test_drift_and_gains_are_removed(shells, scale, codes):
    gains, found = judged(shells, scale)
    assert (gains, found) == (pytest.approx(scale, rel=0.01), codes)


@pytest.mark.finding("b0-volume-dim", case="last")
@pytest.mark.finding("b0-volumes-disagree", case="bright")
@pytest.mark.parametrize(
    ("shells", "volume", "factor", "code"),
    [
        (ENDS, -1, 0.8, "b0-volume-dim"),
        (ENDS, 0, 0.8, "b0-volume-dim"),
        (FIVE_RUNS, 32, 0.8, "b0-volume-dim"),
        (((0, 1), (700, 12), (0, 1), (1400, 12)), 13, 0.75, "b0-volume-dim"),
        (SPREAD, 0, 1.2, "b0-volumes-disagree"),
    ],
    ids=["last", "first", "middle", "between shells", "bright"],
)
def test_one_odd_b0_volume_is_no_drift_and_no_run(shells, volume, factor, code):
    scale = np.ones(len(table(*shells)))
    scale[volume] = factor
    gains, codes = judged(shells, scale)
    assert np.all(gains == 1) and codes == [code]


@pytest.mark.finding("dwi-scale-uncorrected")
@pytest.mark.parametrize("scale", [np.linspace(1, 0.8, 8), np.r_[[1] * 7, 0.8]])
def test_six_directions_cannot_tell_a_drift_from_a_dim_volume(scale):
    gains, codes = judged([(0, 1), (1000, 6), (0, 1)], scale)
    assert np.all(gains == 1) and codes == ["dwi-scale-uncorrected"]


@pytest.mark.parametrize(
    ("shells", "switches"), [(SPREAD, {"correct_drift": False}), (((0, 2), *[(1000, 16)] * 2), {})]
)
def test_a_drift_that_is_not_corrected_is_warned_of(shells, switches):
    gains, codes = judged(shells, np.linspace(1, 0.9, 34), **switches)
    assert np.all(gains == 1) and codes == ["dwi-scale-uncorrected"]


@pytest.mark.parametrize(("kurtosis", "gain"), [(0, 1), (1.1, 1), (0, 1.3), (1, 1.15), (0, 0.85)])
@pytest.mark.parametrize("shells", [(700, 1400), (500, 1000)])
def test_a_shell_with_a_gain_of_its_own_is_warned_of(kurtosis, gain, shells):
    protocol = (0, 1), (shells[0], 10), (shells[1], 10)
    gains, codes = judged(protocol, np.repeat([1, gain], [11, 10]), kurtosis=kurtosis)
    assert np.all(gains == 1) and codes == ["shell-gains-disagree"] * (gain != 1)


@pytest.mark.parametrize("gain", [0.01, 0.97, 1.5])
@pytest.mark.parametrize("second", [[(1000, 12)], [(0, 1), (2000, 11)]])
def test_known_runs_take_the_gain_of_the_longest(second, gain):
    runs = np.repeat([0, 1], [21, 12])
    gains, codes = judged([(0, 1), (1000, 20), *second], scale := np.where(runs, gain, 1), runs)
    assert (gains, codes) == (pytest.approx(scale, rel=0.006), [])


def test_a_known_run_with_no_b_value_in_common_keeps_its_gain():
    runs = np.repeat([0, 1], [21, 12])
    gains, codes = judged([(0, 1), (700, 20), (1400, 12)], np.where(runs, 1.3, 1), runs)
    assert np.all(gains == 1) and codes == ["shell-gains-disagree"]


@cache
def head_of(name):
    gradients = table((0, 2), (1000, 6 if name == "six" else 24))
    if name == "no shells":
        bvals = np.r_[0, 0, np.random.default_rng(0).permutation(np.linspace(200, 1400, 24))]
        gradients = dti.Gradients(bvals, gradients.directions)
    return (head := MovingHead(gradients)), head.signal()


def dropout(head, signal):
    still, points = np.tile(np.eye(3, 4), (len(signal), 1, 1)), np.argwhere(head.brain).T
    return find_dropout(signal, head.gradients, still, points, range(3))


@pytest.mark.parametrize(
    ("name", "volumes", "factor"),
    [
        ("no shells", [4, 9, 15], 0.3),
        ("no shells", [4], 0.8),
        ("one shell", [0], 0.3),
        ("six", [1], 0.5),
    ],
)
def test_dropout_is_found_in_any_volume(name, volumes, factor):
    head, signal = head_of(name)
    assert not dropout(head, signal)[1].any()
    scale = np.ones((len(signal), 30), "f4")
    scale[volumes, 8:24:2] = factor
    axis, outliers = dropout(head, signal * scale[:, None, None])
    assert axis == 2 and np.array_equal(outliers, scale < 1)


@pytest.mark.parametrize(
    "scale", [np.repeat([1, 0.7], [18, 8]), np.linspace(1, 0.7, 26), np.r_[[1] * 9, 1.4, [1] * 16]]
)
def test_a_gain_a_drift_or_a_bright_volume_is_no_dropout(scale):
    head, signal = head_of("one shell")
    assert not dropout(head, signal * scale[:, None, None, None])[1].any()


def test_a_b0_volume_that_could_show_a_drift_is_no_dropout():
    head = MovingHead(table((0, 1), (1000, 6), (0, 1)))
    signal = head.signal()
    signal[-1] *= 0.8
    assert not dropout(head, signal)[1].any()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("blank", [np.s_[:2], np.s_[2:], np.s_[:]])
def test_a_series_that_fixes_no_tensor_has_no_dropout(blank):
    head, signal = head_of("six")
    signal = signal.copy()
    signal[blank] = 0
    assert not dropout(head, signal)[1].any()
