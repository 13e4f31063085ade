"""Error rates of PSK, PAM and square QAM in circular Gaussian noise.

Each is a weighted sum of Craig's integrals,

    1 / pi * integral from 0 to angle of exp(-gain * sinr / sin(theta)**2) dtheta,

a form that also averages over fading in closed form under the integral sign.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dfbe import _checks
from dfbe._checks import Array, FloatArray
from dfbe._constellation import Constellation


class Term(NamedTuple):
    weight: float
    gain: float
    angle: float


def symbol_error_rate(
    sinr: ArrayLike, constellation: str | ArrayLike | Constellation
) -> FloatArray:
    """Return the probability of a wrong symbol at each linear `sinr`, in Gaussian noise.

    `constellation` is one of the named ones. With M points::

        PSK   1 / pi * integral from 0 to (M - 1) pi / M of exp(-sinr sin(pi / M)**2 / sin(t)**2) dt
        QAM   1 - (1 - 2 (1 - 1 / sqrt(M)) Q(sqrt(3 sinr / (M - 1))))**2
        PAM   2 (1 - 1 / M) Q(sqrt(6 sinr / (M**2 - 1)))

    Examples
    --------
    >>> symbol_error_rate([0, 10], "8psk").round(4).tolist()
    [0.875, 0.087]
    """
    family, size = family_of(constellation)
    if family == "psk":
        return _evaluate([Term(1, math.sin(math.pi / size) ** 2, math.pi - math.pi / size)], sinr)
    levels, gain = _axis(family, size)
    axis = _evaluate([Term(2 - 2 / levels, gain, math.pi / 2)], sinr)
    return np.asarray(axis * (2 - axis)) if family == "qam" else axis


def bit_error_rate(sinr: ArrayLike, constellation: str | ArrayLike | Constellation) -> FloatArray:
    """Return the probability of a wrong bit at each linear `sinr`, in Gaussian noise.

    `constellation` is one of the named ones. The result is exact for their Gray labels::

        sum over i, j of P(point j is decided | i is sent) * differing bits(i, j) / (M log2(M))

    Examples
    --------
    >>> bit_error_rate([0, 10], "16qam").round(4).tolist()
    [0.5, 0.059]
    """
    return _evaluate(bit_error_terms(constellation), sinr)


def family_of(constellation: str | ArrayLike | Constellation) -> tuple[str, int]:
    """Return "psk", "pam" or "qam", and the number of points. BPSK is PAM, and QPSK is QAM."""
    given = Constellation(constellation)
    size = len(given)
    if size & (size - 1) == 0:
        square = math.isqrt(size) ** 2 == size
        for family in ["pam", *["qam"] * square, "psk"]:
            if given == Constellation(f"{size}{family}"):
                return family, size
    raise ValueError(
        f"constellation must be a named PSK, PAM or QAM such as 'qpsk', got {given!r:.80}"
    )


def bit_error_terms(constellation: str | ArrayLike | Constellation) -> list[Term]:
    """Return a term for each decision boundary, weighted by the wrong bits that crossing adds."""
    family, size = family_of(constellation)
    levels, gain = (size, 0.0) if family == "psk" else _axis(family, size)
    labels = np.arange(levels) ^ (np.arange(levels) >> 1)
    ones = np.array([label.bit_count() for label in range(levels)])
    bits = levels * math.log2(levels)

    def wrong(sent: Array, decided: Array) -> int:
        return int(ones[sent ^ decided].sum())

    terms = []
    if family == "psk":
        counts = [wrong(labels, np.roll(labels, step)) for step in range(size // 2 + 1)]
        for step in range(size // 2):
            added = counts[step + 1] - counts[step]
            turn = (2 * step + 1) * math.pi / size
            terms.append(Term(added / bits, math.sin(turn) ** 2, math.pi - turn))
    else:
        for step in range(1, levels):
            sent = labels[:-step]
            added = wrong(sent, labels[step:]) - wrong(sent, labels[step - 1 : -1])
            terms.append(Term(2 * added / bits, gain * (2 * step - 1) ** 2, math.pi / 2))
    return [term for term in terms if term.weight]


def _axis(family: str, size: int) -> tuple[int, float]:
    """Return the number of levels on an axis, and the square of half their spacing."""
    return (math.isqrt(size), 1.5 / (size - 1)) if family == "qam" else (size, 3 / (size**2 - 1))


def _evaluate(terms: list[Term], sinr: ArrayLike) -> FloatArray:
    from scipy import special

    ratio = _checks.reals("sinr", sinr)
    _checks.require("sinr", ratio, ratio >= 0, "zero or positive (linear, not dB)")
    root = np.sqrt(ratio)
    total = np.zeros(ratio.shape)
    for weight, gain, angle in terms:
        distance = math.sqrt(2 * gain) * root
        # Up to pi / 2 the integral is Q, and the rest of it is Owen's T function.
        total += weight * special.ndtr(-distance)
        if angle != math.pi / 2:
            total += 2 * weight * special.owens_t(distance, math.tan(angle - math.pi / 2))
    return total
