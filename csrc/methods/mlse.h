/* "mlse": the Viterbi algorithm.
 *
 * A job starts in the state that the one before it decided, and runs through its look-ahead
 * before tracing back, so every symbol has at least that decision depth. With one tap there
 * is no trellis, and beam is the same detector.
 */
#pragma once

#include "../kernels/trellis.h"
#include "beam.h"

typedef struct mlse {
    trellis trellis;
    vec *costs;   /* [2][vectors] */
    vec *dropped; /* [rows][vectors]: the oldest cell on the best path into each state */
    cvec *value;  /* the decided points, from index 1 - L on */
    writer out;
} mlse;

static dfbe_status mlse_prepare(dfbe_engine *engine, dfbe_error *error)
{
    const int length = engine->config.channel_length, window = engine->config.window;
    int states = 0;
    const dfbe_status status = trellis_size(&engine->config, &states, error);
    if (status || length == 1)
        return status ? status : beam_prepare(engine, error);
    const int depth = window && !engine->frame_rows ? dfbe_max(window, length - 1) : 12 * length;
    const dfbe_plan stream = {length - 1, 256, depth, true};
    engine->plan = plan_whole_frames(engine, stream, trellis_most_rows(states));

    mlse *m = engine->work = dfbe_allocate(engine, 1, sizeof *m);
    if (m) {
        const int rows = engine->plan.segment + engine->plan.lookahead;
        trellis_init(&m->trellis, engine, states);
        m->costs = allocate_costs(&m->trellis, engine, 2);
        m->dropped = allocate_costs(&m->trellis, engine, rows);
        m->value = allocate_around(engine, length - 1, rows, sizeof(cvec));
        writer_init(&m->out, engine, rows);
    }
    return DFBE_OK;
}

/* Adds, compares and selects over `rows` rows. Returns the last costs. */
INLINE const vec *viterbi(const mlse *m, int lane, int rows, int length, int branches)
{
    const trellis t = m->trellis;
    vec *before = m->costs, *after = before + t.vectors, *dropped = m->dropped;
    vec least = v_zero();
    for (int n = 0; n < rows; n++) {
        const cvec *taps = observations_at(&t.tile, n, length, branches);
        const vec shift = v_set(v_least(least)); /* keeps the costs near zero */
        least = v_set(IMPOSSIBLE);
        for (int v = 0; v < t.vectors; v++) {
            cvec rest[DFBE_MAX_BRANCHES];
            state_residuals(&t, taps, lane, v, 0, rest, length, branches);
            vec best = v_set(IMPOSSIBLE), choice = v_zero(), cell = v_zero();
            for (int oldest = 0; oldest < t.slicer.size; oldest++) {
                const vec cost = v_add(
                    transition_cost(&t, taps, lane, rest, length - 1, oldest, length, branches),
                    source_costs(&t, before, v, oldest));
                choice = v_select(v_lt(cost, best), cell, choice);
                best = v_min(cost, best);
                cell = v_add(cell, v_set(1));
            }
            after[v] = v_sub(best, shift);
            least = v_min(after[v], least);
            *dropped++ = choice;
        }
        vec *const swap = before;
        before = after;
        after = swap;
    }
    return before;
}

static int state_of_past(const trellis *t, const real *past, int memory)
{
    int state = 0;
    for (int d = 0; d < memory; d++)
        state = state * t->slicer.size +
                (int)v_least(slice(&t->slicer, c_set(past[2 * d], past[2 * d + 1])).cell);
    return state;
}

static void mlse_decide(mlse *m, const dfbe_engine *engine, int lane)
{
    const trellis *t = &m->trellis;
    const dfbe_job *job = &engine->jobs[lane];
    const int length = engine->config.channel_length, size = t->slicer.size;
    real *past = engine->past;
    for (int v = 0; v < 2 * t->vectors; v++)
        m->costs[v] = v_set(IMPOSSIBLE);
    for (int d = 0; d < length - 1; d++) {
        LANE(m->value[d + 1 - length].re, lane) = past[2 * d];
        LANE(m->value[d + 1 - length].im, lane) = past[2 * d + 1];
    }
    LANE(*m->costs, job->first ? 0 : state_of_past(t, past, length - 1)) = 0;

    const real *costs =
        (const real *)(engine->config.branches == 1
                           ? viterbi(m, lane, job->rows, length, 1)
                           : viterbi(m, lane, job->rows, length, engine->config.branches));
    unsigned state = 0;
    for (int i = 1; i < t->states; i++)
        state = costs[i] < costs[state] ? (unsigned)i : state;
    for (int n = job->rows - 1; n >= 0; n--) {
        const unsigned older = t->slicer.bits ? state >> t->slicer.bits : state / (unsigned)size;
        LANE(m->out.cell[n], lane) = (real)(state - older * (unsigned)size);
        state = older + (unsigned)((int)LANE(m->dropped[(size_t)n * (size_t)t->vectors], state) *
                                   t->stride);
    }
    for (int d = 0, k = job->count - (length - 1); d < length - 1 && job->count >= length - 1;
         d++, k++) {
        past[2 * d] = t->slicer.re[(int)LANE(m->out.cell[k], lane)];
        past[2 * d + 1] = t->slicer.im[(int)LANE(m->out.cell[k], lane)];
    }
}

/* The matched filter on what is left after cancelling the decisions on both sides. */
static void mlse_estimate(mlse *m, int count, int length, int branches)
{
    const tile *t = &m->trellis.tile;
    cvec *matched = m->out.soft;
    vec *gain = m->out.sinr;
    for (int n = 0; n < t->end; n++) {
        const cvec *taps = observations_at(t, n, length, branches);
        m->value[n] = cell_point(&m->trellis.slicer, m->out.cell[n]);
        matched[n] = c_zero();
        gain[n] = v_zero();
        for (int branch = 0; branch < branches; branch++, taps += length + 1) {
            cvec rest = taps[length];
            for (int l = 0; l < length; l++)
                rest = c_sub_product(rest, taps[l], m->value[n - l]);
            for (int l = 0; l < dfbe_min(length, n + 1); l++) {
                matched[n - l] = c_add_inner(matched[n - l], taps[l], rest);
                gain[n - l] = v_add_inner(gain[n - l], taps[l], taps[l]);
            }
        }
    }
    for (int k = 0; k < count; k++)
        matched[k] = c_add_scaled(m->value[k], matched[k], reciprocal_gain(gain[k]));
}

static void mlse_run(dfbe_engine *engine)
{
    if (engine->config.channel_length == 1) {
        beam_run(engine);
        return;
    }
    mlse *m = engine->work;
    const trellis *t = &m->trellis;
    trellis_load(&m->trellis, engine->plan.history);
    const int length = engine->config.channel_length, count = longest_job(engine);
    memset(m->out.cell, 0, (size_t)t->tile.end * sizeof(vec));
    memset(m->value + 1 - length, 0, (size_t)(length - 1) * sizeof(cvec));
    for (int lane = 0; lane < engine->job_count; lane++)
        mlse_decide(m, engine, lane);
    if (wants_soft(engine))
        mlse_estimate(m, count, length, engine->config.branches);
    for (int k = 0; k < count; k++) {
        const mask known = v_eq(t->tile.priors[k].variance, v_zero());
        if (m_bits(known))
            m->out.cell[k] =
                v_select(known, slice(&t->slicer, t->tile.priors[k].mean).cell, m->out.cell[k]);
    }
    write_outputs(&m->out, engine);
}
