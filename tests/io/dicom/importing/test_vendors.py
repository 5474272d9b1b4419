"""Each vendor's conventions give the right files, with the right voxels in the right place."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

from qsmflow.io.bids.discovery import discover
from qsmflow.io.gre.spin_echo import find_spin_echo, spin_echo_times
from tests import scans
from tests.io.dicom import scanner
from tests.io.dicom.scanner import (
    GE,
    MPRAGE,
    PHILIPS,
    SIEMENS,
    SPIN_ECHO,
    Exam,
    assert_signal,
    image_path,
    images_in,
    run_import,
    scans_in,
    sidecar_of,
    tiny_signal,
)
from tests.scans import in_world, succeeded

FIRST = "sub-01_ses-01_run-1"


def verdict(result, number):
    return " ".join(line for line in result.printed.split("\n") if f" series {number} (" in line)


@pytest.mark.parametrize(
    ("vendor", "plane", "scale", "units"),
    [
        (SIEMENS, "axial", np.pi / 4096, "arbitrary"),
        (SIEMENS, "sagittal", np.pi / 4096, "arbitrary"),
        (GE, "coronal", 1e-3, "arbitrary"),
        (PHILIPS, "axial", 1, "rad"),
    ],
)
def test_magnitude_and_phase_arrive(tmp_path, vendor, plane, scale, units):
    Exam(tmp_path / "dicom", vendor, plane=plane).gre()
    result = succeeded(run_import(tmp_path))
    assert scans_in(tmp_path) == [f"{FIRST}_MEGRE"]
    assert_signal(tmp_path, tiny_signal(), radians_per_unit=scale)
    about = sidecar_of(tmp_path, "echo-2_part-phase")
    assert (about["EchoTime"], about["Units"]) == (0.009, units)
    assert ("--phase-sign" in result.printed) == (vendor == GE)


def test_siemens_enhanced_files_arrive(tmp_path):
    exam = Exam(tmp_path / "dicom")
    exam.enhanced(5, "M", minute=5), exam.enhanced(6, "P", minute=5)
    succeeded(run_import(tmp_path))
    assert_signal(tmp_path, tiny_signal())


def test_the_imported_phantom_gives_its_map_with_no_flag(tmp_path, clean_run):
    signal = scans.small_signal() * (-1) ** np.arange(scans.small_signal().shape[-1])
    exam = Exam(tmp_path / "dicom", GE, affine=scans.small_head().affine)
    exam.echoes(4, "RI", (4, 9, 14), signal, ScanningSequence="RM")
    succeeded(run_import(tmp_path))
    scans.assert_same(scans.run_app(tmp_path), clean_run, within=0.03)


def test_ges_real_and_imaginary_parts_are_preferred_to_its_phase(tmp_path):
    Exam(tmp_path / "dicom", GE).echoes(4, "MPRI")
    succeeded(run_import(tmp_path))
    assert not any("phase" in name for name in images_in(tmp_path))
    real, imaginary = (in_world(image_path(tmp_path, f"echo-2_part-{p}")) for p in ("real", "imag"))
    assert np.abs((real + 1j * imaginary) / 2000 - tiny_signal()[1]).max() < 0.001


@pytest.mark.parametrize(
    ("numbered", "count"),
    [(True, (0x7E, "SS", 2)), (False, (0x7E, "SS", 2)), (False, (0xA9, "DS", "2.000000"))],
)
def test_ges_echoes_that_all_state_one_time_wait_for_their_times(tmp_path, numbered, count):
    order = (1, 0) if count[0] == 0xA9 else (0, 1)  # only the raw data's numbers tell it then
    volumes = [
        (tiny_signal()[n], part, {"EchoTime": 4, "EchoNumbers": n * numbered + 1})
        for n in order
        for part in "MP"
    ]

    def state_echoes(dataset, n):
        block = dataset.private_block(0x19, "GEMS_ACQU_01", create=True)
        block.add_new(*count)
        block.add_new(0xA2, "SL", 100 + order[n // 2] * order[0])

    Exam(tmp_path / "dicom", GE).series(4, volumes, adjust=state_echoes)
    scans.assert_refused(run_import(tmp_path), "one echo time", "2 times in seconds")
    scans.assert_refused(run_import(tmp_path, "--echo-times", 4, 9), "in seconds")
    scans.assert_refused(run_import(tmp_path, "--echo-times", 0.004, 0.009, 0.014), "2 times")
    assert not images_in(tmp_path)
    succeeded(run_import(tmp_path, "--echo-times", 0.004, 0.009))
    assert_signal(tmp_path, tiny_signal(), radians_per_unit=1e-3)
    assert sidecar_of(tmp_path, "echo-2_part-phase")["EchoTime"] == 0.009


@pytest.fixture(scope="module")
def siemens_exam(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exam")
    exam, one = Exam(folder / "dicom"), {"times": (20,)}

    def typed(*words):
        return {"ImageType": ["ORIGINAL", "PRIMARY", *words]}

    def turn(dataset, n):
        dataset.ImageOrientationPatient = np.ravel(list(scanner.PLANES.values())[n]).tolist()

    exam.series(1, [(tiny_signal()[0], "M", {"EchoTime": 4})] * 3, adjust=turn)
    exam.echoes(2, "M", (2.9,), minute=2, **MPRAGE)
    exam.echoes(3, "M", (2.9,), minute=2, **MPRAGE, **typed("M", "ND", "NORM"))
    exam.echoes(4, "M", signal=tiny_signal() * 0.5, minute=4, **typed("M", "ND", "NORM"))
    exam.echoes(5, "M", minute=4)
    exam.echoes(6, "M", signal=tiny_signal(seed=1), minute=4, **typed("M", "DIS2D"))
    exam.echoes(7, "P", minute=4)
    exam.echoes(8, "P", signal=tiny_signal(seed=1), minute=4, **typed("P", "DIS2D"))
    exam.echoes(9, "M", minute=4, **one, **typed("M", "SWI", "ND"))
    exam.echoes(10, "M", minute=4, **one, **typed("MNIP", "ND"))
    field_map = {"minute": 11, "MRAcquisitionType": "2D", "RepetitionTime": 400}
    exam.echoes(11, "M", (4.92, 7.38), **field_map)
    exam.series(12, [(tiny_signal()[0], "P", {"EchoTime": 7.38, "EchoNumbers": 2})], **field_map)
    exam.echoes(13, "P", (7.38,), SequenceName="*fm2d2r", RepetitionTime=500)
    exam.echoes(14, "M", (15, 45, 90), **SPIN_ECHO)
    exam.echoes(15, "P", (15, 45, 90), minute=14, **SPIN_ECHO)
    exam.gre(16, **one)
    exam.echoes(18, "M", RepetitionTime=50)
    volumes = [2000 * abs(tiny_signal()[0])] * 7
    for number in (19, 20):
        exam.mosaics(number, volumes, scans.BVALS, scans.DIRECTIONS)
    exam.mosaics(21, volumes, SequenceName="*epfid2d1_64")
    exam.echoes(22, "M", (80,), ImageType=["DERIVED", "PRIMARY", "DIFFUSION", "ADC"], **scanner.EPI)
    exam.echoes(23, "M", (100,), **SPIN_ECHO)
    exam.echoes(24, "M", (2.9,), **MPRAGE | {"RepetitionTime": 5000, "InversionTime": 700})
    exam.echoes(25, "P", (2.9,), **MPRAGE | {"RepetitionTime": 5000, "InversionTime": 2500})
    exam.echoes(26, "M", (4,), SOPClassUID=scanner.uid.SecondaryCaptureImageStorage)
    return folder, succeeded(run_import(folder))


def test_a_whole_exam_gives_a_valid_dataset(siemens_exam):
    folder, _ = siemens_exam
    assert [name.removeprefix("sub-01_ses-01_") for name in scans_in(folder)] == [
        "acq-12x11x20mm1echo_run-1_T2starw",
        "acq-12x11x20mm2echo_run-1_MEGRE",
        "dir-AP_run-1_dwi",
        "dir-PA_run-1_dwi",
        "run-1_MESE",
        "run-1_T1w",
        "run-1_T2w",
        "run-1_magnitude1",
        "run-1_magnitude2",
        "run-1_phasediff",
    ]
    assert not scans.validator_errors(folder / "bids")
    found = discover(folder / "bids")
    assert (len(found.groups), found.skipped) == (4, [])
    spin_echo = find_spin_echo(folder / "bids", found.groups[0].entities)
    assert spin_echo_times(spin_echo) == [0.015, 0.045, 0.09]


def test_the_magnitude_that_matches_the_phase_is_taken(siemens_exam):
    assert_signal(siemens_exam[0], tiny_signal(), "2echo")
    assert "NORM" in sidecar_of(siemens_exam[0], "T1w")["ImageType"]


def test_only_phase_that_comes_with_an_swi_gets_a_note(siemens_exam):
    assert "Series 7 comes with an SWI" in siemens_exam[1].printed
    assert siemens_exam[1].printed.count("note:") == 1


@pytest.mark.parametrize(
    ("number", "words"),
    [
        (1, "localiser"), (2, "another reconstruction"), (4, "series 5 matches"),
        (6, "series 5 matches"), (8, "series 7"), (9, "SWI"), (10, "projection"),
        (13, "field map without its magnitude"),
        (15, "spin echo"), (18, "without phase"), (21, "echo-planar"), (22, "diffusion map"),
        (24, "MP2RAGE"), (25, "inversion"),
    ],
)  # fmt: skip
def test_what_is_left_out_has_its_reason(siemens_exam, number, words):
    assert words in verdict(siemens_exam[1], number).partition("left out: ")[2]


def test_diffusion_directions_survive_a_mosaic(siemens_exam):
    path = image_path(siemens_exam[0], "dir-AP")
    bvecs, affine = np.loadtxt(scans.sidecar(path).with_suffix(".bvec")), nib.load(path).affine
    bvecs[0] *= -np.sign(np.linalg.det(affine))
    world = (affine[:3, :3] / nib.affines.voxel_sizes(affine) @ bvecs).T
    assert np.allclose(np.abs((world * scans.DIRECTIONS[:7]).sum(1))[1:], 1, atol=1e-3)
    assert np.loadtxt(scans.sidecar(path).with_suffix(".bval")).tolist() == scans.BVALS[:7].tolist()
    assert np.allclose(in_world(path)[..., 3], 2000 * abs(tiny_signal()[0]), atol=0.51)


def test_what_philips_adds_to_a_series_is_left_out(tmp_path):
    exam, volume = Exam(tmp_path / "dicom", PHILIPS), tiny_signal()[0]
    swi = {"EchoTime": 4, "ImageType": ["ORIGINAL", "PRIMARY", "SW_M_FFE", "M", "FFE"]}
    plain = [(volume, part, {"EchoTime": 4}) for part in "MP"]
    exam.series(301, [*plain, (volume / 2, "M", swi)], minute=3)
    hertz = {"EchoTime": 0, "ImageType": ["ORIGINAL", "PRIMARY", "B0 MAP", "B0", "UNSPECIFIED"]}
    exam.series(401, [plain[0], (volume, "M", hertz | {"ComplexImageComponent": "REAL"})], minute=4)
    tables = [*zip(scans.BVALS[:7], scans.DIRECTIONS[:7], strict=True), (1000, np.zeros(3))]
    weighted = [
        (volume, "M", {"DiffusionBValue": b, "DiffusionGradientOrientation": list(direction)})
        for b, direction in tables
    ]
    adc = (volume, "M", {"ImageType": ["ORIGINAL", "PRIMARY", "ADC_UNSPECIFIED", "ADC"]})
    exam.series(501, [*weighted, adc], minute=5, EchoTime=80, **SPIN_ECHO)
    result = succeeded(run_import(tmp_path))
    suffixes = "T2starw", "dwi", "fieldmap", "magnitude"
    assert scans_in(tmp_path) == [f"{FIRST}_{suffix}" for suffix in suffixes]
    assert np.allclose(in_world(image_path(tmp_path, "part-mag")), 2000 * abs(volume), atol=0.51)
    assert nib.load(image_path(tmp_path, "dwi")).shape[3] == 7
    assert f"imported as {FIRST}_fieldmap" in verdict(result, 401)


@pytest.mark.parametrize("order", ["MP", "PM"])
@pytest.mark.parametrize("timed", [True, False])
def test_repeats_keep_their_own_magnitudes(tmp_path, order, timed):
    exam = Exam(tmp_path / "dicom")
    for run in (0, 1):
        for n, part in enumerate(order):
            clock = {"minute": 5 * run} if timed else {"AcquisitionTime": ""}
            exam.echoes(5 + 2 * run + n, part, signal=tiny_signal(seed=run), **clock)
    succeeded(run_import(tmp_path))
    for run in (0, 1):
        assert_signal(tmp_path, tiny_signal(seed=run), f"run-{run + 1}")


def test_echoes_in_a_series_each_are_one_scan(tmp_path):
    exam = Exam(tmp_path / "dicom")
    for n, time in enumerate(scanner.TIMES):
        own = {"times": (time,), "signal": tiny_signal()[n : n + 1], "SequenceName": "*fl3d2r"}
        exam.gre(9 - 2 * n, minute=5, **own)
    succeeded(run_import(tmp_path))
    assert scans_in(tmp_path) == [f"{FIRST}_MEGRE"]
    assert_signal(tmp_path, tiny_signal())


@pytest.mark.parametrize("marked", [True, False])
def test_volumes_in_one_series_are_runs_only_if_marked_as_repeats(tmp_path, marked):
    volumes = [
        (
            echo,
            part,
            {"EchoTime": time, "EchoNumbers": n + 1, "AcquisitionNumber": 1 + run * marked},
        )
        for run in (0, 1)
        for n, (time, echo) in enumerate(zip(scanner.TIMES, tiny_signal(seed=run), strict=True))
        for part in "MP"
    ]
    Exam(tmp_path / "dicom").series(5, volumes)
    result = run_import(tmp_path)
    if not marked:
        scans.assert_refused(result, "coils or repeats")
        succeeded(scanner.obey(tmp_path, result, "coils"))
        assert_signal(tmp_path, tiny_signal(seed=1), "coil-02")
        shutil.rmtree(tmp_path / "bids")
        succeeded(scanner.obey(tmp_path, result, "repeats"))
    assert_signal(tmp_path, tiny_signal(seed=1), "run-2")


@pytest.mark.parametrize("named", [True, False])
def test_single_coils_get_an_entity(tmp_path, named):
    exam, signals = Exam(tmp_path / "dicom"), [tiny_signal(seed=seed) for seed in range(3)]
    exam.coils(5, "M", signals, named, minute=5), exam.coils(6, "P", signals, named, minute=5)
    exam.gre(7, minute=5)
    succeeded(run_import(tmp_path))
    assert len(images_in(tmp_path)) == 12
    for coil, signal in enumerate(signals, 1):
        assert_signal(tmp_path, signal, f"coil-0{coil}")
    assert [len(group.files) for group in discover(tmp_path / "bids").groups] == [12]
    if named:
        exam.gre(20, RepetitionTime=50)
        succeeded(run_import(tmp_path))
        assert not scans.validator_errors(tmp_path / "bids")


@pytest.mark.parametrize("export", ["classic", "enhanced", ""])
def test_real_philips_exports_give_the_reference_scan(tmp_path, real_data, export):
    succeeded(run_import(tmp_path, source=real_data / "dicom-philips" / export))
    references = sorted(real_data.glob("gre-philips-3d/sub-01/anat/*.nii.gz"))
    assert len(images_in(tmp_path)) == len(references) == 4
    for reference in references:
        path = image_path(tmp_path, reference.name[7:-7])
        assert np.allclose(scans.load(path), scans.load(reference), rtol=1e-5, atol=1e-5)
        assert np.allclose(nib.load(path).affine, nib.load(reference).affine, atol=1e-3)
        own, stated = (scans.sidecar(one).read_text() for one in (path, reference))
        for key in ("EchoTime", "ImagingFrequency"):
            assert json.loads(own)[key] == json.loads(stated)[key]
