"""Adam on random windows, with or without early stopping."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from math import inf

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.optim.adam import adam

from dmpc_koopman._common import Array
from dmpc_koopman.identify.kinds.koopman.layers import squared_norm
from dmpc_koopman.identify.kinds.koopman.modal import ModalKoopman
from dmpc_koopman.identify.kinds.koopman.paper import PaperKoopman
from dmpc_koopman.identify.options import KoopmanOptions
from dmpc_koopman.identify.preparation.dataset import Dataset
from dmpc_koopman.identify.preparation.sampling import start_probabilities
from dmpc_koopman.identify.progress import Report
from dmpc_koopman.identify.selection.validation import Fold, validate

_CHECK_EVERY = 25  # steps between validations, and between reports
_WARM_UP = 0.03  # of the steps


class Trainer:
    def __init__(
        self,
        network: ModalKoopman | PaperKoopman,
        options: KoopmanOptions,
        rng: Generator,
        report: Report,
    ) -> None:
        self.network, self.options, self.rng, self.report = network, options, rng, report
        self.parameters = [weight for weight in network.parameters() if weight.requires_grad]
        self.adam = _Adam(self.parameters)
        self.taken = 0

    def search(self, fold: Fold, steps: int, patience: int) -> int:
        """Leave the network at its best validation error, and return the step that reached it.

        Validation judges a running average of the weights. Adam's own iterates jitter so much
        that one lucky step would end the search.
        """
        average = deepcopy(self.network).requires_grad_(False)
        best_step, best_error, best_state = 0, inf, None
        for step in self._steps(fold.training, np.ones(steps), "Training until validation stalls"):
            for mean, weight in zip(average.parameters(), self.network.parameters(), strict=True):
                mean.lerp_(weight.detach(), max(1 / step, 1 / _CHECK_EVERY))
            if step % _CHECK_EVERY and step < steps:
                continue
            error = validate(average.model(fold.training), fold.validation).fair(fold.training)
            if error < best_error:
                best_step, best_error = step, error
                best_state = deepcopy((average.state_dict(), self.adam.memory))
            if step - best_step >= patience:
                break
        if best_state is None:
            raise self.diverged()
        self.network.load_state_dict(best_state[0])
        self.adam.memory = best_state[1]
        return best_step

    def anneal(self, data: Dataset, steps: int) -> None:
        """The learning rate rises briefly, and then falls to zero along half a cosine wave."""
        done = (np.arange(steps) + 0.5) / max(steps, 1)
        schedule = np.minimum(done / _WARM_UP, 1) * np.cos(np.pi / 2 * done) ** 2
        for _ in self._steps(data, schedule, "Training"):
            pass

    def _steps(self, data: Dataset, schedule: Array, text: str) -> Iterator[int]:
        """Take one step for each factor on the learning rate, and yield its number."""
        options, end = self.options, self.taken + len(schedule)
        chances = start_probabilities(data, options.window)
        batches = self.rng.choice(data.starts(), (len(schedule), options.batch_size), p=chances)
        for step, (factor, starts) in enumerate(zip(schedule, batches, strict=True), start=1):
            slopes = torch.autograd.grad(self.network.loss(data, starts, self.rng), self.parameters)
            if not self.adam.step(slopes, float(factor) * options.learning_rate):
                raise self.diverged()
            self.taken += 1
            if step % _CHECK_EVERY == 0:
                self.report(text, self.taken / end)
            yield step

    def diverged(self) -> ValueError:
        return ValueError(
            f"training diverged; try a learning_rate below {self.options.learning_rate:g}"
        )


class _Adam:
    """Torch's Adam on gradients clipped to length 1. Its class would import torch's compiler."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.parameters = list(parameters)
        means, squares = ([torch.zeros_like(weight) for weight in parameters] for _ in range(2))
        maxima: list[Tensor] = []  # AMSGrad's, and so unused
        self.memory = means, squares, maxima, [torch.zeros(()) for _ in parameters]

    @torch.no_grad()
    def step(self, slopes: Sequence[Tensor], rate: float) -> bool:
        """Whether the gradient was finite."""
        length = squared_norm(slopes).sqrt()
        adam(
            self.parameters,
            [slope.contiguous() for slope in slopes],
            *self.memory,
            fused=True,
            grad_scale=length.clamp(min=1),
            amsgrad=False,
            beta1=0.9,
            beta2=0.99,
            lr=rate,
            weight_decay=0,
            eps=1e-8,
            maximize=False,
        )
        return bool(length.isfinite())


@contextmanager
def training_mode() -> Iterator[None]:
    """Gradients on, and one thread: enough for small matrices, and sums keep their order."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(threads)
