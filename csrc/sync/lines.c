/* DC and tones, as sinusoids that are subtracted. Unlike a notch, this takes nothing from the
 * signal and does not lengthen the channel.
 *
 * A line is found as the peak of the residual's periodogram, and refined by Newton steps on its
 * likelihood (Rife and Boorstyn, IEEE Trans. Inf. Theory 20, 1974). Several are refined in turn,
 * each with the others taken off. A step fits a constant, a slope and a parabola to the residual at
 * the line's frequency, which correct its amplitude, its frequency and its drift.
 */
#include <string.h>

#include "../math/fft.h"
#include "canceller.h"

/* A peak is a line if it is so many nats above the largest that noise is expected to give. */
#define DETECTION 8.0
/* It must also be so many times the median of its neighbourhood, or it is coloured noise. */
#define NARROW 14.0
/* A line is dropped once it is worth fewer nats than this for each branch. */
#define FADED 3.0
/* An error in the frequency or the drift is clear at so many nats, which noise reaches once in 600
 * times. DC needs twice as many to become a tone. */
#define CLEAR_ERROR 5.0
/* The shares of an unclear error that the frequency and the drift take. A steady tone's prediction
 * then adds 0.6% to the noise. */
#define FREQUENCY_GAIN 0.25
#define DRIFT_GAIN 0.1
/* A line that the symbols explain all but this share of cannot be told from the signal. */
#define LEAST_DISTINCT 0.01

enum {
    TERMS = 3,        /* of the polynomial */
    NEWTON_STEPS = 4, /* from a peak of the periodogram, enough for a line 60 dB above the noise */
    NEIGHBOURS = 16,  /* resolved frequencies on each side of a peak */
    CLOSE_NEIGHBOURS = 4,
    FEWEST_ROWS = 16,
    ROWS_TO_DROP = 128 /* fewer could miss a line that is worth keeping */
};

static cplx limited(cplx amplitude)
{
    return z_make(bounded(amplitude.re, -STRONGEST_LINE, STRONGEST_LINE),
                  bounded(amplitude.im, -STRONGEST_LINE, STRONGEST_LINE));
}

static cplx in_units(cplx amplitude, double unit)
{
    return z_make(bounded(amplitude.re / unit, -LOUDEST, LOUDEST),
                  bounded(amplitude.im / unit, -LOUDEST, LOUDEST));
}

static double cycles_at(const dfbe_line *line, double time)
{
    return (line->frequency + line->drift * time / 2) * time;
}

void dfbe_advance_line(dfbe_line *line, int branches, double time)
{
    const cplx phasor = z_phasor(TWO_PI * cycles_at(line, time));
    for (int i = 0; i < branches; i++)
        line->amplitude[i] = limited(z_mul(line->amplitude[i], phasor));
    line->frequency = bounded(line->frequency + line->drift * time, -HIGHEST_LINE, HIGHEST_LINE);
}

/* Writes a line of amplitude 1. Rows some way apart have a recursion each, so that none waits. */
static void synthesize(const dfbe_line *line, double time, double row_time, int rows, planes to)
{
    enum { WAYS = 4 };
    if (line->frequency == 0 && line->drift == 0) {
        for (int n = 0; n < rows; n++)
            dfbe_set_value(to, n, z_make(1, 0));
        return;
    }
    const double stride = WAYS * row_time;
    const cplx chirp = z_phasor(TWO_PI * line->drift * stride * stride);
    cplx value[WAYS], step[WAYS];
    for (int i = 0; i < WAYS; i++) {
        const double start = time + i * row_time;
        value[i] = z_phasor(TWO_PI * cycles_at(line, start));
        step[i] = z_phasor(TWO_PI * (cycles_at(line, start + stride) - cycles_at(line, start)));
    }
    for (int n = 0; n < rows; n += WAYS)
        for (int i = 0; i < WAYS; i++) {
            dfbe_set_value(to, n + i, value[i]);
            value[i] = z_mul(value[i], step[i]);
            step[i] = z_mul(step[i], chirp);
        }
}

static void add_wave(planes to, planes wave, cplx factor, int rows)
{
    dfbe_add_product(to.re, to.im, wave.re, wave.im, factor, rows);
}

