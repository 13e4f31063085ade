/* The lock detector. See lock.h. */
#include "lock.h"

/* Estimates that fall anywhere between the points of a square grid miss the nearest by a sixth of
 * the squared distance. A search that picks among paths gets up to a quarter below that. */
#define CLEAR (0.65 / 6)
/* The residual of wrong decisions is at least this many times the noise in which right ones are
 * clear. A group counts for at most MOST_EXCESS, so that a click is no loss. */
#define RISEN 2.0
#define MOST_EXCESS 4.0
/* The same where decisions fit no better than chance. */
#define RISEN_TO_CHANCE 1.5
/* A burst of errors in a fade stays below this, and the taps often come through it. */
#define LOST 2.7
/* Radians of drift for each group that is suspect. Some 500 symbols then lose the phase. */
#define SUSPECT_DRIFT 0.025
/* Union bounds on the error rate, at which about half the symbols are wrong. Errors spread, and
 * without pilots they also spoil the taps. */
#define MOSTLY_WRONG 0.6
#define MOSTLY_WRONG_UNAIDED 0.24
/* Pilots settle a question when they are twice this many nats ahead. */
#define DECISIVE 6.0

enum { FEWEST_SYMBOLS = 24 };

static bool maps_onto_itself(const dfbe_points *points, int order)
{
    const cplx rotation = z_phasor(TWO_PI / order);
    /* A sample of the points is enough, and keeps the time linear in their number. */
    for (int i = 0; i < points->count; i += 1 + points->count / 32) {
        const cplx turned = z_mul(z_make(points->value.re[i], points->value.im[i]), rotation);
        bool found = false;
        for (int j = 0; j < points->count && !found; j++)
            found = z_norm(z_sub(turned, z_make(points->value.re[j], points->value.im[j]))) <
                    0.01 * points->least_square;
        if (!found)
            return false;
    }
    return true;
}

void dfbe_lock_init(dfbe_lock *lock, dfbe_estimator *e)
{
    const size_t groups = (size_t)e->config.most_rows / GROUP + 1;
    *lock = (dfbe_lock){.symmetry = 1};
    for (int order = 2; order <= dfbe_min(e->points.count, 64); order++)
        if (e->points.count % order == 0 && maps_onto_itself(&e->points, order))
            lock->symmetry = order;
    /* On a grid, Gaussian noise misses by a quarter of the squared distance, its tails included.
     * On a ring it misses by a quarter of the power, however close the points are. */
    lock->hopeless = 0.25 * greater(e->points.least_square, lock->symmetry > 4);
    lock->pilots = dfbe_arena_zeros(&e->memory, groups, sizeof *lock->pilots);
    lock->believed = dfbe_arena_zeros(&e->memory, groups, sizeof *lock->believed);
}

/* The group of rows that most of a group of symbols arrives in. */
static int rows_of(const dfbe_estimator *e, int group)
{
    return dfbe_min(group + e->model.first / GROUP, e->rows / GROUP - 1);
}

static dfbe_decision_sums decisions_in(const dfbe_estimator *e, int first, int end)
{
    dfbe_decision_sums sum = {0};
    for (const dfbe_decision_sums *each = e->decisions + first; each < e->decisions + end; each++) {
        sum.count += each->count;
        sum.error += each->error;
        sum.sinr += each->sinr;
    }
    return sum;
}

double dfbe_decision_error(const dfbe_estimator *e, int first, int end)
{
    const dfbe_decision_sums sum = decisions_in(e, first, end);
    return sum.count < FEWEST_SYMBOLS ? -1 : sum.error / sum.count;
}

/* The union bound over the nearest points, with the noise `excess` times what the detector took. */
static double expected_error_rate(const dfbe_estimator *e, dfbe_decision_sums sum, double excess)
{
    const double sinr = sum.sinr / (sum.count * excess + 1e-30);
    return e->points.neighbours * erfc(sqrt(sinr * e->points.least_square / 4)) / 2;
}

/* Whether most groups pass a test on every branch. */
static inline bool is_mostly(bool (*test)(const dfbe_estimator *, int, int),
                             const dfbe_estimator *e, int first, int end)
{
    int count = 0;
    for (int group = first; group < end; group++) {
        bool all = true;
        for (int i = 0; i < e->config.branches && all; i++)
            all = test(e, i, rows_of(e, group));
        count += all;
    }
    return 2 * count > end - first;
}

bool dfbe_is_clear(const dfbe_estimator *e, int first, int end)
{
    const dfbe_decision_sums sum = decisions_in(e, first, end);
    /* The fewer the symbols, the better they must fit. A low SINR says that the fit is luck.
     * Symbols that the channel cancels fit silence too. */
    const double margin = lesser(sqrt(sum.count / (STRETCH * GROUP)) + 0.2, 1);
    return sum.count >= FEWEST_SYMBOLS &&
           sum.error < sum.count * margin * CLEAR * e->points.least_square &&
           sum.sinr * e->points.least_square > 4 * sum.count &&
           !is_mostly(dfbe_is_quiet, e, first, end);
}

