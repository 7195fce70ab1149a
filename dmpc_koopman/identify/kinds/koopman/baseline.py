"""The linear solution, which takes the place of a network that does not beat it."""

from dataclasses import dataclass, fields

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.identify.kinds.n4sid import fit_n4sid
from dmpc_koopman.identify.options import KoopmanOptions, N4sidOptions, Options
from dmpc_koopman.identify.preparation.dataset import Dataset, Windows
from dmpc_koopman.identify.selection.validation import Errors, Fold, errors_of, rollout, validate
from dmpc_koopman.models.model import Model

_LONG_RUN = 2000
_SHORT_LOG = 300
# Validation blocks lie between training blocks, so they flatter the more flexible model. Above
# these ratios of errors, a network's lead seldom holds on a new log.
_CLEARLY_BETTER = 0.7
_CLEARLY_BETTER_ON_A_SHORT_LOG = 0.45
_CLEARLY_BETTER_UNDER_FEEDBACK = 0.95  # prediction errors are mostly the same noise
_NEGLIGIBLE = 0.02  # of an output's standard deviation


@dataclass(frozen=True)
class Baseline:
    """N4SID, which is the Koopman model whose encoder and decoder are affine.

    Attributes:
        model: Fitted to all the data.
        fold_model: Of the same order, and fitted to the fold's training data.
    """

    data: Dataset
    fold: Fold
    model: Model
    fold_model: Model

    @classmethod
    def fitted(
        cls, data: Dataset, fold: Fold, options: KoopmanOptions, seed: int
    ) -> "Baseline | None":
        """With at most ``latent_size`` states. None if the logs are too broken for N4SID."""
        shared = {field.name: getattr(options, field.name) for field in fields(Options)}

        def n4sid(record: Dataset, order: int | None) -> Model:
            settings = N4sidOptions(**shared, order=order)
            return fit_n4sid(record, settings, seed, lambda text, fraction: None).model

        try:
            no_states_to_spare = options.latent_size <= data.y.shape[1] + 1
            model = n4sid(data, options.latent_size if no_states_to_spare else None)
            if model.latent_size > options.latent_size:
                model = n4sid(data, options.latent_size)
            return cls(data, fold, model, n4sid(fold.training, model.latent_size))
        except ValueError:
            return None

    def errors(self) -> Errors:
        return validate(self.fold_model, self.fold.validation)

    def loses_validation(self, network: Model) -> bool:
        """Whether a network of the fold is clearly better, and not at one output's expense."""
        windows = self.fold.validation
        linear, trained = (self._output_errors(m, windows) for m in (self.fold_model, network))
        clearly_better = np.linalg.norm(trained) < self._ratio() * np.linalg.norm(linear)
        return bool(clearly_better and (trained <= linear + _NEGLIGIBLE).all())

    def loses_long_runs(self, network: Model) -> bool:
        """Whether a network of all the data fits it as well, over runs that expose slow drifts."""
        windows = self.data.windows(self.data.spread(_LONG_RUN), _LONG_RUN)
        linear, trained = (self._output_errors(m, windows) for m in (self.model, network))
        return bool(np.linalg.norm(trained) <= np.linalg.norm(linear))

    def _ratio(self) -> float:
        if len(self.data.starts()) < _SHORT_LOG:
            return _CLEARLY_BETTER_ON_A_SHORT_LOG
        return _CLEARLY_BETTER_UNDER_FEEDBACK if self.data.feedback else _CLEARLY_BETTER

    def _output_errors(self, model: Model, windows: Windows) -> Array:
        """For each output that the windows measure."""
        u, y = windows
        with np.errstate(all="ignore"):
            predicted = model.decoder(rollout(model, model.encoder(y[:, 0]), u))
        measured = np.flatnonzero(np.isfinite(y[:, 1:]).any(axis=(0, 1)))
        errors = (errors_of(predicted[..., [i]], Windows(u, y[..., [i]])) for i in measured)
        return np.array([error.fair(self.data) for error in errors])
