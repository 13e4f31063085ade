/* Fits the taps to the rows of a window, and learns the noise and each tap's power.
 *
 * The fit is the posterior mean, found by conjugate gradients (Hestenes and Stiefel, 1952) on the
 * coefficients of all taps together. A step costs one convolution and one correlation, so it is
 * linear in the number of taps. The preconditioner is the same problem with the taps taken one at a
 * time, which is nearly the whole of it where the symbols are white. It also gives the variances.
 */
#include <string.h>

#include "estimator.h"

enum {
    /* The noise of earlier windows counts for at most so many rows, to follow a change soon. */
    NOISE_MEMORY = 256,
    /* The same for the taps' powers, if four Doppler cycles are not fewer. */
    POWER_MEMORY = 8192
};

double dfbe_signal_power(const dfbe_estimator *e, int branch)
{
    double sum = 0;
    for (int l = 0; l < e->model.length; l++)
        sum += e->taps[branch].power[l];
    return sum;
}

double dfbe_total_snr(const dfbe_estimator *e)
{
    double sum = 0;
    for (int i = 0; i < e->config.branches; i++)
        sum += dfbe_signal_power(e, i) / greater(e->model.noise[i], dfbe_least_noise(e, i));
    return sum;
}

/* The next point is then four deviations of the noise from the boundary, or less. */
bool dfbe_is_noisy(const dfbe_estimator *e)
{
    return dfbe_total_snr(e) * e->points.least_square < 32 * (1 + e->impropriety);
}

/* Noise 50 dB below the distance between points changes no decision. Below that, the model's own
 * small errors would pass for disturbances. */
double dfbe_least_noise(const dfbe_estimator *e, int branch)
{
    return 1e-5 * lesser(e->points.least_square, 1) * dfbe_signal_power(e, branch) + 1e-20;
}

void dfbe_share_noise(dfbe_estimator *e)
{
    for (int i = 0; i < e->config.branches; i++)
        e->branch[i].noise = (float)bounded(e->model.noise[i], dfbe_least_noise(e, i), 1e20);
}

/* A tap that has been watched for less than a cycle may be in a fade, so its prior also gets some
 * of the others' power. Over a far shorter time it cannot come out of one. */
static void set_prior_power(dfbe_estimator *e, int branch, const double *present, int rows)
{
    dfbe_branch_taps *t = &e->taps[branch];
    const double cycles = e->model.doppler * (e->model.age + rows);
    double mean = 0;
    for (int l = 0; l < e->model.length; l++)
        mean += t->mean_power[l] / e->model.length;
    const double share = 0.01 + 0.15 * lesser(4 * cycles, 1 / (1 + cycles));
    for (int l = 0; l < e->model.length; l++)
        t->power[l] =
            bounded(greater(t->mean_power[l], present[l]) + share * mean, LEAST_POWER, 1e15);
}

void dfbe_expect(dfbe_estimator *e, const dfbe_model *model, const double *powers)
{
    const int length = model->length;
    DFBE_ASSERT(model->first >= 0 && model->first + length <= e->config.bound &&
                length == dfbe_usable_length(&e->config, length));
    e->model = *model;
    e->remembered = e->observations = 0;
    e->has_fitted = false;
    for (int i = 0; i < e->config.branches; i++) {
        memcpy(e->taps[i].mean_power, powers + i * length, (size_t)length * sizeof *powers);
        memcpy(e->taps[i].past_power, powers + i * length, (size_t)length * sizeof *powers);
        set_prior_power(e, i, powers + i * length, 0);
    }
}

/* Each interval gives an observation, at the centre of its weight. */
static void weigh_intervals(dfbe_estimator *e, int extent)
{
    const int count = intervals_in(e, extent), pitch = e->layout.pitch;
    const int interval = e->layout.interval;
    double *moment = e->times + e->remembered, *total = e->widths + e->remembered;
    e->extent = extent;
    e->observations = e->remembered + count;
    for (int k = 0; k < count; k++)
        moment[k] = total[k] = 0;
    for (int i = 0; i < e->config.branches; i++) {
        const double per_noise = 1 / (double)e->branch[i].noise;
        e->row_kernels->sum_weights(&e->soft, e->layout, &e->branch[i], extent, e->sums);
        e->basis_kernels->to_precisions(e->sums, pitch, count, per_noise, lanes_of(e),
                                        set_at(e, e->taps[i].precision, e->remembered), total,
                                        moment);
    }
    e->information = 0;
    for (int k = 0; k < count; k++) {
        e->information += total[k] / (e->model.length * e->config.branches);
        moment[k] = (k + moment[k] / (total[k] + 1e-30)) * interval;
        total[k] = dfbe_min(interval, extent - k * interval);
    }
    dfbe_basis_tabulate(e, &e->basis);
}

/* The gradient of the rows' log likelihood: for each interval in e->gradient, and for each knot in
 * e->at_knots. */
static void correlate(dfbe_estimator *e, int branch)
{
    e->row_kernels->correlate(&e->soft, e->layout, &e->branch[branch], e->extent, e->sums);
    e->basis_kernels->to_gradients(e->sums, e->layout.pitch, intervals_in(e, e->extent),
                                   1 / (double)e->branch[branch].noise, lanes_of(e), e->gradient,
                                   e->at_knots);
}

