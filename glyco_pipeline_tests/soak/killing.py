"""Run a function in a fork of this process, which has paid for the imports, and kill it there.

A *moment* is the point just before a file is written, renamed or removed, or before Dagster writes
to its database. Counting moments, unlike waiting, hits the same place on a busy machine.
"""

import json
import mmap
import os
import signal
import sys
import threading
import time
import traceback
from dataclasses import dataclass

import sqlalchemy

_FILE_EVENTS = ("os.rename", "os.remove", "os.rmdir", "os.mkdir", "os.chmod", "shutil.copyfile")
# The innermost of these functions on the stack says what the process is doing.
_PLACES = {
    ("registry.py", "record"): "writing the ledger",
    ("promotion.py", "decide_promotion"): "judging",
    ("production.py", "register"): "registering",
    ("purge.py", "_forget_history"): "erasing history",
    ("purge.py", "_erase"): "erasing files",
}
ELSEWHERE = "elsewhere"
_PATIENCE_SECONDS = 900


@dataclass(frozen=True)
class Moment:
    number: int
    kind: str  # file or database
    place: str
    seconds: float  # until the next


def _place():
    frame = sys._current_frames()[threading.main_thread().ident]
    while frame:
        key = frame.f_code.co_filename.rpartition("/")[2], frame.f_code.co_name
        if key in _PLACES:
            return _PLACES[key]
        frame = frame.f_back
    return ELSEWHERE


def _at_each_moment(notice):
    def on_audit(event, arguments):
        is_write = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if (is_write or event in _FILE_EVENTS) and "__pycache__" not in str(arguments[0]):
            notice("file")

    sys.addaudithook(on_audit)
    sqlalchemy.event.listen(sqlalchemy.Engine, "commit", lambda _: notice("database"))


def _in_fork(work):
    """Its wait status, and what it told through shared memory, which outlasts a kill."""
    with mmap.mmap(-1, 2**22) as shared:
        sys.stdout.flush()
        if (child := os.fork()) == 0:
            status = 1
            try:
                signal.alarm(_PATIENCE_SECONDS)  # a hang is a failure too
                work(lambda value: shared.write(json.dumps(value).encode()))
                status = 0
            except BaseException:
                traceback.print_exc()
            finally:
                os._exit(status)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        return status, json.loads(shared[: shared.find(b"\0", 0)] or "null")


def undisturbed(work):
    """What `work` returns, as JSON has it."""
    status, answer = _in_fork(lambda tell: tell(work()))
    assert status == 0, f"ended with status {status}; any traceback is above"
    return answer


def moments_of(work):
    def listed():
        seen = []
        _at_each_moment(lambda kind: seen.append((kind, _place(), time.process_time())))
        work()
        ends = [began for *_, began in seen[1:]] + [time.process_time()]
        return [(*moment[:2], end - moment[2]) for moment, end in zip(seen, ends, strict=True)]

    return [Moment(number, *moment) for number, moment in enumerate(undisturbed(listed))]


def killed(work, moment, delay_seconds):
    """SIGKILL that long after the moment. Returns where it landed; None if `work` ended first."""

    def until_killed(tell):
        passed = iter(range(sys.maxsize))

        def die():
            tell(_place())
            os.kill(os.getpid(), signal.SIGKILL)

        def notice(_):
            if next(passed) == moment.number:
                threading.Timer(delay_seconds, die).start() if delay_seconds else die()

        _at_each_moment(notice)
        work()

    status, place = _in_fork(until_killed)
    assert status in (0, -signal.SIGKILL), f"ended with status {status} before it was killed"
    return place if status else None
