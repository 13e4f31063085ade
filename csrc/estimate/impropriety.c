/* Noise that lies in the signal's own direction, as when real symbols arrive in real samples. A
 * detector takes noise for circular, with half of its power in any direction. Improper noise
 * (Schreier and Scharf, Statistical Signal Processing of Complex-Valued Data, 2010) has up to twice
 * that along the signal, and harms decisions as circular noise of so much more power would.
 */
#include "estimator.h"

/* The sum of the squares of some values, over that of their squared sizes. */
static cplx circularity(const dfbe_estimator *e, planes values, int rows)
{
    float power[2], crossed[2];
    e->row_kernels->inner(values, values, rows, power);
    e->row_kernels->inner((planes){values.im, values.re}, values, rows, crossed);
    /* The second sum is that of 2 re im + j (im^2 - re^2). */
    return z_scale(z_make(-crossed[1], crossed[0]), 1 / (power[0] + 1e-30));
}

void dfbe_learn_impropriety(dfbe_estimator *e, int rows)
{
    double sum = 0, total = 1e-30, count = 0;
    for (int i = 0; i < e->config.branches; i++) {
        const dfbe_branch_rows *b = &e->branch[i];
        const double snr = dfbe_signal_power(e, i) / b->noise;
        sum +=
            snr * z_inner(circularity(e, b->predicted, rows), circularity(e, b->weighted, rows)).re;
        total += snr;
    }
    for (int group = 0; group < rows / GROUP; group++)
        count += e->branch[0].sums[group].rows;
    /* Circular noise gives a deviation of 1 / sqrt(count), and must not reach this bar. */
    const double bar = bounded(4 / sqrt(count + 1), 0.15, 0.9);
    if (count >= GROUP / 2)
        e->impropriety = sum > bar * total ? lesser(sum / total, 1) : 0;
}
