/* Tests of the C library through its public header, and the binding's way into a stream, for every
 * method and instruction set. With --quick, for emulators, only the fastest instruction set is
 * checked, on fewer cases. */
#include "check.h"

#include <fenv.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "../../csrc/fresh.h"

/* Streams the link in random blocks, moving to a copy of the stream halfway. */
void stream_link(const test_link *link, int guard, size_t largest, const dfbe_output *output)
{
    const dfbe_config *config = &link->config;
    dfbe_stream *stream, *copy = NULL;
    size_t taken = 0, given = 0;
    CHECK(!dfbe_stream_create(config, &stream, NULL));
    while (taken < link->input.count) {
        size_t count = (size_t)(uniform() * (double)(largest + 1));
        count = count < link->input.count - taken ? count : link->input.count - taken;
        const dfbe_input input = link_slice(link, taken, count);
        const dfbe_output rest = output_from(config, *output, given);
        const long before = allocations;
        given += dfbe_stream_process_count(stream, count);
        taken += count;
        CHECK(!(count % 2 ? dfbe_stream_process : dfbe_stream_process_fresh)(stream, &input, &rest,
                                                                             NULL));
        CHECK(allocations == before);
        CHECK(taken - given <= dfbe_stream_latency(stream));
        if (!copy && 2 * taken > link->input.count) {
            CHECK(!dfbe_stream_copy(stream, &copy, NULL));
            dfbe_stream_destroy(stream);
            stream = copy;
        }
    }
    const dfbe_output rest = output_from(config, *output, given);
    const long before = allocations;
    CHECK(dfbe_stream_flush_count(stream, guard) == rest.capacity);
    CHECK(!dfbe_stream_flush(stream, guard, &rest, NULL));
    CHECK(allocations == before);
    dfbe_stream_destroy(stream);
}

/* In heavy noise, so that the searches and the joins between lanes have work to do. */
static void blocks_do_not_matter(dfbe_config config, point_set points)
{
    test_link link;
    const int guard = uniform() < 0.5;
    const size_t symbols = (size_t)(uniform() * uniform() * 2500);
    link_create(&link, config, points, symbols + (size_t)(guard * (config.channel_length - 1)),
                0.2);
    dfbe_output small = output_create(&link.config, symbols);
    dfbe_output large = output_create(&link.config, symbols);
    stream_link(&link, guard, 40, &small);
    stream_link(&link, guard, 3000, &large);
    CHECK(outputs_equal(&link.config, &small, &large));
    output_destroy(&small);
    output_destroy(&large);
    link_destroy(&link);
}

static void agrees_with_scalar(dfbe_config config, point_set points)
{
    enum { FRAMES = 3, COUNT = 211 };
    test_link link;
    link_create(&link, config, points, COUNT, 1e-3);
    dfbe_output vector = output_create(&link.config, COUNT),
                scalar = output_create(&link.config, COUNT);
    CHECK(!dfbe_equalize(&link.config, &link.input, 1, 0, &vector, NULL));
    link.config.isa = "scalar";
    CHECK(!dfbe_equalize(&link.config, &link.input, 1, 0, &scalar, NULL));

    CHECK(!memcmp(vector.indices, link.sent, COUNT * sizeof *link.sent));
    const double tolerance = config.precision == DFBE_FLOAT ? 2e-3 : 1e-9;
    CHECK(outputs_agree(&link.config, &vector, &scalar, tolerance));

    /* The same samples as a batch of short frames, each of which must equal itself alone. */
    link.config.isa = config.isa;
    dfbe_input input = link_slice(&link, 0, COUNT / FRAMES);
    input.per_frame = DFBE_TAPS | DFBE_NOISE_VAR | DFBE_KNOWN;
    vector.capacity = FRAMES * input.count;
    CHECK(!dfbe_equalize(&link.config, &input, FRAMES, 0, &vector, NULL));
    for (size_t frame = 0; frame < FRAMES; frame++) {
        const dfbe_input one = link_slice(&link, frame * input.count, input.count);
        const dfbe_output part = output_from(&link.config, scalar, frame * input.count);
        CHECK(!dfbe_equalize(&link.config, &one, 1, 0, &part, NULL));
    }
    CHECK(outputs_equal(&link.config, &vector, &scalar));
    output_destroy(&vector);
    output_destroy(&scalar);
    link_destroy(&link);
}

