/* The checksum with AVX2, and with GFNI.
 *
 * Both transpose a group of 32 rows, so that a vector holds the same byte of every row. Each input
 * byte adds to each of the 16 output bytes through an 8 x 8 bit matrix. GFNI applies such a matrix
 * to a vector in one instruction. AVX2 takes two byte shuffles, one for each nibble. No address
 * depends on the data or the key.
 */

#include "kernels.h"

#ifdef __x86_64__
#include <immintrin.h>

#define AVX2 __attribute__((target("avx2")))
#define GFNI __attribute__((target("avx2,gfni")))
#define INLINE static inline __attribute__((always_inline))

typedef __m256i Vector;
enum { GROUP_ROWS = 32, GROUPS = BATCH_ROWS / GROUP_ROWS };
/* Output bytes that are summed at a time. All 16 would leave no register for anything else. */
enum { HALF = SUM_BYTES / 2 };

AVX2 INLINE Vector load_lanes(const uint8_t *low, const uint8_t *high) {
    Vector vector = _mm256_castsi128_si256(_mm_loadu_si128((const void *)low));
    return _mm256_inserti128_si256(vector, _mm_loadu_si128((const void *)high), 1);
}

/* Transposes the 16 x 16 bytes in the low lanes, and those in the high lanes. */
AVX2 INLINE void transpose(Vector square[16]) {
    UNROLLED for (int round = 0; round < 4; round++) {
        Vector next[16];
        UNROLLED for (int i = 0; i < 8; i++) {
            next[2 * i] = _mm256_unpacklo_epi8(square[i], square[i + 8]);
            next[2 * i + 1] = _mm256_unpackhi_epi8(square[i], square[i + 8]);
        }
        UNROLLED for (int i = 0; i < 16; i++) square[i] = next[i];
    }
}

/* A group that is not full is filled out with the last row, and those sums are dropped. */
AVX2 INLINE void load_group(Rows rows, size_t first, size_t at, Vector bytes[CHUNK_BYTES]) {
    UNROLLED for (size_t i = 0; i < 16; i++) {
        size_t low = least(first + i, rows.count - 1), high = least(first + i + 16, rows.count - 1);
        bytes[i] = load_lanes(row_at(rows, low) + at, row_at(rows, high) + at);
    }
    /* A cache line lasts four chunks, so each asks for a quarter of the rows. */
    for (size_t i = at / CHUNK_BYTES % 4; i < GROUP_ROWS; i += 4)
        fetch_ahead(rows, least(first + i, rows.count - 1), at);
    transpose(bytes);
}

AVX2 static void add_totals(Vector totals[GROUPS][SUM_BYTES], size_t count, uint8_t *sums) {
    for (size_t row = 0; row < count; row++)
        for (size_t out = 0; out < SUM_BYTES; out++)
            sums[row * SUM_BYTES + out] ^=
                ((const uint8_t *)&totals[row / GROUP_ROWS][out])[row % GROUP_ROWS];
}

/* Lane 0 of `tables[out]` maps the low nibble to output byte `out`, and lane 1 the high nibble. */
AVX2 INLINE void make_tables(const uint8_t *columns, Vector tables[SUM_BYTES]) {
    Vector sums[16];
    sums[0] = _mm256_setzero_si256();
    UNROLLED for (int value = 1; value < 16; value++) {
        const uint8_t *column = columns + __builtin_ctz(value) * SUM_BYTES;
        sums[value] = sums[value & (value - 1)] ^ load_lanes(column, column + 4 * SUM_BYTES);
    }
    transpose(sums);
    UNROLLED for (int out = 0; out < SUM_BYTES; out++) tables[out] = sums[out];
}

AVX2 INLINE Vector look_up(const Vector *table, int lane, Vector nibbles) {
    __m128i entries = _mm_load_si128((const __m128i *)table + lane);
    return _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(entries), nibbles);
}

