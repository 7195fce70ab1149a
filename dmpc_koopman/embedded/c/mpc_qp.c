/* The condensed QP for a step from a plan, solved by DAQP and then checked.
 *
 *   minimise 1/2 s' H s + f' s    subject to lower <= G s <= upper
 *
 * The step s and the rows of G are in units near 1. DAQP takes it as a least-distance problem:
 * with H = R' R, it needs M = G inv(R), whose rows it wants of length 1, and v = inv(R') f.
 * G starts with the identity, so M starts with inv(R). Soft limits are DAQP's soft constraints. */
#include "daqp/daqp.h"
#include "mpc_private.h"

#define LIMIT_ROWS (HORIZON * LIMITS)
#define ROWS (VARIABLES + LIMIT_ROWS + (BLOCKS - 1) * RATE_LIMITS)
#define MOST_ACTIVE (VARIABLES + LIMIT_ROWS + 1)
#define HAS_HARD_LIMITS (LARGEST_HARD_UNIT > 0)
#ifndef MPC_MOST_ITERATIONS
#define MPC_MOST_ITERATIONS (200 + 10 * ROWS) /* of DAQP, in one solve */
#endif

#define COST_SIZE 512.0  /* of the cost's largest coefficient, once it is scaled */
#define DRIFT 16.0       /* by which the cost may change its size before it is scaled anew */
#define PROXIMAL 1e-7    /* the least curvature, relative to an input's forces; an LP has none */
#define MOST_PASSES 10   /* of the proximal point method */
#define FLATNESS 1e7     /* a soft limit's price rises by one part in this for each unit passed */
#define ELASTIC 1e4      /* the price of a hard limit that has to give way, relative to all else */
#define ZERO_ROW 1e-20   /* the squared length of a row that no input moves, as in a dead time */
#define TOLERANCE 1e-5   /* of the optimality conditions */

/* A row of G: factor * values in count columns from first, and zeros elsewhere. */
typedef struct {
  const double *values;
  int first, count;
  double factor;
} Row;

double mpc_response[HORIZON][PREDICTED][VARIABLES];

static double M[ROWS][VARIABLES], lower[ROWS], upper[ROWS], f[VARIABLES], step[VARIABLES];
static double scaling[ROWS], dlower[ROWS], dupper[ROWS], Mu[ROWS], prices[ROWS], rho[ROWS];
static double u[VARIABLES], v[VARIABLES], L[MOST_ACTIVE * (MOST_ACTIVE + 1) / 2], D[MOST_ACTIVE];
static double lam[MOST_ACTIVE], lam_star[MOST_ACTIVE], xldl[MOST_ACTIVE], zldl[MOST_ACTIVE];
static int sense[ROWS], working_set[MOST_ACTIVE];
static DAQPSettings settings;
static DAQPWorkspace work;

/* What M was formed for. Nothing is formed while the forces are 0. */
static struct {
  double force[INPUTS], curvature[INPUTS], proximal[INPUTS], damping, elastic, cost_unit;
} formed;
static int was_relaxed;

void mpc_qp_reset(void) {
  settings = (DAQPSettings){
      .primal_tol = DAQP_DEFAULT_PRIM_TOL, .dual_tol = 1e-16, .zero_tol = DAQP_DEFAULT_ZERO_TOL,
      .pivot_tol = DAQP_DEFAULT_PIVOT_TOL, .progress_tol = DAQP_DEFAULT_PROG_TOL,
      .cycle_tol = DAQP_DEFAULT_CYCLE_TOL, .iter_limit = MPC_MOST_ITERATIONS,
      .fval_bound = DAQP_INF, .rho_soft = DAQP_DEFAULT_RHO_SOFT,
      .sing_tol = DAQP_DEFAULT_SING_TOL, .refactor_tol = DAQP_DEFAULT_REFACTOR_TOL};
  work = (DAQPWorkspace){
      .n = VARIABLES, .m = ROWS, .M = (double *)M, .dupper = dupper, .dlower = dlower,
      .sense = sense, .scaling = scaling, .lam = lam, .lam_star = lam_star, .u = u, .L = L, .D = D,
      .xldl = xldl, .zldl = zldl, .WS = working_set, .settings = &settings, .Mu = Mu,
      .rho_ls = rho, .rho_us = rho, .w_ls = prices, .w_us = prices};
  memset(sense, 0, sizeof sense);
  memset(&formed, 0, sizeof formed);
  was_relaxed = 0;
}

