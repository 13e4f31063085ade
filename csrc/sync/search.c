/* The known symbols are cut into pieces, too short for the carrier to turn much. Each is
 * correlated with the samples at every delay. Pieces add up coherently, for each trial offset,
 * over as long as a channel can be expected to last, and those sums add up in power. This is the
 * acquisition by partial correlations of spread-spectrum receivers.
 */
#include "search.h"

#include <stdlib.h>
#include <string.h>

enum {
    COHERENT_ROWS = 256, /* resolves the offset to where the estimator can refine it */
    FADING_ROWS = 24,    /* a quarter of a cycle of the fastest fading that pilots can follow */
    LONGEST_PIECE = 16,
    TRIALS_PER_LOBE = 5, /* so that an offset between two trials loses 3% at most */
    SPARE = 2,           /* taps added on each side of those that stand out */
    MOST_PLACES = 4      /* guesses at different delays */
};

#define PIECE_CYCLES 0.125  /* the most that the carrier turns in a piece, which loses 5% */
#define CLEAR 3.0           /* a difference in score, roughly in nats, that settles a choice */
#define HIDDEN_OFFSET 0.005 /* half the Doppler of the fastest fading that pilots can follow */
#define CLOSE 0.93          /* another place with this share of the best score is always tried */
#define PLAUSIBLE 0.6       /* one with this share is tried if the better ones do not convince */
/* A chirp cannot tell some offsets from a delay, so the smaller is favoured: by this share of the
 * score for each cycle per symbol, up to 0.01. */
#define SMALLER_OFFSET 5.0

static int steps_for(double reach, int rows) { return (int)ceil(TRIALS_PER_LOBE * rows * reach); }

void dfbe_search_init(dfbe_search *s, dfbe_arena *memory, const dfbe_row_kernels *kernels,
                      int branches, int most_delays, double reach, double doppler)
{
    *s = (dfbe_search){.kernels = kernels,
                       .branches = branches,
                       .reach = reach,
                       .may_fade_fast = doppler * COHERENT_ROWS > 0.25,
                       .pitch = dfbe_round_up(most_delays, GROUP)};
    const size_t trials = 2 * (size_t)steps_for(reach, COHERENT_ROWS) + 1, pitch = (size_t)s->pitch;
    s->power = dfbe_arena_take(memory, trials * (size_t)branches * pitch, sizeof(double));
    s->coherent = dfbe_arena_take(memory, 2 * trials * (size_t)branches * pitch, sizeof(float));
    s->profile = dfbe_arena_take(memory, trials * pitch, sizeof(double));
    s->piece = dfbe_arena_take(memory, 2 * (size_t)branches * pitch, sizeof(float));
    s->level = dfbe_arena_take(memory, pitch, sizeof(double));
    s->sorted = dfbe_arena_take(memory, pitch, sizeof(double));
    s->rows.re = dfbe_arena_zeros(memory, pitch + LONGEST_PIECE + 2 * GROUP, sizeof(float));
    s->rows.im = dfbe_arena_zeros(memory, pitch + LONGEST_PIECE + 2 * GROUP, sizeof(float));
}

static int trials_of(const dfbe_search *s) { return 2 * s->steps + 1; }
static double step_of(const dfbe_search *s) { return s->reach / dfbe_max(s->steps, 1); }

static bool is_used(const dfbe_search *s, const float *known, int k)
{
    return z_norm(s->mean) > 0 ? !isnan(known[2 * k]) : dfbe_is_pilot(known, k);
}

/* The known symbols' mean, or 0 if they have little else. */
static cplx mean_of(const float *known, int count)
{
    cplx sum = {0, 0};
    double energy = 0, used = 1e-30;
    for (int k = 0; k < count; k++)
        if (!isnan(known[2 * k])) {
            const cplx symbol = z_make(known[2 * k], known[2 * k + 1]);
            sum = z_add(sum, symbol);
            energy += z_norm(symbol);
            used++;
        }
    return z_scale(sum, z_norm(sum) < 0.9 * energy * used ? 1 / used : 0);
}

