/* Clicks, such as lightning or snapping shrimp, become erasures: rows of no weight.
 *
 * A large one stands far above the samples on both sides of it, and is blanked before anything is
 * decided (Zhidkov, IEEE Trans. Commun. 56, 2008). A smaller one shows in the residual, in the same
 * way. The level on a side is its upper quartile, which other clicks hardly move, and which is
 * about 1.35 times the power of real and of complex Gaussian values alike. A step of the gain, or a
 * loss of the lock, raises one whole side, and so is no click.
 */
#include <string.h>

#include "estimator.h"

/* Powers over that level, and over the mean power that the model expects. Gaussian samples pass
 * both about once in 1e5, and only a long channel gives those, which can spare a row. */
#define LOUD_OVER_LEVEL 10.0f
#define LOUD_OVER_MODEL 8.0
/* The same for the residual. Its level may hold the errors that the click has caused. */
#define CLICK_OVER_LEVEL 5.0f
#define CLICK_OVER_NOISE 13.0
/* An erased row is restored if its residual is no more than this many times the noise. */
#define RESTORED 5.0

enum {
    SIDE = 2 * GROUP, /* rows, of which a run of clicks may take a quarter */
    BLANKED = 1,
    SUSPECTED = 2
};

static float power_at(planes values, int n)
{
    return values.re[n] * values.re[n] + values.im[n] * values.im[n];
}

/* Whether no more than a quarter of these rows pass a power. A side that is cut short counts as
 * half of a whole one at least. */
static bool is_mostly_below(planes values, const float *weights, int from, int to, float power)
{
    int above = 0;
    for (int n = from; n < to; n++)
        above += power_at(values, n) * (weights ? weights[n] : 1) > power;
    return 4 * above <= dfbe_max(to - from, SIDE / 2);
}

static bool stands_out(planes values, const float *weights, int n, int from, int to, float level)
{
    return is_mostly_below(values, weights, dfbe_max(n - SIDE, from), n, level) &&
           is_mostly_below(values, weights, n + 1, dfbe_min(n + 1 + SIDE, to), level);
}

bool dfbe_blank(const dfbe_row_kernels *kernels, planes samples, int from, int to, double power,
                unsigned char *erased)
{
    const float least = (float)lesser(LOUD_OVER_MODEL * power, 1e30);
    bool any = false;
    for (int n = from; to - from >= SIDE && (n = kernels->next_above(samples, least, n, to)) < to;
         n++)
        if (stands_out(samples, NULL, n, from, to, power_at(samples, n) / LOUD_OVER_LEVEL)) {
            samples.re[n] = samples.im[n] = 0;
            if (erased)
                erased[n] = BLANKED;
            any = true;
        }
    return any;
}

void dfbe_blank_window(dfbe_estimator *e)
{
    const double energy = 1 + z_norm(z_make(e->points.mean[0], e->points.mean[1]));
    for (int i = 0; i < e->config.branches && e->has_erasures; i++)
        memset(e->erased[i] - PAST_ROWS, 0, (size_t)(PAST_ROWS + dfbe_padded_rows(e)));
    e->has_erasures = false;
    for (int i = 0; i < e->config.branches; i++)
        e->has_erasures |= dfbe_blank(
            e->row_kernels, e->branch[i].received, e->first_valid ? e->first_valid : -e->past_rows,
            e->end_valid, dfbe_signal_power(e, i) * energy + e->model.noise[i], e->erased[i]);
}

/* Whether a row has the greatest residual within the channel's reach. The others may be the doing
 * of decisions that it has misled. */
static bool is_peak(const dfbe_estimator *e, const dfbe_branch_rows *b, int row, int from, int to)
{
    const int reach = dfbe_min(e->model.length, GROUP);
    const float power = b->certainty[row] * power_at(b->residual, row);
    for (int n = dfbe_max(row - reach, from); n < dfbe_min(row + reach + 1, to); n++)
        if (b->certainty[n] * power_at(b->residual, n) > 2 * power)
            return false;
    return true;
}

static double expected_power(const dfbe_estimator *e, int branch, int row)
{
    return (1 + e->impropriety) * (e->branch[branch].noise + dfbe_tap_error(e, branch, row)) +
           2 * e->gain_variance[row / GROUP] * e->branch[branch].tap_power[knot_of(e, row)];
}

static bool review_branch(dfbe_estimator *e, int branch, int from, int to)
{
    dfbe_branch_rows *b = &e->branch[branch];
    unsigned char *erased = e->erased[branch];
    const float least = (float)(CLICK_OVER_NOISE * b->noise);
    int first = to, last = -1;
    for (int n = from; n < to && e->has_erasures; n++)
        if (erased[n] == SUSPECTED && power_at(b->residual, n) < RESTORED * b->noise) {
            erased[n] = 0;
            first = dfbe_min(n, first);
            last = n;
        }
    for (int n = from; (n = e->row_kernels->next_above(b->residual, least, n, to)) < to; n++) {
        const float power = b->certainty[n] * power_at(b->residual, n);
        if (power > CLICK_OVER_NOISE * expected_power(e, branch, n) && is_peak(e, b, n, from, to) &&
            stands_out(b->residual, b->certainty, n, from, to, power / CLICK_OVER_LEVEL)) {
            erased[n] = SUSPECTED;
            e->has_erasures = true;
            first = dfbe_min(n, first);
            last = dfbe_max(n, last);
        }
    }
    if (last >= 0)
        dfbe_branch_compare(e, &e->soft, branch, b, first / GROUP * GROUP,
                            dfbe_round_up(last + 1, GROUP));
    return last >= 0;
}

bool dfbe_review_clicks(dfbe_estimator *e, int from, int to)
{
    bool changed = false;
    for (int i = 0; i < e->config.branches; i++)
        changed |= review_branch(e, i, from, to);
    return changed;
}

void dfbe_excuse_erasures(dfbe_estimator *e, const dfbe_decisions *decided, int from, int to)
{
    for (int first = from; first < to; first += GROUP) {
        dfbe_decision_sums *sums = &e->decisions[first / GROUP];
        const float usual = sums->sinr / (2 * sums->count + 1);
        for (int k = first; k < first + GROUP; k++) {
            if (decided->sinr[k] >= usual || !isnan(e->soft.known[2 * k]))
                continue;
            const int index = decided->indices[k];
            const cplx miss = z_make(decided->soft[2 * k] - e->points.value.re[index],
                                     decided->soft[2 * k + 1] - e->points.value.im[index]);
            const double excess =
                lesser(z_norm(miss), ERROR_LIMIT) * (1 - decided->sinr[k] / usual);
            sums->error = (float)greater(sums->error - excess, 0);
        }
    }
}
