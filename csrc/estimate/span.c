/* Chooses the run of taps to use, so that empty delays at the ends cost neither noise nor time.
 * A delay outside it is taken in when the residual correlates with the symbols there. */
#include <string.h>

#include "estimator.h"

enum { FEW_DELAYS = 8 }; /* that the noise counts for, beside those that measure it */

int dfbe_usable_length(const dfbe_estimator_config *config, int taps)
{
    /* The detectors have their fastest kernels up to 6 taps. Beyond, a step is at most a third. */
    static const int lengths[] = {1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64};
    if (taps <= config->least_taps)
        return config->least_taps;
    for (size_t i = 0; i < sizeof lengths / sizeof *lengths; i++)
        if (lengths[i] >= taps)
            return dfbe_min(lengths[i], config->most_taps);
    return config->most_taps;
}

/* What the rows say of each delay. */
typedef struct profile {
    double power[MOST_DELAYS]; /* over the noise, summed over the branches */
    bool present[MOST_DELAYS];
} profile;

/* A sum of `terms` exponentials passes its mean by this much about once in 20,000. */
static double significant(double terms) { return 4.2 * sqrt(terms) + 5; }

static bool is_in_use(const dfbe_estimator *e, int delay, int spare)
{
    return delay >= e->model.first - spare && delay < e->model.first + e->model.length + spare;
}

/* For each delay, sums over the intervals and branches. */
typedef struct tally {
    double excess[MOST_DELAYS], terms[MOST_DELAYS]; /* of powers that are 1 in noise */
    double energy[MOST_DELAYS], rows[MOST_DELAYS]; /* the same in noise variances, and their rows */
} tally;

/* Adds an interval. Its residual may be larger than the noise, or denser in the signal's band,
 * which raises all delays. The mean that shows this leaves out those that stand far above it. */
static void add_interval(const dfbe_estimator *e, const float *sums, const float *weights,
                         int pitch, double noise, tally *t)
{
    float power[MOST_DELAYS], weight[MOST_DELAYS], floor = 1;
    for (int l = 0; l < e->config.bound; l++) {
        /* Intervals that hold next to nothing would only add noise to the test. */
        weight[l] = weights[2 * l] + weights[2 * l + 1];
        weight[l] *= weight[l] > 2 && !is_in_use(e, l, 0);
        power[l] =
            weight[l]
                ? (float)(z_norm(conjugate_products(sums + 2 * l, pitch)) / (weight[l] * noise))
                : 0;
    }
    for (int round = 0; round < 3; round++) {
        float sum = FEW_DELAYS, count = FEW_DELAYS;
        for (int l = 0; l < e->config.bound; l++) {
            sum += power[l] < 4 * floor ? power[l] : 4 * floor;
            count += weight[l] > 0;
        }
        floor = (float)greater(sum / count, 1);
    }
    for (int l = 0; l < e->config.bound; l++) {
        t->excess[l] += power[l] / floor - (weight[l] > 0);
        t->terms[l] += weight[l] > 0;
        t->energy[l] += power[l] - floor * (weight[l] > 0);
        t->rows[l] += weight[l] / (float)e->config.branches;
    }
}

static void probe(dfbe_estimator *e, profile *p)
{
    const int bound = e->config.bound, pitch = dfbe_round_up(2 * bound, GROUP);
    /* A tap keeps its phase for about a quarter of a Doppler cycle. */
    int interval = GROUP;
    while (interval < e->extent && 2 * interval * e->model.doppler < 0.25)
        interval *= 2;
    const dfbe_tap_layout all = {0, bound, pitch, interval};
    const int count = (e->extent + interval - 1) / interval;
    float *weights = e->sums + 4 * count * pitch;
    tally t = {0};
    for (int i = 0; i < e->config.branches; i++) {
        e->row_kernels->correlate(&e->soft, all, &e->branch[i], e->extent, e->sums);
        e->row_kernels->sum_weights(&e->soft, all, &e->branch[i], e->extent, weights);
        for (int k = 0; k < count; k++)
            add_interval(e, e->sums + 4 * k * pitch, weights + 2 * k * pitch, pitch,
                         e->branch[i].noise, &t);
    }
    /* Undecided or wrong data is not Gaussian noise, and can imitate pilots at another delay. */
    const double caution = 1 + 2 * (1 - lesser(e->information / e->extent, 0.9));
    const bool eager = e->model.age == 0 || (dfbe_is_noisy(e) && !dfbe_is_steady(e));
    for (int l = 0; l < bound; l++) {
        /* At the start, and as a pulse's tails come out of a fade, more taps are to be expected
         * next to those in use. Branches may have their noise in common. */
        const double bar = significant(t.terms[l]) * sqrt(e->config.branches) *
                           (eager && is_in_use(e, l, 2) ? 0.5 : caution);
        p->power[l] = greater(t.energy[l], 0) / greater(t.rows[l], 1);
        p->present[l] = t.excess[l] > bar && p->power[l] > 2 * NEGLIGIBLE;
    }
}

