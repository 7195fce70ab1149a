"""The economic controller. Its numbers, horizon and sample time come from the study."""

import casadi as ca
import do_mpc

import dmpc_koopman as dk

SOFT = {"ub": 0, "soft_constraint": True}


def template_mpc(model: dk.OffsetFreeModel, study: dk.Study) -> do_mpc.controller.MPC:
    """Minimise Σ price·v + tracking_cost·(v − setpoint)² + move_cost·Δu² + cost·ε."""
    mpc = dk.TemplateMPC(model, study)
    # Or, in place of that line:
    # mpc = do_mpc.controller.MPC(model)
    # mpc = dk.TemplateMPC(model, study, solver="osqp")
    # mpc = dk.TemplateMPC(model, study, solver="gurobipy")  # free for 200 inputs and slacks in all
    mpc.settings.store_full_solution = True  # for predictions and their plots
    mpc.settings.history = 5000  # steps that mpc.data keeps

    # A signal's value v is u(k) or y(k + 1), as no input can change y(0). Schedules are _tvp.
    # If the study sets stay_in_logged_range, this also adds the soft limits for that.
    signals = study.bind(mpc)

    # The cost of a step: price · v + tracking_cost · (v − setpoint)²
    lterm = 0
    for signal in signals.values():
        lterm += signal.price * signal.value
        if signal.setpoint is not None:
            lterm += signal.tracking_cost * (signal.value - signal.setpoint) ** 2

    # Moves: move_cost · (u(k) − u(k − 1))²
    mpc.set_rterm(**{name: signals[name].move_cost for name in study.inputs})

    # Hard limits: min ≤ v ≤ max
    for name in study.inputs:
        mpc.bounds["lower", "_u", name] = signals[name].min
        mpc.bounds["upper", "_u", name] = signals[name].max
    for name in study.outputs:
        y = signals[name]
        if y.min is not None:
            mpc.set_nl_cons(f"{name} min", y.min - y.value, ub=0)
        if y.max is not None:
            mpc.set_nl_cons(f"{name} max", y.value - y.max, ub=0)

    # Soft limits: v ≥ limit − ε or v ≤ limit + ε, with one slack ε ≥ 0 for each tier.
    # The slacks of a signal's tiers overlap, so each costs what its tier adds to the one before.
    for signal in signals.values():
        for tier in signal.soft_min:
            shortfall = tier.limit - signal.value
            mpc.set_nl_cons(tier.name, shortfall, **SOFT, penalty_term_cons=tier.added_cost)
        for tier in signal.soft_max:
            excess = signal.value - tier.limit
            mpc.set_nl_cons(tier.name, excess, **SOFT, penalty_term_cons=tier.added_cost)

    # Your own terms go here. These two keep an input in the lower 80 % of its range, and draw it
    # towards its minimum. In place of `first`, name any signal of the study: signals["name"].
    # first = signals[next(iter(study.inputs))]
    # share = (first.value - first.min) / (first.max - first.min)
    # mpc.set_nl_cons("reserve", share, ub=0.8)
    # lterm += 0.1 * share**2

    mpc.set_objective(lterm=lterm, mterm=ca.DM(0))
    mpc.setup()
    return mpc
