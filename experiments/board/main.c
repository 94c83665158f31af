/* Runs the estimator in HEADER over samples.bin, and writes what it measured to results.txt. */
#include <stdint.h>
#include <stdio.h>

#include HEADER

#define TIMER ((volatile uint32_t *)0x40000000)
enum { CONTROL, VALUE, RELOAD };
enum { STACK_WORDS = 16384 };
static const uint32_t PAINT = 0xC5A3E197;

typedef void function(void);
function nothing, known_loop;
uint32_t timed_call(const void *a, const void *b, const void *c, function *f, uint32_t *stack_end);
__attribute__((weak)) int rig_self_test(void); /* the peers have none */

/* The measured calls have a stack to themselves, so that none of the harness's is counted. */
static uint32_t stack[STACK_WORDS] __attribute__((aligned(8)));

static void paint_stack(void) {
    for (int i = 0; i < STACK_WORDS; i++) stack[i] = PAINT;
}

static int stack_used(void) {
    int untouched = 0;
    while (untouched < STACK_WORDS && stack[untouched] == PAINT) untouched++;
    return (STACK_WORDS - untouched) * sizeof *stack;
}

static unsigned long ticks(function *f, const void *a, const void *b, const void *c) {
    TIMER[VALUE] = UINT32_MAX; /* it counts down, and so never wraps during a call */
    return timed_call(a, b, c, f, stack + STACK_WORDS);
}

int main(void) {
    static rig_state state;
    static rig_estimate estimate;
    rig_real sample[RIG_SAMPLE_SIZE];
    FILE *samples = fopen("samples.bin", "rb"), *results = fopen("results.txt", "w");
    if (!samples || !results) return 1;
    TIMER[RELOAD] = UINT32_MAX;
    TIMER[CONTROL] = 1;

    paint_stack();
    fprintf(results, "nothing %lu\n", ticks(nothing, 0, 0, 0));
    for (uintptr_t turns = 1; turns <= 100000; turns *= 10) {
        fprintf(results, "turns %lu\n", (unsigned long)turns);
        fprintf(results, "loop %lu\n", ticks(known_loop, (void *)turns, 0, 0));
    }
    fprintf(results, "loop_stack %d\n", stack_used());

    paint_stack();
    ticks((function *)rig_init, &state, 0, 0);
    while (fread(sample, sizeof sample, 1, samples))
        fprintf(results, "update %lu\n", ticks((function *)rig_update, &state, sample, &estimate));
    if (stack_used() == sizeof stack) {
        fprintf(stderr, "the estimator overflowed its stack of %d bytes\n", (int)sizeof stack);
        return 1;
    }
    fprintf(results, "stack %d\nstate %d\n", stack_used(), (int)sizeof state);
    for (int i = 0; i < RIG_PARAMETERS; i++)
        fprintf(results, "theta %.17g\n", (double)estimate.theta[i]);
    if (rig_self_test) fprintf(results, "failures %d\n", rig_self_test());
    return fclose(results) != 0;
}
