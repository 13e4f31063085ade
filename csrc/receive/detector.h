/* Decides the symbols of the estimator's window on its present taps.
 *
 * Tentative decisions are always beam's, and the caller's method gives the results. Each has an
 * engine for every length that the taps may have, so that empty taps cost no time.
 *
 *     detector.c      the rows that the engines get, and their jobs
 *     noise_review.c  when the noise's colour, its impropriety and its clicks are looked for
 */
#ifndef DFBE_DETECTOR_H
#define DFBE_DETECTOR_H

#include "../detect/engine.h"
#include "../sync/whitening.h"

typedef struct dfbe_detector {
    dfbe_estimator *estimator;
    int length_count;
    int longest_whitened;           /* the most taps that a whitening filter may lead to */
    dfbe_engine *tentative, *final; /* [lengths]; the same if the method is the tentative one */

    /* What lasts between windows. */
    dfbe_whitening whitening;
    int review_gap, until_review; /* of the noise, in windows */
    double reviewed_snr;
    int click_windows; /* for so many more, all decisions are checked for clicks */

    unsigned window, fit; /* the estimator's counts, as the noise's model last saw them */

    /* Symbol 0 of the results, which reach back by the estimator's margin. */
    dfbe_decisions decided, result;
    float *llr;

    /* The rows last written for the engines, and the symbols that they were for. */
    int from, to;
    const dfbe_branch_rows *branch; /* the estimator's, or those behind the whitening filter */
    dfbe_tap_layout layout;
    bool continues; /* from decided symbols */
    bool steady;    /* one set of taps for each job, and no weights */
    bool has_llr;   /* whether `llr` belongs to `decided` */
    int share;      /* symbols in a job */
    float *samples, *taps;
    float noise[DFBE_MAX_BRANCHES];

    /* Scratch. */
    int plane_size;
    float *scale, *extra;
    planes pull;
} dfbe_detector;

/* The method whose decisions the estimator learns from. */
#define TENTATIVE_METHOD "beam"

/* `config` has points of unit variance, in single precision. Memory is the estimator's. Even after
 * a failure it must be closed, and before the estimator is. */
dfbe_status dfbe_detector_open(dfbe_detector *d, dfbe_estimator *e, const dfbe_config *config,
                               dfbe_error *error);
void dfbe_detector_close(dfbe_detector *d);

/* Decides symbols `from` to `to` into d->decided. Unless `continues`, the symbols before them are
 * undecided. Pilots lie only before symbol `pilots_end`. */
void dfbe_detect(dfbe_detector *d, int from, int to, bool continues, int pilots_end, bool with_llr);

/* Gives the caller's method the rows of the last dfbe_detect, for the symbols before `to`. Returns
 * where its results are. */
const dfbe_decisions *dfbe_detect_final(dfbe_detector *d, int to, int pilots_end, bool with_llr);

/* noise_review.c */
/* Expects a new signal. */
void dfbe_detector_restart(dfbe_detector *d);
/* Brings the noise's model up to date for a decision. */
void dfbe_review_noise(dfbe_detector *d);
/* Where there have been clicks, looks for more under the decisions from symbol `from` on. Returns
 * whether they should be made again. `trials` are those of dfbe_review_clicks. */
bool dfbe_finds_clicks(dfbe_detector *d, int from, bool trials);
/* Ends a window, of which the first `count` rows are settled. */
void dfbe_detector_settle(dfbe_detector *d, int count, bool lost);
void dfbe_detector_archive(dfbe_detector *d, dfbe_archive *archive);

/* A decided or known symbol of the window, as it was sent if `scrambled`. */
static inline cplx dfbe_decided_symbol(const dfbe_detector *d, int k, bool scrambled)
{
    const dfbe_estimator *e = d->estimator;
    const float *known = e->soft.known + 2 * k, *chip = e->soft.scrambler;
    if (!isnan(known[0]))
        return z_make(known[0], known[1]);
    const int index = d->decided.indices[k];
    const cplx point = z_make(e->points.value.re[index], e->points.value.im[index]);
    return scrambled && chip ? z_mul(point, z_make(chip[2 * k], chip[2 * k + 1])) : point;
}

#endif
