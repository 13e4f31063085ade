"""Our Viterbi beside GNU Radio's, on 16 and 256 states."""

from __future__ import annotations

from functools import partial

from . import harness, peers


def main() -> None:
    harness.pin_to_one_core()
    print(harness.describe_machine())
    rows = []
    for length, blocks in (3, 256), (5, 32):
        n = blocks * harness.BLOCK_SIZE
        link = harness.draw_link(n, snr_db=10, taps=harness.fixed_taps(length))
        ours = partial(link.stream, link.equalizer("mlse"))
        try:
            peer = peers.GnuRadio("viterbi", link, taps=link.taps, block_size=harness.BLOCK_SIZE)
        except peers.MissingPeerError as error:
            raise SystemExit(f"missing: {error}") from None
        seconds = harness.best_times({"GNU Radio": peer.run, "dfbe mlse": ours}, 7)
        for name, symbols in ("GNU Radio", [peer.symbols()]), ("dfbe mlse", list(ours())):
            rows.append(
                [
                    f"{name}, {4 ** (length - 1)} states",
                    f"{n / seconds[name] / 1e6:.2f}",
                    f"{seconds['GNU Radio'] / seconds[name]:.1f}x",
                    f"{link.bit_error_rate(symbols):.2e}",
                ]
            )
    print("qpsk, 10 dB, fixed taps, complex64, best of 7\n")
    harness.print_table(["equalizer", "Msym/s", "vs GNU Radio", "BER"], rows)


if __name__ == "__main__":
    main()
