/* Keeps a narrow interferer out of the residual, so that the taps, the gain and the lock are judged
 * against the noise beneath it.
 *
 * The interferer in a row is interpolated from the residual on both sides of it. For an
 * autoregression with the prediction-error filter A, the interpolation's error is A^H A times the
 * residual, over |A|^2 (Janssen, Veldhuis and Vries, IEEE Trans. ASSP 34, 1986). That is also the
 * gradient of generalized least squares, which fits and comparisons in turn therefore approach.
 * They do so only while the response of A^H A is about flat outside the notch.
 */
#include "../math/levinson.h"
#include "estimator.h"

/* The most that the response may rise above its mean. Fits would diverge at 2. */
#define MOST_RIPPLE 1.7
/* A notch is used from where it takes 3 dB off the noise, and given up at half of that. */
#define LEAST_DEPTH 2.0
#define KEPT_DEPTH 1.4
/* Its design adds this share of white noise, and more until the ripple is small enough. */
#define LEAST_LOADING 0.002

static double energy_of(const dfbe_notch *notch)
{
    double sum = 0;
    for (int m = 0; m <= notch->order; m++)
        sum += z_norm(notch->taps[m]);
    return sum;
}

static double ripple_of(const dfbe_notch *notch)
{
    enum { FREQUENCIES = 4 * PAST_ROWS };
    const cplx step = z_phasor(TWO_PI / FREQUENCIES);
    cplx phasor = {1, 0};
    double most = 0;
    for (int k = 0; k < FREQUENCIES; k++, phasor = z_mul(phasor, step)) {
        cplx sum = {0, 0};
        for (int m = notch->order; m >= 0; m--)
            sum = z_add(z_mul(sum, phasor), notch->taps[m]);
        most = greater(z_norm(sum), most);
    }
    return most / energy_of(notch);
}

void dfbe_design_notch(dfbe_notch *notch, const cplx *correlation, int order)
{
    const double least = notch->order ? KEPT_DEPTH : LEAST_DEPTH, power = correlation[0].re;
    for (double loading = LEAST_LOADING; loading < 1 && power > 0; loading *= 2) {
        double error = power * (1 + loading);
        *notch = (dfbe_notch){.order = order, .taps = {{1, 0}}};
        for (int m = 1; m <= order && error > 0; m++)
            error = dfbe_levinson_step(correlation, m, error, notch->taps);
        notch->depth = lesser(power * energy_of(notch) / error, DEEPEST_NOTCH);
        if (!(error > 0 && notch->depth >= least))
            break;
        if (ripple_of(notch) < MOST_RIPPLE)
            return;
    }
    *notch = (dfbe_notch){0};
}

/* Filters values by the notch and powers by its squares: forwards in time, or by its conjugate
 * backwards. The powers' imaginary parts are spare. */
static void filter(const dfbe_estimator *e, int direction, const planes from[2], int first, int end,
                   const planes to[2])
{
    for (int kind = 0; kind < 2; kind++) {
        planes shifted[PAST_ROWS];
        float weights[2 * PAST_ROWS];
        for (int m = 0; m < e->notch.order; m++) {
            const cplx tap = e->notch.taps[m + 1];
            shifted[m] = planes_from(from[kind], -direction * (m + 1));
            weights[2 * m] = (float)(kind ? z_norm(tap) : tap.re);
            weights[2 * m + 1] = (float)(kind ? 0 : direction * tap.im);
        }
        e->row_kernels->combine(from[kind], shifted, weights, e->notch.order, first, end, to[kind]);
    }
}

void dfbe_interpolate_interferer(const dfbe_estimator *e, const dfbe_soft_symbols *soft, int branch,
                                 dfbe_branch_rows *b, int from, int to)
{
    const planes *given = e->notch_work, *filtered = e->notch_work + 2;
    const planes value = given[0], error = filtered[0];
    float *unknown = given[1].re, *weight = filtered[1].re;
    const int first = dfbe_max(from - GROUP, 0);
    const float energy = (float)energy_of(&e->notch), depth = (float)e->notch.depth;

    /* The residual, and the power of what is unknown in it, in noise variances. A row that is
     * missing lacks the interferer. */
    dfbe_branch_rows rows = *b;
    rows.certainty = unknown;
    rows.predicted = value;
    dfbe_predict_rows(e, soft, branch, &rows, first, from);
    for (int n = first - PAST_ROWS; n < to; n++) {
        const dfbe_branch_rows *source = n < from ? &rows : b;
        const float certainty = n < first ? 0 : source->certainty[n];
        value.re[n] = certainty > 0 ? b->samples.re[n] - source->predicted.re[n] : 0;
        value.im[n] = certainty > 0 ? b->samples.im[n] - source->predicted.im[n] : 0;
        unknown[n] = certainty > 0 ? (float)lesser(1 / certainty - 1, 1e12) : depth;
    }
    filter(e, 1, given, from, to, filtered);
    for (int n = from; n < to; n++) {
        weight[n] = energy / (energy + weight[n]);
        error.re[n] *= weight[n];
        error.im[n] *= weight[n];
    }
    for (int n = to; n < to + PAST_ROWS; n++)
        error.re[n] = error.im[n] = weight[n] = 0;
    filter(e, -1, filtered, from, to, (const planes[]){b->interferer, given[1]});
    const float *total = given[1].re;
    for (int n = from; n < to; n++) {
        const float certainty = total[n] / energy;
        b->interferer.re[n] = value.re[n] - b->interferer.re[n] / total[n];
        b->interferer.im[n] = value.im[n] - b->interferer.im[n] / total[n];
        b->certainty[n] = certainty < b->certainty[n] ? certainty : b->certainty[n];
    }
}

void dfbe_notch_archive(dfbe_notch *notch, dfbe_archive *a)
{
    const int order = dfbe_archive_int(a, &notch->order, 0, PAST_ROWS);
    if (!order)
        return;
    dfbe_archive_real(a, &notch->depth, 1, DEEPEST_NOTCH);
    dfbe_archive_array(a, notch->taps + 1, false, 2 * (size_t)order, 1e3, false);
    if (a->mode == READING)
        notch->taps[0] = z_make(1, 0);
}
