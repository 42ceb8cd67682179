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


def test_ctrl_c_reaches_every_thread(request):
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, usual))
    both, stopped = threading.Barrier(2), []

    def work(item):
        try:
            if both.wait(60) == 0:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            for _ in range(6000):
                time.sleep(0.01)
        except KeyboardInterrupt:
            stopped.append(item)
            raise

    with pytest.raises(KeyboardInterrupt):
        run_side_by_side(work, range(2), 2)
    assert sorted(stopped) == [0, 1]
