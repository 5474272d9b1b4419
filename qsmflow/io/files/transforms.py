"""Transforms as ITK and ANTs store them: text, MATLAB and HDF5 files, and NIfTI displacement fields.

The files count x to the left and y to the back (LPS), and our transforms are in RAS. Both move
points the same way, so `from-orig_to-T1w_mode-image_xfm` takes a point of the T1w to the scan.
"""

import io
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
import scipy

from qsmflow.errors import InputError
from qsmflow.io.bids.names import EXTENSIONS
from qsmflow.io.files.atomic import write_bytes
from qsmflow.io.files.nifti import open_image, save_nifti
from qsmflow.io.files.text import read_text, require_file
from qsmflow.spaces.transforms import Affine, Chain, DisplacementField, Transform
from qsmflow.spaces.volume import Volume, spacing_of

_FLIP = np.diag([-1.0, -1, 1, 1])  # between RAS and LPS, either way
_FLIP_VECTORS = np.array([-1, -1, 1], np.float32).reshape(3, 1, 1, 1)
_REVERSED_AXES = [2, 1, 0, 3]  # a file's first axis runs fastest, and an array's last
_RAS_VECTORS = 1006  # NIfTI's intent code for displacements that ITK takes as RAS
_FIELDS = ("DisplacementFieldTransform", "GaussianSmoothingOnUpdateDisplacementFieldTransform")
_REMEDY = "Give a transform as ANTs or ITK writes it, in a .txt, .tfm, .mat, .h5 or NIfTI file."


class _Entry(NamedTuple):
    """One of the transforms that a file lists."""

    name: str  # as AffineTransform_double_3_3
    parameters: np.ndarray
    fixed: np.ndarray


