/* Fits constant taps and a carrier offset to a run of known symbols.
 *
 * For a given offset the taps are a least-squares solution, whose matrix does not depend on the
 * offset. The offset is the most probable one: a grid finds the dips of the residual, and a
 * golden-section search their bottoms. Its prior prefers small offsets, because a short run says
 * little, and because a chirp such as Zadoff-Chu cannot tell an offset from a delay.
 */
#include "tracker.h"

/* In radians a row: the widest offset that is searched for, and the width of the prior. */
#define WIDEST_OFFSET (0.02 * TURN)
#define USUAL_OFFSET (0.002 * TURN)

/* Factors the matrix of rows `first` to `count` - 1. Returns the mean diagonal of its inverse,
 * or HUGE_VAL if it is singular. `symbols` points at row 0. */
static double factor_rows(dfbe_tracker *t, const cplx *symbols, int first, int count)
{
    const int length = t->length;
    for (int l = 0; l < length; l++) {
        cplx sum = {0, 0};
        for (int n = first; n < count; n++)
            sum = z_add(sum, z_inner(symbols[n - l], symbols[n]));
        t->matrix[l * length] = sum;
    }
    dfbe_complete_gram(t->matrix, length, symbols + first, symbols + count);
    if (dfbe_factor(t->matrix, length, 1e-9 * t->matrix[0].re + 1e-12))
        return HUGE_VAL;
    double trace = 0;
    for (int l = 0; l < length; l++) {
        for (int i = 0; i < length; i++)
            t->vector[i] = z_make(i == l, 0);
        trace += dfbe_solve_forward(t->matrix, length, t->vector);
    }
    return trace / length;
}

bool dfbe_acquire_design(dfbe_tracker *t, const void *known, int count, bool silent_before)
{
    acquisition *fit = &t->fit;
    const int memory = t->length - 1;
    cplx *symbols = fit->symbols + memory;
    for (int n = -memory; n < count; n++)
        symbols[n] =
            n < 0 ? z_make(0, 0) : z_scale(element(t, known, n), 1 / t->detector.alphabet.scale);

    /* On the air something else may precede the training, so the rows that it reaches are
     * left out if the others do nearly as well. */
    const double whole = silent_before ? factor_rows(t, symbols, 0, count) : HUGE_VAL;
    fit->first = dfbe_min(memory, count);
    fit->spread = factor_rows(t, symbols, fit->first, count);
    if (silent_before && !(fit->spread < 1.25 * whole)) {
        fit->first = 0;
        fit->spread = factor_rows(t, symbols, 0, count);
    }
    fit->rows = count - fit->first;
    /* Beyond this the taps' errors would outweigh the noise a thousandfold. */
    return fit->spread * t->length < 1e3;
}

/* Fits at one frequency, but for the backward solution. Returns minus the log of its posterior
 * probability, up to a constant. */
static double try_frequency(dfbe_tracker *t, double frequency)
{
    acquisition *fit = &t->fit;
    const int length = t->length, rows = fit->rows;
    const cplx *symbols = fit->symbols + length - 1 + fit->first, turn = z_phasor(-frequency);
    const double offset = (frequency - t->course->frequency) / USUAL_OFFSET;
    double cost = 4 * log(1 + offset * offset);
    for (int b = 0; b < t->branches; b++) {
        cplx phasor = z_phasor(-frequency * fit->first), *taps = fit->taps + b * length;
        for (int n = 0; n < rows; n++, phasor = z_mul(phasor, turn))
            fit->turned[n] = z_mul(fit->samples[b * rows + n], phasor);
        for (int l = 0; l < length; l++) {
            cplx sum = {0, 0};
            for (int n = 0; n < rows; n++)
                sum = z_add(sum, z_inner(symbols[n - l], fit->turned[n]));
            taps[l] = sum;
        }
        const double explained = dfbe_solve_forward(t->matrix, length, taps);
        fit->missed[b] = greater(fit->heard[b] - explained, 1e-13 * fit->heard[b] + QUIETEST);
        cost += dfbe_max(rows - length, 0) * log(fit->missed[b]);
    }
    return cost;
}

