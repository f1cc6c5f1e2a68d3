/* The SIMD vector type and its primitives. The algorithms that use them are in the .pxi files.
 *
 * The width follows the compiler's target flags. With MIXEM_SCALAR, or without GNU vector
 * extensions, a vector is one number and this is plain C. With MIXEM_SINGLE, numbers are floats.
 */
#ifndef MIXEM_SIMD_H
#define MIXEM_SIMD_H

#include <float.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#ifdef MIXEM_SINGLE
typedef float scalar;
typedef uint32_t scalar_bits;
#define SCALAR_BYTES 4
#define FRACTION_BITS (FLT_MANT_DIG - 1)
#define EXPONENT_BIAS (FLT_MAX_EXP - 1)
#define LARGEST FLT_MAX
#define TYPED(name) name##_ps
#else
typedef double scalar;
typedef uint64_t scalar_bits;
#define SCALAR_BYTES 8
#define FRACTION_BITS (DBL_MANT_DIG - 1)
#define EXPONENT_BIAS (DBL_MAX_EXP - 1)
#define LARGEST DBL_MAX
#define TYPED(name) name##_pd
#endif

/* BLOCK is the number of vectors per side of a block that is kept in registers: 4 on a processor
 * with 32 vector registers, and 2 on one with 16. */
#if defined(MIXEM_SCALAR) || !defined(__GNUC__)
#define VECTOR_BYTES SCALAR_BYTES
#define BLOCK 2
#elif defined(__AVX512F__)
#define VECTOR_BYTES 64
#define BLOCK 4
#define X86(name) TYPED(_mm512_##name)
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#define BLOCK 2
#define X86(name) TYPED(_mm256_##name)
#elif defined(__SSE2__)
#define VECTOR_BYTES 16
#define BLOCK 2
#define X86(name) TYPED(_mm_##name)
#else
#define VECTOR_BYTES 16
#define BLOCK 4
#endif
#define LANES (VECTOR_BYTES / SCALAR_BYTES)

#ifdef X86
#include <immintrin.h>
#endif
#if defined(__AVX512F__) && LANES == 8
#define EIGHT_DOUBLES 1
#define HAS_MASKED_LOADS 1 /* load_some and store_some are single instructions */
#else
#define HAS_MASKED_LOADS 0
#endif

#if LANES > 1
typedef scalar vec __attribute__((vector_size(VECTOR_BYTES)));
typedef scalar_bits vec_bits __attribute__((vector_size(VECTOR_BYTES)));
#define PRIMITIVE static inline __attribute__((always_inline, unused))
#define prefetch(address) __builtin_prefetch(address, 0, 2)
#else
typedef scalar vec;
typedef scalar_bits vec_bits;
#define PRIMITIVE static inline
#define prefetch(address) ((void)0)
#endif

/* Broadcast x to all lanes. */
PRIMITIVE vec splat(scalar x) { vec zero = {0}; return x - zero; }
PRIMITIVE vec load(const scalar *from) { vec x; memcpy(&x, from, sizeof x); return x; }
PRIMITIVE void store(scalar *to, vec x) { memcpy(to, &x, sizeof x); }
/* Load or store at most the first `count` lanes. A load sets the other lanes to zero. */
PRIMITIVE vec load_some(const scalar *from, ptrdiff_t count) {
    if (count >= LANES) return load(from);
#ifdef EIGHT_DOUBLES
    return _mm512_maskz_loadu_pd((__mmask8)((1 << count) - 1), from);
#else
    scalar lane[LANES];
    for (int i = 0; i < LANES; i++) lane[i] = i < count ? from[i] : 0;
    return load(lane);
#endif
}
PRIMITIVE void store_some(scalar *to, ptrdiff_t count, vec x) {
    if (count >= LANES) {
        store(to, x);
        return;
    }
#ifdef EIGHT_DOUBLES
    _mm512_mask_storeu_pd(to, (__mmask8)((1 << count) - 1), x);
#else
    scalar lane[LANES];
    store(lane, x);
    for (int i = 0; i < LANES; i++)
        if (i < count) to[i] = lane[i];
#endif
}
/* Store the lanes of x in which a > b next to each other, and return how many there are. Up to
 * LANES numbers are overwritten. */
PRIMITIVE int store_where_greater(scalar *to, vec a, vec b, vec x) {
#ifdef EIGHT_DOUBLES
    __mmask8 chosen = _mm512_cmp_pd_mask(a, b, _CMP_GT_OQ);
    store(to, _mm512_maskz_compress_pd(chosen, x));
    return __builtin_popcount(chosen);
#else
    scalar lane[3][LANES];
    int count = 0;
    store(lane[0], a), store(lane[1], b), store(lane[2], x);
    for (int i = 0; i < LANES; i++) {
        to[count] = lane[2][i];
        count += lane[0][i] > lane[1][i];
    }
    return count;
#endif
}

