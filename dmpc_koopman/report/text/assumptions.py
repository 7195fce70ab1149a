"""What the study assumed, for a reader to check: prices, limits, baselines and the scenario."""

from collections.abc import Iterator
from math import inf

from dmpc_koopman.control.conventional.schema import Loop
from dmpc_koopman.problem.derived import Derived
from dmpc_koopman.problem.signals import Output
from dmpc_koopman.problem.terms import terms_of
from dmpc_koopman.report.tables.responses import figure_text, time_text
from dmpc_koopman.report.text.events import events, moment, start_date
from dmpc_koopman.report.text.names import model_label, signal_name
from dmpc_koopman.report.text.quantities import SignalWords, amount, quantity
from dmpc_koopman.study.file.loading import Study
from dmpc_koopman.study.run.results import Results

Facts = dict[str, list[str]]  # the lines about each subject


def assumptions(results: Results) -> dict[str, Facts]:
    """By their headings."""
    study = results.study
    signals = {signal_name(study, name): [*_signal(study, name)] for name in study.signals}
    groups = {"Prices and limits": signals}
    for name, baseline in results.baselines.items():
        given = study.baselines[name].inputs
        groups[f"Baseline: {model_label(results, name)}"] = {
            signal_name(study, u): [
                *_loop(study, f"baselines.{name}.inputs.{u}", u, loop, given.get(u))
            ]
            for u, loop in baseline.inputs.items()
        }
    groups["Scenario and MPC" if study.scenario else "MPC"] = {
        **(_scenario(results) if study.scenario else {}),
        **{signal_name(study, name): [_forecast(study, name)] for name in study.disturbances},
        "MPC": [*_control(study)],
    }
    return {
        heading: {subject: lines or ["No price or limit"] for subject, lines in facts.items()}
        for heading, facts in groups.items()
    }


def _signal(study: Study, name: str) -> Iterator[str]:
    spec = study.signals[name]
    if isinstance(spec, Derived):
        yield f"The sum {spec.formula()}"
    for term in terms_of(name, spec):
        yield from term.describe(SignalWords(study, name))
    if isinstance(spec, Output) and spec.probability:
        yield f"Its first limits hold with a probability of {100 * spec.probability:g} %"


def _loop(study: Study, path: str, moved: str, loop: Loop, given: Loop | None) -> Iterator[str]:
    """``given`` is the loop before tuning, and ``moved`` the signal that it sets."""
    tuned = given.missing() if given else ["value"]

    def setting(title: str, key: str, text: str) -> str:
        return f"{title} {text}" + (" (tuned)" if key in tuned else "")

    def level(title: str, key: str, signal: str) -> str:
        return setting(title, key, quantity(study, f"{path}.{key}", getattr(loop, key), signal))

    if loop.kind == "fixed":
        yield level("Held at", "value", moved)
        return
    if loop.kind == "on-off":
        kind = "On/off"
        ends = level("Switches between", "min", moved), level("and", "max", moved)
        settings = [level("Band", "band", loop.output), " ".join(ends)]
    else:
        assert loop.gain is not None and loop.integral_time is not None
        integrates = loop.integral_time < inf
        kind = "P" + "I" * integrates + "D" * bool(loop.derivative_time)
        unit = " per ".join(study.tables[name].unit or "unit" for name in (moved, loop.output))
        gain = study.typed.get(f"{path}.gain", f"{figure_text(loop.gain)} {unit}")
        settings = [setting("Gain", "gain", gain)]
        if integrates:
            time = time_text(loop.integral_time)
            settings.append(setting("Integral time", "integral_time", time))
        if loop.derivative_time:
            settings.append(f"Derivative time {time_text(loop.derivative_time)}")
    cascade = f", which gives the setpoint of {moved}" if moved not in study.inputs else ""
    yield f"{kind} loop on {loop.output}{cascade}"
    if loop.setpoint is not None:
        yield level("Setpoint", "setpoint", loop.output)
    yield from settings
    if loop.outer:
        yield from _loop(study, f"{path}.outer", loop.output, loop.outer, given and given.outer)


def _scenario(results: Results) -> Facts:
    study, scenario = results.study, results.scenario
    period = time_text(scenario.steps * study.control.sample_time)
    if start_date(results):
        period += f" from {moment(results, 0)}"
    if results.replayed:
        period += f", replayed from {results.replayed.name}"
    if scenario.repeats > 1:
        period += f", in {scenario.repeats} repeats"
    first = results.runs[0].trajectory.y[0].tolist()
    facts = {
        "Period": [period],
        "Start": [
            f"{name} at {amount(round(value, 6), spec.unit)}"
            for (name, spec), value in zip(study.outputs.items(), first, strict=True)
        ],
    }
    return facts | ({"Faults": faults} if (faults := [e.text for e in events(results)]) else {})


def _forecast(study: Study, name: str) -> str:
    spec = study.disturbances[name]
    if spec.period:
        return f"Forecast: the same as {time_text(spec.period)} ago"
    if spec.forecast is None:
        return "Forecast: the present reading holds"
    return f"Forecast: {quantity(study, f'disturbances.{name}.forecast', spec.forecast, name)}"


def _control(study: Study) -> Iterator[str]:
    step, horizon = study.control.sample_time, study.control.horizon
    yield f"A step is {time_text(step)}, and plans look {time_text(horizon * step)} ahead"
    if study.control.stay_in_logged_range:
        yield "Plans stay near the logged range"
