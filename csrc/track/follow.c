/* Predicts the channel for a period, and corrects the prediction from its decisions.
 *
 * The correction is one Kalman step for all taps together, taking their errors as independent.
 * It is restated as a measurement of each tap for the bank. With much to learn it is a
 * least-squares fit and with little a gradient step, and no pattern of symbols makes it
 * overshoot. The rotation that the taps' slopes have in common moves slowly into the carrier.
 */
#include <string.h>

#include "tracker.h"

/* The share of the noise that predicting a whole period ahead may add to it. */
#define STALENESS 0.1
/* An offset below this, in radians a row, may be only the error of a mature estimate. It must not
 * turn the taps through a long silence. */
#define NO_OFFSET 5e-5

static double tap_energy(const dfbe_tracker *t, int branch)
{
    double sum = 0;
    for (int l = 0; l < t->length; l++)
        sum += z_norm(t->period.level[branch * t->length + l]);
    return sum;
}

static bool too_stale(const dfbe_tracker *t, int rows)
{
    double sum = 0;
    for (int b = 0; b < t->branches; b++) {
        /* Errors this far below the distance between points do no harm, whatever the noise. */
        const double harmless = 0.01 * tap_energy(t, b) / t->detector.alphabet.size;
        const double noise = t->branch[b].noise;
        sum += dfbe_bank_staleness(t->length, t->chosen + b * t->length, rows) * noise /
               (noise + harmless);
    }
    return sum > STALENESS * t->branches;
}

int dfbe_follow_predict(dfbe_tracker *t)
{
    dfbe_period *p = &t->period;
    p->phase = t->course->phase;
    p->frequency = t->course->frequency;
    for (int b = 0, at = 0; b < t->branches; b++, at += t->length) {
        dfbe_bank_choose(bank_of(t, b), t->length, t->chosen + at, p->level + at, p->slope + at);
        p->gain[b] = 1 / t->branch[b].unit;
    }
    /* A young bank has not yet found out how fast the channel is. */
    int rows = t->course->alarm != 0 ? t->shortest : t->longest;
    while (rows > t->shortest && (4 * rows > t->course->age || too_stale(t, rows)))
        rows /= 2;
    return rows;
}

bool dfbe_follow_is_steady(const dfbe_tracker *t, int rows)
{
    for (int b = 0; b < t->branches; b++) {
        double slope = 0;
        for (int l = 0; l < t->length; l++)
            slope += z_norm(t->period.slope[b * t->length + l]);
        if (!(slope * rows * rows < 0.02 * t->branch[b].noise))
            return false;
    }
    return true;
}

/* Gives the bank the period's measurement, with its information scaled by `trust`. */
static void measure(dfbe_tracker *t, int b, double trust)
{
    const dfbe_period *p = &t->period;
    const int length = t->length, at = b * length;
    const double middle = (p->count - 1) / 2.0;
    dfbe_bank *bank = bank_of(t, b);
    double energy = 0, prior[DFBE_MAX_CHANNEL_LENGTH];
    for (int l = 0; l < length; l++)
        energy += p->gram[l * length + l].re / length;
    if (energy < 1e-6)
        return;

    for (int l = 0; l < length; l++) {
        const double variance = dfbe_bank_variance(bank, t->chosen[at + l], middle);
        /* The second term outweighs the rounding errors in the sums. */
        prior[l] = 1 / greater(variance * trust, 1e-12) + 1e-4 * energy;
        memcpy(t->matrix + l * length, p->gram + l * length, (size_t)(l + 1) * sizeof(cplx));
        t->matrix[l * length + l].re += prior[l];
        t->vector[l] = p->gradient[at + l];
    }
    dfbe_factor(t->matrix, length, 1e-5 * energy);
    dfbe_solve_forward(t->matrix, length, t->vector);
    dfbe_solve_backward(t->matrix, length, t->vector);
    for (int l = 0; l < length; l++) {
        const cplx predicted = z_add(p->level[at + l], z_scale(p->slope[at + l], middle));
        t->vector[l] = z_add(predicted, z_scale(t->vector[l], 1 + prior[l] / energy));
    }
    /* The floor keeps rounding errors from passing for fading. */
    dfbe_bank_update(bank, length, t->vector, middle, energy * trust,
                     t->branch[b].noise + 1e-9 * t->branch[b].power);
}

