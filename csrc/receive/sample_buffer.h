/* The samples that a stream holds back, in the caller's precision, and the rows that they make. */
#ifndef DFBE_SAMPLE_BUFFER_H
#define DFBE_SAMPLE_BUFFER_H

#include "../detect/engine.h"
#include "../sync/clock.h"

enum {
    KEPT_ROWS = 2 * PAST_ROWS, /* before row 0, for filters */
    /* With several samples per symbol, rows have two phases, and start so many symbols before the
     * first sample: a pulse has precursors, and the clock needs room to move. */
    PHASES = 2,
    LEAD = 4
};

typedef struct dfbe_sample_buffer {
    dfbe_source source; /* from row 0 on */
    dfbe_resampler resampler;
    char *samples;
    size_t sample_size; /* with all antennas */
    int window;         /* rows */
    int capacity;       /* samples */
} dfbe_sample_buffer;

/* Takes its memory from the settings'. It holds up to a window of rows. */
dfbe_status dfbe_buffer_open(dfbe_sample_buffer *b, dfbe_engine *settings, int window,
                             dfbe_error *error);
void dfbe_buffer_clear(dfbe_sample_buffer *b);

/* The most samples that it holds without making a window, from the next symbol's own on. */
size_t dfbe_buffer_latency(const dfbe_sample_buffer *b);
/* How many samples it still needs to make a window. */
int dfbe_buffer_room(const dfbe_sample_buffer *b);
void dfbe_buffer_append(dfbe_sample_buffer *b, const char *samples, int count);
/* The rows, once any short clicks among their samples have been mended. */
dfbe_source dfbe_buffer_source(dfbe_sample_buffer *b);
/* Makes row 0 that of `rest`, which has been moved along from b->source. */
void dfbe_buffer_move(dfbe_sample_buffer *b, const dfbe_source *rest);

/* The rows that start within the samples; and the most that they can be with `more` samples. */
int dfbe_buffer_rows(const dfbe_sample_buffer *b);
size_t dfbe_buffer_most_rows(const dfbe_sample_buffer *b, size_t more);

/* Passes where the samples lie, but not their values. Returns how many there are, and gives those
 * from row 0 on. */
int dfbe_buffer_archive(dfbe_sample_buffer *b, int *held, dfbe_archive *archive);

#endif
