"""Brain that is easily lost is kept, and brain that is lost is reported."""

from dataclasses import replace
from functools import cache

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from qsmflow import qsm
from qsmflow.findings import collecting
from qsmflow.interfaces import MakeMasks
from qsmflow.qsm.field import radians_per_ppm
from qsmflow.qsm.phase import phase_coherence
from qsmflow.simulate import head as phantom
from qsmflow.stages.qsm.mapping import MASKS
from tests import scans

LATERAL, FRONTAL, VERTEX = (-50, -15, 18), (22, 60, 20), (10, -10, 50)


@cache
def the_head():
    return phantom.make_head((2.5, 2.5, 2.5))


@cache
def the_signal(times=scans.TIMES, tesla=3.0):
    return phantom.gradient_echoes(the_head(), times, tesla, snr=1e6)


def echoes_of(signal, times=scans.TIMES, tesla=3.0, noise=0.008, geometry=None):
    signal = signal + np.random.default_rng(0).normal(0, noise, (*signal.shape, 2)) @ [1, 1j]
    geometry = geometry or the_head().geometry
    return qsm.Echoes(np.abs(signal), np.angle(signal), times, tesla, geometry)


def ball(centre, radius):
    return radius > np.linalg.norm(the_head().positions.T - centre, axis=-1).T


def with_haematoma(centre, radius, decay, tesla=3.0):
    """One of 1 ppm, with this much more R2* than the brain."""
    head = the_head()
    bleed = ball(centre, radius) & head.brain
    field = qsm.dipole_field(bleed.astype("f4"), head.geometry)
    rate = -decay * bleed + 1j * radians_per_ppm(tesla, 1.0) * field
    change = np.exp(rate * np.reshape(scans.TIMES, (-1, 1, 1, 1)))
    return echoes_of(the_signal(tesla=tesla) * change, tesla=tesla), bleed


def masked(echoes, brain=None, **settings):
    with collecting() as found:
        masks = qsm.make_masks(echoes, brain, **settings)
    return masks, found.figures["lost_fraction"], " ".join(found.warnings)


def assert_silent(echoes, brain=None):
    masks, lost, warnings = masked(echoes, brain)
    assert (warnings, lost) == ("", pytest.approx(0, abs=0.003))
    return masks


def cropped(echoes, *where):
    where = (slice(None), *where)
    return replace(echoes, magnitude=echoes.magnitude[where], phase=echoes.phase[where])


def susceptibility(echoes, mask):
    total = qsm.map_field(echoes, mask).field
    solution = qsm.invert(total.replaced_by(qsm.remove_background(total)))
    return qsm.reference(solution.values, solution.mask)[0]


@pytest.mark.parametrize(
    ("centre", "radius", "decay", "tesla"),
    [
        (LATERAL, 15, 100, 3.0), (LATERAL, 15, 280, 7.0), (FRONTAL, 15, 350, 3.0),
        (VERTEX, 10, 150, 1.5), ((42, -10, 20), 24, 120, 3.0), ((58, 0, 6), 17, 150, 3.0),
    ],
)  # fmt: skip
def test_a_haematoma_at_the_surface_is_kept(centre, radius, decay, tesla):
    echoes, bleed = with_haematoma(centre, radius, decay, tesla)
    masks = assert_silent(echoes)
    assert masks.brain[bleed].mean() > 0.95
    assert masks.reliable[bleed].mean() > 0.9
    assert (masks.brain & ~the_head().brain).sum() < 0.15 * bleed.sum()


def test_the_methods_text_names_a_lesion_only_if_one_was_added(tmp_path):
    def record_of(echoes):
        files = {
            name: scans.save(tmp_path / f"{name}.nii", np.moveaxis(stack, 0, -1), the_head().affine)
            for name, stack in (("phase", echoes.phase), ("magnitude", echoes.magnitude))
        }
        return MakeMasks(echo_times=list(scans.TIMES), **files).run(cwd=tmp_path).outputs.record

    echoes, bleed = with_haematoma(LATERAL, 15, 100)
    record = record_of(echoes)
    assert record["LesionVolume"] == pytest.approx(bleed.sum() * 2.5**3 / 1000, rel=0.3)
    assert "mL of dark, lesion-like hollows" in MASKS.presentation.sentence(record, {})
    assert "lesion" not in MASKS.presentation.sentence(record_of(echoes_of(the_signal())), {})


def test_a_haematoma_at_the_surface_has_its_susceptibility():
    echoes, bleed = with_haematoma(LATERAL, 15, 100)
    chi = susceptibility(echoes, qsm.make_masks(echoes).reliable)
    assert chi[bleed].mean() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.finding("signal-void")
def test_a_haematoma_with_no_signal_is_brain_without_a_susceptibility(given):
    echoes, bleed = with_haematoma(LATERAL, 15, 2000)
    masks, _, warnings = masked(echoes, the_head().brain if given else None)
    assert masks.brain[bleed].mean() > 0.75
    assert masks.reliable[bleed].mean() < 0.2
    assert "no usable phase" in warnings


