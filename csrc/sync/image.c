/* I/Q imbalance and skew. Both add a filtered conjugate of the signal to it, its image, which a
 * widely linear filter cancels: y = x + filter * conj(x), along one antenna's samples.
 *
 * The filter is corrected by regressing the residual on the conjugate of the predicted signal.
 * That has no noise in it, so the estimate has no bias. Lags are added from the middle outwards for
 * as long as they are worth their noise, so a plain imbalance gets a single tap.
 *
 * From half a sample of skew on, the image is the stronger at the band's edge, and such a filter
 * would have a pole there. So one rail is first delayed by whole samples. The rails need not lie
 * along the real and the imaginary axis, since the samples may have been turned since.
 */
#include <string.h>

#include "../math/cholesky.h"
#include "canceller.h"

#define TAP_COST 2.5    /* nats that a further tap must gain */
#define CLEAR_IMAGE 9.0 /* nats beyond that, which noise reaches once in 50,000 times */
/* The share of an unclear error that the filter takes. All its taps then add 0.4% to the noise. */
#define IMAGE_GAIN 0.15
/* The variance that a tap is expected to have, and the floor under the signal's spectrum. They keep
 * the filter small where there is no signal. */
#define TAP_VARIANCE 0.1
#define SPECTRUM_FLOOR 1e-3
/* Symbols whose squares add up to this share of their energy, with the carrier on them, are too
 * much like their conjugates: the taps take up their image. */
#define IMPROPER 0.5
/* A delay must let the taps explain so much more of the samples, and by so many nats. */
#define SKEW_GAIN 1.1
#define CLEAR_SKEW 12.0
#define COHERENT_CYCLES 0.25 /* of the Doppler */

enum {
    FIRST_TAPS = 5, /* that are tested before the rest is worked out */
    SKEW_ROWS = 384 /* that are looked at, enough for any signal that can be decided */
};

static int lag_of(int tap) { return tap % 2 ? (tap + 1) / 2 : -tap / 2; }

/* The branch that is an antenna's `place`th sample in a row, in the order that rows run in. */
static int branch_at(const dfbe_canceller *c, int antenna, int place, bool backwards)
{
    return (backwards ? c->phases - 1 - place : place) * c->antennas + antenna;
}

/* A branch's unit, in that of its antenna's first. */
static float relative_unit(const dfbe_canceller *c, const dfbe_estimator *e, int branch)
{
    return (float)bounded(e->model.unit[branch] / e->model.unit[branch % c->antennas], 1e-3, 1e3);
}

bool dfbe_has_image(const dfbe_canceller *c)
{
    bool any = false;
    for (int i = 0; i < c->antennas; i++)
        any |= c->faults.images[i].taps > 0;
    return any;
}

void dfbe_undo_skew(dfbe_canceller *c, const dfbe_source *source, int branch, double unit, int rows,
                    planes x)
{
    const int antenna = branch % c->antennas;
    const dfbe_image *image = &c->faults.images[antenna];
    if (!image->skew)
        return;
    const int phase = branch / c->antennas;
    const int place = (source->backwards ? c->phases - 1 - phase : phase) - image->skew;
    const int back = (c->phases - 1 - place) / c->phases;
    const dfbe_source earlier = dfbe_source_from(*source, -back);
    const planes late = c->other;
    const float re = (float)image->rail.re, im = (float)image->rail.im;
    int first, end;
    dfbe_source_extent(&earlier, rows, &first, &end);
    dfbe_source_read(&earlier, c->kernels,
                     branch_at(c, antenna, place + back * c->phases, source->backwards), unit, rows,
                     late);
    for (int n = first; n < end; n++) {
        const float change = (late.re[n] - x.re[n]) * re + (late.im[n] - x.im[n]) * im;
        x.re[n] += change * re;
        x.im[n] += change * im;
    }
}

