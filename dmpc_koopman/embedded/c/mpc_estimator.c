/* The extended Kalman filter, and the screen that decides which readings it may use.
 *
 * A reading far from its prediction is skipped as a spike. If it stays on that side it is a real
 * jump, unless it is both absurdly far and frozen, as the reading of a broken sensor is. */
#include "mpc_private.h"

typedef struct {
  int streak;    /* the signed count of readings beyond the gate */
  int following; /* a ramp, until the prediction has caught up */
  double previous;
} Memory;

static Memory memories[OUTPUTS + DRIVERS];
static double covariance[STATES * STATES], predicted_covariance[STATES * STATES];

void mpc_estimator_reset(void) {
  for (int i = 0; i < OUTPUTS + DRIVERS; i++) memories[i] = (Memory){0, 0, NAN};
}

static int is_possible(const Sensor *sensor, double reading) {
  return fabs(reading) < FAULT_CODE && reading >= sensor->lowest && reading <= sensor->highest;
}

int mpc_plausible(const Sensor *sensor, double reading, double expected) {
  return is_possible(sensor, reading) && fabs(reading - expected) < ABSURD * sensor->span;
}

/* Whether to use a reading. *jump is the error if the signal has really jumped, and otherwise 0. */
static int screen(int index, double reading, double predicted, double gate, double *jump) {
  const Sensor *sensor = &mpc_sensors[index];
  Memory *memory = &memories[index];
  *jump = 0;
  if (!is_possible(sensor, reading)) return 0;
  const double error = reading - predicted;
  const int is_far = fabs(error) > fmax(gate, sensor->least_gate);
  const int is_broken =
      fabs(error) > sensor->absurd && fabs(reading - memory->previous) <= FROZEN * fabs(error);
  memory->following = memory->following && is_far && !is_broken;
  const int side = !is_far || memory->following ? 0 : error > 0 ? 1 : -1;
  memory->streak = side + (memory->streak * side > 0 && !is_broken ? memory->streak : 0);
  memory->previous = reading;
  if (memory->streak * side < PATIENCE) return !side;
  memory->streak = 0;
  memory->following = sensor->ramps;
  *jump = error;
  return 1;
}

int mpc_believe_disturbance(int index, double reading, double last) {
  const int signal = OUTPUTS + INPUTS + index;
  double jump;
  return screen(signal, reading, last, LEAP * mpc_sensors[signal].span, &jump);
}

/* drivers holds NAN where it is not known what has acted until now. */
void mpc_estimator_start(const double *y, const double *drivers, double *x, int *skipped) {
  double first[OUTPUTS], acted[DRIVERS], known[DRIVERS];
  for (int i = 0; i < OUTPUTS; i++) {
    skipped[i] = !mpc_plausible(&mpc_sensors[i], y[i], mpc_sensors[i].typical);
    first[i] = skipped[i] ? mpc_sensors[i].typical : y[i];
    memories[i].streak = memories[i].following = 0;
  }
  for (int i = 0; i < DRIVERS; i++) {
    known[i] = !isnan(drivers[i]);
    acted[i] = isnan(drivers[i]) ? mpc_sensors[OUTPUTS + i].typical : drivers[i];
  }
  mpc_math_start(first, acted, known, x, covariance);
}

void mpc_estimator_step(const double *y, const double *drivers, double *x, int *skipped) {
  static double C[OUTPUTS * STATES];
  double predicted[STATES], expected[OUTPUTS], variance[OUTPUTS];
  double errors[OUTPUTS], used[OUTPUTS], jumps[OUTPUTS], sum = 0;
  int has_jumped = 0;
  mpc_math_predict(x, covariance, drivers, predicted, predicted_covariance, expected, C, variance);
  for (int i = 0; i < OUTPUTS; i++) {
    skipped[i] = !screen(i, y[i], expected[i], GATE * sqrt(variance[i]), &jumps[i]);
    errors[i] = skipped[i] ? 0 : y[i] - expected[i];
    used[i] = !skipped[i];
    has_jumped |= jumps[i] != 0;
  }
  /* A jump is no news about the dynamics, so it moves the outputs and nothing else. */
  if (has_jumped) memset(used, 0, sizeof used);
  mpc_math_correct(predicted, predicted_covariance, C, errors, used, jumps, x, covariance);
  for (int i = 0; i < STATES; i++) sum += x[i] + covariance[i * STATES + i];
  if (!isfinite(sum)) mpc_estimator_start(y, drivers, x, skipped);
}
