"""Diffusion scans and tensor images on disk."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from qsmflow.compute.masked import voxels_of
from qsmflow.compute.vector import all_finite
from qsmflow.dti import Gradients
from qsmflow.dti.gains import volume_gains, volume_numbers
from qsmflow.dti.missing import mark_blanks
from qsmflow.dti.settings import Diffusion
from qsmflow.dti.tensors import rotate
from qsmflow.errors import InputError
from qsmflow.findings import report
from qsmflow.findings.table.diffusion import DWI_BLANK_VOLUMES, DWI_NAN_VOXELS
from qsmflow.findings.table.general import NAN_VOXELS
from qsmflow.io.bids.names import EXTENSIONS, BidsName, sidecar_of
from qsmflow.io.bids.sidecars import inherited_files, read_metadata
from qsmflow.io.dwi.gradient_convention import Convention, find_convention
from qsmflow.io.dwi.gradient_table import is_unweighted, read_gradients, stated_bvals, table_axes
from qsmflow.io.dwi.provenance import is_realigned_by_us
from qsmflow.io.files.grid import Grid
from qsmflow.io.files.nifti import Image, open_image, open_on_grid
from qsmflow.io.files.read_cache import read_once

_MRTRIX_ORDER = [0, 3, 5, 1, 2, 4]  # xx yy zz xy xz yz
_TENSOR_UNKNOWNS = 7  # six entries and S0
_LEVEL_SAMPLES = 30_000  # voxels from which a volume's typical value is taken
_SCANNERS_MAPS = {"ADC", "EADC", "EXP", "FA", "COLFA", "TRACEW", "TENSOR", "CALC_BVALUE"}


@dataclass(frozen=True, eq=False)
class DwiScan:
    image: Image
    bval: Path
    bvec: Path
    gradients: Gradients
    convention: Convention
    imaginary: Image | None = None

    @property
    def why_skipped(self) -> str:
        """Why the series has too few directions for a tensor, as a clinical scan may; else empty."""
        weighted = np.count_nonzero(~self.gradients.is_b0)
        directions = self.gradients.distinct_directions
        if weighted < 6 or 3 <= directions < 6:
            return f"it has fewer than six independent directions ({directions}), so no tensor"
        # With many volumes for each b-value, it is rather the converter that lost the directions.
        traces = self.gradients.bvals[self.gradients.is_trace]
        if not directions and 2 * len(np.unique(traces)) > weighted:
            return "it has only trace images, as for IVIM, so no tensor"
        return ""

    def used_volumes(self, max_b: float) -> np.ndarray:
        try:
            return self.gradients.used_for_tensor(max_b)
        except InputError as error:
            raise InputError(f"{self.bvec}: {error} Check it and {self.bval.name}.") from error

    def _signal(self, real: np.ndarray, imaginary: np.ndarray | None, part: Any) -> np.ndarray:
        """A part of the stored values, as a magnitude if they are complex."""
        values = self.image.scaled(real[part])
        if self.imaginary and imaginary is not None:
            return np.hypot(values, self.imaginary.scaled(imaginary[part]))
        return np.abs(values) if np.iscomplexobj(values) else values

    def _require_phase_correction(self, sparse: np.ndarray) -> None:
        """A real part alone is the signal only if the phase was removed, which leaves it positive."""
        # A tenth of the bright voxels is a limit set by judgement; random phase gives a half.
        bright = np.abs(sparse) > 0.5 * np.percentile(np.abs(sparse), 99.5)
        if np.count_nonzero(bright & (sparse < 0)) > 0.1 * np.count_nonzero(bright):
            raise InputError(
                f"{self.image.path} is often negative where it is bright, so it is neither a "
                "magnitude nor phase-corrected. Give the magnitude, or part-real and part-imag."
            )

    def read(self, settings: Diffusion) -> tuple[np.ndarray, Gradients]:
        """The volumes that the fit uses, on one scale, with their gradients."""
        images = filter(None, (self.image, self.imaginary))
        files = [*(image.path for image in images), self.bval, self.bvec]
        how = (settings.max_b, settings.correct_gains, settings.correct_drift, self.convention.name)
        return read_once(files, how, lambda: self.read_volumes(settings))

    def read_volumes(
        self, settings: Diffusion, used: np.ndarray | None = None
    ) -> tuple[np.ndarray, Gradients]:
        """As `read`; or the `used` volumes of one of several runs, which need not fix a tensor."""
        is_alone = used is None
        used = self.used_volumes(settings.max_b) if used is None else used
        imaginary = self.imaginary.read_stored() if self.imaginary else None
        stored = self.image.read_stored(), imaginary
        every = slice(None, None, max(1, round(np.cbrt(stored[0][0].size / _LEVEL_SAMPLES))))
        sparse = self._signal(*stored, np.s_[:, every, every, every]).reshape(len(used), -1).copy()
        signal = self._signal(*stored, slice(None) if used.all() else used)
        self._mark_missing(signal, used)
        if not np.fmax.reduce(signal, None) > 0:
            raise InputError(
                f"{self.image.path} has no signal in any voxel. Convert the scan again."
            )
        present = np.array([(volume > 0).any() for volume in signal])
        if reason := is_alone and self.gradients[used][present].why_no_tensor():
            blank = volume_numbers(np.flatnonzero(used)[~present])
            raise InputError(
                f"{self.image.path} has no signal in volume {blank}, and the rest {reason}, so no "
                "tensor can be fitted. Convert the scan again."
            )
        sparse = np.where(np.isfinite(sparse), sparse, 0)
        self._require_phase_correction(sparse)
        gains = volume_gains(sparse, self.gradients, used, settings)
        if np.any(gains != 1):
            signal /= gains[:, None, None, None]  # A volume of noise becomes NaN.
        return signal, self.gradients[used]

    def _mark_missing(self, signal: np.ndarray, used: np.ndarray) -> None:
        """Set missing measurements to NaN, and voxels that are missing in every volume to 0."""
        name, numbers = self.image.path, np.flatnonzero(used)
        if not all_finite(signal):
            gaps = np.zeros(signal.shape[1:], np.int32)
            for volume in signal:
                gaps += (broken := ~np.isfinite(volume))
                volume[broken] = np.nan
            signal[:, gaps == len(signal)] = 0
            # Our own motion correction writes NaN on purpose.
            if not is_realigned_by_us(self.image.path):
                report(DWI_NAN_VOXELS, name=name, count=np.count_nonzero(gaps))
        if blank := mark_blanks(signal, ~self.gradients.is_b0[used]):
            report(DWI_BLANK_VOLUMES, name=name, volumes=volume_numbers(numbers[blank]))


def table_of(image: Path, extension: str, root: Path | None = None) -> Path:
    """The bval or bvec file beside an image, the one that it inherits within `root`, or its .b."""
    own = sidecar_of(image).with_suffix(extension)
    found = (
        inherited_files(image, root, extension)
        if root
        else [own] * (own.exists() or own.is_symlink())
    )
    if not found and own.with_suffix(".b").exists():
        return own.with_suffix(".b")
    if not found:
        raise InputError(
            f"{image} has no {extension} file. Put {own.name} beside it; `dcm2niix` writes one."
        )
    return found[-1]


def _is_in_colour(path: Path) -> bool:
    with suppress(Exception):  # opening it says what is wrong with a damaged file
        return bool(nib.Nifti1Image.load(path).get_data_dtype().names)
    return False


def _has_image(table: Path) -> bool:
    return any(table.with_suffix(extension).exists() for extension in EXTENSIONS)


def why_no_tensor_fit(path: Path, root: Path) -> str:
    """Why a file of a dataset holds too little diffusion weighting to fit, if it does."""
    kinds = read_metadata(path).words("ImageType")
    if "DERIVED" in kinds and kinds & _SCANNERS_MAPS:
        return f"it is a map that the scanner derived ({min(kinds & _SCANNERS_MAPS)})"
    if _is_in_colour(path):
        return "it is a colour picture"
    volumes, own = open_image(path, allow_complex=True).volumes, sidecar_of(path)
    if volumes < _TENSOR_UNKNOWNS and not own.with_suffix(".bval").exists():
        return f"it has only {volumes} volume(s), and no .bval file of its own"
    if is_unweighted(bval := table_of(path, ".bval", root)):
        return "it has only b = 0 volumes"
    listed = len(stated_bvals(bval))
    if bval.stem != own.stem and listed != volumes and _has_image(bval):
        return f"it has no .bval file of its own, and {bval.name} is that of another series"
    if volumes == listed < _TENSOR_UNKNOWNS:
        return f"it has only {volumes} volume(s), so fewer than six independent directions"
    return ""


def _imaginary_part(image: Image) -> Image | None:
    """The part-imag file beside a part-real one."""
    if BidsName.of(image.path).entities.get("part") != "real":
        return None
    stem = sidecar_of(image.path).stem.replace("_part-real_", "_part-imag_")
    for path in (image.path.with_name(stem + extension) for extension in EXTENSIONS):
        if path.exists() or path.is_symlink():
            other = open_on_grid(path, image)
            if other.volumes != image.volumes:
                raise InputError(
                    f"{path} has {other.volumes} volumes, but {image.path} has {image.volumes}. "
                    "Convert the scan again."
                )
            return other
    return None


def tables_of(image: Path, bval: str | Path | None, bvec: str | Path | None) -> tuple[Path, Path]:
    """The files that were given, or else those beside the image. A .b file serves as both."""
    if not bval:
        bval = bvec if bvec and Path(bvec).suffix == ".b" else table_of(image, ".bval")
    return Path(bval), Path(bvec or table_of(image, ".bvec"))


def open_dwi(
    path: str | Path,
    bval: str | Path | None = None,
    bvec: str | Path | None = None,
    convention: str | None = None,
) -> DwiScan:
    image = open_image(path, allow_complex=True)
    bval, bvec = tables_of(image.path, bval, bvec)
    found = Convention(convention, "given") if convention else find_convention(image, bval, bvec)
    gradients = read_gradients(bval, bvec, image.volumes, image.path, image.grid, found.name)
    return DwiScan(image, bval, bvec, gradients, found, _imaginary_part(image))


def read_tensors(path: str | Path) -> tuple[np.ndarray, Image]:
    """Six volumes in world axes. Voxels that are not finite become zero."""
    image = open_image(path)
    if image.volumes != 6:
        raise InputError(f"{path} has {image.volumes} volumes. Give six: xx, xy, xz, yy, yz, zz.")
    tensors = image.read()
    if not all_finite(tensors):
        count = np.count_nonzero(broken := ~np.isfinite(tensors).all(0))
        report(NAN_VOXELS, path=path, count=count)
        tensors = np.where(broken, np.float32(0), tensors)
    present = voxels_of(tensors, np.any(tensors != 0, axis=0))
    typical = np.median(present[:, :: 1 + present.shape[1] // _LEVEL_SAMPLES], axis=1)
    # In tissue the diagonal far outweighs the other entries. The factor is set by judgement.
    if typical[[0, 3, 5]].min() < 0.2 * np.abs(typical[[1, 2, 4]]).max():
        raise InputError(
            f"{path} does not seem to be ordered xx, xy, xz, yy, yz, zz. Reorder its volumes."
        )
    return tensors, image


def in_format(tensors: np.ndarray, grid: Grid, name: str) -> np.ndarray:
    """World tensors in the order and axes that 'mrtrix' or 'fsl' expects."""
    if name == "mrtrix":
        return tensors[_MRTRIX_ORDER]
    return rotate(tensors, table_axes(grid, "fsl").T)