/* to = a + x b, over all coefficients. */
static void add_scaled(const dfbe_estimator *e, const double *a, double x, const double *b,
                       double *to)
{
    e->basis_kernels->add_scaled(a, x, b, 2 * functions_for(e->basis.harmonics), lanes_of(e), to);
}

/* Evaluates coefficients at the remembered observations, into e->fitted. */
static dfbe_matrix evaluate_history(dfbe_estimator *e, const double *coefficients)
{
    dfbe_matrix history = dfbe_basis_matrix(e, &e->basis, true);
    history.rows = e->remembered - e->basis.oldest;
    e->basis_kernels->multiply(history, lanes_of(e), 2, coefficients, e->fitted);
    return history;
}

/* The gradient of the log posterior, after `correlate`. */
static void posterior_gradient(dfbe_estimator *e, int branch, double *to)
{
    const dfbe_branch_taps *t = &e->taps[branch];
    const dfbe_basis_kernels *kernels = e->basis_kernels;
    const dfbe_lanes lanes = lanes_of(e);
    const int oldest = e->basis.oldest;
    kernels->multiply(dfbe_knot_matrix(e, intervals_in(e, e->extent) + 1, false), lanes, 2,
                      e->at_knots, to);
    dfbe_matrix back = dfbe_basis_matrix(e, &e->basis, false);
    back.columns = evaluate_history(e, t->coefficients).rows;
    kernels->weigh(set_at(e, t->precision, oldest), set_at(e, t->observed, 2 * oldest), e->fitted,
                   NULL, 0, back.columns, lanes, e->at_points);
    kernels->multiply(back, lanes, 2, e->at_points, e->moments);
    add_scaled(e, to, 1, e->moments, to);
    kernels->prior(t->coefficients, t->power, e->basis.spectrum, back.rows, lanes, e->moments);
    add_scaled(e, to, -1, e->moments, to);
}

/* The log posterior's curvature along a direction, whose response is left in e->response. */
static double curvature_along(dfbe_estimator *e, int branch, const double *direction)
{
    const dfbe_branch_taps *t = &e->taps[branch];
    const dfbe_branch_rows *b = &e->branch[branch];
    const dfbe_basis_kernels *kernels = e->basis_kernels;
    dfbe_basis_to_knots(e, direction, intervals_in(e, e->extent) + 1, e->direction, NULL);
    e->row_kernels->convolve(&e->soft, e->layout, e->direction, 0, e->extent, e->response);
    const dfbe_matrix history = evaluate_history(e, direction);
    return e->row_kernels->energy(b, e->extent, e->response) / b->noise +
           kernels->weigh(set_at(e, t->precision, e->basis.oldest), e->fitted, NULL, NULL, 0,
                          history.rows, lanes_of(e), e->at_points) +
           kernels->prior(direction, t->power, e->basis.spectrum, history.columns, lanes_of(e),
                          e->moments);
}

static void descend(dfbe_estimator *e, int branch, double tolerance)
{
    /* Exact arithmetic would need a step for each distinct eigenvalue. Only a training hardly
     * longer than the channel comes near this many. */
    const int most_steps = 8 + dfbe_min(2 * e->model.length, 56);
    double *coefficients = e->taps[branch].coefficients, *step = e->work[0],
           *direction = e->work[1];
    double before = 0;
    for (int count = 0; count < most_steps; count++) {
        correlate(e, branch);
        posterior_gradient(e, branch, step);
        const double to_gain = e->basis_kernels->solve(
            e->factors, functions_for(e->basis.harmonics), lanes_of(e), true, step);
        if (!(to_gain > tolerance))
            break;
        add_scaled(e, step, count ? to_gain / before : 0, count ? direction : step, direction);
        const double size = to_gain / curvature_along(e, branch, direction);
        add_scaled(e, coefficients, size, direction, coefficients);
        e->row_kernels->add_response(&e->branch[branch], e->extent, e->response, (float)size);
        /* What is left to gain falls about geometrically, which spares a step just to see that. */
        if (count && to_gain * to_gain < 0.5 * tolerance * before)
            break;
        before = to_gain;
    }
    e->row_kernels->subtract(&e->branch[branch], 0, e->extent);
}

/* After `correlate`. An observation is the fit plus the residual's share of it, which is what the
 * interval would say of that tap if all others were known. Returns
 * by how many nats the two differ. */
static double take_observations(dfbe_estimator *e, int branch)
{
    const dfbe_branch_taps *t = &e->taps[branch];
    dfbe_matrix present = dfbe_basis_matrix(e, &e->basis, true);
    present.values += e->remembered - e->basis.oldest;
    present.rows = e->observations - e->remembered;
    e->basis_kernels->multiply(present, lanes_of(e), 2, t->coefficients, e->fitted);
    return e->basis_kernels->observe(e->fitted, e->gradient, set_at(e, t->precision, e->remembered),
                                     present.rows, lanes_of(e),
                                     set_at(e, t->observed, 2 * e->remembered));
}

