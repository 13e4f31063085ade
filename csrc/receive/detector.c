/* Writes the estimator's rows for the engines, and cuts them into jobs that fill the lanes. */
#include "detector.h"

#include <string.h>

/* Taps count as steady over a job if what that ignores is this share of the noise: 0.2 dB. */
#define STEADY 0.05

enum {
    /* A whitening filter may lengthen a trellis up to so many transitions for each symbol. */
    WHITENED_TRANSITIONS = 4096,
    /* Each tries one row of every patch of errors. The click is among the first so many in nine
     * of ten. */
    MOST_CLICK_ROUNDS = 8
};

static float *floats(dfbe_estimator *e, int before, int rows, int width)
{
    /* Not zeroed: most of the room is for more taps than are ever used. */
    float *start =
        dfbe_arena_take(&e->memory, (size_t)(before + rows) * (size_t)width + GROUP, sizeof(float));
    return start ? start + (size_t)before * (size_t)width : NULL;
}

static dfbe_decisions new_decisions(dfbe_estimator *e, int rows)
{
    const size_t count = (size_t)(e->margin + rows);
    int32_t *indices = dfbe_arena_zeros(&e->memory, count, sizeof *indices);
    float *reals = dfbe_arena_zeros(&e->memory, 3 * count, sizeof *reals);
    if (!indices || !reals)
        return (dfbe_decisions){0};
    return (dfbe_decisions){indices + e->margin, reals + 2 * e->margin,
                            reals + 2 * count + e->margin};
}

/* The estimator's lengths, and then those that only a whitening filter leads to. */
static int next_length(const dfbe_detector *d, int length)
{
    dfbe_estimator_config config = d->estimator->config;
    if (length >= config.most_taps)
        config.most_taps = d->longest_whitened;
    return dfbe_usable_length(&config, length + 1);
}

static dfbe_status find_longest_whitened(dfbe_detector *d, dfbe_config config, dfbe_error *error)
{
    dfbe_engine settings;
    config.channel_length = 1;
    const dfbe_status status = dfbe_engine_describe(&settings, &config, error);
    if (status)
        return status;
    int *longest = &d->longest_whitened;
    *longest = dfbe_min(d->estimator->config.most_taps + dfbe_most_lag(config.branches),
                        DFBE_MAX_CHANNEL_LENGTH);
    while (settings.method->features & USES_TRELLIS &&
           pow(config.point_count, *longest) > WHITENED_TRANSITIONS)
        --*longest;
    dfbe_engine_close(&settings);
    return DFBE_OK;
}

static dfbe_status open_engines(dfbe_detector *d, dfbe_engine *engines, dfbe_config config,
                                dfbe_error *error)
{
    dfbe_status status = DFBE_OK;
    config.channel_length = 0;
    for (int i = 0; i < d->length_count && !status; i++) {
        config.channel_length = next_length(d, config.channel_length);
        status = dfbe_engine_open(&engines[i], &config, 0, error);
    }
    return status;
}

dfbe_status dfbe_detector_open(dfbe_detector *d, dfbe_estimator *e, const dfbe_config *config,
                               dfbe_error *error)
{
    *d = (dfbe_detector){.estimator = e};
    dfbe_status status = find_longest_whitened(d, *config, error);
    if (status)
        return status;
    const int longest = dfbe_max(d->longest_whitened, e->config.most_taps);
    for (int length = 0; length < longest; d->length_count++)
        length = next_length(d, length);
    dfbe_whitening_init(&d->whitening, e, longest);
    const bool same = strcmp(config->method, TENTATIVE_METHOD) == 0;
    const int rows = dfbe_padded_rows(e), branches = config->branches;
    d->tentative = dfbe_arena_zeros(&e->memory, (size_t)d->length_count, sizeof(dfbe_engine));
    d->final = same ? d->tentative
                    : dfbe_arena_zeros(&e->memory, (size_t)d->length_count, sizeof(dfbe_engine));
    d->decided = new_decisions(e, rows);
    d->result = new_decisions(e, rows);
    d->llr = floats(e, e->margin, rows, (int)ceil(log2(config->point_count)));
    d->samples = floats(e, e->margin, rows, 2 * branches);
    d->taps = floats(e, e->margin, rows, 2 * branches * longest);
    d->plane_size = rows;
    d->scale = floats(e, 0, rows, branches);
    d->pull = (planes){floats(e, 0, rows, branches), floats(e, 0, rows, branches)};
    d->extra = floats(e, 0, rows / GROUP, 1);
    if (e->memory.out_of_memory)
        return dfbe_fail(error, DFBE_ERROR_MEMORY, "no memory for the equalizer's workspace");
    status = open_engines(d, d->final, *config, error);
    if (status || same)
        return status;
    dfbe_config tentative = *config;
    tentative.method = TENTATIVE_METHOD;
    tentative.window = tentative.survivors = 0;
    return open_engines(d, d->tentative, tentative, error);
}

