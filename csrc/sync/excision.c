/* Whatever is narrow in frequency can be predicted from earlier samples, and a frame mostly cannot.
 * So a linear predictor is fitted to each segment by forward and backward least squares, and its
 * prediction is taken for the disturbance (Hsu and Giordano, IEEE Trans. Commun. 26, 1978). Its
 * taps are a symbol apart, and it is fitted to the sum of each symbol's samples, which is all that
 * the search looks at. A sample far from its prediction is a click. It is blanked, the prediction
 * stands in for it, and the fit is repeated (Kleiner, Martin and Thomson, J. R. Stat. Soc. B 41,
 * 1979).
 *
 * That is dear, so a few short periodograms and the peaks of the power first tell whether there is
 * any need. */
#include "excision.h"

#include <float.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "../math/cholesky.h"
#include "../math/fft.h"
#include "../math/integers.h"

enum {
    ORDER = 48,        /* each notch takes 1 / ORDER of a frame's power with it */
    ROWS_PER_TAP = 6,  /* with fewer, the predictor follows the frame */
    SEGMENT = 2048,    /* the most symbols to a predictor, and from one periodogram to the next */
    BINS = 256,        /* of a periodogram, in which a tone 8 dB down stands out */
    CONFIRMATIONS = 3, /* further periodograms beside one that is peaked */
    FEWEST_BINS = 64,  /* fewer cannot tell a line from the colour of multipath */
    CELL = 16,         /* the symbols over which the power is averaged */
    CLEANING_FITS = 2, /* each gains about 15 dB on the clicks */
};

#define SILENT 1e-30  /* a power, where the peak is 1 */
#define LOUDEST 1e300 /* a peak above which a prediction could overflow */
/* White noise of so many times the unpredictable power is added to the fit, so that the predictor
 * leaves the milder colour of a multipath channel alone. */
#define LOADING 2.0
#define LEAST_LOADING 1e-11 /* of the whole power: above the rounding error of the fit */
/* Powers over that of the neighbouring cells. Noise passes the first, which starts the work, once
 * in 1e8 samples. It passes the second, which blanks one sample, once in 1e4. */
#define SURE_CLICK 25.0
#define CLICK 10.0
#define MEAN_OVER_GEOMETRIC 1.781 /* of the power of complex Gaussian noise */

static double peak_of(dfbe_excerpt s)
{
    double peak = DBL_MIN;
    for (int n = 0; n < s.count; n += 2) { /* in pairs, which halves the chain of comparisons */
        const cplx a = s.values[n], b = s.values[dfbe_min(n + 1, s.count - 1)];
        peak = greater(peak,
                       greater(greater(fabs(a.re), fabs(a.im)), greater(fabs(b.re), fabs(b.im))));
    }
    return peak;
}

static cplx symbol_sum(dfbe_excerpt s, int symbol, double gain)
{
    cplx sum = {0, 0};
    for (int phase = 0; phase < s.sps; phase++)
        sum = z_add(sum, z_scale(s.values[symbol * s.sps + phase], gain));
    return sum;
}

/* The mean of Gaussian noise whose powers have the same geometric mean, which a few large ones
 * hardly move. A double's bits are nearly linear in its logarithm. */
static double robust_level(const double *powers, int count)
{
    uint64_t sum = 0, bits;
    for (int i = 0; i < count; i++) {
        const double power = powers[i] + SILENT;
        memcpy(&bits, &power, sizeof bits);
        sum += bits >> 32;
    }
    double mean;
    bits = sum / (uint64_t)count << 32;
    memcpy(&mean, &bits, sizeof mean);
    return MEAN_OVER_GEOMETRIC * mean;
}

/* Whether a spectrum has more colour than multipath gives to a frame. That is a line with 8% of
 * the power, a sixteenth of the band with 45%, or a mean 6 dB above the typical level. */
static bool is_peaked(const double *powers, int bins)
{
    double sums[2 * BINS + 1] = {0}; /* running, twice round */
    for (int k = 0; k < 2 * bins; k++)
        sums[k + 1] = sums[k] + powers[k & (bins - 1)];
    const double total = sums[bins];
    for (int k = 0; k < bins; k++) {
        /* A line fills three bins, and is held against the eight on each side of its skirts. */
        const double line = sums[k + 12] - sums[k + 9],
                     beside = sums[k + 8] - sums[k] + sums[k + 21] - sums[k + 13],
                     band = sums[k + bins / 16] - sums[k];
        if ((line > 0.08 * total && line > 2.5 * beside) || band > 0.45 * total)
            return true;
    }
    return total > 4 * bins * robust_level(powers, bins);
}

