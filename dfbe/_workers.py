"""Threads that share the frames of a batch.

Starting and joining a thread can take as long as 50,000 symbols, so each waits a moment for the
next call before it ends. A ThreadPoolExecutor would keep them for good.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from queue import Empty, SimpleQueue

_LINGER = 0.5  # seconds

_Task = tuple[Callable[[], None], "SimpleQueue[BaseException | None]"]
_idle: list[SimpleQueue[_Task]] = []  # the inboxes of the threads that wait

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def _serve(inbox: SimpleQueue[_Task]) -> None:
    while True:
        try:
            work, outcomes = inbox.get(timeout=_LINGER)
        except Empty:
            try:
                _idle.remove(inbox)
            except ValueError:  # claimed just now
                continue
            return
        outcome = None
        try:
            work()
        except BaseException as error:
            outcome = error
        del work  # and the arrays that it holds
        _idle.append(inbox)
        outcomes.put(outcome)
        del outcome


def _start(task: _Task) -> None:
    try:
        _idle.pop().put(task)
    except IndexError:
        inbox: SimpleQueue[_Task] = SimpleQueue()
        inbox.put(task)
        threading.Thread(target=_serve, args=(inbox,), name="dfbe-worker", daemon=True).start()


def run_together(work: Callable[[], None], workers: int) -> None:
    """Call `work` here and on `workers` - 1 other threads, and wait for them all."""
    outcomes: SimpleQueue[BaseException | None] = SimpleQueue()
    started = 0
    try:
        while started < workers - 1:
            _start((work, outcomes))
            started += 1
        work()
    finally:
        errors = [outcomes.get() for _ in range(started)]
    for error in filter(None, errors):
        raise error