static void clear(planes x, int count)
{
    memset(x.re, 0, (size_t)count * sizeof *x.re);
    memset(x.im, 0, (size_t)count * sizeof *x.im);
}

void dfbe_cancel_image(dfbe_canceller *c, dfbe_estimator *e, bool backwards, int first, int end)
{
    const int phases = c->phases, rows = end - first, count = rows * phases;
    const planes mirror = c->series[0], sum = c->series[1];
    for (int antenna = 0; antenna < c->antennas; antenna++) {
        const dfbe_image *image = &c->faults.images[antenna];
        if (!image->taps)
            continue;
        for (int place = 0; place < phases; place++) {
            const int branch = branch_at(c, antenna, place, backwards);
            const planes x = planes_from(e->branch[branch].received, first);
            const float scale = relative_unit(c, e, branch);
            for (int n = 0; n < rows; n++) {
                mirror.re[n * phases + place] = scale * x.re[n];
                mirror.im[n * phases + place] = -scale * x.im[n];
            }
        }
        clear(planes_from(mirror, count), IMAGE_REACH);
        clear(sum, count);
        for (int tap = 0; tap < image->taps; tap++)
            dfbe_add_product(sum.re, sum.im, mirror.re - lag_of(tap), mirror.im - lag_of(tap),
                             image->filter[tap], count);
        for (int place = 0; place < phases; place++) {
            const int branch = branch_at(c, antenna, place, backwards);
            const planes x = planes_from(e->branch[branch].received, first);
            const float scale = 1 / relative_unit(c, e, branch);
            for (int n = 0; n < rows; n++) {
                x.re[n] += scale * sum.re[n * phases + place];
                x.im[n] += scale * sum.im[n * phases + place];
            }
        }
    }
}

static bool symbols_are_proper(const dfbe_residual *r)
{
    cplx squares = {0, 0};
    double energy = 0;
    for (int n = 0; n < r->rows; n++) {
        const cplx symbol = dfbe_value_at(r->sent, n);
        squares = z_add(squares, z_scale(z_mul(symbol, symbol), r->weight[n]));
        energy += z_norm(symbol) * r->weight[n];
    }
    return z_norm(squares) < IMPROPER * IMPROPER * energy * energy;
}

/* Puts an antenna's conjugate prediction and its residual into c->series, each times the root of
 * the weight. Returns the power of the noise, as the regression sees it. */
static double interleave(dfbe_canceller *c, const dfbe_estimator *e, int antenna)
{
    const dfbe_residual *r = &c->residual;
    double noise = 0, total = 1e-30;
    for (int place = 0; place < c->phases; place++) {
        const int branch = branch_at(c, antenna, place, r->row_time < 0);
        const float unit = relative_unit(c, e, branch);
        for (int n = 0, at = place; n < r->rows; n++, at += c->phases) {
            const double scale = unit * sqrtf(r->weight[n]);
            const cplx signal =
                z_mul(dfbe_value_at(e->branch[branch].predicted, n), dfbe_value_at(r->carrier, n));
            const cplx left = z_scale(dfbe_value_at(r->left[branch], n), scale);
            dfbe_set_value(c->series[0], at, z_scale(z_conj(signal), scale));
            dfbe_set_value(c->series[1], at, left);
            noise += r->weight[n] * z_norm(left);
            total += r->weight[n];
        }
    }
    clear(planes_from(c->series[0], r->rows * c->phases), IMAGE_REACH);
    return noise / total + 1e-30;
}

/* Solves for the first `taps` taps as far as the forward substitution, which leaves in `error` what
 * each adds to those before it. Returns how many of them are clear of the noise. */
