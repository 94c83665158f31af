/* Recursive least squares in covariance form, with the interface of an export named "rig".
 *
 * RIG_PARAMETERS  the number of parameters
 * RLS_REAL        float or double
 * RLS_FULL        0 gives the estimate alone. 1 also passes over samples that are not finite, and
 *                 gives standard errors and whether each parameter is identified.
 * RLS_UNROLLED    1 asks the compiler to unroll the loops.
 */
#ifndef RLS_H
#define RLS_H

#include <stdbool.h>
#include <stdint.h>

#ifndef RIG_PARAMETERS
#define RIG_PARAMETERS 4
#endif
#ifndef RLS_REAL
#define RLS_REAL float
#endif
#ifndef RLS_FULL
#define RLS_FULL 0
#endif
#define RIG_SAMPLE_SIZE (RIG_PARAMETERS + 1)

typedef RLS_REAL rig_real;

typedef struct {
    rig_real theta[RIG_PARAMETERS];
    rig_real p[RIG_PARAMETERS][RIG_PARAMETERS];
#if RLS_FULL
    rig_real squares; /* the sum of the squared residuals */
    uint32_t count;
#endif
} rig_state;

typedef struct {
    rig_real theta[RIG_PARAMETERS];
#if RLS_FULL
    rig_real std_error[RIG_PARAMETERS];
    bool identified[RIG_PARAMETERS];
#endif
} rig_estimate;

void rig_init(rig_state *state);

/* `sample` is the regressor, and then the output. */
void rig_update(rig_state *restrict state, const rig_real *restrict sample,
                rig_estimate *restrict out);

#endif