/* The rows */

static const Limit *limit_of(int row) {
  const int index = row - VARIABLES;
  return index >= 0 && index < LIMIT_ROWS ? &mpc_limits[index / HORIZON] : NULL;
}

/* The variable whose move a row of the last kind limits. */
static int moved_by(int row) {
  const int index = row - VARIABLES - LIMIT_ROWS, moves = BLOCKS > 1 ? BLOCKS - 1 : 1;
  return INPUTS * (1 + index % moves) + mpc_rate_limited[index / moves];
}

/* The rows are the variables, then each limit at every step, then the moves that are limited. */
static Row row_of(int row) {
  static const double one = 1, difference[INPUTS + 1] = {[0] = -1, [INPUTS] = 1};
  const Limit *limit = limit_of(row);
  if (row < VARIABLES) return (Row){&one, row, 1, 1};
  if (!limit) return (Row){difference, moved_by(row) - INPUTS, INPUTS + 1, 1};
  const int k = (row - VARIABLES) % HORIZON, first = INPUTS * mpc_blocks[k], i = limit->signal;
  const double factor = limit->sign / limit->unit;
  if (i < INPUTS) return (Row){&one, first + i, 1, factor * mpc_inputs[i].unit};
  return (Row){mpc_response[k][i - INPUTS], 0, first + INPUTS, factor};
}

static double dot(const double *a, const double *b, int count) {
  double sum = 0;
  for (int j = 0; j < count; j++) sum += a[j] * b[j];
  return sum;
}

static void add(double *restrict sum, double weight, const double *restrict values, int count) {
  if (weight != 0)
    for (int j = 0; j < count; j++) sum[j] += weight * values[j];
}

static void scale(double *values, double factor, int count) {
  for (int j = 0; j < count; j++) values[j] *= factor;
}

static double largest(const double *values, int count) {
  double most = 0;
  for (int j = 0; j < count; j++) most = fabs(values[j]) <= most ? most : fabs(values[j]);
  return most;
}

/* The vectors */

static double move_of(const Problem *problem, const Plan *plan, int variable) {
  return move_into(problem, plan, mpc_block_starts[variable / INPUTS], variable % INPUTS);
}

static void gradient_at(const Problem *problem, const Plan *plan, double *gradient) {
  memset(gradient, 0, VARIABLES * sizeof(double));
  for (int j = 0; j < VARIABLES; j++) {
    const Input *input = &mpc_inputs[j % INPUTS];
    const double slope = 2 * input->move_cost * move_of(problem, plan, j) * input->unit;
    gradient[j] += slope;
    if (j >= INPUTS) gradient[j - INPUTS] -= slope;
  }
  for (int k = 0; k < HORIZON; k++) {
    const Stage stage = stage_of(problem, plan, k);
    const int first = INPUTS * mpc_blocks[k];
    for (int i = 0; i < INPUTS; i++) gradient[first + i] += stage.gradient[i] * mpc_inputs[i].unit;
    for (int i = 0; i < PREDICTED; i++)
      add(gradient, stage.gradient[INPUTS + i], mpc_response[k][i], first + INPUTS);
  }
}

/* A limit that costs nothing to pass is no limit. */
static int is_off(const Problem *problem, int step, int limit) {
  return PRICES_VARY && price_of(problem, step, limit) == 0;
}

/* Of passing a soft limit by its unit. */
static double largest_price(const Problem *problem) {
  double most = LARGEST_PRICE;
  for (int k = 0; PRICES_VARY && k < HORIZON; k++)
    for (int r = 0; r < LIMITS; r++)
      if (mpc_limits[r].price == 0) most = fmax(most, price_of(problem, k, r) * mpc_limits[r].unit);
  return most;
}

