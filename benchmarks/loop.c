/* The limit: the paper's Rayleigh case by projected Euler steps, with torchfade's generator, as a vectorised loop. */
#include <math.h>
#include <stdint.h>

#define LANES 256
#define ROUND(bits) (low += high, high = (high << bits | high >> (32 - bits)) ^ low)
#define ODD_ROUNDS (ROUND(13), ROUND(15), ROUND(26), ROUND(6))
#define EVEN_ROUNDS (ROUND(17), ROUND(29), ROUND(16), ROUND(24))

static inline float step(float power, float noise, float dt) {
    return fmaxf(power + (1 - power) * dt + sqrtf(2 * dt * power) * noise, 0);
}

/* Returns how many paths have more than `limit` faded slots. `paths` is a multiple of LANES. */
int64_t count_hits(int64_t paths, int steps, float start, float dt, float level, int limit) {
    int64_t hits = 0;
#pragma omp parallel for reduction(+ : hits)
    for (int64_t first = 0; first < paths; first += LANES) {
        float power[LANES], radius[LANES], angle[LANES], cosine[LANES];
        int count[LANES];
        for (int lane = 0; lane < LANES; lane++) power[lane] = start, count[lane] = start < level;
        for (int slot = 1; slot < steps; slot += 2) {
            const uint32_t a = slot * 0x9E3779B9u, b = slot * 0x85EBCA6Bu, c = a ^ b ^ 0x1BD11BDA;
            const int second_counts = slot + 1 < steps;
            for (int lane = 0; lane < LANES; lane++) {
                uint32_t low = (uint32_t)first + lane + a, high = b;
                ODD_ROUNDS, low += b, high += c + 1;
                EVEN_ROUNDS, low += c, high += a + 2;
                ODD_ROUNDS, low += a, high += b + 3;
                ROUND(17);
                radius[lane] = (int32_t)(low & 0x7FFFFFFF) * 0x1p-31f + 0x1p-32f;
                angle[lane] = (int32_t)high * (float)(M_PI * 0x1p-31);
            }
            /* In one loop, the compiler would join cosf and sinf into a call that it cannot vectorise. */
            for (int lane = 0; lane < LANES; lane++) radius[lane] = sqrtf(-2 * logf(radius[lane]));
            for (int lane = 0; lane < LANES; lane++) cosine[lane] = cosf(angle[lane]);
            for (int lane = 0; lane < LANES; lane++) {
                float middle = step(power[lane], radius[lane] * cosine[lane], dt);
                power[lane] = step(middle, radius[lane] * sinf(angle[lane]), dt);
                count[lane] += (middle < level) + (second_counts & (power[lane] < level));
            }
        }
        for (int lane = 0; lane < LANES; lane++) hits += count[lane] > limit;
    }
    return hits;
}
