#define TARGET dfbe_avx2_double
#define REAL_IS_FLOAT 0
#define SIMD_HEADER "avx2.h"
#define X86_FEATURES "avx2,fma,popcnt"
#include "target.h"
