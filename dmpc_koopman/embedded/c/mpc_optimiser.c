/* The best plan. A linear model needs one QP. Any other is linearised along the plan, and each QP's
 * answer is judged by the model's own cost, with a line search and Levenberg-Marquardt damping. */
#include "mpc_private.h"

typedef struct {
  double cost;
  double violation; /* of the hard limits, relative to their signals' sizes */
  double turnover;  /* the cost's terms without their signs, against which a gain is judged */
} Merit;

static Plan plan, held, target, trial; /* held is the plan with its mean through each block */
static double damping, penalty;
static int has_response;

void mpc_optimiser_reset(void) {
  damping = 0;
  has_response = 0;
  mpc_qp_reset();
}

static void drivers_at(const Problem *problem, const Plan *along, int step, double *drivers) {
  memcpy(drivers, along->u[step], INPUTS * sizeof(double));
  for (int i = 0; i < DISTURBANCES; i++) drivers[INPUTS + i] = problem->disturbances[step][i];
}

/* A derived signal's weights: of the inputs, then the disturbances, then the outputs. */
static const double *weights_of(int derived) { return mpc_weights + derived * (DRIVERS + OUTPUTS); }

/* Fill in the plan's derived signals, from its inputs and outputs. */
static void derive(const Problem *problem, Plan *along) {
  for (int d = 0; d < DERIVED; d++)
    for (int k = 0; k < HORIZON; k++) {
      double parts[DRIVERS + OUTPUTS], sum = 0;
      drivers_at(problem, along, k, parts);
      memcpy(parts + DRIVERS, along->y[k], OUTPUTS * sizeof(double));
      for (int i = 0; i < DRIVERS + OUTPUTS; i++)
        if (weights_of(d)[i] != 0) sum += weights_of(d)[i] * parts[i];
      along->y[k][OUTPUTS + d] = sum;
    }
}

/* Fill in the derived signals' response at a step, from that of the outputs. */
static void derive_response(int step) {
  const int first = INPUTS * mpc_blocks[step];
  for (int d = 0; d < DERIVED; d++) {
    double *response = mpc_response[step][OUTPUTS + d];
    memset(response, 0, VARIABLES * sizeof(double));
    for (int i = 0; i < INPUTS; i++) response[first + i] = weights_of(d)[i] * mpc_inputs[i].unit;
    accumulate(response, first + INPUTS, weights_of(d) + DRIVERS, OUTPUTS,
               (double *)mpc_response[step], VARIABLES);
  }
}

/* Fill in the plan's outputs and derived signals. */
static void simulate(const Problem *problem, Plan *along) {
  double x[2][STATES], drivers[DRIVERS];
  memcpy(x[0], problem->x, sizeof x[0]);
  for (int k = 0; k < HORIZON; k++) {
    drivers_at(problem, along, k, drivers);
    mpc_math_advance(x[k % 2], drivers, x[1 - k % 2], along->y[k]);
  }
  derive(problem, along);
}

/* product = matrix * slopes, in the first columns. */
static void multiply(int rows, const double *matrix, double (*slopes)[VARIABLES], int columns,
                     double (*product)[VARIABLES]) {
  for (int i = 0; i < rows; i++) {
    memset(product[i], 0, sizeof product[i]);
    accumulate(product[i], columns, matrix + i * LATENT, LATENT, (double *)slopes, VARIABLES);
  }
}

/* Carry on by a step how far the state under held is from that under plan, and add its outputs. */
static void deviate(const double *A, const double *B, const double *C, int k, double *deviation) {
  double next[LATENT] = {0};
  for (int l = 0; l < LATENT; l++) {
    for (int m = 0; m < LATENT; m++) next[l] += A[l * LATENT + m] * deviation[m];
    for (int i = 0; i < INPUTS; i++) next[l] += B[l * INPUTS + i] * (held.u[k][i] - plan.u[k][i]);
  }
  memcpy(deviation, next, sizeof next);
  for (int i = 0; i < OUTPUTS; i++)
    for (int l = 0; l < LATENT; l++) held.y[k][i] += C[i * LATENT + l] * next[l];
}

