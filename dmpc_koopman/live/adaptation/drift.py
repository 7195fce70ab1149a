"""Watching whether the model still predicts as well as it did in validation."""

from collections import deque

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.identify.scoring import window_length
from dmpc_koopman.models.model import Model

# A model's error depends on the operating point, so it has to stay high for many windows to count
# as drift. One that is several times higher still counts after a few.
_MANY, _FEW, _GROSS = 20, 5, 3.0
_FLOOR = 0.01  # of an output's standard deviation, below which no error is worth an alarm
_ALL_CLEAR = 0.7  # of the ratio that raises the alarm


class Drift:
    """Runs the model freely through one window after another, as validation does.

    The estimator's offsets are left out, since they would hide the drift. A model that does not
    record its validation error is compared with its own first windows.

    Attributes:
        ratios: For each output, the lasting part of its RMSE over the expected one.
    """

    def __init__(self, model: Model, limit: float) -> None:
        self._model, self._limit, size = model, limit, len(model.outputs)
        noted = model.info.get("expected_error", {})
        self._length = round(noted.get("seconds", 0) / model.sample_time) or window_length(model)
        self._expected = np.array(noted.get("rmse", [None] * size), dtype=float)
        self._recent: deque[Array] = deque(maxlen=_MANY)
        self._errors: list[Array] = []
        self._state: Array | None = None
        self.ratios, self._alarms = np.full(size, np.nan), np.zeros(size, dtype=bool)

    def alarms(self) -> dict[str, str]:
        """By output."""
        return {
            name: f"the model has drifted: its error in {name} is {ratio:.1f} times the usual"
            for name, ratio, alarm in zip(
                self._model.outputs, self.ratios, self._alarms, strict=True
            )
            if alarm
        }

    def add(self, u: Array, y: Array, estimated: Array) -> None:
        """``u`` has led to ``y``. ``estimated`` stands in for a window's missing first reading."""
        model = self._model
        if not np.isfinite(u).all():
            self._state = None
        elif self._state is None:
            self._state, self._errors = model.encode(np.where(np.isnan(y), estimated, y)), []
        else:
            with np.errstate(all="ignore"):
                self._state = model.step(self._state, u)
                self._errors.append(model.decode(self._state) - y)
            if len(self._errors) >= self._length:
                self._close_window()

    def _close_window(self) -> None:
        squares, self._state = np.square(self._errors), None
        with np.errstate(all="ignore"):
            self._recent.append(
                np.sqrt(np.nansum(squares, axis=0) / (~np.isnan(squares)).sum(axis=0))
            )
        if len(self._recent) < _FEW:
            return
        recent = np.array(self._recent)
        self._expected = np.where(np.isnan(self._expected), recent.max(axis=0), self._expected)
        ratios = recent / np.maximum(self._expected, _FLOOR * self._model.output_scaler.scale)
        latest = np.median(ratios[-_FEW:], axis=0)
        lasting = np.quantile(ratios, 0.25, axis=0) if len(ratios) == _MANY else 0
        self.ratios = np.where(latest > _GROSS * self._limit, latest, np.minimum(lasting, latest))
        self._alarms = self.ratios > self._limit * np.where(self._alarms, _ALL_CLEAR, 1)
