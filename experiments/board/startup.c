/* From reset to main, with newlib's input, output and exit going to the host by semihosting. */
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define CPACR (*(volatile uint32_t *)0xE000ED88)
#define CFSR (*(volatile uint32_t *)0xE000ED28)

extern char data_image[], data_start[], data_end[], bss_start[], bss_end[], stack_top[];
void initialise_monitor_handles(void);
int main(void);

void reset(void) {
    CPACR |= 0xFu << 20; /* turns the FPU on */
    __asm__ volatile("dsb\n isb" ::: "memory");
    memcpy(data_start, data_image, data_end - data_start);
    memset(bss_start, 0, bss_end - bss_start);
    initialise_monitor_handles();
    int status = main();
    fflush(NULL);
    _exit(status);
}

static void fault(void) {
    fprintf(stderr, "hard fault, with CFSR = 0x%08lx\n", (unsigned long)CFSR);
    _exit(1);
}

/* No other exception is enabled, so every fault arrives as a hard fault. */
__attribute__((section(".vectors"), used)) static const struct {
    char *stack;
    void (*reset)(void), (*nmi)(void), (*hard_fault)(void);
} vectors = {stack_top, reset, fault, fault};
