"""FreeSurfer's files, the names of labels, lesions, and the way onto a scan's grid."""

import json

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsmflow import InputError
from qsmflow.io.bids.supplied_masks import read_brain_mask, read_labels
from qsmflow.io.files.grid import Grid
from qsmflow.io.files.nifti import open_image
from qsmflow.io.files.transforms import write_transform
from qsmflow.io.files.tsv import read_label_names
from qsmflow.io.labels.label_set import Labels, LabelSet
from qsmflow.io.labels.search import anatomical_beside, find_label_sets
from qsmflow.spaces.transforms import Affine
from tests import scans

ASEG = [2, 41, 10, 11, 12, 13, 49, 50, 51, 52, 1024, 2035]
LIA = np.array([[-1.0, 0, 0, 3], [0, 0, 1, -2], [0, -1, 0, 5], [0, 0, 0, 1]])


def read(path, kind="segmentation", grid=None, **more):
    return Labels(LabelSet("set", kind, path, **more), grid or open_image(path).grid)


@pytest.mark.parametrize("extension", [".mgz", ".mgh"])
@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "f4"])
def test_freesurfers_format_reads_as_the_same_nifti(tmp_path, extension, dtype):
    values = np.random.default_rng(0).integers(0, 4, (4, 6, 5)).astype(dtype)
    nib.save(nib.MGHImage(values, LIA), path := tmp_path / f"aseg{extension}")
    nifti = open_image(scans.save(tmp_path / "aseg.nii", values, LIA))
    assert open_image(path).grid.matches(nifti.grid) and not open_image(path).axes_problem
    assert np.array_equal(read_labels(path, nifti.grid), nifti.read_volume())
    assert np.array_equal(read_brain_mask(path, nifti), nifti.read_volume() > 0)


@pytest.mark.parametrize("kept", [1, 40, 2000])
def test_a_cut_file_is_refused(tmp_path, kept):
    values = np.random.default_rng(0).random((20, 20, 20), "f4")
    nib.save(nib.MGHImage(values, LIA), path := tmp_path / "norm.mgz")
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"norm\.mgz is truncated"):
        open_image(path).read()


def test_a_real_freesurfer_subject(real_data):
    (found,) = find_label_sets([real_data / "freesurfer"], {"sub": "01"}, "anat").sets
    labels = Labels(found, open_image(anatomical_beside(found.path)).grid)
    assert (labels.names[13], labels.volumes[13]) == ("Left-Pallidum", pytest.approx(2078))
    x = {n: np.argwhere(labels.values == n)[:, 2].mean() for n in (13, 52)}
    assert x[13] < x[52]
    # FreeSurfer scales white matter to 110.
    white = open_image(anatomical_beside(found.path)).read_volume()[labels.values == 2]
    assert np.median(white) == pytest.approx(105, abs=6)


@pytest.mark.parametrize(
    ("name", "numbers", "is_named"),
    [
        ("sub-01_desc-aseg_dseg", ASEG, True),
        ("sub-01_T1w_synthseg", ASEG, True),
        ("sub-01_dseg", ASEG, False),
        ("sub-01_desc-aparcaseg_dseg", range(1, 85), False),  # as MRtrix3 renumbers it
        ("sub-01_desc-aseg_dseg", [2, 3, 4], False),
    ],
)
def test_built_in_names_need_both_the_files_name_and_its_numbers(tmp_path, name, numbers, is_named):
    path = scans.save(tmp_path / f"{name}.nii", np.reshape(numbers, (-1, 1, 1)).astype("i2"))
    names = read(path).names
    expected = ["Right-Putamen", "ctx-lh-precentral", "ctx-rh-insula"] if is_named else [None] * 3
    assert [names.get(n) for n in (51, 1024, 2035)] == expected
    (table := tmp_path / "own.tsv").write_text("index\tname\n2\tmine\n")
    assert read(path, table=table).names[2] == "mine"


@pytest.mark.parametrize(
    "text",
    [
        "#$Id: a table $\n\n#No. Label Name:  R G B A\n  2  Left-WM  245 245 245 0\n"
        "# more\n1024\tctx-lh-precentral   60  20 220 0 # a remark\n",
        "ID\tLabelName\tR\tG\tB\tA\n2\tLeft-WM\t245\t245\t245\t0\n1024\tctx-lh-precentral\t6\t2\t2\t0\n",
    ],
    ids=["FreeSurfer", "FastSurfer"],
)
def test_colour_tables(tmp_path, text):
    (path := tmp_path / "table.txt").write_text(text)
    assert read_label_names(path) == {2: "Left-WM", 1024: "ctx-lh-precentral"}
    path.write_text(text + "x7 broken\n")
    with pytest.raises(InputError, match=r"line \d .*x7 broken"):
        read_label_names(path)


@given(st.lists(st.integers(1, 12175), min_size=2, max_size=20))
def test_labels_that_were_stored_as_scaled_integers(tmp_path_factory, numbers):
    values = np.reshape([0, *numbers], (-1, 1, 1)).astype("f8")
    path = tmp_path_factory.mktemp("scaled") / "dseg.nii"
    nib.save(nib.Nifti1Image(values, np.eye(4), dtype="i2"), path)
    assert read(path).values.ravel().tolist() == [0, *numbers]


def test_scaled_probabilities_are_still_refused(tmp_path):
    image = nib.Nifti1Image(np.linspace(0, 1, 27).reshape(3, 3, 3), np.eye(4), dtype="u1")
    nib.save(image, path := tmp_path / "dseg.nii")
    with pytest.raises(InputError, match="whole numbers"):
        read(path)


def test_lesions_are_separated_and_measured_on_their_own_grid(tmp_path):
    mask = np.zeros((16, 16, 16), "u1")
    mask[:3, :4, :4] = mask[4:8, :4, :4] = 1  # the scan's voxels miss the gap between these
    mask[13, 13, 13] = mask[14, 14, 14] = 1  # and all of this one, which touches at a corner
    path = scans.save(tmp_path / "roi.nii", mask, np.diag([0.5, 0.5, 0.5, 1]))
    labels = read(path, "lesions", Grid((4, 4, 4), np.diag([2.0, 2, 2, 1])))
    assert labels.volumes == pytest.approx({1: 8, 2: 6, 3: 0.25})
    assert labels.values[0, 0].tolist() == [2, 1, 0, 0] and labels.values.max() == 2
    assert not read(scans.save(tmp_path / "none.nii", 0 * mask), "lesions").volumes


def test_a_transform_takes_the_scans_points_to_the_labels(tmp_path):
    values = np.zeros((12, 12, 12), "i2")
    values[6:9, 4:7, 4:7] = 7
    path = scans.save(tmp_path / "dseg.nii", values, np.eye(4))
    transform = write_transform(tmp_path / "xfm.txt", Affine(np.eye(4) + 3 * np.eye(4, k=3)))
    entry = json.loads(json.dumps(LabelSet("set", "segmentation", path).as_dict()))
    assert "transform" not in entry
    labels = Labels(LabelSet.from_dict(entry | {"transform": transform}), open_image(path).grid)
    assert np.array_equal(labels.values, np.roll(values, -3, 0).T)


@pytest.mark.parametrize("entry", [{"name": "a"}, {"name": "a", "path": "b", "kind": "lesion"}])
def test_a_wrong_entry_is_refused(entry):
    with pytest.raises(InputError, match="is no set of labels"):
        LabelSet.from_dict(entry)
