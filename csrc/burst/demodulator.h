/* From the samples of one frame to its symbols, with no channel given. This interface is
 * private to the Python package. Data symbols have unit mean energy here. */
#ifndef DFBE_DEMODULATOR_H
#define DFBE_DEMODULATOR_H

#include "../include/dfbe.h"
#include "fit.h"

enum {
    BURST_MOST_TAPS = 64,
    BURST_MARGIN = BURST_MOST_TAPS, /* entries on each side of the frame in its arrays */
    BURST_REACH = 24                /* how far from the taps in hand others are looked for */
};

/* What stays the same from frame to frame. Arrays over symbols point at symbol 0. */
typedef struct dfbe_burst_plan {
    int count; /* symbols in the frame */
    int sps, antennas;
    int margin;    /* symbols to use before the earliest start and after the latest end */
    int length;    /* taps, or 0 to find them */
    int most_taps; /* that a search or a whitening filter may lead to */
    double max_cfo;
    const char *method;
    const double *points; /* complex */
    int point_count;
    const float *known;                        /* complex, NaN at data */
    const double *mean, *variance, *scrambler; /* before any decisions; see dfbe_fit */
    const int32_t *distance;                   /* from each symbol to the nearest pilot */
    int farthest;                              /* the greatest of those for a data symbol */
    const dfbe_basis *bases; /* the one for a given Doppler, or else a rising ladder */
    int basis_count;
} dfbe_burst_plan;

typedef struct dfbe_burst {
    dfbe_output output;        /* the caller's arrays, for every symbol of the frame */
    int64_t start, taps_start; /* sample indices */
    int length;
    float *taps; /* complex [count + length - 1][sps * antennas][length]; the caller frees it */
    double signal, noise; /* powers on one branch, the former for symbols of unit energy */
    double cfo;
} dfbe_burst;

/* Demodulates the frame whose strongest path starts from sample `first` to `last` of the finite
 * `samples`, complex [count][antennas]. Those outside the array count as missing. */
dfbe_status dfbe_demodulate(const dfbe_burst_plan *plan, const double *samples, int64_t count,
                            int64_t first, int64_t last, dfbe_burst *burst, dfbe_error *error);

#endif
