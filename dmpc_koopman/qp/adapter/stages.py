"""do-mpc's problem as terms, from the one step that do-mpc was asked to state."""

from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman._common import Indices
from dmpc_koopman.qp.adapter.model import equations
from dmpc_koopman.qp.forms.layout import Layout
from dmpc_koopman.qp.forms.terms import Term

_KINDS = ("_x", "_z", "_u", "_eps")  # the order in ``opt_x``, in which each goes step by step


def layout(mpc: Any, own_rows: int, maxima: list[Indices], repeated: bool) -> Layout:
    model, horizon, position = mpc.model, mpc.settings.n_horizon, np.arange(mpc.n_opt_x)
    signals, steps, first_signal = [], [], 0
    yielding, lenient = mpc._yielding_rows()
    for (count, stride), width in zip(
        _sizes(mpc), (model.n_x, model.n_z, model.n_u, 1), strict=True
    ):
        signals.append(first_signal + np.arange(count * stride) % max(width, 1))
        steps.append(np.repeat(np.arange(count), stride))
        first_signal += width
    _, _, inputs, slacks = np.split(position, np.cumsum([len(kind) for kind in steps[:-1]]))
    return Layout(
        states=position < inputs[0],
        slacks=np.isin(position, slacks),
        integers=np.array(getattr(mpc, "opt_x_integer_flag", 0 * position), dtype=bool),
        signals=np.concatenate(signals),
        steps=np.concatenate(steps),
        plan=inputs.reshape(horizon, -1)[:, : model.n_u],
        initial=np.array(mpc.opt_x.f["_x", 0, 0, -1], dtype=np.intp),
        algebraic=np.array(mpc.opt_x.f["_z", 0, 0], dtype=np.intp).reshape(-1, model.n_z or 1),
        own_rows=own_rows,
        yielding=np.append(yielding, lenient),
        lenient=lenient,
        alike=tuple(mpc._alike),
        maxima=np.concatenate([np.empty(0, dtype=np.intp), *maxima]),
        maxima_groups=np.repeat(np.arange(len(maxima)), [len(group) for group in maxima]),
        is_chain=repeated and model.model_type == "discrete" and not model.n_z,
    )


def repeated(mpc: Any, cost: Any, constraints: list[Any]) -> tuple[list[Term], Term]:
    """The terms of the whole horizon, and that of its auxiliary expressions.

    Args:
        cost, constraints: Of the first step. The first constraint fixes the initial state.
    """
    horizon, model, x, p = mpc.settings.n_horizon, mpc.model, mpc.opt_x.cat, mpc.opt_p.cat
    nothing, no_rows = type(x)(0), type(x)(0, 1)
    strides, unscaled = _strides(mpc), mpc.opt_x_unscaled
    first = unscaled["_x", 0, 0, -1], unscaled["_u", 0, 0], unscaled["_z", 0, 0, -1]
    aux = equations(model).aux(*first, mpc.opt_p["_tvp", 0], mpc.opt_p["_p", 0])
    last = unscaled["_x", horizon, 0, -1], mpc.opt_p["_tvp", horizon], mpc.opt_p["_p", 0]

    def at_steps(count: int, f: Any, g: Any) -> Term:
        return Term.of(x, p, f, g).repeated(count, *strides)

    return [
        Term.of(x, p, cost + mpc.mterm_fun(*last), constraints[0]),
        at_steps(horizon - 1, _at_second_step(mpc, cost, strides), no_rows),
        at_steps(horizon, nothing, ca.vertcat(*constraints[1:])),
    ], at_steps(horizon, nothing, aux)


def repeated_rows(mpc: Any, rows: Any, count: int) -> list[Term]:
    """Rows at ``count`` steps. They may hold the previous input, as a cost may."""
    x, p, strides = mpc.opt_x.cat, mpc.opt_p.cat, _strides(mpc)
    terms = [Term.of(x, p, type(x)(0), rows)]
    if count > 1:
        second = Term.of(x, p, type(x)(0), _at_second_step(mpc, rows, strides))
        terms.append(second.repeated(count - 1, *strides))
    return terms


def _strides(mpc: Any) -> tuple[Indices, Indices]:
    """How far each variable and each parameter moves with a step."""
    model, horizon = mpc.model, mpc.settings.n_horizon
    x_strides = np.concatenate([np.full(n * size, size * (n > 1)) for n, size in _sizes(mpc)])
    p_strides = np.zeros(mpc.n_opt_p, dtype=np.intp)
    p_strides[model.n_x :][: (horizon + 1) * model.n_tvp] = model.n_tvp
    return x_strides, p_strides


def _at_second_step(mpc: Any, first: Any, strides: tuple[Indices, Indices]) -> Any:
    """The first step's expression, moved on by a step, with u(0) as the previous input."""
    x, p = mpc.opt_x.cat, mpc.opt_p.cat
    x_next, p_next = map(_moved_on, (x, p), strides)
    p_next = ca.vertcat(p_next[: -mpc.model.n_u], mpc.opt_x_unscaled["_u", 0, 0])
    return ca.Function("first", [x, p], [first])(x_next, p_next)


def _sizes(mpc: Any) -> list[tuple[int, int]]:
    """For each kind of variable, the number of steps that have it, and of values in each."""
    horizon = mpc.settings.n_horizon
    counts = horizon + 1, horizon, horizon, 1 if mpc.settings.nl_cons_single_slack else horizon
    return [(n, len(mpc.opt_x.f[kind, 0])) for kind, n in zip(_KINDS, counts, strict=True)]


def _moved_on(symbols: Any, strides: Indices) -> Any:
    """Those of the last step have no next, and do not occur in the first step's cost."""
    return symbols[np.minimum(np.arange(len(strides)) + strides, len(strides) - 1).tolist()]
