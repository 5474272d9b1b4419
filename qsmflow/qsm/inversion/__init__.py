"""Dipole inversion: from a field to the susceptibility that causes it."""

from typing import Any

from qsmflow.parameters import Method, choose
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
    "tgv": Method(tgv.tgv, tgv.TgvParameters, "single-step TGV", ("langkammer2015",)),
    "tgv-deconvolution": Method(
        deconvolution.deconvolution,
        deconvolution.DeconvolutionParameters,
        "TGV deconvolution",
        ("bredies2010",),
    ),
    "nmedi": Method(nmedi.nmedi, nmedi.NmediParameters, "nonlinear MEDI", ("liu2013",)),
    "tkd": Method(tkd.tkd, tkd.TkdParameters, "thresholded k-space division", ("shmueli2009",)),
}
DEFAULT = "wh-fansi-tv"
SINGLE_STEP = "tgv"


def invert(field: Field, method: str = DEFAULT, **settings: Any) -> Solution:
    """Susceptibility in ppm, up to a constant, from a local field. 'tgv' takes a total field."""
    chosen = choose(METHODS, method, "inversion")
    return chosen.solve(field, chosen.parameters.from_mapping(settings, method))
