/* Fits time-varying taps to a frame, in time linear in its length.
 *
 * The frame is covered by overlapping windows, and each gives the taps of its middle part, its
 * "core". What is uncertain in the symbols counts as noise. The same pass updates the noise
 * variance (a scoring step) and the power of each tap (MacKay's form of the EM update).
 */
#pragma once

#include <stdlib.h>

#include "posterior.h"

/* Sums over the cores of one branch. */
typedef struct tally {
    real square_error; /* of w^2 |residual|^2, for weights w */
    real weight[2];    /* of w and w^2 */
    real leverage[3];  /* of each row's approximate leverage, times 1, w and w^2 */
    real freedom;
    real *tap_energy, *tap_freedom; /* [length] */
} tally;

typedef struct fitter {
    dfbe_fit *fit;
    posterior posterior;
    real *reversed; /* [5][stride]: the symbols' mean, variance and scrambler, last first */
    ptrdiff_t stride;
    real *samples;  /* complex [rows][branches], with the carrier offset removed */
    real *taps;     /* [6][vectors]: mean and variance at one row, then scratch */
    real *strength; /* [2][vectors] */
    real *error;    /* [rows][branches]: the variance that the taps' error adds */
    tally tally;
    real misfit[2]; /* the sum of w |residual|^2, and the rows that it covers */
    real weight_product;
    real turn_sums[2], rotation[2];
} fitter;

/* The symbols that reach a row, newest first. */
INLINE const real *symbols_at(const fitter *f, int n)
{
    return f->reversed + (f->fit->rows - 1 - n);
}

static size_t fitter_layout(fitter *f, real *memory)
{
    const dfbe_fit *fit = f->fit;
    size_t used = posterior_layout(&f->posterior, fit, memory);
    f->stride = fit->rows + padded(&f->posterior);
    f->reversed = carve(memory, &used, 5 * (int)f->stride);
    f->samples = carve(memory, &used, 2 * fit->rows * fit->branches);
    f->taps = carve(memory, &used, 6 * padded(&f->posterior));
    f->strength = carve(memory, &used, 2 * padded(&f->posterior));
    f->error = carve(memory, &used, fit->rows * fit->branches);
    f->tally.tap_energy = carve(memory, &used, fit->length);
    f->tally.tap_freedom = carve(memory, &used, fit->length);
    return used;
}

NOINLINE void fitter_load(fitter *f)
{
    const dfbe_fit *fit = f->fit;
    for (int i = 0; i < f->stride; i++) {
        const int k = fit->rows - 1 - i;
        const bool used = k > -fit->length;
        f->reversed[i] = used ? fit->mean[2 * k] : 0;
        f->reversed[f->stride + i] = used ? fit->mean[2 * k + 1] : 0;
        f->reversed[2 * f->stride + i] = used ? fit->variance[k] : 0;
        f->reversed[3 * f->stride + i] = used ? fit->scrambler[2 * k] : 0;
        f->reversed[4 * f->stride + i] = used ? fit->scrambler[2 * k + 1] : 0;
    }
    const real step[2] = {cos(fit->turn), -sin(fit->turn)};
    real phase[2] = {1, 0};
    for (int n = 0, i = 0; n < fit->rows; n++) {
        for (int branch = 0; branch < fit->branches; branch++, i += 2) {
            f->samples[i] = fit->samples[i] * phase[0] - fit->samples[i + 1] * phase[1];
            f->samples[i + 1] = fit->samples[i] * phase[1] + fit->samples[i + 1] * phase[0];
            fit->detector_samples[i] = (float)f->samples[i];
            fit->detector_samples[i + 1] = (float)f->samples[i + 1];
        }
        const real re = phase[0] * step[0] - phase[1] * step[1];
        phase[1] = phase[0] * step[1] + phase[1] * step[0];
        phase[0] = re;
    }
}

NOINLINE void weigh_rows(const fitter *f, int branch)
{
    const dfbe_fit *fit = f->fit;
    const int length = fit->length;
    for (int n = 0, i = branch; n < fit->rows; n++, i += fit->branches) {
        const real *variance = symbols_at(f, n) + 2 * f->stride;
        real sum = fit->old_noise[branch];
        for (int l = 0; l < length; l++)
            sum +=
                variance[l] * (fit->old_local_power ? fit->old_local_power[(size_t)i * length + l]
                                                    : fit->old_power[branch * length + l]);
        fit->weight[i] = n >= fit->first && n < fit->end ? 1 / sum : 0;
    }
}

