"""Phase and magnitude as scanners and converters write them."""

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qsmflow.io.gre.echoes import read_signal
from tests import scans
from tests.scans import assert_refused, assert_same, run_app, succeeded, write_gre

PI = np.pi


def integers(phase, half):
    return np.floor(phase / PI * half).astype("i2")


ENCODINGS = {
    "0 to 2 pi": lambda p, n: (p + PI, None),
    "4096 signed": lambda p, n: (integers(p, 4096), None),
    "4095 unsigned": lambda p, n: (integers(p + PI, 2048), None),
    "milliradians": lambda p, n: (np.rint(p * 1000).astype("i2"), None),
    "scaled to 4096": lambda p, n: (integers(p + PI, 2048), (2, -4096)),
    "scaled to radians": lambda p, n: (integers(p + PI, 2048), (PI / 2048, -PI)),
    "negative slope": lambda p, n: (integers(-p, 4096), (-PI / 4096, 0)),
    "an unknown range": lambda p, n: (integers(p, 1500), None),
}


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_any_phase_scale_gives_the_same_map(tmp_path, clean_run, encoding):
    write_gre(tmp_path / "bids", phase=ENCODINGS[encoding])
    result = run_app(tmp_path)
    assert_same(result, clean_run)
    assert len(result.sidecar()["Processing"]["Reading"]["Parameters"]["phase_range"]) == 2


@pytest.mark.parametrize(
    ("encode", "words"),
    [
        (ENCODINGS["4096 signed"], "Units are 'rad'"),
        (lambda p, n: (p, (0.00117, 0)), "wraps at both ends"),
    ],
)
def test_a_mislabelled_scale_is_corrected_with_a_warning(tmp_path, clean_run, encode, words):
    write_gre(tmp_path / "bids", phase=encode, Units="rad")
    result = run_app(tmp_path)
    assert_same(result, clean_run)
    assert result.log.count(words) == 1


@pytest.mark.parametrize("low", [-0.9, 0.0])
def test_radians_that_never_wrap_are_not_stretched(tmp_path, low):
    head = scans.small_head()
    ramp = (head.positions[0] + 60) / 120
    phase = ((low + (0.9 - low) * ramp) * head.brain).astype("f4")
    signal = read_signal(
        [scans.save(tmp_path / "p.nii", phase)], [scans.save(tmp_path / "m.nii", head.brain)]
    )
    assert np.array_equal(signal.phase[0].T, phase)


def test_integers_with_no_wraps_need_a_range(tmp_path):
    head = scans.small_head()
    signal = np.abs(scans.small_signal()) * np.exp(
        1j
        * np.multiply.outer(
            np.array(scans.TIMES) * 803, scans.qsm.dipole_field(head.chi, head.geometry)
        )
        / 2
    )
    write_gre(tmp_path / "bids", signal, phase=ENCODINGS["4096 signed"])
    assert_refused(run_app(tmp_path), "echo-1_part-phase", "--phase-range")
    result = succeeded(run_app(tmp_path, "--phase-range", -2048, 2048))
    assert scans.pallidum_contrast(result.image()) == pytest.approx(0.18, rel=0.1)


def test_each_echos_magnitude_may_have_its_own_slope(tmp_path, clean_run):
    write_gre(
        tmp_path / "bids",
        magnitude=lambda m, n: (np.rint(m * 9000 * (n + 1)).astype("u2"), (1 / (n + 1), 0)),
    )
    result = run_app(tmp_path)
    assert_same(result, clean_run)
    assert scans.difference(result.image("R2starmap"), clean_run.image("R2starmap")) < 0.01


def test_an_overflowed_magnitude_is_restored(tmp_path, clean_run):
    write_gre(tmp_path / "bids", magnitude=lambda m, n: ((m * 48000).astype("u2").view("i2"), None))
    result = run_app(tmp_path)
    assert_same(result, clean_run)
    assert "overflowed int16" in result.log


def test_real_and_imaginary_parts(tmp_path, clean_run):
    signal = scans.small_signal()
    folder = write_gre(
        tmp_path / "bids",
        magnitude=lambda _, n: (signal[n].real, None),
        phase=lambda _, n: (signal[n].imag, None),
    )
    for path in list(folder.iterdir()):
        path.rename(path.with_name(path.name.replace("-mag", "-real").replace("-phase", "-imag")))
    assert_same(run_app(tmp_path), clean_run)


