"""The settings of each kind of model, checked without importing the methods themselves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from math import inf
from numbers import Integral, Real
from typing import Any

from dmpc_koopman._common import suggestion


@dataclass(frozen=True, kw_only=True)
class Options:
    """What every kind takes."""

    fit_sample_time: float | None = None  # fit at this finer step, then rescale exactly
    window: int = 80  # steps of the fit in each multi-step prediction; cover the slowest lag
    stable: bool = True  # keep the eigenvalues of A inside the unit circle

    def __post_init__(self) -> None:
        if self.fit_sample_time is not None:
            self._positive("fit_sample_time")
        self._whole("window", least=2)
        self._flag("stable")

    def _whole(self, name: str, least: int = 1) -> None:
        object.__setattr__(self, name, whole_number(getattr(self, name), name, least))

    def _positive(self, name: str) -> None:
        object.__setattr__(self, name, positive_number(getattr(self, name), name))

    def _flag(self, name: str) -> None:
        if not isinstance(getattr(self, name), bool):
            raise ValueError(f"{name} must be true or false, not {getattr(self, name)!r}")

    def _sizes(self, name: str) -> None:
        sizes = getattr(self, name)
        if not isinstance(sizes, list | tuple) or not sizes:
            raise ValueError(f"{name} must list layer sizes such as [32, 32], not {sizes!r}")
        object.__setattr__(self, name, tuple(whole_number(n, f"each of {name}") for n in sizes))


@dataclass(frozen=True, kw_only=True)
class N4sidOptions(Options):
    """Settings of ``n4sid``."""

    order: int = 3
    horizon: int | None = None  # block rows of past and of future; by default the best of a few

    def __post_init__(self) -> None:
        super().__post_init__()
        self._whole("order")
        if self.horizon is not None:
            self._whole("horizon", least=2)


@dataclass(frozen=True, kw_only=True)
class KoopmanOptions(Options):
    """Settings of ``koopman-linear``."""

    latent_size: int = 26
    encoder_sizes: Sequence[int] = (32, 32)
    skip: bool = True  # a linear path around each MLP
    steps: int = 1500  # the most Adam steps before training stops on its own
    patience: int = 400  # steps without a better validation error that stop it sooner
    batch_size: int = 32
    learning_rate: float = 0.015

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("latent_size", "steps", "patience", "batch_size"):
            self._whole(name)
        self._sizes("encoder_sizes")
        self._flag("skip")
        self._positive("learning_rate")


@dataclass(frozen=True, kw_only=True)
class NonlinearKoopmanOptions(KoopmanOptions):
    """Settings of ``koopman-nonlinear``."""

    latent_size: int = 30
    decoder_sizes: Sequence[int] = (32, 32)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._sizes("decoder_sizes")


KINDS: Mapping[str, type[Options]] = {
    "n4sid": N4sidOptions,
    "koopman-linear": KoopmanOptions,
    "koopman-nonlinear": NonlinearKoopmanOptions,
}

_PAPER = {
    "encoder_sizes": (60, 120, 180),
    "skip": False,
    "stable": False,
    "window": 80,
    "learning_rate": 0.001,
    "batch_size": 16,
}
_PRESETS: Mapping[str, Mapping[str, Mapping[str, Any]]] = {
    "paper": {
        "n4sid": {"order": 3},
        "koopman-linear": {**_PAPER, "latent_size": 26},
        "koopman-nonlinear": {**_PAPER, "latent_size": 30, "decoder_sizes": (180, 120, 60)},
    }
}


def check_options(kind: str, options: Mapping[str, Any]) -> Options:
    """The settings for a kind: its defaults, then those of ``preset``, then the other options.

    >>> check_options("koopman-linear", {"preset": "paper"}).encoder_sizes
    (60, 120, 180)
    >>> check_options("n4sid", {"ordre": 4})
    Traceback (most recent call last):
    ValueError: n4sid has no option 'ordre'; did you mean 'order'?
    """
    if not isinstance(kind, str) or kind not in KINDS:
        raise ValueError(f"unknown kind {kind!r}; {suggestion(str(kind), KINDS)}")
    known = [*(field.name for field in fields(KINDS[kind])), "preset"]
    for name in options:
        if name not in known:
            raise ValueError(f"{kind} has no option {name!r}; {suggestion(name, known)}")
    given = dict(options)
    if (preset := given.pop("preset", None)) is not None:
        if not isinstance(preset, str) or preset not in _PRESETS:
            raise ValueError(f"unknown preset {preset!r}; {suggestion(str(preset), _PRESETS)}")
        given = {**_PRESETS[preset][kind], **given}
    return KINDS[kind](**given)


def whole_number(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def positive_number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return float(value)
