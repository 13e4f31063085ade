/* "lmmse" and "zf": linear equalizers.
 *
 * Without a window this is the block solution. With one, each symbol has its own filter over
 * that many samples, centred on its path through the channel.
 */
#pragma once

#include "../kernels/demapper.h"
#include "../kernels/smoother.h"

typedef struct linear {
    smoother smoother;
    slicer slicer;
    demapper demapper;
    writer out;
    cvec *estimates; /* for ep: of every row, the history included */
    vec *sinrs;
} linear;

static void linear_allocate(dfbe_engine *engine)
{
    linear *m = engine->work = dfbe_allocate(engine, 1, sizeof *m);
    if (m) {
        smoother_init(&m->smoother, engine);
        slicer_init(&m->slicer, engine);
        demapper_init(&m->demapper, engine, &m->slicer);
        writer_init(&m->out, engine, engine->plan.segment + engine->plan.lookahead);
        m->estimates = allocate_per_row(engine, sizeof(cvec));
        m->sinrs = allocate_per_row(engine, sizeof(vec));
    }
}

/* How many of a filter's samples come after its symbol's first. */
static int filter_delay(const dfbe_config *config)
{
    return dfbe_min((config->window + config->channel_length - 2) / 2, config->window - 1);
}

static dfbe_status linear_prepare(dfbe_engine *engine, dfbe_error *error)
{
    (void)error;
    const dfbe_config *config = &engine->config;
    const int length = config->channel_length, delay = filter_delay(config);
    if (config->window)
        engine->plan =
            (dfbe_plan){config->window - delay + length - 2, 64, delay + length - 1, false};
    else
        engine->plan = plan_whole_frames(engine, plan_margins(dfbe_min(16 * length, 1024)),
                                         dfbe_max(2048, 65536 / length));
    linear_allocate(engine);
    return DFBE_OK;
}

/* Loads the queued jobs, with the mean and variance that the caller's priors give each symbol. */
static span linear_load(linear *m, const dfbe_engine *engine)
{
    const span whole = smoother_load(&m->smoother);
    demapper_observe(&m->demapper, c_zero(), v_zero());
    for (int k = whole.first; k < whole.end && engine->priors; k++) {
        prior *p = &m->smoother.tile.priors[k];
        demapper_use_priors(&m->demapper, engine, k, NULL);
        const prior given = symbol_moments(&m->demapper);
        const mask data = v_lt(v_zero(), p->variance);
        p->mean = c_select(data, given.mean, p->mean);
        /* No variance at all would mark the symbol as known, and silence its output. */
        p->variance = v_select(data, v_max(given.variance, v_set((real)BY_PRECISION(1e-12, 1e-30))),
                               v_zero());
    }
    return whole;
}

/* Decides from the soft estimates and the priors, and writes the outputs. */
static void linear_finish(linear *m, const dfbe_engine *engine)
{
    for (int k = 0, count = longest_job(engine); k < count; k++) {
        m->out.cell[k] = slice(&m->slicer, m->out.soft[k]).cell;
        if (engine->priors) {
            vec least;
            demapper_use_priors(&m->demapper, engine, k, NULL);
            demapper_observe(&m->demapper, m->out.soft[k], m->out.sinr[k]);
            m->out.cell[k] = v_select(v_lt(v_zero(), m->smoother.tile.priors[k].variance),
                                      likeliest_cell(&m->demapper, &least), m->out.cell[k]);
        }
    }
    demap_estimates(&m->demapper, &m->out, engine);
    write_outputs(&m->out, engine);
}

static void linear_run(dfbe_engine *engine, bool zero_forcing, int window)
{
    linear *m = engine->work;
    smoother *s = &m->smoother;
    const span whole = linear_load(m, engine);
    if (zero_forcing)
        flatten_priors(&s->tile, &s->in);
    if (!window)
        smooth(s, whole, m->out.soft, m->out.sinr);
    for (int k = 0; k < whole.end_wanted && window; k++) {
        const int sample = k + filter_delay(&engine->config) + 1 - window;
        const span filter = {dfbe_max(sample + 1 - engine->config.channel_length, whole.first),
                             sample, dfbe_min(sample + window, whole.end), k, k + 1};
        smooth(s, filter, m->out.soft, m->out.sinr);
    }
    linear_finish(m, engine);
}

static void lmmse_run(dfbe_engine *engine) { linear_run(engine, false, engine->config.window); }
static void zf_run(dfbe_engine *engine) { linear_run(engine, true, engine->config.window); }