static double reference_of(const dfbe_estimator *e, int branch)
{
    return greater(e->model.reference[branch], dfbe_least_noise(e, branch));
}

static double excess_over_reference(const dfbe_estimator *e, int group)
{
    double most = 0, sum = 0;
    for (int i = 0; i < e->config.branches; i++) {
        const dfbe_residual_sums *sums = &e->branch[i].sums[group];
        const double excess =
            dfbe_is_silent(e, i, group)
                ? MOST_EXCESS
                : (sums->residual / reference_of(e, i) + 1) / (expected_rows(e, i, group) + 1);
        most = greater(excess, most);
        sum += excess;
    }
    /* Between the two, since a branch with no signal shows nothing. */
    return lesser((most + sum / e->config.branches) / 2, MOST_EXCESS);
}

static double mean_excess(const dfbe_estimator *e, int first, int end)
{
    double sum = 0;
    for (int group = first; group < end; group++)
        sum += excess_over_reference(e, rows_of(e, group));
    return dfbe_decision_error(e, first, end) < 0 ? 1 : sum / (end - first);
}

bool dfbe_is_lost(const dfbe_estimator *e, int first, int end)
{
    return mean_excess(e, first, end) > LOST && !dfbe_is_clear(e, first, end);
}

static bool is_suspect(const dfbe_estimator *e, int first, int end)
{
    const bool by_chance = dfbe_decision_error(e, first, end) > e->points.least_square / 6;
    return mean_excess(e, first, end) > (by_chance ? RISEN_TO_CHANCE : RISEN);
}

/* The likeliest symbol for the residual to have risen at: Page's test (Biometrika 41, 1954). */
static int change_point(const dfbe_estimator *e, int first, int end)
{
    int best = first * GROUP;
    double sum = 0;
    for (int k = first * GROUP; k < end * GROUP; k++) {
        const int n = rows_of(e, k / GROUP) * GROUP + k % GROUP;
        for (int i = 0; i < e->config.branches; i++) {
            const dfbe_branch_rows *b = &e->branch[i];
            const double residual = z_norm(z_make(b->residual.re[n], b->residual.im[n]));
            sum += dfbe_is_silent(e, i, n / GROUP)
                       ? MOST_EXCESS
                       : b->certainty[n] *
                             (lesser(residual / reference_of(e, i), 2 * MOST_EXCESS) - RISEN);
        }
        if (sum < 0) {
            sum = 0;
            best = k + 1;
        }
    }
    return best < end * GROUP ? best : first * GROUP;
}

static void add_sums(dfbe_pilot_sums *to, const dfbe_pilot_sums *more)
{
    to->response = z_add(to->response, more->response);
    to->energy += more->energy;
    to->rows += more->rows;
    to->residual += more->residual;
}

static void sum_pilots(dfbe_lock *lock, dfbe_estimator *e, int groups, bool has_pilots)
{
    for (int group = 0; group < groups; group++)
        lock->pilots[group] = (dfbe_pilot_sums){0};
    for (int i = 0; i < e->config.branches && has_pilots; i++) {
        dfbe_compare_pilots(e, i, groups * GROUP);
        /* The symbols before row 0 are decisions, however well they pass for pilots. */
        const int first =
            e->model.age > 0 ? (e->model.first + e->model.length + GROUP - 2) / GROUP : 0;
        for (int group = first; group < groups; group++) {
            const dfbe_residual_sums *s = &e->spare.sums[group];
            const double per_noise = 1 / (double)e->branch[i].noise /
                                     (dfbe_is_mostly_undecided(s) ? e->config.branches : 1);
            const dfbe_pilot_sums more = {
                z_scale(z_make(s->signal + s->cross[0], s->cross[1]), per_noise),
                s->signal * per_noise, s->certainty, s->residual / reference_of(e, i)};
            add_sums(&lock->pilots[group], &more);
        }
    }
}

/* Whether the pilots in and around a stretch show the taps to be right. */
static bool pilots_agree(const dfbe_lock *lock, int first, int end, int groups)
{
    dfbe_pilot_sums sum = {0};
    for (int group = first; group < dfbe_min(end + STRETCH, groups); group++)
        add_sums(&sum, &lock->pilots[group]);
    /* Taps that were fitted to wrong decisions agree about half way, since the pilots are in the
     * fit too. The square roots allow for the noise. */
    const double miss = sqrt(z_norm(z_sub(sum.response, z_make(sum.energy, 0))));
    return sum.energy > DECISIVE && miss < 0.3 * sum.energy + 2 * sqrt(sum.energy) &&
           sum.response.re > 0.75 * sum.energy - sqrt(sum.energy) &&
           sum.residual < 1.5 * RISEN * (sum.rows + 2);
}