static int regress(const dfbe_canceller *c, int taps, double noise, cplx *factor, cplx *error)
{
    const int count = c->residual.rows * c->phases;
    const planes mirror = c->series[0];
    cplx lags[IMAGE_TAPS] = {{0, 0}};
    for (int i = 0; i < taps; i++) {
        error[i] = dfbe_inner_product(planes_from(mirror, -lag_of(i)), c->series[1], count);
        lags[i] = dfbe_inner_product(mirror, planes_from(mirror, i), count - i);
    }
    const double ridge = SPECTRUM_FLOOR * lags[0].re + noise / TAP_VARIANCE;
    lags[0].re += ridge;
    for (int i = 0; i < taps; i++)
        for (int j = 0; j <= i; j++) {
            const int lag = lag_of(i) - lag_of(j);
            factor[i * taps + j] = lag >= 0 ? lags[lag] : z_conj(lags[-lag]);
        }
    dfbe_factor(factor, taps, ridge);
    dfbe_solve_forward(factor, taps, error);
    double gain = 0, best = CLEAR_IMAGE;
    int clear_taps = 0;
    for (int i = 0; i < taps; i++) {
        /* Behind a receive filter, the noise lies in the signal's band. */
        gain += z_norm(error[i]) / (noise * c->phases) - TAP_COST;
        if (i % 2 == 0 && gain > best) {
            best = gain;
            clear_taps = i + 1;
        }
    }
    return clear_taps;
}

static bool refine_antenna(dfbe_canceller *c, const dfbe_estimator *e, int antenna,
                           dfbe_update update)
{
    dfbe_image *image = &c->faults.images[antenna];
    cplx factor[IMAGE_TAPS * IMAGE_TAPS], error[IMAGE_TAPS];
    const double noise = interleave(c, e, antenna);
    int size = image->taps > 1 ? IMAGE_TAPS : FIRST_TAPS;
    int taps = regress(c, size, noise, factor, error);
    if (taps > 1 && size < IMAGE_TAPS)
        taps = regress(c, size = IMAGE_TAPS, noise, factor, error);
    /* A filter with more than one tap has a tail, which shows only over many windows. */
    const int used = update == UPDATE_IF_CLEAR ? taps
                     : size == IMAGE_TAPS      ? size
                                               : dfbe_max(taps, image->taps);
    for (int i = taps; i < size; i++)
        error[i] = z_scale(error[i], i < used ? IMAGE_GAIN : 0);
    dfbe_solve_backward(factor, size, error);
    for (int i = 0; i < used; i++) {
        const cplx tap = z_sub(image->filter[i], error[i]);
        image->filter[i] = z_make(bounded(tap.re, -STRONGEST_IMAGE, STRONGEST_IMAGE),
                                  bounded(tap.im, -STRONGEST_IMAGE, STRONGEST_IMAGE));
    }
    image->taps = dfbe_max(image->taps, used);
    return taps > 0;
}

bool dfbe_refine_image(dfbe_canceller *c, const dfbe_estimator *e, dfbe_update update, bool all)
{
    const dfbe_residual *r = &c->residual;
    bool changed = false;
    if (r->rows < IMAGE_TAPS || e->model.taps_are_hidden || !symbols_are_proper(r))
        return false;
    for (int i = 0; i < c->antennas; i++)
        if ((all || c->faults.images[i].taps) && !dfbe_is_real(e->branch[i].received, r->rows))
            changed |= refine_antenna(c, e, i, update);
    return changed;
}

/* For each delay of a rail, the energy of the samples' correlation with the symbols. It is `energy`
 * plus the real part of conj(rail^2) `cross`. */
typedef struct skew_sums {
    double energy[MOST_SKEW + 1];
    cplx cross[MOST_SKEW + 1];
    double chance; /* what unrelated samples give at one lag, at most */
} skew_sums;

/* With one rail delayed, the samples are (x + late + rail^2 conj(late - x)) / 2, so their
 * correlation follows from those of x and conj(x). */
