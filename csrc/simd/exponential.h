/* Exponentials and logarithms, to a few rounding errors. */
#pragma once

#define LN_2 0.6931471805599453

static const double inverse_factorial[] = {
    1.0,
    1.0,
    1 / 2.0,
    1 / 6.0,
    1 / 24.0,
    1 / 120.0,
    1 / 720.0,
    1 / 5040.0,
    1 / 40320.0,
    1 / 362880.0,
    1 / 3628800.0,
    1 / 39916800.0,
    1 / 479001600.0,
    1 / 6227020800.0,
    1 / 87178291200.0,
    1 / 1307674368000.0,
    1 / 20922789888000.0,
    1 / 355687428096000.0,
    1 / 6402373705728000.0,
    1 / 121645100408832000.0,
    1 / 2432902008176640000.0,
    1 / 51090942171709440000.0,
};

/* e^-x for x of at least 0. What would underflow stays just above the least normal number. */
INLINE vec v_exp_minus(vec x)
{
    x = v_min(x, v_set(BY_PRECISION(86, 700)));
    const vec n = v_round(v_mul(x, v_set((real)(-1 / LN_2))));
    /* ln 2 in two parts, so that n times the first is exact. */
    const real high = (real)0.693359375, low = (real)(-2.1219444005469058e-4);
    const vec rest = v_fnma(n, v_set(low), v_fnma(n, v_set(high), v_sub(v_zero(), x)));
    enum { DEGREE = BY_PRECISION(6, 12) };
    vec sum = v_set((real)inverse_factorial[DEGREE]);
    for (int i = DEGREE - 1; i >= 0; i--)
        sum = v_fma(sum, rest, v_set((real)inverse_factorial[i]));
    return v_mul(sum, v_power_of_two(n));
}

/* ln x for positive, normal x. With x = 2^n m, it is n ln 2 + 2 atanh((m - 1) / (m + 1)). */
INLINE vec v_log(vec x)
{
    const vec n = v_exponent(v_mul(x, v_set((real)1.4142135623730951))), one = v_set(1);
    const vec m = v_mul(x, v_power_of_two(v_sub(v_zero(), n)));
    const vec z = v_div(v_sub(m, one), v_add(m, one)), square = v_mul(z, z);
    enum { TERMS = BY_PRECISION(4, 10) };
    vec sum = v_set((real)(2.0 / (2 * TERMS - 1)));
    for (int i = TERMS - 2; i >= 0; i--)
        sum = v_fma(sum, square, v_set((real)(2.0 / (2 * i + 1))));
    return v_fma(n, v_set((real)LN_2), v_mul(sum, z));
}
