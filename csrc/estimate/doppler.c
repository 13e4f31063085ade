/* Chooses the Doppler and the frequency offset by their evidence: the likelihood of the taps'
 * observations with the taps integrated out (MacKay, Neural Computation 4, 1992). */
#include "estimator.h"

/* Handicaps in nats. Too slow a model soon loses the lock, and too fast a one only adds noise. */
#define FASTER 0.3
#define SLOWER 1.5
#define SHIFTED 4.0
#define MOST_HABIT 3.0
/* A cycle or two of fading may not show the fastest rays, which a prediction must allow for. */
#define HEADROOM 1.35
/* Many signals have had their offset removed, and fast fading hides it from the pilots. */
#define UNEXPECTED 5.0

/* Pilots cannot tell a Doppler above half their rate from a lower one, and would not have been
 * spaced so for it. This is for each factor of e beyond. */
#define ALIASED 12.0
/* Decisions alone follow about this much, unless the SNR is very high. */
#define UNAIDED_DOPPLER 1.2e-3

enum { MOST_SHIFTS = 20, MOST_CLIMBS = 12, MOST_DOPPLERS = 48 };

typedef struct hypotheses {
    int count;
    double shift[MOST_SHIFTS], handicap[MOST_SHIFTS], evidence[MOST_SHIFTS];
} hypotheses;

static void add_shift(hypotheses *h, double shift, double handicap)
{
    DFBE_ASSERT(h->count < MOST_SHIFTS);
    h->shift[h->count] = shift;
    h->handicap[h->count++] = handicap;
}

double dfbe_supported_doppler(const dfbe_estimator *e)
{
    return greater(e->pilot_period > 0 ? 1 / (2.1 * e->pilot_period) : 0, UNAIDED_DOPPLER);
}

/* Close pilots need no prediction, so they go without headroom where it would add much noise. */
static double headroom(const dfbe_estimator *e, double doppler)
{
    if (!(e->pilot_period > 0 && e->pilot_period < CLOSE_PILOTS))
        return HEADROOM;
    const double load = doppler / UNAIDED_DOPPLER;
    return 1 + (HEADROOM - 1) / (1 + load * load * load * load);
}

/* Returns the best of the shifts at this Doppler, its advantage being its evidence less handicap.
 */
static dfbe_doppler_choice weigh(dfbe_estimator *e, double doppler, int oldest, hypotheses *h)
{
    dfbe_basis basis;
    dfbe_basis_design(e, &basis, doppler / headroom(e, doppler), oldest);
    for (int j = 0; j < h->count; j++)
        h->evidence[j] = -ALIASED * log(greater(doppler / dfbe_supported_doppler(e), 1));
    for (int i = 0; i < e->config.branches; i++) {
        const double complexity = dfbe_basis_factor(e, &basis, i);
        for (int j = 0; j < h->count; j++) {
            dfbe_basis_analyse(e, &basis, i, h->shift[j], e->work[0]);
            h->evidence[j] += e->basis_kernels->solve(e->factors, functions_for(basis.harmonics),
                                                      lanes_of(e), false, e->work[0]) -
                              complexity;
        }
    }
    int best = 0;
    for (int j = 1; j < h->count; j++)
        best = h->evidence[j] - h->handicap[j] > h->evidence[best] - h->handicap[best] ? j : best;
    return (dfbe_doppler_choice){doppler, h->shift[best], h->evidence[best] - h->handicap[best],
                                 h->evidence[best]};
}

/* The mean frequency of the fitted taps, where they have been observed. */
static double centroid(const dfbe_estimator *e)
{
    cplx sum = {0, 0};
    for (int i = 0; i < e->config.branches; i++)
        for (int k = 0; k < e->observations - e->remembered; k++) {
            const float *left = e->branch[i].knots + k * e->layout.pitch;
            const float *right = left + e->layout.pitch;
            const double *precision = set_at(e, e->taps[i].precision, e->remembered + k);
            for (int l = 0; l < e->model.length; l++)
                sum = z_add(sum, z_scale(z_inner(z_make(left[2 * l], left[2 * l + 1]),
                                                 z_make(right[2 * l], right[2 * l + 1])),
                                         precision[l]));
        }
    return atan2(sum.im, sum.re) / (TWO_PI * e->layout.interval);
}

/* The observations take each tap alone, and so cannot show that all together have more unknowns
 * than the rows can settle. This keeps those below 0.6 of the rows. */
static double fastest_to_settle(const dfbe_estimator *e)
{
    double sum = 0, squares = 0;
    for (int l = 0; l < e->model.length; l++) {
        sum += e->taps[0].power[l];
        squares += e->taps[0].power[l] * e->taps[0].power[l];
    }
    const double taps = sum * sum / squares; /* of equal power */
    return greater(0.6 * e->information / taps - 1, 0.05) / (2 * e->extent);
}

/* A bound that was given leaves some room for the band's edge, and for the error of the offset. */
static double fastest(const dfbe_estimator *e)
{
    /* What no symbol shows would go on drifting at the model's pace. */
    if (e->model.taps_are_hidden)
        return SLOWEST_DOPPLER;
    const double given = greater(1.1 * e->config.doppler, 0.1 / (e->model.age + e->extent));
    return greater(lesser(lesser(lesser(given, FASTEST_DOPPLER),
                                 e->remembered ? greater(fastest_to_settle(e), e->model.doppler)
                                               : fastest_to_settle(e)),
                          dfbe_fastest_basis(e)),
                   SLOWEST_DOPPLER);
}

