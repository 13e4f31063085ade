/* The channel estimator, for streams and bursts alike. On each branch its model is
 *
 *     received[n] = carrier[n] gain[n] (sum over l of taps[n][l] symbols[n - l] + noise[n])
 *
 * The carrier is a phase and a frequency offset. The gain is common to all taps and branches, and
 * stands for an oscillator's phase noise and the steps of an AGC. Each tap is a
 * Gaussian process with a power of its own, in a Doppler band that they share.
 *
 * It works on a window of rows at a time. The symbols in it are soft: each has a mean and a
 * variance, so pilots, decisions and undecided data are treated alike, and one fit both predicts
 * and smooths. Earlier windows last as a short list of observations of each tap.
 *
 *     memory.c    opening and closing
 *     window.c    the rows and symbols of a window
 *     notch.c     a narrow interferer
 *     clicks.c    the rows that are erased
 *     impropriety.c  the noise of real signals
 *     basis.c     the Fourier basis for a Doppler, and a fit to the observations
 *     taps.c      the fit to the rows, with the noise and the taps' powers
 *     doppler.c   the choice of the Doppler and the frequency offset
 *     gain.c      the common gain, which gain_groups.c measures
 *     span.c      the choice of the taps in use
 *     history.c   the step from one window to the next
 *     snapshot.c  the channel at one moment, and a new start from that
 *     lock.c      whether the decisions can be believed
 *     saved.c     the saved format
 *
 * Symbols have unit variance here, each branch is counted in a unit of its own, and frequencies
 * are in cycles per row.
 */
#ifndef DFBE_ESTIMATOR_H
#define DFBE_ESTIMATOR_H

#include "../base/archive.h"
#include "../base/arena.h"
#include "../base/error.h"
#include "../math/complex.h"
#include "../math/integers.h"
#include "kernels.h"

/* A steady channel is averaged over about one cycle of this, which leaves an error of 1e-4 of the
 * noise for each tap. */
#define SLOWEST_DOPPLER 1e-5
/* Here five taps already have half as many unknowns as there are samples. */
#define FASTEST_DOPPLER DFBE_MAX_DOPPLER
/* No sample counts for more than this many units, so that sums of squares stay finite. */
#define LOUDEST 1e6f
/* Of a tap's prior, so that its inverse stays finite. */
#define LEAST_POWER 1e-25
/* The range of a branch's unit: that of the samples in double precision. */
#define MOST_UNIT 1e300
/* The residual of a group of Gaussian noise passes this multiple of its mean once in 1e5. */
#define OUTLIER 2.5
/* Leaving out a tap with this share of the noise's power loses 0.02 dB. */
#define NEGLIGIBLE 0.004
/* The most power that a notch is taken to remove, over what it leaves. */
#define DEEPEST_NOTCH 1e4

enum {
    MOST_DELAYS = DFBE_MAX_CHANNEL_LENGTH, /* the greatest bound */
    /* Runs of pilots less far apart leave no symbol more than a group and a half from one. */
    CLOSE_PILOTS = 4 * GROUP,
    PAST_ROWS = GROUP, /* of received samples before row 0, for filters to start from */
    /* Observations that are remembered: about 20 to a Doppler cycle, over two cycles. */
    MOST_HISTORY = 40,
    /* Hypotheses for the phase's variance per row: none, then 1e-6 in steps of 3. In further ones
     * the frequency offset wanders too. */
    WALK_HYPOTHESES = 9,
    GAIN_HYPOTHESES = 15
};

/* What a row is taken for. From ROW_ON_TRIAL on it is erased. */
typedef enum dfbe_row_state {
    ROW_ORDINARY,
    ROW_ACQUITTED, /* it was on trial */
    ROW_ON_TRIAL,  /* decisions without it will show whether it is a click */
    ROW_CLICK,
    ROW_BLANKED /* a click whose sample is zeroed */
} dfbe_row_state;

typedef struct dfbe_phase_noise_state {
    double variance;               /* at row 0 */
    double score[GAIN_HYPOTHESES]; /* recent log likelihoods */
    int hypothesis;
} dfbe_phase_noise_state;

