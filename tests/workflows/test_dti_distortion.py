"""The correction of distortion on files: its sources, their faults, the app and the verbs."""

import json

import numpy as np
import pytest

from qsmflow import dti
from qsmflow.findings import collecting
from qsmflow.interfaces import FindDistortion
from qsmflow.io.bids.sidecars import read_metadata
from qsmflow.io.dwi.encoding import Encoding
from qsmflow.io.dwi.field_sources import find_field_sources
from qsmflow.io.files.nifti import open_image
from tests import scans
from tests.distorted_head import HEAD, READOUT, acquired, encoding, gradient_echo, hertz, write
from tests.moving_head import NOISE, VOXEL
from tests.release.runs import read_table
from tests.scans import run_app, run_tool, succeeded

INNER = HEAD.brain & (np.abs(HEAD.places[2]) < 36)
TINY = np.ones((4, 4, 4, 1))
POSE = {"turn": (2, -2, 1), "move": (2, 1, -2)}


def series(root, name="dwi/dir-PA_dwi", sign=1, **sidecar):
    sidecar = sidecar or encoding("j" if sign > 0 else "j-")
    return write(root, name, acquired(sign, volumes=13), **sidecar)


def phasediff(root, sign=1, pose=POSE, **sidecar):
    echo = gradient_echo(**pose)
    times = {"EchoTime1": 0.005, "EchoTime2": 0.0075} | sidecar
    return [
        write(root, "fmap/phasediff", np.rint(sign * np.angle(echo) * 4096 / np.pi), **times),
        write(root, "fmap/magnitude1", np.abs(echo)),
    ]


def find(folder, dwi, **sources):
    """The stage's outputs, and the codes of its warnings and notes."""
    sources = {name: list(map(str, paths)) for name, paths in sources.items()}
    made = FindDistortion(dwi=str(dwi), **sources).run(cwd=str(folder)).outputs
    return made, {*made.record.get("WarningCodes", ()), *made.record.get("NoteCodes", ())}


def assert_true_field(path, scale=1.0, within=3.0):
    error = (scans.in_world(path) / scale - hertz())[INNER]
    assert hertz()[INNER].std() > 10 and np.sqrt(np.mean(error**2)) < within


@pytest.mark.parametrize(
    ("order", "own", "other"),
    [(([0, 1, 2], [-1, -1, 1]), "j-", "j"), (([1, 0, 2], [1, 1, -1]), "i", "i-")],
)
def test_the_field_has_its_sign_and_size_however_it_is_stored(tmp_path, order, own, other):
    def stated(direction, readout):
        return {"PhaseEncodingDirection": direction, "EffectiveEchoSpacing": readout / 46}

    dwi = write(tmp_path, "dwi/dwi", acquired(1, volumes=13), order=order, **stated(own, READOUT))
    volumes = np.concatenate([acquired(-1, 0.03, 2), acquired(-1, 0.03, move=(2, 0, 0))], 3)
    epi = write(tmp_path, "fmap/dir-x_epi", volumes, order=order, **stated(other, 0.03))
    made, codes = find(tmp_path, dwi, opposite=[epi])
    assert not codes
    assert_true_field(made.field)


@pytest.mark.finding("field-not-in-hertz")
def test_a_pair_with_no_polarity_is_corrected_and_gives_no_hertz(tmp_path):
    philips = {"PhaseEncodingAxis": "j", "EstimatedTotalReadoutTime": 0.07}
    epi = write(tmp_path, "fmap/dir-x_epi", acquired(-1), **philips)
    made, codes = find(tmp_path, series(tmp_path, **philips), opposite=[epi])
    assert codes == {"field-not-in-hertz"} and not made.field
    assert_true_field(made.shift, VOXEL * READOUT)


def test_the_images_choose_among_all_that_an_import_linked_with_no_polarity(tmp_path):
    philips = {"PhaseEncodingAxis": "j", "B0FieldIdentifier": "pair", "B0FieldSource": "pair"}
    dwi, repeat = (series(tmp_path, f"dwi/run-{n}_dwi", **philips) for n in (1, 2))
    epis = [
        write(tmp_path, f"fmap/dir-unknown_run-{n}_epi", acquired(sign), **philips)
        for n, sign in ((1, 1), (2, 1), (3, -1))
    ]
    assert find_field_sources(dwi, tmp_path).opposite == [*epis, repeat]

    def codes(*opposite):
        stage = FindDistortion(
            dwi=str(dwi), opposite=list(map(str, opposite)), source_link="B0FieldSource"
        )
        record = stage.run(cwd=str(tmp_path)).outputs.record
        return record["Applied"], record.get("WarningCodes") or []

    assert codes(*epis[1:]) == (True, [])
    assert codes(epis[0], repeat) == (False, ["field-same-polarity"])


