import signal
import threading
import time

import pytest

from glyco_pipeline.defs.side_by_side import run_side_by_side


def test_after_a_failure_the_one_under_way_finishes_and_the_rest_do_not_start():
    both, finished = threading.Barrier(2), []

    def work(item):
        if item < 2:
            both.wait(60)
        if item == 0:
            raise ValueError("broken")
        time.sleep(0.2)
        finished.append(item)

    with pytest.raises(ValueError, match="broken"):
        run_side_by_side(work, range(50), 2)
    assert 1 in finished
    assert 49 not in finished


@pytest.fixture
def ctrl_c():
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    yield
    signal.signal(signal.SIGINT, usual)


def train_for_long():
    for _ in range(1000):
        time.sleep(0.01)


@pytest.mark.parametrize("receiver", [threading.main_thread, threading.current_thread])
def test_ctrl_c_reaches_every_thread(ctrl_c, receiver):
    """The system may give a signal to any thread, and then does not wake the main one."""
    both, stopped = threading.Barrier(2), []

    def work(item):
        try:
            if both.wait(60) == 0:
                time.sleep(0.1)
                signal.pthread_kill(receiver().ident, signal.SIGINT)
            train_for_long()
        except KeyboardInterrupt:
            stopped.append(item)
            raise

    with pytest.raises(KeyboardInterrupt):
        run_side_by_side(work, range(2), 2)
    assert sorted(stopped) == [0, 1]


def test_ctrl_c_stops_the_one_that_was_finishing_after_a_failure(ctrl_c):
    both, stopped = threading.Barrier(2), []

    def work(item):
        both.wait(60)
        if item == 0:
            raise ValueError("broken")
        try:
            time.sleep(0.1)
            signal.pthread_kill(threading.get_ident(), signal.SIGINT)
            train_for_long()
        except KeyboardInterrupt:
            stopped.append(item)
            raise

    with pytest.raises(KeyboardInterrupt):
        run_side_by_side(work, range(2), 2)
    assert stopped == [1]


def test_ctrl_c_while_a_thread_starts_leaves_no_work_running(monkeypatch):
    start, started, working = threading.Thread.start, [], set()

    def interrupted_start(thread):
        start(thread)
        started.append(thread)
        if len(started) == 2:
            raise KeyboardInterrupt

    def work(item):
        working.add(item)
        try:
            train_for_long()
        finally:
            time.sleep(0.2 * item)  # the second takes a moment to tidy up
            working.remove(item)

    monkeypatch.setattr(threading.Thread, "start", interrupted_start)
    with pytest.raises(KeyboardInterrupt):
        run_side_by_side(work, range(2), 2)
    assert (len(started), working) == (2, set())
