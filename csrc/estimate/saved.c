/* The estimator's part of a saved state, between two windows. Its items, in order, are those that
 * these functions pass. */
#include "estimator.h"

/* Far above any value that the estimator reaches, and low enough that none of its sums overflow. */
#define HUGE_TAP 1e15
#define HUGE_POWER 1e30
#define HUGE_PRECISION 1e60

/* Returns the number of taps in use. */
static int archive_model(dfbe_model *m, const dfbe_estimator_config *config, dfbe_archive *a)
{
    dfbe_archive_real(a, &m->phase, -1, 1);
    dfbe_archive_real(a, &m->frequency, -1, 1);
    dfbe_archive_real(a, &m->doppler, SLOWEST_DOPPLER / 10, FASTEST_DOPPLER);
    dfbe_archive_real(a, &m->age, 0, 1e15);
    dfbe_archive_real(a, &m->noise_rows, 0, 1e15);
    dfbe_archive_flag(a, &m->taps_are_hidden);
    const int length = dfbe_archive_int(a, &m->length, 1, config->most_taps);
    a->damaged |= length != dfbe_usable_length(config, length);
    dfbe_archive_int(a, &m->first, 0, config->bound - length);
    const int hypotheses = a->version < 3 ? WALK_HYPOTHESES : GAIN_HYPOTHESES;
    dfbe_archive_int(a, &m->phase_noise.hypothesis, 0, hypotheses - 1);
    dfbe_archive_real(a, &m->phase_noise.variance, 0, 1);
    dfbe_archive_array(a, m->phase_noise.score, false, (size_t)hypotheses, 1e3, false);
    for (int h = hypotheses; h < GAIN_HYPOTHESES && a->mode == READING; h++)
        m->phase_noise.score[h] = m->phase_noise.score[hypotheses - 1];
    for (int i = 0; i < config->branches; i++) {
        dfbe_archive_real(a, &m->unit[i], 1 / MOST_UNIT, MOST_UNIT);
        dfbe_archive_real(a, &m->noise[i], 0, HUGE_POWER);
        dfbe_archive_real(a, &m->reference[i], 0, HUGE_POWER);
    }
    return length;
}

void dfbe_snapshot_archive(dfbe_snapshot *s, const dfbe_estimator_config *config, dfbe_archive *a)
{
    const int length = archive_model(&s->model, config, a);
    dfbe_archive_real(a, &s->rows, 1, 1e15);
    dfbe_archive_array(a, s->taps, false, 2 * (size_t)(config->branches * length), HUGE_TAP, false);
}

void dfbe_estimator_archive(dfbe_estimator *e, dfbe_archive *a)
{
    const int length = archive_model(&e->model, &e->config, a);
    const int count = dfbe_archive_int(a, &e->remembered, 0, MOST_HISTORY);
    double earliest = -1e9;
    for (int k = 0; k < count; k++) {
        earliest = dfbe_archive_real(a, &e->times[k], earliest, GROUP);
        dfbe_archive_real(a, &e->widths[k], 0, 1e9);
    }
    for (int i = 0; i < e->config.branches; i++) {
        dfbe_branch_taps *t = &e->taps[i];
        for (int l = 0; l < length; l++) {
            dfbe_archive_real(a, &t->power[l], 1e-30, HUGE_POWER);
            dfbe_archive_real(a, &t->past_power[l], 0, HUGE_POWER);
            if (a->mode == READING)
                t->mean_power[l] = t->past_power[l];
            for (int k = 0; k < count; k++) {
                dfbe_archive_real(a, set_at(e, t->precision, k) + l, 0, HUGE_PRECISION);
                for (int part = 0; part < 2; part++)
                    dfbe_archive_real(a, set_at(e, t->observed, 2 * k + part) + l, -HUGE_POWER,
                                      HUGE_POWER);
            }
        }
    }
}
