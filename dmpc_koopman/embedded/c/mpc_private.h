/* What the parts of the controller share. */
#ifndef MPC_PRIVATE_H
#define MPC_PRIVATE_H

#include <math.h>
#include <string.h>

#include "mpc.h"

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "missing readings are NAN, so compile without -ffast-math and -ffinite-math-only"
#endif

#define OUTPUTS MPC_OUTPUTS
#define INPUTS MPC_INPUTS
#define DISTURBANCES MPC_DISTURBANCES
#define HORIZON MPC_HORIZON
#define DRIVERS (INPUTS + DISTURBANCES) /* all that acts on the model */
#define STATES (LATENT + OUTPUTS)       /* the model's own, and an offset for each output */
#define PREDICTED (OUTPUTS + DERIVED)   /* the outputs, then the weighted sums of signals */
#define VARIABLES (BLOCKS * INPUTS)     /* a plan holds each input through a block of steps */

typedef struct {
  double unit;       /* in which the QP's numbers are near 1 */
  double size;       /* against which the line search measures a step */
  double move_cost;
  double rate_limit; /* infinite if there is none */
  double curvature;  /* the least that its own costs give the QP, in its unit */
} Input;

/* What can be believed of a reading. */
typedef struct {
  double typical, lowest, highest;
  double span;       /* in training; infinite for a model that was made elsewhere */
  double absurd;     /* an error that is a fault, if the reading is also frozen */
  double least_gate; /* an error below this is no spike */
  int ramps;         /* whether a load makes the output ramp */
} Sensor;

/* sign * (signal - limit) <= 0 at each step. Signals count the inputs, then the predicted. */
typedef struct {
  int signal;
  int on_inputs; /* whether it is a hard limit that no output has a part in */
  double sign, unit;
  double price; /* of passing it by one physical unit; infinite if it is hard, 0 if it varies */
  double size;  /* against which the line search measures a violation */
} Limit;

/* A price, limit, setpoint or forecast, as the study gives it. */
typedef struct {
  long first, length; /* its values in mpc_schedules, one for each step */
  int periodic;
  int delay;   /* 1 for what applies to the output after a step */
  int side;    /* -1 for a hard min, which its max follows, and 1 for that max */
  int partner; /* the other hard limit, or -1 */
} Quantity;

#include "mpc_data.h"

/* What a step plans for. Limits on inputs are those of each block, and some plan can meet them. */
typedef struct {
  double x[STATES], u_prev[INPUTS];
  double disturbances[HORIZON][DISTURBANCES + 1];
  double quantities[HORIZON][MPC_QUANTITIES];
  double lower[VARIABLES], upper[VARIABLES], largest_move[VARIABLES];
#if PRICES_VARY
  double prices[HORIZON][LIMITS]; /* never negative; at 0, a limit is switched off */
#endif
} Problem;

/* The inputs of each step, and the outputs after it, which the derived signals follow. */
typedef struct {
  double u[HORIZON][INPUTS], y[HORIZON][PREDICTED];
} Plan;

/* The parts of one step's cost, at given signals. */
typedef struct {
  double cost, turnover, gradient[INPUTS + PREDICTED], excess[LIMITS + 1];
} Stage;

static inline double clip(double value, double low, double high) {
  return fmin(fmax(value, low), high);
}

/* Add weights[l] * vectors[l * stride ...] to sum, for each l < count. Most of a step's time is
 * spent here. Four at once halve the traffic to memory. */
static inline void accumulate(double *restrict sum, int length, const double *weights, int count,
                              const double *restrict vectors, int stride) {
  const int in_fours = count - count % 4;
  for (int l = 0; l < in_fours; l += 4) {
    const double a = weights[l], b = weights[l + 1], c = weights[l + 2], d = weights[l + 3];
    const double *four = vectors + l * stride;
    if (a != 0 || b != 0 || c != 0 || d != 0)
      for (int j = 0; j < length; j++)
        sum[j] += (a * four[j] + b * four[stride + j]) +
                  (c * four[2 * stride + j] + d * four[3 * stride + j]);
  }
  for (int l = in_fours; l < count; l++)
    for (int j = 0; j < length; j++) sum[j] += weights[l] * vectors[l * stride + j];
}

static inline Stage stage_of(const Problem *problem, const Plan *plan, int step) {
  Stage stage;
  mpc_math_stage(plan->u[step], plan->y[step], problem->quantities[step], &stage.cost,
                 &stage.turnover, stage.gradient, stage.excess);
  return stage;
}

static inline double price_of(const Problem *problem, int step, int limit) {
#if PRICES_VARY
  return problem->prices[step][limit];
#else
  (void)problem, (void)step;
  return mpc_limits[limit].price;
#endif
}

static inline double move_into(const Problem *problem, const Plan *plan, int step, int input) {
  return plan->u[step][input] - (step ? plan->u[step - 1] : problem->u_prev)[input];
}

/* mpc_preview.c */
void mpc_preview_reset(void);
void mpc_preview_fill(double quantities[HORIZON][MPC_QUANTITIES]);
void mpc_preview_advance(void);

/* mpc_estimator.c */
void mpc_estimator_reset(void);
int mpc_plausible(const Sensor *sensor, double reading, double expected);
int mpc_believe_disturbance(int index, double reading, double last);
void mpc_estimator_start(const double *y, const double *drivers, double *x, int *skipped);
void mpc_estimator_step(const double *y, const double *drivers, double *x, int *skipped);

/* mpc_optimiser.c */
void mpc_optimiser_reset(void);
int mpc_optimise(const Problem *problem, int is_first, double u[HORIZON][INPUTS]);

/* mpc_qp.c */
extern double mpc_response[HORIZON][PREDICTED][VARIABLES]; /* of a plan's y, to a unit of each */
void mpc_qp_reset(void);
/* start must hold its inputs through each block. */
int mpc_qp_solve(const Problem *problem, const Plan *start, double damping, Plan *target);

#endif
