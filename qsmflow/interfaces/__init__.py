"""Nipype interfaces. Each works alone in any graph, and never writes over one of its inputs.

Beside the inputs that its docstring names, each takes its stage's settings and `num_threads`,
and gives a `record` for the sidecar. `.help()` lists them all.
"""

from qsmflow.interfaces.atlas import (
    LabelSusceptibility,
    LabelTensors,
    SusceptibilityToTemplate,
    TensorsToTemplate,
)
from qsmflow.interfaces.dti import (
    CorrectMotion,
    DenoiseTensors,
    FindDistortion,
    FitTensors,
    MapTensors,
    MergeRuns,
)
from qsmflow.interfaces.images import Deconvolve, Denoise, Reconstruct, SolveLinear
from qsmflow.interfaces.outputs import WriteDti, WriteQsm
from qsmflow.interfaces.qsm import (
    CombineCoils,
    FindVentricles,
    FitR2star,
    InvertField,
    MakeMasks,
    MakeSwi,
    MapField,
    MeasureR2,
    ReadEchoes,
    Reference,
    RemoveBackground,
    SeparateSources,
    SingleStepTgv,
)
from qsmflow.interfaces.spaces import (
    AlignDiffusion,
    AlignEchoes,
    CarryToDiffusion,
    CarryToEchoes,
    RegisterSusceptibility,
    RegisterT1w,
    RegisterTensors,
    Resample,
    SusceptibilityToSpaces,
    TensorsToSpaces,
)
from qsmflow.interfaces.summaries import SummariseDti, SummariseQsm

__all__ = [
    "AlignDiffusion", "AlignEchoes", "CarryToDiffusion", "CarryToEchoes", "CombineCoils",
    "CorrectMotion", "Deconvolve", "Denoise", "DenoiseTensors", "FindDistortion", "FindVentricles",
    "FitR2star", "FitTensors", "InvertField", "LabelSusceptibility", "LabelTensors", "MakeMasks",
    "MakeSwi", "MapField", "MapTensors", "MeasureR2", "MergeRuns", "ReadEchoes",
    "Reconstruct", "Reference",
    "RegisterSusceptibility", "RegisterT1w", "RegisterTensors", "RemoveBackground", "Resample",
    "SeparateSources", "SingleStepTgv", "SolveLinear", "SummariseDti", "SummariseQsm",
    "SusceptibilityToSpaces", "SusceptibilityToTemplate", "TensorsToSpaces", "TensorsToTemplate",
    "WriteDti", "WriteQsm",
]  # fmt: skip