/* Puts the taps at row `index` of the window in f->taps. */
INLINE void interpolate_taps(const fitter *f, int index)
{
    const posterior *p = &f->posterior;
    real fraction;
    const int count = 3 * padded(p), knot = knot_before(p, index, &fraction);
    const vec t = v_set(fraction);
    const real *left = p->knot_taps + knot * count;
    for (int i = 0; i < count; i += LANES)
        v_store(f->taps + i,
                v_fma(v_sub(v_load(left + count + i), v_load(left + i)), t, v_load(left + i)));
}

/* Writes everything about row n of a branch. Gives the sample that the taps predict. */
INLINE void finish_row(fitter *f, int n, int branch, real predicted[2])
{
    dfbe_fit *fit = f->fit;
    const int length = fit->length, width = padded(&f->posterior);
    const size_t i = (size_t)n * fit->branches + branch;
    const real *x_re = symbols_at(f, n), *x_im = x_re + f->stride;
    const real *re = f->taps, *im = re + width, *variance = im + width, weight = fit->weight[i];
    real spread = 0, error = 0, y_re = 0, y_im = 0;
    for (int l = 0; l < length; l++) {
        y_re += re[l] * x_re[l] - im[l] * x_im[l];
        y_im += re[l] * x_im[l] + im[l] * x_re[l];
        spread += variance[l] * (x_re[l] * x_re[l] + x_im[l] * x_im[l]);
        error += variance[l];
    }
    const real e_re = weight ? f->samples[2 * i] - y_re : 0;
    const real e_im = weight ? f->samples[2 * i + 1] - y_im : 0;
    const real leverage = spread * weight < 0.8 ? spread * weight : 0.8;
    const real pull = weight / (1 - leverage), exists = weight > 0;
    real *left_out = f->taps + 3 * width;
    for (int l = 0; l < width; l += LANES) {
        const cvec tap = c_make(v_load(re + l), v_load(im + l));
        const cvec symbol = c_make(v_load(x_re + l), v_load(x_im + l));
        const cvec chip =
            c_make(v_load(x_re + 3 * f->stride + l), v_load(x_re + 4 * f->stride + l));
        const vec doubt = v_load(variance + l), square = c_norm(tap);
        const cvec rest = c_sub_inner(tap, c_scale(symbol, doubt), c_set(pull * e_re, pull * e_im));
        const cvec scrambled = c_add_product(c_zero(), c_scale(rest, v_set(exists)), chip);
        v_store(left_out + l, scrambled.re);
        v_store(left_out + width + l, scrambled.im);
        v_store(left_out + 2 * width + l, v_add(square, doubt));
        add_scaled(f->strength + l, square, 1);
        add_scaled(f->strength + width + l, doubt, 1);
    }
    float *restrict taps = fit->taps + 2 * i * length;
    float *restrict detector = fit->detector_taps + 2 * i * length;
    float *restrict local_power = fit->local_power + i * length;
    for (int l = 0; l < length; l++) {
        detector[2 * l] = (float)left_out[l];
        detector[2 * l + 1] = (float)left_out[width + l];
        taps[2 * l] = (float)re[l];
        taps[2 * l + 1] = (float)im[l];
        local_power[l] = (float)left_out[2 * width + l];
    }
    fit->residual[2 * i] = e_re;
    fit->residual[2 * i + 1] = e_im;
    f->error[i] = error;
    predicted[0] = y_re;
    predicted[1] = y_im;

    tally *sums = &f->tally;
    const real square_error = e_re * e_re + e_im * e_im;
    sums->square_error += weight * weight * square_error;
    sums->weight[0] += weight;
    sums->weight[1] += weight * weight;
    sums->leverage[0] += leverage;
    sums->leverage[1] += leverage * weight;
    sums->leverage[2] += leverage * weight * weight;
    f->misfit[0] += weight * square_error;
    f->misfit[1] += exists;
    /* One logarithm serves many rows. */
    f->weight_product *= weight ? weight : 1;
    if (f->weight_product > 1e200 || f->weight_product < 1e-200) {
        fit->evidence += log(f->weight_product);
        f->weight_product = 1;
    }
}

