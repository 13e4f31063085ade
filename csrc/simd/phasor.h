/* Cosine and sine together, to a few rounding errors. */
#pragma once

#include "exponential.h"

/* e^(2 pi j cycles), for |cycles| below a million. Taylor's series gives half of the angle, which
 * is at most a quarter of a turn, and that is squared. */
INLINE cvec c_phasor(vec cycles)
{
    enum { LAST = BY_PRECISION(12, 20) };
    const vec half = v_mul(v_sub(cycles, v_round(cycles)), v_set((real)3.141592653589793));
    const vec square = v_mul(half, half);
    vec cosine = v_set((real)inverse_factorial[LAST]),
        sine = v_set((real)inverse_factorial[LAST + 1]);
    for (int n = LAST - 2; n >= 0; n -= 2) {
        cosine = v_fnma(square, cosine, v_set((real)inverse_factorial[n]));
        sine = v_fnma(square, sine, v_set((real)inverse_factorial[n + 1]));
    }
    sine = v_mul(sine, half);
    return c_make(v_fnma(sine, sine, v_mul(cosine, cosine)), v_mul(v_add(sine, sine), cosine));
}
