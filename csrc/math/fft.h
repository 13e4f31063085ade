/* The fast Fourier transform, in double precision. */
#ifndef DFBE_FFT_H
#define DFBE_FFT_H

#include "complex.h"

/* x[k] = sum over n of x[n] exp(sign 2 pi j k n / size), in place. `size` is a power of two. */
void dfbe_fft(cplx *x, int size, int sign);

#endif
