/* The tracking method: its memory, and the loop over periods. */
#include "tracker.h"

#include <string.h>

static void put_real(const dfbe_tracker *t, void *array, int index, double value)
{
    if (t->detector.config.precision == DFBE_FLOAT)
        ((float *)array)[index] = (float)lesser(greater(value, -3e38), 3e38);
    else
        ((double *)array)[index] = value;
}

static void *allocate_zeros(dfbe_engine *engine, size_t count, size_t size)
{
    void *memory = dfbe_allocate(engine, count, size);
    return memory ? memset(memory, 0, count * size) : NULL;
}

static void allocate_state(dfbe_tracker *t, dfbe_engine *engine)
{
    const size_t length = (size_t)t->length, branches = (size_t)t->branches;
    const size_t recent = sizeof(course) + branches * sizeof(branch_state);
    const size_t banks = recent + (length - 1) * sizeof(cplx);
    t->bank_size = sizeof(dfbe_bank) + length * sizeof(tap_filters);
    t->state_size = banks + branches * t->bank_size;
    if (!(t->state = allocate_zeros(engine, 1, t->state_size)))
        return;
    t->course = (course *)t->state;
    t->branch = (branch_state *)(t->course + 1);
    t->period.recent = (cplx *)(t->state + recent);
    t->banks = t->state + banks;
}

static void allocate_scratch(dfbe_tracker *t, dfbe_engine *engine)
{
    const dfbe_plan *plan = &engine->plan;
    const size_t length = (size_t)t->length, taps = length * (size_t)t->branches;
    const size_t rows = (size_t)(plan->history + plan->segment + plan->lookahead);
    const size_t longest = (size_t)t->longest, *row_size = engine->row_size;
    dfbe_period *p = &t->period;
    p->level = dfbe_allocate(engine, taps, sizeof(cplx));
    p->slope = dfbe_allocate(engine, taps, sizeof(cplx));
    p->gradient = dfbe_allocate(engine, taps, sizeof(cplx));
    p->gram = dfbe_allocate(engine, length * length, sizeof(cplx));
    p->samples = allocate_zeros(engine, rows + PERIOD_PADDING, row_size[FIELD_SAMPLES]);
    p->taps = allocate_zeros(engine, rows + PERIOD_PADDING, row_size[FIELD_TAPS]);
    p->plane_size = ((rows + 2 * taps) / PERIOD_PADDING + 2) * PERIOD_PADDING;
    p->planes = allocate_zeros(engine, PERIOD_PLANES * p->plane_size, engine->real_size);
    t->fit.symbols = dfbe_allocate(engine, longest + length, sizeof(cplx));
    t->fit.samples = dfbe_allocate(engine, longest * (size_t)t->branches, sizeof(cplx));
    t->fit.turned = dfbe_allocate(engine, longest, sizeof(cplx));
    t->fit.taps = dfbe_allocate(engine, taps, sizeof(cplx));
    t->chosen = dfbe_allocate(engine, taps, sizeof *t->chosen);
    t->matrix = dfbe_allocate(engine, length * length, sizeof(cplx));
    t->vector = dfbe_allocate(engine, length, sizeof(cplx));
    t->known = dfbe_allocate(engine, rows, row_size[FIELD_KNOWN]);
    t->decided = dfbe_allocate(engine, longest, row_size[FIELD_KNOWN]);
    t->noise = dfbe_allocate(engine, 1, row_size[FIELD_NOISE]);
}

/* Checks the training, and makes the engine its owner. */
static dfbe_status keep_training(dfbe_tracker *t, dfbe_engine *engine, dfbe_error *error)
{
    dfbe_config *config = &engine->config;
    const size_t count = config->training_count, least = 2 * (size_t)t->length + 2;
    if (count < least)
        return dfbe_fail(error, DFBE_ERROR_ARGUMENT,
                         "training has %zu symbols, but channel_length=%d needs at least %zu",
                         count, t->length, least);
    if (!config->training)
        return dfbe_fail(error, DFBE_ERROR_ARGUMENT, "training is NULL");
    const double high = engine->limit[FIELD_KNOWN];
    const size_t bad =
        engine->target->find_outside(config->training, 2 * count, -high, high, false);
    if (bad < 2 * count)
        return dfbe_fail(error, DFBE_ERROR_VALUE,
                         "training[%zu] must be finite and at most %g in size", bad / 2, high);
    void *copy = dfbe_allocate(engine, count, engine->row_size[FIELD_KNOWN]);
    if (engine->out_of_memory)
        return DFBE_OK;
    config->training = memcpy(copy, config->training, count * engine->row_size[FIELD_KNOWN]);
    const int used = (int)dfbe_min_size(count, (size_t)t->longest);
    if (!dfbe_acquire_design(t, copy, used, true))
        return dfbe_fail(error, DFBE_ERROR_ARGUMENT,
                         "the first %d symbols of training do not determine %d taps: they need "
                         "a wide spectrum, and about the constellation's power",
                         used, t->length);
    return DFBE_OK;
}

