"""Warnings that follow from the model and the logs alone, and so need no grading."""

from collections.abc import Iterator

import numpy as np

from dmpc_koopman.identify.options import Options
from dmpc_koopman.models.analysis import spectral_radius
from dmpc_koopman.models.model import Model

_FEWEST_SAMPLES = 10  # in the longest log, for a network
_HARDLY_DECAYS = 0.11  # over a window; a mode that had to be made stable is given 0.1
_UNEXPLAINED = 0.95  # of an output's standard deviation


def cautions(model: Model, options: Options) -> Iterator[str]:
    expected = model.info["expected_error"]
    samples = round(expected["seconds"] / model.sample_time)
    radius, step = spectral_radius(model.A), options.fit_sample_time or model.sample_time
    if model.kind.startswith("koopman") and samples < _FEWEST_SAMPLES and radius < 1:
        yield (
            f"no log has more than {samples} samples in a row, and {model.kind} learns its "
            "dynamics from longer runs, so its eigenvalues may be wrong; use edmd, or longer logs"
        )
    if model.evidence is not None:
        return
    window = options.window * step / model.sample_time
    if options.stable and radius**window > np.exp(-_HARDLY_DECAYS):
        yield (
            "its slowest mode hardly decays, and stable = true keeps it from growing; if the plant "
            "integrates, oscillates steadily or is unstable, pass stable = false"
        )
    errors = np.array(expected["rmse"], dtype=float) / model.output_scaler.scale
    if not model.inputs and (errors > _UNEXPLAINED).all():
        yield "it predicts no better than the outputs' mean; if the plant has inputs, name them"