void dfbe_detector_close(dfbe_detector *d)
{
    for (int i = 0; i < d->length_count; i++) {
        if (d->tentative)
            dfbe_engine_close(&d->tentative[i]);
        if (d->final)
            dfbe_engine_close(&d->final[i]);
    }
}

/* The first engine that has room for so many taps. */
static dfbe_engine *engine_for(const dfbe_detector *d, dfbe_engine *engines, int length)
{
    int i = 0;
    while (engines[i].config.channel_length < length)
        i++;
    DFBE_ASSERT(i < d->length_count);
    (void)d;
    return &engines[i];
}

static bool is_whitened(const dfbe_detector *d) { return d->branch == d->whitening.branch; }

/* Chooses between the estimator's rows and the whitened ones. Taps that have grown since the filter
 * was designed may leave no room for it. */
static void choose_rows(dfbe_detector *d)
{
    const dfbe_estimator *e = d->estimator;
    const int order = d->whitening.order, length = e->model.length + order;
    d->branch = e->branch;
    d->layout = e->layout;
    if (order == 0 || (order > 0 && length <= d->longest_whitened)) {
        d->branch = d->whitening.branch;
        d->layout.length = engine_for(d, d->tentative, length)->config.channel_length;
    }
}

/* The signal's power in a branch of those rows, near a row that has been written. */
static double signal_power(const dfbe_detector *d, int branch, int row)
{
    if (!is_whitened(d))
        return dfbe_signal_power(d->estimator, branch);
    const float *taps = d->branch[branch].knots + knot_of(d->estimator, row) * d->layout.pitch;
    double sum = 0;
    for (int l = 0; l < 2 * d->layout.length; l++)
        sum += taps[l] * taps[l];
    return sum;
}

/* The last row with samples, plus one. */
static int end_of_rows(const dfbe_estimator *e) { return dfbe_min(e->rows, e->end_valid); }

/* Whether one set of taps and one noise variance will do for each job, from row `from` to `to`.
 * Sets d->noise for that. */
static bool is_steady(dfbe_detector *d, int from, int to)
{
    const dfbe_estimator *e = d->estimator;
    const int interval = e->layout.interval, pitch = d->layout.pitch;
    /* A job's taps are those of its middle, and its look-ahead matters for about a channel's
     * length. */
    const double reach = (d->share / 2.0 + d->layout.length) / interval;
    if (e->soft.scrambler || from < e->first_valid || to > end_of_rows(e) || e->has_erasures ||
        (is_whitened(d) && dfbe_has_gaps(&d->whitening, from)))
        return false;
    for (int i = 0; i < e->config.branches; i++) {
        const dfbe_branch_rows *b = &d->branch[i];
        const double power = signal_power(d, i, from);
        double error = 0, change = 0;
        for (int group = from / GROUP; group <= (to - 1) / GROUP; group++) {
            if (b->trust[group] < 1)
                return false;
            error = greater(e->gain_variance[group] * power, error);
        }
        for (int k = knot_of(e, from); k <= knot_of(e, to - 1); k++) {
            const float *left = b->knots + k * pitch;
            double sum = 0;
            for (int l = 0; l < 2 * d->layout.length; l++)
                sum += (left[pitch + l] - left[l]) * (left[pitch + l] - left[l]);
            change = greater(sum, change);
            error = greater(greater(b->error_power[k], b->error_power[k + 1]), error);
        }
        change *= reach * reach / 3;
        if (change + error / 4 > STEADY * b->noise)
            return false;
        d->noise[i] = (float)((b->noise + error / 2 + change) * (1 + e->impropriety));
    }
    return true;
}

