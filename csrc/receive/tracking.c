/* One window: iterative channel estimation and detection with soft symbols (Otnes and Tuechler,
 * IEEE Trans. Wireless Commun. 3, 2004).
 *
 * The first pass decides as far as the estimator can predict, learns from that, and goes on. With a
 * steady channel or close pilots that is one step. Further passes decide again on the smoothed
 * taps, until the decisions stay as they are. An easy window needs none.
 */
#include "learning.h"

#include <string.h>

/* A prediction is used while its error is below this share of the noise, plus this share of the
 * squared distance between the received points. Tentative decisions then lose about 3 dB at most.
 */
#define ERROR_OVER_NOISE 0.15
#define ERROR_OVER_DISTANCE 0.015
/* An error of the common gain moves all points one way, and can slip the phase for good. */
#define GAIN_CAUTION 3.0
/* A swaying carrier keeps speeding up one way, for longer than a random walk would. */
#define SWAY_CAUTION 15.0
/* A residual is a surprise once it has been this far above 1.6 times what was expected, summed
 * over groups. Noise alone does that about once in 10,000 groups. */
#define SURPRISE 1.0
/* Smoothing is skipped if the soft symbols' variances add up to no more than a quarter of
 * a wrong symbol, of which it would mend few, or if the prediction's error is below this share of
 * the noise, 0.1 dB. */
#define LITTLE_DOUBT 0.08
#define LITTLE_ERROR 0.025
/* The tolerance for pilots alone, whose fit has errors of a good part of the noise anyway. */
#define PILOT_TOLERANCE 0.045
/* Taps are kept without an update while that adds no more than this share of the noise. */
#define STALE 0.01
/* The same where errors are rare. */
#define STALE_IF_CLEAN 0.025

enum {
    MOST_PASSES = 5,       /* later ones change a symbol in thousands */
    LONGEST_UPDATE_GAP = 8 /* windows */
};

/* The power of the prediction's error at a group of symbols, over what can be borne. */
static double uncertainty(const dfbe_estimator *e, int group, bool with_gain)
{
    const int row = dfbe_min(group * GROUP + GROUP / 2 + e->model.first, e->rows - 1);
    double error = 0, snr = 0;
    for (int i = 0; i < e->config.branches; i++) {
        error += dfbe_tap_error(e, i, row) / e->branch[i].noise;
        snr += e->branch[i].tap_power[knot_of(e, row)] / e->branch[i].noise;
    }
    error += with_gain * (dfbe_gain_sways(&e->model) ? SWAY_CAUTION : GAIN_CAUTION) *
             e->gain_variance[row / GROUP] * snr;
    return error / (ERROR_OVER_NOISE * e->config.branches +
                    ERROR_OVER_DISTANCE * e->points.least_square * snr);
}

/* How many symbols can be decided from group `first` on, at most `most`, going one way or the
 * other. One group always can. */
static int horizon(const dfbe_demodulator *d, int first, int direction, int most)
{
    int steps = 1;
    for (int group = first + direction; steps * GROUP < most; steps++, group += direction)
        if (d->distance[group] && (dfbe_min(d->distance[group], steps) * GROUP >= d->reach ||
                                   uncertainty(&d->estimator, group, true) > 1))
            break;
    return steps * GROUP;
}

static void detect(dfbe_demodulator *d, int from, int to, bool with_llr)
{
    dfbe_estimator *e = &d->estimator;
    const bool continues = from ? from > d->low : !e->foreign_before;
    dfbe_detect(&d->detector, from, to, continues, d->known_end, with_llr);
    dfbe_window_decide(e, &d->detector.decided, from, to);
}

void dfbe_decide(dfbe_demodulator *d, int from, int to)
{
    detect(d, from, to, false);
    dfbe_window_compare(&d->estimator, from, rows_after(&d->estimator, to));
}

/* The symbol at which the residual of these rose above what was expected, or `to`, by Page's
 * test. In the latter case also gives their mean excess. */
static int find_surprise(const dfbe_estimator *e, int from, int to, double *mean_excess)
{
    const int lag = e->model.first / GROUP;
    const double snr = dfbe_total_snr(e);
    double sum = 0, total = 0;
    for (int group = from / GROUP, start = group;
         group < dfbe_min(to, e->rows - lag * GROUP) / GROUP; group++) {
        const double allowed = 1.6 + 2 * e->gain_variance[group + lag] * snr,
                     excess = dfbe_excess(e, group + lag);
        total += excess;
        sum += excess - allowed;
        if (sum > SURPRISE)
            return start * GROUP;
        if (sum <= 0) {
            sum = 0;
            start = group + 1;
        }
    }
    *mean_excess = total * GROUP / (to - from);
    return to;
}

