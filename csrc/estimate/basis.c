/* The taps as Fourier series: an oversampled basis expansion model (Giannakis and Tepedelenlioglu,
 * Proc. IEEE 86, 1998; Leus, EUSIPCO 2004), whose coefficients have a Gaussian prior.
 *
 * The series' period is longer than the time that it covers, so its ends are nearly independent.
 * Observations may lie at any times, and a tap's normal equations then have a Toeplitz plus Hankel
 * matrix, which takes only a sum for each harmonic.
 */
#include <string.h>

#include "../simd/platform.h"
#include "estimator.h"

/* In Doppler cycles. */
#define MEMORY 1.2    /* older observations add little to newer ones */
#define WIDEST 0.2    /* the mean over this long is still within 7% of the value in the middle */
#define LEAST_GAP 1.6 /* from the end of the covered time to the end of the period */
#define GREATEST_GAP 2.5
#define FINE_KNOTS 0.04 /* between knots, so that the variance is followed as it grows */
#define COARSEST_KNOTS 0.16
#define SKIRT                                                                                      \
    0.05 /* a harmonic's share of the power at the band's edge, from where skirts fall             \
          */

enum { LONGEST_INTERVAL = 128 }; /* leaves a few observations to show that fading has begun */

int dfbe_oldest_usable(const dfbe_estimator *e, double doppler)
{
    int oldest = e->remembered;
    for (; oldest > 0; oldest--)
        if (-e->times[oldest - 1] * doppler > MEMORY ||
            (e->widths[oldest - 1] * doppler > WIDEST && e->widths[oldest - 1] > GROUP))
            break;
    return oldest;
}

double dfbe_fastest_basis(const dfbe_estimator *e)
{
    return (MOST_HARMONICS - MEMORY - GREATEST_GAP - 0.01) / e->rows;
}

/* Jakes' spectrum (Microwave Mobile Communications, 1974) is that of rays from all sides. Each ray
 * is shared between the two nearest harmonics. `edge` is the Doppler in harmonics. Real
 * spectra, such as the ionosphere's, have no sharp edge but skirts. */
static void share_spectrum(dfbe_basis *basis, double edge, bool has_skirts)
{
    const int rays = 4 * basis->harmonics;
    const cplx step = z_phasor(TWO_PI / 4 / rays);
    cplx direction = z_phasor(TWO_PI / 8 / rays);
    double share[MOST_HARMONICS + 2] = {0};
    for (int ray = 0; ray < rays; ray++, direction = z_mul(direction, step)) {
        const double place = edge * direction.re;
        const int below = (int)place;
        share[below] += below + 1 - place;
        share[below + 1] += place - below;
    }
    for (int i = 0; i < functions_for(basis->harmonics); i++) {
        const int harmonic = (i + 1) / 2;
        const double skirt = has_skirts ? SKIRT * pow(edge / greater(harmonic, edge), 6) : 0;
        basis->spectrum[i] = greater(share[harmonic] / rays, greater(skirt, 1e-6));
    }
}

void dfbe_basis_tabulate(dfbe_estimator *e, const dfbe_basis *basis)
{
    e->basis_kernels->tabulate(e->times + basis->oldest, e->observations - basis->oldest,
                               basis->fundamental, 2 * basis->harmonics, e->table, e->table_pitch);
}

void dfbe_basis_design(dfbe_estimator *e, dfbe_basis *basis, double doppler, int oldest)
{
    const double begin = oldest < e->remembered ? lesser(e->times[oldest], 0) : 0;
    const double cycles = doppler * (e->rows - begin);
    const double edge = cycles + bounded(cycles, LEAST_GAP, GREATEST_GAP);
    /* Skirts take twice the harmonics, which only a short basis can afford. */
    const bool has_skirts = cycles < LEAST_GAP && doppler > 4 * SLOWEST_DOPPLER && dfbe_is_noisy(e);
    *basis =
        (dfbe_basis){doppler, doppler / edge, (int)ceil(has_skirts ? 2 * edge : edge), oldest, {0}};
    DFBE_ASSERT(basis->harmonics <= MOST_HARMONICS);
    share_spectrum(basis, edge, has_skirts);
    dfbe_basis_tabulate(e, basis);
}

