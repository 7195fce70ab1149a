/* The exported controller behind standard input and output, a line for each call. */
#include <stdio.h>
#include <stdlib.h>

/* The optimiser is compiled here, so that its own cost of each plan can be read. */
#define mpc_optimise optimise
#include "mpc_optimiser.c"
#undef mpc_optimise

static double planned_cost;

int mpc_optimise(const Problem *problem, int is_first, double u[HORIZON][INPUTS]) {
  const int outcome = optimise(problem, is_first, u);
  trial = plan;
  simulate(problem, &trial);
  planned_cost = merit_of(problem, &trial).cost;
  return outcome;
}

static double number(void) {
  double value;
  if (scanf("%lf", &value) != 1) exit(2);
  return value;
}

static double *numbers(int count) { /* on the heap and no larger, so that an overrun shows */
  double *values = count ? malloc(count * sizeof(double)) : NULL;
  for (int i = 0; i < count; i++) values[i] = number();
  return values;
}

static void step(void) {
  double *y = numbers(MPC_OUTPUTS), *u = numbers(MPC_INPUTS), *w = numbers(MPC_DISTURBANCES);
  printf("%d", mpc_step(y, u, w, u));
  for (int i = 0; i < MPC_INPUTS; i++) printf(" %.17g", u[i]);
  for (int i = 0; i < MPC_OUTPUTS + MPC_DISTURBANCES; i++) printf(" %d", mpc_skipped()[i]);
  free(y), free(u), free(w);
}

static void set(void) {
  const int quantity = (int)number(), count = (int)number();
  double *values = numbers(count);
  printf("%d", mpc_set_ahead(quantity, values, count));
  free(values);
}

int main(void) {
  char verb;
  mpc_init();
  while (scanf(" %c", &verb) == 1) {
    if (verb == 's') step();
    if (verb == 'q') set();
    if (verb == 't') printf("%d", mpc_set_time(number()));
    if (verb == 'c') printf("%.17g", planned_cost);
    if (verb == 'i') mpc_init();
    for (int i = 0; verb == 'p' && i < MPC_HORIZON * MPC_INPUTS; i++) printf("%.17g ", mpc_plan()[i]);
    puts("");
    fflush(stdout);
  }
  return 0;
}
