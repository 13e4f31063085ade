/* The estimator's memory, all taken when it is opened. */
#include <string.h>

#include "../simd/isa.h"
#include "estimator.h"

#define DECLARE(isa)                                                                               \
    extern const dfbe_row_kernels dfbe_##isa##_float_rows;                                         \
    extern const dfbe_basis_kernels dfbe_##isa##_double_basis;
#define ENTRY(isa) {&dfbe_##isa##_float_rows, &dfbe_##isa##_double_basis},
FOR_EACH_ISA(DECLARE)
static const struct {
    const dfbe_row_kernels *rows;
    const dfbe_basis_kernels *basis;
} kernels[] = {FOR_EACH_ISA(ENTRY)};

enum {
    DOUBLE_LANES = GROUP / 2, /* in the widest vector */
    /* Knots at least 4 rows apart follow the fastest Doppler to 25 dB. */
    CLOSEST_KNOTS = 4,
    /* Long channels have long windows, and cannot fade fast. This bounds their memory. */
    MOST_INTERVALS = 416
};

float *dfbe_new_floats(dfbe_estimator *e, int before, int after)
{
    float *start = dfbe_arena_zeros(&e->memory, (size_t)(before + after + GROUP), sizeof(float));
    return start ? start + before : NULL;
}

static double *doubles(dfbe_estimator *e, int count, int width)
{
    return dfbe_arena_zeros(&e->memory, (size_t)count * (size_t)width + GROUP, sizeof(double));
}

/* Room for `count` doubles in an odd number of cache lines. Sets that lie a power of two apart
 * would compete for a small part of the cache. */
static int odd_lines(int count) { return dfbe_round_up(count, DOUBLE_LANES) | DOUBLE_LANES; }

planes dfbe_new_planes(dfbe_estimator *e, int before, int after)
{
    const planes both = {dfbe_new_floats(e, before, after), dfbe_new_floats(e, before, after)};
    return both;
}

static void allocate_symbols(dfbe_estimator *e, dfbe_soft_symbols *s, int rows)
{
    s->mean = dfbe_new_planes(e, e->margin, rows);
    s->variance = dfbe_new_floats(e, e->margin, rows);
    /* A group's last symbol comes first, and starts a cache line. */
    s->reversed = dfbe_new_floats(e, 2 * (rows + GROUP - 1), 2 * e->margin + GROUP);
    s->turned = dfbe_new_floats(e, 2 * (rows + GROUP - 1), 2 * e->margin + GROUP);
}

static void allocate_residual(dfbe_estimator *e, dfbe_branch_rows *b, int rows)
{
    b->predicted = dfbe_new_planes(e, 0, rows);
    b->interferer = dfbe_new_planes(e, 0, rows);
    b->residual = dfbe_new_planes(e, PAST_ROWS, rows);
    b->weighted = dfbe_new_planes(e, PAST_ROWS, rows);
    b->certainty = dfbe_new_floats(e, 0, rows);
    b->weight = dfbe_new_floats(e, 0, rows);
    b->trust = dfbe_new_floats(e, 0, rows / GROUP);
    b->sums = dfbe_arena_zeros(&e->memory, (size_t)rows / GROUP, sizeof *b->sums);
}

