/* The private contract between the portable code and the vector kernels.
 *
 * The portable code (stream.c, frames.c) cuts its input into jobs: runs of symbols with the
 * samples around them. The engine queues jobs and hands them to a method, one in each vector
 * lane. Every lane does the same arithmetic, so a job's result does not depend on its lane or
 * its neighbours, and therefore not on the caller's block sizes.
 *
 * A "row" is everything that belongs to one sample index: the sample and taps of each branch,
 * the noise variance, and what is known of the symbol sent at that index.
 */
#ifndef DFBE_ENGINE_H
#define DFBE_ENGINE_H

#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "../base/arena.h"
#include "../base/error.h"
#include "../math/integers.h"
#include "alphabet.h"
#include "prefetch.h"

#define DFBE_MAX_LANES 16

enum { FIELD_SAMPLES, FIELD_TAPS, FIELD_NOISE, FIELD_KNOWN, FIELD_COUNT };

/* One input array, seen as rows. */
typedef struct dfbe_field {
    const char *data;
    size_t step; /* bytes from row to row; 0 repeats one row */
} dfbe_field;

typedef struct dfbe_job {
    dfbe_field field[FIELD_COUNT]; /* row 0 belongs to the first symbol to decide */
    int before;                    /* rows that exist before row 0 */
    int rows;                      /* rows that the job may use from row 0 on */
    int readable;                  /* at least `rows`: those that are safe to load */
    int sent;                      /* of `rows`, those before the guard */
    int count;                     /* symbols to decide */
    bool first;                    /* row 0 starts a frame; otherwise the last job leads here */
    size_t output;                 /* position of the first symbol in the output arrays */
} dfbe_job;

/* How a method wants its jobs cut. */
typedef struct dfbe_plan {
    int history;   /* rows needed before a job's symbols */
    int segment;   /* symbols in a job; the last job of a frame may take `lookahead` more */
    int lookahead; /* rows needed after them; at least channel_length - 1 */
    bool anchored; /* jobs start at multiples of `segment`, because results depend on the cut */
} dfbe_plan;

typedef struct dfbe_engine dfbe_engine;

/* A method that CHECKS_LATE reads every row before it decides any, and stops if that sets
 * engine->refused. One that USES_TRELLIS has a cost exponential in the channel's length. */
enum { GIVES_LLR = 1, TAKES_PRIORS = 2, CHECKS_LATE = 4, USES_TRELLIS = 8 };

typedef struct dfbe_method {
    const char *name;
    /* Fills engine->plan and engine->work. Running out of memory is noted by dfbe_allocate. */
    dfbe_status (*prepare)(dfbe_engine *engine, dfbe_error *error);
    /* Decides engine->jobs and writes engine->output. */
    void (*run)(dfbe_engine *engine);
    unsigned features;
} dfbe_method;

/* The kernels as compiled for one instruction set and precision. */
typedef struct dfbe_target {
    int lanes;
    const dfbe_method *methods; /* ends with a NULL name */
    /* The index of the first value outside [low, high], or `count`. */
    size_t (*find_outside)(const void *values, size_t count, double low, double high,
                           bool nan_is_inside);
} dfbe_target;

struct dfbe_engine {
    dfbe_config config; /* with defaults filled in; owns what it points to */
    dfbe_alphabet alphabet;
    const dfbe_target *target;
    const dfbe_method *method;
    size_t frame_rows; /* the length of every frame, or 0 in a stream */
    size_t real_size;
    size_t row_size[FIELD_COUNT]; /* in bytes */
    dfbe_plan plan;
    void *work;     /* the method's scratch, which carries nothing from job to job */
    void *past;     /* the last channel_length - 1 decisions, complex, on the alphabet's scale */
    void *data_row; /* a row of FIELD_KNOWN that says "data" */

    dfbe_job jobs[DFBE_MAX_LANES];
    int job_count;
    dfbe_output output;
    const void *priors; /* laid out like output.llr, or NULL */

