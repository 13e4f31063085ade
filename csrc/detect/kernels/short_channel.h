/* Products and their factorization on one branch, with the band in registers. While it factors,
 * the band holds only what the later symbols take away from the products. */
#pragma once

#include "products.h"

/* Takes the band back through a chunk's `count` rows. If all so far was `silent`, y is zero, and
 * saying so lets the compiler drop the work on it. */
INLINE void sum_chunk(band b, observations chunk, int count, bool silent, dfbe_prefetch *prefetch,
                      equation *equations, int length)
{
    for (int i = count - 1; i >= 0; i--) {
        const cvec *taps = chunk.taps + i * length, sample = c_copy(chunk.samples[i]);
        prefetch_lines(prefetch, 2 * (length + 1) / 3);
        clear_oldest(b, length); /* here, the compiler knows that they are zeros */
        absorb_lines(b, taps, sample, 0, 1, 0, length);
        if (silent)
            b.matched[0] = c_zero();
        write_line(b, equation_at(equations, i, length), length);
        absorb_lines(b, taps, sample, 1, length, 1, length);
        if (silent)
            clear_matched(b, length);
    }
}

/* The same for a whole chunk in which G repeats that of the next equation. The band has the taps.
 */
INLINE void match_chunk(band b, const cvec *samples, dfbe_prefetch *prefetch, equation *equations,
                        int length)
{
    const equation *later = equation_at(equations, CHUNK, length);
    for (int i = CHUNK - 1; i >= 0; i--) {
        const cvec sample = c_copy(samples[i]);
        equation *to = equation_at(equations, i, length);
        prefetch_lines(prefetch, 2);
        b.matched[length - 1] = c_zero();
        to->matched = c_add_inner(b.matched[0], b.taps[0], sample);
        to->gain = later->gain;
        for (int l = 1; l < length; l++) {
            b.matched[l - 1] = c_add_inner(b.matched[l], b.taps[l], sample);
            feedback_taps(to)[l - 1] = c_copy(feedback_taps(later)[l - 1]);
        }
    }
}

INLINE void sum_short_products(products *all, int count, band b, int length)
{
    equation *equations = all->equations;
    const reader *in = &all->in;
    /* On a steady channel, G repeats up to the last row that every job has L rows from. */
    const int repeats = is_steady(in) ? dfbe_max(dfbe_min(in->shared_rows, count) - length, 0) : 0;
    int first = last_chunk(count);
    band_clear(b, length);
    for (; first + CHUNK > repeats; first -= CHUNK) {
        observations chunk = all->chunk;
        const int size = dfbe_min(CHUNK, count - first);
        /* Silence tends to last, and then its taps can go straight to where they are kept. */
        if (RARELY(is_silent(all) && all->silence.step && first != last_chunk(count)))
            chunk.taps = all->silence.taps + first * all->silence.step;
        load_chunk(all, first, true, chunk, 1);
        if (is_silent(all))
            sum_chunk(b, chunk, size, true, all->prefetch, equation_at(equations, first, length),
                      length);
        else
            sum_chunk(b, chunk, size, false, all->prefetch, equation_at(equations, first, length),
                      length);
    }
    if (first >= 0)
        weigh_taps(in, (const cvec *)in->fields.plane[FIELD_TAPS], in->usual_weight[0], length,
                   b.taps);
    for (; first >= 0; first -= CHUNK) {
        load_chunk(all, first, false, all->chunk, 1);
        match_chunk(b, all->chunk.samples, all->prefetch, equation_at(equations, first, length),
                    length);
    }
}

/* Adds an equation of G and y, but for its gain, which is in the pivot. */
INLINE void absorb_products(band b, const equation *from, int length)
{
    clear_oldest(b, length); /* here, the compiler knows that they are zeros */
    b.matched[0] = c_add(b.matched[0], from->matched);
    for (int j = 1; j < length - 1; j++)
        b.gram[j] = c_add(b.gram[j], feedback_taps(from)[j - 1]);
    /* No later symbol reaches so far. */
    b.gram[length - 1] = c_copy(feedback_taps(from)[length - 2]);
}

/* pivot_of for an equation of products, less what is `taken`, in an order that waits least for
 * that. A prior's variance is 0 or 1 here. */
INLINE pivot pivot_after(vec taken, const equation *from, const prior *p)
{
    const vec one = v_set(1), diagonal = v_max(v_add(taken, v_add(from->gain, one)), one);
    return (pivot){v_max(v_add(taken, from->gain), v_zero()),
                   v_div(p ? p->variance : one, diagonal)};
}

/* Eliminates symbol n, whose pivot is `at`, from the next `needed`, and with `writes` fills its
 * place in `equations`. Returns the next pivot, which is started first so that its division is
 * hidden. With `plain`, both symbols are data of zero mean. */
INLINE pivot factor_step(band b, pivot at, const products *all, int n, bool plain, bool writes,
                         equation *equations, int needed, int length)
{
    const int earlier = writes ? dfbe_max(n - 1, 0) : n - 1;
    const prior *p = plain ? NULL : prior_at(all, n);
    absorb_products(b, equation_at(all->equations, n, length), length);
    pivot next =
        pivot_after(next_gain(b, at.inverse, length), equation_at(all->equations, earlier, length),
                    plain ? NULL : prior_at(all, earlier));
    next.inverse = v_now(next.inverse);
    if (writes)
        write_pivot(b, at, p, equation_at(equations, n, length), length);
    eliminate_lines(b, at, p, needed, length);
    return next;
}

/* Goes on from the band through the rows before `end`, backwards. `equations` may be those of the
 * products. Unless it `writes`, only the band that it ends with is of use. */
INLINE void factor_run(band b, const products *from, int end, bool writes, equation *equations,
                       int length)
{
    const products all = *from;
    const int plain = has_means(&all.in) ? 0 : all.data_rows;
    int n = end - 1;
    pivot at = pivot_after(b.gram[0].re, equation_at(all.equations, n, length), prior_at(&all, n));
    for (; n >= plain; n--)
        at = factor_step(b, at, &all, n, false, true, equations, length, length);
    for (; !writes && n > 0; n--) {
        prefetch_lines(all.prefetch, (length + 1) / 3);
        at = factor_step(b, at, &all, n, true, false, NULL, length, length);
    }
    for (; is_silent(&all) && n >= 0; n--) {
        prefetch_lines(all.prefetch, (length + 1) / 3);
        at = factor_step(b, at, &all, n, true, true, equations, length, length);
        clear_matched(b, length); /* as it is already, but now the compiler drops the work on it */
    }
    for (; n >= 0; n--) {
        prefetch_lines(all.prefetch, (length + 1) / 3);
        at = factor_step(b, at, &all, n, true, true, equations, length, length);
    }
}
