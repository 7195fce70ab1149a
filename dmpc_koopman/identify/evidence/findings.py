"""What to tell the engineer about logs that cannot tell, and models that contradict them."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from dmpc_koopman.data.rates import clipped
from dmpc_koopman.identify.kinds.pem import BoxJenkins
from dmpc_koopman.identify.knowledge import Known
from dmpc_koopman.identify.preparation.dataset import Dataset
from dmpc_koopman.identify.preparation.excitation import clearly_moved, collinear, only_replies
from dmpc_koopman.models.evidence import Finding
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.responses import local_transients, pair_figures
from dmpc_koopman.models.transients import Transients

_MOST_LISTED = 8


def about_logs(
    fit: BoxJenkins, known: Mapping[str, Known], seen: NDArray[np.bool_]
) -> list[Finding]:
    """The inputs whose effects no model could learn from these logs.

    Args:
        seen: The pairs whose response is at some time clearly not zero.
    """
    inputs, findings = fit.data.logs[0].inputs, []
    for group in collinear(fit.data):
        names = tuple(inputs[j] for j in group)
        if any(len({*names} - {*facts.no_effect, *_fixed(facts)}) > 1 for facts in known.values()):
            text = (
                f"{_listed(names)} move together (they are collinear), so their effects cannot be "
                "told apart; log a test that moves each on its own, or state a known gain"
            )
            findings.append(Finding("collinear", names, text))
    if names := tuple(inputs[j] for j in only_replies(fit.data, fit.innovations, fit.feedback)):
        text = (
            f"{_listed(names)} moved under feedback with too little setpoint movement, so the logs "
            "show the controller rather than the plant; log some setpoint steps"
        )
        findings.append(Finding("feedback", names, text))
    findings += [Finding("sensor", (), text) for text in _stuck_sensors(fit.data)]
    named = {name for finding in findings for name in finding.inputs}
    if names := tuple(
        name
        for j, name in enumerate(inputs)
        if not seen[:, j].any()
        and not clearly_moved(fit.data, j)
        and not all(name in facts.no_effect for facts in known.values())
        and name not in named
    ):
        text = (
            f"no output shows a clear effect of {_listed(names)}, which may have moved too little "
            "to tell; log larger steps, or state no_effect if there is none"
        )
        findings.append(Finding("unmoved", names, text))
    return findings


def about_model(
    model: Model, fit: BoxJenkins, poor: NDArray[np.bool_], uncertain: NDArray[np.bool_]
) -> list[Finding]:
    """``poor`` marks the model's pairs of that grade, and ``uncertain`` the linear fit's."""
    findings = []
    early = np.zeros(poor.shape, dtype=bool)
    for i, output in enumerate(fit.outputs):
        early[i, [j for j, effect in output.effects.items() if (effect.delay or 0) < -0.3]] = True
    if early.any():
        text = (
            f"in the logs {_pairs(model, early)} acts within the same sample, but in a model an "
            "input acts from the next; check the time stamps, or use a shorter sample time"
        )
        findings.append(Finding("timing", _inputs(model, early), text))
    if fit.feedback and model.is_linear and model.kind != "pem":
        names = tuple(model.inputs[j] for j in fit.feedback)
        text = (
            f"{_listed(names)} moved under feedback, which biases {model.kind}; "
            'the kinds "pem" and "auto" allow for it'
        )
        findings.append(Finding("feedback", names, text))
    uncertain = uncertain | (model.kind == "pem")
    if (misses := poor & ~uncertain).any():
        remedy = (
            "the plant is nonlinear, so only a further test can say which is nearer"
            if fit.nonlinear
            else 'compare it with the kind "pem"'
        )
        text = (
            f"this {model.kind} model disagrees with a linear prediction-error fit of the same "
            f"logs on {_pairs(model, misses)}; {remedy}"
        )
        findings.append(Finding("disagreement", _inputs(model, misses), text))
    if (weak := poor & uncertain).any():
        text = f"the logs leave {_pairs(model, weak)} uncertain; design can plan a further test"
        findings.append(Finding("uncertain", _inputs(model, weak), text))
    return findings


def against_the_logs(fit: BoxJenkins, known: Mapping[str, Known]) -> Iterator[Finding]:
    """A fact with a slip in its sign or unit would otherwise give a wrong model in silence."""
    for i, (output, facts) in enumerate(known.items()):
        stated = facts.shapes_dynamics or facts.integrating is False
        if stated and fit.strain(i) > 30 + 0.05 * fit.fitters[i].readings.count:
            text = (
                f"what is known of {output} goes against the logs, which a model without it fits "
                "far better; check its signs, units and inputs"
            )
            yield Finding("knowledge", (), text)


def about_knowledge(model: Model, known: Mapping[str, Known], own: Transients) -> list[Finding]:
    """Only pem is fitted within what is known. Any other kind can merely be checked."""
    if model.kind == "pem" or not any(facts.shapes_dynamics for facts in known.values()):
        return []
    broken = list(_breaches(model, known, own))
    if not broken and "candidates" in model.info:
        return []
    outcome = f"breaks {_listed(text for _, text in broken)}" if broken else "happens to meet it"
    text = f'{model.kind} cannot be held to what is known, and {outcome}; the kind "pem" can'
    return [Finding("knowledge", tuple(dict.fromkeys(n for n, _ in broken if n)), text)]


def honours(model: Model, known: Mapping[str, Known]) -> bool:
    """Whether the model meets what is known, at the inputs' mean and with each near its ends."""
    if not any(facts.shapes_dynamics for facts in known.values()):
        return True
    scaler = model.input_scaler
    reach = 0.8 * np.vstack([np.diag(end - scaler.mean) for end in (scaler.low, scaler.high)])
    points = [scaler.mean, *(() if model.is_linear else scaler.mean + reach)]
    return not any(any(_breaches(model, known, local_transients(model, u))) for u in points)


