/* The vector layer that every kernel is written over. The header named by SIMD_HEADER gives
 * the types `vec` (LANES reals) and `mask`, and these operations:
 *
 *     v_set v_load v_store       broadcast; unaligned load and store
 *     v_add v_sub v_mul v_div v_sqrt v_abs
 *     v_fma v_fnma               c + a b and c - a b
 *     v_min v_max                give the second operand if the first is NaN
 *     v_lt v_le v_eq             comparisons, false for NaN
 *     v_select m_and m_or        m ? a : b, and logic on masks
 *     m_bits m_from_bits         a mask as an integer, lane 0 lowest, and back
 *     v_least                    the least lane
 *     v_lookup                   table[index], for whole-number indices
 *     v_lookup_near              the same for indices below LANES, in a table that long
 *     v_power_of_two v_exponent  2^n for whole n, and floor(log2 a); for normal numbers only
 *     v_zip                      half 0 or 1 of the lanes of a and b taken in turns
 *     v_unzip                    the even or the odd lanes of a, and then those of b
 *     v_load_floats v_store_floats   convert from and to floats; in double precision only
 *     v_transpose                to[i] = from[lane][offset + i], for i < TRANSPOSE_WIDTH
 *
 * This file adds what can be built from them, and v_where unless the header has a faster one.
 */
#if REAL_IS_FLOAT
#define BY_PRECISION(single, other) single
#else
#define BY_PRECISION(single, other) other
#endif

typedef BY_PRECISION(float, double) real;
#define REAL_EPSILON BY_PRECISION(FLT_EPSILON, DBL_EPSILON)
#define REAL_MIN BY_PRECISION(FLT_MIN, DBL_MIN)
#define REAL_MAX BY_PRECISION(FLT_MAX, DBL_MAX)

/* A whole number added to WHOLE_BIT lands in the sum's lowest bits. */
#define FRACTION_BITS BY_PRECISION(23, 52)
#define EXPONENT_BIAS BY_PRECISION(127, 1023)
#define WHOLE_BIT ((real)1 / REAL_EPSILON)

#include SIMD_HEADER

#define ALL_LANES ((1u << LANES) - 1)

/* One lane of a vector in memory. */
#define LANE(vector, lane) (((real *)&(vector))[lane])

INLINE int whole_vectors(int count) { return (count + LANES - 1) / LANES * LANES; }

/* `a`, computed by this point. Left alone, GCC puts an operation just before its first use, which
 * is too late to hide a division, and repeats a load for each use. */
INLINE vec v_now(vec a)
{
#if defined(__GNUC__) && defined(DFBE_X86) && LANES > 1
    __asm__ volatile("" : "+v"(a));
#endif
    return a;
}

INLINE vec v_zero(void) { return v_set(0); }
INLINE vec v_clamp(vec a, vec low, vec high) { return v_min(v_max(a, low), high); }
INLINE vec v_limit(vec a, real size) { return v_clamp(a, v_set(-size), v_set(size)); }

/* The nearest whole number, for |a| below a million: the sum has no room for a fraction. */
INLINE vec v_round(vec a)
{
    const vec shift = v_set((real)1.5 / REAL_EPSILON);
    return v_sub(v_add(a, shift), shift);
}

INLINE vec v_floor(vec a)
{
    const vec nearest = v_round(a);
    return v_select(v_lt(a, nearest), v_sub(nearest, v_set(1)), nearest);
}

