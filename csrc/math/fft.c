/* Radix 2, by decimation in time (Cooley and Tukey, Math. Comp. 19, 1965). */
#include "fft.h"

static void reverse_bits(cplx *x, int size)
{
    for (int i = 0, j = 0; i < size; i++) {
        if (i < j) {
            const cplx value = x[i];
            x[i] = x[j];
            x[j] = value;
        }
        int bit = size / 2;
        for (; bit & j; bit /= 2)
            j ^= bit;
        j |= bit;
    }
}

void dfbe_fft(cplx *x, int size, int sign)
{
    reverse_bits(x, size);
    for (int half = 1; half < size; half *= 2) {
        const cplx step = z_phasor(sign * TWO_PI / 2 / half);
        cplx twiddle = {1, 0};
        for (int k = 0; k < half; k++, twiddle = z_mul(twiddle, step))
            for (int i = k; i < size; i += 2 * half) {
                const cplx high = z_mul(x[i + half], twiddle);
                x[i + half] = z_sub(x[i], high);
                x[i] = z_add(x[i], high);
            }
    }
}
