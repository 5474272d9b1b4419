"""Raw files whose headers mislead, or whose layout is unusual, against the body that made them."""

import itertools
from functools import cache

import h5py
import ismrmrd
import numpy as np
import pytest

from benchmarks.simulations.radial import loop_coils, radial_trajectory
from qsmflow import InputError, recon
from qsmflow.findings import collecting
from qsmflow.io.kspace.reading import read_kspace
from qsmflow.io.kspace.settings import KSpaceSettings
from qsmflow.recon.sampling import NonUniform
from tests.kspace_files import centred_fft, save_ismrmrd

N = 40
REVERSE, NAVIGATOR = ismrmrd.ACQ_IS_REVERSE, ismrmrd.ACQ_IS_PHASECORR_DATA


@cache
def body(size=1.0):
    """Four coils' images on twice the field of view; the body is `size` times 0.8 of it wide."""
    x, y = (np.indices((2 * N, 2 * N)) - N) / (N / 2 * size)
    image = (np.hypot(x / 0.7, y / 0.8) < 1) * (0.6 + 0.4 * (np.hypot(x - 0.3, y - 0.2) < 0.2))
    coils = loop_coils(x.shape, 4)
    return coils / np.linalg.norm(coils, axis=0) * image * np.exp(0.5j * (x + y * y))


