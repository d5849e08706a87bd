/* Starts a C program on QEMU's Cortex-M4 board mps2-an386, with the host's input and output.
   At the end it tells the instructions of the mean and of the longest step, and the RAM in use. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define COPROCESSOR_ACCESS (*(volatile uint32_t *)0xE000ED88)
/* It counts down at 25 MHz. With `-icount shift=0`, an instruction takes 1 ns. */
#define TIMER ((volatile uint32_t *)0x40000000)
#define INSTRUCTIONS_PER_TICK 40
#define UNTOUCHED 0x5A

extern char data_in_flash[], data_start[], bss_start[], end[], stack_top[];
int main(void);
void initialise_monitor_handles(void);
int __real_jaxstress_step(void *state, const float *samples, float *probabilities);

static unsigned long steps, all_ticks, most_ticks;

int __wrap_jaxstress_step(void *state, const float *samples, float *probabilities) {
  uint32_t before = TIMER[1];
  int code = __real_jaxstress_step(state, samples, probabilities);
  uint32_t ticks = before - TIMER[1];
  steps += 1;
  all_ticks += ticks;
  most_ticks = ticks > most_ticks ? ticks : most_ticks;
  return code;
}

static void run(void) {
  initialise_monitor_handles();
  TIMER[2] = UINT32_MAX;
  TIMER[0] = 1;
  int status = main();
  char *heap_end = sbrk(0), *stack_end = heap_end;
  while (*stack_end == UNTOUCHED) stack_end++;
  fprintf(stderr, "{\"mean_instructions\": %lu, \"most_instructions\": %lu, \"ram_bytes\": %d}\n",
          all_ticks / steps * INSTRUCTIONS_PER_TICK, most_ticks * INSTRUCTIONS_PER_TICK,
          (heap_end - data_start) + (stack_top - stack_end));
  fflush(stdout);
  _exit(status);
}

void reset(void) {
  COPROCESSOR_ACCESS |= 0xF << 20; /* the floating-point unit */
  memcpy(data_start, data_in_flash, bss_start - data_start);
  memset(bss_start, 0, end - bss_start);
  memset(end, UNTOUCHED, stack_top - end - 1024);
  run();
}

static void fault(void) { _exit(1); }

__attribute__((section(".vectors"), used)) static void *const vectors[] = {
    stack_top, reset, fault, fault};