static void set_bounds(const Problem *problem, const Plan *plan) {
  for (int j = 0; j < VARIABLES; j++) {
    const double value = plan->u[mpc_block_starts[j / INPUTS]][j % INPUTS];
    lower[j] = (problem->lower[j] - value) / mpc_inputs[j % INPUTS].unit;
    upper[j] = (problem->upper[j] - value) / mpc_inputs[j % INPUTS].unit;
  }
  for (int k = 0; k < HORIZON; k++) {
    const Stage stage = stage_of(problem, plan, k);
    for (int r = 0, row = VARIABLES + k; r < LIMITS; r++, row += HORIZON) {
      lower[row] = -INFINITY;
      upper[row] = is_off(problem, k, r) ? INFINITY : -stage.excess[r] / mpc_limits[r].unit;
    }
  }
  for (int row = VARIABLES + LIMIT_ROWS; row < ROWS; row++) {
    const int j = moved_by(row);
    const double move = move_of(problem, plan, j), unit = mpc_inputs[j % INPUTS].unit;
    lower[row] = (-problem->largest_move[j] - move) / unit;
    upper[row] = (problem->largest_move[j] - move) / unit;
  }
}

/* The matrices */

/* What the line search's damping adds to H, for one input at one step. */
static double damping_of(int input) {
  return 2 * formed.damping * pow(mpc_inputs[input].unit / mpc_inputs[input].size, 2);
}

/* H, into the upper triangle of M's first rows. */
static void form_hessian(void) {
  memset(M, 0, VARIABLES * sizeof M[0]);
  for (int j = 0; j < VARIABLES; j++) {
    const Input *input = &mpc_inputs[j % INPUTS];
    const double weight = 2 * input->move_cost * input->unit * input->unit;
    M[j][j] += weight;
    if (j >= INPUTS) M[j - INPUTS][j - INPUTS] += weight, M[j - INPUTS][j] -= weight;
  }
  for (int k = 0; k < HORIZON; k++) {
    const int first = INPUTS * mpc_blocks[k], width = first + INPUTS;
    for (int i = 0; i < INPUTS; i++)
      M[first + i][first + i] += mpc_curvatures[i] * pow(mpc_inputs[i].unit, 2) + damping_of(i);
    for (int i = 0; i < PREDICTED; i++) {
      const double *response = mpc_response[k][i];
      for (int j = 0; j < width; j++)
        add(M[j] + j, mpc_curvatures[INPUTS + i] * response[j], response + j, width - j);
    }
  }
  memset(formed.curvature, 0, sizeof formed.curvature);
  for (int j = 0; j < VARIABLES; j++)
    formed.curvature[j % INPUTS] = fmax(formed.curvature[j % INPUTS], M[j][j]);
}

/* From H to inv(R), in place. */
static void invert_cholesky_factor(void) {
  for (int i = 0; i < VARIABLES; i++) {
    scale(M[i] + i, 1 / sqrt(M[i][i]), VARIABLES - i);
    for (int j = i + 1; j < VARIABLES; j++) add(M[j] + j, -M[i][j], M[i] + j, VARIABLES - j);
  }
  for (int i = VARIABLES - 1; i >= 0; i--) {
    const double inverse = 1 / M[i][i];
    memset(v, 0, sizeof v);
    for (int j = i + 1; j < VARIABLES; j++) add(v + j, -inverse * M[i][j], M[j] + j, VARIABLES - j);
    v[i] = inverse;
    memcpy(M[i], v, sizeof v);
  }
}

