/* What a stream and a burst share: a search, an estimator and a detector, and the loop that takes
 * them through the samples a window at a time. A burst is a stream with a known start and end.
 *
 *     demodulator.c   the loop
 *     passage.c       the rows of a window
 *     acquisition.c   a start from known symbols
 *     tracking.c      one window: predict, decide, smooth and decide again
 *     learning.c      the fits and the reviews of the model between those
 *     recovery.c      what is done while the lock is lost
 *     cancellation.c  when DC, tones and I/Q errors are learned
 */
#ifndef DFBE_DEMODULATOR_H
#define DFBE_DEMODULATOR_H

#include "../estimate/lock.h"
#include "../sync/canceller.h"
#include "../sync/clock.h"
#include "../sync/search.h"
#include "detector.h"

/* Symbols that a window settles, and rows that it looks ahead, for channels of up to 64 taps. The
 * first fills 16 lanes with jobs as long as their look-ahead. The second reaches the next pilots
 * of the usual HF waveforms, 287 symbols on. */
enum { WINDOW_HOP = 512, WINDOW_LOOKAHEAD = 384 };

enum { UNKNOWN_CORE = 4 }; /* taps that locate a channel of unknown length */

/* The part of a signal from the first symbol that is not yet settled. */
typedef struct dfbe_passage {
    dfbe_source source;
    const dfbe_resampler *resampler; /* for the source, once its clock is found to be off */
    /* Complex, on the scale of a constellation of unit variance. Either may be NULL. */
    const float *known, *scrambler;
    int step;        /* from symbol to symbol in those: 1, or -1 for a source that runs backwards */
    int symbols;     /* that are ours; what follows them is silence, or else `unsure_end` */
    int rows;        /* that may be used */
    int count;       /* symbols to settle now */
    bool unsure_end; /* other symbols may follow */
} dfbe_passage;

/* Results for `count` symbols from `position` on. A later call may replace some. The estimator's
 * window starts at the same symbol. */
typedef struct dfbe_delivery {
    int position, count;
    const dfbe_decisions *decisions;
    const float *llr;
    const bool *believed; /* [groups] */
} dfbe_delivery;

typedef struct dfbe_sink {
    bool wants_llr;
    void (*deliver)(void *context, const dfbe_delivery *delivery);
    void *context;
} dfbe_sink;

typedef enum dfbe_stage {
    STAGE_STARTING, /* the next window starts with known symbols to acquire from */
    STAGE_TRACKING,
    STAGE_SEARCHING, /* the lock is lost */
    STAGE_RESUMING,  /* the next window starts from the snapshot */
    STAGE_COUNT
} dfbe_stage;

typedef struct dfbe_demodulator {
    dfbe_estimator estimator;
    dfbe_detector detector;
    dfbe_search search;
    dfbe_canceller canceller;
    dfbe_lock lock;
    dfbe_clock clock;
    int hop;
    int given_length; /* the caller's channel_length, or 0; with one, a start uses all taps */

    /* What lasts between windows, with the estimator's model and the symbols before symbol 0. */
    int stage;
    bool has_snapshot;
    dfbe_snapshot snapshot;       /* at symbol 0 */
    bool locked;                  /* at the last symbol settled */
    bool difficult;               /* the last window needed smoothing */
    bool tries_gain;              /* the next search also tries the snapshot at other gains */
    int reach;                    /* the most rows to decide on one prediction */
    int until_update;             /* windows for which the snapshot's taps will do */
    int review_gap, until_review; /* in windows */
    double outage;                /* rows since the lock was lost */

    /* The window. */
    dfbe_source source;
    int count;                  /* symbols to settle */
    int low, high;              /* those decided */
    int first_pilot, known_end; /* the former is the window's end if there is none */
    int *distance;    /* [groups]: how many groups away there are enough pilots to go by */
    int32_t *earlier; /* the indices of the pass before */
    bool wants_llr;
    bool review_is_due;
    bool kept_taps; /* those of the snapshot, so there is nothing to learn */
} dfbe_demodulator;

/* demodulator.c */
/* A window of a long channel is four times its length, so that a training fits. */
static inline int dfbe_hop_for(int bound)
{
    return bound > WINDOW_HOP / 4 ? 2 * WINDOW_HOP : WINDOW_HOP;
}

/* How many taps, up to `most`, the method can take when it is not told a length. */
int dfbe_affordable_taps(const dfbe_engine *settings, int most);
/* `settings` give the constellation and the method, and `estimation` the rest. The
 * search for the carrier has this `reach`, over up to `most_delays` delays. Even after a failure
 * the demodulator must be closed. */
dfbe_status dfbe_demodulator_open(dfbe_demodulator *d, const dfbe_engine *settings,
                                  dfbe_estimator_config estimation, double reach, int most_delays,
                                  dfbe_error *error);
