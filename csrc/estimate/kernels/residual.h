/* From samples to their residual, with rows in the lanes, and from that to each tap's gradient,
 * with taps in the lanes. */
#pragma once

#include "../../simd/exponential.h"
#include "../../simd/lengths.h"
#include "../../simd/phasor.h"
#include "../kernels.h"

INLINE cvec load_planes(planes from, int n)
{
    return c_make(v_load(from.re + n), v_load(from.im + n));
}

INLINE void store_planes(planes to, int n, cvec value)
{
    v_store(to.re + n, value.re);
    v_store(to.im + n, value.im);
}

INLINE vec lanes_from(int first) { return v_add(v_lane_numbers(), v_set((real)first)); }

static void split_samples(const float *values, int step, int count, float scale, float limit,
                          planes to)
{
    const int whole = step == 2 ? count - count % LANES : 0;
    for (int n = whole; n < count; n++) {
        to.re[n] = values[n * step];
        to.im[n] = values[n * step + 1];
    }
    for (int n = 0; n < count; n += LANES) {
        const cvec value =
            c_scale(n < whole ? load_pairs(values + 2 * n) : load_planes(to, n), v_set(scale));
        store_planes(to, n, c_make(v_limit(value.re, limit), v_limit(value.im, limit)));
    }
}

/* Interpolates between the middles of groups. `offset` is in groups from that of `value`. */
INLINE vec between_groups(const float *value, vec offset)
{
    const vec slope =
        v_select(v_lt(offset, v_zero()), v_set(value[0] - value[-1]), v_set(value[1] - value[0]));
    return v_fma(offset, slope, v_set(value[0]));
}

INLINE vec fraction_of(double cycles) { return v_set((real)(cycles - (int)cycles)); }

/* The carrier is the product of a vector for the rows of a run, and a value for each run. */
static void derotate_steadily(dfbe_branch_rows *b, int from, int to, double phase, double frequency)
{
    const cvec within = c_phasor(v_mul(v_lane_numbers(), v_set((real)frequency)));
    const vec runs = v_mul(v_lane_numbers(), fraction_of(frequency * LANES));
    const planes received = b->received, samples = b->samples;
    for (int n = from; n < to;) {
        const cvec starts = c_phasor(v_add(runs, fraction_of(phase + frequency * n)));
        for (int run = 0; run < LANES && n < to; run++, n += LANES) {
            const cvec carrier = c_add_product(c_zero(), within, broadcast_lane(&starts, run));
            store_planes(samples, n, c_add_inner(c_zero(), carrier, load_planes(received, n)));
        }
    }
}

static void derotate(dfbe_branch_rows *b, int from, int to, double phase, double frequency,
                     const float *deviation, const float *level)
{
    if (!deviation) {
        derotate_steadily(b, from, to, phase, frequency);
        return;
    }
    for (int i = 0; i < GROUP; i += LANES) {
        const vec offset =
            v_mul(v_sub(lanes_from(i), v_set((GROUP - 1) / 2.0f)), v_set(1.0f / GROUP));
        const vec ramp = v_mul(lanes_from(i), v_set((real)frequency));
        for (int n = from; n < to; n += GROUP) {
            const vec cycles = v_add(v_add(ramp, fraction_of(phase + frequency * n)),
                                     between_groups(deviation + n / GROUP, offset));
            const vec nepers = between_groups(level + n / GROUP, offset),
                      loss = v_exp_minus(v_abs(nepers));
            const cvec sample =
                c_scale(load_planes(b->received, n + i),
                        v_select(v_lt(nepers, v_zero()), v_div(v_set(1), loss), loss));
            store_planes(b->samples, n + i, c_add_inner(c_zero(), c_phasor(cycles), sample));
        }
    }
}

INLINE int knot_before(dfbe_tap_layout taps, int row)
{
    return row >> lowest_bit((unsigned)taps.interval);
}

/* Where an interval is shorter than a vector, the next one overwrites the spare lanes. So only the
 * rows from `to` on need to be kept. */
INLINE void store_rows(float *rows, int n, int to, vec value)
{
    if (RARELY(n + LANES > to))
        value = v_select(v_lt(lanes_from(n), v_set((real)to)), value, v_load(rows + n));
    v_store(rows + n, value);
}

