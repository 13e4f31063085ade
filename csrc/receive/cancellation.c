/* When the canceller learns, and from what.
 *
 * While there is a lock it learns from the estimator's residual, in which the signal's own spectral
 * lines do not show. Faults that are known are corrected after every fit and every window. New ones
 * are looked for at a start, when the noise rises, and otherwise ever more rarely.
 *
 * Without a lock there is no residual, and a line in the samples may be the signal's: that of a
 * mean, of a repeating training or of a constant payload. So lines that are found blindly at a
 * start must also be there during the known symbols. Even then they are only a guess, which
 * acquisition.c and recovery.c put to the test.
 */
#include "demodulator.h"

/* Lines with less of the power hardly hinder a search, and are left to the residual. */
#define DOMINANT 0.04
/* Lines do not hold in rows where a new fit explains this much more of the power. */
#define MISFIT 0.1
#define LITTLE_LEFT 0.4 /* of the power, which fading seldom explains */
/* Data need not be white. So a row beyond the decisions is left out if they give it more than this
 * share of the signal's power. */
#define UNDECIDED 0.05
/* A rise of the noise from one window to the next that is four deviations of its estimate. */
#define NOISE_RISE 1.15

enum {
    LONGEST_SCAN_GAP = 256, /* windows; a look costs about as much as four easy ones */
    IMAGE_GAP = 4,          /* the same while an image is cancelled */
    /* A blind look shows a dominant line in the first so many rows. The most that it then fits
     * leave an error 30 dB below the signal. */
    FIRST_BLIND_ROWS = 256,
    MOST_BLIND_ROWS = 1024,
    /* A lock is lost up to so many rows before the change that ended it. */
    BEFORE_CHANGE = 4 * GROUP
};

static void read_rows(dfbe_demodulator *d, int rows)
{
    dfbe_estimator *e = &d->estimator;
    const dfbe_source earlier = dfbe_source_from(d->source, -PAST_ROWS);
    for (int i = 0; i < e->config.branches; i++)
        dfbe_canceller_read(&d->canceller, &earlier, i, e->model.unit[i], PAST_ROWS + rows,
                            planes_from(e->branch[i].received, -PAST_ROWS));
    if (!dfbe_has_image(&d->canceller))
        return;
    int first, end;
    dfbe_source_extent(&earlier, PAST_ROWS + rows, &first, &end);
    dfbe_cancel_image(&d->canceller, e, earlier.backwards, first - PAST_ROWS, end - PAST_ROWS);
}

void dfbe_read_window(dfbe_demodulator *d, const dfbe_source *source, int rows)
{
    d->source = *source;
    read_rows(d, rows);
}

/* Gives the canceller the compared rows before `extent`, with the carrier back on them. */
static void take_residual(dfbe_demodulator *d, int extent)
{
    const dfbe_estimator *e = &d->estimator;
    dfbe_residual *r = &d->canceller.residual;
    const int from = d->low + e->model.first, to = d->high + e->model.first;
    r->rows = extent;
    r->time = d->source.time;
    r->row_time = dfbe_row_time(&d->source);
    r->taps = e->model.length;
    for (int n = 0; n < extent; n++) {
        dfbe_set_value(r->sent, n, z_make(1, 0));
        r->weight[n] = 0;
    }
    /* Taking the carrier off a constant gives its inverse. */
    dfbe_branch_rows inverse = {.received = r->sent, .samples = r->carrier};
    e->row_kernels->derotate(&inverse, 0, extent, e->model.phase, e->model.frequency,
                             e->gain_varies ? e->deviation : NULL, e->level);
    for (int n = 0; n < extent; n++) {
        const cplx value = dfbe_value_at(r->carrier, n);
        const cplx carrier = z_scale(z_conj(value), 1 / z_norm(value));
        dfbe_set_value(r->carrier, n, carrier);
        dfbe_set_value(r->sent, n, z_mul(dfbe_value_at(e->soft.mean, n - e->model.first), carrier));
    }
    for (int i = 0; i < e->config.branches; i++) {
        const dfbe_branch_rows *b = &e->branch[i];
        r->unit[i] = e->model.unit[i];
        const float limit = (float)(UNDECIDED * dfbe_signal_power(e, i));
        for (int n = 0; n < extent; n++) {
            dfbe_set_value(r->left[i], n,
                           z_mul(dfbe_value_at(b->residual, n), dfbe_value_at(r->carrier, n)));
            const float certainty = b->certainty[n];
            /* A row's unknown symbols have the power noise (1 / certainty - 1). */
            const bool counts =
                (n >= from && n < to) || b->noise * (1 - certainty) < limit * certainty;
            r->weight[n] += counts * b->weight[n] * certainty;
        }
    }
}

