"""Several long tasks, none of which can be divided, shared evenly among a few threads.

A gzipped run can only be read from its start by one thread. If the threads kept to one run each,
all but one would wait for the last: for a third run on two cores, or for one that began late.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from threading import Event, Lock

_DONE = object()


def take_turns(
    tasks: Iterable[Iterator[object]], threads: int, meanwhile: Callable[[], object] | None = None
) -> None:
    """Run each task to its end, a step at a time, so that the last ones end together.

    At most `2 * threads - 1` are under way at once. With several threads, one of them first calls
    `meanwhile`.
    """
    waiting, begun = deque(tasks), deque[Iterator[object]]()
    choosing, stopping = Lock(), Event()

    def next_task() -> Iterator[object] | None:
        with choosing:
            # The last few would not keep all threads busy by themselves, so they join in early.
            if waiting and (not begun or len(waiting) < threads):
                return waiting.popleft()
            return begun.popleft() if begun else None

    def work() -> None:
        while not stopping.is_set() and (task := next_task()):
            if next(task, _DONE) is not _DONE:
                begun.append(task)

    with ThreadPoolExecutor(threads) as pool:
        others = [pool.submit(work) for _ in range(threads - 1)]
        try:
            if meanwhile and others:
                meanwhile()
            work()
            for other in others:
                other.result()
        finally:  # after an error or an interrupt, no run is worth finishing
            stopping.set()
