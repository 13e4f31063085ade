/* The resampler's sums, with the taps of one output in the lanes. See ../resampler.h. */
#pragma once

#include "../resampler.h"

INLINE vec load_weights(const float *weights)
{
#if REAL_IS_FLOAT
    return v_load(weights);
#else
    return v_load_floats(weights);
#endif
}

static cvec gather_samples(const dfbe_signal *signal, int64_t first)
{
    real pairs[2 * LANES] = {0};
    if (signal->step == 1 && first >= 0 && first + LANES <= signal->count)
        return load_pairs((const real *)signal->values + 2 * first);
    for (int i = 0; i < LANES; i++)
        if (first + i >= 0 && first + i < signal->count)
            memcpy(pairs + 2 * i, (const real *)signal->values + 2 * (first + i) * signal->step,
                   2 * sizeof(real));
    return load_pairs(pairs);
}

enum {
    PLACES = 64, /* outputs whose places are worked out together */
    OUTPUTS = 4  /* whose lanes are added up together */
};

typedef struct places {
    int64_t origin;
    int first[PLACES];   /* each output's first sample, from the origin */
    int weights[PLACES]; /* where its earlier phase starts in the table */
    real share[PLACES];  /* of its later phase */
} places;

/* The places of the outputs from k on. Spare ones repeat the last. */
INLINE void find_places(dfbe_polyphase filter, dfbe_grid grid, int k, int count, places *to)
{
    /* Positions are made positive, so that truncation rounds them down. */
    const double least = floor(grid.offset + (grid.spacing < 0 ? k + count : k) * grid.spacing) - 1;
    to->origin = grid.origin + (int64_t)least + 1 - filter.taps / 2;
    for (int i = 0; i < PLACES; i++) {
        const double position = grid.offset - least + (k + dfbe_min(i, count - 1)) * grid.spacing;
        to->first[i] = (int)position;
        const double place = (position - to->first[i]) * filter.phases;
        const int phase = dfbe_min((int)place, filter.phases - 1);
        to->weights[i] = phase * filter.taps;
        to->share[i] = (real)(place - phase);
    }
}

/* Writes whole vectors. Unless `in_place`, the samples may lie apart or outside the signal. */
INLINE void weigh_samples(dfbe_polyphase filter, const dfbe_signal *signal, const places *p,
                          int count, bool in_place, real *to)
{
    const real *values = (const real *)signal->values;
    for (int k = 0; k < count; k += OUTPUTS) {
        vec sums[2 * OUTPUTS];
        UNROLL for (int i = 0; i < 2 * OUTPUTS; i++) sums[i] = v_zero();
        for (int tap = 0; tap < filter.taps; tap += LANES)
            UNROLL for (int i = 0; i < OUTPUTS; i++)
            {
                const float *weights = filter.weights + p->weights[k + i] + tap;
                const vec early = load_weights(weights), late = load_weights(weights + filter.taps);
                const vec weight = v_fma(v_sub(late, early), v_set(p->share[k + i]), early);
                const int64_t first = p->origin + p->first[k + i] + tap;
                const cvec x =
                    in_place ? load_pairs(values + 2 * first) : gather_samples(signal, first);
                sums[2 * i] = v_fma(x.re, weight, sums[2 * i]);
                sums[2 * i + 1] = v_fma(x.im, weight, sums[2 * i + 1]);
            }
        v_totals(sums, 2 * OUTPUTS, to + 2 * k);
    }
}

static void resample(const dfbe_polyphase *given, const dfbe_signal *signal, dfbe_grid grid,
                     int count, void *to)
{
    const dfbe_polyphase filter = *given;
    for (int k = 0; k < count; k += PLACES) {
        const int size = dfbe_min(count - k, PLACES);
        places p;
        real outputs[2 * PLACES + LANES];
        find_places(filter, grid, k, size, &p);
        const int64_t low = p.origin + dfbe_min(p.first[0], p.first[size - 1]),
                      high = p.origin + dfbe_max(p.first[0], p.first[size - 1]) + filter.taps;
        if (signal->step == 1 && low >= 0 && high <= signal->count)
            weigh_samples(filter, signal, &p, size, true, outputs);
        else
            weigh_samples(filter, signal, &p, size, false, outputs);
        memcpy((real *)to + 2 * k, outputs, 2 * (size_t)size * sizeof(real));
    }
}