/* Gives the canceller the samples themselves. */
static void take_samples(dfbe_canceller *c, const dfbe_source *source, int rows)
{
    dfbe_residual *r = &c->residual;
    int first, end;
    dfbe_source_extent(source, dfbe_max(rows, 0), &first, &end);
    const dfbe_source part = dfbe_source_from(*source, first);
    r->rows = dfbe_min(end - first, c->most_rows);
    r->time = part.time;
    r->row_time = dfbe_row_time(&part);
    r->taps = 0;
    for (int i = 0; i < c->branches; i++) {
        const double level = dfbe_source_level(&part, i, r->rows);
        r->unit[i] = level > 1 / MOST_UNIT ? lesser(level, MOST_UNIT) : 1;
        dfbe_canceller_read(c, &part, i, r->unit[i], r->rows, r->left[i]);
    }
    for (int n = 0; n < r->rows; n++)
        r->weight[n] = 1;
}

static bool learn(dfbe_demodulator *d, int extent, dfbe_update update, bool scan)
{
    dfbe_canceller *c = &d->canceller;
    const bool image = scan || (update == UPDATE_IF_CLEAR && dfbe_has_image(c));
    if (!image && !c->faults.line_count)
        return false;
    take_residual(d, extent);
    bool changed = dfbe_refine_lines(c, update);
    changed |= scan && dfbe_find_lines(c, 0);
    changed |= image && dfbe_refine_image(c, &d->estimator, update, scan);
    return changed;
}

static bool noise_has_risen(const dfbe_estimator *e)
{
    bool risen = false;
    for (int i = 0; i < e->config.branches; i++)
        risen |= e->model.noise[i] > NOISE_RISE * greater(e->past.noise[i], dfbe_least_noise(e, i));
    return risen;
}

bool dfbe_correct_window(dfbe_demodulator *d, int extent, bool scan)
{
    dfbe_estimator *e = &d->estimator;
    if (!learn(d, extent, UPDATE_IF_CLEAR, scan))
        return false;
    read_rows(d, e->rows);
    dfbe_window_derotate(e);
    dfbe_window_compare(e, 0, extent);
    return true;
}

bool dfbe_suspects_fault(const dfbe_demodulator *d)
{
    return d->estimator.model.age == 0 || noise_has_risen(&d->estimator);
}

void dfbe_settle_canceller(dfbe_demodulator *d, int count, bool lost)
{
    dfbe_canceller *c = &d->canceller;
    const dfbe_estimator *e = &d->estimator;
    if (lost || (e->model.age > 0 && noise_has_risen(e)))
        c->scan_gap = c->until_scan = 1;
    if (lost || count >= e->symbols || count < GROUP)
        return;
    const bool scan = --c->until_scan <= 0;
    const bool changed = learn(d, count / GROUP * GROUP, UPDATE_ALWAYS, scan);
    if (scan) {
        const int longest = dfbe_has_image(c) ? IMAGE_GAP : LONGEST_SCAN_GAP;
        c->until_scan = c->scan_gap = changed ? 1 : dfbe_min(8 * c->scan_gap, longest);
    }
}

bool dfbe_has_new_skew(dfbe_demodulator *d)
{
    take_residual(d, d->estimator.extent);
    return dfbe_find_skew(&d->canceller, &d->estimator);
}

/* Returns whether the lines have changed. */
static bool fit_lines(dfbe_canceller *c, double share)
{
    const bool changed = dfbe_refine_lines(c, UPDATE_IF_CLEAR);
    return dfbe_find_lines(c, share) || changed;
}

static bool fit_blindly(dfbe_canceller *c, const dfbe_source *source, int rows, double share)
{
    take_samples(c, source, rows);
    return fit_lines(c, share);
}

bool dfbe_guess_lines(dfbe_demodulator *d)
{
    const dfbe_estimator *e = &d->estimator;
    const int rows = dfbe_min(e->rows, e->end_valid);
    const int from = rows >= 3 * BEFORE_CHANGE ? BEFORE_CHANGE : 0;
    const dfbe_source source = dfbe_source_from(d->source, from);
    return fit_blindly(&d->canceller, &source, rows - from, 0);
}

