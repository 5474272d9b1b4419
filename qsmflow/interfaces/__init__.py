"""Nipype interfaces, one for each stage. Each works alone in any graph."""

from qsmflow.interfaces.diffusion import DenoiseTensors, FitTensors, MapTensors
from qsmflow.interfaces.fields import (
    InvertField,
    MapField,
    Reference,
    RemoveBackground,
    SingleStepTgv,
)
from qsmflow.interfaces.images import Deconvolve, Denoise, Reconstruct, SolveLinear
from qsmflow.interfaces.signal import FitR2star, MakeMasks, ReadEchoes

__all__ = [
    "Deconvolve",
    "Denoise",
    "DenoiseTensors",
    "FitR2star",
    "FitTensors",
    "InvertField",
    "MakeMasks",
    "MapField",
    "MapTensors",
    "ReadEchoes",
    "Reconstruct",
    "Reference",
    "RemoveBackground",
    "SingleStepTgv",
    "SolveLinear",
]