/* Whether the residual stays far above what was expected, from a surprise to the last decision. */
static bool is_upset(const dfbe_estimator *e, int from, int to)
{
    const int lag = e->model.first / GROUP, end = dfbe_min(to / GROUP + lag, e->rows / GROUP);
    int votes = 0;
    for (int group = from / GROUP + lag; group < end; group++)
        votes += dfbe_excess(e, group) > OUTLIER ? 1 : -1;
    return votes >= 0;
}

double dfbe_doubt(const dfbe_estimator *e, int symbols)
{
    double sum = 0;
    for (int group = 0; group < symbols / GROUP; group++)
        sum += e->decisions[group].variance;
    return sum / e->points.least_square;
}

static double mean_error(const dfbe_estimator *e, int symbols)
{
    double sum = e->gain_variance[symbols / GROUP / 2] * dfbe_total_snr(e);
    for (int i = 0; i < e->config.branches; i++)
        for (int row = symbols / 6; row < symbols; row += symbols / 3)
            sum += dfbe_tap_error(e, i, row) / e->branch[i].noise / 3;
    return sum / e->config.branches;
}

/* The symbols to decide for smoothing: most of a Doppler cycle past those to settle. */
static int smoothing_goal(const dfbe_demodulator *d)
{
    const dfbe_estimator *e = &d->estimator;
    const int goal = dfbe_round_up(d->count, GROUP);
    const int most = dfbe_pilots_are_close(e) ? (dfbe_is_noisy(e) ? WINDOW_LOOKAHEAD : 2 * GROUP)
                                              : STRETCH * GROUP;
    const int ahead = (int)lesser(greater(0.8 / e->model.doppler, 4 * GROUP), most);
    const int observed = dfbe_min(e->rows, e->end_valid) - e->model.first - e->model.length;
    return dfbe_max(
        dfbe_min(dfbe_min(goal + ahead, observed), e->symbols + GROUP - 1) / GROUP * GROUP, goal);
}

typedef struct progress {
    int steps;
    int fitted, reviewed; /* how many symbols were decided at the last of each */
    int compared;         /* the rows that the last step left compared, from row 0 on */
    bool surprised, lost;
    int next_look; /* the first symbol at which a surprise is put down to lines */
} progress;

static void step_forward(dfbe_demodulator *d, int goal, progress *p, bool *surprise)
{
    dfbe_estimator *e = &d->estimator;
    const int from = d->high;
    int to = from + horizon(d, from / GROUP, 1, goal - from);
    /* The last group is decided again, now that the fit has seen it. */
    detect(d, dfbe_max(from - GROUP, d->low), to,
           d->wants_llr && !d->difficult && !from && to == goal);
    dfbe_window_compare(e, dfbe_max(from - GROUP, 0), rows_after(e, to));
    double excess;
    const int start = find_surprise(e, from, to, &excess);
    /* Among pilots there is no better prediction to be had, and smoothing deals with it. */
    *surprise = start < to && d->distance[start / GROUP];
    p->surprised |= start < to;
    /* Decisions, the gain and the Doppler would all bend to a strong line that comes or goes. */
    if (start < to && e->model.age > 0 && start >= p->next_look && is_upset(e, start, to)) {
        p->next_look = start + STRETCH * GROUP;
        if ((p->lost = dfbe_lines_change_at(d, start + e->model.first + 2 * GROUP))) {
            dfbe_window_decide(e, NULL, start, to);
            d->high = start;
            p->compared = 0;
            return;
        }
    }
    if (*surprise && to > start + 2 * GROUP) {
        dfbe_window_decide(e, NULL, start + GROUP, to);
        to = start + GROUP;
    }
    d->high = to;
    p->compared = from || *surprise ? 0 : rows_after(e, to);
    const int seen = (int)lesser(e->model.age, 4 * d->hop) + to - d->low;
    d->reach = *surprise ? GROUP : dfbe_clamp(2 * d->reach, GROUP, dfbe_max(seen / 2, GROUP));
}

static void step_backward(dfbe_demodulator *d)
{
    const int to = dfbe_min(d->low + GROUP, d->high);
    d->low -= horizon(d, d->low / GROUP - 1, -1, d->low);
    detect(d, d->low, to, false);
}

static void learn_step(dfbe_demodulator *d, progress *p, bool surprise, bool last)
{
    dfbe_estimator *e = &d->estimator;
    const int decided = d->high - d->low, extent = informative_rows(d), fresh = decided - p->fitted;
    const bool due = surprise || (e->model.age < YOUNG &&
                                  e->model.age + decided >= 2 * (e->model.age + p->reviewed));
    /* While it is the gain that holds the prediction back, the taps can wait. */
    const bool gain_only = e->gain_varies && !due && !last && fresh < REFIT_ROWS &&
                           uncertainty(e, d->high / GROUP + 1, false) < 0.5;
    if (gain_only) {
        dfbe_window_compare(e, 0, extent);
        follow_gain(e, extent);
        return;
    }
    dfbe_refit_from(d, p->compared, extent, TOLERANCE * dfbe_max(fresh, GROUP));
    p->fitted = decided;
    if (due) {
        dfbe_review_model(d, TOLERANCE * dfbe_max(fresh, GROUP));
        p->reviewed = decided;
    }
}