@pytest.mark.parametrize("size", [1, 0.08])
@pytest.mark.parametrize(
    ("centre", "radius"), [(LATERAL, 15), ((0, 77, 6), 17), ((150, 0, 0), 130)]
)
def test_a_piece_missing_from_a_given_mask_is_measured(centre, radius, size):
    brain, piece = the_head().brain, ball(centre, radius)
    echoes = echoes_of(the_signal(), geometry=qsm.Geometry((2.5 * size,) * 3))
    _, lost, warnings = masked(echoes, brain & ~piece)
    assert lost == pytest.approx(piece[brain].mean(), rel=0.25)
    assert "given brain mask leaves out" in warnings


def test_a_dark_haematoma_missing_from_a_given_mask_is_measured():
    echoes, bleed = with_haematoma(LATERAL, 15, 350)
    _, lost, warnings = masked(echoes, the_head().brain & ~bleed)
    assert lost == pytest.approx(bleed[the_head().brain].mean(), rel=0.3)
    assert "leaves out" in warnings


@pytest.mark.obeys("mask-misses-brain")
def test_a_failed_extraction_is_measured():
    brain = the_head().brain
    echoes = echoes_of(the_signal() * np.where(the_head().positions[0] > 30, 0.35, 1))
    masks, lost, warnings = masked(echoes, threshold=0.95)
    assert 0.05 < lost == pytest.approx(1 - masks.brain[brain].mean(), rel=0.25)
    assert "extracted brain mask leaves out" in warnings
    assert assert_silent(echoes).brain[brain].mean() > 0.98  # at the default, a lower threshold


@pytest.mark.parametrize("coil", [(0, -105, 0), (70, 0, 60)])
def test_the_far_side_of_a_single_coil_is_kept(coil):
    head = the_head()
    distance = np.linalg.norm(head.positions.T - coil, axis=-1).T
    signal = the_signal() * (1 + (distance / 45) ** 2) ** -1.5
    masks = assert_silent(echoes_of(signal, noise=0.0005))
    assert masks.reliable[head.brain].mean() > 0.98
    assert head.brain[masks.brain].mean() > 0.98


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.finding("signal-fades")
def test_a_side_that_fades_into_noise_is_reported(given):
    head = the_head()
    echoes = echoes_of(the_signal() * np.exp((head.positions[0] - 70) / 22))
    masks, lost, warnings = masked(echoes, head.brain if given else None)
    coverage = masks.reliable.sum() / masks.brain.sum() * (1 - lost)
    assert coverage == pytest.approx(masks.reliable[head.brain].mean(), abs=0.15)
    assert coverage < 0.8
    assert "fades into noise" in warnings


def test_a_steep_background_field_costs_no_brain():
    times, head = (0.014, 0.039, 0.064), the_head()
    depth = np.clip(head.positions[0] - 20, 0, None)
    rate = -60 * (depth > 20) + 0.45j * depth**2
    signal = the_signal(times, 1.5) * np.exp(rate * np.reshape(times, (-1, 1, 1, 1)))
    masks = assert_silent(echoes_of(signal, times, 1.5, noise=0.003), head.brain)
    assert masks.reliable[head.brain & (depth > 20)].mean() > 0.97


def test_fat_that_early_echoes_do_not_part_from_the_brain_is_left_out():
    times, head = (0.0023, 0.0046), the_head()
    fat = ball((30, 62, -18), 13) & ~head.brain
    signal = the_signal(times).copy()
    signal[:, fat] = 0.8 * np.exp(-150 * np.array(times) + 150 * times[0])[:, None]
    masks = assert_silent(echoes_of(signal, times))
    assert masks.brain[fat].mean() < 0.35
    assert masks.brain[head.brain].mean() > 0.98


@pytest.mark.parametrize(
    ("voxel", "tilt", "tesla", "size"),
    [((4, 4, 4), 10, 3, 1), ((2, 2, 5), 25, 7, 1), ((3, 3, 3), 40, 1.5, 0.6), ((3, 3, 3), 0, 9.4, 0.08)],
)  # fmt: skip
def test_whole_heads_and_even_masks_lose_nothing(voxel, tilt, tesla, size):
    head = phantom.make_head(voxel, tilt)
    geometry = replace(head.geometry, voxel_size=np.multiply(voxel, size))
    signal = phantom.gradient_echoes(head, scans.TIMES, tesla, snr=40)
    echoes = echoes_of(signal, tesla=tesla, noise=0, geometry=geometry)
    assert assert_silent(echoes).brain[head.brain].mean() > 0.98
    assert_silent(echoes, ndimage.distance_transform_edt(head.brain, voxel) > 4)


@pytest.mark.parametrize(
    "where", [np.s_[:, :, 30:36], np.s_[:, :, 40:], np.s_[20:40, 25:50, 25:45]]
)
def test_the_edge_of_the_image_loses_nothing(where):
    echoes = cropped(echoes_of(the_signal()), *where)
    assert_silent(echoes)
    assert_silent(echoes, the_head().brain[where])


