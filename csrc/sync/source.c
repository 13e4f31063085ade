/* Reads rows from a caller's samples. */
#include "source.h"

#include <string.h>

static int64_t divide_down(int64_t a, int b) { return (a - (a < 0 ? b - 1 : 0)) / b; }

void dfbe_source_extent(const dfbe_source *s, int rows, int *first, int *end)
{
    /* Counting forwards: the first whole row, and the last. */
    const int64_t low = -divide_down(s->origin - s->order, s->sps);
    const int64_t high = divide_down(s->count - s->sps - s->origin, s->sps);
    *first = dfbe_clamp(s->backwards ? -high : low, 0, rows);
    *end = dfbe_clamp((s->backwards ? -low : high) + 1, *first, rows);
}

int dfbe_rows_before(const dfbe_source *s, int most)
{
    const dfbe_source earlier = dfbe_source_from(*s, -most);
    int first, end;
    dfbe_source_extent(&earlier, most, &first, &end);
    return end == most ? most - first : 0;
}

/* The place of a branch's value in a row, counted in complex values. */
static int64_t index_of(const dfbe_source *s, int branch, int row)
{
    return dfbe_source_from(*s, row).origin * s->antennas + branch;
}

static cplx sample_at(const dfbe_source *s, int64_t index)
{
    if (s->precision == DFBE_DOUBLE)
        return ((const cplx *)s->samples)[index];
    const float *pair = (const float *)s->samples + 2 * index;
    return z_make(pair[0], pair[1]);
}

static cplx filtered_at(const dfbe_source *s, int64_t index, double scale)
{
    cplx sum = z_scale(sample_at(s, index), scale);
    for (int lag = 1; lag <= s->order; lag++)
        sum = z_add(sum,
                    z_mul(z_scale(sample_at(s, index - lag * s->antennas), scale), s->filter[lag]));
    return sum;
}

void dfbe_source_read(const dfbe_source *s, const dfbe_row_kernels *kernels, int branch,
                      double unit, int rows, planes to)
{
    int first, end;
    dfbe_source_extent(s, rows, &first, &end);
    const int step = (s->backwards ? -1 : 1) * s->sps * s->antennas;
    const int64_t index = index_of(s, branch, first);
    if (s->precision == DFBE_FLOAT && !s->order && unit > 1e-37 && unit < 1e37 && first < end) {
        kernels->split((const float *)s->samples + 2 * index, 2 * step, end - first,
                       (float)(1 / unit), LOUDEST, planes_from(to, first));
    } else {
        for (int n = first; n < end; n++) {
            const cplx value = filtered_at(s, index + (int64_t)(n - first) * step, 1 / unit);
            to.re[n] = (float)bounded(value.re, -LOUDEST, LOUDEST);
            to.im[n] = (float)bounded(value.im, -LOUDEST, LOUDEST);
        }
    }
    for (int part = 0; part < 2; part++) {
        float *plane = part ? to.im : to.re;
        memset(plane, 0, (size_t)first * sizeof *plane);
        memset(plane + end, 0, (size_t)(rows - end) * sizeof *plane);
    }
}

/* From the mean size of the parts, whose squares could overflow. */
double dfbe_source_level(const dfbe_source *s, int branch, int rows)
{
    int first, end;
    dfbe_source_extent(s, rows, &first, &end);
    double sum = 0;
    for (int n = first; n < end; n++) {
        const cplx value = filtered_at(s, index_of(s, branch, n), 0.5 / (end - first));
        sum += fabs(value.re) + fabs(value.im);
    }
    return 1.8 * sum;
}
