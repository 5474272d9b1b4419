"""Files as sMRIPrep, QSMxT, BET and scanners name and make them."""

import json

import nibabel as nib
import numpy as np
import pytest

from qsmflow import InputError
from qsmflow.io.files.tsv import label_table_of, read_label_names
from tests import scans
from tests.io.bids.test_neighbouring_files import file_for, touch
from tests.scans import assert_refused, run_app, succeeded, write_dwi


@pytest.mark.parametrize(
    ("names", "suffix", "chosen"),
    [
        (["space-orig_dseg", "space-qsm_dseg"], "dseg", 1),
        (["space-dwi_dseg"], "dseg", None),
        (["space-T1w_dseg", "dseg", "res-2_dseg"], "dseg", 1),
        (["acq-mp_desc-preproc_T1w", "acq-mp_dseg", "acq-mp_desc-aseg_dseg"], "dseg", 2),
        (["run-2_desc-preproc_T1w", "run-2_dseg"], "dseg", 1),
        (["run-2_desc-preproc_T1w", "run-2_dseg", "dseg"], "dseg", 2),
        (["desc-preproc_T1w", "run-2_dseg"], "dseg", None),
        (["acq-a_T1w", "acq-a_dseg", "acq-b_T1w", "acq-b_dseg"], "dseg", None),
        (["desc-brain_mask", "echo-1_part-mag_desc-brain_mask"], "mask", 1),
        (["desc-brain_mask", "run-1_echo-1_part-mag_MEGRE_brain_mask"], "mask", 1),
        (["run-2_echo-1_MEGRE_brain_mask"], "mask", None),
        (["desc-lesion_mask", "desc-synthstrip_mask"], "mask", 1),
    ],
)
def test_which_file_fits_a_scan(tmp_path, names, suffix, chosen):
    files = [f"sub-01/anat/sub-01_{name}.nii.gz" for name in names]
    touch(tmp_path, *files)
    found = file_for(tmp_path, suffix)
    assert found == (None if chosen is None else tmp_path / files[chosen])


def test_a_tie_that_no_setting_breaks_names_none(tmp_path):
    touch(tmp_path, "sub-01/anat/sub-01_dseg.nii", "sub-01/anat/sub-01_dseg.nii.gz")
    with pytest.raises(InputError, match=r"fit this scan\. Keep one"):
        file_for(tmp_path, "dseg")


def test_a_segmentation_inherits_the_nearest_table_of_its_kind(tmp_path):
    segmentation = tmp_path / "sub-01/ses-a/anat/sub-01_ses-a_space-qsm_desc-x_dseg.nii"
    touch(tmp_path, "dseg.tsv", "desc-y_dseg.tsv", "sub-02_desc-x_dseg.tsv", "._desc-x_dseg.tsv")
    assert label_table_of(segmentation) is None
    for name in ("desc-x_dseg.tsv", "sub-01/sub-01_desc-x_dseg.tsv"):
        touch(tmp_path, name)
        assert label_table_of(segmentation) == tmp_path / name


def test_a_label_with_no_name_keeps_its_number(tmp_path):
    (path := tmp_path / "dseg.tsv").write_text("index\tname\n1\t\n2\tn/a\n3\tputamen\n")
    assert read_label_names(path) == {3: "putamen"}


def test_a_scanners_other_diffusion_series_are_skipped(tmp_path):
    folder = write_dwi(tmp_path / "bids").parent

    def add(name, volumes, bvals=None, bvecs=None, dtype="f4", **metadata):
        path = folder / f"sub-01_acq-{name}_dwi.nii"
        nib.save(nib.Nifti1Image(np.ones((9, 9, 9, volumes), dtype), np.eye(4)), path)
        scans.sidecar(path).write_text(json.dumps(metadata))
        for extension, values in ((".bval", bvals), (".bvec", bvecs)):
            if values is not None:
                np.savetxt(path.with_suffix(extension), np.atleast_2d(values))

    add("colour", 1, dtype=[("R", "u1"), ("G", "u1"), ("B", "u1")])
    add("trace", 2, [0, 1000])
    add("ivim", 8, [0, 20, 60, 100, 200, 400, 600, 800], np.zeros((3, 8)))
    add("reversed", 8)
    add("weak", 8, [0.001] * 8, np.eye(3, 8))
    add("tensor", 16, ImageType=["DERIVED", "PRIMARY", "DIFFUSION", "TENSOR"])
    result = succeeded(run_app(tmp_path, "--dry-run"))
    assert result.log.count("Skipped") == 6 and "1 of 1 scans" in result.printed

    add("cut", 2, scans.BVALS, scans.DIRECTIONS.T)
    add("lost", 16, scans.BVALS, np.zeros((3, 16)))
    add("swapped", 16, np.abs(scans.DIRECTIONS.T), scans.BVALS)
    add("longer", 17, scans.BVALS, scans.DIRECTIONS.T)
    result = run_app(tmp_path, "--dry-run")
    assert_refused(result, "has 2 volumes", "acq-lost_dwi.bvec", "be swapped", "trace or ADC")
    assert "1 of 5 scans" in result.printed
