/* The best plan. A linear model needs one QP. Any other is linearised along the plan, and each QP's
 * answer is judged by the model's own cost, with a line search and Levenberg-Marquardt damping. */
#include "mpc_private.h"

typedef struct {
  double cost;
  double violation; /* of the hard limits, relative to the outputs' sizes */
  double turnover;  /* the cost's terms without their signs, against which a gain is judged */
} Merit;

static Plan plan, target, trial;
static double damping, penalty;
static int has_response;

void mpc_optimiser_reset(void) {
  damping = 0;
  has_response = 0;
  mpc_qp_reset();
}

static void drivers_at(const Problem *problem, const Plan *along, int step, double *drivers) {
  memcpy(drivers, inputs_at(along, step), INPUTS * sizeof(double));
  for (int i = 0; i < DISTURBANCES; i++) drivers[INPUTS + i] = problem->disturbances[step][i];
}

/* Fill in the plan's outputs. */
static void simulate(const Problem *problem, Plan *along) {
  double x[2][STATES], drivers[DRIVERS];
  memcpy(x[0], problem->x, sizeof x[0]);
  for (int k = 0; k < HORIZON; k++) {
    drivers_at(problem, along, k, drivers);
    mpc_math_advance(x[k % 2], drivers, x[1 - k % 2], along->y[k]);
  }
}

/* product = matrix * slopes, in the first columns. */
static void multiply(int rows, const double *matrix, double (*slopes)[VARIABLES], int columns,
                     double (*product)[VARIABLES]) {
  for (int i = 0; i < rows; i++) {
    memset(product[i], 0, sizeof product[i]);
    accumulate(product[i], columns, matrix + i * LATENT, LATENT, (double *)slopes, VARIABLES);
  }
}

/* As simulate. It also condenses the model along the plan, into mpc_response. */
static void linearise(const Problem *problem, Plan *along) {
  static double A[LATENT * LATENT], B[LATENT * INPUTS], C[OUTPUTS * LATENT];
  static double slopes[2][LATENT][VARIABLES]; /* of the state, before and after a step */
  double x[2][STATES], drivers[DRIVERS];
  memcpy(x[0], problem->x, sizeof x[0]);
  memset(slopes, 0, sizeof slopes);
  for (int k = 0; k < HORIZON; k++) {
    const int before = k % 2, after = 1 - before, first = INPUTS * mpc_blocks[k];
    drivers_at(problem, along, k, drivers);
    mpc_math_linearise(x[before], drivers, x[after], along->y[k], A, B, C);
    multiply(LATENT, A, slopes[before], first + INPUTS, slopes[after]);
    for (int l = 0; l < LATENT; l++)
      for (int i = 0; i < INPUTS; i++)
        slopes[after][l][first + i] += B[l * INPUTS + i] * mpc_inputs[i].unit;
    multiply(OUTPUTS, C, slopes[after], first + INPUTS, mpc_response[k]);
  }
}

/* Bring the inputs within their limits, and cut each move down to what is allowed. */
static void make_reachable(const Problem *problem, double *u) {
  for (int j = 0; j < VARIABLES; j++) {
    const double move = problem->largest_move[j];
    if (j >= INPUTS) u[j] = clip(u[j], u[j - INPUTS] - move, u[j - INPUTS] + move);
    u[j] = clip(u[j], problem->lower[j], problem->upper[j]);
  }
}

static Merit merit_of(const Problem *problem, const Plan *judged) {
  Merit merit = {0, 0, 0};
  double penalties = 0;
  for (int j = 0; j < VARIABLES; j++)
    penalties += mpc_inputs[j % INPUTS].move_cost * pow(move_of(problem, judged, j), 2);
  for (int k = 0; k < HORIZON; k++) {
    const Stage stage = stage_of(problem, judged, k);
    merit.cost += stage.cost;
    merit.turnover += stage.turnover;
    for (int r = 0; r < LIMITS; r++) {
      const double excess = stage.excess[r] < 0 ? 0 : stage.excess[r];
      if (isinf(mpc_limits[r].price))
        merit.violation += excess / mpc_limits[r].size;
      else
        penalties += excess * mpc_limits[r].price;
    }
  }
  merit.cost += penalties;
  merit.turnover += penalties;
  return merit;
}

/* The true merit of going this share of the way to the target. It leaves that plan in trial. */
static Merit try_share(const Problem *problem, double share) {
  for (int j = 0; j < VARIABLES; j++) trial.u[j] = plan.u[j] + share * (target.u[j] - plan.u[j]);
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
      sum += pow((inputs_at(&target, k)[i] - inputs_at(&plan, k)[i]) / mpc_inputs[i].size, 2);
  return sum;
}

/* The whole way if the QP foresaw its gain, or else the best share of it; and whether that will do. */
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

/* u holds the inputs of each block: a guess, and then the answer, unless this falls back. */
int mpc_optimise(const Problem *problem, int is_first, double *u) {
  int outcome = MPC_FALLBACK, has_converged = 0;
  memcpy(plan.u, u, sizeof plan.u);
  make_reachable(problem, plan.u);
  penalty = 0;
  for (int left = is_first ? FIRST_ITERATIONS : ITERATIONS; left && !has_converged; left--) {
    if (IS_LINEAR && has_response)
      simulate(problem, &plan);
    else
      linearise(problem, &plan);
    has_response = 1;
    const int solved = mpc_qp_solve(problem, &plan, damping, &target);
    if (solved == MPC_FALLBACK) break;
    has_converged = IS_LINEAR;
    const double share = IS_LINEAR ? 1 : line_search(problem, &has_converged);
    for (int j = 0; j < VARIABLES; j++) plan.u[j] += share * (target.u[j] - plan.u[j]);
    make_reachable(problem, plan.u);
    outcome = solved == MPC_OPTIMAL && !has_converged ? MPC_UNCONVERGED : solved;
  }
  memcpy(u, plan.u, sizeof plan.u);
  return outcome;
}
