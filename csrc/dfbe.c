/* The public stream. It is given its taps (detect/stream.c), or learns them (receive/training.c).
 */
#include "fresh.h"

#include <stdlib.h>
#include <string.h>

#include "detect/stream.h"
#include "receive/training.h"

/* One of the two is NULL. */
struct dfbe_stream {
    dfbe_given_stream *given;
    dfbe_trained_stream *trained;
    size_t written;
};

dfbe_status dfbe_stream_create(const dfbe_config *given, dfbe_stream **result, dfbe_error *error)
{
    dfbe_config config;
    *result = NULL;
    dfbe_status status = dfbe_read_struct(&config, sizeof config, given, "config", error);
    if (status)
        return status;
    const bool trained = dfbe_has_training(&config);
    dfbe_stream *stream =
        calloc(1, sizeof *stream + (trained ? sizeof *stream->trained : sizeof *stream->given));
    if (!stream)
        return dfbe_fail(error, DFBE_ERROR_MEMORY, "no memory for a stream");
    if (trained)
        status = dfbe_trained_open(stream->trained = (void *)(stream + 1), &config, error);
    else
        status = dfbe_given_open(stream->given = (void *)(stream + 1), &config, error);
    if (status)
        dfbe_stream_destroy(stream);
    else
        *result = stream;
    return status;
}

void dfbe_stream_destroy(dfbe_stream *stream)
{
    if (stream && stream->trained)
        dfbe_trained_close(stream->trained);
    else if (stream)
        dfbe_engine_close(&stream->given->engine);
    free(stream);
}

/* Calls the function of that name for the kind of stream. */
#define CALL(stream, name, ...)                                                                    \
    ((stream)->trained ? dfbe_trained_##name((stream)->trained, __VA_ARGS__)                       \
                       : dfbe_given_##name((stream)->given, __VA_ARGS__))

void dfbe_stream_reset(dfbe_stream *stream)
{
    if (stream->trained)
        dfbe_trained_reset(stream->trained);
    else
        dfbe_given_reset(stream->given);
}

size_t dfbe_stream_latency(const dfbe_stream *stream)
{
    return stream->trained ? dfbe_trained_latency(stream->trained)
                           : dfbe_given_latency(stream->given);
}

size_t dfbe_stream_process_count(const dfbe_stream *stream, size_t count)
{
    return CALL(stream, process_count, count);
}

/* Notes what a call gave. With given taps, that was `expected`. */
static dfbe_status count_written(dfbe_stream *stream, size_t expected, dfbe_status status)
{
    if (!status)
        stream->written = stream->trained ? stream->trained->written : expected;
    return status;
}

size_t dfbe_stream_written(const dfbe_stream *stream) { return stream->written; }

static size_t expected_from(const dfbe_stream *stream, const dfbe_input *input)
{
    return stream->given && input && input->size > sizeof input->size
               ? dfbe_given_process_count(stream->given, input->count)
               : 0;
}

dfbe_status dfbe_stream_process(dfbe_stream *stream, const dfbe_input *input,
                                const dfbe_output *output, dfbe_error *error)
{
    const size_t expected = expected_from(stream, input);
    return count_written(stream, expected, CALL(stream, process, input, output, error));
}

dfbe_status dfbe_stream_process_fresh(dfbe_stream *stream, const dfbe_input *input,
                                      const dfbe_output *output, dfbe_error *error)
{
    if (stream->trained)
        return dfbe_stream_process(stream, input, output, error);
    const size_t expected = expected_from(stream, input);
    return count_written(stream, expected,
                         dfbe_given_process_fresh(stream->given, input, output, error));
}

size_t dfbe_stream_flush_count(const dfbe_stream *stream, int guard)
{
    return CALL(stream, flush_count, guard);
}

dfbe_status dfbe_stream_flush(dfbe_stream *stream, int guard, const dfbe_output *output,
                              dfbe_error *error)
{
    const size_t expected = dfbe_stream_flush_count(stream, guard);
    return count_written(stream, expected, CALL(stream, flush, guard, output, error));
}

static const dfbe_config *config_of(const dfbe_stream *stream)
{
    return stream->trained ? &stream->trained->settings.config : &stream->given->engine.config;
}

int dfbe_stream_channel_length(const dfbe_stream *stream)
{
    return config_of(stream)->channel_length;
}

const void *dfbe_stream_taps(const dfbe_stream *stream)
{
    if (stream->given)
        return dfbe_given_latest(stream->given, FIELD_TAPS);
    return stream->trained->has_report ? stream->trained->taps : NULL;
}

const void *dfbe_stream_noise_var(const dfbe_stream *stream)
{
    if (stream->given)
        return dfbe_given_latest(stream->given, FIELD_NOISE);
    return stream->trained->has_report ? stream->trained->noise_var : NULL;
}

dfbe_status dfbe_stream_estimates(const dfbe_stream *stream, dfbe_estimates *result,
                                  dfbe_error *error)
{
    dfbe_estimates estimates;
    const dfbe_status status =
        dfbe_read_struct(&estimates, sizeof estimates, result, "estimates", error);
    if (status)
        return status;
    if (stream->given)
        return dfbe_fail(error, DFBE_ERROR_ARGUMENT,
                         "a stream that is given its taps estimates nothing");
    const size_t size = estimates.size;
    estimates = stream->trained->has_report ? stream->trained->estimates
                                            : (dfbe_estimates){0, 0, NAN, NAN, NAN};
    estimates.size = size;
    memcpy(result, &estimates, size);
    return DFBE_OK;
}

size_t dfbe_stream_save(const dfbe_stream *stream, void *buffer, size_t capacity)
{
    return CALL(stream, save, buffer, capacity);
}

dfbe_status dfbe_stream_load(dfbe_stream *stream, const void *buffer, size_t size,
                             dfbe_error *error)
{
    return CALL(stream, load, buffer, size, error);
}

dfbe_status dfbe_stream_copy(const dfbe_stream *stream, dfbe_stream **copy, dfbe_error *error)
{
    const size_t size = dfbe_stream_save(stream, NULL, 0);
    void *state = malloc(size);
    *copy = NULL;
    if (!state)
        return dfbe_fail(error, DFBE_ERROR_MEMORY, "no memory to copy a stream");
    dfbe_stream_save(stream, state, size);
    dfbe_config config = *config_of(stream);
    if (stream->trained)
        config.channel_length = stream->trained->given_length;
    dfbe_status status = dfbe_stream_create(&config, copy, error);
    if (!status && (status = dfbe_stream_load(*copy, state, size, error))) {
        dfbe_stream_destroy(*copy);
        *copy = NULL;
    }
    free(state);
    return status;
}
