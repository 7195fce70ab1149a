"""Samples of the latent states from which a model can start."""

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.scaler import Scaler

_REACH = 5.0  # of a standardised signal whose training range is not known
_DECADES = 8  # to each side of 1, which the size of a signal in unknown units may span
_LARGEST = 1e100  # a larger state would overflow in sums of squares


def initial_states(model: Model, *, any_size: bool = False) -> Array:
    """What the encoders give across the training range, as (samples, states).

    The first row is the state at the outputs' mean. Points at which an encoder is not defined are
    left out. If that leaves none, the rows are the origin and the unit vectors.

    Args:
        any_size: Also try signals of very different sizes where the training range is not known.
    """
    random, count = np.random.default_rng(0), max(512, 4 * model.latent_size)

    def draw(scaler: Scaler) -> Array:
        ends = scaler.standardise(np.array([scaler.low, scaler.high]))
        low, high = np.nan_to_num(ends, neginf=-_REACH, posinf=_REACH)
        # Some points lie on the edges of the range, where a ReLU may be active and nowhere else.
        shares = random.uniform(-0.1, 1.1, (count, len(low))).clip(0, 1)
        points = low + shares * (high - low)
        if any_size:
            sizes = 10 ** random.uniform(-_DECADES, _DECADES, points[::2].shape)
            points[::2] *= np.where(np.isinf(ends[1] - ends[0]), sizes, 1)
        return points

    outputs = draw(model.output_scaler)
    outputs[0] = 0
    with np.errstate(all="ignore"):
        states = model.encoder(outputs)
        if model.window_encoder:
            scalers = (model.input_scaler, model.output_scaler)
            past = [draw(scaler) for scaler in scalers for _ in range(model.past_length)]
            states = np.vstack([states, model.window_encoder(np.hstack([outputs, *past]))])
    states = states[(np.abs(states) < _LARGEST).all(axis=1)]
    return states if len(states) else np.eye(model.latent_size + 1, model.latent_size, -1)