static void add_periodogram(dfbe_excerpt s, double gain, int first, int bins, double *powers)
{
    cplx x[BINS];
    const double step = 2.0 / bins;
    for (int k = 0; k < bins; k++) {
        const double time = (k + 0.5) * step - 1, parabola = 1 - time * time;
        x[k] = z_scale(symbol_sum(s, first + k, gain), parabola * parabola); /* close to Hann's */
    }
    dfbe_fft(x, bins, -1);
    for (int k = 0; k < bins; k++)
        powers[k] += z_norm(x[k]);
}

static bool is_coloured(dfbe_excerpt s, double gain)
{
    const int symbols = s.count / s.sps;
    if (symbols < FEWEST_BINS)
        return false;
    int bins = BINS;
    while (bins > symbols)
        bins /= 2;
    const int last = symbols - bins, gaps = last / SEGMENT + 1;
    for (int look = 0; look <= gaps; look++) {
        const int first = (int)((int64_t)last * look / gaps);
        double powers[BINS] = {0};
        add_periodogram(s, gain, first, bins, powers);
        if (!is_peaked(powers, bins))
            continue;
        /* A peak that is there by chance does not last. */
        const int step = dfbe_min(bins, last / (2 * CONFIRMATIONS)) * (first > last / 2 ? -1 : 1);
        for (int i = 1; i <= CONFIRMATIONS; i++)
            add_periodogram(s, gain, first + i * step, bins, powers);
        if (is_peaked(powers, bins))
            return true;
    }
    return false;
}

static bool has_clicks(dfbe_excerpt s, double gain)
{
    const int size = CELL * s.sps;
    double earlier = HUGE_VAL, last = HUGE_VAL, last_peak = 0; /* of the two cells before */
    for (int first = 0; first + size <= s.count; first += size) {
        double energy = 0, peak = 0;
        for (int n = first; n < first + size; n++) {
            const double power = z_norm(z_scale(s.values[n], gain));
            energy += power;
            peak = greater(peak, power);
        }
        if (last_peak * size > SURE_CLICK * greater(earlier, energy))
            return true;
        earlier = last;
        last = energy;
        last_peak = peak;
    }
    return false;
}

bool dfbe_is_disturbed(dfbe_excerpt samples)
{
    const double peak = peak_of(samples);
    return peak < LOUDEST && (is_coloured(samples, 1 / peak) || has_clicks(samples, 1 / peak));
}

typedef struct excision {
    dfbe_excerpt samples;
    double gain; /* which gives them a peak of 1, as in all that follows */
    bool keeps_clicks;
    cplx *cleaned;     /* [count]: the samples, with predictions for the clicks */
    cplx *disturbance; /* [count], in the samples' own units */
    double *errors;    /* [count]: the power of each prediction's error */
    double *limits;    /* [cells]: the error that makes a click */
    int order;
    cplx taps[ORDER + 1]; /* of the prediction-error filter */
    cplx sums[SEGMENT], products[(ORDER + 1) * (ORDER + 1)], factor[(ORDER + 1) * (ORDER + 1)];
} excision;

/* Entry (i, j) is the sum of conj(x[n - i]) x[n - j], over the n that have a whole past. */
static void multiply_lags(const cplx *x, int count, int order, cplx *products)
{
    const int size = order + 1;
    for (int lag = 0; lag < size; lag++) {
        cplx sum = {0, 0};
        for (int n = order; n < count; n++)
            sum = z_add(sum, z_inner(x[n - lag], x[n]));
        products[lag * size] = sum;
    }
    dfbe_complete_gram(products, size, x + order, x + count);
}

/* Finds the taps with `loading` on the diagonal, and returns the energy of their errors. */
static double solve_taps(excision *e, double loading)
{
    const int order = e->order, size = order + 1;
    for (int i = 0; i < size; i++) {
        for (int j = 0; j <= i; j++)
            e->factor[i * size + j] =
                z_add(e->products[i * size + j], e->products[(order - j) * size + order - i]);
        e->factor[i * size + i].re += loading;
        e->taps[i] = z_make(i == 0, 0);
    }
    dfbe_factor(e->factor, size, loading / 2);
    dfbe_solve_forward(e->factor, size, e->taps);
    dfbe_solve_backward(e->factor, size, e->taps);
    const double energy = 1 / e->taps[0].re;
    for (int i = 0; i < size; i++)
        e->taps[i] = z_scale(e->taps[i], energy);
    return energy;
}

