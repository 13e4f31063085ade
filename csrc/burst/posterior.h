/* The Gaussian posterior of one branch's taps over one window.
 *
 * Tap l is sqrt(power[l]) times the sum over q of basis[q] c[q][l], with unit coefficients c.
 * Their precision is I plus, summed over the rows, weight basis[q] basis[p] conj(x[l]) x[m],
 * where x holds the row's symbols. The basis is linear between knots, so its products are
 * quadratic, and their values at the knots and midpoints ("nodes") give that sum exactly. A
 * row then costs L^2, and only a node costs L^2 Q^2.
 *
 * A Hermitian L by L matrix is kept as one real matrix: its real plus its imaginary part.
 */
#pragma once

#include "fit.h"

enum { BLOCKS = 7 }; /* summed in one pass: enough to keep the multipliers busy */

typedef struct posterior {
    int length, size, spacing;
    int vectors;            /* in a row of L values */
    int order;              /* L Q unknowns; c[q][l] is number q L + l */
    int pitch;              /* doubles in a row of the precision */
    real *node_basis;       /* [nodes][size + BLOCKS - 1], zeros last */
    real *node_gram;        /* [nodes][length][vectors] */
    real *knot_matched;     /* [knots][2][vectors] */
    real *blocks;           /* [BLOCKS][length][vectors] */
    real *re, *im;          /* [order][pitch]: the precision, then minus its inverse */
    real *matched, *pivot;  /* [2][pitch] each */
    real *coefficients;     /* [size][2][vectors], in the taps' units */
    real *covariances;      /* [size][size][vectors]: within each tap, real parts */
    real *knot_taps;        /* [knots][3][vectors]: mean and variance */
    real *symbols;          /* [2][vectors] */
    real *deviation;        /* [length] */
    real *energy, *freedom; /* [length]: |c|^2 and the degrees of freedom of each tap */
    real log_determinant, knots_per_row;
} posterior;

INLINE int padded(const posterior *p) { return p->vectors * LANES; }

/* Also gives how far the row is towards the next knot. */
INLINE int knot_before(const posterior *p, int index, real *fraction)
{
    const int knot = (int)((index + 0.5) * p->knots_per_row);
    *fraction = index * p->knots_per_row - knot;
    return knot;
}

static real *carve(real *memory, size_t *used, int count)
{
    const size_t start = *used;
    *used += (size_t)whole_vectors(count);
    return memory ? memory + start : NULL;
}

/* Lays the arrays out in `memory`, which may be NULL, and returns how many reals they take. */
static size_t posterior_layout(posterior *p, const dfbe_fit *fit, real *memory)
{
    const dfbe_basis *basis = &fit->basis;
    p->spacing = basis->spacing * fit->skip;
    const int length = p->length = fit->length, size = p->size = fit->size;
    const int knots = (dfbe_min(basis->window, fit->rows) - 1) / p->spacing + 2,
              nodes = 2 * knots - 1;
    const int width = whole_vectors(length);
    size_t used = 0;
    p->knots_per_row = 1.0 / p->spacing;
    p->vectors = width / LANES;
    p->order = length * size;
    p->pitch = whole_vectors(p->order);
    p->node_basis = carve(memory, &used, nodes * (size + BLOCKS - 1));
    p->node_gram = carve(memory, &used, nodes * length * width);
    p->knot_matched = carve(memory, &used, knots * 2 * width);
    p->blocks = carve(memory, &used, BLOCKS * length * width);
    p->re = carve(memory, &used, p->order * p->pitch);
    p->im = carve(memory, &used, p->order * p->pitch);
    p->matched = carve(memory, &used, 2 * p->pitch);
    p->pivot = carve(memory, &used, 2 * p->pitch);
    p->coefficients = carve(memory, &used, size * 2 * width);
    p->covariances = carve(memory, &used, size * size * width);
    p->knot_taps = carve(memory, &used, knots * 3 * width);
    p->symbols = carve(memory, &used, 2 * width);
    p->deviation = carve(memory, &used, length);
    p->energy = carve(memory, &used, length);
    p->freedom = carve(memory, &used, length);
    if (!memory)
        return used;

    memset(memory, 0, (size_t)(p->node_gram - memory) * sizeof *memory);
    memset(p->re, 0, (size_t)(p->knot_taps - p->re) * sizeof *memory);
    for (int node = 0; node < nodes; node++)
        for (int q = 0; q < size; q++)
            p->node_basis[node * (size + BLOCKS - 1) + q] =
                (basis->values[node / 2 * fit->skip * basis->columns + q] +
                 basis->values[(node + 1) / 2 * fit->skip * basis->columns + q]) /
                2;
    return used;
}

