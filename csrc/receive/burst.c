/* A frame goes through the demodulator from its first pilots to its end. Data that lies far before
 * them is reached by running backwards from there. A lone path behind a matched filter is decided
 * once more from its best sampling phase, and the better decisions are kept. */
#include "burst.h"

#include <stdlib.h>
#include <string.h>

#include "channel_log.h"

/* A frame with less doubt than this has nothing to gain from being decided again. */
#define NO_DOUBT 0.01

enum {
    /* With no length given, this many taps are used at most, out of the delays that the estimator
     * looks at. With one given, it looks so many delays further on each side. */
    MOST_FOUND_TAPS = 40,
    FOUND_BOUND = 56,
    SLIDE = 6,
    /* Data before the first pilot is in the first window if it leaves most of that to the pilots.
     */
    MOST_LEADING_DATA = WINDOW_HOP / 2,
    /* A frame has no latency to keep, so it starts from more pilots, which show slow fading and
     * weak taps before the first symbol is settled. */
    FIRST_WINDOW = 3 * WINDOW_HOP
};

struct dfbe_burst_receiver {
    dfbe_frame_plan plan;
    dfbe_engine settings;
    dfbe_demodulator all_phases;
    dfbe_demodulator *one_phase; /* with several samples per symbol */
    /* [hops + 1]: the mean squared error of the decisions kept, by their first symbol. */
    double *errors;
    int most_taps;
    int first_pilot;
    dfbe_resampler resampler; /* with several samples per symbol */

    /* The frame in hand. */
    dfbe_demodulator *demodulator;
    dfbe_burst *burst;
    double doubt;
    dfbe_channel_log log;
    int64_t origin; /* the sample that rows count from, on the clock as it is at symbol 0 */
    const dfbe_passage *rest; /* as the demodulator moves it along */
    int below;                /* results are wanted for the symbols before this one */
};

static int spread_of(const dfbe_frame_plan *plan)
{
    return plan->config.channel_length ? plan->config.channel_length - 1 : 2 * UNKNOWN_CORE;
}

static dfbe_status open_demodulator(dfbe_burst_receiver *r, dfbe_demodulator *d, int phases,
                                    dfbe_error *error)
{
    const dfbe_frame_plan *plan = &r->plan;
    const int length = plan->config.channel_length,
              bound = length ? r->most_taps + 2 * SLIDE : FOUND_BOUND;
    const dfbe_estimator_config estimation = {.branches = phases * plan->config.branches,
                                              .antennas = plan->config.branches,
                                              .bound = bound,
                                              .most_taps = r->most_taps,
                                              .least_taps = dfbe_max(length, 1),
                                              .most_rows =
                                                  dfbe_min(plan->count, FIRST_WINDOW) + bound,
                                              .doppler = plan->doppler,
                                              .scrambled = plan->scrambler != NULL};
    const dfbe_status status =
        dfbe_demodulator_open(d, &r->settings, estimation, plan->max_cfo,
                              dfbe_max(plan->slack + 2 * spread_of(plan) + 1, bound), error);
    d->given_length = length;
    return status;
}

static dfbe_status open_receiver(dfbe_burst_receiver *r, dfbe_error *error)
{
    const dfbe_frame_plan *plan = &r->plan;
    const int length = plan->config.channel_length;
    dfbe_config config = plan->config;
    config.channel_length = dfbe_max(length, 1);
    dfbe_status status = dfbe_engine_describe(&r->settings, &config, error);
    if (status)
        return status;
    r->most_taps = length ? length : dfbe_affordable_taps(&r->settings, MOST_FOUND_TAPS);
    while (!dfbe_is_pilot(plan->known, r->first_pilot))
        r->first_pilot++;
    if ((status = dfbe_resampler_init(&r->resampler, config.isa, error)))
        return status;
    r->errors =
        dfbe_allocate(&r->settings, (size_t)plan->count / WINDOW_HOP + 2, sizeof *r->errors);
    if (plan->sps > 1) {
        dfbe_design_row_filter(&r->resampler, &r->settings.memory, plan->sps, plan->sps);
        r->one_phase = dfbe_arena_zeros(&r->settings.memory, 1, sizeof *r->one_phase);
    }
    if (r->settings.memory.out_of_memory)
        return dfbe_fail(error, DFBE_ERROR_MEMORY, "no memory for a receiver");
    status = open_demodulator(r, &r->all_phases, plan->sps, error);
    return status || !r->one_phase ? status : open_demodulator(r, r->one_phase, 1, error);
}

