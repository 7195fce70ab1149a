"""Tables of the models' accuracy, structure and gains."""

import numpy as np

from dmpc_koopman.identify.scoring import Score
from dmpc_koopman.report.tables.responses import pair_rows
from dmpc_koopman.report.tables.table import NONE, Table, number, reduction
from dmpc_koopman.report.text.names import model_label, with_unit
from dmpc_koopman.study.run.results import Identified, Results
from dmpc_koopman.study.verdict.accuracy import fair_horizon, score_ahead
from dmpc_koopman.study.verdict.effects import Effects


def accuracy_table(results: Results) -> Table:
    study, models = results.study, results.models
    first = study.reference
    one_unit = len({spec.unit for spec in study.outputs.values()}) == 1
    scale = 1.0 if one_unit else models[first].model.output_scaler.scale
    means = {name: float(np.mean(_free_run(m).mae / scale)) for name, m in models.items()}
    rows = [
        [
            model_label(results, name),
            *map(number, _free_run(m).mae),
            number(means[name]),
            NONE if name == first else reduction(means[first], means[name]),
        ]
        for name, m in models.items()
    ]
    header = ["Model", *(with_unit(study, name) for name in study.outputs)]
    header += [
        "Mean" if one_unit else "Mean, standardised",
        f"Against {model_label(results, first)}",
    ]
    where = "test data" if results.test else "training data, as the study names no test log"
    return Table(f"Mean absolute error of a free run through the {where}", header, rows)


def fit_table(results: Results) -> Table:
    outputs = results.study.outputs
    header = ["Model", *(f"RMSE of {with_unit(results.study, name)}" for name in outputs)]
    rows = [
        [model_label(results, name), *map(number, [*_free_run(m).rmse, *_free_run(m).fit])]
        for name, m in results.models.items()
    ]
    caption = (
        "The same runs as RMSE and as fit, where 100 % is exact and 0 % no better than a constant"
    )
    return Table(caption, header + [f"Fit of {name} (%)" for name in outputs], rows)


def ahead_tables(results: Results) -> list[Table]:
    """One table if a model integrates or is unstable, and none otherwise."""
    study, models = results.study, results.models
    runaways = [m.model for m in models.values() if m.effects.runaways]
    if not runaways:
        return []
    steps = min(fair_horizon(model, study.control.horizon) for model in runaways)
    rows = []
    for name, m in models.items():
        steps, score = score_ahead(m.horizon_score, steps)
        rows.append([model_label(results, name), *map(number, [*score.rmse, *score.fit])])
    caption = (
        f"Prediction {steps} steps ahead of the Kalman filter. Judge an integrating or unstable "
        "model by this, as its free run drifts off however good it is, and is left out below"
    )
    return [Table(caption, fit_table(results).header, rows)]


def structure_table(results: Results) -> Table:
    header = ["Model", "States", "Largest pole", "Stable", "Controllable", "Observable", "Training"]
    rows = []
    for name, m in results.models.items():
        facts = (m.analysis.stable, m.analysis.controllable, m.analysis.observable)
        rows.append(
            [
                model_label(results, name),
                str(m.model.latent_size),
                f"{m.analysis.spectral_radius:.4f}",
                *("yes" if fact else "no" for fact in facts),
                f"{m.model.info['seconds']:.1f} s" if "seconds" in m.model.info else NONE,
            ]
        )
    return Table("Structure of the models", header, rows)


def pair_table(effects: Effects) -> Table:
    header, *rows = pair_rows(effects) or [[]]
    return Table("Gains for one unit of each input. Settling is to within 5 %", header, rows)


def _free_run(identified: Identified) -> Score:
    """Without the outputs that integrate or are unstable."""
    score, settles = identified.score, identified.effects.usual.settles
    errors = (np.where(settles, values, np.nan) for values in (score.mae, score.rmse, score.fit))
    return Score(score.outputs, *errors)
