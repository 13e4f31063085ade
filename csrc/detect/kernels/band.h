/* Banded products and the LDL factorization, as one recursion from late symbols to early.
 *
 * A `band` holds the part of G = H^H H and y = H^H r that belongs to the L symbols n, n - 1,
 * ..., n - L + 1, indexed by their lag from n. `absorb` adds sample n, the last one that
 * symbol n will get. `write_equation` then gives that symbol's part of G + I = U D U^H and of
 * v = U^-1 y, and `eliminate` integrates it out under its Gaussian prior and moves on to n - 1.
 *
 * Given the earlier symbols s, that part is an equation for the symbol in Gaussian noise:
 *
 *     matched - sum over d of feedback_taps[d] s[n - 1 - d] = gain s[n] + noise of variance gain
 *
 * so `gain` is the SINR and the left side over `gain` is the unbiased estimate.
 */
#pragma once

#include "../../simd/lengths.h"
#include "reader.h"

/* An equation is followed in memory by its L - 1 feedback taps. */
typedef struct equation {
    cvec matched; /* `write_equation` puts a known symbol's value here */
    vec gain;
    vec inverse; /* 1 / D, or zero for a known symbol */
} equation;

INLINE size_t equation_size(int length)
{
    return sizeof(equation) + (size_t)(length - 1) * sizeof(cvec);
}
INLINE cvec *feedback_taps(const equation *eq) { return (cvec *)(eq + 1); }

INLINE equation *equation_at(const equation *equations, int index, int length)
{
    return (equation *)((char *)equations + index * (ptrdiff_t)equation_size(length));
}

INLINE mask is_known(const equation *eq) { return v_eq(eq->inverse, v_zero()); }

/* Below a least gain a symbol counts as unobserved, and its estimate shrinks away. */
INLINE vec reciprocal_gain(vec gain)
{
    return v_div(v_set(1), v_max(gain, v_set((real)BY_PRECISION(1e-15, 1e-100))));
}

static equation *allocate_equations(dfbe_engine *engine, int count)
{
    return dfbe_allocate(engine, (size_t)count, equation_size(engine->config.channel_length));
}

typedef struct band {
    cvec *gram;    /* [L][L], upper triangle; the diagonal's imaginary parts are not used */
    cvec *matched; /* [L] */
    cvec *taps;    /* [L], scratch */
} band;

static void band_init(band *b, dfbe_engine *engine)
{
    const size_t length = (size_t)engine->config.channel_length;
    b->gram = dfbe_allocate(engine, length * length, sizeof(cvec));
    b->matched = dfbe_allocate(engine, length, sizeof(cvec));
    b->taps = dfbe_allocate(engine, length, sizeof(cvec));
}

/* Whether the band can be local and stay in registers: on one branch, with a constant L. */
#define SHORT_CASE(L, unused) length == L ||
INLINE bool is_short(const dfbe_engine *engine)
{
    const int length = engine->config.channel_length;
    (void)length;
    return engine->config.branches == 1 && (UNROLLED_CASES(SHORT_CASE, 0) false);
}

#define LOCAL_BAND(L)                                                                              \
    cvec gram[L * L], matched[L], taps[L];                                                         \
    const band local = {gram, matched, taps}

/* Calls kernel(arguments..., band, L), if the channel is short. */
#define SHORT_BAND_CASE(L, ...)                                                                    \
    case L: {                                                                                      \
        LOCAL_BAND(L);                                                                             \
        CALL(__VA_ARGS__, local, L);                                                               \
        break;                                                                                     \
    }
#define WITH_SHORT_BAND(engine, ...)                                                               \
    switch ((engine)->config.channel_length) {                                                     \
        UNROLLED_CASES(SHORT_BAND_CASE, __VA_ARGS__)                                               \
    default: /* never; it keeps the arguments in use where no L is unrolled */                     \
        if (false)                                                                                 \
            CALL(__VA_ARGS__, (band){0}, 2);                                                       \
    }

/* Calls kernel(arguments..., band, L, branches), with the `spare` band unless it is short. */
#define BAND_CASE(L, ...)                                                                          \
    case L: {                                                                                      \
        LOCAL_BAND(L);                                                                             \
        CALL(__VA_ARGS__, local, L, 1);                                                            \
        break;                                                                                     \
    }
#define WITH_BAND(engine, spare, ...)                                                              \
    switch ((engine)->config.branches == 1 ? (engine)->config.channel_length : 0) {                \
        UNROLLED_CASES(BAND_CASE, __VA_ARGS__)                                                     \
    default:                                                                                       \
        CALL(__VA_ARGS__, spare, (engine)->config.channel_length, (engine)->config.branches);      \
    }