dfbe_status dfbe_burst_receiver_create(const dfbe_frame_plan *plan, dfbe_burst_receiver **receiver,
                                       dfbe_error *error)
{
    dfbe_burst_receiver *r = *receiver = calloc(1, sizeof *r);
    if (!r)
        return dfbe_fail(error, DFBE_ERROR_MEMORY, "no memory for a receiver");
    r->plan = *plan;
    const dfbe_status status = open_receiver(r, error);
    if (status) {
        dfbe_burst_receiver_destroy(r);
        *receiver = NULL;
    }
    return status;
}

void dfbe_burst_receiver_destroy(dfbe_burst_receiver *r)
{
    if (!r)
        return;
    dfbe_log_clear(&r->log);
    dfbe_demodulator_close(&r->all_phases);
    if (r->one_phase)
        dfbe_demodulator_close(r->one_phase);
    dfbe_engine_close(&r->settings);
    free(r);
}

static dfbe_placement placement(const dfbe_burst_receiver *r, const dfbe_passage *p)
{
    return (dfbe_placement){(int)((p->known - r->plan.known) / 2), (int)p->source.row, p->step};
}

/* Whether a delivery is to be kept. A second run's is if it fits at least about as well: on the
 * same noise, the errors of equally good runs differ by a percent. */
static bool is_improvement(dfbe_burst_receiver *r, const dfbe_delivery *delivery,
                           dfbe_placement place)
{
    const dfbe_estimator *e = &r->demodulator->estimator;
    const int groups = dfbe_round_up(delivery->count, GROUP) / GROUP;
    const double error = dfbe_decision_error(e, 0, groups);
    double *kept = &r->errors[place.step > 0 ? 1 + place.symbol / WINDOW_HOP : 0];
    if (r->demodulator == r->one_phase && (error > 1.01 * *kept || !delivery->believed[groups / 2]))
        return false;
    r->doubt += dfbe_doubt(e, groups * GROUP);
    *kept = error;
    return true;
}

static void take_results(void *context, const dfbe_delivery *delivery)
{
    dfbe_burst_receiver *r = context;
    const dfbe_estimator *e = &r->demodulator->estimator;
    const dfbe_placement place = placement(r, r->rest);
    const int bits = r->settings.alphabet.bits;
    const float scale = (float)r->settings.alphabet.scale;
    if (!is_improvement(r, delivery, place))
        return;
    for (int i = 0, k = place.symbol; i < delivery->count; i++, k += place.step) {
        if (k >= r->below || !isnan(r->plan.known[2 * k]))
            continue;
        const size_t at = (size_t)r->plan.data_before[k];
        r->burst->indices[at] = delivery->decisions->indices[i];
        r->burst->soft[2 * at] = delivery->decisions->soft[2 * i] * scale;
        r->burst->soft[2 * at + 1] = delivery->decisions->soft[2 * i + 1] * scale;
        for (int bit = 0; bit < bits; bit++)
            r->burst->llr[at * (size_t)bits + (size_t)bit] = delivery->llr[i * bits + bit];
    }
    if (r->demodulator != r->one_phase)
        dfbe_log_window(&r->log, e, delivery, place, delivery->count == r->rest->symbols);
}

/* Runs from a symbol to one end of the frame. `source` starts at that symbol's first row. Returns
 * the row, counted from the origin, of the estimator's first delay for symbol 0. */
static int run_from(dfbe_burst_receiver *r, dfbe_source source, int symbol, int step, bool floating)
{
    dfbe_demodulator *d = r->demodulator;
    const dfbe_frame_plan *plan = &r->plan;
    const int symbols = step > 0 ? plan->count - symbol : symbol + 1;
    dfbe_passage rest = {.source = source,
                         .resampler = &r->resampler,
                         .known = plan->known + 2 * symbol,
                         .scrambler = plan->scrambler ? plan->scrambler + 2 * symbol : NULL,
                         .step = step,
                         .symbols = symbols,
                         .unsure_end = true};
    const dfbe_sink sink = {true, take_results, r};
    r->rest = &rest;
    for (; rest.symbols; floating = false) {
        const int window =
            floating && !d->search.fades ? FIRST_WINDOW : WINDOW_HOP + WINDOW_LOOKAHEAD;
        rest.rows = dfbe_min(rest.symbols, window) + d->estimator.config.bound;
        rest.count = rest.symbols > WINDOW_HOP + WINDOW_LOOKAHEAD ? WINDOW_HOP : rest.symbols;
        dfbe_demodulate_passage(d, &rest, floating, &sink);
    }
    const dfbe_placement end = placement(r, &rest);
    if (step < 0)
        r->origin = rest.source.origin + lround(rest.source.fraction) - rest.source.row * plan->sps;
    return end.row - end.symbol;
}

