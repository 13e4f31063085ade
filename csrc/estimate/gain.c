/* The gain that all taps have in common: an oscillator's phase noise, and an AGC.
 *
 * Each group of rows measures its phase and its level. Both go through a Kalman filter and its
 * smoother (de Jong, J. Am. Stat. Assoc. 84, 1989), which allow for sudden steps. The
 * phase is also a random walk, and on a moving link so is its slope. Their variances per row are
 * the likeliest on a grid that includes none. A level that wanders is left to the taps: they and it
 * could otherwise drift apart without end.
 */
#include "gain.h"

/* A step's square must also be this share of the squared distance between points. A smaller one
 * spoils no decision, and is left to the taps. */
#define LEAST_STEP 0.02
/* A hypothesis must be this many nats ahead of a steady gain, which costs nothing to follow. */
#define VARYING 4.0
/* The same for a wandering frequency offset, which makes that a rougher estimate. */
#define SWAYING 2.0
/* What a window keeps of the earlier ones' scores, and the most that one may lag by. */
#define SCORE_MEMORY 0.7
#define WORST_SCORE 20.0
/* Variances of the phase per row: the first in squared distances between points. Decisions follow a
 * few times as much. */
#define PRESUMED 2.6e-4
#define MOST_PRESUMED 3e-4
/* The level is followed over this many nepers in a window: 35 dB. */
#define LEVEL_RANGE 4.0

/* A swaying slope is known about as well as it wanders in so many rows; and in so many before it
 * has been followed. */
#define SLOPE_AGE 100.0
#define UNFOLLOWED_SLOPE_AGE 1000.0

/* The variances that a row adds: to the phase, and to its slope in radians a row. */
typedef struct walk {
    double rate, sway;
} walk;

static const walk walks[GAIN_HYPOTHESES] = {
    {0, 0},        {1e-6, 0},    {3e-6, 0},    {1e-5, 0},    {3e-5, 0},
    {1e-4, 0},     {3e-4, 0},    {1e-3, 0},    {3e-3, 0},    {1e-6, 1e-11},
    {1e-6, 2e-10}, {3e-6, 3e-9}, {1e-5, 3e-8}, {1e-4, 3e-9}, {3e-4, 3e-8}};

static double rate_of(int hypothesis) { return walks[hypothesis].rate; }

double dfbe_phase_noise(const dfbe_model *model) { return rate_of(model->phase_noise.hypothesis); }

static double slope_variance(const dfbe_estimator *e, walk w)
{
    /* The offset that a window starts from is as good as its source, whatever is assumed next. */
    const double followed = walks[e->past.phase_noise.hypothesis].sway;
    return followed > 0 ? greater(w.sway, followed) * SLOPE_AGE : w.sway * UNFOLLOWED_SLOPE_AGE;
}

/* A preamble is too short to rule out phase noise that would slip the phase right behind it. So
 * without close pilots a first window follows at least this hypothesis, at a cost below 0.1 dB. */
static int presumed_hypothesis(const dfbe_estimator *e)
{
    if (e->model.age > 0 || dfbe_pilots_are_close(e))
        return 0;
    int h = 0;
    while (rate_of(h + 1) <= lesser(PRESUMED * e->points.least_square, MOST_PRESUMED))
        h++;
    return h;
}

void dfbe_presume_phase_noise(dfbe_estimator *e)
{
    int *hypothesis = &e->model.phase_noise.hypothesis;
    *hypothesis = dfbe_max(*hypothesis, presumed_hypothesis(e));
    e->gain_varies |= *hypothesis > 0;
}

void dfbe_gain_start(dfbe_estimator *e)
{
    const double rate = dfbe_phase_noise(&e->model), start = e->model.phase_noise.variance;
    e->gain_varies = rate + start > 0;
    for (int group = -1; group <= e->rows / GROUP; group++)
        e->deviation[group] = e->level[group] = 0;
    const walk w = walks[e->model.phase_noise.hypothesis];
    const double slope = slope_variance(e, w);
    for (int group = 0; group < e->rows / GROUP; group++) {
        const double time = (group + 0.5) * GROUP;
        e->gain_variance[group] =
            (float)(start + time * (rate + time * (slope + time * w.sway / 3)));
    }
}

cplx dfbe_log_gain(const dfbe_estimator *e, double row)
{
    const double place = bounded((row + 0.5) / GROUP - 0.5, -1, e->rows / GROUP - 1e-9);
    const int group = (int)floor(place);
    const float *level = e->level + group, *deviation = e->deviation + group;
    return z_make(level[0] + (place - group) * (level[1] - level[0]),
                  TWO_PI * (deviation[0] + (place - group) * (deviation[1] - deviation[0])));
}

