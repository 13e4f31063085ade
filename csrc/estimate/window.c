/* The rows and symbols of a window, and their residual. */
#include <string.h>

#include "estimator.h"

/* Other symbols than ours have no known value, and about the same power. */
static void mark_foreign(const dfbe_estimator *e, dfbe_soft_symbols *s, int from, int to)
{
    for (int k = from; k < dfbe_min(to, 0) && e->foreign_before; k++)
        s->variance[k] = 1;
    for (int k = dfbe_max(from, e->symbols); k < to && e->foreign_after; k++)
        s->variance[k] = 1;
}

void dfbe_window_decide(dfbe_estimator *e, const dfbe_decisions *decided, int from, int to)
{
    DFBE_ASSERT(from % GROUP == 0 && to % GROUP == 0 && to <= e->rows && (from >= 0 || !decided));
    if (from >= to)
        return;
    e->row_kernels->soften(&e->soft, &e->points, decided, from, to, e->decisions);
    mark_foreign(e, &e->soft, from, to);
    for (int group = dfbe_max(from, 0) / GROUP; !decided && group < to / GROUP; group++)
        e->decisions[group] = (dfbe_decision_sums){0};
    if (decided && e->has_erasures)
        dfbe_excuse_erasures(e, decided, from, to);
    /* The errors are counted as those of circular noise that does the same harm. */
    for (int group = from / GROUP; decided && e->impropriety > 0 && group < to / GROUP; group++)
        e->decisions[group].error *= (float)(1 + e->impropriety);
}

void dfbe_window_derotate(dfbe_estimator *e)
{
    /* The samples may have been read again. */
    for (int i = 0; i < e->config.branches && e->has_erasures; i++)
        for (int n = -PAST_ROWS; n < e->rows; n++)
            if (e->row_state[i][n] == ROW_BLANKED)
                e->branch[i].received.re[n] = e->branch[i].received.im[n] = 0;
    for (int i = 0; i < e->config.branches; i++)
        e->row_kernels->derotate(&e->branch[i], 0, e->rows, e->model.phase, e->model.frequency,
                                 e->gain_varies ? e->deviation : NULL, e->level);
}

void dfbe_window_start(dfbe_estimator *e, int rows, int first_valid, int end_valid, int symbols)
{
    DFBE_ASSERT(rows > 0 && rows % GROUP == 0 && rows < e->config.most_rows + GROUP);
    e->rows = rows;
    e->first_valid = first_valid;
    e->end_valid = end_valid;
    e->symbols = symbols;
    e->extent = 0;
    e->has_fitted = false;
    e->information = 0;
    e->observations = e->remembered;
    e->past = e->model;
    e->windows++;
    for (int i = 0; i < e->config.branches; i++)
        for (int group = 0; group < rows / GROUP; group++)
            e->branch[i].trust[group] = 1;
    dfbe_blank_window(e);
    dfbe_window_decide(e, NULL, -e->margin, rows);
    dfbe_gain_start(e);
    dfbe_window_derotate(e);
}

void dfbe_predict_rows(const dfbe_estimator *e, const dfbe_soft_symbols *soft, int branch,
                       dfbe_branch_rows *b, int from, int to)
{
    DFBE_ASSERT(from % GROUP == 0 && to % GROUP == 0 && 0 <= from && to <= e->rows);
    const dfbe_row_kernels *kernels = e->row_kernels;
    kernels->weigh(soft, e->layout, b, from, to);
    for (int n = from; n < dfbe_min(e->first_valid, to); n++)
        b->certainty[n] = 0;
    for (int n = dfbe_max(e->end_valid, from); n < to; n++)
        b->certainty[n] = 0;
    if (e->has_erasures)
        for (int n = from; n < to; n++)
            b->certainty[n] = dfbe_is_erased(e, branch, n) ? 0 : b->certainty[n];
    kernels->convolve(soft, e->layout, b->knots, from, to, b->predicted);
}

void dfbe_branch_compare(const dfbe_estimator *e, const dfbe_soft_symbols *soft, int branch,
                         dfbe_branch_rows *b, int from, int to)
{
    dfbe_predict_rows(e, soft, branch, b, from, to);
    b->has_interferer = e->notch.order > 0;
    if (b->has_interferer)
        dfbe_interpolate_interferer(e, soft, branch, b, from, to);
    e->row_kernels->subtract(b, from, to);
}

void dfbe_window_compare(dfbe_estimator *e, int from, int to)
{
    for (int i = 0; i < e->config.branches; i++)
        dfbe_branch_compare(e, &e->soft, i, &e->branch[i], from, to);
}

void dfbe_compare_pilots(dfbe_estimator *e, int branch, int to)
{
    if (!branch) {
        e->row_kernels->soften(&e->pilots, &e->points, NULL, -e->margin, to, NULL);
        mark_foreign(e, &e->pilots, -e->margin, to);
    }
    const dfbe_branch_rows *b = &e->branch[branch];
    e->spare.samples = b->samples;
    e->spare.knots = b->knots;
    e->spare.variances = b->variances;
    e->spare.noise = b->noise;
    dfbe_branch_compare(e, &e->pilots, branch, &e->spare, 0, to);
}

void dfbe_taps_at(const dfbe_estimator *e, int branch, int row, cplx *taps)
{
    const int interval = e->layout.interval,
              k = dfbe_min(row / interval, intervals_in(e, e->rows) - 1);
    const float *left = e->branch[branch].knots + k * e->layout.pitch,
                *right = left + e->layout.pitch;
    const double place = (double)row / interval - k;
    for (int l = 0; l < e->model.length; l++, left += 2, right += 2)
        taps[l] =
            z_make(left[0] + place * (right[0] - left[0]), left[1] + place * (right[1] - left[1]));
}