/* The mean power of the residual's rows from `from` to `to`. */
static double power_left(const dfbe_canceller *c, int from, int to)
{
    double sum = 0;
    for (int i = 0; i < c->branches; i++) {
        const planes left = planes_from(c->residual.left[i], from);
        sum += dfbe_inner_product(left, left, to - from).re;
    }
    return sum / dfbe_max(to - from, 1);
}

/* Whether the samples from a row on have over twice the power that the taps could give in phase. */
static bool are_too_loud(const dfbe_estimator *e, int row, int rows)
{
    double received = 0, most = 0;
    for (int i = 0; i < e->config.branches; i++) {
        const planes x = planes_from(e->branch[i].received, row);
        received += dfbe_inner_product(x, x, rows).re / rows;
        double gain = 0;
        for (int l = 0; l < e->model.length; l++)
            gain += sqrt(e->taps[i].mean_power[l]);
        most += gain * gain + e->model.noise[i];
    }
    return received > 2 * most;
}

/* The rows that were last searched, from the first known symbol on at the earliest delay. Those of
 * the first run of known symbols hold none of the data after it. */
typedef struct opening {
    dfbe_source source;
    int run, rows;
    int delays;
} opening;

static opening opening_of(const dfbe_search *s)
{
    int first = 0, end;
    while (first < s->count && !dfbe_is_pilot(s->known, first))
        first++;
    for (end = first; end < s->count && !isnan(s->known[2 * end]);)
        end++;
    const int delays = s->delays - 2 * s->spread;
    const int rows = dfbe_min(s->count - first + delays, MOST_BLIND_ROWS);
    return (opening){dfbe_source_from(s->source, s->first + s->spread + first),
                     dfbe_min(end - first, rows), rows, delays};
}

/* Whether a new fit to these rows would explain little more of them. */
static bool lines_hold(dfbe_canceller *c, const dfbe_source *source, int rows)
{
    const dfbe_faults found = c->faults;
    take_samples(c, source, rows);
    rows = c->residual.rows;
    const double before = power_left(c, 0, rows);
    const bool changed = fit_lines(c, DOMINANT);
    c->faults = found;
    /* Each line that is fitted explains a row or two of noise. */
    return !changed ||
           power_left(c, 0, rows) > before * (1 - MISFIT - 1.5 * found.line_count / rows);
}

bool dfbe_lines_change_at(dfbe_demodulator *d, int row)
{
    const dfbe_estimator *e = &d->estimator;
    const int rows = dfbe_min(dfbe_min(e->rows, e->end_valid) - row, FIRST_BLIND_ROWS);
    const dfbe_source source = dfbe_source_from(d->source, row);
    /* A weaker line may be that of a stretch of data that repeats. */
    return rows >= BEFORE_CHANGE && are_too_loud(e, row, rows) &&
           !lines_hold(&d->canceller, &source, rows);
}

bool dfbe_guess_first_lines(dfbe_demodulator *d)
{
    dfbe_canceller *c = &d->canceller;
    const opening o = opening_of(&d->search);
    const dfbe_faults before = c->faults;
    if (!fit_blindly(c, &o.source, dfbe_min(o.rows, FIRST_BLIND_ROWS), DOMINANT))
        return false;
    if (o.rows <= FIRST_BLIND_ROWS)
        return true;
    c->faults = before;
    return fit_blindly(c, &o.source, o.rows, DOMINANT);
}

bool dfbe_lines_outlast_pilots(dfbe_demodulator *d)
{
    dfbe_canceller *c = &d->canceller;
    const opening o = opening_of(&d->search);
    const int from = o.run + o.delays, rows = o.rows - from;
    const dfbe_source data = dfbe_source_from(o.source, from);
    if (rows < BEFORE_CHANGE)
        return false;
    take_samples(c, &o.source, from);
    const double first = power_left(c, 0, c->residual.rows);
    /* Lines that leave little of the data are its own. */
    return lines_hold(c, &data, rows) && power_left(c, 0, c->residual.rows) > LITTLE_LEFT * first;
}

void dfbe_fit_lines_to_pilots(dfbe_demodulator *d, const dfbe_faults *before)
{
    dfbe_canceller *c = &d->canceller;
    const opening o = opening_of(&d->search);
    take_samples(c, &o.source, o.rows);
    const int rows = c->residual.rows;
    if (rows <= o.run || (power_left(c, o.run, rows) > LITTLE_LEFT * power_left(c, 0, o.run) &&
                          lines_hold(c, &o.source, o.run)))
        return;
    c->faults = *before;
    fit_blindly(c, &o.source, o.run, DOMINANT);
}
