/* Whole frames. They are cut as a stream would be, and their jobs share the lanes. */
#include <limits.h>

#include "engine.h"

static void locate(void *source, size_t next, dfbe_job *job)
{
    const dfbe_field *field = source;
    for (int f = 0; f < FIELD_COUNT; f++)
        job->field[f] = dfbe_field_at(field[f], next);
}

static bool are_in_range(const dfbe_engine *engine, const dfbe_field *field,
                         const size_t *frame_step, size_t frames)
{
    for (int f = 0; f < FIELD_COUNT; f++)
        if (frame_step[f] && !dfbe_is_checked_late(engine, f, field[f]) &&
            dfbe_check_field(engine, f, field[f].data, frames * frame_step[f] / engine->row_size[f],
                             NULL))
            return false;
    return true;
}

static dfbe_status equalize(dfbe_engine *engine, const dfbe_input *input, size_t frames, int guard,
                            const dfbe_output *output, dfbe_error *error)
{
    if (engine->tracker)
        return dfbe_fail(error, DFBE_ERROR_ARGUMENT, "training needs a stream, not whole frames");
    const size_t guard_rows = guard ? (size_t)engine->config.channel_length - 1 : 0;
    if (input->count < guard_rows)
        return dfbe_fail(error, DFBE_ERROR_ARGUMENT,
                         "a frame has %zu samples, but its guard alone takes %zu", input->count,
                         guard_rows);
    const size_t symbols = input->count - guard_rows;
    dfbe_field field[FIELD_COUNT];
    size_t frame_step[FIELD_COUNT];
    dfbe_status status;
    /* Frames are checked a few at a time, so that they are read from memory only once. */
    const size_t group = 1 + 1024 / (input->count + 1);
    if ((status = dfbe_read_output(engine, output, frames * symbols, error)) ||
        (status = dfbe_read_priors(engine, input->priors, frames * symbols, error)) ||
        (status = dfbe_read_input(engine, input, symbols ? dfbe_min_size(frames, group) : frames,
                                  field, frame_step, error)) ||
        !symbols || !frames)
        return status;
    if (!input->taps || !input->noise_var)
        return dfbe_fail(error, DFBE_ERROR_ARGUMENT, "%s is NULL",
                         input->taps ? "noise_var" : "taps");

    const size_t tile =
        (size_t)engine->target->lanes *
        dfbe_min_size(input->count, (size_t)(engine->plan.segment + engine->plan.lookahead));
    for (int f = FIELD_SAMPLES; f <= FIELD_TAPS; f++)
        dfbe_preview_start(&engine->preview, f, field[f].data,
                           frame_step[f] || frames == 1 ? field[f].step : 0, tile);
    for (size_t frame = 0, checked = group; frame < frames; frame++) {
        if (frame == checked) {
            if (!are_in_range(engine, field, frame_step, dfbe_min_size(group, frames - frame)))
                return dfbe_read_input(engine, input, frames, field, frame_step, error);
            checked += group;
        }
        dfbe_cursor cursor = {.rows = input->count,
                              .output = frame * symbols,
                              .first = true,
                              .locate = locate,
                              .source = field};
        dfbe_schedule(engine, &cursor);
        dfbe_schedule_end(engine, &cursor, guard_rows);
        for (int f = 0; f < FIELD_COUNT; f++)
            field[f].data += frame_step[f];
    }
    dfbe_run_jobs(engine);
    return DFBE_OK;
}

dfbe_status dfbe_equalize_cut(const dfbe_config *config, const dfbe_input *given, size_t frames,
                              int guard, int segment, const dfbe_output *output, dfbe_error *error)
{
    dfbe_input input;
    dfbe_engine engine;
    dfbe_status status;
    if ((status = dfbe_read_struct(&input, sizeof input, given, "input", error)) ||
        (status = dfbe_engine_open(&engine, config, input.count, error)))
        return status;
    engine.plan.segment = dfbe_min(engine.plan.segment, segment);
    engine.checks_late = engine.method->features & CHECKS_LATE && frames &&
                         input.count >= (size_t)engine.config.channel_length;
    status = equalize(&engine, &input, frames, guard, output, error);
    if (engine.checks_late && (status || engine.refused)) {
        engine.checks_late = engine.refused = false;
        engine.job_count = 0;
        status = equalize(&engine, &input, frames, guard, output, error);
    }
    dfbe_engine_close(&engine);
    return status;
}

dfbe_status dfbe_equalize(const dfbe_config *config, const dfbe_input *input, size_t frames,
                          int guard, const dfbe_output *output, dfbe_error *error)
{
    return dfbe_equalize_cut(config, input, frames, guard, INT_MAX, output, error);
}