@pytest.mark.finding("distortion-remainder")
def test_a_pair_that_the_scanner_unwarped_is_not_warped_again(tmp_path):
    """Such images are in place, but as bright as the distortion made them."""
    slope = np.gradient(READOUT * hertz(), axis=1)[..., None]
    dwi = write(tmp_path, "dwi/dwi", acquired(0, volumes=13) / (1 + slope), **encoding("j"))
    epi = write(tmp_path, "fmap/dir-x_epi", acquired(0) / (1 - slope), **encoding("j-"))
    made, codes = find(tmp_path, dwi, opposite=[epi])
    assert codes == {"distortion-remainder"} and not made.field
    assert scans.in_world(made.shift)[INNER].std() < 0.1 * VOXEL


@pytest.mark.finding("field-same-polarity", "distortion-uncorrected")
def test_a_mislabelled_image_gives_way_to_the_field_map(tmp_path):
    dwi, epi = series(tmp_path), write(tmp_path, "fmap/dir-x_epi", acquired(1), **encoding("j-"))
    made, codes = find(tmp_path, dwi, opposite=[epi])
    assert codes == {"field-same-polarity", "distortion-uncorrected"} and not made.unwarping
    made, codes = find(tmp_path, dwi, opposite=[epi], field_map=phasediff(tmp_path))
    assert codes == {"field-same-polarity"}
    assert_true_field(made.field)


@pytest.mark.parametrize(("before", "after"), [(1, 0), (5, 0), (0, 1)])
def test_reversed_volumes_within_the_series_do_not_decide_the_field(
    tmp_path, monkeypatch, before, after
):
    # A real brain has more voxels than are sampled.
    monkeypatch.setattr("qsmflow.dti.distortion.unwarping._SAMPLE_POINTS", 5000)
    dwi, stray = series(tmp_path), [acquired(-1)]
    values = np.concatenate([*stray * before, acquired(1, volumes=13), *stray * after], 3)
    scans.save(dwi, values, HEAD.affine)
    for table in (dwi.with_suffix(".bval"), dwi.with_suffix(".bvec")):
        np.savetxt(table, np.pad(np.loadtxt(table, ndmin=2), [(0, 0), (before, after)]))
    made, _ = find(tmp_path, dwi, opposite=[write(tmp_path, "fmap/epi", acquired(-1), **AP)])
    assert_true_field(made.field)


def two_phases(root):
    """Their difference wraps, and each has a coil's phase."""
    echoes = {n: gradient_echo(**POSE, time=t) for n, t in ((1, 0.004), (2, 0.018))}
    coil, times = np.exp(1j * HEAD.places[0] / 20), {1: 0.004, 2: 0.018}
    paths = [
        write(root, f"fmap/phase{n}", np.angle(coil * echoes[n]), EchoTime=times[n]) for n in times
    ]
    return [*paths, write(root, "fmap/magnitude1", np.abs(echoes[1]))]


def direct(root, units="rad/s"):
    echo = gradient_echo(**POSE)
    field = write(root, "fmap/fieldmap", np.angle(echo) / 0.0025, Units=units)
    return [field, write(root, "fmap/magnitude", np.abs(echo))]


def wrapped(root):
    """As a scanner saves it, here between -36 and 36 Hz."""
    echo = gradient_echo(**POSE, time=0.014)
    field = write(root, "fmap/fieldmap", np.angle(echo) / (2 * np.pi * 0.014), Units="Hz")
    return [field, write(root, "fmap/magnitude", np.abs(echo))]


@pytest.mark.parametrize("form", [two_phases, direct, wrapped])
def test_the_other_forms_of_field_map(tmp_path, form):
    made, codes = find(tmp_path, series(tmp_path, sign=-1), field_map=form(tmp_path))
    assert not codes
    assert_true_field(made.field)
    assert_true_field(made.shift, -VOXEL * READOUT)