/* Whether a window that was decided in one step can stay as it is. */
static bool is_easy(const dfbe_demodulator *d, const progress *p)
{
    const dfbe_estimator *e = &d->estimator;
    const int goal = dfbe_round_up(d->count, GROUP);
    return p->steps == 1 && !p->surprised && !d->detector.from && d->high >= goal &&
           (mean_error(e, goal) < LITTLE_ERROR || dfbe_doubt(e, goal) < LITTLE_DOUBT);
}

/* The first pass. Returns whether that is all the window needs. */
static bool predict_and_decide(dfbe_demodulator *d, bool fresh, progress *p)
{
    dfbe_estimator *e = &d->estimator;
    int goal = fresh || d->difficult || (dfbe_pilots_are_close(e) && e->extent)
                   ? smoothing_goal(d)
                   : dfbe_round_up(d->count, GROUP);
    while (d->high < goal || d->low > 0) {
        bool surprise = false;
        if (d->high < goal)
            step_forward(d, goal, p, &surprise);
        if (p->lost) {
            refit(d, informative_rows(d), TOLERANCE * GROUP);
            break;
        }
        if (d->low > 0)
            step_backward(d);
        p->steps++;
        if (!fresh && is_easy(d, p))
            return true;
        goal = smoothing_goal(d);
        learn_step(d, p, surprise, d->high >= goal && !d->low);
        const int end = d->high / GROUP, start = end - STRETCH;
        /* Without pilots to lead it back, nothing is gained by following a lost lock. */
        p->lost = start * GROUP >= d->low && d->distance[start + STRETCH / 2] > STRETCH &&
                  dfbe_is_lost(e, start, end);
        if (p->lost)
            break;
    }
    return false;
}

static void smooth_and_decide(dfbe_demodulator *d, bool fresh, bool unsure_end)
{
    dfbe_estimator *e = &d->estimator;
    const int32_t *indices = d->detector.decided.indices;
    const int goal = dfbe_round_up(d->count, GROUP);
    for (int pass = 0; pass < MOST_PASSES; pass++) {
        bool changed = dfbe_window_review_edges(e, fresh, unsure_end);
        if (!pass && d->difficult && dfbe_suspects_fault(d) &&
            dfbe_correct_window(d, e->extent, true)) {
            refit(d, informative_rows(d), TOLERANCE * d->high);
            changed = true;
        }
        memcpy(d->earlier, indices, (size_t)d->count * sizeof *indices);
        detect(d, 0, d->high, false);
        int changes = 0;
        for (int k = 0; k < dfbe_min(d->count, e->symbols); k++)
            changes += d->earlier[k] != indices[k] && isnan(e->soft.known[2 * k]);
        const bool settled = changes <= d->count / (fresh || dfbe_is_noisy(e) ? 256 : 128) ||
                             dfbe_doubt(e, goal) < LITTLE_DOUBT;
        /* So few changes would hardly move the taps. */
        if (settled && !fresh && !changed) {
            if (changes) {
                dfbe_window_compare(e, 0, e->extent);
                dfbe_window_distrust(e, 0, e->extent);
            }
            break;
        }
        refit(d, informative_rows(d), TOLERANCE * d->high);
        changed = fresh && (changes || !pass) && dfbe_review_model(d, TOLERANCE * d->high);
        if (!changed && settled)
            break;
    }
}

/* Whether the noise is a quarter above that of the windows before, as when the model is too slow.
 */
static bool has_more_noise(const dfbe_estimator *e)
{
    bool more = false;
    for (int i = 0; i < e->config.branches; i++)
        more |= e->model.noise[i] > 1.25 * greater(e->model.reference[i], dfbe_least_noise(e, i));
    return more;
}

/* For how many windows the taps after this one will do, judging by their slope and their error. */
static int update_gap(const dfbe_estimator *e, int rows)
{
    double slope = 0, error = 0;
    for (int i = 0; i < e->config.branches; i++) {
        const float *last = e->branch[i].knots + knot_of(e, rows) * e->layout.pitch,
                    *first = e->branch[i].knots;
        for (int l = 0; l < 2 * e->model.length; l++)
            slope += (last[l] - first[l]) * (last[l] - first[l]) / e->branch[i].noise;
        error += dfbe_tap_error(e, i, rows - 1) / e->branch[i].noise;
    }
    const double room = (dfbe_is_noisy(e) ? STALE : STALE_IF_CLEAN) * e->config.branches - error;
    if (room <= 0 || e->gain_varies || e->model.age < 4 * YOUNG || !dfbe_is_steady(e))
        return 0;
    /* The mean square of a steady drift is a third of that at its end. */
    return (int)lesser(sqrt(3 * room / (slope + 1e-30)), LONGEST_UPDATE_GAP - 1);
}