/* The length of the piece that starts at pilot k. The pieces of a run are about equal. */
static int piece_at(const dfbe_search *s, const float *known, int k, int count, int longest)
{
    int run = 1;
    while (run < 2 * longest && k + run < count && is_used(s, known, k + run))
        run++;
    return run <= longest ? run : (run + 1) / 2;
}

/* What the samples' mean adds to their energy, beyond chance. */
static double energy_of_mean(planes x, int count)
{
    cplx sum = {0, 0};
    double energy = 0;
    for (int n = 0; n < count; n++) {
        sum = z_add(sum, dfbe_value_at(x, n));
        energy += z_norm(dfbe_value_at(x, n));
    }
    return (z_norm(sum) - energy) / dfbe_max(count - 1, 1);
}

/* Correlates a piece, and adds it to the coherent sums of every trial offset. `time` is that of
 * its first symbol within those. Returns its energy. */
static double add_piece(dfbe_search *s, const dfbe_source *source, const float *known, int length,
                        int time)
{
    /* The rows that follow tell a click from the start of a signal. */
    const int width = s->branches * s->delays, rows = s->delays + length - 1 + GROUP;
    const planes x = s->rows;
    const cplx advance = z_phasor(-TWO_PI * s->expected);
    double energy = 0;
    memset(s->piece, 0, 2 * (size_t)width * sizeof *s->piece);
    for (int branch = 0; branch < s->branches; branch++) {
        float *sum = s->piece + branch * s->delays;
        cplx carrier = z_phasor(-TWO_PI * s->expected * time);
        if (s->canceller)
            dfbe_canceller_read(s->canceller, source, branch, s->unit[branch], rows, x);
        else
            dfbe_source_read(source, s->kernels, branch, s->unit[branch], rows, x);
        /* A very short frame would itself pass for a click. */
        if (s->count >= 4 * GROUP)
            dfbe_blank_rows(s->kernels, x, rows);
        for (int n = 0; n < length; n++, carrier = z_mul(carrier, advance)) {
            const cplx symbol = z_sub(z_make(known[2 * n], known[2 * n + 1]), s->mean);
            dfbe_add_product(sum, sum + width, x.re + n, x.im + n, z_inner(symbol, carrier),
                             s->delays);
            for (int i = 0; i < s->delays; i++)
                s->level[i] += x.re[n + i] * x.re[n + i] + x.im[n + i] * x.im[n + i];
            energy += z_norm(symbol) / s->branches;
        }
        for (int i = 0; i < s->delays && z_norm(s->mean) > 0; i++)
            s->level[i] -= energy_of_mean(planes_from(x, i), length);
    }
    const double angle = TWO_PI * step_of(s) * (time + (length - 1) / 2.0);
    const cplx step = z_phasor(-angle);
    cplx phasor = z_phasor(angle * s->steps);
    for (int trial = 0; trial < trials_of(s); trial++, phasor = z_mul(phasor, step)) {
        float *sum = s->coherent + 2 * (size_t)trial * (size_t)width;
        dfbe_add_product(sum, sum + width, s->piece, s->piece + width, phasor, width);
    }
    return energy;
}

static void close_sums(dfbe_search *s, double energy)
{
    const int width = s->branches * s->delays;
    const double scale = 1 / (energy + 1e-300);
    double *power = s->power;
    float *sums = s->coherent;
    for (int trial = 0; trial < trials_of(s); trial++, sums += 2 * width, power += width)
        for (int i = 0; i < width; i++) {
            power[i] += z_norm(z_make(sums[i], sums[width + i])) * scale;
            sums[i] = sums[width + i] = 0;
        }
    s->energy += energy;
    s->sums++;
}

