#include <stdio.h>

#include "firmware/rotor.h"

int main(void)
{
    static rotor_state state;
    rotor_estimate now;
    rotor_real sample[ROTOR_SAMPLE_SIZE]; /* ia, ib, va, vb */

    rotor_init(&state);
    while (scanf("%f %f %f %f", &sample[0], &sample[1], &sample[2], &sample[3]) == 4) {
        rotor_update(&state, sample, &now);
        printf("%.7f %.4f\n", now.observed[ROTOR_OBSERVED_angle], now.observed[ROTOR_OBSERVED_speed]);
    }
    return 0;
}
