"""ISMRMRD's readouts, turned to run one way and matched by their navigators."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qsmflow.findings import corrected, report
from qsmflow.findings.table.kspace import EPI_NO_NAVIGATORS
from qsmflow.recon.centre import energy_of
from qsmflow.recon.ghost import Mismatch, measure_mismatch

# Flags are numbered from 1.
NOISE, CALIBRATION_ONLY, CALIBRATION_AND_IMAGING, REVERSED, PHASE_CORRECTION = 19, 20, 21, 22, 24
NOT_IMAGING = (NOISE, 23, PHASE_CORRECTION, 26, 27, 28, 29, 30, 31)  # and feedback, dummies, ...
COMPRESSED = (53, 54, 55, 56)

# Samples between the two ways to count a centre, above which the echo's peak tells them apart.
# It and the other limits here are set by judgement, and tested on simulated files only.
_LEAST_ASYMMETRY = 4
_MOST_READOUTS = 4000  # the strongest, which are enough to find the peak


def has_flag(heads: np.ndarray, *flags: int) -> np.ndarray:
    return heads["flags"] & np.uint64(sum(1 << (flag - 1) for flag in flags)) != 0


def samples_of(record: Any) -> np.ndarray:
    """(coils, n), as stored."""
    return record["data"].view(np.complex64).reshape(record["head"]["active_channels"], -1)


@dataclass(frozen=True, eq=False)
class Readout:
    """Samples (coils, n), with the index of k = 0 and the stored trajectory (n, columns)."""

    samples: np.ndarray
    centre: int
    trajectory: np.ndarray

    def turned(self) -> Readout:
        last = self.samples.shape[1] - 1
        return Readout(self.samples[:, ::-1], last - self.centre, self.trajectory[::-1])


def _centres(heads: np.ndarray, as_stored: bool) -> np.ndarray:
    """The index of k = 0 once a readout runs forward. A header that says 0 has left it unset."""
    count, stated = (heads[name].astype(int) for name in ("number_of_samples", "center_sample"))
    centre = np.where(has_flag(heads, REVERSED) & as_stored, count - 1 - stated, stated)
    return np.where(stated > 0, centre, count // 2)


def _energy_along(records: np.ndarray) -> np.ndarray:
    """Summed over the readouts nearest the centre of k-space, in stored order."""
    length = records["head"]["number_of_samples"]
    records = records[length == length[0]]
    if len(records) > _MOST_READOUTS:
        strength = [np.vdot(values, values) for values in records["data"]]
        records = records[np.argsort(strength)[-_MOST_READOUTS:]]
    return np.sum([energy_of(samples_of(record)) for record in records], 0)


def _echo_position(records: np.ndarray) -> float:
    """The centroid of an echo's energy, in samples from k = 0 by the standard's way to count."""
    energy = _energy_along(records)[:: -1 if has_flag(records["head"][0], REVERSED) else 1]
    steps = np.arange(len(energy)) - _centres(records["head"][0], True)
    near = np.abs(steps - steps[energy.argmax()]) <= 8
    return float(np.average(steps[near], weights=energy[near] + 1e-300))


def centre_is_as_stored(records: np.ndarray) -> bool:
    """Whether `center_sample` of reversed Cartesian readouts is their index of k = 0 as stored.

    The standard says so, but Siemens' converter copies the forward readouts' value.
    """
    heads = records["head"]
    backward, contrast = has_flag(heads, REVERSED), heads["idx"]["contrast"]
    first = backward.argmax()
    echo = records[backward & (contrast == contrast[first])]
    stored, turned = (int(_centres(heads[first], way)) for way in (True, False))
    if abs(stored - turned) > _LEAST_ASYMMETRY:
        peak = _energy_along(echo)[::-1].argmax()
        return bool(abs(peak - stored) <= abs(peak - turned))
    if backward.all() or turned != _centres(heads[~backward][0], True) or stored == turned:
        return True
    forward = np.unique(contrast[~backward])[:2]
    if contrast[first] in forward:  # EPI, whose navigators remove what is left
        return False
    # A field gradient moves each echo on by the same amount.
    positions = [_echo_position(records[~backward & (contrast == n)]) for n in forward]
    return bool(abs(_echo_position(echo) - np.interp(contrast[first], forward, positions)) < 0.25)


def readouts_of(records: np.ndarray, cartesian: bool, as_stored: bool) -> list[Readout]:
    heads, readouts = records["head"], []
    for record, centre, backward, before, after in zip(
        records,
        _centres(heads, as_stored).tolist(),
        has_flag(heads, REVERSED).tolist(),
        heads["discard_pre"].tolist(),
        heads["discard_post"].tolist(),
        strict=True,
    ):
        samples = samples_of(record)
        keep, way = slice(before, samples.shape[1] - after), -1 if backward else 1
        trajectory = record["traj"].reshape(samples.shape[1], -1)[keep][::way]
        centre -= after if backward else before
        if not cartesian and trajectory.size:
            centre = int(np.abs(trajectory[:, :2]).sum(1).argmin())
        readouts.append(Readout(samples[:, keep][:, ::way], centre, trajectory))
    return readouts


def _mismatches(heads: np.ndarray, readouts: list[Readout]) -> list[Mismatch | None]:
    """For each readout, what the latest navigators of its slice measured."""
    navigator, backward = has_flag(heads, PHASE_CORRECTION), has_flag(heads, REVERSED)
    found: list[Mismatch | None] = [None] * len(heads)
    for number in np.unique(heads["idx"]["slice"]):
        (here,) = np.nonzero(heads["idx"]["slice"] == number)
        latest = None
        for run in np.split(here, np.flatnonzero(np.diff(navigator[here])) + 1):
            ways = defaultdict(list)
            for n in run[navigator[run]]:
                ways[backward[n]].append((readouts[n].samples, readouts[n].centre))
            if len(ways) == 2:
                latest = measure_mismatch(ways[np.False_], ways[np.True_])
            for n in run:
                found[n] = latest
        first = next((found[n] for n in here if found[n]), None)
        for n in here:
            found[n] = found[n] or first
    shared = next(filter(None, found), None)  # for slices that have no navigators of their own
    return [mismatch or shared for mismatch in found]


def without_ghost(heads: np.ndarray, readouts: list[Readout], gridded: bool) -> list[Readout]:
    """The readouts, imaging and navigators in the order acquired, with the two ways matched."""
    backward, imaging = has_flag(heads, REVERSED), ~has_flag(heads, PHASE_CORRECTION)
    if not (backward & imaging).any():
        return readouts
    mismatches = _mismatches(heads, readouts)
    measured = [mismatch for mismatch in mismatches if mismatch]
    if not measured:
        contrast = heads["idx"]["contrast"]
        if gridded and np.isin(contrast[imaging & backward], contrast[imaging & ~backward]).any():
            report(EPI_NO_NAVIGATORS)
        return readouts
    delay, phase = np.median([(m.delay, m.phase) for m in measured], 0)
    corrected(
        "correct_ghost",
        f"Forward and reversed readouts were aligned by their navigators, which differed by "
        f"{abs(delay):.2f} samples and {abs(phase):.2f} rad.",
    )
    return [
        replace(readout, samples=mismatch.removed_from(readout.samples, way))
        for readout, mismatch, way in zip(readouts, measured, backward, strict=True)
    ]
