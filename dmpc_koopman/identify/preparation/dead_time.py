"""Dead times as shift registers of past inputs, which keeps a model in state-space form."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.identify.preparation.dataset import Dataset
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.network import Network


class Tap(NamedTuple):
    """An input as it was ``age`` samples ago."""

    input: int
    age: int


class Registers(NamedTuple):
    """r⁺ = shift · r + fill · u, and the wanted taps are select · [u r]."""

    held: list[Tap]
    shift: Array
    fill: Array
    select: Array


def registers(wanted: Sequence[Tap], inputs: int) -> Registers:
    oldest = [max((age for i, age in wanted if i == j), default=0) for j in range(inputs)]
    held = [Tap(j, age) for j in range(inputs) for age in range(1, oldest[j] + 1)]
    places = {tap: k for k, tap in enumerate([*(Tap(j, 0) for j in range(inputs)), *held])}
    identity = np.eye(len(places))
    law = identity[[places[Tap(j, age - 1)] for j, age in held]]
    return Registers(held, law[:, inputs:], law[:, :inputs], identity[[places[t] for t in wanted]])


def undelayed(model: Model, data: Dataset) -> Model:
    """The model of the real inputs, from one that was fitted to the record's delayed ones.

    A delayed input must have no part in bilinear terms. The registers start at the inputs' mean.
    """
    if not (dead_times := data.dead_times).any():
        return model
    m, n = len(model.inputs), model.latent_size
    held, shift, fill, select = registers(
        [Tap(*pair) for pair in enumerate(dead_times.tolist())], m
    )
    drive, own, more = model.B @ select, np.eye(n, n + len(held)), (0, len(held))
    decoder = Network.affine(own).then(model.decoder)
    if decoder.is_affine:
        decoder = Network.affine(*decoder.linearise(np.zeros(n + len(held)))[::-1])
    return replace(
        model,
        A=np.block([[model.A, drive[:, m:]], [np.zeros((len(held), n)), shift]]),
        B=np.vstack([drive[:, :m], fill]),
        N=None if model.N is None else np.pad(model.N, ((0, 0), more, more)),
        drift=np.pad(model.drift, more),
        encoder=model.encoder.then(Network.affine(own.T)),
        window_encoder=None,
        decoder=decoder,
    )
