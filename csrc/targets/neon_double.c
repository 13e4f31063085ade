#define TARGET dfbe_neon_double
#define REAL_IS_FLOAT 0
#define SIMD_HEADER "neon.h"
#define ARM_NEON
#include "target.h"
