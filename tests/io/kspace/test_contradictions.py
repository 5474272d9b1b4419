"""Raw data that contradict the model are named or refused, and clean data raise nothing."""

import json

import ismrmrd
import numpy as np
import pytest

from benchmarks.simulations.radial import loop_coils
from qsmflow import InputError
from qsmflow.cli import tool
from qsmflow.findings import collecting
from qsmflow.io.kspace.consistency import check_consistency
from qsmflow.io.kspace.reading import read_kspace
from qsmflow.io.kspace.settings import KSpaceSettings
from tests.io.kspace.test_delays import spokes, ways_of
from tests.io.kspace.test_raw_files import (
    LINES,
    REVERSE,
    N,
    body,
    error,
    line,
    middle,
    read,
    save_readouts,
)
from tests.kspace_files import centred_fft, save_ismrmrd

CALIBRATION = [ismrmrd.ACQ_IS_PARALLEL_CALIBRATION]


@pytest.fixture
def cartesian(tmp_path):
    def save(lines, **more):
        return save_ismrmrd(tmp_path / "a.h5", lines, (2 * N, N, 1), (N, N, 1), (2, 2, 2), **more)

    return save


def warnings_of(path, maps=None, **settings):
    given = KSpaceSettings(**settings)
    with collecting() as found:
        check_consistency(*read_kspace(path, given, sensitivities=maps), given)
    return " ".join(found.warnings)


