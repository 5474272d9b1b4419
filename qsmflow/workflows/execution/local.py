"""Run jobs side by side, each in a process of its own, so that none can take down the rest."""

import logging
import multiprocessing
import os
import shutil
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from logging.handlers import QueueHandler
from multiprocessing.connection import Connection, wait
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from nipype.pipeline.engine.utils import load_resultfile

from qsmflow.compute.allocator import return_freed_memory
from qsmflow.compute.kernel import load_compiler
from qsmflow.compute.threads import lend_threads, limit_threads
from qsmflow.interfaces.failures import ERROR_FILE
from qsmflow.interfaces.transient import transient_folders
from qsmflow.io.files import read_cache
from qsmflow.io.files.locks import holding
from qsmflow.stages.dti.motion import MOTION
from qsmflow.stages.dti.tensors import DENOISE
from qsmflow.stages.qsm.mapping import READ
from qsmflow.workflows.execution.compiling_ahead import compile_inversion, method_to_compile
from qsmflow.workflows.jobs.job import Job

logger = logging.getLogger("qsmflow")


def start_method() -> str:
    """A forked process need not import the libraries or load the compiler again."""
    return "fork" if sys.platform == "linux" else "spawn"


def work_folder_of(job: Job) -> Path:
    return Path(job.workflow.base_dir, job.workflow.name)


def work_folder_lock(job: Job, *, waiting: bool = True) -> AbstractContextManager[None]:
    """Hold a scan's work folder against other commands; or if not `waiting`, raise TimeoutError."""
    notice = f"{job.name}: waiting for another command that is processing it."
    return holding(work_folder_of(job), waiting=waiting, notice=notice)


def remove_work(job: Job, *, everything: bool) -> None:
    """All of a finished scan's work, or only that of the stages that are quick to repeat."""
    # A command that holds the scan now will remove those itself.
    with suppress(TimeoutError), work_folder_lock(job, waiting=everything):
        for folder in (
            [work_folder_of(job)] if everything else transient_folders(work_folder_of(job))
        ):
            shutil.rmtree(folder, ignore_errors=True)


def remove_damaged_nodes(folder: Path) -> None:
    """Delete nodes that failed, or whose files are gone, as after a purge. Nipype would trust them."""
    for node in {path.parent for path in folder.rglob("_0x*.json")}:
        try:
            outputs = load_resultfile(node / f"result_{node.name}.pklz").outputs.get()
            outputs.pop("record", None)
            values = (
                v for x in outputs.values() for v in (x.values() if isinstance(x, dict) else [x])
            )
            files = [value for value in values if isinstance(value, str) and os.path.isabs(value)]
            intact = all(os.path.getsize(path) > 0 for path in files)
        except Exception:  # any failure to load means the same: run it again
            intact = False
        if not intact or (node / ERROR_FILE).exists():
            shutil.rmtree(node)


def failure_message(node: Any) -> str:
    """Why a node failed, in our own words if it left any."""
    message = Path(node.output_dir(), ERROR_FILE)
    if message.exists():
        return message.read_text("utf-8")
    crashes = node.config["execution"]["crashdump_dir"]
    return f"The stage '{node.name}' failed unexpectedly. The details are in {crashes}."


def sharing_reads(scans: int) -> AbstractContextManager[None]:
    """Cache the voxels that are read in this block, if there is one scan, for its process to inherit.

    A cohort's would not fit in memory.
    """
    return read_cache.enabled() if scans == 1 else nullcontext()


def _was_last_to_read_scan(node: Any) -> bool:
    if node.name == MOTION.node:
        return bool(node.result.outputs.dwi)  # the later stages then read the corrected series
    return node.name in (READ.node, DENOISE.node)


