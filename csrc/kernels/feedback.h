/* Decision feedback over rows, in all lanes at once.
 *
 * A job needs the last decisions of the job before it, which runs beside it. So every lane
 * starts on a guess. Then each takes its neighbour's last decisions and runs again, until its
 * decisions rejoin those it had, which takes a few symbols. This repeats until no start
 * changes, and the result is exactly that of one serial pass.
 */
#pragma once

#include "band.h"
#include "demapper.h"

typedef struct feedback {
    dfbe_engine *engine;
    row *rows;          /* the method fills these */
    cvec *value;        /* the decisions, from index 1 - L on */
    unsigned *doubtful; /* for each row, the lanes whose runner-up is within `threshold` */
    real threshold;
    real easing; /* see row_threshold */
    int count;   /* rows that are being decided */
    slicer slicer;
    demapper demapper;
    writer out;
} feedback;

static void feedback_init(feedback *fb, dfbe_engine *engine, int rows, real threshold)
{
    const int memory = engine->config.channel_length - 1;
    cvec *values = dfbe_allocate(engine, (size_t)(memory + rows), sizeof(cvec));
    fb->engine = engine;
    fb->rows = allocate_rows(engine, rows);
    fb->value = values ? values + memory : NULL;
    fb->doubtful = dfbe_allocate(engine, (size_t)rows, sizeof(unsigned));
    fb->threshold = threshold;
    slicer_init(&fb->slicer, engine);
    real nearest = REAL_MAX;
    for (int cell = 1; cell < fb->slicer.size && !engine->out_of_memory; cell++) {
        const real re = fb->slicer.re[cell] - fb->slicer.re[0],
                   im = fb->slicer.im[cell] - fb->slicer.im[0];
        nearest = re * re + im * im < nearest ? re * re + im * im : nearest;
    }
    fb->easing = nearest * (real)0.04;
    demapper_init(&fb->demapper, engine, &fb->slicer);
    writer_init(&fb->out, engine, rows);
}

/* Pruning loses the right path about once in e^threshold symbols. Where the gain is so low that
 * even maximum likelihood errs far more often than that, a narrower search does as well. */
INLINE vec row_threshold(const feedback *fb, vec gain)
{
    return v_mul(v_min(v_fma(gain, v_set(fb->easing), v_set((real)0.3)), v_set(1)),
                 v_set(fb->threshold));
}

/* A row's matched value less the symbols before value[0]. */
INLINE cvec cancel_earlier(const row *r, const cvec *value, int length)
{
    cvec rest = r->matched;
    for (int d = length - 1; d > 0; d--)
        rest = c_sub_product(rest, couplings(r)[d - 1], value[-d]);
    return rest;
}

/* The unbiased estimate of the symbol at value[0], or its value if it is known. */
INLINE cvec estimate_symbol(const row *r, const cvec *value, int length)
{
    const cvec estimate = c_scale(cancel_earlier(r, value, length), reciprocal_gain(r->gain));
    return c_select(is_known(r), r->matched, estimate);
}

/* Decides one row in the `active` lanes, or in all if this is the first pass. Returns the
 * lanes whose decision is as before. */
INLINE unsigned decide_row(feedback *fb, const slicer *s, int k, bool first_pass, mask active,
                           int length)
{
    const row *r = row_at(fb->rows, k, length);
    cvec *value = fb->value + k;
    vec *cell = fb->out.cell + k;
    const decision d = slice(s, estimate_symbol(r, value, length));
    const cvec point = c_select(is_known(r), r->matched, d.point);

    /* Silence matches every path equally badly, so it is not worth a search. */
    const mask heard = v_lt(v_zero(), v_mul(c_norm(r->matched), r->inverse));
    fb->doubtful[k] = m_bits(m_and(v_lt(v_mul(d.gap, r->gain), row_threshold(fb, r->gain)), heard));
    if (first_pass) {
        *value = point;
        *cell = d.cell;
        return 0;
    }
    const unsigned same = m_bits(v_eq(d.cell, *cell));
    *value = c_select(active, point, *value);
    *cell = v_select(active, d.cell, *cell);
    return same;
}

