"""Images from undersampled multi-coil k-space."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qsmflow.compute.device import to_device, to_host
from qsmflow.errors import InputError
from qsmflow.parameters import Method, Parameters, choose, max_iterations, setting, tolerance
from qsmflow.recon.coils import compression_matrix, estimate_sensitivities
from qsmflow.recon.density import density_weights
from qsmflow.recon.kspace import KSpace
from qsmflow.recon.sampling import Encoding, sampling_for
from qsmflow.variational.conjugate_gradient import RESIDUAL, conjugate_gradient
from qsmflow.variational.inverse_problem import CHANGE, solve
from qsmflow.variational.stopping import Convergence, Monitor

_KEPT_ENERGY = 0.995
_BRIGHT = 99.0  # the percentile of the gridded image that is scaled to 1


@dataclass(frozen=True, kw_only=True)
class GriddingParameters(Parameters):
    virtual_coils: int | None = setting(
        None,
        "number of coils to compress to",
        at_least=1,
        when_unset="enough for 99.5% of the signal",
    )


@dataclass(frozen=True, kw_only=True)
class CgSenseParameters(GriddingParameters):
    tikhonov: float = setting(0.01, "weight on the image's norm", at_least=0)
    tolerance: float = tolerance(1e-3, RESIDUAL)
    max_iterations: int = max_iterations(200)


@dataclass(frozen=True, kw_only=True)
class TvParameters(GriddingParameters):
    alpha: float = setting(1e-3, "weight of the regulariser, for an image scaled to 1", above=0)
    tolerance: float = tolerance(0.01, CHANGE)
    max_iterations: int = max_iterations(1000)


@dataclass(frozen=True, kw_only=True)
class TgvParameters(TvParameters):
    second_order: float = setting(2.0, "TGV's second weight over its first", unit="pixels", above=0)


@dataclass(frozen=True, eq=False)
class Problem:
    """One echo, scaled so that the bright parts of its gridded image are 1."""

    encoding: Encoding
    samples: np.ndarray
    gridded: np.ndarray
    density: np.ndarray
    spacing: np.ndarray


Outcome = tuple[np.ndarray, Convergence | None]


def _gridding(problem: Problem, _parameters: GriddingParameters) -> Outcome:
    return problem.gridded, None


def _cg_sense(problem: Problem, parameters: CgSenseParameters) -> Outcome:
    """min ‖√density (Ku − samples)‖² + λ‖u‖², as Pruessmann weights it."""
    encoding = problem.encoding

    def normal(parts: np.ndarray) -> np.ndarray:
        image = parts.view(np.complex64)
        return (
            encoding.adjoint(problem.density * encoding.forward(image))
            + parameters.tikhonov * image
        ).view(np.float32)

    monitor = Monitor("CG-SENSE", RESIDUAL, parameters.tolerance, parameters.max_iterations)
    rhs = encoding.adjoint(problem.density * problem.samples).view(np.float32)
    return conjugate_gradient(normal, rhs, monitor).view(np.complex64), monitor.outcome


def _regularised(problem: Problem, parameters: TvParameters) -> Outcome:
    """Knoll's eq. 6. The density only preconditions the dual step, so all samples count alike."""
    encoding, settings = problem.encoding, parameters.as_dict()
    del settings["virtual_coils"]
    result = solve(
        (encoding.forward, encoding.adjoint), problem.samples, problem.gridded.shape,
        spacing=problem.spacing.tolist(), preconditioner=problem.density, start=problem.gridded,
        regulariser="tgv" if isinstance(parameters, TgvParameters) else "tv", **settings,
    )  # fmt: skip
    return result.image, result.convergence


METHODS: dict[str, Method[Outcome]] = {
    "tgv": Method(_regularised, TgvParameters, "TGV", ("knoll2011",)),
    "tv": Method(_regularised, TvParameters, "total variation", ("knoll2011",)),
    "cg-sense": Method(_cg_sense, CgSenseParameters, "CG-SENSE", ("pruessmann2001",)),
    "gridding": Method(_gridding, GriddingParameters, "density-compensated gridding"),
}
DEFAULT = "tgv"


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """Complex images (echoes, *shape) in the data's own scale.

    `sensitivities` are those of the real coils, so sensitivities × image predicts each coil's.
    """

    images: np.ndarray
    sensitivities: np.ndarray
    parameters: Parameters
    convergence: list[Convergence]


def _checked(sensitivities: np.ndarray, kspace: KSpace) -> np.ndarray:
    expected = (kspace.samples.shape[1], *kspace.shape)
    values = np.asarray(sensitivities, np.complex64)
    if values.shape != expected or not np.isfinite(values).all() or not values.any():
        raise InputError(
            f"The sensitivities must be finite, not all 0, and of shape {expected}, not {values.shape}."
        )
    return values


def reconstruct(
    kspace: KSpace,
    method: str = DEFAULT,
    sensitivities: np.ndarray | None = None,
    *,
    phase_reference: np.ndarray | None = None,
    **settings: Any,
) -> Reconstruction:
    """Reconstruct every echo with one set of sensitivities, estimated from the first if not given.

    With estimated ones, the image has the phase of the coils weighted by `phase_reference`, by
    default their strongest combination. Slices of one stack need the same weights.
    """
    chosen = choose(METHODS, method, "reconstruction")
    parameters: Any = chosen.parameters.from_mapping(settings, method)
    trajectory, shape = kspace.trajectory, kspace.shape
    density = density_weights(trajectory, shape)
    largest = np.abs(kspace.samples).max()
    mixing = compression_matrix(
        kspace.samples[0] / largest, density, _KEPT_ENERGY, parameters.virtual_coils
    )
    samples = mixing @ (kspace.samples / largest)

    if sensitivities is None:
        single = kspace.samples.shape[1] == 1
        source = kspace.calibration or kspace
        reference = mixing @ (source.samples[0] / largest)
        virtual = (
            np.ones((1, *shape), np.complex64)
            if single
            else estimate_sensitivities(reference, source.trajectory, shape)
        )
        # The object's phase is what QSM measures, so it goes back from the coils to the image.
        weights = mixing.conj() @ (mixing[0] if phase_reference is None else phase_reference)
        restore = np.exp(1j * np.angle(np.tensordot(weights, virtual, 1)))
        sensitivities = np.tensordot(mixing.conj().T, virtual * restore.conj(), 1)
    else:
        sensitivities = _checked(sensitivities, kspace)
        virtual = np.tensordot(mixing, sensitivities, 1)
        restore = 1 / np.sqrt((np.abs(virtual) ** 2).sum(0).max())
        virtual *= restore

    samples, virtual, density = map(to_device, (samples, virtual, density))
    encoding = Encoding(sampling_for(trajectory, shape), virtual)
    power = (np.abs(virtual) ** 2).sum(0)
    spacing = np.divide(kspace.spacing, min(kspace.spacing))  # type: ignore[arg-type]
    images, endings, scale = [], [], None
    for echo in samples:
        gridded = encoding.adjoint(density * echo) / np.maximum(power, np.float32(1e-2))
        # Noise is the same in every echo, so they share the first one's scale.
        scale = scale or np.float32(np.percentile(np.abs(to_host(gridded)), _BRIGHT))
        image, ending = chosen.solve(
            Problem(encoding, echo / scale, gridded / scale, density, spacing), parameters
        )
        images.append(to_host(image) * (restore * scale * largest))
        endings += [ending] if ending else []
    return Reconstruction(
        np.stack(images), sensitivities, replace(parameters, virtual_coils=len(mixing)), endings
    )
