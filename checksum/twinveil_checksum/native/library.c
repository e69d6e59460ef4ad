/* The library's entry points. Each checks all that it is given before it writes anything, and
 * returns NULL, or what is wrong. The library has no state that changes after it is loaded. */

#include "kernels.h"

#define EXPORT __attribute__((visibility("default")))

typedef struct {
    const char *name;
    ChecksumKernel *checksum;
    PadKernel *pads;
} Kernel;

static Kernel kernels[6];
static size_t kernel_count;

#ifdef __x86_64__
#include <cpuid.h>

static void find_x86_kernels(void) {
    unsigned a, b, c, d, basic = 0, more_b = 0, more_c = 0, saved = 0;
    if (__get_cpuid(1, &a, &b, &c, &d)) basic = c;
    if (__get_cpuid_count(7, 0, &a, &b, &c, &d)) more_b = b, more_c = c;
    /* Wide registers are usable only if the operating system saves them. */
    if (basic & bit_OSXSAVE) __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    int avx2 = (basic & bit_AVX) && (more_b & bit_AVX2) && (saved & 6) == 6;
    int aes = (basic & bit_AES) && (basic & bit_SSSE3);
    int gfni = avx2 && (more_c & bit_GFNI);
    int avx512 = (more_b & bit_AVX512F) && (more_b & bit_AVX512BW) && (saved & 0xe0) == 0xe0;

    if (gfni && avx512) kernels[kernel_count++] = (Kernel){"gfni-512", checksum_gfni_512, 0};
    if (gfni) kernels[kernel_count++] = (Kernel){"gfni", checksum_gfni, 0};
    if (avx2) kernels[kernel_count++] = (Kernel){"avx2", checksum_avx2, 0};
    if (aes && avx2 && (more_c & bit_VAES)) kernels[kernel_count++] = (Kernel){"vaes", 0, pads_vaes};
    if (aes) kernels[kernel_count++] = (Kernel){"aes-ni", 0, pads_aes_ni};
}
#endif

__attribute__((constructor)) static void find_kernels(void) {
#ifdef __x86_64__
    find_x86_kernels();
#endif
    kernels[kernel_count++] = (Kernel){"portable", checksum_portable, 0};
}

static Kernel kernel_named(const char *name) {
    for (size_t i = 0; name && i < kernel_count; i++)
        if (!strcmp(kernels[i].name, name)) return kernels[i];
    return (Kernel){0, 0, 0};
}

/* Whether the rows lie within their buffer, and clear of each other. */
static int fit(Rows rows) {
    if (!rows.width || rows.stride < rows.width) return 0;
    if (!rows.count) return 1;
    return rows.data && rows.width <= rows.size &&
           rows.count - 1 <= (rows.size - rows.width) / rows.stride;
}

/* Whether a buffer is exactly `count` items. */
static int holds(const void *data, size_t size, size_t count, size_t item_size) {
    return (data || !count) && size % item_size == 0 && size / item_size == count;
}

EXPORT const char *twinveil_source_digest(void) { return SOURCE_DIGEST; }

EXPORT int twinveil_has_kernel(const char *name) { return kernel_named(name).name != NULL; }

static void checksum_batch(ChecksumKernel *kernel, const uint8_t *columns, Rows rows,
                           uint8_t *sums) {
    size_t rest = rows.width % CHUNK_BYTES;
    rows.width -= rest;
    kernel(columns, rows, sums);
    if (!rest) return;
    /* The last bytes are filled out with zeros to a chunk, so that no kernel reads past a row. */
    uint8_t last_columns[CHUNK_BYTES * COLUMNS_BYTES] = {0}, last[BATCH_ROWS * CHUNK_BYTES] = {0};
    memcpy(last_columns, columns + rows.width * COLUMNS_BYTES, rest * COLUMNS_BYTES);
    for (size_t row = 0; row < rows.count; row++)
        memcpy(last + row * CHUNK_BYTES, row_at(rows, row) + rows.width, rest);
    kernel(last_columns, (Rows){last, sizeof last, rows.count, CHUNK_BYTES, CHUNK_BYTES}, sums);
}

EXPORT const char *twinveil_add_checksums(const char *name, const uint8_t *columns,
                                          size_t columns_size, const Rows *rows, uint8_t *sums,
                                          size_t sums_size) {
    ChecksumKernel *kernel = kernel_named(name).checksum;
    if (!kernel) return "this CPU has no such checksum kernel";
    if (!rows || !fit(*rows)) return "the rows do not fit their buffer";
    if (!holds(columns, columns_size, rows->width, COLUMNS_BYTES))
        return "there must be 8 columns for each byte of a row";
    if (!holds(sums, sums_size, rows->count, SUM_BYTES)) return "there must be a sum for each row";
    for (size_t first = 0; first < rows->count; first += BATCH_ROWS) {
        Rows batch = *rows;
        batch.data = row_at(*rows, first);
        batch.size -= first * rows->stride;
        batch.count = least(BATCH_ROWS, rows->count - first);
        checksum_batch(kernel, columns, batch, sums + first * SUM_BYTES);
    }
    return NULL;
}

EXPORT const char *twinveil_add_pads(const char *name, const uint8_t *key, size_t key_size,
                                     const Rows *tweaks, const uint8_t *worn, size_t worn_size,
                                     const int64_t *places, size_t places_size, const Rows *into) {
    PadKernel *kernel = kernel_named(name).pads;
    if (!kernel) return "this CPU has no such pad kernel";
    if (!holds(key, key_size, 1, KEY_BYTES)) return "the key must be 32 bytes long";
    if (!tweaks || !fit(*tweaks)) return "the tweaks do not fit their buffer";
    if (tweaks->width != TWEAK_BYTES) return "a tweak must be 12 bytes long";
    if (!into || !fit(*into)) return "the rows do not fit their buffer";
    if ((uint64_t)into->width > (uint64_t)16 << 32) return "a pad would outrun its counter";
    if (!holds(worn, worn_size, tweaks->count, 1)) return "there must be a flag for each tweak";
    if (!holds(places, places_size, tweaks->count, sizeof *places))
        return "there must be a place for each tweak";
    if ((uintptr_t)places % _Alignof(int64_t)) return "the places are not aligned";
    for (size_t i = 0; i < tweaks->count; i++)
        if (places[i] < 0 || (uint64_t)places[i] >= into->count) return "a place is not a row";
    kernel(key, *tweaks, worn, places, *into);
    return NULL;
}
