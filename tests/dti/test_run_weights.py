"""The fit and the denoiser follow the weights and the noise of merged runs."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qsmflow import dti
from qsmflow.dti.merging import PlacedRun, joined, merge_runs
from qsmflow.dti.series import RunWeights
from qsmflow.dti.settings import Diffusion
from qsmflow.errors import InputError
from tests.moving_head import table

RUN, SHAPE = table((0, 2), (1000, 12)), (12, 12, 12)


def run_of(diffusivity, noise=0.0, seed=0):
    clean = 1000 * np.exp(-diffusivity * RUN.bvals)[:, None, None, None] * np.ones(SHAPE)
    real, imaginary = np.random.default_rng(seed).normal(0, noise, (2, *clean.shape))
    return np.hypot(clean + real, imaginary).astype("f4")


def merged(runs, weights, scales=(1, 1), noise=1.0, **more):
    maps = (np.multiply.outer(values, np.ones(SHAPE)) for values in (weights, scales))
    return dti.Series(
        np.concatenate(runs), joined([RUN, RUN]), np.ones(SHAPE), noise=noise,
        runs=RunWeights((14, 14), *maps), **more,
    )  # fmt: skip


def mean_diffusivity(field):
    return 1e3 * dti.tensor_maps(field.tensors).md.mean()


@pytest.mark.parametrize("signed", [False, True])
@settings(max_examples=2, deadline=None, derandomize=True)
@given(share=st.floats(0.05, 0.95), size=st.floats(0.01, 100))
def test_two_runs_that_disagree_are_met_by_their_weights(signed, share, size):
    series = merged(
        [run_of(0.8e-3), run_of(0.82e-3)], (size * (1 - share), size * share), signed=signed
    )
    for field in (
        dti.fit_tensors(series),
        dti.fit_tensors(series, fit="ols"),
        dti.denoise_series(series),
    ):
        assert mean_diffusivity(field) == pytest.approx(0.8 + 0.02 * share, abs=3e-4)


def test_the_unit_predicts_the_noise_of_a_weighted_fit():
    series = merged([run_of(0.8e-3, 10), run_of(0.8e-3, 30, 1)], (1, 3), (1, 3), noise=10)
    alike = merged([run_of(0.8e-3, 10, 2), run_of(0.8e-3, 10, 3)], (1, 1), noise=10)
    spreads = [dti.fit_tensors(s).tensors[1].std() for s in (series, alike)]
    assert spreads[0] / spreads[1] == pytest.approx(series.unit[0] / series.level, rel=0.06)


def test_each_run_has_its_own_noise_floor():
    runs = [run_of(2e-3, 20), run_of(2e-3, 100, 1)]
    right, wrong = (merged(runs, (1, 1), scales, noise=20) for scales in ((1, 5), (1, 1)))
    errors = [abs(mean_diffusivity(dti.denoise_series(s, refit=0)) - 2) for s in (right, wrong)]
    assert errors[0] < 0.04 and errors[1] > 0.1


def test_a_run_counts_by_its_stretch_and_its_noise_after_its_gain():
    one = np.ones(SHAPE, "f4")
    runs = [
        PlacedRun(run_of(0.8e-3, 5), RUN, 5, 0.5 * one),
        PlacedRun(3 * run_of(0.8e-3, 10, 1), RUN, 30, 1.5 * one),
    ]
    signal, _, weights, gains = merge_runs(runs, Diffusion())
    assert gains == pytest.approx([1, 3], rel=0.005)
    assert signal[14:].mean() == pytest.approx(signal[:14].mean(), rel=0.005)
    assert weights.weights[:, 0, 0, 0] == pytest.approx([0.5, 1.5 / 4], rel=0.01)
    assert weights.noise_scales[:, 0, 0, 0] == pytest.approx([0.5, 3], rel=0.01)
    assert merge_runs(runs, Diffusion(correct_gains=False))[3] == [1, 1]


def test_weights_that_do_not_suit_the_series_are_refused():
    series = merged([run_of(1e-3)] * 2, (1, 1))
    with pytest.raises(InputError, match="28 volumes"):
        replace(series, runs=replace(series.runs, lengths=(14, 13)))
    with pytest.raises(InputError, match="need the noise"):
        replace(series, noise=None)
