/* Whitens the noise, which a matched filter colours at more than one sample per symbol. */
#include "burst.h"

/* White noise added to the estimate, which bounds the filter's gain outside the band. */
#define WHITE_FLOOR 0.01

/* The correlation of the weighted residual, along time and summed over the antennas. */
static void correlate_residual(const dfbe_fit *fit, int antennas, int lags, double sums[][2])
{
    const size_t count = (size_t)fit->rows * fit->branches;
    for (int lag = 0; lag <= lags; lag++) {
        double re = 0, im = 0;
        for (size_t i = (size_t)lag * antennas, j = 0; i < count; i++, j++) {
            const double *a = fit->residual + 2 * j, *b = fit->residual + 2 * i;
            const double weight = sqrt(fit->weight[i] * fit->weight[j]);
            re += weight * (a[0] * b[0] + a[1] * b[1]);
            im += weight * (a[0] * b[1] - a[1] * b[0]);
        }
        sums[lag][0] = re;
        sums[lag][1] = im;
    }
}

/* Gives the prediction-error filter of the fit's residual and returns its order, which is 0 if
 * the residual looks white. This is Levinson's recursion, stopped at least description length. */
int dfbe_design_whitening(const dfbe_fit *fit, int sps, double taps[][2])
{
    const int lags = dfbe_min(WHITENING_SPAN * sps, fit->rows * sps / 8);
    const double count = (double)fit->rows * fit->branches;
    double correlation[MOST_WHITENING_TAPS][2], now[MOST_WHITENING_TAPS][2] = {{1, 0}};
    correlate_residual(fit, fit->branches / sps, lags, correlation);
    double error = correlation[0][0] * (1 + WHITE_FLOOR), cost = 0, least = 0;
    int best = 0;
    for (int order = 1; order <= lags && error > 0; order++) {
        double k[2] = {0, 0}, before[MOST_WHITENING_TAPS][2];
        memcpy(before, now, sizeof now);
        for (int i = 0; i < order; i++) {
            const double *r = correlation[order - i];
            k[0] -= (now[i][0] * r[0] - now[i][1] * r[1]) / error;
            k[1] -= (now[i][0] * r[1] + now[i][1] * r[0]) / error;
        }
        for (int i = 1; i <= order; i++) {
            const double *mirror = before[order - i];
            now[i][0] += k[0] * mirror[0] + k[1] * mirror[1];
            now[i][1] += k[1] * mirror[0] - k[0] * mirror[1];
        }
        error *= 1 - square_size(k);
        cost += count * log(1 - square_size(k)) + 2 * log(count);
        if (cost < least) {
            best = order;
            least = cost;
            memcpy(taps, now, sizeof now);
        }
    }
    /* The residual has had the carrier offset removed, and the samples have not. */
    for (int i = 1; i <= best; i++) {
        const double angle = fit->turn / sps * i, re = taps[i][0], im = taps[i][1];
        taps[i][0] = re * cos(angle) - im * sin(angle);
        taps[i][1] = re * sin(angle) + im * cos(angle);
    }
    return best;
}

/* Filters the rows in place. The first ones lack a past, and no longer count. */
void dfbe_whiten(const double taps[][2], int order, int sps, burst_rows *rows)
{
    const ptrdiff_t antennas = rows->branches / sps;
    for (ptrdiff_t i = (ptrdiff_t)rows->count * rows->branches - 1; i >= 0; i--)
        for (int lag = 1; lag <= order && lag * antennas <= i; lag++) {
            const double *x = rows->values + 2 * (i - lag * antennas);
            rows->values[2 * i] += taps[lag][0] * x[0] - taps[lag][1] * x[1];
            rows->values[2 * i + 1] += taps[lag][0] * x[1] + taps[lag][1] * x[0];
        }
    rows->first += (order + sps - 1) / sps;
}
