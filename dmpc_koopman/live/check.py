"""Reading every tag once, to see whether the study fits the plant. Nothing is written."""

from math import isfinite
from typing import NamedTuple

from dmpc_koopman.live.connections import connection
from dmpc_koopman.live.connections.link import Link, role
from dmpc_koopman.live.service import read_all
from dmpc_koopman.live.signals.suitability import misfit, shortfall
from dmpc_koopman.live.study import LiveStudy
from dmpc_koopman.models.model import load_model

_FAR = 10  # logged ranges, beyond which a value suggests a wrong scale or word order


class Checked(NamedTuple):
    key: str
    address: str
    value: float
    type: str
    quality: str
    writable: bool | None
    fault: str  # with its remedy


def check(source: LiveStudy) -> list[Checked]:
    link = Link(connection(source.live, source.home), source.live)
    try:
        read_all(link)
    finally:
        link.close()
    study, ranges, found = source.study, _logged_ranges(source), []
    read_backs = {f"tags.{name}.read": spec for name, spec in study.inputs.items()}
    for key, tag in link.tags.items():
        reading = link.latest[key]
        fault = misfit(link, study, key, "control") or misfit(link, study, key, "advise")
        if not fault and key in read_backs:
            fault = shortfall(link, key, read_backs[key])
        low, high = ranges.get(key, (-float("inf"), float("inf")))
        if not fault and reading.fault and role(key) in ("read", "request", "remote"):
            fault = f"{reading.fault}; check its source, type and word order"
        elif (
            isfinite(high - low) and abs(reading.value - (low + high) / 2) > _FAR * (high - low) > 0
        ):
            fault = (
                f"it reads {reading.value:.4g}, but the model's logs run from {low:.4g} to "
                f"{high:.4g}; check its scale, type and word order"
            )
        quality = "bad" if reading.fault else "good"
        found.append(
            Checked(key, tag.address, reading.value, reading.type, quality, reading.writable, fault)
        )
    return found


def _logged_ranges(source: LiveStudy) -> dict[str, tuple[float, float]]:
    if not (source.live.model and source.live.model.exists()):
        return {}
    model = load_model(source.live.model)
    return {
        f"tags.{name}.read": (low, high)
        for names, scaler in (
            (model.inputs, model.input_scaler),
            (model.outputs, model.output_scaler),
        )
        for name, low, high in zip(names, scaler.low, scaler.high, strict=True)
    }
