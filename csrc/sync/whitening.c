/* Learns the whitening filter from the residual's covariance.
 *
 * A branch's terms are chosen one at a time, each the one that lowers the prediction's error most
 * (orthogonal least squares: Chen, Billings and Luo, Int. J. Control 50, 1989), for as long as that
 * shortens the description of the residual (Rissanen, Automatica 14, 1978). So independent antennas
 * get no terms from each other, and white noise gets none at all.
 */
#include "whitening.h"

#include <string.h>

#include "../math/cholesky.h"

/* White noise that is added to the estimate, which bounds the gain outside the band to 30 dB. */
#define WHITE_FLOOR 0.001
/* Where there is no signal, the taps are all error, which a detector would take for signal. So the
 * floor is also this many times their error, which keeps that well below the noise. */
#define FLOOR_OVER_ERROR 10.0
#define HIGHEST_FLOOR 0.25
/* In nats a row. A term must gain 0.01 dB, and the filter 0.13 dB, to be worth a detector's time.
 */
#define LEAST_TERM_GAIN 0.0025
#define LEAST_GAIN 0.03
/* Doubtful decisions absorb noise where the channel is strong, which colours the residual of white
 * noise by up to so many nats for each unit of their variance. */
#define DOUBT_COLOUR 1.0
/* Far above any value that is reached, and low enough that single precision holds the results. */
#define HUGE_SUM 1e12
#define HUGE_WEIGHT 1e4

enum {
    /* In rows. A dozen terms are then estimated to 0.03 dB. */
    COLOUR_MEMORY = 2048,
    FEWEST_ROWS = 24, /* that say anything of the colour */
    /* The earlier branches of a row, and all of those in the rows before. */
    MOST_CANDIDATES = 3 * DFBE_MAX_BRANCHES
};

static size_t covariance_size(const dfbe_whitening *w)
{
    const int branches = w->estimator->config.branches;
    return (size_t)((w->most_lag + 1) * branches * branches);
}

void dfbe_whitening_init(dfbe_whitening *w, dfbe_estimator *e, int longest)
{
    const int rows = dfbe_padded_rows(e), knots = dfbe_most_knots(e),
              pitch = dfbe_round_up(2 * longest, GROUP);
    *w = (dfbe_whitening){.estimator = e, .most_lag = dfbe_most_lag(e->config.branches)};
    w->past.sums = dfbe_arena_zeros(&e->memory, covariance_size(w), sizeof(cplx));
    w->present.sums = dfbe_arena_zeros(&e->memory, covariance_size(w), sizeof(cplx));
    w->filters = dfbe_arena_zeros(&e->memory, (size_t)e->config.branches, sizeof *w->filters);
    w->mask = dfbe_new_floats(e, PAST_ROWS, rows);
    w->order = -1;
    for (int i = 0; i < e->config.branches; i++) {
        dfbe_branch_rows *b = &w->branch[i];
        w->masked[i] = dfbe_new_planes(e, PAST_ROWS, rows);
        b->samples = dfbe_new_planes(e, 0, rows);
        b->weighted = dfbe_new_planes(e, 0, rows);
        b->trust = dfbe_new_floats(e, 0, rows / GROUP);
        b->error_power = dfbe_new_floats(e, 0, knots + GROUP);
        /* Not zeroed, since white noise never needs them. */
        b->knots = dfbe_arena_take(&e->memory, (size_t)(knots * pitch), sizeof(float));
        b->variances = dfbe_arena_take(&e->memory, (size_t)(knots * pitch), sizeof(float));
    }
}

void dfbe_whitening_reset(dfbe_whitening *w)
{
    memset(w->past.sums, 0, covariance_size(w) * sizeof(cplx));
    w->past.rows = 0;
    w->order = -1;
}

/* How far a row's residual shows the noise. It does not where a quarter of the signal is undecided,
 * however strong the noise is. Below that the mask stays at 1 if it can, since one that varies
 * would spread a narrow interferer over the band. */
