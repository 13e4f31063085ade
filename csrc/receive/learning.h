/* What the passes over a window use to learn from their decisions. */
#ifndef DFBE_LEARNING_H
#define DFBE_LEARNING_H

#include "demodulator.h"

/* A fit stops when it could lower the residual by no more than this share of the noise. */
#define TOLERANCE 0.015

enum {
    REFIT_ROWS = 128, /* the taps are fitted at least this often */
    YOUNG = 1024      /* rows, within which the model is reviewed as its evidence doubles */
};

static inline int rows_after(const dfbe_estimator *e, int symbols)
{
    return dfbe_min(dfbe_round_up(symbols + e->model.first + e->model.length - 1, GROUP), e->rows);
}

/* The rows that say something of the taps. */
static inline int informative_rows(const dfbe_demodulator *d)
{
    const dfbe_estimator *e = &d->estimator;
    return dfbe_max(rows_after(e, dfbe_min(dfbe_max(d->high, d->known_end), e->symbols)), GROUP);
}

static inline void follow_gain(dfbe_estimator *e, int extent)
{
    dfbe_smooth_gain(e, extent);
    dfbe_window_compare(e, 0, extent);
}

/* Fits the rows before `extent`, of which those before `compared` have been compared already. The
 * tolerance is in nats. */
void dfbe_refit_from(dfbe_demodulator *d, int compared, int extent, double tolerance);

static inline void refit(dfbe_demodulator *d, int extent, double tolerance)
{
    dfbe_refit_from(d, 0, extent, tolerance);
}

/* Weighs other Dopplers, gains and spans of taps. Returns whether the model changed. */
bool dfbe_review_model(dfbe_demodulator *d, double tolerance);

#endif
