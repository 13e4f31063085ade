/* Linear algebra on a Fourier basis, with one tap in each lane. See ../kernels.h. */
#pragma once

#include "../../simd/exponential.h"
#include "../../simd/phasor.h"
#include "../kernels.h"

/* Pairs of independent sums, which hide the latency of a multiply-add and fit 16 registers. */
enum { TOGETHER = 6 };

INLINE mask in_use(dfbe_lanes taps, int first)
{
    return v_lt(v_lane_numbers(), v_set(taps.count - first));
}

static void tabulate(const double *times, int points, double frequency, int harmonics,
                     double *table, int pitch)
{
    for (int i = 0; i < points; i += LANES) {
        const cvec step = c_phasor(v_mul(v_load(times + i), v_set(frequency)));
        cvec value = step;
        v_store(table + i, v_set(1));
        for (int q = 1; q <= harmonics; q++, value = c_add_product(c_zero(), value, step))
            c_store(table + (2 * q - 1) * pitch + i, pitch, value);
    }
}

INLINE void multiply_rows(dfbe_matrix m, int first, int rows, ptrdiff_t stride, const double *from,
                          double *to, int parts)
{
    const ptrdiff_t down = m.down;
    const double *column = m.values + first * down;
    vec sum[TOGETHER][2];
    UNROLL for (int r = 0; r < rows; r++) sum[r][0] = sum[r][1] = v_zero();
    for (int j = 0; j < m.columns; j++, column += m.across, from += parts * stride)
        UNROLL for (int r = 0; r < rows; r++)
        {
            for (int part = 0; part < parts; part++)
                sum[r][part] =
                    v_fma(v_set(column[r * down]), v_load(from + part * stride), sum[r][part]);
        }
    to += first * parts * stride;
    UNROLL for (int r = 0; r < rows; r++)
    {
        for (int part = 0; part < parts; part++, to += stride)
            v_store(to, sum[r][part]);
    }
}

/* The last block of rows may overlap the one before it. */
INLINE void multiply_sets(dfbe_matrix m, int stride, const double *from, double *to, int parts)
{
    enum { FEW = TOGETHER / 2 };
    int first = 0;
    for (; m.rows >= TOGETHER && m.rows - first > FEW; first += TOGETHER)
        multiply_rows(m, dfbe_min(first, m.rows - TOGETHER), TOGETHER, stride, from, to, parts);
    for (; m.rows >= FEW && first < m.rows; first += FEW)
        multiply_rows(m, dfbe_min(first, m.rows - FEW), FEW, stride, from, to, parts);
    for (; first < m.rows; first++)
        multiply_rows(m, first, 1, stride, from, to, parts);
}

static void multiply(dfbe_matrix matrix, dfbe_lanes taps, int parts, const double *from, double *to)
{
    for (int l = 0; l < taps.count; l += LANES)
        if (parts == 1)
            multiply_sets(matrix, taps.stride, from + l, to + l, 1);
        else
            multiply_sets(matrix, taps.stride, from + l, to + l, 2);
}

/* A factorization L D L' is kept as the lower triangle of L by rows, with the inverse of D on its
 * diagonal. After the constant function, the cosine and the sine of a harmonic are taken together.
 */
INLINE int triangle(int rows) { return rows * (rows + 1) / 2; }

/* A matrix's entries for two harmonics: [the row's is the sine][the column's is the sine]. */
typedef struct harmonic_block {
    vec at[2][2];
} harmonic_block;

/* The Gram matrix for harmonics a >= b > 0, less what the columns before b explain. It follows from
 * the halved moments by the product-to-sum formulas. `scaled` holds b's rows of L D. */
