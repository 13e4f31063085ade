/* The choice of a kernel, and the design of a lowpass filter. See resampler.h. */
#include "resampler.h"

#include "../math/complex.h"
#include "../math/integers.h"
#include "../simd/isa.h"

#define DECLARE(isa)                                                                               \
    extern dfbe_resample_kernel *const dfbe_##isa##_float_resample,                                \
        *const dfbe_##isa##_double_resample;
#define ENTRY(isa) {&dfbe_##isa##_float_resample, &dfbe_##isa##_double_resample},
FOR_EACH_ISA(DECLARE)
static dfbe_resample_kernel *const *const kernels[][2] = {FOR_EACH_ISA(ENTRY)};

dfbe_status dfbe_resampler_init(dfbe_resampler *r, const char *isa, dfbe_error *error)
{
    int index;
    const dfbe_status status = dfbe_find_isa(&isa, &index, error);
    if (!status)
        *r = (dfbe_resampler){.kernels = {*kernels[index][0], *kernels[index][1]}};
    return status;
}

/* The modified Bessel function of order 0, by its series. */
static double bessel(double x)
{
    double sum = 1, term = 1;
    for (int k = 1; term > 1e-12 * sum; k++) {
        term *= x * x / (4.0 * k * k);
        sum += term;
    }
    return sum;
}

void dfbe_design_lowpass(dfbe_resampler *r, dfbe_arena *memory, double cutoff, double reach,
                         double taper, int phases)
{
    const int taps = dfbe_round_up(2 * (int)ceil(reach), TAP_BLOCK);
    float *weights = dfbe_arena_take(memory, (size_t)(phases + 1) * (size_t)taps, sizeof *weights);
    r->filter = (dfbe_polyphase){taps, phases, weights};
    for (int p = 0; weights && p <= phases; p++, weights += taps) {
        double sum = 0;
        for (int i = 0; i < taps; i++) {
            const double time = i + 1 - taps / 2 - (double)p / phases,
                         angle = TWO_PI * cutoff * time;
            const double inside = 1 - time * time / (reach * reach);
            weights[i] =
                inside > 0
                    ? (float)((angle != 0 ? sin(angle) / angle : 1) * bessel(taper * sqrt(inside)))
                    : 0;
            sum += weights[i];
        }
        for (int i = 0; i < taps; i++)
            weights[i] = (float)(weights[i] / sum);
    }
}
