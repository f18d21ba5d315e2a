import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidsapp.stages.common.turns import take_turns


@given(st.lists(st.integers(0, 6), max_size=9), st.integers(1, 4))
def test_every_step_is_taken_once_and_in_order_with_few_tasks_open(lengths, threads):
    steps, under_way, most = [[] for _ in lengths], set(), []

    def task(number):
        under_way.add(number)
        for step in range(lengths[number]):
            most.append(len(under_way))
            steps[number].append(step)
            yield
        under_way.remove(number)

    take_turns(map(task, range(len(lengths))), threads)
    assert steps == [list(range(length)) for length in lengths]
    assert not under_way
    assert max(most, default=0) <= 2 * threads - 1


def test_one_thread_serves_both_tasks_while_the_other_is_busy():
    order, finished = [], threading.Event()

    def task(name):
        for _ in range(3):
            order.append(name)
            yield
        finished.set()

    take_turns(map(task, "ab"), 2, lambda: finished.wait(10))
    assert "".join(order) == "ababab"


@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize("failing", [0, 1, 2])
def test_an_error_in_any_task_is_raised(threads, failing):
    def task(number):
        yield
        if number == failing:
            raise ValueError("damaged")

    with pytest.raises(ValueError, match="damaged"):
        take_turns(map(task, range(3)), threads)
