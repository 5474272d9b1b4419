"""Uncombined coils in a dataset: every layout, and what is refused."""

import json
import tracemalloc

import nibabel as nib
import numpy as np
import pytest

from qsmflow import interfaces, workflows
from qsmflow.findings import collecting
from qsmflow.io.bids.names import BidsName
from qsmflow.io.gre.acquisition import Acquisition
from qsmflow.io.gre.coils.scan import inspect_coils, pair_scan_files
from qsmflow.reports.methods import describe
from tests import scans
from tests.qsm.coils.test_combination import HEAD, clean_signal, combined, received, sensitivities
from tests.scans import TIMES, assert_refused, run_app, succeeded, write_gre

POLAR = {"mag": np.abs, "phase": np.angle}
CARTESIAN = {"real": np.real, "imag": np.imag}
SIEMENS = {"mag": np.abs, "phase": lambda v: np.rint(np.angle(v) * 4095 / np.pi).astype("i2")}


@pytest.fixture(scope="module")
def images():
    return received(clean_signal(), sensitivities(count=3))[0]


def write(root, stem, values, times, parts=POLAR, extension=".nii"):
    """`values` have the axes after the third first."""
    scans.describe_dataset(root)
    for part, function in parts.items():
        path = root / f"sub-01/anat/sub-01{stem}_part-{part}_MEGRE{extension}"
        scans.save(path, np.moveaxis(function(values), (-3, -2, -1), (0, 1, 2)))
        scans.sidecar(path).write_text(json.dumps({"EchoTime": times, "MagneticFieldStrength": 3}))
    return path.parent


def in_files(root, images, times=TIMES, **form):
    for coil, echo in np.ndindex(images.shape[:2]):
        folder = write(
            root, f"_coil-{coil + 1:02}_echo-{echo + 1}", images[coil, echo], times[echo], **form
        )
    return folder


def in_files_with_echoes(root, images, **form):
    for coil, echoes in enumerate(images):
        write(root, f"_coil-H{coil + 9}", echoes, TIMES, **form)


def in_file_for_each_echo(root, images, **form):
    for echo, time in enumerate(TIMES):
        write(root, f"_echo-{echo + 1}", images[:, echo], time, **form)


def on_fifth_axis(root, images, **form):
    write(root, "_echo-1", images.swapaxes(0, 1), TIMES, extension=".nii.gz", **form)


def on_fourth_axis(root, images, **form):
    write(root, "_echo-1", images, TIMES, extension=".nii.gz", **form)


def combine(root, **settings):
    """The interface's result, given the files as the app finds them."""
    files, partners, cartesian = pair_scan_files(
        list(map(BidsName.of, sorted(root.rglob("*.nii*"))))
    )
    scan = inspect_coils(files, partners, cartesian, Acquisition(), root, settings.get("axis")).scan
    names = ("real", "imaginary") if cartesian else ("phase", "magnitude")
    inputs = {f"coil_{n}_files": part for n, part in zip(names, (files, partners), strict=True)}
    made = (
        interfaces.CombineCoils(echo_times=scan.echo_times, **inputs, **settings)
        .run(cwd=root)
        .outputs
    )
    return np.moveaxis(scans.load(made.real) + 1j * scans.load(made.imaginary), -1, 0), made.record


def assert_alike(found, expected):
    """But for a constant phase."""
    found, expected = found[:, HEAD.brain], expected[:, HEAD.brain]
    turn = np.exp(1j * np.angle(np.vdot(found, expected)))
    assert np.linalg.norm(found * turn - expected) < 0.02 * np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("layout", "parts"),
    [
        (in_files, SIEMENS), (in_files, CARTESIAN), (in_files_with_echoes, POLAR),
        (in_file_for_each_echo, CARTESIAN), (on_fifth_axis, SIEMENS), (on_fourth_axis, POLAR),
    ],
)  # fmt: skip
def test_every_layout_gives_one_result(tmp_path, images, layout, parts):
    layout(tmp_path, images, parts=parts)
    found, record = combine(tmp_path)
    assert_alike(found, combined(images))
    assert record["Coils"] == 3
    assert not record["Warnings"]


