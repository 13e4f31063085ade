/* Writes each lane's results to the caller's arrays, in the caller's units. */
#pragma once

#include "reader.h"

typedef struct writer {
    vec *cell;  /* [symbols]: the decisions */
    cvec *soft; /* [symbols]: needed only if `wants_soft` */
    vec *sinr;
    vec *llr;     /* [symbols][bits] */
    real *points; /* [3][size, in whole vectors]: each cell's given point, and its label */
} writer;

static void writer_init(writer *out, dfbe_engine *engine, int symbols)
{
    const dfbe_alphabet *alphabet = &engine->alphabet;
    const int padded = whole_vectors(alphabet->size);
    const size_t count = (size_t)whole_vectors(symbols);
    out->cell = dfbe_allocate(engine, count, sizeof(vec));
    out->soft = dfbe_allocate(engine, count, sizeof(cvec));
    out->sinr = dfbe_allocate(engine, count, sizeof(vec));
    out->llr = dfbe_allocate(engine, count * (size_t)alphabet->bits, sizeof(vec));
    out->points = dfbe_allocate(engine, 3 * (size_t)padded, sizeof(real));
    for (int i = 0; i < 3 * padded && out->points; i++) {
        const int32_t label = alphabet->label[dfbe_min(i % padded, alphabet->size - 1)];
        out->points[i] =
            i < 2 * padded ? (real)engine->config.points[2 * label + i / padded] : (real)label;
    }
}

INLINE bool wants_soft(const dfbe_engine *engine)
{
    return engine->output.soft || engine->output.sinr || engine->output.llr;
}

/* The most symbols that any queued job decides. */
static int longest_job(const dfbe_engine *engine)
{
    int count = 0;
    for (int lane = 0; lane < engine->job_count; lane++)
        count = dfbe_max(count, engine->jobs[lane].count);
    return count;
}

/* The symbols that each lane decides. */
INLINE vec job_lengths(const dfbe_engine *engine)
{
    vec count = v_zero();
    for (int lane = 0; lane < engine->job_count; lane++)
        LANE(count, lane) = (real)engine->jobs[lane].count;
    return count;
}

INLINE bool is_known_at(const dfbe_job *job, int k)
{
    const real *known = (const real *)job->field[FIELD_KNOWN].data + 2 * k;
    return known[0] == known[0] && known[1] == known[1];
}

/* Known symbols come out exactly as they went in. */
static void restore_known(real (*to)[2], const dfbe_job *job)
{
    const real *known = (const real *)job->field[FIELD_KNOWN].data;
    const int count = job->field[FIELD_KNOWN].step ? job->count : 0;
    for (int first = 0; count >= LANES && first < count; first += LANES) {
        const int k = dfbe_min(first, count - LANES);
        const cvec value = load_pairs(known + 2 * k);
        const mask given = m_and(v_eq(value.re, value.re), v_eq(value.im, value.im));
        store_pairs(to[k], c_select(given, value, load_pairs(to[k])));
    }
    for (int k = 0; count < LANES && k < count; k++)
        if (is_known_at(job, k))
            memcpy(to[k], known + 2 * k, sizeof *to);
}

/* LANES consecutive values of each lane from `group` on. */
INLINE void transpose_values(vec *transposed, const vec *values, int group)
{
    const real *from[LANES];
    for (int i = 0; i < LANES; i++)
        from[i] = (const real *)(values + i);
    v_transpose(transposed, from, (size_t)group);
}

/* Writes numbers `first` to `end` - 1 of every job's values, of which a symbol has `width`.
 * `values` starts at the first, and is read in whole groups of LANES. */
NOINLINE void write_reals(const dfbe_engine *engine, real *output, int width, const vec *values,
                          int first, int end)
{
    for (int group = 0; group < engine->job_count; group += TRANSPOSE_WIDTH) {
        const dfbe_job *job = engine->jobs + group;
        const int jobs = dfbe_min(engine->job_count - group, TRANSPOSE_WIDTH);
        real *to[TRANSPOSE_WIDTH] = {0};
        int whole = jobs == TRANSPOSE_WIDTH ? end : 0; /* all lanes have this many */
        for (int i = 0; i < jobs; i++) {
            to[i] = output + job[i].output * (size_t)width;
            whole = dfbe_min(whole, job[i].count * width);
        }
        int at = first;
        for (; at + LANES <= whole; at += LANES) {
            vec transposed[TRANSPOSE_WIDTH];
            transpose_values(transposed, values + (at - first), group);
            UNROLL for (int i = 0; i < TRANSPOSE_WIDTH; i++)
            {
                /* Stores that miss the cache wait for one another, and prefetches do not. */
                PREFETCH_NEAR((uintptr_t)(to[i] + at) + 3 * CACHE_LINE - 1);
                v_store(to[i] + at, transposed[i]);
            }
        }
        for (; at < end; at += LANES) {
            vec transposed[TRANSPOSE_WIDTH];
            transpose_values(transposed, values + (at - first), group);
            for (int i = 0; i < jobs; i++) {
                const int left = job[i].count * width - at;
                if (left >= LANES)
                    v_store(to[i] + at, transposed[i]);
                else if (left > 0)
                    memcpy(to[i] + at, transposed + i, (size_t)left * sizeof(real));
            }
        }
    }
}