static dfbe_status tracker_prepare(dfbe_engine *engine, dfbe_error *error)
{
    dfbe_tracker *t = allocate_zeros(engine, 1, sizeof *t);
    if (!t)
        return DFBE_OK;
    dfbe_config config = engine->config;
    config.training = NULL;
    config.training_count = 0;
    const dfbe_status status = dfbe_engine_open(&t->detector, &config, 0, error);
    if (status)
        return status;
    engine->tracker = t;
    t->detector.past = engine->past; /* which the stream saves and clears */
    t->length = config.channel_length;
    t->branches = config.branches;
    for (t->shortest = 16; t->shortest < t->length;)
        t->shortest *= 2;
    t->longest = dfbe_max(256, 4 * t->shortest);
    const dfbe_plan *plan = &t->detector.plan;
    engine->plan = (dfbe_plan){plan->history, t->longest,
                               dfbe_max(plan->lookahead, retraining_rows(t->length)), true};
    allocate_state(t, engine);
    allocate_scratch(t, engine);
    return keep_training(t, engine, error);
}

/* The known symbols of a job, with the training laid over them while it lasts. */
static dfbe_field known_symbols(const dfbe_engine *engine, const dfbe_job *job)
{
    const dfbe_tracker *t = engine->tracker;
    const dfbe_field given = job->field[FIELD_KNOWN];
    const size_t size = engine->row_size[FIELD_KNOWN], position = (size_t)t->course->position;
    const size_t count = engine->config.training_count;
    if (position >= count + (size_t)job->before)
        return given;
    char *to = t->known;
    for (ptrdiff_t n = -job->before; n < job->rows; n++, to += size) {
        const size_t index = position + (size_t)n;
        memcpy(to,
               index < count ? (const char *)engine->config.training + index * size
                             : given.data + n * (ptrdiff_t)given.step,
               size);
    }
    return (dfbe_field){t->known + (size_t)job->before * size, size};
}

static void *skip(void *array, size_t bytes) { return array ? (char *)array + bytes : NULL; }

/* The caller's arrays from symbol `first` on. */
static dfbe_output output_from(const dfbe_engine *engine, size_t first)
{
    dfbe_output output = engine->output;
    output.symbols = skip(output.symbols, first * 2 * engine->real_size);
    output.indices = skip(output.indices, first * sizeof *output.indices);
    output.bits = skip(output.bits, first * (size_t)engine->alphabet.bits);
    output.soft = skip(output.soft, first * 2 * engine->real_size);
    output.sinr = skip(output.sinr, first * engine->real_size);
    output.llr = skip(output.llr, first * (size_t)engine->alphabet.bits * engine->real_size);
    return output;
}

/* Fills in the fields that the tracker supplies, for jobs of `share` symbols. Returns whether the
 * taps change so little that they have one row for each job, which is faster to read. */
static bool predict(const dfbe_engine *engine, int share, dfbe_field field[FIELD_COUNT])
{
    dfbe_tracker *t = engine->tracker;
    dfbe_period *p = &t->period;
    const dfbe_plan *plan = &t->detector.plan;
    const size_t *row_size = engine->row_size;
    const bool steady = dfbe_follow_is_steady(t, share + plan->lookahead / 2);
    p->tap_first = steady ? (share + t->length) / 2 : -p->before;
    p->tap_spacing = steady ? share : 1;
    p->tap_count = steady ? (p->count + share - 1) / share : p->before + p->rows;
    engine->target->predict_period(engine, p);
    for (int b = 0; b < t->branches; b++)
        put_real(t, t->noise, b, t->branch[b].noise);
    const dfbe_field samples = {p->samples, row_size[FIELD_SAMPLES]};
    const dfbe_field taps = {p->taps, row_size[FIELD_TAPS]};
    field[FIELD_SAMPLES] = dfbe_field_at(samples, (size_t)p->before);
    field[FIELD_TAPS] = dfbe_field_at(taps, steady ? 0 : (size_t)p->before);
    field[FIELD_NOISE] = (dfbe_field){t->noise, 0};
    return steady;
}

/* Decides the period, which starts the `rest` of a job, as jobs that fill the lanes. */
static void decide(const dfbe_engine *engine, const dfbe_job *rest)
{
    dfbe_tracker *t = engine->tracker;
    dfbe_engine *detector = &t->detector;
    dfbe_period *p = &t->period;
    const dfbe_plan *plan = &detector->plan;
    const int lanes = engine->target->lanes;
    const int share =
        dfbe_min(dfbe_max((p->count + lanes - 1) / lanes, t->shortest / 2), plan->segment);
    dfbe_field field[FIELD_COUNT];
    memcpy(field, rest->field, sizeof field);
    const bool steady = predict(engine, share, field);
    detector->output = output_from(engine, rest->output);
    if (!detector->output.symbols)
        detector->output.symbols = t->decided;
    p->decided = detector->output.symbols;

    for (int first = 0; first < p->count; first += share) {
        dfbe_job *job = &detector->jobs[detector->job_count++];
        *job = (dfbe_job){.before = dfbe_min(p->before + first, plan->history),
                          .readable = p->rows - first,
                          .count = dfbe_min(share, p->count - first),
                          .output = (size_t)first};
        job->rows = dfbe_min(job->readable, job->count + plan->lookahead);
        job->sent = dfbe_min(rest->sent - first, job->rows);
        for (int f = 0; f < FIELD_COUNT; f++)
            job->field[f] = dfbe_field_at(field[f], (size_t)first);
        if (steady)
            job->field[FIELD_TAPS] =
                (dfbe_field){dfbe_field_at(field[FIELD_TAPS], (size_t)(first / share)).data, 0};
        if (detector->job_count == lanes || first + share >= p->count) {
            detector->method->run(detector);
            detector->job_count = 0;
        }
    }
}

