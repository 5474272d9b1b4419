"""Transform files, against SimpleITK in both directions."""

import h5py
import nibabel as nib
import numpy as np
import pytest

from qsmflow.errors import InputError
from qsmflow.io.files.nifti import write_image
from qsmflow.io.files.transforms import read_transform, write_transform
from qsmflow.spaces.resampling import resample_map
from tests.spaces.examples import FIELD, POINTS, RIGID, SHIFT, SOURCE, TARGET, ramp, sampled

itk = pytest.importorskip("SimpleITK")
LPS, CENTRE, MOVE = np.c_[[-1, -1, 1]], (10, -20, 5), (1, 2, -3)


def moved_by(transform):
    return LPS * np.transpose([transform.TransformPoint(p) for p in (LPS * POINTS).T.tolist()])


def read_by_itk(path):
    if ".nii" in str(path):
        return itk.DisplacementFieldTransform(itk.ReadImage(path, itk.sitkVectorFloat64))
    return itk.ReadTransform(path)


def euler(is_zyx):
    transform = itk.Euler3DTransform(CENTRE, 0.3, -0.2, 0.5, MOVE)
    transform.SetComputeZYX(is_zyx)
    return transform


def scaling():
    transform = itk.ScaleTransform(3, (1.1, 0.9, 1.3))
    transform.SetCenter(CENTRE)
    return transform


AFFINE = itk.AffineTransform((1.1, 0.1, 0, -0.2, 0.9, 0.1, 0, 0.3, 1), MOVE, CENTRE)
LINEAR = {
    "affine": AFFINE,
    "euler": euler(False),
    "euler zyx": euler(True),
    "versor": itk.VersorRigid3DTransform((0.6, 0, 0.8), 0.4, MOVE, CENTRE),
    "similarity": itk.Similarity3DTransform(1.2, (0.6, 0, 0.8), 0.4, MOVE, CENTRE),
    "turn": itk.VersorTransform((0.6, 0, 0.8), 0.4, CENTRE),
    "scale": scaling(),
    "translation": itk.TranslationTransform(3, MOVE),
}


@pytest.mark.parametrize("suffix", [".txt", ".mat", ".h5", ".hdf5"])
@pytest.mark.parametrize("kind", LINEAR)
def test_we_read_itks_linear_transforms(tmp_path, kind, suffix):
    itk.WriteTransform(LINEAR[kind], path := tmp_path / f"xfm{suffix}")
    np.testing.assert_allclose(read_transform(path)(POINTS), moved_by(LINEAR[kind]), atol=1e-9)


def test_we_read_a_composite_as_ants_writes_it(tmp_path):
    field = read_by_itk(write_transform(tmp_path / "field.nii", FIELD))
    composite = itk.CompositeTransform([AFFINE, field])
    itk.WriteTransform(composite, path := tmp_path / "xfm.h5")
    np.testing.assert_allclose(read_transform(path)(POINTS), moved_by(composite), atol=1e-4)
    with h5py.File(path, "r+") as file:
        for group in (file["TransformGroup/1"], file["TransformGroup/2"]):
            for key in ("Parameters", "FixedParameters"):
                group.move(f"Transform{key}", f"Tranform{key}")
    np.testing.assert_allclose(read_transform(path)(POINTS), moved_by(composite), atol=1e-4)


@pytest.mark.parametrize(
    ("name", "transform"),
    [
        ("xfm.txt", RIGID.then(RIGID)),
        ("xfm.tfm", RIGID),
        ("xfm.mat", RIGID),
        ("xfm.nii", FIELD),
        ("xfm.nii.gz", SHIFT),
        ("xfm.h5", RIGID.then(FIELD, RIGID.inverse(), SHIFT)),
    ],
)
def test_itk_applies_our_files_as_we_do(tmp_path, name, transform):
    path, image = write_transform(tmp_path / name, transform), sampled(ramp)
    np.testing.assert_allclose(read_transform(path)(POINTS), transform(POINTS), atol=1e-4)
    ours = resample_map(image, transform, TARGET.lattice)
    source = itk.ReadImage(write_image(tmp_path / "image.nii", image.values, SOURCE))
    target = itk.ReadImage(write_image(tmp_path / "ours.nii", ours, TARGET))
    theirs = itk.Resample(source, target, read_by_itk(path))
    np.testing.assert_allclose(*map(itk.GetArrayFromImage, (theirs, target)), atol=0.01)


def test_a_field_that_says_its_vectors_are_ras_is_read_as_itk_reads_it(tmp_path):
    image = nib.load(write_transform(tmp_path / "lps.nii", FIELD))
    image.header.set_intent("displacement vector")
    nib.save(image, path := tmp_path / "ras.nii")
    np.testing.assert_allclose(read_transform(path)(POINTS), moved_by(read_by_itk(path)), atol=1e-4)


def test_an_image_is_not_taken_for_a_field(tmp_path):
    path = write_image(tmp_path / "rgb.nii", FIELD.displacement.values, SOURCE)
    with pytest.raises(InputError, match="not a displacement field"):
        read_transform(path)


TEXT = "Transform: AffineTransform_double_3_3\nParameters: {} 0 0 0 1 0 0 0 1 0 0 0\nFixedParameters: 0 0 0\n"
FSL = "1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1\n"


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.txt", TEXT.format(""), "11 parameters"),
        ("a.txt", TEXT.format("1,0"), "1,0"),
        ("a.txt", TEXT.format("nan"), "NaN"),
        ("a.txt", TEXT.format(0), "no inverse"),
        ("a.txt", 2 * TEXT.format(1), "lists 2"),
        ("a.txt", TEXT.format(1).replace("Affine", "BSpline"), "BSplineTransform"),
        ("a.txt", FSL, "lists 0"),
        ("a.mat", FSL, "not an ITK transform"),
        ("a.h5", FSL, "not an ITK transform"),
        ("a.lta", FSL, "not an ITK transform"),
    ],
)
def test_other_files_are_refused_by_name(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=cause) as error:
        read_transform(tmp_path / name)
    assert name in str(error.value)


@pytest.mark.parametrize(
    ("name", "transform"), [("a.txt", FIELD), ("a.nii", RIGID), ("a.h5", FIELD.inverse())]
)
def test_a_format_takes_only_what_it_can_hold(tmp_path, name, transform):
    with pytest.raises(ValueError, match=r"field|affine"):
        write_transform(tmp_path / name, transform)
    assert not list(tmp_path.iterdir())