/* The numbers that last from one window to the next. */
typedef struct dfbe_model {
    double phase, frequency; /* of the carrier; the phase is in cycles, at row 0 */
    double doppler;
    double age; /* rows since the channel was acquired, up to a limit */
    int first, length;
    dfbe_phase_noise_state phase_noise;
    double unit[DFBE_MAX_BRANCHES];
    double noise[DFBE_MAX_BRANCHES];
    double noise_rows;                   /* that the noise was measured on */
    double reference[DFBE_MAX_BRANCHES]; /* the noise when the lock was last beyond doubt */
    bool taps_are_hidden; /* by symbols that repeat, which show only one sum of them */
} dfbe_model;

/* The channel at one moment, which is held while the lock is lost. Its taps are in the model's
 * units, with the carrier taken off. */
typedef struct dfbe_snapshot {
    dfbe_model model;
    double rows;    /* that the taps are as good as an average over */
    cplx *taps;     /* [branches][length] */
    double *powers; /* scratch of the same size */
} dfbe_snapshot;

/* The prediction-error filter of a narrow interferer, the same for all branches. */
typedef struct dfbe_notch {
    int order; /* 0 if there is none */
    cplx taps[PAST_ROWS + 1];
    double depth; /* the noise with the interferer over that without */
} dfbe_notch;

typedef struct dfbe_basis {
    double doppler;
    double fundamental; /* the frequency of the first harmonic */
    int harmonics;
    int oldest;                      /* the first observation that it takes in */
    double spectrum[MOST_FUNCTIONS]; /* each coefficient's share of the power */
} dfbe_basis;

/* Arrays over the taps in use, laid out for the basis kernels. */
typedef struct dfbe_branch_taps {
    double *past_power;   /* each tap's mean power before this window */
    double *mean_power;   /* the same with this window */
    double *power;        /* the prior's, which allows for that being too low */
    double *precision;    /* [observations] */
    double *observed;     /* [observations], complex: what each says of a tap, given the others */
    double *coefficients; /* [functions], complex */
} dfbe_branch_taps;

typedef struct dfbe_estimator_config {
    const char *isa;
    const double *points; /* complex, of unit variance */
    int point_count;
    int branches;
    int antennas;   /* the branches are sampling phases of so many, which vary fastest */
    int bound;      /* taps lie at delays below this */
    int most_taps;  /* and at most so many in a row are in use */
    int least_taps; /* and at least so many */
    int most_rows;  /* in a window */
    double doppler; /* an upper bound, or FASTEST_DOPPLER */
    bool scrambled;
} dfbe_estimator_config;

typedef struct dfbe_estimator {
    dfbe_estimator_config config;
    const dfbe_row_kernels *row_kernels;
    const dfbe_basis_kernels *basis_kernels;
    dfbe_points points;
    dfbe_arena memory;
    int stride;         /* of arrays for the basis kernels */
    int margin;         /* symbols before symbol 0, and rows of padding after the last */
    int least_interval; /* between knots */

    dfbe_model model;
    dfbe_model past; /* as the window found it */
    /* From 0 for circular noise to 1 for noise that is all in the signal's direction. */
    double impropriety;
    dfbe_notch notch;
    unsigned windows, fits; /* counts, which only tell whether there has been another */

    /* The observations: first those of earlier windows, oldest first, then one for each interval
     * of this one that has been measured. Times count from row 0. */
    int remembered, observations;
    double *times, *widths;
    dfbe_branch_taps taps[DFBE_MAX_BRANCHES];

    /* The window. */
    int rows;                           /* a multiple of GROUP */
    int first_valid, end_valid;         /* the rows that have samples */
    int past_rows;                      /* those before row 0 that have */
    int extent;                         /* the rows that were last fitted */
    double pilot_period;                /* the mean distance between runs of pilots, or 0 */
    int symbols;                        /* those after these are not ours */
    bool foreign_before, foreign_after; /* whether other symbols adjoin ours, or else zeros */
    dfbe_soft_symbols soft;
    dfbe_decision_sums *decisions; /* [groups] */
    dfbe_branch_rows branch[DFBE_MAX_BRANCHES];
    unsigned char *row_state[DFBE_MAX_BRANCHES]; /* [rows] of dfbe_row_state, from -PAST_ROWS */
    bool has_erasures;                           /* or any state but the first */
    dfbe_tap_layout layout;
    int interval_bits; /* the interval is 2 to this power */
    float per_interval;
    dfbe_basis basis;
    bool has_fitted;    /* since the observations were taken */
    double information; /* the rows that the last fit was worth */
    bool gain_varies;
    float *deviation, *level; /* [groups], from -1: the gain's phase in cycles, and its level */
    float *gain_variance;     /* [groups] */
    double *filtered;         /* [groups]: the same without later rows */

    /* Scratch. */
    int table_pitch;
    double *table, *knot_table, *knot_times, *phasors;
    double *moments, *factors, *at_points, *at_knots, *fitted, *gradient, *work[2];
    double *series; /* for the gain's smoother */
    float *sums, *direction;
    planes response, notch_work[4];
    dfbe_soft_symbols pilots;
    dfbe_branch_rows spare;
} dfbe_estimator;

