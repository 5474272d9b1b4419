"""What a shared cluster does to a run, with real processes."""

import json
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path

import nibabel as nib
import psutil
import pytest

from qsmflow.compute.folders import kernel_folders
from tests import scans
from tests.scans import Result, assert_refused, assert_same, run_app, succeeded, write_gre

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="they use Linux's own calls")
ENDLESS = ("--inversion-tolerance", 0, "--inversion-max-iterations", 10**7)


def start(folder, *flags, before="", python=sys.executable, **details):
    """`before` is Python that runs in the process ahead of the command."""
    script = f"{before}\nimport sys\nfrom qsmflow.cli.app import main\nsys.exit(main())"
    words = [python, "-c", script, folder / "bids", folder / "out", "participant", *flags]
    return subprocess.Popen(
        list(map(str, words)), stderr=subprocess.PIPE, stdout=subprocess.PIPE, text=True, **details
    )


def finish(process, folder):
    printed, log = process.communicate(timeout=300)
    return Result(process.returncode, log, printed, folder / "out")


def wait_until(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_eight_jobs_share_one_output_and_one_work_folder(tmp_path, clean_run):
    signs = {f"0{n}": n % 2 for n in range(1, 7)}
    for label, conjugate in signs.items():
        signal = scans.small_signal()
        write_gre(tmp_path / "bids", signal.conj() if conjugate else signal, stem=f"sub-{label}")
    jobs = [start(tmp_path, "--participant-label", label) for label in (*signs, "01", "01")]
    result = [succeeded(finish(job, tmp_path)) for job in jobs][-1]
    for label, conjugate in signs.items():
        chi = scans.load(result.out / f"sub-{label}/anat/sub-{label}_Chimap.nii.gz")
        assert scans.difference(-chi if conjugate else chi, clean_run.image()) < 0.01
        assert "</html>" in (result.out / f"sub-{label}.html").read_text()
    assert json.loads((result.out / "dataset_description.json").read_text())
    assert not list(result.out.rglob("*.partial"))


def test_two_datasets_with_the_same_names_share_a_work_folder(tmp_path, clean_run):
    folders = tmp_path / "a", tmp_path / "b"
    write_gre(folders[0] / "bids")
    write_gre(folders[1] / "bids", scans.small_signal().conj())
    jobs = [start(folder, "-w", tmp_path / "work") for folder in folders]
    first, second = (succeeded(finish(*pair)) for pair in zip(jobs, folders, strict=True))
    assert_same(first, clean_run)
    assert scans.difference(-second.image(), clean_run.image()) < 0.01


@pytest.mark.parametrize(
    ("victim", "number", "words"),
    [
        ("worker", signal.SIGKILL, "was killed"),
        ("command", signal.SIGTERM, "Run the same command again"),
        ("command", signal.SIGKILL, ""),
    ],
)
def test_a_kill_in_the_middle_of_a_solve(tmp_path, clean_run, victim, number, words):
    write_gre(tmp_path / "bids")
    job = start(tmp_path, *ENDLESS)
    wait_until(lambda: list(tmp_path.glob("out/work/**/invert/_0x*_unfinished.json")))
    (worker,) = psutil.Process(job.pid).children()
    os.kill(worker.pid if victim == "worker" else job.pid, number)
    result = finish(job, tmp_path)  # the pipes close only once the worker has gone too
    assert result.status != 0 and words in result.log and not result.names()
    (field,) = tmp_path.glob("out/work/**/local_field.nii")
    written = field.stat().st_mtime_ns
    assert_same(run_app(tmp_path), clean_run)
    assert field.stat().st_mtime_ns == written


def test_a_killed_worker_does_not_hang_the_multiproc_plugin(tmp_path):
    write_gre(tmp_path / "bids")
    job = start(tmp_path, *ENDLESS, "--use-plugin", "MultiProc")
    wait_until(lambda: list(tmp_path.glob("out/work/**/invert/_0x*_unfinished.json")))
    for worker in psutil.Process(job.pid).children():
        worker.kill()
    result = finish(job, tmp_path)
    assert result.status == 1 and "0 of 1 scans" in result.log


SPAWNING = """
import multiprocessing
spawn = multiprocessing.get_context("spawn")
multiprocessing.get_context = lambda method=None: spawn
"""


@pytest.mark.parametrize("flags", [(), ("--use-plugin", "MultiProc", "--nprocs", 1)])
def test_spawned_processes_print_what_forked_ones_do(tmp_path, clean_run, flags):
    write_gre(tmp_path / "bids")
    result = finish(start(tmp_path, *flags, before=SPAWNING), tmp_path)
    assert_same(result, clean_run)
    assert not result.printed
    assert result.log.splitlines()[-2:-1] == clean_run.log.splitlines()[-2:-1] == ["sub-01: done"]
    assert len(result.log.splitlines()) <= len(clean_run.log.splitlines())


def test_a_spawned_scans_warnings_are_printed_once_and_as_warnings(tmp_path):
    folder = write_gre(tmp_path / "bids")
    for path in folder.glob("*phase*.gz"):
        phase = scans.load(path)
        phase[0, 0, 0] = float("nan")
        scans.save(path, phase)
    forked = succeeded(run_app(tmp_path, "-w", tmp_path / "other work"))
    assert "warning: " in forked.log
    spawned = finish(start(tmp_path, before=SPAWNING), tmp_path)
    assert spawned.log == re.sub("Compiling kernels.*\n", "", forked.log)


HALF_A_WRITE = """
import os
from qsmflow.io.bids import derivatives

def write_half(source, target, compressed):
    target.write_bytes(b"half")
    {}

derivatives.copy_image = write_half
"""


@pytest.mark.parametrize(
    ("mishap", "words"),
    [
        ("os.kill(os.getpid(), 9)", "was killed"),
        ("os.kill(os.getpid(), 15)", "ended unexpectedly"),
        ("open('/dev/full', 'wb', 0).write(b'x')", "No space left"),
    ],
)
def test_a_write_that_is_cut_short_leaves_the_former_maps(tmp_path, clean_run, mishap, words):
    write_gre(tmp_path / "bids")
    former = succeeded(run_app(tmp_path, "--inversion", "tkd"))
    maps = {path: path.read_bytes() for path in former.out.glob("sub-01/anat/sub-*")}
    result = finish(start(tmp_path, before=HALF_A_WRITE.format(mishap)), tmp_path)
    assert result.status == 1 and words in result.log and "Traceback" not in result.log
    assert {path: path.read_bytes() for path in former.out.glob("sub-01/anat/sub-*")} == maps
    assert_same(run_app(tmp_path), clean_run)
    assert not list(former.out.rglob("*.partial"))


def test_a_work_folder_that_runs_out_of_room(tmp_path, clean_run):
    write_gre(tmp_path / "bids")
    small_files = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (10**5, 10**5))"
    result = finish(start(tmp_path, before=small_files), tmp_path)
    assert result.status == 1 and "room" in result.log and not result.names()
    assert_same(run_app(tmp_path), clean_run)


