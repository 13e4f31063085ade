/* The samples and the taps behind the whitening filter. Taps are filtered at their knots, and not
 * in each row. Their errors are noise that the fit let through, so they shrink as the noise does.
 */
#include <string.h>

#include "whitening.h"

/* A term's weight in the estimator's units. */
static cplx weight_of(const dfbe_whitening *w, int branch, const dfbe_term *term)
{
    return z_scale(term->weight, w->deviation[branch] / w->deviation[term->branch]);
}

void dfbe_filter_branch(const dfbe_whitening *w, int branch, const planes *inputs, int from, int to,
                        planes output)
{
    const dfbe_branch_filter *f = &w->filters[branch];
    planes delayed[MOST_TERMS];
    float weights[2 * MOST_TERMS];
    for (int k = 0; k < f->count; k++) {
        const cplx weight = weight_of(w, branch, &f->terms[k]);
        delayed[k] = planes_from(inputs[f->terms[k].branch], -f->terms[k].lag);
        weights[2 * k] = (float)weight.re;
        weights[2 * k + 1] = (float)weight.im;
    }
    w->estimator->row_kernels->combine(inputs[branch], delayed, weights, f->count, from, to,
                                       output);
}

/* Takes the carrier and the gain off the rows before row 0. */
static void derotate_past(const dfbe_whitening *w)
{
    const dfbe_estimator *e = w->estimator;
    const cplx gain = dfbe_log_gain(e, 0), step = z_phasor(TWO_PI * e->model.frequency);
    cplx inverse = z_scale(z_phasor(-TWO_PI * e->model.phase - gain.im), exp(-gain.re));
    for (int n = -1; n >= -w->order; n--) {
        inverse = z_mul(inverse, step);
        for (const dfbe_branch_rows *b = e->branch; b < e->branch + e->config.branches; b++) {
            const cplx sample = z_mul(z_make(b->received.re[n], b->received.im[n]), inverse);
            b->samples.re[n] = (float)sample.re;
            b->samples.im[n] = (float)sample.im;
        }
    }
}

/* Adds a term's taps, as they were `term->lag` rows before a knot. */
static void add_term(const dfbe_whitening *w, int branch, const dfbe_term *term, int knot,
                     float *restrict to)
{
    const dfbe_estimator *e = w->estimator;
    const cplx weight = weight_of(w, branch, term);
    const float *here = e->branch[term->branch].knots + knot * e->layout.pitch,
                *other = here + (knot ? -e->layout.pitch : e->layout.pitch);
    const float re = (float)weight.re, im = (float)weight.im,
                place = (float)(knot ? term->lag : -term->lag) * e->per_interval;
    to += 2 * term->lag;
    for (int l = 0; l < 2 * e->model.length; l += 2) {
        const float x = here[l] + place * (other[l] - here[l]),
                    y = here[l + 1] + place * (other[l + 1] - here[l + 1]);
        to[l] += re * x - im * y;
        to[l + 1] += re * y + im * x;
    }
}

static void filter_knots(dfbe_whitening *w, int branch, int first, int last)
{
    const dfbe_estimator *e = w->estimator;
    const dfbe_branch_filter *f = &w->filters[branch];
    const dfbe_branch_rows *given = &e->branch[branch];
    dfbe_branch_rows *b = &w->branch[branch];
    const int pitch = w->layout.pitch, width = 2 * e->model.length;
    const float share = b->noise / given->noise;
    const size_t size = (size_t)((last + 1 - first) * pitch) * sizeof(float);
    memset(b->knots + first * pitch, 0, size);
    memset(b->variances + first * pitch, 0, size);
    for (int k = first; k <= last; k++) {
        memcpy(b->knots + k * pitch, given->knots + k * e->layout.pitch,
               (size_t)width * sizeof(float));
        for (int t = 0; t < f->count; t++)
            add_term(w, branch, &f->terms[t], k, b->knots + k * pitch);
        for (int l = 0; l < width; l++)
            b->variances[k * pitch + l] = share * given->variances[k * e->layout.pitch + l];
        b->error_power[k] = share * given->error_power[k];
    }
}

/* A group that the estimator distrusts may only hold a swell of what the filter removes. */
static void review_trust(dfbe_whitening *w, int branch, int group)
{
    const dfbe_estimator *e = w->estimator;
    dfbe_branch_rows *b = &w->branch[branch];
    const dfbe_branch_rows *given = &e->branch[branch];
    b->trust[group] = given->trust[group];
    if (b->trust[group] == 1 || dfbe_is_quiet(e, branch, group))
        return;
    planes residuals[DFBE_MAX_BRANCHES];
    for (int i = 0; i < e->config.branches; i++)
        residuals[i] = e->branch[i].residual;
    dfbe_filter_branch(w, branch, residuals, group * GROUP, (group + 1) * GROUP, b->weighted);
    double sum = 0, rows = 0;
    for (int n = group * GROUP; n < (group + 1) * GROUP; n++) {
        sum += given->certainty[n] * z_norm(z_make(b->weighted.re[n], b->weighted.im[n]));
        rows += given->certainty[n];
    }
    const double excess = sum / (rows * b->noise + 1e-30);
    b->trust[group] = excess > OUTLIER ? (float)greater(1 / excess, given->trust[group]) : 1;
}