def rows(step):
    return [y for y in range(N) if y % step == 0 or abs(y - N // 2) <= 5]


def noisy(samples, level, seed=0):
    """Unequal between the coils, and correlated."""
    white = np.random.default_rng(seed).normal(0, level, (*samples.shape, 2)) @ [1, 1j]
    mixing = np.diag([1, 2, 0.7, 1]) + 0.3
    return samples + np.tensordot(mixing[: len(samples), : len(samples)], white, 1)


def parallel_imaging(content):
    return f"<parallelImaging>{content}</parallelImaging>"


@pytest.mark.parametrize("noise", [0, 0.02, 0.5])
@pytest.mark.parametrize(("coils", "step"), [(1, 1), (2, 2), (4, 1), (4, 4)])
def test_clean_echoes_and_averages_raise_nothing(cartesian, coils, step, noise):
    spot = np.hypot(*(np.indices((2 * N, N)) - [[[N + 6]], [[N // 2 + 4]]])) < 4
    echoes = LINES, centred_fft(middle(body(), (2,)) * np.where(spot, 0.1, 0.5j), 2)
    lines = [
        line(grid[..., y], y, contrast=echo, average=n)
        for echo, n in np.ndindex(2, 2)
        for grid in [noisy(echoes[echo][:coils], noise, 2 * echo + n)]
        for y in rows(step)
    ]
    assert not warnings_of(cartesian(lines))


def test_the_real_brain_fits_the_model(real_data):
    assert not warnings_of(real_data / "radial-brain/brain_64spokes.mat")


@pytest.mark.parametrize("step", [1, 2])
def test_a_body_that_folds_over_is_named_in_the_sidecar(cartesian, tmp_path, step):
    folded = noisy(centred_fft(body(1.7), 2)[..., ::2], 0.002)
    path = cartesian(line(folded[..., y], y) for y in rows(step))
    assert not tool.main(["recon", str(path), str(tmp_path / "o.nii"), "--method", "gridding"])
    (warning,) = json.loads((tmp_path / "o.json").read_text())["Warnings"]
    assert "wider than the field of view" in warning


def test_faults_between_lines_show_in_the_coils(cartesian):
    drifted = (line(LINES[..., y] * np.exp(0.6j * (y % 2)), y, average=y % 2) for y in range(N))
    assert "drift of phase" in warnings_of(cartesian(drifted))
    alternating = (line(LINES[:, :: (-1) ** y, y], y) for y in range(N))
    assert "reversed readouts" in warnings_of(cartesian(alternating))


@pytest.mark.parametrize("coils", [1, 4])
@pytest.mark.finding("averages-disagree")
def test_averages_that_drift_are_named_and_come_right_as_repetitions(cartesian, coils):
    def scan(counter):
        drift = np.exp(0.7j * np.arange(3))
        return cartesian(
            line(LINES[:coils, :, y] * drift[n], y, **{counter: n}) for n, y in np.ndindex(3, N)
        )

    truth = np.linalg.norm(middle(body())[:coils], axis=0)
    image, found, _ = read(scan("average"))
    assert "as a repetition" in found.warnings[0] and error(image, truth) > 0.15
    image, found, _ = read(scan("repetition"))
    assert not found.warnings and error(image, truth[..., None] * np.ones(3)) < 0.06


@pytest.mark.parametrize(("size", "shots"), [(1.0, 2), (1.0, 3), (0.4, 2)])
@pytest.mark.finding("averages-phase-drift")
def test_one_coils_averages_on_different_lines_show_their_drift_in_the_background(
    cartesian, size, shots
):
    grid = noisy(centred_fft(middle(body(size), (2,))[:1], 2), 0.002)

    def scan(drift):
        turns = np.exp(1j * drift * (np.arange(N) % shots))
        return cartesian(line(grid[..., y] * turns[y], y, average=y % shots) for y in range(N))

    assert "Align the phase" in warnings_of(scan(0.5)) and not warnings_of(scan(0))


@pytest.mark.parametrize(("coils", "step"), [(1, 1), (4, 2)])
@pytest.mark.finding("volume-mirrored")
def test_an_echo_that_is_mirrored_is_named_and_comes_right_with_its_flag(cartesian, coils, step):
    grid = noisy(LINES[:coils], 0.002)

    def scan(flags):
        lines = [line(grid[..., y], y, contrast=n) for y in rows(step) for n in (0, 2)]
        lines += [line(0.7j * grid[:, ::-1, y], y, flags, N - 1, contrast=1) for y in rows(step)]
        return cartesian(lines)

    def difference(path):
        image = np.abs(read(path)[0]).squeeze()
        return error(image[..., 1], 0.7 * image[..., 0])

    assert "volume 2 is a mirror image" in warnings_of(scan([])) and difference(scan([])) > 0.1
    assert not warnings_of(scan([REVERSE])) and difference(scan([REVERSE])) < 0.01


@pytest.mark.obeys("kspace-inconsistent")
def test_a_correction_that_was_switched_off_is_named_and_helps(tmp_path):
    samples, meant = spokes(ways_of(55))
    np.savez(tmp_path / "a.npz", data=samples, k=meant)
    wide = save_readouts(tmp_path / "a.h5", "radial", 1.8)
    for path, switch, size in ((tmp_path / "a.npz", "delays", 1.0), (wide, "fov", 1.8)):
        off, truth = {f"correct_{switch}": False}, np.linalg.norm(middle(body(size)), axis=0)
        assert f"leave out --no-correct-{switch}" in warnings_of(path, **off)
        assert not warnings_of(path)
        assert error(read(path)[0], truth) < 0.8 * error(read(path, **off)[0], truth)


@pytest.mark.obeys("sensitivities-misfit")
def test_sensitivities_that_do_not_fit_are_named_and_better_left_out(cartesian, tmp_path):
    path, maps = cartesian(line(LINES[..., y], y) for y in rows(2)), tmp_path / "s.npy"
    coils = middle(loop_coils((2 * N, 2 * N), 4), (2,))
    coils = coils / np.linalg.norm(coils, axis=0)
    np.save(maps, coils * (middle(body(), (2,)) != 0))
    assert not warnings_of(path, maps)
    np.save(maps, coils[:, ::-1])
    assert "leave out --sensitivities" in warnings_of(path, maps)
    assert error(read(path)[0]) < 0.3 * error(read(path, maps=maps)[0])


MODES = ["", *(f"<calibrationMode>{mode}</calibrationMode>" for mode in ("embedded", "separate"))]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("samples", [slice(None), slice(N // 2, -N // 2)])
def test_a_reference_of_another_contrast_gives_only_the_sensitivities(cartesian, mode, samples):
    images = middle(body(), (2,))
    other = centred_fft(2j * images / np.maximum(np.linalg.norm(images, axis=0), 0.1), 2)[
        :, samples
    ]
    lines = [line(other[..., y], y, CALIBRATION, other.shape[1] // 2) for y in range(12, 28)]
    lines += [line(LINES[..., y], y) for y in range(0, N, 2)]
    path = cartesian(lines, more=parallel_imaging(mode))
    assert error(read(path, "tgv")[0]) < 0.04 and not warnings_of(path)


@pytest.mark.parametrize(("mode", "step"), [(MODES[0], 1), (MODES[0], 2), (MODES[2], 2)])
def test_calibration_lines_of_the_same_acquisition_stay_in_the_image(cartesian, mode, step):
    lines = [line(noisy(LINES, 0.02)[..., y], y, CALIBRATION) for y in range(13, 28, step)]
    lines += [line(noisy(LINES, 0.02, 1)[..., y], y) for y in range(0, N, 2)]
    path = cartesian(lines, more=parallel_imaging(mode))
    (kspace,) = read_kspace(path, KSpaceSettings())[0].slices
    assert kspace.calibration is None and len(kspace.trajectory) == 2 * N * (N // 2 + 8)


def test_a_file_of_calibration_lines_alone_is_an_image(cartesian):
    assert error(read(cartesian(line(LINES[..., y], y, CALIBRATION) for y in range(N)))[0]) < 0.03


def multiband(factor):
    return parallel_imaging(f"<multiband><multiband_factor>{factor}</multiband_factor></multiband>")


AXES = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
TURNED = {"read_dir": (0, 1, 0), "phase_dir": (-1, 0, 0)}
USER_LIMIT = "<encodingLimits><user_0><maximum>1</maximum></user_0></encodingLimits>"
DECLARED = {  # the header's part; the fields, counters and flags of a second copy of each line
    "multiband scan, with 3 slices": (multiband(3), {}, {}, ()),
    "flagged as compressed": ("", {}, {}, [ismrmrd.ACQ_COMPRESSION2]),
    "'user_0' tells images apart": (USER_LIMIT, {}, {"user": (1, *[0] * 7)}, ()),
    "several partitions": ("", {}, {"kspace_encode_step_2": 1}, ()),
    "slices differ in orientation": ("", TURNED | {"position": (0, 0, 2)}, {"slice": 1}, ()),
    "rotating blades": ("", TURNED, {"segment": 1}, ()),
    "moving table": ("", {"patient_table_position": (0, 0, 200)}, {}, ()),
}


@pytest.mark.parametrize("cause", DECLARED)
def test_what_is_declared_and_not_modelled_is_refused(cartesian, cause):
    more, *second = DECLARED[cause]
    lines = [
        (LINES[..., y], None, AXES | fields, {"kspace_encode_step_1": y} | counters, flags)
        for fields, counters, flags in (({}, {}, ()), second)
        for y in range(N)
    ]
    with pytest.raises(InputError, match=rf"a\.h5: .*{cause}"):
        read(cartesian(lines, more=more))
    assert error(read(cartesian(lines[:N], more=multiband(1) + USER_LIMIT))[0]) < 0.03


def rewrite_header(path, change):
    with ismrmrd.Dataset(str(path)) as dataset:
        dataset.write_xml_header(change(dataset.read_xml_header().decode()).encode())


def test_diffusion_directions_counted_as_averages_are_refused(cartesian):
    path = cartesian(line(LINES[..., y], y, average=n) for n, y in np.ndindex(2, N))
    end, declared = "</sequenceParameters>", "<diffusionDimension>average</diffusionDimension>"
    rewrite_header(path, lambda xml: xml.replace(end, declared + end))
    with pytest.raises(InputError, match="'average' tells images apart"):
        read(path)


def test_readouts_take_the_encoding_that_they_refer_to(cartesian):
    path = cartesian(
        (LINES[..., y], None, {"encoding_space_ref": 1}, {"kspace_encode_step_1": y}, ())
        for y in range(N)
    )

    def with_another_first(xml):
        own = xml[xml.index("<encoding>") : xml.index("<sequenceParameters>")]
        return xml.replace(own, own.replace(f"<y>{N}</y>", "<y>16</y>") + own)

    rewrite_header(path, with_another_first)
    assert error(read(path)[0]) < 0.03
