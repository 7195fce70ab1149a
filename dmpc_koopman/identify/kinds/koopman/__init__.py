"""Training of Koopman models: the loss, the validation split and early stopping."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from math import inf

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from dmpc_koopman.identify.kinds.koopman.baseline import Baseline
from dmpc_koopman.identify.kinds.koopman.modules import Koopman, rollout, to_array, to_tensor
from dmpc_koopman.identify.kinds.koopman.sampling import start_probabilities
from dmpc_koopman.identify.options import KoopmanOptions, NonlinearKoopmanOptions
from dmpc_koopman.identify.preparation.dataset import Dataset, Windows
from dmpc_koopman.identify.progress import Report
from dmpc_koopman.identify.selection.validation import Fit, errors_of, folds, validate
from dmpc_koopman.models.model import Model

_CHECK_EVERY = 25  # steps between validations
_SETTLING = 0.4  # steps on all the data, for each step that validation chose
_ENCODE_EVERY = 8  # windows start anywhere, so the encoder still meets every sample
_DECODE_EVERY = 4  # likewise, and decoding takes most of the time
_LATENT_WEIGHT = 0.1


def fit_koopman(data: Dataset, options: KoopmanOptions, seed: int, report: Report) -> Fit:
    """Train until held-out blocks stop improving, then settle on all the data.

    A short log cannot spare its validation samples for good, so the best model so far takes
    them in while the learning rate falls to zero. If an input seldom moves, those blocks may hold
    much of what is known about it, so settling takes as many steps as the search did.

    A linear network with ``skip`` must clearly beat N4SID in validation, and fit long runs as well
    as it does. A nonlinear one must do the latter if an input seldom moves. Otherwise the result
    is N4SID's model, and ``info["solution"]`` is ``"n4sid"`` and not ``"network"``.
    """
    rng, fold = np.random.default_rng(seed), folds(data)[0]
    nonlinear = isinstance(options, NonlinearKoopmanOptions)
    rare_moves = start_probabilities(data, options.window) is not None
    compared = rare_moves if nonlinear else options.skip
    baseline = Baseline.fitted(data, fold, options, seed) if compared else None
    with _training_mode():
        module = Koopman(data.u.shape[1], data.y.shape[1], options, rng)
        trainer = _Trainer(module, options, rng, report)
        best_step, _ = trainer.search(fold.training, fold.validation)
        model = _as_model(module, data, options)
        errors = validate(model, fold.validation)
        promising = baseline is None or nonlinear or baseline.loses_validation(model)
        if promising:
            trainer.settle(data, trainer.taken if rare_moves else round(_SETTLING * best_step))
            model = _as_model(module, data, options)
    solution = "network"
    if baseline is not None and not (promising and baseline.loses_long_runs(model)):
        solution = "n4sid"
        model, errors = replace(baseline.model, kind=model.kind), baseline.errors()
    notes = {"solution": solution, "best_step": best_step, "steps_taken": trainer.taken}
    if solution == "n4sid":
        notes["selection"] = "The network did not clearly beat N4SID, so this is N4SID's model."
    return Fit(model.noting(**notes), [errors])


def _as_model(module: Koopman, data: Dataset, options: KoopmanOptions) -> Model:
    A, B = module.dynamics()
    nonlinear = isinstance(options, NonlinearKoopmanOptions)
    return data.model(
        kind="koopman-nonlinear" if nonlinear else "koopman-linear",
        A=to_array(A),
        B=to_array(B),
        drift=np.zeros(len(A)),
        encoder=module.encoder.to_network(),
        decoder=module.decoder.to_network(),
    )


def loss(module: Koopman, windows: Windows, judged: slice) -> Tensor:
    """Multi-step error + one-step error + reconstruction + latent agreement::

    ‖h(zₖ) − yₖ‖² + ‖h(A g(yₖ) + B uₖ) − yₖ₊₁‖² + ‖h(g(yₖ)) − yₖ‖² + 0.1 ‖zₖ − g(yₖ)‖²

    where g encodes, h decodes and zₖ is the rollout from g(y₀). The first term takes the
    ``judged`` samples of each window.
    """
    u, y = _by_sample(windows)
    A, B = module.dynamics()
    some = slice(0, -1, _ENCODE_EVERY)
    complete = y[some].isfinite().all(dim=-1)
    measured = y[some][complete]
    encoded = module.encoder(measured)
    z = rollout(A, B, encoded[: y.shape[1]], u)  # the first sample of each window is complete
    stepped = encoded @ A.T + u[some][complete] @ B.T
    return (
        _mean_square(module.decoder(z[judged]), y[judged])
        + _mean_square(module.decoder(stepped), y[1::_ENCODE_EVERY][complete])
        + _mean_square(module.decoder(encoded), measured)
        + _LATENT_WEIGHT * (z[some][complete] - encoded).square().mean()
    )


class _Trainer:
    """Adam on random windows.

    Validation judges a running average of the weights. Adam's own iterates jitter so much that
    one lucky step would end the search.
    """

    def __init__(
        self, module: Koopman, options: KoopmanOptions, rng: Generator, report: Report
    ) -> None:
        self.module, self.options, self.rng, self.report = module, options, rng, report
        self.parameters = list(module.parameters())
        self.adam = torch.optim.Adam(self.parameters, options.learning_rate, fused=True)
        self.average = deepcopy(module).requires_grad_(False)
        self.taken = 0

    def search(self, training: Dataset, validation: Windows) -> tuple[int, float]:
        """Leave the module at its best validation error; return that step and the error."""
        options = self.options
        best_step, best_error, best_state = 0, inf, None
        for step in self._steps(training, np.ones(options.steps)):
            for mean, weight in zip(self.average.parameters(), self.parameters, strict=True):
                mean.lerp_(weight.detach(), max(1 / step, 1 / _CHECK_EVERY))
            if step % _CHECK_EVERY and step < options.steps:
                continue
            error = self._error(training, validation)
            if error < best_error:
                best_step, best_error = step, error
                best_state = deepcopy((self.average.state_dict(), self.adam.state_dict()))
            fraction = step / options.steps / (1 + _SETTLING)
            self.report(f"Training, validation error {best_error**0.5:.4f}", fraction)
            if step - best_step >= options.patience:
                break
        if best_state is None:
            raise self._diverged()
        self.module.load_state_dict(best_state[0])
        self.adam.load_state_dict(best_state[1])
        return best_step, best_error

    def settle(self, data: Dataset, steps: int) -> None:
        for step in self._steps(data, np.linspace(1, 0, steps, endpoint=False)):
            if step % _CHECK_EVERY == 0:
                fraction = (1 + _SETTLING * step / steps) / (1 + _SETTLING)
                self.report("Settling on all the data", fraction)

    def _steps(self, data: Dataset, schedule: np.ndarray) -> Iterator[int]:
        """Take one step for each factor on the learning rate, and yield its number."""
        options, starts = self.options, data.starts()
        chances = start_probabilities(data, options.window)
        for step, factor in enumerate(schedule, start=1):
            drawn = self.rng.choice(starts, options.batch_size, p=chances)
            windows = data.windows(drawn, options.window)
            self.adam.param_groups[0]["lr"] = float(factor) * options.learning_rate
            self.adam.zero_grad()
            (
                loss(self.module, windows, slice(step % _DECODE_EVERY, None, _DECODE_EVERY))
                + options.ridge * self.module.size()
            ).backward()
            if not torch.nn.utils.clip_grad_norm_(self.parameters, 1.0, foreach=True).isfinite():
                raise self._diverged()
            self.adam.step()
            self.taken += 1
            yield step

    @torch.no_grad()
    def _error(self, data: Dataset, windows: Windows) -> float:
        """The square of ``Errors.fair``, for the averaged weights."""
        u, y = _by_sample(windows)
        A, B = self.average.dynamics()
        z = rollout(A, B, self.average.encoder(y[0]), u)
        if data.feedback:
            predicted = to_array(self.average.decoder(z)).swapaxes(0, 1)
            return errors_of(predicted, windows).fair(data) ** 2
        return float(_mean_square(self.average.decoder(z[1:]), y[1:]))

    def _diverged(self) -> ValueError:
        return ValueError(
            f"training diverged; try a learning_rate below {self.options.learning_rate:g}"
        )


def _by_sample(windows: Windows) -> tuple[Tensor, Tensor]:
    """Tensors of shape (samples, windows, signals)."""
    u, y = (to_tensor(signals).transpose(0, 1).contiguous() for signals in windows)
    return u, y


def _mean_square(predicted: Tensor, measured: Tensor) -> Tensor:
    """The mean squared error over the values that were measured."""
    known = ~measured.isnan()
    return ((predicted - measured.nan_to_num()) * known).square().sum() / known.sum().clamp(min=1)


@contextmanager
def _training_mode() -> Iterator[None]:
    """Gradients on, and one thread: enough for small matrices, and sums keep their order."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(threads)