static void form_rows(void) {
  for (int row = VARIABLES; row < ROWS; row++) {
    const int earlier = row < HORIZON ? 0 : row - HORIZON;
    const Row g = row_of(row), other = row_of(earlier);
    memset(M[row], 0, sizeof M[row]);
    if (g.values == other.values && g.first == other.first) { /* two limits of one signal */
      add(M[row], g.factor / other.factor, M[earlier], VARIABLES);
      continue;
    }
    for (int done = 0, j = g.first; done < g.count; done += 4, j += 4) { /* inv(R) is triangular */
      const double *diagonal = (double *)M + j * VARIABLES + j;
      const int count = g.count - done < 4 ? g.count - done : 4;
      accumulate(M[row] + j, VARIABLES - j, g.values + done, count, diagonal, VARIABLES);
    }
    scale(M[row], g.factor, VARIABLES);
  }
  for (int row = 0; row < ROWS; row++) {
    const Row g = row_of(row);
    const int is_moved = g.factor * g.factor * dot(g.values, g.values, g.count) >= ZERO_ROW;
    scaling[row] = is_moved ? 1 / sqrt(dot(M[row], M[row], VARIABLES)) : 0;
    scale(M[row], scaling[row], VARIABLES);
    sense[row] = is_moved ? sense[row] & ~DAQP_IMMUTABLE : DAQP_IMMUTABLE;
  }
}

/* A price of 0 marks a hard row, or one that is off and so has no bound. Where hard rows give way,
 * the excess counts in physical units. Returns whether an active row has changed: DAQP's factors
 * and multipliers hold the prices of those, so they must then be activated anew. */
static int price_rows(const Problem *problem) {
  int is_stale = 0;
  for (int row = VARIABLES; row < VARIABLES + LIMIT_ROWS; row++) {
    const Limit *limit = limit_of(row);
    const int k = (row - VARIABLES) % HORIZON, r = (row - VARIABLES) / HORIZON;
    const double share = fmax(limit->unit / fmax(limit->unit, LARGEST_HARD_UNIT), 0.01);
    const double elastic = formed.elastic * share, own = price_of(problem, k, r) * limit->unit;
    const double price = (isinf(limit->price) ? elastic : own) / formed.cost_unit;
    is_stale |= PRICES_VARY && price != prices[row] && sense[row] & DAQP_ACTIVE;
    if (is_off(problem, k, r)) sense[row] &= ~DAQP_ACTIVE;
    prices[row] = price;
    rho[row] = prices[row] > 0 ? FLATNESS / prices[row] : 0;
    sense[row] = prices[row] > 0 ? sense[row] | DAQP_SOFT : sense[row] & ~DAQP_SOFT;
  }
  return is_stale;
}

/* The size of what pushes one input's step, so that a dear input cannot damp a cheap one. */
static double own_force(int input, double dearest) {
  double force = fmax(1e-3 * formed.curvature[input], 1e-2 * fmax(formed.elastic, dearest));
  for (int j = input; j < VARIABLES; j += INPUTS) force = fmax(force, fabs(f[j]));
  return force;
}

/* An input that nothing pushes takes the others' force. It is never 0. */
static double force_of(int input, double dearest) {
  double force = own_force(input, dearest);
  if (force == 0)
    for (int i = 0; i < INPUTS; i++) force = fmax(force, own_force(i, dearest));
  return force > 0 ? force : 1;
}

static int has_drifted(double dearest) {
  for (int i = 0; i < INPUTS; i++) {
    const double force = force_of(i, dearest);
    if (!(force < DRIFT * formed.force[i] && formed.force[i] < DRIFT * force)) return 1;
  }
  /* Hard limits that give way must stay far dearer than any soft one. */
  return PRICES_VARY && formed.elastic > 0 && DRIFT * formed.elastic < ELASTIC * dearest;
}

