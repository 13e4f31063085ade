/* While the lock is lost: decisions on the taps that were last believed, and the watch for a signal
 * that fits them or for pilots to start from. */
#include "demodulator.h"

/* The search's evidence, in nats, for a new start. Noise reaches it once in 20,000 windows. */
#define PILOTS_FOUND 10.0
/* How far the channel may have drifted in an outage, in radians, for its phase to be believed. */
#define SMALL_DRIFT 0.5

enum {
    TRIAL_SYMBOLS = 4 * GROUP, /* that a trial gain is judged on */
    MOST_TRIALS = 16,
    MOST_POLISHES = 4, /* of blind lines; each at least halves their error */
    RETRY_ROWS = 8192 /* a signal that returns at the power of the noise is looked for this often */
};

static void load_snapshot(dfbe_demodulator *d, const dfbe_passage *passage)
{
    dfbe_snapshot_restore(&d->snapshot, NULL, &d->estimator);
    d->estimator.model.doppler = SLOWEST_DOPPLER;
    d->estimator.model.phase_noise = (dfbe_phase_noise_state){0};
    dfbe_load_window(d, passage);
    dfbe_predict(&d->estimator);
    d->low = d->high = 0;
}

/* The samples' power over what the snapshot expects. */
static double relative_power(const dfbe_demodulator *d, int from, int to)
{
    const dfbe_estimator *e = &d->estimator;
    const double energy = 1 + z_norm(z_make(e->points.mean[0], e->points.mean[1]));
    double received = 0, expected = 1e-30;
    for (int i = 0; i < e->config.branches; i++) {
        const planes x = e->branch[i].received;
        double sum = 0, signal = 0;
        for (int n = from; n < to; n++)
            sum += x.re[n] * x.re[n] + x.im[n] * x.im[n];
        for (int l = 0; l < e->model.length; l++)
            signal += z_norm(d->snapshot.taps[i * e->model.length + l]);
        received += sum / (to - from);
        expected += signal * energy + e->model.noise[i];
    }
    return received / expected;
}

/* Tries the snapshot at the level of the samples, and at phases that cover one symmetry of the
 * constellation. Keeps the best gain, and returns true, if the decisions are clear with it. */
static bool find_gain(dfbe_demodulator *d, const dfbe_passage *passage, double *angle)
{
    dfbe_estimator *e = &d->estimator;
    const int symbols = dfbe_min(STRETCH * GROUP, dfbe_min(e->rows, e->end_valid) / GROUP * GROUP);
    if (symbols < TRIAL_SYMBOLS)
        return false;
    const double level = sqrt(relative_power(d, 0, symbols)), sector = TWO_PI / d->lock.symmetry;
    if (!(level > 1e-5 && level < 1e5))
        return false;
    const dfbe_model kept = d->snapshot.model;
    dfbe_snapshot_scale(&d->snapshot, e->config.branches, z_make(level, 0));
    load_snapshot(d, passage);
    /* Between two trials the outer points move by about a third of their distance. */
    const int trials =
        dfbe_clamp((int)ceil(3 * sector / sqrt(e->points.least_square)), 1, MOST_TRIALS);
    double least = INFINITY;
    cplx best = {1, 0};
    for (int i = 0; i < trials; i++) {
        const double trial = (i - trials / 2) * sector / trials;
        e->model.phase = d->snapshot.model.phase + trial / TWO_PI;
        dfbe_window_derotate(e);
        dfbe_decide(d, 0, TRIAL_SYMBOLS);
        const double error = dfbe_decision_error(e, 0, TRIAL_SYMBOLS / GROUP);
        if (error >= 0 && error < least) {
            least = error;
            best = z_mul(z_phasor(trial), dfbe_common_gain(e, 0, TRIAL_SYMBOLS));
        }
    }
    dfbe_snapshot_scale(&d->snapshot, e->config.branches, best);
    load_snapshot(d, passage);
    dfbe_decide(d, 0, symbols);
    *angle = atan2(best.im, best.re);
    if (dfbe_is_clear(e, 0, symbols / GROUP))
        return true;
    d->snapshot.model = kept;
    load_snapshot(d, passage);
    return false;
}