AVX2 void checksum_avx2(const uint8_t *columns, Rows rows, uint8_t *sums) {
    const Vector nibble = _mm256_set1_epi8(15);
    Vector totals[GROUPS][SUM_BYTES] = {0};
    for (size_t at = 0; at < rows.width; at += CHUNK_BYTES) {
        Vector tables[CHUNK_BYTES][SUM_BYTES], bytes[CHUNK_BYTES];
        for (size_t i = 0; i < CHUNK_BYTES; i++)
            make_tables(columns + (at + i) * COLUMNS_BYTES, tables[i]);
        for (size_t first = 0; first < rows.count; first += GROUP_ROWS) {
            load_group(rows, first, at, bytes);
            for (int half = 0; half < SUM_BYTES; half += HALF) {
                Vector *total = totals[first / GROUP_ROWS] + half, held[HALF];
                UNROLLED for (int out = 0; out < HALF; out++) held[out] = total[out];
                for (int i = 0; i < CHUNK_BYTES; i++) {
                    Vector low = bytes[i] & nibble, high = _mm256_srli_epi16(bytes[i], 4) & nibble;
                    UNROLLED for (int out = 0; out < HALF; out++) {
                        const Vector *table = &tables[i][half + out];
                        held[out] ^= look_up(table, 0, low) ^ look_up(table, 1, high);
                    }
                }
                UNROLLED for (int out = 0; out < HALF; out++) total[out] = held[out];
            }
        }
    }
    add_totals(totals, rows.count, sums);
}

/* `matrices[out][i]` maps input byte i, of four, to output byte `out`. */
GFNI INLINE void make_matrices(const uint8_t *columns, uint64_t matrices[SUM_BYTES][4]) {
    Vector square[16];
    UNROLLED for (int i = 0; i < 16; i++) {
        const uint8_t *column = columns + (i ^ 7) * SUM_BYTES; /* GFNI counts from the top byte */
        square[i] = load_lanes(column, column + 2 * COLUMNS_BYTES);
    }
    transpose(square);
    /* Each word holds a matrix by columns. Applied to the identity, it gives itself by rows. */
    const Vector identity = _mm256_set1_epi64x(0x0102040810204080);
    UNROLLED for (int out = 0; out < SUM_BYTES; out++)
        _mm256_storeu_si256((void *)matrices[out],
                            _mm256_gf2p8affine_epi64_epi8(identity, square[out], 0));
}

GFNI void checksum_gfni(const uint8_t *columns, Rows rows, uint8_t *sums) {
    Vector totals[GROUPS][SUM_BYTES] = {0};
    for (size_t at = 0; at < rows.width; at += CHUNK_BYTES) {
        uint64_t matrices[CHUNK_BYTES / 4][SUM_BYTES][4];
        Vector bytes[CHUNK_BYTES];
        for (size_t i = 0; i < CHUNK_BYTES; i += 4)
            make_matrices(columns + (at + i) * COLUMNS_BYTES, matrices[i / 4]);
        for (size_t first = 0; first < rows.count; first += GROUP_ROWS) {
            load_group(rows, first, at, bytes);
            for (int half = 0; half < SUM_BYTES; half += HALF) {
                Vector *total = totals[first / GROUP_ROWS] + half, held[HALF];
                UNROLLED for (int out = 0; out < HALF; out++) held[out] = total[out];
                for (int i = 0; i < CHUNK_BYTES; i++) {
                    UNROLLED for (int out = 0; out < HALF; out++) {
                        Vector matrix = _mm256_set1_epi64x(matrices[i / 4][half + out][i % 4]);
                        held[out] ^= _mm256_gf2p8affine_epi64_epi8(bytes[i], matrix, 0);
                    }
                }
                UNROLLED for (int out = 0; out < HALF; out++) total[out] = held[out];
            }
        }
    }
    add_totals(totals, rows.count, sums);
}
#endif
