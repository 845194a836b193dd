/* What the native kernels share. They are plain C, called through ctypes, and keep no state. */
#ifndef OVERFLY_COMMON_H
#define OVERFLY_COMMON_H

#include <stddef.h>
#include <stdint.h>

#define EXPORT __attribute__((visibility("default")))
#define INLINE static inline __attribute__((always_inline))

/* Define OVERFLY_PORTABLE to build without vector instructions. */
#if defined(__x86_64__) && !defined(OVERFLY_PORTABLE)
#include <immintrin.h>
#define WITH_AVX2 1
#define AVX2 __attribute__((target("avx2")))
INLINE int has_avx2(void) { return __builtin_cpu_supports("avx2"); }
#elif defined(__aarch64__) && !defined(OVERFLY_PORTABLE)
#include <arm_neon.h>
#define WITH_NEON 1
#endif

INLINE int least(int a, int b) { return a < b ? a : b; }
INLINE int most(int a, int b) { return a > b ? a : b; }
INLINE int clamp(int value, int low, int high) { return least(most(value, low), high); }

#endif