static void form_matrices(const Problem *problem, double damping, int is_elastic) {
  const double dearest = largest_price(problem);
  formed.damping = damping;
  form_hessian();
  const double own = fmax(largest(f, VARIABLES), largest(formed.curvature, INPUTS));
  const double size = own > 0 || dearest > 0 ? fmax(own, 1e-5 * dearest) : 1;
  formed.elastic = is_elastic ? ELASTIC * fmax(size, dearest) : 0;
  formed.cost_unit = size / COST_SIZE;
  for (int i = 0; i < INPUTS; i++) {
    formed.force[i] = force_of(i, dearest);
    const double proximal = PROXIMAL * formed.force[i];
    formed.proximal[i] = mpc_inputs[i].curvature > 0.01 * proximal ? 0 : proximal;
  }
  for (int j = 0; j < VARIABLES; j++) {
    M[j][j] += formed.proximal[j % INPUTS];
    scale(M[j], 1 / formed.cost_unit, VARIABLES);
  }
  invert_cholesky_factor();
  form_rows();
  price_rows(problem);
  daqp_reactivate_constraints(&work);
}

/* The solve */

/* result = inv(R') slopes */
static void transform(const double *slopes, double *result) {
  memset(result, 0, VARIABLES * sizeof(double));
  for (int j = 0; j < VARIABLES; j++)
    add(result + j, slopes[j] / scaling[j], M[j] + j, VARIABLES - j);
}

/* result = inv(R) point */
static void transform_back(const double *point, double *result) {
  for (int j = 0; j < VARIABLES; j++)
    result[j] = dot(M[j] + j, point + j, VARIABLES - j) / scaling[j];
}

/* With the proximal term centred on step, which it then replaces. Returns DAQP's exit flag. */
static int run_daqp(void) {
  for (int j = 0; j < VARIABLES; j++)
    u[j] = (f[j] - formed.proximal[j % INPUTS] * step[j]) / formed.cost_unit;
  transform(u, v);
  memcpy(u, v, sizeof u);
  daqp_compute_Mu(&work);
  for (int row = 0; row < ROWS; row++) {
    dlower[row] = isinf(lower[row]) ? -DAQP_INF : lower[row] * scaling[row] + Mu[row];
    dupper[row] = isinf(upper[row]) ? DAQP_INF : upper[row] * scaling[row] + Mu[row];
  }
  work.reuse_ind = 0;
  const int flag = daqp_ldp(&work);
  add(u, -1, v, VARIABLES);
  transform_back(u, step);
  return flag;
}

static void take_step(const Plan *start, Plan *target) {
  for (int k = 0; k < HORIZON; k++) {
    const int first = INPUTS * mpc_blocks[k];
    for (int i = 0; i < INPUTS; i++)
      target->u[k][i] = start->u[k][i] + step[first + i] * mpc_inputs[i].unit;
    for (int i = 0; i < PREDICTED; i++)
      target->y[k][i] = start->y[k][i] + dot(mpc_response[k][i], step, first + INPUTS);
  }
}

/* Each variable's forces must balance, so that a dear input cannot hide an error in a cheap one.
 * What is left of them, as at an optimum where all of them vanish, must not move the step. */
static int is_stationary(double *residual, const double *sizes) {
  for (int i = 0; i < INPUTS; i++) {
    double most = 0;
    for (int j = i; j < VARIABLES; j += INPUTS) most = fmax(most, sizes[j]);
    for (int j = i; j < VARIABLES; j += INPUTS)
      if (fabs(residual[j]) <= TOLERANCE * (sizes[j] + TOLERANCE * most)) residual[j] = 0;
  }
  transform(residual, u);
  transform_back(u, residual);
  return dot(residual, residual, VARIABLES) <= TOLERANCE * TOLERANCE;
}

