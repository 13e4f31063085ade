/* Soft symbols: the mean and variance of each symbol, given a detector's estimate of it. */
#pragma once

#include "residual.h"

/* A decision that is this many nats ahead of every other point is taken for certain. */
#define CERTAIN 9.0f
/* The decision came from a search that also saw later samples, which the estimate took for noise.
 * So it is given this many nats more, and never fewer than the nearest point. */
#define SEARCH_CREDIT 1.25f

typedef struct soft_symbol {
    cvec mean;
    vec variance;
} soft_symbol;

INLINE soft_symbol weigh_points(const dfbe_points *points, cvec estimate, vec sinr, vec index,
                                cvec decision)
{
    const planes value = points->value;
    vec nearest = v_set(REAL_MAX);
    for (int i = 0; i < points->count; i++)
        nearest = v_min(c_norm(c_sub(estimate, c_set(value.re[i], value.im[i]))), nearest);
    const vec own = v_mul(v_sub(c_norm(c_sub(estimate, decision)), nearest), sinr);
    const vec credit = v_max(v_sub(v_set(SEARCH_CREDIT), own), v_zero());
    /* Moments about the decision, which has a weight of 1. */
    vec total = v_set(1), square = v_zero();
    cvec shift = c_zero();
    for (int i = 0; i < points->count; i++) {
        const cvec point = c_set(value.re[i], value.im[i]), step = c_sub(point, decision);
        const vec cost = v_fma(v_sub(c_norm(c_sub(estimate, point)), nearest), sinr, credit);
        if (!m_bits(v_lt(cost, v_set(CERTAIN))))
            continue;
        const vec weight = v_select(m_or(v_eq(index, v_set((real)i)), v_le(v_set(CERTAIN), cost)),
                                    v_zero(), v_exp_minus(v_max(cost, v_zero())));
        total = v_add(total, weight);
        shift = c_add_scaled(shift, step, weight);
        square = v_fma(c_norm(step), weight, square);
    }
    const vec inverse = v_div(v_set(1), total);
    shift = c_scale(shift, inverse);
    return (soft_symbol){c_add(decision, shift),
                         v_max(v_sub(v_mul(square, inverse), c_norm(shift)), v_zero())};
}

/* The symbols from k on. Adds to the four sums of dfbe_decision_sums where they are `data`. */
INLINE soft_symbol soften_decisions(const dfbe_points *points, const dfbe_decisions *decided, int k,
                                    mask data, vec sums[4])
{
    float indices[LANES];
    NO_UNROLL for (int i = 0; i < LANES; i++) indices[i] = (float)decided->indices[k + i];
    const vec index = v_load(indices), sinr = v_load(decided->sinr + k);
    const planes value = points->value;
    const cvec estimate = load_pairs(decided->soft + 2 * k);
    const cvec decision =
        points->count <= LANES
            ? c_make(v_lookup_near(value.re, index), v_lookup_near(value.im, index))
            : c_make(v_lookup(value.re, index), v_lookup(value.im, index));
    const vec error = c_norm(c_sub(estimate, decision)), least = v_set(points->least_square);
    /* No other point is nearer to the estimate than their least distance less the error. So the
     * decision leads by at least sinr (least - 2 sqrt(least error)), which is tested in squares. */
    const vec room = v_fma(least, sinr, v_set(SEARCH_CREDIT - CERTAIN));
    const vec reach = v_mul(v_mul(v_mul(error, least), v_set(4)), v_mul(sinr, sinr));
    soft_symbol symbol = {decision, v_zero()};
    if (m_bits(m_and(data, v_le(v_mul(room, v_abs(room)), reach))))
        symbol = weigh_points(points, estimate, sinr, index, decision);
    const vec terms[4] = {v_set(1), v_min(error, v_set(ERROR_LIMIT)), symbol.variance, sinr};
    UNROLL for (int i = 0; i < 4; i++) sums[i] = v_add(sums[i], v_select(data, terms[i], v_zero()));
    return symbol;
}

/* Sets the means of the symbols from k on, in all three layouts. */
INLINE void store_means(const dfbe_soft_symbols *s, int k, cvec mean)
{
    const cvec back = c_permute(mean, v_sub(v_set(LANES - 1), v_lane_numbers()));
    const int last = k + LANES - 1;
    store_planes(s->mean, k, mean);
    store_pairs(s->reversed - 2 * last, back);
    store_pairs(s->turned - 2 * last, c_make(back.im, v_sub(v_zero(), back.re)));
}

INLINE void soften_groups(dfbe_soft_symbols s, const dfbe_points *points,
                          const dfbe_decisions *decided, int from, int to, dfbe_decision_sums *sums)
{
    for (int first = from; first < to; first += GROUP) {
        vec sum[4] = {v_zero(), v_zero(), v_zero(), v_zero()};
        for (int i = 0; i < GROUP; i += LANES) {
            const int k = first + i;
            const cvec known = load_pairs(s.known + 2 * k);
            const mask pilot = m_and(v_eq(known.re, known.re), v_eq(known.im, known.im));
            soft_symbol symbol = {c_set(points->mean[0], points->mean[1]), v_set(1)};
            if (decided)
                symbol = soften_decisions(points, decided, k,
                                          m_from_bits(~m_bits(pilot) & ALL_LANES), sum);
            if (s.scrambler) {
                const cvec chip = load_pairs(s.scrambler + 2 * k);
                symbol.mean = c_add_product(c_zero(), symbol.mean, chip);
                symbol.variance = v_mul(symbol.variance, c_norm(chip));
            }
            store_means(&s, k, c_select(pilot, known, symbol.mean));
            v_store(s.variance + k, v_select(pilot, v_zero(), symbol.variance));
        }
        if (decided) {
            float totals[GROUP];
            v_totals(sum, 4, totals);
            memcpy(sums + first / GROUP, totals, sizeof *sums);
        }
    }
}

/* With local copies, the compiler knows that no store changes them. */
static void soften(dfbe_soft_symbols *s, const dfbe_points *points, const dfbe_decisions *decided,
                   int from, int to, dfbe_decision_sums *sums)
{
    const dfbe_points constellation = *points;
    if (decided) {
        const dfbe_decisions decisions = *decided;
        soften_groups(*s, &constellation, &decisions, from, to, sums);
    } else {
        soften_groups(*s, &constellation, NULL, from, to, sums);
    }
}
