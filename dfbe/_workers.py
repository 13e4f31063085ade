"""Threads that share the frames of a batch.

Starting and joining a thread can take as long as 50,000 symbols, so each waits a moment for the
next call before it ends. A ThreadPoolExecutor would keep them for good.
"""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable
from queue import Empty, SimpleQueue

_LINGER = 0.5  # seconds
_LEAST_SHARE = 32_768  # samples that make a call's set-up small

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


def _shares(frames: int, length: int, workers: int) -> deque[tuple[int, int]]:
    """Ranges of frames, which shrink so that slow and fast threads end together."""
    least = min(-(-_LEAST_SHARE // max(length, 1)), -(-frames // workers))
    shares: deque[tuple[int, int]] = deque()
    start = 0
    while start < frames:
        stop = min(start + max(2 * (frames - start) // (3 * workers), least), frames)
        shares.append((start, stop))
        start = stop
    return shares


def share_out(run: Callable[[int, int], None], frames: int, length: int, workers: int) -> None:
    """Call ``run(start, stop)`` for all frames of `length` samples, here and on other threads."""
    shares = _shares(frames, length, workers)

    def work() -> None:
        try:
            while True:
                try:
                    share = shares.popleft()
                except IndexError:
                    return
                run(*share)
        finally:
            shares.clear()

    outcomes: SimpleQueue[BaseException | None] = SimpleQueue()
    started = 0
    try:
        while started < workers - 1:
            _start((work, outcomes))
            started += 1
        work()
    finally:
        shares.clear()
        errors = [outcomes.get() for _ in range(started)]
    for error in filter(None, errors):
        raise error
