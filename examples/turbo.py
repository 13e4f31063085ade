"""Turbo equalization of coded QPSK on the Proakis C channel, with the error rate per iteration.

The equalizer and the decoder of a rate-1/2 convolutional code take turns. Each passes on only
extrinsic LLRs: what it has learned about a bit from all the other bits.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import dfbe
from dfbe import channel

GENERATORS = (0o7, 0o5)
MEMORY = 2
MESSAGE_BITS = 1022  # with the bits that end the code, a frame of 1024 symbols
EBN0_DB = np.arange(2.0, 8.5)

# A branch of the trellis is the encoder's register, with the newest bit lowest.
STATES = 1 << MEMORY
BRANCHES = np.arange(2 * STATES)
SOURCE, TARGET, INPUT = BRANCHES >> 1, BRANCHES % STATES, BRANCHES & 1
OUTPUT = np.array([[(b & g).bit_count() % 2 for g in GENERATORS] for b in range(2 * STATES)])


def encode(messages: NDArray[Any]) -> NDArray[Any]:
    """Encode each row, with zeros appended that bring the encoder back to state 0."""
    registers = np.zeros((len(messages), messages.shape[1] + MEMORY), int)
    for age in range(MEMORY + 1):
        registers[:, age : age + messages.shape[1]] += messages << age
    words: NDArray[Any] = OUTPUT[registers]
    return words.reshape(len(messages), -1)


def decode(llr: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Run BCJR on each row. Return the code bits' extrinsic LLRs and the message bits' LLRs."""
    frames = len(llr)
    # Log-probabilities, indexed by step, then branch or state, then frame.
    gamma = -OUTPUT @ llr.T.reshape(-1, len(GENERATORS), frames).astype(float)
    steps = len(gamma)
    alpha, beta = np.full((2, steps + 1, STATES, frames), -np.inf)
    alpha[0, 0] = beta[steps, 0] = 0
    for k in range(steps):
        arriving = alpha[k, SOURCE] + gamma[k]
        alpha[k + 1] = np.logaddexp(arriving[:STATES], arriving[STATES:])
    for k in reversed(range(steps)):
        leaving = beta[k + 1, TARGET] + gamma[k]
        beta[k] = np.logaddexp(leaving[0::2], leaving[1::2])
    joint = alpha[:-1, SOURCE] + gamma + beta[1:, TARGET]

    def posterior(bit: NDArray[Any]) -> NDArray[Any]:
        zero, one = (np.logaddexp.reduce(joint[:, bit == value], axis=1) for value in (0, 1))
        return np.transpose(zero - one)

    coded = np.stack([posterior(bit) for bit in OUTPUT.T], axis=-1).reshape(frames, -1)
    return coded - llr, posterior(INPUT)[:, :-MEMORY]


def error_rates(
    method: str, ebn0_db: float, *, frames: int, iterations: int, rng: np.random.Generator
) -> list[float]:
    """Return the message bits' error rate after each iteration."""
    qpsk, taps = dfbe.Constellation("qpsk"), np.asarray(channel.Profile("proakis-c").taps)
    messages = rng.integers(2, size=(frames, MESSAGE_BITS))
    words = encode(messages)
    interleave = rng.permutation(words.shape[1])
    deinterleave = np.argsort(interleave)
    snr_db = ebn0_db + 10 * np.log10(qpsk.bits_per_symbol * MESSAGE_BITS / words.shape[1])
    clean = channel.apply_taps(qpsk.modulate(words[:, interleave]), taps, guard=True)
    samples = channel.add_noise(clean, snr_db, rng=rng)

    priors, rates = np.zeros(words.shape), []
    for _ in range(iterations):
        llr = dfbe.equalize(
            samples,
            qpsk,
            taps=taps,
            noise_var=channel.noise_variance(snr_db),
            guard=True,
            priors=priors,
            method=method,
            output="llr",
        )
        extrinsic, decoded = decode(llr[:, deinterleave])
        priors = extrinsic[:, interleave]
        rates.append(float(np.mean((decoded < 0) != messages)))
    return rates


def plot(rates: NDArray[Any], method: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    axes = figure.subplots()
    for iteration, curve in enumerate(rates.T, 1):
        axes.semilogy(EBN0_DB, np.where(curve, curve, np.nan), "o-", label=str(iteration))
    axes.set(xlabel="Eb/N0 (dB)", ylabel="bit error rate")
    axes.set_title(f"Turbo equalization with {method}: QPSK, (7, 5) code, Proakis C")
    axes.grid(which="both", alpha=0.3)
    axes.legend(title="iteration")
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=("map", "ep", "lmmse"), default="map")
    parser.add_argument("--frames", type=int, default=40, help="at each Eb/N0")
    parser.add_argument("--iterations", type=int, default=6)
    parser.add_argument("--output", type=Path, default=Path("turbo.png"), help="the plot")
    arguments = parser.parse_args()
    if min(arguments.frames, arguments.iterations) < 1:
        parser.error("--frames and --iterations must be at least 1")

    rng, rates = np.random.default_rng(0), []
    print("Eb/N0  bit error rate after each iteration")
    for ebn0_db in EBN0_DB:
        row = error_rates(
            arguments.method,
            ebn0_db,
            frames=arguments.frames,
            iterations=arguments.iterations,
            rng=rng,
        )
        print(f"{ebn0_db:2g} dB ", *(f"{rate:.1e}" for rate in row), flush=True)
        rates.append(row)
    try:
        plot(np.array(rates), arguments.method, arguments.output)
    except ImportError:
        raise SystemExit('the plot needs matplotlib: pip install "dfbe[plot]"') from None
    print(f"wrote {arguments.output}")


if __name__ == "__main__":
    main()
