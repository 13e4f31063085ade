/* The breadth-first search that turns decision feedback into maximum likelihood.
 *
 * With e = a row's matched value less its earlier symbols and the constellation's mean, and
 * p = a point less that mean, the costs
 *
 *     |e|^2 / D - 2 Re(conj(p) e) + gain |p|^2
 *
 * add up along a path to |r - H s|^2, but for a constant. Paths within `threshold` of the
 * best are kept, `survivors` at most, and of those that end in the same L - 1 symbols only
 * the best. While one path is alive this is decision feedback, which the lanes have already
 * done. So the search starts where they saw a close runner-up, and stops once a single path
 * has rejoined their decisions. At the end of a job it runs on into the look-ahead, and the
 * job's symbols are then final.
 */
#pragma once

#include "feedback.h"

typedef struct node {
    real re, im;
    int32_t parent;
    int32_t cell; /* KNOWN_CELL for a known symbol */
} node;

enum { KNOWN_CELL = -1 };

typedef struct path {
    uint64_t key; /* the latest cells, as many of the L - 1 as fit */
    real cost;
    int32_t node; /* the last node; in a candidate, the node that it extends */
    int32_t cell;
} path;

typedef struct search {
    feedback *fb;
    int memory, survivors, padded_size;
    int key_bits;
    uint64_t key_mask;
    bool key_is_whole;
    real mean[2];
    real *re, *im, *energy; /* the points less their mean, and their squared sizes */
    real *costs;            /* [survivors][padded_size] */
    node *nodes;
    path *paths, *candidates;
    int node_count, path_count, candidate_count;
    int worst; /* the costliest candidate, once the list is full */
} search;

static void search_init(search *s, feedback *fb, int rows)
{
    dfbe_engine *engine = fb->engine;
    const size_t survivors = (size_t)engine->config.survivors;
    s->fb = fb;
    s->memory = engine->config.channel_length - 1;
    s->survivors = engine->config.survivors;
    s->padded_size = whole_vectors(engine->alphabet.size);
    for (s->key_bits = 1; 1 << s->key_bits < engine->alphabet.size;)
        s->key_bits++;
    s->key_is_whole = s->memory * s->key_bits < 64;
    s->key_mask = s->key_is_whole ? ((uint64_t)1 << s->memory * s->key_bits) - 1 : UINT64_MAX;
    s->re = dfbe_allocate(engine, 3 * (size_t)s->padded_size, sizeof(real));
    s->costs = dfbe_allocate(engine, survivors * (size_t)s->padded_size, sizeof(real));
    s->nodes = dfbe_allocate(engine, survivors * (size_t)rows + (size_t)s->memory, sizeof(node));
    s->paths = dfbe_allocate(engine, survivors, sizeof(path));
    s->candidates = dfbe_allocate(engine, survivors, sizeof(path));
    if (engine->out_of_memory)
        return;
    s->im = s->re + s->padded_size;
    s->energy = s->im + s->padded_size;
    s->mean[0] = (real)engine->alphabet.mean[0];
    s->mean[1] = (real)engine->alphabet.mean[1];
    for (int i = 0; i < s->padded_size; i++) {
        s->re[i] = fb->slicer.re[i] - s->mean[0];
        s->im[i] = fb->slicer.im[i] - s->mean[1];
        s->energy[i] = s->re[i] * s->re[i] + s->im[i] * s->im[i];
    }
}

/* Whether two candidates with equal keys end in the same L - 1 symbols. */
static bool same_ending(const search *s, int32_t a, int32_t b)
{
    for (int d = 1; d < s->memory && a != b; d++) {
        if (s->nodes[a].cell != s->nodes[b].cell)
            return false;
        a = s->nodes[a].parent;
        b = s->nodes[b].parent;
    }
    return true;
}

/* Offers the extension of `parent` by `cell` to the list of candidates. */
INLINE void offer(search *s, const path *parent, int32_t cell, real cost)
{
    path *list = s->candidates;
    const bool full = s->candidate_count == s->survivors;
    if (full && cost >= list[s->worst].cost)
        return;
    const uint64_t key = (parent->key << s->key_bits | (uint64_t)dfbe_max(cell, 0)) & s->key_mask;
    int slot = 0;
    while (slot < s->candidate_count &&
           (list[slot].key != key ||
            !(s->key_is_whole || same_ending(s, list[slot].node, parent->node))))
        slot++;
    if (slot < s->candidate_count) {
        if (cost >= list[slot].cost)
            return;
    } else if (full) {
        slot = s->worst;
    } else {
        s->candidate_count++;
    }
    list[slot] = (path){key, cost, parent->node, cell};
    if (s->candidate_count == s->survivors) {
        int worst = 0;
        real highest = list[0].cost;
        for (int i = 1; i < s->survivors; i++) {
            worst = list[i].cost > highest ? i : worst;
            highest = list[i].cost > highest ? list[i].cost : highest;
        }
        s->worst = worst;
    }
}

