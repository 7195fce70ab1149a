/* Start-up code for QEMU's MPS2 boards, which print through semihosting. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "board.h"

#define CPACR (*(volatile uint32_t *)0xE000ED88)
#define SYSTICK_CONTROL (*(volatile uint32_t *)0xE000E010)
#define SYSTICK_RELOAD (*(volatile uint32_t *)0xE000E014)
#define SYSTICK_COUNT (*(volatile uint32_t *)0xE000E018)
#define SYSTICK_TOP 0xFFFFFF
#define TICKS_PER_MICROSECOND 25
#define UNUSED 0xA5

extern unsigned char data_image[], data_start[], data_end[], bss_start[], bss_end[];
extern unsigned char stack_bottom[], stack_top[];
int main(void);
void initialise_monitor_handles(void);

void board_start_timer(void) { SYSTICK_COUNT = 0; }

unsigned long board_microseconds(void) {
  return (SYSTICK_TOP - SYSTICK_COUNT) / TICKS_PER_MICROSECOND;
}

void reset(void) {
  CPACR |= 0xF << 20; /* the floating-point unit */
  __asm__ volatile("dsb; isb" ::: "memory");
  memcpy(data_start, data_image, data_end - data_start);
  memset(bss_start, 0, bss_end - bss_start);
  memset(stack_bottom, UNUSED, stack_top - stack_bottom - 256);
  SYSTICK_RELOAD = SYSTICK_TOP;
  SYSTICK_CONTROL = 5; /* on, from the processor's clock */
  initialise_monitor_handles();
  const int status = main();
  const unsigned char *deepest = stack_bottom;
  while (*deepest == UNUSED) deepest++;
  printf("The stack reached %d bytes.\n", (int)(stack_top - deepest));
  fflush(stdout);
  _Exit(status);
}

__attribute__((section(".vectors"), used)) static const struct {
  void *stack;
  void (*handlers[3])(void);
} vectors = {stack_top, {reset, abort, abort}};
