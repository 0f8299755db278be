/* The limit: jaxcoexist's own algorithm for two species, vectorised by hand. Each resident trajectory is
 * shared by a row of invaders, and growth is multiplied over a block of years with one log a block.
 * It computes no errors and no status. Rows and columns are multiples of LANES, and years of BLOCK. */
#include <math.h>
#include <stddef.h>

#define BLOCK 100
#define LANES 64

/* Resident arrays have one value a row. Invader arrays have one a column, or one a row if columns is 1.
 * Germination comes from `weather` (year, species) if that is not NULL. Both species have the attack rate a. */
void rates(int rows, int columns, const double *G, const double *Y, const double *s, const double *a,
           const double *sp, const double *Gi, const double *Yi, const double *si, double start,
           const double *weather, int invader, int burn_in, int steps, double *out) {
#pragma omp parallel for schedule(dynamic)
    for (int first = 0; first < rows; first += LANES) {
        double N[LANES], P[LANES], g[LANES], limit[BLOCK][LANES], dormant[BLOCK], product[LANES];
        for (int k = 0; k < LANES; k++) N[k] = start, P[k] = 1, g[k] = G[first + k];
        for (size_t k = 0; k < (size_t)LANES * columns; k++) out[(size_t)first * columns + k] = 0;

        for (int year = 0; year < burn_in + steps; year += BLOCK) {
            for (int t = 0; t < BLOCK; t++) {
                const double own = weather ? weather[2 * (year + t) + invader] : 1;
                dormant[t] = weather ? 1 - own : 1;
                if (weather)
                    for (int k = 0; k < LANES; k++) g[k] = weather[2 * (year + t) + 1 - invader];
#pragma omp simd
                for (int k = 0; k < LANES; k++) {
                    const int r = first + k;
                    const double A = a[r] * P[k], uncrowded = exp(-g[k] * N[k]), escape = exp(-A);
                    const double seeds = g[k] * Y[r] * N[k] * uncrowded;
                    limit[t][k] = own * uncrowded * escape;
                    P[k] = seeds * (A < 1e-5 ? A * (1 - A / 2) : 1 - escape) + sp[r] * P[k];
                    N[k] = s[r] * (1 - g[k]) * N[k] + seeds * escape;
                }
            }
            if (year < burn_in) continue;

            for (int row = 0; row < (columns > 1 ? LANES : 1); row++) {
                for (int column = 0; column < columns; column += LANES) {
                    const int at = columns > 1 ? column : first;
                    double bank[LANES], yield[LANES];
#pragma omp simd
                    for (int k = 0; k < LANES; k++) {
                        bank[k] = si[at + k] * (weather ? 1 : 1 - Gi[at + k]);
                        yield[k] = Yi[at + k] * (weather ? 1 : Gi[at + k]);
                        product[k] = 1;
                    }
#define MULTIPLY(factor) \
    for (int t = 0; t < BLOCK; t++) _Pragma("omp simd") for (int k = 0; k < LANES; k++) product[k] *= factor
                    if (columns == 1) MULTIPLY(bank[k] * dormant[t] + yield[k] * limit[t][k]);
                    else if (weather) MULTIPLY(bank[k] * dormant[t] + yield[k] * limit[t][row]);
                    else MULTIPLY(bank[k] + yield[k] * limit[t][row]);
                    double *sums = out + (size_t)(first + row) * columns + column;
#pragma omp simd
                    for (int k = 0; k < LANES; k++) sums[k] += log(product[k]) / steps;
                }
            }
        }
    }
}
