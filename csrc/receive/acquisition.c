/* A start from known symbols: each of the search's guesses is tracked through the first window,
 * until one convinces. */
#include "demodulator.h"

#include <string.h>

/* The search's evidence, in nats, that confirms a signal whose decisions are not clear. Noise
 * reaches the least once in 20 times, which has to do for a few pilots. A signal that is of any use
 * gives several times the share for each. */
#define CONFIRMED 3.0
#define CONFIRMED_PER_PILOT (1.0 / 12)
#define WELL_CONFIRMED 16.0
/* If the noise seems to have risen by 6 dB since the loss, it is more likely the signal itself,
 * which the model cannot follow. The pilots must then show about 0 dB, in nats for each. */
#define NOISIER 4.0
#define CONFIRMED_IF_NOISIER 0.5
/* Decisions convince if fewer than about one in 300 is expected to be wrong. */
#define CONVINCING 0.001
/* Pilots fit as well with noise whose logarithm is up to this much higher, 1.3 dB. What lines that
 * leaves are found in the residual. */
#define AS_WELL 0.3
#define NOT_FIRST 4.0 /* nats, for not being the likeliest guess */

enum {
    MOST_LEAD = 12, /* delays that are kept free for paths before the first one found */
    MOST_STARTS = 3 /* from the same pilots, each without the faults that the last one showed */
};

int dfbe_search_core(const dfbe_demodulator *d)
{
    return d->given_length ? d->given_length
                           : dfbe_min(UNKNOWN_CORE, d->estimator.config.most_taps);
}

static bool has_tracked(const dfbe_demodulator *d)
{
    return d->has_snapshot && d->snapshot.model.age > 0;
}

static bool confirms(const dfbe_search *s)
{
    return s->evidence >= lesser(CONFIRMED + CONFIRMED_PER_PILOT * s->pilots, WELL_CONFIRMED);
}

void dfbe_search_window(dfbe_demodulator *d, const dfbe_passage *passage, int from, int rows)
{
    dfbe_search *s = &d->search;
    const dfbe_source source = dfbe_source_from(passage->source, from);
    s->first = s->spread = 0;
    s->delays = d->estimator.config.bound;
    s->core = dfbe_search_core(d);
    /* Pilots that repeat fit as well a period later, so the channel is sought near where it was. */
    const dfbe_model *held = &d->snapshot.model;
    if (has_tracked(d) && d->estimator.pilot_period > 0) {
        const int near = dfbe_max(dfbe_max((int)d->estimator.pilot_period, held->length), s->core);
        s->delays = dfbe_min(near, s->delays);
        s->first = dfbe_clamp(held->first + (held->length - s->delays) / 2, 0,
                              d->estimator.config.bound - s->delays);
    }
    s->expected = d->has_snapshot ? d->snapshot.model.frequency : 0;
    dfbe_search_run(s, &source, d->estimator.soft.known + 2 * from,
                    dfbe_min(rows, passage->symbols) - from);
}

bool dfbe_pilots_are_absent(dfbe_demodulator *d, const dfbe_passage *passage)
{
    const dfbe_model *m = &d->estimator.model;
    dfbe_search *s = &d->search;
    s->first = m->first;
    s->spread = 0;
    s->delays = s->core = m->length;
    s->expected = m->frequency;
    dfbe_search_run(s, &passage->source, d->estimator.soft.known,
                    dfbe_min(d->high, passage->symbols));
    /* Fewer pilots could miss a signal that is there. */
    return s->pilots >= 64 + 8 * m->length && !confirms(s);
}

/* Gives the estimator a guess as its model. Returns by how many rows the source must be moved. */
static int expect(dfbe_demodulator *d, const dfbe_guess *guess, bool floating)
{
    dfbe_estimator *e = &d->estimator;
    const dfbe_search *s = &d->search;
    int first = guess->delay, end = first + s->core;
    if (!d->given_length)
        dfbe_search_span(s, guess, &first, &end);
    else
        end = first + e->config.most_taps;
    dfbe_model model = {.frequency = guess->frequency,
                        .length = dfbe_usable_length(&e->config, end - first)};
    first += (end - first - model.length) / 2;
    /* Echoes follow the strongest path more often than they lead it. */
    const int lead = dfbe_min((e->config.bound - model.length) / 3, MOST_LEAD);
    const int shift = floating ? first - lead : 0;
    model.first = dfbe_clamp(first - shift, 0, e->config.bound - model.length);
    model.doppler = 2 * SLOWEST_DOPPLER;
    memcpy(model.unit, s->unit, sizeof model.unit);
    dfbe_search_powers(s, guess, model.first + shift, model.length, d->snapshot.powers,
                       model.noise);
    dfbe_expect(e, &model, d->snapshot.powers);
    return shift;
}

