"""A study from its file to its folder of results."""

import json
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

from dmpc_koopman._common import PathLike, plain, replacing
from dmpc_koopman._parallel import Workers
from dmpc_koopman.identify.progress import Report, reporting
from dmpc_koopman.models.evidence import ModelWarning
from dmpc_koopman.report.page import write_report
from dmpc_koopman.report.text.answer import answer
from dmpc_koopman.study.file.loading import Study
from dmpc_koopman.study.run.pipeline import evaluate
from dmpc_koopman.study.run.results import summary, write_models_and_runs
from dmpc_koopman.study.verdict.decision import verdict


def run_study(
    study: Study, out: PathLike, *, workers: Workers = None, progress: Report | bool = True
) -> dict[str, Any]:
    """Identify, score and control as the study says. Returns the content of ``results.json``.

    The folder ``out`` gets the models, trajectories, figures and ``report.html``, all at the very
    end: an interrupted run leaves earlier results whole. Models whose data and settings have not
    changed are taken from ``out/.cache``. Each finding about the models draws one
    ``ModelWarning``.

    Args:
        workers: A number of processes or a Dask scheduler's address; by default every core.
        progress: A callback ``(text, fraction)``, True for a bar on a terminal, or False.
    """
    out = Path(out)
    with _staging(out) as stage, reporting(progress) as report:
        results = evaluate(study, out / ".cache", report, workers)
        report("Writing the report", 0)
        write_models_and_runs(results, stage)
        judged = verdict(results) if results.runs else None
        write_report(results, judged, stage)
        files = sorted(
            path.relative_to(stage).as_posix() for path in stage.rglob("*") if path.is_file()
        )
        content = summary(results) | {"verdict": judged and plain(judged.summary())}
        content |= {"answer": answer(results, judged), "files": files}
        (stage / "results.json").write_text(json.dumps(content, indent=2), encoding="utf-8")
        _publish(stage, out, files)
    for text in results.findings:
        warnings.warn(text, ModelWarning, stacklevel=2)
    return content


@contextmanager
def _staging(out: Path) -> Iterator[Path]:
    out.mkdir(parents=True, exist_ok=True)
    stage = Path(mkdtemp(prefix=".unfinished-", dir=out))
    try:
        yield stage
    finally:
        shutil.rmtree(stage)


def _publish(stage: Path, out: Path, files: list[str]) -> None:
    """Put the new files in place, and remove those of the last run that have no successor."""
    earlier: list[str] = []
    with suppress(OSError, ValueError, LookupError, TypeError):
        earlier = list(json.loads((out / "results.json").read_bytes())["files"])
    for name in [*files, "results.json"]:
        with replacing(out / name) as scratch:
            shutil.copyfile(stage / name, scratch)
    for name in set(earlier) - set(files):
        if (out / name).resolve().is_relative_to(out.resolve()):
            (out / name).unlink(missing_ok=True)
