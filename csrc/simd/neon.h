/* NEON on 64-bit ARM: 4 floats or 2 doubles. */
#define LANES BY_PRECISION(4, 2)
#define TRANSPOSE_WIDTH LANES
#define OP(name) BY_PRECISION(name##_f32, name##_f64)
#define BITS_OP(name) BY_PRECISION(name##_u32, name##_u64)
#define TO_BITS BY_PRECISION(vreinterpretq_u32_f32, vreinterpretq_u64_f64)
#define FROM_BITS BY_PRECISION(vreinterpretq_f32_u32, vreinterpretq_f64_u64)

typedef BY_PRECISION(float32x4_t, float64x2_t) vec;
typedef BY_PRECISION(uint32x4_t, uint64x2_t) mask;

INLINE vec v_set(real x) { return OP(vdupq_n)(x); }
INLINE vec v_load(const real *p) { return OP(vld1q)(p); }
INLINE void v_store(real *p, vec a) { OP(vst1q)(p, a); }
INLINE vec v_add(vec a, vec b) { return OP(vaddq)(a, b); }
INLINE vec v_sub(vec a, vec b) { return OP(vsubq)(a, b); }
INLINE vec v_mul(vec a, vec b) { return OP(vmulq)(a, b); }
INLINE vec v_div(vec a, vec b) { return OP(vdivq)(a, b); }
INLINE vec v_fma(vec a, vec b, vec c) { return OP(vfmaq)(c, a, b); }
INLINE vec v_fnma(vec a, vec b, vec c) { return OP(vfmsq)(c, a, b); }
INLINE vec v_sqrt(vec a) { return OP(vsqrtq)(a); }
INLINE vec v_abs(vec a) { return OP(vabsq)(a); }
INLINE mask v_lt(vec a, vec b) { return OP(vcltq)(a, b); }
INLINE mask v_le(vec a, vec b) { return OP(vcleq)(a, b); }
INLINE mask v_eq(vec a, vec b) { return OP(vceqq)(a, b); }
INLINE vec v_select(mask m, vec a, vec b) { return OP(vbslq)(m, a, b); }
INLINE mask m_and(mask a, mask b) { return BITS_OP(vandq)(a, b); }
INLINE mask m_or(mask a, mask b) { return BITS_OP(vorrq)(a, b); }
INLINE real v_least(vec a) { return OP(vminvq)(a); }
INLINE vec v_zip(vec a, vec b, int half) { return half ? OP(vzip2q)(a, b) : OP(vzip1q)(a, b); }
INLINE vec v_unzip(vec a, vec b, int odd) { return odd ? OP(vuzp2q)(a, b) : OP(vuzp1q)(a, b); }

/* FMIN passes any NaN on, and FMINNM a signalling one, which a caller's array may hold. */
INLINE vec v_min(vec a, vec b) { return v_select(v_lt(a, b), a, b); }
INLINE vec v_max(vec a, vec b) { return v_select(v_lt(b, a), a, b); }

INLINE mask lane_bits(void)
{
    static const BY_PRECISION(uint32_t, uint64_t) weights[4] = {1, 2, 4, 8};
    return BITS_OP(vld1q)(weights);
}

INLINE unsigned m_bits(mask m) { return (unsigned)BITS_OP(vaddvq)(m_and(m, lane_bits())); }
INLINE mask m_from_bits(unsigned bits)
{
    return BITS_OP(vtstq)(BITS_OP(vdupq_n)(bits), lane_bits());
}

INLINE vec v_power_of_two(vec n)
{
    const mask bits = TO_BITS(v_add(n, v_set(WHOLE_BIT + EXPONENT_BIAS)));
    return FROM_BITS(BITS_OP(vshlq_n)(bits, FRACTION_BITS));
}

INLINE vec v_exponent(vec a)
{
    const mask biased = BITS_OP(vshrq_n)(TO_BITS(a), FRACTION_BITS);
    return v_sub(BY_PRECISION(vcvtq_f32_u32, vcvtq_f64_u64)(biased), v_set(EXPONENT_BIAS));
}

#if REAL_IS_FLOAT
INLINE vec v_lookup(const real *table, vec index)
{
    const int32x4_t at = vcvtq_s32_f32(index);
    vec x = vld1q_dup_f32(table + vgetq_lane_s32(at, 0));
    x = vld1q_lane_f32(table + vgetq_lane_s32(at, 1), x, 1);
    x = vld1q_lane_f32(table + vgetq_lane_s32(at, 2), x, 2);
    return vld1q_lane_f32(table + vgetq_lane_s32(at, 3), x, 3);
}

/* The shuffle moves bytes, and entry i is bytes 4 i to 4 i + 3. */
INLINE vec v_lookup_near(const real *table, vec index)
{
    const uint32x4_t bytes = vmlaq_n_u32(vdupq_n_u32(0x03020100), vcvtq_u32_f32(index), 0x04040404);
    return vreinterpretq_f32_u8(
        vqtbl1q_u8(vreinterpretq_u8_f32(v_load(table)), vreinterpretq_u8_u32(bytes)));
}

INLINE void v_transpose(vec *to, const real *const *from, size_t offset)
{
    vec x[4];
    UNROLL for (int i = 0; i < 4; i++) x[i] = v_load(from[i] + offset);
    const vec low02 = vzip1q_f32(x[0], x[2]), high02 = vzip2q_f32(x[0], x[2]);
    const vec low13 = vzip1q_f32(x[1], x[3]), high13 = vzip2q_f32(x[1], x[3]);
    to[0] = vzip1q_f32(low02, low13);
    to[1] = vzip2q_f32(low02, low13);
    to[2] = vzip1q_f32(high02, high13);
    to[3] = vzip2q_f32(high02, high13);
}
#else
INLINE vec v_load_floats(const float *p) { return vcvt_f64_f32(vld1_f32(p)); }
INLINE void v_store_floats(float *p, vec a) { vst1_f32(p, vcvt_f32_f64(a)); }

INLINE vec v_lookup(const real *table, vec index)
{
    const int64x2_t at = vcvtq_s64_f64(index);
    return vcombine_f64(vld1_f64(table + vgetq_lane_s64(at, 0)),
                        vld1_f64(table + vgetq_lane_s64(at, 1)));
}

INLINE vec v_lookup_near(const real *table, vec index)
{
    return v_select(vceqzq_f64(index), v_set(table[0]), v_set(table[1]));
}

INLINE void v_transpose(vec *to, const real *const *from, size_t offset)
{
    const vec first = v_load(from[0] + offset), second = v_load(from[1] + offset);
    to[0] = vzip1q_f64(first, second);
    to[1] = vzip2q_f64(first, second);
}
#endif