/* Whether the phase can be believed after an outage, given the turn that the taps needed. */
static bool stays_anchored(const dfbe_demodulator *d, double outage, double angle)
{
    const dfbe_model *m = &d->snapshot.model;
    const double fading = TWO_PI * m->doppler * outage;
    const double drift = sqrt(fading * fading + dfbe_phase_noise(m) * outage);
    const double quarter = TWO_PI / 4 / d->lock.symmetry;
    /* A carrier that is still, and comes back just as it went, shares the transmitter's clock. */
    const bool coherent = dfbe_carrier_is_still(&d->snapshot) && fabs(angle) < quarter / 4;
    const bool sudden = outage < TRIAL_SYMBOLS && fabs(angle) < 1.6 * quarter;
    return d->lock.symmetry == 1 ||
           (d->lock.anchored &&
            (sudden || coherent || (drift < SMALL_DRIFT && fabs(angle) < quarter)));
}

/* The first group from `first` on at which the power has doubled or halved, or `end`. */
static int power_step(const dfbe_demodulator *d, int first, int end)
{
    enum { SPAN = TRIAL_SYMBOLS / GROUP };
    const int last = dfbe_min(d->estimator.rows, d->estimator.end_valid) / GROUP - SPAN;
    int found = end;
    double most = 2;
    for (int group = dfbe_max(first, 1);
         group <= dfbe_min(dfbe_min(found + SPAN, last), end + SPAN); group++) {
        const double after = relative_power(d, group * GROUP, (group + SPAN) * GROUP) + 1e-9;
        const double before =
            relative_power(d, dfbe_max(group - SPAN, 0) * GROUP, group * GROUP) + 1e-9;
        const double ratio = greater(after / before, before / after);
        if (ratio > most && group < end + SPAN) {
            most = ratio;
            found = group;
        }
    }
    return dfbe_min(found, end);
}

static int next_pilot(const dfbe_demodulator *d, int from)
{
    for (from = dfbe_max(from, d->first_pilot); from < d->known_end; from++)
        if (dfbe_is_pilot(d->estimator.soft.known, from))
            return from;
    return d->estimator.rows;
}

/* After a search from `from` to `end`: leaves out first pilots that only lower its evidence. */
static int skip_absent(dfbe_demodulator *d, const dfbe_passage *passage, int from, int end)
{
    for (int next; (next = next_pilot(d, from + GROUP)) < end; from = next) {
        const double evidence = d->search.evidence;
        dfbe_search_window(d, passage, next, end);
        if (d->search.evidence < evidence)
            break;
    }
    return from;
}

/* The first pilot that the signal is there at, or d->count. Pilots are tried a few at a time, so
 * that those before the signal's return do not pass on the strength of later ones. */
static int pilots_to_start_from(dfbe_demodulator *d, const dfbe_passage *passage, int earliest)
{
    const int first = next_pilot(d, earliest), rows = d->estimator.rows;
    const int span = TRIAL_SYMBOLS + 4 * dfbe_search_core(d);
    if (first >= d->count)
        return d->count;
    dfbe_search_window(d, passage, first, rows);
    const bool found = d->search.evidence > PILOTS_FOUND,
               is_strong = d->search.evidence > 4 * PILOTS_FOUND;
    /* Weak or sparse pilots can be found only all together. */
    const double share = greater(d->search.evidence / 2 * span / (rows - first), PILOTS_FOUND);
    for (int from = first; from < rows; from = next_pilot(d, from + span / 2)) {
        dfbe_search_window(d, passage, from, dfbe_min(from + span, rows));
        if (d->search.evidence > (found ? lesser(share, 2 * PILOTS_FOUND) : 2 * PILOTS_FOUND))
            return dfbe_min(skip_absent(d, passage, from, dfbe_min(from + span, rows)), d->count);
    }
    if (!is_strong)
        return found ? first : d->count;
    /* So much evidence may all come from a loud signal that returns at the window's very end. */
    dfbe_search_window(d, passage, first, (first + rows + 1) / 2);
    return d->search.evidence > PILOTS_FOUND ? first : d->count;
}

