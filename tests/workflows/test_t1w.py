"""From a T1w that lies elsewhere to the regions' values and the maps in its space."""

import json

import nibabel as nib
import numpy as np
import pytest
import SimpleITK
from scipy import ndimage

from qsmflow import InputError
from qsmflow.io.atlas.templates import grid_of
from qsmflow.io.files.grid import Grid
from qsmflow.io.files.nifti import open_image
from qsmflow.io.files.transforms import read_transform, write_transform
from qsmflow.simulate import head as phantom
from qsmflow.spaces.names import output_spaces
from qsmflow.spaces.transforms import Affine
from qsmflow.workflows import init_qsm_wf
from tests import anatomies, scans
from tests.anatomies import MOVE, save_on_t1w
from tests.release.runs import read_table
from tests.scans import run_app, run_tool, succeeded

QUICK = ("--inversion", "tkd")
POINTS = np.random.default_rng(0).uniform(-50, 50, (3, 100))


def write_subject(folder):
    scans.write_gre(folder / "bids")
    save_on_t1w(folder / "bids/sub-01/anat/sub-01_T1w.nii.gz")
    return "--derivatives", anatomies.write_labels(folder / "labels")


def contrast_in(table):
    """The pallidum less the putamen, which is 0.09 ppm."""
    medians = {row["region"]: row["chi_median"] for row in read_table(table)}
    return float(medians["whole pallidum"]) - float(medians["whole putamen"])


def contrast_of(result):
    return contrast_in(result.out / "sub-01/anat/sub-01_desc-qsm_regions.tsv")


@pytest.fixture(scope="module")
def aligned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("aligned")
    scans.write_dwi(folder / "bids")
    return succeeded(
        run_app(folder, *write_subject(folder), "--output-spaces", "T1w", "anat:res-5")
    )


@pytest.mark.parametrize("folder", ["anat", "dwi"])
def test_the_transforms_are_the_true_ones_as_itk_reads_them(aligned, folder):
    flip = np.c_[[-1, -1, 1]]
    for way, truth in (("from-orig_to-T1w", MOVE.inverse()), ("from-T1w_to-orig", MOVE)):
        path = aligned.out / f"sub-01/{folder}/sub-01_{way}_mode-image_xfm.txt"
        found = [SimpleITK.ReadTransform(path).TransformPoint(p) for p in (flip * POINTS).T]
        assert np.linalg.norm(flip * np.transpose(found) - truth(POINTS), axis=0).mean() < 1


def test_labels_and_the_mask_are_carried_to_the_scan(aligned):
    assert contrast_of(aligned) == pytest.approx(0.09, abs=0.01)
    mask, true = (
        scans.load(aligned.out / "sub-01/anat/sub-01_desc-brain_mask.nii.gz"),
        scans.small_head().brain,
    )
    assert np.sum(mask != true) < 0.05 * true.sum()
    about = json.loads((aligned.out / "sub-01/anat/sub-01_Chimap.json").read_text())
    assert not about["Warnings"] and "bids:raw:sub-01/anat/sub-01_T1w.nii.gz" in about["Sources"]
    assert "sub-01_dseg.nii.gz is taken to lie on" in aligned.log
    page = (aligned.out / "sub-01.html").read_text("utf-8")
    assert "sub-01_dseg.nii.gz was taken to lie on sub-01_T1w.nii.gz" in page
    assert page.count("Alignment with the T1w") >= 2 and "in space-T1w_res-5" in page


