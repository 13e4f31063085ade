/* Tests of prior LLRs. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "check.h"

enum { COUNT = 151 };

static int sent_bit(const test_link *link, size_t index)
{
    const size_t bits = bits_per_symbol(&link->config);
    return link->sent[index / bits] >> (bits - 1 - index % bits) & 1;
}

static void uses_priors(const test_link *link, void *priors)
{
    const dfbe_config *config = &link->config;
    const size_t bits = COUNT * bits_per_symbol(config);
    dfbe_output plain = output_create(config, COUNT), helped = output_create(config, COUNT);
    dfbe_input input = link->input;
    dfbe_error error;
    CHECK(!dfbe_equalize(config, &input, 1, 0, &plain, NULL));

    input.priors = priors;
    for (size_t i = 0; i < bits; i++)
        set_real(config, priors, i, sent_bit(link, i) ? -INFINITY : INFINITY);
    CHECK(!dfbe_equalize(config, &input, 1, 0, &helped, NULL));
    CHECK(memcmp(plain.indices, link->sent, COUNT * sizeof *link->sent));
    CHECK(!memcmp(helped.indices, link->sent, COUNT * sizeof *link->sent));

    /* The LLRs are extrinsic, so in this noise some of them contradict even certain priors. */
    int contrary = 0, infinite = 0;
    for (size_t i = 0; i < bits; i++) {
        const double llr = real_at(config, helped.llr, i);
        contrary += (sent_bit(link, i) ? -llr : llr) < 0;
        infinite += !isfinite(llr);
    }
    CHECK(contrary > 0);
    CHECK(infinite == 0);

    set_real(config, priors, 123, NAN);
    CHECK(dfbe_equalize(config, &input, 1, 0, &helped, &error) == DFBE_ERROR_VALUE);
    CHECK(strstr(error.message, "priors[123]"));
    output_destroy(&plain);
    output_destroy(&helped);
}

void uses_or_refuses_priors(dfbe_config config, point_set points)
{
    test_link link;
    link_create(&link, config, points, COUNT, 2);
    void *priors = calloc(COUNT * bits_per_symbol(&link.config), real_size(&config));
    dfbe_output output = output_create(&link.config, COUNT);
    dfbe_input input = link.input;
    dfbe_stream *stream;
    dfbe_error error;
    input.priors = priors;

    CHECK(!dfbe_stream_create(&link.config, &stream, NULL));
    CHECK(dfbe_stream_process(stream, &input, &output, &error) == DFBE_ERROR_ARGUMENT);
    CHECK(strstr(error.message, "priors"));
    dfbe_stream_destroy(stream);

    const char *method = config.method;
    if (!strcmp(method, "lmmse") || !strcmp(method, "ep") || !strcmp(method, "map")) {
        uses_priors(&link, priors);
    } else {
        CHECK(dfbe_equalize(&link.config, &input, 1, 0, &output, &error) == DFBE_ERROR_ARGUMENT);
        CHECK(strstr(error.message, "priors") && strstr(error.message, "lmmse"));
    }
    free(priors);
    output_destroy(&output);
    link_destroy(&link);
}
