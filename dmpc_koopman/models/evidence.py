"""What the training logs show of each effect, and what they cannot tell."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from dmpc_koopman._common import Array, frozen

Grade = Literal["good", "fair", "poor", "negligible", "unknown"]
Cause = Literal[
    "collinear",
    "unmoved",
    "untested",
    "feedback",
    "timing",
    "sensor",
    "uncertain",
    "disagreement",
    "knowledge",
]

WEAK: tuple[Grade, ...] = ("poor", "unknown")
GOOD_WIDTH = 0.25  # a good pair's band, to each side, over its own largest response
NEGLIGIBLE = 0.1  # of the output's largest response, with each input moved over its logged range

ARRAYS = (
    "time",
    "durations",
    "response",
    "gain",
    "dead_time",
    "settling_time",
    "frequency",
    "noise",
)


class ModelWarning(UserWarning):
    """The logs leave an effect open, or the model breaks a stated fact or lacks a Koopman mode."""


class Finding(NamedTuple):
    """A reason to distrust the effects of some inputs. The text names them, and the remedy."""

    cause: Cause
    inputs: tuple[str, ...]
    text: str


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evidence:
    """90 % bands at the inputs' mean, in physical units and seconds.

    The first axis of a band holds its low and its high end, and the last two axes are the outputs
    and the inputs. ``step_responses`` is the convenient way to read them.

    Attributes:
        time: The instants of ``response``.
        durations: For each output, the time over which its responses are judged.
        noise: Each output's two-sided noise spectrum in unit²/Hz, at each ``frequency`` in Hz.
        feedback: The inputs that were moved in reply to the outputs.
    """

    time: Array
    durations: Array
    response: Array
    gain: Array
    dead_time: Array
    settling_time: Array
    frequency: Array
    noise: Array
    grades: Sequence[Sequence[Grade]]
    feedback: Sequence[str] = ()
    findings: Sequence[Finding] = ()

    def __post_init__(self) -> None:
        for name in ARRAYS:
            object.__setattr__(self, name, frozen(getattr(self, name)))
        findings = tuple(Finding(cause, tuple(names), text) for cause, names, text in self.findings)
        object.__setattr__(self, "findings", findings)
        object.__setattr__(self, "feedback", tuple(self.feedback))
        object.__setattr__(self, "grades", tuple(map(tuple, self.grades)))
        pairs = self.pairs
        shapes = {self.gain.shape, self.dead_time.shape, self.settling_time.shape}
        if shapes != {(2, *pairs)} or self.response.shape != (2, len(self.time), *pairs):
            raise ValueError(f"the bands do not fit the grades of {pairs} pairs")

    @property
    def pairs(self) -> tuple[int, int]:
        return len(self.grades), len(self.grades[0])

    def __repr__(self) -> str:
        weak = sum(grade in WEAK for row in self.grades for grade in row)
        return f"Evidence({weak} weak pairs, {len(self.findings)} findings)"