/* Condense the model along the plan into mpc_response, and fill in both plans' outputs. */
static void linearise(const Problem *problem) {
  static double A[LATENT * LATENT], B[LATENT * INPUTS], C[OUTPUTS * LATENT];
  static double slopes[2][LATENT][VARIABLES]; /* of the state, before and after a step */
  double x[2][STATES], drivers[DRIVERS], deviation[LATENT] = {0};
  memcpy(x[0], problem->x, sizeof x[0]);
  memset(slopes, 0, sizeof slopes);
  for (int k = 0; k < HORIZON; k++) {
    const int before = k % 2, after = 1 - before, first = INPUTS * mpc_blocks[k];
    drivers_at(problem, &plan, k, drivers);
    mpc_math_linearise(x[before], drivers, x[after], plan.y[k], A, B, C);
    multiply(LATENT, A, slopes[before], first + INPUTS, slopes[after]);
    for (int l = 0; l < LATENT; l++)
      for (int i = 0; i < INPUTS; i++)
        slopes[after][l][first + i] += B[l * INPUTS + i] * mpc_inputs[i].unit;
    multiply(OUTPUTS, C, slopes[after], first + INPUTS, mpc_response[k]);
    derive_response(k);
    memcpy(held.y[k], plan.y[k], sizeof plan.y[k]);
    if (BLOCKS < HORIZON) deviate(A, B, C, k, deviation);
  }
  derive(problem, &plan);
  derive(problem, &held);
}

/* A plan that has been shifted by a step no longer keeps to its blocks. */
static void hold_through_blocks(void) {
  for (int block = 0; block < BLOCKS; block++) {
    const int first = mpc_block_starts[block];
    const int end = block + 1 < BLOCKS ? mpc_block_starts[block + 1] : HORIZON;
    for (int i = 0; i < INPUTS; i++) {
      double sum = 0;
      for (int k = first; k < end; k++) sum += plan.u[k][i];
      for (int k = first; k < end; k++) held.u[k][i] = sum / (end - first);
    }
  }
}

/* Bring the inputs within their limits, and cut each move down to what is allowed. */
static void make_reachable(const Problem *problem) {
  for (int k = 0; k < HORIZON; k++)
    for (int i = 0, j = INPUTS * mpc_blocks[k]; i < INPUTS; i++, j++) {
      const double move = k == mpc_block_starts[mpc_blocks[k]] ? problem->largest_move[j] : 0;
      if (k) plan.u[k][i] = clip(plan.u[k][i], plan.u[k - 1][i] - move, plan.u[k - 1][i] + move);
      plan.u[k][i] = clip(plan.u[k][i], problem->lower[j], problem->upper[j]);
    }
}

static void go_towards_target(double share, Plan *result) {
  for (int k = 0; k < HORIZON; k++)
    for (int i = 0; i < INPUTS; i++)
      result->u[k][i] = (1 - share) * plan.u[k][i] + share * target.u[k][i];
}

static Merit merit_of(const Problem *problem, const Plan *judged) {
  Merit merit = {0, 0, 0};
  double penalties = 0;
  for (int k = 0; k < HORIZON; k++) {
    const Stage stage = stage_of(problem, judged, k);
    for (int i = 0; i < INPUTS; i++)
      penalties += mpc_inputs[i].move_cost * pow(move_into(problem, judged, k, i), 2);
    merit.cost += stage.cost;
    merit.turnover += stage.turnover;
    for (int r = 0; r < LIMITS; r++) {
      const double excess = stage.excess[r] < 0 ? 0 : stage.excess[r];
      if (isinf(mpc_limits[r].price))
        merit.violation += excess / mpc_limits[r].size;
      else
        penalties += excess * price_of(problem, k, r);
    }
  }
  merit.cost += penalties;
  merit.turnover += penalties;
  return merit;
}

/* The true merit of going this share of the way to the target. */
static Merit try_share(const Problem *problem, double share) {
  go_towards_target(share, &trial);
  simulate(problem, &trial);
  return merit_of(problem, &trial);
}

