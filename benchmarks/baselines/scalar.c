/* The invasion rate of the seed-predation model, one cell at a time, with OpenMP over the cells.
 * Per-species arrays are (cell, species). `weather` is (year, species) germination, or NULL. */
#include <math.h>
#include <stddef.h>

#define MOST_SPECIES 16

static double pair_rate(int i, const double *G, const double *Y, const double *s, const double *a, double sp,
                        const double *start, const double *weather, int burn_in, int steps) {
    const int r = 1 - i;
    double N = start[r], P = 1, sum = 0;
    for (int t = 0; t < burn_in + steps; t++) {
        const double *g = weather ? weather + 2 * t : G;
        const double uncrowded = exp(-g[r] * N), escape = exp(-a[r] * P);
        if (t >= burn_in) {
            const double own_escape = a[i] == a[r] ? escape : exp(-a[i] * P);
            sum += log(s[i] * (1 - g[i]) + g[i] * Y[i] * uncrowded * own_escape);
        }
        const double seeds = g[r] * Y[r] * N * uncrowded, A = a[r] * P;
        P = seeds * (A < 1e-5 ? A * (1 - A / 2) : 1 - escape) + sp * P;
        N = s[r] * (1 - g[r]) * N + seeds * escape;
    }
    return sum / steps;
}

static double community_rate(int n, int i, const double *G, const double *Y, const double *s, const double *a,
                             double sp, double w, const double *start, int burn_in, int steps) {
    double N[MOST_SPECIES], P = 1, sum = 0;
    for (int j = 0; j < n; j++) N[j] = j == i ? 0 : start[j];
    for (int t = 0; t < burn_in + steps; t++) {
        double C = 0, potential = 0, eaten = 0;
        for (int j = 0; j < n; j++) C += G[j] * N[j], potential += G[j] * Y[j] * N[j];
        const double uncrowded = exp(-C);
        if (t >= burn_in) sum += log(s[i] * (1 - G[i]) + G[i] * Y[i] * uncrowded * exp(-a[i] * P * (1 - w)));
        for (int j = 0; j < n; j++) {
            if (j == i) continue;
            const double own = G[j] * Y[j] * N[j], A = a[j] * P * (1 - w + w * own / potential), escape = exp(-A);
            eaten += own * uncrowded * (A < 1e-5 ? A * (1 - A / 2) : 1 - escape);
            N[j] = s[j] * (1 - G[j]) * N[j] + own * uncrowded * escape;
        }
        P = eaten + sp * P;
    }
    return sum / steps;
}

void rates(int cells, int n, const double *G, const double *Y, const double *s, const double *a, const double *sp,
           const double *w, const double *start, const double *weather, int burn_in, int steps, double *out) {
#pragma omp parallel for schedule(dynamic, 8)
    for (int k = 0; k < cells * n; k++) {
        const int cell = k / n, i = k % n, o = cell * n;
        out[k] = n == 2 ? pair_rate(i, G + o, Y + o, s + o, a + o, sp[cell], start, weather, burn_in, steps)
                        : community_rate(n, i, G + o, Y + o, s + o, a + o, sp[cell], w[cell], start, burn_in, steps);
    }
}
