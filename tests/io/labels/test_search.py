"""Which files under --derivatives become a scan's sets of labels, and why the others do not."""

import json

import numpy as np
import pytest

from qsmflow.io.labels.search import anatomical_beside, find_label_sets
from tests import scans
from tests.io.bids.test_neighbouring_files import touch

SCAN = {"sub": "01", "ses": "1", "run": "2"}
ANAT = "sub-01/ses-1/anat/sub-01_ses-1"


def search(root, files, description=None, **options):
    touch(root, *files)
    return find_label_sets([root], SCAN, "anat", description, **options)


@pytest.mark.parametrize(
    ("chosen", "others"),
    [
        ("sub-01/mri/aparc+aseg.mgz", ["sub-01/mri/aseg.mgz", "sub-01/mri/wmparc.mgz"]),
        ("01/mri/aseg.mgz", ["sub-01/mri/aseg.presurf.mgz"]),
        ("sub-01_ses-1/mri/aseg.mgz", ["sub-01/mri/aseg.mgz", "sub-01_ses-2/mri/aseg.mgz"]),
        ("sub-01/ses-1/mri/aseg.mgz", ["sub-01/ses-2/mri/aseg.mgz"]),
        ("sub-01_ses-1_run-1_T1w/mri/aseg.mgz", []),
        (
            "sub-01_ses-1.long.sub-01_ses-base/mri/aseg.mgz",
            ["sub-01_ses-1/mri/aseg.mgz", "sub-01_ses-base/mri/aseg.mgz"],
        ),
        ("sourcedata/freesurfer/sub-01/mri/aparc.a2009s+aseg.mgz", []),
        ("FastSurfer/sub-01/mri/aparc.DKTatlas+aseg.deep.mgz", []),
        ("sub-01_ses-1_run-1_T1w_synthseg.nii.gz", ["sub-01_ses-2_T1w_synthseg.nii.gz"]),
        (f"{ANAT}_T1w_synthseg.nii.gz", [f"{ANAT}_T1w_posteriors_seg.nii.gz"]),
        (f"{ANAT}_desc-aparcaseg_dseg.nii.gz", ["sourcedata/freesurfer/sub-01/mri/aparc+aseg.mgz"]),
    ],
)
def test_a_tools_result_is_found_as_it_lies_and_the_rest_is_named(tmp_path, chosen, others):
    strangers = ["sub-010/mri/aseg.mgz", "fsaverage/mri/aseg.mgz", "sub-01/mri/brainmask.mgz"]
    found = search(tmp_path, [chosen, *others, *strangers])
    assert [(s.path, s.is_main) for s in found.sets] == [(tmp_path / chosen, True)]
    unused = [path for paths in found.unused.values() for path in paths]
    assert sorted(unused) == sorted(tmp_path / name for name in others)


def test_one_subjects_folder_may_be_given_and_brings_its_image_and_table(tmp_path):
    touch(tmp_path, "FreeSurferColorLUT.txt")
    folder = tmp_path / "sub-01"
    (found,) = search(folder, ["mri/aseg.mgz", "mri/orig.mgz", "mri/norm.mgz"]).sets
    assert anatomical_beside(found.path) == folder / "mri/norm.mgz"
    assert found.table == tmp_path / "FreeSurferColorLUT.txt"


FOLDER = [
    f"{ANAT}_dseg.nii.gz", f"{ANAT}_desc-aseg_dseg.nii.gz", f"{ANAT}_label-lesion_roi.nii.gz",
    f"{ANAT}_desc-brain_mask.nii.gz", "sub-01/mri/aparc+aseg.mgz", "sub-01/mri/wmparc.mgz",
]  # fmt: skip


@pytest.mark.parametrize(
    ("options", "names", "main"),
    [
        ({}, ["aseg", "aparcaseg", "dseg", "lesion"], ["aseg"]),
        ({"beside_atlas": True}, ["aparcaseg", "aseg", "dseg", "lesion"], []),
        ({"description": "aseg"}, ["aseg", "lesion"], ["aseg"]),
        ({"description": "aparc+aseg"}, ["aparcaseg", "lesion"], ["aparcaseg"]),
        ({"description": "wmparc"}, ["wmparc", "lesion"], ["wmparc"]),
    ],
)
def test_all_kinds_are_taken_unless_one_is_named(tmp_path, options, names, main):
    sets = search(tmp_path, FOLDER, **options).sets
    assert [s.name for s in sets] == names and [s.name for s in sets if s.is_main] == main


@pytest.mark.parametrize(
    ("ending", "name"),
    [
        ("label-lesion_roi", "lesion"), ("run-1_T1w_label-lesion_roi", "lesion"),
        ("label-L_mask", "lesion"), ("desc-WMH_mask", "WMH"), ("desc-drawn_mask", "drawn"),
    ],
)  # fmt: skip
def test_lesion_masks_go_by_their_name_or_sidecar(tmp_path, ending, name):
    touch(tmp_path, f"{ANAT}_desc-ribbon_mask.nii.gz")
    (tmp_path / f"{ANAT}_desc-drawn_mask.json").write_text(json.dumps({"Type": "Lesion"}))
    (found,) = search(tmp_path, [f"{ANAT}_{ending}.nii.gz"]).sets
    assert (found.name, found.kind, found.is_main) == (name, "lesions", False)


@pytest.mark.parametrize(
    ("files", "reason"),
    [
        ([f"{ANAT}_space-MNI152NLin6Asym_dseg.nii.gz"], "space"),
        ([f"{ANAT}_acq-flair_label-lesion_roi.nii.gz"], "acq-"),
        (["sub-01/ses-1/dwi/sub-01_ses-1_dseg.nii.gz"], "another kind of scan"),
        ([f"{ANAT}_label-GM_probseg.nii.gz", f"{ANAT}_label-SN_roi.nii.gz"], "only a segmentation"),
        ([f"{ANAT}_run-{n}_T1w_synthseg.nii.gz" for n in (1, 2)], "equally"),
    ],
)
def test_what_is_not_used_has_its_reason(tmp_path, files, reason):
    found = search(tmp_path, files)
    ((cause, paths),) = found.unused.items()
    assert not found.sets and reason in cause and paths == [tmp_path / name for name in files]


@pytest.mark.parametrize(
    ("image", "labels", "size", "belongs"),
    [
        ("desc-preproc_T1w", "dseg", 5, True),
        ("T1w", "dseg", 4, True),
        ("T1w", "dseg", 5, False),
        ("desc-preproc_T1w", "space-qsm_dseg", 4, False),
        ("space-MNI_desc-preproc_T1w", "dseg", 4, False),
    ],
)
def test_which_image_came_with_the_labels(tmp_path, image, labels, size, belongs):
    path = scans.save(tmp_path / f"{ANAT}_{image}.nii.gz", np.ones((4, 4, 4)))
    scans.save(tmp_path / f"{ANAT}_{labels}.nii.gz", np.ones((size, 4, 4)))
    assert anatomical_beside(search(tmp_path, []).sets[0].path) == (path if belongs else None)