INLINE void convolve_taps(planes symbols, dfbe_tap_layout taps, const float *knots, int from,
                          int to, planes response, int length)
{
    const vec per_row = v_set(1.0f / (float)taps.interval);
    float slope[2 * DFBE_MAX_CHANNEL_LENGTH + GROUP];
    for (int k = knot_before(taps, from), n = from; n < to; n = ++k * taps.interval) {
        const float *left = knots + k * taps.pitch;
        for (int i = 0; i < 2 * length; i += LANES)
            v_store(slope + i,
                    v_mul(v_sub(v_load(left + taps.pitch + i), v_load(left + i)), per_row));
        vec place =
            RARELY(n > k * taps.interval) ? lanes_from(n - k * taps.interval) : v_lane_numbers();
        for (const int end = dfbe_min((k + 1) * taps.interval, to); n < end;
             n += LANES, place = v_add(place, v_set(LANES))) {
            const planes newest = planes_from(symbols, n);
            cvec by_re = c_zero(), by_im = c_zero();
            for (int l = 0; l < length; l++) {
                const cvec tap = c_add_scaled(c_set(left[2 * l], left[2 * l + 1]),
                                              c_set(slope[2 * l], slope[2 * l + 1]), place);
                by_re = c_add_scaled(by_re, tap, v_now(v_load(newest.re - l)));
                by_im = c_add_scaled(by_im, tap, v_now(v_load(newest.im - l)));
            }
            store_rows(response.re, n, to, v_sub(by_re.re, by_im.im));
            store_rows(response.im, n, to, v_add(by_re.im, by_im.re));
        }
    }
}

static void convolve(const dfbe_soft_symbols *s, dfbe_tap_layout taps, const float *knots, int from,
                     int to, planes response){WITH_LENGTH(taps.length, convolve_taps,
                                                          planes_from(s -> mean, -taps.first), taps,
                                                          knots, from, to, response)}

/* The power of taps at a knot, with their errors, in parts that add up in pairs. */
INLINE vec power_parts(const float *knots, const float *variances, int at)
{
    const vec tap = v_load(knots + at);
    return v_fma(tap, tap, v_mul(v_load(variances + at), v_set(0.5f)));
}

INLINE void weigh_by_taps(const float *variance, dfbe_tap_layout taps, const dfbe_branch_rows *b,
                          int from, int to, int length)
{
    const float *knots = b->knots, *errors = b->variances;
    float *certainty = b->certainty, power[DFBE_MAX_CHANNEL_LENGTH + GROUP];
    const vec noise = v_set(b->noise);
    for (int k = knot_before(taps, from), n = from; n < to; n = ++k * taps.interval) {
        for (int l = 0; l < length; l += LANES) {
            vec parts[2];
            for (int i = 0, at = k * taps.pitch + 2 * l; i < 2; i++, at += LANES)
                parts[i] = 2 * l + i * LANES < 2 * length
                               ? v_add(power_parts(knots, errors, at),
                                       power_parts(knots, errors, at + taps.pitch))
                               : v_zero();
            const cvec both = c_unzip(parts[0], parts[1]);
            v_store(power + l, v_mul(v_add(both.re, both.im), v_set(0.5f)));
        }
        for (const int end = dfbe_min((k + 1) * taps.interval, to); n < end; n += LANES) {
            vec unknown = noise;
            for (int l = 0; l < length; l++)
                unknown = v_fma(v_load(variance + n - l), v_set(power[l]), unknown);
            store_rows(certainty, n, to, v_div(noise, unknown));
        }
    }
}

static void weigh_rows(const dfbe_soft_symbols *s, dfbe_tap_layout taps, dfbe_branch_rows *b,
                       int from, int to)
{
    WITH_LENGTH(taps.length, weigh_by_taps, s->variance - taps.first, taps, b, from, to)
}

static void subtract(dfbe_branch_rows *branch, int from, int to)
{
    const dfbe_branch_rows b = *branch;
    for (int group = from / GROUP; group < to / GROUP; group++) {
        vec rows = v_zero(), total = v_zero(), residual = v_zero(), signal = v_zero(),
            received = v_zero();
        cvec cross = c_zero();
        for (int i = 0; i < GROUP; i += LANES) {
            const int n = group * GROUP + i;
            const cvec predicted = load_planes(b.predicted, n);
            cvec sample = load_planes(b.samples, n);
            if (RARELY(b.has_interferer))
                sample = c_sub(sample, load_planes(b.interferer, n));
            const cvec error = c_sub(sample, predicted);
            const vec certainty = v_load(b.certainty + n), trust = v_set(b.trust[group]);
            const cvec certain = c_scale(error, certainty);
            store_planes(b.residual, n, error);
            store_planes(b.weighted, n, c_scale(certain, trust));
            v_store(b.weight + n, v_mul(certainty, trust));
            rows = v_fma(certainty, certainty, rows);
            total = v_add(total, certainty);
            residual = v_add_inner(residual, certain, certain);
            signal = v_fma(certainty, c_norm(predicted), signal);
            received = v_fma(certainty, c_norm(sample), received);
            cross = c_add_inner(cross, predicted, certain);
        }
        vec all[8] = {rows, total, residual, signal, received, cross.re, cross.im, v_zero()};
        float totals[GROUP];
        v_totals(all, 8, totals);
        memcpy(b.sums + group, totals, sizeof *b.sums);
    }
}

