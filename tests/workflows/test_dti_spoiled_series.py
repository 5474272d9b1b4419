"""Series with one fault, through the motion's stage: each gives the clean tensors, or says why not."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from qsmflow import dti
from qsmflow.dti.settings import Diffusion
from qsmflow.findings import collecting, explained, messages_in
from qsmflow.interfaces import CorrectMotion
from qsmflow.io.dwi.gradient_check import check_shared_table
from qsmflow.io.dwi.series import open_dwi
from tests import scans
from tests.moving_head import NOISE, MovingHead, table
from tests.workflows.test_dti_motion import write

ENDS = table((0, 1), (1000, 16), (0, 1))


def md_of(series):
    return dti.fit_tensors(series).tensors[[0, 3, 5]].mean(0)


def corrected(folder, head, signal, **sidecar):
    """MD in the brain after the correction, its record, and its warnings by their codes."""
    outputs = CorrectMotion(dwi=str(write(folder, head, signal, **sidecar))).run(cwd=folder).outputs
    values = np.moveaxis(scans.load(outputs.dwi), -1, 0).astype("f4")
    messages = explained(messages_in(outputs.record))
    warnings = {message.code: message for message in messages if message.kind == "warning"}
    return md_of(head.series(values))[head.brain], outputs.record, warnings


@pytest.mark.finding("dwi-noise-volumes", case="noise")
@pytest.mark.finding("dropout-b0", case="b0 dropout")
@pytest.mark.parametrize(
    ("gradients", "where", "factor", "named"),
    [
        (ENDS, -1, 0.8, {"dropout-volumes": "volume 18 "}),
        (ENDS, 0, 0.8, {"dropout-volumes": "volume 1 "}),
        (table((0, 2), (1000, 16)), np.s_[0, ..., 6:24:2], 0.3, {}),
        (table((0, 1), (1000, 28), (0, 3)), np.s_[29:], 0, {"dwi-noise-volumes": "30, 31, 32,"}),
    ],
    ids=["last b0 dim", "first b0 dim", "b0 dropout", "noise"],
)
def test_a_faulty_b0_volume_is_left_out(tmp_path, gradients, where, factor, named):
    head = MovingHead(gradients)
    clean = md_of(head.series(signal := head.signal()))[head.brain]
    shape = signal[where].shape
    noise = np.random.default_rng(1).rayleigh(NOISE, shape) * (not factor)
    signal[where] = factor * signal[where] + noise
    md, record, warnings = corrected(tmp_path, head, signal)
    assert np.percentile(abs(md / clean - 1), 95) < 0.04
    assert md.mean() == pytest.approx(clean.mean(), rel=0.003)
    assert warnings.keys() == named.keys() and all(named[code] in warnings[code] for code in named)
    assert "Corrections" not in record


def test_dropout_is_left_out_of_a_series_without_shells(tmp_path):
    bvals = np.r_[0, np.random.default_rng(0).permutation(np.linspace(200, 1400, 16)).round()]
    head = MovingHead(dti.Gradients(bvals, ENDS.directions[:-1]))
    clean = md_of(head.series(signal := head.signal()))[head.brain]
    signal[[4, 9, 15], ..., 8:24:2] *= 0.3
    md, record, warnings = corrected(tmp_path, head, signal)
    assert (record["DimmedSlices"], warnings) == (24, {})
    assert np.median(abs(md / clean - 1)) < 0.01


@pytest.mark.obeys("b0-polarity-differs")
@pytest.mark.parametrize(("volume", "number"), [(0, 1), (17, 2)])
def test_a_b0_volume_of_the_other_polarity_is_named(tmp_path, volume, number):
    head = MovingHead(ENDS, eddy=0.005)
    clean = md_of(head.series(signal := head.signal()))[head.brain]
    x, y, z = head.places
    shift = 3.5 * np.exp(-(x**2 + (y - 35) ** 2 + (z + 15) ** 2) / (2 * 22**2))
    places = np.indices(head.shape) + np.multiply.outer([0, 1, 0], shift)
    signal[volume] = ndimage.map_coordinates(signal[volume], places) * (1 + np.gradient(shift)[1])
    spoiled, _, warnings = corrected(tmp_path, head, abs(signal), PhaseEncodingDirection="j")
    assert f"number {number} is" in warnings["b0-polarity-differs"]
    rest = np.arange(18) != volume
    obeyed, _, warnings = corrected(tmp_path, MovingHead(ENDS[rest]), signal[rest])
    assert not warnings
    assert np.mean(abs(obeyed / clean - 1) > 0.1) < 0.2 * np.mean(abs(spoiled / clean - 1) > 0.1)


def test_a_real_b0_volume_of_the_other_polarity_is_named(real_data):
    folder = real_data / "session-siemens/sub-01/dwi"
    scan, other = (open_dwi(folder / f"sub-01_dir-{way}_dwi.nii.gz") for way in ("AP", "PA"))
    (signal, gradients), h = scan.read(Diffusion()), scan.image.grid.spacing
    joined = np.concatenate([other.read(Diffusion())[0][:1], signal]), gradients[np.r_[0, :21]]
    with collecting() as found:
        dti.correct_motion(dti.Series(*joined, dti.diffusion_mask(signal, gradients, h), h))
    assert ["number 1 is distorted" in warning for warning in found.warnings] == [True]


@pytest.mark.finding("phase-axis-contradicted")
def test_the_images_overrule_a_stale_phase_encoding_axis(tmp_path):
    head = MovingHead(ENDS, eddy=0.02)
    (right, _, silent), (md, record, warnings) = (
        corrected(tmp_path, head, head.signal(), PhaseEncodingDirection=axis) for axis in "ji"
    )
    assert (list(silent), list(warnings)) == ([], ["phase-axis-contradicted"])
    assert (record["PhaseEncodingAxis"], record["PhaseEncodingFrom"]) == ("j", "data")
    assert md == pytest.approx(right, rel=1e-3)


@pytest.mark.finding("bvec-shared-across-tilts", case="15-False-True")
@pytest.mark.parametrize(
    ("tilt", "has_own", "warned"), [(15, False, True), (1, False, False), (15, True, False)]
)
def test_scans_of_different_tilt_cannot_share_a_table(tmp_path, tilt, has_own, warned):
    paths = [tmp_path / f"sub-0{n}/ses-1/dwi/sub-0{n}_ses-1_dwi.nii" for n in (1, 2)]
    for path, angle in zip(paths, (0, tilt), strict=True):
        affine = np.eye(4)
        affine[:3, :3] = 2 * Rotation.from_euler("x", angle, degrees=True).as_matrix()
        scans.save(path, np.ones((4, 4, 4, 18), "f4"), affine)
    np.savetxt(bval := tmp_path / "dwi.bval", ENDS.bvals[None])
    for bvec in [paths[1].with_suffix(".bvec")] * has_own + [tmp_path / "dwi.bvec"]:
        np.savetxt(bvec, ENDS.directions.T)
    with collecting() as found:
        check_shared_table(open_dwi(paths[0], bval, bvec))
    assert ["02_ses-1_dwi.nii, which is tilted by 15°" in w for w in found.warnings] == [
        True
    ] * warned
