/* Whether the decisions in a window can be believed.
 *
 * A detector finds some fit to anything, so a small residual proves little. The lock stands on
 * three kinds of evidence: decisions that fit far better than chance, a residual that has stayed
 * where it was when they last did, and pilots that agree with the taps.
 */
#ifndef DFBE_LOCK_H
#define DFBE_LOCK_H

#include "estimator.h"

/* Groups that are judged together. The mean error of their symbols is good to about 10%. */
enum { STRETCH = 8 };

typedef struct dfbe_pilot_sums {
    cplx response;         /* the samples' correlation with the pilots' response, in nats */
    double energy;         /* what that is when they agree */
    double rows, residual; /* as in dfbe_residual_sums, the latter over the reference noise */
} dfbe_pilot_sums;

typedef struct dfbe_lock {
    int symmetry;    /* the rotations that leave the constellation as it is */
    double hopeless; /* the mean squared error that decisions have on noise alone */

    /* Whether the phase is known to be the transmitter's, and not one of those rotations. */
    bool anchored;
    double drift; /* in radians: how far it may have moved since decisions or pilots last held it */
    dfbe_pilot_sums pending; /* since the pilots last settled that */

    dfbe_pilot_sums *pilots; /* [groups] */
    bool *believed;          /* [groups] */
} dfbe_lock;

typedef struct dfbe_verdict {
    int loss;        /* the symbol from which the taps are wrong, or -1 */
    double rotation; /* if they are only turned, by how many cycles */
    bool has_clear;  /* whether any of its decisions are */
} dfbe_verdict;

/* Takes its memory from the estimator's. */
void dfbe_lock_init(dfbe_lock *lock, dfbe_estimator *e);

/* The mean squared error of the decisions from group `first` to `end`; -1 if they are too few. */
double dfbe_decision_error(const dfbe_estimator *e, int first, int end);
/* Whether they fit far better than chance. */
bool dfbe_is_clear(const dfbe_estimator *e, int first, int end);
/* Whether they do not, and the residual has risen far above the reference. */
bool dfbe_is_lost(const dfbe_estimator *e, int first, int end);

/* Judges the rows before `count`, from those before `decided`. Sets lock->believed, and updates
 * the reference noise. */
dfbe_verdict dfbe_judge(dfbe_lock *lock, dfbe_estimator *e, int count, int decided,
                        bool has_pilots);

/* Believes none of the first `symbols` symbols. */
void dfbe_disbelieve(dfbe_lock *lock, int symbols);
void dfbe_lock_restart(dfbe_lock *lock, bool anchored);
void dfbe_lock_archive(dfbe_lock *lock, dfbe_archive *archive);

#endif
