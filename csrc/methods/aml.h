/* "aml": the approximate-ML decision feedback block equalizer of Song, de Lamare, Hjorungnes
 * and Burr.
 *
 * Symbol k is decided from the matched-filter outputs of symbols k to k + Lf - 1, with the
 * earlier symbols cancelled and the others in that window taken as Gaussian. If X is the
 * window of G, the paper's filter is proportional to the first column of (X + I)^-1. So
 * eliminating the window from its far end leaves the row of symbol k, and its gain is the
 * paper's gamma. At the end of a frame the window runs into rows of zeros, which is the
 * paper's tail detection.
 */
#pragma once

#include "../kernels/feedback.h"

typedef struct aml {
    reader in;
    band band;
    feedback fb;
    row *products; /* rows of G and y */
    prior *priors;
    int window;
} aml;

static dfbe_status aml_prepare(dfbe_engine *engine, dfbe_error *error)
{
    (void)error;
    const int length = engine->config.channel_length;
    const int window = engine->config.window ? engine->config.window : 2 * length;
    const int lookahead = window + length - 2, segment = 64;
    engine->plan = (dfbe_plan){.segment = segment, .lookahead = lookahead};

    aml *m = engine->work = dfbe_allocate(engine, 1, sizeof *m);
    if (m) {
        reader_init(&m->in, engine);
        band_init(&m->band, engine);
        feedback_init(&m->fb, engine, segment, 0);
        m->products = allocate_rows(engine, segment + lookahead);
        m->priors = dfbe_allocate(engine, (size_t)(segment + lookahead), sizeof(prior));
        m->window = window;
    }
    return DFBE_OK;
}

INLINE void aml_products(aml *m, int count, band b, int length, int branches)
{
    band_clear(b, length);
    for (int first = (count - 1) / CHUNK * CHUNK; first >= 0; first -= CHUNK) {
        read_chunk(&m->in, first, length, branches);
        for (int i = dfbe_min(CHUNK, count - first) - 1; i >= 0; i--) {
            m->priors[first + i] = m->in.prior[i];
            absorb_row(b, &m->in, i, length, branches);
            pop_products(b, row_at(m->products, first + i, length), length);
        }
    }
}

/* The paper ignores the L - 1 symbols after the window. Their means are known, and are zero
 * in its setting; cancel those of the rows from `beyond` to before `count`. */
INLINE void aml_cancel_beyond(const aml *m, int beyond, int count, band b, int length)
{
    for (int n = beyond; n < dfbe_min(beyond + length - 1, count); n++) {
        const cvec *coupling = couplings(row_at(m->products, n, length)) + (n - beyond);
        for (int i = 0; i < length - 1; i++)
            if (i < length - 1 - (n - beyond))
                b.matched[i] = c_sub_inner(b.matched[i], coupling[i], m->priors[n].mean);
    }
}

INLINE void aml_windows(aml *m, int count, band b, int length, int branches)
{
    (void)branches;
    const dfbe_engine *engine = m->in.engine;
    const bool has_means =
        m->in.varies[FIELD_KNOWN] || engine->alphabet.mean[0] != 0 || engine->alphabet.mean[1] != 0;
    const int symbols = longest_job(engine);
    for (int k = 0; k < symbols; k++) {
        const row *products = row_at(m->products, k, length);
        const prior *priors = m->priors + k;
        int j = dfbe_min(m->window, count - k) - 1;
        band_clear(b, length);
        if (has_means)
            aml_cancel_beyond(m, k + m->window, count, b, length);
        for (; j >= length - 1 && j > 0; j--) {
            absorb_products(b, row_at(products, j, length), length);
            eliminate(b, &priors[j], length, length);
        }
        /* Near symbol k, the rows of the symbols before it need no updates. */
        for (int near = length - 2; near > 0; near--)
            if (near <= j) {
                absorb_products(b, row_at(products, near, length), length);
                eliminate(b, &priors[near], near, length);
            }
        absorb_products(b, products, length);
        write_row(b, priors, row_at(m->fb.rows, k, length), length);
    }
}

static void aml_run(dfbe_engine *engine)
{
    aml *m = engine->work;
    const int count = reader_open(&m->in);
    WITH_BAND(engine, m->band, aml_products, m, count)
    WITH_BAND(engine, m->band, aml_windows, m, count)
    feedback_decide(&m->fb, longest_job(engine));
    feedback_finish(&m->fb);
}