dfbe_stream *create_despite_failures(const dfbe_config *config)
{
    dfbe_stream *stream;
    dfbe_status status;
    long failed = 0;
    do {
        failing_allocation = allocations + failed++;
        status = dfbe_stream_create(config, &stream, NULL);
        CHECK(status == (allocations > failing_allocation ? DFBE_ERROR_MEMORY : DFBE_OK));
    } while (status == DFBE_ERROR_MEMORY);
    failing_allocation = -1;
    CHECK(failed > 1);
    return stream;
}

static void survives_failed_allocations(dfbe_config config, point_set points)
{
    test_link link;
    link_create(&link, config, points, 1, 0.1);
    dfbe_stream_destroy(create_despite_failures(&link.config));
    link_destroy(&link);
}

static void refuses_bad_calls(dfbe_config config, point_set points)
{
    enum { COUNT = 700 };
    test_link link;
    link_create(&link, config, points, COUNT, 0.1);
    dfbe_output output = output_create(&link.config, 2 * COUNT);
    dfbe_stream *stream, *other;
    dfbe_error error;
    CHECK(!dfbe_stream_create(&link.config, &stream, NULL));

    dfbe_input input = link.input;
    input.taps = NULL;
    CHECK(dfbe_stream_process(stream, &input, &output, &error) == DFBE_ERROR_ARGUMENT);
    CHECK(strstr(error.message, "taps"));
    input.size = 0;
    CHECK(dfbe_stream_process(stream, &input, &output, &error) == DFBE_ERROR_ARGUMENT);
    CHECK(strstr(error.message, "input.size"));
    const dfbe_output tiny = output_from(&link.config, output, 2 * COUNT - 1);
    CHECK(dfbe_stream_process(stream, &link.input, &tiny, NULL) == DFBE_ERROR_ARGUMENT);

    /* The caller's rounding mode and denormals are as they were after a call. */
    volatile float denormal = 1e-40f;
    fesetround(FE_UPWARD);
    CHECK(!dfbe_stream_process(stream, &link.input, &output, NULL));
    CHECK(fegetround() == FE_UPWARD && denormal * 2 > 0);
    fesetround(FE_TONEAREST);

    const size_t size = dfbe_stream_save(stream, NULL, 0);
    char *before = malloc(size), *after = malloc(size);
    dfbe_stream_save(stream, before, size);
    memset((void *)link_slice(&link, 123, 1).samples, 0xff, real_size(&config));
    CHECK(dfbe_stream_process(stream, &link.input, &output, &error) == DFBE_ERROR_VALUE);
    CHECK(strstr(error.message, "samples[123]"));
    CHECK(dfbe_stream_process_fresh(stream, &link.input, &output, NULL) == DFBE_ERROR_VALUE);
    CHECK(dfbe_stream_load(stream, before, size - 1, NULL) == DFBE_ERROR_ARGUMENT);
    CHECK(dfbe_stream_save(stream, after, size) == size && !memcmp(before, after, size));

    link.config.channel_length++;
    CHECK(!dfbe_stream_create(&link.config, &other, NULL));
    CHECK(dfbe_stream_load(other, before, size, NULL) == DFBE_ERROR_ARGUMENT);
    dfbe_stream_destroy(other);
    link.config.channel_length = DFBE_MAX_CHANNEL_LENGTH + 1;
    CHECK(dfbe_stream_create(&link.config, &other, &error) == DFBE_ERROR_ARGUMENT && !other);
    CHECK(strstr(error.message, "channel_length"));

    free(before);
    free(after);
    dfbe_stream_destroy(stream);
    output_destroy(&output);
    link_destroy(&link);
}

static int passed, failed;

static void run(void (*test)(dfbe_config, point_set), dfbe_config config, point_set points)
{
    const int before = failures;
    snprintf(context, sizeof context, "%s, %s, precision %d, L=%d, %d branches, points %d",
             config.method, config.isa, (int)config.precision, config.channel_length,
             config.branches, (int)points);
    detail[0] = '\0';
    test(config, points);
    *(failures == before ? &passed : &failed) += 1;
}

