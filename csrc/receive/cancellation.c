/* When the canceller learns, and from what.
 *
 * While there is a lock it learns from the estimator's residual, in which the signal's own spectral
 * lines do not show. Faults that are known are corrected after every fit and every window. New ones
 * are looked for at a start, when the noise rises, and otherwise ever more rarely.
 *
 * Without a lock there is no residual, and a line in the samples may be the signal's: that of a
 * mean, of a repeating training or of a constant payload. So lines that are found blindly at a
 * start must also be there during the known symbols. If those have lines of their own, only the
 * search's evidence can tell.
 */
#include "demodulator.h"

/* Lines with less of the power hardly hinder a search, and are left to the residual. */
#define DOMINANT 0.04
/* Lines do not hold in rows where a new fit explains this much more of the power. */
#define MISFIT 0.1
#define LARGE_MEAN 0.2 /* of the known symbols' energy */
/* A rise of the noise from one window to the next that is four deviations of its estimate. */
#define NOISE_RISE 1.15

enum {
    LONGEST_SCAN_GAP = 128, /* windows; a look costs about as much as two easy ones */
    IMAGE_GAP = 4,          /* the same while an image is cancelled */
    MOST_BLIND_ROWS = 1024, /* at a start; they leave an error 30 dB below the signal */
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
        for (int n = 0; n < extent; n++) {
            dfbe_set_value(r->left[i], n,
                           z_mul(dfbe_value_at(b->residual, n), dfbe_value_at(r->carrier, n)));
            /* Undecided symbols need not be white, so their rows count for less than as noise. */
            r->weight[n] += b->weight[n] * b->certainty[n];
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
        c->until_scan = c->scan_gap = changed ? 1 : dfbe_min(4 * c->scan_gap, longest);
    }
}

bool dfbe_has_new_skew(dfbe_demodulator *d)
{
    take_residual(d, d->estimator.extent);
    return dfbe_find_skew(&d->canceller, &d->estimator);
}

/* Puts a run of known symbols, less their mean, in the place of the residual. Returns the mean's
 * share of their energy. */
static double take_symbols(dfbe_canceller *c, const float *known, int count)
{
    dfbe_residual *r = &c->residual;
    const float scale = 1.0f / (float)(r->rows = dfbe_min(count, c->most_rows));
    cplx mean = {0, 0};
    double power = 1e-30;
    for (int k = 0; k < r->rows; k++) {
        const cplx symbol = z_make(known[2 * k], known[2 * k + 1]);
        mean = z_add(mean, z_scale(symbol, scale));
        power += z_norm(symbol) * scale;
        r->weight[k] = 1;
    }
    for (int i = 0; i < c->branches; i++)
        for (int k = 0; k < r->rows; k++)
            dfbe_set_value(r->left[i], k, z_sub(z_make(known[2 * k], known[2 * k + 1]), mean));
    return z_norm(mean) / power;
}

/* Returns whether the lines have changed. */
static bool fit_blindly(dfbe_canceller *c, const dfbe_source *source, int rows, double share)
{
    take_samples(c, source, rows);
    const bool changed = dfbe_refine_lines(c, UPDATE_IF_CLEAR);
    return dfbe_find_lines(c, share) || changed;
}

bool dfbe_guess_lines(dfbe_demodulator *d)
{
    const dfbe_estimator *e = &d->estimator;
    const int rows = dfbe_min(e->rows, e->end_valid);
    const int from = rows >= 3 * BEFORE_CHANGE ? BEFORE_CHANGE : 0;
    const dfbe_source source = dfbe_source_from(d->source, from);
    return fit_blindly(&d->canceller, &source, rows - from, 0);
}

static double power_left(const dfbe_canceller *c)
{
    double sum = 0;
    for (int i = 0; i < c->branches; i++)
        sum += dfbe_inner_product(c->residual.left[i], c->residual.left[i], c->residual.rows).re;
    return sum;
}

/* Whether the lines are the same in these rows. */
static bool lines_hold(dfbe_canceller *c, const dfbe_source *source, int rows)
{
    const dfbe_faults found = c->faults;
    take_samples(c, source, rows);
    const double before = power_left(c);
    const bool changed = dfbe_refine_lines(c, UPDATE_IF_CLEAR);
    c->faults = found;
    /* Each line that is fitted explains a row or two of noise. */
    return !changed ||
           power_left(c) > before * (1 - MISFIT - 1.5 * found.line_count / c->residual.rows);
}

/* Keeps as many of the lines as give the search the most evidence. Its present
 * results are those for the faults `before`, which are put back if that is best. */
static void weigh_lines(dfbe_demodulator *d, const dfbe_faults *before, bool has_mean)
{
    dfbe_faults *f = &d->canceller.faults;
    dfbe_search *s = &d->search;
    int fewest = dfbe_max(dfbe_min(before->line_count, f->line_count), 1), chosen = -1;
    double best = s->evidence;
    /* Symbols with a mean correlate with any DC, which passes for evidence. Their own line is
     * therefore taken off as well, and the fit to the pilots puts it back. */
    for (int i = 0; i < f->line_count && has_mean; i++)
        if (fabs(f->lines[i].frequency) <= s->reach) {
            fewest = dfbe_max(fewest, i + 1);
            best = -INFINITY;
        }
    for (; f->line_count >= fewest; f->line_count--) {
        dfbe_search_again(s);
        if (s->evidence > best) {
            best = s->evidence;
            chosen = f->line_count;
        }
    }
    if (chosen < 0)
        *f = *before;
    else
        f->line_count = chosen;
}

void dfbe_search_without_lines(dfbe_demodulator *d)
{
    dfbe_canceller *c = &d->canceller;
    dfbe_search *s = &d->search;
    int first = 0, run = 1;
    while (first < s->count && !dfbe_is_pilot(s->known, first))
        first++;
    if (first == s->count)
        return;
    while (first + run < s->count && dfbe_is_pilot(s->known, first + run))
        run++;
    /* At the earliest delay, the rows of the first known symbols hold none of the data after them.
     */
    const dfbe_source source = dfbe_source_from(s->source, s->first + s->spread + first);
    const int rows = dfbe_min(s->count - first + s->delays - 2 * s->spread, MOST_BLIND_ROWS);
    const dfbe_faults before = c->faults;
    if (!fit_blindly(c, &source, rows, DOMINANT))
        return;
    if (!lines_hold(c, &source, run)) {
        c->faults = before;
        if (!fit_blindly(c, &source, run, DOMINANT))
            return;
    }
    const bool has_mean = take_symbols(c, s->known + 2 * first, run) > LARGE_MEAN;
    if (dfbe_shows_line(c, DOMINANT / 2))
        weigh_lines(d, &before, has_mean);
    dfbe_search_again(s);
}
