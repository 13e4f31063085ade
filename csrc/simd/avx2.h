/* AVX2 with FMA: 8 floats or 4 doubles. */
#define LANES BY_PRECISION(8, 4)
#define TRANSPOSE_WIDTH BY_PRECISION(4, 2)
#define HAS_WHERE
#define OP(name) BY_PRECISION(_mm256_##name##_ps, _mm256_##name##_pd)

typedef BY_PRECISION(__m256, __m256d) vec;
typedef vec mask;

#include "x86.h"

INLINE mask v_lt(vec a, vec b) { return OP(cmp)(a, b, _CMP_LT_OQ); }
INLINE mask v_le(vec a, vec b) { return OP(cmp)(a, b, _CMP_LE_OQ); }
INLINE mask v_eq(vec a, vec b) { return OP(cmp)(a, b, _CMP_EQ_OQ); }
INLINE vec v_select(mask m, vec a, vec b) { return OP(blendv)(b, a, m); }
INLINE mask m_and(mask a, mask b) { return OP (and)(a, b); }
INLINE mask m_or(mask a, mask b) { return OP(or)(a, b); }
INLINE unsigned m_bits(mask m) { return (unsigned)OP(movemask)(m); }

#define TO_BITS BY_PRECISION(_mm256_castps_si256, _mm256_castpd_si256)
#define FROM_BITS BY_PRECISION(_mm256_castsi256_ps, _mm256_castsi256_pd)

INLINE mask m_from_bits(unsigned bits)
{
    const __m256i weights = BY_PRECISION(_mm256_setr_epi32(1, 2, 4, 8, 16, 32, 64, 128),
                                         _mm256_setr_epi32(1, 1, 2, 2, 4, 4, 8, 8));
    return FROM_BITS(
        _mm256_cmpeq_epi32(_mm256_and_si256(_mm256_set1_epi32((int)bits), weights), weights));
}

INLINE vec v_power_of_two(vec n)
{
    const __m256i bits = TO_BITS(v_add(n, v_set(WHOLE_BIT + EXPONENT_BIAS)));
    return FROM_BITS(BY_PRECISION(_mm256_slli_epi32, _mm256_slli_epi64)(bits, FRACTION_BITS));
}

INLINE vec v_exponent(vec a)
{
    const __m256i bits =
        BY_PRECISION(_mm256_srli_epi32, _mm256_srli_epi64)(TO_BITS(a), FRACTION_BITS);
    return v_sub(m_or(FROM_BITS(bits), v_set(WHOLE_BIT)), v_set(WHOLE_BIT + EXPONENT_BIAS));
}

/* Each half of the mask looks up its lanes' numbers, which are a hexadecimal digit each. */
INLINE vec v_where(mask m, int *count)
{
    static const uint16_t digits[2][16] = {{0, 0, 0x1, 0x10, 0x2, 0x20, 0x21, 0x210, 0x3, 0x30,
                                            0x31, 0x310, 0x32, 0x320, 0x321, 0x3210},
                                           {0, 0x4, 0x5, 0x54, 0x6, 0x64, 0x65, 0x654, 0x7, 0x74,
                                            0x75, 0x754, 0x76, 0x764, 0x765, 0x7654}};
    const unsigned set = m_bits(m), low = set & 15;
    const unsigned all = digits[0][low] | (unsigned)digits[1][set >> 4] << 4 * _mm_popcnt_u32(low);
    const __m256i shifted = _mm256_srlv_epi32(_mm256_set1_epi32((int)all),
                                              _mm256_setr_epi32(0, 4, 8, 12, 16, 20, 24, 28));
    const __m256i lanes = _mm256_and_si256(shifted, _mm256_set1_epi32(7));
    *count = (int)_mm_popcnt_u32(set);
    return BY_PRECISION(_mm256_cvtepi32_ps(lanes),
                        _mm256_cvtepi32_pd(_mm256_castsi256_si128(lanes)));
}

/* Half a vector from each of two lanes' arrays. */
INLINE vec load_halves(const real *low, const real *high)
{
    return BY_PRECISION(_mm256_loadu2_m128, _mm256_loadu2_m128d)(high, low);
}

INLINE vec v_zip(vec a, vec b, int half)
{
    const vec low = OP(unpacklo)(a, b), high = OP(unpackhi)(a, b);
    return half ? OP(permute2f128)(low, high, 0x31) : OP(permute2f128)(low, high, 0x20);
}

#if REAL_IS_FLOAT
INLINE vec v_unzip(vec a, vec b, int odd)
{
    const vec mixed = odd ? _mm256_shuffle_ps(a, b, 0xdd) : _mm256_shuffle_ps(a, b, 0x88);
    return _mm256_castpd_ps(_mm256_permute4x64_pd(_mm256_castps_pd(mixed), 0xd8));
}

INLINE real v_least(vec a)
{
    __m128 x = _mm_min_ps(_mm256_castps256_ps128(a), _mm256_extractf128_ps(a, 1));
    x = _mm_min_ps(x, _mm_movehl_ps(x, x));
    return _mm_cvtss_f32(_mm_min_ss(x, _mm_movehdup_ps(x)));
}

INLINE vec v_lookup(const real *table, vec index)
{
    return _mm256_i32gather_ps(table, _mm256_cvttps_epi32(index), 4);
}

INLINE vec v_lookup_near(const real *table, vec index)
{
    return _mm256_permutevar8x32_ps(v_load(table), _mm256_cvttps_epi32(index));
}

INLINE void v_transpose(vec *to, const real *const *from, size_t offset)
{
    vec x[4];
    UNROLL for (int i = 0; i < 4; i++) x[i] = load_halves(from[i] + offset, from[i + 4] + offset);
    transpose_fours(to, x);
}
#else
INLINE vec v_load_floats(const float *p) { return _mm256_cvtps_pd(_mm_loadu_ps(p)); }
INLINE void v_store_floats(float *p, vec a) { _mm_storeu_ps(p, _mm256_cvtpd_ps(a)); }

INLINE vec v_unzip(vec a, vec b, int odd)
{
    return _mm256_permute4x64_pd(odd ? _mm256_unpackhi_pd(a, b) : _mm256_unpacklo_pd(a, b), 0xd8);
}

INLINE real v_least(vec a)
{
    const __m128d x = _mm_min_pd(_mm256_castpd256_pd128(a), _mm256_extractf128_pd(a, 1));
    return _mm_cvtsd_f64(_mm_min_sd(x, _mm_unpackhi_pd(x, x)));
}

INLINE vec v_lookup(const real *table, vec index)
{
    return _mm256_i32gather_pd(table, _mm256_cvttpd_epi32(index), 8);
}

INLINE vec v_lookup_near(const real *table, vec index) { return v_lookup(table, index); }

INLINE void v_transpose(vec *to, const real *const *from, size_t offset)
{
    const vec even = load_halves(from[0] + offset, from[2] + offset);
    const vec odd = load_halves(from[1] + offset, from[3] + offset);
    to[0] = _mm256_unpacklo_pd(even, odd);
    to[1] = _mm256_unpackhi_pd(even, odd);
}
#endif
