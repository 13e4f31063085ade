/* Reads rows from a caller's samples. */
#include "source.h"

#include <string.h>

/* In cycles per symbol: the edge of a signal with a roll-off of 0.35. */
#define BAND_EDGE 0.675

enum { CHUNK = 64 }; /* rows that are resampled at a time */

/* The filter falls from the signal's band to its first alias or image, which is then 65 dB down. It
 * is a little wider than the rows' own band, so that white noise stays about white. */
void dfbe_design_row_filter(dfbe_resampler *r, dfbe_arena *memory, double sps, int phases)
{
    const double rate = lesser(sps, phases), transition = greater(rate - 2 * BAND_EDGE, 0.15);
    const double reach = greater(2.6 / transition * sps - 1e-9, 8);
    dfbe_design_lowpass(r, memory, lesser(0.525 * phases / sps, 0.5), reach, 6.5,
                        dfbe_max((int)(64 * rate / sps), 4));
}

static int64_t divide_down(int64_t a, int b) { return (a - (a < 0 ? b - 1 : 0)) / b; }

void dfbe_source_extent(const dfbe_source *s, int rows, int *first, int *end)
{
    /* Counting forwards: the first whole row, and the last. */
    int64_t low = -divide_down(s->origin, s->sps);
    int64_t high = divide_down(s->count - s->sps - s->origin, s->sps);
    if (s->resampler) {
        const double spacing = s->nominal * (1 + s->clock_error);
        const double start = ((double)s->origin + s->fraction) / spacing;
        low = (int64_t)ceil(-start - 0.25 / s->sps);
        high = (int64_t)floor((double)s->count / spacing - start - 1 + 0.25 / s->sps);
    }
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

/* A branch's values in some rows: `step` complex values apart, in the source's precision. */
typedef struct run {
    const void *values;
    int step, count;
} run;

/* Gives rows from `first` on, up to `end`. Resampled ones are put in `buffer`. */
static run read_run(const dfbe_source *s, int branch, int first, int end, cplx buffer[CHUNK])
{
    const size_t size = s->precision == DFBE_DOUBLE ? sizeof(cplx) : 2 * sizeof(float);
    const dfbe_source from = dfbe_source_from(*s, first);
    if (!s->resampler)
        return (run){(const char *)s->samples + (size_t)(from.origin * s->antennas + branch) * size,
                     (s->backwards ? -1 : 1) * s->sps * s->antennas, end - first};
    const double spacing = s->nominal * dfbe_row_time(s);
    const dfbe_signal signal = {(const char *)s->samples + (size_t)(branch % s->antennas) * size,
                                s->precision, s->count, s->antennas};
    const dfbe_grid grid = {from.origin,
                            from.fraction + branch / s->antennas * fabs(spacing) / s->sps, spacing};
    const int count = dfbe_min(end - first, CHUNK);
    dfbe_resample(s->resampler, &signal, grid, count, buffer);
    return (run){buffer, 1, count};
}

static cplx scaled_at(const dfbe_source *s, run r, int n, double scale)
{
    const ptrdiff_t index = (ptrdiff_t)n * r.step;
    if (s->precision == DFBE_DOUBLE)
        return z_scale(((const cplx *)r.values)[index], scale);
    const float *pair = (const float *)r.values + 2 * index;
    return z_make(pair[0] * scale, pair[1] * scale);
}

void dfbe_source_read(const dfbe_source *s, const dfbe_row_kernels *kernels, int branch,
                      double unit, int rows, planes to)
{
    int first, end;
    dfbe_source_extent(s, rows, &first, &end);
    const bool in_floats = s->precision == DFBE_FLOAT && unit > 1e-37 && unit < 1e37;
    cplx buffer[CHUNK];
    for (int at = first; at < end;) {
        const run r = read_run(s, branch, at, end, buffer);
        if (in_floats)
            kernels->split(r.values, 2 * r.step, r.count, (float)(1 / unit), LOUDEST,
                           planes_from(to, at));
        for (int n = 0; n < r.count && !in_floats; n++) {
            const cplx value = scaled_at(s, r, n, 1 / unit);
            to.re[at + n] = (float)bounded(value.re, -LOUDEST, LOUDEST);
            to.im[at + n] = (float)bounded(value.im, -LOUDEST, LOUDEST);
        }
        at += r.count;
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
    cplx buffer[CHUNK];
    for (int at = first; at < end;) {
        const run r = read_run(s, branch, at, end, buffer);
        for (int n = 0; n < r.count; n++) {
            const cplx value = scaled_at(s, r, n, 0.5 / (end - first));
            sum += fabs(value.re) + fabs(value.im);
        }
        at += r.count;
    }
    return 1.8 * sum;
}
