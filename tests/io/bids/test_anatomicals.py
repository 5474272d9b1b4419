"""Which T1w serves a scan, and which supplied images lie on one."""

import json

import nibabel as nib
import numpy as np
import pytest

from qsmflow import InputError
from qsmflow.findings import collecting
from qsmflow.io.bids.anatomicals import entities_of_t1w, find_t1w, find_template_transforms, place
from qsmflow.io.files.grid import Grid
from tests import scans

SCAN, T1W, OTHER = (np.diag([size, size, size, 1.0]) for size in (2, 1, 1.5))
SESSION = {"sub": "01", "ses": "2"}


def write(root, name, affine=T1W):
    """`name` is what follows sub-01_, with a dataset's folder and a colon before it, if not bids."""
    dataset, _, name = name.rpartition(":")
    session = name.partition("_")[0] if name.startswith("ses-") else ""
    path = root / (dataset or "bids") / "sub-01" / session / "anat" / f"sub-01_{name}.nii.gz"
    return scans.save(path, np.ones((4, 4, 4), "u1"), affine)


@pytest.mark.parametrize(
    "names",
    [
        ["ses-2_T1w", "ses-1_T1w", "T1w"],
        ["T1w", "ses-1_T1w"],
        ["ses-1_T1w", "ses-3_T1w", "ses-2_part-phase_T1w"],
        ["ses-2_run-1_T1w", "ses-2_run-2_T1w"],
        ["ses-2_run-2_T1w", "ses-2_ce-gad_T1w"],
        ["ses-2_UNIT1", "ses-1_T1w"],
        ["prep:desc-preproc_T1w", "ses-2_T1w", "prep:space-MNI152Lin_desc-preproc_T1w"],
        ["ses-2_T1w", "prep:ses-1_desc-preproc_T1w"],
    ],
    ids=" over ".join,
)
def test_the_best_t1w(tmp_path, names):
    best, *_ = [write(tmp_path, name) for name in names]
    assert find_t1w(tmp_path / "bids", [tmp_path / "prep"], SESSION)[0] == best


def test_a_scout_a_broken_file_and_the_scan_itself_are_passed_over(tmp_path):
    write(tmp_path, "ses-2_acq-ascout_T1w", SCAN)
    write(tmp_path, "ses-2_acq-broken_T1w").write_text("")
    own, best = write(tmp_path, "ses-2_acq-gre_part-mag_T1w"), write(tmp_path, "ses-2_acq-mpr_T1w")
    assert find_t1w(tmp_path / "bids", [], SESSION, None, [own])[0] == best


def test_the_option_chooses_by_entities_or_by_file(tmp_path):
    write(tmp_path, "ses-2_run-1_T1w")
    second, earlier = write(tmp_path, "ses-2_run-02_T1w"), write(tmp_path, "ses-1_run-2_T1w")
    for choice, chosen in {"run-2": second, "ses-1_run-2": earlier, str(earlier): earlier}.items():
        assert find_t1w(tmp_path / "bids", [], SESSION, choice)[0] == chosen
    with pytest.raises(InputError, match=r"no T1w with run-3 .* it has sub-01_ses-2_run-02"):
        find_t1w(tmp_path / "bids", [], SESSION, "run-3")
    with pytest.raises(InputError, match=r"absent\.nii"):
        find_t1w(tmp_path / "bids", [], SESSION, "absent.nii")


@pytest.mark.parametrize(
    ("name", "affine", "sidecar", "is_on_t1w"),
    [
        ("dseg", T1W, {}, True),
        ("dseg", OTHER, {}, False),
        ("dseg", SCAN, {}, False),
        ("space-T1w_dseg", OTHER, {}, True),
        ("T1w_synthseg", OTHER, {}, True),
        ("dseg", OTHER, {"SpatialReference": "bids::sub-01/anat/sub-01_T1w.nii.gz"}, True),
        ("dseg", OTHER, {"Sources": ["bids:raw:sub-01/anat/sub-01_T1w.nii.gz"]}, True),
        ("dseg", T1W, {"Sources": ["/data/qsm/sub-01/anat/sub-01_T1w.nii.gz"]}, True),
        ("ses-qsm_dseg", T1W, {}, True),
        ("space-individual_dseg", T1W, {}, True),
        ("space-individual_dseg", SCAN, {}, False),
        # These were made from the T1w, and then registered to the scan.
        ("dseg", SCAN, {"Sources": ["bids:raw:sub-01/anat/sub-01_T1w.nii.gz"]}, False),
        ("T1w_synthseg", SCAN, {}, False),
        ("space-qsm_dseg", T1W, {"Sources": ["bids:raw:sub-01/anat/sub-01_T1w.nii.gz"]}, False),
    ],
)
def test_where_labels_lie(tmp_path, name, affine, sidecar, is_on_t1w):
    t1w, path = write(tmp_path, "T1w"), write(tmp_path, f"labels:{name}", affine)
    scans.sidecar(path).write_text(json.dumps(sidecar))
    assert place(path, Grid((4, 4, 4), SCAN), [t1w]).t1w == (t1w if is_on_t1w else None)
    assert place(path, Grid((4, 4, 4), SCAN), []).t1w is None


