"""Add a session's other runs to the corrected series, so that one tensor is fitted to them all."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qsmflow import dti
from qsmflow.dti.motion.confounds import COLUMNS, confounds, count_outlier_slices
from qsmflow.dti.motion.correction import apply_motion
from qsmflow.dti.motion.estimation import estimate_motion
from qsmflow.dti.settings import Diffusion
from qsmflow.dti.signed import with_noise_model
from qsmflow.errors import InputError
from qsmflow.findings import collecting, measured, report, report_again, reworded
from qsmflow.findings.table.distortion import FIELD_OTHER_SHIM
from qsmflow.findings.table.runs import RUN_ECHO_TIME_UNKNOWN, RUN_LEFT_OUT
from qsmflow.parameters import Parameters
from qsmflow.spaces.volume import Volume, voxel_centres
from qsmflow.stages.declaration import Presentation, Record, Scheduling, Stage, StageResult
from qsmflow.stages.dti import products as p
from qsmflow.stages.dti.motion import MOTION, moving_brain, report_motion
from qsmflow.stages.dti.tensors import (
    CORRECTED,
    RUN_WEIGHTS,
    SERIES,
    UNWARPED,
    read_jacobian,
    read_signal,
    read_unwarping,
)
from qsmflow.stages.sections import ParameterSection
from qsmflow.stages.wording import listed

if TYPE_CHECKING:
    from qsmflow.dti.merging import Frame, PlacedRun
    from qsmflow.io.dwi.runs import DwiRun
    from qsmflow.stages.inputs import StageInputs

SWITCH = "dti_merge_runs"
_RUN_COLUMN = {"run": {"Description": "The file of the run that the volume is from"}}
type _Rows = list[dict[str, Any]]


def _other_runs(inputs: StageInputs, settings: Diffusion, root: Path | None) -> list[DwiRun]:
    from qsmflow.io.dwi.runs import DwiRun
    from qsmflow.io.dwi.series import open_dwi

    paths = inputs["other_dwi"]
    tables = [inputs[name] or [None] * len(paths) for name in ("other_bval", "other_bvec")]
    if any(len(files) != len(paths) for files in tables):
        raise InputError(f"Give other_bval and other_bvec for all {len(paths)} runs, or for none.")
    if len({Path(path).absolute() for path in (inputs["dwi"], *paths)}) <= len(paths):
        raise InputError(f"A run is given twice among {inputs['dwi']} and {', '.join(paths)}.")
    return [
        DwiRun(open_dwi(path, bval, bvec, settings.bvec_convention), root)
        for path, bval, bvec in zip(paths, *tables, strict=True)
    ]


def _check_echo_times(runs: list[DwiRun]) -> None:
    for run in runs:
        if not run.echo_time:
            report(RUN_ECHO_TIME_UNKNOWN, path=run.path)
        for other in (other for other in runs if not run.shares_echo_time(other)):
            raise InputError(
                f"{run.path} has an EchoTime of {run.echo_time:g} s, and {other.path} of "
                f"{other.echo_time:g} s, so their contrasts differ. Fit them apart."
            )


@dataclass(frozen=True, eq=False)
class _Merger:
    """Brings runs to the `reference`, whose distortion was along `direction` in the world."""

    inputs: StageInputs
    settings: Diffusion
    reference: DwiRun
    frame: Frame
    direction: np.ndarray

    def _reach(self, run: DwiRun) -> np.ndarray:
        """The run's distortion for each mm of the reference's, but for its sign."""
        if self.frame.shift is None and not run.shares_distortion(self.reference):
            raise InputError("it has another phase encoding, and the distortion is not corrected")
        shims = [r.metadata.values.get("ShimSetting") for r in (run, self.reference)]
        if self.frame.shift is not None and all(shims) and shims[0] != shims[1]:
            report(FIELD_OTHER_SHIM, path=run.path)
        axes, axis = run.scan.image.grid.directions, run.encoding.axis
        axis = int(abs(self.direction @ axes).argmax()) if axis is None else axis
        return axes[:, axis] * run.encoding.ratio_to(self.reference.encoding)

    def _corrected_alone(
        self, run: DwiRun, series: dti.Series, motion: dti.Motion
    ) -> tuple[Volume, float]:
        """The run's mean image and its noise. The series that shows them is not kept."""
        from qsmflow.io.dwi.gradient_check import check_table
        from qsmflow.io.dwi.provenance import acquired_noise

        alone = apply_motion(series, motion, series.mask)
        check_table(run.scan, dti.fit_tensors(alone).tensors, alone.mask)
        mean = np.nansum(alone.signal, 0) / np.maximum((~np.isnan(alone.signal)).sum(0), 1)
        noise = acquired_noise(run.path) or dti.estimate_signal_noise(alone)
        return Volume(mean.astype(np.float32), run.scan.image.grid.array_affine), noise

    def placed(self, run: DwiRun, used: np.ndarray) -> tuple[PlacedRun, _Rows]:
        """The run's `used` volumes on the reference's voxels, and the rows of their motion."""
        from qsmflow.dti import merging
        from qsmflow.io.dwi.provenance import is_preprocessed

        if not used.any():
            raise InputError("it has under six directions in the shells that `max_b` admits")
        grid, count, reach = run.scan.image.grid, int(used.sum()), self._reach(run)
        signal, gradients = merging.with_stand_in(*run.scan.read_volumes(self.settings, used))
        with collecting():
            brain = dti.diffusion_mask(signal, gradients, grid.spacing)
            series = dti.Series(signal, gradients, brain, grid.spacing)
            series = with_noise_model(series) if self.settings.detect_signed else series
        found = estimate_motion(signal, gradients, series.mask, grid.spacing, run.encoding.axis)
        found.empty[count:] = True
        wanted, motion = self.inputs["correct_motion"], found
        applied = not is_preprocessed(run.path) if wanted is None else wanted
        if not applied:
            motion = replace(motion, outliers=np.zeros_like(motion.outliers), moved=False)
        if not (applied and (motion.moved or self.frame.shift is not None)):
            still = replace(motion.poses, terms=np.zeros_like(motion.poses.terms))
            motion = replace(motion, poses=still)

        mean, noise = self._corrected_alone(run, series, motion)
        placement = merging.place_run(self.frame, mean, reach)
        placed = merging.carry_run(
            placement, replace(series, noise=noise), mean.affine, motion, count
        )

        lost, slices = count_outlier_slices(signal, series.mask, found)
        whole = merging.motion_from_reference(placement, mean.affine, found)
        table = confounds(whole, gradients, gradients, lost, grid.directions)[:count]
        along_x, axes = list(COLUMNS).index("grad_x"), self.reference.scan.image.grid.directions
        table[:, along_x : along_x + 3] = placed.gradients.directions @ axes.T
        own = replace(found, outliers=found.outliers[:count])
        report_motion(table, slices, own, np.flatnonzero(used), applied=applied)
        rows = [dict(zip(COLUMNS, values, strict=True)) for values in table + 0.0]
        return placed, [row | {"share": row["outlier_slices"] / slices} for row in rows]


