/* A stream that learns its channel. It holds rows back until they make a window and its
 * look-ahead. Windows start at fixed rows, so the caller's block sizes cannot matter. */
#include "training.h"

#include <string.h>

#include "../simd/platform.h"

#define WIDEST_OFFSET 0.02 /* of the carrier that is searched for, in cycles per symbol */

static dfbe_status open_demodulator(dfbe_trained_stream *s, dfbe_error *error)
{
    const dfbe_config *config = &s->settings.config;
    const int bound = config->channel_length, hop = dfbe_hop_for(bound);
    /* A long channel, or a long window of the caller's, needs more than the usual look-ahead. */
    s->lookahead = dfbe_max(WINDOW_LOOKAHEAD, dfbe_max(6 * bound, config->window + bound));
    /* A pulse's tails and the clock's play add to a given length. */
    const bool resamples = config->sps > 1;
    const int wanted = s->given_length ? dfbe_min(s->given_length + 2 * LEAD, bound) : bound;
    const dfbe_estimator_config estimation = {
        .branches = config->branches * (resamples ? PHASES : 1),
        .antennas = config->branches,
        .bound = bound,
        .most_taps = dfbe_max(dfbe_affordable_taps(&s->settings, wanted), s->given_length),
        .least_taps = 1,
        .most_rows = hop + s->lookahead,
        .doppler = config->doppler > 0 ? config->doppler : FASTEST_DOPPLER};
    const dfbe_status status = dfbe_demodulator_open(&s->demodulator, &s->settings, estimation,
                                                     WIDEST_OFFSET, bound, error);
    s->demodulator.given_length = resamples ? 0 : s->given_length;
    return status;
}

static int window_of(const dfbe_trained_stream *s) { return s->demodulator.hop + s->lookahead; }

/* The rows before the first sample, by which every symbol arrives later. */
static int lead_of(const dfbe_trained_stream *s) { return s->settings.config.sps > 1 ? LEAD : 0; }

dfbe_status dfbe_trained_open(dfbe_trained_stream *s, const dfbe_config *config, dfbe_error *error)
{
    dfbe_engine *settings = &s->settings;
    dfbe_status status;
    if ((status = dfbe_trained_configure(s, config, error)) ||
        (status = open_demodulator(s, error)) ||
        (status = dfbe_buffer_open(&s->buffer, settings, window_of(s), error)))
        return status;
    const size_t rows = (size_t)window_of(s), phases = (size_t)s->buffer.source.sps,
                 reals = 2 * (size_t)settings->alphabet.size;
    s->known = dfbe_allocate(settings, rows, settings->row_size[FIELD_KNOWN]);
    s->scaled = dfbe_allocate(settings, rows, 2 * sizeof(float));
    s->taps = dfbe_allocate(settings, phases * (size_t)settings->config.channel_length,
                            settings->row_size[FIELD_SAMPLES]);
    s->noise_var = dfbe_allocate(settings, phases, settings->row_size[FIELD_NOISE]);
    s->points = dfbe_allocate(settings, reals, sizeof(float));
    if (settings->memory.out_of_memory)
        return dfbe_fail(error, DFBE_ERROR_MEMORY, "no memory for a stream's buffers");
    for (size_t i = 0; i < reals; i++)
        s->points[i] = (float)settings->config.points[i];
    dfbe_trained_reset(s);
    return DFBE_OK;
}

void dfbe_trained_close(dfbe_trained_stream *s)
{
    dfbe_demodulator_close(&s->demodulator);
    dfbe_engine_close(&s->settings);
}

static void restart(dfbe_trained_stream *s)
{
    dfbe_buffer_clear(&s->buffer);
    s->held = s->known_end = 0;
    s->position = 0;
    dfbe_demodulator_restart(&s->demodulator);
}

void dfbe_trained_reset(dfbe_trained_stream *s)
{
    restart(s);
    s->has_report = false;
}

size_t dfbe_trained_latency(const dfbe_trained_stream *s)
{
    return dfbe_buffer_latency(&s->buffer);
}

size_t dfbe_trained_process_count(const dfbe_trained_stream *s, size_t count)
{
    const dfbe_plan plan = {0, s->demodulator.hop, s->lookahead, true};
    if (count < (size_t)dfbe_buffer_room(&s->buffer))
        return 0;
    return dfbe_decidable(&plan, dfbe_buffer_most_rows(&s->buffer, count));
}

