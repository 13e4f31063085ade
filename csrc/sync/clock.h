/* Symbol timing recovery for rows with several sampling phases.
 *
 * Taps at a fraction of a symbol apart take up any fixed delay, so the clock shows only in how they
 * slide. The slide from one stretch of rows to the next is their change projected on their
 * derivative, which is the maximum-likelihood timing error detector (Meyr, Moeneclaey and Fechtel,
 * Digital Communication Receivers, 1998). In fading those slides add up to a random walk, so the
 * centroid of the taps' power is measured too: it is rough, but does not wander off. A Kalman
 * filter follows the delay, the clock's error and its sway, and steers the spacing of the rows so
 * that the taps stand still.
 */
#ifndef DFBE_CLOCK_H
#define DFBE_CLOCK_H

#include "source.h"

/* The most that the spacing of the rows differs from nominal. */
#define MOST_CLOCK_ERROR 5e-3

enum {
    CLOCK_DELAY, /* of the signal, in symbols */
    CLOCK_ERROR, /* the share by which symbols are longer than nominal */
    CLOCK_SWAY,  /* its change in a row */
    /* What the two measurements show beside the delay. */
    SLIDE_BIAS,
    CENTROID_BIAS,
    CLOCK_STATES
};

/* The mean taps over a stretch of rows. */
typedef struct dfbe_response {
    int first, length;
    double time;  /* of the stretch's middle, from row 0 */
    double noise; /* the variance of each value, for a total power of 1 */
    cplx *values; /* [antennas][length * phases], in the order of their delays */
} dfbe_response;

typedef struct dfbe_clock {
    int antennas, phases;

    double state[CLOCK_STATES]; /* as of `last` */
    double covariance[CLOCK_STATES][CLOCK_STATES];
    double agility; /* the variance that the sway gains in a row */
    double fading;  /* the recent variance that changes of shape add to a slide */
    double slide;   /* the delay as measured */
    double applied; /* the error that the rows are spaced for */
    bool engaged;   /* whether any has been found */
    bool has_last;
    dfbe_response last;

    /* Scratch. */
    dfbe_response next;
    cplx *mean, *change;
} dfbe_clock;

/* Takes its memory from the estimator's. With one sampling phase it does nothing. */
void dfbe_clock_init(dfbe_clock *c, dfbe_estimator *e);
void dfbe_clock_reset(dfbe_clock *c);
/* Forgets the taps, as when they are lost or learned anew. */
void dfbe_clock_interrupt(dfbe_clock *c);

/* Learns from the estimator's first `rows` rows, which have been compared. */
void dfbe_clock_measure(dfbe_clock *c, dfbe_estimator *e, const dfbe_source *source, int rows);
/* After a first window of so many rows. Returns true, with the rows spaced anew, if its taps slid
 * so far that it should be read again. */
bool dfbe_clock_restarts(dfbe_clock *c, int rows);
/* Makes row `rows` row 0, and spaces the rows after it. */
void dfbe_clock_advance(dfbe_clock *c, int rows);

void dfbe_clock_archive(dfbe_clock *c, const dfbe_estimator_config *config, dfbe_archive *archive);

#endif
