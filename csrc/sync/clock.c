/* See clock.h. */
#include "clock.h"

#include <string.h>

/* The deviation of the error before anything is known: that of a sound card or a moving boat. */
#define UNKNOWN_ERROR 1e-3
/* The same of the sway: 100 ppm in a thousand symbols, as on a wave. */
#define UNKNOWN_SWAY 1e-7
/* The variance that a crystal's error gains in a row: 1 ppm in 10,000 symbols. */
#define WANDER 1e-16
/* The range of the agility: from none to speak of, to a full sway within a window. */
#define LEAST_AGILITY 1e-28
#define MOST_AGILITY 3e-16
#define FIRST_AGILITY 2e-18
/* It grows while the squared innovations are above so many of their variances, and otherwise
 * shrinks: covariance matching (Mehra, IEEE Trans. Autom. Control 17, 1972). Both take about so
 * many stretches. */
#define USUAL_INNOVATION 1.8
#define AGILITY_MEMORY 6.0
/* The stretches over which fading is averaged, since at times it looks just like a slide. */
#define FADING_MEMORY 16.0
/* The rows in which the mean power may move by the channel's spread, with no slide. */
#define PROFILE_LIFE 1e6
/* An error counts as found at this many deviations. */
#define SIGNIFICANT 4.0
/* A slide in symbols that adds errors 20 dB below the signal. */
#define HARMFUL_SLIDE 0.05
/* A tap with this share of the strongest one's power must stay within the bound. */
#define STRONG_TAP 0.03

enum {
    /* Rows in a stretch. A young clock may be far off, and its taps must slide by well under half
     * a symbol from one to the next. */
    SHORT_STRETCH = 64,
    LONG_STRETCH = 256,
    PULL_IN = 1024,       /* rows over which a delay is taken out: two windows, which is stable */
    EDGE = 2,             /* delays at each end of the bound that strong taps are kept out of */
    EDGE_PULL_IN = 16384, /* rows in which they are moved by a symbol, slowly enough to follow */
    DERIVATIVE_REACH = 4
};

void dfbe_clock_init(dfbe_clock *c, dfbe_estimator *e)
{
    *c = (dfbe_clock){.antennas = e->config.antennas,
                      .phases = e->config.branches / e->config.antennas};
    const size_t size = c->phases > 1 ? (size_t)(e->config.branches * e->config.most_taps) : 0;
    cplx **arrays[] = {&c->last.values, &c->next.values, &c->mean, &c->change};
    for (size_t i = 0; i < sizeof arrays / sizeof *arrays && size; i++)
        *arrays[i] = dfbe_arena_zeros(&e->memory, size, sizeof(cplx));
}

void dfbe_clock_interrupt(dfbe_clock *c)
{
    c->has_last = false;
    c->slide = c->state[CLOCK_DELAY] = c->state[CLOCK_SWAY] = c->state[SLIDE_BIAS] =
        c->state[CENTROID_BIAS] = 0;
    const double variance = c->covariance[CLOCK_ERROR][CLOCK_ERROR];
    memset(c->covariance, 0, sizeof c->covariance);
    c->covariance[CLOCK_ERROR][CLOCK_ERROR] = lesser(variance, UNKNOWN_ERROR * UNKNOWN_ERROR);
    c->covariance[CLOCK_SWAY][CLOCK_SWAY] =
        lesser(c->agility / FIRST_AGILITY, 1) * UNKNOWN_SWAY * UNKNOWN_SWAY;
}

static void doubt_error(dfbe_clock *c)
{
    c->covariance[CLOCK_ERROR][CLOCK_ERROR] = UNKNOWN_ERROR * UNKNOWN_ERROR;
    c->agility = FIRST_AGILITY;
    dfbe_clock_interrupt(c);
}

void dfbe_clock_reset(dfbe_clock *c)
{
    doubt_error(c);
    c->state[CLOCK_ERROR] = c->applied = c->fading = 0;
    c->engaged = false;
}

/* Sets c->next from a stretch, whose correlations are `sums`. The fit may lag behind the rows, so
 * their residual is added to it. Returns false if the rows say nothing. */
