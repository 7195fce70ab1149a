#include <time.h>

#include "board.h"

static clock_t start;

void board_start_timer(void) { start = clock(); }

unsigned long board_microseconds(void) { return 1e6 * (clock() - start) / CLOCKS_PER_SEC; }
