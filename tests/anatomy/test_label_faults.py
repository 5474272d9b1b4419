"""Labels that would give a wrong table, and sound ones that only look like them."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from qsmflow.anatomy.atlas.nuclei import whole_nuclei
from qsmflow.anatomy.label_faults import is_interpolated, misplaced_nuclei, swapped_pairs
from qsmflow.findings import collecting
from qsmflow.interfaces.label_sets import check_segmentation, region_set
from qsmflow.io.files.nifti import open_image
from qsmflow.io.labels.label_set import Labels, LabelSet
from qsmflow.simulate import head as phantom
from qsmflow.simulate.atlas import NAMES, true_labels
from qsmflow.spaces.volume import Volume
from tests import atlases, scans


@cache
def head():
    return phantom.make_head((2.5,) * 3)


def findings_of(folder, values, names=NAMES):
    """The warnings about labels of the phantom, and their whole nuclei."""
    path = scans.save(folder / "dseg.nii", values.astype("i2"), head().affine)
    atlases.write_names(table := folder / "dseg.tsv", names)
    labels = Labels(LabelSet("set", "segmentation", path, table), open_image(path).grid)
    chi, brain = (labels.grid.to_arrays(v[..., None])[0] for v in (head().chi, head().brain))
    with collecting() as found:
        check_segmentation(labels, [chi], brain)
        nuclei = region_set(labels, brain).nuclei
    return {warning.code: warning for warning in found.warnings}, nuclei


@pytest.mark.finding("labels-sides-swapped")
def test_mirrored_labels(tmp_path):
    assert not findings_of(tmp_path, true_labels(head()))[0]
    assert list(findings_of(tmp_path, true_labels(head())[::-1])[0]) == ["labels-sides-swapped"]


@pytest.mark.finding("segmentation-misaligned")
def test_the_warning_gives_the_shift_that_would_fit(tmp_path):
    warnings, _ = findings_of(tmp_path, np.roll(true_labels(head()), (1, -1), (0, 2)))
    assert "mm to the left and 2" in warnings["segmentation-misaligned"]
    assert "mm up)" in warnings["segmentation-misaligned"]


@pytest.mark.finding("labels-interpolated")
def test_interpolated_labels(tmp_path):
    labels = 10.0 * true_labels(head())
    for order in (0, 1):
        moved = np.rint(ndimage.shift(labels, (0.3, 0.2, 0.4), order=order))
        assert ("labels-interpolated" in findings_of(tmp_path, moved)[0]) == bool(order)


@pytest.mark.parametrize("numbers", [range(12), (0, 10, 150, 250)], ids=["layers", "tissues"])
def test_thin_shells_in_the_order_of_their_numbers_are_not_interpolated(numbers):
    depth = ndimage.distance_transform_cdt(np.pad(np.ones((30, 30, 30)), 2))
    assert not is_interpolated(np.take(numbers, depth, mode="clip"))


@pytest.mark.finding("nucleus-misplaced")
def test_a_label_far_from_its_nucleus_is_not_pooled(tmp_path):
    labels = true_labels(head())
    labels[(head().labels == phantom.GREY) & (head().positions[1] < -60)] = 7
    warnings, nuclei = findings_of(tmp_path, labels, NAMES | {7: "GP"})
    assert "GP (7)" in warnings["nucleus-misplaced"] and nuclei["whole pallidum"] == [5, 6]


def test_a_slab_gives_no_frame_to_judge_by():
    slab = head().brain & (head().positions[2] > -5) & (head().positions[2] < 45)
    labels = Volume(true_labels(head()), head().affine)
    wrong = {"whole dentate nucleus": [1]}
    assert misplaced_nuclei(labels, wrong, head().brain) == {1}
    assert not misplaced_nuclei(labels, wrong, slab)


@pytest.mark.parametrize(
    ("labels", "brain"),
    [
        ("freesurfer/sub-01/mri/aparc*", "freesurfer/sub-01/mri/norm.mgz"),
        ("atlas-cit168/*dseg.nii.gz", "atlas-cit168/*T1w.nii.gz"),
    ],
)
def test_real_labels_are_sound(real_data, labels, brain):
    path, image = next(real_data.glob(labels)), open_image(next(real_data.glob(brain)))
    table = next(path.parent.glob("*.tsv"), None)
    found = Labels(LabelSet("set", "segmentation", path, table), image.grid)
    volume = Volume(found.values, image.grid.array_affine)
    nuclei = whole_nuclei({n: found.names[n] for n in found.volumes if n in found.names})
    swapped, pairs = swapped_pairs(volume, found.names)
    assert not is_interpolated(found.stored) and not swapped and pairs > 10
    assert len(nuclei) >= 4 and not misplaced_nuclei(volume, nuclei, image.read_volume() > 0)