static bool measure_branch(dfbe_clock *c, const dfbe_estimator *e, int branch, int direction,
                           int from, int to, const float *sums)
{
    const dfbe_branch_rows *b = &e->branch[branch];
    const int length = e->model.length, phase = branch / c->antennas;
    double rows = 0;
    for (int group = from / GROUP; group < to / GROUP; group++)
        rows += b->sums[group].certainty * b->trust[group];
    if (rows < GROUP / 2)
        return false;
    /* The carrier is taken off whole rows, so later phases have turned further. */
    const double unit = bounded(e->model.unit[branch] / e->model.unit[0], 1e-10, 1e10);
    const cplx scale =
        z_scale(z_phasor(-TWO_PI * direction * e->model.frequency * phase / c->phases), unit);
    cplx *early = c->mean, *late = c->change;
    dfbe_taps_at(e, branch, (3 * from + to) / 4, early);
    dfbe_taps_at(e, branch, (from + 3 * to) / 4, late);
    cplx *values = c->next.values + branch % c->antennas * length * c->phases + phase;
    for (int l = 0; l < length; l++) {
        const cplx tap =
            z_add(z_scale(z_add(early[l], late[l]), 0.5),
                  z_scale(conjugate_products(sums + 2 * l, e->layout.pitch), 1 / rows));
        values[(direction > 0 ? l : length - 1 - l) * c->phases] = z_mul(tap, scale);
    }
    c->next.noise += b->noise * unit * unit / rows / e->config.branches;
    return true;
}

static bool measure_stretch(dfbe_clock *c, dfbe_estimator *e, int direction, int from, int to)
{
    const int length = e->model.length, count = e->config.branches * length;
    dfbe_response *r = &c->next;
    *r = (dfbe_response){e->model.first, length, (from + to) / 2.0, 0, r->values};
    const dfbe_tap_layout whole = {e->model.first - from, length, e->layout.pitch, LONG_STRETCH};
    for (int i = 0; i < e->config.branches; i++) {
        dfbe_branch_rows rows = e->branch[i];
        rows.weighted = planes_from(rows.weighted, from);
        e->row_kernels->correlate(&e->soft, whole, &rows, to - from, e->sums);
        if (!measure_branch(c, e, i, direction, from, to, e->sums))
            return false;
    }
    double power = 0;
    for (int i = 0; i < count; i++)
        power += z_norm(r->values[i]);
    /* Noise alone gives half of this. */
    if (!(power > 2 * count * r->noise + 1e-30 && power < 1e30))
        return false;
    const double scale = 1 / sqrt(power);
    for (int i = 0; i < count; i++)
        r->values[i] = z_scale(r->values[i], scale);
    r->noise = greater(r->noise / power, 1e-12);
    return true;
}

/* Sets c->mean and c->change over the delays that both responses have, with the common gain taken
 * out. Returns how many values that is for each antenna. */
static int compare_responses(dfbe_clock *c, int direction)
{
    const dfbe_response *both[2] = {&c->last, &c->next};
    const int low = dfbe_max(c->last.first, c->next.first),
              high = dfbe_min(c->last.first + c->last.length, c->next.first + c->next.length);
    const int count = dfbe_max(high - low, 0) * c->phases;
    cplx *copies[2] = {c->mean, c->change}, inner = {0, 0};
    for (int i = 0; i < 2 && count; i++) {
        const dfbe_response *r = both[i];
        const int skipped = direction > 0 ? low - r->first : r->first + r->length - high;
        for (int antenna = 0; antenna < c->antennas; antenna++)
            memcpy(copies[i] + antenna * count,
                   r->values + (antenna * r->length + skipped) * c->phases,
                   (size_t)count * sizeof(cplx));
    }
    for (int i = 0; i < c->antennas * count; i++)
        inner = z_add(inner, z_inner(c->mean[i], c->change[i]));
    const cplx turn = z_scale(inner, 1 / sqrt(z_norm(inner) + 1e-300));
    for (int i = 0; i < c->antennas * count; i++) {
        const cplx before = z_mul(c->mean[i], turn), after = c->change[i];
        c->mean[i] = z_scale(z_add(after, before), 0.5);
        c->change[i] = z_sub(after, before);
    }
    return count;
}

