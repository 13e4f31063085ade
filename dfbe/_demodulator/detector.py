"""Runs the equalizer on a fitted channel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dfbe import _core
from dfbe._checks import Array
from dfbe._constellation import Constellation
from dfbe._demodulator.settings import MAX_LENGTH, Settings
from dfbe._outputs import Outputs
from dfbe._settings import Settings as EqualizerSettings

_MOST_FOUND_TAPS = 40
_PER_SAMPLE = _core.TAPS | _core.NOISE_VAR


class Decisions(NamedTuple):
    indices: Array
    soft: Array
    sinr: Array


class Detector:
    def __init__(self, settings: Settings, method: str) -> None:
        self._settings, self.method = settings, method
        self._constellation = Constellation(settings.points)
        self._configs: dict[tuple[str, int], tuple[_core.Config, Outputs]] = {}
        self._check(settings.length or 1)
        # A trellis limits how far the window may grow.
        self.most_taps = settings.length or 1
        most = min(settings.length + 3, MAX_LENGTH) if settings.length else _MOST_FOUND_TAPS
        try:
            while self.most_taps < most:
                self._check(self.most_taps + 1)
                self.most_taps += 1
        except ValueError:
            pass

    def _config(self, method: str, length: int) -> tuple[_core.Config, Outputs]:
        if (method, length) not in self._configs:
            branches = self._settings.sps * self._settings.antennas
            settings = EqualizerSettings.checked(
                self._constellation, length, method, None, 8, branches, np.complex64
            )
            outputs = Outputs(Decisions._fields, settings)
            self._configs[method, length] = settings.to_core(outputs.layout), outputs
        return self._configs[method, length]

    def _check(self, length: int) -> None:
        config, outputs = self._config(self.method, length)
        config.equalize(0, 1, (None,) * 4, 0, 0, False, 0, tuple(outputs.allocate(0, ())))

    def _run(self, method: str, fit: _core.Fit) -> Decisions:
        rows, _, length = fit.taps.shape
        count = self._settings.count
        config, outputs = self._config(method, length)
        decisions = Decisions(*outputs.allocate(count, ()))
        inputs = fit.detector_samples, fit.detector_taps, fit.detector_noise, self._settings.known
        config.equalize(1, rows, inputs, _PER_SAMPLE, 0, True, count, tuple(decisions))
        return decisions

    def search(self, fit: _core.Fit) -> Decisions:
        """Decide with beam, whose decisions train the next fit whatever the method."""
        return self._run("beam", fit)

    def conclude(self, fit: _core.Fit, searched: Decisions) -> Decisions:
        """Decide with the caller's method. `searched` is what `search` made of this fit."""
        return searched if self.method == "beam" else self._run(self.method, fit)