static void add_segment(dfbe_canceller *c, const dfbe_estimator *e, int antenna, int from, int rows,
                        skew_sums *sums)
{
    const dfbe_residual *r = &c->residual;
    const planes sent = planes_from(r->sent, from), mirror = c->wave;
    for (int n = 0; n < rows; n++)
        dfbe_set_value(mirror, n, z_conj(dfbe_value_at(sent, n)));
    cplx direct[MOST_SKEW + 1] = {{0, 0}}, image[MOST_SKEW + 1] = {{0, 0}};
    double power = 1e-30;
    for (int lag = -MOST_SKEW; lag < r->taps + 2 * MOST_SKEW; lag++)
        for (int place = 0; place < c->phases; place++) {
            const int branch = branch_at(c, antenna, place, r->row_time < 0);
            const planes x = planes_from(e->branch[branch].received, from + lag);
            const double unit = relative_unit(c, e, branch);
            memmove(direct + 1, direct, MOST_SKEW * sizeof *direct);
            memmove(image + 1, image, MOST_SKEW * sizeof *image);
            direct[0] = image[0] = z_make(0, 0);
            /* The last lags only let the delayed ones through. */
            if (lag < r->taps + MOST_SKEW) {
                direct[0] = z_scale(dfbe_inner_product(sent, x, rows), unit);
                image[0] = z_scale(z_conj(dfbe_inner_product(mirror, x, rows)), unit);
            }
            if (!lag)
                power += dfbe_inner_product(x, x, rows).re * unit * unit / rows;
            for (int skew = 0; skew <= MOST_SKEW; skew++) {
                const cplx sum = z_add(direct[0], direct[skew]),
                           difference = z_sub(image[skew], image[0]);
                sums->energy[skew] += (z_norm(sum) + z_norm(difference)) / 4;
                sums->cross[skew] =
                    z_add(sums->cross[skew], z_scale(z_inner(difference, sum), 0.5));
            }
        }
    sums->chance = greater(sums->chance, power * dfbe_inner_product(sent, sent, rows).re);
}

/* Correlations add up coherently for as long as the taps last, and in power after that. */
static bool find_skew(dfbe_canceller *c, const dfbe_estimator *e, int antenna)
{
    const dfbe_residual *r = &c->residual;
    const int end = dfbe_min(r->rows, e->rows - r->taps - MOST_SKEW);
    const int longest = (int)bounded(COHERENT_CYCLES / e->model.doppler, 2 * GROUP, SKEW_ROWS);
    skew_sums sums = {0};
    for (int from = 0, used = 0; from < end && used < SKEW_ROWS; from++)
        if (z_norm(dfbe_value_at(r->sent, from)) > 0) {
            const int rows = dfbe_min(end - from, longest);
            add_segment(c, e, antenna, from, rows, &sums);
            used += rows;
            from += rows - 1;
        }
    double best = greater(SKEW_GAIN * sums.energy[0], sums.energy[0] + CLEAR_SKEW * sums.chance);
    dfbe_image *found = &c->faults.images[antenna];
    for (int skew = 1; skew <= MOST_SKEW; skew++) {
        const double explained = sums.energy[skew] + sqrt(z_norm(sums.cross[skew]));
        if (explained > best) {
            best = explained;
            found->skew = skew;
            found->rail = z_phasor(atan2(sums.cross[skew].im, sums.cross[skew].re) / 2);
        }
    }
    return found->skew > 0;
}

bool dfbe_find_skew(dfbe_canceller *c, const dfbe_estimator *e)
{
    const dfbe_residual *r = &c->residual;
    bool found = false;
    if (!symbols_are_proper(r))
        return false;
    for (int i = 0; i < c->antennas; i++) {
        const dfbe_image *image = &c->faults.images[i];
        /* A skew that is worth a delay leaves the taps at least this much unexplained. */
        const bool poor = e->model.noise[i] > (SKEW_GAIN - 1) * dfbe_signal_power(e, i);
        if (poor && !image->skew && !image->taps && !dfbe_is_real(e->branch[i].received, r->rows))
            found |= find_skew(c, e, i);
    }
    return found;
}
