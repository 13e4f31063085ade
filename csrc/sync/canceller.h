/* Takes off the samples what a radio adds to them: DC, tones and the image of I/Q errors.
 *
 * Rows pass three steps. One rail is delayed by whole samples, which undoes most of a large skew.
 * Spectral lines are subtracted, of which DC is the one at frequency 0. Then a short filter of the
 * conjugate samples cancels the image that is left. A step does nothing until its fault is found.
 *
 *     canceller.c   reading rows, and the saved format
 *     lines.c       DC and tones
 *     image.c       I/Q imbalance and skew
 */
#ifndef DFBE_CANCELLER_H
#define DFBE_CANCELLER_H

#include "source.h"

/* Bounds that keep every sum finite: on a line's frequency, its drift and the parts of its
 * amplitude, and on the parts of an image filter's taps. */
#define HIGHEST_LINE (2.0 * DFBE_MAX_BRANCHES)
#define FASTEST_DRIFT 1e-4
#define STRONGEST_LINE 1e305
#define STRONGEST_IMAGE 2.0

enum {
    MOST_LINES = 10, /* DC, four tones with their mirror images, and one to spare */
    MOST_SKEW = 3,   /* whole samples */
    /* The image filter's taps on each side. What they leave of a skew of a tenth of a sample is
     * 34 dB down, even in a signal that fills the band. */
    IMAGE_REACH = 12,
    IMAGE_TAPS = 2 * IMAGE_REACH + 1
};

/* amplitude e^(2 pi j (frequency t + drift t^2 / 2)), at t symbols of the nominal clock. */
typedef struct dfbe_line {
    double frequency, drift;
    cplx amplitude[DFBE_MAX_BRANCHES]; /* on the scale of the caller's samples */
} dfbe_line;

/* The correction of one antenna's I and Q. */
typedef struct dfbe_image {
    int skew;                /* the samples by which one rail is delayed */
    cplx rail;               /* its direction, of size 1 */
    int taps;                /* in use: 0 or an odd number */
    cplx filter[IMAGE_TAPS]; /* for the conjugates at lags 0, 1, -1, 2, -2 and so on */
} dfbe_image;

/* All that has been found. A copy of it can be put back after a trial. */
typedef struct dfbe_faults {
    int line_count;
    dfbe_line lines[MOST_LINES];
    dfbe_image images[DFBE_MAX_BRANCHES];
} dfbe_faults;

/* The rows that faults are learned from, with the carrier on them. */
typedef struct dfbe_residual {
    int rows;
    double time, row_time; /* as for a source */
    double unit[DFBE_MAX_BRANCHES];
    planes left[DFBE_MAX_BRANCHES]; /* what the signal does not explain; learning uses it up */
    float *weight;
    /* Without symbols `taps` is 0, and all of the signal is left. */
    int taps;
    planes carrier; /* with the common gain */
    planes sent;    /* the symbols at the first tap's delay, on the carrier */
} dfbe_residual;

typedef struct dfbe_canceller {
    const dfbe_row_kernels *kernels;
    int branches, antennas, phases;
    int most_rows; /* in a residual */

    dfbe_faults faults;
    int scan_gap, until_scan; /* in windows, between looks for new faults */

    /* Scratch. */
    dfbe_residual residual;
    planes wave, other, series[2];
    cplx *spectrum;
    double *power;
} dfbe_canceller;

/* How far an estimate is moved by a residual. */
typedef enum dfbe_update {
    UPDATE_IF_CLEAR, /* only by errors that stand out of the noise */
    UPDATE_ALWAYS    /* also by a share of the others, which is right once for any row */
} dfbe_update;

/* canceller.c */
/* Takes its memory from the estimator's. Its branches are sampling phases of so many antennas. */
void dfbe_canceller_init(dfbe_canceller *c, dfbe_estimator *e, int antennas);
void dfbe_canceller_reset(dfbe_canceller *c);
/* Moves its time 0 on by so many symbols of the nominal clock. */
void dfbe_canceller_advance(dfbe_canceller *c, double time);
/* As dfbe_source_read and dfbe_source_level, without the skew and the lines. The image filter needs
 * all sampling phases, and is a step of its own. */
void dfbe_canceller_read(dfbe_canceller *c, const dfbe_source *source, int branch, double unit,
                         int rows, planes to);
double dfbe_canceller_level(dfbe_canceller *c, const dfbe_source *source, int branch, int rows);
void dfbe_canceller_archive(dfbe_canceller *c, dfbe_archive *archive);
bool dfbe_is_real(planes x, int rows);
/* The sum of conj(a) b. */
cplx dfbe_inner_product(planes a, planes b, int count);

/* to += factor x */
static inline void dfbe_add_product(float *restrict to_re, float *restrict to_im,
                                    const float *restrict re, const float *restrict im, cplx factor,
                                    int count)
{
    const float a = (float)factor.re, b = (float)factor.im;
    for (int i = 0; i < count; i++) {
        to_re[i] += a * re[i] - b * im[i];
        to_im[i] += a * im[i] + b * re[i];
    }
}

static inline cplx dfbe_value_at(planes x, int n) { return z_make(x.re[n], x.im[n]); }

static inline void dfbe_set_value(planes x, int n, cplx value)
{
    x.re[n] = (float)value.re;
    x.im[n] = (float)value.im;
}

/* lines.c */
/* Makes `time` the line's time 0. */
void dfbe_advance_line(dfbe_line *line, int branches, double time);
/* Subtracts the lines from a branch's rows, of which the first is the source's row 0. */
void dfbe_subtract_lines(dfbe_canceller *c, const dfbe_source *source, int branch, double unit,
                         int rows, planes x);
/* Corrects the lines by c->residual, and drops those that are gone. Returns whether any changed by
 * more than noise. */
bool dfbe_refine_lines(dfbe_canceller *c, dfbe_update update);
/* Adds lines that c->residual shows, strongest first, while each has at least `share` of the power
 * that is left. Returns whether there were any. */
bool dfbe_find_lines(dfbe_canceller *c, double share);

/* image.c */
bool dfbe_has_image(const dfbe_canceller *c);
/* Delays one rail of a branch's rows, which have just been read from the source. */
void dfbe_undo_skew(dfbe_canceller *c, const dfbe_source *source, int branch, double unit, int rows,
                    planes x);
/* Filters the estimator's received rows from `first` to `end`. */
void dfbe_cancel_image(dfbe_canceller *c, dfbe_estimator *e, bool backwards, int first, int end);
/* Corrects the image filters by c->residual, which is the estimator's. With `all`, also those that
 * are not in use. Returns whether any changed by more than noise. */
bool dfbe_refine_image(dfbe_canceller *c, const dfbe_estimator *e, dfbe_update update, bool all);
/* Looks for a skew of whole samples on antennas that have no correction yet. Returns whether it
 * found one. */
bool dfbe_find_skew(dfbe_canceller *c, const dfbe_estimator *e);

#endif
