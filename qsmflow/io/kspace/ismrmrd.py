"""ISMRMRD files: Cartesian or with a stored trajectory, 2-D multi-slice or 3-D, any echoes."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from qsmflow.errors import InputError
from qsmflow.io.arrays import refusing_damage
from qsmflow.io.grid import Grid
from qsmflow.io.kspace.raw_scan import RawScan, unplaced_grid
from qsmflow.io.kspace.settings import KSpaceSettings
from qsmflow.io.kspace.trajectory import in_cycles_per_pixel
from qsmflow.io.limits import require_memory
from qsmflow.qsm.field import PROTON_MHZ_PER_TESLA
from qsmflow.recon.kspace import KSpace

# Flags are numbered from 1.
_NOISE, _CALIBRATION_ONLY, _CALIBRATION_AND_IMAGING, _REVERSED = 19, 20, 21, 22
_NOT_IMAGING = (_NOISE, 23, 24, 26, 27, 28, 29, 30, 31)  # navigators, dummies and corrections
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0])


def _has(heads: np.ndarray, *flags: int) -> np.ndarray:
    return heads["flags"] & np.uint64(sum(1 << (flag - 1) for flag in flags)) != 0


class _Header:
    def __init__(self, xml: bytes | str) -> None:
        try:
            self._root = ElementTree.fromstring(xml)
        except ElementTree.ParseError as error:
            raise ValueError("its XML header is damaged") from error

    def texts(self, path: str) -> list[str]:
        found = self._root.findall("/".join(f"{{*}}{name}" for name in path.split("/")))
        return [(element.text or "").strip() for element in found]

    def numbers(self, path: str) -> list[float]:
        return list(map(float, self.texts(path)))

    def space(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Matrix and field of view."""
        matrix, extent = (
            np.array([self.numbers(f"encoding/{name}/{part}/{axis}")[0] for axis in "xyz"])
            for part in ("matrixSize", "fieldOfView_mm")
        )
        return matrix.astype(int), extent


@dataclass(frozen=True, eq=False)
class _Encoding:
    """The grid that is reconstructed, which may be wider than the one that is kept."""

    shape: tuple[int, ...]
    kept: tuple[int, ...]
    voxel_size: np.ndarray
    centre: np.ndarray
    cartesian: bool


def _encoding_of(header: _Header, heads: np.ndarray, given: KSpaceSettings) -> _Encoding:
    (encoded, encoded_extent), (kept, extent) = (
        header.space("encodedSpace"),
        header.space("reconSpace"),
    )
    kind, dimensions = header.texts("encoding/trajectory")[0], 3 if encoded[2] > 1 else 2
    cartesian = kind == "cartesian"
    if not cartesian and heads["trajectory_dimensions"].min() < 2:
        raise ValueError(f"its '{kind}' readouts have no stored trajectory")
    size = extent / kept
    shape = np.rint(encoded_extent / size).astype(int)
    if not cartesian:  # of a stack, only the third axis is on a grid
        stored = min(int(heads["trajectory_dimensions"].min()), 3)
        shape[:stored] = kept[:stored]
    if given.matrix and not cartesian:
        shape = kept = np.array((*given.matrix, 1)[:3])
    centre = [
        next(
            iter(header.numbers(f"encoding/encodingLimits/kspace_encoding_step_{n}/center")),
            encoded[n] // 2,
        )
        for n in (1, 2)
    ]
    return _Encoding(
        tuple(shape[:dimensions].tolist()),
        tuple(np.minimum(kept, shape)[:dimensions].tolist()),
        np.array(given.voxel_size or size),
        np.array(centre),
        cartesian,
    )


