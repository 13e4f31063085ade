"""Dense estimators, and random channels, to hold the estimator's steps against.

Nothing here imports dfbe. A basis is the frequencies of 1, cos x, sin x, cos 2x and so on, and
each one's share of the power.
"""

import numpy as np


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def tap_powers(rng, branches, length):
    """[branch][tap]: all different, and of sum 1 on each branch."""
    powers = rng.uniform(0.1, 1, (branches, length))
    return powers / powers.sum(axis=1, keepdims=True)


def fading(rng, powers, doppler, times):
    """[branch][time][tap], with Jakes' spectrum: rays from all sides."""
    rays = 32
    angles = 2 * np.pi * (np.arange(rays) + rng.uniform(size=(*powers.shape, 1))) / rays
    phases = doppler * np.cos(angles)[..., None] * times + rng.uniform(size=(*angles.shape, 1))
    taps = np.exp(2j * np.pi * phases).sum(axis=2) * np.sqrt(powers / rays)[..., None]
    return taps.transpose(0, 2, 1)


def functions(basis, times, interval=0):
    """[time][function], each scaled for a coefficient of unit variance.

    With an `interval`, the times are knots. The least-squares line through a tone of x radians in
    an interval ends outside it, by x^2 / 12.
    """
    frequencies, shares = basis
    index = np.arange(len(frequencies))
    angles = 2 * np.pi * np.outer(times, frequencies)
    values = np.where((index % 2 == 1) | (index == 0), np.cos(angles), np.sin(angles))
    return values * np.sqrt(shares) * (1 + (2 * np.pi * frequencies * interval) ** 2 / 12)


def regress(wanted, seen, power, precisions, values):
    """A Gaussian process's posterior mean and variance, from noisy values of it.

    `wanted` and `seen` are the functions at the two sets of times. See Rasmussen and Williams,
    Gaussian Processes for Machine Learning, 2006, section 2.2.
    """
    root = np.sqrt(precisions)  # so that a precision may be 0
    cross = power * wanted @ seen.T * root
    covariance = power * root[:, None] * (seen @ seen.T) * root + np.eye(len(root))
    gain = np.linalg.solve(covariance, cross.T).T
    return gain @ (root * values), power * (wanted**2).sum(axis=1) - (gain * cross).sum(axis=1)


def regress_taps(wanted, seen, powers, precisions, values):
    """The same for every tap on its own, as [branch][time][tap]."""
    mean = np.zeros((len(powers), len(wanted), powers.shape[1]), complex)
    variance = np.zeros(mean.shape)
    for (i, tap), power in np.ndenumerate(powers):
        mean[i, :, tap], variance[i, :, tap] = regress(
            wanted, seen, power, precisions[i, :, tap], values[i, :, tap]
        )
    return mean, variance


def evidence(seen, powers, precisions, values):
    """The log marginal likelihood of all taps' values, over that of there being only noise."""
    total = 0.0
    for (i, tap), power in np.ndenumerate(powers):
        root = np.sqrt(precisions[i, :, tap])
        y = root * values[i, :, tap]
        covariance = power * root[:, None] * (seen @ seen.T) * root + np.eye(len(y))
        total += np.vdot(y, y - np.linalg.solve(covariance, y)).real
        total -= np.linalg.slogdet(covariance)[1]
    return total


def joint_fit(at_rows, symbols, samples, weights, seen, powers, precisions, values):
    """One branch's posterior mean [function][tap] and covariance, with all taps taken together.

    `symbols` is [row][tap], and `weights` are the precisions of the rows. The last three arguments
    are the taps' powers and their earlier observations, [time][tap].
    """
    rows, length = symbols.shape
    size = np.sqrt(powers)
    design = [(at_rows[:, :, None] * (symbols * size)[:, None, :]).reshape(rows, -1)]
    design.append(np.kron(seen, np.diag(size)))
    design = np.vstack(design)
    weighted = design.conj().T * np.concatenate([weights, precisions.ravel()])
    covariance = np.linalg.inv(weighted @ design + np.eye(design.shape[1]))
    mean = covariance @ weighted @ np.concatenate([samples, values.ravel()])
    scale = np.tile(size, at_rows.shape[1])
    return mean.reshape(-1, length) * size, covariance * np.outer(scale, scale)


def random_walk(times, start, rate, variances, values, step=(0, 0), sway=(0, 0)):
    """A random walk's posterior mean and variance, and the log likelihood of its real values.

    It has the variance `start` at time 0, and the first of the times have noisy values. `step` is
    the time and the variance of one jump. `sway` is the variance of its slope one step before the
    first time, and what each unit of time adds to that.
    """
    earlier = np.minimum.outer(times, times)
    prior = start + rate * earlier + step[1] * (earlier >= step[0])
    since = times - (2 * times[0] - times[1])
    early, late = np.minimum.outer(since, since), np.maximum.outer(since, since)
    prior += sway[0] * early * late + sway[1] * early**2 * (late / 2 - early / 6)
    count = len(values)
    covariance = prior[:count, :count] + np.diag(variances)
    gain = np.linalg.solve(covariance, prior[:count]).T
    likelihood = values @ np.linalg.solve(covariance, values) + np.linalg.slogdet(covariance)[1]
    return gain @ values, np.diag(prior - gain @ prior[:count]), -likelihood / 2
