#include <stdio.h>

#include "firmware/battery.h"

int main(void)
{
    static battery_state state;
    battery_estimate now;
    battery_real sample[BATTERY_SAMPLE_SIZE]; /* voltage, current */

    battery_init(&state);
    while (scanf("%lf %lf", &sample[0], &sample[1]) == 2) {
        battery_update(&state, sample, &now);
        printf("%.10f %.10f\n", now.observed[BATTERY_OBSERVED_soc],
               now.observed_stderr[BATTERY_OBSERVED_soc]);
    }
    return 0;
}
