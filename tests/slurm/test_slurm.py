"""Against a real Slurm: `make test-slurm` starts one."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests import scans
from tests.scans import run_app, succeeded

pytestmark = pytest.mark.skipif(
    not os.environ.get("QSMFLOW_TEST_SLURM"), reason="`make test-slurm` runs these"
)


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slurm") / "it's a study"
    for label, gain in (("01", 1), ("02", 2), ("03", 3)):
        noise = np.random.default_rng(gain).normal(0, gain, scans.small_signal().shape)
        signal = scans.small_signal() * (1 + 0.005j * noise)
        scans.write_gre(folder / "bids", signal, stem=f"sub-{label}")
    return succeeded(run_app(folder))


def assert_equal_to(local, out, subjects):
    paths = [path for label in subjects for path in local.out.glob(f"sub-{label}/anat/*.nii.gz")]
    assert len(paths) == 5 * len(subjects)
    for path in paths:
        assert np.array_equal(scans.load(out / path.relative_to(local.out)), scans.load(path))


def test_the_job_array(tmp_path, local):
    script, out = scans.REPOSITORY / "workflows/slurm_array.sh", tmp_path / "the output"
    request = ["--wait", "--array=0-2", "--cpus-per-task=1", "--mem=1G"]
    environment = os.environ | {"QSMFLOW": str(Path(sys.executable).with_name("qsmflow"))}
    command = ["sbatch", *request, script, local.out.with_name("bids"), out]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, timeout=300)
    assert_equal_to(local, out, ["01", "02", "03"])


def test_nipypes_plugin_asks_for_each_stages_needs(tmp_path, local):
    plugin = scans.REPOSITORY / "workflows/slurm_plugin.yml"
    flags = ["--use-plugin", plugin, "--participant-label", "01", "02", "--omp-nthreads", 1]
    result = succeeded(run_app(tmp_path, *flags, bids=local.out.with_name("bids")))
    assert_equal_to(local, result.out, ["01", "02"])
    jobs = subprocess.check_output(["scontrol", "--oneliner", "show", "jobs"], text=True)
    requests = re.findall(r"JobName=invert.*CPUs/Task=1 .*MinMemoryNode=(\d+)M", jobs)
    assert len(requests) == 2 and all(450 < int(memory) < 600 for memory in requests)
