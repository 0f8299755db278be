/* The chemostat's invasion rates, one cell at a time, by the Dormand-Prince pair with adaptive steps. */
#include <math.h>

enum { VARIABLES = 3, STAGES = 7 };
static const double TOLERANCE = 1e-9;
static const double NODES[STAGES] = {0, 1. / 5, 3. / 10, 4. / 5, 8. / 9, 1, 1};
static const double ROWS[STAGES][STAGES] = {
    {0},
    {1. / 5},
    {3. / 40, 9. / 40},
    {44. / 45, -56. / 15, 32. / 9},
    {19372. / 6561, -25360. / 2187, 64448. / 6561, -212. / 729},
    {9017. / 3168, -355. / 33, 46732. / 5247, 49. / 176, -5103. / 18656},
    {35. / 384, 0, 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84}};
static const double ERRORS[STAGES] = {71. / 57600, 0, -71. / 16695, 71. / 1920, -17253. / 339200, 22. / 525, -1. / 40};

typedef struct { double D, amplitude, resident, invader; } Cell;

/* The nutrient, the resident's log density and the integral of the invader's growth. */
static void slopes(const Cell *cell, double t, const double *y, double *k) {
    double T = 18 + cell->amplitude * sin(2 * M_PI * t / 60), food = y[0] / (1 + y[0]);
    double a = (T - cell->resident) / 8, b = (T - cell->invader) / 8, births = exp(-a * a) * food;
    k[0] = cell->D * (5 - y[0]) - exp(y[1]) * births;
    k[1] = births - cell->D;
    k[2] = exp(-b * b) * food - cell->D;
}

static void solve(const Cell *cell, double t, double end, double *y) {
    double k[STAGES][VARIABLES], next[VARIABLES], h = 0.1;
    slopes(cell, t, y, k[0]);
    while (t < end) {
        h = fmin(h, end - t);
        for (int s = 1; s < STAGES; s++) {
            for (int i = 0; i < VARIABLES; i++) {
                next[i] = y[i];
                for (int j = 0; j < s; j++) next[i] += h * ROWS[s][j] * k[j][i];
            }
            slopes(cell, t + NODES[s] * h, next, k[s]);
        }
        double squares = 0;
        for (int i = 0; i < VARIABLES; i++) {
            double error = 0;
            for (int j = 0; j < STAGES; j++) error += h * ERRORS[j] * k[j][i];
            error /= TOLERANCE * (1 + fabs(y[i]));
            squares += error * error / VARIABLES;
        }
        if (squares <= 1) {
            t += h;
            for (int i = 0; i < VARIABLES; i++) y[i] = next[i], k[0][i] = k[STAGES - 1][i];
        }
        h *= fmin(5, fmax(0.2, 0.9 * pow(squares, -0.1)));
    }
}

void rates(int count, const Cell *cells, double burn_in, double steps, double *out) {
#pragma omp parallel for schedule(dynamic)
    for (int i = 0; i < count; i++) {
        double y[VARIABLES] = {1, 0, 0};
        solve(cells + i, 0, burn_in, y);
        y[2] = 0;
        solve(cells + i, burn_in, burn_in + steps, y);
        out[i] = y[2] / steps;
    }
}