static inline dfbe_lanes lanes_of(const dfbe_estimator *e)
{
    return (dfbe_lanes){e->model.length, e->stride};
}

/* The sizes of a window's arrays. */
static inline int dfbe_padded_rows(const dfbe_estimator *e)
{
    return dfbe_round_up(e->config.most_rows, GROUP) + e->margin;
}

static inline int dfbe_most_knots(const dfbe_estimator *e)
{
    return (e->config.most_rows + GROUP) / e->least_interval + 2;
}

static inline int intervals_in(const dfbe_estimator *e, int rows)
{
    return (rows + e->layout.interval - 1) >> e->interval_bits;
}

/* Whether every symbol of the window is so near to pilots that none needs a prediction. */
static inline bool dfbe_pilots_are_close(const dfbe_estimator *e)
{
    return e->pilot_period > 0 && e->pilot_period < CLOSE_PILOTS &&
           e->pilot_period * e->model.doppler < 0.5;
}

/* Whether the taps keep their phase for thousands of rows. */
static inline bool dfbe_is_steady(const dfbe_estimator *e)
{
    return e->model.doppler < 4 * SLOWEST_DOPPLER;
}

/* The last knot at or before a row. */
static inline int knot_of(const dfbe_estimator *e, int row) { return row >> e->interval_bits; }

/* The power of a branch's error in the taps, at a row. */
static inline double dfbe_tap_error(const dfbe_estimator *e, int branch, int row)
{
    const float *knot = e->branch[branch].error_power + knot_of(e, row);
    return knot[0] +
           (knot[1] - knot[0]) * (float)(row & (e->layout.interval - 1)) * e->per_interval;
}

/* Whether a group's samples are far weaker than the taps, as for symbols that the channel nearly
 * cancels. White symbols give less than a quarter of the taps' power in one group of thousands. */
static inline bool dfbe_is_quiet(const dfbe_estimator *e, int branch, int group)
{
    const dfbe_branch_rows *b = &e->branch[branch];
    const float *power = b->tap_power + knot_of(e, group * GROUP);
    /* Nothing is sent before or after our symbols. */
    return 4 * b->sums[group].received <
               b->sums[group].certainty * (power[0] < power[1] ? power[0] : power[1]) &&
           group * GROUP >= e->model.first && (group + 1) * GROUP <= e->symbols + e->model.first;
}

static inline bool dfbe_is_erased(const dfbe_estimator *e, int branch, int row)
{
    return e->row_state[branch][row] >= ROW_ON_TRIAL;
}

static inline double *set_at(const dfbe_estimator *e, double *array, int index)
{
    return array + (size_t)index * (size_t)e->stride;
}

/* The residual that a group's sums should hold, in noise variances. An undecided symbol adds its
 * variance to its rows. A soft decision has been drawn towards them, and adds about none. */
static inline double expected_rows(const dfbe_estimator *e, int branch, int group)
{
    const dfbe_residual_sums *sums = &e->branch[branch].sums[group];
    const int symbols = group - e->model.first / GROUP;
    return symbols >= 0 && e->decisions[symbols].count > 0 ? sums->rows : sums->certainty;
}

/* Whether a group's residual is mostly that of undecided symbols. Unlike noise, they are not
 * Gaussian, and further branches do not average them out. */
