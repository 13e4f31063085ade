"""Write a test recording of frames of random bits that have passed through a simulated channel,
and print a line for each with its time and bits."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from dfbe import channel, io
from dfbe.io._transmit import NO_CHANNEL

from . import lines
from .options import hertz, integer, tone

SUMMARY = "write a test recording"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    names = ", ".join([NO_CHANNEL, *channel.Profile.names])
    add("file", metavar="FILE", help="SigMF, WAV, .npy or raw I/Q; - is standard output")
    add("--frame", required=True, type=Path, metavar="FRAME.toml", help="the frame's layout")
    add("--frames", type=integer(1), default=3, metavar="N", help="how many to send")
    add("--gap", type=integer(0), default=200, metavar="N", help="symbols around each frame")
    add("--channel", default="proakis-a", metavar="NAME", help=names)
    add("--doppler", type=hertz, metavar="HZ", help="how fast it fades (default: its own)")
    add("--snr", type=float, default=20.0, metavar="DB", help="mean Es/N0")
    add("--offset", type=hertz, default=0, metavar="HZ", help="an error in the carrier")
    add("--linewidth", type=hertz, default=0, metavar="HZ", help="of the carrier's phase noise")
    add("--dc", type=float, metavar="DB", help="a DC offset's power over the signal's")
    add(
        "--tone",
        type=tone,
        action="append",
        metavar="HZ:DB",
        help="the same for a tone; repeatable",
    )
    add("--iq-gain", type=float, default=0, metavar="DB", help="Q's gain over I's")
    add("--iq-phase", type=float, default=0, metavar="DEGREES", help="Q's error in phase")
    add("--iq-skew", type=float, default=0, metavar="SAMPLES", help="how late Q is")
    add("--rate", type=hertz, metavar="HZ", help="the sample rate (default: 8 to a symbol)")
    add("--carrier", type=hertz, default=0, metavar="HZ", help="with one, a WAV is real audio")
    add("--format", metavar="NAME", help="if the file's ending does not say")
    add("--seed", type=integer(0), default=0, help="of the bits, the fading and the noise")
    add("--json", action="store_true", help="print one JSON object a line")


def run(arguments: argparse.Namespace) -> None:
    sent = io.transmit_file(
        arguments.file,
        arguments.frame,
        frames=arguments.frames,
        gap=arguments.gap,
        channel=arguments.channel,
        doppler_hz=arguments.doppler,
        snr_db=arguments.snr,
        offset_hz=arguments.offset,
        linewidth_hz=arguments.linewidth,
        dc_db=arguments.dc,
        tones=arguments.tone or (),
        iq_gain_db=arguments.iq_gain,
        iq_phase_deg=arguments.iq_phase,
        iq_skew=arguments.iq_skew,
        rate=arguments.rate,
        carrier=arguments.carrier,
        format=arguments.format,
        rng=arguments.seed,
    )
    stream = sys.stderr if arguments.file == "-" else sys.stdout
    for time, bits in zip(sent.times.tolist(), sent.bits, strict=True):
        print(lines.frame_line(bits, arguments.json, stream, time=time), file=stream)
    stream.flush()
    print(f"dfbe: wrote {arguments.file} at a sample rate of {sent.rate:.10g} Hz", file=sys.stderr)
