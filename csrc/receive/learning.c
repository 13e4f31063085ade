/* Fits the taps to a window and reviews their model: from the pilots at a start, from decisions
 * between the passes, and from the settled rows at the end. */
#include "learning.h"

/* Where errors are common, fits to decisions go so many times further. */
#define THOROUGH 8
/* The first window of a steady channel leaves the Doppler below this. */
#define HARDLY_FADING 1.5e-4

enum {
    MOST_FITS = 3,          /* in turn with corrections of the canceller */
    MOST_REVIEWS = 4,       /* of the model, in a row */
    LONGEST_REVIEW_GAP = 16 /* windows; a surprise or a misfit brings a review at once */
};

void dfbe_refit_from(dfbe_demodulator *d, int compared, int extent, double tolerance)
{
    dfbe_estimator *e = &d->estimator;
    dfbe_window_compare(e, dfbe_min(compared, extent), extent);
    if (e->gain_varies)
        follow_gain(e, extent);
    int round = 0;
    do {
        dfbe_window_distrust(e, 0, extent);
        dfbe_fit(e, extent,
                 d->high > d->low && dfbe_is_noisy(e) ? tolerance / THOROUGH : tolerance);
        dfbe_window_distrust(e, 0, extent);
    } while (++round < MOST_FITS && dfbe_correct_window(d, extent, false));
}

/* The taps' Doppler and the common gain can each explain what the other leaves, so the one with
 * more evidence goes first. Returns whether the model changed. */
static bool adopt_better_model(dfbe_demodulator *d, dfbe_doppler_choice choice)
{
    dfbe_estimator *e = &d->estimator;
    const bool suspect = dfbe_gain_is_suspect(e, e->extent);
    const double gain =
        suspect || e->gain_varies ? dfbe_review_gain(e, e->extent, choice.advantage) : 0;
    if (gain > choice.advantage || (suspect && !e->gain_varies && choice.advantage <= 0)) {
        dfbe_smooth_gain(e, e->extent);
        return true;
    }
    if (choice.advantage <= 0 && choice.doppler == e->model.doppler)
        return false;
    dfbe_adopt_doppler(e, choice.doppler, choice.shift);
    return true;
}

/* Notes whether the symbols before `end` are nearly all a short pattern, such as an unscrambled
 * byte, on a channel that has shown no fading. With too few symbols the last answer stands. */
static void notice_repeats(dfbe_demodulator *d, int end)
{
    enum { LONGEST_PERIOD = 8, SYMBOLS = 64, MOST_OTHERS = SYMBOLS / 8 };
    dfbe_estimator *e = &d->estimator;
    end = dfbe_min(end, e->symbols);
    if (end < d->low + SYMBOLS + LONGEST_PERIOD)
        return;
    /* A preamble cannot tell a tenth of a cycle from none. */
    const double unseen = e->model.age == 0 ? 0.1 / dfbe_max(d->known_end, GROUP) : 0;
    e->model.taps_are_hidden = false;
    if (e->soft.scrambler || d->known_end > end - SYMBOLS ||
        e->model.doppler > greater(HARDLY_FADING, unseen))
        return;
    const int32_t *last = d->detector.decided.indices + end - SYMBOLS;
    for (int period = 1; period <= LONGEST_PERIOD; period++) {
        int others = 0;
        for (int k = 0; k < SYMBOLS; k++)
            others += last[k] != last[k - period];
        e->model.taps_are_hidden |= others <= MOST_OTHERS;
    }
}

bool dfbe_review_model(dfbe_demodulator *d, double tolerance)
{
    dfbe_estimator *e = &d->estimator;
    notice_repeats(d, d->high);
    int changes = 0;
    for (; changes < MOST_REVIEWS && adopt_better_model(d, dfbe_refine_doppler(e)); changes++)
        refit(d, informative_rows(d), tolerance);
    /* With a given length, a weak tap is dropped only after long. Without one, fast fading soon
     * shows each tap's power. */
    const double seen = e->model.age + d->high - d->low;
    const bool trim = d->given_length ? seen >= 4 * YOUNG
                                      : seen >= 2 * REFIT_ROWS || seen * e->model.doppler > 0.7;
    if (dfbe_review_span(e, trim)) {
        refit(d, informative_rows(d), tolerance);
        changes++;
    }
    return changes;
}