INLINE harmonic_block reduced_block(const cvec *halves, const vec *factor, const cvec *scaled,
                                    int a, int b)
{
    const cvec near = halves[a - b], far = halves[a + b];
    const vec *line = factor + triangle(2 * a - 1);
    cvec cosine = c_make(v_add(near.re, far.re), v_sub(far.im, near.im));
    cvec sine = c_make(v_add(far.im, near.im), v_sub(near.re, far.re));
    for (int k = 0; k < 2 * b - 1; k++) {
        cosine = c_sub_scaled(cosine, scaled[k], line[k]);
        sine = c_sub_scaled(sine, scaled[k], line[2 * a + k]);
    }
    return (harmonic_block){{{cosine.re, cosine.im}, {sine.re, sine.im}}};
}

/* A sum of logarithms, most of which are still a product. */
typedef struct log_sum {
    vec sum, product;
} log_sum;

/* The pivot for a coefficient of this prior variance, whose share of the determinant it adds. */
INLINE vec take_pivot(vec reduced, vec power, vec precision, double share, log_sum *determinant)
{
    /* The observations can only add to the prior's precision, but for rounding. */
    const vec pivot = v_fma(precision, v_set(1 / share), v_max(reduced, v_zero()));
    determinant->product = v_mul(determinant->product, v_mul(pivot, v_mul(power, v_set(share))));
    if (RARELY(m_bits(v_lt(v_set(1e100), determinant->product))))
        *determinant = (log_sum){v_add(determinant->sum, v_log(determinant->product)), v_set(1)};
    return pivot;
}

static double factor_precisions(const double *moments, const double *power, const double *spectrum,
                                int functions, dfbe_lanes taps, double *factors)
{
    const int harmonics = functions / 2;
    const vec one = v_set(1), half = v_set(0.5);
    log_sum determinant = {v_zero(), one};
    vec *factor = (vec *)factors, pivots[MOST_FUNCTIONS];
    cvec halves[MOST_FUNCTIONS], scaled[MOST_FUNCTIONS];
    for (int l = 0; l < taps.count; l += LANES, factor += triangle(functions)) {
        const mask used = in_use(taps, l);
        const vec tap_power = v_select(used, v_load(power + l), one),
                  precision = v_div(one, tap_power);
        const vec total = v_select(used, v_load(moments + l), v_zero());
        halves[0] = c_make(v_mul(total, half), v_zero());
        for (int q = 1; q <= 2 * harmonics; q++)
            halves[q] = c_select(
                used, c_scale(c_load(moments + (2 * q - 1) * taps.stride + l, taps.stride), half),
                c_zero());
        pivots[0] = take_pivot(total, tap_power, precision, spectrum[0], &determinant);
        factor[0] = v_div(one, pivots[0]);
        for (int a = 1; a <= harmonics; a++) {
            const cvec first = c_scale(halves[a], v_add(factor[0], factor[0]));
            factor[triangle(2 * a - 1)] = first.re;
            factor[triangle(2 * a)] = first.im;
        }
        for (int b = 1, j = 1; b <= harmonics; b++, j += 2) {
            vec *cosine = factor + triangle(j), *sine = cosine + j + 1;
            for (int k = 0; k < j; k++)
                scaled[k] = c_scale(c_make(cosine[k], sine[k]), pivots[k]);
            const harmonic_block own = reduced_block(halves, factor, scaled, b, b);
            pivots[j] = take_pivot(own.at[0][0], tap_power, precision, spectrum[j], &determinant);
            const vec first = cosine[j] = v_div(one, pivots[j]),
                      link = sine[j] = v_mul(own.at[1][0], first);
            pivots[j + 1] = take_pivot(v_fnma(link, own.at[1][0], own.at[1][1]), tap_power,
                                       precision, spectrum[j + 1], &determinant);
            const vec second = sine[j + 1] = v_div(one, pivots[j + 1]);
            for (int a = b + 1; a <= harmonics; a++) {
                const harmonic_block block = reduced_block(halves, factor, scaled, a, b);
                vec *line = factor + triangle(2 * a - 1) + j;
                for (int r = 0; r < 2; r++, line += 2 * a) {
                    line[0] = v_mul(block.at[r][0], first);
                    line[1] = v_mul(v_fnma(block.at[r][0], link, block.at[r][1]), second);
                }
            }
        }
    }
    return v_total(v_add(determinant.sum, v_log(determinant.product)));
}