/* Starts a lane from the decisions before its job. Returns whether they are new to it. */
static bool join_lane(feedback *fb, int lane)
{
    const dfbe_engine *engine = fb->engine;
    const int memory = engine->config.channel_length - 1;
    const real *past = engine->past;
    bool changed = false;
    if (engine->jobs[lane].first)
        return false;
    for (int d = -memory; d < 0; d++) {
        const cvec *before = lane ? &fb->value[engine->jobs[lane - 1].count + d] : NULL;
        const real re = lane ? LANE(before->re, lane - 1) : past[2 * (memory + d)];
        const real im = lane ? LANE(before->im, lane - 1) : past[2 * (memory + d) + 1];
        changed |= memcmp(&re, &LANE(fb->value[d].re, lane), sizeof re) ||
                   memcmp(&im, &LANE(fb->value[d].im, lane), sizeof im);
        LANE(fb->value[d].re, lane) = re;
        LANE(fb->value[d].im, lane) = im;
    }
    return changed;
}

/* Brings the lanes from `first` on into line with the lanes before them. Only the
 * `suspect` lanes may be out of line to begin with. */
static void feedback_settle(feedback *fb, int first, unsigned suspect)
{
    const int length = fb->engine->config.channel_length, jobs = fb->engine->job_count;
    const slicer s = fb->slicer;
    for (;;) {
        unsigned changed = 0;
        for (int lane = jobs - 1; lane >= first; lane--)
            if (suspect >> lane & 1)
                changed |= (unsigned)join_lane(fb, lane) << lane;
        if (!changed)
            return;
        const mask active = v_le(v_set((real)first), v_lane_numbers());
        for (int k = 0, calm = 0; k < fb->count && calm < length - 1; k++)
            calm = changed & ~decide_row(fb, &s, k, false, active, length) ? 0 : calm + 1;
        suspect = changed << 1;
    }
}

/* Decides the first `count` rows, which is at least as many as any job asks for. */
static void feedback_decide(feedback *fb, int count)
{
    const int length = fb->engine->config.channel_length;
    const slicer s = fb->slicer;
    fb->count = count;
    for (int d = 1; d < length; d++)
        fb->value[-d] = c_zero();
    join_lane(fb, 0);
    for (int k = 0; k < count; k++)
        decide_row(fb, &s, k, true, v_eq(v_zero(), v_zero()), length);
    feedback_settle(fb, 1, ALL_LANES);
}

/* Fills in the soft estimates and their SINR. */
static void feedback_estimate(feedback *fb, int count)
{
    const int length = fb->engine->config.channel_length;
    for (int k = 0; k < count; k++) {
        const row *r = row_at(fb->rows, k, length);
        fb->out.soft[k] = estimate_symbol(r, fb->value + k, length);
        fb->out.sinr[k] = r->gain;
    }
}

/* Writes the outputs, and leaves the last decisions for the next job. */
static void feedback_write(const feedback *fb)
{
    const dfbe_engine *engine = fb->engine;
    const int memory = engine->config.channel_length - 1, last = engine->job_count - 1;
    const cvec *tail = fb->value + engine->jobs[last].count - memory;
    real *past = engine->past;
    write_outputs(&fb->out, engine);
    for (int d = 0; d < memory; d++) {
        past[2 * d] = LANE(tail[d].re, last);
        past[2 * d + 1] = LANE(tail[d].im, last);
    }
}

static void feedback_finish(feedback *fb)
{
    if (wants_soft(fb->engine))
        feedback_estimate(fb, fb->count);
    demap_estimates(&fb->demapper, fb->out.soft, fb->out.sinr, &fb->out, fb->engine);
    feedback_write(fb);
}