INLINE void add_scaled(real *to, vec x, real factor)
{
    v_store(to, v_fma(x, v_set(factor), v_load(to)));
}

/* Adds row `index` of the window. `symbols` holds its L real parts, newest first, and at
 * `stride` from them the imaginary ones. */
INLINE void posterior_add_row(posterior *p, int index, const real *symbols, ptrdiff_t stride,
                              const real sample[2], real weight)
{
    real t;
    const int width = padded(p), block = p->length * width, knot = knot_before(p, index, &t);
    const real share[3] = {(1 - t) * (1 - 2 * t), 4 * t * (1 - t), t * (2 * t - 1)};
    real *gram = p->node_gram + 2 * knot * block, *matched = p->knot_matched + knot * 2 * width;
    for (int i = 0; i < width; i += LANES) {
        const cvec x =
            c_scale(c_make(v_load(symbols + i), v_load(symbols + stride + i)), v_set(weight));
        const vec sum = v_add(x.re, x.im), difference = v_sub(x.im, x.re);
        for (int l = 0; l < p->length; l++) {
            const vec product =
                v_fma(v_set(symbols[stride + l]), difference, v_mul(v_set(symbols[l]), sum));
            for (int node = 0; node < 3; node++)
                add_scaled(gram + node * block + l * width + i, product, share[node]);
        }
        const cvec y = c_add_inner(c_zero(), x, c_set(sample[0], sample[1]));
        add_scaled(matched + i, y.re, 1 - t);
        add_scaled(matched + width + i, y.im, 1 - t);
        add_scaled(matched + 2 * width + i, y.re, t);
        add_scaled(matched + 3 * width + i, y.im, t);
    }
}

static void posterior_clear(posterior *p, int knots)
{
    memset(p->node_gram, 0, (size_t)((2 * knots - 1) * p->length * padded(p)) * sizeof(real));
    memset(p->knot_matched, 0, (size_t)(knots * 2 * padded(p)) * sizeof(real));
}

/* Sums the nodes into the blocks (q, first) to (q, first + BLOCKS - 1). */
NOINLINE void sum_blocks(posterior *p, int nodes, int q, int first)
{
    const int block = p->length * padded(p), step = p->size + BLOCKS - 1;
    for (int i = 0; i < block; i += LANES) {
        vec sum[BLOCKS];
        for (int j = 0; j < BLOCKS; j++)
            sum[j] = v_zero();
        const real *basis = p->node_basis, *gram = p->node_gram + i;
        for (int node = 0; node < nodes; node++, basis += step, gram += block) {
            const vec term = v_mul(v_load(gram), v_set(basis[q]));
            for (int j = 0; j < BLOCKS; j++)
                sum[j] = v_fma(term, v_set(basis[first + j]), sum[j]);
        }
        for (int j = 0; j < BLOCKS; j++)
            v_store(p->blocks + j * block + i, sum[j]);
    }
}

/* Fills the upper triangle of the precision, and the matched vector. */
NOINLINE void assemble(posterior *p, int knots)
{
    const int length = p->length, width = padded(p);
    const real *deviation = p->deviation;
    for (int q = 0; q < p->size; q++) {
        for (int other = q; other < p->size; other++) {
            if ((other - q) % BLOCKS == 0)
                sum_blocks(p, 2 * knots - 1, q, other);
            const real *block = p->blocks + (other - q) % BLOCKS * length * width;
            for (int l = 0; l < length; l++)
                for (int m = 0; m < length; m++) {
                    const int at = (q * length + l) * p->pitch + other * length + m;
                    const real scale = deviation[l] * deviation[m] / 2;
                    p->re[at] = (block[l * width + m] + block[m * width + l]) * scale +
                                (other == q && l == m);
                    p->im[at] = (block[l * width + m] - block[m * width + l]) * scale;
                }
        }
        for (int i = 0; i < 2 * width; i += LANES) {
            vec sum = v_zero();
            for (int knot = 0; knot < knots; knot++)
                sum = v_fma(v_load(p->knot_matched + knot * 2 * width + i),
                            v_set(p->node_basis[2 * knot * (p->size + BLOCKS - 1) + q]), sum);
            v_store(p->symbols + i, sum);
        }
        for (int l = 0; l < length; l++) {
            p->matched[q * length + l] = p->symbols[l] * deviation[l];
            p->matched[p->pitch + q * length + l] = p->symbols[width + l] * deviation[l];
        }
    }
}

