/* AVX-512 (F, DQ, BW and VL): 16 floats or 8 doubles. */
#define LANES BY_PRECISION(16, 8)
#define TRANSPOSE_WIDTH BY_PRECISION(8, 4)
#define HAS_WHERE
#define OP(name) BY_PRECISION(_mm512_##name##_ps, _mm512_##name##_pd)
#define COMPARE BY_PRECISION(_mm512_cmp_ps_mask, _mm512_cmp_pd_mask)

typedef BY_PRECISION(__m512, __m512d) vec;
typedef BY_PRECISION(__mmask16, __mmask8) mask;

#include "x86.h"

INLINE mask v_lt(vec a, vec b) { return COMPARE(a, b, _CMP_LT_OQ); }
INLINE mask v_le(vec a, vec b) { return COMPARE(a, b, _CMP_LE_OQ); }
INLINE mask v_eq(vec a, vec b) { return COMPARE(a, b, _CMP_EQ_OQ); }
INLINE vec v_select(mask m, vec a, vec b) { return OP(mask_blend)(m, b, a); }
INLINE mask m_and(mask a, mask b) { return BY_PRECISION(_kand_mask16, _kand_mask8)(a, b); }
INLINE mask m_or(mask a, mask b) { return BY_PRECISION(_kor_mask16, _kor_mask8)(a, b); }
INLINE unsigned m_bits(mask m) { return m; }
INLINE mask m_from_bits(unsigned bits) { return (mask)bits; }
INLINE real v_least(vec a) { return OP(reduce_min)(a); }
INLINE vec v_power_of_two(vec n) { return OP(scalef)(v_set(1), n); }
INLINE vec v_exponent(vec a) { return OP(getexp)(a); }

/* The lanes of `a` and then `b` that `from` names. */
INLINE vec pick_lanes(vec a, vec b, __m512i from) { return OP(permutex2var)(a, from, b); }

INLINE vec v_unzip(vec a, vec b, int odd)
{
    return pick_lanes(a, b,
                      BY_PRECISION(_mm512_add_epi32(_mm512_set_epi32(30, 28, 26, 24, 22, 20, 18, 16,
                                                                     14, 12, 10, 8, 6, 4, 2, 0),
                                                    _mm512_set1_epi32(odd)),
                                   _mm512_add_epi64(_mm512_set_epi64(14, 12, 10, 8, 6, 4, 2, 0),
                                                    _mm512_set1_epi64(odd))));
}

INLINE vec v_zip(vec a, vec b, int half)
{
    return pick_lanes(a, b,
                      BY_PRECISION(_mm512_add_epi32(_mm512_set_epi32(23, 7, 22, 6, 21, 5, 20, 4, 19,
                                                                     3, 18, 2, 17, 1, 16, 0),
                                                    _mm512_set1_epi32(8 * half)),
                                   _mm512_add_epi64(_mm512_set_epi64(11, 3, 10, 2, 9, 1, 8, 0),
                                                    _mm512_set1_epi64(4 * half))));
}

#if REAL_IS_FLOAT
INLINE vec v_lookup(const real *table, vec index)
{
    return _mm512_i32gather_ps(_mm512_cvttps_epi32(index), table, 4);
}

INLINE vec v_lookup_near(const real *table, vec index)
{
    return _mm512_permutexvar_ps(_mm512_cvttps_epi32(index), v_load(table));
}

INLINE vec v_where(mask m, int *count)
{
    *count = (int)_mm_popcnt_u32(m);
    return _mm512_maskz_compress_ps(
        m, _mm512_set_ps(15, 14, 13, 12, 11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1, 0));
}

/* A quarter of a vector from every fourth lane's array. Wider loads would straddle cache lines,
 * since malloc aligns to no more than this. */
INLINE vec load_quarters(const real *const *from, size_t offset)
{
    const vec half = _mm512_castps256_ps512(_mm256_loadu2_m128(from[4] + offset, from[0] + offset));
    return _mm512_insertf32x4(_mm512_insertf32x4(half, _mm_loadu_ps(from[8] + offset), 2),
                              _mm_loadu_ps(from[12] + offset), 3);
}

INLINE void v_transpose(vec *to, const real *const *from, size_t offset)
{
    vec x[2][4];
    UNROLL for (int i = 0; i < 4; i++)
    {
        x[0][i] = load_quarters(from + i, offset);
        x[1][i] = load_quarters(from + i, offset + 4);
    }
    transpose_fours(to, x[0]);
    transpose_fours(to + 4, x[1]);
}
#else
INLINE vec v_load_floats(const float *p) { return _mm512_cvtps_pd(_mm256_loadu_ps(p)); }
INLINE void v_store_floats(float *p, vec a) { _mm256_storeu_ps(p, _mm512_cvtpd_ps(a)); }

INLINE vec v_lookup(const real *table, vec index)
{
    return _mm512_i32gather_pd(_mm512_cvttpd_epi32(index), table, 8);
}

INLINE vec v_lookup_near(const real *table, vec index)
{
    return _mm512_permutexvar_pd(_mm512_cvttpd_epi64(index), v_load(table));
}

INLINE vec v_where(mask m, int *count)
{
    *count = (int)_mm_popcnt_u32(m);
    return _mm512_maskz_compress_pd(m, _mm512_set_pd(7, 6, 5, 4, 3, 2, 1, 0));
}

/* Transposes 2 by 2 within each quarter, then gathers the quarters of each column. */
INLINE void v_transpose(vec *to, const real *const *from, size_t offset)
{
    vec columns[2][2];
    UNROLL for (int half = 0; half < 2; half++)
    {
        vec x[2];
        UNROLL for (int i = 0; i < 2; i++)
        {
            const __m256d low = _mm256_loadu_pd(from[4 * half + i] + offset);
            const __m256d high = _mm256_loadu_pd(from[4 * half + i + 2] + offset);
            x[i] = _mm512_insertf64x4(_mm512_castpd256_pd512(low), high, 1);
        }
        columns[half][0] = _mm512_unpacklo_pd(x[0], x[1]);
        columns[half][1] = _mm512_unpackhi_pd(x[0], x[1]);
    }
    UNROLL for (int i = 0; i < 2; i++)
    {
        to[i] = _mm512_shuffle_f64x2(columns[0][i], columns[1][i], 0x88);
        to[i + 2] = _mm512_shuffle_f64x2(columns[0][i], columns[1][i], 0xdd);
    }
}
#endif