/* Adds a group's pilots to the pending ones. Returns whether they now show the taps to be wrong. */
static bool pilots_object(dfbe_lock *lock, int group, double *rotation)
{
    dfbe_pilot_sums *sum = &lock->pending;
    if (lock->pilots[group].energy == 0)
        return false;
    add_sums(sum, &lock->pilots[group]);
    const int order = dfbe_max(lock->symmetry, 2);
    const double size = sqrt(z_norm(sum->response));
    if (size < DECISIVE / 2 && sum->energy < 5 * DECISIVE)
        return false;
    const double angle = atan2(sum->response.im, sum->response.re), step = TWO_PI / order;
    const double nearest = round(angle / step), off = fabs(angle - nearest * step);
    const bool absent = sum->energy > 5 * DECISIVE && size < 0.3 * sum->energy;
    if (!absent && size * (cos(off) - cos(nearest ? angle : step - off)) < DECISIVE)
        return false;
    *sum = (dfbe_pilot_sums){0};
    *rotation = absent ? 0 : nearest / order;
    lock->anchored = !absent;
    lock->drift = 0;
    return absent || nearest != 0;
}

/* Whether the phase wanders so fast that decisions cannot keep it from slipping: by a third of the
 * way to the next point within a group, or at the fastest rate that can be told. */
static bool may_slip(const dfbe_estimator *e)
{
    return e->model.phase_noise.hypothesis == WALK_HYPOTHESES - 1 ||
           9 * GROUP * dfbe_phase_noise(&e->model) > e->points.least_square / 2;
}

/* Whether decisions that are not clear are still worth believing. Their residual understates the
 * noise, so this goes by the reference. */
static bool are_usable(const dfbe_lock *lock, const dfbe_estimator *e, int first, int end,
                       bool supported, bool suspect)
{
    const dfbe_decision_sums sum = decisions_in(e, first, end);
    if (sum.count < FEWEST_SYMBOLS)
        return true;
    double excess = 0;
    for (int i = 0; i < e->config.branches; i++)
        excess += greater(reference_of(e, i) / e->branch[i].noise, 1) / e->config.branches;
    /* With pilots that agree, a poor fit need be no more than noise. */
    if (supported ? suspect && sum.error > lock->hopeless * sum.count
                  : suspect || sum.error > lock->hopeless * sum.count)
        return false;
    /* Taps faster than the pilots can follow fit any decisions. Those alone hold up to
     * 3e-3 at best. */
    if (e->model.doppler > greater(1.2 * dfbe_supported_doppler(e), 3e-3) &&
        sum.error > sum.count * e->points.least_square / 7)
        return false;
    /* Near the pilots' limit, the taps also fit enough of a signal that fades far faster. */
    if (e->model.doppler > greater(dfbe_supported_doppler(e) / 3, 3e-3) &&
        sum.error > sum.count * e->points.least_square / 5.5)
        return false;
    return expected_error_rate(e, sum, excess) < (supported ? MOSTLY_WRONG : MOSTLY_WRONG_UNAIDED);
}

/* Whether a group may hold no signal. Pilots vouch for one that is only weak. */
static bool is_empty(const dfbe_estimator *e, int group, bool supported)
{
    return is_mostly(dfbe_is_quiet, e, group, group + 1) &&
           (is_mostly(dfbe_is_silent, e, group, group + 1) ||
            (!supported && is_mostly(dfbe_is_buried, e, group, group + 1)));
}

/* Adds the radians that the taps may turn by in some groups. In a fade they turn faster. */
static void drift(dfbe_lock *lock, const dfbe_estimator *e, int first, int end)
{
    double usual = 0, present = 0;
    for (int i = 0; i < e->config.branches; i++) {
        const int knot = rows_of(e, first) * GROUP / e->layout.interval;
        usual += dfbe_signal_power(e, i) / e->branch[i].noise;
        present +=
            (e->branch[i].tap_power[knot] + e->branch[i].error_power[knot]) / e->branch[i].noise;
    }
    const int rows = (end - first) * GROUP;
    lock->drift =
        lesser(lock->drift + TWO_PI * e->model.doppler * rows * sqrt(usual / (present + 1e-30)) +
                   sqrt(dfbe_phase_noise(&e->model) * rows),
               TWO_PI);
    /* Half way to the next symmetry, decisions would pull it there. */
    lock->anchored &= lock->symmetry == 1 || lock->drift < TWO_PI / 2 / lock->symmetry;
}

/* Moves the reference towards the noise, as far as `clear` of the groups show it, and otherwise
 * towards what the pilots show. */
