"""Sharing the runs that Python drives among worker processes."""

import functools
import itertools
import multiprocessing
import os
import pickle
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from multiprocessing.process import BaseProcess
from pathlib import Path

import jax

from jaxdsa._core.algorithm import Algorithm
from jaxdsa._studies.entries import LOADED, run_file
from jaxdsa._studies.hosted import Job, run_job
from jaxdsa._studies.record import Part
from jaxdsa._worker_calls import process_pool

_KILLED = -9


def _prepare(files: list[tuple[Path, bytes]]) -> None:
    jax.config.update("jax_platforms", "cpu")  # each would claim most of a GPU's memory
    for path, source in files:
        sys.path.append(str(path.parent))
        run_file(path, source)


def _can_travel(job: Job) -> bool:
    """Say whether a worker can import the job's algorithm, which must register with JAX."""
    kind = type(job.row.contender.algorithm)
    importable = kind.__module__ != "__main__" and "<locals>" not in kind.__qualname__
    return importable or not issubclass(kind, Algorithm)


def _run_noted(job: Job, notes: Path) -> Part:
    """Run a job, and keep a note of it that outlasts the worker if that dies."""
    note = notes / str(os.getpid())
    note.write_text(job.title, "utf-8")
    part = run_job(job)
    note.unlink()
    return part


def _deaths(processes: set[BaseProcess], notes: Path) -> str:
    """Describe the workers that died. The pool then kills the rest, which count only if alone."""
    codes = {notes / str(process.pid): process.exitcode for process in processes}
    dead = {note: code for note, code in codes.items() if code is not None and note.exists()}
    dead = {note: code for note, code in dead.items() if code != _KILLED} or dead
    return ", or ".join(
        f"{f'signal {-code}' if code < 0 else f'exit code {code}'} in {note.read_text('utf-8')}"
        for note, code in dead.items()
    )


def _parts_from_workers(jobs: list[Job], workers: int) -> Iterator[Part]:
    pool = process_pool(workers, 1, functools.partial(_prepare, list(LOADED)))
    folder, processes = tempfile.TemporaryDirectory(), set[BaseProcess]()
    notes = Path(folder.name)
    waiting = (pool.submit(_run_noted, job, notes) for job in jobs)
    try:
        begun = set(itertools.islice(waiting, 2 * workers))
        while begun:
            processes.update(multiprocessing.active_children())
            done, begun = wait(begun, return_when=FIRST_COMPLETED)
            # Those that succeeded are kept before a failure is raised.
            for future in sorted(done, key=lambda future: future.exception() is not None):
                yield future.result()
            begun |= set(itertools.islice(waiting, len(done)))
    except (pickle.PicklingError, BrokenExecutor) as error:
        if isinstance(error, BrokenExecutor) and (deaths := _deaths(processes, notes)):
            raise RuntimeError(
                f"A worker died with {deaths}. That run's code ended the process, crashed, or "
                "ran out of memory."
            ) from error
        raise RuntimeError(
            "A worker could not be started or given its run (the cause is above). Make any "
            "object that cannot be pickled inside the function that uses it, or use no workers."
        ) from error
    finally:
        pool.shutdown(kill_workers=True)
        folder.cleanup()


def run_jobs(jobs: list[Job], workers: int | None) -> Iterator[Part]:
    """Run the jobs, and yield their parts as they finish."""
    if workers is not None and (sent := list(filter(_can_travel, jobs))):
        yield from _parts_from_workers(sent, min(workers, len(sent)))
    yield from (run_job(job) for job in jobs if workers is None or not _can_travel(job))