static bool any_known(const dfbe_engine *engine, const dfbe_job *job)
{
    const dfbe_field known = job->field[FIELD_KNOWN];
    const size_t count = 2 * (size_t)job->rows;
    /* No number lies in an empty range. */
    return known.step && engine->target->find_outside(known.data, count, 1, 0, true) < count;
}

/* Takes one period off the front of a job. */
static void run_period(const dfbe_engine *engine, dfbe_job *rest, bool pilots)
{
    dfbe_tracker *t = engine->tracker;
    dfbe_period *p = &t->period;
    const void *known = rest->field[FIELD_KNOWN].data;
    p->raw = rest->field[FIELD_SAMPLES].data;
    p->count = dfbe_min(dfbe_follow_predict(t), rest->count);
    if (pilots && t->course->age > 0)
        p->count = dfbe_pilots_retrain(t, known, p->count, rest->sent);
    if (!p->count) /* the channel was acquired anew */
        return;
    p->before = dfbe_min(rest->before, t->detector.plan.history);
    p->rows = dfbe_min(rest->rows, p->count + t->detector.plan.lookahead);
    decide(engine, rest);
    engine->target->compare_period(engine, p);
    dfbe_follow_correct(t);
    if (pilots)
        dfbe_pilots_check_phase(t, known);

    for (int f = 0; f < FIELD_COUNT; f++)
        rest->field[f] = dfbe_field_at(rest->field[f], (size_t)p->count);
    rest->before += p->count;
    rest->rows -= p->count;
    rest->sent -= p->count;
    rest->count -= p->count;
    rest->output += (size_t)p->count;
}

/* From here on not even a job's history holds training. */
static double last_position(const dfbe_engine *engine)
{
    return (double)engine->config.training_count + engine->plan.history;
}

static void tracker_run(dfbe_engine *engine)
{
    dfbe_tracker *t = engine->tracker;
    for (int i = 0; i < engine->job_count; i++) {
        dfbe_job rest = engine->jobs[i];
        const double position = t->course->position;
        rest.field[FIELD_KNOWN] = known_symbols(engine, &rest);
        const bool pilots = any_known(engine, &rest);
        if (!pilots && !rest.before) /* spares the detector from reading them */
            rest.field[FIELD_KNOWN] = (dfbe_field){engine->data_row, 0};
        if (position == 0) {
            const size_t rows = (size_t)dfbe_min(rest.sent, t->longest);
            dfbe_acquire_design(t, engine->config.training,
                                (int)dfbe_min_size(engine->config.training_count, rows), true);
            dfbe_acquire_fit(t, rest.field[FIELD_SAMPLES].data);
            dfbe_acquire_adopt(t);
        }
        t->course->position = lesser(position + rest.count, last_position(engine));
        while (rest.count)
            run_period(engine, &rest, pilots);
    }
}

const dfbe_method dfbe_tracking = {"tracking", tracker_prepare, tracker_run, 0};

void dfbe_tracker_restart(dfbe_tracker *t) { memset(t->state, 0, t->state_size); }

bool dfbe_tracker_report(dfbe_tracker *t, void *taps, void *noise_var)
{
    if (t->course->position == 0)
        return false;
    dfbe_follow_predict(t);
    const cplx carrier = z_scale(z_phasor(t->course->phase), 1 / t->detector.alphabet.scale);
    for (int b = 0; b < t->branches; b++) {
        const double unit = t->branch[b].unit;
        put_real(t, noise_var, b, t->branch[b].noise * unit * unit);
        for (int i = b * t->length; i < (b + 1) * t->length; i++) {
            const cplx tap = z_scale(z_mul(t->period.level[i], carrier), unit);
            put_real(t, taps, 2 * i, tap.re);
            put_real(t, taps, 2 * i + 1, tap.im);
        }
    }
    return true;
}

bool dfbe_tracker_accepts(const dfbe_engine *engine, const char *state)
{
    for (size_t at = 0; at < engine->tracker->state_size; at += sizeof(double)) {
        double value;
        memcpy(&value, state + at, sizeof value);
        if (!isfinite(value))
            return false;
    }
    course saved;
    memcpy(&saved, state, sizeof saved);
    return saved.position >= 0 && saved.position <= last_position(engine);
}
