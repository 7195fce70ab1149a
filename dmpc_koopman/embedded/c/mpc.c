/* One step: screen the readings, estimate the state, plan, and keep the input within limits. */
#include "mpc_private.h"

static Problem problem;
static double plan[HORIZON][INPUTS];
static double drivers[DRIVERS];           /* what is taken to have acted since the last step */
static double readings[DISTURBANCES + 1]; /* the last that were believed, or NAN */
static int skipped[OUTPUTS + DISTURBANCES];
static enum { UNSET, READY, RUNNING } phase;

void mpc_init(void) {
  mpc_preview_reset();
  mpc_estimator_reset();
  mpc_optimiser_reset();
  for (int i = 0; i < DRIVERS; i++) drivers[i] = mpc_sensors[OUTPUTS + i].typical;
  for (int i = 0; i < DISTURBANCES; i++) readings[i] = NAN;
  memset(skipped, 0, sizeof skipped);
  phase = READY;
}

/* An input that was asked for stands in for a read-back that is missing or absurd. */
static void read_back(const double *u_prev, double *reported) {
  for (int i = 0; i < INPUTS; i++) {
    const int believed = u_prev && mpc_plausible(&mpc_sensors[OUTPUTS + i], u_prev[i], drivers[i]);
    reported[i] = believed ? u_prev[i] : NAN;
    problem.u_prev[i] = drivers[i] = believed ? u_prev[i] : drivers[i];
  }
}

/* A reading holds now, and then the forecast. Without a forecast, the last reading stays. */
static void expect_disturbances(const double *given, double *reported) {
  for (int i = 0; i < DISTURBANCES; i++) {
    const double forecast = problem.quantities[0][FORECASTS + i];
    const double typical = mpc_sensors[OUTPUTS + INPUTS + i].typical;
    const int believed =
        given && mpc_believe_disturbance(i, given[i], isnan(readings[i]) ? typical : readings[i]);
    if (believed || !isnan(forecast)) readings[i] = believed ? given[i] : NAN;
    skipped[OUTPUTS + i] = !believed && (given || isnan(forecast));
    reported[i] = isnan(readings[i]) ? forecast : readings[i];
    const double present = isnan(reported[i]) ? typical : reported[i];
    for (int k = 0; k < HORIZON; k++) {
      const double ahead = problem.quantities[k][FORECASTS + i];
      problem.disturbances[k][i] = k == 0 || isnan(ahead) ? present : ahead;
    }
  }
}

static void limits_at(int step, int input, double *lower, double *upper) {
  const double *quantities = problem.quantities[step], pinned = quantities[PINS + input];
  *upper = quantities[MAXIMA + input];
  *lower = fmin(quantities[MINIMA + input], *upper);
  if (!isnan(pinned)) *lower = *upper = clip(pinned, *lower, *upper);
}

/* A block keeps to the limits of all its steps, or else comes as near as its first ones allow.
 * Hard limits come first, and rate limits give way. The first move is part of the first limits. */
static void set_input_limits(int input) {
  double low = problem.u_prev[input], high = low; /* the values that can be reached */
  for (int k = 0, j = input; j < VARIABLES; j += INPUTS) {
    double lower = -INFINITY, upper = INFINITY;
    for (; k < HORIZON && mpc_blocks[k] == j / INPUTS; k++) {
      double least, most;
      limits_at(k, input, &least, &most);
      least = clip(least, lower, upper);
      upper = clip(most, lower, upper);
      lower = least;
    }
    const double move = fmax(mpc_inputs[input].rate_limit, fmax(lower - high, low - upper));
    low = clip(low - move, lower, upper);
    high = clip(high + move, lower, upper);
    problem.lower[j] = j < INPUTS ? low : lower;
    problem.upper[j] = j < INPUTS ? high : upper;
    problem.largest_move[j] = move;
  }
}

/* A schedule can cross a price that was set earlier. A limit's price is then negative, and the
 * nearest convex cost does without that limit. Returns whether the cost was convex as it stood. */
static int set_prices(void) {
  int is_convex = 1;
#if PRICES_VARY
  for (int k = 0; k < HORIZON; k++) {
    mpc_math_prices(problem.quantities[k], problem.prices[k]);
    for (int r = 0; r < LIMITS; r++)
      if (problem.prices[k][r] < 0) problem.prices[k][r] = 0, is_convex = 0;
  }
#endif
  return is_convex;
}

/* What is left of the previous plan, or at first the previous input. */
static void shift_plan(void) {
  if (phase == RUNNING) memmove(plan, plan + 1, (HORIZON - 1) * sizeof plan[0]);
  for (int k = 0; k < HORIZON; k++)
    for (int i = 0; i < INPUTS; i++) {
      double lower, upper;
      limits_at(k, i, &lower, &upper);
      plan[k][i] = clip(phase == RUNNING ? plan[k][i] : problem.u_prev[i], lower, upper);
    }
}

int mpc_step(const double *y, const double *u_prev, const double *disturbances, double *u) {
  double measured[OUTPUTS], reported[DRIVERS];
  if (phase == UNSET) mpc_init();
  mpc_preview_fill(problem.quantities);
  for (int i = 0; i < OUTPUTS; i++) measured[i] = y ? y[i] : NAN;
  read_back(u_prev, reported);
  expect_disturbances(disturbances, reported + INPUTS);
  if (phase == RUNNING)
    mpc_estimator_step(measured, drivers, problem.x, skipped);
  else
    mpc_estimator_start(measured, reported, problem.x, skipped);

  for (int i = 0; i < INPUTS; i++) set_input_limits(i);
  shift_plan();
  const int is_convex = set_prices();
  const int outcome = mpc_optimise(&problem, phase != RUNNING, plan);

  for (int i = 0; i < INPUTS; i++) /* even a fallback keeps to the rate limit */
    u[i] = drivers[i] = plan[0][i] = clip(plan[0][i], problem.lower[i], problem.upper[i]);
  for (int i = 0; i < DISTURBANCES; i++) drivers[INPUTS + i] = problem.disturbances[0][i];
  mpc_preview_advance();
  phase = RUNNING;
  return outcome == MPC_OPTIMAL && !is_convex ? MPC_UNCONVERGED : outcome;
}

const int *mpc_skipped(void) { return skipped; }

const double *mpc_plan(void) { return (const double *)plan; }