def test_a_scan_without_magnitude_has_no_measure_of_its_loss():
    echoes = echoes_of(the_signal())
    coherence = phase_coherence(echoes.phase[0], echoes.geometry.voxel_size)
    with collecting() as found:
        qsm.make_masks(replace(echoes, magnitude=np.stack([coherence] * 3)), the_head().brain)
    assert not found.warnings and "lost_fraction" not in found.figures


def test_a_phantom_keeps_its_tubes():
    x, y, z = the_head().positions
    water = (np.hypot(x, y) < 60) & (np.abs(z) < 50)
    tubes = water & (np.hypot(np.abs(x) - 25, np.abs(y) - 25) < 10)
    decay = 5 + tubes * (40 + 20 * np.sign(x) + 10 * np.sign(y))
    masks = assert_silent(echoes_of(water * np.exp(-np.multiply.outer(scans.TIMES, decay))))
    assert masks.reliable[tubes].mean() > 0.9
    assert water[masks.brain].mean() > 0.99


@cache
def real_scan(folder, pattern, times):
    paths = sorted(folder.glob(f"sub-01/anat/*{pattern}*part-mag*.nii.gz"))
    magnitude = np.stack([scans.load(path) for path in paths])
    phase = np.stack([scans.load(str(path).replace("part-mag", "part-phase")) for path in paths])
    geometry = qsm.Geometry(nib.load(paths[0]).header.get_zooms()[:3])
    overflowed = 65536 * (magnitude < 0)
    return qsm.Echoes(
        magnitude + overflowed, phase * np.pi / np.abs(phase).max(), times, 3.0, geometry
    )


EPI_TIMES = (0.0142, 0.03893, 0.06366)
REAL = [("gre-epi-2mm", "run-1", EPI_TIMES), ("gre-philips-3d", "echo", (0.0023, 0.0046))]


def test_real_epi_keeps_its_cortex_and_its_runs_agree(real_data):
    runs = [real_scan(real_data / "gre-epi-2mm", run, EPI_TIMES) for run in ("run-1", "run-2")]
    masks = [assert_silent(echoes) for echoes in runs]
    assert min(each.reliable.sum() / each.brain.sum() for each in masks) > 0.97
    inner = ndimage.binary_erosion(masks[0].brain & masks[1].brain, iterations=2)
    maps = [susceptibility(e, m.reliable)[inner] for e, m in zip(runs, masks, strict=True)]
    assert np.corrcoef(maps)[0, 1] > 0.9


def test_real_short_echoes_leave_out_the_orbits(real_data):
    name, *rest = REAL[1]
    echoes = real_scan(real_data / name, *rest)
    brain = assert_silent(echoes).brain
    fat = (echoes.magnitude[1] < 0.7 * echoes.magnitude[0]) & (
        echoes.magnitude[0] > 0.7 * np.median(echoes.magnitude[0][brain])
    )
    assert 27 * (brain & fat).sum() < 1000
    assert 1.4e6 < 27 * brain.sum() < 1.5e6


def test_real_short_echoes_keep_their_brain_in_noise_in_a_slab_and_around_a_haematoma(real_data):
    name, *rest = REAL[1]
    echoes = real_scan(real_data / name, *rest)
    brain, signal = qsm.make_masks(echoes).brain, echoes.magnitude * np.exp(1j * echoes.phase)

    def mask_of(values):
        return qsm.make_masks(replace(echoes, magnitude=abs(values), phase=np.angle(values))).brain

    noise = np.random.default_rng(0).normal(0, 0.1, (*signal.shape, 2)) @ [1, 1j]
    assert mask_of(signal + np.median(abs(signal[0, brain])) * noise)[brain].mean() > 0.97
    temporal_lobes = np.s_[..., 13:24]
    assert mask_of(signal[temporal_lobes])[brain[temporal_lobes]].mean() > 0.97
    bleed = brain & (np.linalg.norm(np.indices(brain.shape).T - (54, 30, 40), axis=-1).T < 6)
    assert bleed.sum() > 500
    decay = np.exp(-110 * np.multiply.outer(echoes.times, bleed))
    assert mask_of(signal * decay)[bleed].mean() > 0.95


def test_a_real_crop_loses_nothing(real_data):
    echoes = real_scan(real_data / "gre-romeo-crop", "echo", (0.004, 0.008, 0.012))
    assert assert_silent(echoes).reliable.mean() > 0.95


@pytest.mark.parametrize("scan", REAL)
def test_on_real_heads_a_bite_is_reported_and_a_tight_mask_is_not(real_data, scan):
    echoes = real_scan(real_data / scan[0], *scan[1:])
    brain, spacing = qsm.make_masks(echoes).brain, echoes.geometry.voxel_size
    assert_silent(echoes, ndimage.distance_transform_edt(brain, spacing) > 4)
    positions = np.indices(brain.shape).transpose(1, 2, 3, 0) * spacing
    surface = positions[brain][np.argmax(positions[brain] @ (1, 0, 0.5))]
    bite = np.linalg.norm(positions - surface + (4, 0, 2), axis=-1) < 15
    _, lost, warnings = masked(echoes, brain & ~bite)
    assert lost == pytest.approx(bite[brain].mean(), rel=0.3)
    assert "leaves out" in warnings
