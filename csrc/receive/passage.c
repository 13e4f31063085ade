/* Cuts a window from a passage: how many rows it has, and its samples and known symbols. */
#include "demodulator.h"

#include <string.h>

/* Doppler cycles in a window: those that a basis has room for, if the Doppler then rises by half.
 */
#define WINDOW_CYCLES 10.5
/* Of these, the look-ahead's: a fit gains little from rows that are further away, once
 * there are enough to judge the lock by. */
#define LOOKAHEAD_CYCLES 0.6

enum { ENOUGH_PILOTS = 8 }; /* in three groups: a sixth of the symbols */

/* The rows that the last symbol settled needs after it. */
static int least_lookahead(const dfbe_estimator *e)
{
    const double cycles = lesser(LOOKAHEAD_CYCLES / e->model.doppler, e->config.most_rows);
    return e->model.first + dfbe_max(dfbe_max((int)cycles, STRETCH * GROUP), 6 * e->model.length);
}

/* Close pilots in little noise need only reach the run after the next. */
static int lookahead_among_pilots(const dfbe_estimator *e)
{
    const double rows = lesser(LOOKAHEAD_CYCLES / 2.5 / e->model.doppler, e->config.most_rows);
    return e->model.first + dfbe_max((int)greater(rows, 2 * e->pilot_period), 6 * e->model.length);
}

int dfbe_window_rows(const dfbe_estimator *e)
{
    const int rows = (int)lesser(WINDOW_CYCLES / e->model.doppler, e->config.most_rows);
    return dfbe_round_up(
        dfbe_min(dfbe_max(rows, least_lookahead(e) + 2 * GROUP), e->config.most_rows), GROUP);
}

int dfbe_settled_rows(const dfbe_estimator *e)
{
    return dfbe_max((e->rows - least_lookahead(e)) / GROUP, 1) * GROUP;
}

/* Copies `count` symbols, and gives those after them up to `rows` the value `fill`. */
static void copy_symbols(float *to, const float *from, int step, int count, int rows, float fill)
{
    if (step > 0)
        memcpy(to, from, 2 * (size_t)count * sizeof *to);
    for (int k = 0; k < count && step < 0; k++)
        memcpy(to + 2 * k, from - 2 * k, 2 * sizeof *to);
    for (int k = count; k < rows; k++) {
        to[2 * k] = fill;
        to[2 * k + 1] = 0;
    }
}

static inline int count_pilots(const float *known, int count)
{
    int pilots = 0;
    NO_UNROLL for (int k = 0; k < count; k++) pilots += dfbe_is_pilot(known, k);
    return pilots;
}

static void find_pilots(dfbe_demodulator *d, int symbols, int rows)
{
    const float *known = d->estimator.soft.known;
    const int groups = rows / GROUP;
    int *distance = d->distance, before = 0, here = 0;
    d->first_pilot = rows;
    for (d->known_end = symbols; d->known_end > 0 && isnan(known[2 * d->known_end - 2]);)
        d->known_end--;
    for (int group = 0; group <= groups; group++) {
        const int left = symbols - group * GROUP;
        const int pilots = left >= GROUP ? count_pilots(known + 2 * group * GROUP, GROUP)
                                         : count_pilots(known + 2 * group * GROUP, left);
        for (int k = group * GROUP; pilots && d->first_pilot == rows; k++)
            d->first_pilot = dfbe_is_pilot(known, k) ? k : rows;
        if (group)
            distance[group - 1] = before + here + pilots >= ENOUGH_PILOTS ? 0
                                  : group > 1                             ? distance[group - 2] + 1
                                                                          : groups;
        before = here;
        here = pilots;
    }
    for (int group = groups - 2; group >= 0; group--)
        distance[group] = dfbe_min(distance[group], distance[group + 1] + 1);
}

/* Whether data follow a pilot. Without a branch, a loop over this becomes vectors. */
static inline int ends_run(const float *known, int k)
{
    return (int)dfbe_is_pilot(known, k) & (known[2 * k + 2] != known[2 * k + 2]);
}

static double pilot_period(const float *known, int from, int to)
{
    const bool at_end = from < to && dfbe_is_pilot(known, to - 1);
    int runs = at_end, first = from, last = to - 1;
    for (int k = from; k < to - 1; k++)
        runs += ends_run(known, k);
    if (runs < 2)
        return 0;
    while (!ends_run(known, first))
        first++;
    if (!at_end)
        do
            last--;
        while (!ends_run(known, last));
    return (last - first) / (runs - 1.0);
}

static void load_symbols(dfbe_demodulator *d, const dfbe_passage *p, int rows)
{
    dfbe_soft_symbols *soft = &d->estimator.soft;
    const int symbols = dfbe_min(p->symbols, rows);
    if (p->known) {
        copy_symbols(soft->known, p->known, p->step, symbols, rows, 0);
    } else {
        memset(soft->known, 0xff, 2 * (size_t)symbols * sizeof(float)); /* NaN */
        memset(soft->known + 2 * symbols, 0, 2 * (size_t)(rows - symbols) * sizeof(float));
    }
    if (p->scrambler) {
        copy_symbols(soft->scrambler - 2 * d->estimator.margin, NULL, 0, 0, d->estimator.margin, 1);
        copy_symbols(soft->scrambler, p->scrambler, p->step, symbols, rows, 1);
    }
    find_pilots(d, p->known ? symbols : 0, rows);
    d->estimator.pilot_period = pilot_period(soft->known, d->first_pilot, d->known_end);
}

static int available_rows(const dfbe_demodulator *d, const dfbe_passage *p)
{
    return dfbe_round_up(dfbe_min(p->rows, d->estimator.config.most_rows), GROUP);
}

int dfbe_load_all_symbols(dfbe_demodulator *d, const dfbe_passage *p)
{
    load_symbols(d, p, available_rows(d, p));
    return available_rows(d, p);
}

void dfbe_load_window(dfbe_demodulator *d, const dfbe_passage *p)
{
    dfbe_estimator *e = &d->estimator;
    const int available = available_rows(d, p), most = dfbe_window_rows(e);
    /* Without pilots, rows beyond those that are ever decided say nothing. */
    const int ahead =
        dfbe_min(least_lookahead(e),
                 p->known ? available : e->model.first + 6 * e->model.length + STRETCH * GROUP);
    int rows = dfbe_min(dfbe_min(available, most), dfbe_round_up(p->count + ahead, GROUP));
    int first, end;
    load_symbols(d, p, rows);
    const bool is_cut_short = rows < dfbe_min(available, p->count + ahead);
    if (d->stage == STAGE_TRACKING && dfbe_pilots_are_close(e) && !dfbe_is_noisy(e))
        rows = dfbe_min(rows, dfbe_round_up(p->count + lookahead_among_pilots(e), GROUP));
    dfbe_source_extent(&p->source, dfbe_min(rows, p->rows), &first, &end);
    dfbe_read_window(d, &p->source, rows);
    e->past_rows = dfbe_rows_before(&p->source, PAST_ROWS);
    dfbe_window_start(e, rows, first, end, p->symbols);
    d->count = is_cut_short ? dfbe_min(p->count, dfbe_settled_rows(e)) : p->count;
}