def middle(images, axes=(1, 2)):
    return images[tuple(slice(N // 2, -N // 2) if a in axes else slice(None) for a in range(3))]


TRUTH = np.linalg.norm(middle(body()), axis=0)
LINES = centred_fft(middle(body(), (2,)), 2)  # oversampled along the readout


def sampled(points, size=1.0):
    return 2 * NonUniform(points.astype(float), (2 * N, 2 * N), 1e-5).forward(body(size))


def spiral(arms=6, turns=N / 12):
    t = np.linspace(0, 1, 400)
    path = 0.499 * t * np.exp(2j * np.pi * (turns * t + np.arange(arms)[:, None] / arms))
    return np.stack([path.real, path.imag], -1)


def line(samples, y, flags=(), centre=N, **counters):
    return samples, None, {"center_sample": centre}, {"kspace_encode_step_1": y, **counters}, flags


@pytest.fixture
def cartesian(tmp_path):
    def save(lines, slices=1, **more):
        sizes = (2 * N, N, slices), (N, N, slices), (2, 2, 2)
        return save_ismrmrd(tmp_path / "a.h5", lines, *sizes, **more)

    return save


def read(path, method="cg-sense", maps=None, **settings):
    """Complex (x, y, z, volumes), with the findings and the scan."""
    with collecting() as found:
        scan, given = read_kspace(path, KSpaceSettings(**settings), sensitivities=maps)
    images = [
        recon.reconstruct(k, method, m).images for k, m in zip(scan.slices, given, strict=True)
    ]
    return scan.grid.to_stored(scan.assemble(images)), found, scan


def error(found, truth=TRUTH):
    return np.linalg.norm(np.abs(found).squeeze() - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize(
    "rows", [range(N), range(10, N), range(N - 12), [*range(0, N, 2), *range(13, 27, 2)]]
)
@pytest.mark.parametrize("first_sample", [0, 20])
def test_good_cartesian_data_raise_nothing(cartesian, rows, first_sample):
    drifted = centred_fft(middle(body(), (2,)) * np.exp(4j * np.pi * np.arange(N) / N), 2)
    lines = (line(drifted[:, first_sample:, y], y, centre=N - first_sample) for y in rows)
    image, found, _ = read(cartesian(lines))
    assert not found.as_record()
    assert error(image) < 0.11


@pytest.mark.parametrize(("first", "shift"), [(10, -10), (0, 7), (5, -5), (0, N // 2)])
@pytest.mark.obeys("kspace-off-centre")
def test_the_centre_is_found_in_the_data(cartesian, first, shift):
    expected = read(cartesian(line(LINES[..., y], y) for y in range(first, N)))[0]
    path = cartesian(line(LINES[..., y], y + shift) for y in range(first, N))
    image, found, _ = read(path)
    assert np.allclose(image, expected, atol=1e-3)
    assert f"{shift:+d} steps along y" in found.warnings[0]
    assert list(found.corrections) == ["correct_centre"]
    image, found, _ = read(path, correct_centre=False)
    assert "Leave out --no-correct-centre" in found.warnings[0] and not found.corrections
    assert not np.allclose(image, expected, atol=0.1)


@pytest.mark.obeys("kspace-recentred")
def test_a_centre_that_was_right_can_be_kept(cartesian):
    """A strong field gradient moves the peak, and its ramp belongs in the phase."""
    ramp = np.exp(2j * np.pi * 5 * (np.arange(N) - N // 2) / N)
    plain = read(cartesian(line(LINES[..., y], y) for y in range(N)))[0].squeeze()
    path = cartesian(line(np.roll(LINES, 5, 2)[..., y], y) for y in range(N))
    moved, found, _ = read(path)
    assert "give --no-correct-centre if it is right" in found.warnings[0]
    kept = read(path, correct_centre=False)[0]
    errors = [np.abs(image.squeeze() - plain * ramp)[TRUTH > 0].mean() for image in (kept, moved)]
    assert errors[0] < 0.1 * errors[1]


def test_the_centre_of_readouts_and_partitions_is_found_too(cartesian):
    profile = np.sin(np.pi * np.arange(16) / 16) ** 2
    weights = centred_fft(profile, 1)
    lines = (
        line(weights[z] * LINES[:, 20:, y], y, centre=0, kspace_encode_step_2=z - 4)
        for z in range(4, 16)
        for y in range(N)
    )
    image, found, _ = read(cartesian(lines, 16), "gridding")
    assert "-10 steps along x and -4 steps along z" in found.warnings[0]
    assert error(image, TRUTH[..., None] * profile) < 0.1


def test_a_spike_is_not_the_centre(cartesian):
    spiked = LINES.copy()
    spiked[:, 9, 5] = 5 * np.abs(LINES).max()
    assert not read(cartesian(line(spiked[..., y], y) for y in range(N)), "gridding")[1].corrections


def epi(delay, phase, navigators=(0, 1, 0), **counters):
    x = (np.arange(2 * N)[:, None] - N) / (2 * N)
    lead = np.exp(0.5j * (2 * np.pi * delay * x + phase))
    ways = [centred_fft(middle(body(), (2,)) * turn, 2) for turn in (lead, lead.conj())]

    def one(y, back, flags, gain=1):
        samples = gain * ways[back][:, :: -1 if back else 1, y]
        return line(samples, y, flags + [REVERSE] * back, **counters)

    off_resonant = [one(N // 2, b, [NAVIGATOR], np.exp(0.2j * n)) for n, b in enumerate(navigators)]
    return off_resonant + [one(y, y % 2, []) for y in range(N)]


@pytest.mark.parametrize(("kind", "navigators"), [("cartesian", (0, 1, 0)), ("epi", (1, 0, 1))])
def test_each_repetitions_navigators_remove_its_ghost(cartesian, kind, navigators):
    path = cartesian(epi(0.6, 0.3, navigators) + epi(-3.3, 2, navigators, repetition=1), kind=kind)
    image, found, _ = read(path)
    assert max(error(image[..., 0]), error(image[..., 1])) < 0.03
    assert list(found.corrections) == ["correct_ghost"] and not found.warnings
    image, found, _ = read(path, correct_ghost=False)
    assert error(image[..., 0]) > 0.06 and not found.corrections


@pytest.mark.finding("epi-no-navigators")
def test_epi_that_cannot_be_corrected_says_so(cartesian):
    assert "no navigators" in read(cartesian(epi(0.6, 0.3, ())))[1].warnings[0]
    ramps = (
        "<trajectoryDescription><userParameterLong><name>rampUpTime</name><value>100</value>"
        "</userParameterLong></trajectoryDescription>"
    )
    with pytest.raises(InputError, match="ramps"):
        read(cartesian(epi(0, 0), kind="epi", more=ramps))


BIPOLAR = {  # the forward readouts' first index; the reversed ones' indices and center_sample
    "as stored": (0, range(2 * N - 1, -1, -1), N - 1),
    "as stored, mirrored": (0, range(2 * N, 0, -1), N),
    "copied from the forward ones": (0, range(2 * N - 1, -1, -1), N),
    "asymmetric": (20, range(2 * N - 1, 19, -1), N - 1),
    "asymmetric, copied": (20, range(2 * N - 1, 19, -1), N - 20),
    "asymmetric, mirrored": (20, range(N + 20, 0, -1), 20),
}


def bipolar(first, backward, centre, echoes):
    for y, echo in np.ndindex(N, echoes):
        samples = LINES[..., y] * 0.8**echo * np.exp(0.7j * echo)
        if echo % 2:
            yield line(samples.take(backward, 1, mode="wrap"), y, [REVERSE], centre, contrast=echo)
        else:
            yield line(samples[:, first:], y, (), N - first, contrast=echo)


@pytest.mark.parametrize("echoes", [2, 3])
@pytest.mark.parametrize("form", BIPOLAR)
def test_bipolar_echoes_keep_their_phase(cartesian, form, echoes):
    image, found, _ = read(cartesian(bipolar(*BIPOLAR[form], echoes)))
    ratio = (image[..., 0, 1] / image[..., 0, 0])[TRUTH > 0]
    assert np.median(np.abs(ratio - 0.8 * np.exp(0.7j))) < 0.04
    assert error(image[..., 1], 0.8 * TRUTH) < 0.08 and not found.as_record()


def test_the_way_to_count_a_reversed_centre_can_be_set(cartesian):
    image = read(cartesian(bipolar(*BIPOLAR["as stored"], 2)), reversed_centre="after-reversal")[0]
    assert np.ptp(np.angle(image[..., 0, 1] / image[..., 0, 0])[TRUTH > 0]) > 1.5


@pytest.mark.parametrize("counter", ["repetition", "set", "phase"])
def test_each_repetition_of_each_echo_is_a_volume(cartesian, counter):
    lines = (
        line((1 + n) * 0.5**echo * LINES[..., y], y, contrast=echo, **{counter: n})
        for n, y, echo in np.ndindex(2, N, 2)
    )
    image, found, scan = read(cartesian(lines, times=[0.01, 0.02]))
    assert error(image, TRUTH[..., None] * [1, 0.5, 2, 1]) < 0.03 and not found.as_record()
    assert scan.echo_times == [0.01, 0.02, 0.01, 0.02]
    assert scan.counters == {counter: [0, 0, 1, 1], "contrast": [0, 1, 0, 1]}


def test_interleaved_repetitions_share_their_sensitivities(cartesian):
    image = read(cartesian(line(LINES[..., y], y, repetition=y % 2) for y in range(N)), "tgv")[0]
    assert error(image, TRUTH[..., None] * [1, 1]) < 0.04


@pytest.mark.obeys("repetition-incomplete")
def test_a_stopped_scan_is_named_and_can_be_left_out(cartesian):
    path = cartesian(line(LINES[..., n % N], n % N, repetition=n // N) for n in range(N + 15))
    image, found, _ = read(path)
    assert "--repetitions" in found.warnings[0] and error(image[..., 1]) > 0.5
    image, found, _ = read(path, repetitions=[0])
    assert error(image) < 0.03 and not found.warnings


def test_arrays_of_repetitions_sampled_at_different_points(tmp_path):
    grid = centred_fft(middle(body()), 2) * np.array([1, 2])[:, None, None, None]
    grid[1, ..., 1::2] = 0
    np.save(tmp_path / "a.npy", grid)
    image = read(tmp_path / "a.npy", "tgv", axes=["repetition", "coil", "x", "y"])[0]
    assert error(image, TRUTH[..., None] * [1, 2]) < 0.1


def save_stack(path, third):
    weights = centred_fft(np.array([1, 2, 3, 2]), 1)
    arms = [(arm, sampled(arm)) for arm in spiral()]
    lines = (
        (weights[z] * samples, np.c_[arm, third(arm, z)].astype("f4"), {}, counters, ())
        for z in range(4)
        for arm, samples in arms
        for counters in [{"kspace_encode_step_2": z}]
    )
    return save_ismrmrd(path, lines, (N, N, 4), (N, N, 4), (2, 2, 2), "spiral")


@pytest.mark.parametrize("scale", [1, 300, 0])
def test_a_stacks_third_column_may_be_weights(tmp_path, scale):
    kz = save_stack(tmp_path / "a.h5", lambda arm, z: np.full(len(arm), (z - 2) / 4))
    expected, found, _ = read(kz, "gridding")
    assert error(expected, TRUTH[..., None] * [1, 2, 3, 2]) < 0.2 and not found.as_record()
    path = save_stack(tmp_path / "b.h5", lambda arm, z: scale * np.linalg.norm(arm, axis=1))
    image, found, _ = read(path, "gridding")
    assert np.allclose(image, expected, atol=1e-2)
    assert list(found.corrections) == ["correct_weight_column"]
    if scale == 1:
        image = read(path, "gridding", correct_weight_column=False)[0]
        assert error(image, np.abs(expected).squeeze()) > 0.3


def test_weights_beside_an_arrays_trajectory_but_not_half_a_ball(tmp_path):
    points, path = spiral().reshape(-1, 2), tmp_path / "a.npz"
    np.savez(path, data=sampled(points), k=np.c_[points, np.linalg.norm(points, axis=1)])
    assert error(read(path)[0]) < 0.1
    ways = np.random.default_rng(0).normal(size=(200, 3))
    ways[:, 2] = np.abs(ways[:, 2])
    ball = np.multiply.outer(np.linspace(0, 0.5, 20), ways / np.linalg.norm(ways, axis=1)[:, None])
    np.savez(path, data=np.ones((20, 200), complex), k=ball)
    assert read_kspace(path, KSpaceSettings(matrix=(8, 8, 8)))[0].grid.shape == (8, 8, 8)


READOUTS = {
    "radial": radial_trajectory(100, 2 * N).swapaxes(0, 1),
    "half spokes": np.concatenate(
        [s * radial_trajectory(100, 2 * N)[N:] for s in (1, -1)], 1
    ).swapaxes(0, 1),
    "spiral": spiral(12),
}


def save_readouts(path, kind, size):
    points = READOUTS[kind]
    samples = sampled(points.reshape(-1, 2), size).reshape(4, *points.shape[:2])
    samples = samples + np.random.default_rng(0).normal(0, 0.01, (*samples.shape, 2)) @ [1, 1j]
    lines = ((samples[:, n], k.astype("f4"), {}, {}, ()) for n, k in enumerate(points))
    return save_ismrmrd(path, lines, (2 * N, 2 * N, 1), (N, N, 1), (2, 2, 2), "other")


@pytest.mark.parametrize(
    ("kind", "size"), [*itertools.product(READOUTS, [1.1, 1.6]), ("radial", 1.37), ("radial", 2.1)]
)
def test_a_body_beyond_the_field_of_view(tmp_path, kind, size):
    truth = np.linalg.norm(middle(body(size)), axis=0)
    path = save_readouts(tmp_path / "a.h5", kind, size)
    image, found, _ = read(path, "tgv")
    assert error(image, truth) < min(0.04, error(read(path, "gridding")[0], truth))
    assert list(found.corrections) == ["correct_fov"] * (size > 1.25) and not found.warnings


@pytest.mark.obeys("sensitivities-too-small")
def test_a_field_of_view_that_may_not_be_widened(tmp_path):
    path = save_readouts(tmp_path / "a.h5", "radial", 1.8)
    truth = np.linalg.norm(middle(body(1.8)), axis=0)
    assert error(read(path, correct_fov=False)[0], truth) > 0.06
    coils = loop_coils((2 * N, 2 * N), 4)
    coils /= np.linalg.norm(coils, axis=0)
    np.save(tmp_path / "s.npy", middle(coils))
    streaked, found, _ = read(path, maps=tmp_path / "s.npy")
    assert "Give maps of" in found.warnings[0] and "leave out --sensitivities" in found.warnings[0]
    assert error(read(path)[0], truth) < 0.06 < error(streaked, truth)
    np.save(tmp_path / "s.npy", coils)
    image, found, _ = read(path, maps=tmp_path / "s.npy")
    assert error(image, truth) < 0.06 and not found.warnings


@pytest.mark.parametrize("per_pixel", [500, 1000 * np.pi, 0.5, 1])
def test_a_spiral_per_length_given_the_voxel_size(tmp_path, per_pixel):
    points = spiral()
    samples = sampled(points.reshape(-1, 2)).reshape(4, *points.shape[:2])
    np.savez(tmp_path / "a.npz", data=samples.T, k=per_pixel * points.T)
    image, found, _ = read(tmp_path / "a.npz", voxel_size=(2, 2, 5))
    assert error(image) < 0.1 and not found.as_record()


def test_a_spiral_per_metre_with_no_voxel_size_or_too_few_arms(tmp_path):
    points, path = spiral()[::2].reshape(-1, 2), tmp_path / "a.npz"
    np.savez(path, data=sampled(points), k=500 * points)
    with pytest.raises(InputError, match=r"per metre.*--voxel-size"):
        read(path)
    with pytest.raises(InputError, match="needs --voxel-size"):
        read(path, trajectory_units="cycles-per-metre")
    assert 0.8 * N <= read(path, voxel_size=(2, 2, 2))[2].grid.shape[0] <= 1.3 * N
    np.savez(path, data=sampled(points), k=N * points)
    assert read(path)[2].grid.shape == (N, N, 1)


def test_a_trajectory_that_counts_from_a_corner_is_refused(tmp_path):
    points = spiral().reshape(-1, 2)
    np.savez(tmp_path / "a.npz", data=sampled(points), k=N * (points + 0.5))
    with pytest.raises(InputError, match="Subtract its centre"):
        read(tmp_path / "a.npz")


def test_an_ismrmrd_trajectory_per_metre_takes_the_headers_voxel_size(tmp_path):
    lines = ((sampled(arm), (500 * arm).astype("f4"), {}, {}, ()) for arm in spiral())
    path = save_ismrmrd(tmp_path / "a.h5", lines, (N, N, 1), (N, N, 1), (2, 2, 2), "spiral")
    assert error(read(path)[0]) < 0.1


@pytest.mark.parametrize("coils", [4, 1])
def test_fastmri_is_cropped_and_sized_by_its_header(cartesian, tmp_path, coils):
    with h5py.File(cartesian([line(LINES[..., 0], 0)], times=[0.03])) as file:
        header = file["dataset/xml"][0]
    mask = (np.arange(N) % 2 == 0) | (np.abs(np.arange(N) - N // 2) < 8)
    data = LINES * mask if coils > 1 else centred_fft(np.pad(TRUTH, [(N // 2,), (0,)]), 2)
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["kspace"], file["ismrmrd_header"] = np.stack([data, 2 * data]).astype("c8"), header
        file["mask"], file["reconstruction_rss"] = mask, np.zeros((2, N, N))
    image, found, scan = read(tmp_path / "b.h5")
    assert error(image, TRUTH[..., None] * [1, 2]) < 0.07 and not found.as_record()
    assert np.allclose(np.diag(scan.grid.affine), [2, 2, 2, 1]) and scan.echo_times == [0.03]


@pytest.mark.parametrize("noise_scan", [None, 1, 30])
def test_alpha_follows_the_noise(cartesian, noise_scan):
    rng = np.random.default_rng(0)

    def noise(*shape):
        return rng.normal(0, 0.03, (*shape, 2)) @ [1, 1j]

    lines = [line(LINES[..., y] + noise(4, 2 * N), y) for y in range(N) if y % 2 or abs(y - 20) < 8]
    if noise_scan:
        lines.append(line(noise_scan * noise(4, 1024), 0, [ismrmrd.ACQ_IS_NOISE_MEASUREMENT]))
    image, _, scan = read(cartesian(lines), "tgv")
    assert scan.slices[0].noise == (noise_scan and pytest.approx(0.03 * noise_scan, rel=0.05))
    fixed = [recon.reconstruct(scan.slices[0], alpha=a).images for a in (0.001, 0.01, 0.03, 0.1)]
    errors = [error(middle(images, (1,))) for images in fixed]
    assert error(image) < min(1.2 * min(errors), 0.5 * errors[0])


def test_aliasing_of_one_coil_is_not_taken_for_noise():
    points = radial_trajectory(12, 2 * N).reshape(-1, 2)
    kspace = recon.KSpace(NonUniform(points, (N, N), 1e-5).forward(TRUTH[None]), points, (N, N))
    assert recon.reconstruct(kspace).parameters.alpha < 0.002


def test_the_real_brain_raises_nothing(real_data):
    with collecting() as found:
        scan, _ = read_kspace(real_data / "radial-brain/brain_64spokes.mat", KSpaceSettings())
    assert scan.slices[0].shape == (256, 256) and not found.as_record()
