"""Split χ into its paramagnetic and diamagnetic sources, which add up in the signal's decay."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsmflow.errors import InputError
from qsmflow.findings import corrected, measured, report
from qsmflow.findings.table.susceptibility import RELAXATION_RATE_IMPLAUSIBLE
from qsmflow.parameters import Method, Parameters, choose, setting
from qsmflow.qsm.dephasing import dephasing_rate
from qsmflow.qsm.field import checked_mask
from qsmflow.qsm.multi_echo import HIGHEST_FIELD, checked_echo_times

_LEAST_RATE = 0.5  # 1/s; no tissue decays this slowly, so a lower median is a wrong unit or R2


def _relaxivity(default: float) -> Any:
    about = "decay that 1 ppm of either source adds at 3 T; it is scaled with B0"
    return setting(default, about, unit="1/s/ppm", above=0)


@dataclass(frozen=True, kw_only=True)
class R2starParameters(Parameters):
    relaxivity: float = _relaxivity(274.0)
    correct_dephasing: bool = setting(True, "take the background gradient's effect out of R2*")


@dataclass(frozen=True, kw_only=True)
class R2primeParameters(R2starParameters):
    relaxivity: float = _relaxivity(137.0)


def _whole_rate(r2star: np.ndarray, _r2: np.ndarray | None) -> np.ndarray:
    return r2star


def _reversible_rate(r2star: np.ndarray, r2: np.ndarray | None) -> np.ndarray:
    if r2 is None:
        raise InputError("The separation 'r2prime' needs R2. Give it, or choose 'r2star'.")
    return r2star - r2


METHODS = {
    "r2star": Method(_whole_rate, R2starParameters, "R2* alone", ("dimov2022",), gpu=False),
    "r2prime": Method(
        _reversible_rate, R2primeParameters, "R2′ = R2* − R2", ("shin2021",), gpu=False
    ),
}


@dataclass(frozen=True, eq=False)
class Sources:
    """In ppm: `paramagnetic` ≥ 0 and `diamagnetic` ≤ 0, which add up to χ."""

    paramagnetic: np.ndarray
    diamagnetic: np.ndarray
    parameters: Parameters


def separate_sources(
    chi: np.ndarray,
    r2star: np.ndarray,
    mask: np.ndarray,
    field_strength: float,
    method: str = "r2star",
    *,
    r2: np.ndarray | None = None,
    background: np.ndarray | None = None,
    echo_times: Sequence[float] | None = None,
    **settings: Any,
) -> Sources:
    """Split χ into its paramagnetic and diamagnetic sources.

    It solves P − N = χ and r (P + N) = R for P, N ≥ 0. Where the decay rate R is less than χ alone
    needs, the first equation holds and one source is 0.

    Parameters
    ----------
    chi, r2star, mask
        χ in ppm, R2* in 1/s, and where both are valid, each (x, y, z).
    field_strength
        B0 in tesla.
    method
        "r2star": R is R2* (Dimov et al., 2022).
            relaxivity=274, correct_dephasing=True
        "r2prime": R is R2* − R2 (Shin et al., 2021).
            relaxivity=137, correct_dephasing=True
    r2
        R2 (x, y, z) in 1/s, for "r2prime".
    background, echo_times
        The background field in ppm and the echo times in s, which `correct_dephasing` needs.
    **settings
        Those listed with the method. `relaxivity` is r at 3 T in 1/s/ppm, and is scaled with B0.
        `correct_dephasing` takes the effect of the background's gradient out of R2*.

    Returns
    -------
    Sources
        `paramagnetic` ≥ 0 and `diamagnetic` ≤ 0 in ppm, which add up to χ, and `parameters`.
    """
    chosen = choose(METHODS, method, "separation")
    parameters: Any = chosen.parameters.from_mapping(settings, method)
    mask = checked_mask(mask, np.shape(chi))
    for name, volume in (("χ", chi), ("R2*", r2star), ("R2", r2), ("The background", background)):
        if volume is not None and (
            np.shape(volume) != mask.shape or not np.isfinite(volume[mask]).all()
        ):
            raise InputError(
                f"{name} must have the mask's shape {mask.shape}, and be finite within it."
            )
    if not 0 < field_strength <= HIGHEST_FIELD:
        raise InputError(f"The field strength must be in tesla, not {field_strength}.")
    chi = np.where(mask, chi, 0).astype(np.float32)
    relaxivity = parameters.relaxivity * field_strength / 3
    rate = np.where(mask, chosen.solve(r2star, r2), 0)
    if np.median(rate[mask]) < _LEAST_RATE:
        report(RELAXATION_RATE_IMPLAUSIBLE, title=chosen.title, median=np.median(rate[mask]))
    if parameters.correct_dephasing:
        if background is None or echo_times is None:
            raise InputError(
                "Correcting R2* needs the total field and `echo_times`. Give them, or turn off "
                "`correct_dephasing`."
            )
        times = checked_echo_times(sorted(echo_times), len(echo_times))
        excess = dephasing_rate(r2star, np.where(mask, background, 0), mask, times, field_strength)
        rate = rate - excess
        # Where dephasing outweighs the tissue's rate, the remainder is capped by what χ explains.
        is_dephased = excess > np.median(r2star[mask])
        rate[is_dephased] = np.minimum(rate, np.median(rate[mask]) + relaxivity * np.abs(chi))[
            is_dephased
        ]
        measured("dephased_fraction", is_dephased.sum() / mask.sum())
        corrected(
            "correct_dephasing",
            "For source separation, R2* was corrected for dephasing by the background field's gradient.",
        )
    both = np.maximum(rate / relaxivity, np.abs(chi)).astype(np.float32)
    return Sources((chi + both) / 2, (chi - both) / 2, parameters)