static void write_mask(dfbe_whitening *w, int rows)
{
    const dfbe_estimator *e = w->estimator;
    for (int n = 0; n < rows; n++)
        w->mask[n] = 1;
    for (int i = 0; i < e->config.branches; i++) {
        const dfbe_branch_rows *b = &e->branch[i];
        for (int first = 0; first < rows; first += GROUP) {
            const float least =
                b->noise / (1.01f * b->noise + 0.25f * b->tap_power[knot_of(e, first)]);
            const float most = (float)sqrt(lesser(2 * OUTLIER * b->trust[first / GROUP], 1));
            const float *restrict certainty = b->certainty + first;
            float *restrict mask = w->mask + first;
            for (int n = 0; n < GROUP; n++) {
                const float own = certainty[n] > least ? 1.5f * certainty[n] : 0;
                const float limit = mask[n] < most ? mask[n] : most;
                mask[n] = own < limit ? own : limit;
            }
        }
    }
}

static void measure(dfbe_whitening *w, int rows)
{
    const dfbe_estimator *e = w->estimator;
    const int branches = e->config.branches;
    write_mask(w, rows);
    const planes mask = {w->mask, w->mask};
    float sum[2];
    e->row_kernels->inner(mask, mask, rows, sum);
    w->present.rows = sum[0] / 2;
    for (int i = 0; i < branches; i++) {
        const dfbe_branch_rows *b = &e->branch[i];
        const planes masked = w->masked[i];
        for (int n = 0; n < rows; n++)
            masked.re[n] = (b->samples.re[n] - b->predicted.re[n]) * w->mask[n];
        for (int n = 0; n < rows; n++)
            masked.im[n] = (b->samples.im[n] - b->predicted.im[n]) * w->mask[n];
        w->deviation[i] = sqrt(e->branch[i].noise);
    }
    cplx *to = w->present.sums;
    for (int lag = 0; lag <= w->most_lag; lag++)
        for (int i = 0; i < branches; i++)
            for (int j = 0; j < branches; j++) {
                e->row_kernels->inner(planes_from(w->masked[j], -lag), w->masked[i], rows, sum);
                *to++ = z_scale(z_make(sum[0], sum[1]), 1 / (w->deviation[i] * w->deviation[j]));
            }
    /* A residual far above the noise must not outweigh the remembered windows. */
    double most = 0;
    for (int i = 0; i < branches; i++)
        most = greater(w->present.sums[i * branches + i].re / (w->present.rows + 1), most);
    for (size_t k = 0; k < covariance_size(w) && most > 1; k++)
        w->present.sums[k] = z_scale(w->present.sums[k], 1 / most);
}

/* The mean of a's residual times the conjugate of b's. */
static cplx covariance(const dfbe_whitening *w, dfbe_term a, dfbe_term b)
{
    if (a.lag > b.lag)
        return z_conj(covariance(w, b, a));
    const int branches = w->estimator->config.branches,
              at = ((b.lag - a.lag) * branches + a.branch) * branches + b.branch;
    cplx mean =
        z_scale(z_add(w->past.sums[at], w->present.sums[at]), 1 / (w->past.rows + w->present.rows));
    mean.re += a.lag == b.lag && a.branch == b.branch ? w->floor : 0;
    return mean;
}