/* The residual of a fit is short of the noise by the fit's degrees of freedom. */
static void learn_noise(dfbe_estimator *e, int branch, double freedom)
{
    const dfbe_branch_rows *b = &e->branch[branch];
    double rows = 0, residual = 0;
    for (int group = 0; group < e->extent / GROUP; group++) {
        /* A disturbed group counts as one at the edge of what noise gives. */
        const double trust = lesser(OUTLIER * b->trust[group], 1);
        rows += expected_rows(e, branch, group);
        residual += b->sums[group].residual * trust;
    }
    rows = greater(rows - freedom, 0.2 * rows);
    /* One row's worth of the present value keeps a fit that leaves no freedom from ending at 0. */
    const double past = lesser(e->past.noise_rows, NOISE_MEMORY);
    e->model.noise[branch] =
        (residual + past * e->past.noise[branch] + 0.1 * e->model.noise[branch]) /
        (rows + past + 0.1);
    if (!branch)
        e->model.noise_rows = rows + past;
}

/* A fit shrinks a tap and its noise alike, by the share of the prior's variance that it removes.
 * Undoing that, and taking the noise off, gives the likeliest power. Returns the degrees of freedom
 * of all taps. */
static double learn_powers(dfbe_estimator *e, int branch)
{
    dfbe_branch_taps *t = &e->taps[branch];
    const int length = e->model.length, stride = e->stride, pitch = e->layout.pitch;
    double *present = e->work[0], *error = present + stride, *total = error + stride, freedom = 0;
    for (int l = 0; l < length; l++)
        present[l] = error[l] = total[l] = 0;
    for (int k = 0; k < e->observations - e->remembered; k++) {
        const double *precision = set_at(e, t->precision, e->remembered + k);
        const float place = (float)e->times[e->remembered + k] * e->per_interval - (float)k;
        const float *tap = e->branch[branch].knots + k * pitch;
        const float *variance = e->branch[branch].variances + k * pitch;
        for (int l = 0; l < length; l++) {
            const float re = tap[2 * l] + place * (tap[pitch + 2 * l] - tap[2 * l]);
            const float im = tap[2 * l + 1] + place * (tap[pitch + 2 * l + 1] - tap[2 * l + 1]);
            present[l] += precision[l] * (re * re + im * im);
            error[l] += precision[l] * (0.5f * (variance[2 * l] + variance[pitch + 2 * l]));
            total[l] += precision[l];
        }
    }
    const double past = lesser(e->model.age, lesser(4 / e->model.doppler, POWER_MEMORY));
    const double share = e->extent / (e->extent + past);
    for (int l = 0; l < length; l++) {
        freedom += error[l];
        const double variance = error[l] / (total[l] + 1e-30),
                     kept = bounded(1 - variance / t->power[l], 0, 1);
        const double likeliest =
            (present[l] / (total[l] + 1e-30) - variance * kept) / greater(kept * kept, 1e-4);
        /* As far as a tap is hardly observed, its power stays as it is. */
        const double weight = total[l] > 0 ? lesser(4 * kept, 1) : 0;
        present[l] = greater(t->power[l] + weight * (likeliest - t->power[l]), 0);
        t->mean_power[l] = t->past_power[l] + share * (present[l] - t->past_power[l]);
    }
    set_prior_power(e, branch, present, e->rows);
    return freedom;
}

/* Returns the most nats by which a branch's observations differ from its taps. */
static double take_all_observations(dfbe_estimator *e, int extent)
{
    double most = 0;
    weigh_intervals(e, extent);
    for (int i = 0; i < e->config.branches; i++) {
        correlate(e, i);
        most = greater(take_observations(e, i), most);
    }
    e->has_fitted = false;
    return most;
}

void dfbe_fit(dfbe_estimator *e, int extent, double tolerance)
{
    DFBE_ASSERT(extent > 0 && extent % GROUP == 0 && extent <= e->rows);
    weigh_intervals(e, extent);
    for (int i = 0; i < e->config.branches; i++) {
        dfbe_basis_factor(e, &e->basis, i);
        descend(e, i, tolerance);
        dfbe_basis_publish(e, i);
        learn_noise(e, i, learn_powers(e, i));
    }
    e->has_fitted = true;
    e->fits++;
    dfbe_share_noise(e);
}

void dfbe_update_observations(dfbe_estimator *e)
{
    if (e->has_fitted)
        take_all_observations(e, e->extent);
}

bool dfbe_observe(dfbe_estimator *e, int extent)
{
    DFBE_ASSERT(extent > 0 && extent % GROUP == 0 && extent <= e->rows);
    const double misfit = take_all_observations(e, extent);
    /* In noise alone that is chi-square, with a mean and a variance of `terms`. */
    const double terms = e->model.length * (e->observations - e->remembered);
    const bool agree = misfit < terms + 3 * sqrt(terms) + 0.01 * extent;
    for (int i = 0; i < e->config.branches; i++)
        learn_noise(e, i, learn_powers(e, i));
    dfbe_share_noise(e);
    return agree;
}