static void describe_taps_in_use(const dfbe_estimator *e, bool trim, profile *p)
{
    const double rows = lesser(e->model.age, 4096) + e->information;
    const double terms =
        e->config.branches * (1 + 2 * e->model.doppler * (lesser(e->model.age, 4096) + e->extent));
    /* It is easier to stay than to come in, so that a weak tap does not come and go. A spare tap
     * costs only time, which is well spent where errors are common. */
    const double least =
        greater(significant(terms) / (2 * rows + 1), NEGLIGIBLE) / (dfbe_is_noisy(e) ? 3 : 1);
    for (int l = 0, at = e->model.first; l < e->model.length; l++, at++) {
        p->power[at] = 0;
        for (int i = 0; i < e->config.branches; i++)
            p->power[at] += e->taps[i].mean_power[l] / e->branch[i].noise;
        p->present[at] = !trim || p->power[at] > least;
    }
}

/* Moves sets of values to another run of taps. Those that are new get `fill`. */
static void move_sets(const dfbe_estimator *e, double *sets, int count, int first, int length,
                      const double *fill)
{
    double old[DFBE_MAX_CHANNEL_LENGTH];
    for (int k = 0; k < count; k++, sets += e->stride) {
        memcpy(old, sets, (size_t)e->model.length * sizeof *old);
        for (int l = 0, from = first - e->model.first; l < length; l++, from++)
            sets[l] = from >= 0 && from < e->model.length ? old[from] : fill ? fill[l] : 0;
    }
}

static void move_span(dfbe_estimator *e, const profile *p, int first, int length)
{
    dfbe_update_observations(e);
    for (int i = 0; i < e->config.branches; i++) {
        dfbe_branch_taps *t = &e->taps[i];
        double guess[DFBE_MAX_CHANNEL_LENGTH];
        for (int l = 0; l < length; l++)
            guess[l] = (p->power[first + l] / e->config.branches + NEGLIGIBLE) * e->branch[i].noise;
        move_sets(e, t->past_power, 1, first, length, guess);
        move_sets(e, t->mean_power, 1, first, length, guess);
        move_sets(e, t->power, 1, first, length, guess);
        move_sets(e, t->precision, e->observations, first, length, NULL);
        move_sets(e, t->observed, 2 * e->observations, first, length, NULL);
    }
    e->model.first = first;
    e->model.length = length;
    dfbe_predict(e);
}

bool dfbe_review_span(dfbe_estimator *e, bool trim)
{
    const int bound = e->config.bound;
    profile p;
    if (e->model.length < bound)
        probe(e, &p);
    describe_taps_in_use(e, trim, &p);
    int low = 0, high = bound - 1;
    while (low < bound && !p.present[low])
        low++;
    while (high > low && !p.present[high])
        high--;
    if (low == bound)
        return false;
    const int length = dfbe_usable_length(&e->config, high - low + 1);
    /* The run that holds the most power. The one in use wins a close call. */
    int first = 0;
    double best = -1;
    for (int start = 0; start + length <= bound; start++) {
        double sum = start == e->model.first ? 0.02 : 0;
        for (int l = start; l < start + length; l++)
            sum += p.power[l] * (p.present[l] ? 1 : 0.1);
        if (sum > best) {
            best = sum;
            first = start;
        }
    }
    if (first == e->model.first && length == e->model.length)
        return false;
    move_span(e, &p, first, length);
    return true;
}
