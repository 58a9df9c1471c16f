#include "rows.h"

#define PASTE_(a, b) a##_##b
#define PASTE(a, b) PASTE_(a, b)
#define QUOTE_(a) #a
#define QUOTE(a) QUOTE_(a)

#define SET portable
#define TARGET
#define BYTES 1
#include "rows_template.h"

#if defined(__x86_64__)
#include <immintrin.h>

#define SET avx2
#define TARGET __attribute__((target("avx2")))
#define BYTES 32
#define SPREAD(p) _mm256_broadcastsi128_si256(_mm_load_si128((const __m128i *)(p)))
#define LOOKUP(t, i) _mm256_shuffle_epi8((__m256i)(t), (__m256i)(i))
#include "rows_template.h"

#define SET avx512
#define TARGET __attribute__((target("avx512f,avx512bw")))
#define BYTES 64
#define SPREAD(p) _mm512_broadcast_i32x4(_mm_load_si128((const __m128i *)(p)))
#define LOOKUP(t, i) _mm512_shuffle_epi8((__m512i)(t), (__m512i)(i))
#include "rows_template.h"

#elif defined(__aarch64__)
#include <arm_neon.h>

#define SET neon
#define TARGET
#define BYTES 16
#define SPREAD(p) vld1q_u8(p)
#define LOOKUP(t, i) vqtbl1q_u8((uint8x16_t)(t), (uint8x16_t)(i))
#include "rows_template.h"
#endif

const row_ops *supported[4];
const row_ops *ops;

int is_portable(void) { return ops == &ops_portable; }

void rows_init(void) {
    const row_ops **next = supported;
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx512bw"))
        *next++ = &ops_avx512;
    if (__builtin_cpu_supports("avx2"))
        *next++ = &ops_avx2;
#elif defined(__aarch64__)
    *next++ = &ops_neon;
#endif
    *next = &ops_portable;
    ops = supported[0];
}
