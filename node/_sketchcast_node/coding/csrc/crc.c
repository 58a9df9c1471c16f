#include "crc.h"

#include <string.h>

#include "rows.h"

static uint64_t times_x(uint64_t modulus, uint64_t a) { return a << 1 ^ (-(a >> 63) & modulus); }

uint64_t crc_times(uint64_t modulus, uint64_t a, uint64_t b) {
    uint64_t product = 0;
    for (; b; b >>= 1, a = times_x(modulus, a))
        product ^= -(b & 1) & a;
    return product;
}

uint64_t crc_zeros(uint64_t modulus, uint64_t bytes) {
    uint64_t power = 1;
    for (uint64_t square = 256; bytes; bytes >>= 1, square = crc_times(modulus, square, square))
        if (bytes & 1)
            power = crc_times(modulus, square, power);
    return power;
}

void scaler_init(scaler *s, uint64_t modulus, uint64_t constant) {
    for (int i = 0; i < 8; i++) {
        uint64_t *table = s->of_byte[i];
        table[0] = 0;
        for (int bit = 1; bit < 256; bit *= 2, constant = times_x(modulus, constant))
            for (int low = 0; low < bit; low++)
                table[bit + low] = table[low] ^ constant;
    }
}

void crc_init(crc *c, uint64_t modulus) {
    c->modulus = modulus;
    scaler_init(&c->by_word, modulus, modulus);
    uint64_t powers[10] = {1};
    for (int i = 1; i < 10; i++)
        powers[i] = scaled(&c->by_word, powers[i - 1]);
    memcpy(c->folds, (uint64_t[]){powers[2], powers[3], powers[8], powers[9]}, sizeof c->folds);
}

#if defined(__x86_64__)
#include <immintrin.h>

#define CARRYLESS __attribute__((target("pclmul,ssse3")))

CARRYLESS static inline __m128i load_reversed(const uint8_t *bytes) {
    __m128i order = _mm_set_epi8(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
    return _mm_shuffle_epi8(_mm_loadu_si128((const __m128i *)bytes), order);
}

CARRYLESS static inline __m128i fold(__m128i sum, __m128i powers, __m128i next) {
    return _mm_clmulepi64_si128(sum, powers, 0) ^ _mm_clmulepi64_si128(sum, powers, 0x11) ^ next;
}

/* Four sums of 128 bits take turns, to hide the latency. n is a positive multiple of 64. */
CARRYLESS static uint64_t append_folding(const crc *c, uint64_t h, const uint8_t *bytes, size_t n) {
    __m128i near = _mm_loadu_si128((const __m128i *)c->folds), sums[4];
    __m128i far = _mm_loadu_si128((const __m128i *)(c->folds + 2));
    for (int i = 0; i < 4; i++)
        sums[i] = load_reversed(bytes + 16 * i);
    sums[0] ^= _mm_set_epi64x((long long)h, 0);
    for (size_t done = 64; done < n; done += 64) {
        /* The processor's own prefetching stops at the end of every page. */
        __builtin_prefetch((const void *)((uintptr_t)bytes + done + 2048));
        for (int i = 0; i < 4; i++)
            sums[i] = fold(sums[i], far, load_reversed(bytes + done + 16 * i));
    }
    __m128i sum = fold(fold(fold(sums[0], near, sums[1]), near, sums[2]), near, sums[3]);
    return scaled(&c->by_word, scaled(&c->by_word, (uint64_t)sum[1]) ^ (uint64_t)sum[0]);
}
#endif

uint64_t crc_append(const crc *c, uint64_t h, const uint8_t *bytes, size_t n) {
#if defined(__x86_64__)
    if (n >= 64 && !is_portable() && __builtin_cpu_supports("pclmul")) {
        h = append_folding(c, h, bytes, n - n % 64);
        bytes += n - n % 64, n %= 64;
    }
#endif
    for (; n >= 8; bytes += 8, n -= 8) {
        uint64_t word;
        memcpy(&word, bytes, 8);
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
        word = __builtin_bswap64(word);
#endif
        h = scaled(&c->by_word, h ^ word);
    }
    while (n--)
        h = crc_append_byte(c, h, *bytes++);
    return h;
}

static uint64_t remainder_of(uint64_t a, uint64_t divisor) {
    while (a && __builtin_clzll(a) <= __builtin_clzll(divisor))
        a ^= divisor << (__builtin_clzll(divisor) - __builtin_clzll(a));
    return a;
}

/* Ben-Or's test: a factor of degree d would also divide x^(2^d) - x. */
int is_irreducible(uint64_t low, int bits) {
    int spare = 64 - bits;
    uint64_t power = 2;
    for (int degree = 1; degree <= bits / 2; degree++) {
        power = crc_times(low << spare, power << spare, power) >> spare;
        uint64_t a = power ^ 2;
        if (!a)
            return 0;
        /* The leading term may not fit in a word, so it is reduced in two steps. */
        uint64_t b = remainder_of(remainder_of((uint64_t)1 << (bits - 1), a) << 1 ^ low, a);
        while (b) {
            uint64_t rest = remainder_of(a, b);
            a = b, b = rest;
        }
        if (a != 1)
            return 0;
    }
    return 1;
}