@pytest.mark.finding("field-map-sign", "field-other-shim")
def test_a_field_map_of_the_wrong_sign_is_refused_until_the_polarity_is_mended(tmp_path):
    paths = phasediff(tmp_path, ShimSetting=[1, 2])
    dwi = series(tmp_path, **encoding("j-"), ShimSetting=[1, 3])
    made, codes = find(tmp_path, dwi, field_map=paths)
    assert "field-map-sign" in codes and not made.unwarping
    scans.edit_json(scans.sidecar(dwi), PhaseEncodingDirection="j")
    made, codes = find(tmp_path, dwi, field_map=paths)
    assert codes == {"field-other-shim"}
    assert_true_field(made.shift, VOXEL * READOUT)


@pytest.mark.finding("field-map-no-better")
@pytest.mark.parametrize("sidecar", [encoding("j"), {"PhaseEncodingAxis": "j"}])
def test_a_scan_that_is_not_distorted_is_left_as_it_is(tmp_path, sidecar):
    made, codes = find(tmp_path, series(tmp_path, sign=0, **sidecar), field_map=phasediff(tmp_path))
    assert "field-map-no-better" in codes and not made.unwarping


@pytest.mark.finding("field-source-elsewhere")
def test_a_field_map_of_a_head_that_lay_elsewhere_is_refused(tmp_path):
    paths = phasediff(tmp_path, pose={"turn": (12, 0, 0), "move": (0, 10, 8)})
    made, codes = find(tmp_path, series(tmp_path), field_map=paths)
    assert "field-source-elsewhere" in codes and not made.unwarping


def truncated(root):
    path = write(root, "fmap/dir-x_epi", acquired(-1), **encoding("j-"))
    path.write_bytes(path.read_bytes()[:2000])
    return {"opposite": [path]}


def opposite(values, affine=HEAD.affine, **sidecar):
    return lambda root: {"opposite": [write(root, "fmap/dir-x_epi", values(), affine, **sidecar)]}


BROKEN = {
    "truncated": truncated,
    "no signal": opposite(lambda: np.full(HEAD.shape, np.nan)),
    "in seconds": opposite(lambda: acquired(-1), **encoding("j-", 40)),
    "scan's axis": opposite(lambda: acquired(-1), **encoding("i")),
    "own PhaseEncodingDirection": opposite(lambda: acquired(1, 0.06), **encoding("j", 0.06)),
    "must be one of": opposite(lambda: acquired(-1), PhaseEncodingDirection="AP"),
    "does not cover": opposite(lambda: acquired(-1), HEAD.affine + 500 * np.eye(4, k=3)),
    "not a whole field map": lambda root: {"field_map": phasediff(root)[:1]},
    "no EchoTime2": lambda root: {"field_map": phasediff(root, EchoTime2=None)},
    "echo times of 5 and 7.5": lambda root: {
        "field_map": phasediff(root, EchoTime1=5, EchoTime2=7.5)
    },
    "not a phase image": lambda root: {"field_map": phasediff(root, sign=0)},
    "Give Hz": lambda root: {"field_map": direct(root, "arbitrary")},
}


@pytest.mark.finding("field-source-unusable")
@pytest.mark.parametrize("words", BROKEN)
def test_a_broken_source_is_named_and_costs_only_the_correction(tmp_path, words):
    made, _ = find(tmp_path, series(tmp_path), **BROKEN[words](tmp_path))
    (warning,) = made.record["Warnings"]
    assert words in warning and "fmap/sub-01_" in warning and not made.unwarping


def test_a_weighted_image_is_not_paired_with_an_unweighted_one(tmp_path):
    dwi = series(tmp_path)
    bvec = np.loadtxt(dwi.with_suffix(".bvec"))
    np.savetxt(dwi.with_suffix(".bvec"), bvec[:, [1, *range(1, 13)]])
    np.savetxt(dwi.with_suffix(".bval"), [[300, *[1000] * 12]])
    made, _ = find(tmp_path, dwi, opposite=[write(tmp_path, "fmap/epi", acquired(-1), **AP)])
    assert "no b = 0 volume" in made.record["Warnings"][0] and not made.unwarping


