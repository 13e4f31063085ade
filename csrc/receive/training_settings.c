/* Checks the settings of a stream that learns its channel. */
#include <stdlib.h>
#include <string.h>

#include "../math/cholesky.h"
#include "training.h"

enum {
    /* Without a given length, echoes are looked for up to this many symbols out, or a quarter of
     * the training, which then still shows them well above its own sidelobes. */
    USUAL_BOUND = 64,
    LEAST_BOUND = 8,
    LATEST_START = 64
};

/* Whether least squares on the first `count` symbols would leave the taps with errors of less than
 * a thousand times the noise. */
static dfbe_status determines(const dfbe_engine *settings, int length, int count, bool *answer,
                              dfbe_error *error)
{
    cplx *matrix = calloc((size_t)(length * (length + 2) + count), sizeof *matrix);
    if (!matrix)
        return dfbe_fail(error, DFBE_ERROR_MEMORY, "no memory to check the training");
    cplx *vector = matrix + length * length, *symbols = vector + 2 * length;
    for (size_t n = 0; n < (size_t)count; n++)
        symbols[n] = z_scale(z_make(dfbe_real_at(settings, settings->config.training, 2 * n),
                                    dfbe_real_at(settings, settings->config.training, 2 * n + 1)),
                             1 / settings->alphabet.scale);
    for (int l = 0; l < length; l++)
        for (int n = 0; n < count; n++)
            matrix[l * length] = z_add(matrix[l * length], z_inner(symbols[n - l], symbols[n]));
    dfbe_complete_gram(matrix, length, symbols, symbols + count);
    double trace = dfbe_factor(matrix, length, 1e-9 * matrix[0].re + 1e-12) ? INFINITY : 0;
    for (int l = 0; l < length; l++) {
        for (int i = 0; i < length; i++)
            vector[i] = z_make(i == l, 0);
        trace += dfbe_solve_forward(matrix, length, vector);
    }
    free(matrix);
    *answer = trace < 1e3;
    return DFBE_OK;
}

/* Checks an array of symbols, and replaces it with the stream's own copy. */
static dfbe_status keep(dfbe_engine *settings, const char *name, const void **symbols, size_t count,
                        bool nan_is_data, dfbe_error *error)
{
    if (!count)
        return *symbols ? dfbe_fail(error, DFBE_ERROR_ARGUMENT, "%s has no symbols", name)
                        : DFBE_OK;
    if (!*symbols)
        return dfbe_fail(error, DFBE_ERROR_ARGUMENT, "%s is NULL", name);
    const double high = settings->limit[FIELD_KNOWN];
    const size_t bad =
        settings->target->find_outside(*symbols, 2 * count, -high, high, nan_is_data);
    if (bad < 2 * count)
        return dfbe_fail(error, DFBE_ERROR_VALUE, "%s[%zu] must be %s and at most %g in size", name,
                         bad / 2, nan_is_data ? "NaN, or finite" : "finite", high);
    void *copy = dfbe_allocate(settings, count, settings->row_size[FIELD_KNOWN]);
    if (!copy)
        return dfbe_fail(error, DFBE_ERROR_MEMORY, "no memory for the %s", name);
    *symbols = memcpy(copy, *symbols, count * settings->row_size[FIELD_KNOWN]);
    return DFBE_OK;
}

static int usual_bound(const dfbe_engine *settings)
{
    const int count = (int)dfbe_min_size(settings->config.training_count, 4 * USUAL_BOUND);
    const int bound = dfbe_max(dfbe_min(dfbe_max(count / 4, LEAST_BOUND), count / 2 - 1), 1);
    return dfbe_min(bound, USUAL_BOUND);
}

static dfbe_status choose_bound(dfbe_trained_stream *s, dfbe_error *error)
{
    dfbe_engine *settings = &s->settings;
    int *length = &settings->config.channel_length;
    for (*length = s->given_length ? s->given_length : usual_bound(settings);; *length /= 2) {
        const int used =
            (int)dfbe_min_size(settings->config.training_count, (size_t)dfbe_hop_for(*length));
        bool enough = false;
        const dfbe_status status = determines(settings, *length, used, &enough, error);
        if (status || enough)
            return status;
        if (s->given_length || *length == 1)
            return dfbe_fail(error, DFBE_ERROR_ARGUMENT,
                             "the first %d symbols of training do not determine %d taps: they need "
                             "a wide spectrum, and about the constellation's power",
                             used, *length);
    }
}

dfbe_status dfbe_trained_configure(dfbe_trained_stream *s, const dfbe_config *given,
                                   dfbe_error *error)
{
    dfbe_engine *settings = &s->settings;
    dfbe_config any_length = *given, *config = &settings->config;
    s->given_length = given->channel_length;
    any_length.channel_length = s->given_length ? s->given_length : 1;
    dfbe_status status = dfbe_engine_describe(settings, &any_length, error);
    if (status)
        return status;
    config->sps = config->sps != 0 ? config->sps : 1;
    if (!(config->doppler >= 0 && config->doppler <= DFBE_MAX_DOPPLER))
        return dfbe_fail(error, DFBE_ERROR_ARGUMENT,
                         "doppler is %g, but must be from 0 to %g cycles per symbol",
                         config->doppler, DFBE_MAX_DOPPLER);
    if (!(config->sps == 1 || (config->sps >= DFBE_MIN_SPS && config->sps <= DFBE_MAX_SPS)))
        return dfbe_fail(
            error, DFBE_ERROR_ARGUMENT,
            "sps is %g, but must be 1, or from %g to %d: resample the signal to such a rate first",
            config->sps, DFBE_MIN_SPS, DFBE_MAX_SPS);
    if (config->sps > 1 && PHASES * config->branches > DFBE_MAX_BRANCHES)
        return dfbe_fail(error, DFBE_ERROR_ARGUMENT,
                         "branches is %d, but with sps above 1 it counts antennas, of which there "
                         "may be %d: give the samples of one antenna as one flat array",
                         config->branches, DFBE_MAX_BRANCHES / PHASES);
    if (!config->training && !config->training_count && config->sps > 1)
        return dfbe_fail(error, DFBE_ERROR_ARGUMENT,
                         "sps above 1 needs training: with given taps, make the samples of each "
                         "symbol its branches");
    const size_t least = 2 * (size_t)config->channel_length + 2;
    if (config->training_count < least && s->given_length)
        return dfbe_fail(error, DFBE_ERROR_ARGUMENT,
                         "training has %zu symbols, but channel_length=%d needs at least %zu",
                         config->training_count, s->given_length, least);
    if (config->training_count < least)
        return dfbe_fail(error, DFBE_ERROR_ARGUMENT,
                         "training has %zu symbols, but needs at least %zu", config->training_count,
                         least);
    if ((status =
             keep(settings, "training", &config->training, config->training_count, false, error)) ||
        (status = keep(settings, "pilots", &config->pilots, config->pilot_count, true, error)))
        return status;
    if ((status = choose_bound(s, error)) || config->sps == 1)
        return status;
    /* The training may start as late again as the channel is long. */
    config->channel_length =
        dfbe_min(config->channel_length + dfbe_min(s->given_length, LATEST_START) + 2 * LEAD,
                 DFBE_MAX_CHANNEL_LENGTH);
    return DFBE_OK;
}