/* Writes the rows from `from` to `to` of a window that starts at row `start`. A Gauss-Newton
 * step on the carrier offset falls out, and so does the error that its doubt causes. */
NOINLINE void finish_core(fitter *f, int branch, int start, int from, int to)
{
    dfbe_fit *fit = f->fit;
    real moment[3] = {0, 0, 0}, slip[2] = {0, 0}, power = 0;
    for (int n = from; n < to; n++) {
        const size_t i = (size_t)n * fit->branches + branch;
        real y[2];
        interpolate_taps(f, n - start);
        finish_row(f, n, branch, y);
        const real t = n - from, energy = fit->weight[i] * (y[0] * y[0] + y[1] * y[1]);
        const real turn =
            fit->weight[i] * (y[0] * fit->residual[2 * i + 1] - y[1] * fit->residual[2 * i]);
        moment[0] += energy;
        moment[1] += energy * t;
        moment[2] += energy * t * t;
        slip[0] += turn;
        slip[1] += turn * t;
    }
    if (!(moment[0] > 0) || fit->turn_doubt == 0)
        return;
    const real centre = moment[1] / moment[0], spread = fmax(moment[2] - centre * moment[1], 0);
    const real doubt = 1 / (2 * spread * fit->branches + 1 / fit->turn_doubt);
    f->turn_sums[0] += slip[1] - centre * slip[0];
    f->turn_sums[1] += spread;
    for (int l = 0; l < fit->length; l++)
        power += fit->old_power[branch * fit->length + l];
    for (int n = from; n < to; n++) {
        const real angle = doubt * (n - from - centre) * (n - from - centre);
        f->error[(size_t)n * fit->branches + branch] += power * (angle < 2 ? angle : 2);
    }
}

static void add_rotation(fitter *f, int first_knot, int end_knot)
{
    const posterior *p = &f->posterior;
    const int width = padded(p);
    for (int knot = first_knot; knot < end_knot; knot++) {
        const real *a = p->knot_taps + knot * 3 * width, *b = a + 3 * width;
        for (int l = 0; l < p->length; l++) {
            f->rotation[0] += a[l] * b[l] + a[width + l] * b[width + l];
            f->rotation[1] += a[l] * b[width + l] - a[width + l] * b[l];
        }
    }
}

static void fit_window(fitter *f, int branch, int from, int to)
{
    dfbe_fit *fit = f->fit;
    posterior *p = &f->posterior;
    const int rows = dfbe_min(fit->basis.window, fit->rows), knots = (rows - 1) / p->spacing + 2;
    const int start = dfbe_max(0, dfbe_min((from + to - rows) / 2, fit->rows - rows));
    posterior_clear(p, knots);
    for (int n = start; n < start + rows; n++) {
        const size_t i = (size_t)n * fit->branches + branch;
        posterior_add_row(p, n - start, symbols_at(f, n), f->stride, f->samples + 2 * i,
                          fit->weight[i]);
    }
    posterior_solve(p, knots);
    finish_core(f, branch, start, from, to);
    add_rotation(f, (from - start) / p->spacing, (to - 1 - start) / p->spacing + 1);

    const real share = (real)(to - from) / rows;
    fit->evidence -= share * p->log_determinant;
    for (int l = 0; l < fit->length; l++) {
        fit->evidence -= share * p->energy[l];
        f->tally.tap_energy[l] += share * p->energy[l] * fit->old_power[branch * fit->length + l];
        f->tally.tap_freedom[l] += share * p->freedom[l];
        f->tally.freedom += share * p->freedom[l];
    }
}

static void update_beliefs(const fitter *f, int branch)
{
    dfbe_fit *fit = f->fit;
    const tally *sums = &f->tally;
    const int length = fit->length;
    /* The leverages ignore the correlation between taps, but their true sum is known. */
    const real scale = sums->leverage[0] > sums->freedom ? sums->freedom / sums->leverage[0] : 1;
    const real old = fit->old_noise[branch], slope = sums->weight[1] - scale * sums->leverage[2];
    const real excess = sums->square_error - (sums->weight[0] - scale * sums->leverage[1]);
    const real noise = slope > 0 ? old + excess / slope : old;
    /* Where unknown data hides the noise, the scoring step may overshoot far past EM's. */
    const real gentle = sums->weight[0] > 0 ? old * sums->square_error / sums->weight[0] : old;
    fit->noise[branch] = fmax(fmax(noise, gentle / 3), fmax(old / 1000, 1e-8));

    real energy = 0;
    for (int l = 0; l < length; l++)
        energy += sums->tap_energy[l];
    const real mean = fmax(energy / fmax(sums->freedom, 1e-3), 1e-12);
    for (int l = 0; l < length; l++) {
        const real power = (sums->tap_energy[l] + fit->pooling * mean) /
                           fmax(sums->tap_freedom[l] + fit->pooling, 1e-12);
        fit->power[branch * length + l] = fmax(power, 1e-3 * fmin(mean, fit->noise[branch]));
    }
    fit->freedom += sums->freedom;
}

