"""Nipype interfaces, one for each stage. Each works alone in any graph."""

from qsmflow.interfaces.fields import (
    InvertField,
    MapField,
    Reference,
    RemoveBackground,
    SingleStepTgv,
)
from qsmflow.interfaces.signal import FitR2star, MakeMasks, ReadEchoes

__all__ = [
    "FitR2star",
    "InvertField",
    "MakeMasks",
    "MapField",
    "ReadEchoes",
    "Reference",
    "RemoveBackground",
    "SingleStepTgv",
]