void dfbe_subtract_lines(dfbe_canceller *c, const dfbe_source *source, int branch, double unit,
                         int rows, planes x)
{
    for (const dfbe_line *line = c->faults.lines; line < c->faults.lines + c->faults.line_count;
         line++) {
        synthesize(line, source->time, dfbe_row_time(source), rows, c->wave);
        add_wave(x, c->wave, z_scale(in_units(line->amplitude[branch], unit), -1), rows);
    }
}

/* Polynomials in the row that are orthogonal under the weights: 1, u, and u^2 - lean u - spread,
 * with u the row less `middle`. */
typedef struct polynomials {
    double middle, lean, spread;
    double energy[TERMS];   /* the sums of the weight times their squares */
    double variance[TERMS]; /* of a coefficient, in noise of power 1 */
    double squares;         /* the sum of the weights' squares */
    double span;            /* the rows that even weights would need for the same spread */
} polynomials;

static bool design(const dfbe_residual *r, polynomials *p)
{
    double total = 0, first = 0, second = 0, third = 0;
    *p = (polynomials){0};
    for (int n = 0; n < r->rows; n++) {
        total += r->weight[n];
        first += (double)r->weight[n] * n;
        p->squares += (double)r->weight[n] * r->weight[n];
    }
    if (!(total > 1e-12 && total * total >= FEWEST_ROWS * p->squares))
        return false;
    p->middle = first / total;
    for (int n = 0; n < r->rows; n++) {
        const double u = n - p->middle;
        second += r->weight[n] * u * u;
        third += r->weight[n] * u * u * u;
    }
    p->lean = third / second;
    p->spread = second / total;
    p->span = sqrt(12 * p->spread);
    for (int n = 0; n < r->rows; n++) {
        const double u = n - p->middle, w = r->weight[n];
        const double value[TERMS] = {1, u, (u - p->lean) * u - p->spread};
        for (int k = 0; k < TERMS; k++) {
            p->energy[k] += w * value[k] * value[k];
            p->variance[k] += w * w * value[k] * value[k];
        }
    }
    for (int k = 0; k < TERMS; k++)
        p->variance[k] /= p->energy[k] * p->energy[k];
    return true;
}

/* Where the symbols have a line too, such as a mean, an error in the taps' response at that
 * frequency looks much like it. The two are then fitted together. */
typedef struct overlap {
    double distinct; /* the share of the line's energy that such an error cannot explain */
    cplx sum;        /* of the weight times the error's shape, over the line */
    double energy;
} overlap;

/* Leaves that error's shape in c->other. The line is in c->wave. */
static overlap overlap_with_symbols(dfbe_canceller *c, const polynomials *p)
{
    const dfbe_residual *r = &c->residual;
    overlap o = {1, {0, 0}, 1e-30};
    cplx shape = {0, 0};
    for (int n = 0, old = -r->taps; n < r->rows && r->taps; n++, old++) {
        const cplx wave = dfbe_value_at(c->wave, n);
        cplx change = z_inner(wave, dfbe_value_at(r->sent, n));
        if (old >= 0)
            change =
                z_sub(change, z_inner(dfbe_value_at(c->wave, old), dfbe_value_at(r->sent, old)));
        shape = z_add(shape, change);
        dfbe_set_value(c->other, n, z_mul(shape, wave));
        o.sum = z_add(o.sum, z_scale(shape, r->weight[n]));
        o.energy += r->weight[n] * z_norm(shape);
    }
    const double shared = z_norm(o.sum) / (o.energy * p->energy[0]);
    /* Less is chance, and is left to the next fit of the taps. */
    o.distinct = shared > 0.1 ? 1 - shared : 1;
    return o;
}

typedef struct measurement {
    cplx error[TERMS];
    double noise;
} measurement;

/* Fits a branch's residual at the line in c->wave, and takes off it what the taps explain. */
static measurement measure(dfbe_canceller *c, int branch, const polynomials *p, const overlap *o)
{
    const dfbe_residual *r = &c->residual;
    const planes left = r->left[branch];
    measurement m = {0};
    for (int n = 0; n < r->rows; n++) {
        const cplx value =
            z_scale(z_inner(dfbe_value_at(c->wave, n), dfbe_value_at(left, n)), r->weight[n]);
        const double u = n - p->middle;
        m.error[0] = z_add(m.error[0], value);
        m.error[1] = z_add(m.error[1], z_scale(value, u));
        m.error[2] = z_add(m.error[2], z_scale(value, (u - p->lean) * u - p->spread));
        m.noise += z_norm(value);
    }
    for (int k = 0; k < TERMS; k++)
        m.error[k] = z_scale(m.error[k], 1 / p->energy[k]);
    /* Rounding leaves this much of rows whose unit is their level. */
    m.noise = m.noise / p->squares + 1e-12;
    if (o->distinct == 1)
        return m;
    cplx taps = {0, 0};
    for (int n = 0; n < r->rows; n++)
        taps = z_add(taps, z_scale(z_inner(dfbe_value_at(c->other, n), dfbe_value_at(left, n)),
                                   r->weight[n] / o->energy));
    m.error[0] =
        z_scale(z_sub(m.error[0], z_scale(z_mul(o->sum, taps), 1 / p->energy[0])), 1 / o->distinct);
    add_wave(left, c->other, z_sub(z_scale(z_inner(o->sum, m.error[0]), 1 / o->energy), taps),
             r->rows);
    return m;
}

