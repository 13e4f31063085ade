/* Opens the estimator's steps to tests/probe.py. That calls their functions as they are, and finds
 * the members of their structs by name, so it knows nothing of how those are laid out. */
#include <stdlib.h>
#include <string.h>

#include "../../../csrc/math/levinson.h"
#include "../../../csrc/sync/search.h"
#include "../../../csrc/sync/whitening.h"

typedef struct probe {
    dfbe_estimator estimator; /* first, so that a probe passes for one */
    dfbe_doppler_choice choice;
    dfbe_source source;
    dfbe_search search;
} probe;

probe *probe_open(const char *isa, const double *points, int point_count, int branches, int bound,
                  int length, int rows, bool scrambled)
{
    const dfbe_estimator_config config = {.isa = isa,
                                          .points = points,
                                          .point_count = point_count,
                                          .branches = branches,
                                          .bound = bound,
                                          .most_taps = length,
                                          .least_taps = length,
                                          .most_rows = rows,
                                          .doppler = FASTEST_DOPPLER,
                                          .scrambled = scrambled};
    probe *p = calloc(1, sizeof *p);
    if (p && !dfbe_estimator_open(&p->estimator, &config, NULL))
        return p;
    free(p);
    return NULL;
}

void probe_close(probe *p)
{
    dfbe_estimator_close(&p->estimator);
    free(p);
}