/* Chooses a branch's terms. Returns what they gain, in nats a row. */
static double choose_terms(dfbe_whitening *w, int branch, int most_lag)
{
    const dfbe_estimator *e = w->estimator;
    const dfbe_term own = {branch, 0, {1, 0}};
    dfbe_branch_filter *f = &w->filters[branch];
    /* What is left of each candidate's power, and of its covariance with the branch, beside the
     * terms so far; and its part along each of those. */
    dfbe_term candidates[MOST_CANDIDATES];
    double power[MOST_CANDIDATES];
    cplx shared[MOST_CANDIDATES], parts[MOST_TERMS][MOST_CANDIDATES];
    int count = 0;
    for (int lag = 0; lag <= most_lag; lag++)
        for (int j = 0; j < (lag ? e->config.branches : branch); j++, count++) {
            candidates[count] = (dfbe_term){j, lag, {0, 0}};
            power[count] = covariance(w, candidates[count], candidates[count]).re;
            shared[count] = covariance(w, candidates[count], own);
        }
    const double rows = w->past.rows + w->present.rows, whole = covariance(w, own, own).re;
    const double cost = (1 + e->impropriety) * log(rows) / rows;
    f->innovation = whole;
    for (f->count = 0; f->count < dfbe_min(MOST_TERMS, (int)(rows / 8)); f->count++) {
        int best = -1;
        double most = 0;
        for (int c = 0; c < count; c++) {
            /* Near lags are likelier, and cheaper for a detector. */
            const double gain = z_norm(shared[c]) / power[c] / (1 + 0.1 * candidates[c].lag);
            if (power[c] > WHITE_FLOOR / 2 && gain > most) {
                most = gain;
                best = c;
            }
        }
        /* Once the noise is known to be coloured, a further term is no surprise. */
        if (most <= f->innovation * greater(f->count ? 0.5 * cost : 1.5 * cost, LEAST_TERM_GAIN))
            break;
        const double scale = 1 / sqrt(power[best]);
        const cplx along = z_scale(shared[best], scale);
        f->terms[f->count] = candidates[best];
        f->innovation = greater(f->innovation - z_norm(along), WHITE_FLOOR);
        for (int c = 0; c < count; c++) {
            cplx part = covariance(w, candidates[c], candidates[best]);
            for (int k = 0; k < f->count; k++)
                part = z_sub(part, z_inner(parts[k][best], parts[k][c]));
            parts[f->count][c] = part = z_scale(part, scale);
            power[c] -= z_norm(part);
            shared[c] = z_sub(shared[c], z_mul(part, along));
        }
    }
    return f->count ? log(whole / f->innovation) : 0;
}

/* Solves the normal equations for the chosen terms. */
static void weigh_terms(dfbe_whitening *w, int branch)
{
    dfbe_branch_filter *f = &w->filters[branch];
    cplx matrix[MOST_TERMS * MOST_TERMS], x[MOST_TERMS];
    for (int k = 0; k < f->count; k++) {
        for (int m = 0; m <= k; m++)
            matrix[k * f->count + m] = covariance(w, f->terms[m], f->terms[k]);
        x[k] = covariance(w, (dfbe_term){branch, 0, {1, 0}}, f->terms[k]);
    }
    dfbe_factor(matrix, f->count, WHITE_FLOOR / 2);
    dfbe_solve_forward(matrix, f->count, x);
    dfbe_solve_backward(matrix, f->count, x);
    for (int k = 0; k < f->count; k++) {
        f->terms[k].weight = z_make(bounded(-x[k].re, -HUGE_WEIGHT, HUGE_WEIGHT),
                                    bounded(-x[k].im, -HUGE_WEIGHT, HUGE_WEIGHT));
        w->order = dfbe_max(f->terms[k].lag, w->order);
    }
}

/* The covariance overstates what a deep notch leaves, since the mask's edges leak into it. So this
 * is measured on the present rows whose terms are all there, which also follows a change soon. */
static void measure_innovation(dfbe_whitening *w, int branch, int rows)
{
    const dfbe_estimator *e = w->estimator;
    dfbe_branch_filter *f = &w->filters[branch];
    const planes output = w->branch[branch].weighted;
    const double noise = e->branch[branch].noise;
    dfbe_filter_branch(w, branch, w->masked, 0, rows, output);
    double sum = 0, count = 0, leverage = 0, floor = WHITE_FLOOR;
    for (int n = 0, run = 0; n < rows; n++) {
        run = w->mask[n] == 1 ? run + 1 : 0;
        if (run > w->order) {
            sum += output.re[n] * output.re[n] + output.im[n] * output.im[n];
            leverage += e->branch[branch].error_power[knot_of(e, n)];
            count++;
        }
    }
    for (int k = 0; k < f->count; k++)
        floor += WHITE_FLOOR * z_norm(f->terms[k].weight);
    /* The fits of the taps and of the filter have each taken up some of the noise. */
    const double all = w->past.rows + w->present.rows,
                 kept = (1 - lesser(leverage / (noise * count + 1e-30), 0.5)) * (all - f->count) /
                        (all + f->count);
    const double mean = (sum / noise + count * floor + GROUP * f->innovation) / (count + GROUP);
    f->innovation = bounded(mean / kept, WHITE_FLOOR, HUGE_WEIGHT);
}

