"""`equalize` on batches: every frame comes out as it would alone."""

import numpy as np
import pytest
from links import OUTPUTS, TAPS, assert_identical, draw_frames, gaussian

import dfbe

N, L = 45, 4


def assert_equals_single_frames(samples, batch, *, taps, noise_var, known=None, **options):
    options["output"] = OUTPUTS
    results = dfbe.equalize(samples, "qpsk", taps=taps, noise_var=noise_var, known=known, **options)
    assert [result.shape[:-1] for result in results] == [batch] * len(OUTPUTS)
    taps = np.broadcast_to(taps, (*samples.shape, L))
    noise_var = np.broadcast_to(noise_var, samples.shape)
    if known is not None:
        known = np.broadcast_to(known, results[0].shape)
    for i in np.ndindex(batch):
        alone = dfbe.equalize(
            samples[i],
            "qpsk",
            taps=taps[i].copy(),
            noise_var=noise_var[i].copy(),
            known=None if known is None else known[i],
            **options,
        )
        assert_identical(tuple(result[i] for result in results), alone)


@pytest.mark.parametrize("guard", [False, True])
@pytest.mark.parametrize("frames", [1, 3, 17, N])
def test_any_number_of_frames(rng, method, dtype, frames, guard):
    samples, taps = gaussian(rng, (frames, N)), gaussian(rng, (frames, 1, L))
    assert_equals_single_frames(
        samples, (frames,), taps=taps, noise_var=0.2, guard=guard, method=method, dtype=dtype
    )


@pytest.mark.parametrize("shape", [(), (N,), (3, 1), (2, 1, 1), (2, 1, N), (2, 3, N)], ids=str)
@pytest.mark.parametrize("argument", ["taps", "noise_var"])
def test_channel_broadcasts_over_two_batch_axes(rng, method, argument, shape):
    varied = {"taps": gaussian(rng, (*shape, L)), "noise_var": rng.uniform(0.05, 0.5, shape)}
    channel = {"taps": TAPS, "noise_var": 0.1, argument: varied[argument]}
    assert_equals_single_frames(gaussian(rng, (2, 3, N)), (2, 3), method=method, **channel)


@pytest.mark.parametrize("shape", [(2,), (N, 2), (5, 1, 2), (5, N, 1), (5, N, 2)], ids=str)
def test_branches(rng, method, shape):
    assert_equals_single_frames(
        gaussian(rng, (5, N, 2)),
        (5,),
        taps=gaussian(rng, (*shape, L)),
        noise_var=rng.uniform(0.05, 0.5, shape),
        branches=2,
        method=method,
    )


@pytest.mark.parametrize("guard", [False, True])
@pytest.mark.parametrize("batch", [(), (5,)], ids=["shared", "per-frame"])
def test_known(rng, method, batch, guard):
    shape = (*batch, N - (L - 1) * guard)
    known = np.where(rng.random(shape) < 0.3, gaussian(rng, shape), np.nan)
    assert_equals_single_frames(
        gaussian(rng, (5, N)),
        (5,),
        taps=TAPS,
        noise_var=0.1,
        known=known,
        guard=guard,
        method=method,
    )


def test_frames_of_very_different_scale(rng, method):
    scale = np.array([1e9, 1e-9, 1, 0, 1e-9, 1e9])[:, None]
    assert_equals_single_frames(
        gaussian(rng, (6, N)) * scale,
        (6,),
        taps=TAPS * scale[..., None],
        noise_var=0.1 * scale**2,
        method=method,
    )


@pytest.mark.parametrize("workers", [2, 3, 50])
def test_workers_do_not_change_a_bit(rng, method, workers):
    link = draw_frames(rng, 37, 300, "qpsk", length=5, snr_db=8)
    options = {"method": method, "output": OUTPUTS}
    assert_identical(link.equalize(workers=workers, **options), link.equalize(**options))


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("shape", [(0,), (0, N), (3, 0), (2, 0, N)], ids=str)
def test_empty_batches_and_frames(method, shape, workers):
    symbols, bits = dfbe.equalize(
        np.zeros(shape),
        "16qam",
        taps=TAPS,
        noise_var=0.1,
        method=method,
        workers=workers,
        output=("symbols", "bits"),
    )
    assert symbols.shape == shape
    assert bits.shape == (*shape[:-1], 4 * shape[-1])


def test_fortran_order(rng, method):
    link = draw_frames(rng, 6, N, "qpsk", length=L, snr_db=8)
    arrays = {"samples": link.samples, "taps": link.taps}
    fortran = {name: np.asfortranarray(array, np.complex64) for name, array in arrays.items()}
    options = {"method": method, "output": "soft"}
    assert_identical(link.equalize(**fortran, **options), link.equalize(**options))


@pytest.mark.parametrize("workers", [1, 2])
def test_bad_value_is_located_in_the_batch(rng, method, workers):
    link = draw_frames(rng, 6, N, "qpsk", length=L, snr_db=8)
    link.samples[4, 17] = np.nan
    with pytest.raises(ValueError, match=r"samples\[4, 17\]"):
        link.equalize(method=method, workers=workers)
    link.samples[4, 17], link.taps[5, 0, 2] = 0, np.inf
    with pytest.raises(ValueError, match=r"taps\[5, 0, 2\]"):
        link.equalize(method=method, workers=workers)
