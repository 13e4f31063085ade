/* Regains a lost lock from known symbols.
 *
 * Decisions on a channel that is wrong by a symmetry of the constellation agree with it, and
 * outvote the pilots. So both checks here use the pilots alone.
 */
#include "tracker.h"

/* The phase check remembers about this many pilots, and acts on this log-likelihood ratio. */
#define PILOT_MEMORY 128.0
#define SLIP_EVIDENCE 40.0

static bool is_pilot(const dfbe_tracker *t, const void *known, int row)
{
    const cplx z = element(t, known, row);
    return z.re == z.re && z.im == z.im;
}

static cplx predicted_tap(const dfbe_period *p, int index, int row)
{
    return z_add(p->level[index], z_scale(p->slope[index], row));
}

/* The energy of a branch's prediction errors on rows whose symbols are all known, in the
 * tracker's frame. Adds that of the samples to *heard. */
static double known_errors(const dfbe_tracker *t, const void *known, int b, int first, int end,
                           double *heard)
{
    const dfbe_period *p = &t->period;
    const cplx turn = z_phasor(-p->frequency);
    cplx phasor = z_scale(z_phasor(-p->phase - first * p->frequency), p->gain[b]);
    double missed = 0;
    for (int n = first; n < end; n++, phasor = z_mul(phasor, turn)) {
        const cplx sample = z_mul(element(t, p->raw, n * t->branches + b), phasor);
        cplx echo = {0, 0};
        for (int l = 0; l < t->length; l++)
            echo = z_add(echo,
                         z_mul(predicted_tap(p, b * t->length + l, n), element(t, known, n - l)));
        missed += z_norm(z_sub(sample, z_scale(echo, 1 / t->detector.alphabet.scale)));
        *heard += z_norm(sample);
    }
    return missed;
}

/* Whether the run that starts at row `start` holds a signal that the prediction misses. */
static bool contradicts(const dfbe_tracker *t, const void *known, int start)
{
    const int first = start + t->length - 1, end = start + retraining_rows(t->length);
    double heard = 0, missed = 0;
    for (int b = 0; b < t->branches; b++)
        missed += known_errors(t, known, b, first, end, &heard);
    return heard > 0 && !(missed < 0.4 * heard);
}

/* Acquires from the first `count` rows, if they favour their own fit beyond doubt. */
static bool retrain(dfbe_tracker *t, const void *known, int count)
{
    const acquisition *fit = &t->fit;
    if (!dfbe_acquire_design(t, known, count, false))
        return false;
    dfbe_acquire_fit(t, t->period.raw);
    double evidence = 0;
    for (int b = 0; b < t->branches; b++) {
        /* The fit must beat the prediction, and also no signal at all. */
        double heard = 0;
        const double missed = known_errors(t, known, b, fit->first, count, &heard);
        const double kept = missed < heard ? missed / heard : 1;
        const double ratio = (kept * fit->heard[b] + QUIETEST) / fit->missed[b];
        evidence += (fit->rows - t->length) * log(ratio) - 2 * t->length;
    }
    if (evidence > 16)
        dfbe_acquire_adopt(t);
    return evidence > 16;
}

int dfbe_pilots_retrain(dfbe_tracker *t, const void *known, int count, int rows)
{
    for (int start = 0, end; start < count; start = end + 1) {
        for (end = start; end < rows && end - start < t->longest && is_pilot(t, known, end);)
            end++;
        if (end - start >= retraining_rows(t->length) && contradicts(t, known, start) &&
            (start || retrain(t, known, end)))
            return start;
    }
    return count;
}

void dfbe_pilots_check_phase(dfbe_tracker *t, const void *known)
{
    const dfbe_period *p = &t->period;
    const dfbe_alphabet *alphabet = &t->detector.alphabet;
    const cplx mean = z_make(alphabet->mean[0], alphabet->mean[1]);
    const int length = t->length, count = dfbe_min(p->count, p->rows - (length - 1));
    course *c = t->course;

    /* To a pilot's matched filter, the data around it are noise as strong as the signal. */
    double weight[DFBE_MAX_BRANCHES], energy = 0, total = 0;
    cplx offset[DFBE_MAX_BRANCHES], sum = {0, 0};
    for (int b = 0; b < t->branches; b++) {
        double power = 0;
        offset[b] = z_make(0, 0);
        for (int i = b * length; i < (b + 1) * length; i++) {
            power += z_norm(p->level[i]);
            offset[b] = z_add(offset[b], z_mul(p->level[i], mean));
        }
        weight[b] = 1 / ((greater(power, p->heard[b]) + t->branch[b].noise) * t->branches);
        total += weight[b] * power;
    }
    for (int k = 0; k < count; k++) {
        if (!is_pilot(t, known, k))
            continue;
        const cplx pilot = z_sub(z_scale(element(t, known, k), 1 / alphabet->scale), mean);
        for (int b = 0; b < t->branches; b++) {
            cplx matched = {0, 0};
            for (int l = 0; l < length; l++) {
                const cplx x = element(t, p->samples, (p->before + k + l) * t->branches + b);
                matched = z_add(matched,
                                z_inner(predicted_tap(p, b * length + l, k), z_sub(x, offset[b])));
            }
            sum = z_add(sum, z_scale(z_inner(pilot, matched), weight[b]));
        }
        energy += z_norm(pilot) * total;
    }
    const double keep = PILOT_MEMORY / (PILOT_MEMORY + energy);
    c->pilot_sum = z_add(z_scale(c->pilot_sum, keep), sum);
    if (2 * (sqrt(z_norm(c->pilot_sum)) - c->pilot_sum.re) > SLIP_EVIDENCE) {
        c->phase += atan2(c->pilot_sum.im, c->pilot_sum.re);
        c->pilot_sum = z_make(0, 0);
        c->alarm = 1;
    }
}
