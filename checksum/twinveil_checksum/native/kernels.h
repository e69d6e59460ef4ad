/* What the kernels share. Only library.c is called from outside, and it checks every argument. */

#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum { SUM_BYTES = 16, COLUMNS_BYTES = 8 * SUM_BYTES, KEY_BYTES = 32, TWEAK_BYTES = 12 };

/* A checksum kernel takes at most BATCH_ROWS rows, and goes across them CHUNK_BYTES at a time. It
 * makes each chunk's tables on the stack, where they stay in the L1 cache for all the rows. */
enum { BATCH_ROWS = 256, CHUNK_BYTES = 16 };

/* `count` rows of `width` bytes, `stride` bytes apart, in a buffer of `size` bytes. */
typedef struct {
    uint8_t *data;
    size_t size, count, width, stride;
} Rows;

/* XORs each row's checksum into `sums`. The width is a whole number of chunks. */
typedef void ChecksumKernel(const uint8_t *columns, Rows rows, uint8_t *sums);

/* XORs the pad of tweak i into row `places[i]` if `worn[i]`, with the same work if not. */
typedef void PadKernel(const uint8_t *key, Rows tweaks, const uint8_t *worn, const int64_t *places,
                       Rows into);

ChecksumKernel checksum_portable, checksum_avx2, checksum_gfni, checksum_gfni_512;
PadKernel pads_aes_ni, pads_vaes;

static inline uint8_t *row_at(Rows rows, size_t index) { return rows.data + index * rows.stride; }

static inline size_t least(size_t a, size_t b) { return a < b ? a : b; }

/* The CPU does not foresee a walk down hundreds of rows, so ask for each one's next cache line. */
static inline void fetch_ahead(Rows rows, size_t index, size_t at) {
    __builtin_prefetch(row_at(rows, index) + least(at + 64, rows.width - 1));
}

#define UNROLLED _Pragma("GCC unroll 16")
