/* The contract between the estimator and its vector kernels.
 *
 * The row kernels work in float. Their rows run from `from` to `to`, both multiples of GROUP, and
 * every array has room for a vector past its end. Arrays of taps hold complex values as pairs of
 * floats, a set every `pitch` floats. Between two knots, `interval` rows apart, taps are linear.
 *
 * The basis kernels work in double, with one tap in each lane. Their arrays hold `count` taps side
 * by side, a set every `stride` doubles. A complex set is one of real and one of imaginary parts.
 */
#ifndef DFBE_ESTIMATE_KERNELS_H
#define DFBE_ESTIMATE_KERNELS_H

#include <stdbool.h>
#include <stdint.h>

/* The rows that are judged together, and share a value of the common gain. It is the widest
 * vector, and short enough for the phase noise that any constellation survives. */
enum { GROUP = 16 };

typedef struct planes {
    float *re, *im;
} planes;

static inline planes planes_from(planes all, int index)
{
    return (planes){all.re + index, all.im + index};
}

/* Sums over a group of one branch, with u its prediction, e its residual and c its certainty. */
typedef struct dfbe_residual_sums {
    float rows;      /* c^2 */
    float certainty; /* c */
    float residual;  /* c^2 |e|^2 */
    float signal;    /* c |u|^2 */
    float received;  /* c |u + e|^2 */
    float cross[2];  /* c conj(u) e */
    float spare;     /* so that the sums are written in one piece */
} dfbe_residual_sums;

/* The most that one symbol adds to a group's error: that of a guess at random. */
#define ERROR_LIMIT 2.0f

/* Sums over the data symbols of a group. */
typedef struct dfbe_decision_sums {
    float count;
    float error;    /* the squared distance from the estimate to the decision, up to a limit */
    float variance; /* of the soft symbol */
    float sinr;
} dfbe_decision_sums;

/* One branch's rows, and its taps as the row kernels take them. */
typedef struct dfbe_branch_rows {
    planes received;   /* as they came, at about unit power */
    planes samples;    /* without the carrier and the common gain */
    planes predicted;  /* the taps' response to the soft symbols */
    planes interferer; /* what the residual leaves out, if `has_interferer` */
    bool has_interferer;
    planes residual;
    float *certainty; /* the noise's share of all that is unknown in a row; 0 if it is missing */
    float *trust;     /* [groups]: below 1 where the residual is far above the noise */
    float *weight;    /* certainty times trust */
    planes weighted;  /* the residual times that */
    dfbe_residual_sums *sums; /* [groups] */
    float *knots;             /* [knots][pitch] */
    float *variances;         /* the same for the taps' errors, each twice over */
    float *error_power;       /* [knots]: the sum of those */
    float *tap_power;         /* [knots]: likewise of the taps */
    float noise;
} dfbe_branch_rows;

/* What is known of the symbols, as sent. Every array reaches back before symbol 0. */
typedef struct dfbe_soft_symbols {
    planes mean;
    float *variance;
    /* The means again, for kernels whose lanes are taps: symbol k is the pair at -2 k. */
    float *reversed, *turned; /* the latter times -j */
    float *known;             /* complex, NaN at data */
    float *scrambler;         /* complex, or NULL */
} dfbe_soft_symbols;

/* The taps in use: tap l of `length` delays a symbol by `first` + l rows. */
typedef struct dfbe_tap_layout {
    int first, length, pitch, interval;
} dfbe_tap_layout;

/* A constellation of unit variance. */
typedef struct dfbe_points {
    planes value; /* padded to whole vectors */
    int count;
    float mean[2];
    float least_square; /* the least squared distance between two points */
    float neighbours;   /* how many others a point has that near, on average */
} dfbe_points;

/* A detector's results for the same symbols. */
typedef struct dfbe_decisions {
    int32_t *indices;
    float *soft, *sinr;
} dfbe_decisions;

typedef struct dfbe_row_kernels {
    /* Splits `count` complex values, `step` floats apart, into planes. Each is scaled, and then
     * limited to `limit`. */
    void (*split)(const float *values, int step, int count, float scale, float limit, planes to);
    /* samples = received / e^(level + 2 pi j (phase + frequency n + deviation)). The last and the
     * level are given at the middle of each group, from -1 on, or are both NULL. */
    void (*derotate)(dfbe_branch_rows *b, int from, int to, double phase, double frequency,
                     const float *deviation, const float *level);
    /* The response of the taps at `knots` to the means of the symbols. */
    void (*convolve)(const dfbe_soft_symbols *s, dfbe_tap_layout taps, const float *knots, int from,
                     int to, planes response);
    /* Sets the certainty. A symbol's variance counts as noise, through the taps' power. */
    void (*weigh)(const dfbe_soft_symbols *s, dfbe_tap_layout taps, dfbe_branch_rows *b, int from,
                  int to);
    /* Sets the residual, the weights and the sums from the prediction. */
    void (*subtract)(dfbe_branch_rows *b, int from, int to);
    /* Adds `step` times `response` to the prediction before row `to`. Of the rest, only the
     * weighted residual follows. */
    void (*add_response)(dfbe_branch_rows *b, int to, planes response, float step);
    /* The sum of weight |response|^2 over the rows before `to`. */
    double (*energy)(const dfbe_branch_rows *b, int to, planes response);
    /* For each interval before row `to`, four sets: the sums of the symbols (as pairs) times the
     * real and the imaginary part of the weighted residual, and then both again times the row's
     * place in the interval, from 0 to 1. */
    void (*correlate)(const dfbe_soft_symbols *s, dfbe_tap_layout taps, const dfbe_branch_rows *b,
                      int to, float *sums);
    /* Likewise two sets: the sums of the weight times the squares of the symbols' parts, and that
     * times the place. */
    void (*sum_weights)(const dfbe_soft_symbols *s, dfbe_tap_layout taps, const dfbe_branch_rows *b,
                        int to, float *sums);
    /* Makes soft symbols of `decided`, or of the prior alone if that is NULL. */
    void (*soften)(dfbe_soft_symbols *s, const dfbe_points *points, const dfbe_decisions *decided,
                   int from, int to, dfbe_decision_sums *sums);
    /* Writes the samples as a detector takes them, complex [row][branch], times `scale` unless
     * that is NULL. */
    void (*join)(const dfbe_branch_rows *b, int branches, const float *scale, int from, int to,
                 float *samples);
    /* Writes the taps likewise, complex [row][branch][length], times the row's `scale`. From each
     * its variance times conj(symbol) times the row's `pull` is taken first. These two are
     * [branch][row], a branch every `plane_size` floats. */
    void (*write_taps)(const dfbe_soft_symbols *s, dfbe_tap_layout taps, const dfbe_branch_rows *b,
                       int branches, const float *scale, planes pull, int plane_size, int from,
                       int to, float *rows);
    /* Gives those two for one branch. `extra` is [groups], and adds to the noise. Only the rows
     * before `fitted` had an influence. */
    void (*leave_one_out)(const dfbe_branch_rows *b, int interval, const float *extra, int fitted,
                          int from, int to, float *scale, planes pull);
    /* The complex sum of conj(a) b over the rows before `to`. */
    void (*inner)(planes a, planes b, int to, float *sum);
    /* sum = first plus `count` others, each times its complex weight. */
    void (*combine)(planes first, const planes *others, const float *weights, int count, int from,
                    int to, planes sum);
    /* The first row whose value has more than this power, or `to`. Any rows will do. */
    int (*next_above)(planes values, float power, int from, int to);
} dfbe_row_kernels;

