/* A polyphase resampler for any ratio: a filter's response is tabulated at several phases between
 * two samples, and taken as linear between those (Smith and Gossett, ICASSP 1984). It keeps no
 * state, so an output depends only on its position and on the samples within reach of that. */
#ifndef DFBE_RESAMPLER_H
#define DFBE_RESAMPLER_H

#include <stdint.h>

#include "../base/arena.h"
#include "../include/dfbe.h"

enum { TAP_BLOCK = 16 }; /* the widest vector */

typedef struct dfbe_polyphase {
    int taps; /* a multiple of TAP_BLOCK */
    int phases;
    /* [phases + 1][taps]. Entry (p, i) weighs sample n + 1 - taps / 2 + i for an output at
     * n + p / phases. */
    const float *weights;
} dfbe_polyphase;

/* One antenna's complex samples, `step` complex values apart. Those outside count as zeros. */
typedef struct dfbe_signal {
    const void *values;
    dfbe_precision precision;
    int64_t count;
    int step;
} dfbe_signal;

/* Output k lies at sample origin + offset + k spacing. */
typedef struct dfbe_grid {
    int64_t origin;
    double offset, spacing;
} dfbe_grid;

typedef void dfbe_resample_kernel(const dfbe_polyphase *filter, const dfbe_signal *signal,
                                  dfbe_grid grid, int count, void *to);

typedef struct dfbe_resampler {
    dfbe_polyphase filter;
    dfbe_resample_kernel *kernels[2]; /* by precision */
} dfbe_resampler;

/* Takes the kernels of an instruction set, or of the default one if `isa` is NULL. */
dfbe_status dfbe_resampler_init(dfbe_resampler *r, const char *isa, dfbe_error *error);

/* Gives it a windowed sinc with a gain of 1, which is at half that at `cutoff` cycles per sample,
 * and ends `reach` samples to each side. `taper` is the beta of its Kaiser window. */
void dfbe_design_lowpass(dfbe_resampler *r, dfbe_arena *memory, double cutoff, double reach,
                         double taper, int phases);

/* Writes `count` complex outputs in the signal's precision. */
static inline void dfbe_resample(const dfbe_resampler *r, const dfbe_signal *signal, dfbe_grid grid,
                                 int count, void *to)
{
    r->kernels[signal->precision](&r->filter, signal, grid, count, to);
}

#endif
