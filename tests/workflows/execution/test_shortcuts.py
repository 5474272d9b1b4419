"""The shortcuts that save time and disk must not change what a user gets."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from qsmflow.findings import collecting, corrected, warn
from qsmflow.interfaces.transient import mark_transient
from qsmflow.io.files import read_cache
from qsmflow.workflows.execution import local
from tests import scans


def test_a_refused_input_does_not_wait_for_the_compiler_or_pydicom(tmp_path):
    next(scans.write_gre(tmp_path / "bids").glob("*phase*.gz")).write_bytes(b"")
    script = (
        "import sys; from qsmflow.cli.app import main; "
        "print(main(), bool({'numba', 'pydicom'} & set(sys.modules)))"
    )
    words = [sys.executable, "-c", script, tmp_path / "bids", tmp_path / "out", "participant"]
    assert subprocess.run(words, capture_output=True, text=True).stdout.split() == ["1", "False"]


def test_a_changed_file_or_setting_is_read_again(tmp_path):
    path = tmp_path / "file"
    path.write_text("one")

    def read(settings):
        return read_cache.read_once([path], settings, lambda: (path.read_text(), settings))

    with read_cache.enabled():
        assert [read("same"), read("other")] == [("one", "same"), ("one", "other")]
        path.write_text("three")
        assert read("other") == ("three", "other")
    read_cache.clear()


def test_a_cached_read_reports_its_findings_again(tmp_path):
    def read():
        warn("doubt")
        corrected("switch", "sentence")

    with read_cache.enabled(), collecting() as first:
        read_cache.read_once([tmp_path], None, read)
    with collecting() as second:
        read_cache.read_once([tmp_path], None, pytest.fail)
    assert first == second and (second.warnings, list(second.corrections)) == (
        ["doubt"],
        ["switch"],
    )


def test_quick_stages_are_not_deleted_under_another_command(tmp_path):
    job = SimpleNamespace(name="scan", workflow=SimpleNamespace(base_dir=tmp_path, name="scan"))
    (node := tmp_path / "scan" / "read").mkdir(parents=True)
    mark_transient(node)
    with ThreadPoolExecutor(1) as other, local.work_folder_lock(job):
        other.submit(local.remove_work, job, everything=False).result(timeout=30)
        assert node.exists()
    local.remove_work(job, everything=False)
    assert not node.exists()
