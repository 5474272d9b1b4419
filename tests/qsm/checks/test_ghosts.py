"""Motion in a gradient echo is measured and warned of, and nothing else is taken for it."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, special

from qsmflow import qsm
from qsmflow.findings import collecting
from qsmflow.io.gre.echoes import read_signal
from qsmflow.qsm.checks.ghosts import check_motion, ghosting
from qsmflow.simulate import head as phantom
from tests import patients, scans
from tests.patients import shifted, wandering, with_noise
from tests.release.runs import read_table
from tests.reports.test_warnings import only_warning
from tests.scans import run_app, succeeded


def still(voxel=3):
    return patients.patient(voxel=voxel).signal


def restless(millimetres=1.0, axis=1, voxel=3):
    signal = still(voxel)
    return shifted(signal, wandering(signal.shape[axis + 1], millimetres / voxel), axis)


def findings(signal, voxel=3, scale=1.0):
    head = patients.veined_head(voxel)
    echoes = scans.echoes_of(signal, head, patients.TIMES[-len(signal) :])
    with collecting() as found:
        check_motion(replace(echoes, geometry=qsm.Geometry((voxel * scale,) * 3)), head.brain)
    return found


def one_jerk():
    lines = np.arange(still().shape[2])
    return shifted(still(), np.outer(lines < 0.42 * len(lines), [0.5] * 3), 1)


MOVED = {
    "along x": lambda: findings(with_noise(restless(axis=0))),
    "along y": lambda: findings(with_noise(restless())),
    "along z": lambda: findings(with_noise(restless(axis=2))),
    "one jerk": lambda: findings(with_noise(one_jerk())),
    "a nod": lambda: findings(with_noise(patients.nodded(still(), 2, 1))),
    "noisy": lambda: findings(with_noise(restless(), 20)),
    "one echo": lambda: findings(with_noise(restless()[-1:])),
    "finer": lambda: findings(with_noise(restless(voxel=2)), 2),
    "a mouse": lambda: findings(with_noise(restless()), scale=0.08),
    "partial Fourier": lambda: findings(acquired(with_noise(restless()), -0.25, 0.5)),
}


@pytest.mark.parametrize("name", MOVED)
@pytest.mark.finding("motion-ghosts", case="one jerk")
def test_motion_warns(name):
    (warning,) = MOVED[name]().warnings
    assert "seems to have moved" in warning


def acquired(signal, lowest, highest, softness=1e-6):
    k = fft.fftfreq(signal.shape[2])[:, None]
    window = special.expit((k - lowest) / softness) * special.expit((highest - k) / softness)
    return fft.ifft(fft.fft(signal, axis=2) * window, axis=2)


def profile(width):
    return np.exp(-((patients.veined_head().positions[2] / width) ** 4))


STILL = {
    "little noise": lambda: with_noise(still(), 500),
    "noisy": lambda: with_noise(still(), 15),
    "uneven noise": lambda: still() + with_noise(0 * still(), 15) * (0.2 + profile(40)),
    "partial Fourier": lambda: acquired(with_noise(still()), -0.2, 0.5),
    "zero filling": lambda: acquired(with_noise(still(), 20), -0.25, 0.25),
    "zero filling with a filter": lambda: acquired(with_noise(still(), 15), -0.25, 0.25, 0.015),
    "a slab that fades": lambda: with_noise(still() * profile(50), 150),
}


@pytest.mark.parametrize("name", STILL)
def test_a_still_head_is_silent(name):
    found = findings(STILL[name]())
    assert not found.warnings and found.figures["ghosting"] < 0.006


def test_without_air_there_is_no_figure():
    found = findings(with_noise(restless()) * (patients.veined_head().labels != phantom.AIR))
    assert not found.figures and not found.warnings


def test_the_figure_grows_with_the_harm():
    head, figures, contrasts = patients.veined_head(), [], []
    for millimetres in (0.2, 1, 2.5):
        echoes = scans.echoes_of(with_noise(restless(millimetres)), head, patients.TIMES)
        total = qsm.map_field(echoes, head.brain).field
        chi = qsm.invert(total.replaced_by(qsm.remove_background(total, "lbv")))
        figures.append(ghosting(echoes, head.brain))
        contrasts.append(scans.pallidum_contrast(chi.values, head))
    assert np.all(np.diff(figures) > 0.005) and np.all(np.diff(contrasts) < 0)
    assert figures[0] < 0.008 and contrasts[0] == pytest.approx(0.18, rel=0.1)
    assert contrasts[-1] < 0.8 * contrasts[0]


def test_the_warning_and_the_figure_reach_the_group(tmp_path):
    replace(patients.patient(), signal=with_noise(restless())).write(tmp_path / "bids")
    result = run_app(tmp_path)
    assert result.sidecar()["Warnings"] == [only_warning(result)]
    assert "Ghosts of motion" in (result.out / "sub-01.html").read_text("utf-8")
    succeeded(run_app(tmp_path, level="group"))
    (row,) = read_table(result.out / "group_qc.tsv")
    assert "seems to have moved" in row["message"] and float(row["ghosting"]) > 0.008


@pytest.mark.parametrize(
    ("name", "pattern", "millimetres"), [("gre-epi-2mm", "*run-1*", 1), ("gre-philips-3d", "*", 2)]
)
def test_real_scans_warn_once_they_are_moved(real_data, name, pattern, millimetres):
    folder = real_data / name / "sub-01/anat"
    real = read_signal(*(sorted(folder.glob(f"{pattern}{part}*.gz")) for part in ("phase", "mag")))
    signal, spacing = real.magnitude * np.exp(1j * real.phase), real.image.grid.spacing
    moved = shifted(signal, wandering(signal.shape[2], millimetres / spacing[1]), 1)
    tissue, times = real.magnitude[0] > 2 * real.magnitude[0].mean(), patients.TIMES[: len(signal)]
    for scan, count in ((signal, 0), (moved * (real.magnitude > 0), 1)):
        echoes = qsm.Echoes(np.abs(scan), np.angle(scan), times, 3, qsm.Geometry(spacing))
        with collecting() as found:
            check_motion(echoes, tissue)
        assert len(found.warnings) == count


@given(st.tuples(*[st.integers(1, 40)] * 3), st.floats(0, 1), st.sampled_from([0, 1]))
def test_any_shape_and_any_mask_of_noise_is_silent(shape, filled, size):
    mask = np.random.default_rng(0).random(shape) < filled
    mask.flat[0] = True
    signal = size * with_noise(1.0 * mask[None])
    with np.errstate(divide="raise", invalid="raise"):
        share = ghosting(qsm.Echoes(np.abs(signal), np.angle(signal), [0.02], 3), mask)
    assert share is None or share < 0.008
