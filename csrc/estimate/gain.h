/* What the measurement of the common gain shares with its filter. */
#ifndef DFBE_GAIN_H
#define DFBE_GAIN_H

#include "estimator.h"

/* An innovation whose square is this many times its variance, 5 deviations, is a step. */
#define STEP 25.0

enum { PHASE, LEVEL, GAIN_PARTS }; /* in radians and in nepers */

/* A group of this SNR measures its angle to a third of a radian. Weaker ones are only kept within
 * a range that the noise can give. */
#define STRONG 4.0
#define WEAK_RANGE 3.0

typedef struct measurement {
    double value[GAIN_PARTS], variance;
    /* For the smoother: the prediction, its variance and covariance with the slope, and its miss.
     */
    double predicted, predicted_variance, covariance, innovation;
} measurement;

/* Before any window is remembered, a constant gain belongs to the taps. */
static bool has_no_start(const dfbe_estimator *e) { return e->remembered == 0; }

/* Measures the first so many groups, into the estimator's scratch. */
measurement *dfbe_measure_gain(dfbe_estimator *e, int groups);

#endif
