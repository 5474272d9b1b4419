"""QSIPrep's tables, which are not in FSL's axes."""

import json

import nibabel as nib
import numpy as np
import pytest

from qsmflow import InputError
from qsmflow.interfaces import FitTensors
from qsmflow.io.dwi.series import open_dwi
from qsmflow.simulate import diffusion
from qsmflow.simulate import head as phantom
from tests import scans
from tests.scans import BVALS, DIRECTIONS, run_app, run_tool, succeeded

STEM = "sub-01_space-ACPC_desc-preproc"
QSIPREP = {"DatasetType": "derivative", "GeneratedBy": [{"Name": "qsiprep"}]}
LPS = ([0, 1, 2], (-1, -1, 1))


def write_qsiprep(root, stem=STEM, description=QSIPREP, world_table=True):
    path = scans.write_dwi(root, stem, order=LPS)
    scans.describe_dataset(root, **description)
    affine = nib.load(path).affine
    along_image = DIRECTIONS @ (affine[:3, :3] / nib.affines.voxel_sizes(affine))
    np.savetxt(table(path, ".bvec"), along_image.T, "%.6f")
    if world_table:
        np.savetxt(table(path, ".b"), np.column_stack([DIRECTIONS, BVALS]), "%.8f")
    return path


def table(path, extension):
    return scans.sidecar(path).with_suffix(extension)


def is_right(scan):
    in_world = scan.gradients.directions @ scan.image.grid.directions.T
    return np.allclose(in_world, DIRECTIONS, atol=1e-4)


def angle_to_truth(path):
    head = scans.diffusion_head()
    white = head.labels == phantom.WHITE
    found = np.linalg.eigh(scans.in_world(path)[white][:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]])[1]
    cosines = (found * np.linalg.eigh(diffusion.head_tensors(head)[white])[1])[..., -1].sum(1)
    return np.degrees(np.arccos(np.median(np.abs(cosines))))


@pytest.mark.parametrize(
    ("stem", "description", "world_table", "sure"),
    [
        (STEM, QSIPREP, True, True),
        (STEM, QSIPREP, False, True),
        (
            "sub-01_space-T1w_desc-preproc",
            {"PipelineDescription": {"Name": "qsiprep"}},
            False,
            True,
        ),
        ("sub-01", {}, True, True),
        (STEM, {}, False, False),
    ],
)
def test_any_sign_of_qsiprep_sets_the_axes(tmp_path, stem, description, world_table, sure):
    scan = open_dwi(write_qsiprep(tmp_path, stem, description, world_table))
    assert is_right(scan)
    assert (scan.convention.name, not scan.convention.warning) == ("image", sure)


@pytest.mark.parametrize(
    ("stem", "description"), [("sub-01", {}), (STEM, {"GeneratedBy": [{"Name": "other"}]})]
)
def test_other_series_stored_lps_keep_fsls_axes(tmp_path, stem, description):
    path = scans.write_dwi(tmp_path, stem, order=LPS)
    scans.describe_dataset(tmp_path, **description)
    assert is_right(open_dwi(path))


def test_a_bvec_that_was_converted_for_fsl_is_known_by_the_world_table(tmp_path):
    path = write_qsiprep(tmp_path)
    np.savetxt(table(path, ".bvec"), np.loadtxt(table(path, ".bvec")) * [[-1], [1], [1]])
    assert is_right(open_dwi(path))


@pytest.mark.finding("gradient-tables-disagree")
def test_a_world_table_alone_or_at_odds(tmp_path):
    path = write_qsiprep(tmp_path)
    np.savetxt(table(path, ".bvec"), np.loadtxt(table(path, ".bvec"))[::-1])
    assert "do not give the same directions" in open_dwi(path).convention.warning
    assert is_right(open_dwi(path, bvec=table(path, ".b")))
    for extension in (".bval", ".bvec"):
        table(path, extension).unlink()
    assert is_right(open_dwi(path))
    np.savetxt(table(path, ".b"), DIRECTIONS)
    with pytest.raises(InputError, match="x, y, z and b"):
        open_dwi(path)


def test_the_app_gives_true_directions_and_records_the_convention(tmp_path):
    write_qsiprep(tmp_path / "bids", world_table=False)
    result = succeeded(run_app(tmp_path))
    tensor = "param-diffusivity_dwimap"
    assert angle_to_truth(result.path(tensor)) < 5
    assert result.sidecar(tensor)["Processing"]["Fit"]["GradientTable"]["Convention"] == "image"
    assert "warning" not in result.log
    scans.describe_dataset(tmp_path / "bids", DatasetType="derivative", GeneratedBy=[{"Name": "x"}])
    assert angle_to_truth(succeeded(run_app(tmp_path)).path(tensor)) > 20


def test_verbs_and_interfaces_read_it_through_links(tmp_path):
    path = write_qsiprep(tmp_path / "bids", "sub-01")
    for number, file in enumerate(sorted(path.parent.iterdir())):
        file.symlink_to(file.rename(tmp_path / f"annexed{number}{''.join(file.suffixes)}"))
    assert angle_to_truth(FitTensors(dwi=str(path)).run(cwd=tmp_path).outputs.tensor) < 8
    out = tmp_path / "t.nii"
    succeeded(run_tool("dti-denoise", path, out, "--max-iterations", 20))
    assert angle_to_truth(out) < 8
    succeeded(run_tool("dti-fit", path, out, "--bvec-convention", "fsl"))
    assert angle_to_truth(out) > 20
    record = json.loads(scans.sidecar(out).read_text())["Processing"]["Fit"]
    assert record["GradientTable"] == {"Convention": "fsl", "Basis": "given"}
