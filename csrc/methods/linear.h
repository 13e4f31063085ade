/* "lmmse" and "zf": linear equalizers.
 *
 * Without a window this is the block solution. With one, each symbol has its own filter over
 * that many samples, centred on its path through the channel.
 */
#pragma once

#include "../kernels/slicer.h"
#include "../kernels/smoother.h"
#include "../kernels/writer.h"

typedef struct linear {
    smoother smoother;
    slicer slicer;
    writer out;
} linear;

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
    linear *m = engine->work = dfbe_allocate(engine, 1, sizeof *m);
    if (m) {
        smoother_init(&m->smoother, engine);
        slicer_init(&m->slicer, engine);
        writer_init(&m->out, engine, engine->plan.segment + engine->plan.lookahead);
    }
    return DFBE_OK;
}

static void linear_run(dfbe_engine *engine, bool zero_forcing)
{
    linear *m = engine->work;
    smoother *s = &m->smoother;
    const int window = engine->config.window, delay = filter_delay(&engine->config);
    const span whole = smoother_load(s);
    if (zero_forcing)
        flatten_priors(&s->tile, &s->in);
    if (!window)
        smooth(s, whole, m->out.soft, m->out.sinr);
    for (int k = 0; k < whole.end_wanted; k++) {
        if (window) {
            const int sample = k + delay + 1 - window;
            const span filter = {dfbe_max(sample + 1 - engine->config.channel_length, whole.first),
                                 sample, dfbe_min(sample + window, whole.end), k, k + 1};
            smooth(s, filter, m->out.soft, m->out.sinr);
        }
        m->out.cell[k] = slice(&m->slicer, m->out.soft[k]).cell;
    }
    write_outputs(&m->out, engine);
}

static void lmmse_run(dfbe_engine *engine) { linear_run(engine, false); }
static void zf_run(dfbe_engine *engine) { linear_run(engine, true); }
