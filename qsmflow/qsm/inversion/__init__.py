"""Dipole inversion: from a field to the susceptibility that causes it."""

from dataclasses import replace
from typing import Any

import numpy as np

from qsmflow.compute import fft
from qsmflow.parameters import Method, choose
from qsmflow.qsm.dipole import dipole_spectrum
from qsmflow.qsm.field import Field, Solution
from qsmflow.qsm.inversion import deconvolution, fansi, nmedi, tgv, tkd

_FANSI = ("milovic2018",)
_HARMONIC = ("milovic2018", "milovic2019")

METHODS: dict[str, Method[Solution]] = {
    "wh-fansi-tv": Method(
        fansi.fansi, fansi.HarmonicTvParameters, "weak-harmonic FANSI with TV", _HARMONIC
    ),
    "wh-fansi-tgv": Method(
        fansi.fansi, fansi.HarmonicTgvParameters, "weak-harmonic FANSI with TGV", _HARMONIC
    ),
    "fansi-tv": Method(fansi.fansi, fansi.FansiTvParameters, "FANSI with TV", _FANSI),
    "fansi-tgv": Method(fansi.fansi, fansi.FansiTgvParameters, "FANSI with TGV", _FANSI),
    "tv": Method(fansi.fansi, fansi.LinearTvParameters, "linear inversion with TV", _FANSI),
    "linear-tgv": Method(
        fansi.fansi, fansi.LinearTgvParameters, "linear inversion with TGV", _FANSI
    ),
    "tgv": Method(tgv.tgv, tgv.TgvParameters, "single-step TGV", ("bredies-qsm", "langkammer2015")),
    "tgv-deconvolution": Method(
        deconvolution.deconvolution,
        deconvolution.DeconvolutionParameters,
        "TGV deconvolution",
        ("bredies2010", "bredies-qsm"),
    ),
    "nmedi": Method(nmedi.nmedi, nmedi.NmediParameters, "nonlinear MEDI", ("liu2013",)),
    "tkd": Method(tkd.tkd, tkd.TkdParameters, "thresholded k-space division", ("shmueli2009",)),
}
DEFAULT = "wh-fansi-tv"
SINGLE_STEP = "tgv"


def _residual(field: Field, chi: Solution) -> np.ndarray:
    box = field.padded_box()
    model = fft.convolve(box.embed(chi.values), dipole_spectrum(box.shape, field.geometry))
    residual = field.values - box.extract(model)
    return (residual - residual[chi.mask].mean()) * chi.mask


def invert(field: Field, method: str = DEFAULT, **settings: Any) -> Solution:
    """Susceptibility in ppm, up to a constant, from a local field. 'tgv' takes a total field."""
    chosen = choose(METHODS, method, "inversion")
    chi = chosen.solve(field, chosen.parameters.from_mapping(settings, method))
    return chi if chi.residual is not None else replace(chi, residual=_residual(field, chi))