def _readout(record: Any, encoding: _Encoding) -> tuple[np.ndarray, np.ndarray]:
    """Samples (coils, n) and their positions (n, axes), in steps of the grid if Cartesian."""
    head, dimensions = record["head"], len(encoding.shape)
    count = int(head["number_of_samples"])
    samples = record["data"].view(np.complex64).reshape(head["active_channels"], count)
    steps = np.array([head["idx"][f"kspace_encode_step_{n}"] for n in (1, 2)]) - encoding.centre
    points = np.zeros((count, 3))
    if encoding.cartesian:
        along = np.arange(count)[:: -1 if _has(head, _REVERSED) else 1]
        points[:, 0], points[:, 1:] = along - (int(head["center_sample"]) or count // 2), steps
    else:
        stored = record["traj"].reshape(count, -1)[:, :dimensions]
        points[:, 2] = steps[1]  # a stack of 2-D trajectories
        points[:, : stored.shape[1]] = stored
    keep = slice(int(head["discard_pre"]), count - int(head["discard_post"]))
    return samples[:, keep], points[keep, :dimensions]


def _echo(
    records: np.ndarray, encoding: _Encoding, path: Path, units: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """One echo's samples, and its trajectory in cycles per pixel."""
    parts = [_readout(record, encoding) for record in records]
    samples, points = (
        np.concatenate([p[0] for p in parts], 1),
        np.concatenate([p[1] for p in parts]),
    )
    shape = np.array(encoding.shape)
    if not encoding.cartesian:
        stored = min(int(records["head"]["trajectory_dimensions"][0]), len(shape))
        scaled = in_cycles_per_pixel(points[:, :stored], path, units, encoding.shape[:stored])[0]
        return samples, np.hstack([scaled, points[:, stored:] / shape[stored:]])
    inside = ((points >= -(shape // 2)) & (points < shape - shape // 2)).all(1)
    flat = np.ravel_multi_index(tuple((points[inside] + shape // 2).astype(int).T), encoding.shape)
    distinct, group, counts = np.unique(flat, return_inverse=True, return_counts=True)
    averaged = np.zeros((len(distinct), len(samples)), np.complex64)
    np.add.at(averaged, group, samples[:, inside].T)
    return averaged.T / counts, (
        np.stack(np.unravel_index(distinct, encoding.shape), 1) - shape // 2
    ) / shape


def _kspace(
    records: np.ndarray, encoding: _Encoding, whiten: np.ndarray, path: Path, units: str | None
) -> KSpace:
    contrast = records["head"]["idx"]["contrast"]
    echoes = [_echo(records[contrast == n], encoding, path, units) for n in np.unique(contrast)]
    trajectory = echoes[0][1]
    if any(
        points.shape != trajectory.shape or not np.allclose(points, trajectory, atol=1e-5)
        for _, points in echoes
    ):
        raise InputError(
            f"{path}: its echoes are sampled at different points. Save each to a file of its own."
        )
    spacing = encoding.voxel_size[: len(encoding.shape)].tolist()
    return KSpace(
        np.stack([whiten @ samples for samples, _ in echoes]), trajectory, encoding.shape, spacing
    )


def _whitening(noise: np.ndarray, coils: int) -> np.ndarray:
    """The mixing of the coils that makes their noise independent and equal, at its mean level."""
    if not len(noise):
        return np.eye(coils, dtype=np.complex64)
    samples = np.concatenate(
        [record["data"].view(np.complex64).reshape(coils, -1) for record in noise], 1
    )
    variances, vectors = np.linalg.eigh(samples.astype(complex) @ samples.conj().T)
    if variances[0] <= 1e-8 * variances[-1]:
        return np.eye(coils, dtype=np.complex64)
    return (vectors * np.sqrt(variances.mean() / variances) @ vectors.conj().T).astype(np.complex64)


def _grid_of(firsts: np.ndarray, encoding: _Encoding, path: Path) -> tuple[Grid, list[int]]:
    """The grid from each slice's first readout, and the order of the slices along it."""
    shape, size = (*encoding.kept, len(firsts))[:3], encoding.voxel_size.copy()
    axes = _LPS_TO_RAS @ np.stack(
        [firsts[0][f"{name}_dir"] for name in ("read", "phase", "slice")], 1
    )
    if abs(np.linalg.det(axes)) < 0.5:
        return unplaced_grid(shape, tuple(size)), list(range(len(firsts)))
    positions = firsts["position"] @ _LPS_TO_RAS
    order = np.argsort(positions @ axes[:, 2])
    centre = np.array([*encoding.kept, 0][:3]) // 2
    if len(firsts) > 1:
        gaps = np.diff(positions[order], axis=0)
        size[2] = np.linalg.norm(gaps[0])
        if not size[2] or np.abs(gaps - size[2] * axes[:, 2]).max() > 0.02 * size[2]:
            raise InputError(
                f"{path}: its slices are not one evenly spaced stack. Save each stack alone."
            )
    affine = np.eye(4)
    affine[:3, :3] = axes * size
    affine[:3, 3] = positions[order[0]] - affine[:3, :3] @ centre
    return Grid(shape, affine), order.tolist()


def _load(path: Path, group: str | None) -> tuple[_Header, np.ndarray]:
    import h5py

    require_memory(4 * path.stat().st_size, f"Reading {path}")
    with h5py.File(path, "r") as file:
        names = [
            name
            for name, item in file.items()
            if isinstance(item, h5py.Group) and {"xml", "data"} <= set(item)
        ]
        if len(names) != 1 and group not in names:
            raise InputError(
                f"{path} has {len(names)} ISMRMRD datasets {names}. Choose one with --data-name."
            )
        dataset = file[group if group in names else names[0]]
        return _Header(dataset["xml"][0]), dataset["data"][()]


def read_ismrmrd(path: Path, given: KSpaceSettings) -> RawScan:
    with refusing_damage(path, "ISMRMRD"):
        header, everything = _load(path, given.data_name)
        records = everything[~_has(everything["head"], *_NOT_IMAGING)]
        heads = records["head"]
        counters = {name: heads["idx"][name] for name in ("repetition", "phase", "set")}
        for name, values in (counters | {"encoding space": heads["encoding_space_ref"]}).items():
            if len(np.unique(values)) > 1:
                raise InputError(
                    f"{path} has more than one {name}. Save each to a file of its own."
                )
        encoding = _encoding_of(header, heads, given)
        whiten = _whitening(
            everything[_has(everything["head"], _NOISE)], int(heads["active_channels"][0])
        )
        # A separate reference scan has another contrast, so it serves the sensitivities only.
        separate = header.texts("encoding/parallelImaging/calibrationMode") in (
            ["separate"],
            ["external"],
        )
        reference = (
            _has(heads, _CALIBRATION_ONLY) & ~_has(heads, _CALIBRATION_AND_IMAGING) & separate
        )
        numbers, firsts = np.unique(heads["idx"]["slice"], return_index=True)
        if len(numbers) > 1 and len(encoding.shape) == 3:
            raise InputError(f"{path} has several 3-D slabs. Save each to a file of its own.")
        grid, order = _grid_of(heads[firsts], encoding, path)
        slices = []
        for number in numbers[order]:
            here, how = (
                heads["idx"]["slice"] == number,
                (encoding, whiten, path, given.trajectory_units),
            )
            calibration = (
                _kspace(records[here & reference], *how) if (here & reference).any() else None
            )
            slices.append(
                replace(_kspace(records[here & ~reference], *how), calibration=calibration)
            )
        times = [time / 1000 for time in header.numbers("sequenceParameters/TE")]
        tesla = [
            hz / 1e6 / PROTON_MHZ_PER_TESLA
            for hz in header.numbers("experimentalConditions/H1resonanceFrequency_Hz")
        ]
        tesla += header.numbers("acquisitionSystemInformation/systemFieldStrength_T")
    contrasts = np.unique(heads["idx"]["contrast"][~reference]).tolist()
    times = [times[n] for n in contrasts] if len(times) > contrasts[-1] else []
    return RawScan(slices, grid, [], times, next((value for value in tesla if value > 0), None))