/* A complex set, with zeros in the spare lanes. */
INLINE cvec load_set(const double *sets, int index, dfbe_lanes taps, int l)
{
    return c_select(in_use(taps, l), c_load(sets + 2 * index * taps.stride + l, taps.stride),
                    c_zero());
}

INLINE void store_set(double *sets, int index, dfbe_lanes taps, int l, cvec value)
{
    c_store(sets + 2 * index * taps.stride + l, taps.stride, value);
}

static double solve(const double *factors, int functions, dfbe_lanes taps, bool whole, double *x)
{
    const vec *factor = (const vec *)factors;
    vec energy = v_zero();
    cvec value[MOST_FUNCTIONS], scaled[MOST_FUNCTIONS];
    for (int l = 0; l < taps.count; l += LANES, factor += triangle(functions)) {
        value[0] = load_set(x, 0, taps, l);
        scaled[0] = c_scale(value[0], factor[0]);
        energy = v_add_inner(energy, value[0], scaled[0]);
        for (int i = 1; i < functions; i += 2) {
            const vec *cosine = factor + triangle(i), *sine = cosine + i + 1;
            cvec first = load_set(x, i, taps, l), second = load_set(x, i + 1, taps, l);
            for (int k = 0; k < i; k++) {
                first = c_sub_scaled(first, value[k], cosine[k]);
                second = c_sub_scaled(second, value[k], sine[k]);
            }
            second = c_sub_scaled(second, first, sine[i]);
            value[i] = first;
            value[i + 1] = second;
            scaled[i] = c_scale(first, cosine[i]);
            scaled[i + 1] = c_scale(second, sine[i + 1]);
            energy = v_add(energy, v_add_inner(v_add_inner(v_zero(), first, scaled[i]), second,
                                               scaled[i + 1]));
        }
        if (!whole)
            continue;
        for (int i = functions - 2; i > 0; i -= 2) {
            const vec *cosine = factor + triangle(i), *sine = cosine + i + 1;
            const cvec second = scaled[i + 1], first = c_sub_scaled(scaled[i], second, sine[i]);
            for (int k = i - 1; k >= 0; k--)
                scaled[k] =
                    c_sub_scaled(c_sub_scaled(scaled[k], second, sine[k]), first, cosine[k]);
            store_set(x, i, taps, l, first);
            store_set(x, i + 1, taps, l, second);
        }
        store_set(x, 0, taps, l, scaled[0]);
    }
    return v_total(energy);
}

static void posterior_variances(const double *factors, dfbe_matrix table, dfbe_lanes taps,
                                double *to)
{
    const vec *factor = (const vec *)factors;
    vec value[MOST_FUNCTIONS][TOGETHER];
    for (int l = 0; l < taps.count; l += LANES, factor += triangle(table.rows))
        for (int point = 0; point < table.columns; point += TOGETHER) {
            vec total[TOGETHER], first[TOGETHER], second[TOGETHER];
            UNROLL for (int p = 0; p < TOGETHER; p++)
            {
                value[0][p] = v_set(table.values[point + p]);
                total[p] = v_mul(v_mul(value[0][p], factor[0]), value[0][p]);
            }
            for (int i = 1; i < table.rows; i += 2) {
                const vec *cosine = factor + triangle(i), *sine = cosine + i + 1;
                const double *function = table.values + i * table.down + point;
                UNROLL for (int p = 0; p < TOGETHER; p++)
                {
                    first[p] = v_set(function[p]);
                    second[p] = v_set(function[table.down + p]);
                }
                for (int k = 0; k < i; k++)
                    UNROLL for (int p = 0; p < TOGETHER; p++)
                    {
                        const vec earlier = v_now(value[k][p]);
                        first[p] = v_fnma(cosine[k], earlier, first[p]);
                        second[p] = v_fnma(sine[k], earlier, second[p]);
                    }
                UNROLL for (int p = 0; p < TOGETHER; p++)
                {
                    value[i][p] = first[p];
                    value[i + 1][p] = second[p] = v_fnma(sine[i], first[p], second[p]);
                    total[p] = v_fma(v_mul(first[p], cosine[i]), first[p], total[p]);
                    total[p] = v_fma(v_mul(second[p], sine[i + 1]), second[p], total[p]);
                }
            }
            UNROLL for (int p = 0; p < TOGETHER; p++)
            {
                if (point + p < table.columns)
                    v_store(to + (point + p) * taps.stride + l, total[p]);
            }
        }
}