static dfbe_matrix matrix_of(const dfbe_estimator *e, const double *table, int functions,
                             int points, bool to_points)
{
    return to_points ? (dfbe_matrix){table, points, functions, 1, e->table_pitch}
                     : (dfbe_matrix){table, functions, points, e->table_pitch, 1};
}

dfbe_matrix dfbe_basis_matrix(const dfbe_estimator *e, const dfbe_basis *basis, bool to_points)
{
    return matrix_of(e, e->table, functions_for(basis->harmonics), e->observations - basis->oldest,
                     to_points);
}

dfbe_matrix dfbe_knot_matrix(const dfbe_estimator *e, int knots, bool to_knots)
{
    return matrix_of(e, e->knot_table, functions_for(e->basis.harmonics), knots, to_knots);
}

double dfbe_basis_factor(dfbe_estimator *e, const dfbe_basis *basis, int branch)
{
    const dfbe_branch_taps *t = &e->taps[branch];
    dfbe_matrix sums = dfbe_basis_matrix(e, basis, false);
    sums.rows = functions_for(2 * basis->harmonics);
    e->basis_kernels->multiply(sums, lanes_of(e), 1, set_at(e, t->precision, basis->oldest),
                               e->moments);
    return e->basis_kernels->factor(e->moments, t->power, basis->spectrum,
                                    functions_for(basis->harmonics), lanes_of(e), e->factors);
}

void dfbe_basis_analyse(dfbe_estimator *e, const dfbe_basis *basis, int branch, double shift,
                        double *to)
{
    const dfbe_branch_taps *t = &e->taps[branch];
    const int count = e->observations - basis->oldest, stride = e->stride;
    const double *precision = set_at(e, t->precision, basis->oldest);
    const double *observed = set_at(e, t->observed, 2 * basis->oldest);
    if (shift != 0)
        e->basis_kernels->tabulate(e->times + basis->oldest, count, -shift, 1, e->phasors,
                                   e->table_pitch);
    e->basis_kernels->weigh(precision, observed, NULL,
                            shift != 0 ? e->phasors + e->table_pitch : NULL, e->table_pitch, count,
                            (dfbe_lanes){e->model.length, stride}, e->at_points);
    e->basis_kernels->multiply(dfbe_basis_matrix(e, basis, false), lanes_of(e), 2, e->at_points,
                               to);
}

void dfbe_basis_to_knots(dfbe_estimator *e, const double *coefficients, int count, float *knots,
                         float *power)
{
    e->basis_kernels->multiply(dfbe_knot_matrix(e, count, true), lanes_of(e), 2, coefficients,
                               e->at_knots);
    e->basis_kernels->to_pairs(e->at_knots, e->at_knots + e->stride, 2 * e->stride, count,
                               e->model.length, knots, e->layout.pitch, power);
}

void dfbe_basis_publish(dfbe_estimator *e, int branch)
{
    dfbe_branch_rows *b = &e->branch[branch];
    const int count = intervals_in(e, e->rows) + 1;
    dfbe_basis_to_knots(e, e->taps[branch].coefficients, count, b->knots, b->tap_power);
    e->basis_kernels->variances(e->factors, dfbe_knot_matrix(e, count, false), lanes_of(e),
                                e->at_knots);
    e->basis_kernels->to_pairs(e->at_knots, NULL, e->stride, count, e->model.length, b->variances,
                               e->layout.pitch, b->error_power);
    b->error_power[count] = b->error_power[count - 1];
}

/* Straight lines over x radians of a tone miss it by x^4 / 720 in power, and a Jakes spectrum by
 * 3/8 of that. This is kept below a thirtieth of the noise, or of what any decision could feel. */
static int choose_interval(const dfbe_estimator *e)
{
    double ratio = 1;
    for (int i = 0; i < e->config.branches; i++)
        ratio = lesser(e->branch[i].noise / dfbe_signal_power(e, i), ratio);
    ratio = greater(ratio, 0.002 * e->points.least_square);
    const double most = lesser(sqrt(sqrt(64 * ratio)) / TWO_PI, COARSEST_KNOTS) / e->model.doppler;

    /* A young model has yet to find out how fast the channel is. */
    const double fine =
        lesser((dfbe_pilots_are_close(e) ? COARSEST_KNOTS : FINE_KNOTS) / e->model.doppler,
               e->model.age / 4);
    int interval = LONGEST_INTERVAL;
    while (interval > e->least_interval && (interval > most || interval > greater(fine, GROUP)))
        interval /= 2;
    return interval;
}