void dfbe_demodulator_close(dfbe_demodulator *d);
/* Expects a new signal, whose start has known symbols. */
void dfbe_demodulator_restart(dfbe_demodulator *d);
/* Settles passage->count symbols, and moves the passage past them. If `floating`, the search has
 * been run already and may have found the channel anywhere, so the source's origin is moved to
 * suit. */
void dfbe_demodulate_passage(dfbe_demodulator *d, dfbe_passage *passage, bool floating,
                             const dfbe_sink *sink);
void dfbe_demodulator_archive(dfbe_demodulator *d, dfbe_archive *archive);

/* passage.c */
/* Loads the known symbols of the longest window that there can be, and returns its rows. */
int dfbe_load_all_symbols(dfbe_demodulator *d, const dfbe_passage *passage);
/* Starts a window on the passage, with the estimator's present model. */
void dfbe_load_window(dfbe_demodulator *d, const dfbe_passage *passage);
/* The most rows that a window may have under the present model. */
int dfbe_window_rows(const dfbe_estimator *e);
/* The symbols that have their look-ahead in the present window. */
int dfbe_settled_rows(const dfbe_estimator *e);

/* cancellation.c */
/* Reads a window's rows and the PAST_ROWS before them, through the canceller. */
void dfbe_read_window(dfbe_demodulator *d, const dfbe_source *source, int rows);
/* Corrects the known faults by the compared rows before `extent`, and with `scan` looks for new
 * ones. If it returns true, the window has been read and compared again. */
bool dfbe_correct_window(dfbe_demodulator *d, int extent, bool scan);
/* Whether a window that has been fitted is worth a look for new faults. */
bool dfbe_suspects_fault(const dfbe_demodulator *d);
/* Whether the pilots that have just been learned show a skew, which is then taken up. */
bool dfbe_has_new_skew(dfbe_demodulator *d);
/* Fits the lines blindly to the loaded window. Returns whether they have changed. */
bool dfbe_guess_lines(dfbe_demodulator *d);
/* Whether a strong line has come, gone or moved in the rows from `row` on. */
bool dfbe_lines_change_at(dfbe_demodulator *d, int row);
/* Fits dominant lines blindly to the rows that were last searched, strongest first. Returns whether
 * they have changed. */
bool dfbe_guess_first_lines(dfbe_demodulator *d);
/* Whether those lines are also there in the data after the first known symbols, beside a signal. */
bool dfbe_lines_outlast_pilots(dfbe_demodulator *d);
/* If they are not there during those symbols, fits new ones to them alone, from the faults
 * `before`. */
void dfbe_fit_lines_to_pilots(dfbe_demodulator *d, const dfbe_faults *before);
/* Ends a window, of which the first `count` rows are settled. */
void dfbe_settle_canceller(dfbe_demodulator *d, int count, bool lost);

/* acquisition.c */
/* How many delays are added up to place the channel. */
int dfbe_search_core(const dfbe_demodulator *d);
/* Searches the loaded symbols' pilots from `from` on, at all the estimator's delays. */
void dfbe_search_window(dfbe_demodulator *d, const dfbe_passage *passage, int from, int rows);
/* Whether the pilots of a tracked window show no signal at the taps' delays. Unlike the fit, this
 * owes nothing to decisions. */
bool dfbe_pilots_are_absent(dfbe_demodulator *d, const dfbe_passage *passage);
/* Tracks the window from the best of the search's guesses. */
dfbe_verdict dfbe_acquire(dfbe_demodulator *d, dfbe_passage *passage, bool floating);

/* tracking.c */
/* The soft symbols' variances before `symbols`, over the squared distance between points. It is
 * about a third of the errors to expect. */
double dfbe_doubt(const dfbe_estimator *e, int symbols);
/* Decides and judges a loaded window. */
dfbe_verdict dfbe_track(dfbe_demodulator *d, bool fresh, bool unsure_end);
/* Decides symbols on the present taps, and compares their rows. */
void dfbe_decide(dfbe_demodulator *d, int from, int to);

/* learning.c */
/* Learns a window that has just been loaded with a fresh model from its pilots alone. The
 * frequency offset may be `pinned`. */
void dfbe_learn_pilots(dfbe_demodulator *d, bool pinned);
/* Takes the observations of the rows before `rows` alone, whose symbols are settled. */
void dfbe_settle(dfbe_demodulator *d, int rows, bool after_loss);

/* recovery.c */
/* Decides a window on the snapshot, and returns after how many symbols d->stage applies. The lock
 * is not regained before symbol `earliest`. */
int dfbe_recover(dfbe_demodulator *d, const dfbe_passage *passage, int earliest);

#endif