static double mean_variance(const dfbe_estimator *e, int rows)
{
    double variance = 0;
    for (int group = 0; group < rows / GROUP; group++)
        variance += e->decisions[group].variance;
    return variance / rows;
}

void dfbe_learn_whitening(dfbe_whitening *w, int rows, int most_lag)
{
    const dfbe_estimator *e = w->estimator;
    const int branches = e->config.branches;
    DFBE_ASSERT(rows > 0 && rows % GROUP == 0 && most_lag <= w->most_lag);
    measure(w, rows);
    w->order = -1;
    if (w->past.rows + w->present.rows < FEWEST_ROWS)
        return;
    const double leverage = lesser(dfbe_tap_error(e, 0, rows / 2) / e->branch[0].noise, 0.5);
    w->floor = bounded(FLOOR_OVER_ERROR * leverage / (e->notch.order ? e->notch.depth : 1),
                       WHITE_FLOOR, HIGHEST_FLOOR);
    double gain = 0;
    for (int i = 0; i < branches; i++)
        gain += choose_terms(w, i, most_lag) / branches;
    /* The floor hides some of a weak colour. */
    gain *= (1 + w->floor) * (1 + w->floor);
    /* A fit colours its own residual by about its leverage, and few rows do so by chance. */
    if (gain < LEAST_GAIN + DOUBT_COLOUR * mean_variance(e, rows) + leverage +
                   FEWEST_ROWS / (w->past.rows + w->present.rows))
        return;
    for (int i = 0; i < branches; i++)
        weigh_terms(w, i);
    for (int i = 0; i < branches; i++)
        measure_innovation(w, i, rows);
}

void dfbe_mean_correlation(const dfbe_whitening *w, cplx *correlation)
{
    const int branches = w->estimator->config.branches;
    for (int lag = 0; lag <= w->most_lag; lag++) {
        correlation[lag] = z_make(lag ? 0 : branches * (WHITE_FLOOR - w->floor), 0);
        for (int i = 0; i < branches; i++)
            correlation[lag] = z_add(correlation[lag], covariance(w, (dfbe_term){i, 0, {1, 0}},
                                                                  (dfbe_term){i, lag, {1, 0}}));
    }
}

void dfbe_remember_colour(dfbe_whitening *w)
{
    const double kept = lesser(greater(COLOUR_MEMORY - w->present.rows, 0) / (w->past.rows + 1), 1);
    for (size_t k = 0; k < covariance_size(w); k++)
        w->past.sums[k] = z_add(z_scale(w->past.sums[k], kept), w->present.sums[k]);
    w->past.rows = kept * w->past.rows + w->present.rows;
}

void dfbe_resume_whitening(dfbe_whitening *w)
{
    const dfbe_estimator *e = w->estimator;
    for (int i = 0; i < e->config.branches; i++)
        w->deviation[i] = sqrt(bounded(e->past.noise[i], dfbe_least_noise(e, i), 1e20));
}

void dfbe_whitening_archive(dfbe_whitening *w, dfbe_archive *a)
{
    const int branches = w->estimator->config.branches;
    dfbe_archive_real(a, &w->past.rows, 0, HUGE_SUM);
    dfbe_archive_array(a, w->past.sums, false, 2 * covariance_size(w), HUGE_SUM, false);
    const int order = dfbe_archive_int(a, &w->order, -1, w->most_lag);
    for (int i = 0; i < branches && order >= 0; i++) {
        dfbe_branch_filter *f = &w->filters[i];
        dfbe_archive_real(a, &f->innovation, WHITE_FLOOR, HUGE_WEIGHT);
        const int count = dfbe_archive_int(a, &f->count, 0, MOST_TERMS);
        for (dfbe_term *term = f->terms; term < f->terms + count; term++) {
            dfbe_archive_int(a, &term->branch, 0, branches - 1);
            dfbe_archive_int(a, &term->lag, 0, order);
            dfbe_archive_array(a, &term->weight, false, 2, HUGE_WEIGHT, false);
        }
    }
}
