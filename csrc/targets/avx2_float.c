#define TARGET dfbe_avx2_float
#define REAL_IS_FLOAT 1
#define SIMD_HEADER "avx2.h"
#define X86_FEATURES "avx2,fma,popcnt"
#include "target.h"
