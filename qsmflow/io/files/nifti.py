"""Read and write NIfTI images, and read FreeSurfer's."""

import io
import math
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from qsmflow.errors import InputError
from qsmflow.findings import report
from qsmflow.findings.table.general import NAN_VOXELS
from qsmflow.io.bids.names import EXTENSIONS
from qsmflow.io.files import limits
from qsmflow.io.files.atomic import atomic_paths
from qsmflow.io.files.compression import DamagedStream, compress, is_zipped, open_plain
from qsmflow.io.files.grid import Grid
from qsmflow.io.files.text import require_file

IMAGE_EXTENSIONS = (*EXTENSIONS, ".mgz", ".mgh")
_TEMPLATE_CODES = (3, 4, 5)
_MILLIMETRES_PER_UNIT = {1: 1000.0, 3: 0.001}  # NIfTI's codes for metres and microns
_SECONDS_PER_UNIT = {16: 1e-3, 24: 1e-6}
_BEST_GZIP_RATIO = 1100  # deflate cannot compress by more than about 1030
_DAMAGE = (OSError, EOFError, ValueError, OverflowError, zlib.error, DamagedStream)


@contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (
        *_DAMAGE,
        nib.filebasedimages.ImageFileError,
        nib.spatialimages.HeaderDataError,
    ) as error:
        raise InputError(
            f"{path} is truncated, damaged or not NIfTI. Copy it again, fetch it with "
            "`datalad get`, or convert it again with `dcm2niix`."
        ) from error


def _load(path: Path) -> tuple[Any, Any]:
    """NiBabel's image, and its header as NIfTI would have it."""
    if path.name.endswith(EXTENSIONS):
        image: Any = nib.load(path)
        return image, image.header
    try:
        with open_plain(path) as file:
            image = nib.MGHImage.from_stream(file)
    except (*_DAMAGE, KeyError, TypeError, nib.freesurfer.mghformat.MGHError) as error:
        raise InputError(
            f"{path} is truncated, damaged or not in FreeSurfer's format. Copy it again, or fetch "
            "it with `datalad get`."
        ) from error
    header = nib.Nifti1Header()
    header.set_sform(image.affine, "scanner")
    return image, header


def _usable(affine: np.ndarray | None) -> bool:
    if affine is None or not np.isfinite(affine).all():
        return False
    lengths = np.linalg.norm(affine[:3, :3], axis=0)
    return bool(lengths.min() > 0 and abs(np.linalg.det(affine[:3, :3] / lengths)) > 0.5)


def _to_millimetres(header: Any) -> np.ndarray:
    return np.diag([_MILLIMETRES_PER_UNIT.get(int(header["xyzt_units"]) % 8, 1.0)] * 3 + [1.0])


def _grid_of(path: Path, header: Any, shape: tuple[int, ...]) -> tuple[Grid, str]:
    """The grid, and a phrase that says why its orientation may be wrong, or an empty one."""
    scale = _to_millimetres(header)
    forms = [header.get_sform(coded=True), header.get_qform(coded=True)]
    grids = [Grid(shape, scale @ affine, int(code)) for affine, code in forms if _usable(affine)]
    if not grids:
        sizes = np.abs(header["pixdim"][1:4])
        if not np.all(np.isfinite(sizes) & (sizes > 0)):
            raise InputError(f"{path} has no voxel size. Set its pixdim, or convert it again.")
        return Grid(shape, scale @ np.diag([*sizes, 1.0]), 0), "has no usable qform or sform"
    # The 0.01 below is of direction cosines: about 0.6°, set by judgement to be above rounding.
    directions = [g.affine[:3, :3] / np.linalg.norm(g.affine[:3, :3], axis=0) for g in grids]
    if np.abs(directions[0] - directions[-1]).max() > 0.01:
        return grids[0], "has a qform and an sform that disagree, and the sform is used"
    if all(code in _TEMPLATE_CODES for affine, code in forms if _usable(affine)):
        return grids[0], "is in a template's axes, not the scanner's"
    if np.abs(directions[0].T @ directions[0] - np.eye(3)).max() > 0.01:
        return grids[0], "has sheared axes, which are taken as perpendicular"
    return grids[0], ""