/* A fast model takes shorter windows, which bounds its basis. */
static void shorten_window(dfbe_demodulator *d)
{
    dfbe_estimator *e = &d->estimator;
    const int rows = dfbe_window_rows(e);
    if (rows >= e->rows)
        return;
    dfbe_update_observations(e);
    e->rows = rows;
    e->observations =
        e->remembered + dfbe_min(e->observations - e->remembered, rows / e->layout.interval);
    d->count = dfbe_min(d->count, dfbe_settled_rows(e));
    dfbe_predict(e);
}

void dfbe_learn_pilots(dfbe_demodulator *d, bool pinned)
{
    dfbe_estimator *e = &d->estimator;
    const dfbe_search *search = &d->search;
    d->low = d->high = dfbe_min(d->first_pilot, d->count - 1) / GROUP * GROUP;
    for (int round = 0, calm = 0; round < 2 * MOST_REVIEWS && !calm; round++) {
        const double before = e->branch[0].noise;
        refit(d, informative_rows(d), TOLERANCE * GROUP);
        bool changed = dfbe_window_review_edges(e, true, false);
        const dfbe_doppler_choice choice =
            dfbe_search_doppler(e, search->expected, pinned ? 0 : search->reach);
        const bool widened = choice.advantage <= 1 && dfbe_review_span(e, false);
        if (!widened && adopt_better_model(d, choice))
            shorten_window(d);
        changed |= widened || choice.advantage > 1;
        calm += !changed && e->branch[0].noise > 0.7 * before;
    }
    dfbe_presume_phase_noise(e);
    refit(d, informative_rows(d), TOLERANCE * GROUP);
    /* An estimate from few rows may be well below the truth. */
    for (int i = 0; i < e->config.branches; i++)
        e->model.reference[i] = e->model.noise[i] * (1 + 2 / sqrt(e->model.noise_rows + 1));
    d->reach = dfbe_max((int)e->information / 4, GROUP);
}

void dfbe_settle(dfbe_demodulator *d, int rows, bool after_loss)
{
    dfbe_estimator *e = &d->estimator;
    const int extent = dfbe_round_up(rows, GROUP);
    if (d->kept_taps) {
        d->until_update *= !after_loss;
        return;
    }
    notice_repeats(d, d->count);
    if (!after_loss &&
        (d->review_is_due || (e->model.taps_are_hidden && e->model.doppler > SLOWEST_DOPPLER))) {
        const bool changed = dfbe_review_model(d, TOLERANCE * d->high);
        d->review_gap = changed ? dfbe_max(d->review_gap / 2, 1)
                                : dfbe_min(2 * d->review_gap, LONGEST_REVIEW_GAP);
        d->until_review = d->review_gap;
        d->until_update *= !changed;
    }
    /* What the carrier does meanwhile must turn all the taps, and not only the sum that shows. */
    if (e->model.taps_are_hidden)
        e->model.phase_noise.hypothesis = dfbe_max(e->model.phase_noise.hypothesis, 1);
    if (e->extent == rows && !after_loss)
        return;
    if (after_loss)
        dfbe_update_observations(e);
    e->end_valid = dfbe_min(e->end_valid, rows);
    if (after_loss) {
        /* What the wrong decisions made of the model is undone. */
        const dfbe_model *past = e->past.age > 0 ? &e->past : &e->model;
        e->model.phase_noise = past->phase_noise;
        e->observations =
            e->remembered + dfbe_min(e->observations - e->remembered, rows / e->layout.interval);
        dfbe_adopt_doppler(e, past->doppler, past->frequency - e->model.frequency);
        refit(d, extent, TOLERANCE * GROUP);
        refit(d, extent, TOLERANCE * GROUP);
        return;
    }
    if (rows < extent)
        dfbe_window_compare(e, extent - GROUP, extent);
    dfbe_observe(e, extent);
}
