/* Writes the samples and the estimated taps as rows for a detector. */
#pragma once

#include "residual.h"

/* A row's influence on its own prediction is undone up to this share. Beyond it the estimate of
 * that share, which takes the taps' errors for independent, is too rough to divide by the rest. */
#define MOST_LEVERAGE 0.6f

INLINE void join_branch(const float *restrict re, const float *restrict im,
                        const float *restrict scale, int step, int count, float *restrict to)
{
    for (int n = 0; n < count; n++) {
        to[n * step] = scale ? re[n] * scale[n] : re[n];
        to[n * step + 1] = scale ? im[n] * scale[n] : im[n];
    }
}

static void join_samples(const dfbe_branch_rows *b, int branches, const float *scale, int from,
                         int to, float *samples)
{
    const planes x = planes_from(b->samples, from);
    if (branches == 1 && !scale)
        join_branch(x.re, x.im, NULL, 2, to - from, samples + 2 * from);
    else if (branches == 1)
        join_branch(x.re, x.im, scale + from, 2, to - from, samples + 2 * from);
    else
        join_branch(x.re, x.im, scale ? scale + from : NULL, 2 * branches, to - from,
                    samples + 2 * branches * from);
}

/* The leave-one-out identity of linear smoothers (Allen, Technometrics 16, 1974). */
static void leave_one_out(const dfbe_branch_rows *b, int interval, const float *extra, int fitted,
                          int from, int to, float *scale, planes pull)
{
    const vec per_noise = v_set(1 / b->noise), per_row = v_set(1.0f / (float)interval);
    const int bits = lowest_bit((unsigned)interval);
    for (int n = from; n < to; n += LANES) {
        const float *knot = b->error_power + (n >> bits);
        const vec position = v_mul(lanes_from(n & (interval - 1)), per_row),
                  whole = v_floor(position);
        const vec left = v_lookup_near(knot, whole), right = v_lookup_near(knot + 1, whole);
        const vec error = v_fma(v_sub(right, left), v_sub(position, whole), left);
        const vec leverage =
            n < fitted ? v_mul(v_mul(error, per_noise), v_load(b->weight + n)) : v_zero();
        const vec boost = v_div(v_set(1), v_sub(v_set(1), v_min(leverage, v_set(MOST_LEVERAGE))));
        const vec restraint = v_div(v_set(MOST_LEVERAGE), v_max(leverage, v_set(MOST_LEVERAGE)));
        const vec noise =
            v_fma(error, boost, v_set(b->noise / b->trust[n / GROUP] + extra[n / GROUP]));
        v_store(scale + n, v_div(v_set(1), v_sqrt(noise)));
        store_planes(pull, n,
                     n < fitted ? c_scale(load_planes(b->weighted, n),
                                          v_mul(v_mul(boost, restraint), per_noise))
                                : c_zero());
    }
}

static void scramble_taps(const float *restrict chips, int length, float *restrict taps)
{
    for (int l = 0; l < length; l++, chips -= 2, taps += 2) {
        const float re = taps[0], im = taps[1];
        taps[0] = re * chips[0] - im * chips[1];
        taps[1] = re * chips[1] + im * chips[0];
    }
}

/* A vector of taps over an interval, and its variances with the signs that conjugate a pair. */
typedef struct tap_line {
    vec tap, tap_slope, variance, variance_slope;
} tap_line;

INLINE tap_line line_of(const dfbe_branch_rows *b, dfbe_tap_layout taps, int knot, int i)
{
    static const float signs[] = {1, -1, 1, -1, 1, -1, 1, -1, 1, -1, 1, -1, 1, -1, 1, -1, 1};
    const float *tap = b->knots + knot * taps.pitch + i,
                *error = b->variances + knot * taps.pitch + i;
    const vec left = v_load(tap), first = v_load(error), sign = v_load(signs + i % 2),
              per_row = v_set(1.0f / (float)taps.interval);
    return (tap_line){left, v_mul(v_sub(v_load(tap + taps.pitch), left), per_row),
                      v_mul(first, sign),
                      v_mul(v_sub(v_load(error + taps.pitch), first), v_mul(per_row, sign))};
}

/* The taps `place` rows into their interval. `symbols` is where that row's lie in s->reversed. */
INLINE vec weighted_taps(tap_line line, vec place, const dfbe_soft_symbols *s, ptrdiff_t symbols,
                         cvec pull, float scale)
{
    const vec conjugate_gradient =
        v_fma(v_load(s->turned + symbols), pull.im, v_mul(v_load(s->reversed + symbols), pull.re));
    return v_mul(v_fnma(v_fma(line.variance_slope, place, line.variance), conjugate_gradient,
                        v_fma(line.tap_slope, place, line.tap)),
                 v_set(scale));
}

/* Each set of taps overwrites the spare lanes of the one before, so they are written in order. */
static void write_taps(const dfbe_soft_symbols *soft, dfbe_tap_layout taps,
                       const dfbe_branch_rows *b, int branches, const float *scale, planes pull,
                       int plane_size, int from, int to, float *rows)
{
    const dfbe_soft_symbols s = *soft;
    const int width = 2 * taps.length;
    const bool one_vector = branches == 1 && width <= LANES;
    float *row = rows + from * branches * width;
    for (int k = knot_before(taps, from), n = from; n < to; k++) {
        const tap_line first = line_of(b, taps, k, 0);
        const int end = dfbe_min((k + 1) * taps.interval, to);
        vec place = v_set((float)(n - k * taps.interval));
        for (; one_vector && n < end; n++, place = v_add(place, v_set(1)), row += width)
            v_store(row, weighted_taps(first, place, &s, 2 * ((ptrdiff_t)taps.first - n),
                                       c_set(pull.re[n], pull.im[n]), scale[n]));
        for (; n < end; n++, place = v_add(place, v_set(1))) {
            const int symbols = 2 * (taps.first - n);
            v_store(row, weighted_taps(first, place, &s, symbols, c_set(pull.re[n], pull.im[n]),
                                       scale[n]));
            for (int branch = 0, at = n; branch < branches;
                 branch++, at += plane_size, row += width)
                for (int i = branch ? 0 : LANES; i < width; i += LANES)
                    v_store(row + i,
                            weighted_taps(line_of(b + branch, taps, k, i), place, &s, symbols + i,
                                          c_set(pull.re[at], pull.im[at]), scale[at]));
        }
    }
    for (int n = from; n < to && s.scrambler; n++)
        for (int branch = 0; branch < branches; branch++)
            scramble_taps(s.scrambler + 2 * (n - taps.first), taps.length,
                          rows + (n * branches + branch) * width);
}