def test_labels_go_with_the_image_that_came_with_them_unless_they_have_the_scans_voxels(tmp_path):
    raw, own = write(tmp_path, "T1w"), write(tmp_path, "prep:desc-preproc_T1w", OTHER)
    for affine, expected in ((T1W, own), (SCAN, None)):
        labels = write(tmp_path, "prep:dseg", affine)
        assert place(labels, Grid((4, 4, 4), SCAN), [raw]).t1w == expected


def test_of_two_t1w_on_one_grid_labels_go_with_their_namesake(tmp_path):
    t1w = [write(tmp_path, f"run-{n}_T1w") for n in (1, 2)]
    assert place(write(tmp_path, "labels:run-2_dseg"), Grid((4, 4, 4), SCAN), t1w).t1w == t1w[1]


def test_a_mask_stays_with_a_scan_that_has_the_t1ws_voxels(tmp_path):
    t1w, mask = write(tmp_path, "T1w"), write(tmp_path, "masks:desc-brain_mask")
    assert place(mask, Grid((4, 4, 4), T1W), [t1w], is_mask=True).t1w is None
    assert place(mask, Grid((4, 4, 4), SCAN), [t1w], is_mask=True).t1w == t1w


def test_a_transform_to_a_template_serves_only_its_own_t1w(tmp_path):
    raw, own = write(tmp_path, "T1w"), write(tmp_path, "prep:desc-preproc_T1w")
    ways = [
        own.with_name(f"sub-01_{w}_mode-image_xfm.h5") for w in ("from-T1w_to-A", "from-A_to-T1w")
    ]
    for path in ways:
        path.touch()
    assert find_template_transforms([tmp_path / "prep"], own, "A") == ways
    assert not find_template_transforms([tmp_path / "prep"], own, "B")
    assert not find_template_transforms([tmp_path / "prep"], raw, "A")
    own.unlink()
    assert find_template_transforms([tmp_path / "prep"], raw, "A") == ways


def placed(path, t1w, **options):
    with collecting() as found:
        image = place(path, Grid((4, 4, 4), SCAN), t1w, **options).t1w
    return image, [warning.code for warning in found.warnings]


def test_of_sessions_on_one_grid_the_sidecar_says_which_and_otherwise_it_is_a_guess(tmp_path):
    t1w, labels = [write(tmp_path, f"ses-{n}_T1w") for n in (2, 1)], write(tmp_path, "labels:dseg")
    assert placed(labels, t1w) == (t1w[0], ["placement-uncertain"])
    assert placed(labels, t1w, is_chosen=True) == (t1w[0], [])
    assert placed(labels, [*t1w, plain := write(tmp_path, "T1w")]) == (plain, [])
    versions = [write(tmp_path, f"ses-1_rec-{name}_T1w") for name in ("norm", "orig")]
    assert placed(labels, versions) == (versions[0], [])
    scans.sidecar(labels).write_text(json.dumps({"Sources": [f"bids:raw:anat/{t1w[1].name}"]}))
    assert placed(labels, t1w) == (t1w[1], [])
    scans.sidecar(labels).write_text("{")
    assert placed(labels, t1w[:1]) == (t1w[0], [])


def test_a_chosen_file_goes_before_the_datasets_t1w(tmp_path):
    chosen = write(tmp_path, "T1w").rename(tmp_path / "mprage.nii.gz")
    t1w = [chosen, write(tmp_path, "T1w")]
    assert placed(write(tmp_path, "labels:dseg"), t1w, is_chosen=True) == (chosen, [])


def test_labels_whose_t1w_is_missing_or_not_fetched_draw_a_warning(tmp_path):
    absent, other = write(tmp_path, "ses-2_T1w"), write(tmp_path, "ses-1_T1w", OTHER)
    absent.unlink()
    absent.symlink_to("annex")
    assert find_t1w(tmp_path / "bids", [], SESSION) == [other, absent]
    with pytest.raises(InputError, match=absent.name):
        find_t1w(tmp_path / "bids", [], SESSION, "ses-2")
    for name, t1w in (("dseg", [other, absent]), ("space-T1w_dseg", [])):
        assert placed(write(tmp_path, f"labels:{name}"), t1w) == (None, ["placement-uncertain"])
        assert placed(write(tmp_path, f"labels:{name}", SCAN), t1w) == (None, [])


def test_freesurfers_labels_lie_on_their_sessions_t1w_even_without_its_own_images(tmp_path):
    t1w = [write(tmp_path, f"ses-{n}_T1w") for n in (1, 2)]
    (folder := tmp_path / "sub-01_ses-2.long.sub-01/mri").mkdir(parents=True)
    nib.save(nib.MGHImage(np.ones((4, 4, 4), "u1"), OTHER), folder / "aseg.mgz")
    assert placed(folder / "aseg.mgz", t1w) == (t1w[1], [])
    # So two sessions' transforms to a template get two names.
    assert entities_of_t1w(folder / "norm.mgz") == {"ses": "2"}