def _open_frame(inputs: StageInputs) -> _Merger:
    from qsmflow.dti.merging import Frame
    from qsmflow.io.dwi.provenance import acquired_noise
    from qsmflow.io.dwi.runs import DwiRun

    signal, gradients, scan, settings = read_signal(inputs)
    grid, noise = scan.image.grid, inputs["acquired_noise"] or acquired_noise(scan.image.path)
    with collecting():
        brain, scale = (
            moving_brain(inputs, scan, signal, gradients),
            read_jacobian(inputs, scan.image),
        )
        series = dti.Series(signal, gradients, brain, grid.spacing, noise=noise, noise_scale=scale)
        series = with_noise_model(series) if settings.detect_signed else series
    shift, axis = None, 0
    if "unwarping" in inputs:
        moves = read_unwarping(inputs).displacement.at(voxel_centres(*grid.lattice))
        moves = (grid.directions.T @ moves).reshape(3, *grid.array_shape).astype(np.float32)
        shift = moves[axis := int(np.abs(moves).sum((1, 2, 3)).argmax())]
    reference = DwiRun(scan, Path(inputs["dataset"]) if inputs["dataset"] else None)
    frame = Frame(series, grid.array_affine, shift)
    return _Merger(inputs, settings, reference, frame, grid.directions[:, axis])


def _rows_of(run: DwiRun, used: np.ndarray, rows: _Rows) -> _Rows:
    """A row for every volume of the file, even those that the fit leaves out."""
    known = dict(zip(np.flatnonzero(used).tolist(), rows, strict=False))
    whole = [known.get(n, {"bval": b}) for n, b in enumerate(run.scan.gradients.bvals)]
    return [{k: v for k, v in r.items() if not np.isnan(v)} | {"run": run.path.name} for r in whole]


def _earlier_rows(inputs: StageInputs, merger: _Merger) -> _Rows:
    """The reference's rows, from the table of its motion if there is one."""
    from qsmflow.io.files.tsv import read_table

    table = read_table(Path(path), list(COLUMNS)) if (path := inputs["confounds"]) else None
    rows = [{k: float(v) for k, v in r.items() if v != "n/a"} for r in (table or {}).values()]
    return _rows_of(merger.reference, np.ones(len(rows), bool), rows)


def _measure(rows: _Rows, slices: int) -> None:
    """The figures of motion, over all runs. The reference's brain has that many `slices`."""
    shares = [r.get("share", r["outlier_slices"] / slices) for r in rows if "outlier_slices" in r]
    for name, values in (
        ("mean_fd", [r["framewise_displacement"] for r in rows if "framewise_displacement" in r]),
        ("mean_displacement", [r["displacement"] for r in rows if "displacement" in r]),
        ("outlier_fraction", shares),
    ):
        if values:
            measured(name, np.mean(values))


