#define TARGET dfbe_scalar_float
#define REAL_IS_FLOAT 1
#define SIMD_HEADER "scalar.h"
#include "target.h"