STRANGER = {"user": 54321, "group": 54321, "extra_groups": []}
LIBRARIES = sysconfig.get_path("purelib")


def python_for_strangers():
    """Ours may lie in root's home, and then the system's of the same version has to do."""
    for python in (
        os.path.realpath(sys.executable),
        f"/usr/bin/python{sysconfig.get_python_version()}",
    ):
        check = ["test", "-x", python, "-a", "-r", scans.__file__, "-a", "-r", LIBRARIES]
        if subprocess.run(check, **STRANGER).returncode == 0:
            return python
    return pytest.skip("other users cannot read this installation")


@pytest.mark.skipif(os.getuid() != 0, reason="only root can become another user")
def test_an_unknown_user_with_nothing_writable_but_the_output(clean_run):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_gre(folder / "bids")
        shutil.copytree(kernel_folders()[0], folder / "kernels")
        for path in (folder, *folder.rglob("*")):
            path.chmod(0o555)
        for path in (folder / "out", folder / "tmp"):
            path.mkdir()
            os.chown(path, 54321, 54321)
        environment = {
            "HOME": name, "TMPDIR": f"{name}/tmp", "QSMFLOW_SHIPPED_KERNELS": f"{name}/kernels",
            "NUMBA_CPU_NAME": "", "PYTHONPATH": f"{scans.REPOSITORY}:{LIBRARIES}",
        }  # fmt: skip
        job = start(folder, python=python_for_strangers(), **STRANGER, env=environment, cwd=name)
        assert_same(result := finish(job, folder), clean_run)
        assert "arning" not in result.log
        assert (folder / "tmp/qsmflow-54321").is_dir()


