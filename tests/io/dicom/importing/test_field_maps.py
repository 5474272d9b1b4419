"""Field maps, reversed scans and the T1w arrive, and each diffusion scan is linked to its own."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

from tests import scans
from tests.io.dicom.scanner import (
    GE,
    MPRAGE,
    PHILIPS,
    Exam,
    image_path,
    run_import,
    scans_in,
    sidecar_of,
    snapshot,
    tiny_head,
    tiny_signal,
)
from tests.scans import in_world, succeeded

FLAT = {"MRAcquisitionType": "2D", "RepetitionTime": 400}
VOLUME = 2000 * abs(tiny_signal()[0])
SPIN_EPI = {"ScanningSequence": "EP", "SequenceName": "epse2d1_72", "TotalReadoutTime": 0.05}
NO_POLARITY = {"ScanningSequence": "SE", "PhaseEncodingAxis": "j", "WaterFatShift": 17}


def names_in(folder):
    return [name.removeprefix("sub-01_ses-01_") for name in scans_in(folder)]


def listed(value):
    return value if isinstance(value, list) else [value] * bool(value)


def linked_series(folder, number):
    """For each B0FieldSource of that series, the numbers of the series that bear it."""
    sidecars = [json.loads(path.read_text()) for path in folder.glob("bids/sub-*/*/*/*.json")]
    (own,) = (one for one in sidecars if one["SeriesNumber"] == number)
    return [
        {one["SeriesNumber"] for one in sidecars if name in listed(one.get("B0FieldIdentifier"))}
        for name in listed(own.get("B0FieldSource"))
    ]


def converted(folder, number, direction="", bvals=None, gains=(1,), shift=0, ending="", **about):
    """A series as dcm2niix leaves it. `shift` is in slices."""
    affine = tiny_head().affine.copy()
    affine[:3, 3] += shift * affine[:3, 2]
    gains = np.exp(-np.divide(bvals, 1000)) if bvals else gains
    path = folder / "dicom" / f"s{number}{ending}.nii"
    path.parent.mkdir(exist_ok=True)
    values = np.squeeze((VOLUME + number)[..., None] * gains).astype("f4")
    nib.save(nib.Nifti1Image(values, affine), path)
    about = {
        "SeriesNumber": number, "AcquisitionTime": f"10:{number:02}:07.5", "EchoTime": 0.08,
        "RepetitionTime": 4, "MRAcquisitionType": "2D",
    } | (SPIN_EPI | {"PhaseEncodingDirection": direction} if direction else {}) | about  # fmt: skip
    path.with_suffix(".json").write_text(json.dumps(about))
    if bvals:
        np.savetxt(path.with_suffix(".bval"), [bvals])
        np.savetxt(path.with_suffix(".bvec"), scans.DIRECTIONS[: len(bvals)].T)


def diffusion(folder, number, direction="", **about):
    converted(folder, number, direction, [0, *[1000] * 6], **about)


def hertz_map(folder, number, **about):
    """The words are those of a real Philips map, whose magnitude is marked as a map too."""
    about |= {"ScanningSequence": "RM", "ImageType": ["ORIGINAL", "MIXED", "FIELDMAPHZ"]}
    converted(folder, number, EchoTime=0.0015, **about)
    about["ImageType"] = [*about["ImageType"], "REAL"]
    converted(folder, number, gains=(-0.1,), ending="_e2_fieldmaphz", EchoTime=0, **about)


def siemens_field_map(exam, number):
    tags = FLAT | {"minute": number, "SequenceName": "*fm2d2r"}
    exam.echoes(number, "M", (4.92, 7.38), **tags)
    own = {"EchoTime": 7.38, "EchoNumbers": 2}
    exam.series(number + 1, [(tiny_signal()[0], "P", own)], **tags)


def weighted(exam, number):
    exam.mosaics(number, [VOLUME + number] * 7, scans.BVALS, scans.DIRECTIONS)


def unweighted(exam, number):
    exam.mosaics(number, [VOLUME] * 2, [0, 0], np.zeros((2, 3)), SequenceName="*ep_b0")


def test_a_session_arrives_linked_and_valid(tmp_path):
    exam = Exam(tmp_path / "dicom")
    siemens_field_map(exam, 2), unweighted(exam, 5), weighted(exam, 6)
    exam.mosaics(7, [VOLUME], SequenceName="*epfid2d1_64")
    exam.echoes(8, "MP", (4.92, 7.38), **FLAT | {"RepetitionTime": 600, "FlipAngle": 60})
    hertz = ["ORIGINAL", "PRIMARY", "B0 MAP", "B0", "UNSPECIFIED"]
    own = {"EchoTime": 0, "ImageType": hertz, "ComplexImageComponent": "REAL"}
    parts = [(tiny_signal()[0], part, {"EchoTime": 3}) for part in "MP"]
    Exam(exam.folder, PHILIPS).series(20, [*parts, (tiny_signal()[1], "M", own)])
    assert "with the field ses01_dirAP_run1_epi" in succeeded(run_import(tmp_path)).printed
    # The diffusion scan has the name that 0.3.0 gave it, when series 5 was a dwi too.
    assert [name for name in names_in(tmp_path) if name.endswith(("dwi", "epi", "starw"))] == [
        "acq-12x11x20mmV2_dir-PA_run-1_dwi",
        "dir-AP_run-1_epi",
    ]
    assert linked_series(tmp_path, 6) == [{5, 6}, {8}]
    about = sidecar_of(tmp_path, "phasediff")
    assert (about["EchoTime1"], about["EchoTime2"]) == (0.00492, 0.00738)
    phase = in_world(image_path(tmp_path, "phasediff")) * np.pi / 4096
    assert np.abs(np.exp(1j * phase) - np.exp(1j * np.angle(tiny_signal()[0]))).max() < 0.003
    assert sidecar_of(tmp_path, "fieldmap")["Units"] == "Hz"
    assert not (tmp_path / "bids" / ".bidsignore").exists()
    assert not scans.validator_errors(tmp_path / "bids")
    before = snapshot(tmp_path / "bids")
    assert "0 scan(s) imported, 5 already" in succeeded(run_import(tmp_path)).printed
    assert snapshot(tmp_path / "bids") == before


@pytest.mark.parametrize(("vendor", "parts", "scale"), [(PHILIPS, "MP", 1), (GE, "MPRI", 1e-3)])
def test_two_phases_arrive_with_their_own_echoes(tmp_path, vendor, parts, scale):
    Exam(tmp_path / "dicom", vendor).echoes(4, parts, (4.6, 6.9), **FLAT)
    succeeded(run_import(tmp_path))
    assert len(names_in(tmp_path)) == 4
    for n, (time, echo) in enumerate(
        zip((0.0046, 0.0069), tiny_signal((4.6, 6.9)), strict=True), 1
    ):
        size, angle = (in_world(image_path(tmp_path, f"_{p}{n}")) for p in ("magnitude", "phase"))
        assert np.abs(size * np.exp(1j * scale * angle) / 2000 - echo).max() < 0.003
        assert sidecar_of(tmp_path, f"phase{n}")["EchoTime"] == time


@pytest.mark.parametrize(
    ("times", "tags", "size"),
    [((4.6, 6.9), {}, 1), ((5, 15), FLAT, 1), ((18, 20), FLAT, 1), ((4.6, 6.9), FLAT, 0.1)],
)
def test_a_two_echo_qsm_scan_is_no_field_map(tmp_path, times, tags, size):
    affine = np.diag([size, size, size, 1]) @ tiny_head().affine
    Exam(tmp_path / "dicom", PHILIPS, affine=affine).echoes(4, "MP", times, **tags)
    assert ("timing of a field map" in succeeded(run_import(tmp_path)).printed) == (not tags)
    assert names_in(tmp_path) == ["run-1_MEGRE"]


def test_a_second_phase_alone_is_no_phase_difference(tmp_path):
    volumes = [
        (tiny_signal()[n], part, {"EchoTime": (4.6, 6.9)[n], "EchoNumbers": n + 1})
        for n, part in ((0, "M"), (1, "M"), (1, "P"))
    ]
    Exam(tmp_path / "dicom", PHILIPS).series(4, volumes, **FLAT)
    assert "lost its first phase" in run_import(tmp_path).printed
    assert not names_in(tmp_path)


def test_ges_map_in_hertz_is_parted_from_its_magnitude(tmp_path):
    def name_sequence(dataset, _):
        block = dataset.private_block(0x19, "GEMS_ACQU_01", create=True)
        block.add_new(0x9C, "LO", "B0map"), block.add_new(0x9E, "LO", "B0map")
        block.add_new(0xE2, "DS", "-69.077667")  # which means a step of 2.304 ms
        dataset.private_block(0x21, "GEMS_RELA_01", create=True).add_new(0x4F, "SS", 8)
        dataset.ImagesInAcquisition = 16

    volumes = [(tiny_signal()[0] * gain, "M", {"EchoTime": 4.6}) for gain in (0.1, 1)]
    exam = Exam(tmp_path / "dicom", GE)
    exam.series(4, volumes, adjust=name_sequence, ScanningSequence="RM", **FLAT)
    succeeded(run_import(tmp_path))
    for suffix, gain in (("fieldmap", 0.1), ("magnitude", 1)):
        assert np.allclose(in_world(image_path(tmp_path, suffix)), gain * VOLUME, atol=0.51)
    about = sidecar_of(tmp_path, "fieldmap")
    assert about["EchoTime2"] - about["EchoTime1"] == pytest.approx(0.002304, abs=1e-5)


def test_a_map_in_hertz_keeps_its_values_and_needs_its_magnitude(tmp_path):
    hertz_map(tmp_path, 3), hertz_map(tmp_path, 4)
    for path in tmp_path.glob("dicom/s4.*"):
        path.unlink()
    assert "beside its magnitude" in succeeded(run_import(tmp_path)).printed
    assert names_in(tmp_path) == ["run-1_fieldmap", "run-1_magnitude"]
    assert np.allclose(scans.load(image_path(tmp_path, "fieldmap")), -0.1 * (VOLUME + 3))
    assert np.allclose(scans.load(image_path(tmp_path, "magnitude")), VOLUME + 3)
    assert sidecar_of(tmp_path, "fieldmap")["Units"] == "Hz"


@pytest.mark.parametrize(
    ("other", "is_imported"),
    [
        ({"direction": "j-"}, True),
        ({"direction": "i"}, True),
        ({"shift": 4}, True),
        ({"SequenceName": "epfid2d1_72"}, False),
        ({"ImageComments": "Single-band reference"}, False),
        ({"gains": [1] * 17}, False),
        ({"gains": [1, 0.4, 0.4]}, False),
        ({"SequenceName": "*ep_b1000t"}, False),
        ({"MRAcquisitionType": "3D"}, False),
        ({"ImageType": ["DERIVED", "PRIMARY", "DIFFUSION", "TRACEW"]}, False),
        ({"ImageType": ["ORIGINAL", "PRIMARY", "B1 MAP"]}, False),
    ],
)
def test_what_only_looks_like_a_reversed_scan_is_not_linked(tmp_path, other, is_imported):
    diffusion(tmp_path, 5, "j-"), converted(tmp_path, 6, **{"direction": "j"} | other)
    succeeded(run_import(tmp_path))
    assert len(names_in(tmp_path)) == 1 + is_imported
    assert "run-1_dwi" in names_in(tmp_path)
    assert not any("B0Field" in path.read_text() for path in tmp_path.glob("bids/**/*.json"))


def test_the_same_shim_counts_before_the_nearest_time(tmp_path):
    for number, shim in ((10, 1), (30, 2), (40, 3)):
        diffusion(tmp_path, number, "j-", ShimSetting=[shim])
    for number, shim in ((2, 1), (11, 2), (20, 2), (44, 1)):
        converted(tmp_path, number, "j", ShimSetting=[shim])
        hertz_map(tmp_path, number + 1, ShimSetting=[shim])
    succeeded(run_import(tmp_path))
    found = [linked_series(tmp_path, number) for number in (10, 30, 40)]
    assert found == [[{2, 10}, {3}], [{20, 30}, {21}], [{40, 44}, {45}]]


def test_without_a_polarity_all_on_the_axis_are_linked_and_none_is_invented(tmp_path):
    diffusion(tmp_path, 5, **NO_POLARITY)
    for number, axis in ((6, "j"), (7, "j"), (8, "i")):
        converted(tmp_path, number, **NO_POLARITY | {"PhaseEncodingAxis": axis})
    converted(tmp_path, 9, **NO_POLARITY | {"WaterFatShift": 2})
    succeeded(run_import(tmp_path))
    unknown = [f"dir-unknown_run-{run}_epi" for run in (1, 2, 3)]
    assert names_in(tmp_path) == [*unknown, "run-1_T2w", "run-1_dwi"]
    assert linked_series(tmp_path, 5) == [{5, 6, 7}]
    assert "PhaseEncodingDirection" not in sidecar_of(tmp_path, "run-1_epi")
    assert not scans.validator_errors(tmp_path / "bids")


def test_a_later_field_map_names_the_scan_that_is_there(tmp_path):
    exam = Exam(tmp_path / "dicom")
    weighted(exam, 6)
    succeeded(run_import(tmp_path))
    before = snapshot(tmp_path / "bids")
    siemens_field_map(exam, 2), unweighted(exam, 5)
    succeeded(run_import(tmp_path))
    assert before.items() <= snapshot(tmp_path / "bids").items()
    for name in ("epi", "phasediff"):
        about = sidecar_of(tmp_path, name)
        assert about["IntendedFor"] == "bids::sub-01/ses-01/dwi/sub-01_ses-01_run-1_dwi.nii.gz"
        assert "B0FieldIdentifier" not in about
    assert not scans.validator_errors(tmp_path / "bids")


@pytest.mark.parametrize("words", [["M", "ND", "UNI"], ["T1", "UNIFORM"]])
def test_of_mp2rage_the_uniform_image_is_the_t1w(tmp_path, words):
    exam, tags = Exam(tmp_path / "dicom"), MPRAGE | {"RepetitionTime": 5000, "minute": 2}
    for number, time in ((2, 700), (3, 2500)):
        exam.echoes(number, "M", (2.9,), **tags | {"InversionTime": time})
    del tags["InversionTime"]
    for number, own in ((4, words), (5, ["T1 MAP", "ND"])):
        exam.echoes(number, "M", (2.9,), **tags, ImageType=["DERIVED", "PRIMARY", *own])
    assert "note" not in succeeded(run_import(tmp_path)).printed
    assert (names_in(tmp_path), sidecar_of(tmp_path, "T1w")["SeriesNumber"]) == (["run-1_T1w"], 4)


@pytest.mark.parametrize(("form", "magnitudes"), [("enhanced", 2), ("classic", 1)])
def test_real_siemens_field_maps_arrive(tmp_path, real_data, form, magnitudes):
    for part in ("magnitude", "phase"):
        shutil.copytree(real_data / "dicom-siemens" / f"{form}-{part}", tmp_path / "dicom" / part)
    succeeded(run_import(tmp_path))
    about = sidecar_of(tmp_path, "phasediff")
    assert (about["EchoTime1"], about["EchoTime2"]) == (0.01, 0.01246)
    assert len(names_in(tmp_path)) == 1 + magnitudes
    for suffix in ("phasediff", "magnitude1", "magnitude2") if form == "enhanced" else ():
        published = real_data / f"session-siemens/sub-01/fmap/sub-01_{suffix}.nii.gz"
        assert np.array_equal(in_world(image_path(tmp_path, suffix)), in_world(published))


@pytest.mark.parametrize(
    ("vendor", "links"),
    [
        ("siemens", {10: [{10, 17}, {8, 9}], 17: [{10, 17}, {8, 9}]}),
        ("philips", {2201: [{2201, 2301}]}),
    ],
)
def test_real_sessions_are_linked(tmp_path, real_data, vendor, links):
    (tmp_path / "dicom").mkdir()
    for path in real_data.glob(f"session-{vendor}/sub-01/*/*"):
        if "MEGRE" not in path.name:  # its sidecars have lost their series' number
            shutil.copy(path, tmp_path / "dicom")
    succeeded(run_import(tmp_path))
    assert {number: linked_series(tmp_path, number) for number in links} == links
    assert "run-1_T1w" in names_in(tmp_path)
