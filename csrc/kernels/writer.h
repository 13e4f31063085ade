/* Writes each lane's results to the caller's arrays, in the caller's units. */
#pragma once

#include "reader.h"

typedef struct writer {
    vec *cell;  /* [symbols]: the decisions */
    cvec *soft; /* [symbols]: needed only if `wants_soft` */
    vec *sinr;
    vec *llr;          /* [symbols][bits] */
    real (*points)[2]; /* the given point of each cell */
} writer;

static void writer_init(writer *out, dfbe_engine *engine, int symbols)
{
    const dfbe_alphabet *alphabet = &engine->alphabet;
    out->cell = dfbe_allocate(engine, (size_t)symbols, sizeof(vec));
    out->soft = dfbe_allocate(engine, (size_t)symbols, sizeof(cvec));
    out->sinr = dfbe_allocate(engine, (size_t)symbols, sizeof(vec));
    out->llr = dfbe_allocate(engine, (size_t)(symbols * alphabet->bits), sizeof(vec));
    out->points = dfbe_allocate(engine, (size_t)alphabet->size, sizeof *out->points);
    for (int i = 0; i < 2 * alphabet->size && out->points; i++)
        out->points[i / 2][i % 2] = (real)engine->config.points[2 * alphabet->label[i / 2] + i % 2];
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

INLINE bool is_known_at(const dfbe_job *job, int k)
{
    const real *known = (const real *)job->field[FIELD_KNOWN].data + 2 * k;
    return known[0] == known[0] && known[1] == known[1];
}

/* Known symbols come out exactly as they went in. */
static void restore_known(real (*to)[2], const dfbe_job *job)
{
    const real *known = (const real *)job->field[FIELD_KNOWN].data;
    for (int k = 0; k < job->count && job->field[FIELD_KNOWN].step; k++)
        if (is_known_at(job, k))
            memcpy(to[k], known + 2 * k, sizeof *to);
}

static void write_lane(const writer *out, const dfbe_engine *engine, int lane)
{
    const dfbe_job *job = &engine->jobs[lane];
    const dfbe_output *output = &engine->output;
    const int32_t *label = engine->alphabet.label;
    const int count = job->count, bits = engine->alphabet.bits;
    const real *cell = &LANE(*out->cell, lane);

    if (output->symbols) {
        real(*to)[2] = (real(*)[2])output->symbols + job->output, (*points)[2] = out->points;
        UNROLL for (int k = 0; k < count; k++)
            memcpy(to[k], points[(int)cell[k * LANES]], sizeof *to);
        restore_known(to, job);
    }
    if (output->indices) {
        int32_t *to = output->indices + job->output;
        UNROLL for (int k = 0; k < count; k++) to[k] = label[(int)cell[k * LANES]];
    }
    if (output->bits) {
        uint8_t *to = output->bits + job->output * (size_t)bits;
        for (int bit = 0; bit < bits; bit++)
            for (int k = 0; k < count; k++)
                to[k * bits + bit] = label[(int)cell[k * LANES]] >> (bits - 1 - bit) & 1;
    }
    if (output->soft) {
        real(*to)[2] = (real(*)[2])output->soft + job->output;
        for (int k = 0; k < count; k++) {
            to[k][0] = LANE(out->soft[k].re, lane);
            to[k][1] = LANE(out->soft[k].im, lane);
        }
        restore_known(to, job);
    }
    if (output->sinr) {
        real *to = (real *)output->sinr + job->output;
        for (int k = 0; k < count; k++)
            to[k] = LANE(out->sinr[k], lane);
    }
    if (output->llr) {
        real *to = (real *)output->llr + job->output * (size_t)bits;
        for (int i = 0; i < count * bits; i++)
            to[i] = LANE(out->llr[i], lane);
        for (int k = 0; k < count && job->field[FIELD_KNOWN].step; k++)
            if (is_known_at(job, k))
                memset(to + k * bits, 0, (size_t)bits * sizeof *to);
    }
}

static void write_outputs(const writer *out, const dfbe_engine *engine)
{
    /* Adding zero clears the sign of a zero, which could depend on the other lanes' lengths. */
    for (int k = 0, count = engine->output.soft ? longest_job(engine) : 0; k < count; k++) {
        const cvec soft = out->soft[k];
        out->soft[k] = c_add_scaled(
            c_zero(), c_make(v_limit(soft.re, SAMPLE_LIMIT), v_limit(soft.im, SAMPLE_LIMIT)),
            v_set((real)engine->alphabet.scale));
    }
    for (int i = 0, count = engine->output.llr ? longest_job(engine) : 0;
         i < count * engine->alphabet.bits; i++)
        out->llr[i] = v_add(v_limit(out->llr[i], (real)1e30), v_zero());
    for (int lane = 0; lane < engine->job_count; lane++)
        write_lane(out, engine, lane);
}