/* Whether a branch hears noise at most, although its taps promise much more. */
static bool is_silent(const dfbe_tracker *t, int b)
{
    const double signal = tap_energy(t, b), noise = t->branch[b].noise;
    return t->period.heard[b] < lesser(0.4 * (signal + noise), 3 * noise + 1e-4 * signal);
}

/* Keeps a branch's signal and noise near 1, so that any precision can square them. */
static void rescale(dfbe_tracker *t, int b)
{
    branch_state *branch = &t->branch[b];
    const double level = greater(tap_energy(t, b), branch->power) + branch->noise;
    if ((level > 1e-4 && level < 1e4) || t->period.heard[b] == 0)
        return;
    const double unit = bounded_unit(t, branch->unit * sqrt(level)), factor = branch->unit / unit;
    dfbe_bank_scale(bank_of(t, b), t->length, factor);
    *branch = (branch_state){unit, greater(branch->noise * factor * factor, QUIETEST),
                             branch->power * factor * factor};
}

/* How fast the predicted taps turn together, in radians a row. */
static double common_spin(const dfbe_tracker *t)
{
    const dfbe_period *p = &t->period;
    double turning = 0, total = 1e-3;
    for (int b = 0; b < t->branches; b++) {
        /* In a fade the phase may whirl, which says nothing of the carrier. */
        const double power = greater(tap_energy(t, b), t->branch[b].power);
        const double weight = 1 / (t->branch[b].noise + 0.01 * power);
        for (int i = b * t->length; i < (b + 1) * t->length; i++)
            turning += weight * z_inner(p->level[i], p->slope[i]).im;
        total += weight * power;
    }
    return lesser(greater(turning / total, -0.1), 0.1);
}

static double wrapped(double angle) { return angle - TURN * floor(angle / TURN + 0.5); }

void dfbe_follow_correct(dfbe_tracker *t)
{
    const dfbe_period *p = &t->period;
    course *c = t->course;
    const double rows = p->count, slowly = rows / (rows + c->age + 256);
    const double quickly = rows / (rows + lesser(c->age + 16, 128));
    bool any_heard = false;
    for (int b = 0; b < t->branches; b++)
        any_heard |= p->heard[b] > 0 && !is_silent(t, b);
    /* In silence the slopes die away, so the carrier takes over their rotation at once. */
    const double spin = (any_heard ? slowly : 1) * common_spin(t);

    c->alarm = 0;
    for (int b = 0; b < t->branches; b++) {
        branch_state *branch = &t->branch[b];
        if (!any_heard) {
            dfbe_bank_advance(bank_of(t, b), t->length, 0, spin);
            dfbe_bank_coast(bank_of(t, b), t->length, p->count);
            continue;
        }
        /* A click, or the edge of a silence, must not move the taps. If the errors last, the
         * noise rises to meet them, and they are believed again. */
        const double credible = 3 * branch->noise + 0.02 * branch->power;
        const double ratio = p->missed[b] > credible ? credible / p->missed[b] : 1;
        c->alarm = ratio < 1 ? 1 : c->alarm;
        measure(t, b, ratio * ratio);
        dfbe_bank_advance(bank_of(t, b), t->length, p->count, spin);
        branch->noise += quickly * (p->missed[b] * ratio - branch->noise);
        branch->noise = greater(branch->noise, QUIETEST);
        branch->power += slowly * (tap_energy(t, b) - branch->power);
        rescale(t, b);
    }
    if (any_heard || fabs(c->frequency) * c->heard > NO_OFFSET * LONG_AGO)
        c->phase = wrapped(c->phase + rows * c->frequency);
    c->frequency = wrapped(c->frequency + spin);
    c->age = lesser(c->age + rows, LONG_AGO);
    c->heard = lesser(c->heard + (any_heard ? rows : 0), LONG_AGO);
}
