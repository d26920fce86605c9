/* The limit for a step: each model's bare arithmetic, for a block of paths that the compiler puts into vector
   instructions. Nothing is scored or checked. Each function makes so many turns, and returns its steps. */

#include <math.h>
#include <stdint.h>

#define N 256
#define EACH for (int p = 0; p < N; p++)

static uint64_t words[2][N];
double kept; /* so that no work can be dropped */

static void seed(void) {
    EACH words[0][p] = 0x9E3779B97F4A7C15u * (p + 1), words[1][p] = 0xBF58476D1CE4E5B9u * (p + 7);
}

/* In (0, 1], by xorshift128+ (Vigna 2017). */
static inline double uniform(int p) {
    uint64_t a = words[0][p], b = words[1][p];
    a ^= a << 23;
    words[0][p] = b, words[1][p] = a ^ b ^ (a >> 18) ^ (b >> 5);
    union { uint64_t bits; double number; } one_to_two = {(words[1][p] + b) >> 12 | 0x3FF0000000000000u};
    return 2 - one_to_two.number;
}

/* Two loops, since a sine and a cosine in one would be merged into a call that has no vector form. */
static void normals(double *restrict first, double *restrict second) {
    double radius[N], angle[N];
    EACH radius[p] = sqrt(-2 * log(uniform(p))), angle[p] = 2 * M_PI * uniform(p);
    EACH first[p] = radius[p] * cos(angle[p]);
    EACH second[p] = radius[p] * sin(angle[p]);
}

long futile_cycle(long turns) {
    double substrate[N], product[N], kinase[N], phosphatase[N], clock[N];
    seed();
    EACH substrate[p] = product[p] = 50, kinase[p] = phosphatase[p] = 1, clock[p] = 0;
    for (long turn = 0; turn < turns; turn++) EACH {
        double s1 = kinase[p] * substrate[p], s2 = s1 + 1 - kinase[p], s3 = s2 + 0.1 * (1 - kinase[p]);
        double s4 = s3 + phosphatase[p] * product[p], s5 = s4 + 1 - phosphatase[p];
        double total = s5 + 0.1 * (1 - phosphatase[p]);
        clock[p] -= log(uniform(p)) / total;
        double point = total * uniform(p);
        substrate[p] += point <= s1 ? -1 : point <= s2 ? 1 : point > s5 ? 1 : 0;
        product[p] += point <= s2 ? 0 : point <= s3 ? 1 : point <= s4 ? -1 : point <= s5 ? 1 : 0;
        kinase[p] = point <= s3 ? 1 - kinase[p] : kinase[p];
        phosphatase[p] = point > s3 ? 1 - phosphatase[p] : phosphatase[p];
    }
    EACH kept += clock[p] + product[p];
    return turns * N;
}

long database(long turns) {
    double down[10][N] = {0}, sums[11][N], waiting[N], point[N], clock[N] = {0};
    seed();
    for (long turn = 0; turn < turns; turn++) {
        EACH sums[0][p] = waiting[p] = 0;
        for (int g = 0; g < 10; g++) {
            double size = g < 4 ? 3 : 5, rate = g < 4 ? 1 / 2000.0 : 1 / 6000.0;
            EACH sums[g + 1][p] = sums[g][p] + rate * (size - down[g][p]), waiting[p] += down[g][p];
        }
        EACH {
            double total = sums[10][p] + (waiting[p] > 0 ? 1 : 0);
            clock[p] -= log(uniform(p)) / total, point[p] = total * uniform(p);
            waiting[p] = point[p] > sums[10][p] ? 1 : 0; /* now, for a repair that is yet to be made */
        }
        for (int g = 0; g < 10; g++) EACH {
            double repaired = down[g][p] > 0 ? waiting[p] : 0;
            down[g][p] += (point[p] > sums[g][p]) & (point[p] <= sums[g + 1][p]) ? 1 : -repaired;
            waiting[p] -= repaired;
        }
    }
    EACH kept += clock[p];
    return turns * N;
}

long two_channels(long turns) {
    double xs[N], ys[N], first[N], second[N], spread = sqrt(0.1 / 8.67);
    seed();
    EACH xs[p] = -0.9, ys[p] = 0;
    for (long turn = 0; turn < turns; turn++) {
        normals(first, second);
        EACH {
            double x = xs[p], y = ys[p], low = y - 1 / 3.0, high = y - 5 / 3.0;
            double barrier = 3 * exp(-x * x - low * low), dip = -3 * exp(-x * x - high * high);
            double right = -5 * exp(-(x - 1) * (x - 1) - y * y), left = -5 * exp(-(x + 1) * (x + 1) - y * y);
            double along = 0.8 * x * x * x - 2 * (x * (barrier + dip) + (x - 1) * right + (x + 1) * left);
            double across = 0.8 * low * low * low - 2 * (low * barrier + high * dip + y * (right + left));
            xs[p] += spread * first[p] - 0.05 * along, ys[p] += spread * second[p] - 0.05 * across;
        }
    }
    EACH kept += xs[p];
    return turns * N;
}

static inline void velocity(const double *x, const double *slope, double span, double *restrict found) {
    double ring[35];
    for (int i = 0; i < 32; i++) ring[i + 2] = x[i] + span * slope[i];
    ring[0] = ring[32], ring[1] = ring[33], ring[34] = ring[2];
    for (int i = 0; i < 32; i++) found[i] = ring[i + 1] * (ring[i + 3] - ring[i]) + 64 - ring[i + 2];
}

/* One path, whose own numbers fill the vectors. */
long lorenz(long turns) {
    double x[32], k1[32], k2[32], k3[32], k4[32] = {0}, noise[2 * N], dt = 0.005;
    seed();
    for (int i = 0; i < 32; i++) x[i] = sin(i * i);
    for (long turn = 0; turn < turns; turn++) {
        normals(noise, noise + N);
        for (double *z = noise; z < noise + 2 * N; z += 32) {
            velocity(x, k4, 0, k1), velocity(x, k1, dt / 2, k2), velocity(x, k2, dt / 2, k3);
            velocity(x, k3, dt, k4);
            for (int i = 0; i < 32; i++) x[i] += dt / 6 * (k1[i] + 2 * (k2[i] + k3[i]) + k4[i]) + 0.01 * z[i];
        }
    }
    kept += x[0];
    return turns * N / 16;
}
