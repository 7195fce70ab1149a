"""The one model class that every identification method returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmpc_koopman._common import Array, PathLike, as_samples, as_vector, frozen, whole_ratio
from dmpc_koopman.models.network import Network


@dataclass(frozen=True, eq=False)
class Scaler:
    """How a group of signals is standardised, and the range that it covered in training."""

    mean: Array
    scale: Array
    low: Array
    high: Array

    def __post_init__(self) -> None:
        for name in ("mean", "scale", "low", "high"):
            object.__setattr__(self, name, frozen(getattr(self, name)))
        if len({array.shape for array in vars(self).values()}) != 1:
            raise ValueError("a scaler's mean, scale, low and high must have one size")
        if not (np.isfinite([self.mean, self.scale]).all() and (self.scale > 0).all()):
            raise ValueError("a scaler needs finite means and positive scales")

    def standardise(self, physical: Array) -> Array:
        return (physical - self.mean) / self.scale

    def restore(self, standardised: Array) -> Array:
        return standardised * self.scale + self.mean


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model:
    """A discrete-time model with a latent state z. In standardised signals::

        z₀ = encoder(y₀)        z⁺ = A z + B u + drift        y = decoder(z)

    The methods take and return physical units.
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
    units: Mapping[str, str] = field(default_factory=dict)
    info: Mapping[str, Any] = field(default_factory=dict)  # how it was made; JSON values only

    def __post_init__(self) -> None:
        for name in ("A", "B", "drift"):
            object.__setattr__(self, name, frozen(getattr(self, name)))
            if not np.isfinite(getattr(self, name)).all():
                raise ValueError(f"{name} holds values that are not finite")
        object.__setattr__(self, "inputs", list(self.inputs))
        object.__setattr__(self, "outputs", list(self.outputs))
        if not 0 < self.sample_time < np.inf:
            raise ValueError(f"sample_time must be positive, not {self.sample_time}")
        n, m, p = self.latent_size, len(self.inputs), len(self.outputs)
        for name, shape, needed in (
            ("A", self.A.shape, (n, n)),
            ("B", self.B.shape, (n, m)),
            ("drift", self.drift.shape, (n,)),
            ("encoder", (self.encoder.input_size, self.encoder.output_size), (p, n)),
            ("decoder", (self.decoder.input_size, self.decoder.output_size), (n, p)),
            ("input_scaler", self.input_scaler.mean.shape, (m,)),
            ("output_scaler", self.output_scaler.mean.shape, (p,)),
        ):
            if shape != needed:
                raise ValueError(
                    f"{name} has shape {shape}, but {n} states, {m} inputs and {p} outputs "
                    f"need {needed}"
                )

    @property
    def latent_size(self) -> int:
        return len(self.A)

    @property
    def is_linear(self) -> bool:
        """Whether predictions are affine in the latent state and the inputs."""
        return self.decoder.is_affine

    def __repr__(self) -> str:
        return (
            f"Model({self.kind}, {self.latent_size} states at {self.sample_time:g} s; "
            f"inputs {', '.join(self.inputs)}; outputs {', '.join(self.outputs)})"
        )

    def encode(self, y0: ArrayLike) -> Array:
        """The latent state for a measurement."""
        y0 = as_vector(y0, self.outputs, "y0")
        if not np.isfinite(y0).all():
            raise ValueError(f"y0 must be finite, not {y0}; start from a complete sample")
        return self.encoder(self.output_scaler.standardise(y0))

    def step(self, z: Array, u: Array) -> Array:
        """The next latent state, for one state or for each row of a batch."""
        return z @ self.A.T + self.input_scaler.standardise(u) @ self.B.T + self.drift

    def decode(self, z: Array) -> Array:
        """The outputs, for one state or for each row of a batch."""
        return self.output_scaler.restore(self.decoder(z))

    def step_jacobians(self, z: Array, u: Array) -> tuple[Array, Array]:
        """The Jacobians of ``step`` with respect to z and u."""
        return self.A, self.B / self.input_scaler.scale

    def decode_jacobian(self, z: Array) -> tuple[Array, Array]:
        """``decode`` and its Jacobian, for one state or for each row of a batch."""
        y, C = self.decoder.linearise(z)
        return self.output_scaler.restore(y), self.output_scaler.scale[:, None] * C

    def simulate(self, u: ArrayLike, y0: ArrayLike) -> Array:
        """Run freely from the measurement ``y0``. Row k is the output before ``u[k]`` acts."""
        u = as_samples(u, self.inputs, "u")
        if not np.isfinite(u).all():
            row = np.flatnonzero(~np.isfinite(u).all(axis=1))[0]
            raise ValueError(f"u is missing at row {row}; simulate each side of a gap on its own")
        states = np.empty((len(u), self.latent_size))
        z = self.encode(y0)
        for k, u_k in enumerate(u):
            states[k] = z
            z = self.step(z, u_k)
        return self.decode(states)

    def resample(self, sample_time: float) -> "Model":
        """The same model at a whole multiple of its sample time, exact for held inputs.

        A power of [[A, B], [0, I]] stays real, which a matrix logarithm need not.
        """
        ratio = whole_ratio(sample_time, self.sample_time)
        if ratio is None:
            raise ValueError(
                f"sample_time {sample_time:g} s is not a whole multiple of the model's "
                f"{self.sample_time:g} s; identify the model at {sample_time:g} s instead"
            )
        if ratio == 1:
            return self
        n = self.latent_size
        held = np.eye(n + len(self.inputs) + 1)
        held[:n] = np.column_stack([self.A, self.B, self.drift])
        top = np.linalg.matrix_power(held, ratio)[:n]
        return replace(
            self, A=top[:, :n], B=top[:, n:-1], drift=top[:, -1], sample_time=float(sample_time)
        )

    def save(self, path: PathLike) -> None:
        """Write the model file. An existing file is replaced in one step or not at all."""
        from dmpc_koopman.models.storage import save_model  # storage builds on this module

        save_model(self, path)