def _euler(angles: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """ITK turns about y, x and then z, unless a fourth fixed parameter asks for x, y and z."""
    order = "xyz" if fixed[3:].any() else "yxz"
    ordered = [angles["xyz".index(axis)] for axis in order]
    return scipy.spatial.transform.Rotation.from_euler(order, ordered).as_matrix()


def _versor(vector: np.ndarray) -> np.ndarray:
    quaternion = [*vector, np.sqrt(max(0, 1 - vector @ vector))]
    return scipy.spatial.transform.Rotation.from_quat(quaternion).as_matrix()


def _affine_of(kind: str, p: np.ndarray, fixed: np.ndarray) -> Affine | None:
    centre = fixed[:3]
    match kind, len(p), len(fixed):
        case "AffineTransform" | "MatrixOffsetTransformBase" | "Rigid3DTransform", 12, 3:
            linear, shift = p[:9].reshape(3, 3), p[9:]
        case "Euler3DTransform", 6, 3 | 4:
            linear, shift = _euler(p[:3], fixed), p[3:]
        case "VersorRigid3DTransform", 6, 3:
            linear, shift = _versor(p[:3]), p[3:]
        case "VersorTransform", 3, 3:
            linear, shift = _versor(p), np.zeros(3)
        case "ScaleTransform", 3, 3:
            linear, shift = np.diag(p), np.zeros(3)
        case "Similarity3DTransform", 7, 3:
            linear, shift = _versor(p[:3]) * p[6], p[3:6]
        case ("TranslationTransform", 3, 0) | ("IdentityTransform", 0, 0):
            linear, shift, centre = np.eye(3), p if len(p) else np.zeros(3), np.zeros(3)
        case _:
            return None
    return Affine(_FLIP @ Affine.about(centre, linear, shift).matrix @ _FLIP)


def _field_of(p: np.ndarray, fixed: np.ndarray) -> DisplacementField | None:
    """The fixed parameters are the grid's size, origin, spacing and directions."""
    if len(fixed) != 18 or len(p) != 3 * fixed[:3].prod():
        return None
    affine = _FLIP @ nib.affines.from_matvec(fixed[9:].reshape(3, 3) * fixed[6:9], fixed[3:6])
    vectors = np.moveaxis(p.reshape(*fixed[2::-1].astype(int), 3), -1, 0)
    values = np.multiply(vectors, _FLIP_VECTORS, dtype=np.float32, order="C")
    return DisplacementField(Volume(values, affine[:, _REVERSED_AXES]))


def _transform_of(entry: _Entry, path: Path) -> Transform:
    name, parameters, fixed = entry
    if not (np.isfinite(parameters).all() and np.isfinite(fixed).all()):
        raise InputError(f"{path} has NaN or infinite parameters. Register again.")
    kind = re.sub(r"_(double|float)_3_3$", "", name)
    found = _field_of(parameters, fixed) if kind in _FIELDS else _affine_of(kind, parameters, fixed)
    if found is None:
        raise InputError(
            f"{path} holds a {name} with {len(parameters)} parameters and {len(fixed)} fixed ones, "
            "which is not a whole 3-D transform of a kind that qsmflow reads. Copy it again, "
            "or make a field of it with `antsApplyTransforms -o [field.nii.gz,1]`."
        )
    if isinstance(found, Affine) and np.linalg.matrix_rank(found.linear) < 3:
        raise InputError(f"{path} flattens space, so it has no inverse. Register again.")
    return found


def _read_text(path: Path) -> list[_Entry]:
    def numbers(key: str, block: str) -> np.ndarray:
        words = " ".join(re.findall(rf"^\s*{key}\s*:(.*)", block, re.M)).split()
        try:
            return np.array(words, float)
        except ValueError as error:
            raise InputError(f"In the {key} of {path}: {error}. Correct it.") from error

    _, *parts = re.split(r"^\s*Transform\s*:\s*(\S+)", read_text(path), flags=re.M)
    return [
        _Entry(name, numbers("Parameters", block), numbers("FixedParameters", block))
        for name, block in zip(parts[::2], parts[1::2], strict=True)
    ]


def _read_matlab(path: Path) -> list[_Entry]:
    with path.open("rb") as file:
        arrays = scipy.io.loadmat(file)
    fixed = arrays.pop("fixed").ravel().astype(float)
    return [_Entry(name, values.ravel().astype(float), fixed) for name, values in arrays.items()]


def _read_hdf5(path: Path) -> list[_Entry]:
    import h5py

    def numbers(group: h5py.Group, key: str) -> np.ndarray:
        # ITK long wrote these names without their "s".
        names = [name for name in (f"Transform{key}", f"Tranform{key}") if name in group]
        return group[names[0]][()] if names else np.zeros(0)

    with h5py.File(path) as file:
        groups = [file["TransformGroup"][key] for key in sorted(file["TransformGroup"], key=int)]
        return [
            _Entry(
                group["TransformType"][0].decode(),
                numbers(group, "Parameters"),
                numbers(group, "FixedParameters"),
            )
            for group in groups
        ]


def _read_field(path: Path) -> DisplacementField:
    image, header = open_image(path), nib.load(path).header
    if header.get_data_shape()[3:] != (1, 3):
        raise InputError(
            f"{path} is not a displacement field. Give one as ANTs writes it, of shape "
            "(x, y, z, 1, 3)."
        )
    values = image.read() * (1 if header["intent_code"] == _RAS_VECTORS else _FLIP_VECTORS)
    if not np.isfinite(values).all():
        raise InputError(f"{path} has NaN or infinite displacements. Register again.")
    return DisplacementField(Volume(values, image.grid.array_affine))


def read_transform(path: str | Path) -> Transform:
    """The transform in an ITK file: an `Affine`, a `DisplacementField`, or a `Chain` of them."""
    path = Path(path)
    require_file(path)
    if path.name.endswith(EXTENSIONS):
        return _read_field(path)
    try:
        entries = _FORMATS[path.suffix.lower()][0](path)
    except InputError:
        raise
    except (OSError, LookupError, TypeError, ValueError, scipy.io.matlab.MatReadError) as error:
        raise InputError(f"{path} is damaged, or is not an ITK transform. {_REMEDY}") from error
    if len(entries) > 1 and entries[0].name.startswith("CompositeTransform"):
        # ITK applies the last one first.
        return Chain(tuple(_transform_of(entry, path) for entry in entries[:0:-1]))
    if len(entries) != 1:
        raise InputError(f"{path} lists {len(entries)} ITK transforms, and not one. {_REMEDY}")
    return _transform_of(entries[0], path)


def _entry_of(step: Transform) -> _Entry:
    if isinstance(step, Affine):
        matrix = _FLIP @ step.matrix @ _FLIP
        parameters = np.r_[matrix[:3, :3].ravel(), matrix[:3, 3]] + 0.0
        return _Entry("AffineTransform_double_3_3", parameters, np.zeros(3))
    if not isinstance(step, DisplacementField):
        raise ValueError("ITK has no inverse of a field. Save DisplacementField.sampling of it.")
    field = step.displacement
    affine = _FLIP @ field.affine[:, _REVERSED_AXES]
    spacing = spacing_of(affine)
    return _Entry(
        "DisplacementFieldTransform_double_3_3",
        np.moveaxis(field.values * _FLIP_VECTORS, 0, -1).ravel(),
        np.r_[field.shape[::-1], affine[:3, 3], spacing, (affine[:3, :3] / spacing).ravel()],
    )


def _affine_entry(transform: Transform) -> _Entry:
    deformations, affine = transform.split()
    if deformations:
        raise ValueError("A transform that is not affine needs an .h5 or a NIfTI file.")
    return _entry_of(affine)


def _text_bytes(transform: Transform) -> bytes:
    name, *numbers = _affine_entry(transform)
    parameters, fixed = (" ".join(map(repr, values.tolist())) for values in numbers)
    return (
        f"#Insight Transform File V1.0\n#Transform 0\nTransform: {name}\n"
        f"Parameters: {parameters}\nFixedParameters: {fixed}\n"
    ).encode()


def _matlab_bytes(transform: Transform) -> bytes:
    (name, parameters, fixed), content = _affine_entry(transform), io.BytesIO()
    scipy.io.savemat(content, {name: parameters, "fixed": fixed}, format="4", oned_as="column")
    return content.getvalue()


def _hdf5_bytes(transform: Transform) -> bytes:
    import h5py

    content, text = io.BytesIO(), h5py.string_dtype("ascii")
    with h5py.File(content, "w") as file:
        file["TransformGroup/0/TransformType"] = np.array(["CompositeTransform_double_3_3"], text)
        for index, step in enumerate(reversed(transform.steps), 1):
            entry, group = _entry_of(step), file.create_group(f"TransformGroup/{index}")
            group["TransformType"] = np.array([entry.name], text)
            group["TransformParameters"] = entry.parameters
            group["TransformFixedParameters"] = entry.fixed
    return content.getvalue()


def _write_field(path: Path, transform: Transform) -> str:
    field, *others = transform.steps
    if others or not isinstance(field, DisplacementField):
        raise ValueError("NIfTI holds one field. Save DisplacementField.sampling of the transform.")
    affine = field.displacement.affine[:, _REVERSED_AXES]
    image = nib.Nifti1Image((field.displacement.values * _FLIP_VECTORS).T[:, :, :, None], affine)
    image.set_qform(affine, 1)
    image.set_sform(affine, 1)
    image.header.set_xyzt_units("mm")
    image.header.set_intent("vector")
    return save_nifti(path, image)


def write_transform(path: str | Path, transform: Transform) -> str:
    """Save it for `antsApplyTransforms -t`, and return the file's full name.

    `.txt`, `.tfm` and `.mat` hold an affine, NIfTI holds one field, and `.h5` holds a chain of both.
    """
    path = Path(path).absolute()
    if path.name.endswith(EXTENSIONS):
        return _write_field(path, transform)
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path} must end in {', '.join(_FORMATS)}, .nii or .nii.gz. Rename it.")
    write_bytes(path, _FORMATS[path.suffix.lower()][1](transform))
    return str(path)


_FORMATS: dict[str, tuple[Callable[[Path], Sequence[_Entry]], Callable[[Transform], bytes]]] = {
    ".txt": (_read_text, _text_bytes),
    ".tfm": (_read_text, _text_bytes),
    ".mat": (_read_matlab, _matlab_bytes),
    ".h5": (_read_hdf5, _hdf5_bytes),
    ".hdf5": (_read_hdf5, _hdf5_bytes),
}