/* The rows that symbols outside the frame reach tell whether there are any. The detector takes
 * those symbols for zeros, so their power is added to its noise. */
NOINLINE void finish_branch(const fitter *f, int branch)
{
    dfbe_fit *fit = f->fit;
    const int length = fit->length, count = fit->rows - (length - 1);
    for (int n = 0; n < fit->rows; n++) {
        const size_t i = (size_t)n * fit->branches + branch;
        real noise = fit->noise[branch] + f->error[i];
        if (fit->weight[i] && (n < length - 1 || n >= count)) {
            real inside = noise, reach = 0;
            for (int l = 0; l < length; l++) {
                const real power = fit->local_power[i * length + l];
                if (n - l >= 0 && n - l < count) {
                    inside += power * fit->variance[n - l];
                } else {
                    reach += power;
                    noise += power * fit->variance[n - l];
                }
            }
            const real *e = fit->residual + 2 * i;
            fit->outside[n >= count] +=
                (e[0] * e[0] + e[1] * e[1]) * (1 / inside - 1 / (inside + reach)) -
                log(1 + reach / inside);
        }
        fit->detector_noise[i] = (float)noise;
    }
}

static void fit_branch(fitter *f, int branch)
{
    const dfbe_fit *fit = f->fit;
    f->tally = (tally){.tap_energy = f->tally.tap_energy, .tap_freedom = f->tally.tap_freedom};
    for (int l = 0; l < fit->length; l++) {
        f->tally.tap_energy[l] = f->tally.tap_freedom[l] = 0;
        f->posterior.deviation[l] = sqrt(fit->old_power[branch * fit->length + l]);
    }
    weigh_rows(f, branch);

    /* Cores take two thirds of a window, and the first and the last also its outer margin. */
    const int window = fit->basis.window, margin = window / 6, inner = fit->rows - 2 * margin;
    const int core = window - 2 * margin,
              cores = fit->rows <= window ? 1 : (inner + core - 1) / core;
    for (int i = 0, from = 0; i < cores; i++) {
        const int to =
            i == cores - 1 ? fit->rows : margin + (int)((int64_t)inner * (i + 1) / cores);
        fit_window(f, branch, from, to);
        from = to;
    }
    update_beliefs(f, branch);
    finish_branch(f, branch);
}

static bool fit_channel(dfbe_fit *fit)
{
    fitter f = {.fit = fit, .weight_product = 1};
    char *memory = malloc(fitter_layout(&f, NULL) * sizeof(real) + sizeof(vec));
    if (!memory)
        return false;
    fitter_layout(&f, (real *)(memory + sizeof(vec) - (uintptr_t)memory % sizeof(vec)));
    fitter_load(&f);
    fit->evidence = fit->freedom = fit->outside[0] = fit->outside[1] = 0;
    memset(f.strength, 0, 2 * (size_t)padded(&f.posterior) * sizeof(real));
    for (int branch = 0; branch < fit->branches; branch++)
        fit_branch(&f, branch);
    for (int l = 0; l < 2 * fit->length; l++)
        fit->strength[l] =
            f.strength[l / fit->length * padded(&f.posterior) + l % fit->length] / fit->rows;
    fit->turn_step =
        f.turn_sums[1] > 0 ? f.turn_sums[0] / (f.turn_sums[1] + 0.5 / fit->turn_doubt) : 0;
    fit->evidence += log(f.weight_product) - f.misfit[0];
    fit->misfit = fmax(f.misfit[0] / fmax(f.misfit[1] - fit->freedom, 1), 1);
    fit->rotation = atan2(f.rotation[1], f.rotation[0]) / f.posterior.spacing;
    free(memory);
    return true;
}