static void add_line_to_residual(dfbe_canceller *c, const dfbe_line *line, double sign)
{
    const dfbe_residual *r = &c->residual;
    for (int i = 0; i < c->branches; i++)
        add_wave(r->left[i], c->wave, z_scale(in_units(line->amplitude[i], r->unit[i]), sign),
                 r->rows);
}

/* Adds slope u + curve (u^2 - lean u - spread) radians to a line whose time 0 is row 0. */
static void bend(const dfbe_canceller *c, dfbe_line *line, const polynomials *p, double slope,
                 double curve)
{
    const double row_time = c->residual.row_time, u = -p->middle;
    const cplx phasor = z_phasor(slope * u + curve * ((u - p->lean) * u - p->spread));
    for (int i = 0; i < c->branches; i++)
        line->amplitude[i] = limited(z_mul(line->amplitude[i], phasor));
    line->frequency += (slope + curve * (2 * u - p->lean)) / (TWO_PI * row_time);
    line->drift = bounded(line->drift + 2 * curve / (TWO_PI * row_time * row_time), -FASTEST_DRIFT,
                          FASTEST_DRIFT);
}

typedef struct outcome {
    bool changed; /* by more than noise */
    bool faded;
} outcome;

/* One Newton step, for a line whose time 0 is row 0. Keeps the residual up to date. */
static outcome step(dfbe_canceller *c, dfbe_line *line, const polynomials *p, dfbe_update update,
                    bool is_new)
{
    const dfbe_residual *r = &c->residual;
    synthesize(line, 0, r->row_time, r->rows, c->wave);
    const overlap o = overlap_with_symbols(c, p);
    if (o.distinct < LEAST_DISTINCT)
        return (outcome){false, is_new};
    cplx errors[DFBE_MAX_BRANCHES];
    double misfit = 0, strength = 1e-30, slope = 0, curve = 0;
    for (int i = 0; i < c->branches; i++) {
        const measurement m = measure(c, i, p, &o);
        const cplx amplitude = z_add(in_units(line->amplitude[i], r->unit[i]), m.error[0]);
        errors[i] = m.error[0];
        misfit += z_norm(m.error[0]) / m.noise;
        strength += z_norm(amplitude) / m.noise;
        slope += z_inner(amplitude, m.error[1]).im / m.noise;
        curve += z_inner(amplitude, m.error[2]).im / m.noise;
    }
    /* Where the taps share the line, the carrier's own errors would bend it. */
    const double pull = o.distinct > 0.5 ? 1 / strength : 0;
    slope *= pull;
    curve *= pull;
    const double nats = o.distinct / p->variance[0];
    const bool is_dc = line->frequency == 0 && line->drift == 0, always = update == UPDATE_ALWAYS;
    /* An antenna's sampling phases may all have the same noise. */
    const double bar = CLEAR_ERROR * (1 + is_dc) * c->phases;
    const bool drifts = curve * curve * strength > 2 * bar * p->variance[2];
    const bool turns = drifts || slope * slope * strength > bar * p->variance[1];
    const bool changed = turns || misfit * nats > c->branches + bar * sqrt(c->antennas);
    const bool faded = strength * nats < FADED * c->branches + is_new * CLEAR_ERROR &&
                       (changed || is_new || p->variance[0] * ROWS_TO_DROP < 1);
    if (!changed && !always && !is_new && !faded)
        return (outcome){false, false};

    add_line_to_residual(c, line, 1);
    if (faded)
        return (outcome){changed, true};
    const double gain = changed || is_new ? 1 : o.distinct;
    for (int i = 0; i < c->branches; i++)
        line->amplitude[i] =
            limited(z_add(line->amplitude[i], z_scale(errors[i], gain * r->unit[i])));
    slope *= turns ? 1 : is_dc ? 0 : is_new ? 1 : always * FREQUENCY_GAIN;
    curve *= drifts ? 1 : (always && line->drift != 0) * DRIFT_GAIN;
    /* The likelihood is a parabola only within about a radian at the ends. */
    const double steepest = 2 / p->span;
    bend(c, line, p, bounded(slope, -steepest, steepest),
         bounded(curve, -steepest * steepest, steepest * steepest));
    synthesize(line, 0, r->row_time, r->rows, c->wave);
    add_line_to_residual(c, line, -1);
    return (outcome){changed, false};
}

