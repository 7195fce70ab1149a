"""The settings of each kind of model, checked without importing the methods themselves."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from math import inf
from numbers import Integral, Real
from typing import Any, ClassVar

from dmpc_koopman._common import plain, suggestion

MAX_LATENT_SIZE = 500


@dataclass(frozen=True, kw_only=True)
class Options:
    """What every kind takes."""

    fit_sample_time: float | None = None  # fit at this finer step, then rescale exactly
    window: int = 80  # steps of the fit in each multi-step prediction; cover the slowest lag
    stable: bool | None = True  # False allows integrators and unstable poles
    past: int = 10  # samples that the window encoder reads; 0 for none
    grade: bool = True  # False skips the prediction-error fit, and with it bands and findings

    def __post_init__(self) -> None:
        if self.fit_sample_time is not None:
            self._positive("fit_sample_time")
        self._whole("window", least=min(2, type(self).window), most=5000)
        self._whole("past", least=0, most=200)
        self._flag("grade")
        if self.stable is not None or type(self).stable is not None:
            self._flag("stable")

    def noted(self) -> dict[str, Any]:
        """The settings as JSON values. A function appears by its name."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        for name, value in values.items():
            if callable(value):
                values[name] = getattr(value, "__name__", type(value).__name__)
        return plain(values)

    def _whole(self, name: str, least: int = 1, most: float = inf) -> None:
        """None passes where it is the default, and leaves the choice to the method."""
        if (value := getattr(self, name)) is not None or getattr(type(self), name) is not None:
            object.__setattr__(self, name, whole_number(value, name, least, most))

    def _positive(self, name: str) -> None:
        object.__setattr__(self, name, positive_number(getattr(self, name), name))

    def _flag(self, name: str) -> None:
        if not isinstance(getattr(self, name), bool):
            raise ValueError(f"{name} must be true or false, not {getattr(self, name)!r}")

    def _sizes(self, name: str) -> None:
        sizes = getattr(self, name)
        if not isinstance(sizes, list | tuple) or not sizes:
            raise ValueError(f"{name} must list layer sizes such as [32, 32], not {sizes!r}")
        object.__setattr__(
            self, name, tuple(whole_number(n, f"each of {name}", 1, 2048) for n in sizes)
        )


@dataclass(frozen=True, kw_only=True)
class PemOptions(Options):
    """Settings of ``pem``, which fits whole logs and so has no use for ``window``."""

    stable: bool | None = None  # True rules out integrators and unstable poles


@dataclass(frozen=True, kw_only=True)
class N4sidOptions(Options):
    """Settings of ``n4sid``."""

    order: int | None = None  # by default chosen on validation data
    horizon: int | None = None  # block rows of past and of future; by default the best of a few

    def __post_init__(self) -> None:
        super().__post_init__()
        self._whole("order", most=100)
        self._whole("horizon", least=2, most=200)


@dataclass(frozen=True, kw_only=True)
class EdmdOptions(Options):
    """Settings of ``edmd``."""

    delays: int | None = None  # by default chosen on validation data
    dictionary: str = "polynomial"  # or "rbf"
    degree: int = 2
    centres: int = 10
    lifting: Callable[..., Any] | None = None  # in torch, of the outputs; replaces the dictionary

    def __post_init__(self) -> None:
        super().__post_init__()
        self._whole("delays", least=0, most=200)
        self._whole("degree", least=2, most=5)
        self._whole("centres", most=MAX_LATENT_SIZE)
        if self.dictionary not in ("polynomial", "rbf"):
            raise ValueError(f'dictionary must be "polynomial" or "rbf", not {self.dictionary!r}')
        if not (self.lifting is None or callable(self.lifting)):
            raise ValueError(
                f"lifting must be a torch module or function, given in Python, not {self.lifting!r}"
            )


@dataclass(frozen=True, kw_only=True)
class BilinearOptions(Options):
    """Settings of ``koopman-bilinear``."""

    window: int = 160
    latent_size: int | None = None  # of all members together; by default 24 for up to 6 outputs
    members: int | None = None  # by default as many as keep each one small
    decoder_size: int = 0  # tanh units that each member adds to y = C z
    coupling: float = 1.0  # the size that N is expected to have, relative to A

    def __post_init__(self) -> None:
        super().__post_init__()
        self._whole("latent_size", most=MAX_LATENT_SIZE)
        self._whole("members")
        self._positive("coupling")
        self._whole("decoder_size", least=0, most=64)
        if self.fit_sample_time is not None:
            raise ValueError(
                "a bilinear model cannot be rescaled exactly; leave fit_sample_time out"
            )


@dataclass(frozen=True, kw_only=True)
class AutoOptions(Options):
    """Settings of ``auto``, which it hands to every candidate."""

    window: int = 0  # leaves each its own
    stable: bool | None = None  # leaves it to pem to find out, and keeps the other kinds stable

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.fit_sample_time is not None:
            raise ValueError("auto fits at the model's sample time; leave fit_sample_time out")


@dataclass(frozen=True, kw_only=True)
class KoopmanOptions(Options):
    """Settings of ``koopman-linear``."""

    kind: ClassVar[str] = "koopman-linear"

    recipe: str = "modal"  # or "paper", for its full matrix A, activations and loss
    latent_size: int = 26
    encoder_sizes: Sequence[int] = (64, 64)
    skip: bool = True  # a linear path around each MLP
    steps: int | None = None  # of Adam; by default more for longer logs
    patience: int | None = None  # steps without a better validation error that stop it sooner
    batch_size: int = 64
    learning_rate: float = 0.03
    ridge: float | None = None  # on the weights of B and C; by default from the errors' size

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.recipe not in ("modal", "paper"):
            raise ValueError(f'recipe must be "modal" or "paper", not {self.recipe!r}')
        for name in ("steps", "patience", "batch_size"):
            self._whole(name)
        self._whole("latent_size", most=MAX_LATENT_SIZE)
        self._sizes("encoder_sizes")
        self._flag("skip")
        self._positive("learning_rate")
        if self.ridge not in (None, 0):
            self._positive("ridge")


@dataclass(frozen=True, kw_only=True)
class NonlinearKoopmanOptions(KoopmanOptions):
    """Settings of ``koopman-nonlinear``."""

    kind: ClassVar[str] = "koopman-nonlinear"

    latent_size: int = 30
    decoder_sizes: Sequence[int] = (32, 32)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._sizes("decoder_sizes")


KINDS: Mapping[str, type[Options]] = {
    "auto": AutoOptions,
    "pem": PemOptions,
    "n4sid": N4sidOptions,
    "edmd": EdmdOptions,
    "koopman-bilinear": BilinearOptions,
    "koopman-linear": KoopmanOptions,
    "koopman-nonlinear": NonlinearKoopmanOptions,
}

_PAPER = {
    "recipe": "paper",
    "patience": 400,
    "encoder_sizes": (60, 120, 180),
    "skip": False,
    "stable": False,
    "window": 80,
    "steps": 1500,
    "ridge": 0.0,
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
        if kind not in _PRESETS[preset]:
            raise ValueError(f"the preset {preset!r} covers {', '.join(_PRESETS[preset])} only")
        given = {**_PRESETS[preset][kind], **given}
    return KINDS[kind](**given)


def whole_number(value: Any, name: str, least: int = 1, most: float = inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if int(value) > most:
        raise ValueError(f"{name} may be at most {most}, not {value}")
    return int(value)


def positive_number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return float(value)
