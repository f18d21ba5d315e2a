"""Jobs in processes on this machine."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool

from bidsapp.engine.jobs import Job
from bidsapp.engine.task import Outcome, Task, failure, perform
from bidsapp.messages import warn
from bidsapp.options.running import Running
from bidsapp.resources import PROCESS_BYTES


def count_workers(jobs: Sequence[Job], running: Running) -> int:
    """As many processes as there are cores, and as the largest job fits into memory."""
    budget = running.memory_budget()
    largest = max(jobs, key=lambda job: job.memory)
    need = largest.memory + PROCESS_BYTES
    if need > budget and not largest.adapts:
        warn(
            f"{largest.name} needs about {need / 2**20:.0f} MB, and {budget / 2**20:.0f} MB are "
            "allowed or free. Jobs run one at a time; a smaller --mask would need less."
        )
    return max(min(running.nprocs, len(jobs), (budget - PROCESS_BYTES) // need), 1)


def _end_with_parent() -> None:
    """Leave no worker running, and writing, after the command itself was killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the command ends its workers itself
    threading.Thread(target=watch, daemon=True).start()


def _pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _end_with_parent)


def in_processes(
    tasks: Sequence[Task], workers: int, threads: int, memory: int
) -> Iterator[Outcome]:
    """Give each worker a pool of its own, so that one that is killed costs only its job."""
    waiting, idle = list(reversed(tasks)), [_pool() for _ in range(workers)]
    busy: dict[Future[Outcome], tuple[Task, ProcessPoolExecutor]] = {}
    try:
        while waiting or busy:
            while waiting and idle:
                task, pool = waiting.pop(), idle.pop()
                try:
                    busy[pool.submit(perform, task, threads, memory=memory)] = task, pool
                except BrokenProcessPool:  # killed while it had no job
                    waiting.append(task)
                    idle.append(_pool())
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                task, pool = busy.pop(future)
                try:
                    outcome = future.result()
                except BrokenProcessPool as error:
                    outcome, pool = failure(task, error), _pool()
                idle.append(pool)
                yield outcome
    except KeyboardInterrupt:  # do not wait for the jobs under way
        for child in multiprocessing.active_children():
            child.terminate()
        raise
    finally:
        for pool in (*idle, *(pool for _, pool in busy.values())):
            pool.shutdown(cancel_futures=True)
