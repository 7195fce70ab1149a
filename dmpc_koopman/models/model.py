"""The one model class that every identification method returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dmpc_koopman._arrays import Values, as_samples, as_vector, in_order, time_stamps
from dmpc_koopman._common import (
    Array,
    PathLike,
    frozen,
    signal_list,
    whole_ratio,
)
from dmpc_koopman.data.log import Log
from dmpc_koopman.models.evidence import Evidence
from dmpc_koopman.models.network import Network
from dmpc_koopman.models.scaler import Scaler
from dmpc_koopman.models.storage import MATRICES, read_model, write_model


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model:
    """A discrete-time model with a latent state z. In standardised signals it is:

        z₀ = encoder(y₀)        z⁺ = A z + B u + Σ uᵢ Nᵢ z + drift        y = decoder(z)

    Only bilinear models have N. In that term u is clipped to ``input_box``, where the model is
    known to be stable. The methods take and return physical units, and match a dict, a pandas
    Series or a DataFrame to the signals by name. A model is immutable, and comes from
    ``identify``, ``load_model``, ``build_model`` or ``from_system``.

    Attributes:
        kind: The kind of model, such as "n4sid".
        sample_time: The model's step in seconds.
        inputs: The names of the inputs, including measured disturbances. A model without any
            can be simulated, analysed and exported, but not controlled.
        outputs: The names of the outputs.
        units: The unit of each signal that has one, by name.
        reading_intervals: The seconds between the readings of each slow output.
        evidence: The bands, grades and findings, or None for an imported model.
        alternatives: Other models that fit the training logs about as well.
        info: How the model was made, as JSON values.
    """

    kind: str
    A: Array
    B: Array
    drift: Array
    encoder: Network
    decoder: Network
    sample_time: float
    inputs: Sequence[str]
    outputs: Sequence[str]
    input_scaler: Scaler
    output_scaler: Scaler
    N: Array | None = None  # (inputs, states, states)
    input_box: Array | None = None  # lowest and highest standardised inputs; None for no limit
    window_encoder: Network | None = None  # reads y₀, then the past u, then the past y
    units: Mapping[str, str] = field(default_factory=dict)
    reading_intervals: Mapping[str, float] = field(default_factory=dict)  # s, of slow outputs
    evidence: Evidence | None = None  # what the training logs show of each effect
    alternatives: Sequence["Model"] = ()  # others that explain those logs about as well
    info: Mapping[str, Any] = field(default_factory=dict)  # how it was made; JSON values only

    def __post_init__(self) -> None:
        for name in MATRICES:
            if getattr(self, name) is None and name in ("N", "input_box"):
                continue
            object.__setattr__(self, name, frozen(getattr(self, name)))
            if not np.isfinite(getattr(self, name)).all():
                raise ValueError(f"{name} holds values that are not finite")
        object.__setattr__(self, "inputs", list(self.inputs))
        object.__setattr__(self, "outputs", list(self.outputs))
        object.__setattr__(self, "alternatives", tuple(self.alternatives))
        names = [*self.inputs, *self.outputs]
        if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise ValueError(f"each signal needs a name of its own, but they are {names}")
        if not 0 < self.sample_time < np.inf:
            raise ValueError(f"sample_time must be positive, not {self.sample_time}")
        n, m, p = self.latent_size, len(self.inputs), len(self.outputs)
        for name, shape, needed in (
            ("A", self.A.shape, (n, n)),
            ("B", self.B.shape, (n, m)),
            ("drift", self.drift.shape, (n,)),
            ("N", None if self.N is None else self.N.shape, (m, n, n)),
            ("input_box", None if self.input_box is None else self.input_box.shape, (2, m)),
            ("window_encoder", _sizes(self.window_encoder), (p + self.past_length * (m + p), n)),
            ("encoder", _sizes(self.encoder), (p, n)),
            ("decoder", _sizes(self.decoder), (n, p)),
            ("input_scaler", self.input_scaler.mean.shape, (m,)),
            ("output_scaler", self.output_scaler.mean.shape, (p,)),
            ("evidence", self.evidence and self.evidence.pairs, (p, m)),
        ):
            if shape not in (None, needed):
                raise ValueError(
                    f"{name} has shape {shape}, but {n} states, {m} inputs and {p} outputs "
                    f"need {needed}"
                )
        if not self.inputs:  # the sum over the inputs is empty, so the dynamics are linear
            object.__setattr__(self, "N", None)

    @property
    def latent_size(self) -> int:
        return len(self.A)

    @property
    def is_linear(self) -> bool:
        """Whether predictions are affine in the latent state and the inputs."""
        return self.N is None and self.decoder.is_affine

    @property
    def past_length(self) -> int:
        """How many past samples ``encode`` and ``simulate`` can make use of."""
        size = self.window_encoder.input_size - len(self.outputs) if self.window_encoder else 0
        return size // (len(self.inputs) + len(self.outputs))

    def __repr__(self) -> str:
        return (
            f"Model({self.kind}, {self.latent_size} states at {self.sample_time:g} s; "
            f"{signal_list('inputs', self.inputs)}; {signal_list('outputs', self.outputs)})"
        )

    def encode(self, y0: Values, past: Log | None = None) -> Array:
        """The latent state for a measurement and, if given, the log that ends just before it."""
        y0 = as_vector(y0, self.outputs, "y0", self.units)
        if not np.isfinite(y0).all():
            raise ValueError(f"y0 must be finite, not {y0}; start from a complete sample")
        y0, length = self.output_scaler.standardise(y0), self.past_length
        if past is None or self.window_encoder is None:
            return self.encoder(y0)
        past = past[-length:].select(self.inputs, self.outputs)
        u, y = self.input_scaler.standardise(past.u), self.output_scaler.standardise(past.y)
        window = np.concatenate([y0, u.ravel(), y.ravel()])
        in_step = whole_ratio(past.sample_time, self.sample_time) == 1
        if len(past) < length or not in_step or np.isnan(window).any():
            raise ValueError(
                f"past must end in {length} complete samples at {self.sample_time:g} s; "
                "leave it out to start from y0 alone"
            )
        return self.window_encoder(window)

    def step(self, z: Array, u: Values) -> Array:
        """The next latent state, for one state or for each row of a batch."""
        u = self._standardised(u)
        following = z @ self.A.T + u @ self.B.T + self.drift
        if self.N is not None:
            following += (self._clipped(u)[..., None, :] @ self._turned(z))[..., 0, :]
        return following

    def decode(self, z: Array) -> Array:
        """The outputs, for one state or for each row of a batch."""
        return self.output_scaler.restore(self.decoder(z))

    def step_jacobians(self, z: Array, u: Values) -> tuple[Array, Array]:
        """The Jacobians of ``step`` by z and by u. With N, a batch gives a pair for each row."""
        if self.N is None:
            return self.A, self.B / self.input_scaler.scale
        u = self._standardised(u)
        clipped = self._clipped(u)
        B = self.B + self._turned(z).mT * (clipped == u)[..., None, :]
        return self._coupled(clipped), B / self.input_scaler.scale

    def step_matrices(self, u: Values) -> tuple[Array, Array]:
        """A and c with ``step(z, u) = A z + c``, for one input or for each row of a batch."""
        u = self._standardised(u)
        shape = (*u.shape[:-1], *self.A.shape)
        A = np.broadcast_to(self.A, shape) if self.N is None else self._coupled(self._clipped(u))
        return A, u @ self.B.T + self.drift

    def _standardised(self, u: Values) -> Array:
        return self.input_scaler.standardise(in_order(u, self.inputs, "u", self.units))

    def _coupled(self, u: Array) -> Array:
        """A + Σ uᵢ Nᵢ."""
        assert self.N is not None
        A = u.reshape(-1, len(self.N)) @ self.N.reshape(len(self.N), -1)
        A += self.A.ravel()
        return A.reshape(*u.shape[:-1], *self.A.shape)

    def _clipped(self, u: Array) -> Array:
        box = self.input_box
        return u if box is None else np.minimum(np.maximum(u, box[0]), box[1])

    def _turned(self, z: Array) -> Array:
        """Nᵢ z for each input, as (..., inputs, states)."""
        assert self.N is not None
        return (z @ self.N.reshape(-1, len(self.A)).T).reshape(*z.shape[:-1], *self.N.shape[:2])

    def decode_jacobian(self, z: Array) -> tuple[Array, Array]:
        """``decode`` and its Jacobian, for one state or for each row of a batch."""
        y, C = self.decoder.linearise(z)
        return self.output_scaler.restore(y), self.output_scaler.scale[:, None] * C

    def simulate(self, u: Values, y0: Values, past: Log | None = None) -> Array:
        """Run freely from the measurement ``y0``. Row k is the output before ``u[k]`` acts.

        ``past`` is the log that ends just before ``y0``. It gives a better initial state. For a
        model without inputs, ``u`` may be the number of samples, as in ``simulate(100, y0)``.
        """
        if not self.inputs and not isinstance(u, Mapping) and np.ndim(u) == 0:
            if not isinstance(u, int | np.integer) or u < 0:
                raise ValueError(f"the model has no inputs, so u is a number of samples, not {u!r}")
            u = np.empty((u, 0))
        time_stamps(u, self.sample_time, "u")
        u = as_samples(u, self.inputs, "u", self.units)
        if not np.isfinite(u).all():
            row = np.flatnonzero(~np.isfinite(u).all(axis=1))[0]
            raise ValueError(f"u is missing at row {row}; simulate each side of a gap on its own")
        states = np.empty((len(u), self.latent_size))
        z = self.encode(y0, past)
        for k, u_k in enumerate(u):
            states[k] = z
            z = self.step(z, u_k)
        return self.decode(states)

    def resample(self, sample_time: float) -> "Model":
        """The same model at a whole multiple of its sample time, exact for held inputs.

        It takes a power of [[A, B], [0, I]], which is always real, unlike a matrix logarithm. The
        window encoder reads samples at the old rate, so it is dropped. Bilinear models cannot be
        resampled, so bilinear alternatives are dropped too.
        """
        ratio = whole_ratio(sample_time, self.sample_time)
        if ratio is None or (ratio > 1 and self.N is not None):
            raise ValueError(
                f"only linear dynamics rescale exactly, and only to a whole multiple of their "
                f"{self.sample_time:g} s; identify the model at {sample_time:g} s instead"
            )
        if ratio == 1:
            return self
        n = self.latent_size
        held = np.eye(n + len(self.inputs) + 1)
        held[:n] = np.column_stack([self.A, self.B, self.drift])
        top = np.linalg.matrix_power(held, ratio)[:n]
        return replace(
            self,
            A=top[:, :n],
            B=top[:, n:-1],
            drift=top[:, -1],
            sample_time=float(sample_time),
            window_encoder=None,
            reading_intervals={y: t for y, t in self.reading_intervals.items() if t > sample_time},
            alternatives=[m.resample(sample_time) for m in self.alternatives if m.N is None],
        )

    def noting(self, **facts: Any) -> "Model":
        """The model with these entries added to ``info``."""
        return replace(self, info={**self.info, **facts})

    def save(self, path: PathLike) -> None:
        """Write the model file. An existing file is replaced in one step or not at all."""
        write_model(self, path)


def load_model(path: PathLike) -> Model:
    """Open a file that ``Model.save`` wrote. Loading never runs code from the file."""
    return read_model(path, Model)


def require_inputs(inputs: Sequence[str], purpose: str) -> None:
    """Refuse a model without inputs for a purpose that needs some, such as "a controller"."""
    if not inputs:
        raise ValueError(
            f"the model has no inputs, and {purpose} needs at least one; "
            "identify it from a log with inputs"
        )


def same_model(one: Model, other: Model) -> bool:
    """Whether two models of the same signals are copies, whatever their kinds and notes."""
    if not (np.array_equal(one.A, other.A) and np.array_equal(one.B, other.B)):
        return False
    u, y0 = np.tile(one.input_scaler.mean + 1, (one.latent_size + 1, 1)), one.output_scaler.mean + 1
    return np.array_equal(one.simulate(u, y0), other.simulate(u, y0))


def _sizes(network: Network | None) -> tuple[int, int] | None:
    return (network.input_size, network.output_size) if network else None
