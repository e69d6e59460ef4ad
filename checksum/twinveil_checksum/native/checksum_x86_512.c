/* The GFNI checksum of checksum_x86.c, with vectors of 512 bits: a group is 64 rows. */

#include "kernels.h"

#ifdef __x86_64__
#include <immintrin.h>

#define WIDE __attribute__((target("avx512f,avx512bw,gfni")))
#define INLINE static inline __attribute__((always_inline))

typedef __m512i Vector;
enum { GROUP_ROWS = 64, GROUPS = BATCH_ROWS / GROUP_ROWS, XOR_OF_THREE = 0x96 };

/* Four lanes of 16 bytes, each `step` bytes after the last. */
WIDE INLINE Vector load_lanes(const uint8_t *first, size_t step) {
    Vector vector = _mm512_castsi128_si512(_mm_loadu_si128((const void *)first));
    vector = _mm512_inserti32x4(vector, _mm_loadu_si128((const void *)(first + step)), 1);
    vector = _mm512_inserti32x4(vector, _mm_loadu_si128((const void *)(first + 2 * step)), 2);
    return _mm512_inserti32x4(vector, _mm_loadu_si128((const void *)(first + 3 * step)), 3);
}

/* Transposes the 16 x 16 bytes of each lane. */
WIDE INLINE void transpose(Vector square[16]) {
    UNROLLED for (int round = 0; round < 4; round++) {
        Vector next[16];
        UNROLLED for (int i = 0; i < 8; i++) {
            next[2 * i] = _mm512_unpacklo_epi8(square[i], square[i + 8]);
            next[2 * i + 1] = _mm512_unpackhi_epi8(square[i], square[i + 8]);
        }
        UNROLLED for (int i = 0; i < 16; i++) square[i] = next[i];
    }
}

/* `matrices[out][i]` maps input byte i, of eight, to output byte `out`. */
WIDE INLINE void make_matrices(const uint8_t *columns, uint64_t matrices[SUM_BYTES][8]) {
    Vector square[16];
    UNROLLED for (int i = 0; i < 16; i++)
        square[i] = load_lanes(columns + (i ^ 7) * SUM_BYTES, 2 * COLUMNS_BYTES);
    transpose(square);
    const Vector identity = _mm512_set1_epi64(0x0102040810204080);
    UNROLLED for (int out = 0; out < SUM_BYTES; out++)
        _mm512_storeu_si512(matrices[out], _mm512_gf2p8affine_epi64_epi8(identity, square[out], 0));
}

WIDE INLINE Vector apply(uint64_t matrix, Vector bytes) {
    return _mm512_gf2p8affine_epi64_epi8(bytes, _mm512_set1_epi64(matrix), 0);
}

WIDE static void whole_groups(const uint8_t *columns, Rows rows, uint8_t *sums) {
    Vector totals[GROUPS][SUM_BYTES] = {0};
    for (size_t at = 0; at < rows.width; at += CHUNK_BYTES) {
        uint64_t matrices[CHUNK_BYTES / 8][SUM_BYTES][8];
        for (size_t i = 0; i < CHUNK_BYTES; i += 8)
            make_matrices(columns + (at + i) * COLUMNS_BYTES, matrices[i / 8]);
        for (size_t first = 0; first < rows.count; first += GROUP_ROWS) {
            Vector bytes[CHUNK_BYTES], *total = totals[first / GROUP_ROWS];
            UNROLLED for (size_t i = 0; i < 16; i++)
                bytes[i] = load_lanes(row_at(rows, first + i) + at, 16 * rows.stride);
            UNROLLED for (size_t i = 0; i < GROUP_ROWS; i += 4)
                fetch_ahead(rows, first + i + at / CHUNK_BYTES % 4, at);
            /* Each group asks for its share of the next chunk's columns. */
            size_t next_at = least(at + CHUNK_BYTES, rows.width - CHUNK_BYTES);
            const uint8_t *next = columns + next_at * COLUMNS_BYTES;
            UNROLLED for (size_t i = 0; i < 8; i++) __builtin_prefetch(next + 8 * first + 64 * i);
            transpose(bytes);
            for (int out = 0; out < SUM_BYTES; out++) {
                Vector held = total[out];
                UNROLLED for (int i = 0; i < CHUNK_BYTES; i += 2) {
                    const uint64_t *pair = &matrices[i / 8][out][i % 8];
                    held = _mm512_ternarylogic_epi64(held, apply(pair[0], bytes[i]),
                                                     apply(pair[1], bytes[i + 1]), XOR_OF_THREE);
                }
                total[out] = held;
            }
        }
    }
    for (size_t row = 0; row < rows.count; row++)
        for (size_t out = 0; out < SUM_BYTES; out++)
            sums[row * SUM_BYTES + out] ^=
                ((const uint8_t *)&totals[row / GROUP_ROWS][out])[row % GROUP_ROWS];
}

/* The rows past the last whole group go to the narrower kernel. */
void checksum_gfni_512(const uint8_t *columns, Rows rows, uint8_t *sums) {
    Rows rest = rows;
    rest.count %= GROUP_ROWS;
    rows.count -= rest.count;
    if (rows.count) whole_groups(columns, rows, sums);
    if (!rest.count) return;
    rest.data = row_at(rows, rows.count);
    rest.size -= rows.count * rows.stride;
    checksum_gfni(columns, rest, sums + rows.count * SUM_BYTES);
}
#endif
