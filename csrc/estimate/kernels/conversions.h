/* Between the row kernels' pairs of floats and the basis kernels' doubles. */
#pragma once

#include "../kernels.h"

enum { BATCH = 8 }; /* sets whose sums over the taps are taken together */

INLINE cvec load_float_pairs(const float *pairs)
{
    return c_unzip(v_load_floats(pairs), v_load_floats(pairs + LANES));
}

static void to_pairs(const double *re, const double *im, int step, int count, int length, float *to,
                     int pitch, float *powers)
{
    const dfbe_lanes taps = {length, step};
    for (int first = 0; first < count; first += BATCH) {
        const int batch = dfbe_min(count - first, BATCH);
        vec sum[BATCH];
        UNROLL for (int k = 0; k < BATCH; k++) sum[k] = v_zero();
        for (int l = 0; l < length; l += LANES)
            UNROLL for (int k = 0; k < BATCH; k++)
            {
                if (k >= batch)
                    break;
                const int at = (first + k) * step + l;
                const cvec tap =
                    c_select(in_use(taps, l), c_make(v_load(re + at), v_load((im ? im : re) + at)),
                             c_zero());
                float *pairs = to + (first + k) * pitch + 2 * l;
                v_store_floats(pairs, v_zip(tap.re, tap.im, 0));
                v_store_floats(pairs + LANES, v_zip(tap.re, tap.im, 1));
                sum[k] = v_add(sum[k], im ? c_norm(tap) : tap.re);
            }
        if (powers) {
            double totals[BATCH];
            v_totals(sum, BATCH, totals);
            for (int k = 0; k < batch; k++)
                powers[first + k] = (float)totals[k];
        }
    }
}

/* The sums of conj(symbol) residual, from those of the symbols times each part of the residual. */
INLINE cvec products_from(const float *sums, int pitch, double scale)
{
    const cvec by_re = load_float_pairs(sums), by_im = load_float_pairs(sums + pitch);
    return c_scale(c_make(v_add(by_re.re, by_im.im), v_sub(by_im.re, by_re.im)), v_set(scale));
}

static void to_gradients(const float *sums, int pitch, int count, double scale, dfbe_lanes taps,
                         double *intervals, double *knots)
{
    for (int l = 0; l < taps.count; l += LANES) {
        const float *from = sums + 2 * l;
        cvec before = c_zero();
        for (int k = 0; k < count; k++, from += 4 * pitch) {
            const cvec whole = products_from(from, pitch, scale),
                       right = products_from(from + 2 * pitch, pitch, scale);
            store_set(intervals, k, taps, l, whole);
            store_set(knots, k, taps, l, c_add(before, c_sub(whole, right)));
            before = right;
        }
        store_set(knots, count, taps, l, before);
    }
}

INLINE vec add_pairs(const float *pairs, mask used)
{
    const cvec parts = load_float_pairs(pairs);
    return v_select(used, v_add(parts.re, parts.im), v_zero());
}

static void to_precisions(const float *sums, int pitch, int count, double scale, dfbe_lanes taps,
                          double *precisions, double *totals, double *moments)
{
    for (int k = 0; k < count; k++, sums += 2 * pitch, precisions += taps.stride) {
        vec sum[2] = {v_zero(), v_zero()};
        for (int l = 0; l < taps.count; l += LANES) {
            const vec weight = add_pairs(sums + 2 * l, in_use(taps, l));
            v_store(precisions + l, v_mul(weight, v_set(scale)));
            sum[0] = v_add(sum[0], weight);
            sum[1] = v_add(sum[1], add_pairs(sums + pitch + 2 * l, in_use(taps, l)));
        }
        double both[BATCH];
        v_totals(sum, 2, both);
        totals[k] += both[0];
        moments[k] += both[1];
    }
}
