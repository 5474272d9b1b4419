import numpy as np
import pytest
from qsm_ci import qsm_eval
from skimage.metrics import structural_similarity

from qsmflow import qsm
from tests import scans


@pytest.fixture
def maps():
    head = scans.small_head()
    truth = (head.chi - head.chi[head.brain].mean(dtype=float)) * head.brain
    chi = 0.9 * truth + np.random.default_rng(0).normal(0, 0.01, truth.shape)
    return (chi - chi[head.brain].mean()) * head.brain, truth, head.brain


def test_measures_agree_with_qsm_ci_and_scikit_image(maps):
    chi, truth, mask = maps
    scores = qsm.compare(chi + 5, truth, mask)
    assert scores["nrmse_percent"] == pytest.approx(qsm_eval.nrmse_challenge(*maps)[0])
    assert scores["hfen_percent"] == pytest.approx(qsm_eval.hfen(*maps))
    assert scores["xsim"] == pytest.approx(qsm_eval.xsim(*maps))
    assert scores["correlation"] == pytest.approx(qsm_eval.correlation(*maps))
    _, local = structural_similarity(
        chi,
        truth,
        data_range=np.ptp(truth[mask]),
        gaussian_weights=True,
        use_sample_covariance=False,
        full=True,
    )
    assert scores["ssim"] == pytest.approx(local[mask].mean(), abs=1e-3)
    assert scores["rmse_ppm"] == pytest.approx(np.hypot(0.01, 0.1 * truth[mask].std()), rel=0.03)


def test_mutual_information_of_correlated_gaussians():
    x, noise = np.random.default_rng(0).normal(size=(2, 80, 80, 80))
    found = qsm.compare(x + noise, x, np.ones(x.shape))["mutual_information_bits"]
    assert found == pytest.approx(0.5, abs=0.02)


def test_region_means(maps):
    labels = scans.small_head().labels
    regions = {region["label"]: region for region in qsm.compare(*maps, labels)["regions"]}
    assert regions[7]["true_mean_ppm"] - regions[4]["true_mean_ppm"] == pytest.approx(0.18)
    assert regions[7]["mean_ppm"] - regions[4]["mean_ppm"] == pytest.approx(0.162, abs=0.004)
    assert regions[7]["voxels"] == (labels == 7).sum()
