"""TGV and TV for denoising, deconvolution and any linear problem. Nothing here knows of MRI."""

from qsmflow.variational.deconvolution import deconvolve
from qsmflow.variational.denoising import denoise
from qsmflow.variational.images import ImageResult
from qsmflow.variational.inverse_problem import solve
from qsmflow.variational.stopping import Convergence

__all__ = ["Convergence", "ImageResult", "deconvolve", "denoise", "solve"]