static int compare(const void *a, const void *b)
{
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

/* Delays share one level, so that a signal's own power counts for it. Only where the samples are
 * much louder than usual, from a neighbour, does their own level apply. */
static void normalize(dfbe_search *s)
{
    for (int i = 0; i < s->delays; i++)
        s->sorted[i] = s->level[i] /= dfbe_max(s->pilots, 1) * s->branches;
    qsort(s->sorted, (size_t)s->delays, sizeof *s->sorted, compare);
    for (int i = 0; i < s->delays; i++)
        s->level[i] = greater(s->level[i] / 2, greater(s->sorted[s->delays / 2], 1e-12));
    /* In the profile, noise gives about 1 for each sum and branch. */
    const double *power = s->power;
    for (int trial = 0; trial < trials_of(s); trial++) {
        double *profile =
            memset(s->profile + trial * s->delays, 0, (size_t)s->delays * sizeof *profile);
        for (int branch = 0; branch < s->branches; branch++, power += s->delays)
            for (int i = 0; i < s->delays; i++)
                profile[i] += power[i] / s->level[i];
    }
}

/* Returns the rows from the first pilot to the last. */
static int correlate(dfbe_search *s, const dfbe_source *source, const float *known, int count,
                     int coherent)
{
    const int longest = dfbe_clamp((int)(PIECE_CYCLES / greater(s->reach, 1e-3)), 1, LONGEST_PIECE);
    int first = 0, last = count - 1;
    while (first < last && !is_used(s, known, first))
        first++;
    while (first < last && !is_used(s, known, last))
        last--;
    /* The unit is taken where the first pilots lie at most of the delays. */
    const dfbe_source middle = dfbe_source_from(*source, first + s->first + s->spread);
    for (int branch = 0; branch < s->branches; branch++) {
        const int rows = dfbe_min(last - first + 1, COHERENT_ROWS) + s->delays - 2 * s->spread;
        const double level = s->canceller
                                 ? dfbe_canceller_level(s->canceller, &middle, branch, rows)
                                 : dfbe_source_level(&middle, branch, rows);
        s->unit[branch] = level > 1 / MOST_UNIT ? lesser(level, MOST_UNIT) : 1;
    }

    s->steps = steps_for(s->reach, dfbe_min(last - first + 1, coherent));
    s->fades = coherent == FADING_ROWS && last - first >= 2 * coherent;
    s->sums = s->pilots = 0;
    s->energy = 0;
    const size_t size = (size_t)trials_of(s) * (size_t)(s->branches * s->delays);
    memset(s->power, 0, size * sizeof *s->power);
    memset(s->coherent, 0, 2 * size * sizeof *s->coherent);
    memset(s->level, 0, (size_t)s->delays * sizeof *s->level);
    double energy = 0;
    for (int k = first, start = first; k <= last; k++) {
        if (!is_used(s, known, k))
            continue;
        const int length = piece_at(s, known, k, count, longest);
        if (k + length - start > coherent) {
            close_sums(s, energy);
            start = k;
            energy = 0;
        }
        const dfbe_source piece = dfbe_source_from(*source, (int64_t)s->first + k);
        energy += add_piece(s, &piece, known + 2 * (size_t)k, length, k - start);
        s->pilots += length;
        k += length - 1;
    }
    close_sums(s, energy);
    normalize(s);
    return last - first + 1;
}

static double score(const dfbe_search *s, int trial, int delay)
{
    const double *profile = s->profile + trial * s->delays + delay - s->first;
    double sum = 0;
    for (int l = 0; l < s->core; l++)
        sum += profile[l];
    return sum;
}

static double favour(const dfbe_search *s, int trial)
{
    return 1 - SMALLER_OFFSET * lesser(abs(trial - s->steps) * step_of(s), 0.01);
}

static bool is_near_a_guess(const dfbe_search *s, int delay)
{
    for (int i = 0; i < s->guess_count; i++)
        if (abs(delay - s->guesses[i].delay) <= s->core + 2 * SPARE)
            return true;
    return false;
}

/* The best run of delays away from those already guessed. Returns its score. */
static double best_place(const dfbe_search *s, dfbe_guess *guess)
{
    const int first = dfbe_max(s->spread - s->core + 1, 0);
    const int end = s->delays - dfbe_max(s->spread, s->core - 1);
    double best = -1;
    for (int trial = 0; trial < trials_of(s); trial++) {
        const double *profile = s->profile + trial * s->delays, weight = favour(s, trial);
        double sum = score(s, trial, s->first + first);
        for (int i = first; i < end; i++) {
            if (i > first)
                sum += profile[i + s->core - 1] - profile[i - 1];
            if (sum * weight > best && !is_near_a_guess(s, s->first + i)) {
                best = sum * weight;
                *guess = (dfbe_guess){.delay = s->first + i, .trial = trial};
            }
        }
    }
    return best;
}

/* Its offset is the top of a parabola through a trial and its neighbours. */
static void add_guess(dfbe_search *s, dfbe_guess guess)
{
    const double top = score(s, guess.trial, guess.delay);
    double place = guess.trial - s->steps;
    if (guess.trial > 0 && guess.trial < 2 * s->steps) {
        const double left = score(s, guess.trial - 1, guess.delay);
        const double right = score(s, guess.trial + 1, guess.delay);
        place += bounded((right - left) / greater(4 * top - 2 * (left + right), 1e-300), -1, 1);
    }
    guess.frequency = s->expected + place * step_of(s);
    s->guesses[s->guess_count++] = guess;
}

/* Pilots that recur make other offsets fit nearly as well, and so does fast fading. */
static void add_other_offsets(dfbe_search *s)
{
    const dfbe_guess first = s->guesses[0];
    const double top = score(s, first.trial, first.delay);
    for (double below = INFINITY; s->guess_count < MOST_GUESSES - 1;) {
        dfbe_guess guess = {.delay = first.delay, .trial = -1};
        double best = PLAUSIBLE * top;
        for (int trial = 0; trial < trials_of(s); trial++) {
            const double value = score(s, trial, first.delay);
            if (value > best && value < below && abs(trial - first.trial) > 1 &&
                value >= score(s, dfbe_max(trial - 1, 0), first.delay) &&
                value >= score(s, dfbe_min(trial + 1, 2 * s->steps), first.delay)) {
                best = value;
                guess.trial = trial;
            }
        }
        if (guess.trial < 0)
            break;
        below = best;
        add_guess(s, guess);
    }
}

/* Makes the first guess, and returns its score. */
static double first_guess(dfbe_search *s)
{
    dfbe_guess guess = {.delay = s->first, .trial = s->steps};
    s->guess_count = 0;
    const double top = best_place(s, &guess);
    add_guess(s, guess);
    /* In noise the share of the power that the taps explain is a beta variable. This is Chernoff's
     * bound on its tail, less the number of tries. Correlations overlap, so the share can pass 1.
     */
    const double rows = dfbe_max(s->pilots, 1) * s->branches;
    const double usual = lesser(s->sums * s->branches * s->core / rows, 0.9),
                 share = bounded(top / rows, usual, 0.95);
    s->evidence =
        rows * (usual * log(usual / share) + (1 - usual) * log((1 - usual) / (1 - share))) -
        log(trials_of(s) * (s->delays - s->core + 1.0));
    return top;
}

/* Correlates over the coherent length that has more evidence: that of a slow channel, or of one
 * that changes from each piece to the next. Returns the first guess's score. */
static double correlate_either(dfbe_search *s, const dfbe_source *source, const float *known,
                               int count)
{
    const int extent = correlate(s, source, known, count, COHERENT_ROWS);
    double top = first_guess(s);
    if (!s->may_fade_fast || extent <= 2 * FADING_ROWS)
        return top;
    /* Fading that leaves half of the power coherent is slow enough. */
    if (top > 0.5 * s->pilots * s->branches)
        return top;
    const double steady = s->evidence;
    correlate(s, source, known, count, FADING_ROWS);
    top = first_guess(s);
    if (s->evidence <= steady) {
        correlate(s, source, known, count, COHERENT_ROWS);
        return first_guess(s);
    }
    /* Such short sums say little of the offset. */
    if (top - score(s, s->steps, s->guesses[0].delay) < CLEAR)
        s->guesses[0] = (dfbe_guess){s->guesses[0].delay, s->steps, s->expected, false, false};
    return top;
}

void dfbe_search_run(dfbe_search *s, const dfbe_source *source, const float *known, int count)
{
    s->source = *source;
    s->known = known;
    s->count = count;
    s->mean = s->centres ? mean_of(known, count) : z_make(0, 0);
    dfbe_search_again(s);
}

void dfbe_search_again(dfbe_search *s)
{
    DFBE_ASSERT(s->delays <= s->pitch && s->core >= 1 &&
                s->delays >= dfbe_max(s->core, 2 * s->spread + 1));
    const double top = correlate_either(s, &s->source, s->known, s->count);
    dfbe_guess guess = s->guesses[0];
    while (s->guess_count < MOST_PLACES) {
        const double value = best_place(s, &guess);
        if (!(value > PLAUSIBLE * top))
            break;
        guess.close = value > CLOSE * top;
        add_guess(s, guess);
    }
    /* Fast fading hides the offset from the pilots, so only the data can tell. Many signals have
     * had theirs removed. */
    const int delay = s->guesses[0].delay;
    if (!s->fades)
        add_other_offsets(s);
    if (s->fades ||
        (abs(s->guesses[0].trial - s->steps) > 1 && score(s, s->steps, delay) > PLAUSIBLE * top))
        s->guesses[s->guess_count++] = (dfbe_guess){delay, s->steps, s->expected, true, false};
    for (int side = -1; side <= 1 && s->fades && s->reach > HIDDEN_OFFSET / 2; side += 2)
        s->guesses[s->guess_count++] = (dfbe_guess){
            delay, s->steps, s->expected + side * lesser(HIDDEN_OFFSET, s->reach), true, false};
}

void dfbe_search_span(const dfbe_search *s, const dfbe_guess *guess, int *first, int *end)
{
    const double terms = s->sums * s->branches, *profile = s->profile + guess->trial * s->delays;
    int peak = guess->delay - s->first;
    for (int i = peak; i < guess->delay - s->first + s->core; i++)
        peak = profile[i] > profile[peak] ? i : peak;
    /* Four deviations above the noise, and above the sidelobes of a short training. */
    const double bar = greater(terms + 4 * sqrt(terms * s->branches), 0.05 * profile[peak]);
    /* In fading, a weak tap may not stand out, so all of the core is taken. */
    const int start = guess->delay - s->first;
    int low = s->fades ? start : peak, high = s->fades ? start + s->core - 1 : peak;
    for (int i = dfbe_max(peak - s->core, 0); i <= dfbe_min(peak + s->core, s->delays - 1); i++)
        /* Taps under a mean are learned more surely from too wide a span than from a tight one. */
        if (profile[i] > bar || z_norm(s->mean) > 0) {
            low = dfbe_min(low, i);
            high = dfbe_max(high, i);
        }
    *first = s->first + low - SPARE;
    *end = s->first + high + SPARE + 1;
}

void dfbe_search_powers(const dfbe_search *s, const dfbe_guess *guess, int first, int length,
                        double *powers, double *noise)
{
    const double level = s->level[guess->delay - s->first], floor = s->sums * level;
    for (int branch = 0; branch < s->branches; branch++, powers += length) {
        const double *power =
            s->power + (size_t)(guess->trial * s->branches + branch) * (size_t)s->delays;
        double found = 0;
        for (int l = 0, i = first - s->first; l < length; l++, i++) {
            const double excess = i >= 0 && i < s->delays ? power[i] - floor : 0;
            found += powers[l] = lesser(greater(excess, floor) / (s->energy + 1e-300), 1e6);
        }
        /* Too low a guess is safer than too high, since the first fit then sees all there is. */
        noise[branch] = greater(0.05 * level, (level - found) / 2);
    }
}