void dfbe_whiten_rows(dfbe_whitening *w, int length, int from, int to)
{
    const dfbe_estimator *e = w->estimator;
    DFBE_ASSERT(w->order >= 0 && length >= e->model.length + w->order && from < to);
    const int branches = e->config.branches, first = from / GROUP * GROUP,
              end = dfbe_round_up(to, GROUP);
    planes samples[DFBE_MAX_BRANCHES], weighted[DFBE_MAX_BRANCHES];
    w->layout = (dfbe_tap_layout){e->layout.first, length, dfbe_round_up(2 * length, GROUP),
                                  e->layout.interval};
    if (first < w->order)
        derotate_past(w);
    for (int i = 0; i < branches; i++) {
        samples[i] = e->branch[i].samples;
        weighted[i] = e->branch[i].weighted;
    }
    for (int i = 0; i < branches; i++) {
        dfbe_branch_rows *b = &w->branch[i];
        b->noise = (float)(w->filters[i].innovation * w->deviation[i] * w->deviation[i]);
        b->weight = e->branch[i].weight;
        for (int group = first / GROUP; group < end / GROUP; group++)
            review_trust(w, i, group);
        dfbe_filter_branch(w, i, samples, first, end, b->samples);
        dfbe_filter_branch(w, i, weighted, first, dfbe_min(end, e->extent), b->weighted);
        filter_knots(w, i, knot_of(e, first), knot_of(e, end - 1) + 1);
    }
}

static int first_with_samples(const dfbe_estimator *e)
{
    return e->first_valid ? e->first_valid : -e->past_rows;
}

bool dfbe_has_gaps(const dfbe_whitening *w, int from)
{
    return w->estimator->has_erasures || from - w->order < first_with_samples(w->estimator);
}

static bool is_gap(const dfbe_estimator *e, const dfbe_term *term, int row)
{
    return row - term->lag < first_with_samples(e) ||
           dfbe_is_erased(e, term->branch, row - term->lag);
}

/* What the filter leaves is uncorrelated with its terms, so each that is left out adds its power.
 */
void dfbe_weigh_gaps(dfbe_whitening *w, int branch, int from, int to, float *scale)
{
    const dfbe_estimator *e = w->estimator;
    const dfbe_branch_filter *f = &w->filters[branch];
    const planes samples = w->branch[branch].samples;
    const double depth = e->notch.order ? e->notch.depth : 1;
    for (const dfbe_term *term = f->terms; term < f->terms + f->count; term++) {
        const dfbe_branch_rows *source = &e->branch[term->branch];
        const cplx weight = weight_of(w, branch, term);
        for (int n = from; n < to; n++) {
            if (!is_gap(e, term, n))
                continue;
            const cplx part = z_mul(weight, z_make(source->samples.re[n - term->lag],
                                                   source->samples.im[n - term->lag]));
            samples.re[n] -= (float)part.re;
            samples.im[n] -= (float)part.im;
            scale[n] /= (float)sqrt(1 + z_norm(z_scale(weight, scale[n])) * source->noise * depth);
        }
    }
}

void dfbe_mend_gaps(const dfbe_whitening *w, int branch, int from, int to, const float *scale,
                    float *taps)
{
    const dfbe_estimator *e = w->estimator;
    const dfbe_branch_filter *f = &w->filters[branch];
    for (const dfbe_term *term = f->terms; term < f->terms + f->count; term++)
        for (int n = from; n < to; n++) {
            if (!is_gap(e, term, n))
                continue;
            const cplx weight = z_scale(weight_of(w, branch, term), scale[n]);
            float *row = taps + 2 * ((n * e->config.branches + branch) * w->layout.length);
            cplx given[DFBE_MAX_CHANNEL_LENGTH];
            dfbe_taps_at(e, term->branch, dfbe_max(n - term->lag, 0), given);
            for (int l = term->lag; l < term->lag + e->model.length; l++) {
                cplx part = z_mul(weight, given[l - term->lag]);
                if (e->soft.scrambler) {
                    const float *chip = e->soft.scrambler + 2 * (n - e->model.first - l);
                    part = z_mul(part, z_make(chip[0], chip[1]));
                }
                row[2 * l] -= (float)part.re;
                row[2 * l + 1] -= (float)part.im;
            }
        }
}
