/* A stopwatch, from board_host.c or board_cortex_m.c. */
void board_start_timer(void);
unsigned long board_microseconds(void);
