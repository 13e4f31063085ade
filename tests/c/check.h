/* What the C tests share: a failure counter, random links and a watched allocator. */
#ifndef CHECK_H
#define CHECK_H

#include <stdbool.h>
#include <stdio.h>

#include "dfbe.h"

#define TURN 6.283185307179586 /* in radians */

extern int failures;
extern char context[128], detail[128]; /* printed with a failure */

/* Sets the detail, for the rest of a test. */
#define NOTE(...) snprintf(detail, sizeof detail, __VA_ARGS__)

#define CHECK(condition)                                                                           \
    ((condition) ? (void)0                                                                         \
                 : (void)(failures++, printf("%s:%d: %s [%s] %s\n", __FILE__, __LINE__,            \
                                             #condition, context, detail)))

extern long allocations;        /* calls of malloc and calloc so far */
extern long failing_allocation; /* the value of `allocations` at which one fails, or -1 */

double uniform(void);
size_t real_size(const dfbe_config *config);
double real_at(const dfbe_config *config, const void *array, size_t index);
void set_real(const dfbe_config *config, void *array, size_t index, double value);
size_t bits_per_symbol(const dfbe_config *config);

/* Random symbols after a drifting channel, with every input given per sample. Each array is
 * allocated to its exact size, so that AddressSanitizer sees any step outside it. */
typedef struct test_link {
    dfbe_config config;
    double points[2 * 16];
    dfbe_input input;
    int32_t *sent;
    bool hides_known; /* from its slices */
} test_link;

typedef enum { QPSK, PSK8, QAM16, IRREGULAR, POINT_SETS } point_set;

void link_create(test_link *link, dfbe_config config, point_set points, size_t count, double noise);
void link_destroy(test_link *link); /* with its training and its pilots */
dfbe_input link_slice(const test_link *link, size_t first, size_t count);
/* Changes the samples as if symbol k had been greater by this much. */
void link_add_symbol(test_link *link, size_t k, double re, double im);
/* Turns the samples and the taps by a carrier offset, in cycles per symbol. */
void link_add_offset(test_link *link, double cfo);
/* Replaces the samples from `first` to `end` with `level` times them, plus noise of this power. */
void link_disturb(test_link *link, size_t first, size_t end, double level, double noise);
void put_point(const test_link *link, void *array, size_t index, int32_t point);

/* What a receiver must survive, though it need not understand it. */
typedef enum {
    ALL_ZEROS,
    LATE_START,
    SILENT_GAP,
    CLICKS,
    STEP_UP,
    STEP_DOWN,
    MANY_STEPS,
    FAINT,
    LOUD,
    PURE_NOISE,
    NOISY_GAP,
    CONSTANT,
    DEAD_BRANCH,
    WRONG_PILOTS,
    WILD_KINDS
} wild_kind;

void link_make_wild(test_link *link, wild_kind kind);

dfbe_output output_create(const dfbe_config *config, size_t capacity);
dfbe_output output_from(const dfbe_config *config, dfbe_output output, size_t first);
bool outputs_equal(const dfbe_config *config, const dfbe_output *a, const dfbe_output *b);
/* The same decisions, and the rest within `tolerance`, relative to its usual size. */
bool outputs_agree(const dfbe_config *config, const dfbe_output *a, const dfbe_output *b,
                   double tolerance);
/* Whether the first `count` results are finite, and their indices those of points. */
bool output_is_sound(const dfbe_config *config, const dfbe_output *output, size_t count);
bool all_finite(const dfbe_config *config, const void *reals, size_t count);
void output_destroy(dfbe_output *output);

/* Streams the link in random blocks of up to `largest`, watching allocations and latency. */
void stream_link(const test_link *link, int guard, size_t largest, const dfbe_output *output);
/* Creates a stream, after checking that a failure of each of its allocations is reported. */
dfbe_stream *create_despite_failures(const dfbe_config *config);

/* burst.c */
void demodulates_bursts(dfbe_config config, point_set points);
void bursts_survive_failed_allocations(dfbe_config config, point_set points);
void bursts_survive_missing_samples(dfbe_config config, point_set points);
void bursts_survive_wild_input(dfbe_config config, point_set points);

/* priors.c */
void uses_or_refuses_priors(dfbe_config config, point_set points);

/* training.c */
/* Makes the link's first symbols its training. */
void link_train(test_link *link);
/* Makes the link send pilots after its training, in the place of its known symbols. */
void link_add_pilots(test_link *link);
void training_ignores_blocks(dfbe_config config, point_set points);
void training_follows_the_channel(dfbe_config config, point_set points);
void training_agrees_with_scalar(dfbe_config config, point_set points);
void training_refuses_bad_calls(dfbe_config config, point_set points);
void training_survives_failed_allocations(dfbe_config config, point_set points);
void training_reports_its_estimates(dfbe_config config, point_set points);
void training_loses_and_regains_lock(dfbe_config config, point_set points);
void training_takes_the_released_config(dfbe_config config, point_set points);

/* training_faults.c */
void training_survives_wild_input(dfbe_config config, point_set points);
void training_survives_damaged_states(dfbe_config config, point_set points);

/* sample_rates.c */
void training_takes_any_sample_rate(dfbe_config config, point_set points);

#endif
