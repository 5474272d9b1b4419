"""Fluid in the atlas's nuclei, on a phantom whose ventricles have grown into its caudate."""

from functools import cache

import numpy as np
import pytest

from qsmflow.anatomy.atlas.fit import FINEST_STEP
from qsmflow.anatomy.atlas.fluid import FluidContrast, without_fluid
from qsmflow.anatomy.atlas.labelling import Atlas, register_to_susceptibility
from qsmflow.anatomy.atlas.model import model_of
from qsmflow.findings import collecting
from qsmflow.simulate import head as phantom
from qsmflow.spaces.transforms import IDENTITY
from qsmflow.spaces.volume import Volume
from tests import atlases

HEAD = atlases.template_head(2.0)
LABELS = atlases.true_labels(HEAD)
LOST = (HEAD.labels == phantom.CAUDATE) & (HEAD.positions[2] > 11)
ATROPHIED = np.where(LOST, phantom.FLUID, HEAD.labels)
RATES = phantom.TISSUES[:, 1]
INFANTS_RATES = np.where(np.arange(len(RATES)) == phantom.FLUID, 2, 6 + 0.1 * RATES)


def noisy(values, size):
    return values + np.random.default_rng(0).normal(0, size, values.shape)


@cache
def registered():
    atlas = Atlas(atlases.t1_weighted(HEAD) * HEAD.brain, LABELS, HEAD.affine, atlases.NAMES)
    return Volume(HEAD.brain, HEAD.affine), model_of(atlas, FINEST_STEP), IDENTITY


def check(*contrasts):
    with collecting() as found:
        return without_fluid(LABELS, atlases.NAMES, contrasts, *registered()), found


@pytest.mark.parametrize(
    ("rates", "noise"),
    [(RATES, 2), (RATES, 7), (0.55 * RATES, 2), (2.2 * RATES, 4), (INFANTS_RATES, 1.3)],
    ids=["3 T", "noisy", "1.5 T", "7 T", "infant"],
)
@pytest.mark.finding("atlas-csf-removed")
def test_r2star_takes_out_the_fluid_and_spares_the_tissue(rates, noise):
    labels, found = check(FluidContrast("R2*", noisy(rates[ATROPHIED], noise), True))
    assert np.mean(labels[LOST] == 0) > 0.8
    assert np.mean(labels[~LOST & (LABELS > 0)] > 0) > 0.99
    share = LOST.sum() / np.sum(HEAD.labels == phantom.CAUDATE)
    assert found.figures["atlas_fluid"] == pytest.approx(share, rel=0.2)
    assert "caudate lay in fluid" in found.warnings[0]
    labels, found = check(FluidContrast("R2*", noisy(rates[HEAD.labels], noise), True))
    assert np.mean(labels[LABELS > 0] > 0) > 0.99
    assert not found.warnings


@pytest.mark.parametrize("fluid", [25, 200])
@pytest.mark.finding("atlas-csf-in-nucleus")
def test_without_a_clear_r2star_dark_or_bright_fluid_is_only_warned_of(fluid):
    blurred = FluidContrast("R2*", noisy(RATES[ATROPHIED], 60), True)
    for tissues, count in ((ATROPHIED, 1), (HEAD.labels, 0)):
        magnitude = np.where(tissues == phantom.FLUID, fluid, atlases.t1_weighted(HEAD))
        labels, found = check(blurred, FluidContrast("the magnitude", noisy(magnitude, 3)))
        assert labels is None
        assert ["still in the statistics" in text for text in found.warnings] == [True] * count


@pytest.mark.finding("atlas-csf-unchecked")
def test_a_scan_that_shows_no_fluid_says_that_it_was_not_checked():
    labels, found = check(FluidContrast("the magnitude", noisy(100.0 * HEAD.brain, 3)))
    assert (labels, found.warnings) == (None, [])
    assert "not checked" in found.notes[0]


def test_a_registered_caudate_reads_its_own_value_and_a_void_stays_in_the_pallidum():
    pytest.importorskip("picsl_greedy")
    tissues, affine = ATROPHIED[::2, ::2, ::2], HEAD.affine @ np.diag([2, 2, 2, 1])
    chi, rate = phantom.TISSUES[tissues, 0], noisy(RATES[tissues], 2)
    void = (tissues == phantom.PALLIDUM) & (HEAD.positions[0, ::2, ::2, ::2] > 0)
    with collecting():
        found = register_to_susceptibility(
            atlases.make_atlas(3.5), chi, tissues >= phantom.GREY, affine, r2star=rate * ~void
        )
    caudate = np.isin(found.labels, (1, 2))
    assert found.is_fluid_left_out
    assert not np.any(tissues[caudate] == phantom.FLUID)
    assert np.median(chi[caudate]) == pytest.approx(0.05)
    assert np.mean(found.labels[void] == 6) > 0.6
