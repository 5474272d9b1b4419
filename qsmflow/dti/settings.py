"""How a diffusion series is read and fitted."""

from dataclasses import dataclass
from typing import Literal

from qsmflow.dti.fit import FitParameters
from qsmflow.parameters import setting


@dataclass(frozen=True, kw_only=True)
class Diffusion(FitParameters):
    max_b: float = setting(
        1500.0, "leave out higher shells, if the rest fix a tensor", unit="s/mm^2", above=0
    )
    noise: float | None = setting(
        None,
        "standard deviation of the noise",
        unit="the image's units",
        above=0,
        when_unset="estimated",
    )
    bvec_convention: Literal["fsl", "image", "world"] | None = setting(
        None,
        "axes of the directions: FSL's, the stored image's as in QSIPrep and DIPY, or RAS",
        when_unset="image for QSIPrep's output, world for a .b file, else fsl",
    )
    correct_gains: bool = setting(
        True, "bring joined runs to one scale, by their volumes of equal b-value"
    )
    correct_drift: bool = setting(
        True, "remove a drift of the signal, if b = 0 volumes are spread over the series"
    )
    detect_signed: bool = setting(
        True, "take the noise of real-valued images as Gaussian, not as a magnitude's"
    )
    brain_only: bool = setting(False, "fit only the extracted brain, not all tissue with signal")
    tensor_format: tuple[Literal["mrtrix", "fsl"], ...] | None = setting(
        None, "also write the tensor in these programs' order and axes"
    )
