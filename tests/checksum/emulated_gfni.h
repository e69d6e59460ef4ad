/* Put before every source, this runs the GFNI kernel on a CPU that has only AVX2. */

#ifdef __x86_64__
#include <cpuid.h>
#include <immintrin.h>

/* GF2P8AFFINEQB: bit i of a result is the parity of its input AND byte 7 - i of its matrix. */
__attribute__((target("avx2"), optimize("O2"), no_sanitize("address", "undefined"), unused))
static __m256i emulated_affine(__m256i inputs, __m256i matrices, int constant) {
    __v32qu x = (__v32qu)inputs, a = (__v32qu)matrices, result = {0};
    for (int byte = 0; byte < 32; byte++)
        for (int i = 0; i < 8; i++)
            result[byte] |= __builtin_parity(x[byte] & a[byte / 8 * 8 + 7 - i]) << i;
    return (__m256i)result ^ _mm256_set1_epi8(constant);
}

#undef _mm256_gf2p8affine_epi64_epi8
#define _mm256_gf2p8affine_epi64_epi8 emulated_affine
#define __get_cpuid_count(leaf, part, a, b, c, d) \
    (__get_cpuid_count(leaf, part, a, b, c, d) && with_gfni(b, c))

/* The 512-bit instruction is not emulated, so a CPU without it must not get that kernel. */
__attribute__((unused)) static int with_gfni(unsigned *b, unsigned *c) {
    if (!(*c & bit_GFNI)) *b &= ~bit_AVX512F;
    return *c |= bit_GFNI;
}
#endif
