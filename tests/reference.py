"""Slow, dense detectors to hold the library against. Nothing here imports dfbe.

`aml` follows sections II and III and Table I of Song, de Lamare, Hjørungnes and Burr,
"Approximate ML Decision Feedback Block Equalizer for Doubly Selective Fading Channels",
in the paper's notation but counting from zero.
"""

import itertools
from typing import NamedTuple

import numpy as np


class Detection(NamedTuple):
    indices: np.ndarray
    soft: np.ndarray
    sinr: np.ndarray


def whitened_model(samples, taps, noise_var, n_symbols):
    """Return (r, H) of r = H s + n, each row scaled so that the noise has unit variance.

    `samples` is (n,) or (n, branches). H has a row for each sample of each branch.
    """
    samples = np.asarray(samples, complex)
    length = np.shape(taps)[-1]
    taps = np.broadcast_to(taps, (*samples.shape, length))
    H = np.zeros((*samples.shape, n_symbols), complex)
    for n in range(len(samples)):
        for lag in range(length):
            if 0 <= n - lag < n_symbols:
                H[n, ..., n - lag] = taps[n, ..., lag]
    sigma = np.sqrt(np.broadcast_to(noise_var, samples.shape))
    return (samples / sigma).ravel(), (H / sigma[..., None]).reshape(-1, n_symbols)


def aml(r, H, points, window):
    """The A-ML-DFBE for unit noise variance and points of zero mean."""
    N = H.shape[1]
    Lf = min(window, N)
    energy = np.mean(np.abs(points) ** 2)  # 1 in the paper
    result = Detection(np.zeros(N, int), np.zeros(N, complex), np.zeros(N))
    for k in range(N):
        first = min(k, N - Lf)  # in the tail the window stays where it is
        last = first + Lf

        # Forward process.
        H_k = H[:, first:last]
        y = H_k.conj().T @ r
        J = H_k.conj().T @ H

        # Decision feedback process.
        y = y - J[:, :k] @ points[result.indices[:k]]

        # Approximate ML: the undetected symbols inside the window count as Gaussian noise.
        j = J[:, k]
        undetected = J[:, k + 1 : last]
        Lambda = energy * undetected @ undetected.conj().T + J[:, first:last]
        residuals = y[:, None] - j[:, None] * points
        metrics = np.sum(residuals.conj() * np.linalg.solve(Lambda, residuals), axis=0).real
        result.indices[k] = np.argmin(metrics)

        w = np.linalg.solve(Lambda, j)
        xi = np.vdot(w, j).real
        result.soft[k] = np.vdot(w, y) / xi
        result.sinr[k] = energy * xi
    return result


def maximum_likelihood(r, H, points, known=None):
    """The symbols that minimize ||r - H s||, found by trying every sequence.

    Where `known` is not NaN, that value is the only one tried.
    """
    if known is None:
        known = np.full(H.shape[1], np.nan)
    choices = [points if np.isnan(value) else [value] for value in known]
    sequences = np.array(list(itertools.product(*choices)), complex)
    return sequences[np.argmin(np.linalg.norm(r - sequences @ H.T, axis=1))]


def _estimate(r, H, k, regularization):
    """The unbiased linear estimate of unit-energy symbol k from r = H s + n, and its SINR."""
    if regularization:
        w = np.linalg.solve(H @ H.conj().T + np.eye(len(r)), H[:, k])
    else:
        w = np.linalg.pinv(H)[k].conj()
    response = w.conj() @ H
    disturbance = np.sum(np.abs(np.delete(response, k)) ** 2) + np.vdot(w, w).real
    return np.vdot(w, r) / response[k], np.abs(response[k]) ** 2 / disturbance


def _detection(estimates, points):
    soft, sinr = map(np.array, zip(*estimates, strict=True))
    return Detection(np.argmin(np.abs(soft[:, None] - points), axis=1), soft, sinr)


def linear(r, H, points, *, mmse, rows=lambda k: slice(None)):
    """A linear equalizer that estimates symbol k from the rows `rows(k)`."""
    estimates = [_estimate(r[rows(k)], H[rows(k)], k, mmse) for k in range(H.shape[1])]
    return _detection(estimates, points)


def dfe(r, H, points, window, *, mmse=True, branches=1):
    """The finite DFE: symbol k from samples k to k + window - 1, earlier decisions cancelled."""
    estimates = []
    for k in range(H.shape[1]):
        rows = slice(k * branches, (k + window) * branches)
        estimates.append(_estimate(r[rows], H[rows, k : k + window], 0, mmse))
        r = r - H[:, k] * points[_detection(estimates[-1:], points).indices[0]]
    return _detection(estimates, points)


def bad(r, H, points, window, length, branches=1):
    """Forward and reversed DFEs on a guarded frame, arbitrated over L samples on each side."""
    forward = dfe(r, H, points, window, branches=branches).indices
    backward = dfe(r[::-1], H[::-1, ::-1], points, window, branches=branches).indices[::-1]
    errors = [np.abs(r - H @ points[indices]) ** 2 for indices in (forward, backward)]
    chosen = forward.copy()
    for k in np.flatnonzero(forward != backward):
        rows = slice(max(k - length, 0) * branches, (k + 2 * length) * branches)
        if errors[1][rows].sum() < errors[0][rows].sum():
            chosen[k] = backward[k]
    return chosen
