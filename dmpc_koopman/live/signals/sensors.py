"""Telling a reading that is stale or frozen from one that is merely steady."""

from math import inf, isnan, nan

import numpy as np

from dmpc_koopman._common import Array, Mask
from dmpc_koopman.control.offset_free import OffsetFreeModel
from dmpc_koopman.live.connections.base import Reading
from dmpc_koopman.study.file.live_schema import SignalTags

_LIVELY, _SILENT = 20, 10  # cycles in a row: with a change, and then without one
_NOISE = 1e-4  # of an output's standard deviation; a signal that settles ends in smaller changes
_EFFECT = 0.25  # likewise: what the inputs must have done to a reading that has not moved
_RESOLUTIONS = 4  # the least that it must come to, in the reading's smallest changes


class Pulse:
    """Follows whether a number changes from cycle to cycle."""

    def __init__(self) -> None:
        self._last, self._streak = nan, 0
        self.silence = 0  # cycles since it changed
        self.change, self.smallest = 0.0, inf

    def __call__(self, value: float) -> None:
        if self.repeats(value):
            self.silence += 1
            return
        if not isnan(self._last):
            self.change = abs(value - self._last)
            self.smallest = min(self.smallest, self.change)
        self._streak = 0 if self.silence else self._streak + 1
        self._last, self.silence = value, 0

    def repeats(self, value: float) -> bool:
        return value == self._last

    @property
    def stopped(self) -> bool:
        """Whether it used to change in every cycle, and no longer does."""
        return self._streak >= _LIVELY and self.silence >= _SILENT


class Sensor:
    """Times in the study decide. Without them, only a fast output is judged, by its own habits.

    Args:
        size: The output's standard deviation in training, or None for any other signal.
    """

    def __init__(self, tags: SignalTags, step: float, size: float | None) -> None:
        self._tags, self._step, self.size = tags, step, size
        self.value, self._stamp = Pulse(), Pulse()
        self._first_age: float | None = None

    def fault(self, reading: Reading, now: float, effect: float = 0.0) -> str:
        """``effect`` is what the inputs should have done to it since it last changed."""
        if reading.fault:
            return reading.fault
        self.value(reading.value)
        if reading.stamp is not None and self._stale(reading.stamp, now):
            return "it is stale"
        return "it is frozen" if self._frozen(effect) else ""

    def _stale(self, stamp: float, now: float) -> bool:
        """The server's clock may differ from ours, so only a first stamp is compared with it."""
        self._stamp(stamp)
        if self._first_age is None:
            self._first_age = max(now - stamp, 0)
        if self._tags.stale is None:
            # Many servers stamp only changes. So a stamp that stopped together with its value is
            # judged as the value is, and a time for `frozen` speaks for the stamp too.
            alone = self._stamp.stopped and self._stamp.silence != self.value.silence
            return alone and self.size is not None and self._tags.frozen is None
        age = self._stamp.silence * self._step + (0 if self._stamp.change else self._first_age)
        return age > self._tags.stale

    def _frozen(self, effect: float) -> bool:
        value = self.value
        if self._tags.frozen is not None:
            return value.silence * self._step > self._tags.frozen
        if self.size is None or value.silence < _SILENT:
            return False
        resolution = value.smallest if value.smallest < inf else 0
        least = max(_EFFECT * self.size, _RESOLUTIONS * resolution)
        return (value.stopped and value.change > _NOISE * self.size) or abs(effect) > least


class Effects:
    """For each output, what the changes of the inputs since it last moved should have done to it.

    It is the difference of two predictions, so a model that is offset or not at rest adds nothing.
    """

    def __init__(self, model: OffsetFreeModel) -> None:
        self._model, outputs = model, len(model.outputs)
        self._states = np.full((2, outputs, model.n_x), np.nan)  # with changes, and without
        self._held = np.zeros((outputs, len(model.inputs)))

    def __call__(self, x: Array, u: Array, unmoved: Mask) -> Array:
        """``u`` has acted since the estimate was ``x``."""
        fresh = ~unmoved | np.isnan(self._states).any(axis=(0, 2))
        self._states[:, fresh], self._held[fresh] = x, u
        if not unmoved.any():
            return np.zeros(len(unmoved))
        with np.errstate(all="ignore"):
            inputs = np.stack([np.broadcast_to(u, self._held.shape), self._held])
            self._states = self._model.advance(self._states, inputs)
            changed, held = self._model.measure(self._states)
            return np.nan_to_num((changed - held).diagonal())