static void fit_predictor(excision *e, int begin, int end)
{
    const dfbe_excerpt segment = {e->cleaned + begin, end - begin, e->samples.sps};
    const int symbols = segment.count / segment.sps;
    for (int k = 0; k < symbols; k++)
        e->sums[k] = symbol_sum(segment, k, 1);
    e->order = dfbe_min(ORDER, symbols / ROWS_PER_TAP);
    multiply_lags(e->sums, symbols, e->order, e->products);
    double energy = 0;
    for (int k = 0; k < symbols; k++)
        energy += z_norm(e->sums[k]);
    const double least = LEAST_LOADING * energy + SILENT;
    solve_taps(e, least + LOADING * solve_taps(e, least));
}

/* The first samples have no past, and are predicted from those after them. */
static cplx predict(const excision *e, int n)
{
    const int sps = e->samples.sps;
    const cplx *x = e->cleaned + n;
    cplx sum = {0, 0};
    if (n >= e->order * sps)
        for (int i = 1; i <= e->order; i++)
            sum = z_sub(sum, z_mul(e->taps[i], x[-i * sps]));
    else
        for (int i = 1; i <= e->order; i++)
            sum = z_sub(sum, z_inner(e->taps[i], x[i * sps]));
    return sum;
}

/* Predicts a segment. If it `blanks`, it does so by the limits of the pass before. */
static void run_predictor(excision *e, int begin, int end, bool blanks)
{
    const int cell = CELL * e->samples.sps;
    const double peak = 1 / e->gain;
    for (int n = begin; n < end; n++) {
        const cplx sample = z_scale(e->samples.values[n], e->gain), prediction = predict(e, n);
        e->errors[n] = z_norm(z_sub(sample, prediction));
        const bool is_click = blanks && e->errors[n] > e->limits[(n - begin) / cell];
        e->cleaned[n] = is_click ? prediction : sample;
        e->disturbance[n] =
            is_click && !e->keeps_clicks ? e->samples.values[n] : z_scale(prediction, peak);
    }
}

/* Sets each cell's limit by the loudest of itself and its neighbours, so that the edge of a burst
 * is no click. Returns whether any error is surely one. */
static bool set_limits(excision *e, int begin, int end)
{
    const int cell = CELL * e->samples.sps;
    double before = 0, own = robust_level(e->errors + begin, dfbe_min(cell, end - begin));
    bool found = false;
    for (int first = begin, i = 0; first < end; first += cell, i++) {
        const int next = dfbe_min(first + cell, end);
        const double after = next < end ? robust_level(e->errors + next, dfbe_min(cell, end - next))
                                        : 0,
                     level = greater(own, greater(before, after));
        e->limits[i] = CLICK * level;
        for (int n = first; n < next; n++)
            found |= e->errors[n] > SURE_CLICK * level;
        before = own;
        own = after;
    }
    return found;
}

static void excise_segment(excision *e, int begin, int end)
{
    fit_predictor(e, begin, end);
    run_predictor(e, begin, end, false);
    if (!set_limits(e, begin, end))
        return;
    for (int fit = 0; fit < CLEANING_FITS; fit++) {
        run_predictor(e, begin, end, true);
        set_limits(e, begin, end);
        fit_predictor(e, begin, end);
    }
    run_predictor(e, begin, end, true);
}

static void excise(excision *e)
{
    const int count = e->samples.count, sps = e->samples.sps;
    /* Clicks alone need no predictor, but they may hide a tone. */
    const bool coloured = is_coloured(e->samples, e->gain);
    e->order = 0;
    run_predictor(e, 0, count, false);
    if (!coloured) {
        set_limits(e, 0, count);
        run_predictor(e, 0, count, true);
        if (!is_coloured((dfbe_excerpt){e->cleaned, count, sps}, 1))
            return;
    }
    const int64_t segments = (count - 1) / (SEGMENT * sps) + 1;
    for (int64_t i = 0; i < segments; i++)
        excise_segment(e, (int)(count * i / segments), (int)(count * (i + 1) / segments));
}

bool dfbe_find_disturbance(dfbe_excerpt samples, bool keeps_clicks, cplx *disturbance)
{
    if (!samples.count)
        return true;
    const size_t count = (size_t)samples.count;
    excision *e = malloc(sizeof *e);
    cplx *cleaned = malloc(count * sizeof *cleaned);
    double *powers = malloc((count + count / CELL + 1) * sizeof *powers);
    const bool allocated = e && cleaned && powers;
    if (allocated) {
        e->samples = samples;
        e->gain = 1 / peak_of(samples);
        e->keeps_clicks = keeps_clicks;
        e->cleaned = cleaned;
        e->disturbance = disturbance;
        e->errors = powers;
        e->limits = powers + count;
        excise(e);
    }
    free(e);
    free(cleaned);
    free(powers);
    return allocated;
}
