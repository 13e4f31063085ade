/* Noise that is correlated along the rows or across the branches: behind a receive filter, under a
 * narrow interferer, or common to antennas. It is modelled as a vector autoregression, whose
 * prediction-error filter makes it white (Whittle, Biometrika 50, 1963). A branch is predicted from
 * earlier rows and from the earlier branches of its own row, so sampling phases and antennas are
 * treated alike.
 *
 * The estimator never sees the filter. Only a detector's samples and taps go through it, so it can
 * change at any time.
 *
 *     whitening.c      the filter, from the estimator's residual
 *     whitened_rows.c  the samples and the taps behind it
 */
#ifndef DFBE_WHITENING_H
#define DFBE_WHITENING_H

#include "../estimate/estimator.h"

enum {
    /* In rows. This leaves a notch that costs a narrow interferer's victim about 0.4 dB. */
    LONGEST_WHITENING = 12,
    /* For each branch. Further ones gain next to nothing, even among 16 sampling phases. */
    MOST_TERMS = 16
};

/* So much of a branch, so many rows back, is added. */
typedef struct dfbe_term {
    int branch, lag;
    cplx weight;
} dfbe_term;

typedef struct dfbe_branch_filter {
    int count;
    dfbe_term terms[MOST_TERMS];
    double innovation; /* the power of the noise that it leaves */
} dfbe_branch_filter;

/* Sums of residual[i][n] conj(residual[j][n - lag]), as [lag][i][j]. */
typedef struct dfbe_covariance {
    cplx *sums;
    double rows;
} dfbe_covariance;

/* The filters and the covariances count each branch in deviations of its noise. */
typedef struct dfbe_whitening {
    dfbe_estimator *estimator;
    int most_lag;
    dfbe_covariance past, present; /* of earlier windows, and of this one */
    dfbe_branch_filter *filters;   /* [branches] */
    int order;                     /* their greatest lag, or -1 if the noise is white */
    double deviation[DFBE_MAX_BRANCHES];

    /* The rows behind the filter. Only what a detector needs is filled in. */
    dfbe_branch_rows branch[DFBE_MAX_BRANCHES];
    dfbe_tap_layout layout;

    /* Scratch. */
    planes masked[DFBE_MAX_BRANCHES];
    float *mask;
    double floor; /* the white noise that the design adds */
} dfbe_whitening;

/* whitening.c */
/* The statistics' cost grows with the square of the branches, and many phases need few rows. */
static inline int dfbe_most_lag(int branches)
{
    return dfbe_clamp(PAST_ROWS / branches, 2, LONGEST_WHITENING);
}

/* Takes memory from the estimator's, for whitened taps of up to `longest`. */
void dfbe_whitening_init(dfbe_whitening *w, dfbe_estimator *e, int longest);
void dfbe_whitening_reset(dfbe_whitening *w);
/* Designs the filter, with lags up to `most_lag`, for the remembered residual and for that of the
 * compared rows before `rows`. */
void dfbe_learn_whitening(dfbe_whitening *w, int rows, int most_lag);
/* The correlation of each branch with itself, in the mean, up to w->most_lag. */
void dfbe_mean_correlation(const dfbe_whitening *w, cplx *correlation);
/* Adds those rows to the remembered ones. */
void dfbe_remember_colour(dfbe_whitening *w);
/* Fits the filter to the units of a new window. */
void dfbe_resume_whitening(dfbe_whitening *w);
void dfbe_whitening_archive(dfbe_whitening *w, dfbe_archive *archive);

/* whitened_rows.c */
/* Filters a set of planes, one for each branch, into one branch's rows. */
void dfbe_filter_branch(const dfbe_whitening *w, int branch, const planes *inputs, int from, int to,
                        planes output);
/* Fills in w->branch for these rows, with the taps padded to `length`. */
void dfbe_whiten_rows(dfbe_whitening *w, int length, int from, int to);
/* A term is left out of a row if its own sample is missing or erased. This lowers the weight of
 * such rows, which is [row], and takes the terms off their samples. */
void dfbe_weigh_gaps(dfbe_whitening *w, int branch, int from, int to, float *scale);
/* Takes them off the taps that were written with that weight, as [row][branch][length]. */
void dfbe_mend_gaps(const dfbe_whitening *w, int branch, int from, int to, const float *scale,
                    float *taps);
/* Whether there may be such rows from `from` on. */
bool dfbe_has_gaps(const dfbe_whitening *w, int from);

#endif
