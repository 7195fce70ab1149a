"""The report as one self-contained HTML page."""

import io
from base64 import b64encode
from pathlib import Path
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from dmpc_koopman import __version__
from dmpc_koopman.report.figures.closed_loops import inputs_figure, outputs_figure
from dmpc_koopman.report.figures.models import fit_figure, horizon_figure, log_figures
from dmpc_koopman.report.figures.responses import response_figures
from dmpc_koopman.report.figures.saving import saving_caption, saving_figure, saving_tables
from dmpc_koopman.report.figures.style import styled
from dmpc_koopman.report.tables import closed_loops, models
from dmpc_koopman.report.tables.responses import listed, pair_notes
from dmpc_koopman.report.text.answer import answer
from dmpc_koopman.report.text.assumptions import assumptions
from dmpc_koopman.report.text.events import close_ups
from dmpc_koopman.report.text.names import distinct_labels, model_label, plant_label
from dmpc_koopman.study.run.results import Results
from dmpc_koopman.study.verdict.decision import Verdict

_MOST_LOGS = 4  # that are drawn, of those for training and of those for testing

Section = dict[str, Any]


class Image(NamedTuple):
    source: str
    caption: str


class _Gallery:
    """Saves each figure as an SVG file for use elsewhere, and embeds it for the page."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder

    def add(self, figure: Figure, name: str, caption: str) -> Image:
        buffer = io.BytesIO()
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
        (self._folder / f"{name}.svg").write_bytes(buffer.getvalue())
        return Image(f"data:image/svg+xml;base64,{b64encode(buffer.getvalue()).decode()}", caption)


def write_report(results: Results, verdict: Verdict | None, folder: Path) -> None:
    """Write ``report.html``, and its figures to ``figures/``."""
    gallery, paragraphs = _Gallery(folder / "figures"), answer(results, verdict)
    plants = results.scenario.plants if results.runs else ()
    with styled():
        sections = {
            "saving": _saving(results, verdict, gallery) if verdict and verdict.savings else None,
            "plants": [_plant(results, name, gallery) for name in plants],
            "logs": _logs(results, gallery),
            "models": _models(results, gallery),
            "responses": [
                _responses(results, name, title, gallery)
                for name, title in distinct_labels(results, results.models).items()
            ],
        }
    environment = Environment(
        loader=PackageLoader("dmpc_koopman.report", "."), autoescape=True, undefined=StrictUndefined
    )
    page = environment.get_template("page.html.j2").render(
        results=results,
        answer=paragraphs,
        assumptions=assumptions(results),
        findings=_other_findings(results, " ".join(paragraphs)),
        version=__version__,
        **sections,
    )
    (folder / "report.html").write_text(page, encoding="utf-8")


def _saving(results: Results, verdict: Verdict, gallery: _Gallery) -> Section:
    figure, caption = saving_figure(results, verdict), saving_caption(results, verdict)
    return {
        "image": gallery.add(figure, "saving", caption),
        "tables": saving_tables(results, verdict),
    }


def _plant(results: Results, plant: str, gallery: _Gallery) -> Section:
    """Only the first plant, which decides the answer, gets close-ups."""

    def images(name: str, steps: range) -> list[Image]:
        outputs, inputs = (draw(results, plant, steps) for draw in (outputs_figure, inputs_figure))
        return [
            gallery.add(outputs, f"{name}-outputs", "Outputs, without sensor noise."),
            gallery.add(inputs, f"{name}-inputs", "Inputs as they were applied."),
        ]

    views = {"The whole run": images(plant, range(results.scenario.steps))}
    for window in close_ups(results) if plant == results.scenario.plants[0] else ():
        views[f"Close-up: {window.text}"] = images(f"{plant}-{window.name}", window.steps)
    return {
        "title": plant_label(results, plant),
        "learned": plant in results.models,
        "views": views,
        "tables": [
            closed_loops.cost_table(results, plant),
            closed_loops.operation_table(results, plant),
        ],
        "details": closed_loops.detail_tables(results, plant),
    }


def _logs(results: Results, gallery: _Gallery) -> list[list[Image]]:
    return [
        [
            gallery.add(figure, f"training-{i}-{part}", f"{part.capitalize()} of {log.name}.")
            for part, figure in zip(
                ("outputs", "inputs"), log_figures(results.study, log), strict=True
            )
        ]
        for i, log in enumerate(results.train[:_MOST_LOGS], start=1)
    ]


def _models(results: Results, gallery: _Gallery) -> Section:
    images = [
        gallery.add(
            fit_figure(results, log),
            f"fit-{i}",
            f"Open-loop prediction of {log.name} from its first sample.",
        )
        for i, log in enumerate((results.test or results.train)[:_MOST_LOGS], start=1)
    ]
    caption = "Prediction error ahead of the Kalman filter."
    return {
        "images": [*images, gallery.add(horizon_figure(results), "horizon", caption)],
        "tables": [*models.ahead_tables(results), models.accuracy_table(results)],
        "details": [models.fit_table(results), models.structure_table(results)],
        "selections": {
            model_label(results, name): m.model.info["selection"]
            for name, m in results.models.items()
            if "selection" in m.model.info
        },
    }


def _responses(results: Results, name: str, title: str, gallery: _Gallery) -> Section:
    effects = results.models[name].effects
    figures = list(response_figures(effects, narrow=True))
    images = []
    for part, figure in enumerate(figures, start=1):
        which = f", part {part} of {len(figures)}" if len(figures) > 1 else ""
        caption = f"Change of each output after a step of each input{which}."
        images.append(gallery.add(figure, f"{name}-responses-{part}", caption))
    return {
        "title": title,
        "images": images,
        "table": models.pair_table(effects),
        "notes": list(pair_notes(effects)),
    }


def _other_findings(results: Results, answer: str) -> dict[str, str]:
    """The findings that the answer does not give, each with the models that have it."""
    owners: dict[str, list[str]] = {}
    for name, identified in results.models.items():
        for finding in identified.findings:
            owners.setdefault(finding.text, []).append(model_label(results, name))
    return {text: listed(labels) for text, labels in owners.items() if text not in answer}