def _qform_grid(header: Any, grid: Grid) -> Grid | None:
    qform = header.get_qform(coded=True)[0]
    if not _usable(qform):
        return None
    other = replace(grid, affine=_to_millimetres(header) @ qform)
    return None if other.matches(grid) else other


@dataclass(frozen=True, eq=False)
class Image:
    """An image file whose header has been read and checked, but not its voxels."""

    path: Path
    grid: Grid
    volumes: int
    dtype: np.dtype
    slope: float
    intercept: float
    offset: int
    axes_problem: str
    extents: tuple[int, int] = (1, 1)  # of the fourth axis, and of those after it
    qform_grid: Grid | None = None  # where tools that prefer the qform put it, if that is elsewhere

    def require_grid_of(self, other: Image) -> None:
        if not self.grid.matches(other.grid):
            raise InputError(
                f"{self.path} ({self.grid}) and {other.path} ({other.grid}) are on different "
                "grids. Nothing is resampled: give images with the same voxels."
            )

    def read_stored(self) -> np.ndarray:
        """The values before the header's scaling, as a view of shape (volumes, z, y, x)."""
        shape = (*self.grid.shape, self.volumes)
        limits.require_memory(math.prod(shape) * (self.dtype.itemsize + 4), f"Reading {self.path}")
        with _refusing_damage(self.path), open_plain(self.path) as file:
            stored = nib.volumeutils.array_from_file(shape, self.dtype, file, self.offset, "F", "c")
            if is_zipped(self.path):
                file.read(4096)  # reaching the end verifies the checksum
        return self.grid.to_arrays(np.asarray(stored))

    def scaled(self, stored: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Without `out`, the result is `stored` itself if that needs no conversion."""
        dtype = np.complex64 if self.dtype.kind == "c" else np.float32
        is_scaled = (self.slope, self.intercept) != (1, 0)
        with np.errstate(over="ignore", invalid="ignore"):
            if out is None:
                out = np.array(stored, dtype, order="C", copy=is_scaled or None)
            else:
                out[...] = stored
            if is_scaled:
                out *= np.float32(self.slope)
                out += np.float32(self.intercept)
        return out

    def read(self) -> np.ndarray:
        """The values as float32 or complex64, of shape (volumes, z, y, x)."""
        return self.scaled(self.read_stored())

    def read_volume(self) -> np.ndarray:
        """The only volume."""
        if self.volumes != 1:
            raise InputError(f"{self.path} has {self.volumes} volumes. Give a 3-D image.")
        return self.read()[0]


class VolumeReader:
    """Keeps the last file open, so that a compressed one is not read again from its start."""

    def __init__(self) -> None:
        self._path: Path | None = None
        self._file: Any = None

    def read_stored(self, image: Image, volume: int) -> np.ndarray:
        """One volume before the header's scaling, as a view of shape (z, y, x)."""
        shape = (*image.grid.shape, 1)
        start = image.offset + volume * math.prod(shape) * image.dtype.itemsize
        with _refusing_damage(image.path):
            # Older releases of isal lose their place when they rewind from the middle of a file.
            if image.path != self._path or start < self._file.tell():
                self.close()
                self._path, self._file = image.path, open_plain(image.path)
            stored = nib.volumeutils.array_from_file(
                shape, image.dtype, self._file, start, "F", False
            )
            if volume == image.volumes - 1:
                self._file.read(4096)  # reaching the end verifies the checksum
        return image.grid.to_arrays(stored)[0]

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        self._path = self._file = None


def open_image(
    path: str | Path, *, allow_complex: bool = False, allow_coils: bool = False
) -> Image:
    """With `allow_coils`, the volumes may lie along both the fourth axis and the fifth."""
    path = Path(path)
    require_file(path)
    if not path.name.endswith(IMAGE_EXTENSIONS):
        raise InputError(
            f"{path} is not a .nii or .nii.gz file, nor FreeSurfer's .mgz. Convert it, as "
            "`dcm2niix` does."
        )
    with _refusing_damage(path):
        image, header = _load(path)
        shape = tuple(map(int, (*image.shape, 1, 1)[:3]))
        if min(image.shape) < 1:
            raise ValueError("no voxels")
        volumes, dtype, proxy = (
            int(math.prod(image.shape[3:])),
            image.get_data_dtype(),
            image.dataobj,
        )
        limits.require_size(path, shape, volumes)
        stored_bytes = path.stat().st_size * (_BEST_GZIP_RATIO if is_zipped(path) else 1)
        if proxy.offset + math.prod(shape) * volumes * dtype.itemsize > stored_bytes:
            raise EOFError
        grid, axes_problem = _grid_of(path, header, shape)
        limits.require_voxel_size(path, shape, nib.affines.voxel_sizes(grid.affine).tolist())
        seconds = _SECONDS_PER_UNIT.get(int(header["xyzt_units"]) & 56, 1.0)
        grid = replace(grid, time_step=float(header["pixdim"][4]) * seconds)
    if dtype.kind not in ("iufc" if allow_complex else "iuf"):
        form = "its real and imaginary parts" if dtype.kind == "c" else "real numbers"
        raise InputError(f"{path} holds {dtype} values. Save it as {form}.")
    long_axes = sum(length > 1 for length in image.shape[3:])
    if long_axes > 1 and not (allow_coils and math.prod(image.shape[5:]) == 1):
        raise InputError(f"{path} has shape {image.shape}. Combine the coils, or split it, first.")
    fourth, scaling = math.prod(image.shape[3:4]), (float(proxy.slope), float(proxy.inter))
    return Image(
        path,
        grid,
        volumes,
        dtype,
        *scaling,
        proxy.offset,
        axes_problem,
        (fourth, volumes // fourth),
        _qform_grid(header, grid),
    )


def open_on_grid(path: str | Path, reference: Image) -> Image:
    """Open an image that must have the reference's voxels."""
    image = open_image(path)
    image.require_grid_of(reference)
    return image


def read_on_grid(path: str | Path, reference: Image) -> np.ndarray:
    return open_on_grid(path, reference).read_volume()


def read_mask(path: str | Path, reference: Image) -> np.ndarray:
    """The positive voxels of a binary mask or label image, or those above ½ of a soft mask."""
    image = open_on_grid(path, reference)
    if (image.dtype, image.volumes, image.slope, image.intercept) == (np.uint8, 1, 1, 0):
        mask = np.ascontiguousarray(image.read_stored()[0] > 0)
    else:
        mask = positive_voxels(image.read_volume(), path)
    if not mask.any():
        raise InputError(f"{path} is an empty mask. Give one that covers the brain.")
    return mask


def positive_voxels(values: np.ndarray, path: str | Path) -> np.ndarray:
    """Where the mask in the file `path`, binary or soft, is set."""
    finite = np.isfinite(values)
    if not finite.all():
        report(NAN_VOXELS, path=path, count=(~finite).sum())
    largest = float(values.max(where=finite, initial=0))
    return finite & (values > 0.5 * min(largest, 1))


def save_nifti(path: str | Path, image: Any) -> str:
    """Save a NiBabel image whole or not at all, and return the file's full name."""
    path = Path(path).absolute()
    with atomic_paths([path]) as (partial,), partial.open("wb") as file:
        if path.suffix == ".gz":
            compress(io.BytesIO(image.to_bytes()), file)
        else:
            image.to_stream(file)
    return str(path)


def write_image(path: str | Path, values: np.ndarray, grid: Grid) -> str:
    """Save a (z, y, x) or (volumes, z, y, x) array on a grid, and return the file's full name."""
    values = values.view(np.uint8) if values.dtype == bool else values
    stored = grid.to_stored(values.reshape(-1, *values.shape[-3:]))
    image = nib.Nifti1Image(stored[..., 0] if values.ndim == 3 else stored, grid.affine)
    image.set_qform(grid.affine, grid.space_code)
    image.set_sform(grid.affine, grid.space_code)
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = grid.time_step
    return save_nifti(path, image)


def copy_image(source: str | Path, destination: Path, *, compressed: bool) -> None:
    with open_plain(source) as original, destination.open("wb") as file:
        (compress if compressed else shutil.copyfileobj)(original, file)
