/* Clicks, such as lightning or snapping shrimp, become erasures: rows of no weight.
 *
 * A large one stands far above the samples on both sides of it, and is blanked before anything is
 * decided (Zhidkov, IEEE Trans. Commun. 56, 2008). A smaller one shows in the residual, in the same
 * way. The level on a side is its upper quartile, which other clicks hardly move, and which is
 * about 1.35 times the power of real and of complex Gaussian values alike. A step of the gain, or a
 * loss of the lock, raises one whole side, and so is no click.
 */
#include <string.h>

#include "../simd/platform.h"
#include "estimator.h"

/* Powers over that level, and over the mean power that the model expects. Gaussian samples pass
 * both about once in 1e5, and only a long channel gives those, which can spare a row. */
#define LOUD_OVER_LEVEL 10.0f
#define LOUD_OVER_MODEL 8.0
/* The same for the residual. Its level may hold the errors that the click has caused. */
#define CLICK_OVER_LEVEL 5.0f
#define CLICK_OVER_NOISE 13.0
/* Decisions absorb much of a small click, and spread the rest over the rows around it. Where those
 * hold so many noise variances too much, each that has this much of its own is put on trial. */
#define SUSPICIOUS 9.0
#define TRIAL_OVER_NOISE 3.0
#define TRIAL_OVER_LEVEL 1.5f
/* It is a click if the decisions without it miss it by about the nats that a click in 100 rows
 * costs, and leave little too much around it: two deviations of the noise, and a share of itself.
 */
#define CONVICTED 9.0
#define LEFT_OVER 6.0
#define DOMINANT_ON_TRIAL 20.0
/* A peak needs no trial if it is so many times what is too much around it. */
#define DOMINANT 3.0
/* Wrong decisions hardly leave more in a row than so many squared distances between points. */
#define BEYOND_ERRORS 2.0
/* A click is restored if its residual has fallen to so many times the noise. */
#define RESTORED 7.0

enum { SIDE = 2 * GROUP }; /* rows, of which a run of clicks may take a quarter */

static float power_at(planes values, int n)
{
    return values.re[n] * values.re[n] + values.im[n] * values.im[n];
}

/* Whether no more than a quarter of these rows pass a power. A side that is cut short counts as
 * half of a whole one at least. */
static bool is_mostly_below(planes values, const float *weights, int from, int to, float power)
{
    int above = 0;
    for (int n = from; n < to; n++)
        above += power_at(values, n) * (weights ? weights[n] : 1) > power;
    return 4 * above <= dfbe_max(to - from, SIDE / 2);
}

static bool stands_out(planes values, const float *weights, int n, int from, int to, float level)
{
    return is_mostly_below(values, weights, dfbe_max(n - SIDE, from), n, level) &&
           is_mostly_below(values, weights, n + 1, dfbe_min(n + 1 + SIDE, to), level);
}

/* Zeroes the large clicks among samples that should have this mean power, and marks them unless
 * `states` is NULL. Returns whether there were any. */
static bool blank(const dfbe_row_kernels *kernels, planes samples, int from, int to, double power,
                  unsigned char *states)
{
    const float least = (float)lesser(LOUD_OVER_MODEL * power, 1e30);
    bool any = false;
    for (int n = from;
         to - from >= SIDE / 4 && (n = kernels->next_above(samples, least, n, to)) < to; n++)
        if (stands_out(samples, NULL, n, from, to, power_at(samples, n) / LOUD_OVER_LEVEL)) {
            samples.re[n] = samples.im[n] = 0;
            if (states)
                states[n] = ROW_BLANKED;
            any = true;
        }
    return any;
}

void dfbe_blank_rows(const dfbe_row_kernels *kernels, planes samples, int rows)
{
    /* A great click hides lesser ones in the mean. That is doubled, since the rows may be mostly
     * noise before or after a signal. */
    float power;
    do {
        power = 0;
        for (int n = 0; n < rows; n++)
            power += power_at(samples, n);
    } while (blank(kernels, samples, 0, rows, 2 * power / rows, NULL));
}

