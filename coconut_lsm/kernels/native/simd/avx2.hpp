// The operations of operations.hpp for AVX2.
#pragma once

// GCC 12 warns about the undefined vectors in its own header.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop

#include "portable.hpp"

namespace coconut {
namespace {
namespace avx2 {

namespace narrow = avx2;

using F64s = Vector<double, 4>;
using F32s = Vector<float, 8>;
using I64s = Vector<int64_t, 4>;
using I32s = Vector<int32_t, 8>;
using U8s = Vector<uint8_t, 32>;

// Floats

ALWAYS_INLINE F64s load_widened(const float* from) { return _mm256_cvtps_pd(_mm_loadu_ps(from)); }

ALWAYS_INLINE void store_narrowed(float* to, F64s values) {
    _mm_storeu_ps(to, _mm256_cvtpd_ps(values));
}

// Masks and registers

ALWAYS_INLINE unsigned quad_mask_bits(I32x4 mask) { return _mm_movemask_ps(__m128(mask)); }

ALWAYS_INLINE unsigned mask_bits(I64s mask) { return _mm256_movemask_pd(__m256d(mask)); }

template <class Mask>
ALWAYS_INLINE bool any_true(Mask mask) {
    return _mm256_movemask_ps(__m256(mask)) != 0;
}

template <class V>
ALWAYS_INLINE V pin_to_register(V value) {
    asm("" : "+v"(value));
    return value;
}

// Codes in 8.8 fixed point

using U16s = Vector<uint16_t, 16>;

// Of each 16 bytes, an even part takes the first eight and the next odd part takes the others.
ALWAYS_INLINE U16s load_fixed_point(const uint8_t* codes, size_t part) {
    const __m256i bytes = load<__m256i>(codes + part / 2 * sizeof(__m256i));
    const __m256i zero = _mm256_setzero_si256();
    return U16s(part % 2 ? _mm256_unpackhi_epi8(zero, bytes) : _mm256_unpacklo_epi8(zero, bytes));
}

ALWAYS_INLINE void restore_order(U16s* parts) {
    for (size_t part = 0; part < 4; part += 2) {
        const __m256i even = __m256i(parts[part]);
        const __m256i odd = __m256i(parts[part + 1]);
        parts[part] = U16s(_mm256_permute2x128_si256(even, odd, 0x20));
        parts[part + 1] = U16s(_mm256_permute2x128_si256(even, odd, 0x31));
    }
}

ALWAYS_INLINE U16s broadcast_doubled(const uint32_t* doubled) {
    return U16s(_mm256_set1_epi32(load<int32_t>(doubled)));
}

ALWAYS_INLINE U16s saturating_add(U16s a, U16s b) {
    return U16s(_mm256_adds_epu16(__m256i(a), __m256i(b)));
}

ALWAYS_INLINE U16s saturating_subtract(U16s a, U16s b) {
    return U16s(_mm256_subs_epu16(__m256i(a), __m256i(b)));
}

ALWAYS_INLINE U16s square_high(U16s a) { return U16s(_mm256_mulhi_epu16(__m256i(a), __m256i(a))); }

ALWAYS_INLINE U16s signed_square_high(U16s a) {
    return U16s(_mm256_mulhi_epi16(__m256i(a), __m256i(a)));
}

// AVX2 has no unsigned comparison. A value is at most the limit if their maximum is the limit.
inline uint64_t mask_at_most(const uint16_t* values, uint16_t limit) {
    const __m256i limits = _mm256_set1_epi16(short(limit));
    const auto compare = [&](size_t first) {
        return _mm256_cmpeq_epi16(_mm256_max_epu16(load<__m256i>(values + first), limits), limits);
    };
    uint64_t mask = 0;
    for (size_t i = 0; i < kMaskBits; i += 32) {
        const __m256i packed = _mm256_packs_epi16(compare(i), compare(i + 16));
        const __m256i in_order = _mm256_permute4x64_epi64(packed, 0xD8);
        mask |= uint64_t(uint32_t(_mm256_movemask_epi8(in_order))) << i;
    }
    return mask;
}

// Products of int16. A group is two neighbouring lanes.

using I16s = Vector<int16_t, 16>;
using I16Sums = Vector<uint32_t, 8>;

ALWAYS_INLINE I16Sums multiply_groups(I16s a, I16s b) {
    return I16Sums(_mm256_madd_epi16(__m256i(a), __m256i(b)));
}

ALWAYS_INLINE I16s broadcast_group(const int16_t* values) {
    return I16s(_mm256_set1_epi32(load<int32_t>(values)));
}

ALWAYS_INLINE I16s load_code_groups(const uint8_t* codes, size_t stride, size_t available) {
    const auto widen = [](const uint8_t* bytes) {
        return _mm256_cvtepu8_epi32(_mm_cvtsi64_si128(load<int64_t>(bytes)));
    };
    const __m256i second = available > 1 ? widen(codes + stride) : _mm256_set1_epi32(128);
    return I16s(widen(codes) | _mm256_slli_epi32(second, 16)) - 128;
}

ALWAYS_INLINE uint64_t mask_at_most(const I16Sums* sums, int32_t limit) {
    uint64_t above = 0;
    for (size_t v = 0; v < kMaskBits / 8; ++v) {
        const __m256i mask = _mm256_cmpgt_epi32(__m256i(sums[v]), _mm256_set1_epi32(limit));
        above |= uint64_t(_mm256_movemask_ps(__m256(mask))) << v * 8;
    }
    return ~above;
}

ALWAYS_INLINE __m128i add_halves(__m256i sums) {
    return _mm_add_epi32(_mm256_castsi256_si128(sums), _mm256_extracti128_si256(sums, 1));
}

// This serves both I16Sums and I32s.
template <class V>
ALWAYS_INLINE I32x4 sum_lanes_of_four(const V* vectors) {
    const __m256i first_two = _mm256_hadd_epi32(__m256i(vectors[0]), __m256i(vectors[1]));
    const __m256i last_two = _mm256_hadd_epi32(__m256i(vectors[2]), __m256i(vectors[3]));
    return I32x4(add_halves(_mm256_hadd_epi32(first_two, last_two)));
}

// Products of nibbles and int8

using NibbleSums = Vector<uint16_t, 16>;

ALWAYS_INLINE NibbleSums add_nibble_products(NibbleSums sums, U8s nibbles, U8s factors) {
    return sums + NibbleSums(_mm256_maddubs_epi16(__m256i(nibbles), __m256i(factors)));
}

ALWAYS_INLINE I32s widen_sums(NibbleSums sums) {
    return I32s(_mm256_madd_epi16(__m256i(sums), _mm256_set1_epi16(1)));
}

ALWAYS_INLINE U8s high_nibbles(U8s bytes) { return U8s(U16s(bytes) >> 4) & 15; }

ALWAYS_INLINE U8s load_bytes(const void* from, size_t) { return load<U8s>(from); }

// Each 128-bit half transposes four rows.
ALWAYS_INLINE void load_columns(const uint8_t* const* rows, size_t offset, U8s* columns) {
    __m256i words[4];
    for (size_t i = 0; i < 4; ++i) {
        words[i] =
            _mm256_set_m128i(load<__m128i>(rows[4 + i] + offset), load<__m128i>(rows[i] + offset));
    }
    const __m256i top_left = _mm256_unpacklo_epi32(words[0], words[1]);
    const __m256i bottom_left = _mm256_unpacklo_epi32(words[2], words[3]);
    const __m256i top_right = _mm256_unpackhi_epi32(words[0], words[1]);
    const __m256i bottom_right = _mm256_unpackhi_epi32(words[2], words[3]);
    columns[0] = U8s(_mm256_unpacklo_epi64(top_left, bottom_left));
    columns[1] = U8s(_mm256_unpackhi_epi64(top_left, bottom_left));
    columns[2] = U8s(_mm256_unpacklo_epi64(top_right, bottom_right));
    columns[3] = U8s(_mm256_unpackhi_epi64(top_right, bottom_right));
}

ALWAYS_INLINE int32_t sum_lanes(I32s vector) {
    const __m128i four = add_halves(__m256i(vector));
    const __m128i two = _mm_add_epi32(four, _mm_shuffle_epi32(four, 0x4E));
    return _mm_cvtsi128_si32(_mm_add_epi32(two, _mm_shuffle_epi32(two, 0xB1)));
}

// Table lookups

constexpr bool kFastLookup = true;

ALWAYS_INLINE U8s load_table(const uint8_t* entries) {
    return U8s(_mm256_broadcastsi128_si256(load<__m128i>(entries)));
}

ALWAYS_INLINE U8s lookup(U8s table, U8s indexes) {
    return U8s(_mm256_shuffle_epi8(__m256i(table), __m256i(indexes)));
}

ALWAYS_INLINE U8s saturating_add(U8s a, U8s b) {
    return U8s(_mm256_adds_epu8(__m256i(a), __m256i(b)));
}

ALWAYS_INLINE uint64_t mask_at_most(const U8s* vectors, U8s limit) {
    const auto compare = [&](U8s values) {
        const __m256i larger = _mm256_max_epu8(__m256i(values), __m256i(limit));
        return uint64_t(uint32_t(_mm256_movemask_epi8(_mm256_cmpeq_epi8(larger, __m256i(limit)))));
    };
    return compare(vectors[0]) | compare(vectors[1]) << 32;
}

}  // namespace avx2
}  // namespace
}  // namespace coconut