static bool refine_all(dfbe_canceller *c, const polynomials *p, dfbe_update update)
{
    dfbe_faults *f = &c->faults;
    bool changed = false;
    for (int round = 0, again = 1; round < NEWTON_STEPS && again; round++) {
        int kept = again = 0;
        for (int i = 0; i < f->line_count; i++) {
            const outcome o = step(c, &f->lines[i], p, round ? UPDATE_IF_CLEAR : update, false);
            again |= o.changed;
            changed |= o.changed || o.faded;
            if (!o.faded)
                f->lines[kept++] = f->lines[i];
        }
        f->line_count = kept;
    }
    return changed;
}

bool dfbe_refine_lines(dfbe_canceller *c, dfbe_update update)
{
    polynomials p;
    if (!c->faults.line_count || !design(&c->residual, &p))
        return false;
    dfbe_canceller_advance(c, c->residual.time);
    const bool changed = refine_all(c, &p, update);
    dfbe_canceller_advance(c, -c->residual.time);
    return changed;
}

static int periodogram_size(const dfbe_canceller *c)
{
    int size = 2 * FEWEST_ROWS;
    while (2 * size < 3 * c->residual.rows)
        size *= 2;
    return size;
}

/* Fills c->power with the mean of the branches' periodograms, each of which has a mean of 1.
 * Returns the energy that this stands for. */
static double periodogram(dfbe_canceller *c, int size)
{
    double total = 0;
    const dfbe_residual *r = &c->residual;
    memset(c->power, 0, (size_t)size * sizeof *c->power);
    for (int i = 0; i < c->branches; i++) {
        double energy = 1e-30;
        for (int n = 0; n < r->rows; n++) {
            c->spectrum[n] = z_scale(dfbe_value_at(r->left[i], n), r->weight[n]);
            energy += z_norm(c->spectrum[n]);
        }
        memset(c->spectrum + r->rows, 0, (size_t)(size - r->rows) * sizeof *c->spectrum);
        dfbe_fft(c->spectrum, size, -1);
        const double scale = 1 / (energy * c->branches);
        for (int k = 0; k < size; k++)
            c->power[k] += z_norm(c->spectrum[k]) * scale;
        total += energy;
    }
    return total;
}

/* The mean of the periodogram without its peaks. */
static double continuum(const double *power, int size)
{
    double mean = 1;
    for (int round = 0; round < 2; round++) {
        double sum = 0;
        for (int k = 0; k < size; k++)
            sum += lesser(power[k], 3 * mean);
        /* The limit takes 5% from noise. */
        mean = sum / (0.95 * size);
    }
    return mean;
}

static bool is_narrow(const double *power, int size, int peak, double lobe)
{
    const int reach = dfbe_min((int)(NEIGHBOURS * lobe), size / 2);
    int below = 0;
    for (int k = -reach; k < reach; k++)
        below += power[(peak + k + size) % size] * NARROW < power[peak];
    return below > reach;
}

/* Returns whether a peak away from the known lines is one, and gives it in cycles per row, with its
 * power. */