def test_nothing_tries_the_network(tmp_path):
    write_gre(tmp_path / "bids")
    scans.write_dwi(tmp_path / "bids")
    trap = (
        "import os, sys\n"
        "calls = ('socket.connect', 'socket.getaddrinfo', 'socket.gethostbyname', 'socket.sendto')\n"
        "sys.addaudithook(lambda event, _: event in calls and os._exit(77))"
    )
    environment = {k: v for k, v in os.environ.items() if "NO_ET" not in k}
    succeeded(finish(start(tmp_path, before=trap, env=environment), tmp_path))


def test_threads_and_memory_follow_the_jobs_limits(tmp_path):
    def confine():
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))

    doctor = [Path(sys.executable).with_name("qsmflow-tool"), "doctor"]
    printed = subprocess.check_output(doctor, preexec_fn=confine, text=True)
    assert "threads: 1\n" in printed and "2,048 MB" in printed

    for path in list(write_gre(tmp_path / "bids").glob("*.gz")):
        header = nib.load(path).header
        header.set_data_shape((400, 400, 300))
        path.unlink()
        with path.with_suffix("").open("wb") as file:
            header.write_to(file)
            file.truncate(2 * 10**8)
    assert_refused(finish(start(tmp_path, preexec_fn=confine), tmp_path), "2,048 MB are allowed")


def test_a_run_past_mem_mb_is_refused(tmp_path):
    write_gre(tmp_path / "bids")
    assert_refused(run_app(tmp_path, "--mem-mb", 100), "100 MB are allowed")


def test_one_of_a_thousand_subjects_is_all_that_is_looked_at(tmp_path):
    write_gre(tmp_path / "bids")
    for n in range(1000):
        (tmp_path / f"bids/sub-other{n}/anat").mkdir(parents=True)
    trap = (
        "import os, sys\n"
        "calls = ('open', 'os.listdir', 'os.scandir')\n"
        "sys.addaudithook(lambda e, a: e in calls and 'sub-other' in str(a[0]) and os._exit(77))"
    )
    job = start(tmp_path, "--participant-label", "01", "--dry-run", before=trap)
    assert "1 of 1 scans are ready" in succeeded(finish(job, tmp_path)).printed


def test_scans_share_the_processors(tmp_path, monkeypatch):
    from qsmflow.cli import participant

    plans = []

    def note(jobs, workers, memory, finished):
        plans.append((workers, jobs[0].workflow.get_node("qsm_wf.invert").inputs.num_threads))

    monkeypatch.setattr(participant, "run_locally", note)
    for label in "12":
        write_gre(tmp_path / "bids", stem=f"sub-{label}")
    for flags in ((), ("--omp-nthreads", 4), ("--mem-mb", 900)):
        run_app(tmp_path, "--nprocs", 4, *flags)
    assert plans == [(2, 2), (1, 4), (1, 4)]


def test_a_locale_with_only_ascii(tmp_path):
    write_gre(tmp_path / "bids")
    job = start(tmp_path, "--dry-run", env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert "4, 9, 14 ms" in succeeded(finish(job, tmp_path)).printed