/* A line between two knots lies inside the arc, so the knots are put outside it by as much. */
static void tabulate_knots(dfbe_estimator *e)
{
    const int count = intervals_in(e, e->rows) + 1, interval = e->layout.interval;
    for (int k = 0; k < count; k++)
        e->knot_times[k] = k * interval;
    e->basis_kernels->tabulate(e->knot_times, count, e->basis.fundamental, e->basis.harmonics,
                               e->knot_table, e->table_pitch);
    for (int i = 1; i < functions_for(e->basis.harmonics); i++) {
        const double angle = TWO_PI * e->basis.fundamental * ((i + 1) / 2) * interval;
        for (int k = 0; k < count; k++)
            e->knot_table[i * e->table_pitch + k] *= 1 + angle * angle / 12;
    }
}

static void lay_out(dfbe_estimator *e)
{
    DFBE_ASSERT(!e->has_fitted);
    dfbe_model *m = &e->model;
    m->doppler = lesser(m->doppler, dfbe_fastest_basis(e));
    dfbe_share_noise(e);
    e->layout = (dfbe_tap_layout){m->first, m->length, dfbe_round_up(2 * m->length, GROUP),
                                  choose_interval(e)};
    e->interval_bits = lowest_bit((unsigned)e->layout.interval);
    e->per_interval = 1.0f / (float)e->layout.interval;
}

/* Gives every knot of a branch the same taps, or none, and the same variances. */
static void fill_knots(dfbe_estimator *e, int branch, const cplx *taps, const double *variances,
                       double share)
{
    dfbe_branch_rows *b = &e->branch[branch];
    const int count = intervals_in(e, e->rows) + 1, pitch = e->layout.pitch;
    b->tap_power[0] = b->error_power[0] = 0;
    for (int l = 0; l < e->model.length; l++) {
        const cplx tap = taps ? taps[l] : z_make(0, 0);
        b->knots[2 * l] = (float)tap.re;
        b->knots[2 * l + 1] = (float)tap.im;
        b->tap_power[0] += (float)z_norm(tap);
        b->error_power[0] += b->variances[2 * l] = b->variances[2 * l + 1] =
            (float)(share * (variances ? variances[l] : 1));
    }
    for (int k = 1; k < count; k++) {
        memcpy(b->knots + k * pitch, b->knots, (size_t)pitch * sizeof(float));
        memcpy(b->variances + k * pitch, b->variances, (size_t)pitch * sizeof(float));
        b->tap_power[k] = b->tap_power[0];
        b->error_power[k] = b->error_power[0];
    }
    b->error_power[count] = b->error_power[0];
}

void dfbe_keep_taps(dfbe_estimator *e, const cplx *taps, double error)
{
    lay_out(e);
    for (int i = 0; i < e->config.branches; i++)
        fill_knots(e, i, taps + i * e->model.length, NULL,
                   error * e->branch[i].noise / e->model.length);
}

static void design_for_window(dfbe_estimator *e)
{
    const dfbe_model *m = &e->model;
    lay_out(e);
    dfbe_basis_design(e, &e->basis, m->doppler, dfbe_oldest_usable(e, m->doppler));
    tabulate_knots(e);
}

void dfbe_start_from_prior(dfbe_estimator *e)
{
    design_for_window(e);
    for (int i = 0; i < e->config.branches; i++) {
        for (int set = 0; set < 2 * functions_for(e->basis.harmonics); set++)
            memset(set_at(e, e->taps[i].coefficients, set), 0,
                   (size_t)dfbe_round_up(e->model.length, GROUP / 2) * sizeof(double));
        fill_knots(e, i, NULL, e->taps[i].power, 1);
    }
}

void dfbe_predict(dfbe_estimator *e)
{
    design_for_window(e);
    for (int i = 0; i < e->config.branches; i++) {
        double *coefficients = e->taps[i].coefficients;
        dfbe_basis_factor(e, &e->basis, i);
        dfbe_basis_analyse(e, &e->basis, i, 0, coefficients);
        e->basis_kernels->solve(e->factors, functions_for(e->basis.harmonics), lanes_of(e), true,
                                coefficients);
        dfbe_basis_publish(e, i);
    }
}