/* The outcome by the Karush-Kuhn-Tucker conditions, from the cost and G themselves. A NAN fails. */
static int checked(const Problem *problem, const Plan *target, int *is_best) {
  static double multipliers[ROWS], residual[VARIABLES], sizes[VARIABLES];
  int outcome = MPC_OPTIMAL;
  memset(multipliers, 0, sizeof multipliers);
  for (int i = 0; i < work.n_active; i++)
    multipliers[working_set[i]] = work.lam_star[i] * scaling[working_set[i]];
  gradient_at(problem, target, residual);
  for (int k = 0; k < HORIZON; k++)
    for (int i = 0, j = INPUTS * mpc_blocks[k]; i < INPUTS; i++, j++)
      residual[j] += damping_of(i) * step[j];
  scale(residual, 1 / formed.cost_unit, VARIABLES);
  for (int j = 0; j < VARIABLES; j++) sizes[j] = fabs(residual[j]);

  for (int row = 0; row < ROWS; row++) {
    const Row g = row_of(row);
    const double value = g.factor * dot(g.values, step + g.first, g.count);
    const double multiplier = multipliers[row], room = TOLERANCE * (1 + fabs(value));
    const double above = value - upper[row], below = lower[row] - value;
    if (!(below <= room) || isnan(above)) return MPC_FALLBACK;
    if (above > room) { /* it must pay its whole price, unless no input could help */
      const int pays = prices[row] > 0 && multiplier >= (1 - TOLERANCE) * prices[row];
      if (!pays && scaling[row] != 0) return MPC_FALLBACK;
      if (isinf(limit_of(row)->price)) outcome = MPC_RELAXED;
    }
    if ((multiplier > 0 ? above : below) < -room) continue; /* out of reach, so it cannot push */
    for (int j = 0; j < g.count && multiplier != 0; j++) {
      const double force = multiplier * g.factor * g.values[j];
      residual[g.first + j] += force;
      sizes[g.first + j] += fabs(force);
    }
  }
  *is_best = is_stationary(residual, sizes);
  return outcome;
}

/* Whether the step takes an input that has no curvature to where it has no limit. */
static int may_be_unbounded(void) {
  for (int j = 0; j < VARIABLES; j++) {
    const Input *input = &mpc_inputs[j % INPUTS];
    const int is_free = isinf(step[j] > 0 ? upper[j] : lower[j]) && isinf(input->rate_limit);
    if (is_free && fabs(step[j]) > TOLERANCE && input->curvature == 0) return 1;
  }
  return 0;
}

/* From the last active set, or else from none. */
static int solve(const Problem *problem, const Plan *start, Plan *target) {
  const int passes = largest(formed.proximal, INPUTS) > 0 ? MOST_PASSES : 1;
  for (int is_cold = 0; is_cold <= 1; is_cold++) {
    int flag = 0, is_best = 0, outcome = MPC_FALLBACK;
    memset(step, 0, sizeof step);
    for (int left = passes; left && (flag = run_daqp()) > 0; left--) {
      take_step(start, target);
      outcome = checked(problem, target, &is_best);
      if (outcome != MPC_FALLBACK && is_best) return outcome;
    }
    if (flag > 0 && outcome != MPC_FALLBACK && passes > 1 && !may_be_unbounded())
      return outcome == MPC_OPTIMAL ? MPC_UNCONVERGED : outcome; /* each pass has gained */
    if (flag == DAQP_EXIT_ITERLIMIT) break; /* the next solve goes on from here */
    daqp_deactivate_constraints(&work);
    if (flag == DAQP_EXIT_INFEASIBLE && HAS_HARD_LIMITS && formed.elastic == 0) break;
  }
  return MPC_FALLBACK;
}

/* Hard rows give way once they cannot be met, and until they are met again. */
int mpc_qp_solve(const Problem *problem, const Plan *start, double damping, Plan *target) {
  int outcome = MPC_FALLBACK;
  gradient_at(problem, start, f);
  set_bounds(problem, start);
  if (!isfinite(dot(f, f, VARIABLES))) return outcome;
  for (int attempt = 0; attempt <= HAS_HARD_LIMITS && outcome == MPC_FALLBACK; attempt++) {
    const int is_elastic = attempt != was_relaxed;
    if (!IS_LINEAR || has_drifted(largest_price(problem)) || is_elastic != (formed.elastic > 0))
      form_matrices(problem, damping, is_elastic);
    else if (PRICES_VARY && price_rows(problem))
      daqp_reactivate_constraints(&work);
    outcome = solve(problem, start, target);
  }
  was_relaxed = outcome == MPC_RELAXED;
  return outcome;
}
