/* The reference study with the paper's estimator: RK4, vectorised across runs, and threaded. */
#include <math.h>
#include <stdint.h>

enum { LANES = 64, STEPS = 3000 };
static const double H = 0.01, BETA = 0.4, GAMMA = 2.0, ALPHA = 1.0;

typedef struct { double phi11, phi21, xi1, y2, theta; } State;

static inline uint32_t scramble(uint32_t x) {
    x = (x ^ (x >> 16)) * 0x85EBCA6Bu;
    x = (x ^ (x >> 13)) * 0xC2B2AE35u;
    return x ^ (x >> 16);
}

static inline State field(State x, double delta, double y) {
    double energy = (x.phi11 * x.phi11 + x.phi21 * x.phi21) / 2 - BETA, turn = ALPHA * delta;
    return (State){-turn * x.phi21, turn * x.phi11 - energy * x.phi21, turn * x.y2,
                   ALPHA * (y - delta * x.xi1) - energy * x.y2,
                   GAMMA * x.phi21 * (x.y2 - x.phi21 * x.theta)};
}

static inline State moved(State x, double h, State k) {
    return (State){x.phi11 + h * k.phi11, x.phi21 + h * k.phi21, x.xi1 + h * k.xi1,
                   x.y2 + h * k.y2, x.theta + h * k.theta};
}

/* `runs` must be a multiple of LANES. */
void study(long runs, const double *size, const double *rate, const double *theta,
           const uint32_t *words, double std, double *estimates, double *energies) {
#pragma omp parallel for
    for (long first = 0; first < runs; first += LANES) {
        double s[5][LANES] = {{0}}, start[LANES], middle[LANES], end[LANES], noise[LANES];
        double energy[LANES] = {0};
        for (int i = 0; i < LANES; i++) s[0][i] = 1, end[i] = size[first + i];
        for (uint32_t step = 0; step < STEPS; step++) {
            for (int i = 0; i < LANES; i++) {
                long run = first + i;
                start[i] = end[i];
                middle[i] = size[run] * exp(-rate[run] * (step + 0.5) * H);
                end[i] = size[run] * exp(-rate[run] * (step + 1.0) * H);
            }
            for (int i = 0; i < LANES; i++) {
                uint32_t bits = scramble(scramble(step ^ words[first + i]) + words[runs + first + i]);
                noise[i] = std * sqrt(3) * ((int32_t)bits + 0.5) * 0x1p-31;
            }
            for (int i = 0; i < LANES; i++) {
                double truth = theta[first + i], n = noise[i];
                State x = {s[0][i], s[1][i], s[2][i], s[3][i], s[4][i]};
                State a = field(x, start[i], start[i] * truth + n);
                State b = field(moved(x, H / 2, a), middle[i], middle[i] * truth + n);
                State c = field(moved(x, H / 2, b), middle[i], middle[i] * truth + n);
                State d = field(moved(x, H, c), end[i], end[i] * truth + n);
                x = moved(moved(moved(moved(x, H / 6, a), H / 3, b), H / 3, c), H / 6, d);
                s[0][i] = x.phi11, s[1][i] = x.phi21, s[2][i] = x.xi1, s[3][i] = x.y2;
                s[4][i] = x.theta;
                energy[i] += H * middle[i] * middle[i];
            }
        }
        for (int i = 0; i < LANES; i++) estimates[first + i] = s[4][i], energies[first + i] = energy[i];
    }
}
