#define TARGET dfbe_scalar_double
#define REAL_IS_FLOAT 0
#define SIMD_HEADER "scalar.h"
#include "target.h"