/* How much better the decided rows are explained than by noise of their own power, in nats. Guesses
 * at different delays cover different rows, so that power is local: otherwise a guess would gain
 * by covering the silence next to a frame. */
static double score(const dfbe_demodulator *d, int symbols)
{
    const dfbe_estimator *e = &d->estimator;
    const int first = e->model.first / GROUP;
    double sum = 0;
    for (int i = 0; i < e->config.branches; i++)
        for (int group = first; group < dfbe_min(first + symbols / GROUP + 1, e->extent / GROUP);
             group++) {
            const dfbe_residual_sums *s = &e->branch[i].sums[group];
            /* A fit's residual is short of a prediction's by twice the taps' error. */
            const double error =
                2 * dfbe_tap_error(e, i, group * GROUP + GROUP / 2) + dfbe_least_noise(e, i);
            const double received = s->received * s->rows / (s->certainty + 1e-30);
            sum += s->rows * log((received + 1e-30) / (s->residual + s->rows * error + 1e-30));
        }
    return sum;
}

/* Whether the rows before the first tap have more than a third of the signal's power. */
static bool follows_a_signal(dfbe_demodulator *d, dfbe_source source)
{
    enum { ROWS = 6 };
    const dfbe_estimator *e = &d->estimator;
    source = dfbe_source_from(source, e->model.first - ROWS);
    double sum = 0;
    for (int i = 0; i < e->config.branches; i++)
        sum += dfbe_canceller_level(&d->canceller, &source, i, ROWS) / e->model.unit[i];
    return sum > 0.6 * e->config.branches;
}

static bool is_noisier_than_before(const dfbe_demodulator *d)
{
    const dfbe_model *now = &d->estimator.model, *held = &d->snapshot.model;
    bool noisier = has_tracked(d);
    for (int i = 0; i < d->estimator.config.branches && noisier; i++)
        noisier = now->reference[i] * now->unit[i] * now->unit[i] >
                  NOISIER * held->reference[i] * held->unit[i] * held->unit[i];
    return noisier;
}

typedef struct trial {
    dfbe_verdict verdict;
    double score;
    double frequency; /* that the pilots gave */
    bool convinces;
} trial;

/* What every guess starts from. */
typedef struct outset {
    dfbe_source source;
    dfbe_faults faults;
    bool floating;
} outset;

static void learn_guess(dfbe_demodulator *d, dfbe_passage *passage, const outset *o,
                        const dfbe_guess *guess)
{
    dfbe_estimator *e = &d->estimator;
    passage->source = dfbe_source_from(o->source, expect(d, guess, o->floating));
    e->foreign_before = d->has_snapshot || follows_a_signal(d, passage->source);
    e->foreign_after = passage->unsure_end;
    dfbe_lock_restart(&d->lock, true);
    d->review_gap = d->until_review = 1;
    dfbe_load_window(d, passage);
    dfbe_predict(e);
    dfbe_learn_pilots(d, guess->pinned);
}

/* Tracks the window from a guess whose pilots have been learned. */
static trial track_guess(dfbe_demodulator *d, dfbe_passage *passage, const outset *o,
                         const dfbe_guess *guess)
{
    dfbe_estimator *e = &d->estimator;
    /* A fault has misled the choice of the Doppler and the taps, so those are made anew. */
    for (int i = 1; i < MOST_STARTS && dfbe_correct_window(d, e->extent, true); i++)
        learn_guess(d, passage, o, guess);
    trial t = {.frequency = e->model.frequency};
    t.verdict = dfbe_track(d, true, passage->unsure_end);
    const int held = t.verdict.loss < 0 ? d->count : t.verdict.loss,
              groups = dfbe_round_up(d->count, GROUP) / GROUP;
    const bool clear = dfbe_is_clear(
        e, 0, dfbe_min(groups, STRETCH + d->first_pilot / GROUP + (int)e->information / GROUP));
    t.score = score(d, held);
    t.convinces = t.verdict.loss < 0 && (clear || dfbe_decision_error(e, 0, groups) < 0) &&
                  dfbe_doubt(e, groups * GROUP) < CONVINCING * d->count &&
                  e->model.noise[0] < 3 * e->model.reference[0];
    const bool doubtful =
        is_noisier_than_before(d) && d->search.evidence < CONFIRMED_IF_NOISIER * d->search.pilots;
    if (!clear && (doubtful || !confirms(&d->search))) {
        t.verdict = (dfbe_verdict){.loss = 0};
        dfbe_disbelieve(&d->lock, d->count);
    }
    return t;
}

static trial try_guess(dfbe_demodulator *d, dfbe_passage *passage, const outset *o,
                       const dfbe_guess *guess)
{
    d->canceller.faults = o->faults;
    learn_guess(d, passage, o, guess);
    return track_guess(d, passage, o, guess);
}