static void run_frame(dfbe_burst_receiver *r, dfbe_source source, int slack)
{
    dfbe_demodulator *d = r->demodulator;
    const dfbe_frame_plan *plan = &r->plan;
    const int start = r->first_pilot > MOST_LEADING_DATA ? r->first_pilot : 0;
    dfbe_search *search = &d->search;
    dfbe_demodulator_restart(d);
    search->spread = spread_of(plan);
    search->first = -search->spread;
    search->delays = slack + 2 * search->spread + 1;
    search->core = dfbe_search_core(d);
    search->expected = 0;
    dfbe_search_run(search, &source, plan->known, plan->count);
    r->below = plan->count;
    const int delay = run_from(r, dfbe_source_from(source, start), start, 1, true);
    if (!start)
        return;
    int pilot = dfbe_min(start + WINDOW_LOOKAHEAD, plan->count - 1);
    while (!dfbe_is_pilot(plan->known, pilot))
        pilot--;
    source = dfbe_source_from(source, pilot + delay + d->estimator.config.bound - 1);
    source.backwards = true;
    dfbe_demodulator_restart(d);
    r->below = start;
    run_from(r, source, pilot, -1, false);
}

/* Behind a matched filter, a phase that is timed well for a lone path holds all there is to know,
 * and the others only add taps to estimate. Such a path's peak has about 1 / sps of the energy. One
 * phase cannot follow a clock. */
static void try_one_phase(dfbe_burst_receiver *r, dfbe_source source)
{
    const dfbe_demodulator *first = &r->all_phases;
    const int slack = dfbe_min(2, r->plan.slack);
    if (!r->one_phase || r->doubt < NO_DOUBT || first->detector.whitening.order < 0 ||
        first->clock.engaged || r->log.peak_share * r->plan.sps < 0.8)
        return;
    source.origin = r->burst->start - slack / 2 * r->plan.sps;
    r->demodulator = r->one_phase;
    run_frame(r, source, slack);
}

dfbe_status dfbe_receive_burst(dfbe_burst_receiver *r, const void *samples,
                               dfbe_precision precision, int64_t count, int64_t first, int64_t last,
                               dfbe_burst *burst, dfbe_error *error)
{
    const dfbe_frame_plan *plan = &r->plan;
    const int length = plan->config.channel_length,
              slack = dfbe_clamp((last - first) / plan->sps, 0, plan->slack);
    dfbe_source source = {.samples = samples,
                          .precision = precision,
                          .count = count,
                          .antennas = plan->config.branches,
                          .sps = plan->sps,
                          .origin = first,
                          .nominal = plan->sps};
    dfbe_log_clear(&r->log);
    r->burst = burst;
    r->origin = first;
    r->doubt = 0;
    r->demodulator = &r->all_phases;
    memset(r->errors, 0, ((size_t)plan->count / WINDOW_HOP + 2) * sizeof *r->errors);
    run_frame(r, source, slack);
    if (!r->log.memory.out_of_memory)
        dfbe_log_sum_up(&r->log, length, plan->sps, burst);
    if (r->log.memory.out_of_memory)
        return dfbe_fail(error, DFBE_ERROR_MEMORY, "no memory for a burst's channel");
    burst->start += r->origin;
    burst->taps_start += r->origin;
    try_one_phase(r, source);
    return DFBE_OK;
}

void dfbe_burst_taps(const dfbe_burst_receiver *r, const dfbe_burst *burst, float *taps)
{
    dfbe_log_write_taps(&r->log, burst, r->plan.count + burst->length - 1,
                        1 / r->settings.alphabet.scale, taps);
}
