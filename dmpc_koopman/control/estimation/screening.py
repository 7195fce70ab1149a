"""Deciding which measurements to believe."""

import numpy as np
from numpy.typing import NDArray

from dmpc_koopman._common import Array
from dmpc_koopman.models.scaler import Scaler

GATE = 5.0  # standard deviations of the innovation
PATIENCE = 3  # readings beyond the gate, on one side, that make a jump real
ABSURD = 10.0  # training ranges
LEAP = 2.0  # training ranges that a measured disturbance or a slow output may move at once
FROZEN = 1e-3  # of its error, within which a reading has not changed
FAULT_CODE = 3.399e38  # devices send the largest float for a failed reading


class Screen:
    """Tells spikes from jumps.

    A reading far from its prediction is skipped. If it stays on that side it is a real jump,
    unless it is both absurdly far and frozen, as the 888.8 of a broken sensor is.

    Args:
        slow: Sensors whose next reading is too far off to wait for. They get a wider gate.
        ramps: Outputs that a load makes ramp. After a jump, their readings are used until the
            prediction has caught up, or the estimator would never learn the rate.
    """

    def __init__(
        self,
        scaler: Scaler,
        valid: Array,
        slow: NDArray[np.bool_] | bool = False,
        ramps: NDArray[np.bool_] | bool = False,
    ) -> None:
        span = self.span = scaler.high - scaler.low  # inf for a model made elsewhere
        self.absurd = ABSURD * np.where(np.isfinite(span), span, 6 * scaler.scale)
        self.least_gate = np.where(slow, np.minimum(LEAP * span, self.absurd), scaler.scale)
        self.valid, self.ramps = valid, ramps
        self.following = np.zeros(len(span), dtype=bool)
        self.streak = np.zeros(len(span))  # signed count of readings beyond the gate
        self.previous = np.full(len(span), np.nan)

    def plausible(self, y: Array, expected: Array) -> NDArray[np.bool_]:
        """For a first reading, which has no prediction to go by."""
        return self._possible(y) & (np.abs(y - expected) < ABSURD * self.span)

    def __call__(
        self, y: Array, predicted: Array, variance: Array
    ) -> tuple[NDArray[np.bool_], Array]:
        """Which readings to use, and by how much each output has jumped."""
        possible = self._possible(y)
        error = np.where(possible, y - predicted, 0)
        far = np.abs(error) > np.maximum(GATE * np.sqrt(variance), self.least_gate)
        side = far * np.sign(error)
        broken = (np.abs(error) > self.absurd) & (
            np.abs(error + predicted - self.previous) <= FROZEN * np.abs(error)
        )
        self.following = self.following & (~possible | (far & ~broken))
        far, side = far & ~self.following, side * ~self.following
        self.streak = side + self.streak * (~possible | ((self.streak * side > 0) & ~broken))
        self.previous = np.where(possible, y, self.previous)
        jumped = np.abs(self.streak) >= PATIENCE
        self.streak[jumped] = 0
        self.following |= jumped & self.ramps
        return possible & (~far | jumped), error * jumped

    def given(self, w: Array, last: Array) -> NDArray[np.bool_]:
        """Which readings to use of measured disturbances, which no model predicts."""
        return self(w, last, (LEAP * self.span / GATE) ** 2)[0]

    def _possible(self, y: Array) -> NDArray[np.bool_]:
        return (np.abs(y) < FAULT_CODE) & (y >= self.valid[0]) & (y <= self.valid[1])