typedef struct slide {
    double size;
    double variance; /* of where one stretch puts the taps */
    double fading;   /* the variance of what changes of their shape add to the size */
} slide;

static slide measure_slide(dfbe_clock *c, int direction)
{
    /* A tapered differentiator for values half a symbol apart, good for any roll-off up to 0.5. */
    static const double weights[DERIVATIVE_REACH] = {0.92, -0.36, 0.153, -0.055};
    const int count = compare_responses(c, direction), step = c->phases / 2;
    double power = 1e-30, slopes = 0, changes = 0, along = 0;
    cplx common = {0, 0};
    for (int at = 0; at < c->antennas * count; at += count)
        for (int i = 0; i < count; i++) {
            const cplx *mean = c->mean + at + i, zero = {0, 0};
            cplx slope = zero;
            for (int k = 0, far = step; k < DERIVATIVE_REACH; k++, far += step)
                slope = z_add(slope, z_scale(z_sub(i + far < count ? mean[far] : zero,
                                                   i >= far ? mean[-far] : zero),
                                             weights[k] * c->phases / step));
            power += z_norm(*mean);
            slopes += z_norm(slope);
            changes += z_norm(c->change[at + i]);
            along += z_inner(slope, c->change[at + i]).re;
            common = z_add(common, z_inner(*mean, slope));
        }
    /* As far as a delay only turns the taps, it cannot be told from the carrier. */
    slopes = greater(slopes - z_norm(common) / power, 1e-3);
    const double noise = c->antennas * count * (c->last.noise + c->next.noise);
    const double rest = changes - along * along / slopes - noise * (1 + 2 / sqrt(count + 1));
    return (slide){bounded(-direction * along / slopes, -1, 1), c->next.noise / (2 * slopes),
                   greater(rest, 0) / slopes + (power < 0.5)};
}

/* Moves a state, or a row or a column of its covariance, on by so many rows. */
static void extrapolate(double *x, int step, double rows)
{
    x[0] += rows * (x[step] + rows / 2 * x[2 * step]);
    x[step] += rows * x[2 * step];
}

/* Takes in a measurement of the delay plus a bias. Returns the squared innovation in variances. */
static double correct(dfbe_clock *c, int bias, double value, double variance)
{
    double *x = c->state, (*p)[CLOCK_STATES] = c->covariance, shared[CLOCK_STATES];
    for (int i = 0; i < CLOCK_STATES; i++)
        shared[i] = p[i][CLOCK_DELAY] + p[i][bias];
    const double innovation = value - x[CLOCK_DELAY] - x[bias],
                 total = greater(shared[CLOCK_DELAY] + shared[bias], 0) + variance;
    for (int i = 0; i < CLOCK_STATES; i++) {
        x[i] += shared[i] / total * innovation;
        for (int j = 0; j <= i; j++)
            p[i][j] = p[j][i] = p[i][j] - shared[i] * shared[j] / total;
        p[i][i] = greater(p[i][i], 0);
    }
    return innovation * innovation / total;
}

/* The centroid of c->next, in rows. */
static double centroid_of(const dfbe_clock *c, int direction)
{
    const int count = c->next.length * c->phases;
    double sum = 0;
    for (int i = 0; i < c->antennas * count; i++)
        sum += z_norm(c->next.values[i]) * (i % count) / c->phases;
    return c->next.first + (direction > 0 ? sum : c->next.length - 1 - sum);
}

/* The variance of the delay over the taps' mean power, which bounds that of their centroid. */
static double spread_of(const dfbe_estimator *e)
{
    double total = 1e-300, sum = 0, squares = 0;
    for (int i = 0; i < e->config.branches; i++)
        for (int l = 0; l < e->model.length; l++) {
            const double power = e->taps[i].mean_power[l] / e->branch[i].noise;
            total += power;
            sum += power * l;
            squares += power * l * l;
        }
    return greater(squares / total - sum * sum / (total * total), 0.1);
}