/* NumPy's letter for a type. */
#define KIND(value) _Generic((value), bool: '?', int: 'i', float: 'f', double: 'd', cplx: 'D')
#define MEMBER(path, first)                                                                        \
    if (!strcmp(name, #path))                                                                      \
    return *kind = KIND(first), &(first)
#define NUMBER(owner, path) MEMBER(path, owner->path)
#define ARRAY(owner, path) MEMBER(path, owner->path[0])
#define PLANES(owner, path)                                                                        \
    ARRAY(owner, path.re);                                                                         \
    ARRAY(owner, path.im)

/* The address of a number or of an array's element 0, or NULL for an unknown name. */
const void *probe_find(const probe *p, const char *name, int i, int j, char *kind)
{
    static const int group = GROUP, gain_hypotheses = GAIN_HYPOTHESES, most_history = MOST_HISTORY;
    const dfbe_estimator *e = &p->estimator;
    MEMBER(GROUP, group);
    MEMBER(GAIN_HYPOTHESES, gain_hypotheses);
    MEMBER(MOST_HISTORY, most_history);

    NUMBER(e, stride);
    NUMBER(e, margin);
    NUMBER(e, model.phase);
    NUMBER(e, model.frequency);
    NUMBER(e, model.doppler);
    NUMBER(e, model.age);
    NUMBER(e, model.first);
    NUMBER(e, model.length);
    NUMBER(e, model.phase_noise.variance);
    NUMBER(e, model.phase_noise.hypothesis);
    ARRAY(e, model.phase_noise.score);
    ARRAY(e, model.unit);
    ARRAY(e, model.noise);
    NUMBER(e, layout.first);
    NUMBER(e, layout.length);
    NUMBER(e, layout.pitch);
    NUMBER(e, layout.interval);
    NUMBER(e, interval_bits);
    NUMBER(e, per_interval);
    NUMBER(e, basis.fundamental);
    NUMBER(e, basis.harmonics);
    NUMBER(e, basis.oldest);
    ARRAY(e, basis.spectrum);

    NUMBER(e, remembered);
    NUMBER(e, observations);
    ARRAY(e, times);
    ARRAY(e, widths);
    ARRAY(e, taps[i].mean_power);
    ARRAY(e, taps[i].power);
    ARRAY(e, taps[i].precision);
    ARRAY(e, taps[i].observed);

    NUMBER(e, extent);
    NUMBER(e, pilot_period);
    NUMBER(e, foreign_before);
    NUMBER(e, foreign_after);
    ARRAY(e, soft.known);
    ARRAY(e, soft.scrambler);
    PLANES(e, soft.mean);
    ARRAY(e, soft.variance);
    NUMBER(e, decisions[j].count);
    NUMBER(e, decisions[j].variance);
    NUMBER(e, decisions[j].sinr);
    PLANES(e, branch[i].received);
    PLANES(e, branch[i].samples);
    PLANES(e, branch[i].predicted);
    PLANES(e, branch[i].residual);
    PLANES(e, branch[i].weighted);
    ARRAY(e, branch[i].certainty);
    ARRAY(e, branch[i].trust);
    ARRAY(e, branch[i].weight);
    ARRAY(e, branch[i].knots);
    ARRAY(e, branch[i].variances);
    ARRAY(e, branch[i].error_power);
    ARRAY(e, branch[i].tap_power);
    NUMBER(e, branch[i].noise);
    NUMBER(e, branch[i].sums[j].rows);
    NUMBER(e, branch[i].sums[j].certainty);
    NUMBER(e, branch[i].sums[j].received);
    NUMBER(e, branch[i].sums[j].residual);
    NUMBER(e, branch[i].sums[j].signal);
    NUMBER(e, branch[i].sums[j].cross[0]);
    NUMBER(e, branch[i].sums[j].cross[1]);
    NUMBER(e, gain_varies);
    ARRAY(e, deviation);
    ARRAY(e, level);
    ARRAY(e, gain_variance);

    NUMBER(p, choice.doppler);
    NUMBER(p, choice.shift);
    NUMBER(p, choice.evidence);
    ARRAY(p, search.unit);
    NUMBER(p, search.steps);
    NUMBER(p, search.sums);
    NUMBER(p, search.fades);
    ARRAY(p, search.power);
    NUMBER(p, search.evidence);
    NUMBER(p, search.guesses[j].delay);
    NUMBER(p, search.guesses[j].frequency);
    return NULL;
}

/* The rest pass the structs that the steps take and give. */

void probe_expect(probe *p, const double *powers)
{
    const dfbe_model model = p->estimator.model;
    dfbe_expect(&p->estimator, &model, powers);
}

void probe_decide(probe *p, int32_t *indices, float *soft, float *sinr, int from, int to)
{
    const dfbe_decisions decided = {.indices = indices, .soft = soft, .sinr = sinr};
    dfbe_window_decide(&p->estimator, &decided, from, to);
}

void probe_design_basis(probe *p, double doppler, int oldest)
{
    dfbe_basis_design(&p->estimator, &p->estimator.basis, doppler, oldest);
}

double probe_phase_noise(const probe *p) { return dfbe_phase_noise(&p->estimator.model); }

void probe_refine_doppler(probe *p) { p->choice = dfbe_refine_doppler(&p->estimator); }

void probe_search_doppler(probe *p, double expected, double reach)
{
    p->choice = dfbe_search_doppler(&p->estimator, expected, reach);
}

/* Writes all rows as a detector takes them. `scale` and both parts of `pull` are [branch][rows]. */
void probe_detector_rows(probe *p, const float *extra, float *scale, float *pull_re, float *pull_im,
                         float *samples, float *taps)
{
    const dfbe_estimator *e = &p->estimator;
    const planes pull = {pull_re, pull_im};
    const int rows = e->rows, branches = e->config.branches;
    for (int i = 0; i < branches; i++) {
        e->row_kernels->leave_one_out(&e->branch[i], e->layout.interval, extra, e->extent, 0, rows,
                                      scale + i * rows, planes_from(pull, i * rows));
        e->row_kernels->join(&e->branch[i], branches, scale + i * rows, 0, rows, samples + 2 * i);
    }
    e->row_kernels->write_taps(&e->soft, e->layout, e->branch, branches, scale, pull, rows, 0, rows,
                               taps);
}

/* The arrays are used in place. */
void probe_set_source(probe *p, const void *samples, bool doubles, int count, int sps, int origin,
                      bool backwards)
{
    p->source = (dfbe_source){.samples = samples,
                              .precision = doubles ? DFBE_DOUBLE : DFBE_FLOAT,
                              .count = count,
                              .antennas = p->estimator.config.branches / sps,
                              .sps = sps,
                              .origin = origin,
                              .backwards = backwards};
}

void probe_read_source(probe *p, double unit, int rows)
{
    const dfbe_estimator *e = &p->estimator;
    for (int i = 0; i < e->config.branches; i++)
        dfbe_source_read(&p->source, e->row_kernels, i, unit, rows, e->branch[i].received);
}

double probe_source_level(const probe *p, int branch, int rows)
{
    return dfbe_source_level(&p->source, branch, rows);
}

void probe_search(probe *p, const float *known, int count, int first, int delays, int core,
                  double expected, double reach, double doppler)
{
    dfbe_estimator *e = &p->estimator;
    dfbe_search *s = &p->search;
    dfbe_search_init(s, &e->memory, e->row_kernels, e->config.branches, delays, reach, doppler);
    s->first = first;
    s->delays = delays;
    s->core = core;
    s->expected = expected;
    dfbe_search_run(s, &p->source, known, count);
}

double probe_levinson_step(const cplx *correlation, int order, double error, cplx *filter)
{
    return dfbe_levinson_step(correlation, order, error, filter);
}