def test_susceptibility_and_diffusivities_share_the_t1ws_voxels(aligned):
    head, subject = anatomies.anatomical_head(), aligned.out / "sub-01"
    chi = nib.load(subject / "anat/sub-01_space-T1w_Chimap.nii.gz")
    assert np.allclose(chi.affine, MOVE.matrix @ head.affine, atol=1e-4)
    pallidum, white = (
        ndimage.binary_erosion(head.labels == n) for n in (phantom.PALLIDUM, phantom.WHITE)
    )
    values = chi.get_fdata()
    assert values[pallidum].mean() - np.median(values[white]) == pytest.approx(0.18, rel=0.1)
    for name in ("fa", "md", "ad", "rd"):
        own = scans.load(subject / f"dwi/sub-01_model-tensor_param-{name}_dwimap.nii.gz")
        moved = nib.load(subject / f"dwi/sub-01_space-T1w_model-tensor_param-{name}_dwimap.nii.gz")
        assert moved.shape == chi.shape and np.array_equal(moved.affine, chi.affine)
        expected = np.median(own[scans.diffusion_head().labels == phantom.WHITE])
        assert np.median(moved.get_fdata()[white]) == pytest.approx(expected, rel=0.1)
    coarse = subject / "anat/sub-01_space-T1w_res-5_R2starmap.nii.gz"
    assert nib.load(coarse).header.get_zooms() == pytest.approx([5] * 3)
    assert json.loads(scans.sidecar(coarse).read_text())["Resolution"] == "5 x 5 x 5 mm"
    assert scans.validator_errors(aligned.out) == []


def test_no_t1w_is_read_until_something_needs_it_and_none_switches_it_off(tmp_path):
    labels = write_subject(tmp_path)
    succeeded(run_app(tmp_path, *QUICK, "--output-spaces", "T1w"))
    for flags in ((), (*labels, "--t1w", "none")):
        result = succeeded(run_app(tmp_path, *QUICK, *flags))
        assert not [*result.out.glob("sub-01/*/*T1w*")], "those of the first run are outdated"
        assert "T1wAlignment" not in result.sidecar()["Processing"]
    assert contrast_of(result) < 0.06
    assert "taken to lie on the scan, as no T1w" in (result.out / "sub-01.html").read_text("utf-8")


@pytest.mark.obeys("t1w-mismatch")
@pytest.mark.finding("placed-by-header")
def test_a_t1w_that_does_not_match_moves_nothing_and_another_can_be_chosen(tmp_path):
    labels = write_subject(tmp_path)
    anat = tmp_path / "bids/sub-01/anat"
    save_on_t1w(anat / "sub-01_acq-right_T1w.nii.gz")
    noise = np.random.default_rng(0).random(anatomies.t1_weighted().shape, "f4")
    save_on_t1w(anat / "sub-01_T1w.nii.gz", ndimage.gaussian_filter(noise, 2))
    result = run_app(tmp_path, *QUICK, *labels, "--output-spaces", "T1w")
    assert result.status == 1 and "The scan is not aligned with its T1w" in result.log
    assert {"t1w-mismatch", "placed-by-header"} <= set(result.sidecar()["WarningCodes"])
    assert not [*result.out.glob("sub-01/*/*T1w*")] and contrast_of(result) < 0.06
    result = succeeded(run_app(tmp_path, *QUICK, *labels, "--t1w", "acq-right"))
    assert not result.sidecar()["Warnings"] and contrast_of(result) > 0.075


@pytest.mark.finding("t1w-unusable")
@pytest.mark.parametrize("is_link", [False, True], ids=["cut short", "not fetched"])
def test_a_broken_t1w_costs_the_atlas_nothing(tmp_path, is_link):
    write_subject(tmp_path)
    t1w = tmp_path / "bids/sub-01/anat/sub-01_T1w.nii.gz"
    t1w.write_bytes(t1w.read_bytes()[:5000])
    if is_link:
        t1w.unlink()
        t1w.symlink_to("annex")
    result = succeeded(run_app(tmp_path, *QUICK, "--atlas"))
    assert result.sidecar()["WarningCodes"] == ["t1w-unusable"] and contrast_of(result) > 0.075