@pytest.mark.parametrize("times", [TIMES, (0.012,)])
def test_the_app_maps_coils_as_it_does_their_combination(tmp_path, times):
    scans.load_kernels()
    images, ideal = received(clean_signal(times))
    write_gre(tmp_path / "ideal/bids", ideal, times, suffix="T2starw")
    if len(times) > 1:
        in_files(tmp_path / "bids", images, parts=SIEMENS)
    else:
        write(tmp_path / "bids", "_echo-1", images[:, 0], times[0], SIEMENS)
    expected = succeeded(run_app(tmp_path / "ideal"))
    result = succeeded(run_app(tmp_path, "--phase-range", -4096, 4096, "--coil-smoothing", 5))
    assert result.names() == expected.names()
    both = (result.image() != 0) & (expected.image() != 0)
    assert scans.difference(result.image(), expected.image(), both) < 0.2
    about = result.sidecar()
    assert len(about["Warnings"]) <= len(expected.sidecar()["Warnings"])
    assert about["Processing"]["Coils"]["Parameters"] == {"smoothing": 5}
    assert about["Processing"]["Coils"]["PhaseRangeFrom"] == "given"
    text, references = describe(json.loads(next(result.out.rglob("*_qc.json")).read_text()), "qsm")
    assert "The images of 6 coils" in text
    assert ("MCPC-3D-S" in text) == any("2996" in r for r in references) == (len(times) > 1)
    if len(times) > 1:
        assert scans.difference(result.image("R2starmap"), expected.image("R2starmap"), both) < 0.05


def test_the_coils_are_not_held_in_memory(tmp_path):
    peaks = []
    for count in (4, 4, 16):  # the first loads the kernels
        root = tmp_path / str(len(peaks))
        on_fifth_axis(root, received(clean_signal(), sensitivities(count=count))[0], parts=SIEMENS)
        tracemalloc.start()
        combine(root)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # Each coil leaves one coarse volume, which for so small a scan is not much less than a whole one.
    assert (peaks[2] - peaks[1]) / 12 < clean_signal()[0].nbytes


def test_a_dry_run_names_the_coils_and_passes_over_their_combination(tmp_path, images, monkeypatch):
    monkeypatch.setattr("qsmflow.stages.qsm.coils.combine_coils", None)
    folder = in_files(tmp_path / "bids", images)
    write_gre(tmp_path / "bids")
    result = succeeded(run_app(tmp_path, "--dry-run"))
    assert "3, in files of their own; combined by MCPC-3D-S" in result.printed
    assert "is passed over, and its single coils are combined" in result.log
    for path in folder.glob("*coil*phase*"):
        path.unlink()
    result = succeeded(run_app(tmp_path, "--dry-run"))
    assert "coils:" not in result.printed
    assert "its single coils lack phase or magnitude" in result.log


@pytest.mark.finding("coils-look-like-repeats")
def test_repeats_need_a_setting_to_pass_for_coils(tmp_path):
    repeats = received(clean_signal(), np.ones((4, *HEAD.labels.shape)))[0]
    write(tmp_path / "a", "_echo-1", repeats[:, 0], 0.004)
    on_fifth_axis(tmp_path / "b", repeats)
    for name, axis in (("a", 4), ("b", 5)):
        refused = run_app(tmp_path, bids=tmp_path / name)
        assert_refused(refused, "as repeats do", f"--coil-axis {axis}")
        forced = succeeded(
            run_app(tmp_path, "--dry-run", "--coil-axis", axis, bids=tmp_path / name)
        )
        assert f"4, along axis {axis}" in forced.printed
        assert "look like repeats" in forced.log
    assert_refused(
        run_app(tmp_path, "--coil-axis", 4, bids=tmp_path / "b"), "3 × 4 volumes", "axis 4"
    )


def test_it_asks_where_the_data_cannot_tell(tmp_path, images):
    write(tmp_path / "bids", "_echo-1", np.concatenate([images[:, 0]] * 2), 0.004)
    assert_refused(run_app(tmp_path), "do not tell which", "--coil-axis 4")