static bool is_known(const dfbe_engine *settings, const void *symbols, size_t k)
{
    return !isnan(dfbe_real_at(settings, symbols, 2 * k)) &&
           !isnan(dfbe_real_at(settings, symbols, 2 * k + 1));
}

/* The training comes before the caller's known symbols, and those before the pilots. */
static void hold_known(dfbe_trained_stream *s, const char *given, int rows)
{
    const dfbe_engine *settings = &s->settings;
    const dfbe_config *config = &settings->config;
    const size_t size = settings->row_size[FIELD_KNOWN],
                 position = (size_t)s->position + (size_t)s->held;
    const size_t count = (size_t)rows;
    const size_t training = dfbe_min_size(
        config->training_count - dfbe_min_size(position, config->training_count), count);
    if (!given && !training && !config->pilots)
        return;
    char *to = s->known + (size_t)s->held * size;
    memset(s->known + (size_t)s->known_end * size, 0xff,
           (size_t)(s->held + rows - s->known_end) * size); /* NaN */
    if (training)
        memcpy(to, (const char *)config->training + position * size, training * size);
    for (size_t k = training, run; k < count && config->pilots; k += run) {
        const size_t phase = (position + k - config->training_count) % config->pilot_count;
        run = dfbe_min_size(config->pilot_count - phase, count - k);
        memcpy(to + k * size, (const char *)config->pilots + phase * size, run * size);
    }
    for (size_t k = training; k < count && given; k++)
        if (is_known(settings, given, k))
            memcpy(to + k * size, given + k * size, size);
    for (int k = s->held + rows; k > s->known_end; k--)
        if (is_known(settings, s->known, (size_t)k - 1))
            s->known_end = k;
}

void dfbe_trained_hold(dfbe_trained_stream *s, const char *samples, const char *known, int count)
{
    dfbe_buffer_append(&s->buffer, samples, count);
    if (s->settings.config.sps > 1)
        return;
    hold_known(s, known, count);
    s->held += count;
}

static void drop(dfbe_trained_stream *s, int rows)
{
    const dfbe_config *config = &s->settings.config;
    const size_t *size = s->settings.row_size;
    s->held = config->sps > 1 ? 0 : s->held - rows;
    s->known_end = dfbe_clamp(s->known_end - rows, 0, s->held);
    memmove(s->known, s->known + (size_t)rows * size[FIELD_KNOWN],
            (size_t)s->known_end * size[FIELD_KNOWN]);
    const double beyond = s->position + rows - (double)config->training_count;
    s->position = beyond < 0 ? s->position + rows
                             : (double)config->training_count +
                                   (config->pilots ? fmod(beyond, (double)config->pilot_count) : 0);
}

static void put_reals(const dfbe_engine *settings, void *to, size_t at, const float *values,
                      size_t count, double scale)
{
    if (to && settings->real_size == sizeof(float))
        for (size_t i = 0; i < count; i++)
            ((float *)to)[at + i] = values[i] * (float)scale;
    else if (to)
        for (size_t i = 0; i < count; i++)
            ((double *)to)[at + i] = values[i] * scale;
}

/* Symbols are `size` bytes each, which is a constant once this is inlined. */
static inline void put_symbols(const dfbe_trained_stream *s, const dfbe_delivery *delivery,
                               const void *points, size_t size)
{
    const dfbe_output *out = &s->settings.output;
    const size_t position = (size_t)delivery->position, at = (s->written + position) * size;
    const int32_t *indices = delivery->decisions->indices;
    const char *known = s->known + position * size;
    const float *scaled = s->scaled + 2 * position;
    const ptrdiff_t count = delivery->count,
                    known_end = dfbe_min(s->known_end - delivery->position, delivery->count);
    char *symbols = out->symbols ? (char *)out->symbols + at : NULL,
         *soft = out->soft ? (char *)out->soft + at : NULL;
    UNROLL for (size_t k = 0; symbols && k < (size_t)count; k++)
        memcpy(symbols + k * size, (const char *)points + (size_t)indices[k] * size, size);
    /* Known symbols come out exactly as they went in. */
    for (ptrdiff_t k = 0; k < known_end; k++) {
        if (isnan(scaled[2 * k]))
            continue;
        if (symbols)
            memcpy(symbols + (size_t)k * size, known + (size_t)k * size, size);
        if (soft)
            memcpy(soft + (size_t)k * size, known + (size_t)k * size, size);
    }
}

