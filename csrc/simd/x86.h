/* The operations that AVX2 and AVX-512 spell alike, given `vec` and the prefix in OP. */
INLINE vec v_set(real x) { return OP(set1)(x); }
INLINE vec v_load(const real *p) { return OP(loadu)(p); }
INLINE void v_store(real *p, vec a) { OP(storeu)(p, a); }
INLINE vec v_add(vec a, vec b) { return OP(add)(a, b); }
INLINE vec v_sub(vec a, vec b) { return OP(sub)(a, b); }
INLINE vec v_mul(vec a, vec b) { return OP(mul)(a, b); }
INLINE vec v_div(vec a, vec b) { return OP(div)(a, b); }
INLINE vec v_fma(vec a, vec b, vec c) { return OP(fmadd)(a, b, c); }
INLINE vec v_fnma(vec a, vec b, vec c) { return OP(fnmadd)(a, b, c); }
INLINE vec v_min(vec a, vec b) { return OP(min)(a, b); }
INLINE vec v_max(vec a, vec b) { return OP(max)(a, b); }
INLINE vec v_sqrt(vec a) { return OP(sqrt)(a); }
INLINE vec v_abs(vec a) { return OP(andnot)(v_set((real)-0.0), a); }

#if REAL_IS_FLOAT
/* Transposes 4 by 4 within each 128 bits. */
INLINE void transpose_fours(vec *to, const vec *x)
{
    const vec low01 = OP(unpacklo)(x[0], x[1]), high01 = OP(unpackhi)(x[0], x[1]);
    const vec low23 = OP(unpacklo)(x[2], x[3]), high23 = OP(unpackhi)(x[2], x[3]);
    to[0] = OP(shuffle)(low01, low23, 0x44);
    to[1] = OP(shuffle)(low01, low23, 0xee);
    to[2] = OP(shuffle)(high01, high23, 0x44);
    to[3] = OP(shuffle)(high01, high23, 0xee);
}
#endif