PRIMITIVE vec lane_numbers(void) {
    static const scalar numbers[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return load(numbers);
}
PRIMITIVE vec_bits to_bits(vec x) { vec_bits b; memcpy(&b, &x, sizeof b); return b; }
PRIMITIVE vec from_bits(vec_bits b) { vec x; memcpy(&x, &b, sizeof x); return x; }

/* Transpose LANES vectors in place. */
PRIMITIVE void transpose_lanes(vec *x) {
#if defined(EIGHT_DOUBLES)
    vec a[8], b[8];
    for (int i = 0; i < 8; i += 2) {
        a[i] = _mm512_unpacklo_pd(x[i], x[i + 1]);
        a[i + 1] = _mm512_unpackhi_pd(x[i], x[i + 1]);
    }
    for (int i = 0; i < 4; i++) {
        int at = i / 2 * 4 + i % 2;
        b[at] = _mm512_shuffle_f64x2(a[at], a[at + 2], 0x88);
        b[at + 2] = _mm512_shuffle_f64x2(a[at], a[at + 2], 0xdd);
    }
    for (int i = 0; i < 4; i++) {
        x[i] = _mm512_shuffle_f64x2(b[i], b[i + 4], 0x88);
        x[i + 4] = _mm512_shuffle_f64x2(b[i], b[i + 4], 0xdd);
    }
#elif defined(__AVX2__) && LANES == 4
    vec a[4];
    for (int i = 0; i < 4; i += 2) {
        a[i] = _mm256_unpacklo_pd(x[i], x[i + 1]);
        a[i + 1] = _mm256_unpackhi_pd(x[i], x[i + 1]);
    }
    for (int i = 0; i < 2; i++) {
        x[i] = _mm256_permute2f128_pd(a[i], a[i + 2], 0x20);
        x[i + 2] = _mm256_permute2f128_pd(a[i], a[i + 2], 0x31);
    }
#else
    scalar from[LANES * LANES], to[LANES * LANES];
    memcpy(from, x, sizeof from);
    for (int i = 0; i < LANES * LANES; i++) to[i] = from[i % LANES * LANES + i / LANES];
    memcpy(x, to, sizeof to);
#endif
}

/* a > b ? yes : no, by lane. A NaN compares false. */
PRIMITIVE vec if_greater(vec a, vec b, vec yes, vec no) {
#if LANES == 1
    return a > b ? yes : no;
#elif defined(EIGHT_DOUBLES)
    return _mm512_mask_blend_pd(_mm512_cmp_pd_mask(a, b, _CMP_GT_OQ), no, yes);
#elif VECTOR_BYTES == 32
    return X86(blendv)(no, yes, (vec)(a > b));
#else
    vec_bits mask = (vec_bits)(a > b);
    return from_bits((to_bits(yes) & mask) | (to_bits(no) & ~mask));
#endif
}

/* Whether a > b in any lane. */
PRIMITIVE int any_greater(vec a, vec b) {
#if LANES == 1
    return a > b;
#elif defined(X86) && VECTOR_BYTES < 64
    return X86(movemask)((vec)(a > b)) != 0;
#else
    int found = 0;
    for (int i = 0; i < LANES; i++) found |= a[i] > b[i];
    return found;
#endif
}

/* Lane-wise maximum, minimum and square root. If a or b is NaN, vmax and vmin return b. */
#ifdef X86
PRIMITIVE vec vmax(vec a, vec b) { return X86(max)(a, b); }
PRIMITIVE vec vmin(vec a, vec b) { return X86(min)(a, b); }
PRIMITIVE vec vsqrt(vec x) { return X86(sqrt)(x); }
#else
PRIMITIVE vec vmax(vec a, vec b) { return if_greater(a, b, a, b); }
PRIMITIVE vec vmin(vec a, vec b) { return if_greater(b, a, a, b); }
PRIMITIVE vec vsqrt(vec x) {
    scalar lane[LANES];
    store(lane, x);
    for (int i = 0; i < LANES; i++) lane[i] = (scalar)sqrt(lane[i]);
    return load(lane);
}
#endif

/* The sum of all lanes, in double precision. */
PRIMITIVE double vsum(vec x) {
#if LANES == 1
    return x;
#elif defined(MIXEM_SINGLE)
    double half[LANES / 2];
    for (int i = 0; i < LANES / 2; i++) half[i] = (double)x[i] + (double)x[i + LANES / 2];
    for (int size = LANES / 4; size > 0; size /= 2)
        for (int i = 0; i < size; i++) half[i] += half[i + size];
    return half[0];
#elif LANES == 8
    return _mm512_reduce_add_pd(x);
#elif LANES == 4
    return (x[0] + x[2]) + (x[1] + x[3]);
#else
    return x[0] + x[1];
#endif
}

/* The product of all lanes, in double precision. */
PRIMITIVE double vproduct(vec x) {
#ifdef EIGHT_DOUBLES
    return _mm512_reduce_mul_pd(x);
#else
    scalar lane[LANES];
    double product = 1;
    store(lane, x);
    for (int i = 0; i < LANES; i++) product *= lane[i];
    return product;
#endif
}

/* Adding EXP_ROUNDER to y rounds it to n, a multiple of 1 / EXP_STEPS, and leaves n in the low
 * bits of the sum. exp2_rounded(sum, n) is then 2^n.
 */
#ifdef EIGHT_DOUBLES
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
    return from_bits((to_bits(sum) + EXPONENT_BIAS) << FRACTION_BITS);
}
#endif
/* Every floating-point number of at least this size is an integer. */
#define WHOLE_FROM ((scalar)((scalar_bits)1 << FRACTION_BITS))
#define EXP_ROUNDER (WHOLE_FROM * 3 / (2 * EXP_STEPS))

/* Return m in [sqrt(1/2), sqrt(2)) and set e, so that x = m 2^e. x must be positive and normal. */
PRIMITIVE vec split_exponent(vec x, vec *e) {
    const vec_bits one = to_bits(splat(1)), sqrt_half = to_bits(splat((scalar)0.7071067811865476));
    vec_bits biased = (to_bits(x) + (one - sqrt_half)) >> FRACTION_BITS;
    *e = from_bits(biased | to_bits(splat(WHOLE_FROM))) - (WHOLE_FROM + EXPONENT_BIAS);
    return from_bits(to_bits(x) - (biased << FRACTION_BITS) + one);
}

#endif