static void write_steady_rows(dfbe_detector *d, int from, int to)
{
    const dfbe_estimator *e = d->estimator;
    const int interval = e->layout.interval, pitch = d->layout.pitch, width = 2 * d->layout.length;
    float *taps = d->taps;
    for (int k = d->from; k < d->to; k += d->share) {
        const int row = dfbe_min(k + e->model.first + (d->share + d->layout.length) / 2, to - 1);
        const float place = (float)(row & (interval - 1)) * e->per_interval;
        for (int i = 0; i < e->config.branches; i++, taps += width) {
            const float *left = d->branch[i].knots + knot_of(e, row) * pitch;
            for (int l = 0; l < width; l++)
                taps[l] = left[l] + place * (left[pitch + l] - left[l]);
        }
    }
    for (int i = 0; i < e->config.branches; i++)
        e->row_kernels->join(&d->branch[i], e->config.branches, NULL, from, to, d->samples + 2 * i);
}

/* Each row is weighted for unit noise, and its taps leave out the row's own influence, so that a
 * wrong decision cannot confirm itself. */
static void write_weighted_rows(dfbe_detector *d, int from, int to)
{
    dfbe_estimator *e = d->estimator;
    const int branches = e->config.branches, first = from / GROUP * GROUP,
              end = dfbe_round_up(to, GROUP);
    const bool has_gaps = is_whitened(d) && dfbe_has_gaps(&d->whitening, from);
    for (int i = 0; i < branches; i++) {
        const dfbe_branch_rows *b = &d->branch[i];
        const double power = signal_power(d, i, from);
        float *scale = d->scale + i * d->plane_size;
        for (int group = first / GROUP; group < end / GROUP; group++)
            d->extra[group] = (float)(e->gain_variance[group] * power);
        e->row_kernels->leave_one_out(b, e->layout.interval, d->extra, e->extent, first, end, scale,
                                      planes_from(d->pull, i * d->plane_size));
        if (has_gaps)
            dfbe_weigh_gaps(&d->whitening, i, from, to, scale);
        for (int n = from; n < to && e->has_erasures; n++)
            scale[n] = dfbe_is_erased(e, i, n) ? 0 : scale[n];
        e->row_kernels->join(b, branches, scale, from, to, d->samples + 2 * i);
        d->noise[i] = (float)(1 + e->impropriety);
    }
    e->row_kernels->write_taps(&e->soft, d->layout, d->branch, branches, d->scale, d->pull,
                               d->plane_size, from, to, d->taps);
    for (int i = 0; i < branches && has_gaps; i++)
        dfbe_mend_gaps(&d->whitening, i, from, to, d->scale + i * d->plane_size, d->taps);
}

static void clear_rows(dfbe_detector *d, int from, int to)
{
    const ptrdiff_t width = 2 * d->estimator->config.branches, taps = width * d->layout.length;
    if (from >= to)
        return;
    memset(d->samples + from * width, 0, (size_t)((to - from) * width) * sizeof(float));
    if (!d->steady)
        memset(d->taps + from * taps, 0, (size_t)((to - from) * taps) * sizeof(float));
}

/* The rows from the first that the symbols from `from` on can use alone. */
static void write_rows(dfbe_detector *d, int from)
{
    const dfbe_estimator *e = d->estimator;
    const dfbe_engine *tentative = engine_for(d, d->tentative, d->layout.length),
                      *final = engine_for(d, d->final, d->layout.length);
    const int first = e->model.first, length = d->layout.length, lanes = tentative->target->lanes;
    const int lookahead = dfbe_max(tentative->plan.lookahead, final->plan.lookahead);
    const int begin = dfbe_max(from + first, e->first_valid);
    const int end = dfbe_max(dfbe_min(d->to + first + lookahead, end_of_rows(e)), begin);
    /* Shorter jobs would only repeat their look-ahead. */
    d->share = dfbe_max((d->to - d->from + lanes - 1) / lanes, dfbe_max(GROUP, length) / 2);
    d->share = dfbe_min(d->share, dfbe_min(tentative->plan.segment, final->plan.segment));
    if (is_whitened(d) && begin < end) {
        dfbe_whiten_rows(&d->whitening, length, begin, end);
        d->layout = d->whitening.layout;
    }
    d->steady =
        d->from == from && !final->plan.history && is_steady(d, from + first, d->to + first);
    if (d->steady)
        write_steady_rows(d, begin, end);
    else if (begin < end)
        write_weighted_rows(d, begin, end);
    clear_rows(d, from + first - (length - 1), begin);
    clear_rows(d, end, d->to + first);
}

