"""The errors of the running estimator's predictions, and the margins that cover them."""

from collections.abc import Mapping

import numpy as np
from scipy.special import stdtrit

from dmpc_koopman._common import Array
from dmpc_koopman.control.offset_free import OffsetFreeModel

_REACTION = 5  # steps beyond the dead time; by then feedback has answered an error
_EXPECTED_MISSES = 20  # in the window of errors, which sets its length


class PredictionErrors:
    """The latest errors of predictions 1 to ``leads`` steps ahead, given the inputs applied."""

    def __init__(self, model: OffsetFreeModel, probability: float, horizon: int) -> None:
        assert model.dead_steps is not None
        dead = model.dead_steps.max(where=np.isfinite(model.dead_steps), initial=0)
        self.leads = int(min(dead + model.reading_periods.max() + _REACTION, horizon))
        self._model = model
        self._predictions = np.full((self.leads, model.n_x), np.nan)
        length = int(_EXPECTED_MISSES / (1 - probability) * model.reading_periods.max())
        self._errors = np.full((length, self.leads, len(model.outputs)), np.nan)

    def add(self, x: Array, u: Array, y: Array) -> None:
        """``u`` has led from the estimate ``x`` to the reading ``y``, which is NaN if unused."""
        starts = np.vstack([x, self._predictions[:-1]])
        self._predictions = self._model.advance(starts, np.tile(u, (self.leads, 1)))
        self._errors[1:] = self._errors[:-1]
        self._errors[0] = y - self._model.measure(self._predictions)

    def margins(self, output: str, sign: int, probability: float) -> Array:
        """For each lead, how far above (+1) or below (−1) its prediction the output may come.

        It is the conformal quantile of the errors. Until there are enough for that, they are
        taken to be normal, and before the third there is no margin.
        """
        margins = np.zeros(self.leads)
        for lead, errors in enumerate(
            sign * self._errors[:, :, self._model.outputs.index(output)].T
        ):
            count = len(errors := errors[np.isfinite(errors)])
            if count >= 2 / (1 - probability):
                rank = int(np.ceil((count + 1) * probability)) - 1
                margins[lead] = np.partition(errors, rank)[rank]
            elif count >= 3:
                margins[lead] = stdtrit(count, probability) * np.sqrt(np.mean(errors**2))
        return np.maximum.accumulate(np.maximum(margins, 0))

    def get_state(self) -> dict[str, Array]:
        return {"errors": self._errors, "errors.predictions": self._predictions}

    def set_state(self, state: Mapping[str, Array]) -> None:
        """The errors start afresh unless they were saved for the same leads."""
        if "errors" in state and state["errors"].shape[1:] == self._errors.shape[1:]:
            kept = state["errors"][: len(self._errors)]
            self._errors[:], self._errors[: len(kept)] = np.nan, kept
            self._predictions = state["errors.predictions"]
