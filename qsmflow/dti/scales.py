"""One model of the scale of each volume, and of each slice, of a diffusion series.

    log S(volume, point) = tissue(b, direction; point) + drift + run's gain + volume's or slice's loss

Tissue is a Gaussian process over b and the direction, so all volumes predict each one, with or without
shells. All scales are natural logarithms.
"""

from dataclasses import dataclass

import numpy as np

from qsmflow.dti.gradients import Gradients

DEVIATIONS = 4.0  # standard errors, from which a scale counts as changed
LEAST_CHANGE = 0.05  # of a gain; a real head that moves by 5 mm mimics 0.02 to 0.04
_LEVEL_ERROR = 0.006  # of a volume's scale, at least; nine real scans have 0.003 to 0.01
# A brain's median kurtosis is 0.6 to 1.1, and a phantom's 0. This is a mean and a standard deviation.
_KURTOSIS = (0.55, 0.25)
# What a rarer cause must gain over a commoner one, in χ². Half of it tells two explanations apart.
_RARER = 4.0


def tissue_terms(levels: np.ndarray, table: Gradients, anisotropy: float) -> tuple[np.ndarray, ...]:
    """The mean (volumes,) of tissue's log signal, and the terms (volumes, 14) that vary it.

    Each term is one standard deviation. `anisotropy` is that of the mean tensor over its size.
    """
    b, known = table.bvals, ~np.isnan(levels)
    weak = known & (b <= np.median(b[known & (b > b[known].min() + 0.1 * np.ptp(b[known]))]))
    x = b * max(-np.polyfit(b[weak], levels[weak], 1)[0], 0.1 / b.max())  # b times the diffusivity
    gx, gy, gz = table.directions.T
    shape = [gx * gy, gx * gz, gy * gz, (gx**2 - gy**2) / 2, (2 * gz**2 - gx**2 - gy**2) / 12**0.5]
    oriented = [anisotropy * size * term for size in (x, x**2 / 6) for term in shape]
    # The last term allows for the noise floor, and for all else that bends the decay at high b.
    isotropic = [1 + 0 * x, x, _KURTOSIS[1] * x**2 / 6, x**4 / 100]
    return _KURTOSIS[0] * x**2 / 6 - x, np.transpose(isotropic + oriented) * [9, 9, *[1] * 12]