static double turn_between(const dfbe_estimator *e, int from, int to)
{
    return dfbe_log_gain(e, to).im - dfbe_log_gain(e, from).im;
}

double dfbe_frequency_drift(const dfbe_estimator *e, int row)
{
    const int end = dfbe_min(row + GROUP, e->rows - GROUP), start = dfbe_max(end - 2 * GROUP, 0);
    if (dfbe_gain_sways(&e->model) && start < end)
        return turn_between(e, start, end) / TWO_PI / (end - start);
    /* The drift of a random walk is its mean step, over as long as an oscillator keeps it. */
    return turn_between(e, 0, row) / TWO_PI / (lesser(e->model.age, 2048) + row + 64);
}

bool dfbe_gain_runs_away(const dfbe_estimator *e, int row)
{
    const walk w = walks[e->model.phase_noise.hypothesis];
    if (w.rate == 0)
        return false;
    const double turn = turn_between(e, 0, row);
    return turn * turn > 4 * row * (w.rate + row * (slope_variance(e, w) + row * w.sway / 3));
}

/* Before any window is remembered, a steady drift of the phase belongs to the frequency offset.
 * Takes it off the measurements, and returns it in cycles per row. */
static double remove_drift(const dfbe_estimator *e, measurement *all, int groups)
{
    double weights = 0, times = 0, squares = 0, values = 0, products = 0;
    for (int group = 0; group < groups && has_no_start(e); group++) {
        const double time = (group + 0.5) * GROUP - 0.5, weight = 1 / all[group].variance;
        weights += weight;
        times += weight * time;
        squares += weight * time * time;
        values += weight * all[group].value[PHASE];
        products += weight * time * all[group].value[PHASE];
    }
    if (weights == 0)
        return 0;
    /* A prior of 0.01 radians a row keeps a single group from giving any slope. */
    const double slope =
        (products - times * values / weights) / (squares - times * times / weights + 1e4);
    for (int group = 0; group < groups; group++)
        all[group].value[PHASE] -= slope * ((group + 0.5) * GROUP - 0.5 - times / weights);
    return slope / TWO_PI;
}

/* Returns the log likelihood. With `filtered`, also keeps what the smoother needs. */
static double filter(const dfbe_estimator *e, measurement *all, int groups, int part, walk w,
                     double *filtered)
{
    double value = 0, variance = has_no_start(e) + (part == PHASE) * e->past.phase_noise.variance -
                                 w.rate * GROUP / 2;
    /* The slope counts in a group's rows. */
    const double sway = w.sway * GROUP * GROUP * GROUP;
    double slope = 0, covariance = 0,
           unsure_slope = (part == PHASE) * slope_variance(e, w) * GROUP * GROUP;
    double squares = 0, logarithm = 0, product = 1, earlier[2] = {0, 0};
    for (int group = 0; group < groups; group++) {
        measurement *m = &all[group];
        value += slope;
        variance += w.rate * GROUP + 2 * covariance + unsure_slope + sway / 3;
        covariance += unsure_slope + sway / 2;
        unsure_slope += sway;
        double innovation = m->value[part] - value;
        if (part == PHASE && m->variance < 0.5 / STRONG && fabs(innovation) > TWO_PI / 2)
            innovation = remainder(innovation, TWO_PI);
        const double square = innovation * innovation / (variance + m->variance);
        squares += lesser(square, STEP);
        product *= 1 + variance / m->variance;
        if (product > 1e100) {
            logarithm += log(product);
            product = 1;
        }
        /* A drift that the taps are slow to follow adds up too, but not within two groups. */
        const double change = m->value[part] - earlier[0];
        earlier[0] = earlier[1];
        earlier[1] = m->variance < 0.5 / STRONG ? m->value[part] : earlier[1];
        if (square > STEP && m->variance < 0.5 / STRONG &&
            change * innovation > 0.7 * innovation * innovation &&
            innovation * innovation > LEAST_STEP * e->points.least_square)
            variance += innovation * innovation;
        if (filtered) {
            m->predicted = value;
            m->predicted_variance = variance;
            m->covariance = covariance;
            m->innovation = innovation;
        }
        const double precision = 1 / (variance + m->variance), kept = m->variance * precision;
        value += variance * precision * innovation;
        slope += covariance * precision * innovation;
        unsure_slope -= covariance * covariance * precision;
        covariance *= kept;
        variance *= kept;
        if (filtered)
            filtered[group] = variance;
    }
    return -(squares + logarithm + log(product)) / 2;
}

