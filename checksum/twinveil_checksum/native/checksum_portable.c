/* The checksum for any CPU: one lookup of a 16-byte sum for every four input bits. */

#include "kernels.h"

typedef uint64_t Sum __attribute__((vector_size(SUM_BYTES)));

static inline Sum load(const uint8_t *from) {
    Sum sum;
    memcpy(&sum, from, sizeof sum);
    return sum;
}

void checksum_portable(const uint8_t *columns, Rows rows, uint8_t *sums) {
    for (size_t at = 0; at < rows.width; at += CHUNK_BYTES) {
        Sum tables[2 * CHUNK_BYTES][16]; /* [nibble][its value] */
        for (size_t nibble = 0; nibble < 2 * CHUNK_BYTES; nibble++) {
            const uint8_t *four = columns + (8 * at + 4 * nibble) * SUM_BYTES;
            Sum *table = tables[nibble];
            table[0] = (Sum){0, 0};
            UNROLLED for (int value = 1; value < 16; value++)
                table[value] =
                    table[value & (value - 1)] ^ load(four + __builtin_ctz(value) * SUM_BYTES);
        }
        for (size_t row = 0; row < rows.count; row++) {
            const uint8_t *bytes = row_at(rows, row) + at;
            Sum low = load(sums + row * SUM_BYTES), high = {0, 0};
            fetch_ahead(rows, row, at);
            UNROLLED for (int i = 0; i < CHUNK_BYTES; i++) {
                low ^= tables[2 * i][bytes[i] & 15];
                high ^= tables[2 * i + 1][bytes[i] >> 4];
            }
            low ^= high;
            memcpy(sums + row * SUM_BYTES, &low, SUM_BYTES);
        }
    }
}
