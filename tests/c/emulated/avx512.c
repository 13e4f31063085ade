/* Takes the place of csrc/targets/avx512_*.c, so that the AVX-512 vector layer and the kernels'
 * widest layout can be tested on AVX2. The command line defines TARGET and REAL_IS_FLOAT. */
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>

#include <math.h>

#include "../../../csrc/simd/platform.h"
#undef DFBE_X86 /* no register holds such a vector */

/* What SIMDe 0.7 lacks. */
#undef _kand_mask16
#undef _kor_mask16
#undef _mm512_i32gather_ps
#undef _mm512_i32gather_pd
#undef _mm512_getexp_ps
#undef _mm512_getexp_pd
#undef _mm512_shuffle_f64x2
#undef _mm512_cvtps_pd
#undef _mm512_cvtpd_ps

#define _mm512_shuffle_f64x2 simde_mm512_shuffle_f64x2
#define _kand_mask8(a, b) ((a) & (b))
#define _kand_mask16 _kand_mask8
#define _kor_mask8(a, b) ((a) | (b))
#define _kor_mask16 _kor_mask8

#define FOR_LANES(a) for (size_t i = 0; i < sizeof(a) / sizeof((a)[0]); i++)

/* A vector of `type` with `value` in lane i. */
#define BY_LANE(type, value)                                                                       \
    __extension__({                                                                                \
        type result = {0};                                                                         \
        FOR_LANES(result) result[i] = value;                                                       \
        result;                                                                                    \
    })

#define LEAST(a)                                                                                   \
    __extension__({                                                                                \
        real least = (a)[0];                                                                       \
        FOR_LANES(a) least = least < (a)[i] ? least : (a)[i];                                      \
        least;                                                                                     \
    })

#define _mm512_reduce_min_ps LEAST
#define _mm512_reduce_min_pd LEAST
#define _mm512_getexp_ps(a) BY_LANE(__m512, logbf((a)[i]))
#define _mm512_getexp_pd(a) BY_LANE(__m512d, logb((a)[i]))
#define _mm512_cvtps_pd(a) __builtin_convertvector(a, __m512d)
#define _mm512_cvtpd_ps(a) __builtin_convertvector(a, __m256)
#define _mm512_cvttps_epi32(a) ((__m512i) __builtin_convertvector(a, __v16si))
#define _mm512_cvttpd_epi32(a) ((__m256i) __builtin_convertvector(a, __v8si))
#define _mm512_cvttpd_epi64(a) ((__m512i) __builtin_convertvector(a, __v8di))

#define GATHER(type, indices, table, scale)                                                        \
    BY_LANE(type, *(const real *)((const char *)(table) + (indices)[i] * (scale)))
#define _mm512_i32gather_ps(index, table, scale) GATHER(__m512, (__v16si)(index), table, scale)
#define _mm512_i32gather_pd(index, table, scale) GATHER(__m512d, (__v8si)(index), table, scale)

#define SIMD_HEADER "avx512.h"
#include "../../../csrc/targets/target.h"
