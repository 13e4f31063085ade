/* A stream that is given no taps, and learns them from training symbols. */
#ifndef DFBE_TRAINING_H
#define DFBE_TRAINING_H

#include "sample_buffer.h"
#include "demodulator.h"

typedef struct dfbe_trained_stream {
    dfbe_engine settings; /* checks the calls, and owns the stream's memory */
    dfbe_demodulator demodulator;
    int given_length; /* the caller's channel_length, or 0 */
    int lookahead;
    float *points; /* in single precision, if the caller's is */

    dfbe_sample_buffer buffer;

    /* The known symbols of the rows held back, in the caller's precision. With several samples per
     * symbol they are laid out only while a window is demodulated. */
    int held;
    double position; /* of the first, less whole periods of the pilots after the training */
    char *known;     /* with the training and the pilots laid over them */
    int known_end;   /* rows from here on are data, whatever `known` holds */
    float *scaled;   /* scratch: the known symbols as the demodulator takes them */
    size_t written;  /* symbols, in the present call */

    /* What the caller is told, as of the last symbol returned. */
    bool has_report;
    dfbe_estimates estimates;
    char *taps, *noise_var;
} dfbe_trained_stream;

/* training.c: as the dfbe_stream functions of the same names. Even after a failure the stream must
 * be closed. */
dfbe_status dfbe_trained_open(dfbe_trained_stream *s, const dfbe_config *config, dfbe_error *error);
void dfbe_trained_close(dfbe_trained_stream *s);
void dfbe_trained_reset(dfbe_trained_stream *s);
size_t dfbe_trained_latency(const dfbe_trained_stream *s);
size_t dfbe_trained_process_count(const dfbe_trained_stream *s, size_t count);
dfbe_status dfbe_trained_process(dfbe_trained_stream *s, const dfbe_input *input,
                                 const dfbe_output *output, dfbe_error *error);
size_t dfbe_trained_flush_count(const dfbe_trained_stream *s, int guard);
dfbe_status dfbe_trained_flush(dfbe_trained_stream *s, int guard, const dfbe_output *output,
                               dfbe_error *error);
/* Appends samples to those held. `known` may be NULL. */
void dfbe_trained_hold(dfbe_trained_stream *s, const char *samples, const char *known, int count);
/* Brings what the caller is told up to date with the demodulator's snapshot. */
void dfbe_trained_report(dfbe_trained_stream *s);

/* training_settings.c */
/* Fills in s->settings, with a channel_length that suits the training if none is given. */
dfbe_status dfbe_trained_configure(dfbe_trained_stream *s, const dfbe_config *config,
                                   dfbe_error *error);

/* training_state.c */
size_t dfbe_trained_save(const dfbe_trained_stream *s, void *buffer, size_t capacity);
dfbe_status dfbe_trained_load(dfbe_trained_stream *s, const void *buffer, size_t size,
                              dfbe_error *error);

/* migration.c */
/* Continues from a state of format version 1. Returns false, with nothing changed, if it is
 * damaged or from other settings. */
bool dfbe_trained_load_version_1(dfbe_trained_stream *s, const char *buffer, size_t size);

/* Element `index` of an array of reals in the caller's precision. */
static inline double dfbe_real_at(const dfbe_engine *settings, const void *array, size_t index)
{
    return settings->real_size == sizeof(float) ? ((const float *)array)[index]
                                                : ((const double *)array)[index];
}

#endif
