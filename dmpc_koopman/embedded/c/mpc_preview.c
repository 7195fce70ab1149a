/* Prices, limits, setpoints and forecasts, from now to the end of the horizon. */
#include "mpc_private.h"

#define MOST_STEPS 2e9 /* that a long can count */

static double entered[MPC_QUANTITIES][HORIZON + 1];
static int is_entered[MPC_QUANTITIES]; /* or else the study's */
static long now;                       /* in steps */

void mpc_preview_reset(void) {
  memset(is_entered, 0, sizeof is_entered);
  now = 0;
}

static double value_of(int index, int ahead) {
  const Quantity *quantity = &mpc_quantities[index];
  const long step = now + ahead, last = quantity->length - 1;
  if (is_entered[index]) return entered[index][ahead];
  if (quantity->periodic) return mpc_schedules[quantity->first + step % quantity->length];
  return mpc_schedules[quantity->first + (step < last ? step : last)];
}

void mpc_preview_fill(double quantities[HORIZON][MPC_QUANTITIES]) {
  for (int k = 0; k < HORIZON; k++)
    for (int i = 0; i < MPC_QUANTITIES; i++)
      quantities[k][i] = value_of(i, k + mpc_quantities[i].delay);
}

void mpc_preview_advance(void) {
  for (int i = 0; i < MPC_QUANTITIES; i++)
    if (is_entered[i]) memmove(entered[i], entered[i] + 1, HORIZON * sizeof(double));
  now += now < MOST_STEPS;
}

/* Whether each limit whose price depends on this quantity would have a finite one of at least 0. */
static int keeps_cost_convex(int index, int ahead, double value) {
#if PRICES_VARY
  double quantities[MPC_QUANTITIES], prices[LIMITS], without[LIMITS];
  for (int i = 0; i < MPC_QUANTITIES; i++) quantities[i] = value_of(i, ahead);
  quantities[index] = value;
  mpc_math_prices(quantities, prices);
  quantities[index] = NAN;
  mpc_math_prices(quantities, without);
  for (int r = 0; r < LIMITS; r++)
    if (isnan(without[r]) && !(prices[r] >= 0 && isfinite(prices[r]))) return 0;
#else
  (void)index, (void)ahead, (void)value;
#endif
  return 1;
}

static int is_allowed(int index, int ahead, double value, int count) {
  const Quantity *quantity = &mpc_quantities[index];
  if (isnan(value)) return index >= PINS && count == 1; /* no pin, or no forecast */
  if (isinf(value)) return quantity->side * value > 0;  /* no limit */
  if (!keeps_cost_convex(index, ahead, value)) return 0;
  if (index >= PINS && index < FORECASTS)
    return value >= value_of(index - PINS + MINIMA, ahead) &&
           value <= value_of(index - PINS + MAXIMA, ahead);
  if (index >= MINIMA && index < PINS &&
      quantity->side * value < quantity->side * value_of(PINS + (index - MINIMA) % INPUTS, ahead))
    return 0; /* it would cross the pin */
  return quantity->partner < 0 ||
         quantity->side * value >= quantity->side * value_of(quantity->partner, ahead);
}

int mpc_set_ahead(int quantity, const double *values, int count) {
  if (quantity < 0 || quantity >= MPC_QUANTITIES || !values || count < 1 || count > HORIZON + 1)
    return -1;
  for (int k = 0; k <= HORIZON; k++)
    if (!is_allowed(quantity, k, values[k < count ? k : count - 1], count)) return -1;
  for (int k = 0; k <= HORIZON; k++) entered[quantity][k] = values[k < count ? k : count - 1];
  is_entered[quantity] = 1;
  return 0;
}

int mpc_set(int quantity, double value) { return mpc_set_ahead(quantity, &value, 1); }

int mpc_set_time(double seconds) {
  const double steps = floor(seconds / MPC_SAMPLE_TIME + 0.5);
  if (!(steps >= 0 && steps <= MOST_STEPS)) return -1;
  now = (long)steps;
  return 0;
}