double dfbe_review_gain(dfbe_estimator *e, int extent, double bar)
{
    measurement *all = dfbe_measure_gain(e, extent / GROUP);
    remove_drift(e, all, extent / GROUP);
    /* Fast taps can follow much of it themselves, and their errors are easily taken for it. */
    const double varying = VARYING * (1 + 500 * e->model.doppler);
    dfbe_phase_noise_state *state = &e->model.phase_noise;
    double *score = state->score, top = -INFINITY;
    int best = 0;
    for (int h = 0; h < GAIN_HYPOTHESES; h++) {
        score[h] = SCORE_MEMORY * e->past.phase_noise.score[h] +
                   filter(e, all, extent / GROUP, PHASE, walks[h], NULL);
        top = greater(score[h], top);
        const double bar_here = !best                                            ? varying
                                : h >= WALK_HYPOTHESES && best < WALK_HYPOTHESES ? SWAYING
                                                                                 : 0;
        best = score[h] > score[best] + bar_here ? h : best;
    }
    best = dfbe_max(best, dfbe_min(presumed_hypothesis(e), state->hypothesis));
    const double advantage =
        best == state->hypothesis ? 0 : greater(score[best] - score[state->hypothesis], 0.01);
    for (int h = 0; h < GAIN_HYPOTHESES; h++)
        score[h] = greater(score[h] - top, -WORST_SCORE);
    if (advantage > bar)
        state->hypothesis = best;
    return advantage;
}

static double middle_of(const measurement *all, int groups)
{
    double sum = 0, total = 0;
    for (int group = 0; group < groups; group++) {
        sum += ((group + 0.5) * GROUP - 0.5) / all[group].variance;
        total += 1 / all[group].variance;
    }
    return sum / total;
}

/* After the filter: gives each group's value and variance from all of the measurements. */
static void smooth(measurement *all, int groups, int part)
{
    /* What later groups say of the value and the slope, and the variances of that. */
    double pull[2] = {0, 0}, own = 0, cross = 0, slopes = 0;
    for (int group = groups - 1; group >= 0; group--) {
        measurement *m = &all[group];
        const double variance = m->predicted_variance, covariance = m->covariance;
        const double precision = 1 / (variance + m->variance);
        /* How an error of this value shows in the next one, and in its slope. */
        const double a = (m->variance - covariance) * precision, b = -covariance * precision;
        const double later = pull[0];
        pull[0] = m->innovation * precision + a * later + b * pull[1];
        pull[1] += later;
        const double next_own = precision + a * a * own + 2 * a * b * cross + b * b * slopes,
                     next_cross = a * (own + cross) + b * (cross + slopes);
        slopes += own + 2 * cross;
        own = next_own;
        cross = next_cross;
        m->value[part] = m->predicted + variance * pull[0] + covariance * pull[1];
        m->predicted_variance -=
            variance * (variance * own + 2 * covariance * cross) + covariance * covariance * slopes;
    }
}

void dfbe_smooth_gain(dfbe_estimator *e, int extent)
{
    const int groups = e->rows / GROUP;
    measurement *all = dfbe_measure_gain(e, extent / GROUP);
    const double drift = remove_drift(e, all, extent / GROUP);
    for (int group = extent / GROUP; group < groups; group++)
        all[group] = (measurement){.variance = 1e30};
    /* The phase comes last, so that its variances are the ones that stay. */
    for (int part = LEVEL; part >= PHASE; part--) {
        float *to = part == PHASE ? e->deviation : e->level;
        const walk w = walks[part == PHASE ? e->model.phase_noise.hypothesis : 0];
        filter(e, all, groups, part, w, e->filtered);
        smooth(all, groups, part);
        for (int group = 0; group < groups; group++) {
            const double value = all[group].value[part];
            to[group] =
                (float)(part == PHASE ? value / TWO_PI : bounded(value, -LEVEL_RANGE, LEVEL_RANGE));
            e->gain_variance[group] =
                w.rate > 0 ? (float)greater(all[group].predicted_variance, 0) : 0;
        }
        /* The level that it starts at belongs to the taps. */
        for (int group = groups - 1; group >= 0 && part == LEVEL && has_no_start(e); group--)
            to[group] -= to[0];
        to[-1] = to[0];
        to[groups] = to[groups - 1];
    }
    /* The middle of the measurements keeps its phase. */
    e->model.frequency += drift;
    e->model.phase = remainder(e->model.phase - drift * middle_of(all, groups), 1);
    e->gain_varies = true;
    dfbe_window_derotate(e);
}
