/* Compiles a kernel once for each of the short channel lengths. */
#pragma once

/* For short channels in float, L is a constant, so that the loops unroll. */
#if REAL_IS_FLOAT && LANES > 1
#define UNROLLED_CASES(CASE, ...)                                                                  \
    CASE(2, __VA_ARGS__)                                                                           \
    CASE(3, __VA_ARGS__) CASE(4, __VA_ARGS__) CASE(5, __VA_ARGS__) CASE(6, __VA_ARGS__)
#else
#define UNROLLED_CASES(CASE, ...)
#endif

/* Calls kernel(arguments..., L). */
#define LENGTH_CASE(L, ...)                                                                        \
    case L:                                                                                        \
        CALL(__VA_ARGS__, L);                                                                      \
        break;
#define CALL(kernel, ...) kernel(__VA_ARGS__)
#define WITH_LENGTH(length, ...)                                                                   \
    switch (length) {                                                                              \
        UNROLLED_CASES(LENGTH_CASE, __VA_ARGS__)                                                   \
    default:                                                                                       \
        CALL(__VA_ARGS__, length);                                                                 \
    }
