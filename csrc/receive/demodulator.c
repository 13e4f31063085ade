/* The loop over windows. Each is tracked, judged and delivered. Where the lock is lost, the window
 * is settled up to that symbol, and the next one starts there. */
#include "demodulator.h"

#include <stdlib.h>
#include <string.h>

#include "../simd/float_mode.h"
#include "../simd/platform.h"

/* The most that an LLR, or an SINR, says without a lock. */
#define UNLOCKED_CONFIDENCE 0.01f

enum {
    /* A start that failed at once is not tried again within so many symbols. */
    RETRY_GAP = 256,
    MOST_CLOCK_RESTARTS = 3 /* each leaves a tenth of the error, or less */
};

int dfbe_affordable_taps(const dfbe_engine *settings, int most)
{
    while (settings->method->features & USES_TRELLIS && most > 1 &&
           !dfbe_trellis_fits(settings->alphabet.size, most))
        most--;
    return most;
}

dfbe_status dfbe_demodulator_open(dfbe_demodulator *d, const dfbe_engine *settings,
                                  dfbe_estimator_config estimation, double reach, int most_delays,
                                  dfbe_error *error)
{
    dfbe_estimator *e = &d->estimator;
    const dfbe_config *given = &settings->config;
    memset(d, 0, sizeof *d);
    double *points = malloc(2 * (size_t)given->point_count * sizeof *points);
    if (!points)
        return dfbe_fail(error, DFBE_ERROR_MEMORY, "no memory for the constellation");
    for (int i = 0; i < 2 * given->point_count; i++)
        points[i] = given->points[i] / settings->alphabet.scale;
    /* Estimates are far coarser than single precision, so all is done in that. */
    const dfbe_config detection = {.size = sizeof detection,
                                   .points = estimation.points = points,
                                   .point_count = estimation.point_count = given->point_count,
                                   .method = given->method,
                                   .isa = estimation.isa = given->isa,
                                   .window = given->window,
                                   .survivors = given->survivors,
                                   .branches = estimation.branches};
    dfbe_status status = dfbe_estimator_open(e, &estimation, error);
    if (!status) {
        d->hop = dfbe_hop_for(estimation.bound);
        dfbe_search_init(&d->search, &e->memory, e->row_kernels, estimation.branches, most_delays,
                         reach, estimation.doppler);
        dfbe_canceller_init(&d->canceller, e, estimation.antennas);
        d->search.canceller = &d->canceller;
        d->search.centres = !estimation.scrambled && dfbe_has_mean(&e->points);
        dfbe_clock_init(&d->clock, e);
        dfbe_lock_init(&d->lock, e);
        dfbe_snapshot_init(&d->snapshot, e);
        d->distance =
            dfbe_arena_zeros(&e->memory, (size_t)estimation.most_rows / GROUP + 3, sizeof(int));
        d->earlier = dfbe_arena_take(&e->memory, (size_t)estimation.most_rows, sizeof(int32_t));
        status = dfbe_detector_open(&d->detector, e, &detection, error);
    }
    free(points);
    return status;
}

void dfbe_demodulator_close(dfbe_demodulator *d)
{
    dfbe_detector_close(&d->detector);
    dfbe_estimator_close(&d->estimator);
}

static void forget_past_symbols(dfbe_estimator *e)
{
    memset(e->soft.known - 2 * e->margin, 0, 2 * (size_t)e->margin * sizeof(float));
    e->foreign_before = true;
}

void dfbe_demodulator_restart(dfbe_demodulator *d)
{
    d->stage = STAGE_STARTING;
    d->has_snapshot = d->locked = d->difficult = d->tries_gain = false;
    dfbe_lock_restart(&d->lock, false);
    dfbe_clock_reset(&d->clock);
    dfbe_canceller_reset(&d->canceller);
    dfbe_detector_restart(&d->detector);
    d->reach = GROUP;
    d->review_gap = d->until_review = 1;
    d->outage = d->until_update = 0;
    forget_past_symbols(&d->estimator);
}

static void limit_confidence(float *values, int count)
{
    for (int i = 0; i < count; i++)
        values[i] = (float)bounded(values[i], -UNLOCKED_CONFIDENCE, UNLOCKED_CONFIDENCE);
}

/* The detector has allowed for the taps' error. But doubtful decisions also draw the fit towards
 * themselves and hide some of the noise, and noise that is not white may scatter the estimates more
 * than the detector expects. This undoes both. */
