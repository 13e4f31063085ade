/* The receiver's loops that need no vectors, and the way into the one that does. */
#include "fit.h"

#include <math.h>

#include "../engine.h"
#include "../float_mode.h"

bool dfbe_fit_channel(dfbe_fit *fit)
{
    const char *isa = NULL;
    const dfbe_target *target;
    if (dfbe_find_target(&isa, DFBE_DOUBLE, &target, NULL))
        return false;
    const uint64_t mode = get_float_mode();
    set_float_mode(KERNEL_FLOAT_MODE);
    const bool done = target->fit_channel(fit);
    set_float_mode(mode);
    return done;
}

void dfbe_probe_taps(const dfbe_fit *fit, int first_lag, int count, int coherent, double *power,
                     double *score)
{
    const int symbols = fit->rows - (fit->length - 1), branches = fit->branches;
    for (int j = 0, lag = first_lag; j < count; j++, lag++) {
        const int first = dfbe_max(lag, 0), end = dfbe_min(fit->rows, symbols + lag);
        const int runs = (end - first + coherent - 1) / coherent;
        /* A run's |correlation|^2 has the mean `energy` in noise, and a tap of power p adds
         * p energy^2 to that. */
        double excess = 0, square_energy = 0;
        for (int run = 0; run < runs * branches; run++) {
            const int64_t part = run / branches, span = end - first;
            const int stop = first + (int)(span * (part + 1) / runs);
            double re = 0, im = 0, energy = 0;
            for (int n = first + (int)(span * part / runs); n < stop; n++) {
                const size_t i = (size_t)n * branches + run % branches;
                const double *x = fit->mean + 2 * (n - lag), *e = fit->residual + 2 * i;
                re += fit->weight[i] * (x[0] * e[0] + x[1] * e[1]);
                im += fit->weight[i] * (x[0] * e[1] - x[1] * e[0]);
                energy += fit->weight[i] * (x[0] * x[0] + x[1] * x[1]);
            }
            excess += re * re + im * im - energy;
            square_energy += energy * energy;
        }
        power[j] = square_energy > 0 ? branches * excess / square_energy : 0;
        score[j] = square_energy > 0 ? excess / sqrt(square_energy) : 0;
    }
}

static double distance(const double *point, const float *x)
{
    return (point[0] - x[0]) * (point[0] - x[0]) + (point[1] - x[1]) * (point[1] - x[1]);
}

/* The mean and the mean square of the points, seen at x with this precision. A search that
 * also saw later samples may have chosen another point than the nearest; it then gets half. */
static void weigh_points(const double *points, int count, const float *x, double precision,
                         int decided, double moments[3])
{
    int nearest = decided;
    double least = distance(points + 2 * decided, x), total = 0;
    for (int i = 0; i < count; i++)
        if (distance(points + 2 * i, x) < least)
            least = distance(points + 2 * (nearest = i), x);
    moments[0] = moments[1] = moments[2] = 0;
    for (int i = 0; i <= count; i++) {
        const double *point = points + 2 * (i < count ? i : decided);
        const double cost = (distance(point, x) - least) * precision;
        const double weight = i == count     ? (nearest == decided ? 0 : total)
                              : i == nearest ? 1
                              : cost < 16    ? exp(-cost)
                                             : 0;
        total += weight;
        moments[0] += weight * point[0];
        moments[1] += weight * point[1];
        moments[2] += weight * (point[0] * point[0] + point[1] * point[1]);
    }
    for (int i = 0; i < 3; i++)
        moments[i] /= total;
}

double dfbe_believe(size_t count, const float *known, const double *scrambler, const int *indices,
                    const float *soft, const float *sinr, const double *points, int point_count,
                    double *mean, double *variance)
{
    double all[3], doubt = 0;
    weigh_points(points, point_count, (const float[]){(float)points[0], (float)points[1]}, 0, 0,
                 all);
    const double spread = all[2] - all[0] * all[0] - all[1] * all[1];
    for (size_t k = 0; k < count; k++) {
        if (known[2 * k] == known[2 * k])
            continue;
        const double *chip = scrambler + 2 * k;
        double m[3];
        weigh_points(points, point_count, soft + 2 * k, sinr[k] / spread, indices[k], m);
        mean[2 * k] = m[0] * chip[0] - m[1] * chip[1];
        mean[2 * k + 1] = m[0] * chip[1] + m[1] * chip[0];
        variance[k] =
            fmax(m[2] - m[0] * m[0] - m[1] * m[1], 0) * (chip[0] * chip[0] + chip[1] * chip[1]);
        doubt += variance[k];
    }
    return doubt;
}
