/* Continues a stream with training from format version 1.
 *
 * That is the format of detect/state.c, followed by doubles in the machine's byte order:
 *
 *     8            symbols decided (up to the end of the training and the method's history), age,
 *                  age without silence, the carrier's phase and frequency in radians, and three
 *                  that are not needed
 *     3 a branch   its unit, and in that the noise variance and the taps' power
 *     2 (L - 1)    the last decisions
 *     a branch     36 variances, then for each tap 12 each of: the real and imaginary part of its
 *                  level, the same of its slope, and a score
 *
 * The twelve were Kalman filters of rising bandwidth, and the one with the least score was used.
 */
#include <string.h>

#include "../detect/stream.h"
#include "training.h"

enum { SCALARS = 8, PER_BRANCH = 3, FILTERS = 12, VARIANCES = 3 * FILTERS, PER_TAP = 5 * FILTERS };
enum { POSITION, AGE, PHASE_AT = 3, FREQUENCY };

/* The filters' bandwidths in radians a row are about this times 1.7 to the power of their number.
 * The best is some ten times the Doppler. */
#define NARROWEST 2.3e-4

static double item(const char *doubles, size_t index)
{
    double value;
    memcpy(&value, doubles + index * sizeof value, sizeof value);
    return value;
}

/* A tap's score was its own plus the mean of all. Returns the sum of the chosen filters' numbers.
 */
static int read_taps(const char *bank, size_t length, cplx *levels, cplx *slopes)
{
    double shared[FILTERS] = {0};
    int sum = 0;
    for (size_t l = 0; l < length; l++)
        for (size_t k = 0; k < FILTERS; k++)
            shared[k] += item(bank, VARIANCES + l * PER_TAP + 4 * FILTERS + k) / (double)length;
    for (size_t l = 0; l < length; l++) {
        const char *tap = bank + (VARIANCES + l * PER_TAP) * sizeof(double);
        size_t best = 0;
        for (size_t k = 1; k < FILTERS; k++)
            if (item(tap, 4 * FILTERS + k) + shared[k] <
                item(tap, 4 * FILTERS + best) + shared[best])
                best = k;
        double parts[4];
        for (size_t i = 0; i < 4; i++)
            parts[i] = bounded(item(tap, i * FILTERS + best), -LOUDEST, LOUDEST);
        levels[l] = z_make(parts[0], parts[1]);
        slopes[l] = z_make(parts[2], parts[3]);
        sum += (int)best;
    }
    return sum;
}

static void read_channel(dfbe_trained_stream *s, const char *tracker)
{
    dfbe_demodulator *d = &s->demodulator;
    dfbe_estimator *e = &d->estimator;
    const size_t length = (size_t)s->given_length, branches = (size_t)e->config.branches;
    const size_t recent = SCALARS + PER_BRANCH * branches, banks = recent + 2 * (length - 1);
    cplx *slopes = (cplx *)d->detector.taps; /* scratch between windows */
    dfbe_model *m = &d->snapshot.model;
    *m = (dfbe_model){.phase = remainder(item(tracker, PHASE_AT) / TWO_PI, 1),
                      .frequency = remainder(item(tracker, FREQUENCY) / TWO_PI, 1),
                      .age = bounded(item(tracker, AGE), 1, 1e6),
                      .length = (int)length,
                      .noise_rows = GROUP};
    int chosen = 0;
    for (size_t i = 0; i < branches; i++) {
        m->unit[i] = bounded(item(tracker, SCALARS + PER_BRANCH * i), 1 / MOST_UNIT, MOST_UNIT);
        m->noise[i] = m->reference[i] =
            bounded(item(tracker, SCALARS + PER_BRANCH * i + 1), 0, 1e12);
        const char *bank = tracker + (banks + i * (VARIANCES + length * PER_TAP)) * sizeof(double);
        chosen += read_taps(bank, length, d->snapshot.taps + i * length, slopes + i * length);
    }
    const double bandwidth = NARROWEST * pow(1.7, chosen / (double)(length * branches));
    m->doppler = greater(bandwidth / TWO_PI / 10, SLOWEST_DOPPLER);
    d->snapshot.rows = bounded(0.5 / bandwidth, GROUP, 2 * GROUP + 2 * (double)length);
    dfbe_snapshot_restore(&d->snapshot, slopes, e);
    for (size_t i = 0; i < 2 * (length - 1); i++)
        (e->soft.known - 2 * (length - 1))[i] =
            (float)bounded(item(tracker, recent + i), -LOUDEST, LOUDEST);
    e->foreign_before = false;
    d->stage = STAGE_TRACKING;
    d->has_snapshot = d->locked = d->lock.anchored = true;
    dfbe_trained_report(s);
}