static inline bool dfbe_is_mostly_undecided(const dfbe_residual_sums *sums)
{
    return sums->rows < 0.4f * sums->certainty;
}

/* The sum of conj(symbol) residual, from one tap's sums of the correlate kernel. */
static inline cplx conjugate_products(const float *sums, int pitch)
{
    return z_make(sums[0] + sums[pitch + 1], sums[pitch] - sums[1]);
}

/* memory.c */
/* On failure, which is only for lack of memory or a bad instruction set, nothing is left open. */
dfbe_status dfbe_estimator_open(dfbe_estimator *e, const dfbe_estimator_config *config,
                                dfbe_error *error);
void dfbe_estimator_close(dfbe_estimator *e);
/* Zeros from index -`before` on. Kernels read past what they use, so all must be finite. */
float *dfbe_new_floats(dfbe_estimator *e, int before, int after);
planes dfbe_new_planes(dfbe_estimator *e, int before, int after);

/* window.c */
/* Starts on a window whose samples, known symbols and scrambler have been filled in, with all
 * data undecided. Only rows from `first_valid` to `end_valid` have samples. */
void dfbe_window_start(dfbe_estimator *e, int rows, int first_valid, int end_valid, int symbols);
/* Takes the carrier and the gain off the samples. */
void dfbe_window_derotate(dfbe_estimator *e);
/* Takes up the decisions from symbol `from` to `to`, or forgets them if `decided` is NULL. */
void dfbe_window_decide(dfbe_estimator *e, const dfbe_decisions *decided, int from, int to);
/* Compares these rows with the taps' response to the soft symbols. */
void dfbe_window_compare(dfbe_estimator *e, int from, int to);
void dfbe_branch_compare(const dfbe_estimator *e, const dfbe_soft_symbols *soft, int branch,
                         dfbe_branch_rows *b, int from, int to);
/* The first step of that, which sets the prediction and the certainty. */
void dfbe_predict_rows(const dfbe_estimator *e, const dfbe_soft_symbols *soft, int branch,
                       dfbe_branch_rows *b, int from, int to);
/* Compares a branch's rows before `to` with the pilots alone, into e->spare. Branch 0 comes first.
 */
void dfbe_compare_pilots(dfbe_estimator *e, int branch, int to);
/* Erases clicks, and lowers the weight of groups whose residual is still far above the noise. */
void dfbe_window_distrust(dfbe_estimator *e, int from, int to);
/* Finds whether other symbols adjoin ours, on the sides asked for. Returns whether that is news. */
bool dfbe_window_review_edges(dfbe_estimator *e, bool before, bool after);
/* A branch's taps in use at a row, without the carrier and the gain. */
void dfbe_taps_at(const dfbe_estimator *e, int branch, int row, cplx *taps);
/* Whether a quiet group is down to the noise; and whether it shows that nothing was sent. */
bool dfbe_is_buried(const dfbe_estimator *e, int branch, int group);
bool dfbe_is_silent(const dfbe_estimator *e, int branch, int group);
/* A group's residual over what the noise and the taps' errors lead one to expect. */
double dfbe_excess(const dfbe_estimator *e, int group);

/* notch.c */
/* Replaces a notch by that for noise of this correlation, or by none. */
void dfbe_design_notch(dfbe_notch *notch, const cplx *correlation, int order);
/* Sets the interferer of predicted rows, and lowers their certainty by what it may miss. */
void dfbe_interpolate_interferer(const dfbe_estimator *e, const dfbe_soft_symbols *soft, int branch,
                                 dfbe_branch_rows *b, int from, int to);
void dfbe_notch_archive(dfbe_notch *notch, dfbe_archive *archive);

/* clicks.c */
/* Zeroes the large clicks among some samples. A vector past them is read. */
void dfbe_blank_rows(const dfbe_row_kernels *kernels, planes samples, int rows);
/* The same for a new window's received samples, whose rows are then erased. */
void dfbe_blank_window(dfbe_estimator *e);
/* Erases the compared rows whose residual is a click, and restores those whose is not. With
 * `trials`, lesser peaks are erased until the next review. Returns whether any row changed. */
