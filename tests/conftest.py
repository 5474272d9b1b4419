import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import qsmflow.cli  # noqa: F401  (sets the environment that the commands run in)
from qsmflow.cli import participant
from qsmflow.workflows.execution import local
from tests import atlases, scans
from tests.findings.marks import (  # noqa: F401
    pytest_configure,
    pytest_pycollect_makeitem,
    pytest_runtest_call,
)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25,
    suppress_health_check=list(HealthCheck),
)  # fmt: skip
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def default_atlas(tmp_path_factory):
    """The phantom stands where the default atlas would be, so a plain --atlas fetches nothing."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TEMPLATEFLOW_HOME", str(home := tmp_path_factory.mktemp("templateflow")))
        atlases.write_as_default(home)
        yield home


@pytest.fixture(scope="session", autouse=True)
def warm_process(request, tmp_path_factory):
    """Each scan's process inherits the kernels and modules that this one has loaded by running two.

    That halves the time of a small run, which repays it only in a long list of tests.
    """

    def run_here(jobs, _workers, _memory, finished):
        for job in jobs:
            finished(job, local._run_here(job))

    if len(request.session.items) > 200:
        scans.write_gre((folder := tmp_path_factory.mktemp("warm")) / "bids")
        scans.write_dwi(folder / "bids")
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(participant, "run_locally", run_here)
            scans.succeeded(scans.run_app(folder))


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("QSMFLOW_TEST_DATA")
    if not folder:
        pytest.skip("QSMFLOW_TEST_DATA is unset, so there are no real scans")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def clean_run(tmp_path_factory):
    """The default run on the small scan, which other inputs must reproduce."""
    scans.load_kernels()
    folder = tmp_path_factory.mktemp("clean")
    scans.write_gre(folder / "bids")
    result = scans.run_app(folder)
    assert result.status == 0, result.log
    return result