static void write_results(void *context, const dfbe_delivery *delivery)
{
    const dfbe_trained_stream *s = context;
    const dfbe_engine *settings = &s->settings;
    const dfbe_output *out = &settings->output;
    const int32_t *indices = delivery->decisions->indices;
    const size_t at = s->written + (size_t)delivery->position, count = (size_t)delivery->count;
    const size_t bits = (size_t)settings->alphabet.bits;
    if (out->indices)
        memcpy(out->indices + at, indices, count * sizeof *indices);
    for (size_t bit = 0; bit < bits && out->bits; bit++)
        for (size_t k = 0; k < count; k++)
            out->bits[(at + k) * bits + bit] = indices[k] >> (bits - 1 - bit) & 1;
    put_reals(settings, out->soft, 2 * at, delivery->decisions->soft, 2 * count,
              settings->alphabet.scale);
    put_reals(settings, out->sinr, at, delivery->decisions->sinr, count, 1);
    put_reals(settings, out->llr, at * bits, delivery->llr, count * bits, 1);
    if (settings->real_size == sizeof(float))
        put_symbols(s, delivery, s->points, 2 * sizeof(float));
    else
        put_symbols(s, delivery, settings->config.points, 2 * sizeof(double));
}

/* Gives the known symbols unit variance. Adding the other part times zero spreads a NaN to both. */
static void scale_known(dfbe_trained_stream *s)
{
    const double unscale = 1 / s->settings.alphabet.scale;
    const int count = 2 * s->known_end;
    float *restrict scaled = s->scaled;
    if (s->settings.real_size == sizeof(float)) {
        const float *known = (const float *)s->known;
        for (int i = 0; i < count; i += 2) {
            scaled[i] = known[i] * (float)unscale + 0 * known[i + 1];
            scaled[i + 1] = known[i + 1] * (float)unscale + 0 * known[i];
        }
    } else {
        const double *known = (const double *)s->known;
        for (int i = 0; i < count; i += 2) {
            scaled[i] = (float)(known[i] * unscale + 0 * known[i + 1]);
            scaled[i + 1] = (float)(known[i + 1] * unscale + 0 * known[i]);
        }
    }
    if (count)
        memset(scaled + count, 0xff, (size_t)(2 * s->held - count) * sizeof(float));
}

/* Settles and drops the first `count` of so many rows, of which the first `symbols` carry symbols.
 */
static void demodulate(dfbe_trained_stream *s, int count, int symbols, int rows)
{
    hold_known(s, NULL, rows - s->held);
    s->held = rows;
    scale_known(s);
    dfbe_passage passage = {.source = dfbe_buffer_source(&s->buffer),
                            .resampler = s->buffer.source.resampler,
                            .known = s->known_end ? s->scaled : NULL,
                            .step = 1,
                            .symbols = symbols,
                            .rows = rows,
                            .count = count};
    const dfbe_sink sink = {s->settings.output.llr != NULL, write_results, s};
    dfbe_demodulate_passage(&s->demodulator, &passage, false, &sink);
    s->written += (size_t)count;
    dfbe_buffer_move(&s->buffer, &passage.source);
    drop(s, count);
}

static void put_real(const dfbe_engine *settings, void *array, int index, double value)
{
    if (settings->real_size == sizeof(float))
        ((float *)array)[index] = (float)bounded(value, -3e38, 3e38);
    else
        ((double *)array)[index] = bounded(value, -1e308, 1e308);
}

void dfbe_trained_report(dfbe_trained_stream *s)
{
    const dfbe_engine *settings = &s->settings;
    const dfbe_snapshot *snapshot = &s->demodulator.snapshot;
    const dfbe_model *m = &snapshot->model;
    const int bound = settings->config.channel_length,
              branches = s->demodulator.estimator.config.branches;
    const cplx carrier = z_scale(z_phasor(TWO_PI * m->phase), 1 / settings->alphabet.scale);
    const double energy =
        1 + z_norm(z_make(settings->alphabet.mean[0], settings->alphabet.mean[1]));
    double snr = 0;
    memset(s->taps, 0, (size_t)(2 * branches * bound) * settings->real_size);
    for (int i = 0; i < branches; i++) {
        put_real(settings, s->noise_var, i, m->noise[i] * m->unit[i] * m->unit[i]);
        for (int l = 0, at = 2 * (i * bound + m->first); l < m->length; l++, at += 2) {
            const cplx tap = z_mul(snapshot->taps[i * m->length + l], carrier);
            put_real(settings, s->taps, at, tap.re * m->unit[i]);
            put_real(settings, s->taps, at + 1, tap.im * m->unit[i]);
            snr += z_norm(snapshot->taps[i * m->length + l]) * energy /
                   greater(m->noise[i], 1e-20) / branches;
        }
    }
    /* Without a lock the signal explains nothing, and so counts as noise too. */
    snr /= s->demodulator.locked ? 1 : 1 + snr;
    s->has_report = true;
    s->estimates.locked = s->demodulator.locked;
    s->estimates.snr_db = 10 * log10(bounded(snr, 1e-10, 1e20));
    s->estimates.cfo = m->frequency;
    s->estimates.clock_ppm = 1e6 / (1 + s->demodulator.clock.state[CLOCK_ERROR]) - 1e6;
}

