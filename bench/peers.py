"""Drives other libraries' equalizers: GNU Radio's and liquid-dsp's."""

from __future__ import annotations

import ctypes
import os
import subprocess
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import harness, native


class MissingPeerError(Exception):
    """The peer is not installed."""


def _close(child: subprocess.Popen[str], folder: tempfile.TemporaryDirectory[str]) -> None:
    child.communicate()
    folder.cleanup()


class GnuRadio:
    """One of the worker's blocks, in a child process that shares our core and waits its turn."""

    def __init__(self, kind: str, link: harness.Link, **arrays: Any) -> None:
        self._folder = tempfile.TemporaryDirectory()
        self._file = Path(self._folder.name, "case.npz")
        self._kind = kind
        self._write(link, arrays)
        python = os.environ.get("GNURADIO_PYTHON", "/usr/bin/python3")
        try:
            self._child = subprocess.Popen(
                [python, str(Path(__file__).with_name("gnuradio_worker.py")), str(self._file)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
            )
        except FileNotFoundError:
            self._folder.cleanup()
            raise MissingPeerError(f"there is no {python}") from None
        weakref.finalize(self, _close, self._child, self._folder)
        self._wait_for("ready")

    def _write(self, link: harness.Link, arrays: dict[str, Any]) -> None:
        points = link.constellation.points
        np.savez(self._file, kind=self._kind, samples=link.samples, points=points, **arrays)

    def _wait_for(self, word: str) -> None:
        assert self._child.stdout and self._child.stderr
        if not any(line.strip() == word for line in self._child.stdout):
            message = self._child.stderr.read()
            if "ModuleNotFoundError" in message:
                raise MissingPeerError("GNU Radio is not installed (Debian package gnuradio)")
            raise RuntimeError(f"the GNU Radio worker failed:\n{message}")

    def _ask(self, command: str) -> None:
        print(command, file=self._child.stdin, flush=True)
        self._wait_for("done")

    def load(self, link: harness.Link, **arrays: Any) -> None:
        """Change the samples and settings, without starting another process."""
        self._write(link, arrays)
        self._ask("load")

    def run(self) -> Iterator[None]:
        """Equalize the samples and drop the result, for `harness.best_times`."""
        self._ask("time")
        yield None

    def symbols(self) -> NDArray[Any]:
        self._ask("save")
        with np.load(self._file) as saved:
            return np.asarray(saved["symbols"])


class Liquid:
    """liquid-dsp's eqlms_cccf, through a driver that is compiled on demand."""

    def __init__(self) -> None:
        with tempfile.TemporaryDirectory() as folder:
            library = Path(folder, "driver.so")
            try:
                native.check_header("liquid/liquid.h")
            except native.CompileError:
                raise MissingPeerError("needs a C compiler and libliquid-dev") from None
            native.compile_c(library, "-shared", "-fPIC", "bench/liquid_driver.c", "-lliquid")
            self._equalize = ctypes.CDLL(str(library)).equalize
        array, size = np.ctypeslib.ndpointer(np.complex64, flags="C"), ctypes.c_size_t
        self._equalize.argtypes = [array, size, array, size, size, size, ctypes.c_float, array]
        self._equalize.restype = None

    def equalize(
        self,
        samples: NDArray[Any],
        training: NDArray[Any],
        taps: int,
        delay: int,
        step: float,
        out: NDArray[Any],
    ) -> NDArray[Any]:
        """Fill `out`, which is as long as the samples, with QPSK decisions `delay` symbols late."""
        self._equalize(samples, len(samples), training, len(training), taps, delay, step, out)
        return out