static bool find_peak(dfbe_canceller *c, const polynomials *p, double share, double *frequency,
                      double *height)
{
    const dfbe_residual *r = &c->residual;
    const int size = periodogram_size(c);
    int peak = 0;
    const double energy = periodogram(c, size);
    double *power = c->power;
    const double lobe = size / p->span, floor = continuum(power, size);
    for (int i = 0; i < c->faults.line_count; i++) {
        const double at = remainder(c->faults.lines[i].frequency * r->row_time, 1) * size + size;
        for (int k = (int)ceil(at - lobe / 2); k < at + lobe / 2; k++)
            power[k % size] = 0;
    }
    for (int k = 1; k < size; k++)
        peak = power[k] > power[peak] ? k : peak;
    const double bar = 2 + (log(r->rows) + DETECTION - 2) / sqrt(c->antennas);
    if (!(power[peak] > bar * floor && power[peak] * p->variance[0] > share) ||
        !is_narrow(power, size, peak, lobe))
        return false;
    const double left = sqrt(power[(peak + size - 1) % size]), top = sqrt(power[peak]),
                 right = sqrt(power[(peak + 1) % size]);
    *frequency =
        remainder((peak + (right - left) / (4 * top - 2 * (left + right) + 1e-30)) / size, 1);
    *height = power[peak] * energy;
    /* It is DC until it proves to turn. */
    if (fabs(*frequency) * p->span < 0.3)
        *frequency = 0;
    return true;
}

/* Whether a line that has been taken off leaves much power right beside it. It was then the peak of
 * a modulated signal, which no sinusoid predicts. `peak` was its power. */
static bool leaves_a_band(dfbe_canceller *c, const polynomials *p, double frequency, double peak)
{
    const int size = periodogram_size(c), middle = (int)round(frequency * size) + size,
              reach = dfbe_min((int)(CLOSE_NEIGHBOURS * size / p->span), size / 4);
    const double energy = periodogram(c, size);
    double mean = 0;
    for (int k = -reach; k <= reach; k++)
        mean += c->power[(middle + k) % size] / (2 * reach + 1);
    return mean > 4 * continuum(c->power, size) && 100 * mean * energy > peak;
}

/* Rows show a frequency only up to whole cycles. The sampling phases tell the rest, which matters
 * once the clock moves. */
static void resolve_alias(const dfbe_canceller *c, dfbe_line *line)
{
    const dfbe_residual *r = &c->residual;
    cplx turn = {0, 0};
    for (int i = 0, next = c->antennas; next < c->branches; i++, next++)
        turn = z_add(turn, z_inner(in_units(line->amplitude[i], r->unit[i]),
                                   in_units(line->amplitude[next], r->unit[next])));
    if (c->phases > 1 && line->frequency != 0)
        line->frequency += round(atan2(turn.im, turn.re) / TWO_PI * c->phases - line->frequency) /
                           fabs(r->row_time);
}

/* Whether the taps may have taken up a DC that is not yet known, so that it makes no peak. */
static bool may_hide_dc(const dfbe_canceller *c, const polynomials *p)
{
    const dfbe_residual *r = &c->residual;
    cplx mean = {0, 0};
    for (int i = 0; i < c->faults.line_count; i++)
        if (fabs(remainder(c->faults.lines[i].frequency * r->row_time, 1)) * p->span < 1)
            return false;
    for (int n = 0; n < r->rows && r->taps; n++)
        mean = z_add(mean, z_scale(dfbe_value_at(r->sent, n), r->weight[n]));
    return r->taps * z_norm(mean) > p->energy[0] * p->energy[0];
}

/* Returns whether there is a line near a frequency, in cycles per row, whose peak was so high. */
static bool add_line(dfbe_canceller *c, const polynomials *p, double frequency, double height)
{
    dfbe_faults *f = &c->faults;
    dfbe_line line = {.frequency = frequency / c->residual.row_time};
    outcome o = {true, false};
    for (int i = 0; i < NEWTON_STEPS && o.changed && !o.faded; i++)
        o = step(c, &line, p, UPDATE_IF_CLEAR, true);
    if (o.faded)
        return false;
    if (leaves_a_band(c, p, frequency, height)) {
        add_line_to_residual(c, &line, 1);
        return false;
    }
    resolve_alias(c, &line);
    f->lines[f->line_count++] = line;
    if (f->line_count > 1)
        refine_all(c, p, UPDATE_IF_CLEAR);
    return true;
}

bool dfbe_find_lines(dfbe_canceller *c, double share)
{
    const dfbe_residual *r = &c->residual;
    polynomials p;
    double frequency, height;
    bool found = false;
    if (!design(r, &p))
        return false;
    dfbe_canceller_advance(c, r->time);
    int room = MOST_LINES - c->faults.line_count;
    for (;
         room && find_peak(c, &p, share, &frequency, &height) && add_line(c, &p, frequency, height);
         room--)
        found = true;
    found |= room && may_hide_dc(c, &p) && add_line(c, &p, 0, INFINITY);
    dfbe_canceller_advance(c, -r->time);
    return found;
}