/* Gauss-Jordan sweeps on the upper triangle. They leave minus the inverse there, and the
 * solution in `matched`. Every pivot is at least 1, because of the prior. */
NOINLINE void invert(posterior *p)
{
    const int order = p->order, pitch = p->pitch;
    real *re = p->re, *im = p->im, *row_re = p->pivot, *row_im = p->pivot + pitch;
    real *y_re = p->matched, *y_im = p->matched + pitch;
    real determinant = 1;
    p->log_determinant = 0;
    for (int k = 0; k < order; k++) {
        for (int j = 0; j < order; j++) {
            row_re[j] = j < k ? re[j * pitch + k] : re[k * pitch + j];
            row_im[j] = j < k ? -im[j * pitch + k] : im[k * pitch + j];
        }
        const real pivot = row_re[k] > 1 ? row_re[k] : 1, inverse = 1 / pivot;
        const real pivot_y[2] = {y_re[k], y_im[k]};
        determinant *= pivot;
        if (determinant > 1e200 || k == order - 1) {
            p->log_determinant += log(determinant);
            determinant = 1;
        }
        for (int j = 0; j < order; j += LANES) {
            const cvec factor =
                c_scale(c_make(v_load(row_re + j), v_load(row_im + j)), v_set(inverse));
            for (int i = 0, at = j; i < dfbe_min(j + LANES, order); i++, at += pitch) {
                const cvec entry = c_sub_inner(c_make(v_load(re + at), v_load(im + at)),
                                               c_set(row_re[i], row_im[i]), factor);
                v_store(re + at, entry.re);
                v_store(im + at, entry.im);
            }
            const cvec y = c_sub_inner(c_make(v_load(y_re + j), v_load(y_im + j)), factor,
                                       c_set(pivot_y[0], pivot_y[1]));
            v_store(y_re + j, y.re);
            v_store(y_im + j, y.im);
        }
        for (int j = 0; j < order; j++) {
            const int at = j < k ? j * pitch + k : k * pitch + j;
            re[at] = j == k ? -inverse : row_re[j] * inverse;
            im[at] = j == k ? 0 : (j < k ? -row_im[j] : row_im[j]) * inverse;
        }
        y_re[k] = pivot_y[0] * inverse;
        y_im[k] = pivot_y[1] * inverse;
    }
}

/* Gives each tap's mean and variance at the knots. */
NOINLINE void expand(posterior *p, int knots)
{
    const int length = p->length, size = p->size, width = padded(p);
    for (int l = 0; l < length; l++) {
        const real deviation = p->deviation[l];
        p->energy[l] = p->freedom[l] = 0;
        for (int q = 0, i = l; q < size; q++, i += length) {
            const real re = p->matched[i], im = p->matched[p->pitch + i];
            p->energy[l] += re * re + im * im;
            p->freedom[l] += 1 + p->re[i * p->pitch + i];
            p->coefficients[2 * q * width + l] = re * deviation;
            p->coefficients[(2 * q + 1) * width + l] = im * deviation;
            for (int other = q; other < size; other++)
                p->covariances[(q * size + other) * width + l] =
                    p->re[i * p->pitch + other * length + l] * deviation * deviation *
                    (other == q ? -1 : -2);
        }
    }
    for (int knot = 0; knot < knots; knot++) {
        const real *basis = p->node_basis + 2 * knot * (size + BLOCKS - 1);
        for (int i = 0; i < width; i += LANES) {
            cvec tap = c_zero();
            vec variance = v_zero();
            for (int q = 0; q < size; q++) {
                const real *c = p->coefficients + 2 * q * width + i;
                vec sum = v_zero();
                for (int other = q; other < size; other++)
                    sum = v_fma(v_load(p->covariances + (q * size + other) * width + i),
                                v_set(basis[other]), sum);
                variance = v_fma(sum, v_set(basis[q]), variance);
                tap = c_add_scaled(tap, c_make(v_load(c), v_load(c + width)), v_set(basis[q]));
            }
            real *to = p->knot_taps + knot * 3 * width + i;
            v_store(to, tap.re);
            v_store(to + width, tap.im);
            v_store(to + 2 * width, v_max(variance, v_zero()));
        }
    }
}

static void posterior_solve(posterior *p, int knots)
{
    assemble(p, knots);
    invert(p);
    expand(p, knots);
}
