/* Saves and loads a stream that learns its channel.
 *
 * Every format starts with its version as a uint32 in the machine's byte order. Version 2 is
 * version 3 without sps, the rows before the window, the clock and what conditions the samples. The
 * items of base/archive.h follow, in the order in which `archive_stream` passes them: the settings
 * that must match, the rows held back, what the caller was last told, and the demodulator with its
 * estimator. All are inputs, decisions and estimates, never a kernel's intermediate result, so the
 * state moves between instruction sets.
 */
#include <string.h>

#include "../detect/stream.h"
#include "training.h"

enum { STATE_VERSION = 3 };

static void archive_report(dfbe_trained_stream *s, dfbe_archive *a)
{
    const dfbe_config *config = &s->settings.config;
    const bool floats = config->precision == DFBE_FLOAT;
    const size_t branches = (size_t)s->demodulator.estimator.config.branches;
    if (!dfbe_archive_flag(a, &s->has_report))
        return;
    dfbe_archive_int(a, &s->estimates.locked, 0, 1);
    dfbe_archive_array(a, &s->estimates.snr_db, false, 1, 1e3, true);
    dfbe_archive_array(a, &s->estimates.cfo, false, 1, 1, true);
    if (a->version >= 3)
        dfbe_archive_array(a, &s->estimates.clock_ppm, false, 1, 1e4, true);
    else if (a->mode == READING)
        s->estimates.clock_ppm = 0 * s->estimates.cfo; /* NaN if that is */
    dfbe_archive_array(a, s->taps, floats, 2 * branches * (size_t)config->channel_length,
                       floats ? 3.1e38 : 1e308, false);
    dfbe_archive_array(a, s->noise_var, floats, branches, floats ? 3.1e38 : 1e308, false);
}

static void archive_stream(dfbe_trained_stream *s, dfbe_archive *a)
{
    const dfbe_engine *settings = &s->settings;
    const dfbe_config *config = &settings->config;
    const bool floats = config->precision == DFBE_FLOAT;
    dfbe_archive_setting(a, (double)settings->real_size);
    dfbe_archive_setting(a, config->channel_length);
    dfbe_archive_setting(a, config->branches);
    dfbe_archive_setting(a, (double)config->training_count);
    dfbe_archive_setting(a, (double)config->pilot_count);
    if (a->version >= 3)
        dfbe_archive_setting(a, config->sps);
    else
        a->damaged |= config->sps != 1;
    const double position = dfbe_archive_real(
        a, &s->position, 0, (double)(config->training_count + config->pilot_count));
    int held;
    const int samples = dfbe_buffer_archive(&s->buffer, &held, a);
    held *= config->sps == 1;
    if (a->mode == READING)
        s->held = held;
    const int known = dfbe_archive_int(a, &s->known_end, 0, held);
    a->damaged |= position != floor(position);
    /* The limits are those of a call, but for their rounding to the caller's precision. */
    dfbe_archive_array(a, s->buffer.samples, floats, 2 * (size_t)(samples * config->branches),
                       1.001 * settings->limit[FIELD_SAMPLES], false);
    dfbe_archive_array(a, s->known, floats, 2 * (size_t)known, 1.001 * settings->limit[FIELD_KNOWN],
                       true);
    archive_report(s, a);
    dfbe_demodulator_archive(&s->demodulator, a);
}

size_t dfbe_trained_save(const dfbe_trained_stream *stream, void *buffer, size_t capacity)
{
    dfbe_trained_stream *s = (dfbe_trained_stream *)stream; /* only reading a state changes it */
    const uint32_t version = STATE_VERSION;
    dfbe_archive a = {.mode = MEASURING, .used = sizeof version, .version = STATE_VERSION};
    archive_stream(s, &a);
    if (a.used <= capacity) {
        memcpy(buffer, &version, sizeof version);
        archive_stream(
            s, &(dfbe_archive){WRITING, buffer, capacity, sizeof version, false, STATE_VERSION});
    }
    return a.used;
}

static bool load_archive(dfbe_trained_stream *s, const void *buffer, size_t size, int version)
{
    dfbe_archive a = {CHECKING, (unsigned char *)buffer, size, sizeof(uint32_t), false, version};
    archive_stream(s, &a);
    if (a.damaged || a.used != size)
        return false;
    dfbe_trained_reset(s);
    archive_stream(s, &(dfbe_archive){READING, a.bytes, size, sizeof(uint32_t), false, version});
    return true;
}

dfbe_status dfbe_trained_load(dfbe_trained_stream *s, const void *buffer, size_t size,
                              dfbe_error *error)
{
    uint32_t version;
    const dfbe_status status = dfbe_read_version(buffer, size, STATE_VERSION, &version, error);
    if (status)
        return status;
    if (version == 1 ? dfbe_trained_load_version_1(s, buffer, size)
                     : load_archive(s, buffer, size, (int)version))
        return DFBE_OK;
    return dfbe_refuse_state(error);
}