static double gain(Merit from, Merit to) {
  const double gained = from.cost - to.cost + penalty * (from.violation - to.violation);
  return isnan(gained) ? -INFINITY : gained;
}

static double distance_to_target(void) {
  double sum = 0;
  for (int k = 0; k < HORIZON; k++)
    for (int i = 0; i < INPUTS; i++)
      sum += pow((target.u[k][i] - plan.u[k][i]) / mpc_inputs[i].size, 2);
  return sum;
}

/* How far to go: the whole way if the QP foresaw its gain, or else the best share of it. */
static double line_search(const Problem *problem, int *has_converged) {
  const Merit start = merit_of(problem, &plan), promised = merit_of(problem, &target);
  const double removed = start.violation - promised.violation;
  if (removed > TOLERATED) /* so that removing a violation counts as a gain */
    penalty = fmax(penalty, 2 * (promised.cost - start.cost) / removed);

  Merit best = try_share(problem, 1);
  const double allowed = promised.violation + TOLERATED, small = SETTLED * start.turnover;
  const double distance = distance_to_target(), real = gain(start, best);
  const double undamped = gain(start, promised), expected = undamped - damping * distance;
  if (fabs(real - expected) <= TRUSTED * fabs(expected) + 1e-4 * small) {
    damping *= EASING;
    *has_converged = best.violation <= allowed;
    return 1;
  }
  if (isfinite(real) && distance > 0) damping = fmax((undamped - real) / distance, damping / 4);
  if (real > expected) {
    *has_converged = real <= small && best.violation <= allowed;
    return 1;
  }
  double share = 1;
  for (int i = 1; i <= SHORTER_STEPS; i++) {
    const Merit tried = try_share(problem, pow(SHORTENING, i));
    if (gain(start, tried) > gain(start, best)) best = tried, share = pow(SHORTENING, i);
  }
  if (gain(start, best) <= 0 && start.violation <= allowed) best = start, share = 0;
  *has_converged = expected <= small && best.violation <= allowed;
  return share;
}

/* The part of the violation that the inputs alone decide. */
static double overrun_of(const Problem *problem, Plan *judged) {
  double overrun = 0;
  derive(problem, judged);
  for (int k = 0; k < HORIZON; k++) {
    const Stage stage = stage_of(problem, judged, k);
    for (int r = 0; r < LIMITS; r++)
      if (mpc_limits[r].on_inputs) overrun += fmax(stage.excess[r], 0) / mpc_limits[r].size;
  }
  return overrun;
}

/* u is a guess, and then the answer, unless this falls back. */
int mpc_optimise(const Problem *problem, int is_first, double u[HORIZON][INPUTS]) {
  int outcome = MPC_FALLBACK, has_converged = 0;
  memcpy(plan.u, u, sizeof plan.u);
  penalty = 0;
  for (int left = is_first ? FIRST_ITERATIONS : ITERATIONS; left && !has_converged; left--) {
    hold_through_blocks();
    if (IS_LINEAR && has_response)
      simulate(problem, &held);
    else
      linearise(problem);
    has_response = 1;
    const int solved = mpc_qp_solve(problem, &held, damping, &target);
    if (solved == MPC_FALLBACK) break;
    has_converged = IS_LINEAR;
    const double share = IS_LINEAR ? 1 : line_search(problem, &has_converged);
    go_towards_target(share, &plan);
    make_reachable(problem);
    /* The shifted plan need not keep to the limits on the inputs, so a shortened step may not. */
    if (LIMITS_INPUTS && share < 1 &&
        overrun_of(problem, &plan) > overrun_of(problem, &target) + OVERRUN) {
      go_towards_target(1, &plan);
      make_reachable(problem);
      has_converged = 0;
    }
    outcome = solved == MPC_OPTIMAL && !has_converged ? MPC_UNCONVERGED : solved;
  }
  memcpy(u, plan.u, sizeof plan.u);
  return outcome;
}