static void start_filter(dfbe_clock *c, double centroid, double spread)
{
    c->covariance[SLIDE_BIAS][SLIDE_BIAS] = c->next.noise;
    c->covariance[CENTROID_BIAS][CENTROID_BIAS] = spread;
    c->state[CENTROID_BIAS] = centroid;
}

static void filter_stretch(dfbe_clock *c, const dfbe_estimator *e, int direction, double spread)
{
    const slide measured = measure_slide(c, direction);
    const double rows = c->next.time - c->last.time;
    double *x = c->state, (*p)[CLOCK_STATES] = c->covariance;
    p[CLOCK_ERROR][CLOCK_ERROR] += WANDER * rows;
    p[CLOCK_SWAY][CLOCK_SWAY] += c->agility * rows;
    extrapolate(x, 1, rows);
    x[CLOCK_DELAY] -= c->applied * rows;
    for (int i = 0; i < CLOCK_STATES; i++)
        extrapolate(p[i], 1, rows);
    for (int i = 0; i < CLOCK_STATES; i++)
        extrapolate((double *)p + i, CLOCK_STATES, rows);
    /* A single change of shape, such as a step of the gain makes, is soon forgotten. */
    c->fading += (lesser(measured.fading, 1) - c->fading) / FADING_MEMORY;
    p[SLIDE_BIAS][SLIDE_BIAS] += greater(measured.fading, dfbe_is_steady(e) ? 0 : c->fading);
    p[CENTROID_BIAS][CENTROID_BIAS] += spread * rows / PROFILE_LIFE;

    c->slide += measured.size;
    const double surprise = lesser(correct(c, SLIDE_BIAS, c->slide, measured.variance), 100);
    /* Centroids less than half a Doppler cycle apart say about the same. */
    correct(c, CENTROID_BIAS, centroid_of(c, direction),
            spread / 2 * greater(0.5 / (e->model.doppler * rows), 1));
    x[CLOCK_ERROR] = bounded(x[CLOCK_ERROR], -MOST_CLOCK_ERROR, MOST_CLOCK_ERROR);
    x[CLOCK_SWAY] = bounded(x[CLOCK_SWAY], -10 * UNKNOWN_SWAY, 10 * UNKNOWN_SWAY);
    c->agility = bounded(c->agility * (1 + (surprise - USUAL_INNOVATION) / AGILITY_MEMORY *
                                               lesser(rows / LONG_STRETCH, 1)),
                         LEAST_AGILITY, MOST_AGILITY);
}

/* Paths that come and go, and the errors of the measurements, must not take the taps out of the
 * bound. Returns 1 or -1 if they are near its end or its start. */
static int edge_reached(const dfbe_estimator *e)
{
    double power[MOST_DELAYS], peak = 0;
    for (int l = 0; l < e->model.length; l++) {
        power[l] = 0;
        for (int i = 0; i < e->config.branches; i++)
            power[l] += e->taps[i].mean_power[l] / e->branch[i].noise;
        peak = greater(power[l], peak);
    }
    bool early = false, late = false;
    for (int l = 0; l < e->model.length; l++) {
        early |= power[l] > STRONG_TAP * peak && e->model.first + l < EDGE;
        late |= power[l] > STRONG_TAP * peak && e->model.first + l >= e->config.bound - EDGE;
    }
    return late - early;
}

void dfbe_clock_measure(dfbe_clock *c, dfbe_estimator *e, const dfbe_source *source, int rows)
{
    if (c->phases == 1)
        return;
    const int direction = source->backwards ? -1 : 1;
    const int stretch = c->covariance[CLOCK_ERROR][CLOCK_ERROR] > UNKNOWN_ERROR * UNKNOWN_ERROR / 25
                            ? SHORT_STRETCH
                            : LONG_STRETCH;
    const double spread = spread_of(e);
    const int end = dfbe_min(rows, e->symbols) / GROUP * GROUP;
    for (int from = 0, to; from + GROUP < end; from = to) {
        to = dfbe_min(from + stretch, end);
        /* Symbols that repeat show only one sum of the taps. */
        if ((e->model.taps_are_hidden && e->model.age > 0) ||
            !measure_stretch(c, e, direction, from, to))
            continue;
        if (c->has_last)
            filter_stretch(c, e, direction, spread);
        else
            start_filter(c, centroid_of(c, direction), spread);
        const dfbe_response spare = c->last;
        c->last = c->next;
        c->next = spare;
        c->has_last = true;
    }
    const double push = edge_reached(e) * (double)rows / EDGE_PULL_IN;
    c->state[CLOCK_DELAY] += push;
    c->state[SLIDE_BIAS] -= push;
    c->state[CENTROID_BIAS] -= push;
}