static void run_all(dfbe_config config, bool quick)
{
    static const struct {
        int length, branches;
        point_set points;
    } cases[] = {{1, 1, PSK8}, {2, 1, QAM16},     {3, 1, PSK8}, {3, 3, QAM16},
                 {5, 1, QPSK}, {4, 2, IRREGULAR}, {7, 1, QPSK}};
    static size_t turn; /* the cases take turns at the slowest test */
    turn++;
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        config.channel_length = cases[i].length;
        config.branches = cases[i].branches;
        if (!strcmp(config.method, "map")) /* whose trellis is slow to walk */
            config.channel_length = cases[i].length / 2 + 1;
        run(agrees_with_scalar, config, cases[i].points);
        if (quick)
            continue;
        run(blocks_do_not_matter, config, cases[i].points);
        if (i == turn % (sizeof cases / sizeof *cases))
            run(training_ignores_blocks, config, cases[i].points);
        run(training_follows_the_channel, config, cases[i].points);
    }
    config.channel_length = 3;
    run(training_agrees_with_scalar, config, PSK8);
    run(refuses_bad_calls, config, QPSK);
    run(uses_or_refuses_priors, config, QPSK);
    if (quick) {
        run(blocks_do_not_matter, config, PSK8);
        return;
    }
    run(survives_failed_allocations, config, QPSK);
    run(uses_or_refuses_priors, config, PSK8);
    run(training_refuses_bad_calls, config, QPSK);
}

/* The estimator is the same for all methods, so these take the default one. */
static void run_estimator(dfbe_config config, bool quick)
{
    config.method = "beam";
    config.channel_length = 3;
    for (config.branches = 1; config.branches <= (quick ? 1 : 4); config.branches *= 2) {
        const point_set points = config.branches == 2 ? QAM16 : QPSK;
        config.precision = config.branches == 2 ? DFBE_DOUBLE : DFBE_FLOAT;
        run(training_reports_its_estimates, config, points);
        run(training_loses_and_regains_lock, config, points);
        run(demodulates_bursts, config, points);
        run(training_takes_any_sample_rate, config, points);
        /* Two instruction sets are enough for every kind to have its turn. */
        for (int i = 0; i < (WILD_KINDS + 5) / 6; i++) {
            run(training_survives_wild_input, config, points);
            run(bursts_survive_wild_input, config, points);
        }
    }
}

/* What does not depend on the instruction set. */
static void run_once(bool quick)
{
    dfbe_config config = {.size = sizeof config,
                          .channel_length = 2,
                          .method = "dfe",
                          .isa = dfbe_isa_name(0),
                          .branches = 2};
    run(demodulates_bursts, config, PSK8);
    run(bursts_survive_missing_samples, config, PSK8);
    run(training_takes_the_released_config, config, QPSK);
    if (quick)
        return;
    run(bursts_survive_failed_allocations, config, PSK8);
    run(training_survives_failed_allocations, config, QPSK);
    config.branches = 1;
    for (int m = 0; (config.method = dfbe_method_name(m)) != NULL; m++)
        run(training_survives_wild_input, config, QPSK);
    config.method = "beam";
    run(training_survives_damaged_states, config, QPSK);
}

static bool is_emulated(const char *isa)
{
#ifdef DFBE_EMULATE_AVX512
    return !strcmp(isa, "avx512");
#else
    (void)isa;
    return false;
#endif
}

int main(int argc, char **argv)
{
    const bool quick = argc == 2 && !strcmp(argv[1], "--quick");
    if (argc > 1 && !quick) {
        fprintf(stderr, "usage: %s [--quick]\n", argv[0]);
        return 2;
    }
    setvbuf(stdout, NULL, _IOLBF, BUFSIZ); /* so that an assertion loses no earlier failure */
    dfbe_config config = DFBE_CONFIG_INIT;
    for (int i = 0; (config.isa = dfbe_isa_name(i)) != NULL; i++) {
        printf("checking %s%s\n", config.isa, is_emulated(config.isa) ? ", emulated" : "");
        for (int m = 0; (config.method = dfbe_method_name(m)) != NULL; m++)
            for (int precision = DFBE_FLOAT; precision <= DFBE_DOUBLE; precision++) {
                config.precision = (dfbe_precision)precision;
                run_all(config, quick || is_emulated(config.isa));
            }
        run_estimator(config, quick || is_emulated(config.isa));
        if (quick)
            break;
    }
    run_once(quick);
    printf("C: %d passed, %d failed\n", passed, failed);
    return failed || !passed;
}