bool dfbe_review_clicks(dfbe_estimator *e, int from, int to, bool trials);
/* How many clicks there are before a row, on all branches. */
int dfbe_count_clicks(const dfbe_estimator *e, int to);
/* Keeps symbols that have lost most of their SINR from counting against their group's fit. */
void dfbe_excuse_erasures(dfbe_estimator *e, const dfbe_decisions *decided, int from, int to);

/* impropriety.c */
/* Estimates it from the compared rows before `rows`. */
void dfbe_learn_impropriety(dfbe_estimator *e, int rows);

/* basis.c */
/* The first observation that is recent and sharp enough to be used at this Doppler. */
int dfbe_oldest_usable(const dfbe_estimator *e, double doppler);
/* The most Doppler that a basis can have in the present window. */
double dfbe_fastest_basis(const dfbe_estimator *e);
/* Designs a basis, and tabulates it at the observations. */
void dfbe_basis_design(dfbe_estimator *e, dfbe_basis *basis, double doppler, int oldest);
void dfbe_basis_tabulate(dfbe_estimator *e, const dfbe_basis *basis);
/* Factors a branch's posterior into e->factors, and returns as the kernel does. */
double dfbe_basis_factor(dfbe_estimator *e, const dfbe_basis *basis, int branch);
/* The coefficients' side of the normal equations, for observations turned back by `shift`. */
void dfbe_basis_analyse(dfbe_estimator *e, const dfbe_basis *basis, int branch, double shift,
                        double *to);
/* The table as a matrix from the observations to the coefficients, or back. */
dfbe_matrix dfbe_basis_matrix(const dfbe_estimator *e, const dfbe_basis *basis, bool to_points);
dfbe_matrix dfbe_knot_matrix(const dfbe_estimator *e, int knots, bool to_knots);
/* Evaluates coefficients at the first `count` knots, with their power unless that is NULL. */
void dfbe_basis_to_knots(dfbe_estimator *e, const double *coefficients, int count, float *knots,
                         float *power);
/* Sets a branch's knots and their variances from its coefficients and e->factors. */
void dfbe_basis_publish(dfbe_estimator *e, int branch);
/* Gives the taps over the whole window from the observations alone, under the present model. */
void dfbe_predict(dfbe_estimator *e);
/* The same with no prediction, where a fit to pilots follows and would soon outweigh it. */
void dfbe_start_from_prior(dfbe_estimator *e);
/* Gives the whole window these taps, [branch][length], with so much error over the noise. They
 * cannot be fitted or observed. */
void dfbe_keep_taps(dfbe_estimator *e, const cplx *taps, double error);

/* taps.c */
/* Forgets all observations, and takes up a model with taps of these powers, [branch][length]. */
void dfbe_expect(dfbe_estimator *e, const dfbe_model *model, const double *powers);
/* The least noise that a branch's rows are weighted for. */
double dfbe_least_noise(const dfbe_estimator *e, int branch);
double dfbe_signal_power(const dfbe_estimator *e, int branch);
/* The ratio of signal to noise, summed over the branches. */
double dfbe_total_snr(const dfbe_estimator *e);
/* Whether the noise alone would spoil a symbol in some thousands, so that small gains show. */
bool dfbe_is_noisy(const dfbe_estimator *e);
/* Gives the row kernels the model's noise. */
void dfbe_share_noise(dfbe_estimator *e);
/* Fits the taps to the compared rows before `extent`, until what is left to gain is below
 * `tolerance` nats. Updates the noise and the taps' powers. */
void dfbe_fit(dfbe_estimator *e, int extent, double tolerance);
/* Brings the observations up to date with the last fit. Its residual must still be there. */
void dfbe_update_observations(dfbe_estimator *e);
/* Takes observations from those rows with the taps as they are. Returns whether they disagree
 * with the taps by no more than noise, so that a fit would change little. */
bool dfbe_observe(dfbe_estimator *e, int extent);

/* doppler.c */
typedef struct dfbe_doppler_choice {
    double doppler, shift; /* the latter adds to the frequency offset */
    double advantage;      /* in nats over the present model; 0 if it is that */
    double evidence;       /* in nats over there being no signal */
} dfbe_doppler_choice;