static bool is_found(const dfbe_clock *c, double error)
{
    return error * error > SIGNIFICANT * SIGNIFICANT * c->covariance[CLOCK_ERROR][CLOCK_ERROR];
}

bool dfbe_clock_restarts(dfbe_clock *c, int rows)
{
    const double error = c->state[CLOCK_ERROR] - c->applied;
    if (!is_found(c, error) || fabs(error) * rows < HARMFUL_SLIDE)
        return false;
    doubt_error(c);
    c->applied = c->state[CLOCK_ERROR];
    c->engaged = true;
    return true;
}

void dfbe_clock_advance(dfbe_clock *c, int rows)
{
    if (c->phases == 1)
        return;
    c->last.time -= rows;
    /* Taps from long ago may have slid by more than can be measured. */
    if (c->last.time < -4 * PULL_IN)
        dfbe_clock_interrupt(c);
    if (!c->has_last) {
        c->last.time = 0;
        c->covariance[CLOCK_ERROR][CLOCK_ERROR] +=
            c->covariance[CLOCK_SWAY][CLOCK_SWAY] * rows * PULL_IN;
        dfbe_clock_interrupt(c);
    }
    const double since = -c->last.time, before = c->applied;
    double now[CLOCK_STATES];
    extrapolate(memcpy(now, c->state, sizeof now), 1, since);
    const double delay = now[CLOCK_DELAY] - before * since;
    /* Rows that are whole samples cost less and lose nothing, so they stay until there is cause. */
    c->engaged |= is_found(c, now[CLOCK_ERROR]) || fabs(delay) > 10 * HARMFUL_SLIDE;
    if (c->engaged)
        c->applied = bounded(now[CLOCK_ERROR] + now[CLOCK_SWAY] * LONG_STRETCH + delay / PULL_IN,
                             -MOST_CLOCK_ERROR, MOST_CLOCK_ERROR);
    /* The filter takes one spacing for all the rows since `last`. */
    c->state[CLOCK_DELAY] += (c->applied - before) * since;
}

void dfbe_clock_archive(dfbe_clock *c, const dfbe_estimator_config *config, dfbe_archive *a)
{
    if (c->phases == 1)
        return;
    const double huge = 1e12;
    dfbe_archive_real(a, &c->state[CLOCK_DELAY], -huge, huge);
    dfbe_archive_real(a, &c->state[CLOCK_ERROR], -MOST_CLOCK_ERROR, MOST_CLOCK_ERROR);
    dfbe_archive_real(a, &c->state[CLOCK_SWAY], -1, 1);
    dfbe_archive_array(a, c->covariance, false, CLOCK_STATES * CLOCK_STATES, huge, false);
    dfbe_archive_array(a, c->state + SLIDE_BIAS, false, 2, huge, false);
    dfbe_archive_real(a, &c->fading, 0, 1);
    dfbe_archive_real(a, &c->slide, -huge, huge);
    dfbe_archive_real(a, &c->applied, -MOST_CLOCK_ERROR, MOST_CLOCK_ERROR);
    dfbe_archive_real(a, &c->agility, LEAST_AGILITY, MOST_AGILITY);
    dfbe_archive_flag(a, &c->engaged);
    if (!dfbe_archive_flag(a, &c->has_last))
        return;
    const int length = dfbe_archive_int(a, &c->last.length, 1, config->most_taps);
    dfbe_archive_int(a, &c->last.first, 0, config->bound - length);
    dfbe_archive_real(a, &c->last.time, -4 * PULL_IN, 0);
    dfbe_archive_real(a, &c->last.noise, 1e-12, 1);
    dfbe_archive_array(a, c->last.values, false, 2 * (size_t)(config->branches * length), 2, false);
}
