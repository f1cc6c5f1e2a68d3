/* The vector type and its primitives. The algorithms are in vector/, in Cython.
 *
 * The width follows the compiler's target flags. With MIXEM_SCALAR, or without GNU vector
 * extensions, a vector is one double and this is plain C.
 */
#ifndef MIXEM_SIMD_H
#define MIXEM_SIMD_H

#include <math.h>
#include <stdint.h>
#include <string.h>

/* BLOCK is the side of a register tile, in vectors: 4 with 32 registers, 2 with 16. */
#if defined(MIXEM_SCALAR) || !defined(__GNUC__)
#define LANES 1
#define BLOCK 2
#elif defined(__AVX512F__)
#define LANES 8
#define BLOCK 4
#elif defined(__AVX2__)
#define LANES 4
#define BLOCK 2
#elif defined(__aarch64__)
#define LANES 2
#define BLOCK 4
#else
#define LANES 2
#define BLOCK 2
#endif

#if LANES > 1 && defined(__SSE2__)
#define MIXEM_X86 1
#include <immintrin.h>
#if LANES == 8
#define X86(name) _mm512_##name
#elif LANES == 4
#define X86(name) _mm256_##name
#else
#define X86(name) _mm_##name
#endif
#endif

#if LANES > 1
typedef double vec __attribute__((vector_size(8 * LANES)));
typedef uint64_t vec_bits __attribute__((vector_size(8 * LANES)));
#define PRIMITIVE static inline __attribute__((always_inline, unused))
#define prefetch(address) __builtin_prefetch(address, 0, 2)
#else
typedef double vec;
typedef uint64_t vec_bits;
#define PRIMITIVE static inline
#define prefetch(address) ((void)0)
#endif

PRIMITIVE vec splat(double x) { vec zero = {0}; return x - zero; }
PRIMITIVE vec load(const double *from) { vec x; memcpy(&x, from, sizeof x); return x; }
PRIMITIVE void store(double *to, vec x) { memcpy(to, &x, sizeof x); }
PRIMITIVE vec_bits to_bits(vec x) { vec_bits b; memcpy(&b, &x, sizeof b); return b; }
PRIMITIVE vec from_bits(vec_bits b) { vec x; memcpy(&x, &b, sizeof x); return x; }

/* a > b ? yes : no, by lane. A NaN compares false. */
PRIMITIVE vec if_greater(vec a, vec b, vec yes, vec no) {
#if LANES == 1
    return a > b ? yes : no;
#elif LANES == 8
    return _mm512_mask_blend_pd(_mm512_cmp_pd_mask(a, b, _CMP_GT_OQ), no, yes);
#else
    vec_bits mask = (vec_bits)(a > b);
    return from_bits((to_bits(yes) & mask) | (to_bits(no) & ~mask));
#endif
}

/* Where either is NaN, vmax and vmin give b. */
#ifdef MIXEM_X86
PRIMITIVE vec vmax(vec a, vec b) { return X86(max_pd)(a, b); }
PRIMITIVE vec vmin(vec a, vec b) { return X86(min_pd)(a, b); }
PRIMITIVE vec vsqrt(vec x) { return X86(sqrt_pd)(x); }
#else
PRIMITIVE vec vmax(vec a, vec b) { return if_greater(a, b, a, b); }
PRIMITIVE vec vmin(vec a, vec b) { return if_greater(b, a, a, b); }
PRIMITIVE vec vsqrt(vec x) {
    double lane[LANES];
    store(lane, x);
    for (int i = 0; i < LANES; i++) lane[i] = sqrt(lane[i]);
    return load(lane);
}
#endif

PRIMITIVE double vsum(vec x) {
#if LANES == 8
    return _mm512_reduce_add_pd(x);
#elif LANES == 4
    return (x[0] + x[2]) + (x[1] + x[3]);
#elif LANES == 2
    return x[0] + x[1];
#else
    return x;
#endif
}

/* Adding EXP_ROUNDER to y rounds it to n, a multiple of 1 / EXP_STEPS, and leaves n in the low
 * bits of the sum. exp2_rounded(sum, n) is then 2^n.
 */
#if LANES == 8
#define EXP_STEPS 16
PRIMITIVE vec exp2_rounded(vec sum, vec n) {
    const vec low = {1.0, 1.0442737824274138, 1.0905077326652577, 1.1387886347566916,
                     1.189207115002721, 1.241857812073484, 1.2968395546510096, 1.3542555469368927};
    const vec high = {1.4142135623730951, 1.4768261459394993, 1.5422108254079407,
                      1.6104903319492543, 1.681792830507429, 1.7562521603732995,
                      1.8340080864093424, 1.9152065613971474};
    return _mm512_scalef_pd(_mm512_permutex2var_pd(low, (__m512i)sum, high), n);
}
#else
#define EXP_STEPS 1
PRIMITIVE vec exp2_rounded(vec sum, vec n) {
    (void)n;
    return from_bits((to_bits(sum) + 1023) << 52);
}
#endif
#define EXP_ROUNDER (6755399441055744.0 / EXP_STEPS) /* 1.5 * 2^52 */

/* For a positive normal x: m in [sqrt(1/2), sqrt(2)) and e with x = m 2^e. */
PRIMITIVE vec split_exponent(vec x, vec *e) {
    const uint64_t one = 0x3ff0000000000000u, sqrt_half = 0x3fe6a09e667f3bcdu;
    vec_bits biased = (to_bits(x) + (one - sqrt_half)) >> 52;
    *e = from_bits(biased | 0x4330000000000000u) - (4503599627370496.0 + 1023);
    return from_bits(to_bits(x) - (biased << 52) + one);
}

#endif