bool dfbe_is_buried(const dfbe_estimator *e, int branch, int group)
{
    const dfbe_branch_rows *b = &e->branch[branch];
    return dfbe_is_quiet(e, branch, group) &&
           b->sums[group].received < 4 * b->noise * b->sums[group].certainty;
}

/* In silence a detector picks symbols that the channel nearly cancels, which leave little residual.
 * What gives them away is that the samples do not follow even their small response. */
bool dfbe_is_silent(const dfbe_estimator *e, int branch, int group)
{
    const dfbe_branch_rows *b = &e->branch[branch];
    const dfbe_residual_sums *sums = &b->sums[group];
    if (!dfbe_is_quiet(e, branch, group))
        return false;
    /* They fall short of it by more than 30% and two deviations, or lack even the noise. */
    const double noise = b->noise + dfbe_tap_error(e, branch, group * GROUP + GROUP / 2);
    const double shortfall = -sums->cross[0] - 0.3 * sums->signal;
    return (shortfall > 0 && shortfall * shortfall > 2 * sums->signal * noise) ||
           sums->received < 0.1 * sums->signal + 0.01 * sums->certainty * e->model.noise[branch];
}

typedef struct ratio {
    double over, under;
} ratio;

/* A group with few known symbols is taken to be partly as expected. The division is left to the
 * caller, who may only need to compare. */
static inline ratio branch_excess(const dfbe_estimator *e, int branch, int group)
{
    const dfbe_branch_rows *b = &e->branch[branch];
    const dfbe_residual_sums *sums = &b->sums[group];
    const double expected = b->noise + dfbe_tap_error(e, branch, group * GROUP + GROUP / 2);
    const double missing = greater(GROUP / 2 - sums->rows, 0);
    ratio excess = {sums->residual + missing * expected,
                    (expected_rows(e, branch, group) + missing) * expected};
    if (dfbe_is_quiet(e, branch, group) && dfbe_is_silent(e, branch, group))
        excess.over = greater(excess.over, 2 * OUTLIER * excess.under);
    return excess;
}

double dfbe_excess(const dfbe_estimator *e, int group)
{
    double sum = 0;
    for (int i = 0; i < e->config.branches; i++) {
        const ratio excess = branch_excess(e, i, group);
        sum += excess.over / (excess.under * e->config.branches);
    }
    return sum;
}

/* The next group that is distrusted or may have to be, or `end`. This leaves out the taps' errors,
 * which could only lower the excess. */
static int next_suspect(const dfbe_estimator *e, int branch, int group, int end)
{
    const dfbe_branch_rows *b = &e->branch[branch];
    const float most = (float)OUTLIER * b->noise;
    while (group < end && !dfbe_is_quiet(e, branch, group) &&
           b->sums[group].residual <= most * (float)expected_rows(e, branch, group) &&
           b->trust[group] >= 1)
        group++;
    return group;
}

void dfbe_window_distrust(dfbe_estimator *e, int from, int to)
{
    const int end = to / GROUP;
    dfbe_review_clicks(e, from, to, false);
    for (int i = 0; i < e->config.branches; i++)
        for (int group = from / GROUP; (group = next_suspect(e, i, group, end)) < end; group++) {
            dfbe_branch_rows *b = &e->branch[i];
            const ratio excess = branch_excess(e, i, group);
            const float trust = excess.over > OUTLIER * excess.under
                                    ? (float)greater(excess.under / excess.over, 1e-12)
                                    : 1;
            if (trust != b->trust[group]) {
                b->trust[group] = trust;
                e->row_kernels->subtract(b, group * GROUP, (group + 1) * GROUP);
            }
        }
}

/* The log likelihood ratio for other symbols beyond an edge, from the rows that they would reach.
 * `sign` is -1 for those before symbol `edge`, and 1 for those from it on. */
static double evidence_of_neighbours(const dfbe_estimator *e, int edge, int sign)
{
    const int first = edge + e->model.first, length = e->model.length;
    double sum = 0;
    for (int i = 0; i < e->config.branches; i++) {
        const dfbe_branch_rows *b = &e->branch[i];
        for (int n = dfbe_max(first, e->first_valid);
             n < dfbe_min(first + length, dfbe_min(e->end_valid, e->extent)); n++) {
            if (dfbe_is_erased(e, i, n))
                continue;
            const float *tap = b->knots + n / e->layout.interval * e->layout.pitch;
            double alone = b->noise + dfbe_tap_error(e, i, n), others = 0;
            for (int l = 0; l < length; l++) {
                const int k = n - e->model.first - l;
                const double power = z_norm(z_make(tap[2 * l], tap[2 * l + 1]));
                if ((k >= edge) == (sign > 0))
                    others += power;
                else
                    alone += power * e->soft.variance[k];
            }
            const double residual = z_norm(z_make(b->residual.re[n], b->residual.im[n]));
            sum += residual / alone - residual / (alone + others) - log(1 + others / alone);
        }
    }
    return sum;
}

bool dfbe_window_review_edges(dfbe_estimator *e, bool before, bool after)
{
    /* Zeros that are taken for symbols cost less than the reverse. */
    const double bar = -1.5;
    const bool was[2] = {e->foreign_before, e->foreign_after};
    if (before)
        e->foreign_before = evidence_of_neighbours(e, 0, -1) > bar;
    if (after && e->symbols < e->rows)
        e->foreign_after = evidence_of_neighbours(e, e->symbols, 1) > bar;
    for (int k = -e->margin; k < 0 && before; k++)
        e->soft.variance[k] = e->foreign_before;
    for (int k = e->symbols; k < e->rows; k++)
        e->soft.variance[k] = e->foreign_after;
    return was[0] != e->foreign_before || was[1] != e->foreign_after;
}