dfbe_status dfbe_trained_process(dfbe_trained_stream *s, const dfbe_input *given,
                                 const dfbe_output *output, dfbe_error *error)
{
    dfbe_engine *settings = &s->settings;
    dfbe_field field[FIELD_COUNT];
    size_t frame_step[FIELD_COUNT];
    dfbe_input input;
    dfbe_status status;
    if ((status = dfbe_read_struct(&input, sizeof input, given, "input", error)) ||
        (status =
             dfbe_read_output(settings, output, dfbe_trained_process_count(s, input.count), error)))
        return status;
    if (input.taps || input.noise_var)
        return dfbe_fail(error, DFBE_ERROR_ARGUMENT,
                         "%s cannot be given along with training, from which it is learned",
                         input.taps ? "taps" : "noise_var");
    if (input.known && settings->config.sps > 1)
        return dfbe_fail(error, DFBE_ERROR_ARGUMENT,
                         "known has a value for each sample, and so needs sps=1: give the known "
                         "symbols as pilots, which may be as long as the stream");
    if (input.priors)
        return dfbe_fail(error, DFBE_ERROR_ARGUMENT, "priors are for whole frames, not streams");
    if ((status = dfbe_read_input(settings, &input, 1, field, frame_step, error)))
        return status;
    const int window = window_of(s);
    s->written = 0;
    for (size_t taken = 0; taken < input.count;) {
        const int room = dfbe_buffer_room(&s->buffer),
                  count = (int)dfbe_min_size(input.count - taken, (size_t)room);
        dfbe_trained_hold(s, dfbe_field_at(field[FIELD_SAMPLES], taken).data,
                          input.known ? dfbe_field_at(field[FIELD_KNOWN], taken).data : NULL,
                          count);
        taken += (size_t)count;
        if (count == room)
            demodulate(s, s->demodulator.hop, window, window);
    }
    if (s->written)
        dfbe_trained_report(s);
    return DFBE_OK;
}

/* The rows at the end that carry no new symbols. */
static int tail_rows(const dfbe_trained_stream *s, int guard)
{
    return lead_of(s) + (guard && s->buffer.source.count ? dfbe_max(s->given_length - 1, 0) : 0);
}

size_t dfbe_trained_flush_count(const dfbe_trained_stream *s, int guard)
{
    const int rows = dfbe_buffer_rows(&s->buffer);
    const int most = rows > window_of(s) ? (int)dfbe_buffer_most_rows(&s->buffer, 0) : rows;
    return (size_t)dfbe_max(most - tail_rows(s, guard), 0);
}

dfbe_status dfbe_trained_flush(dfbe_trained_stream *s, int guard, const dfbe_output *output,
                               dfbe_error *error)
{
    const int tail = tail_rows(s, guard), window = window_of(s);
    int rows = dfbe_buffer_rows(&s->buffer);
    if (guard && !s->given_length)
        return dfbe_fail(
            error, DFBE_ERROR_ARGUMENT,
            "a guard is channel_length - 1 samples long, but no channel_length was given");
    if (rows < tail)
        return dfbe_fail(error, DFBE_ERROR_ARGUMENT,
                         "the stream has %d %s, but its guard alone takes %d", rows - lead_of(s),
                         lead_of(s) ? "symbol times" : "samples", tail - lead_of(s));
    const dfbe_status status =
        dfbe_read_output(&s->settings, output, dfbe_trained_flush_count(s, guard), error);
    if (status)
        return status;
    s->written = 0;
    /* A whole window may be waiting for the last samples of the resampler's reach. */
    for (; rows > window; rows = dfbe_buffer_rows(&s->buffer))
        demodulate(s, s->demodulator.hop, window, window);
    if (rows > tail)
        demodulate(s, rows - tail, rows - tail, rows);
    if (s->written)
        dfbe_trained_report(s);
    restart(s);
    return DFBE_OK;
}