/* The Doppler that the window's pilots, or decisions alone, can be expected to follow. */
double dfbe_supported_doppler(const dfbe_estimator *e);
/* Climbs from the present Doppler to the one with the most evidence. */
dfbe_doppler_choice dfbe_refine_doppler(dfbe_estimator *e);
/* Tries them all, with offsets up to `reach` from `expected`, which is preferred. With no
 * reach, the offset stays. */
dfbe_doppler_choice dfbe_search_doppler(dfbe_estimator *e, double expected, double reach);
/* Adopts a choice. The rows must then be compared again. */
void dfbe_adopt_doppler(dfbe_estimator *e, double doppler, double shift);

/* gain.c and gain_groups.c */
/* Whether the residual before row `extent` has more in common over the taps than noise has. */
bool dfbe_gain_is_suspect(const dfbe_estimator *e, int extent);
/* Returns how many nats the best hypothesis for the phase noise is ahead of the present one, and
 * adopts it if that is above `bar`. */
double dfbe_review_gain(dfbe_estimator *e, int extent, double bar);
/* Estimates the gain from the rows before `extent`. They must then be compared again. */
void dfbe_smooth_gain(dfbe_estimator *e, int extent);
/* Expects the gain to stay as it is at row 0. */
void dfbe_gain_start(dfbe_estimator *e);
/* Allows for the phase noise that the first pilots cannot rule out. */
void dfbe_presume_phase_noise(dfbe_estimator *e);
/* The gain by which the compared rows differ from their prediction. */
cplx dfbe_common_gain(const dfbe_estimator *e, int from, int to);
/* The variance that the gain's phase adds in a row, in square radians. */
double dfbe_phase_noise(const dfbe_model *model);
static inline bool dfbe_gain_sways(const dfbe_model *model)
{
    return model->phase_noise.hypothesis >= WALK_HYPOTHESES;
}
/* What the gain's phase adds to the model's frequency offset at a row. */
double dfbe_frequency_drift(const dfbe_estimator *e, int row);
/* Whether the phase has turned further before that row than its hypothesis explains. */
bool dfbe_gain_runs_away(const dfbe_estimator *e, int row);
/* The logarithm of the gain at a row: the level, and the phase in radians. */
cplx dfbe_log_gain(const dfbe_estimator *e, double row);

/* span.c */
/* The next length from `taps` on that there is a detector for. */
int dfbe_usable_length(const dfbe_estimator_config *config, int taps);
/* Takes in taps that the residual shows, and with `trim` drops empty ones at the ends. Returns
 * whether the taps in use have changed; the rows must then be compared again. */
bool dfbe_review_span(dfbe_estimator *e, bool trim);

/* history.c */
/* Remembers the first `rows` rows, which were the last to be fitted or observed, and makes the
 * next one row 0. */
void dfbe_advance(dfbe_estimator *e, int rows);
/* Moves the carrier, the gain and the age of the estimator's model, or of a copy, to a row. */
void dfbe_advance_model(const dfbe_estimator *e, dfbe_model *model, int rows);

/* snapshot.c */
/* Takes the snapshot's memory from the estimator's. */
void dfbe_snapshot_init(dfbe_snapshot *s, dfbe_estimator *e);
/* The channel at a row of the window. */
void dfbe_snapshot_take(dfbe_snapshot *s, const dfbe_estimator *e, int row);
/* Multiplies the taps by a gain, and the noise by its square. */
void dfbe_snapshot_scale(dfbe_snapshot *s, int branches, cplx gain);
/* Whether the frequency offset is too small to tell from none. */
bool dfbe_carrier_is_still(const dfbe_snapshot *s);
/* Lets the carrier run on. */
void dfbe_snapshot_advance(dfbe_snapshot *s, int rows);
/* Makes it all that the estimator knows, as of row 0 of the next window. `slopes` may be NULL, or
 * are laid out like the taps and give their change in a row. */
void dfbe_snapshot_restore(const dfbe_snapshot *s, const cplx *slopes, dfbe_estimator *e);

/* saved.c */
void dfbe_snapshot_archive(dfbe_snapshot *s, const dfbe_estimator_config *config,
                           dfbe_archive *archive);
void dfbe_estimator_archive(dfbe_estimator *e, dfbe_archive *archive);

#endif
