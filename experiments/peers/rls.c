#include "rls.h"

#include <math.h>

/* At -O2, GCC does not unroll a loop if that makes the code longer. */
#if RLS_UNROLLED
#define UNROLL _Pragma("GCC unroll 16")
#else
#define UNROLL
#endif

enum { Q = RIG_PARAMETERS };

/* A larger prior variance biases the estimate less, but loses more of a float's digits. */
static const rig_real PRIOR = 1e4;

void rig_init(rig_state *state) {
    *state = (rig_state){0};
    for (int i = 0; i < Q; i++) state->p[i][i] = PRIOR;
}

static void take(rig_state *restrict state, const rig_real *restrict psi, rig_real error) {
    rig_real p_psi[Q], spread = 1;
    UNROLL for (int i = 0; i < Q; i++) {
        rig_real sum = 0;
        UNROLL for (int j = 0; j < Q; j++) sum += state->p[i][j] * psi[j];
        p_psi[i] = sum;
        spread += psi[i] * sum;
    }
    const rig_real inverse = 1 / spread;
    UNROLL for (int i = 0; i < Q; i++) {
        const rig_real gain = p_psi[i] * inverse;
        state->theta[i] += gain * error;
        UNROLL for (int j = 0; j <= i; j++) state->p[j][i] = state->p[i][j] -= gain * p_psi[j];
    }
#if RLS_FULL
    state->squares += error * error * inverse;
    state->count++;
#endif
}

void rig_update(rig_state *restrict state, const rig_real *restrict sample,
                rig_estimate *restrict out) {
    rig_real error = sample[Q];
    UNROLL for (int i = 0; i < Q; i++) error -= sample[i] * state->theta[i];
#if RLS_FULL
    /* A NaN or an infinity anywhere in the sample reaches the error, so one test is enough. */
    if (isfinite(error)) take(state, sample, error);
    const rig_real noise = state->count > Q ? state->squares / (state->count - Q) : INFINITY;
    UNROLL for (int i = 0; i < Q; i++) {
        const bool identified = state->p[i][i] < PRIOR / 1000;
        const rig_real variance = identified ? noise * state->p[i][i] : INFINITY;
        out->theta[i] = state->theta[i];
        out->std_error[i] = sizeof variance == sizeof(float) ? sqrtf(variance) : sqrt(variance);
        out->identified[i] = identified;
    }
#else
    take(state, sample, error);
    UNROLL for (int i = 0; i < Q; i++) out->theta[i] = state->theta[i];
#endif
}
