/* Compiles all kernels for one instruction set and precision. Each .c file in this folder
 * defines TARGET, REAL_IS_FLOAT and SIMD_HEADER, and includes this one. Instruction sets are
 * switched on here and not by compiler flags, so one command line builds the whole library. */
#include <float.h>
#include <math.h>
#include <string.h>

#include "../detect/engine.h"
#include "../simd/platform.h"

/* A target for another processor compiles to nothing. */
#if (!defined(X86_FEATURES) || defined(DFBE_X86)) && (!defined(ARM_NEON) || defined(DFBE_ARM))

#ifdef ARM_NEON
#include <arm_neon.h>
#endif

#ifdef X86_FEATURES
#include <immintrin.h>
#define PRAGMA_TEXT(text) _Pragma(#text)
#define PRAGMA(text) PRAGMA_TEXT(text)
#if defined(__clang__)
PRAGMA(clang attribute push(__attribute__((target(X86_FEATURES))), apply_to = function))
#elif defined(__GNUC__)
PRAGMA(GCC target(X86_FEATURES))
#endif
#endif

#include "../simd/vector.h"

/* The detectors take most of the compiler's time, and the estimator's tests do without them. */
#ifndef DFBE_WITHOUT_DETECTORS
#include "../detect/kernels/range.h"
#include "../detect/methods/methods.h"

const dfbe_target TARGET = {LANES, methods, find_outside};
#endif

#define JOIN_NAMES(first, second) first##second
#define NAME_OF(target, suffix) JOIN_NAMES(target, suffix)

#if REAL_IS_FLOAT
#include "../estimate/kernels/rows.h"
const dfbe_row_kernels NAME_OF(TARGET, _rows) = ROW_KERNELS;
#else
#include "../estimate/kernels/basis.h"
const dfbe_basis_kernels NAME_OF(TARGET, _basis) = BASIS_KERNELS;
#endif

#include "../sync/kernels/resample.h"
dfbe_resample_kernel *const NAME_OF(TARGET, _resample) = resample;

#if defined(X86_FEATURES) && defined(__clang__)
#pragma clang attribute pop
#endif

#endif