/* The functions of a basis are 1, cos x, sin x, cos 2x, sin 2x and so on. */
static inline int functions_for(int harmonics) { return 2 * harmonics + 1; }

/* A matrix of plain numbers: entry (i, j) is values[i * down + j * across]. */
typedef struct dfbe_matrix {
    const double *values;
    int rows, columns, down, across;
} dfbe_matrix;

typedef struct dfbe_lanes {
    int count, stride;
} dfbe_lanes;

typedef struct dfbe_basis_kernels {
    /* table[function][point] for x = 2 pi times[point] frequency, with rows `pitch` apart. */
    void (*tabulate)(const double *times, int points, double frequency, int harmonics,
                     double *table, int pitch);
    /* to = matrix from, for real sets or with `parts` 2 for complex ones. */
    void (*multiply)(dfbe_matrix matrix, dfbe_lanes taps, int parts, const double *from,
                     double *to);
    /* Factors each tap's posterior precision of the coefficients. `moments` are the sums of its
     * observations' precisions times each function, up to twice the harmonics. Coefficient i has
     * the prior variance power[tap] spectrum[i]. Returns ln det(prior variance times that
     * precision), summed over the taps. */
    double (*factor)(const double *moments, const double *power, const double *spectrum,
                     int functions, dfbe_lanes taps, double *factors);
    /* Returns x^H A^-1 x over all taps. If `whole`, x becomes A^-1 x; otherwise it is spoiled. */
    double (*solve)(const double *factors, int functions, dfbe_lanes taps, bool whole, double *x);
    /* The posterior variance at each point of a table, which is [function][point]. */
    void (*variances)(const double *factors, dfbe_matrix table, dfbe_lanes taps, double *to);
    /* to = a + x b, over `count` real sets. */
    void (*add_scaled)(const double *a, double x, const double *b, int count, dfbe_lanes taps,
                       double *to);
    /* to = precision (values - fitted) phasor for `count` points, and returns the sum of precision
     * |values - fitted|^2. `fitted` may be NULL, and so may `phasors`, which are a row of cosines
     * and `pitch` further on one of sines. */
    double (*weigh)(const double *precision, const double *values, const double *fitted,
                    const double *phasors, int pitch, int count, dfbe_lanes taps, double *to);
    /* to = coefficients over their prior variance. Returns the sum of |coefficients|^2 over it. */
    double (*prior)(const double *coefficients, const double *power, const double *spectrum,
                    int functions, dfbe_lanes taps, double *to);
    /* to = fitted + gradient / precision. Returns the sum of |gradient|^2 / precision. */
    double (*observe)(const double *fitted, const double *gradient, const double *precision,
                      int count, dfbe_lanes taps, double *to);
    /* Writes `count` sets of `length` taps as the row kernels take them, and their powers unless
     * those are NULL. The parts' sets are `step` apart. Without `im`, the sets are powers already,
     * and each is written twice. */
    void (*to_pairs)(const double *re, const double *im, int step, int count, int length, float *to,
                     int pitch, float *powers);
    /* From the sums of the row kernels' `correlate` for `count` intervals, times `scale`: the
     * gradient for each interval, and for each knot. */
    void (*to_gradients)(const float *sums, int pitch, int count, double scale, dfbe_lanes taps,
                         double *intervals, double *knots);
    /* From those of `sum_weights`: each interval's precision. Adds its sums over the taps, and
     * those times the place, to `totals` and `moments`. */
    void (*to_precisions)(const float *sums, int pitch, int count, double scale, dfbe_lanes taps,
                          double *precisions, double *totals, double *moments);
} dfbe_basis_kernels;

/* Bounds a basis, whose factorization takes a time cubic in it. It allows for windows of ten
 * Doppler cycles, with room to test a Doppler half as large again. */
enum { MOST_HARMONICS = 20, MOST_FUNCTIONS = 2 * MOST_HARMONICS + 1 };

#endif
