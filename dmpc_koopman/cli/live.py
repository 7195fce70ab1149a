"""Commands for a controller on a plant."""

import logging
import signal
import sys
from collections.abc import Callable
from datetime import UTC, timedelta
from enum import StrEnum
from math import isfinite
from pathlib import Path
from threading import Thread
from typing import Annotated, Any

import typer

import dmpc_koopman as dk
from dmpc_koopman.cli import shared

_REHEARSAL_HELP = """\
Type a command, and watch the page:
  engage, release    turn the operator's switch on or off
  break {y}, freeze {y}
                     give a sensor a bad quality, or make it repeat its value
  stick {u} {low:g}
                     jam an input at that value, or where it is if you give none
  manual {u}
                     take an input out of remote
  set {u}.max 5
                     enter a limit or a setpoint
  cut                take the PLC off the network
  mend               undo all faults
  quit"""


class Mode(StrEnum):
    shadow = "shadow"
    advise = "advise"
    control = "control"


Study = Annotated[Path, typer.Argument(help="A study file with a [live] table.")]


def live(
    study: Study,
    mode: Annotated[
        Mode,
        typer.Option(help="shadow writes nothing, advise writes advice, control moves the plant."),
    ] = Mode.shadow,
    check: Annotated[bool, typer.Option("--check", help="Read every tag once, and stop.")] = False,
    json: shared.Json = False,
) -> None:
    """Run the controller on a plant, until Ctrl-C or SIGTERM. This is no safety system."""
    stopped = (lambda: False) if check else _stop_on_signals()
    from dmpc_koopman.live.clock import Clock
    from dmpc_koopman.live.service import serve, study_now

    source = study_now(study)
    if check:
        _check(source, json)
    elif not stopped():
        _log_to_terminal()
        serve(source, mode.value, Clock(), stopped)


def rehearse(
    study: Annotated[
        Path | None, typer.Argument(help="A study file. Default: the pasteuriser's.")
    ] = None,
    mode: Annotated[Mode, typer.Option(help="As for live.")] = Mode.control,
    speed: Annotated[
        float | None, typer.Option(min=1e-3, help="Times real time. Default: two steps a second.")
    ] = None,
    page: Annotated[str, typer.Option(help="Where the page is served.")] = "127.0.0.1:8080",
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", help="The folder. Default: results/<study>-rehearsal."),
    ] = None,
) -> None:
    """Run the controller against a simulated PLC on 127.0.0.1, and type faults into it."""
    from dmpc_koopman.identify.progress import reporting
    from dmpc_koopman.live.rehearsal.setup import Rehearsal
    from dmpc_koopman.study.verdict.findings import without_model_warnings

    path = study or Path(dk.__file__).parent / "studies" / "pasteuriser.toml"
    with without_model_warnings(), reporting(True, piped=True) as report:
        rehearsal = Rehearsal(
            path, (out or Path("results", f"{path.stem}-rehearsal")).resolve(), report
        )
    problem, stopped = rehearsal.plc.study, _stop_on_signals()
    u, y = next(iter(problem.inputs)), next(iter(problem.outputs))
    low = problem.inputs[u].widest[0]
    usage = _REHEARSAL_HELP.format(u=u, y=y, low=low if isfinite(low) else 0)
    print(f"A simulated PLC is at {rehearsal.server.url}.\n{usage}", flush=True)

    def listen() -> None:
        for line in filter(None, map(str.strip, iter(_typed_line, ""))):
            try:
                if line == "quit":
                    signal.raise_signal(signal.SIGTERM)
                    return
                print(usage, flush=True) if line == "help" else rehearsal.command(line, mode.value)
            except ValueError as error:
                print(f"Not done: {error}.", flush=True)

    Thread(target=listen, daemon=True).start()
    _log_to_terminal()
    rehearsal.run(mode.value, speed or 2 * problem.control.sample_time, page, stopped)


def history(
    study: Study,
    last: Annotated[str, typer.Option(help='The period to save, such as "7 d".')],
    until: Annotated[str | None, typer.Option(help="Its end, as a date. Default: now.")] = None,
    out: Annotated[Path, typer.Option("--out", "-o", help="The log.")] = Path("history.csv"),
) -> None:
    """Save the OPC UA server's history of the study's signals as a log."""
    from dmpc_koopman.live.record.history import save_history
    from dmpc_koopman.live.service import study_now
    from dmpc_koopman.problem.clock import as_date, in_zone

    shared.refuse_to_overwrite(out, [study])
    source = study_now(study)
    end = in_zone(as_date(until), str(source.origin.tzinfo)) if until else source.origin
    end = end.astimezone(UTC)
    counts = save_history(source, end - timedelta(seconds=_seconds(last)), end, out)
    print(f"Saved {out}, with values of", ", ".join(f"{n} ({k})" for n, k in counts.items()) + ".")