@pytest.mark.obeys("placement-uncertain")
def test_a_subjects_labels_that_were_made_on_another_sessions_t1w(tmp_path):
    scans.write_gre(tmp_path / "bids", stem="sub-01_ses-2")
    subject, now = tmp_path / "bids/sub-01", np.roll(anatomies.t1_weighted(), 3, axis=1)
    save_on_t1w(subject / "ses-1/anat/sub-01_ses-1_T1w.nii.gz")
    save_on_t1w(subject / "ses-2/anat/sub-01_ses-2_T1w.nii.gz", now)
    flags = (*QUICK, "--derivatives", anatomies.write_labels(tmp_path / "labels"))
    assert "may as well lie on sub-01_ses-1_T1w" in run_app(tmp_path, *flags, "--dry-run").log
    result = succeeded(run_app(tmp_path, *flags, "--t1w", "ses-1"))
    assert "warning" not in result.log
    assert contrast_in(next(result.out.glob("sub-01/ses-2/anat/*_regions.tsv"))) > 0.075


def test_a_dry_run_shows_what_the_t1w_or_its_space_cannot_serve(tmp_path):
    write_subject(tmp_path)
    scans.write_gre(tmp_path / "bids", stem="sub-02")
    result = succeeded(run_app(tmp_path, "--output-spaces", "T1w", "--dry-run"))
    assert "sub-02 has no T1w" in result.log and "sub-01 has no T1w" not in result.log
    t1w = tmp_path / "bids/sub-01/anat/sub-01_T1w.nii.gz"
    scans.assert_refused(run_app(tmp_path, "--t1w", t1w), "--t1w is one file")


def test_an_output_space_never_overwrites_the_maps_of_a_scan_that_is_named_for_it(tmp_path):
    scans.write_dwi(tmp_path / "bids")
    scans.describe_dataset(tmp_path / "bids", DatasetType="derivative")
    for path in list(tmp_path.glob("bids/sub-01/dwi/*")):
        path.rename(path.with_name(path.name.replace("_dwi", "_space-T1w_desc-preproc_dwi")))
    save_on_t1w(tmp_path / "bids/sub-01/anat/sub-01_desc-preproc_T1w.nii.gz")
    scans.assert_refused(run_app(tmp_path, "--output-spaces", "T1w"), "T1w:res-1mm")
    succeeded(run_app(tmp_path, "--output-spaces", "T1w:res-1mm", "--dry-run"))


def test_a_builder_carries_a_reference_region(tmp_path):
    write_subject(tmp_path)
    anat, head = tmp_path / "bids/sub-01/anat", anatomies.anatomical_head()
    region = save_on_t1w(tmp_path / "pallidum.nii.gz", head.labels == phantom.PALLIDUM)
    graph = init_qsm_wf(
        inversion="tkd", report=False, t1w=anat / "sub-01_T1w.nii.gz", reference_region=region,
        echo_times=scans.TIMES, field_strength=3,
    )  # fmt: skip
    graph.base_dir = tmp_path
    graph.inputs.inputnode.phase_files = sorted(map(str, anat.glob("*phase*.gz")))
    graph.inputs.inputnode.magnitude_files = sorted(map(str, anat.glob("*mag*.gz")))
    graph.run()
    chi = scans.load(tmp_path / "qsm_wf/reference/susceptibility.nii")
    assert abs(chi[scans.small_head().labels == phantom.PALLIDUM].mean()) < 0.02


