/* Measures the common gain in each group of rows, by least squares on its predicted signal. */
#include "gain.h"

/* Returns the precision with which a group measures its gain, and gives that times the error. A
 * group is trusted as far as the rest of its residual allows. */
static double group_sums(const dfbe_estimator *e, int group, cplx *pull)
{
    double precision = 0;
    *pull = z_make(0, 0);
    for (int i = 0; i < e->config.branches; i++) {
        const dfbe_branch_rows *b = &e->branch[i];
        const dfbe_residual_sums *sums = &b->sums[group];
        if (dfbe_is_quiet(e, i, group) &&
            (dfbe_is_buried(e, i, group) || dfbe_is_silent(e, i, group)))
            continue;
        /* After a step this large the decisions are wrong, and could lead the phase anywhere. The
         * lock is lost instead, and regained by a search over the gain. */
        if (sums->received > 3 * (sums->signal + sums->certainty * b->noise) &&
            sums->rows > GROUP / 4)
            continue;
        const cplx cross = z_make(sums->cross[0], sums->cross[1]);

        const double noise = b->noise + dfbe_tap_error(e, i, group * GROUP + GROUP / 2);
        const bool large = sums->residual > OUTLIER * noise * sums->rows;
        const double rest =
            large ? (sums->residual - z_norm(cross) / (sums->signal + 1e-30)) / (sums->rows + 1)
                  : 0;
        const double weight = 1 / (rest > OUTLIER * noise ? rest : noise);
        precision += weight * sums->signal;
        *pull = z_add(*pull, z_scale(cross, weight));
    }
    return precision;
}

cplx dfbe_common_gain(const dfbe_estimator *e, int from, int to)
{
    double precision = 1; /* so that silence gives no change */
    cplx total = {0, 0}, pull;
    for (int group = from / GROUP; group < to / GROUP; group++) {
        precision += group_sums(e, group, &pull);
        total = z_add(total, pull);
    }
    return z_add(z_make(1, 0), z_scale(total, 1 / precision));
}

bool dfbe_gain_is_suspect(const dfbe_estimator *e, int extent)
{
    enum { POOLED = 4 }; /* groups, over which a slow drift shows better */
    double sum = 0, terms = 0, whole = 1e-30;
    cplx mean = {0, 0};
    for (int first = 0; first < extent / GROUP; first += POOLED, terms++) {
        double precision = 1e-30;
        cplx total = {0, 0}, pull;
        for (int group = first; group < dfbe_min(first + POOLED, extent / GROUP); group++) {
            precision += group_sums(e, group, &pull);
            total = z_add(total, pull);
        }
        sum += z_norm(total) / precision;
        mean = z_add(mean, total);
        whole += precision;
    }
    sum -= has_no_start(e) ? z_norm(mean) / whole : 0;
    return sum > terms + 3 * sqrt(terms) + 3;
}

static double group_mean(const float *value) { return (value[-1] + 6 * value[0] + value[1]) / 8; }

/* Noise that is densest in the signal's band, as behind a matched filter, disturbs a gain more than
 * its power says. The level does not wander, so its scatter shows by how much. */
static void allow_for_colour(measurement *all, int groups)
{
    double sum = 2, count = 2; /* as if two steps had been as expected */
    for (const measurement *m = all + 1; m < all + groups; m++) {
        const double step = m->value[LEVEL] - m[-1].value[LEVEL];
        const double variance = m->variance + m[-1].variance;
        if (variance < 0.5 / STRONG) {
            sum += lesser(step * step / variance, STEP);
            count++;
        }
    }
    /* White noise passes 1 by this much in one window of twenty. */
    const double excess = sum / count - 3 / sqrt(count);
    for (int group = 0; group < groups && excess > 1; group++)
        all[group].variance *= excess;
}

static bool is_undecided(const dfbe_estimator *e, int group)
{
    dfbe_residual_sums total = {0};
    for (int i = 0; i < e->config.branches; i++) {
        total.rows += e->branch[i].sums[group].rows;
        total.certainty += e->branch[i].sums[group].certainty;
    }
    return dfbe_is_mostly_undecided(&total);
}

measurement *dfbe_measure_gain(dfbe_estimator *e, int groups)
{
    measurement *all = (measurement *)e->series;
    for (int group = 0; group < groups; group++) {
        cplx pull;
        double precision = group_sums(e, group, &pull) + 1e-9;
        cplx error = z_make(bounded(pull.re / precision, -WEAK_RANGE, WEAK_RANGE),
                            bounded(pull.im / precision, -WEAK_RANGE, WEAK_RANGE));
        /* Such a group can look like a step of the gain. */
        if (is_undecided(e, group))
            precision = lesser(precision / e->config.branches, STRONG);
        /* A weak measurement is left linear, since its angle would be far from Gaussian. */
        if (precision > STRONG)
            error = z_make(log(bounded(z_norm(z_make(1 + error.re, error.im)), 0.25, 4)) / 2,
                           atan2(error.im, 1 + error.re));
        all[group].value[PHASE] = TWO_PI * group_mean(e->deviation + group) + error.im;
        all[group].value[LEVEL] = group_mean(e->level + group) + error.re;
        all[group].variance = 0.5 / precision;
    }
    allow_for_colour(all, groups);
    return all;
}
