/* Pads with AES-NI, and with VAES: AES-256-CTR keystream from a 12-byte tweak and a big-endian
 * 4-byte counter, XORed straight into its row.
 *
 * A pad that is not worn is computed, ANDed with zeros and XORed in like any other. No branch and
 * no address depends on the key, a tweak, or whether a pad is worn.
 */

#include "kernels.h"

#ifdef __x86_64__
#include <immintrin.h>

#define AES_NI __attribute__((target("aes,ssse3")))
#define VAES __attribute__((target("aes,avx2,vaes")))
#define INLINE static inline __attribute__((always_inline))

enum { ROUNDS = 14 };
/* Vectors that are encrypted side by side, since each round must wait for the one before. */
enum { ABREAST = 8 };

AES_NI INLINE __m128i next_round_key(__m128i before_last, __m128i word) {
    before_last ^= _mm_slli_si128(before_last, 4);
    return before_last ^ _mm_slli_si128(before_last, 8) ^ word;
}

AES_NI INLINE void expand_key(const uint8_t *key, __m128i keys[ROUNDS + 1]) {
    keys[0] = _mm_loadu_si128((const void *)key);
    keys[1] = _mm_loadu_si128((const void *)(key + 16));
    for (int i = 2; i <= ROUNDS; i++) {
        __m128i words = _mm_aeskeygenassist_si128(keys[i - 1], 0);
        __m128i rotated = _mm_shuffle_epi32(words, 0xff) ^ _mm_set1_epi32(1 << (i / 2 - 1));
        keys[i] = next_round_key(keys[i - 2], i % 2 ? _mm_shuffle_epi32(words, 0xaa) : rotated);
    }
}

/* All ones or all zeros. The empty assembly hides that from the compiler, which might branch. */
INLINE long long mask_of(uint8_t worn) {
    long long mask = -(long long)((worn + 255) >> 8);
    __asm__("" : "+r"(mask));
    return mask;
}

INLINE void wipe(void *secret, size_t size) {
    memset(secret, 0, size);
    __asm__ volatile("" : : "r"(secret) : "memory");
}

/* One kernel for both sizes of vector. MM(x) names an intrinsic, and `spread` puts a block in
 * every lane. Counters are kept little-endian, so that they can be added to, and swapped on use. */
#define DEFINE_PADS(name, TARGET, Vector, MM, spread, first_counters)                              \
    TARGET INLINE void name##_vectors(const Vector *keys, Vector *counters, Vector mask,           \
                                      uint8_t *into, const int count) {                            \
        const Vector swap = spread(_mm_setr_epi8(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 15, 14, 13, \
                                                 12));                                             \
        const Vector step = spread(_mm_setr_epi32(0, 0, 0, sizeof(Vector) / 16));                  \
        Vector blocks[ABREAST], old;                                                               \
        UNROLLED for (int i = 0; i < count; i++) {                                                 \
            blocks[i] = MM(shuffle_epi8)(*counters, swap) ^ keys[0];                               \
            *counters = MM(add_epi32)(*counters, step);                                            \
        }                                                                                          \
        UNROLLED for (int round = 1; round < ROUNDS; round++) {                                    \
            UNROLLED for (int i = 0; i < count; i++)                                               \
                blocks[i] = MM##_ROUND(blocks[i], keys[round]);                                    \
        }                                                                                          \
        UNROLLED for (int i = 0; i < count; i++) {                                                 \
            memcpy(&old, into + i * sizeof old, sizeof old);                                       \
            old ^= MM##_LAST_ROUND(blocks[i], keys[ROUNDS]) & mask;                                \
            memcpy(into + i * sizeof old, &old, sizeof old);                                       \
        }                                                                                          \
    }                                                                                              \
                                                                                                   \
    TARGET void name(const uint8_t *key, Rows tweaks, const uint8_t *worn, const int64_t *places,  \
                     Rows into) {                                                                  \
        __m128i narrow_keys[ROUNDS + 1];                                                           \
        Vector keys[ROUNDS + 1];                                                                   \
        expand_key(key, narrow_keys);                                                              \
        for (int i = 0; i <= ROUNDS; i++) keys[i] = spread(narrow_keys[i]);                        \
        for (size_t pad = 0; pad < tweaks.count; pad++) {                                          \
            __m128i tweak = _mm_setzero_si128();                                                   \
            memcpy(&tweak, row_at(tweaks, pad), TWEAK_BYTES);                                      \
            Vector counters = spread(tweak) | first_counters;                                      \
            const Vector mask = MM(set1_epi64x)(mask_of(worn[pad]));                               \
            uint8_t *row = row_at(into, (size_t)places[pad]);                                      \
            size_t at = 0;                                                                         \
            for (; into.width - at >= ABREAST * sizeof mask; at += ABREAST * sizeof mask)          \
                name##_vectors(keys, &counters, mask, row + at, ABREAST);                          \
            for (; into.width - at >= sizeof mask; at += sizeof mask)                              \
                name##_vectors(keys, &counters, mask, row + at, 1);                                \
            if (at < into.width) {                                                                 \
                uint8_t last[sizeof mask] = {0};                                                   \
                name##_vectors(keys, &counters, mask, last, 1);                                    \
                for (size_t i = 0; at + i < into.width; i++) row[at + i] ^= last[i];               \
            }                                                                                      \
        }                                                                                          \
        wipe(narrow_keys, sizeof narrow_keys);                                                     \
        wipe(keys, sizeof keys);                                                                   \
    }

#define MM128(operation) _mm_##operation
#define MM128_ROUND _mm_aesenc_si128
#define MM128_LAST_ROUND _mm_aesenclast_si128
DEFINE_PADS(pads_aes_ni, AES_NI, __m128i, MM128, (__m128i), _mm_setzero_si128())

#define MM256(operation) _mm256_##operation
#define MM256_ROUND _mm256_aesenc_epi128
#define MM256_LAST_ROUND _mm256_aesenclast_epi128
DEFINE_PADS(pads_vaes, VAES, __m256i, MM256, _mm256_broadcastsi128_si256,
            _mm256_setr_epi32(0, 0, 0, 0, 0, 0, 0, 1))
#endif