/* As dfbe_recover, on the loaded window. */
static int watch(dfbe_demodulator *d, const dfbe_passage *passage, int earliest)
{
    dfbe_estimator *e = &d->estimator;
    const int pilots = pilots_to_start_from(d, passage, earliest);
    double angle = 0;
    /* A sudden change of gain needs no pilots, so it is followed at once. */
    if (!earliest && pilots > 0 && d->tries_gain && find_gain(d, passage, &angle)) {
        d->lock.anchored = stays_anchored(d, d->outage, angle);
        d->stage = STAGE_RESUMING;
        return 0;
    }
    if (!pilots) {
        d->stage = STAGE_STARTING;
        return 0;
    }
    const int groups = dfbe_round_up(d->count, GROUP) / GROUP;
    const int decided =
        dfbe_min(groups + STRETCH / 2, dfbe_round_up(dfbe_min(e->symbols, e->rows), GROUP) / GROUP);
    const int first = dfbe_round_up(earliest, GROUP) / GROUP;
    dfbe_decide(d, 0, decided * GROUP);
    int resume = first;
    while (resume < groups && !(dfbe_is_clear(e, resume, dfbe_min(resume + STRETCH, decided)) &&
                                dfbe_is_clear(e, resume, dfbe_min(resume + 3, decided))))
        resume++;
    while (resume < groups && dfbe_is_quiet(e, 0, resume + e->model.first / GROUP))
        resume++;
    const int step = power_step(d, first, groups);
    const int count =
        dfbe_min(dfbe_min(pilots, d->count),
                 dfbe_min(resume, resume > step + STRETCH / 2 ? step : groups) * GROUP);
    d->tries_gain = count == step * GROUP && step < groups;
    d->tries_gain |= floor((d->outage + count) / RETRY_ROWS) > floor(d->outage / RETRY_ROWS);
    if (count < d->count && count == pilots) {
        d->stage = STAGE_STARTING;
    } else if (count < d->count && count == resume * GROUP) {
        const cplx gain = dfbe_common_gain(e, count, dfbe_min(count + TRIAL_SYMBOLS, e->rows));
        d->lock.anchored = stays_anchored(d, d->outage + count, atan2(gain.im, gain.re));
        dfbe_snapshot_scale(&d->snapshot, e->config.branches, gain);
        d->stage = STAGE_RESUMING;
    }
    return count;
}

/* A blind fit has the signal for its noise, which is too coarse for a dense constellation. Even
 * doubtful decisions improve on it. */
static void polish_lines(dfbe_demodulator *d, const dfbe_passage *passage)
{
    dfbe_estimator *e = &d->estimator;
    load_snapshot(d, passage);
    const int symbols = dfbe_min(d->count, e->rows) / GROUP * GROUP;
    for (int round = 0, changed = symbols >= TRIAL_SYMBOLS; round < MOST_POLISHES && changed;
         round++) {
        dfbe_decide(d, 0, d->high = symbols);
        dfbe_window_distrust(e, 0, symbols);
        changed = dfbe_correct_window(d, symbols, false);
    }
    load_snapshot(d, passage);
}

/* A line that has come, gone or moved may be what ended the lock. But so may the signal's own lines
 * have, so a blind guess at them is kept only if the decisions are clear with it. */
int dfbe_recover(dfbe_demodulator *d, const dfbe_passage *passage, int earliest)
{
    const dfbe_faults before = d->canceller.faults;
    const bool tries_gain = d->tries_gain;
    load_snapshot(d, passage);
    if (dfbe_guess_lines(d)) {
        polish_lines(d, passage);
        const int count = watch(d, passage, earliest);
        if (d->stage != STAGE_RESUMING)
            d->canceller.faults = before;
        if (d->stage != STAGE_SEARCHING)
            return count;
        d->tries_gain = tries_gain;
        load_snapshot(d, passage);
    }
    return watch(d, passage, earliest);
}