static void add_scaled_sets(const double *a, double x, const double *b, int count, dfbe_lanes taps,
                            double *to)
{
    for (int l = 0; l < taps.count; l += LANES)
        for (int at = l; at < count * taps.stride; at += taps.stride)
            v_store(to + at, v_select(in_use(taps, l),
                                      v_fma(v_load(b + at), v_set(x), v_load(a + at)), v_zero()));
}

static double weigh_points_by_precision(const double *precision, const double *values,
                                        const double *fitted, const double *phasors, int pitch,
                                        int count, dfbe_lanes taps, double *to)
{
    vec energy = v_zero();
    for (int l = 0; l < taps.count; l += LANES)
        for (int k = 0; k < count; k++) {
            cvec value = load_set(values, k, taps, l);
            if (fitted)
                value = c_sub(value, load_set(fitted, k, taps, l));
            if (phasors)
                value = c_add_product(c_zero(), value, c_set(phasors[k], phasors[pitch + k]));
            const cvec weighted = c_scale(value, v_load(precision + k * taps.stride + l));
            store_set(to, k, taps, l, weighted);
            energy = v_add(energy, v_add_inner(v_zero(), value, weighted));
        }
    return v_total(energy);
}

static double apply_prior(const double *coefficients, const double *power, const double *spectrum,
                          int functions, dfbe_lanes taps, double *to)
{
    vec energy = v_zero();
    for (int l = 0; l < taps.count; l += LANES) {
        const vec precision =
            v_div(v_set(1), v_select(in_use(taps, l), v_load(power + l), v_set(1)));
        for (int i = 0; i < functions; i++) {
            const cvec value = load_set(coefficients, i, taps, l);
            const cvec weighted = c_scale(value, v_mul(precision, v_set(1 / spectrum[i])));
            store_set(to, i, taps, l, weighted);
            energy = v_add(energy, v_add_inner(v_zero(), value, weighted));
        }
    }
    return v_total(energy);
}

static double observe(const double *fitted, const double *gradient, const double *precision,
                      int count, dfbe_lanes taps, double *to)
{
    vec energy = v_zero();
    for (int l = 0; l < taps.count; l += LANES)
        for (int k = 0; k < count; k++) {
            /* An interval that says next to nothing is left at the fit. */
            const vec own = v_load(precision + k * taps.stride + l);
            const cvec pull = load_set(gradient, k, taps, l);
            const cvec step = c_scale(pull, v_div(v_set(1), v_add(own, v_set(1e-12))));
            store_set(to, k, taps, l, c_add(load_set(fitted, k, taps, l), step));
            energy = v_add(energy, v_add_inner(v_zero(), pull, step));
        }
    return v_total(energy);
}

#include "conversions.h"

#define BASIS_KERNELS                                                                              \
    {tabulate,                                                                                     \
     multiply,                                                                                     \
     factor_precisions,                                                                            \
     solve,                                                                                        \
     posterior_variances,                                                                          \
     add_scaled_sets,                                                                              \
     weigh_points_by_precision,                                                                    \
     apply_prior,                                                                                  \
     observe,                                                                                      \
     to_pairs,                                                                                     \
     to_gradients,                                                                                 \
     to_precisions}