static void add_response(dfbe_branch_rows *branch, int to, planes response, float step)
{
    const dfbe_branch_rows b = *branch;
    for (int n = 0; n < to; n += LANES) {
        const cvec change = c_scale(load_planes(response, n), v_set(step));
        store_planes(b.predicted, n, c_add(load_planes(b.predicted, n), change));
        store_planes(b.weighted, n,
                     c_sub_scaled(load_planes(b.weighted, n), change, v_load(b.weight + n)));
    }
}

static double response_energy(const dfbe_branch_rows *b, int to, planes response)
{
    vec sum = v_zero();
    for (int n = 0; n < to; n += LANES)
        sum = v_fma(v_load(b->weight + n), c_norm(load_planes(response, n)), sum);
    return v_total(sum);
}

/* Both sums over an interval come from running sums: adding those up, from the last row to the
 * second, counts each row as often as its place. The even and the odd rows have their own, to
 * overlap their steps. */
enum { STRIDE = 4 }; /* rows in a turn of the loop, which every interval is a multiple of */

static void correlate(const dfbe_soft_symbols *s, dfbe_tap_layout taps, const dfbe_branch_rows *b,
                      int to, float *sums)
{
    const planes weighted = b->weighted;
    const float *reversed = s->reversed + 2 * taps.first;
    const vec per_row = v_set(1.0f / (float)taps.interval);
    for (int i = 0; i < 2 * taps.length; i += LANES) {
        float *out = sums + i;
        for (int first = 0; first < to; first += taps.interval, out += 4 * taps.pitch) {
            const int end = dfbe_min(first + taps.interval, to);
            const float *symbols = reversed + i - 2 * end, *re = weighted.re + end,
                        *im = weighted.im + end;
            cvec even = c_zero(), odd = c_zero(), pairs = c_zero();
            for (; re > weighted.re + first; re -= STRIDE, im -= STRIDE, symbols += 2 * STRIDE)
                UNROLL for (int n = -2; n >= -STRIDE; n -= 2)
                {
                    pairs = c_add(pairs, c_add(even, odd));
                    odd = c_add_scaled(odd, c_set(re[n + 1], im[n + 1]),
                                       v_now(v_load(symbols - 2 * n - 2)));
                    even = c_add_scaled(even, c_set(re[n], im[n]), v_now(v_load(symbols - 2 * n)));
                }
            c_store(out, taps.pitch, c_add(even, odd));
            c_store(out + 2 * taps.pitch, taps.pitch,
                    c_scale(c_add_scaled(odd, pairs, v_set(2)), per_row));
        }
    }
}

static void sum_weights(const dfbe_soft_symbols *s, dfbe_tap_layout taps, const dfbe_branch_rows *b,
                        int to, float *sums)
{
    const float *weights = b->weight, *reversed = s->reversed + 2 * taps.first;
    const vec per_row = v_set(1.0f / (float)taps.interval);
    for (int i = 0; i < 2 * taps.length; i += LANES) {
        float *out = sums + i;
        for (int first = 0; first < to; first += taps.interval, out += 2 * taps.pitch) {
            const int end = dfbe_min(first + taps.interval, to);
            const float *symbols = reversed + i - 2 * end, *weight = weights + end;
            vec even = v_zero(), odd = v_zero(), pairs = v_zero();
            for (; weight > weights + first; weight -= STRIDE, symbols += 2 * STRIDE)
                UNROLL for (int n = -2; n >= -STRIDE; n -= 2)
                {
                    const vec earlier = v_load(symbols - 2 * n),
                              later = v_load(symbols - 2 * n - 2);
                    pairs = v_add(pairs, v_add(even, odd));
                    even = v_fma(v_mul(earlier, earlier), v_set(weight[n]), even);
                    odd = v_fma(v_mul(later, later), v_set(weight[n + 1]), odd);
                }
            v_store(out, v_add(even, odd));
            v_store(out + taps.pitch, v_mul(v_fma(pairs, v_set(2), odd), per_row));
        }
    }
}