def _merge(inputs: StageInputs) -> StageResult:
    from qsmflow.dti.merging import PlacedRun, merge_runs
    from qsmflow.io.dwi.gradient_table import write_bvals, write_bvecs
    from qsmflow.io.dwi.runs import volumes_to_merge
    from qsmflow.io.files.atomic import write_json
    from qsmflow.io.files.tsv import tsv_bytes

    merger = _open_frame(inputs)
    reference, series, settings = merger.reference, merger.frame.series, merger.settings
    others, grid = _other_runs(inputs, settings, reference.root), reference.scan.image.grid
    _check_echo_times([reference, *others])
    noise = dti.estimate_signal_noise(series)
    stretch = np.ones(grid.array_shape, "f4") if series.noise_scale is None else series.noise_scale
    runs = {reference: PlacedRun(series.signal, series.gradients, noise, stretch)}
    rows = _earlier_rows(inputs, merger)
    chosen = volumes_to_merge([reference, *others], settings.max_b)[1:]
    for run, used in zip(others, chosen, strict=True):
        try:
            with collecting() as found:
                runs[run], own = merger.placed(run, used)
        except InputError as error:
            report(RUN_LEFT_OUT, path=run.path, reason=str(error).rstrip("."))
            own = []
        else:
            # Most findings count volumes, and name no file.
            found.messages = [
                reworded(m, f"In the run {run.path.name}: {m}") for m in found.messages
            ]
            found.corrections = {
                f"{switch} {run.path.name}": f"In the run {run.path.name}: {sentence}"
                for switch, sentence in found.corrections.items()
            }
            report_again(found)
        rows += _rows_of(run, used, own)
    _measure(rows, int(series.mask.any((1, 2)).sum()))
    signal, gradients, weights, gains = merge_runs(list(runs.values()), settings)
    about = {n: {"Description": d} | ({"Units": u} if u else {}) for n, (d, u) in COLUMNS.items()}
    outputs = {
        "run_lengths": list(weights.lengths),
        "run_weights": weights.weights,
        "run_noise": weights.noise_scales,
        "dwi": signal,
        "bval": partial(write_bvals, gradients),
        "bvec": partial(write_bvecs, gradients, grid),
        "noise": noise,
        "confounds": lambda path: path.write_bytes(tsv_bytes([*COLUMNS, *_RUN_COLUMN], rows)),
        "columns": lambda path: write_json(path, about | _RUN_COLUMN),
    }
    record = {
        "Runs": [run.path.name for run in runs],
        "Volumes": list(weights.lengths),
        "Gains": gains,
        "Noises": [run.noise for run in runs.values()],
        "Unwarped": merger.frame.shift is not None,
    }
    return StageResult(outputs, record=record, grid=grid)


def _sentence(record: Record, _summary: Record) -> str:
    first, *others = (
        f"{name} ({count} volumes)"
        for name, count in zip(record["Runs"], record["Volumes"], strict=True)
    )
    if not others:
        return f"No other run could be merged with {first}."
    field, stretch = (
        (" and corrected with the same field", ", and towards the run that the field had stretched there")
        if record["Unwarped"]
        else ("", "")
    )  # fmt: skip
    return (
        f"The run {first} was merged with {' and '.join(others)}. Each further run was treated "
        f"alike for motion, aligned rigidly with the first{field}, all in one interpolation, and its "
        f"directions were rotated. The runs were divided by gains of {listed(record['Gains'])}. Each "
        f"voxel's fit was weighted by the runs' noise{stretch}."
    )


_OWN_INPUTS = (*p.OTHER_RUNS, p.DATASET)
_TAKES = (
    SERIES | CORRECTED | UNWARPED | {product.name: product for product in _OWN_INPUTS}
    | {"mask": p.BRAIN_MASK, "neighbours": p.NEIGHBOURS}
    | {"acquired_noise": p.ACQUIRED_NOISE, "confounds": p.CONFOUNDS}
)  # fmt: skip
MERGING = Stage(
    key="Merging",
    purpose="merge further diffusion runs with a corrected series",
    node="merge_runs",
    run=_merge,
    takes=_TAKES,
    optional=tuple(name for name in _TAKES if name not in ("dwi", "other_dwi")),
    gives={**RUN_WEIGHTS, **MOTION.gives},
    section=ParameterSection(
        "Diffusion runs", SWITCH, Parameters,
        switch="fit one tensor to a session's runs, or to those with one MultipartID",
    ),
    shared_settings={**MOTION.shared_settings, "correct_motion": "dti_correct_motion"},
    scheduling=Scheduling(if_setting=SWITCH, own_inputs=_OWN_INPUTS, volumes=50, per_volume=4),
    presentation=Presentation(sentence=_sentence),
)  # fmt: skip