/* Other symbols than ours are data to a detector, and have no mean to the estimator. */
static void mark_foreign(dfbe_estimator *e, float value)
{
    for (int i = -2 * e->margin; i < 0 && e->foreign_before; i++)
        e->soft.known[i] = value;
    for (int i = 2 * e->symbols; i < 2 * e->rows && e->foreign_after; i++)
        e->soft.known[i] = value;
}

static void run(dfbe_detector *d, dfbe_engine *engine, int to, bool continues, int pilots_end,
                const dfbe_decisions *results, bool with_llr)
{
    dfbe_estimator *e = d->estimator;
    const int length = d->layout.length, first = e->model.first, margin = e->margin;
    const size_t *size = engine->row_size;
    engine->output =
        (dfbe_output){.indices = results->indices - margin,
                      .soft = results->soft - 2 * margin,
                      .sinr = results->sinr - margin,
                      .llr = with_llr ? d->llr - margin * engine->alphabet.bits : NULL};
    float *past = engine->past;
    for (int k = d->from - (length - 1); k < d->from && continues; k++, past += 2) {
        const cplx symbol = dfbe_decided_symbol(d, k, false);
        past[0] = (float)symbol.re;
        past[1] = (float)symbol.im;
    }
    mark_foreign(e, NAN);
    const int earliest = continues ? d->from - (length - 1) : d->from;
    for (int k = d->from, number = 0; k < to; k += d->share, number++) {
        dfbe_job *job = &engine->jobs[engine->job_count++];
        const int count = dfbe_min(d->share, to - k);
        const int rows =
            dfbe_clamp(end_of_rows(e) - first - k, count, count + engine->plan.lookahead);
        job->before = dfbe_min(k - earliest, engine->plan.history);
        job->rows = job->readable = job->sent = rows;
        job->count = count;
        job->first = k == d->from && !continues;
        job->output = (size_t)(margin + k);
        const ptrdiff_t row = k + first, width = 2 * e->config.branches;
        const ptrdiff_t set = d->steady ? number : row;
        job->field[FIELD_SAMPLES] =
            (dfbe_field){(char *)(d->samples + row * width), size[FIELD_SAMPLES]};
        job->field[FIELD_TAPS] = (dfbe_field){(char *)(d->taps + set * width * length),
                                              d->steady ? 0 : size[FIELD_TAPS]};
        job->field[FIELD_NOISE] = (dfbe_field){(char *)d->noise, 0};
        /* Rows that say "data" are faster to skip than to read. */
        const bool all_data = k - job->before >= pilots_end && k + rows <= e->symbols;
        job->field[FIELD_KNOWN] =
            all_data ? (dfbe_field){engine->data_row, 0}
                     : (dfbe_field){(char *)(e->soft.known + 2 * k), size[FIELD_KNOWN]};
        if (engine->job_count == engine->target->lanes || k + count == to) {
            engine->method->run(engine);
            engine->job_count = 0;
        }
    }
    mark_foreign(e, 0);
}

void dfbe_detect(dfbe_detector *d, int from, int to, bool continues, int pilots_end, bool with_llr)
{
    DFBE_ASSERT(0 <= from && from < to && to <= d->estimator->rows);
    dfbe_review_noise(d);
    choose_rows(d);
    /* Undecided symbols that reach the first rows are decided along, from those rows alone. */
    d->from = continues ? from : from - (d->layout.length - 1);
    d->to = to;
    d->continues = continues;
    d->has_llr = with_llr;
    int rounds = 0;
    do {
        write_rows(d, from);
        run(d, engine_for(d, d->tentative, d->layout.length), to, continues, pilots_end,
            &d->decided, with_llr);
    } while (rounds < MOST_CLICK_ROUNDS &&
             dfbe_finds_clicks(d, from, ++rounds < MOST_CLICK_ROUNDS));
}

const dfbe_decisions *dfbe_detect_final(dfbe_detector *d, int to, int pilots_end, bool with_llr)
{
    DFBE_ASSERT(d->from <= 0 && to <= d->to);
    dfbe_engine *final = engine_for(d, d->final, d->layout.length);
    const bool own_llr =
        with_llr && d->final != d->tentative && final->method->features & GIVES_LLR;
    /* All of the jobs are run again, since the last one's end bears on its results. */
    if (with_llr && !own_llr && !d->has_llr)
        run(d, engine_for(d, d->tentative, d->layout.length), d->to, d->continues, pilots_end,
            &d->result, true);
    if (d->final == d->tentative)
        return &d->decided;
    run(d, final, to, d->continues, pilots_end, &d->result, own_llr);
    return &d->result;
}
