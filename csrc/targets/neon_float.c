#define TARGET dfbe_neon_float
#define REAL_IS_FLOAT 1
#define SIMD_HEADER "neon.h"
#define ARM_NEON
#include "target.h"