static float llr_trust(const dfbe_estimator *e, int groups)
{
    double variance = 0, scatter = 0, count = 1;
    for (const dfbe_decision_sums *sums = e->decisions; sums < e->decisions + groups; sums++) {
        variance += sums->variance;
        scatter += sums->error * sums->sinr / greater(sums->count, 1);
        count += sums->count;
    }
    return (float)(1 / (1 + 2 * lesser(variance / count, 0.25)) / greater(scatter / count, 1));
}

static void deliver(dfbe_demodulator *d, int position, int count, const dfbe_sink *sink)
{
    const dfbe_decisions *results =
        dfbe_detect_final(&d->detector, d->count, d->known_end, sink->wants_llr);
    const int bits = sink->wants_llr ? d->detector.tentative->alphabet.bits : 0;
    const int groups = dfbe_round_up(count, GROUP) / GROUP;
    const float trust = bits ? llr_trust(&d->estimator, groups) : 1;
    for (int i = 0; i < count * bits; i++)
        d->detector.llr[i] *= trust;
    for (int group = 0; group < groups; group++)
        if (!d->lock.believed[group]) {
            const int first = group * GROUP, size = dfbe_min(GROUP, count - first);
            limit_confidence(d->detector.llr + first * bits, size * bits);
            limit_confidence(results->sinr + first, size);
        }
    sink->deliver(sink->context,
                  &(dfbe_delivery){position, count, results, d->detector.llr, d->lock.believed});
}

/* Makes the decisions before symbol `count` the known symbols before the next window. */
static void keep_past_symbols(dfbe_demodulator *d, int count)
{
    dfbe_estimator *e = &d->estimator;
    for (int k = -e->margin; k < 0; k++) {
        const cplx symbol = dfbe_decided_symbol(&d->detector, k + count, true);
        e->soft.known[2 * k] = (float)symbol.re;
        e->soft.known[2 * k + 1] = (float)symbol.im;
    }
    e->foreign_before = false;
}

/* Returns how many symbols it settled. */
static int close_window(dfbe_demodulator *d, dfbe_verdict verdict, bool is_last)
{
    dfbe_estimator *e = &d->estimator;
    const int count = verdict.loss < 0 ? d->count : verdict.loss;
    if (count && !is_last)
        dfbe_settle(d, count, verdict.loss >= 0);
    dfbe_settle_canceller(d, count, verdict.loss >= 0);
    dfbe_detector_settle(&d->detector, count, verdict.loss >= 0);
    if (count || !d->has_snapshot) {
        dfbe_snapshot_take(&d->snapshot, e, count);
        d->lock.anchored &= count > 0;
        d->has_snapshot = true;
    }
    if (count) {
        keep_past_symbols(d, count);
        d->locked = d->lock.believed[(count - 1) / GROUP];
        d->outage = 0;
    }
    if (verdict.loss < 0) {
        d->stage = STAGE_TRACKING;
        if (!is_last)
            dfbe_advance(e, count);
    } else if (verdict.rotation != 0) {
        dfbe_snapshot_scale(&d->snapshot, e->config.branches, z_phasor(TWO_PI * verdict.rotation));
        forget_past_symbols(e);
        d->stage = STAGE_RESUMING;
    } else {
        d->stage = STAGE_SEARCHING;
        d->tries_gain = true;
    }
    return count;
}

static void space_rows(const dfbe_demodulator *d, dfbe_passage *p)
{
    if (!d->clock.engaged)
        return;
    p->source.resampler = p->resampler;
    p->source.clock_error = d->clock.applied;
}

static void measure_clock(dfbe_demodulator *d, const dfbe_passage *p, dfbe_verdict verdict)
{
    dfbe_clock_measure(&d->clock, &d->estimator, &p->source,
                       verdict.loss < 0 ? d->count : verdict.loss);
}

static dfbe_verdict start(dfbe_demodulator *d, dfbe_passage *rest, bool floating)
{
    dfbe_clock_interrupt(&d->clock);
    for (int restarts = 0;; restarts++, floating = false) {
        forget_past_symbols(&d->estimator);
        if (!floating)
            dfbe_search_window(d, rest, 0, dfbe_load_all_symbols(d, rest));
        const dfbe_verdict verdict = dfbe_acquire(d, rest, floating);
        measure_clock(d, rest, verdict);
        if (restarts == MOST_CLOCK_RESTARTS || !dfbe_clock_restarts(&d->clock, d->count))
            return verdict;
        space_rows(d, rest);
    }
}

