"""Faults of the echoes' phase: each is corrected and recorded, or named in a warning."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from qsmflow import qsm
from qsmflow.findings import collecting
from qsmflow.qsm.field import radians_per_ppm
from qsmflow.qsm.fieldmap.fat import share_that_beats
from qsmflow.qsm.fieldmap.samples import Samples
from qsmflow.simulate import head as phantom
from tests import scans

HEAD = scans.small_head()
BRAIN = HEAD.brain
X, Y, Z = HEAD.positions / 80
EVEN = (5, 11, 17, 23)
UNEVEN = (3, 7, 14, 16.5, 24)
TWELVE = tuple(range(3, 39, 3))
RAMP, BENT = 0.7 + 2.5 * Y, 1 + 1.5 * Y + 0.8 * X**2 + 0.7 * Y**3


@cache
def signal_at(milliseconds):
    return phantom.gradient_echoes(HEAD, np.array(milliseconds) / 1000)


def echoes_of(signal, milliseconds, tesla=3.0, geometry=HEAD.geometry):
    times = np.array(milliseconds) / 1000
    return qsm.Echoes(np.abs(signal), np.angle(signal), times, tesla, geometry)


def with_errors(milliseconds, errors):
    signal = signal_at(milliseconds).copy()
    for echo, error in errors.items():
        signal[echo] *= np.exp(1j * error)
    return echoes_of(signal, milliseconds)


def mapped(echoes, mask=BRAIN, **chosen):
    with collecting() as found:
        return qsm.map_field(echoes, mask, **chosen).field, found


@cache
def clean(milliseconds):
    field, found = mapped(with_errors(milliseconds, {}))
    assert not found.warnings and not found.corrections
    return field


def error_of(field, milliseconds):
    return np.std((field.values - clean(milliseconds).values)[BRAIN])


def local_error_of(field, milliseconds):
    """Relative to the local field, which is all that χ depends on."""
    found, expected = (qsm.remove_background(f).values for f in (field, clean(milliseconds)))
    return scans.difference(found, expected, BRAIN)


@pytest.mark.parametrize(
    ("times", "errors", "named"),
    [
        ((4, 9, 14), {1: RAMP}, "echo 2"),
        (EVEN, {0: BENT}, "echo 1"),
        (EVEN, {2: 0.2 * BENT}, "echo 3"),
        (EVEN, {3: 3 * BENT}, "echo 4"),
        (EVEN, {1: BENT, 3: BENT}, "echoes 2 and 4"),
        ((4, 8, 16, 20, 24), {1: RAMP, 2: RAMP, 4: RAMP}, "echoes 1 and 4"),
        (UNEVEN, {1: np.sin(2 * X + Z)}, "echo 2"),
        (UNEVEN, {0: BENT, 1: 0.4 * BENT}, "echoes 1 and 2"),
        (UNEVEN, {1: np.pi, 3: np.pi}, "echoes 2 and 4"),
        (TWELVE, dict.fromkeys(range(1, 12, 2), RAMP) | {0: X * Y}, "echoes 1, 3, 5, 7, 9 and 11"),
    ],
)
def test_smooth_errors_of_echoes_are_removed_and_recorded(times, errors, named):
    field, found = mapped(with_errors(times, errors))
    assert error_of(field, times) < 5e-4
    assert named in found.corrections["correct_echoes"]
    assert not found.warnings


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_any_one_echo_may_be_off_at_any_times(seed):
    rng = np.random.default_rng(seed)
    times = tuple(np.cumsum(rng.uniform(2, 5, rng.integers(4, 9))))
    error = np.tensordot(rng.normal(size=6), [X**0, X, Y, Z * X, Y**2, Z**3], 1)
    field, found = mapped(with_errors(times, {rng.integers(len(times)): error}))
    assert error_of(field, times) < 1e-3
    assert not found.warnings


@pytest.mark.finding("echo-phase-error-ambiguous")
def test_three_echoes_cannot_say_whose_a_bent_error_is():
    times = (4, 9, 14)
    (warning,) = mapped(with_errors(times, {0: BENT}))[1].warnings
    assert "too few agree" in warning
    field, found = mapped(with_errors(times, {0: RAMP}))
    assert local_error_of(field, times) < 0.03
    assert not found.warnings


def test_faults_are_found_in_a_field_that_wraps_often_between_echoes():
    times, rough = (10, 30, 50, 70), 0.3 * np.sin(7 * X) * np.sin(6 * Y + 4 * Z)
    phases = {echo: radians_per_ppm(3, time / 1000) * rough for echo, time in enumerate(times)}
    expected = mapped(with_errors(times, phases))[0]
    field, found = mapped(with_errors(times, phases | {2: phases[2] + BENT}))
    assert np.median(np.abs(field.values - expected.values)[BRAIN]) < 2e-4
    assert "echo 3," in found.corrections["correct_echoes"]
    assert "echo 2 " in stating(times, (10, 28, 50, 70), phases)


def test_late_echoes_of_mere_noise_neither_need_nor_hinder_a_correction():
    times = (4, 8, 12, 16, 400, 450)
    clean(times)
    field, found = mapped(with_errors(times, {1: BENT}))
    assert error_of(field, times) < 1e-3
    assert "echo 2," in found.corrections["correct_echoes"]


def test_the_correct_echoes_can_be_switched_off():
    field, found = mapped(with_errors(EVEN, {0: BENT}), correct_echoes=False)
    assert error_of(field, EVEN) > 0.01
    assert not found.corrections


def slice_offsets(axis, spread, seed=0):
    offsets = np.random.default_rng(seed).normal(0, spread, (BRAIN.shape[axis], 1, 1))
    return np.moveaxis(offsets, 0, axis)


@pytest.mark.parametrize(
    ("times", "errors"),
    [
        *(((20,), {0: slice_offsets(axis, 0.5)}) for axis in range(3)),
        ((20,), {0: slice_offsets(2, 0.5) * Y}),
        ((20,), {0: 1.0 * (np.arange(BRAIN.shape[2]) == 20)}),
        ((20,), {0: 0.6 * (np.arange(BRAIN.shape[2]) % 2)}),
        ((5, 20), {1: slice_offsets(1, 0.5)}),
        (EVEN, {echo: slice_offsets(2, 0.5, echo) for echo in range(4)}),
        (EVEN, {echo: slice_offsets(0, 0.02) * time for echo, time in enumerate(EVEN)}),
        (EVEN, dict.fromkeys(range(4), slice_offsets(2, 0.4) * np.cos(2 * X + Y))),
    ],
)
def test_offsets_of_slices_are_removed_and_recorded_unless_switched_off(times, errors):
    echoes = with_errors(times, errors)
    field, found = mapped(echoes)
    striped, unrecorded = mapped(echoes, correct_slices=False, correct_echoes=False)
    assert local_error_of(field, times) < 0.35 * local_error_of(striped, times)
    assert "slice to slice" in found.corrections["correct_slices"]
    assert not found.warnings and not unrecorded.corrections


def test_a_jump_of_the_offset_between_slabs_is_recorded():
    echoes = with_errors(EVEN, dict.fromkeys(range(4), 1.0 * (np.arange(BRAIN.shape[2]) > 20)))
    field, found = mapped(echoes)
    assert error_of(field, EVEN) < 1e-3 < error_of(mapped(echoes, correct_slices=False)[0], EVEN)
    assert list(found.corrections) == ["correct_slices"]


@pytest.mark.parametrize("times", [(10,), EVEN])
def test_the_face_of_a_real_layer_is_no_slice_offset(times):
    layer = 0.1 * (np.arange(BRAIN.shape[2]) > 20)
    phases = {echo: radians_per_ppm(3, time / 1000) * layer for echo, time in enumerate(times)}
    field, found = mapped(with_errors(times, phases))
    assert np.std((field.values - clean(times).values - layer)[BRAIN]) < 1e-3
    assert not found.corrections


@pytest.mark.parametrize("b0", [(1, 0, 0), (0, 0, 1)])
@pytest.mark.parametrize("times", [(20,), EVEN])
def test_tubes_are_no_stripes_and_no_fat(b0, times):
    x, y, z = np.ogrid[-19.5:20, -19.5:20, -15.5:16]
    geometry = qsm.Geometry((2, 2, 2), b0)
    chi = sum(
        0.2 * n * (np.hypot(x - 9.5 * np.cos(1.26 * n), y - 9.5 * np.sin(1.26 * n)) < 3.5)
        for n in range(1, 6)
    ) * (np.abs(z) < 10)
    rate = 1j * radians_per_ppm(3, 1e-3) * qsm.dipole_field(chi, geometry) - 0.02 * chi
    noise = np.random.default_rng(0).normal(0, 0.01, (len(times), *chi.shape, 2)) @ [1, 1j]
    echoes = echoes_of(np.exp(np.multiply.outer(times, rate)) + noise, times, geometry=geometry)
    found = mapped(echoes, (np.hypot(x, y) < 17) & (np.abs(z) < 13))[1]
    assert not found.warnings and not found.corrections


def test_the_stripes_of_a_real_epi_scan_are_removed(real_data):
    folder = real_data / "gre-epi-2mm" / "sub-01" / "anat"
    magnitude, phase = (
        np.stack([scans.load(path) for path in sorted(folder.glob(f"*run-1*-{part}_*.nii.gz"))])
        for part in ("mag", "phase")
    )
    signal = np.abs(magnitude) * np.exp(1j * np.pi / 4096 * phase)
    echoes = echoes_of(signal, (14.2, 38.93, 63.66), geometry=qsm.Geometry((2, 2, 2)))
    mask = qsm.make_masks(echoes).reliable
    inner = ndimage.binary_erosion(mask, iterations=3)[..., 1:-1]

    def stripes(field):
        return ndimage.uniform_filter(np.diff(field.values, 2), (5, 5, 1))[inner].std()

    field, found = mapped(echoes, mask)
    assert stripes(field) < 0.5 * stripes(mapped(echoes, mask, correct_slices=False)[0])
    assert not found.warnings and list(found.corrections) == ["correct_slices"]


def stating(true, stated, errors=None):
    """The one warning about echoes measured at `true`, which must be left as they are."""
    found = mapped(replace(with_errors(true, errors or {}), times=np.array(stated) / 1000))[1]
    assert "correct_echoes" not in found.corrections
    (warning,) = found.warnings
    return warning


@pytest.mark.parametrize("times", [EVEN, UNEVEN])
@pytest.mark.parametrize(("echo", "slip"), [(0, -2), (1, 1.5), (2, -4), (-1, 3)])
def test_a_wrong_echo_time_is_named_with_the_time_that_fits(times, echo, slip):
    stated = list(times)
    stated[echo] += slip
    named, fitting = re.search(r"echo (\d) .* belongs to (\S+) ms", stating(times, stated)).groups()
    assert int(named) == range(len(times))[echo] + 1
    assert float(fitting) == pytest.approx(times[echo], abs=0.25)


def test_a_wrong_echo_time_is_found_beside_a_bipolar_readout():
    assert "echo 2 " in stating(EVEN, (5, 8, 17, 23), {1: RAMP, 3: RAMP})


@pytest.mark.parametrize(
    ("true", "named"),
    [
        ((11, 5, 17, 23), "1 and 2"),
        ((3, 24, 14, 16.5, 7), "2 and 5"),
        ((4, 14, 9), "2 and 3"),
        ((23, 11, 17, 5), "1 and 4"),
    ],
)
def test_swapped_echoes_are_named(true, named):
    found = mapped(echoes_of(signal_at(true), sorted(true)))[1]
    (warning,) = found.warnings
    assert f"echoes {named} seem to be swapped" in warning


def last_times_in(warning, count):
    return [float(number) for number in re.findall(r"\d+\.\d", warning)[-count:]]


def test_too_few_right_times_leave_open_which_is_wrong():
    warning = stating((4, 9, 14), (4, 7, 14))
    assert "cannot tell" in warning
    assert last_times_in(warning, 2) == pytest.approx([9, 10], abs=0.2)
    warning = stating(EVEN, (5, 8, 19, 23))
    assert "several are wrong" in warning
    assert last_times_in(warning, 4) == pytest.approx(EVEN, abs=0.2)


RESAMPLINGS = {
    "shifted": lambda volume, order: ndimage.shift(volume, (0, 0.35, 0), order=order),
    "turned": lambda volume, order: ndimage.rotate(volume, 5, reshape=False, order=order),
    "enlarged": lambda volume, order: ndimage.zoom(volume[:, 16:32], (4, 4, 1), order=order),
}


@pytest.mark.parametrize("how", RESAMPLINGS)
@pytest.mark.parametrize(("times", "order", "levels"), [((20,), 1, 1e9), ((5, 11, 17), 3, 4096)])
@pytest.mark.finding("phase-interpolated")
def test_interpolated_phase_is_told_from_interpolated_signal(how, times, order, levels):
    def resampled(stack):
        return np.stack([RESAMPLINGS[how](volume, order) for volume in stack])

    signal, mask = signal_at(times) * np.exp(3j * X), RESAMPLINGS[how](BRAIN, 0)
    proper = echoes_of(resampled(signal), times)
    assert not mapped(proper, mask)[1].warnings
    stored = np.rint(levels * np.clip(resampled(np.angle(signal)) / np.pi, -1, 1))
    (warning,) = mapped(replace(proper, phase=stored * np.pi / levels), mask)[1].warnings
    assert "interpolated" in warning


def with_fat(share, times, tesla, head=HEAD, snr=100):
    seconds = np.array(times) / 1000
    fat = np.exp(-3.4j * radians_per_ppm(tesla, 1) * seconds)[:, None, None, None]
    signal = phantom.gradient_echoes(head, seconds, tesla, snr) * (1 + share * (fat - 1))
    return echoes_of(signal, times, tesla, head.geometry)


@pytest.mark.parametrize(
    ("share", "times", "tesla"),
    [
        (HEAD.labels == phantom.GREY, (3, 6, 9, 12), 3),
        (np.hypot(X, Y) < 0.3, (2, 5.5, 9), 1.5),
        (np.hypot(X, Y) < 0.3, (1.5, 3.2), 7),
        (np.hypot(X, Z) < 0.3, (3.5,), 3),
        (0.2 + 0.1 * X, (1.2, 2.5, 3.8, 5.1, 6.4), 3),
    ],
)
def test_fat_is_named(share, times, tesla):
    found = mapped(with_fat(share, times, tesla))[1]
    (warning,) = found.warnings
    assert f"fat: {found.figures['fat_fraction']:.0%}" in warning


def test_a_stand_in_for_the_magnitude_cannot_tell_that_nothing_beats():
    echoes, samples = with_fat(0.3, (3, 6, 9, 12), 3), Samples.of(BRAIN)
    assert share_that_beats(echoes, samples) > 0.5
    stand_in = replace(echoes, magnitude=echoes.magnitude[[0] * 4])
    assert share_that_beats(stand_in, samples) is None


@pytest.mark.parametrize(
    ("times", "tesla", "snr"), [(EVEN, 3, 100), ((4, 9, 14), 1.5, 5), (UNEVEN, 7, 15)]
)
def test_a_noisy_brain_with_a_patch_of_scalp_raises_nothing(times, tesla, snr):
    patch = (HEAD.labels == phantom.SCALP) & (Z > 0.8)
    mask = BRAIN | ndimage.binary_dilation(patch, iterations=3) & (HEAD.labels != phantom.AIR)
    found = mapped(with_fat(patch, times, tesla, snr=snr), mask)[1]
    assert not found.warnings and not found.corrections


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 3, 3), (40, 40, 1), (2, 30, 30)])
@pytest.mark.parametrize("level", [0, 1])
def test_tiny_flat_and_empty_scans_raise_nothing(shape, level):
    echoes = echoes_of(np.full((4, *shape), level * np.exp(1j)), EVEN)
    field, found = mapped(echoes, np.ones(shape))
    assert np.abs(field.values).max() < 1e-4
    assert not found.warnings and not found.corrections


def test_single_step_tgv_has_the_same_corrections_and_switches():
    def run(errors, **chosen):
        with collecting() as found:
            echoes = with_errors(EVEN, errors)
            return qsm.single_step_tgv(echoes, BRAIN, max_iterations=60, **chosen).values, found

    expected, (chi, found) = run({})[0], run({0: BENT})
    assert scans.difference(chi, expected) < 0.03
    assert list(found.corrections) == ["correct_echoes"]
    chi, found = run({0: BENT}, correct_echoes=False)
    assert scans.difference(chi, expected) > 0.1
    assert not found.corrections