    dfbe_prefetch prefetch;
    double limit[FIELD_COUNT]; /* the largest value that each field may hold */
    /* Checking samples and per-sample taps as they are read saves a pass over them. A call that
     * is refused then must be undone, and its values checked on their own to say why. */
    bool checks_late, refused;

    dfbe_arena memory;
};

/* dispatch.c */
dfbe_status dfbe_find_target(const char **isa, dfbe_precision precision, const dfbe_target **target,
                             dfbe_error *error);

/* engine.c */
dfbe_status dfbe_engine_open(dfbe_engine *engine, const dfbe_config *config, size_t frame_rows,
                             dfbe_error *error);
/* Only checks the settings: such an engine can check arguments, but has no plan and cannot run. */
dfbe_status dfbe_engine_describe(dfbe_engine *engine, const dfbe_config *config, dfbe_error *error);

static inline void dfbe_engine_close(dfbe_engine *engine) { dfbe_arena_free(&engine->memory); }

/* Uninitialized, aligned for any vector, and freed with the engine. NULL if there is none. */
static inline void *dfbe_allocate(dfbe_engine *engine, size_t count, size_t size)
{
    return dfbe_arena_take(&engine->memory, count, size);
}

/* arguments.c */
dfbe_status dfbe_read_struct(void *to, size_t size, const void *from, const char *name,
                             dfbe_error *error);
void dfbe_set_limits(dfbe_engine *engine);
dfbe_status dfbe_check_field(const dfbe_engine *engine, int field, const void *data, size_t rows,
                             dfbe_error *error);
dfbe_status dfbe_read_input(const dfbe_engine *engine, const dfbe_input *input, size_t frames,
                            dfbe_field field[FIELD_COUNT], size_t frame_step[FIELD_COUNT],
                            dfbe_error *error);
dfbe_status dfbe_check_priors(const dfbe_engine *engine, size_t first, size_t symbols,
                              dfbe_error *error);
dfbe_status dfbe_read_priors(dfbe_engine *engine, const void *priors, size_t symbols,
                             dfbe_error *error);
dfbe_status dfbe_read_output(dfbe_engine *engine, const dfbe_output *output, size_t symbols,
                             dfbe_error *error);

/* schedule.c */
/* Rows being cut into jobs. */
typedef struct dfbe_cursor {
    size_t next;   /* the row of the first symbol without a job */
    size_t rows;   /* rows that exist */
    size_t output; /* where that symbol goes in the output arrays */
    bool first;    /* that symbol starts a frame */
    /* Points job->field at row `next`, with job->before and job->rows rows around it. */
    void (*locate)(void *source, size_t next, dfbe_job *job);
    void *source;
} dfbe_cursor;

size_t dfbe_decidable(const dfbe_plan *plan, size_t rows);
void dfbe_schedule(dfbe_engine *engine, dfbe_cursor *cursor);
void dfbe_schedule_end(dfbe_engine *engine, dfbe_cursor *cursor, size_t guard_rows);
void dfbe_run_jobs(dfbe_engine *engine);

enum { MOST_STATES = 1 << 16, MOST_TRANSITIONS = 1 << 20 };

static inline bool dfbe_trellis_fits(int points, int length)
{
    const double states = pow(points, length - 1);
    return states <= MOST_STATES && states * points <= MOST_TRANSITIONS;
}

static inline bool dfbe_has_training(const dfbe_config *config)
{
    return config->training || config->training_count || config->pilots || config->pilot_count ||
           config->doppler != 0 || (config->sps != 0 && config->sps != 1);
}

/* Whether the values of field f are left for the reader to check. */
static inline bool dfbe_is_checked_late(const dfbe_engine *engine, int f, dfbe_field field)
{
    return engine->checks_late && f <= FIELD_TAPS && field.step;
}

static inline dfbe_field dfbe_field_at(dfbe_field field, size_t row)
{
    field.data += row * field.step;
    return field;
}

#endif
