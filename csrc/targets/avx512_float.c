#define TARGET dfbe_avx512_float
#define REAL_IS_FLOAT 1
#define SIMD_HEADER "avx512.h"
#define X86_FEATURES "avx2,fma,popcnt,avx512f,avx512dq,avx512bw,avx512vl"
#include "target.h"