NOISE_ONLY = np.random.default_rng(0).random(HEAD.shape)
EMPTY = {
    "constant": opposite(lambda: np.ones(HEAD.shape)),
    "noise": opposite(lambda: NOISE_ONLY),
    "one voxel": opposite(lambda: np.pad(np.ones((1, 1, 1)), [(0, n - 1) for n in HEAD.shape])),
    "two slices": opposite(
        lambda: acquired(-1, volumes=2)[:, :, 15:17].repeat(2, 3),
        HEAD.affine + 60 * np.outer([0, 0, 1, 0], [0, 0, 0, 1]),
    ),
    "noise for a magnitude": lambda root: {
        "field_map": [phasediff(root)[0], write(root, "fmap/magnitude1", NOISE_ONLY)]
    },
    "noise for a field": lambda root: {
        "field_map": [direct(root)[1], write(root, "fmap/fieldmap", 1e4 * NOISE_ONLY, Units="Hz")]
    },
    "a huge field": lambda root: {"field_map": direct(root, "T")},
    "rad/s as Hz": lambda root: {"field_map": direct(root, "Hz")},
}


@pytest.mark.parametrize("case", EMPTY)
def test_a_source_that_holds_no_field_is_refused_with_a_warning(tmp_path, case):
    made, _ = find(tmp_path, series(tmp_path), **EMPTY[case](tmp_path))
    assert len(made.record["Warnings"]) == 1 and not made.unwarping


@pytest.mark.parametrize("slices", [1, 3, 8])
def test_a_slab_is_corrected_well_or_not_at_all(tmp_path, slices):
    slab = np.s_[:, :, 11 : 11 + slices]
    dwi = write(tmp_path, "dwi/dwi", acquired(1, volumes=13)[slab], **encoding("j"))
    epi = write(tmp_path, "fmap/epi", acquired(-1, volumes=2)[slab].repeat(2, 3), **encoding("j-"))
    made, _ = find(tmp_path, dwi, opposite=[epi])
    if made.field or slices > 1:
        assert (scans.in_world(made.field).reshape(INNER[slab].shape) - hertz()[slab])[
            INNER[slab]
        ].std() < 4
    else:
        assert made.record["Warnings"]


@pytest.mark.parametrize(
    "stated",
    [
        {"TotalReadoutTime": 0.045},
        {"EffectiveEchoSpacing": 0.001},
        {"BandwidthPerPixelPhaseEncode": 1 / 0.046},
    ],
)
def test_each_statement_of_the_readout_gives_the_same_shift(tmp_path, stated):
    path = write(tmp_path, "fmap/epi", acquired(1), PhaseEncodingDirection="j-", **stated)
    found = Encoding.of(open_image(path), read_metadata(path))
    assert found.mm_per_hertz == pytest.approx(-0.046 * VOXEL)


def sources(root, files, **own):
    """The endings of the files that are found for a scan among others, and what is reported."""
    dwi = write(root, "ses-1/dwi/dir-PA_dwi", TINY, **encoding("j") | own)
    for name, sidecar in files.items():
        write(root, name if name.startswith("ses") else f"ses-1/{name}", TINY, **sidecar)
    with collecting() as said:
        found = find_field_sources(dwi, root)
    paths = (*found.opposite, *found.field_map)
    return [path.stem.split("_", 2)[2] for path in paths], [m.code for m in said.messages]


AP, SCAN = encoding("j-"), "ses-1/dwi/sub-01_ses-1_dir-PA_dwi.nii"


@pytest.mark.parametrize(
    ("link", "own"),
    [
        ({"IntendedFor": SCAN}, {}),
        ({"IntendedFor": [f"bids::sub-01/{SCAN}.gz"]}, {}),
        ({"B0FieldIdentifier": ["x", "b"]}, {"B0FieldSource": "b"}),
    ],
)
def test_a_link_wins(tmp_path, link, own):
    files = {
        "fmap/run-1_epi": AP,
        "fmap/run-2_epi": AP | link,
        "dwi/dir-AP_dwi": AP,
        "fmap/fieldmap": {},
    }
    assert sources(tmp_path, files, **own) == (["run-2_epi"], [])