def replay(
    study: Study,
    files: Annotated[
        list[Path] | None, typer.Argument(help="Logs of the record. Default: the latest.")
    ] = None,
) -> None:
    """Run recorded cycles through the controller again, and compare the moves."""
    from dmpc_koopman.live.record.files import segment_of
    from dmpc_koopman.live.record.replay import replay as again
    from dmpc_koopman.live.service import study_now

    logging.getLogger("dmpc_koopman").setLevel(logging.ERROR)  # it would tell the old faults again
    source = study_now(study)
    logs = files or sorted((source.home / "record").glob("*.csv"))[-1:]
    if not logs:
        raise ValueError(f"{source.home} holds no record; run live first")
    results = [again(segment_of(path), source.study) for path in logs]
    for result in results:
        verdict = (
            f"they differ from {result.first_different} on"
            if result.first_different
            else "the same"
        )
        largest = f"by at most {result.difference:.2g} standard deviations"
        print(f"{result.segment}: {result.moves} moves, {verdict} ({largest})")
    if any(result.first_different for result in results):
        raise typer.Exit(1)


def refit(
    study: Study,
    last: Annotated[
        str | None,
        typer.Option(help='The period of the record, such as "2 d". Default: 8,000 cycles.'),
    ] = None,
    kind: Annotated[
        str | None,
        typer.Option(
            help="As for identify, or adjust, which gives the model in use new gains. "
            "Default: adjust if the record is narrow, and otherwise auto."
        ),
    ] = None,
    out: Annotated[Path, typer.Option("--out", "-o", help="The new model.")] = Path("refit.npz"),
    json: shared.Json = False,
) -> None:
    """Fit a model to the record, compare it with the one in use, and say whether to switch."""
    from dmpc_koopman.live.adaptation.refit import refit as refitted
    from dmpc_koopman.live.adaptation.switching import model_file
    from dmpc_koopman.live.service import study_now

    source = study_now(study)
    shared.refuse_to_overwrite(out, [study, model_file(source)])
    found = refitted(
        source, dk.load_model(model_file(source)), kind, _seconds(last) if last else None, not json
    )
    found.model.save(out)
    if json:
        facts = {key: value for key, value in found._asdict().items() if key != "model"}
        shared.print_json({"file": str(out), "switch": not found.objections, **facts})
        return
    print(f"Saved {found.model!r} as {out}.")
    if gains := found.model.info.get("adjusted_gains"):
        changes = ", ".join(f"{name} {100 * (gain - 1):+.0f} %" for name, gain in gains.items())
        print(f"It is the model in use, with these changes in the inputs' effects: {changes}.")
    print(f"It was fitted to {found.trained} cycles. The RMSE on the {found.tested} after them:")
    shared.print_table(
        ["Output", "Free run: old", "new", "Over the horizon: old", "new"],
        zip(found.model.outputs, *found.free.tolist(), *found.ahead.tolist(), strict=True),
    )
    if found.objections:
        print(f"Keep the model in use: {'; '.join(found.objections)}.")
    else:
        print(f"Switch to it. If you agree, run: dmpc-koopman switch {study} {out}")


def switch(
    study: Study,
    model: Annotated[Path | None, typer.Argument(help="The new model's file.")] = None,
    back: Annotated[bool, typer.Option("--back", help="Return to the model before.")] = False,
) -> None:
    """Replace the study's live model. A running controller takes it over without a bump."""
    from dmpc_koopman.live.adaptation import switching
    from dmpc_koopman.live.service import study_now

    if back == (model is not None):
        raise ValueError("give either a model file or --back")
    kept = switching.switch(study_now(study), model)
    print(f"Switched. The model before is kept as {kept}, and switch --back returns to it.")


def _check(source: Any, json: bool) -> None:
    from dmpc_koopman.live.check import check
    from dmpc_koopman.live.service import missing_keys

    found = check(source)
    if json:
        shared.print_json([tag._asdict() for tag in found])
    else:
        access = {True: "yes", False: "no", None: "untested"}
        rows = [
            (t.key, t.address, f"{t.value:.6g}", t.type, t.quality, access[t.writable])
            for t in found
        ]
        print(
            *shared.aligned([("Key", "Tag", "Value", "Type", "Quality", "Writable"), *rows]),
            sep="\n",
        )
        if missing := missing_keys(source, "control"):
            print(f"The mode control also needs {', '.join(missing)}.")
    faults = [f"error: live.{tag.key}: {tag.address}: {tag.fault}" for tag in found if tag.fault]
    if faults:
        print(*faults, sep="\n", file=sys.stderr)
        raise typer.Exit(1)
    if not json:
        print("Every tag can be used. Nothing was written.")


def _seconds(text: str) -> float:
    from dmpc_koopman.problem.units import seconds

    if not 0 < (period := float(seconds(text))) < 1e10:
        raise ValueError(f'--last should be a period such as "2 d", not {text!r}')
    return period


def _typed_line() -> str:
    """Unbuffered, as Python cannot exit while a thread waits in a buffered read."""
    with open(0, "rb", buffering=0, closefd=False) as keyboard:
        return keyboard.readline().decode(errors="replace")


def _stop_on_signals() -> Callable[[], bool]:
    """A signal only asks to stop, so it never breaks into a write."""
    received: list[int] = []
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and (
            name != "SIGHUP" or signal.getsignal(signal.SIGHUP) != signal.SIG_IGN
        ):
            signal.signal(getattr(signal, name), lambda number, _: received.append(number))
    return lambda: bool(received)


def _log_to_terminal() -> None:
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    logging.getLogger("dmpc_koopman").setLevel(logging.ERROR)  # the journal tells the same
    logging.getLogger("dmpc_koopman.live").setLevel(logging.INFO)
