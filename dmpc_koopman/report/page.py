"""The report as one self-contained HTML page."""

from base64 import b64encode
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from dmpc_koopman import __version__
from dmpc_koopman.report import figures, tables
from dmpc_koopman.report.answer import answer
from dmpc_koopman.report.names import model_label, plant_label
from dmpc_koopman.report.response_figure import response_figures
from dmpc_koopman.report.response_table import pair_notes, pair_rows
from dmpc_koopman.report.style import styled
from dmpc_koopman.study.effects import Effects
from dmpc_koopman.study.results import Results
from dmpc_koopman.study.verdict import Verdict

_MOST_FITS = 4


def write_report(results: Results, verdict: Verdict | None, folder: Path) -> None:
    """Write ``report.html``, and each of its figures as an SVG file for use elsewhere."""
    (folder / "figures").mkdir(parents=True, exist_ok=True)

    def embed(figure: Figure, name: str) -> str:
        image = figures.svg(figure)
        (folder / "figures" / f"{name}.svg").write_bytes(image)
        return f"data:image/svg+xml;base64,{b64encode(image).decode()}"

    scenario = results.study.scenario
    with styled():
        fits = [
            {"log": log.name, "image": embed(figures.fit_figure(results, log), f"fit-{i + 1}")}
            for i, log in enumerate((results.test or results.train)[:_MOST_FITS])
        ]
        plants = [
            {
                "title": plant_label(results, name),
                "learned": name in results.models,
                "tables": [tables.cost_table(results, name), tables.operation_table(results, name)],
                "outputs": embed(figures.outputs_figure(results, name), f"{name}-outputs"),
                "inputs": embed(figures.inputs_figure(results, name), f"{name}-inputs"),
            }
            for name in (scenario.plants if scenario else ())
        ]
        responses = [
            {
                "title": model_label(results, name),
                "images": [
                    embed(figure, f"{name}-responses-{part}")
                    for part, figure in enumerate(response_figures(m.effects), start=1)
                ],
                "table": _pair_table(m.effects),
                "notes": list(pair_notes(m.effects)),
            }
            for name, m in results.models.items()
        ]
        horizon = embed(figures.horizon_figure(results), "horizon")
    environment = Environment(
        loader=PackageLoader("dmpc_koopman.report", "."), autoescape=True, undefined=StrictUndefined
    )
    page = environment.get_template("page.html.j2").render(
        results=results,
        answer=answer(results, verdict),
        study=results.study,
        model_tables=[
            *tables.ahead_tables(results),
            tables.accuracy_table(results),
            tables.fit_table(results),
            tables.structure_table(results),
        ],
        fits=fits,
        horizon=horizon,
        responses=responses,
        plants=plants,
        version=__version__,
    )
    (folder / "report.html").write_text(page, encoding="utf-8")


def _pair_table(effects: Effects) -> tables.Table:
    header, *rows = pair_rows(effects) or [[]]
    return tables.Table("Gains for one unit of each input. Settling is to within 5 %", header, rows)
