"""The same jobs on a Dask cluster, whose workers share this machine's files and boldalign."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from bidsapp.derivatives.records import code_state
from bidsapp.engine.task import Outcome, Task, failure, perform
from bidsapp.errors import AppError, InputOutputError, UsageError
from bidsapp.messages import log
from bidsapp.options.stage import StageOptions

try:
    import distributed
except ImportError:
    raise UsageError("--scheduler needs Dask. Install boldalign with its 'dask' extra.") from None

_CONNECT_SECONDS = 30


@dataclass(frozen=True)
class _Origin:
    """What a worker must share with the command."""

    code: str
    folder: Path
    output: Path

    def enter(self) -> None:
        if code_state() != self.code:
            raise AppError(
                f"A worker has boldalign {code_state()}, and this command {self.code}. "
                "Start the workers from the same installation or image."
            )
        if not self.output.is_dir():
            raise InputOutputError(f"A worker cannot see {self.output}. Use a shared file system.")
        if self.folder.is_dir():
            os.chdir(self.folder)
        threadpool_limits(1)  # for good, since a worker's tasks may overlap


def _call(origin: _Origin, boxed: Callable[[], Callable[[Any], Any]], item: Any) -> Any:
    origin.enter()
    return boxed()(item)


def _same(value: Any) -> Any:
    return value


def _map(
    client: Any, origin: _Origin, function: Callable[[Any], Any], items: Iterable[Any]
) -> Iterator[Any]:
    """Give results in order, with few in flight. Dask redoes those of a worker that dies.

    The function may carry large arrays, so it is sent once, as a task that can be redone too.
    """
    shared = client.submit(_same, partial(_same, function), pure=False)
    flying: deque[Any] = deque()
    ahead = max(2 * sum(client.nthreads().values()), 4)
    for item in items:
        flying.append(client.submit(partial(_call, origin, item=item), shared, pure=False))
        if len(flying) >= ahead:
            yield flying.popleft().result()
    while flying:
        yield flying.popleft().result()


def _perform(origin: _Origin, task: Task, threads: int) -> Outcome:
    origin.enter()
    return perform(task, threads)


def _relay(outcome: Outcome) -> Outcome:
    """Say here what the job said in its worker's log."""
    for message in outcome.warnings:
        log.warning("warning: %s: %s", outcome.name, message)
    if outcome.error:
        log.error("error: %s: %s", outcome.name, outcome.error)
    else:
        log.info("%s: %s", outcome.name, "unchanged, so skipped" if outcome.skipped else "done")
    return outcome


def _connect(address: str) -> Any:
    where = {"scheduler_file": address} if Path(address).is_file() else {"address": address}
    try:
        return distributed.Client(**where, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, KeyError) as error:
        raise InputOutputError(
            f"Cannot reach a Dask scheduler at {address}: {error}. Start one, or drop --scheduler."
        ) from None


def on_cluster(tasks: Sequence[Task], options: StageOptions) -> Iterator[Outcome]:
    """Send out participants' jobs whole, and the pieces of the group's."""
    running = options.running
    origin = _Origin(code_state(), Path.cwd(), options.selection.output_dir)
    threads = running.nprocs if "nprocs" in options.given else 1
    with _connect(str(running.scheduler)) as client:
        if not client.nthreads():
            log.info("The scheduler has no workers yet; waiting for them.")
        whole = [task for task in tasks if task.job.participant]
        send = partial(_perform, origin, threads=threads)
        futures = {client.submit(partial(send, task), pure=False): task for task in whole}
        for future in distributed.as_completed(futures, loop=client.loop, raise_errors=False):
            try:
                outcome = _relay(future.result())
            except Exception as error:
                outcome = failure(futures[future], error)
            yield outcome
        for task in tasks:
            if not task.job.participant:
                yield perform(task, running.nprocs, partial(_map, client, origin))
