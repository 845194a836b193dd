#include "common.h"

/* The instructions that the kernels use on this processor. */
EXPORT const char *overfly_instructions(void) {
#if WITH_AVX2
    if (has_avx2()) return "AVX2";
#elif WITH_NEON
    return "NEON";
#endif
    return "portable C";
}
