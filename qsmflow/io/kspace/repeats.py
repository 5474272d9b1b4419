"""Lines that an ISMRMRD file holds more than once: averages, and reference scans."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from qsmflow.findings import report
from qsmflow.findings.table.kspace import AVERAGES_DISAGREE, AVERAGES_PHASE_DRIFT
from qsmflow.io.kspace import readouts as lines
from qsmflow.io.kspace.header import Header
from qsmflow.io.kspace.readouts import Readout, has_flag
from qsmflow.recon.centre import energy_of
from qsmflow.recon.ghost import has_drift_ghost

# Set by judgement, and tested on simulated files only. Differences are shares of the signal.
_SAME_ACQUISITION = 0.02  # the most by which a reference line may differ from its imaging twin
_STEADY_AVERAGES = 0.15  # the most for two averages; this costs a ghost of a few per cent
_STRONG_SHARE = 0.02  # of the samples, that are compared
_NOISE_MARGIN = 3.0  # times their median squared difference, that is put down to noise
_MOST_PAIRS = 2000

_VOLUME = ["slice", "repetition", "set", "phase", "contrast"]
_LINE = [*_VOLUME, "kspace_encode_step_1", "kspace_encode_step_2"]


def _keys(heads: np.ndarray, names: list[str]) -> list[tuple[int, ...]]:
    return list(zip(*(heads["idx"][name].tolist() for name in names), strict=True))


def _difference(pairs: Iterable[tuple[np.ndarray, np.ndarray]]) -> float:
    """By what share pairs of readouts (coils, n) differ beyond noise, where they are strongest."""
    energies = [(energy_of(a - b), energy_of(a + b) / 4) for a, b in pairs if a.shape == b.shape]
    if not energies:
        return 0.0
    apart, mean = np.hstack(energies)
    # Noise in the mean of two samples is independent of that in their difference.
    strong = mean >= np.quantile(mean, 1 - _STRONG_SHARE)
    noise = np.median(apart) * (_NOISE_MARGIN + 8 / np.sqrt(strong.sum()))
    return float(np.sqrt(max(apart[strong].mean() - noise, 0) / (mean[strong].mean() or 1)))


def _strongest(pairs: list[tuple[np.ndarray, np.ndarray]]) -> list[tuple[np.ndarray, np.ndarray]]:
    return sorted(pairs, key=lambda pair: -np.abs(pair[0]).max(initial=0))[:_MOST_PAIRS]


def is_reference(records: np.ndarray, header: Header) -> np.ndarray:
    """Which readouts are of a reference scan, whose other contrast must stay out of the image.

    Converters often state no calibration mode, or the wrong one, so the readouts decide.
    """
    heads = records["head"]
    used = ~has_flag(heads, *lines.NOT_IMAGING)
    flagged = used & has_flag(heads, lines.CALIBRATION_ONLY)
    flagged &= ~has_flag(heads, lines.CALIBRATION_AND_IMAGING)
    mode = header.texts("encoding/parallelImaging/calibrationMode")[:1]
    declared = mode in (["separate"], ["external"])
    if not flagged.any() or flagged[used].all():  # a reference scan alone can be an image too
        return flagged & declared
    own, others = records[flagged], records[used & ~flagged]
    formats = (
        set(part["head"][["number_of_samples", "sample_time_us"]].tolist())
        for part in (own, others)
    )
    volumes = (set(_keys(part["head"], _VOLUME)) for part in (own, others))
    if next(formats) - next(formats) or next(volumes) - next(volumes):
        return flagged
    imaging = dict(zip(_keys(others["head"], _LINE), others, strict=True))
    twins = [
        (lines.samples_of(record), lines.samples_of(imaging[key]))
        for key, record in zip(_keys(own["head"], _LINE), own, strict=True)
        if key in imaging
    ]
    if declared:
        # Lines that only fill the gaps between the image's own are no scan by themselves.
        steps = np.unique(_keys(own["head"], _LINE[-2:]), axis=0)
        return flagged & (bool(twins) or len(steps) == np.prod(np.ptp(steps, axis=0) + 1))
    return flagged & (_difference(_strongest(twins)) > _SAME_ACQUISITION)


def _interleaves_drift(heads: np.ndarray, readouts: list[Readout]) -> bool:
    """For averages that take different lines, judged on the plane that has the strongest readout."""
    counters = heads["idx"]
    if not np.ptp(counters["average"]):
        return False
    planes = _keys(heads, [*_VOLUME, "kspace_encode_step_2"])
    strongest = planes[int(np.argmax([np.abs(r.samples).max(initial=0) for r in readouts]))]
    here = np.flatnonzero([plane == strongest for plane in planes])
    steps, firsts = np.unique(counters["kspace_encode_step_1"][here], return_index=True)
    chosen = [readouts[n] for n in here[firsts]]
    if len(steps) <= np.ptp(steps) or len({(r.samples.shape, r.centre) for r in chosen}) > 1:
        return False
    rows = np.stack([readout.samples.ravel() for readout in chosen])
    return has_drift_ghost(rows, counters["average"][here[firsts]])


def check_averages(heads: np.ndarray, readouts: list[Readout]) -> None:
    """Warn if the averages of a Cartesian scan disagree, which merging them would hide."""
    firsts: dict[tuple[int, ...], Readout] = {}
    counts: dict[tuple[int, ...], int] = defaultdict(int)
    by_repeat = defaultdict(list)
    for key, readout in zip(_keys(heads, _LINE), readouts, strict=True):
        first = firsts.setdefault(key, readout)
        if first is not readout and first.centre == readout.centre:
            counts[key] += 1
            by_repeat[counts[key]].append((first.samples, readout.samples))
    worst = max((_difference(_strongest(pairs)) for pairs in by_repeat.values()), default=0)
    if worst > _STEADY_AVERAGES:
        report(AVERAGES_DISAGREE, share=min(worst, 1))
    elif _interleaves_drift(heads, readouts):
        report(AVERAGES_PHASE_DRIFT)