def test_without_a_link_only_what_fits_is_taken(tmp_path):
    files = {
        "dwi/dir-AP_dwi": AP,
        "dwi/dir-AP_part-phase_dwi": AP,
        "dwi/dir-AP_desc-preproc_dwi": AP,
        "dwi/dir-LR_dwi": encoding("i"),
        "dwi/dir-PA_run-2_dwi": encoding("j"),
        "fmap/acq-func_epi": AP | {"B0FieldIdentifier": "bold"},
        "fmap/dir-PA_epi": encoding("j"),
        "fmap/magnitude1": {},
        "fmap/phasediff": {"IntendedFor": "renamed.nii"},
        "ses-2/fmap/dir-AP_epi": AP,
    }
    assert sources(tmp_path, files) == (["dir-AP_dwi", "magnitude1", "phasediff"], [])


@pytest.mark.finding("field-source-ambiguous")
def test_links_that_cannot_be_followed_are_reported(tmp_path):
    two = {"fmap/run-1_phasediff": {}, "fmap/run-2_phasediff": {}}
    assert sources(tmp_path / "a", two) == ([], ["field-source-ambiguous"])
    two["fmap/run-2_phasediff"] = {"IntendedFor": SCAN}
    assert sources(tmp_path / "b", two) == (["run-2_phasediff"], [])
    elsewhere = {"ses-2/fmap/dir-AP_epi": AP | {"IntendedFor": SCAN}}
    assert sources(tmp_path / "c", elsewhere) == ([], ["field-source-elsewhere"])
    assert sources(tmp_path / "d", {}, B0FieldSource="gone") == ([], ["field-source-unusable"])


@pytest.mark.finding("field-source-for-others")
def test_no_source_is_passed_over_in_silence(tmp_path):
    named = {"B0FieldIdentifier": "bold"}
    assert sources(tmp_path / "a", {"fmap/phasediff": named}) == ([], ["field-source-for-others"])
    obeyed = {"fmap/phasediff": named | {"IntendedFor": SCAN}}
    assert sources(tmp_path / "a", obeyed) == (["phasediff"], [])
    unusable = [], ["field-source-unusable"]
    assert sources(tmp_path / "b", {"dwi/dir-AP_dwi": encoding("j-", 40)}) == unusable
    assert sources(tmp_path / "c", {"dwi/dir-AP_dwi": {}}, PhaseEncodingDirection=None) == unusable


def test_a_link_holds_against_another_form_and_for_a_derived_image(tmp_path):
    link = {"IntendedFor": SCAN}
    files = {
        "fmap/epi": AP | link | {"ImageType": ["DERIVED"]},
        "fmap/phasediff": link,
        "fmap/fieldmap": {},
    }
    assert sources(tmp_path, files) == (["epi", "phasediff"], [])


def fa_error(fa):
    undistorted = HEAD.series(np.moveaxis(acquired(0, volumes=13), 3, 0))
    truth = dti.tensor_maps(dti.fit_tensors(undistorted).tensors).fa
    return np.sqrt(np.mean((fa - truth)[INNER] ** 2))


@pytest.mark.finding("field-source-unlinked", "mask-unwarped")
def test_the_app_corrects_a_scan_with_its_mask_and_says_so(tmp_path):
    bids, raw_fa = tmp_path / "bids", "param-fa_desc-raw_dwimap"
    series(bids)
    epi = write(bids, "fmap/dir-AP_epi", acquired(-1))
    (bids / "epi.json").write_text(json.dumps(AP))
    distorted = acquired(1)[..., 0] > 550
    flags = ("--brain-mask", scans.save(tmp_path / "mask.nii", distorted, HEAD.affine))

    def run(*more):
        result = succeeded(run_app(tmp_path, *flags, *more))
        succeeded(run_app(tmp_path, level="group"))
        (row,) = read_table(result.out / "group_qc.tsv")
        return result, row, (result.out / "sub-01.html").read_text()

    result, row, page = run()
    assert row["distortion_corrected"] == "1" and not result.sidecar(raw_fa)["Warnings"]
    assert "before the distortion is corrected" in page and "Andersson" in page
    assert f"bids:raw:sub-01/fmap/{epi.name}" in result.sidecar(raw_fa)["Sources"]
    assert_true_field(result.path("desc-preproc_fieldmap"))
    assert result.sidecar("desc-preproc_fieldmap")["Units"] == "Hz"
    assert result.sidecar(raw_fa)["Processing"]["Fit"]["Noise"] == pytest.approx(NOISE, rel=0.15)
    cosines = np.abs((result.image("param-v1_dwimap") * np.moveaxis(HEAD.fibre, 0, -1)).sum(-1))
    assert np.degrees(np.arccos(np.median(cosines[HEAD.white]))) < 1.5
    mismatch = np.count_nonzero(result.image("desc-brain_mask") != HEAD.brain)
    assert mismatch < 0.75 * np.count_nonzero(distorted != HEAD.brain)
    corrected = fa_error(result.image(raw_fa))

    result, row, page = run("--no-dti-correct-distortion", "--dti-denoise", "none")
    assert corrected < 0.5 * fa_error(result.image(raw_fa))
    assert row["distortion_corrected"] == "0" and row["note_codes"] == "distortion-uncorrected"
    assert (
        "is not corrected" in result.log
        and "is not corrected" in page
        and "was not corrected" in page
    )
    assert not result.sidecar(raw_fa)["Warnings"] and not any(
        "fieldmap" in n for n in result.names()
    )