void dfbe_blank_window(dfbe_estimator *e)
{
    const double energy = 1 + z_norm(z_make(e->points.mean[0], e->points.mean[1]));
    for (int i = 0; i < e->config.branches && e->has_erasures; i++)
        memset(e->row_state[i] - PAST_ROWS, 0, (size_t)(PAST_ROWS + dfbe_padded_rows(e)));
    e->has_erasures = false;
    for (int i = 0; i < e->config.branches; i++)
        e->has_erasures |= blank(
            e->row_kernels, e->branch[i].received, e->first_valid ? e->first_valid : -e->past_rows,
            e->end_valid, dfbe_signal_power(e, i) * energy + e->model.noise[i], e->row_state[i]);
}

static double expected_power(const dfbe_estimator *e, int branch, int row)
{
    return (1 + e->impropriety) * (e->branch[branch].noise + dfbe_tap_error(e, branch, row)) +
           2 * e->gain_variance[row / GROUP] * e->branch[branch].tap_power[knot_of(e, row)];
}

/* The power of what is undecided in a row. */
static double undecided_power(const dfbe_estimator *e, int branch, int row)
{
    const float *taps = e->branch[branch].knots + knot_of(e, row) * e->layout.pitch;
    double sum = 0;
    for (int l = 0; l < e->model.length; l++)
        sum += z_norm(z_make(taps[2 * l], taps[2 * l + 1])) *
               e->soft.variance[row - e->model.first - l];
    return sum;
}

/* A row's residual, less where its symbols are in doubt. Trials are held among decided symbols,
 * where that doubt may be the click's own doing. */
static float surprise_at(const dfbe_branch_rows *b, int row, bool trials)
{
    return power_at(b->residual, row) * (trials && b->certainty[row] > 0 ? 1 : b->certainty[row]);
}

/* The rows that errors reach from a row. */
typedef struct surroundings {
    double excess;   /* their residual beyond the noise */
    double greatest; /* of those that may yet be tried */
    bool has_trial;
} surroundings;

static surroundings around(const dfbe_estimator *e, int branch, int row, int from, int to,
                           bool trials)
{
    const dfbe_branch_rows *b = &e->branch[branch];
    const int reach = dfbe_min(e->model.length + 1, GROUP);
    surroundings s = {0, 0, false};
    for (int n = dfbe_max(row - reach, from); n < dfbe_min(row + reach + 1, to); n++) {
        if (n == row || b->certainty[n] == 0)
            continue;
        const double power = surprise_at(b, n, trials);
        s.excess += power - b->noise;
        if (e->row_state[branch][n] != ROW_ACQUITTED)
            s.greatest = greater(power, s.greatest);
        s.has_trial |= e->row_state[branch][n] == ROW_ON_TRIAL;
    }
    return s;
}

static bool is_beyond_errors(const dfbe_estimator *e, int branch, int row, double power)
{
    return power >
           BEYOND_ERRORS * e->points.least_square * e->branch[branch].tap_power[knot_of(e, row)];
}

static dfbe_row_state judge_erased(const dfbe_estimator *e, int branch, int row, int from, int to)
{
    const double power = power_at(e->branch[branch].residual, row),
                 expected = expected_power(e, branch, row);
    if (e->row_state[branch][row] == ROW_CLICK)
        return power < RESTORED * expected ? ROW_ACQUITTED : ROW_CLICK;
    return power > CONVICTED * (expected + undecided_power(e, branch, row)) &&
                   around(e, branch, row, from, to, true).excess <
                       LEFT_OVER * expected + power / DOMINANT_ON_TRIAL
               ? ROW_CLICK
               : ROW_ACQUITTED;
}

