/* The canceller's memory and saved format, and the rows that are read through it. */
#include "canceller.h"

#include <string.h>

#include "../simd/platform.h"

enum {
    LEAST_ROWS = 512, /* of a residual, so that a short frame's margins fit in too */
    PADDING = GROUP   /* on both sides of the scratch rows, for the image filter's lags */
};

static planes new_planes(dfbe_arena *memory, int count)
{
    const size_t size = (size_t)(count + 2 * PADDING);
    float *all = dfbe_arena_zeros(memory, 2 * size, sizeof(float));
    return all ? (planes){all + PADDING, all + size + PADDING} : (planes){NULL, NULL};
}

void dfbe_canceller_init(dfbe_canceller *c, dfbe_estimator *e, int antennas)
{
    const int rows = dfbe_max(dfbe_round_up(e->config.most_rows, GROUP) + PAST_ROWS, LEAST_ROWS);
    dfbe_arena *memory = &e->memory;
    *c = (dfbe_canceller){.kernels = e->row_kernels,
                          .branches = e->config.branches,
                          .antennas = antennas,
                          .phases = e->config.branches / antennas,
                          .most_rows = rows};
    for (int i = 0; i < c->branches; i++)
        c->residual.left[i] = new_planes(memory, rows);
    c->residual.weight = dfbe_arena_zeros(memory, (size_t)rows, sizeof(float));
    c->residual.carrier = new_planes(memory, rows);
    c->residual.sent = new_planes(memory, rows);
    c->wave = new_planes(memory, rows);
    c->other = new_planes(memory, rows);
    for (int i = 0; i < 2; i++)
        c->series[i] = new_planes(memory, rows * c->phases);
    /* A transform is the next power of two from 1.5 times the rows on. */
    c->spectrum = dfbe_arena_take(memory, 3 * (size_t)rows, sizeof *c->spectrum);
    c->power = dfbe_arena_take(memory, 3 * (size_t)rows, sizeof *c->power);
}

void dfbe_canceller_reset(dfbe_canceller *c)
{
    c->faults.line_count = 0;
    memset(c->faults.images, 0, (size_t)c->antennas * sizeof *c->faults.images);
    c->scan_gap = c->until_scan = 1;
}

void dfbe_canceller_advance(dfbe_canceller *c, double time)
{
    for (int i = 0; i < c->faults.line_count; i++)
        dfbe_advance_line(&c->faults.lines[i], c->branches, time);
}

bool dfbe_is_real(planes x, int rows)
{
    int n = 0;
    while (n < rows && x.im[n] == 0)
        n++;
    return n == rows;
}

cplx dfbe_inner_product(planes a, planes b, int count)
{
    /* Sums side by side become vectors. */
    enum { SUMS = 8 };
    float re[SUMS] = {0}, im[SUMS] = {0};
    cplx sum = {0, 0};
    int n = 0;
    for (; n + SUMS <= count; n += SUMS) {
        const planes x = planes_from(a, n), y = planes_from(b, n);
        NO_UNROLL for (int i = 0; i < SUMS; i++)
        {
            re[i] += x.re[i] * y.re[i] + x.im[i] * y.im[i];
            im[i] += x.re[i] * y.im[i] - x.im[i] * y.re[i];
        }
    }
    for (; n < count; n++)
        sum = z_add(sum, z_inner(dfbe_value_at(a, n), dfbe_value_at(b, n)));
    for (int i = 0; i < SUMS; i++)
        sum = z_add(sum, z_make(re[i], im[i]));
    return sum;
}

static bool changes_rows(const dfbe_canceller *c, int branch)
{
    return c->faults.line_count || c->faults.images[branch % c->antennas].skew;
}

void dfbe_canceller_read(dfbe_canceller *c, const dfbe_source *source, int branch, double unit,
                         int rows, planes to)
{
    dfbe_source_read(source, c->kernels, branch, unit, rows, to);
    if (!changes_rows(c, branch))
        return;
    int first, end;
    dfbe_source_extent(source, rows, &first, &end);
    const bool real = dfbe_is_real(to, rows);
    for (int n = first; n < end; n += c->most_rows) {
        const dfbe_source part = dfbe_source_from(*source, n);
        const int count = dfbe_min(end - n, c->most_rows);
        dfbe_undo_skew(c, &part, branch, unit, count, planes_from(to, n));
        dfbe_subtract_lines(c, &part, branch, unit, count, planes_from(to, n));
    }
    if (real)
        memset(to.im, 0, (size_t)rows * sizeof *to.im);
}

double dfbe_canceller_level(dfbe_canceller *c, const dfbe_source *source, int branch, int rows)
{
    const double level = dfbe_source_level(source, branch, rows);
    if (!changes_rows(c, branch) || !(level > 1 / MOST_UNIT && level < MOST_UNIT))
        return level;
    int first, end;
    dfbe_source_extent(source, rows, &first, &end);
    const dfbe_source part = dfbe_source_from(*source, first);
    const planes x = c->series[0];
    rows = dfbe_min(end - first, c->most_rows);
    dfbe_canceller_read(c, &part, branch, level, rows, x);
    /* The samples themselves must stay well below LOUDEST. */
    return level * greater(sqrt(dfbe_inner_product(x, x, rows).re / rows), 1e-4);
}

void dfbe_canceller_archive(dfbe_canceller *c, dfbe_archive *a)
{
    dfbe_faults *f = &c->faults;
    dfbe_archive_int(a, &c->scan_gap, 1, 1 << 10);
    dfbe_archive_int(a, &c->until_scan, 0, 1 << 10);
    const int count = dfbe_archive_int(a, &f->line_count, 0, MOST_LINES);
    for (dfbe_line *line = f->lines; line < f->lines + count; line++) {
        dfbe_archive_real(a, &line->frequency, -HIGHEST_LINE, HIGHEST_LINE);
        dfbe_archive_real(a, &line->drift, -FASTEST_DRIFT, FASTEST_DRIFT);
        dfbe_archive_array(a, line->amplitude, false, 2 * (size_t)c->branches, STRONGEST_LINE,
                           false);
    }
    for (dfbe_image *image = f->images; image < f->images + c->antennas; image++) {
        dfbe_archive_int(a, &image->skew, 0, MOST_SKEW);
        dfbe_archive_array(a, &image->rail, false, 2, 1, false);
        dfbe_archive_int(a, &image->taps, 0, IMAGE_TAPS);
        dfbe_archive_array(a, image->filter, false, 2 * IMAGE_TAPS, STRONGEST_IMAGE, false);
    }
}
