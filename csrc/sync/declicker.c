/* See declicker.h. */
#include "declicker.h"

#include <stdbool.h>

#include "../math/complex.h"
#include "../math/integers.h"

/* A click has this many times its segment's mean power, which complex Gaussian samples reach once
 * in a million. Around it, hardly any sample has a tenth of its power. */
#define LOUD 14.0
#define NEARLY_AS_LOUD 0.1
#define BAND 0.72 /* cycles per symbol that the signal is taken to lie within */
#define LEAST_SPS                                                                                  \
    1.95 /* below it, too little of the band is empty: noise would more than treble                \
          */

enum {
    SEGMENT = 256,
    REACH = 4,  /* symbols on each side */
    SUMS = 8,   /* separate ones, so that a compiler can use vectors */
    SWEEPS = 12 /* over a run of clicks, each of which leaves half of the error or less */
};

typedef struct antenna {
    void *samples;
    bool doubles;
    int first, step; /* in complex values */
} antenna;

static cplx get(antenna a, int n)
{
    const size_t at = 2 * ((size_t)a.first + (size_t)n * (size_t)a.step);
    const float *floats = a.samples;
    const double *doubles = a.samples;
    return a.doubles ? z_make(doubles[at], doubles[at + 1]) : z_make(floats[at], floats[at + 1]);
}

static void set(antenna a, int n, cplx value)
{
    const size_t at = 2 * ((size_t)a.first + (size_t)n * (size_t)a.step);
    if (a.doubles) {
        ((cplx *)a.samples)[at / 2] = value;
    } else {
        ((float *)a.samples)[at] = (float)value.re;
        ((float *)a.samples)[at + 1] = (float)value.im;
    }
}

/* A quick test on the parts of a whole segment of one antenna: a loud sample has a loud part. */
static bool may_be_loud(const float *parts)
{
    float sums[SUMS] = {0}, peaks[SUMS] = {0}, sum = 0, peak = 0;
    for (int n = 0; n < 2 * SEGMENT; n += SUMS)
        for (int i = 0; i < SUMS; i++) {
            const float square = parts[n + i] * parts[n + i];
            sums[i] += square;
            peaks[i] = square > peaks[i] ? square : peaks[i];
        }
    for (int i = 0; i < SUMS; i++) {
        sum += sums[i];
        peak = peaks[i] > peak ? peaks[i] : peak;
    }
    return 2 * peak > (float)(LOUD / SEGMENT) * sum;
}

/* What a lowpass filter with a Hann window makes of the other samples. */
static cplx interpolate(antenna a, int n, int reach, double band)
{
    cplx sum = {0, 0};
    for (int k = 1; k <= reach; k++) {
        const double window = 0.5 + 0.5 * cos(TWO_PI / 2 * k / (reach + 1));
        sum = z_add(sum, z_scale(z_add(get(a, n - k), get(a, n + k)),
                                 window * sin(TWO_PI * band * k) / (TWO_PI / 2 * k)));
    }
    return z_scale(sum, 1 / (1 - 2 * band));
}

/* Mends the run of loud samples that starts at n, if it is short and stands alone. */
static void mend_run(antenna a, int n, int reach, double sps)
{
    const int longest = (int)(sps / 2 + 0.03);
    const double bar = NEARLY_AS_LOUD * z_norm(get(a, n));
    int end = n + 1;
    while (end - n <= longest && z_norm(get(a, end)) > bar)
        end++;
    int others = 0;
    for (int k = 1; k <= reach; k++)
        others += (z_norm(get(a, n - k)) > 4 * bar) + (z_norm(get(a, end - 1 + k)) > 4 * bar);
    if (end - n > longest || others)
        return;
    const cplx kept = get(a, n);
    for (int k = n; k < end; k++)
        set(a, k, z_make(0, 0));
    for (int sweep = 0; sweep < (end - n > 1 ? SWEEPS : 1); sweep++)
        for (int k = n; k < end; k++) {
            const cplx value = interpolate(a, k, reach, BAND / sps);
            set(a, k, z_norm(value) < z_norm(kept) ? value : kept);
        }
}

void dfbe_mend_clicks(void *samples, dfbe_precision precision, int count, int antennas, double sps)
{
    const int reach = (int)(REACH * sps), last = count - reach - (int)sps;
    for (int i = 0; i < antennas && sps >= LEAST_SPS; i++) {
        const antenna a = {samples, precision == DFBE_DOUBLE, i, antennas};
        for (int from = 0; from < last; from += SEGMENT) {
            const int to = dfbe_min(from + SEGMENT, count);
            if (!a.doubles && antennas == 1 && to - from == SEGMENT &&
                !may_be_loud((const float *)samples + 2 * from))
                continue;
            double mean = 0;
            for (int n = from; n < to; n++)
                mean += z_norm(get(a, n)) / SEGMENT;
            for (int n = dfbe_max(from, reach); n < dfbe_min(to, last); n++)
                if (z_norm(get(a, n)) * (to - from) > LOUD * SEGMENT * mean)
                    mend_run(a, n, reach, sps);
        }
    }
}