static void allocate(dfbe_estimator *e)
{
    const int rows = dfbe_padded_rows(e), groups = rows / GROUP;
    const int knots = dfbe_most_knots(e), points = MOST_HISTORY + knots;
    const int pitch = 2 * e->stride, stride = e->stride;
    allocate_symbols(e, &e->soft, rows);
    allocate_symbols(e, &e->pilots, rows);
    e->pilots.known = e->soft.known = dfbe_new_floats(e, 2 * e->margin, 2 * rows);
    if (e->config.scrambled)
        e->pilots.scrambler = e->soft.scrambler = dfbe_new_floats(e, 2 * e->margin, 2 * rows);
    e->decisions = dfbe_arena_zeros(&e->memory, (size_t)groups, sizeof *e->decisions);
    e->times = doubles(e, points, 1);
    e->widths = doubles(e, points, 1);
    for (int i = 0; i < e->config.branches; i++) {
        dfbe_branch_rows *b = &e->branch[i];
        b->received = dfbe_new_planes(e, PAST_ROWS, rows);
        b->samples = dfbe_new_planes(e, PAST_ROWS, rows);
        unsigned char *states = dfbe_arena_zeros(&e->memory, (size_t)(PAST_ROWS + rows), 1);
        e->row_state[i] = states ? states + PAST_ROWS : NULL;
        allocate_residual(e, b, rows);
        b->knots = dfbe_new_floats(e, 0, knots * pitch);
        b->variances = dfbe_new_floats(e, 0, knots * pitch);
        b->tap_power = dfbe_new_floats(e, 0, knots);
        b->error_power = dfbe_new_floats(e, 0, knots + GROUP);
        dfbe_branch_taps *t = &e->taps[i];
        t->past_power = doubles(e, 1, stride);
        t->mean_power = doubles(e, 1, stride);
        t->power = doubles(e, 1, stride);
        t->precision = doubles(e, points, stride);
        t->observed = doubles(e, 2 * points, stride);
        t->coefficients = doubles(e, 2 * MOST_FUNCTIONS, stride);
    }
    allocate_residual(e, &e->spare, rows);
    e->deviation = dfbe_new_floats(e, 1, groups + 1);
    e->level = dfbe_new_floats(e, 1, groups + 1);
    e->gain_variance = dfbe_new_floats(e, 0, groups);
    e->filtered = doubles(e, groups, 1);
    e->series = doubles(e, groups, 8);

    e->table_pitch = odd_lines(points + DOUBLE_LANES);
    e->table = doubles(e, 2 * MOST_FUNCTIONS, e->table_pitch);
    e->knot_table = doubles(e, MOST_FUNCTIONS, e->table_pitch);
    e->knot_times = doubles(e, 1, e->table_pitch);
    e->phasors = doubles(e, functions_for(1), e->table_pitch);
    e->moments = doubles(e, 2 * MOST_FUNCTIONS, stride);
    e->factors = dfbe_arena_take(&e->memory, MOST_FUNCTIONS * (MOST_FUNCTIONS + 1) / 2,
                                 (size_t)stride * sizeof(double));
    e->at_points = doubles(e, 2 * points, stride);
    e->fitted = doubles(e, 2 * points, stride);
    e->at_knots = doubles(e, 2 * knots, stride);
    e->gradient = doubles(e, 2 * knots, stride);
    for (size_t i = 0; i < sizeof e->work / sizeof *e->work; i++)
        e->work[i] = doubles(e, 2 * MOST_FUNCTIONS, stride);
    /* The search for further taps looks at all delays, in intervals of at least a group. */
    const int wide = dfbe_round_up(2 * e->config.bound, GROUP);
    e->sums = dfbe_new_floats(e, 0, dfbe_max(4 * knots * pitch, 6 * groups * wide));
    e->direction = dfbe_new_floats(e, 0, knots * pitch);
    e->response = dfbe_new_planes(e, 0, rows);
    for (size_t i = 0; i < sizeof e->notch_work / sizeof *e->notch_work; i++)
        e->notch_work[i] = dfbe_new_planes(e, PAST_ROWS, rows);
}

static void copy_points(dfbe_estimator *e, const double *given)
{
    dfbe_points *points = &e->points;
    const cplx *point = (const cplx *)given;
    cplx mean = {0, 0};
    double least = INFINITY, pairs = 0;
    for (int i = 0; i < points->count; i++) {
        points->value.re[i] = (float)point[i].re;
        points->value.im[i] = (float)point[i].im;
        mean = z_add(mean, z_scale(point[i], 1.0 / points->count));
        for (int j = 0; j < i; j++) {
            const double square = z_norm(z_sub(point[i], point[j]));
            pairs = (square < 0.9 * least ? 0 : pairs) + (square < 1.1 * least);
            least = lesser(square, least);
        }
    }
    points->mean[0] = (float)mean.re;
    points->mean[1] = (float)mean.im;
    points->neighbours = (float)(2 * pairs / points->count);
    /* Points that coincide are as good as one. The bound is a tenth of 4096-QAM's distance. */
    points->least_square = (float)greater(least, 1e-5);
}

dfbe_status dfbe_estimator_open(dfbe_estimator *e, const dfbe_estimator_config *config,
                                dfbe_error *error)
{
    DFBE_ASSERT(1 <= config->least_taps && config->least_taps <= config->most_taps &&
                config->most_taps <= dfbe_min(config->bound, DFBE_MAX_CHANNEL_LENGTH));
    memset(e, 0, sizeof *e);
    e->config = *config;
    int isa;
    const dfbe_status status = dfbe_find_isa(&e->config.isa, &isa, error);
    if (status)
        return status;
    e->row_kernels = kernels[isa].rows;
    e->basis_kernels = kernels[isa].basis;
    e->stride = odd_lines(config->most_taps);
    e->margin = dfbe_round_up(config->bound, GROUP) + GROUP;
    for (e->least_interval = CLOSEST_KNOTS; config->most_rows > MOST_INTERVALS * e->least_interval;)
        e->least_interval *= 2;
    allocate(e);
    e->points.count = config->point_count;
    e->points.value = dfbe_new_planes(e, 0, config->point_count);
    if (e->memory.out_of_memory) {
        dfbe_estimator_close(e);
        return dfbe_fail(error, DFBE_ERROR_MEMORY, "no memory for the channel estimator");
    }
    copy_points(e, config->points);
    e->config.points = NULL;
    return DFBE_OK;
}

void dfbe_estimator_close(dfbe_estimator *e) { dfbe_arena_free(&e->memory); }
