/* See sample_buffer.h. */
#include "sample_buffer.h"

#include <string.h>

#include "../sync/declicker.h"

/* Samples that the resampler reads on each side of an output. */
static int reach_of(const dfbe_sample_buffer *b) { return b->resampler.filter.taps / 2; }

static double spacing_of(const dfbe_source *s) { return s->nominal * (1 + s->clock_error); }

/* The samples that a run of rows can span, with the resampler's reach on one side. */
static int most_samples(const dfbe_sample_buffer *b, int rows)
{
    return b->source.resampler
               ? (int)(rows * b->source.nominal * (1 + MOST_CLOCK_ERROR)) + reach_of(b) + 2
               : rows;
}

dfbe_status dfbe_buffer_open(dfbe_sample_buffer *b, dfbe_engine *settings, int window,
                             dfbe_error *error)
{
    const dfbe_config *config = &settings->config;
    *b = (dfbe_sample_buffer){.source = {.precision = config->precision,
                                         .antennas = config->branches,
                                         .sps = 1,
                                         .nominal = config->sps},
                              .sample_size = settings->row_size[FIELD_SAMPLES],
                              .window = window};
    if (config->sps > 1) {
        const dfbe_status status = dfbe_resampler_init(&b->resampler, config->isa, error);
        if (status)
            return status;
        dfbe_design_row_filter(&b->resampler, &settings->memory, config->sps, PHASES);
        b->source.resampler = &b->resampler;
        b->source.sps = PHASES;
    }
    b->capacity = most_samples(b, KEPT_ROWS) + most_samples(b, window);
    b->source.samples = b->samples = dfbe_allocate(settings, (size_t)b->capacity, b->sample_size);
    return DFBE_OK;
}

void dfbe_buffer_clear(dfbe_sample_buffer *b)
{
    dfbe_source *s = &b->source;
    s->count = s->origin = 0;
    s->fraction = s->clock_error = 0;
    *s = dfbe_source_from(*s, s->resampler ? -LEAD : 0);
    s->time = 0;
}

size_t dfbe_buffer_latency(const dfbe_sample_buffer *b)
{
    return (size_t)most_samples(b, b->window - (b->source.resampler ? LEAD : 0)) - 1;
}

int dfbe_buffer_room(const dfbe_sample_buffer *b)
{
    const dfbe_source *s = &b->source;
    const int span =
        s->resampler ? (int)(s->fraction + b->window * spacing_of(s)) + reach_of(b) : b->window;
    return dfbe_max((int)(s->origin + span - s->count), 0);
}

void dfbe_buffer_append(dfbe_sample_buffer *b, const char *samples, int count)
{
    DFBE_ASSERT(b->source.count + count <= b->capacity);
    memcpy(b->samples + (size_t)b->source.count * b->sample_size, samples,
           (size_t)count * b->sample_size);
    b->source.count += count;
}

dfbe_source dfbe_buffer_source(dfbe_sample_buffer *b)
{
    const dfbe_source *s = &b->source;
    dfbe_mend_clicks(b->samples, s->precision, (int)s->count, s->antennas, s->nominal);
    return *s;
}

void dfbe_buffer_move(dfbe_sample_buffer *b, const dfbe_source *rest)
{
    dfbe_source *s = &b->source;
    *s = *rest;
    const int gone = dfbe_clamp(s->origin - most_samples(b, KEPT_ROWS), 0, (int)s->count);
    s->origin -= gone;
    s->count -= gone;
    memmove(b->samples, b->samples + (size_t)gone * b->sample_size,
            (size_t)s->count * b->sample_size);
}

int dfbe_buffer_rows(const dfbe_sample_buffer *b)
{
    const dfbe_source *s = &b->source;
    /* A row that rounding puts a hair before the end is not one. */
    return (int)ceil(((double)(s->count - s->origin) - s->fraction) / spacing_of(s) - 1e-6);
}

size_t dfbe_buffer_most_rows(const dfbe_sample_buffer *b, size_t more)
{
    const dfbe_source *s = &b->source;
    const size_t samples = (size_t)(s->count - s->origin) + more;
    return s->resampler ? (size_t)((double)samples / (s->nominal * (1 - MOST_CLOCK_ERROR))) + 1
                        : samples;
}

int dfbe_buffer_archive(dfbe_sample_buffer *b, int *held, dfbe_archive *a)
{
    dfbe_source *s = &b->source;
    const int earliest = s->resampler ? (int)floor(-LEAD * s->nominal) : 0;
    int origin = (int)s->origin;
    origin =
        a->version < 3 ? 0 : dfbe_archive_int(a, &origin, earliest, most_samples(b, KEPT_ROWS));
    *held = (int)(s->count - s->origin);
    *held = dfbe_archive_int(a, held, dfbe_max(-origin, 0), most_samples(b, b->window) - 1);
    if (s->resampler) {
        dfbe_archive_real(a, &s->fraction, 0, 1);
        dfbe_archive_real(a, &s->clock_error, -MOST_CLOCK_ERROR, MOST_CLOCK_ERROR);
    }
    if (a->mode == READING) {
        s->origin = origin;
        s->count = origin + *held;
    }
    return origin + *held;
}