/* Decides a window on the snapshot's taps, which the detector has factored already. Returns false,
 * with the window undecided, if the residual asks for more. */
static bool keep_taps(dfbe_demodulator *d)
{
    dfbe_estimator *e = &d->estimator;
    const int goal = dfbe_round_up(d->count, GROUP);
    double excess = 0;
    dfbe_keep_taps(e, d->snapshot.taps, STALE);
    detect(d, 0, goal, d->wants_llr);
    dfbe_window_compare(e, 0, dfbe_min(goal + e->model.first / GROUP * GROUP, e->rows));
    /* A change of the noise by three deviations is one to learn. */
    if (find_surprise(e, 0, goal, &excess) == goal && fabs(excess - 1) < 3 / sqrt(goal) + 0.1 &&
        !dfbe_gain_is_suspect(e, goal)) {
        d->high = goal;
        return true;
    }
    dfbe_window_decide(e, NULL, 0, goal);
    return false;
}

static bool is_all_clear(const dfbe_demodulator *d)
{
    for (int end = d->high / GROUP; end > 0; end -= STRETCH / 2) {
        const int first = dfbe_max(end - STRETCH / 2, 0);
        if (d->distance[first] || !dfbe_is_clear(&d->estimator, first, first + STRETCH / 2))
            return false;
    }
    return true;
}

dfbe_verdict dfbe_track(dfbe_demodulator *d, bool fresh, bool unsure_end)
{
    dfbe_estimator *e = &d->estimator;
    const bool has_pilots = d->first_pilot < e->rows;
    const int goal = dfbe_round_up(d->count, GROUP);
    progress p = {0};
    bool from_pilots = false;
    d->kept_taps = false;
    if (!fresh) {
        d->low = d->high = 0;
        if (d->until_update && d->count < e->symbols && (d->kept_taps = keep_taps(d))) {
            d->until_update--;
            return dfbe_judge(&d->lock, e, d->count, d->high, has_pilots);
        }
        /* Earlier windows say little of one that is more than a Doppler cycle long. */
        from_pilots = dfbe_pilots_are_close(e) && e->model.doppler * goal > 1 && !e->gain_varies;
        if (from_pilots)
            dfbe_start_from_prior(e);
        else
            dfbe_predict(e);
        if (has_pilots && mean_error(e, goal) > 4 * LITTLE_ERROR)
            refit(d, informative_rows(d), PILOT_TOLERANCE * goal);
    }
    const bool easy = predict_and_decide(d, fresh, &p);
    if (p.lost) {
        const int decided = d->high;
        dfbe_verdict verdict = dfbe_judge(&d->lock, e, d->count, decided, has_pilots);
        d->low = 0;
        detect(d, 0, d->high = dfbe_max(goal, decided), false);
        verdict.loss = verdict.loss < 0 && decided < goal ? decided : verdict.loss;
        return verdict;
    }
    d->difficult = !easy && dfbe_doubt(e, goal) >= LITTLE_DOUBT;

    /* An easy window's taps are as good as fitted, unless its rows say otherwise. */
    const bool predicted = !e->extent && mean_error(e, goal) < 4 * LITTLE_ERROR;
    const bool misfit = easy && predicted && !e->gain_varies &&
                        (!dfbe_observe(e, goal) || dfbe_gain_is_suspect(e, goal));
    if (easy && (misfit || !predicted || e->gain_varies))
        dfbe_refit_from(d, p.compared, informative_rows(d), TOLERANCE * goal);
    const bool due = --d->until_review <= 0 || misfit || has_more_noise(e) ||
                     dfbe_gain_runs_away(e, goal) || (p.surprised && !dfbe_pilots_are_close(e)) ||
                     (e->model.age < 4 * YOUNG && dfbe_is_noisy(e));
    if (!easy)
        smooth_and_decide(d, fresh, unsure_end);
    /* Taps that came from the pilots have their phase, so clear decisions need no second look. */
    const bool vouched =
        from_pilots && d->lock.anchored && d->high >= STRETCH * GROUP && is_all_clear(d);
    const dfbe_verdict verdict = dfbe_judge(&d->lock, e, d->count, d->high, has_pilots && !vouched);
    d->review_is_due = due && !fresh;
    d->until_update = easy && !misfit && verdict.loss < 0 ? update_gap(e, goal) : 0;
    return verdict;
}
