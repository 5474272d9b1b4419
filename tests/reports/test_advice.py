"""Whoever obeys a warning gets a better result. A warning that names a setting needs such a test."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from qsmflow import qsm
from qsmflow.findings import collecting
from qsmflow.interfaces import RemoveBackground
from qsmflow.io.dwi.series import open_dwi
from qsmflow.simulate import diffusion
from qsmflow.simulate import head as phantom
from tests import scans
from tests.io.dwi.test_gradient_conventions import LPS, STEM, is_right
from tests.scans import TIMES, run_app, run_tool, succeeded, write_gre


def stated(times):
    return lambda root: write_gre(root, scans.small_signal(), times)


def as_integers(root):
    write_gre(root, phase=lambda phase, _: (np.floor(phase / np.pi * 4096).astype("i2"), None))


def with_an_open_fringe_line(root):
    x, y, _ = scans.small_head().positions
    signal = scans.small_signal((0.02,)) * np.exp(1j * np.arctan2(y - 10, x - 10))
    write_gre(root, signal, [0.02], suffix="T2starw")


def with_masks_beside(root):
    write_gre(root)
    scans.save(
        root.parent / "tight.nii", ndimage.binary_erosion(scans.small_head().brain, iterations=4)
    )
    scans.save(
        root.parent / "wide.nii", ndimage.binary_dilation(scans.small_head().brain, iterations=4)
    )
    scans.save(root.parent / "brain.nii", scans.small_head().brain)


# A scan, the flags that bring a warning, its advice, and the flags that obey it.
ADVICE = {
    "one echo time": (stated((0.004, 0.007, 0.014)), (), "or --echo-times", ("--echo-times", *TIMES)),
    "reversed times": (stated(TIMES[::-1]), (), "or --echo-times", ("--echo-times", *TIMES)),
    "phase range": (as_integers, ("--phase-range", -8192, 8192), "Leave out --phase-range", ()),
    "wraps": (with_an_open_fringe_line, (), "--unwrap laplacian", ("--unwrap", "laplacian")),
    "eroded": (
        write_gre, ("--background", "ismv", "--background-radius", 12), "--background lbv keeps",
        ("--background", "lbv"),
    ),
    "strict": (write_gre, ("--mask-quality-threshold", 0.91), "Lower --mask-quality-threshold", ()),
    "tight mask": (
        with_masks_beside, ("--brain-mask", "tight.nii"), "The brain mask is doubtful",
        ("--brain-mask", "brain.nii"),
    ),
    "wide mask": (
        with_masks_beside, ("--brain-mask", "wide.nii"), "The brain mask is doubtful",
        ("--brain-mask", "brain.nii"),
    ),
    "unconverged": (
        write_gre, ("--inversion-max-iterations", 2), "Raise --inversion-max-iterations",
        ("--inversion-max-iterations", 300),
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", ADVICE)
@pytest.mark.obeys("mask-too-wide", case="wide mask")
@pytest.mark.obeys("low-coverage", case="eroded")
@pytest.mark.obeys("echo-time-ambiguous", case="one echo time")
@pytest.mark.obeys("phase-range-wrong", case="phase range")
@pytest.mark.obeys("echoes-reversed", case="reversed times")
@pytest.mark.obeys("low-coverage", case="strict")
@pytest.mark.obeys("mask-cuts-brain", "mask-misses-brain", case="tight mask")
@pytest.mark.obeys("not-converged", case="unconverged")
@pytest.mark.obeys("unwrapping-failed", case="wraps")
def test_obeying_improves_the_map(tmp_path, monkeypatch, name):
    write, flags, advice, obeying = ADVICE[name]
    scans.load_kernels()
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "bids")
    head, errors = scans.small_head(), []
    for words, is_advised in ((flags, True), (obeying, False)):
        result = succeeded(run_app(tmp_path, *words))
        assert (advice in " ".join(result.sidecar()["Warnings"])) == is_advised
        errors.append(scans.difference(result.image(), head.chi, head.brain))
    assert errors[1] < min(0.6 * errors[0], 0.5)


@pytest.mark.obeys("not-converged")
def test_more_iterations_improve_a_lone_stage(tmp_path, caplog):
    head = scans.small_head()
    field = str(scans.save(tmp_path / "field.nii", phantom.total_field(head).astype("f4")))
    mask, local = str(scans.save(tmp_path / "mask.nii", head.brain)), {}
    for limit in (1, 10, 100):
        stage = RemoveBackground(field=field, units="ppm", mask=mask, max_iterations=limit)
        caplog.clear()
        local[limit] = scans.load(stage.run(cwd=tmp_path).outputs.local_field), caplog.text
    assert "Raise max_iterations" in local[1][1].replace("`", "") and "Raise" not in local[100][1]
    errors = [scans.difference(local[limit][0], local[100][0]) for limit in (1, 10)]
    assert errors[1] < 0.1 * errors[0]


@pytest.mark.obeys("b0-direction-assumed")
def test_stating_b0_for_a_field_with_no_orientation(tmp_path):
    head, errors = phantom.make_head((4, 4, 4), tilt=25), []
    for name, values in (
        ("field", qsm.dipole_field(head.chi, head.geometry)),
        ("mask", head.brain),
    ):
        image = nib.Nifti1Image(values.astype("f4"), None)
        image.header.set_zooms((4, 4, 4))
        nib.save(image, tmp_path / f"{name}.nii")
    words = (
        "invert",
        tmp_path / "field.nii",
        tmp_path / "chi.nii",
        "--mask",
        tmp_path / "mask.nii",
    )
    for flags in ((), ("--b0-direction", *head.geometry.b0_direction)):
        log = succeeded(run_tool(*words, "--units", "ppm", "--method", "tv", *flags)).log
        assert ("if not, set --b0-direction" in log) == (not flags)
        errors.append(scans.difference(scans.load(tmp_path / "chi.nii"), head.chi, head.brain))
    assert errors[1] < 0.5 * errors[0]


@pytest.mark.obeys("bvec-convention-guessed")
def test_stating_a_convention_that_was_guessed(tmp_path):
    path = scans.write_dwi(tmp_path, STEM, order=LPS)
    scans.describe_dataset(tmp_path)
    guessed, told = open_dwi(path), open_dwi(path, convention="fsl")
    assert "set it to fsl" in guessed.convention.warning and not is_right(guessed)
    assert is_right(told) and not told.convention.warning


@pytest.mark.obeys("tensor-misfit")
def test_leaving_out_a_wrong_noise_improves_the_tensors(tmp_path):
    scans.write_dwi(tmp_path / "bids")
    head, errors = scans.diffusion_head(), []
    truth = np.trace(diffusion.head_tensors(head), axis1=-2, axis2=-1) / 3
    for flags in ((), ("--dti-noise", 2)):
        result = succeeded(run_app(tmp_path, *flags))
        assert ("leave it out" in result.log) == bool(flags)
        errors.append(np.abs(result.image("param-md_dwimap") - truth)[head.brain].mean())
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.obeys("echo-time-wrong", "echo-times-swapped", "echo-times-wrong")
def test_the_right_echo_times_restore_the_field():
    times, head = (0.005, 0.011, 0.017, 0.023), scans.small_head()
    signal = scans.small_signal(times)

    def local_field(signal, times):
        with collecting() as found:
            total = qsm.map_field(scans.echoes_of(signal, times=times), head.brain).field
        return qsm.remove_background(total).values, [warning.code for warning in found.warnings]

    truth = qsm.remove_background(qsm.Field(phantom.total_field(head), head.brain, head.geometry))
    obeyed, codes = local_field(signal, times)
    assert not codes
    for code, order, told in (
        ("echo-time-wrong", [0, 1, 2, 3], (0.005, 0.011, 0.017, 0.03)),
        ("echo-times-swapped", [1, 0, 2, 3], times),
        ("echo-times-wrong", [0, 1, 2, 3], (0.005, 0.008, 0.019, 0.023)),
    ):
        wrong, codes = local_field(signal[order], told)
        assert codes == [code]
        before, after = (scans.difference(field, truth.values) for field in (wrong, obeyed))
        assert after < 0.8 * before, code
