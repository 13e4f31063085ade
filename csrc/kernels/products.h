/* Reads the queued jobs as the rows of G = H^H H and y = H^H r, with their symbols' priors. */
#pragma once

#include "band.h"
#include "silence.h"

typedef struct products {
    reader in;
    band band;
    dfbe_preview *preview;
    observations chunk;
    silence silence;
    row *rows;     /* without their inverses */
    cvec *matched; /* y alone, on a steady channel */
    prior *priors; /* those before `data_rows` are not stored */
    prior *data;   /* theirs */
    int data_rows;
} products;

/* `rows` has room for a job's rows. */
static void products_init(products *all, dfbe_engine *engine, row *rows)
{
    const size_t count = (size_t)(engine->plan.segment + engine->plan.lookahead);
    reader_init(&all->in, engine);
    band_init(&all->band, engine);
    all->chunk = allocate_observations(engine, CHUNK);
    all->preview = &engine->preview;
    silence_init(&all->silence, engine, (int)count);
    all->rows = rows;
    all->matched = dfbe_allocate(engine, count, sizeof(cvec));
    all->priors = dfbe_allocate(engine, count, sizeof(prior));
    if ((all->data = dfbe_allocate(engine, 1, sizeof(prior))))
        *all->data = data_prior(engine);
}

/* Starts on the engine's queued jobs, and returns the most rows in any. */
static int products_open(products *all)
{
    const int rows = reader_open(&all->in);
    silence_open(&all->silence, &all->in);
    return rows;
}

/* Whether all the samples that have been read are zero. */
INLINE bool is_silent(const products *all) { return all->silence.throughout == ALL_LANES; }

INLINE const prior *prior_at(const products *all, int index)
{
    return index < all->data_rows ? all->data : all->priors + index;
}

INLINE int last_chunk(int rows) { return (rows - 1) / CHUNK * CHUNK; }

INLINE observations load_chunk(products *all, int first, bool with_taps, int branches)
{
    const fields *raw = &all->in.fields;
    observations chunk = all->chunk;
    /* Silence tends to last. It has no search to fetch input in, and its taps will be kept. */
    if (RARELY(is_silent(all) && first + CHUNK < raw->most_rows)) {
        prefetch_lines(all->preview, 2 * CHUNK);
        if (all->silence.step)
            chunk.taps = all->silence.taps + first * all->silence.step;
    }
    read_chunk(&all->in, first, with_taps, chunk);
    note_silence(&all->silence, first, chunk_rows(raw, first), chunk, branches);
    return chunk;
}

INLINE void sum_products(products *all, int count, band b, int length, int branches)
{
    row *rows = all->rows;
    dfbe_preview *preview = all->preview;
    band_clear(b, length);
    for (int first = last_chunk(count); first >= 0; first -= CHUNK) {
        const observations chunk = load_chunk(all, first, true, branches);
        for (int i = dfbe_min(CHUNK, count - first) - 1; i >= 0; i--) {
            observations now = observations_from(chunk, i, length, branches);
            prefetch_lines(preview, 2 * (length + 1) / 3);
            clear_oldest(b, length); /* here, the compiler knows that they are zeros */
            for (int branch = 1; branch < branches; branch++, now.taps += length)
                absorb(b, now.taps, *now.samples++, length);
            const cvec sample = c_copy(*now.samples);
            absorb_lines(b, now.taps, sample, 0, 1, 0, length);
            write_line(b, row_at(rows, first + i, length), length);
            absorb_lines(b, now.taps, sample, 1, length, 1, length);
        }
    }
}

/* Fills in the rows and priors, from the samples before row `count`. */
NOINLINE void form_products(products *all, int count)
{
    const reader *in = &all->in;
    all->data_rows = in->fields.varies[FIELD_KNOWN] ? 0 : in->shared_sent;
    for (int first = all->data_rows; first < count; first += CHUNK)
        read_priors(in, first, all->priors + first);
    WITH_BAND(in->engine, all->band, sum_products, all, count)
}

INLINE void clear_matched(band b, int length)
{
    for (int i = 0; i < length; i++)
        b.matched[i] = c_zero();
}

INLINE void filter_samples(products *all, band b, int length, int branches)
{
    reader *in = &all->in;
    const cvec *raw = (const cvec *)in->fields.plane[FIELD_TAPS], *samples = all->chunk.samples;
    cvec *matched = all->matched;
    clear_matched(b, length);
    weigh_taps(in, raw, in->usual_weight[0], length, b.taps);
    for (int first = last_chunk(in->fields.most_rows); first >= 0; first -= CHUNK) {
        load_chunk(all, first, false, branches);
        for (int i = chunk_rows(&in->fields, first) - 1; i >= 0; i--) {
            prefetch_lines(all->preview, 2);
            for (int branch = 0; branch < branches; branch++) {
                if (branches > 1)
                    weigh_taps(in, raw + branch * length, in->usual_weight[branch], length, b.taps);
                for (int l = 0; l < length; l++)
                    b.matched[l] =
                        c_add_inner(b.matched[l], b.taps[l], samples[i * branches + branch]);
            }
            matched[first + i] = c_copy(b.matched[0]);
            for (int l = 1; l < length; l++)
                b.matched[l - 1] = c_copy(b.matched[l]);
            b.matched[length - 1] = c_zero();
        }
    }
}

/* On a steady channel G repeats. This gives `matched` the bits that form_products gives y. */
NOINLINE void match_steady(products *all)
{
    WITH_BAND(all->in.engine, all->band, filter_samples, all)
}
