"""Heads in which the thickest bright body is not the brain, or the skull is not dark."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from qsmflow import qsm
from qsmflow.findings import collecting
from qsmflow.qsm.field import radians_per_ppm
from qsmflow.qsm.mask.plausibility import compactness
from qsmflow.simulate import head as phantom
from tests import scans

VOXEL = 3.0
USUAL = (0.005, 0.011, 0.017, 0.023)


@cache
def the_head():
    """With room for a thick neck below it."""
    head = phantom.make_head((VOXEL,) * 3)
    affine = head.affine.copy()
    affine[2, 3] -= 10 * VOXEL
    return phantom.Head(np.pad(head.labels, ((0, 0), (0, 0), (10, 0)), "edge"), affine)


class Tissues:
    def __init__(self):
        head = the_head()
        self.labels, self.brain = head.labels.copy(), head.brain
        self.chi, self.decay, self.density = np.moveaxis(phantom.TISSUES[head.labels], -1, 0).copy()
        self.shift = np.zeros_like(self.chi)
        self.x, self.y, self.z = head.positions
        self.gap = ndimage.distance_transform_edt(~self.brain, VOXEL)

    def put(self, where, label, chi, decay, density, shift=0):
        self.labels[where], self.chi[where], self.shift[where] = label, chi, shift
        self.decay[where], self.density[where] = decay, density

    def add_muscle(self, below, decay, density):
        self.put((self.gap > 7) & (self.z < below), phantom.SCALP, 0, decay, density)

    def scanned(self, times=USUAL, tesla=3.0, size=1.0, coil=1.0, noise=0.012):
        field = qsm.dipole_field(self.chi, the_head().geometry) + self.shift + 1e-3 * self.y
        rate = -self.decay * tesla / 3 + 1j * radians_per_ppm(tesla, 1.0) * field
        signal = coil * self.density * np.exp(np.multiply.outer(times, rate) + 1j * self.x / 90)
        signal += np.random.default_rng(0).normal(0, noise, (*signal.shape, 2)) @ [1, 1j]
        geometry = qsm.Geometry((VOXEL * size,) * 3)
        return qsm.Echoes(np.abs(signal), np.angle(signal), times, tesla, geometry)


def masked(echoes, brain=None):
    with collecting() as found:
        return qsm.make_masks(echoes, brain), found


def assert_brain_is_found(tissues, echoes):
    masks, found = masked(echoes)
    assert masks.brain[tissues.brain & (tissues.labels != phantom.FLUID)].mean() > 0.97
    assert tissues.brain[masks.brain].mean() > 0.98
    assert (found.warnings, found.figures["is_brain"]) == ([], 1)
    return masks


def with_marrow(decay, shift=0):
    """It touches the brain, and at first it is brighter."""
    tissues = Tissues()
    marrow = (tissues.gap > 0) & (tissues.gap < 8) & (tissues.z - tissues.y > 40)
    tissues.put(marrow, phantom.BONE, -0.8, decay, 1.1, shift)
    return tissues


@pytest.mark.parametrize(
    ("times", "tesla", "decay", "shift"),
    [
        ((0.0028, 0.0235), 3, 150, 0),
        ((0.0028, 0.0132, 0.0235, 0.0338), 3, 150, 0),
        ((0.0023, 0.0046), 3, 150, 0),
        ((0.004, 0.012, 0.02, 0.028), 1.5, 150, 0),
        ((0.002, 0.005, 0.008), 7, 150, 0),
        ((0.0035, 0.007, 0.0105, 0.014), 3, 90, -3.4),
    ],
)
def test_marrow_is_left_out_at_any_echo_times(times, tesla, decay, shift):
    tissues = with_marrow(decay, shift)
    assert_brain_is_found(tissues, tissues.scanned(times, tesla))


def with_atrophy():
    """In a T1-weighted scan, above an even, bright neck."""
    tissues = Tissues()
    x, y, z = tissues.x, tissues.y, tissues.z
    sulci = (tissues.labels == phantom.GREY) & (np.sin(x / 4) + np.sin(y / 4) > 0.7)
    ventricles = ((np.abs(x) - 15) / 15) ** 2 + (y / 48) ** 2 + ((z - 20) / 14) ** 2 < 1
    outer = tissues.brain & ~ndimage.binary_erosion(tissues.brain)
    tissues.density[tissues.labels == phantom.GREY] *= 0.62
    tissues.density[tissues.labels == phantom.WHITE] *= 1.15
    fluid = sulci | ventricles | outer | (tissues.labels == phantom.FLUID)
    tissues.put(fluid, phantom.FLUID, 0, 4, 0.2)
    tissues.add_muscle(-40, 40, 0.6)
    return tissues


@pytest.mark.parametrize("times", [USUAL, (0.0023, 0.0046, 0.0069), (0.015,)])
def test_a_shrunken_brain_in_dark_fluid_is_found_above_a_bright_neck(times):
    tissues = with_atrophy()
    masks = assert_brain_is_found(tissues, tissues.scanned(times))
    assert masks.lesion_volume < 2


def test_a_dark_cyst_at_the_surface_is_inside_the_mask():
    tissues = Tissues()
    cyst = tissues.brain & ((tissues.x - 55) ** 2 + tissues.y**2 + tissues.z**2 < 25**2)
    tissues.put(cyst, phantom.FLUID, 0, 4, 0.2)
    masks = assert_brain_is_found(tissues, tissues.scanned())
    assert masks.brain[cyst & ndimage.binary_erosion(tissues.brain)].mean() > 0.95
    assert masks.lesion_volume < 2


def rodent(times=(0.003, 0.0065, 0.01, 0.0135), falls=True):
    tissues = Tissues()
    tissues.add_muscle(15, 30, 0.7)
    coil = 3 / (1 + ((tissues.z - 90) / 90) ** 2 + (tissues.x / 150) ** 2) ** 1.5 if falls else 1
    return tissues, tissues.scanned(times, 7, size=0.11, coil=coil)


@pytest.mark.parametrize("surface_coil", [True, False])
def test_a_rodents_brain_is_found_within_its_muscle(surface_coil):
    assert_brain_is_found(*rodent(falls=surface_coil))


@pytest.mark.parametrize(
    ("times", "density"), [((0.006, 0.014, 0.022, 0.03), 0.45), ((0.004, 0.009, 0.014), 0.7)]
)
def test_an_infants_soft_skull_is_left_out(times, density):
    tissues = Tissues()
    tissues.chi[tissues.brain] *= 0.25
    tissues.decay[tissues.brain] = 6 + 0.1 * tissues.decay[tissues.brain]
    tissues.density[tissues.labels == phantom.WHITE] = 0.9
    tissues.put(tissues.labels == phantom.BONE, phantom.BONE, -0.5, 40, density)
    assert_brain_is_found(tissues, tissues.scanned(times, size=0.6, noise=0.02))


def test_a_given_mask_of_muscle_is_no_brain_and_leaving_it_out_finds_one():
    tissues, echoes = rodent()
    _, found = masked(echoes, (tissues.labels == phantom.SCALP) & (tissues.z < 15))
    (warning,) = found.warnings
    assert warning.startswith("The given mask does not seem to be a brain")
    assert "another part of the scan, which is more like a brain" in warning
    assert found.figures["is_brain"] == 0
    assert_brain_is_found(tissues, echoes)


@pytest.mark.parametrize("tesla", [7, None])
def test_a_high_field_brain_is_not_judged_as_if_at_3_tesla(tmp_path, tesla):
    tissues, echoes = rodent()
    signal = echoes.magnitude * np.exp(1j * echoes.phase)
    affine = np.diag([*echoes.geometry.voxel_size, 1])
    folder = scans.write_gre(
        tmp_path / "bids", signal, echoes.times, affine=affine, MagneticFieldStrength=tesla
    )
    if tesla:
        result = scans.succeeded(scans.run_app(tmp_path))
        mask = result.image("desc-brain_mask")
    else:
        phase, magnitude = (sorted(folder.glob(f"*{part}*.gz")) for part in ("phase", "part-mag"))
        out = tmp_path / "mask.nii"
        result = scans.run_tool("mask", out, "--phase", *phase, "--magnitude", *magnitude)
        mask = scans.load(out)
    assert mask[tissues.brain].mean() > 0.97
    assert "be a brain" not in result.log


def test_a_hollow_shell_is_no_brain_even_with_one_echo():
    tissues = Tissues()
    bowl = (tissues.labels == phantom.SCALP) & (tissues.z > -40)
    (warning,) = masked(tissues.scanned((0.01,)), bowl)[1].warnings
    assert "hollow or branched" in warning


@pytest.mark.obeys("not-a-brain")
def test_a_scan_with_no_brain_says_so_and_blames_nothing_else(tmp_path):
    tissues = Tissues()
    tissues.decay[tissues.brain] += 40
    echoes = tissues.scanned(scans.TIMES)
    signal = echoes.magnitude * np.exp(-1j * echoes.phase)
    scans.write_gre(tmp_path / "bids", signal, affine=the_head().affine)
    result = scans.run_app(tmp_path)
    assert "extracted mask does not seem to be a brain" in result.log
    assert "phase-sign" not in result.log
    # As the warning advises for a specimen.
    assert not masked(echoes, tissues.brain)[1].warnings


@pytest.mark.parametrize("seed", range(5))
def test_compactness_is_that_of_the_shape_however_it_is_stretched_and_turned(seed):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0] / rng.uniform(9, 16, (3, 1))
    points = np.tensordot(turn, np.indices((58,) * 3) - 28.5, 1)
    radius = np.linalg.norm(points, axis=0)
    assert compactness(radius < 1) == pytest.approx(1, abs=0.02)
    assert compactness(np.abs(points).max(0) < 1) == pytest.approx(
        6 / np.pi / (5 / 3) ** 1.5, abs=0.02
    )
    inner = 0.7
    shell = (1 - inner**3) ** 2.5 / (1 - inner**5) ** 1.5
    assert compactness((radius < 1) & (radius > inner)) == pytest.approx(shell, abs=0.02)
