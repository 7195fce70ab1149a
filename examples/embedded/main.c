/* The pasteuriser's controller in closed loop with its own model: a cold start, a stuck pump,
 * a lost sensor, and a new limit. */
#include <math.h>
#include <stdio.h>

#include "board.h"
#include "mpc.h"
#include "plant.h"

#define STEPS 240

int main(void) {
  double y[MPC_OUTPUTS] = {65, 80, 67}, u[MPC_INPUTS] = {6, 6, 0.6}, z[PLANT_STATES];
  unsigned long total = 0, longest = 0;
  int optimal = 0;
  plant_encode(y, z);
  mpc_init();
  for (int k = 0; k < STEPS; k++) {
    plant_decode(z, y);
    if (k >= 40 && k < 45) y[0] = NAN;
    if (k == 180) mpc_set(MPC_T1_SOFT_MIN, 74);

    board_start_timer();
    optimal += mpc_step(y, u, NULL, u) == MPC_OPTIMAL;
    const unsigned long taken = board_microseconds();

    total += taken;
    longest = taken > longest ? taken : longest;
    if (k >= 80 && k < 100) u[0] = 1.3;
    plant_step(z, u, z);
  }
  printf("%d of %d steps are optimal. T1 ends at %.3f C, with %.4f kW.\n", optimal, STEPS, y[0], u[2]);
  printf("A step takes %lu us on average, and at most %lu.\n", total / STEPS, longest);
  return 0;
}
