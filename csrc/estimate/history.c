/* The step from one window to the next. The window's observations join the remembered ones, and
 * neighbours among those are merged as far as the Doppler allows. */
#include <string.h>

#include "estimator.h"

/* In Doppler cycles. */
#define OLDEST 2.0 /* more than a fit uses, so that a slower model can be tested */
#define HARMLESS_MERGE 0.04
/* Beyond this many rows, age changes nothing. */
#define LONG_AGO 1e6

static void copy_observation(dfbe_estimator *e, int from, int to)
{
    const size_t size = (size_t)e->model.length * sizeof(double);
    e->times[to] = e->times[from];
    e->widths[to] = e->widths[from];
    for (int i = 0; i < e->config.branches && from != to; i++) {
        dfbe_branch_taps *t = &e->taps[i];
        memcpy(set_at(e, t->precision, to), set_at(e, t->precision, from), size);
        for (int part = 0; part < 2; part++)
            memcpy(set_at(e, t->observed, 2 * to + part), set_at(e, t->observed, 2 * from + part),
                   size);
    }
}

/* An observation's worth in rows, summed over the taps and branches. */
static double weight_of(const dfbe_estimator *e, int k)
{
    double sum = 0;
    for (int i = 0; i < e->config.branches; i++)
        for (int l = 0; l < e->model.length; l++)
            sum += set_at(e, e->taps[i].precision, k)[l] * e->branch[i].noise;
    return sum;
}

static double joint_width(const dfbe_estimator *e, int older, int newer)
{
    return e->times[newer] - e->times[older] + (e->widths[older] + e->widths[newer]) / 2;
}

static void merge(dfbe_estimator *e, int older, int newer)
{
    const double weight = weight_of(e, newer),
                 share = weight / (weight + weight_of(e, older) + 1e-30);
    e->widths[older] = joint_width(e, older, newer);
    e->times[older] += share * (e->times[newer] - e->times[older]);
    for (int i = 0; i < e->config.branches; i++) {
        dfbe_branch_taps *t = &e->taps[i];
        double *precision = set_at(e, t->precision, older),
               *value = set_at(e, t->observed, 2 * older);
        const double *added = set_at(e, t->precision, newer),
                     *other = set_at(e, t->observed, 2 * newer);
        for (int l = 0; l < e->model.length; l++) {
            precision[l] += added[l];
            const double part = added[l] / (precision[l] + 1e-300);
            value[l] += part * (other[l] - value[l]);
            value[e->stride + l] += part * (other[e->stride + l] - value[e->stride + l]);
        }
    }
}

/* Merges neighbours that together span at most `fraction` of their age, and `widest` rows. */
static void compress(dfbe_estimator *e, double fraction, double widest)
{
    int kept = 0;
    for (int k = 0; k < e->observations; k++) {
        if (-e->times[k] * e->model.doppler > OLDEST ||
            (k >= e->remembered && weight_of(e, k) < 0.01))
            continue;
        if (kept && joint_width(e, kept - 1, k) <= lesser(widest, -fraction * e->times[k]))
            merge(e, kept - 1, k);
        else
            copy_observation(e, k, kept++);
    }
    e->remembered = e->observations = kept;
}

/* Leaves one observation, as recent as the last. Where the symbols hide most of the taps, the
 * observations only repeat the prediction, and a slope among them would go on for ever. */
static void forget_slope(dfbe_estimator *e)
{
    if (e->observations < 2)
        return;
    const double time = e->times[e->observations - 1], width = e->widths[e->observations - 1];
    for (int k = 1; k < e->observations; k++)
        merge(e, 0, k);
    e->times[0] = time;
    e->widths[0] = width;
    e->remembered = e->observations = 1;
}

/* Keeps a branch's taps near unit power, however far they drift. */
static void renormalize(dfbe_estimator *e, int branch)
{
    dfbe_branch_taps *t = &e->taps[branch];
    const double power = dfbe_signal_power(e, branch) + e->model.noise[branch];
    if ((power > 1e-3 && power < 1e3) || power < 1e-15)
        return;
    const double scale = 1 / sqrt(power);
    e->model.unit[branch] /= scale;
    e->model.noise[branch] /= power;
    e->model.reference[branch] /= power;
    for (int l = 0; l < e->model.length; l++) {
        t->power[l] = greater(t->power[l] / power, LEAST_POWER);
        t->mean_power[l] /= power;
        for (int k = 0; k < e->observations; k++) {
            set_at(e, t->precision, k)[l] *= power;
            set_at(e, t->observed, 2 * k)[l] *= scale;
            set_at(e, t->observed, 2 * k + 1)[l] *= scale;
        }
    }
}

void dfbe_advance_model(const dfbe_estimator *e, dfbe_model *m, int rows)
{
    const cplx gain = dfbe_log_gain(e, rows);
    m->phase = remainder(m->phase + m->frequency * rows + gain.im / TWO_PI, 1);
    const bool wanders = dfbe_phase_noise(m) > 0;
    if (wanders)
        m->frequency += dfbe_frequency_drift(e, rows);
    m->frequency = remainder(m->frequency, 1);
    const int group = dfbe_min(rows, e->rows - 1) / GROUP;
    m->phase_noise.variance = wanders && e->gain_varies ? lesser(e->filtered[group], 1) : 0;
    for (int i = 0; i < e->config.branches && gain.re != 0; i++)
        m->unit[i] = bounded(m->unit[i] * exp(gain.re), 1 / MOST_UNIT, MOST_UNIT);
    m->age = lesser(m->age + rows, LONG_AGO);
}

void dfbe_advance(dfbe_estimator *e, int rows)
{
    DFBE_ASSERT(rows > 0 && e->extent < rows + GROUP);
    dfbe_update_observations(e);
    dfbe_advance_model(e, &e->model, rows);
    for (int k = 0; k < e->observations; k++)
        e->times[k] -= rows;
    double fraction = 0.5, widest = HARMLESS_MERGE / e->model.doppler;
    while (e->observations > dfbe_min(e->remembered, MOST_HISTORY)) {
        compress(e, fraction, widest);
        widest *= 1.5;
        fraction *= 1.1;
    }
    if (e->model.taps_are_hidden)
        forget_slope(e);
    for (int i = 0; i < e->config.branches; i++) {
        renormalize(e, i);
        e->model.unit[i] = bounded(e->model.unit[i], 1 / MOST_UNIT, MOST_UNIT);
        memcpy(e->taps[i].past_power, e->taps[i].mean_power,
               (size_t)e->model.length * sizeof(double));
    }
}
