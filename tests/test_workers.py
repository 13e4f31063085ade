"""The threads behind `workers=`."""

import multiprocessing
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from links import assert_identical, draw_frames

from dfbe import _equalize, _workers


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


@pytest.mark.parametrize("frames, n", [(2, 40), (33, 40), (131, 40), (700, 7), (23, 2500)])
@pytest.mark.parametrize("method", ["beam", "dfe", "ep"])
def test_shares_cover_every_frame_with_its_own_inputs(rng, method, frames, n):
    link = draw_frames(rng, frames, n, "qpsk", length=3, snr_db=12)
    known = np.where(rng.random((frames, n)) < 0.1, np.complex64(1j), np.nan)
    given = {"known": known, "noise_var": rng.uniform(0.05, 0.1, (frames, 1))}
    if method == "ep":
        given["priors"] = rng.normal(size=(frames, 2 * n))
    expected = link.equalize(method=method, output="llr", **given)
    for workers in 2, 5:
        result = link.equalize(method=method, output="llr", workers=workers, **given)
        assert_identical(result, expected)
    for name, array in given.items():
        for frame in 0, frames // 2, frames - 1:
            bad = array.copy()
            bad[frame, -1] = np.nan if name == "priors" else np.inf
            with pytest.raises(ValueError, match=rf"{name}\[{frame}, {bad.shape[1] - 1}\]"):
                link.equalize(method=method, workers=2, **{**given, name: bad})


def test_a_bad_value_leaves_no_share_for_the_other_threads(link, monkeypatch):
    def one_after_another(work, workers):
        with pytest.raises(ValueError, match="samples") as caught:
            work()
        output = work.args[-2][0]
        output[:] = 7
        work()
        assert (output == 7).all()
        raise caught.value

    monkeypatch.setattr(_equalize, "run_together", one_after_another)
    link.samples[0, 7] = np.nan
    with pytest.raises(ValueError, match=r"samples\[0, 7\]"):
        link.equalize(workers=2)


def test_an_error_on_another_thread_is_raised_here():
    both = threading.Barrier(2)

    def run():
        both.wait(60)
        if threading.current_thread() in helpers():
            raise MemoryError

    with pytest.raises(MemoryError):
        _workers.run_together(run, 2)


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
