/* The caller's samples, seen as rows: one for each symbol time, whose branches are its sampling
 * phases, each with all antennas. Rows are resampled as they are read, and never stored. */
#ifndef DFBE_SOURCE_H
#define DFBE_SOURCE_H

#include "../estimate/estimator.h"
#include "resampler.h"

typedef struct dfbe_source {
    const void *samples; /* complex [count][antennas], finite */
    dfbe_precision precision;
    int64_t count;
    int antennas;
    int sps;        /* sampling phases in a row */
    int64_t origin; /* the sample that row 0 starts at */
    bool backwards; /* later rows are earlier samples */

    /* Without a resampler, rows are whole samples. With one, row 0 starts `fraction` of a sample
     * after the origin, and rows are `nominal` (1 + `clock_error`) samples apart. */
    const dfbe_resampler *resampler;
    double fraction, nominal, clock_error;

    int64_t row; /* of row 0, counted forwards from where its owner began */
    double time; /* of row 0 from the canceller's time 0, in symbols of the nominal clock */
} dfbe_source;

/* Gives a resampler the filter for rows of so many phases, from `sps` samples per symbol. */
void dfbe_design_row_filter(dfbe_resampler *r, dfbe_arena *memory, double sps, int phases);

/* The symbols of the nominal clock from one row to the next. */
static inline double dfbe_row_time(const dfbe_source *s)
{
    return (s->backwards ? -1 : 1) * (1 + s->clock_error);
}

/* The same source, with its row `row` as row 0. */
static inline dfbe_source dfbe_source_from(dfbe_source s, int64_t row)
{
    const double time = (double)row * dfbe_row_time(&s);
    s.time += time;
    s.row += s.backwards ? -row : row;
    if (s.resampler) {
        const double position = s.fraction + time * s.nominal, whole = floor(position);
        s.origin += (int64_t)whole;
        s.fraction = position - whole;
    } else {
        s.origin += (s.backwards ? -row : row) * s.sps;
    }
    return s;
}

/* Of the first `rows` rows, those from *first to *end have all their samples. */
void dfbe_source_extent(const dfbe_source *s, int rows, int *first, int *end);

/* How many of the `most` rows before row 0 have. */
int dfbe_rows_before(const dfbe_source *s, int most);

/* Writes a branch's first `rows` rows over `unit`, with zeros for those that are missing. */
void dfbe_source_read(const dfbe_source *s, const dfbe_row_kernels *kernels, int branch,
                      double unit, int rows, planes to);

/* About the root mean square of a branch's first `rows` rows that exist; 0 if none does. */
double dfbe_source_level(const dfbe_source *s, int branch, int rows);

#endif