@pytest.mark.parametrize(("axis", "trim"), [(0, 0), (1, 1), (2, 0), (2, 1)])
def test_a_sign_that_flips_on_every_other_slice(tmp_path, clean_run, axis, trim):
    signal = scans.small_signal()[:, :, : 48 - trim, : 40 - trim].copy()
    np.moveaxis(signal, axis + 1, 0)[::2] *= -1
    write_gre(tmp_path / "bids", signal)
    result = succeeded(run_app(tmp_path))
    assert scans.difference(result.image(), clean_run.image()[:, : 48 - trim, : 40 - trim]) < 0.01
    assert "every other slice" in result.log
    assert "every other slice" not in clean_run.log


@pytest.mark.obeys("phase-sign-ge")
def test_conjugated_phase(tmp_path, clean_run):
    write_gre(tmp_path / "bids", scans.small_signal().conj(), Manufacturer="GE MEDICAL SYSTEMS")
    inverted = succeeded(run_app(tmp_path))
    assert "GE scanner" in inverted.log
    assert scans.pallidum_contrast(inverted.image()) < -0.1
    result = run_app(tmp_path, "--phase-sign", -1)
    assert_same(result, clean_run)
    assert "--phase-sign" not in result.log
    assert result.sidecar()["Processing"]["Reading"]["Parameters"]["phase_sign"] == -1


def test_a_few_voxels_that_are_not_finite(tmp_path, clean_run):
    def spoil(index, value):
        def encode(values, n):
            values[index] = value if n == 1 else values[index]
            return values, None

        return encode

    write_gre(
        tmp_path / "bids", phase=spoil((20, 30, 26), np.nan), magnitude=spoil((14, 20, 27), np.inf)
    )
    mask = clean_run.image("desc-brain_mask")
    mask[0, 0, :3] = np.nan
    result = run_app(tmp_path, "--brain-mask", scans.save(tmp_path / "mask.nii", mask))
    assert_same(result, clean_run, 0.03)
    assert "2 voxels of this scan are NaN" in result.log
    assert "mask.nii: 3 voxels are NaN" in result.log


@pytest.mark.parametrize("blank", [0, PI])
def test_a_background_blanked_by_the_scanner(tmp_path, clean_run, blank):
    keep = np.abs(scans.small_signal()[0]) > 0.05
    write_gre(
        tmp_path / "bids",
        scans.small_signal() * keep,
        phase=lambda p, n: (np.where(keep, p, blank), None),
    )
    assert_same(run_app(tmp_path), clean_run)


def test_a_steep_offset_and_a_bipolar_readout(tmp_path, clean_run):
    x, y, _ = scans.small_head().positions
    shift = np.array([0.2 * x + (-1) ** n * 0.02 * y for n in range(3)])
    write_gre(tmp_path / "bids", scans.small_signal() * np.exp(1j * shift))
    assert_same(run_app(tmp_path), clean_run, 0.03)


@pytest.mark.parametrize("hertz", [95, 105])
def test_a_mean_field_near_half_a_wrap(tmp_path, clean_run, hertz):
    write_gre(
        tmp_path / "bids",
        (scans.small_signal().T * np.exp(2j * PI * hertz * np.array(scans.TIMES))).T,
    )
    assert_same(run_app(tmp_path), clean_run, 0.03)


@pytest.mark.parametrize("kind", ["M", "IMAGINARY"])
def test_a_phase_file_that_is_not_phase(tmp_path, kind):
    write_gre(tmp_path / "bids", ImageType=["ORIGINAL", "PRIMARY", kind])
    assert_refused(run_app(tmp_path), "part-phase", "ImageType")


def test_swapped_phase_and_magnitude(tmp_path):
    signal = scans.small_signal()
    write_gre(
        tmp_path / "bids",
        magnitude=lambda _, n: (np.angle(signal[n]), None),
        phase=lambda _, n: (abs(signal[n]), None),
    )
    assert_refused(run_app(tmp_path), "part-mag", "not a magnitude")


@settings(max_examples=4)
@given(st.floats(-12, 12), st.floats(-PI, PI))
def test_any_magnitude_scale_and_phase_offset(tmp_path_factory, clean_run, exponent, offset):
    folder = tmp_path_factory.mktemp("scaled")
    write_gre(folder / "bids", scans.small_signal() * 10**exponent * np.exp(1j * offset))
    assert_same(run_app(folder), clean_run)
    assert nib.load(folder / "out/sub-01/anat/sub-01_Chimap.nii.gz").get_data_dtype() == "f4"