static dfbe_verdict track_window(dfbe_demodulator *d, dfbe_passage *rest, bool floating)
{
    dfbe_estimator *e = &d->estimator;
    if (d->stage == STAGE_STARTING)
        return start(d, rest, floating);
    if (d->stage == STAGE_RESUMING) {
        dfbe_snapshot_restore(&d->snapshot, NULL, e);
        d->reach = 2 * GROUP;
        d->until_update = 0;
        d->review_gap = d->until_review = 1;
    }
    e->foreign_after = rest->unsure_end;
    dfbe_load_window(d, rest);
    dfbe_verdict verdict = dfbe_track(d, false, rest->unsure_end);
    if (verdict.loss < 0 && !verdict.has_clear && d->first_pilot < e->rows &&
        dfbe_pilots_are_absent(d, rest)) {
        verdict.loss = 0;
        dfbe_disbelieve(&d->lock, d->count);
    }
    measure_clock(d, rest, verdict);
    return verdict;
}

static void skip(dfbe_passage *p, int symbols)
{
    p->source = dfbe_source_from(p->source, symbols);
    p->known = p->known ? p->known + 2 * symbols * p->step : NULL;
    p->scrambler = p->scrambler ? p->scrambler + 2 * symbols * p->step : NULL;
    p->symbols -= symbols;
    p->rows -= symbols;
    p->count -= symbols;
}

void dfbe_demodulate_passage(dfbe_demodulator *d, dfbe_passage *rest, bool floating,
                             const dfbe_sink *sink)
{
    DFBE_ASSERT(rest->count <= rest->symbols && rest->count <= rest->rows &&
                rest->count <= d->estimator.config.most_rows);
    const uint64_t mode = get_float_mode();
    set_float_mode(KERNEL_FLOAT_MODE);
    d->wants_llr = sink->wants_llr;
    /* `failures` counts the windows in a row that were lost at their first symbol. */
    for (int position = 0, delivered = 0, failures = 0, count; rest->count; position += count) {
        if (d->stage == STAGE_SEARCHING) {
            count = dfbe_recover(d, rest, failures ? RETRY_GAP : 0);
            dfbe_disbelieve(&d->lock, count);
            /* What tracking made of these symbols is no worse. */
            if (count && position + count > delivered)
                deliver(d, position, count, sink);
            if (count) {
                forget_past_symbols(&d->estimator);
                dfbe_snapshot_advance(&d->snapshot, count);
                d->outage += count;
                d->locked = false;
            }
        } else {
            const bool was_tracking = d->stage == STAGE_TRACKING;
            dfbe_verdict verdict = track_window(d, rest, floating);
            deliver(d, position, d->count, sink);
            delivered = position + d->count;
            verdict.rotation *= !failures;
            count = close_window(d, verdict, verdict.loss < 0 && d->count == rest->symbols);
            failures += !count && !was_tracking;
            floating = false;
        }
        failures *= !count;
        skip(rest, count);
        dfbe_canceller_advance(&d->canceller, rest->source.time);
        rest->source.time = 0;
        dfbe_clock_advance(&d->clock, count);
        space_rows(d, rest);
    }
    set_float_mode(mode);
}

void dfbe_demodulator_archive(dfbe_demodulator *d, dfbe_archive *a)
{
    dfbe_estimator *e = &d->estimator;
    const int stage = dfbe_archive_int(a, &d->stage, 0, STAGE_COUNT - 1);
    dfbe_archive_flag(a, &d->locked);
    dfbe_archive_flag(a, &d->difficult);
    dfbe_archive_flag(a, &d->tries_gain);
    dfbe_archive_int(a, &d->reach, GROUP, 1 << 20);
    dfbe_archive_int(a, &d->until_update, 0, 1 << 10);
    dfbe_archive_int(a, &d->review_gap, 1, 1 << 10);
    dfbe_archive_int(a, &d->until_review, -(1 << 10), 1 << 10);
    dfbe_archive_real(a, &d->outage, 0, 1e20);
    dfbe_lock_archive(&d->lock, a);
    dfbe_archive_flag(a, &e->foreign_before);
    dfbe_archive_array(a, e->soft.known - 2 * e->config.bound, true, 2 * (size_t)e->config.bound,
                       1e6, false);
    if (dfbe_archive_flag(a, &d->has_snapshot))
        dfbe_snapshot_archive(&d->snapshot, &e->config, a);
    else
        a->damaged |= stage != STAGE_STARTING;
    if (stage == STAGE_TRACKING)
        dfbe_estimator_archive(e, a);
    if (a->version < 3)
        return;
    dfbe_clock_archive(&d->clock, &e->config, a);
    dfbe_canceller_archive(&d->canceller, a);
    dfbe_detector_archive(&d->detector, a);
}