def test_a_missing_or_mismatched_file_is_named(tmp_path, images):
    def refused(name, spoil, *words):
        path = (
            in_files(tmp_path / "bids", images, extension=".nii.gz") / f"sub-01_{name}_MEGRE.nii.gz"
        )
        spoil(path)
        assert_refused(run_app(tmp_path), *words or [path.name])

    def rewritten(change):
        return lambda path: scans.save(path, change(nib.load(path).get_fdata(dtype="f4")))

    def later(path):
        for file in path.parent.glob("*coil-03_echo-3*.json"):
            scans.edit_json(file, EchoTime=0.02)

    refused("coil-01_echo-2_part-mag", lambda path: path.unlink())
    refused("coil-02_echo-3_part-phase", rewritten(lambda values: values[1:]))
    refused("coil-02_echo-2_part-phase", rewritten(np.degrees))
    refused("coil-03_echo-3_part-mag", lambda path: path.write_bytes(path.read_bytes()[:-999]))
    refused("coil-03_echo-3_part-mag", later, "coil-03_echo-1", "0.004, 0.009, 0.02")


def test_an_axis_must_have_the_same_coils_in_every_file(tmp_path, images):
    in_file_for_each_echo(tmp_path / "bids", images)
    write(tmp_path / "bids", "_echo-2", images[:2, 1], TIMES[1])
    assert_refused(run_app(tmp_path), "echo-2_part-phase_MEGRE.nii has 2 × 1 volumes")


def test_coils_need_their_magnitudes(tmp_path, images):
    in_files(tmp_path / "bids", images, parts={"phase": np.angle})
    assert_refused(run_app(tmp_path), "coil-01", "without the magnitude of each")


@pytest.mark.finding("coil-nan-voxels", "coils-missing")
def test_a_gap_in_the_numbers_and_broken_voxels_are_reported(tmp_path, images):
    images = images.copy()
    images[2, 1, 0] = np.nan
    for path in in_files(tmp_path, images).glob("*coil-02*"):
        path.unlink()
    with collecting() as found:
        signal, record = combine(tmp_path)
    assert "has no coil-02 beside it" in found.warnings[0]
    assert "NaN or infinite" in record["Notes"][0]
    assert_alike(signal, combined(np.nan_to_num(images[::2])))


@pytest.mark.parametrize("builder", [workflows.init_qsm_wf, workflows.init_field_wf])
def test_a_builder_combines_coils_only_when_asked(builder):
    graph = builder(coils=True, coil_smoothing=6)
    assert set(graph.list_node_names()) - set(builder().list_node_names()) == {"coils"}
    assert graph.get_node("coils").inputs.smoothing == 6
    assert "coil_phase_files" in graph.get_node("inputnode").inputs.trait_names()


def test_the_verb_writes_what_other_verbs_take(tmp_path, images):
    folder = in_files(tmp_path, images.conj(), parts=SIEMENS)
    phase, magnitude = (sorted(folder.glob(f"*{part}*.nii"))[::-1] for part in ("phase", "mag"))
    out = [tmp_path / "magnitude.nii.gz", tmp_path / "phase.nii.gz"]
    given = ["--phase", *phase, "--magnitude", *magnitude, "--phase-sign", -1]
    succeeded(scans.run_tool("combine-coils", *out, *given))
    size, angle = (np.moveaxis(scans.load(path), -1, 0) for path in out)
    assert_alike(size * np.exp(1j * angle), combined(images))
    about = json.loads(scans.sidecar(out[1]).read_text())
    assert (about["EchoTime"], about["MagneticFieldStrength"]) == (list(TIMES), 3)
    assert_refused(scans.run_tool("combine-coils", *out, "--phase", *phase), "--magnitude")
    lacking = ["--phase", *phase, "--magnitude", *magnitude[1:]]
    assert_refused(scans.run_tool("combine-coils", *out, *lacking), "coil-03")


def test_magnitudes_that_overflowed_are_restored_unless_that_is_off(tmp_path, images):
    images = images * (60_000 / np.abs(images).max())
    in_files(tmp_path, images, parts=POLAR | {"mag": lambda v: np.abs(v).astype("u2").view("i2")})
    signal, record = combine(tmp_path)
    assert_alike(signal, combined(images))
    assert "correct_overflow" in record["Corrections"]
    assert "taken as 0" in combine(tmp_path, correct_overflow=False)[1]["Warnings"][0]