INLINE vec v_lane_numbers(void)
{
    static const real numbers[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return v_load(numbers);
}

#ifndef HAS_WHERE
/* The numbers of the lanes that are set, in order and then zeros, and how many they are. */
INLINE vec v_where(mask m, int *count)
{
    real lanes[LANES] = {0};
    *count = 0;
    for (unsigned left = m_bits(m); left; left &= left - 1)
        lanes[(*count)++] = (real)lowest_bit(left);
    return v_load(lanes);
}
#endif

INLINE double v_total(vec a)
{
    real lanes[LANES];
    v_store(lanes, a);
    UNROLL for (int half = LANES / 2; half; half /= 2)
    {
        for (int i = 0; i < half; i++)
            lanes[i] += lanes[i + half];
    }
    return lanes[0];
}

/* The totals of `count` vectors, a power of two up to 8, in less time than one by one. Writes whole
 * vectors, and spoils `values`. */
INLINE void v_totals(vec *values, int count, real *totals)
{
    UNROLL for (int run = LANES; run > 1; run /= 2)
    {
        const int step = count > 1;
        count -= count / 2;
        UNROLL for (int i = 0; i < count; i++)
        {
            const vec a = values[2 * i], b = values[2 * i + step];
            values[i] = v_add(v_unzip(a, b, 0), v_unzip(a, b, 1));
        }
    }
    UNROLL for (int i = 0; i < count; i++) v_store(totals + i * LANES, values[i]);
}

/* A complex number in each lane. */
typedef struct cvec {
    vec re, im;
} cvec;

INLINE cvec c_make(vec re, vec im)
{
    const cvec z = {re, im};
    return z;
}

/* Compilers turn a loop of struct assignments into memmove, which pins both arrays in memory. */
INLINE cvec c_copy(cvec a) { return c_make(a.re, a.im); }
INLINE cvec c_set(real re, real im) { return c_make(v_set(re), v_set(im)); }
INLINE cvec c_zero(void) { return c_set(0, 0); }
INLINE cvec c_add(cvec a, cvec b) { return c_make(v_add(a.re, b.re), v_add(a.im, b.im)); }
INLINE cvec c_sub(cvec a, cvec b) { return c_make(v_sub(a.re, b.re), v_sub(a.im, b.im)); }
INLINE cvec c_scale(cvec a, vec x) { return c_make(v_mul(a.re, x), v_mul(a.im, x)); }
INLINE vec c_norm(cvec a) { return v_fma(a.im, a.im, v_mul(a.re, a.re)); }

/* The imaginary parts lie `stride` after the real ones. */
INLINE cvec c_load(const real *p, ptrdiff_t stride)
{
    return c_make(v_load(p), v_load(p + stride));
}

INLINE void c_store(real *p, ptrdiff_t stride, cvec a)
{
    v_store(p, a.re);
    v_store(p + stride, a.im);
}

INLINE cvec c_unzip(vec a, vec b) { return c_make(v_unzip(a, b, 0), v_unzip(a, b, 1)); }

/* LANES complex values that lie in pairs. */
INLINE cvec load_pairs(const real *p) { return c_unzip(v_load(p), v_load(p + LANES)); }

INLINE void store_pairs(real *p, cvec a)
{
    v_store(p, v_zip(a.re, a.im, 0));
    v_store(p + LANES, v_zip(a.re, a.im, 1));
}

INLINE cvec broadcast_lane(const cvec *x, int lane)
{
    return c_set(LANE(x->re, lane), LANE(x->im, lane));
}

/* Each lane takes the lane of `a` that `from` names. */
INLINE vec v_permute(vec a, vec from)
{
    real lanes[LANES];
    v_store(lanes, a);
    return v_lookup_near(lanes, from);
}

INLINE cvec c_permute(cvec a, vec from)
{
    return c_make(v_permute(a.re, from), v_permute(a.im, from));
}

INLINE cvec c_select(mask m, cvec a, cvec b)
{
    return c_make(v_select(m, a.re, b.re), v_select(m, a.im, b.im));
}

/* c + a x and c - a x, for real x */
INLINE cvec c_add_scaled(cvec c, cvec a, vec x)
{
    return c_make(v_fma(a.re, x, c.re), v_fma(a.im, x, c.im));
}

INLINE cvec c_sub_scaled(cvec c, cvec a, vec x)
{
    return c_make(v_fnma(a.re, x, c.re), v_fnma(a.im, x, c.im));
}

/* c + a b and c - a b */
INLINE cvec c_add_product(cvec c, cvec a, cvec b)
{
    return c_make(v_fnma(a.im, b.im, v_fma(a.re, b.re, c.re)),
                  v_fma(a.im, b.re, v_fma(a.re, b.im, c.im)));
}

INLINE cvec c_sub_product(cvec c, cvec a, cvec b)
{
    return c_make(v_fma(a.im, b.im, v_fnma(a.re, b.re, c.re)),
                  v_fnma(a.im, b.re, v_fnma(a.re, b.im, c.im)));
}

/* c + conj(a) b and c - conj(a) b */
INLINE cvec c_add_inner(cvec c, cvec a, cvec b)
{
    return c_make(v_fma(a.im, b.im, v_fma(a.re, b.re, c.re)),
                  v_fnma(a.im, b.re, v_fma(a.re, b.im, c.im)));
}

INLINE cvec c_sub_inner(cvec c, cvec a, cvec b)
{
    return c_make(v_fnma(a.im, b.im, v_fnma(a.re, b.re, c.re)),
                  v_fma(a.im, b.re, v_fnma(a.re, b.im, c.im)));
}

/* x + Re(conj(a) b) and x - Re(conj(a) b) */
INLINE vec v_add_inner(vec x, cvec a, cvec b) { return v_fma(a.im, b.im, v_fma(a.re, b.re, x)); }
INLINE vec v_sub_inner(vec x, cvec a, cvec b) { return v_fnma(a.im, b.im, v_fnma(a.re, b.re, x)); }