INLINE void clear_matched(band b, int length)
{
    for (int i = 0; i < length; i++)
        b.matched[i] = c_zero();
}

INLINE void band_clear(band b, int length)
{
    clear_matched(b, length);
    for (int i = 0; i < length; i++)
        for (int j = i; j < length; j++)
            b.gram[i * length + j] = c_zero();
}

/* Adds the observation sample = sum over l of taps[l] s[n - l] + noise, and moves each line up by
 * `up` places; that drops the lines before it. */
INLINE void absorb_lines(band b, const cvec *taps, cvec sample, int first, int end, int up,
                         int length)
{
    UNROLL for (int i = first; i < end; i++)
    {
        const cvec tap = c_copy(taps[i]), *from = b.gram + i * length;
        cvec *to = b.gram + (i - up) * length;
        b.matched[i - up] = c_add_inner(b.matched[i], tap, sample);
        to[i - up].re = v_add_inner(from[i].re, tap, tap);
        for (int j = i + 1; j < length; j++)
            to[j - up] = c_add_inner(from[j], tap, taps[j]);
    }
}

INLINE void absorb(band b, const cvec *taps, cvec sample, int length)
{
    absorb_lines(b, taps, sample, 0, length, 0, length);
}

INLINE void clear_oldest(band b, int length)
{
    b.matched[length - 1] = c_zero();
    for (int i = 0; i < length; i++)
        b.gram[i * length + length - 1] = c_zero();
}

typedef struct pivot {
    vec gain, inverse;
} pivot;

/* Rounding may leave the gain of a symbol that nothing observes just below zero. */
INLINE pivot pivot_of(vec gain, const prior *p)
{
    gain = v_max(gain, v_zero());
    return (pivot){gain, v_div(p->variance, v_fma(p->variance, gain, v_set(1)))};
}

/* A symbol's posterior mean, were the earlier ones zero. Here and in write_pivot, a NULL prior is
 * that of data with zero mean. */
INLINE cvec posterior_mean(cvec matched, pivot at, const prior *p)
{
    return p ? c_add_scaled(p->mean, c_sub_scaled(matched, p->mean, at.gain), at.inverse)
             : c_scale(matched, at.inverse);
}

/* Writes the newest symbol's line, which is all of its equation but the inverse. */
INLINE void write_line(band b, equation *to, int length)
{
    to->matched = c_copy(b.matched[0]);
    to->gain = b.gram[0].re;
    for (int j = 1; j < length; j++)
        feedback_taps(to)[j - 1] = c_copy(b.gram[j]);
}

INLINE void write_pivot(band b, pivot at, const prior *p, equation *to, int length)
{
    write_line(b, to, length);
    if (p)
        to->matched = c_select(v_eq(p->variance, v_zero()), p->mean, b.matched[0]);
    to->gain = at.gain;
    to->inverse = at.inverse;
}

/* Writes the newest symbol's factored equation. */
INLINE void write_equation(band b, const prior *p, equation *to, int length)
{
    write_pivot(b, pivot_of(b.gram[0].re, p), p, to, length);
}

/* The gain that the next symbol is left with. In this order it waits least for `inverse`. */
INLINE vec next_gain(band b, vec inverse, int length)
{
    return length > 1 ? v_fnma(c_norm(b.gram[1]), inverse, b.gram[length + 1].re) : v_zero();
}

/* Takes the newest symbol out of the lines of the next `needed` symbols, and moves them up. */
INLINE void eliminate_lines(band b, pivot at, const prior *p, int needed, int length)
{
    const cvec estimate = posterior_mean(b.matched[0], at, p);
    const vec gain = next_gain(b, at.inverse, length);
    cvec *fed_back = b.taps;
    for (int j = 1; j < length; j++)
        fed_back[j] = c_copy(b.gram[j]);
    UNROLL for (int i = 1; i < length; i++)
    {
        if (i > needed)
            break;
        const cvec own = fed_back[i], factor = c_scale(own, at.inverse);
        const cvec *from = b.gram + i * length;
        cvec *to = b.gram + (i - 1) * length;
        b.matched[i - 1] = c_sub_inner(b.matched[i], own, estimate);
        to[i - 1].re = i == 1 ? gain : v_sub_inner(from[i].re, factor, own);
        for (int j = i + 1; j < length; j++)
            to[j - 1] = c_sub_inner(from[j], factor, fed_back[j]);
    }
}

/* Integrates the newest symbol out and moves on. */
INLINE void eliminate(band b, const prior *p, int length)
{
    eliminate_lines(b, pivot_of(b.gram[0].re, p), p, length, length);
    clear_oldest(b, length);
}
