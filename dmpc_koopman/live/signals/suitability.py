"""Whether a tag can serve the purpose that the study gives it."""

from math import isfinite

from dmpc_koopman.live.connections.link import WRITES, Link, Mode, role
from dmpc_koopman.problem.signals import Input
from dmpc_koopman.problem.specification import Problem

_SWITCHES = ("request", "active", "remote")


def misfit(link: Link, study: Problem, key: str, mode: Mode) -> str:
    """Why a tag that has been read cannot serve in this mode, with the remedy."""
    reading, name = link.latest[key], key.removeprefix("tags.").rpartition(".")[0]
    if not reading.type:
        return reading.fault
    if reading.type == "bool" and role(key) not in (*_SWITCHES, "heartbeat", "read"):
        return "it is a Boolean; name a tag that holds a number"
    if role(key) not in WRITES[mode]:
        return ""
    if reading.writable is False:
        return "it is read-only; allow this user to write it, or name another tag"
    if name not in study.inputs:
        return ""
    spec, step = study.inputs[name], link.resolution(key, 0)
    if role(key) == "write" and spec.rate_limit and spec.rate_limit < step * (1 - 1e-6):
        return (
            f"it moves in steps of {step:g}, which rate_limit {spec.rate_limit:g} forbids; "
            "raise the limit, or use a finer tag"
        )
    return shortfall(link, key, spec)


def shortfall(link: Link, key: str, spec: Input) -> str:
    """Why a tag's type does not reach an input's limits. One step short is mere rounding."""
    (low, high), step = link.span(key), link.resolution(key, 0)
    for limit in filter(isfinite, spec.widest):
        if not low - step <= limit <= high + step:
            return (
                f"its type runs from {low:g} to {high:g}, and does not reach the input's limit "
                f"{limit:g}; check its scale and type"
            )
    return ""
