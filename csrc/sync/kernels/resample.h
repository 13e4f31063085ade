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
    for (int i = 0; i < LANES; i++)
        if (first + i >= 0 && first + i < signal->count)
            memcpy(pairs + 2 * i, (const real *)signal->values + 2 * (first + i) * signal->step,
                   2 * sizeof(real));
    return load_pairs(pairs);
}

/* `position` counts in samples from `origin`, and is not negative. */
INLINE cvec weigh_samples(dfbe_polyphase filter, const dfbe_signal *signal, int64_t origin,
                          double position)
{
    const int64_t whole = (int64_t)position;
    const double place = (position - (double)whole) * filter.phases;
    const int phase = dfbe_min((int)place, filter.phases - 1);
    const float *weights = filter.weights + (size_t)phase * (size_t)filter.taps;
    const vec share = v_set((real)(place - phase));
    const int64_t first = origin + whole + 1 - filter.taps / 2;
    const bool in_place = signal->step == 1 && first >= 0 && first + filter.taps <= signal->count;
    cvec sum = c_zero();
    for (int i = 0; i < filter.taps; i += LANES) {
        const vec early = load_weights(weights + i), late = load_weights(weights + filter.taps + i);
        sum = c_add_scaled(sum,
                           in_place ? load_pairs((const real *)signal->values + 2 * (first + i))
                                    : gather_samples(signal, first + i),
                           v_fma(v_sub(late, early), share, early));
    }
    return sum;
}

static void resample(const dfbe_polyphase *given, const dfbe_signal *samples, dfbe_grid grid,
                     int count, void *to)
{
    enum { OUTPUTS = 4 }; /* whose lanes are added up together */
    const dfbe_polyphase filter = *given;
    const dfbe_signal signal = *samples;
    /* Positions are made positive, so that truncation rounds them down. */
    const double least = floor(grid.offset + (grid.spacing < 0 ? count * grid.spacing : 0));
    const int64_t origin = grid.origin + (int64_t)least;
    for (int k = 0; k < count; k += OUTPUTS) {
        vec sums[2 * OUTPUTS];
        real totals[2 * OUTPUTS + LANES];
        UNROLL for (int i = 0; i < OUTPUTS; i++)
        {
            const double position = grid.offset - least + dfbe_min(k + i, count - 1) * grid.spacing;
            const cvec sum = weigh_samples(filter, &signal, origin, position);
            sums[2 * i] = sum.re;
            sums[2 * i + 1] = sum.im;
        }
        v_totals(sums, 2 * OUTPUTS, totals);
        if (k + OUTPUTS <= count)
            memcpy((real *)to + 2 * k, totals, 2 * OUTPUTS * sizeof(real));
        else
            memcpy((real *)to + 2 * k, totals, 2 * (size_t)(count - k) * sizeof(real));
    }
}