def _breaches(
    model: Model, known: Mapping[str, Known], own: Transients
) -> Iterator[tuple[str, str]]:
    """The input, if there is one, and the key of each fact that the model does not meet."""
    gains, dead_times, _ = pair_figures(own, model.sample_time)
    for i, (output, facts) in enumerate(known.items()):
        if facts.integrating is not None and facts.integrating != (own.poles[i] == 1):
            yield "", f"{output}.integrating"
        for j, name in enumerate(model.inputs):
            if name in facts.no_effect and own.response[:, i, j].any():
                yield name, f"{output}.no_effect of {name}"
            for key, ranges, value, slack in (
                ("gain", facts.gain, gains[i, j], 0),
                ("dead_time", facts.dead_time, dead_times[i, j], model.sample_time),
            ):
                if (
                    name in ranges
                    and not ranges[name][0] - slack <= value <= ranges[name][1] + slack
                ):
                    yield name, f"{output}.{key}.{name} (it has {value:.3g})"


def _stuck_sensors(data: Dataset) -> Iterator[str]:
    for i, name in enumerate(data.logs[0].outputs):
        if frozen := data.frozen[i]:
            yield f"{name} is frozen for {frozen:,} samples, which are left out; check its sensor"
        if count := clipped(data.y[:, i]).sum():
            yield (
                f"{name} sits at an end of its range for {count:,} samples, which only pem "
                "leaves out; if that is the sensor's limit and not the plant's, remove them"
            )


def _fixed(facts: Known) -> list[str]:
    return [name for name, ends in facts.gain.items() if np.isfinite(ends).all()]


def _inputs(model: Model, pairs: NDArray[np.bool_]) -> tuple[str, ...]:
    return tuple(name for name, column in zip(model.inputs, pairs.T, strict=True) if column.any())


def _pairs(model: Model, pairs: NDArray[np.bool_]) -> str:
    texts = [f"{model.inputs[j]} → {model.outputs[i]}" for i, j in np.argwhere(pairs)]
    more = len(texts) - _MOST_LISTED
    return _listed([*texts[:_MOST_LISTED], f"{more} more pairs"] if more > 1 else texts)


def _listed(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last
