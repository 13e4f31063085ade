/* Where the tap window belongs, given the taps inside it and those that show in the residual. */
#include "burst.h"

/* In standard deviations. The tail for a single run is exponential, so 5 is a chance of e^-6. */
#define STANDS_OUT 5.0
#define WORTH_A_LOOK 2.5
#define MATTERS 0.01 /* of the noise: a weaker tap is not worth its cost */

enum { MOST_LAGS = BURST_MOST_TAPS + 2 * BURST_REACH };

/* Looks in the weighted residual for a tap at `lag`, over runs of `coherent` rows. Returns its
 * power, and gives how many standard deviations that is. */
static double probe(const dfbe_fit *fit, int lag, int coherent, double *score)
{
    const int symbols = fit->rows - (fit->length - 1), branches = fit->branches;
    const int first = dfbe_max(lag, 0), span = dfbe_min(fit->rows, symbols + lag) - first;
    const int runs = (span + coherent - 1) / coherent;
    /* A run's |correlation|^2 has the mean `misfit` `energy` in noise, and a tap of power p adds
     * p energy^2 to that. */
    double excess = 0, square_energy = 0;
    for (int64_t run = 0; run < runs; run++)
        for (int branch = 0; branch < branches; branch++) {
            const int end = first + (int)(span * (run + 1) / runs);
            double sum[2] = {0, 0}, energy = 0;
            for (int n = first + (int)(span * run / runs); n < end; n++) {
                const size_t i = (size_t)n * branches + branch;
                const double *x = fit->mean + 2 * (n - lag), *e = fit->residual + 2 * i;
                sum[0] += fit->weight[i] * (x[0] * e[0] + x[1] * e[1]);
                sum[1] += fit->weight[i] * (x[0] * e[1] - x[1] * e[0]);
                energy += fit->weight[i] * square_size(x);
            }
            excess += square_size(sum) - fit->misfit * energy;
            square_energy += energy * energy;
        }
    *score = square_energy > 0 ? excess / (fit->misfit * sqrt(square_energy)) : 0;
    return square_energy > 0 ? branches * excess / square_energy : 0;
}

/* The first lag, from -`reach` on, of the `length` taps that hold the most power. */
static int strongest_window(const double *profile, int reach, int end, int length)
{
    int best = 0;
    double most = sum_of(profile, length) * (1 + 1e-9);
    for (int lag = -reach; lag + length <= end; lag++)
        if (sum_of(profile + lag, length) > most) {
            best = lag;
            most = sum_of(profile + lag, length);
        }
    return best;
}

/* Taps that stay keep their prior power. New ones share theirs among the branches. */
static bool move_window(const dfbe_fit *fit, const double *profile, int begin, int end,
                        burst_channel *channel)
{
    if (begin == 0 && end == fit->length)
        return false;
    double strongest = 0;
    for (int lag = begin; lag < end; lag++)
        if (lag < 0 || lag >= fit->length)
            strongest = fmax(strongest, profile[lag]);
    channel->offset += begin;
    channel->length = end - begin;
    for (int branch = 0; branch < fit->branches; branch++)
        for (int lag = begin; lag < end; lag++)
            channel->power[branch * channel->length + lag - begin] =
                lag >= 0 && lag < fit->length ? fit->power[branch * fit->length + lag]
                                              : fmax(profile[lag], strongest / 10) / fit->branches;
    return true;
}

bool dfbe_slide_window(const dfbe_fit *fit, int coherent, burst_channel *channel)
{
    double storage[MOST_LAGS] = {0}, *profile = storage + BURST_REACH, score;
    const int length = fit->length, reach = dfbe_min(length, BURST_REACH);
    const double noise = sum_of(fit->noise, fit->branches);
    memcpy(profile, fit->strength, (size_t)length * sizeof *profile);
    /* A tap that the window misses is part of the noise, so it cannot be worth taps that are
     * much stronger than the noise. */
    for (int side = 0; side < 2; side++) {
        double lost = 0;
        for (int step = 1; step <= reach; step++) {
            const int lag = side ? length - 1 + step : -step;
            lost += profile[side ? step - 1 : length - step];
            if (lost > 2 * noise)
                break;
            const double power = probe(fit, lag, coherent, &score);
            profile[lag] = score > WORTH_A_LOOK ? power : 0;
        }
    }
    const int begin = strongest_window(profile, reach, length + reach, length);
    return move_window(fit, profile, begin, begin + length, channel);
}

/* Stretches the window over the taps that stand out, and with `trim` drops those that do not.
 * Noise up to the `negligible` share of the signal causes no errors. */
bool dfbe_resize_window(const dfbe_fit *fit, int coherent, int most, double negligible, bool trim,
                        burst_channel *channel)
{
    double storage[MOST_LAGS] = {0}, *profile = storage + BURST_REACH, strongest = 0;
    const int length = fit->length, last = length + BURST_REACH - 1;
    const double *mean = fit->strength, *error = mean + length;
    const double least =
        MATTERS * fmax(sum_of(fit->noise, fit->branches), negligible * sum_of(mean, length));
    for (int lag = -BURST_REACH; lag <= last; lag++)
        if (lag < 0 || lag >= length) {
            /* A lone tap far away is more often chance than a near one. */
            const int distance = lag < 0 ? -lag : lag - length + 1;
            double score, power = probe(fit, lag, coherent, &score);
            if (score > (STANDS_OUT + 2 * log(distance)) * sqrt(fit->branches) && power > least)
                profile[lag] = power;
            strongest = fmax(strongest, profile[lag]);
        } else if (!trim || (mean[lag] > 2 * error[lag] && mean[lag] > least)) {
            profile[lag] = mean[lag] + error[lag];
        }

    int begin = last + 1, end = -BURST_REACH;
    for (int lag = -BURST_REACH; lag <= last; lag++) {
        const bool outside = lag < 0 || lag >= length;
        /* Much weaker finds may be sidelobes of the strongest, so they wait for the next fit. */
        if (profile[lag] > (outside ? strongest / 4 : 0)) {
            begin = dfbe_min(begin, dfbe_max(lag - outside, -BURST_REACH)); /* pulses are wide */
            end = dfbe_max(end, dfbe_min(lag + outside, last) + 1);
        }
    }
    if (begin >= end)
        return false;
    if (end - begin > most) {
        begin += strongest_window(profile + begin, 0, end - begin, most);
        end = begin + most;
    }
    return move_window(fit, profile, begin, end, channel);
}
