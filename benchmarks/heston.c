/* The job heston100, as fast as plain C makes it: a block of paths stays in the first-level cache,
   and every loop is vectorised. The cipher is jaxmc's, Threefry-2x32 at 20 rounds, with 32 bits for
   a float and 64 for a double. Normals come by Box and Muller. `real` is set by the compiler. */
#include <stdint.h>
#include <tgmath.h>

enum { STEPS = 100, PATHS = 256 };

static inline void threefry(uint32_t *first, uint32_t *second) {
    const uint32_t keys[3] = {1, 2, 1 ^ 2 ^ 0x1BD11BDA};
    const int rotations[2][4] = {{13, 15, 26, 6}, {17, 29, 16, 24}};
    uint32_t a = *first + keys[0], b = *second + keys[1];
#pragma GCC unroll 5
    for (int injection = 1; injection <= 5; injection++) {
#pragma GCC unroll 4
        for (int round = 0; round < 4; round++) {
            int bits = rotations[(injection - 1) % 2][round];
            a += b;
            b = (b << bits | b >> (32 - bits)) ^ a;
        }
        a += keys[injection % 3];
        b += keys[(injection + 1) % 3] + injection;
    }
    *first = a, *second = b;
}

static inline real uniform(uint32_t high, uint32_t low) {
    return ((int32_t)(high >> 1) + ((int32_t)(low >> 1) + (real)0.5) * (real)0x1p-31) * (real)0x1p-31;
}

static void fill_normals(uint32_t path, uint32_t step, real *first, real *second) {
    real radii[PATHS], angles[PATHS];
#pragma omp simd
    for (int i = 0; i < PATHS; i++) {
        uint32_t a = path + i, b = 2 * step, c = path + i, d = 2 * step + 1;
        threefry(&a, &b);
        if (sizeof(real) == 8) threefry(&c, &d); else c = d = 0;
        radii[i] = uniform(a, c);
        angles[i] = uniform(b, d) * (real)6.283185307179586;
    }
    /* In one loop, the sine and the cosine would become one call that is not vectorised. */
    for (int i = 0; i < PATHS; i++) radii[i] = sqrt(-2 * log(radii[i]));
    for (int i = 0; i < PATHS; i++) first[i] = radii[i] * cos(angles[i]);
    for (int i = 0; i < PATHS; i++) second[i] = radii[i] * sin(angles[i]);
}

/* The sums of n payoffs and of their squares. n is a multiple of PATHS. */
void heston(int n, double *sums) {
    const real dt = 0.01, rate = 0.05, mean = 0.04, reversion = 5, vol_of_vol = 0.25;
    const real correlation = -0.5, orthogonal = 0.8660254037844386;
    double total = 0, squares = 0;
#pragma omp parallel for reduction(+ : total, squares)
    for (int path = 0; path < n; path += PATHS) {
        real log_price[PATHS], variance[PATHS], first[PATHS], second[PATHS];
        for (int i = 0; i < PATHS; i++) log_price[i] = 0, variance[i] = mean;
        for (int step = 0; step < STEPS; step++) {
            fill_normals(path, step, first, second);
            for (int i = 0; i < PATHS; i++) {
                real positive = variance[i] > 0 ? variance[i] : 0, deviation = sqrt(positive * dt);
                real shock = correlation * first[i] + orthogonal * second[i];
                log_price[i] += (rate - positive / 2) * dt + deviation * first[i];
                variance[i] += reversion * (mean - positive) * dt + vol_of_vol * deviation * shock;
            }
        }
        for (int i = 0; i < PATHS; i++) {
            double payoff = exp(-rate) * 100 * fmax(exp(log_price[i]) - 1, (real)0);
            total += payoff, squares += payoff * payoff;
        }
    }
    sums[0] = total, sums[1] = squares;
}
