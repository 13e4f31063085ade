/* One lane of plain C: the fallback, and the reference for the other instruction sets. */
#define LANES 1
#define TRANSPOSE_WIDTH 1

typedef real vec;
typedef int mask;

INLINE vec v_set(real x) { return x; }
INLINE vec v_load(const real *p) { return *p; }
INLINE void v_store(real *p, vec a) { *p = a; }
INLINE vec v_add(vec a, vec b) { return a + b; }
INLINE vec v_sub(vec a, vec b) { return a - b; }
INLINE vec v_mul(vec a, vec b) { return a * b; }
INLINE vec v_div(vec a, vec b) { return a / b; }
INLINE vec v_fma(vec a, vec b, vec c) { return c + a * b; }
INLINE vec v_fnma(vec a, vec b, vec c) { return c - a * b; }
INLINE vec v_min(vec a, vec b) { return a < b ? a : b; }
INLINE vec v_max(vec a, vec b) { return a > b ? a : b; }
INLINE vec v_sqrt(vec a) { return BY_PRECISION(sqrtf, sqrt)(a); }
INLINE vec v_abs(vec a) { return BY_PRECISION(fabsf, fabs)(a); }
INLINE mask v_lt(vec a, vec b) { return a < b; }
INLINE mask v_le(vec a, vec b) { return a <= b; }
INLINE mask v_eq(vec a, vec b) { return a == b; }
INLINE vec v_select(mask m, vec a, vec b) { return m ? a : b; }
INLINE mask m_and(mask a, mask b) { return a & b; }
INLINE mask m_or(mask a, mask b) { return a | b; }
INLINE unsigned m_bits(mask m) { return (unsigned)m; }
INLINE mask m_from_bits(unsigned bits) { return (mask)bits; }
INLINE real v_least(vec a) { return a; }
INLINE vec v_zip(vec a, vec b, int half) { return half ? b : a; }
INLINE vec v_unzip(vec a, vec b, int odd) { return odd ? b : a; }
INLINE vec v_load_floats(const float *p) { return *p; }
INLINE void v_store_floats(float *p, vec a) { *p = (float)a; }
INLINE vec v_lookup(const real *table, vec index) { return table[(int)index]; }

INLINE vec v_lookup_near(const real *table, vec index) { return v_lookup(table, index); }

typedef union real_bits {
    real value;
    BY_PRECISION(uint32_t, uint64_t) bits;
} real_bits;

INLINE vec v_power_of_two(vec n)
{
    real_bits x = {n + (WHOLE_BIT + EXPONENT_BIAS)};
    x.bits <<= FRACTION_BITS;
    return x.value;
}

INLINE vec v_exponent(vec a)
{
    const real_bits x = {a};
    return (real)((int)(x.bits >> FRACTION_BITS) - EXPONENT_BIAS);
}

INLINE void v_transpose(vec *to, const real *const *from, size_t offset) { *to = from[0][offset]; }
