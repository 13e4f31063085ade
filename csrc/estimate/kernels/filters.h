/* Sums and filters along the rows, for the model of the noise. */
#pragma once

#include "residual.h"

static void inner_product(planes a, planes b, int to, float *sum)
{
    /* Four sums, so that their steps overlap. */
    cvec by_re = c_zero(), by_im = c_zero();
    for (int n = 0; n < to; n += LANES) {
        const cvec value = load_planes(b, n);
        by_re = c_add_scaled(by_re, value, v_load(a.re + n));
        by_im = c_add_scaled(by_im, value, v_load(a.im + n));
    }
    sum[0] = (float)v_total(v_add(by_re.re, by_im.im));
    sum[1] = (float)v_total(v_sub(by_re.im, by_im.re));
}

static void combine(planes first, const planes *others, const float *weights, int count, int from,
                    int to, planes sum)
{
    for (int n = from; n < to; n += LANES) {
        cvec value = load_planes(first, n);
        for (int k = 0; k < count; k++)
            value = c_add_product(value, load_planes(others[k], n),
                                  c_set(weights[2 * k], weights[2 * k + 1]));
        store_planes(sum, n, value);
    }
}

static int next_above(planes values, float power, int from, int to)
{
    for (int n = from; n < to; n += LANES) {
        const unsigned above = m_bits(v_lt(v_set(power), c_norm(load_planes(values, n))));
        if (RARELY(above))
            return dfbe_min(n + lowest_bit(above), to);
    }
    return to;
}
