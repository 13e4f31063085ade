/* The tracker: a method that learns the channel, and has another method decide on it.
 *
 * To its stream it is one more method with anchored jobs, so block sizes cannot matter. It cuts
 * each job into periods. For each period it predicts the taps, hands them to an engine of its
 * own as several short jobs, and corrects the prediction from the decisions.
 *
 *     tracker.c   the method, and what the stream calls
 *     acquire.c   taps, noise and carrier offset from a run of known symbols
 *     follow.c    the prediction and its correction, with bank.c
 *     pilots.c    what later known symbols say of a lost lock
 */
#ifndef DFBE_TRACKER_H
#define DFBE_TRACKER_H

#include "bank.h"
#include "period.h"

/* What lasts from period to period is all doubles, and is saved as it lies: a `course`, a
 * `branch_state` for each branch, the period's `recent`, and a bank for each branch. */
typedef struct course {
    double position;         /* symbols decided, counted up to the end of the training */
    double age;              /* rows followed since the channel was acquired; stops at LONG_AGO */
    double heard;            /* the same, without those of silence */
    double phase, frequency; /* the carrier, as in dfbe_period */
    double alarm;            /* 1 if the last period missed its prediction by far */
    cplx pilot_sum;          /* recent pilots, correlated with their predicted echoes */
} course;

enum { LONG_AGO = 2048 };

typedef struct branch_state {
    double unit;  /* the tracker's frame counts samples in this */
    double noise; /* the mean squared prediction error, so it includes that of the taps */
    double power; /* the taps' energy, averaged over fades */
} branch_state;

/* A least-squares fit of constant taps under a turning carrier. */
typedef struct acquisition {
    int first, rows; /* the rows that are fitted */
    cplx *symbols;   /* from L - 1 before the first of them */
    cplx *samples;   /* [branches][rows], each branch in its `unit` */
    cplx *turned;    /* [rows], scratch */
    cplx *taps;      /* [branches][L], with the carrier's phase at row 0 */
    double unit[DFBE_MAX_BRANCHES], heard[DFBE_MAX_BRANCHES], missed[DFBE_MAX_BRANCHES];
    double frequency;
    double spread; /* the mean variance of a tap, in noise variances */
} acquisition;

typedef struct dfbe_tracker {
    dfbe_engine detector;
    int length, branches;
    int shortest, longest; /* periods */

    char *state;
    size_t state_size, bank_size;
    course *course;
    branch_state *branch;
    char *banks;

    /* Scratch. */
    dfbe_period period;
    acquisition fit;
    int *chosen; /* [branches][L]: each tap's filter */
    cplx *matrix, *vector;
    char *known, *decided, *noise; /* rows for the detector */
} dfbe_tracker;

static inline dfbe_bank *bank_of(const dfbe_tracker *t, int branch)
{
    return (dfbe_bank *)(t->banks + (size_t)branch * t->bank_size);
}

/* Element `index` of a complex array in the caller's precision. */
static inline cplx element(const dfbe_tracker *t, const void *array, ptrdiff_t index)
{
    if (t->detector.config.precision == DFBE_FLOAT)
        return z_make(((const float *)array)[2 * index], ((const float *)array)[2 * index + 1]);
    return z_make(((const double *)array)[2 * index], ((const double *)array)[2 * index + 1]);
}

/* The range of a branch's unit, whose inverse must fit the caller's precision. */
static inline double bounded_unit(const dfbe_tracker *t, double unit)
{
    const double most = t->detector.config.precision == DFBE_FLOAT ? 1e17 : 1e150;
    return lesser(greater(unit, 1e-10 / most), most);
}

/* The least noise variance, in the tracker's frame. */
#define QUIETEST 1e-24

/* tracker.c */
extern const dfbe_method dfbe_tracking;
/* Expects the training again. */
void dfbe_tracker_restart(dfbe_tracker *t);
/* Writes the present channel as rows of input. Returns false if there is none yet. */
bool dfbe_tracker_report(dfbe_tracker *t, void *taps, void *noise_var);
/* Whether `state_size` bytes could be the state of a tracker for this engine. */
bool dfbe_tracker_accepts(const dfbe_engine *engine, const char *state);

/* acquire.c. `known` and `samples` point at row 0, and the first `count` symbols are known. */
/* Sets up t->fit. With `silent_before`, zeros precede row 0. Returns whether the symbols
 * determine the taps. */
bool dfbe_acquire_design(dfbe_tracker *t, const void *known, int count, bool silent_before);
/* Completes it, searching for the carrier around the present frequency. */
void dfbe_acquire_fit(dfbe_tracker *t, const void *samples);
/* Makes it the tracker's channel at row 0. */
void dfbe_acquire_adopt(dfbe_tracker *t);

/* follow.c */
/* Fills in the period's prediction, and returns for how many rows it should be used. */
int dfbe_follow_predict(dfbe_tracker *t);
/* Whether the predicted taps change by far less than the noise over `rows` rows. */
bool dfbe_follow_is_steady(const dfbe_tracker *t, int rows);
/* Learns from the compared period, and moves to its end. */
void dfbe_follow_correct(dfbe_tracker *t);

/* pilots.c. `known` points at the period's row 0. */
/* The shortest run of known symbols that the channel is acquired from again. */
static inline int retraining_rows(int length) { return 3 * length + 8; }
/* Looks among the first `count` of `rows` rows for the start of such a run that contradicts the
 * prediction. Returns its row, or `count`. At row 0 it acquires the channel from the run if that
 * fits far better, and returns 0 only then. */
int dfbe_pilots_retrain(dfbe_tracker *t, const void *known, int count, int rows);
/* Turns the carrier's phase if the period's pilots, with earlier ones, show that it slipped. */
void dfbe_pilots_check_phase(dfbe_tracker *t, const void *known);

#endif
