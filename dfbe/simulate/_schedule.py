"""Sharing the batches of one point among workers.

Batches are counted strictly in order, and the stopping rule is asked after each one. So the number
of workers, the size of their tasks and the order in which they finish decide only how much work
is thrown away, never the result.
"""

from __future__ import annotations

import math
import os
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future, wait
from typing import TypeVar

T = TypeVar("T")

_TASK_SECONDS = 0.2  # long beside a cluster's overhead, and short for someone pressing Ctrl-C


def local_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_batches(
    batch: Callable[[int], T],
    count: Callable[[T], float],
    most: int,
    executor: Executor | None,
    workers: int,
) -> None:
    """Pass batch(0), batch(1), ... to `count`, up to `most` of them.

    `count` returns the share of the work that is done, and 1 ends it. Without an executor the
    batches run in this thread.
    """
    if executor is None:
        for index in range(most):
            if count(batch(index)) >= 1:
                return
        return

    pending: deque[Future[tuple[list[T], float]]] = deque()
    submitted = counted = 0
    size, expected = 1, 0
    try:
        while counted < most:
            horizon = min(most, max(expected, counted + workers))
            while submitted < horizon and len(pending) < 2 * workers:
                stop = submitted + min(size, math.ceil((horizon - submitted) / workers))
                pending.append(executor.submit(_task, batch, submitted, stop))
                submitted = stop
            # On Windows, Ctrl-C cannot break into a wait that has no time limit.
            while not pending[0].done():
                wait([pending[0]], timeout=0.5)
            outcomes, seconds = pending.popleft().result()
            for outcome in outcomes:
                counted += 1
                share = count(outcome)
                if share >= 1:
                    return
            expected = math.ceil(counted / max(share, 1 / (4 * workers)))
            size = max(1, int(_TASK_SECONDS * len(outcomes) / max(seconds, 1e-3)))
    finally:
        for future in pending:
            future.cancel()


def _task(batch: Callable[[int], T], start: int, stop: int) -> tuple[list[T], float]:
    began = time.perf_counter()
    return [batch(index) for index in range(start, stop)], time.perf_counter() - began