def _run_here(job: Job) -> str:
    """Run a job; return why it failed, or nothing."""
    failures: list[str] = []

    def watch(node: Any, status: str) -> None:
        if status == "exception":
            failures.append(failure_message(node))
        elif status == "end" and _was_last_to_read_scan(node):
            read_cache.clear()

    try:
        with work_folder_lock(job):
            remove_damaged_nodes(work_folder_of(job))
            with read_cache.enabled():
                job.workflow.run("Linear", plugin_args={"status_callback": watch})
    except OSError as error:
        failures.append(
            f"Cannot work in {work_folder_of(job)}: {error.strerror}. Free some room, or set --work-dir."
        )
    except Exception:
        if not failures:
            raise
    return failures[0] if failures else ""


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    while os.getppid() == parent.pid:
        parent.join(1)
    os._exit(1)


def _follow_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears it too, and ends us
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _compiler(method: str, borrowed: Any) -> None:
    """Compile ahead on a thread of the scan's, which meets any failure itself, and reports it."""
    _follow_parent()
    logger.disabled = True
    with suppress(Exception), limit_threads(1):
        compile_inversion(method)
    borrowed.value = 0


def _shared_counter(context: Any) -> Any:
    """None where there is no shared memory, as in a container with a read-only /dev/shm."""
    try:
        return context.RawValue("b", 0)
    except OSError:
        return None


def _start_compiler(context: Any, job: Job, lent: Any) -> Any:
    """None if there is nothing to gain, or no room for another process."""
    if lent is None or not (method := method_to_compile(job)):
        return None
    process = context.Process(target=_compiler, args=(method, lent))
    lent.value = 1
    try:
        process.start()
    except OSError:
        lent.value = 0
        return None
    return process


def _child(job: Job, slot: int, log_level: int, connection: Connection, lent: Any) -> None:
    _follow_parent()
    if lent is not None:
        lend_threads(lent)
    os.environ["TQDM_POSITION"] = str(slot)
    # The parent prints our log, as a spawned process inherits none of its handlers.
    logger.handlers = [QueueHandler(SimpleNamespace(put_nowait=connection.send))]
    logger.propagate = False
    logger.setLevel(log_level)
    connection.send(_run_here(job))


def _receive(process: Any, connection: Any) -> logging.LogRecord | str:
    """A line of a job's log; or at its end why it failed, if it did."""
    try:
        return connection.recv()
    except EOFError:
        process.join()
        if hasattr(signal, "SIGKILL") and process.exitcode == -signal.SIGKILL:
            return "Its process was killed, most likely for lack of memory. Run again to resume."
        return f"Its process ended unexpectedly (code {process.exitcode}). Run again to resume."


def run_locally(
    jobs: Sequence[Job],
    workers: int,
    memory: float,
    finished: Callable[[Job, str], None],
) -> None:
    """Run up to `workers` jobs at once within `memory` bytes, and report why each failed, if it did."""
    context: Any = multiprocessing.get_context(start_method())
    if sys.platform == "linux":
        load_compiler()  # once, for all the scans' processes
    waiting = [(job, job.memory) for job in reversed(jobs)]
    running: dict[Any, tuple[Job, float, int, Any]] = {}
    lent: dict[Job, Any] = {}
    compiler = None
    try:
        while waiting or running:
            used = sum(needed for _, needed, _, _ in running.values())
            if (
                waiting
                and len(running) < workers
                and (not running or used + waiting[-1][1] <= memory)
            ):
                job, needed = waiting.pop()
                slot = min(set(range(workers)) - {slot for _, _, slot, _ in running.values()})
                receiver, sender = context.Pipe(duplex=False)
                lent[job] = _shared_counter(context)
                process = context.Process(
                    target=_child, args=(job, slot, logger.getEffectiveLevel(), sender, lent[job])
                )
                logger.info("%s: started", job.name)
                process.start()
                sender.close()
                read_cache.clear()
                return_freed_memory()
                running[receiver] = (job, needed, slot, process)
                continue
            for receiver in wait(list(running)):
                job, _, _, process = running[receiver]
                message = _receive(process, receiver)
                if isinstance(message, logging.LogRecord):
                    logger.handle(message)
                    if hasattr(message, "compiling") and not compiler:
                        compiler = _start_compiler(context, job, lent[job])
                    continue
                process.join()
                del running[receiver]
                finished(job, message)
    finally:
        for process in filter(None, [compiler, *(process for *_, process in running.values())]):
            process.terminate()
            process.join()