/* Rows may lie at any address, so they are checked in the stream's scratch, a few at a time. */
static bool rows_are_in_range(dfbe_trained_stream *s, int field, const char *rows, size_t count)
{
    const size_t size = s->settings.row_size[field];
    for (size_t row = 0; row < count; row++)
        if (dfbe_check_field(&s->settings, field, memcpy(s->scaled, rows + row * size, size), 1,
                             NULL))
            return false;
    return true;
}

bool dfbe_trained_load_version_1(dfbe_trained_stream *s, const char *buffer, size_t size)
{
    const dfbe_engine *settings = &s->settings;
    const size_t length = (size_t)s->given_length, branches = (size_t)settings->config.branches;
    const size_t *row_size = settings->row_size, taps_size = length * row_size[FIELD_SAMPLES];
    dfbe_state_header h;
    if (size < sizeof h || !length || settings->config.pilots || settings->config.sps > 1)
        return false;
    memcpy(&h, buffer, sizeof h);
    const bool has_report = h.has_latest != 0, has_known = h.has_rows >> FIELD_KNOWN & 1;
    const size_t doubles = SCALARS + PER_BRANCH * branches + 2 * (length - 1) +
                           branches * (VARIANCES + length * PER_TAP);
    const size_t samples = sizeof h + (length - 1) * row_size[FIELD_KNOWN];
    const size_t report = samples + h.held * row_size[FIELD_SAMPLES];
    const size_t known = report + has_report * (taps_size + row_size[FIELD_NOISE]);
    const size_t tracker = known + has_known * (size_t)h.held * row_size[FIELD_KNOWN];
    if (h.real_size != settings->real_size || h.channel_length != length ||
        h.branches != branches || h.decided > h.held ||
        h.held - h.decided > dfbe_trained_latency(s) || h.held > size ||
        size != tracker + doubles * sizeof(double) ||
        !rows_are_in_range(s, FIELD_SAMPLES, buffer + samples, h.held) ||
        !rows_are_in_range(s, FIELD_KNOWN, buffer + known, has_known * (size_t)h.held))
        return false;
    for (size_t i = 0; i < doubles; i++)
        if (!isfinite(item(buffer + tracker, i)))
            return false;
    const double position = item(buffer + tracker, POSITION);
    if (position < 0)
        return false;

    dfbe_trained_reset(s);
    s->position = floor(lesser(position, (double)settings->config.training_count));
    if (position > 0)
        read_channel(s, buffer + tracker);
    if (has_report) {
        memcpy(s->taps, buffer + report, taps_size);
        memcpy(s->noise_var, buffer + report + taps_size, row_size[FIELD_NOISE]);
        if (!s->has_report) /* after a flush only those two were kept */
            s->estimates = (dfbe_estimates){.snr_db = NAN, .cfo = NAN, .clock_ppm = NAN};
        s->has_report = true;
    }
    for (size_t row = h.decided; row < h.held; row++) {
        double symbol[2];
        memcpy(symbol, buffer + known + has_known * row * row_size[FIELD_KNOWN],
               row_size[FIELD_KNOWN]);
        dfbe_trained_hold(s, buffer + samples + row * row_size[FIELD_SAMPLES],
                          has_known ? (char *)symbol : NULL, 1);
    }
    return true;
}