/* Moves *frequency to the least cost within `reach` of it, and returns that cost. */
static double descend(dfbe_tracker *t, double *frequency, double reach)
{
    const double golden = 0.3819660112501051;
    double near = *frequency - reach, far = *frequency + reach;
    double least = try_frequency(t, *frequency);
    for (int step = 0; step < 24; step++) {
        if (fabs(near - *frequency) > fabs(far - *frequency)) {
            const double other = near;
            near = far;
            far = other;
        }
        const double probe = *frequency + golden * (far - *frequency);
        const double cost = try_frequency(t, probe);
        if (cost < least) {
            near = *frequency;
            *frequency = probe;
            least = cost;
        } else {
            far = probe;
        }
    }
    return least;
}

static double find_frequency(dfbe_tracker *t)
{
    enum { MOST_STEPS = 96 };
    const acquisition *fit = &t->fit;
    const int steps = dfbe_min(1 + (int)(WIDEST_OFFSET / TURN * 4 * fit->rows), MOST_STEPS);
    const double step = WIDEST_OFFSET / steps, lowest = t->course->frequency - WIDEST_OFFSET;
    double explained[2 * MOST_STEPS + 1], most = 0;
    for (int i = 0; i <= 2 * steps; i++) {
        try_frequency(t, lowest + i * step);
        explained[i] = 0;
        for (int b = 0; b < t->branches; b++)
            explained[i] += greater(1 - fit->missed[b] / (fit->heard[b] + QUIETEST), 0);
        most = greater(explained[i], most);
    }
    /* Between grid points a peak loses at most a twentieth. */
    double best = t->course->frequency, least = try_frequency(t, best);
    for (int i = 0; i <= 2 * steps; i++)
        if (explained[i] > 0.9 * most && (i == 0 || explained[i] > explained[i - 1]) &&
            (i == 2 * steps || explained[i] >= explained[i + 1])) {
            double frequency = lowest + i * step;
            const double cost = descend(t, &frequency, step);
            best = cost < least ? frequency : best;
            least = lesser(cost, least);
        }
    return best;
}

void dfbe_acquire_fit(dfbe_tracker *t, const void *samples)
{
    acquisition *fit = &t->fit;
    for (int b = 0; b < t->branches; b++) {
        cplx *to = fit->samples + b * fit->rows;
        double peak = 0;
        for (int n = 0; n < fit->rows; n++) {
            to[n] = element(t, samples, (fit->first + n) * t->branches + b);
            peak = greater(greater(fabs(to[n].re), fabs(to[n].im)), peak);
        }
        fit->unit[b] = bounded_unit(t, peak > 0 ? peak : 1);
        fit->heard[b] = 0;
        for (int n = 0; n < fit->rows; n++) {
            to[n] = z_scale(to[n], 1 / fit->unit[b]);
            fit->heard[b] += z_norm(to[n]);
        }
    }
    fit->frequency = find_frequency(t);
    try_frequency(t, fit->frequency);
    for (int b = 0; b < t->branches; b++)
        dfbe_solve_backward(t->matrix, t->length, fit->taps + b * t->length);
}

void dfbe_acquire_adopt(dfbe_tracker *t)
{
    const acquisition *fit = &t->fit;
    const int length = t->length;
    const double rows = fit->rows, spread = lesser(fit->spread, 1);
    *t->course = (course){.position = t->course->position, .frequency = fit->frequency};
    for (int b = 0; b < t->branches; b++) {
        const cplx *taps = fit->taps + b * length;
        const double noise = greater(fit->missed[b] / greater(rows - length, 1), QUIETEST);
        double power = 0;
        for (int l = 0; l < length; l++)
            power += z_norm(taps[l]);
        t->branch[b] = (branch_state){fit->unit[b], noise * (1 + length * spread), power};
        /* What is left of the offset shows as slopes. The filters will see these rows again,
         * so they are told to trust the fit less than it deserves. */
        const double prior = noise / (USUAL_OFFSET * USUAL_OFFSET * (power + noise));
        const double slope_var = 1 / (length * (rows * rows * rows / 6 + prior));
        dfbe_bank_start(bank_of(t, b), length, taps, 4 * spread, slope_var, fit->first + fit->rows);
    }
}
