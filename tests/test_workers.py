"""The threads behind `workers=`."""

import multiprocessing
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from links import assert_identical, draw_frames

from dfbe import _workers


@pytest.fixture
def link(rng):
    return draw_frames(rng, 3001, 100, "qpsk", length=4, snr_db=12)


def helpers():
    return [thread for thread in threading.enumerate() if thread.name == "dfbe-worker"]


@pytest.mark.parametrize("workers", [2, 3])
def test_a_large_batch_goes_in_many_shares(link, workers):
    assert_identical(link.equalize(workers=workers, output="soft"), link.equalize(output="soft"))
    link.samples[2900, 7] = np.nan
    with pytest.raises(ValueError, match=r"samples\[2900, 7\]"):
        link.equalize(workers=workers)


def test_an_error_on_another_thread_is_raised_here():
    both = threading.Barrier(2)

    def run(start, stop):
        both.wait(60)
        if threading.current_thread() in helpers():
            raise MemoryError

    with pytest.raises(MemoryError):
        _workers.share_out(run, 2, 1, 2)


def test_threads_hold_no_arrays_and_end_by_themselves(link):
    result = weakref.ref(link.equalize(workers=3))
    assert result() is None
    for thread in helpers():
        thread.join(60)
    assert not helpers()


def test_callers_on_many_threads_while_helpers_come_and_go(rng, monkeypatch):
    monkeypatch.setattr(_workers, "_LINGER", 1e-4)
    link = draw_frames(rng, 8, 50, "qpsk", length=4, snr_db=12)
    expected = link.equalize()
    with ThreadPoolExecutor(3) as pool:
        for result in pool.map(lambda _: link.equalize(workers=3), range(300)):
            assert_identical(result, expected)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_forked_child_starts_its_own(link):
    expected = link.equalize(workers=2)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: assert_identical(link.equalize(workers=2), expected), daemon=True
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0
