"""Phase that the scanner or another program has already worked on."""

from dataclasses import replace

import numpy as np
import pytest

from qsmflow import qsm
from qsmflow.findings import collecting
from qsmflow.qsm.field import radians_per_ppm
from tests import scans
from tests.scans import TIMES, assert_refused, assert_same, run_app, succeeded, write_gre

HEAD = scans.small_head()


def less_echo(signal, echo):
    return signal * np.exp(-1j * np.angle(signal[echo]))


def mapped(echoes):
    with collecting() as found:
        return qsm.map_field(echoes, HEAD.brain).field.values, found


def test_the_first_phase_subtracted_gives_the_clean_map(tmp_path, clean_run):
    write_gre(tmp_path / "bids", less_echo(scans.small_signal(), 0))
    result = succeeded(run_app(tmp_path))
    contrast = scans.pallidum_contrast(clean_run.image())
    assert scans.pallidum_contrast(result.image()) == pytest.approx(contrast, rel=0.03)
    write_gre(tmp_path / "whole/bids")
    assert_same(result, run_app(tmp_path / "whole", "--unwrap-offset-smoothing", 0))
    assert not result.sidecar()["Warnings"]
    (note,) = result.sidecar()["Processing"]["Unwrapping"]["Notes"]
    assert "echo 1 is flat" in note and note in result.log
    assert note in (result.out / "sub-01.html").read_text()
    assert "is flat" not in clean_run.log


@pytest.mark.parametrize(
    ("times", "echo"), [(TIMES[:2], 0), (TIMES, 1), (TIMES, 2), ((0.003, 0.007, 0.014, 0.02), 0)]
)
@pytest.mark.parametrize("level", [0, np.pi])
@pytest.mark.finding("reference-echo-subtracted")
def test_any_echo_may_be_the_reference(times, echo, level):
    signal = scans.small_signal(times)
    expected = qsm.map_field(scans.echoes_of(signal, times=times), HEAD.brain, offset_smoothing=0)
    field, found = mapped(
        scans.echoes_of(less_echo(signal, echo) * np.exp(1j * level), times=times)
    )
    assert scans.difference(field, expected.field.values, HEAD.brain) < 0.001
    assert f"echo {echo + 1} is flat" in found.notes[0] and not found.warnings


def test_a_flat_first_echo_does_not_vouch_for_noise():
    signal, front = scans.small_signal().copy(), HEAD.brain & (HEAD.positions[1] > 40)
    signal[:, front] *= np.exp(2j * np.pi * np.random.default_rng(0).random((3, front.sum())))
    whole, subtracted = (
        qsm.make_masks(scans.echoes_of(s), HEAD.brain).reliable[front].mean()
        for s in (signal, less_echo(signal, 0))
    )
    assert subtracted == pytest.approx(whole, abs=0.03) and whole < 0.6


@pytest.mark.finding("fat-in-mask")
def test_fat_is_found_after_the_subtraction():
    times = (0.004, 0.007, 0.01, 0.013)
    fat = np.exp(-3.4j * radians_per_ppm(3, 1) * np.array(times))[:, None, None, None]
    signal = scans.small_signal(times) * np.where(HEAD.labels == scans.phantom.GREY, fat, 1)
    (warning,) = mapped(scans.echoes_of(less_echo(signal, 0), times=times))[1].warnings
    assert "hold fat" in warning


def unwrapped(field, times):
    """The phase of a field in ppm, with noise, and with any whole turns in each echo."""
    phase = np.multiply.outer(radians_per_ppm(3, 1) * np.array(times), field)
    turns = np.reshape([2, -1, 0][: len(times)], (-1, 1, 1, 1))
    return phase + 2 * np.pi * turns + np.random.default_rng(0).normal(0, 0.02, phase.shape)


def test_steep_unwrapped_phase_is_not_taken_for_interpolated():
    times = (0.004, 0.009, 0.024)
    field = 0.06 * np.exp(np.abs(HEAD.positions[1]) / 20)  # steep at the poles, as by a sinus
    echoes = scans.echoes_of(scans.small_signal(times), times=times)
    phase = unwrapped(field, times)
    expected, _ = mapped(replace(echoes, phase=np.angle(np.exp(1j * phase))))
    found_field, found = mapped(replace(echoes, phase=phase))
    assert not found.warnings
    assert scans.difference(found_field, expected, HEAD.brain) < 0.001


def test_unwrapped_phase_gets_only_a_note(tmp_path, clean_run):
    signal = scans.small_signal()
    total = mapped(scans.echoes_of(signal))[0]
    near = unwrapped(total, TIMES)
    phase = near + np.angle(signal * np.exp(-1j * near))
    folder = write_gre(tmp_path / "bids", phase=lambda _, n: (phase[n] * HEAD.brain, None))
    assert_refused(run_app(tmp_path), "set Units to 'rad'")
    for path in folder.glob("*phase*.json"):
        scans.edit_json(path, Units="rad")
    result = run_app(tmp_path)
    assert_same(result, clean_run)
    assert "taken as unwrapped" in result.log and not result.sidecar()["Warnings"]


@pytest.mark.parametrize("name", ["echo-1_", "echo-2_", ""])
def test_two_magnitudes_with_their_phase_difference(tmp_path, name):
    folder = write_gre(tmp_path / "bids", less_echo(scans.small_signal(), 0), TIMES[:2])
    for path in folder.glob("*echo-1_part-phase*"):
        path.unlink()
    for path in list(folder.glob("*part-phase*")):
        path.rename(path.with_name(path.name.replace("echo-2_", name)))
    result = run_app(tmp_path, "--skip-bids-validation")
    assert_refused(result, "phase difference", "map it as a single echo")


def test_differences_from_a_first_echo_that_has_no_phase_file(tmp_path):
    folder = write_gre(tmp_path / "bids", less_echo(scans.small_signal(), 0))
    for path in folder.glob("*echo-1_part-phase*"):
        path.unlink()
    assert_refused(run_app(tmp_path), "echo-1_part-mag", "give zeros as its phase")


def test_a_field_map_alone_is_named(tmp_path):
    scans.describe_dataset(tmp_path / "bids")
    for suffix in ("magnitude1", "magnitude2", "phasediff"):
        scans.save(tmp_path / f"bids/sub-01/fmap/sub-01_{suffix}.nii.gz", HEAD.brain)
    assert_refused(run_app(tmp_path), "phasediff.nii.gz is a phase difference")


def test_a_phase_difference_is_mapped_with_the_time_between_its_echoes(tmp_path):
    difference = less_echo(scans.small_signal(), 0)[1:]
    folder = write_gre(
        tmp_path / "bids",
        difference,
        TIMES[1:2],
        suffix="T2starw",
        EchoTime1=TIMES[0],
        EchoTime2=TIMES[1],
    )
    assert_refused(run_app(tmp_path), "part-phase", "two echoes 0.005 s apart")
    for path in folder.glob("*.json"):
        scans.edit_json(path, EchoTime=0.005)
    result = succeeded(run_app(tmp_path))
    assert scans.pallidum_contrast(result.image()) == pytest.approx(0.18, rel=0.1)
