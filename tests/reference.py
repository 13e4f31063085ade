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


def labels(points):
    """The bits of each point, most significant first."""
    return np.arange(len(points))[:, None] >> np.arange(int(np.log2(len(points))))[::-1] & 1


def _marginals(scores, bits, combine=np.logaddexp):
    """An LLR for each column of `bits`, whose rows are hypotheses of log-probability `scores`."""
    return np.array(
        [combine.reduce(scores[b == 0]) - combine.reduce(scores[b == 1]) for b in bits.T]
    )


def posteriors(r, H, points, priors=None, known=None):
    """Each bit's a-posteriori LLR and each symbol's likeliest index, by summing over all sequences.

    Known symbols get zeros.
    """
    known = np.full(H.shape[1], np.nan) if known is None else known
    data, table = np.isnan(known), labels(points)
    llr, indices = np.zeros((len(data), table.shape[1])), np.zeros(len(data), int)
    priors = llr if priors is None else np.reshape(priors, llr.shape)
    sequences = np.array(list(itertools.product(range(len(points)), repeat=data.sum())))
    bits = table[sequences].reshape(len(sequences), -1)
    residuals = r - H[:, ~data] @ known[~data] - points[sequences] @ H[:, data].T
    scores = -np.sum(np.abs(residuals) ** 2, axis=1) - bits @ priors[data].ravel()
    llr[data] = _marginals(scores, bits).reshape(data.sum(), -1)
    indices[data] = [
        np.argmax([np.logaddexp.reduce(scores[column == i]) for i in range(len(points))])
        for column in sequences.T
    ]
    return llr.ravel(), indices


def demap(values, variances, points, priors=None, *, max_log=False):
    """The extrinsic LLRs of points seen in circular Gaussian noise."""
    table = labels(points)
    shape = (len(values), table.shape[1])
    priors = np.zeros(shape) if priors is None else np.reshape(priors, shape)
    scores = -(np.abs(values - points[:, None]) ** 2) / variances - table @ priors.T
    return (_marginals(scores, table, np.maximum if max_log else np.logaddexp).T - priors).ravel()


def lmmse_with_priors(r, H, points, priors):
    """Extrinsic LLRs after cancelling the other symbols' means and filtering out their variance."""
    weights = np.exp(-np.reshape(priors, (H.shape[1], -1)) @ labels(points).T)
    weights /= weights.sum(axis=1, keepdims=True)
    means = weights @ points
    variances = weights @ np.abs(points) ** 2 - np.abs(means) ** 2
    values, errors = np.zeros(len(means), complex), np.zeros(len(means))
    for k, h in enumerate(H.T):
        others = np.delete(H, k, axis=1)
        covariance = others * np.delete(variances, k) @ others.conj().T + np.eye(len(r))
        w = np.linalg.solve(covariance, h)
        errors[k] = 1 / np.vdot(w, h).real
        values[k] = np.vdot(w, r - others @ np.delete(means, k)) * errors[k]
    return demap(values, errors, points, priors)


def information(llr, bits):
    """The information per bit that a decoder gets if it takes the LLRs at face value."""
    return 1 - np.mean(np.logaddexp(0, -(1 - 2.0 * bits) * llr)) / np.log(2)