/* The band's edge can be placed to about a cycle over the time observed. */
static double grid_step(const dfbe_estimator *e, double doppler)
{
    return 1 + bounded(0.6 / (doppler * e->extent + lesser(doppler * e->model.age, 1)), 0.08, 0.8);
}

dfbe_doppler_choice dfbe_refine_doppler(dfbe_estimator *e)
{
    dfbe_update_observations(e);
    dfbe_doppler_choice choice = {lesser(e->model.doppler, fastest(e)), 0, 0, 0};
    const double mean = centroid(e);
    /* The observations cover only the last cycle or two, in which a few rays may have been the
     * strongest. Earlier cycles speak for the band as it is. */
    const double habit = lesser(e->model.doppler * e->model.age, MOST_HABIT);
    for (int climbs = 0, direction = 0; climbs < MOST_CLIMBS; climbs++) {
        const double step = grid_step(e, choice.doppler);
        const double next[3] = {choice.doppler, lesser(choice.doppler * step, fastest(e)),
                                greater(choice.doppler / step, SLOWEST_DOPPLER)};
        const double handicap[3] = {0, FASTER, SLOWER + habit};
        /* All are weighed on the same observations. */
        const int oldest = dfbe_oldest_usable(e, next[1]);
        hypotheses h = {0};
        add_shift(&h, choice.shift, 0);
        if (choice.shift == 0)
            add_shift(&h, mean, SHIFTED + 3 * habit);
        dfbe_doppler_choice best = weigh(e, next[0], oldest, &h);
        const double present = h.evidence[0];
        int move = 0;
        for (int i = 1; i < 3; i++) {
            if (next[i] == next[0] || (direction && direction != i))
                continue;
            dfbe_doppler_choice other = weigh(e, next[i], oldest, &h);
            other.advantage -= handicap[i];
            if (other.advantage > best.advantage) {
                best = other;
                move = i;
            }
        }
        best.advantage += choice.advantage - present;
        const bool shifted = best.shift != choice.shift;
        choice = best;
        if (!move && !shifted)
            break;
        direction = shifted ? 0 : move;
    }
    return choice;
}

dfbe_doppler_choice dfbe_search_doppler(dfbe_estimator *e, double expected, double reach)
{
    DFBE_ASSERT(e->remembered == 0);
    dfbe_update_observations(e);
    const double offset = e->model.frequency - expected, mean = centroid(e);
    hypotheses h = {0};
    add_shift(&h, 0, offset != 0 ? UNEXPECTED : 0);
    const double most = fastest(e),
                 present = weigh(e, lesser(e->model.doppler, most), 0, &h).advantage;
    if (reach > 0)
        add_shift(&h, mean, UNEXPECTED + FASTER);
    if (reach > 0 && offset != 0)
        add_shift(&h, -offset, 0);
    const int always = h.count;
    dfbe_doppler_choice all[MOST_DOPPLERS];
    double width[MOST_DOPPLERS], top = -INFINITY, doppler = lesser(0.02 / e->extent, most);
    int count = 0;
    for (int worse = 0; worse < 3 && count < MOST_DOPPLERS; count++) {
        /* The search for the carrier may have found any strong ray of a wide band. */
        const double apart = greater(0.15 * doppler, 0.3 / e->extent);
        h.count = always;
        for (int k = -(int)(doppler / apart); k * apart <= doppler; k++)
            if (k && fabs(offset + k * apart) <= reach)
                add_shift(&h, k * apart, 2 * UNEXPECTED);
        all[count] = weigh(e, doppler, 0, &h);
        top = greater(all[count].advantage, top);
        worse = doppler >= most ? 3 : all[count].advantage < top - 10 ? worse + 1 : 0;
        const double step = doppler * e->extent < 0.2 ? 3 : greater(grid_step(e, doppler), 1.2);
        width[count] = log(step);
        doppler = lesser(doppler * step, most);
    }
    /* The likeliest may be any of many that the evidence cannot tell apart. So this takes the
     * posterior's upper third, under a prior that is uniform in the Doppler's logarithm. */
    double total = 0;
    for (int i = 0; i < count; i++)
        total += width[i] *= exp(all[i].advantage - top);
    int chosen = 0;
    for (double sum = width[0]; chosen < count - 1 && sum < total * 2 / 3;)
        sum += width[++chosen];
    all[chosen].advantage = top - present;
    return all[chosen];
}

void dfbe_adopt_doppler(dfbe_estimator *e, double doppler, double shift)
{
    dfbe_update_observations(e);
    e->model.doppler = doppler;
    if (shift != 0) {
        /* An offset within rounding of none is none, so that it can be told from others. */
        e->model.frequency =
            fabs(e->model.frequency + shift) < 1e-15 ? 0 : e->model.frequency + shift;
        for (int k = 0; k < e->observations; k++) {
            const cplx phasor = z_phasor(-TWO_PI * shift * e->times[k]);
            for (int i = 0; i < e->config.branches; i++) {
                double *re = set_at(e, e->taps[i].observed, 2 * k), *im = re + e->stride;
                for (int l = 0; l < e->model.length; l++) {
                    const cplx value = z_mul(z_make(re[l], im[l]), phasor);
                    re[l] = value.re;
                    im[l] = value.im;
                }
            }
        }
        dfbe_window_derotate(e);
    }
    dfbe_predict(e);
}