@pytest.mark.finding("field-scale-fitted")
def test_the_qsm_scan_gives_the_field_only_on_request(tmp_path):
    bids, times = tmp_path / "bids", (0.004, 0.009, 0.014)
    series(bids, sign=-1, PhaseEncodingAxis="j")
    scans.write_gre(bids, [gradient_echo(**POSE, time=t) for t in times], times, affine=HEAD.affine)
    flags = ("--modality", "dti", "--dti-denoise", "none", "--no-dti-correct-motion")
    assert "is not corrected" in succeeded(run_app(tmp_path, *flags)).log
    result = succeeded(run_app(tmp_path, *flags, "--dti-field-from-qsm"))
    assert_true_field(result.path("desc-preproc_fieldmap"))
    field = result.image("from-distorted_to-orig_mode-image_xfm")[:, :, :, 0, 1]  # y runs backwards
    assert np.polyfit(hertz()[INNER], field[INNER], 1)[0] == pytest.approx(
        VOXEL * READOUT, rel=0.15
    )


@pytest.mark.finding("labels-not-unwarped", "field-source-unusable")
def test_the_check_names_damaged_sources_and_labels_on_the_scan(tmp_path):
    bids = tmp_path / "bids"
    series(bids)
    write(bids, "fmap/run-1_epi", TINY, **AP, IntendedFor=["bids::", ".", 3, None])
    scans.sidecar(write(bids, "fmap/run-2_epi", TINY)).write_text("{")
    write(bids, "fmap/phasediff", TINY)
    (bids / "sub-01/fmap/sub-01_magnitude1.nii").symlink_to("not-fetched")
    write(tmp_path / "labels", "anat/dseg", HEAD.white)
    log = succeeded(run_app(tmp_path, "--dry-run", "--derivatives", tmp_path / "labels")).log
    assert all(
        name in log for name in ("run-2_epi.json", "magnitude1.nii", "dseg.nii has the scan's")
    )


def test_a_preprocessed_series_is_left_alone(tmp_path):
    dwi = series(tmp_path, "dwi/desc-preproc_dwi")
    made, codes = find(tmp_path, dwi, opposite=[write(tmp_path, "fmap/epi", acquired(-1), **AP)])
    assert not made.unwarping and not codes and "Figures" not in made.record


def test_the_verbs_give_one_result_in_one_step_or_in_two(tmp_path):
    dwi, epi = series(tmp_path), write(tmp_path, "fmap/epi", acquired(-1), **AP)
    succeeded(run_tool("dti-distortion", dwi, tmp_path / "c.nii", "--opposite", epi))
    assert_true_field(tmp_path / "c_fieldmap.nii")
    succeeded(run_tool("dti-denoise", tmp_path / "c.nii", tmp_path / "two.nii"))
    succeeded(
        run_tool("dti-denoise", dwi, tmp_path / "one.nii", "--opposite", epi, "--correct-motion")
    )
    one, two = (scans.in_world(tmp_path / f"{name}_fa.nii") for name in ("one", "two"))
    assert np.abs(one - two)[INNER].max() < 1e-3
    scans.assert_refused(run_tool("dti-distortion", dwi, tmp_path / "d.nii"), "--opposite")
    refused = run_tool("dti-distortion", dwi, tmp_path / "d.nii", "--opposite", dwi)
    scans.assert_refused(refused, "same phase encoding")
