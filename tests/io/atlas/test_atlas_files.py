"""Opening an atlas from a folder, or from a TemplateFlow home that the tests lay out."""

import importlib.util

import numpy as np
import pytest

from qsmflow.errors import InputError
from qsmflow.io.atlas.reading import open_atlas
from tests import atlases
from tests.atlases import write_names, write_volume

pytest.importorskip("picsl_greedy")

VOXEL = 6.0
HEAD = atlases.template_head(VOXEL)
WHOLE, LABELS = atlases.t1_weighted(HEAD), atlases.true_labels(HEAD)
BRAIN = WHOLE * HEAD.brain


def lay_out(folder, files):
    """None is a file that TemplateFlow has not fetched, and a dict is a table of names."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        if content is None or isinstance(content, str):
            (folder / name).write_text(content or "")
        elif isinstance(content, dict):
            write_names(folder / name, content)
        else:
            write_volume(folder / name, content, HEAD.affine)
    return folder


def assert_is_the_phantom(files):
    atlas, expected = files.read(), atlases.make_atlas(VOXEL)
    np.testing.assert_array_equal(atlas.template, expected.template)
    np.testing.assert_array_equal(atlas.labels, expected.labels)
    np.testing.assert_allclose(atlas.affine, expected.affine)
    assert atlas.names == atlases.NAMES


@pytest.mark.parametrize(
    ("template", "labels", "table", "space", "name"),
    [
        ("tpl-X1_desc-brain_T1w.nii.gz", "tpl-X1_atlas-A_dseg.nii.gz", "tpl-X1_atlas-A_dseg.tsv", "X1", "A"),
        ("tpl-X_T1w.nii", "tpl-X_seg-B_desc-th25_dseg.nii", "dseg.tsv", "X", "Bth25"),
        ("template.nii.gz", "labels.nii.gz", "labels.tsv", "myown", "myown"),
        ("MNI152_T1_1mm_brain.nii.gz", "aal.nii.gz", "names.tsv", "MNI1521mm", "aal"),
        ("colin.nii", "deep_atlas.nii", "lut.tsv", "colin", "deep"),
    ],
)  # fmt: skip
def test_a_folder_may_name_its_files_in_many_ways(tmp_path, template, labels, table, space, name):
    content = {template: BRAIN, labels: LABELS, table: {0: "Background", **atlases.NAMES}}
    folder = lay_out(tmp_path / "atlas-my own", content | {"._labels.nii.gz": "from a Mac"})
    for spec in (folder, str(folder / labels)):
        files = open_atlas(spec)
        assert (files.space, files.name, files.credit) == (space, name, "")
        assert_is_the_phantom(files)


def test_labels_stored_in_another_order_keep_their_sides(tmp_path):
    lay_out(tmp_path, {"T1w.nii": BRAIN, "dseg.tsv": atlases.NAMES})
    flip = np.diag([-1.0, 1, 1, 1])
    flip[0, 3] = len(LABELS) - 1
    write_volume(tmp_path / "dseg.nii", LABELS[::-1], HEAD.affine @ flip)
    assert_is_the_phantom(open_atlas(tmp_path))


@pytest.mark.parametrize(
    ("name", "text", "credit"),
    [
        ("SOURCE.md", "# Title\n\nDoe J. Maps\n2018;5:1. From a disc.\n\nMore.", "Doe J. Maps 2018;5:1."),
        ("CITATION", "Doe, J. (2018). An atlas. Maps, 5.", "Doe, J. (2018). An atlas. Maps, 5."),
        ("dataset_description.json", '{"ReferencesAndLinks": ["a", "b"]}', "a; b"),
    ],
)  # fmt: skip
def test_the_credit_is_the_folders_reference(tmp_path, name, text, credit):
    assert open_atlas(lay_out(atlases.write_atlas(tmp_path, VOXEL), {name: text})).credit == credit


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dseg.nii": False, "T1w.nii": False}, "no image of labels"),
        ({"T1w.nii": False, "T2w.nii": BRAIN}, "no T1-weighted template"),
        ({"dseg.tsv": False}, "no table of names"),
        ({"other_dseg.nii": LABELS}, "Give --atlas the file of labels"),
        ({"other_T1w.nii": BRAIN}, "Keep one template"),
        ({"dseg.nii": np.stack([LABELS] * 2, -1)}, "2 volumes"),
        ({"dseg.nii": None}, "is empty"),
        ({"dseg.nii": LABELS / 4}, "whole numbers"),
        ({"dseg.nii": np.roll(LABELS, 13, 0)}, "does not lie within the brain"),
        ({"dseg.nii": 0 * LABELS}, "does not lie within the brain"),
        ({"dseg.tsv": {i - 1: name for i, name in atlases.NAMES.items()}}, "no name for label 6"),
        ({"T1w.nii": WHOLE + 40}, "more than a brain"),
        ({"T1w.nii": 0 * WHOLE}, "no positive voxel"),
    ],
)
def test_a_faulty_folder_is_refused(tmp_path, change, message):
    files = {"T1w.nii": BRAIN, "dseg.nii": LABELS, "dseg.tsv": atlases.NAMES} | change
    lay_out(tmp_path, {name: content for name, content in files.items() if content is not False})
    with pytest.raises(InputError, match=message):
        open_atlas(tmp_path).read()


def hide(monkeypatch, package):
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda n: None if n == package else find(n))


def test_the_missing_extra_is_reported_with_the_other_problems(tmp_path, monkeypatch):
    hide(monkeypatch, "picsl_greedy")
    with pytest.raises(InputError, match=r"picsl-greedy`.\n.*is not a folder"):
        open_atlas(tmp_path / "absent")


FETCHED = {
    "tpl-P_res-01_T1w.nii.gz": WHOLE,
    "tpl-P_res-01_desc-brain_mask.nii.gz": HEAD.brain,
    "tpl-P_res-01_atlas-A_desc-th25_dseg.nii.gz": LABELS,
}
SKELETON = dict.fromkeys(
    f"tpl-P_res-{resolution}_{name}.nii.gz"
    for resolution in ("01", "02")
    for name in (
        "T1w", "T2w", "desc-brain_mask", "desc-head_mask", "label-CSF_probseg", "desc-carpet_dseg",
        "atlas-A_desc-th0_dseg", "atlas-A_desc-th25_dseg", "atlas-A_probseg", "atlas-AB_dseg",
    )
) | {
    "tpl-P_atlas-A_dseg.tsv": atlases.NAMES,
    "tpl-P_res-01_atlas-AB_dseg.tsv": {1: "other"},
    "tpl-P_desc-carpet_dseg.tsv": {1: "other"},
}  # fmt: skip


@pytest.fixture
def template_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    hide(monkeypatch, "templateflow")
    return lay_out(tmp_path / "tpl-P", SKELETON)


def test_a_head_is_masked_and_fetched_files_need_no_client(template_folder):
    lay_out(template_folder, FETCHED | {"tpl-P_res-01_desc-brain_T1w.nii.gz": None})
    files = open_atlas("P:A:th25")
    assert (files.space, files.name) == ("P", "Ath25")
    assert_is_the_phantom(files)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("P:A:th25", "has not been fetched. Run `pip install"),
        ("P:A", "one of: P:A:th0, P:A:th25"),
        ("P:A:th9", "can be used: P:A, P:AB"),
        ("Q:A", "can be used: P:A, P:AB. TemplateFlow's client is missing"),
        ("CIT168", "is not a folder, nor one of TemplateFlow's"),
    ],
)
def test_what_templateflow_lacks_is_named(template_folder, spec, message):
    with pytest.raises(InputError, match=message):
        open_atlas(spec)