/* Searches again without these faults, and learns the pilots of the first guess. Returns the
 * logarithm of the noise that they leave, or infinity if they are not there. */
static double start_without(dfbe_demodulator *d, dfbe_passage *passage, outset *o,
                            const dfbe_faults *faults)
{
    const dfbe_estimator *e = &d->estimator;
    d->canceller.faults = o->faults = *faults;
    dfbe_search_again(&d->search);
    learn_guess(d, passage, o, d->search.guesses);
    double sum = 0;
    for (int i = 0; i < e->config.branches; i++)
        sum += log(e->branch[i].noise) + 2 * log(e->model.unit[i]);
    return confirms(&d->search) ? sum / e->config.branches : INFINITY;
}

/* Whether only DC was guessed, and the fit to the pilots has left it about as strong. */
static bool dc_is_confirmed(const dfbe_demodulator *d, const dfbe_faults *guessed)
{
    const dfbe_faults *fitted = &d->canceller.faults;
    if (guessed->line_count != 1 || fitted->line_count != 1 || guessed->lines[0].frequency != 0)
        return false;
    double before = 0, after = 0;
    for (int i = 0; i < d->canceller.branches; i++) {
        const double scale = 1 / d->estimator.model.unit[i];
        before += z_norm(z_scale(guessed->lines[0].amplitude[i], scale));
        after += z_norm(z_scale(fitted->lines[0].amplitude[i], scale));
    }
    return fabs(log(after / before)) < AS_WELL;
}

/* Takes off the lines that hinder the search, and learns the pilots of its first guess. Some lines
 * may be the signal's own. Those leave the pilots' fit no better, so the fewest are taken that fit
 * as well as any. A training that repeats can also explain DC, which only the data then shows. */
static void learn_first_guess(dfbe_demodulator *d, dfbe_passage *passage, outset *o)
{
    const dfbe_faults before = o->faults = d->canceller.faults;
    if (!dfbe_guess_first_lines(d)) {
        learn_guess(d, passage, o, d->search.guesses);
        return;
    }
    const dfbe_faults all = d->canceller.faults;
    const bool outlast = dfbe_lines_outlast_pilots(d);
    double least = outlast ? start_without(d, passage, o, &all) : INFINITY;
    if (least < INFINITY && dc_is_confirmed(d, &all))
        return;
    d->canceller.faults = all;
    dfbe_fit_lines_to_pilots(d, &before);
    /* Choice 0 is no change, and each further one takes one more of the new lines. */
    dfbe_faults some = d->canceller.faults;
    const int choices = 1 + dfbe_max(some.line_count - before.line_count, 1),
              fewest = some.line_count - (choices - 1);
    double noise[MOST_LINES + 1];
    for (int i = 0; i < choices; i++) {
        some.line_count = fewest + i;
        least = lesser(noise[i] = start_without(d, passage, o, i ? &some : &before), least);
    }
    int chosen = least < INFINITY ? 0 : choices - 1;
    while (chosen < choices && noise[chosen] > least + AS_WELL)
        chosen++;
    some.line_count = fewest + chosen;
    if (chosen != choices - 1)
        start_without(d, passage, o, chosen == choices ? &all : chosen ? &some : &before);
}

dfbe_verdict dfbe_acquire(dfbe_demodulator *d, dfbe_passage *passage, bool floating)
{
    const dfbe_search *s = &d->search;
    const dfbe_faults before = d->canceller.faults;
    outset o = {.source = passage->source, .floating = floating};
    learn_first_guess(d, passage, &o);
    if (confirms(s) && dfbe_has_new_skew(d)) {
        /* Delaying a rail changes every tone. */
        d->canceller.faults.line_count = 0;
        dfbe_search_again(&d->search);
        learn_first_guess(d, passage, &o);
    }
    trial best = track_guess(d, passage, &o, s->guesses);
    const double first_frequency = best.frequency;
    int chosen = 0, last = 0;
    for (int i = 1; i < s->guess_count && s->evidence > -CONFIRMED; i++) {
        const bool repeats = s->guesses[i].pinned && s->guesses[i].frequency == first_frequency;
        if (repeats || (best.convinces && !s->guesses[i].close))
            continue;
        trial other = try_guess(d, passage, &o, &s->guesses[last = i]);
        other.score -= NOT_FIRST;
        if (other.score > best.score) {
            best = other;
            chosen = i;
        }
    }
    if (chosen != last)
        best = try_guess(d, passage, &o, &s->guesses[chosen]);
    /* Nothing is learned from a signal that is not there. */
    if (best.verdict.loss == 0 && !confirms(s))
        d->canceller.faults = before;
    return best.verdict;
}