/* Past the end of a job, its lane may hold any cell. */
INLINE vec look_up_cells(const real *table, int size, vec cell)
{
    cell = v_clamp(cell, v_zero(), v_set((real)(size - 1)));
    return size <= LANES ? v_lookup_near(table, cell) : v_lookup(table, cell);
}

static void write_symbols(const writer *out, const dfbe_engine *engine, int count)
{
    enum { RUN = 64 };
    const int size = engine->alphabet.size;
    const real *re = out->points, *im = re + whole_vectors(size);
    cvec points[RUN];
    for (int first = 0; first < count; first += RUN) {
        const int run = dfbe_min(RUN, count - first);
        for (int k = 0; k < run; k++)
            points[k] = c_make(look_up_cells(re, size, out->cell[first + k]),
                               look_up_cells(im, size, out->cell[first + k]));
        write_reals(engine, engine->output.symbols, 2, &points->re, 2 * first, 2 * (first + run));
    }
}

static void write_indices(const writer *out, const dfbe_engine *engine, int count)
{
    const int size = engine->alphabet.size;
    const real *labels = out->points + 2 * whole_vectors(size);
    for (int group = 0; group < engine->job_count; group += TRANSPOSE_WIDTH) {
        const dfbe_job *job = engine->jobs + group;
        const int jobs = dfbe_min(engine->job_count - group, TRANSPOSE_WIDTH);
        for (int at = 0; at < count; at += LANES) {
            vec cells[TRANSPOSE_WIDTH];
            transpose_values(cells, out->cell + at, group);
            for (int i = 0; i < jobs; i++) {
                const int left = job[i].count - at;
                if (left <= 0)
                    continue;
                real found[LANES];
                int32_t whole[LANES], *to = engine->output.indices + job[i].output + at;
                v_store(found, look_up_cells(labels, size, cells[i]));
                NO_UNROLL for (int k = 0; k < LANES; k++) whole[k] = (int32_t)found[k];
                if (left >= LANES)
                    memcpy(to, whole, sizeof whole);
                else
                    memcpy(to, whole, (size_t)left * sizeof *to);
            }
        }
    }
}

/* Writes the bits, and puts the known symbols into the other outputs. */
static void finish_lane(const writer *out, const dfbe_engine *engine, int lane)
{
    const dfbe_job *job = &engine->jobs[lane];
    const dfbe_output *output = &engine->output;
    const int32_t *label = engine->alphabet.label;
    const int count = job->count, bits = engine->alphabet.bits;
    const real *cell = &LANE(*out->cell, lane);

    if (output->bits) {
        uint8_t *to = output->bits + job->output * (size_t)bits;
        for (int bit = 0; bit < bits; bit++)
            for (int k = 0; k < count; k++)
                to[k * bits + bit] = label[(int)cell[k * LANES]] >> (bits - 1 - bit) & 1;
    }
    if (output->symbols)
        restore_known((real(*)[2])output->symbols + job->output, job);
    if (output->soft)
        restore_known((real(*)[2])output->soft + job->output, job);
    for (int k = 0; output->llr && job->field[FIELD_KNOWN].step && k < count; k++)
        for (int bit = 0; bit < bits && is_known_at(job, k); bit++)
            ((real *)output->llr)[(job->output + (size_t)k) * (size_t)bits + bit] = 0;
}

static void write_outputs(const writer *out, const dfbe_engine *engine)
{
    const dfbe_output *output = &engine->output;
    const int count = longest_job(engine), bits = engine->alphabet.bits;
    if (output->indices)
        write_indices(out, engine, count);
    if (output->symbols)
        write_symbols(out, engine, count);
    if (output->sinr)
        write_reals(engine, output->sinr, 1, out->sinr, 0, count);
    /* Adding zero clears the sign of a zero, which could depend on the other lanes' lengths. */
    if (output->soft) {
        for (int k = 0; k < count; k++) {
            const cvec soft = out->soft[k];
            out->soft[k] = c_add_scaled(
                c_zero(), c_make(v_limit(soft.re, SAMPLE_LIMIT), v_limit(soft.im, SAMPLE_LIMIT)),
                v_set((real)engine->alphabet.scale));
        }
        write_reals(engine, output->soft, 2, &out->soft->re, 0, 2 * count);
    }
    if (output->llr) {
        for (int i = 0; i < count * bits; i++)
            out->llr[i] = v_add(v_limit(out->llr[i], (real)1e30), v_zero());
        write_reals(engine, output->llr, bits, out->llr, 0, count * bits);
    }
    for (int lane = 0; lane < engine->job_count; lane++)
        finish_lane(out, engine, lane);
}
