"""Denoising, deconvolution, reconstruction and the general solver, on files."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from nipype.interfaces.base import File, traits

from qsmflow import options, recon
from qsmflow.compute.gpu.status import require_gpu_memory
from qsmflow.errors import InputError, naming_file
from qsmflow.findings import report
from qsmflow.findings.table.general import NAN_VOXELS_ZEROED
from qsmflow.interfaces.base import (
    Outputs,
    SolverInputs,
    Step,
    existing_file,
    method_spec,
    settings_spec,
)
from qsmflow.io.files.arrays import cfl_files, is_cfl, read_only_array, refusing_damage
from qsmflow.io.files.limits import require_memory
from qsmflow.io.files.nifti import Image, open_image, read_mask
from qsmflow.io.gre.echoes import read_signal
from qsmflow.io.kspace.consistency import check_consistency
from qsmflow.io.kspace.raw_scan import unplaced_grid
from qsmflow.io.kspace.reading import read_kspace
from qsmflow.io.kspace.settings import KSpaceSettings
from qsmflow.recon.coils import shared_reference
from qsmflow.variational import ImageResult, deconvolve, denoise, solve
from qsmflow.variational.deconvolution import DeconvolveParameters
from qsmflow.variational.denoising import DenoiseParameters
from qsmflow.variational.inverse_problem import SolveParameters
from qsmflow.variational.stopping import worst_of

logger = logging.getLogger("qsmflow")

_DenoiseSettings: Any = settings_spec(DenoiseParameters.settings())
_DeconvolveSettings: Any = settings_spec(DeconvolveParameters.settings())
_SolveSettings: Any = settings_spec(SolveParameters.settings())
_KSpaceSettings: Any = settings_spec(KSpaceSettings.settings())
_ReconSettings: Any = method_spec(options.RECONSTRUCTION)

# Float32 volumes that TGV needs for each part of a 3-D image, with its input and output.
_TGV_VOLUMES = 28


class ImageOutputs(Outputs):
    out_file = File(desc="the result")
    out_phase = File(desc="its phase in radians, if the input was a magnitude and a phase")


class _ArrayStep(Step):
    def input_files(self) -> list[str]:
        """A BART file is a pair, of which the inputs name one."""
        named = super().input_files()
        pairs = (cfl_files(Path(file)) for file in named if is_cfl(Path(file)))
        return [*named, *(str(file) for pair in pairs for file in pair)]


# From a volume, and where it is usable.
_Solver = Callable[[np.ndarray, np.ndarray], ImageResult]


class _VolumeByVolume(_ArrayStep):
    """Applies a solver to each volume of a real or complex image."""

    output_spec = ImageOutputs

    def solver_for(self, image: Image) -> _Solver:
        raise NotImplementedError

    def _read(self) -> tuple[np.ndarray, Image]:
        if phase := self.value_of("phase_file"):
            signal = read_signal(
                [phase],
                [self.inputs.in_file],
                phase_range=self.value_of("phase_range"),
                for_qsm=False,
            )
            return signal.magnitude * np.exp(1j * signal.phase), signal.image
        image = open_image(self.inputs.in_file, allow_complex=True)
        return image.read(), image

    def compute(self) -> dict[str, Any]:
        volumes, image = self._read()
        require_memory(volumes[0].nbytes * (_TGV_VOLUMES + 3 * len(volumes)), f"{image.path}")
        require_gpu_memory(volumes[0].nbytes * _TGV_VOLUMES)
        finite = np.isfinite(volumes)
        if count := finite.size - np.count_nonzero(finite):
            report(NAN_VOXELS_ZEROED, path=image.path, count=count)
            volumes = np.where(finite, volumes, 0)
        with naming_file(image.path):
            results = list(map(self.solver_for(image), volumes, finite, strict=True))
        record = self.record(results[0].parameters, worst_of([r.convergence for r in results]))
        values = results[0].image
        if len(results) > 1:
            record["AlphaOfEachVolume"] = [r.parameters.as_dict()["alpha"] for r in results]
            values = np.stack([r.image for r in results])
        if self.value_of("phase_file"):
            magnitude = self.save_map("result", np.abs(values), image.grid)
            phase = self.save("phase", np.angle(values), image.grid)
            return {"out_file": magnitude, "out_phase": phase, "record": record}
        return {"out_file": self.save_map("result", values, image.grid), "record": record}


class DenoiseInputs(_DenoiseSettings, SolverInputs):
    in_file = existing_file("a real or complex image, 2-D, 3-D or 4-D")
    phase_file = existing_file("the phase that makes a magnitude complex", mandatory=False)
    phase_range = traits.CList(traits.Float, desc="the values that stand for -pi and pi")
    mask = existing_file("where to denoise", mandatory=False)


class Denoise(_VolumeByVolume):
    """Denoise an image with TGV or TV, volume by volume.

    Takes a real or complex `in_file`; and optionally a `mask`, and a `phase_file` for a magnitude.
    Gives `out_file` in the input's units, and with a phase, `out_phase` in radians.
    """

    input_spec = DenoiseInputs
    setting_names = tuple(DenoiseParameters.settings())

    def solver_for(self, image: Image) -> _Solver:
        given = read_mask(self.inputs.mask, image) if self.value_of("mask") else np.True_

        def solve(volume: np.ndarray, usable: np.ndarray) -> ImageResult:
            mask = usable & given
            return denoise(
                volume, image.grid.spacing, None if mask.all() else mask, **self.settings()
            )

        return solve


class DeconvolveInputs(_DeconvolveSettings, SolverInputs):
    in_file = existing_file("a real or complex image, 2-D, 3-D or 4-D")
    kernel = existing_file("NIfTI or array file in the image's stored axes, centred at length // 2")


class Deconvolve(_VolumeByVolume):
    """Deconvolve an image with TGV or TV, volume by volume.

    Takes a real or complex `in_file`, and the `kernel` that blurred it, in its stored axes.
    Gives `out_file`; `out_phase` stays undefined.
    """

    input_spec = DeconvolveInputs
    setting_names = tuple(DeconvolveParameters.settings())

    def _kernel(self, image: Image) -> np.ndarray:
        path = Path(self.inputs.kernel)
        if ".nii" in path.suffixes:
            stored = open_image(path, allow_complex=True)
            kernel = stored.grid.to_stored(stored.read_volume()[None])[..., 0]
        else:
            kernel = read_only_array(path)
        if any(length > 1 for length in kernel.shape[3:]):
            raise InputError(f"the kernel {path} has more than three axes. Give a 3-D one.")
        kernel = kernel.reshape((*kernel.shape, 1, 1)[:3])
        # Only an odd length keeps its centre when the grid flips an axis.
        kernel = np.pad(kernel, [(0, 1 - length % 2) for length in kernel.shape])
        return image.grid.to_arrays(kernel[..., None])[0]

    def solver_for(self, image: Image) -> _Solver:
        kernel, spacing = self._kernel(image), image.grid.spacing
        return lambda volume, usable: deconvolve(volume, kernel, spacing, usable, **self.settings())


class SolveLinearInputs(_SolveSettings):
    operator = existing_file("a matrix: dense in any array file, or sparse as SciPy's .npz")
    data = existing_file("an array file with one value for each row")
    shape = traits.CList(
        traits.Int, mandatory=True, desc="the image's shape; columns run in C order"
    )
    voxel_size = traits.CList(traits.Float, desc="in mm (default: 1)")


class SolveLinear(_ArrayStep):
    """Invert a matrix with TGV or TV.

    Takes array files with the `operator` and the `data`, the image's `shape`, and optionally its
    `voxel_size` in mm. Gives the image as `out_file`; `out_phase` stays undefined.
    """

    input_spec, output_spec = SolveLinearInputs, ImageOutputs
    setting_names = tuple(SolveParameters.settings())

    def compute(self) -> dict[str, Any]:
        path = Path(self.inputs.operator)
        shape = tuple(self.inputs.shape)
        spacing = self.value_of("voxel_size")
        if not 1 <= len(shape) <= 3:
            raise InputError(
                "A NIfTI image has up to three axes. Use qsmflow.variational.solve for more."
            )
        if min(shape) < 1:
            raise InputError(f"`shape` must be positive, not {shape}.")
        with refusing_damage(path, "matrix"):
            sparse = path.suffix == ".npz" and "format" in np.load(path, allow_pickle=False)
            matrix = scipy.sparse.load_npz(path) if sparse else read_only_array(path).squeeze()
            operator = scipy.sparse.linalg.aslinearoperator(matrix)
        data = read_only_array(Path(self.inputs.data)).ravel()
        if operator.shape != (data.size, np.prod(shape)):
            raise InputError(
                f"{path} has {operator.shape[0]} rows and {operator.shape[1]} columns, but needs a "
                f"row for each of the {data.size} values in {self.inputs.data} and a column for each "
                f"of the {np.prod(shape)} voxels. Check `shape`, or transpose the matrix."
            )
        result = solve(operator, data, shape, spacing=spacing, **self.settings())
        grid = unplaced_grid((*shape, 1, 1)[:3], spacing and (*spacing, 1, 1)[:3])
        image = grid.to_arrays(result.image.reshape(*grid.shape, 1))[0]
        return {
            "out_file": self.save_map("result", image, grid),
            "record": self.record(result.parameters, result.convergence),
        }


class ReconstructInputs(_KSpaceSettings, _ReconSettings):
    kspace = existing_file("an ISMRMRD, fastMRI, BART, MATLAB or NumPy file")
    trajectory = existing_file("an array file, if the trajectory is stored apart", mandatory=False)
    sensitivities = existing_file("an array file, with the coils first or last", mandatory=False)


class ReconstructOutputs(Outputs):
    magnitude = File(desc="one volume for each echo, in each repetition")
    phase = File(desc="in radians")
    echo_times = traits.List(traits.Float, desc="in s, if the file has them")
    field_strength = traits.Float(desc="in T, if the file has it")


class Reconstruct(_ArrayStep):
    """Reconstruct images from multi-coil k-space.

    Takes a `kspace` file; and optionally array files with its `trajectory` and `sensitivities`.
    Gives `magnitude` and `phase` in radians; and if the file has them, `echo_times` in s and
    `field_strength` in T.
    """

    input_spec, output_spec = ReconstructInputs, ReconstructOutputs
    setting_names = tuple(options.RECONSTRUCTION.method_settings())

    def compute(self) -> dict[str, Any]:
        named = {
            n: value for n in KSpaceSettings.settings() if (value := self.value_of(n)) is not None
        }
        path, given = Path(self.inputs.kspace), KSpaceSettings(**named)
        extras = (
            Path(file) if (file := self.value_of(name)) else None
            for name in ("trajectory", "sensitivities")
        )
        scan, sensitivities = read_kspace(path, given, *extras)
        for note in scan.notes:
            logger.info("%s: %s", path.name, note)
        first = scan.slices[0]
        results = len(scan.slices) * sum(len(part.samples) for part in (first, *first.later))
        alive = _TGV_VOLUMES + 5 * first.samples.shape[1] + 3 * results
        require_memory(8 * np.prod(first.shape, dtype=float) * alive, f"{path}")
        require_gpu_memory(8 * np.prod(first.shape, dtype=float) * (alive - 3 * results))
        check_consistency(scan, sensitivities, given)
        images, convergences, alphas = [], [], []
        shared = shared_reference(scan.slices) if len(scan.slices) > 1 else None
        for kspace, maps in zip(scan.slices, sensitivities, strict=True):
            with naming_file(path):
                result = recon.reconstruct(
                    kspace, self.inputs.method, maps, phase_reference=shared, **self.settings()
                )
            images.append(result.images)
            convergences += result.convergence
            alphas.append(result.parameters.as_dict().get("alpha"))
        volumes = scan.assemble(images)
        volumes = volumes[0] if len(volumes) == 1 else volumes
        record = self.record(
            result.parameters, worst_of(convergences), options.RECONSTRUCTION.methods
        )
        record |= {"AlphaOfEachSlice": alphas} if len(set(alphas)) > 1 else {}
        record |= {"CountersOfEachVolume": scan.counters} if scan.counters else {}
        known = {"echo_times": scan.echo_times, "field_strength": scan.field_strength}
        return {
            "magnitude": self.save_map("magnitude", np.abs(volumes), scan.grid),
            "phase": self.save("phase", np.angle(volumes), scan.grid),
            "record": record | {"Reading": given.as_dict(), "Inferred": scan.notes},
            **{name: value for name, value in known.items() if value},
        }