def test_the_verbs_align_and_resample(tmp_path, aligned):
    bids, out = aligned.out.parent / "bids/sub-01", aligned.out / "sub-01"
    t1w, found = bids / "anat/sub-01_T1w.nii.gz", tmp_path / "xfm.txt"
    magnitudes = sorted(bids.glob("anat/*mag*.gz"))
    for words in (
        ("dti-align", bids / "dwi/sub-01_dwi.nii.gz", found),
        ("align", found, "--magnitude", *magnitudes),
    ):
        succeeded(run_tool(*words, "--t1w", t1w))
        assert np.abs(read_transform(found)(MOVE(POINTS)) - POINTS).mean() < 0.6
        found.replace(kept := tmp_path / "kept.txt")
    words = (
        "--reference",
        t1w,
        "--mask",
        out / "anat/sub-01_desc-qsm_mask.nii.gz",
        "--transforms",
        kept,
    )
    succeeded(run_tool("resample", out / "anat/sub-01_Chimap.nii.gz", tmp_path / "chi.nii", *words))
    expected = scans.load(out / "anat/sub-01_space-T1w_Chimap.nii.gz")
    assert np.allclose(scans.load(tmp_path / "chi.nii"), expected, atol=1e-5)

    blank = save_on_t1w(tmp_path / "blank.nii", np.ones_like(anatomies.t1_weighted()))
    result = run_tool("align", found, "--magnitude", *magnitudes, "--t1w", blank)
    assert result.status == 1 and "not aligned" in result.log and not found.exists()


@pytest.mark.parametrize(
    ("kind", "value", "expected"),
    [
        ("map", [1, 0, 0], [1, 0, 0]),
        ("directions", [1, 0, 0], [0, 1, 0]),
        ("tensors", [3, 0, 0, 2, 0, 1], [2, 0, 0, 3, 0, 1]),
        ("labels", [7], [7]),
        ("mask", [7], [1]),
    ],
)
def test_each_kind_of_image_under_a_quarter_turn(tmp_path, kind, value, expected):
    image = scans.save(tmp_path / "in.nii", np.full((5, 5, 5, len(value)), value, "f4"), np.eye(4))
    write_transform(
        tmp_path / "turn.mat", Affine.rigid(np.full(3, 2), [0, 0, np.pi / 2], np.zeros(3))
    )
    words = ("--reference", image, "--transforms", tmp_path / "turn.mat", "--kind", kind)
    succeeded(run_tool("resample", image, tmp_path / "out.nii", *words))
    assert np.ravel(abs(scans.load(tmp_path / "out.nii")[2, 2, 2])) == pytest.approx(
        expected, abs=1e-5
    )


@pytest.mark.parametrize(
    ("word", "shape", "spacing"),
    [
        ("Mine", (12, 12, 12), (1, 1, 1)),
        ("Mine:res-02", (7, 7, 7), (2, 2, 2)),  # its own file
        ("Mine:res-3", (4, 4, 4), (3, 3, 3)),
        ("Mine:res-1p5mm", (8, 8, 8), (1.5, 1.5, 1.5)),
        ("Mine:res-native", (12, 6, 3), (4, 2, 1)),
    ],
)
def test_the_grid_of_a_resolution(tmp_path, word, shape, spacing):
    scans.save(tmp_path / "tpl-Mine_res-2_T1w.nii", np.ones((7, 7, 7), "u1"), np.diag([2, 2, 2, 1]))
    path = scans.save(tmp_path / "tpl-Mine_res-1_T1w.nii", np.ones((12, 12, 12), "u1"), np.eye(4))
    grid = grid_of(*output_spaces([word]), open_image(path), Grid((9, 9, 9), np.diag([1, 2, 4, 1])))
    assert (grid.shape, grid.spacing) == (shape, spacing)
    assert nib.affines.apply_affine(grid.affine, np.subtract(shape, 1) / 2) == pytest.approx(
        [5.5] * 3, abs=0.5
    )


@pytest.mark.parametrize("word", ["T1w:2", "T1w:res-0", "T1w:res-0mm", "MNI_152", ":res-2"])
def test_a_misspelt_space_is_refused(word):
    with pytest.raises(InputError, match=f"cannot be '{word}'"):
        init_qsm_wf(output_spaces=[word])


def test_an_unknown_template_is_refused_before_any_scan(tmp_path):
    scans.write_gre(tmp_path / "bids")
    result = run_app(tmp_path, "--output-spaces", "MNI152NLin2009cAsy")
    scans.assert_refused(result, "Did you mean 'MNI152NLin2009cAsym'")
