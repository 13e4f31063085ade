/* The filter bank. Each filter takes its tap's slope for a random walk. */
#include "bank.h"

/* In radians a row. A filter remembers about two over its bandwidth rows. */
static const double bandwidth[FILTERS] = {2.3e-4, 4e-4,   6.7e-4, 1.15e-3, 2e-3,  3.3e-3,
                                          5.6e-3, 0.0096, 0.016,  0.028,   0.047, 0.08};

enum { FIRST_CHOICE = 5 };

/* What a score keeps from period to period, and the most that one period adds. */
#define SCORE_MEMORY 0.98
#define SCORE_LIMIT 30.0
/* The weight of the taps' mean score beside a tap's own. Taps tend to fade alike. */
#define SHARED_SCORE 1.0

void dfbe_bank_start(dfbe_bank *bank, int length, const cplx *taps, double level_var,
                     double slope_var, int rows)
{
    for (int k = 0; k < FILTERS; k++) {
        /* A wider filter expects steeper slopes: a few times its variance once settled. */
        const double fading = 4 * bandwidth[k] * bandwidth[k] * bandwidth[k];
        bank->slope_var[k] = slope_var + fading;
        bank->covariance[k] = -bank->slope_var[k] * rows / 2;
        bank->level_var[k] = level_var - bank->covariance[k] * rows / 2;
        for (int l = 0; l < length; l++) {
            tap_filters *tap = &bank->tap[l];
            tap->level_re[k] = taps[l].re;
            tap->level_im[k] = taps[l].im;
            tap->slope_re[k] = tap->slope_im[k] = 0;
            tap->score[k] = 0.1 * fabs((double)(k - FIRST_CHOICE));
        }
    }
}

void dfbe_bank_choose(const dfbe_bank *bank, int length, int *chosen, cplx *level, cplx *slope)
{
    double shared[FILTERS] = {0};
    for (int l = 0; l < length; l++)
        for (int k = 0; k < FILTERS; k++)
            shared[k] += bank->tap[l].score[k] * (SHARED_SCORE / length);
    for (int l = 0; l < length; l++) {
        const tap_filters *tap = &bank->tap[l];
        double least = tap->score[0] + shared[0];
        int best = 0;
        for (int k = 1; k < FILTERS; k++) {
            const double score = tap->score[k] + shared[k];
            best = score < least ? k : best;
            least = lesser(score, least);
        }
        chosen[l] = best;
        level[l] = z_make(tap->level_re[best], tap->level_im[best]);
        slope[l] = z_make(tap->slope_re[best], tap->slope_im[best]);
    }
}

/* A settled filter of bandwidth w predicts t rows ahead with an error of
 * w (sqrt(2) + 2 w t + sqrt(2) (w t)^2 + ...). This is the mean of what depends on t. */
double dfbe_bank_staleness(int length, const int *chosen, int rows)
{
    double sum = 0;
    for (int l = 0; l < length; l++) {
        const double w = bandwidth[chosen[l]], reach = w * rows;
        sum += w * reach * (1 + reach / 2);
    }
    return sum;
}

double dfbe_bank_variance(const dfbe_bank *bank, int k, double ahead)
{
    return bank->level_var[k] + ahead * (2 * bank->covariance[k] + ahead * bank->slope_var[k]);
}

void dfbe_bank_update(dfbe_bank *bank, int length, const cplx *measured, double ahead,
                      double information, double noise)
{
    double level_gain[FILTERS], slope_gain[FILTERS];
    for (int k = 0; k < FILTERS; k++) {
        const double with_level = bank->level_var[k] + ahead * bank->covariance[k];
        const double with_slope = bank->covariance[k] + ahead * bank->slope_var[k];
        const double weight = information / (1 + information * (with_level + ahead * with_slope));
        level_gain[k] = with_level * weight;
        slope_gain[k] = with_slope * weight;
        bank->level_var[k] -= level_gain[k] * with_level;
        bank->covariance[k] -= level_gain[k] * with_slope;
        bank->slope_var[k] -= slope_gain[k] * with_slope;
    }
    const double precision = information / noise;
    for (int l = 0; l < length; l++) {
        tap_filters *tap = &bank->tap[l];
        const cplx z = measured[l];
        double error[FILTERS], least = HUGE_VAL;
        for (int k = 0; k < FILTERS; k++) {
            const double re = z.re - tap->level_re[k] - ahead * tap->slope_re[k];
            const double im = z.im - tap->level_im[k] - ahead * tap->slope_im[k];
            tap->level_re[k] += level_gain[k] * re;
            tap->level_im[k] += level_gain[k] * im;
            tap->slope_re[k] += slope_gain[k] * re;
            tap->slope_im[k] += slope_gain[k] * im;
            error[k] = (re * re + im * im) * precision;
        }
        for (int k = 0; k < FILTERS; k++)
            least = lesser(error[k], least);
        /* When every filter is far off, they are still ranked and not all at the limit. */
        const double shrink = 1 / greater(least / 4, 1);
        for (int k = 0; k < FILTERS; k++)
            tap->score[k] = SCORE_MEMORY * tap->score[k] + lesser(error[k] * shrink, SCORE_LIMIT);
    }
}

void dfbe_bank_advance(dfbe_bank *bank, int length, int rows, double spin)
{
    const double t = rows;
    for (int k = 0; k < FILTERS; k++) {
        const double square = bandwidth[k] * bandwidth[k], drift = square * square * t;
        bank->level_var[k] = dfbe_bank_variance(bank, k, t) + drift * t * t / 3;
        bank->covariance[k] += t * bank->slope_var[k] + drift * t / 2;
        bank->slope_var[k] += drift;
    }
    for (tap_filters *tap = bank->tap; tap < bank->tap + length; tap++)
        for (int k = 0; k < FILTERS; k++) {
            tap->level_re[k] += t * tap->slope_re[k];
            tap->level_im[k] += t * tap->slope_im[k];
            tap->slope_re[k] += spin * tap->level_im[k];
            tap->slope_im[k] -= spin * tap->level_re[k];
        }
}

void dfbe_bank_coast(dfbe_bank *bank, int length, int rows)
{
    for (int k = 0; k < FILTERS; k++) {
        const double keep = 1 / (1 + greater(bandwidth[k], 1.0 / 256) * rows);
        bank->covariance[k] *= keep;
        bank->level_var[k] = lesser(bank->level_var[k] + bandwidth[k] * bandwidth[k] * rows,
                                    greater(bank->level_var[k], 1));
        for (tap_filters *tap = bank->tap; tap < bank->tap + length; tap++) {
            tap->slope_re[k] *= keep;
            tap->slope_im[k] *= keep;
            tap->level_re[k] += rows * tap->slope_re[k];
            tap->level_im[k] += rows * tap->slope_im[k];
        }
    }
}

void dfbe_bank_scale(dfbe_bank *bank, int length, double factor)
{
    for (tap_filters *tap = bank->tap; tap < bank->tap + length; tap++)
        for (int k = 0; k < FILTERS; k++) {
            tap->level_re[k] *= factor;
            tap->level_im[k] *= factor;
            tap->slope_re[k] *= factor;
            tap->slope_im[k] *= factor;
        }
}