/* Fills s->costs for every path and point, and returns the least. */
INLINE real cost_extensions(search *s, const row *r, int lane)
{
    const cvec *coupling = couplings(r);
    const real gain = LANE(r->gain, lane), inverse = LANE(r->inverse, lane);
    const real centred_re = LANE(r->matched.re, lane) - gain * s->mean[0];
    const real centred_im = LANE(r->matched.im, lane) - gain * s->mean[1];
    vec least = v_set(REAL_MAX);
    for (int p = 0; p < s->path_count; p++) {
        real re = centred_re, im = centred_im;
        const node *n = &s->nodes[s->paths[p].node];
        for (int d = 0; d < s->memory; d++, n = &s->nodes[n->parent]) {
            const real a = LANE(coupling[d].re, lane), b = LANE(coupling[d].im, lane);
            re -= a * n->re - b * n->im;
            im -= a * n->im + b * n->re;
        }
        const vec base = v_set(s->paths[p].cost + (re * re + im * im) * inverse);
        const cvec twice = c_set(2 * re, 2 * im);
        for (int i = 0; i < s->padded_size; i += LANES) {
            const cvec point = c_make(v_load(s->re + i), v_load(s->im + i));
            const vec cost =
                v_add(v_sub_inner(v_mul(v_load(s->energy + i), v_set(gain)), point, twice), base);
            v_store(s->costs + p * s->padded_size + i, cost);
            least = v_min(cost, least);
        }
    }
    return v_least(least);
}

/* Offers every extension within the threshold, with costs counted from the best. */
INLINE void offer_points(search *s, const row *r, int lane)
{
    const int size = s->fb->slicer.size;
    const real least = cost_extensions(s, r, lane);
    const vec bound = v_set(least + s->fb->threshold);
    for (int p = 0; p < s->path_count; p++) {
        const real *cost = s->costs + p * s->padded_size;
        for (int i = 0; i < size; i += LANES) {
            unsigned close = m_bits(v_le(v_load(cost + i), bound));
            for (close &= ALL_LANES >> dfbe_max(i + LANES - size, 0); close; close &= close - 1) {
                const int cell = i + lowest_bit(close);
                offer(s, &s->paths[p], cell, cost[cell] - least);
            }
        }
    }
    if (!s->candidate_count) /* no cost was a number */
        offer(s, &s->paths[0], 0, 0);
}

/* Extends the paths by one symbol. */
INLINE void search_step(search *s, const row *r, int lane)
{
    const slicer *points = &s->fb->slicer;
    const bool known = LANE(r->inverse, lane) == 0;
    s->candidate_count = 0;
    if (known)
        for (int p = 0; p < s->path_count; p++)
            offer(s, &s->paths[p], KNOWN_CELL, s->paths[p].cost);
    else
        offer_points(s, r, lane);

    path *extended = s->candidates;
    s->candidates = s->paths;
    s->paths = extended;
    s->path_count = s->candidate_count;
    for (int p = 0; p < s->path_count; p++) {
        const int32_t cell = extended[p].cell;
        s->nodes[s->node_count] =
            (node){known ? LANE(r->matched.re, lane) : points->re[cell],
                   known ? LANE(r->matched.im, lane) : points->im[cell], extended[p].node, cell};
        extended[p].node = s->node_count++;
    }
}

/* Starts with one path: the lane's decisions before row k. */
INLINE void search_start(search *s, int lane, int k)
{
    const cvec *value = s->fb->value + k - s->memory;
    for (int d = 0; d < s->memory; d++)
        s->nodes[d] = (node){LANE(value[d].re, lane), LANE(value[d].im, lane), dfbe_max(d - 1, 0),
                             KNOWN_CELL};
    s->node_count = s->memory;
    s->paths[0] = (path){0, 0, s->memory - 1, 0};
    s->path_count = 1;
}

/* Makes the best path, which ends before row `end`, the lane's decisions from row `start` on.
 * Returns the last row that this changes, or `changed` if there is none. */
INLINE int commit(search *s, int lane, int start, int end, int changed)
{
    feedback *fb = s->fb;
    const int count = fb->engine->jobs[lane].count;
    int best = 0;
    for (int p = 1; p < s->path_count; p++)
        best = s->paths[p].cost < s->paths[best].cost ? p : best;
    const node *n = &s->nodes[s->paths[best].node];
    for (int k = end - 1; k >= start; k--, n = &s->nodes[n->parent])
        if (k < count && n->cell != KNOWN_CELL && LANE(fb->out.cell[k], lane) != (real)n->cell) {
            LANE(fb->out.cell[k], lane) = (real)n->cell;
            LANE(fb->value[k].re, lane) = n->re;
            LANE(fb->value[k].im, lane) = n->im;
            changed = dfbe_max(changed, k);
        }
    return changed;
}

/* Corrects one lane's decisions. Returns whether any of its last L - 1 changed. */
NOINLINE bool search_lane(search *s, int lane)
{
    const feedback *fb = s->fb;
    const dfbe_job *job = &fb->engine->jobs[lane];
    const unsigned *doubtful = fb->doubtful, bit = 1u << lane;
    const int length = s->memory + 1, count = job->count;
    int changed = -length;
    for (int k = 0; k < count;) {
        /* The lanes' work holds again L - 1 symbols after a change. */
        if (k - changed >= length) {
            while (k < count && !(doubtful[k] & bit))
                k++;
            if (k == count)
                break;
        }
        const int start = k;
        search_start(s, lane, k);
        do
            search_step(s, row_at(fb->rows, k++, length), lane);
        while (s->path_count > 1 && k < job->sent);
        changed = commit(s, lane, start, k, changed);
    }
    return changed >= 0 && count - changed < length;
}

static void search_lanes(search *s)
{
    feedback *fb = s->fb;
    unsigned lanes = 0;
    bool stale = true;
    for (int lane = 0; lane < fb->engine->job_count; lane++) {
        for (int k = 0; k < fb->count && stale; k++)
            lanes |= fb->doubtful[k];
        stale = lanes >> lane & 1 && search_lane(s, lane);
        if (stale)
            feedback_settle(fb, lane + 1, 2u << lane);
    }
}