static dfbe_row_state judge_peak(const dfbe_estimator *e, int branch, int row, int from, int to,
                                 bool trials)
{
    const dfbe_branch_rows *b = &e->branch[branch];
    const dfbe_row_state state = e->row_state[branch][row];
    const float power = surprise_at(b, row, trials);
    const double expected = expected_power(e, branch, row);
    if (power < TRIAL_OVER_NOISE * expected)
        return state;
    const surroundings s = around(e, branch, row, from, to, trials);
    if (power < s.greatest)
        return state;
    if (b->certainty[row] * power_at(b->residual, row) > CLICK_OVER_NOISE * expected &&
        (power > DOMINANT * s.excess || is_beyond_errors(e, branch, row, power)) &&
        stands_out(b->residual, b->certainty, row, from, to, power / CLICK_OVER_LEVEL))
        return ROW_CLICK;
    return trials && !s.has_trial && state == ROW_ORDINARY &&
                   power + s.excess > SUSPICIOUS * expected &&
                   stands_out(b->residual, b->certainty, row, from, to, power / TRIAL_OVER_LEVEL)
               ? ROW_ON_TRIAL
               : state;
}

/* The next row whose surprise passes a power, or `to`. Among undecided symbols most residuals do so
 * by themselves, so a group's rows are first tested together with their certainty. */
static int next_peak(const dfbe_estimator *e, const dfbe_branch_rows *b, float least, int n, int to,
                     bool trials)
{
    while ((n = e->row_kernels->next_above(b->residual, least, n, to)) < to && !trials) {
        const planes residual = planes_from(b->residual, n);
        const float *certainty = b->certainty + n;
        int any = 0;
        NO_UNROLL for (int i = 0; i < GROUP; i++) any |=
            power_at(residual, i) * certainty[i] > least;
        if (any)
            break;
        if ((n += GROUP) >= to)
            return to;
    }
    return n;
}

static bool review_branch(dfbe_estimator *e, int branch, int from, int to, bool trials)
{
    dfbe_branch_rows *b = &e->branch[branch];
    unsigned char *states = e->row_state[branch];
    const float least = (float)((trials ? TRIAL_OVER_NOISE : CLICK_OVER_NOISE) * b->noise);
    int first = to, last = -1;
    for (int n = from; n < to && e->has_erasures; n++)
        if (states[n] == ROW_ON_TRIAL || states[n] == ROW_CLICK) {
            states[n] = (unsigned char)judge_erased(e, branch, n, from, to);
            first = states[n] == ROW_ACQUITTED ? dfbe_min(n, first) : first;
            last = states[n] == ROW_ACQUITTED ? n : last;
        }
    /* Erased rows have no certainty, and so are no peaks. */
    for (int n = from; (n = next_peak(e, b, least, n, to, trials)) < to; n++) {
        const dfbe_row_state state = judge_peak(e, branch, n, from, to, trials);
        if (state != states[n]) {
            states[n] = (unsigned char)state;
            e->has_erasures = true;
            first = dfbe_min(n, first);
            last = dfbe_max(n, last);
        }
    }
    if (last >= 0)
        dfbe_branch_compare(e, &e->soft, branch, b, first / GROUP * GROUP,
                            dfbe_round_up(last + 1, GROUP));
    return last >= 0;
}

bool dfbe_review_clicks(dfbe_estimator *e, int from, int to, bool trials)
{
    bool changed = false;
    for (int i = 0; i < e->config.branches; i++)
        changed |= review_branch(e, i, from, to, trials);
    return changed;
}

int dfbe_count_clicks(const dfbe_estimator *e, int to)
{
    int count = 0;
    for (int i = 0; i < e->config.branches && e->has_erasures; i++)
        for (int n = 0; n < to; n++)
            count += e->row_state[i][n] >= ROW_CLICK;
    return count;
}

void dfbe_excuse_erasures(dfbe_estimator *e, const dfbe_decisions *decided, int from, int to)
{
    for (int first = from; first < to; first += GROUP) {
        dfbe_decision_sums *sums = &e->decisions[first / GROUP];
        const float usual = sums->sinr / (2 * sums->count + 1);
        for (int k = first; k < first + GROUP; k++) {
            if (decided->sinr[k] >= usual || !isnan(e->soft.known[2 * k]))
                continue;
            const int index = decided->indices[k];
            const cplx miss = z_make(decided->soft[2 * k] - e->points.value.re[index],
                                     decided->soft[2 * k + 1] - e->points.value.im[index]);
            const double excess =
                lesser(z_norm(miss), ERROR_LIMIT) * (1 - decided->sinr[k] / usual);
            sums->error = (float)greater(sums->error - excess, 0);
        }
    }
}