def prediction_errors(
    logs: np.ndarray, used: np.ndarray, terms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By how much each of `logs` (volumes, points) exceeds what the other `used` ones predict.

    `terms` are in units of the noise, as is the second result, each error's variance.
    """
    packed = np.ascontiguousarray(np.packbits(used, axis=0).T)
    _, kinds = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)
    errors, variances = np.empty((2, *logs.T.shape), np.float32)
    for points in np.split(np.argsort(kinds), np.cumsum(np.bincount(kinds))[:-1]):
        rows = used[:, points[0]]
        weights = np.linalg.solve(terms[rows].T @ terms[rows] + np.eye(terms.shape[1]), terms.T)
        leverage, values = (terms * weights.T).sum(1), logs.T[points]
        own_share = np.where(rows, 1 - leverage, 1)
        errors[points] = (values - values[:, rows] @ weights.T[rows] @ terms.T) / own_share
        variances[points] = np.where(rows, 1 / own_share, 1 + leverage)
    return errors.T, variances.T


def logarithms(samples: np.ndarray) -> np.ndarray:
    """Of `samples` (volumes, points). Noise near zero is cut off at a twentieth of a volume's mean."""
    floor = 0.05 * np.nansum(abs(samples), 1, keepdims=True) / samples.shape[1]
    return np.log(np.maximum(samples, np.where(floor > 0, floor, np.nan)))


def _medians(values: np.ndarray) -> np.ndarray:
    rows = (row[~np.isnan(row)] for row in values)
    return np.array([np.median(row) if len(row) else np.nan for row in rows], float)


def volume_levels(logs: np.ndarray, table: Gradients) -> np.ndarray:
    """Each volume's brightness in tissue, from `logs` (volumes, points); NaN where unknown."""
    known = ~np.isnan(logs)
    if table[known.any(1)].why_no_tensor():
        return np.full(len(logs), np.nan)
    levels = _medians(logs - np.nansum(logs, 0) / np.maximum(known.sum(0), 1))
    # A median over tissues does not follow a tensor. The median of what tensors leave puts that right.
    terms = tissue_terms(levels, table, 1)[1] / _LEVEL_ERROR
    errors, variances = prediction_errors(logs - levels[:, None], known, terms)
    return levels + _medians(errors / variances)


@dataclass(frozen=True)
class Scales:
    """The causes of the volumes' scales, each (volumes,) and 0 where there is none."""

    drift: np.ndarray
    steps: np.ndarray  # from the volume before, where a run starts
    odd: np.ndarray  # of single volumes
    doubt: float  # by how much the gains differ under other causes that fit about as well

    @property
    def gains(self) -> np.ndarray:
        return self.drift + np.cumsum(self.steps)


def _select(
    gram: np.ndarray, match: np.ndarray, costs: np.ndarray, least: np.ndarray
) -> tuple[float, np.ndarray]:
    """Stepwise regression: the score and the sizes of the causes that gain more than they cost.

    `costs` (2, causes) are for a negative and a positive size, which must reach `least`.
    """
    chosen = np.zeros(len(match), bool)
    for _ in match:
        inverse = np.linalg.inv(gram[chosen][:, chosen])
        overlap = inverse @ gram[chosen]
        information = np.maximum(gram.diagonal() - (gram[chosen] * overlap).sum(0), 1e-3)
        sizes = (match - match[chosen] @ overlap) / information
        sizes[chosen], information[chosen] = inverse @ match[chosen], 1 / inverse.diagonal()
        cost = np.where(abs(sizes) < least, np.inf, np.where(sizes < 0, *costs))
        profit = (sizes**2 * information - cost) * np.where(chosen, -1, 1)
        if profit.max() <= 0:
            break
        chosen[profit.argmax()] ^= True
    return (sizes * match - cost)[chosen].sum(), sizes * chosen


def explain_levels(levels: np.ndarray, table: Gradients, runs: np.ndarray | None = None) -> Scales:
    """The fewest causes that explain the `levels`. If `runs` label the volumes, gains change only there."""
    count, known = len(levels), ~np.isnan(levels)
    time = np.linspace(0, 1, count)[:, None]
    causes = np.hstack([time, time * (time - 1), np.tri(count), np.eye(count)])
    # Runs mostly start at b = 0 and have two volumes or more. Faults of one volume mostly dim it.
    usual, b0 = DEVIATIONS**2, table.is_b0 & known
    starts = np.where(b0, usual - _RARER, usual + 2 * _RARER)
    starts[[0, 1, -1]] = np.inf
    if runs is not None:
        starts = np.where(np.r_[False, runs[1:] != runs[:-1]], 0, np.inf)
    dim = np.where(b0 & (b0.sum() == 1), np.inf, usual + _RARER)
    costs = np.array([np.r_[[usual + _RARER] * 2, starts, odd] for odd in (dim, dim + _RARER)])
    least = np.repeat([0, LEAST_CHANGE * (runs is None), 0], [2, count, count])
    sizes, seen = np.zeros(causes.shape[1]), causes[known]
    for _ in range(3):  # Until they are explained, the causes inflate the noise.
        mean, terms = (part[known] for part in tissue_terms(levels - causes @ sizes, table, 1))
        # The noise floor also differs between the directions.
        excess, prior = levels[known] - mean, terms @ terms.T + np.diag(terms[:, 3] / 10) ** 2
        rough = np.linalg.inv(prior / _LEVEL_ERROR**2 + np.eye(len(prior)))
        residuals = rough @ (excess - seen @ sizes) / np.sqrt(rough.diagonal())
        noise = max(_LEVEL_ERROR, np.median(abs(np.diff(residuals))))
        weighted = np.linalg.solve(prior + noise**2 * np.eye(len(prior)), seen)
        system = seen.T @ weighted, excess @ weighted
        _, sizes = best = _select(*system, costs, least)
    # The search is repeated without each cause that it chose, for an explanation that rivals it.
    banned = np.where(np.flatnonzero(sizes)[:, None] == np.arange(len(sizes)), np.inf, 0)
    found = [best, *(_select(*system, costs + ban, least) for ban in banned)]
    (score, sizes), shared = max(found, key=lambda one: one[0]), np.s_[: 2 + count]
    rivals = [seen[:, shared] @ (s - sizes)[shared] for r, s in found if r >= score - _RARER / 2]
    steps, odd = np.split(sizes[2:], 2)
    return Scales(causes[:, :2] @ sizes[:2], steps, odd, max(map(np.ptp, rivals)))
