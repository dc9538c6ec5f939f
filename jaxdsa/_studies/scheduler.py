"""The scheduler of a plan: what is left to do, in what order, and where it is kept."""

import collections
import contextlib
import itertools
import os
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxdsa import _forks
from jaxdsa._jax import devices, programs
from jaxdsa._solving.progress import Progress, progress_bar
from jaxdsa._studies.batches import Call, cut_into_batches, grouped_into_calls
from jaxdsa._studies.description import described
from jaxdsa._studies.folder import Folder
from jaxdsa._studies.growth import OwnFunctions
from jaxdsa._studies.hosted import Job
from jaxdsa._studies.plan import Plan, for_its_device
from jaxdsa._studies.program import CallRunner
from jaxdsa._studies.record import Part, StudyRecord, environment, with_versions_of
from jaxdsa._studies.workers import run_jobs
from jaxdsa._types import FilePath

_MOST_THREADS = 8
"""Each thread may be compiling, which takes a few hundred megabytes."""
_PROGRAMS_AT_ONCE = programs.MOST_KEPT // 2
"""A program is held until its last call, and a process cannot hold very many."""


def _parts_from_threads(
    run: Callable[[Call], Part], calls: list[Call], threads: int
) -> Iterator[Part]:
    """Yield parts as they finish. A program's first call compiles it, so its others wait."""
    waiting = collections.defaultdict(list)
    for call in calls:
        waiting[call.program].append(call)
    if threads == 1:
        yield from map(run, itertools.chain(*waiting.values()))
        return
    pool, run = ThreadPoolExecutor(threads), devices.with_these_settings(run)
    firsts = ((pool.submit(run, queue.pop(0)), key) for key, queue in list(waiting.items()))
    try:
        begun = dict(itertools.islice(firsts, _PROGRAMS_AT_ONCE))
        while begun:
            for future in wait(begun, return_when=FIRST_COMPLETED).done:
                yield future.result()
                program = begun.pop(future)
                if program in waiting:
                    begun |= {pool.submit(run, call): program for call in waiting.pop(program)}
                    begun |= itertools.islice(firsts, 1)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _parts_in_order(runner: CallRunner, calls: list[Call]) -> Iterator[Part]:
    """Yield parts in order, as several hosts must. Later programs compile in threads meanwhile."""
    pool, compiling = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)), {}
    compile_call = devices.with_these_settings(runner.compile)
    try:
        for call in calls:
            if call.program not in compiling:
                compiling[call.program] = pool.submit(compile_call, call)
        for call in calls:
            compiling[call.program].result()
            yield runner(call)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _least_among_hosts(number: int) -> int:
    """Take the least of the hosts' numbers, so that all hosts cut the same batches."""
    if jax.process_count() == 1:
        return number
    return int(multihost_utils.process_allgather(np.float32(number)).min())


def _compiled_parts(
    plan: Plan, done: np.ndarray, chosen: list[jax.Device], room: int
) -> Iterator[Part]:
    threads = min(devices.usable_cores(), _MOST_THREADS) if len(chosen) == 1 else 1
    if not devices.on_accelerator():  # A host's threads and CPU devices share its one memory.
        room //= threads * sum(one.process_index == jax.process_index() for one in chosen)
    room = _least_among_hosts(room)
    calls = grouped_into_calls(plan, cut_into_batches(plan, len(chosen), room, done), room)
    runner = CallRunner(plan, calls, chosen)
    if devices.on_accelerator():
        return _parts_in_order(runner, calls)
    return _parts_from_threads(runner, calls, threads)


def _missing_parts(
    plan: Plan, done: np.ndarray, chosen: list[jax.Device], memory: int | None, workers: int | None
) -> Generator[Part, None, None]:
    with devices.as_default(devices.device_for(chosen)):
        yield from _compiled_parts(plan, done, chosen, memory or devices.device_memory() // 4)
    jobs = [
        Job(plan.rows[number], number, repeat, plan.seed, plan.dtype)
        for number, repeat in np.argwhere(~done).tolist()
        if not plan.rows[number].is_compiled
    ]
    yield from run_jobs(jobs, workers)


def _from_first_process(value: np.ndarray) -> np.ndarray:
    return multihost_utils.broadcast_one_to_all(value) if jax.process_count() > 1 else value


def _opened(folder: Folder, claim: Callable[[], StudyRecord]) -> StudyRecord:
    """Open the folder, which only the first process claims. The others read once it lets them."""
    record = None
    try:
        if jax.process_index() == 0:
            record = claim()
    finally:  # one call for all: on JAX 0.12, calls from different lines never meet
        claimed = _from_first_process(np.array(record is not None))
    if not claimed:
        raise ValueError(f"The first process could not use {folder.path}; see its message")
    return record or folder.read()


def run_plan(
    plan: Plan,
    out: FilePath | None,
    progress: bool,
    memory: int | None = None,
    chosen: Sequence[jax.Device] = (),
    workers: int | None = None,
    redo: Collection[str] = (),
) -> StudyRecord:
    _forks.refuse_if_forked()
    if jax.process_count() > 1 and not all(row.is_compiled for row in plan.rows):
        raise ValueError(
            "Several hosts can share only compiled runs. Run this study on one host, with workers "
            "for its rivals and Python functions."
        )
    device, folder = devices.device_for(chosen), None if out is None else Folder(out)
    chosen = list(chosen or jax.devices(device.platform))
    with devices.as_default(device):
        plan = for_its_device(plan)
    probed_on = device if any(row.is_compiled for row in plan.rows) else devices.cpu_device()
    setting = environment(chosen, plan.packages)
    with devices.working_precision(plan.dtype), contextlib.ExitStack() as stack:
        study, functions = described(plan), OwnFunctions(plan, probed_on)
        stored = StudyRecord(study, setting, {})
        if folder is not None:
            claim = folder.claimed(study, setting, functions, redo)
            stored = _opened(folder, lambda: stack.enter_context(claim))
        pairs = zip(plan.rows, stored.study["rows"], strict=True)
        rows = tuple(row._replace(fresh_draws=facts["fresh_draws"]) for row, facts in pairs)
        plan = plan._replace(rows=rows)
        parts, done = list(stored.outcomes.values()), np.zeros((len(plan.rows), plan.repeats), bool)
        for part in parts:
            done[part["row"], part["repeat"]] = True
        done, leading = _from_first_process(done), jax.process_index() == 0
        title = f"On {len(chosen)} × {chosen[0].device_kind}"
        runs = Progress("run", done.size, int(done.sum()), title)
        missing = _missing_parts(plan, done, chosen, memory, workers)
        with progress_bar(progress and leading, runs), contextlib.closing(missing):
            for part in missing:
                if folder is not None and leading:
                    folder.store(part, setting)
                parts.append(part)
                runs.done += len(part["row"])
    used = stored.environment if done.all() else with_versions_of(setting, stored.environment)
    return StudyRecord.of(stored.study, used, parts)
