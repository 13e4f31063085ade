/* Streams at several samples per symbol, whose clock is off. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "check.h"

#define PPM 700

/* The link's samples, with straight lines between them. */
static dfbe_input oversample(const test_link *link, double sps)
{
    const size_t width = 2 * (size_t)link->config.branches;
    const double step = (1 + PPM * 1e-6) / sps;
    const size_t count = (size_t)((double)(link->input.count - 1) / step);
    void *samples = malloc(count * width * real_size(&link->config));
    for (size_t n = 0; n < count; n++) {
        const size_t k = (size_t)((double)n * step);
        const double share = (double)n * step - (double)k;
        for (size_t i = 0; i < width; i++)
            set_real(&link->config, samples, n * width + i,
                     (1 - share) * real_at(&link->config, link->input.samples, k * width + i) +
                         share * real_at(&link->config, link->input.samples, (k + 1) * width + i));
    }
    return (dfbe_input){.size = sizeof(dfbe_input), .count = count, .samples = samples};
}

/* A new copy takes over after each result. Returns the number of symbols. */
static size_t stream_samples(const dfbe_config *config, dfbe_input all, size_t block,
                             const dfbe_output *output, dfbe_estimates *estimates)
{
    dfbe_stream *stream, *copy;
    size_t given = 0;
    CHECK(!dfbe_stream_create(config, &stream, NULL));
    for (size_t taken = 0; taken < all.count; taken += block) {
        dfbe_input input = all;
        input.count = block < all.count - taken ? block : all.count - taken;
        input.samples =
            (const char *)all.samples + taken * 2 * (size_t)config->branches * real_size(config);
        dfbe_output rest = output_from(config, *output, given);
        rest.capacity = dfbe_stream_process_count(stream, input.count);
        const long before = allocations;
        CHECK(!dfbe_stream_process(stream, &input, &rest, NULL));
        CHECK(allocations == before && dfbe_stream_written(stream) <= rest.capacity);
        given += dfbe_stream_written(stream);
        if (dfbe_stream_written(stream)) {
            CHECK(!dfbe_stream_copy(stream, &copy, NULL));
            dfbe_stream_destroy(copy ? stream : NULL);
            stream = copy ? copy : stream;
        }
    }
    dfbe_output rest = output_from(config, *output, given);
    rest.capacity = dfbe_stream_flush_count(stream, 0);
    CHECK(!dfbe_stream_flush(stream, 0, &rest, NULL));
    CHECK(dfbe_stream_written(stream) <= rest.capacity);
    CHECK(!dfbe_stream_estimates(stream, estimates, NULL));
    given += dfbe_stream_written(stream);
    dfbe_stream_destroy(stream);
    return given;
}

/* Every other call is on wild input. */
void training_takes_any_sample_rate(dfbe_config config, point_set points)
{
    enum { COUNT = 2200, ROOM = 2 * COUNT };
    static int calls;
    const bool wild = calls++ % 2;
    test_link link;
    link_create(&link, config, points, COUNT, 1e-3);
    link_train(&link);
    if (wild)
        link_make_wild(&link, (wild_kind)(calls / 2 % WILD_KINDS));
    dfbe_config asked = link.config;
    asked.sps = 2 + 4 * uniform();
    NOTE("sps=%g, wild %d", asked.sps, wild);
    dfbe_input input = oversample(&link, asked.sps);
    dfbe_output whole = output_create(&asked, ROOM), parts = output_create(&asked, ROOM);
    dfbe_estimates estimates = DFBE_ESTIMATES_INIT;
    const size_t count = stream_samples(&asked, input, input.count, &whole, &estimates);
    CHECK(count ==
          stream_samples(&asked, input, 1 + (size_t)(uniform() * 900), &parts, &estimates));
    whole.capacity = parts.capacity = count;
    CHECK(output_is_sound(&asked, &whole, count) && outputs_equal(&asked, &whole, &parts));
    CHECK(isfinite(estimates.clock_ppm));
    if (!wild) {
        int errors = 0;
        for (size_t k = 0; k < COUNT - 10; k++)
            errors += whole.indices[k] != link.sent[k];
        CHECK(errors < COUNT / 100 && fabs(estimates.clock_ppm - PPM) < PPM / 2);
    }

    dfbe_stream *stream;
    CHECK(!dfbe_stream_create(&asked, &stream, NULL));
    input.count = 1;
    input.known = link.input.known;
    CHECK(dfbe_stream_process(stream, &input, &whole, NULL) == DFBE_ERROR_ARGUMENT);
    dfbe_stream_destroy(stream);
    const double refused[] = {-1, 1.2, DFBE_MAX_SPS + 1, NAN};
    for (size_t i = 0; i < sizeof refused / sizeof *refused; i++) {
        asked.sps = refused[i];
        CHECK(dfbe_stream_create(&asked, &stream, NULL) == DFBE_ERROR_ARGUMENT && !stream);
    }
    free((void *)input.samples);
    output_destroy(&whole);
    output_destroy(&parts);
    link_destroy(&link);
}