static void update_reference(const dfbe_lock *lock, dfbe_estimator *e, int groups, int clear)
{
    dfbe_pilot_sums sum = {0};
    for (int group = 0; group < groups; group++)
        add_sums(&sum, &lock->pilots[group]);
    const double share = (double)clear / groups,
                 rows = sum.energy > DECISIVE ? sum.rows / e->config.branches : 0;
    /* An estimate from n rows is good to 1 / sqrt(n), so the pilots are averaged over 256. */
    const double step =
        (1 - share) * rows / (rows + 256) * (lesser(sum.residual / (sum.rows + 1e-30), RISEN) - 1);
    for (int i = 0; i < e->config.branches; i++) {
        double *reference = &e->model.reference[i];
        *reference += share / 2 * (e->model.noise[i] - *reference) + step * *reference;
    }
}

/* A first window's reference is the mean over all its rows, and so hides a loss within it. Its
 * clear stretches show what the noise is while there is a signal. */
static void lower_first_reference(dfbe_estimator *e, int groups)
{
    for (int i = 0; i < e->config.branches; i++) {
        double residual = 0, rows = 0;
        for (int first = 0; first + STRETCH <= groups; first += STRETCH / 2)
            if (dfbe_is_clear(e, first, first + STRETCH))
                for (int group = first; group < first + STRETCH; group++) {
                    residual += e->branch[i].sums[rows_of(e, group)].residual;
                    rows += expected_rows(e, i, rows_of(e, group));
                }
        if (RISEN * residual < rows * e->model.reference[i])
            e->model.reference[i] = residual / rows;
    }
}

dfbe_verdict dfbe_judge(dfbe_lock *lock, dfbe_estimator *e, int count, int decided, bool has_pilots)
{
    const int groups = (count + GROUP - 1) / GROUP, known = decided / GROUP;
    const int compared = dfbe_max(groups, e->extent / GROUP);
    dfbe_verdict verdict = {.loss = -1};
    int clear_groups = 0;
    if (e->model.age == 0)
        lower_first_reference(e, known);
    sum_pilots(lock, e, compared, has_pilots);
    dfbe_disbelieve(lock, count);
    /* Half a stretch at a time, each judged with what follows it. */
    for (int first = 0; first < dfbe_min(groups, known) && verdict.loss < 0; first += STRETCH / 2) {
        const int end = dfbe_min(first + STRETCH, known), start = dfbe_max(end - STRETCH, 0);
        const int last = dfbe_min(first + STRETCH / 2, groups);
        const bool supported = has_pilots && pilots_agree(lock, start, end, compared);
        const bool clear = dfbe_is_clear(e, start, end),
                   suspect = !clear && is_suspect(e, start, end);
        /* With pilots close by to start again from, or taps that will keep, little is risked by
         * giving up. */
        const bool lost = suspect && !supported &&
                          (dfbe_pilots_are_close(e) || dfbe_is_steady(e) ||
                           dfbe_is_lost(e, start, end)),
                   slips = may_slip(e);
        const bool usable =
            (clear || lost || are_usable(lock, e, start, end, supported, suspect)) && !slips;
        if (lost) {
            const int symbol = change_point(e, dfbe_max(start - STRETCH / 2, 0), end);
            verdict.loss = symbol < count ? symbol : -1;
        } else if (supported || (clear && !slips)) {
            lock->drift = 0;
        } else if (!usable) {
            lock->drift += suspect * SUSPECT_DRIFT * (last - first);
            drift(lock, e, first, last);
        }
        for (int group = first; group < last; group++) {
            if (verdict.loss < 0 && pilots_object(lock, group, &verdict.rotation))
                verdict.loss = dfbe_max(group - 1, 0) * GROUP;
            lock->believed[group] = lock->anchored && usable && !is_empty(e, group, supported);
        }
        clear_groups += clear ? last - first : 0;
    }
    for (int group = (verdict.loss + GROUP / 2) / GROUP; verdict.loss >= 0 && group < groups;
         group++)
        lock->believed[group] = false;
    verdict.has_clear = clear_groups > 0;
    if (verdict.loss < 0)
        update_reference(lock, e, groups, clear_groups);
    return verdict;
}

void dfbe_disbelieve(dfbe_lock *lock, int symbols)
{
    for (int group = 0; group * GROUP < symbols; group++)
        lock->believed[group] = false;
}

void dfbe_lock_restart(dfbe_lock *lock, bool anchored)
{
    lock->anchored = anchored;
    lock->drift = 0;
    lock->pending = (dfbe_pilot_sums){0};
}

void dfbe_lock_archive(dfbe_lock *lock, dfbe_archive *a)
{
    dfbe_archive_flag(a, &lock->anchored);
    dfbe_archive_real(a, &lock->drift, 0, TWO_PI);
    dfbe_archive_array(a, &lock->pending.response, false, 2, 1e100, false);
    dfbe_archive_real(a, &lock->pending.energy, 0, 1e100);
}
