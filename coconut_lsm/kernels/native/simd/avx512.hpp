// The operations of operations.hpp for AVX-512 (F, BW, DQ and VL).
//
// The operations that are used through `narrow` come from AVX2. The scan and the join are not
// compiled for this backend, so the operations that only they use are left out.
#pragma once

#include "avx2.hpp"

namespace coconut {
namespace {
namespace avx512 {

namespace narrow = avx2;

using F64s = Vector<double, 8>;
using F32s = Vector<float, 16>;
using I64s = Vector<int64_t, 8>;
using I32s = Vector<int32_t, 16>;
using U8s = Vector<uint8_t, 64>;

// Masks and registers

using avx2::pin_to_register;
using avx2::quad_mask_bits;

// Codes in 8.8 fixed point

using U16s = Vector<uint16_t, 32>;

// Of each 16 bytes, part 0 takes the first eight and part 1 takes the others.
ALWAYS_INLINE U16s load_fixed_point(const uint8_t* codes, size_t part) {
    const __m512i bytes = load<__m512i>(codes);
    const __m512i zero = _mm512_setzero_si512();
    return U16s(part ? _mm512_unpackhi_epi8(zero, bytes) : _mm512_unpacklo_epi8(zero, bytes));
}

ALWAYS_INLINE void restore_order(U16s* parts) {
    const __m512i even = __m512i(parts[0]);
    const __m512i odd = __m512i(parts[1]);
    parts[0] = U16s(_mm512_permutex2var_epi64(even, __m512i{0, 1, 8, 9, 2, 3, 10, 11}, odd));
    parts[1] = U16s(_mm512_permutex2var_epi64(even, __m512i{4, 5, 12, 13, 6, 7, 14, 15}, odd));
}

ALWAYS_INLINE U16s broadcast_doubled(const uint32_t* doubled) {
    return U16s(_mm512_set1_epi32(load<int32_t>(doubled)));
}

ALWAYS_INLINE U16s saturating_add(U16s a, U16s b) {
    return U16s(_mm512_adds_epu16(__m512i(a), __m512i(b)));
}

ALWAYS_INLINE U16s saturating_subtract(U16s a, U16s b) {
    return U16s(_mm512_subs_epu16(__m512i(a), __m512i(b)));
}

ALWAYS_INLINE U16s square_high(U16s a) { return U16s(_mm512_mulhi_epu16(__m512i(a), __m512i(a))); }

ALWAYS_INLINE U16s signed_square_high(U16s a) {
    return U16s(_mm512_mulhi_epi16(__m512i(a), __m512i(a)));
}

inline uint64_t mask_at_most(const uint16_t* values, uint16_t limit) {
    const __m512i limits = _mm512_set1_epi16(short(limit));
    uint64_t mask = 0;
    for (size_t i = 0; i < kMaskBits; i += 32) {
        mask |= uint64_t(_mm512_cmple_epu16_mask(load<__m512i>(values + i), limits)) << i;
    }
    return mask;
}

// Products of int16. A group is two neighbouring lanes.

using I16s = Vector<int16_t, 32>;
using I16Sums = Vector<uint32_t, 16>;

ALWAYS_INLINE I16Sums multiply_groups(I16s a, I16s b) {
    return I16Sums(_mm512_madd_epi16(__m512i(a), __m512i(b)));
}

ALWAYS_INLINE I16s broadcast_group(const int16_t* values) {
    return I16s(_mm512_set1_epi32(load<int32_t>(values)));
}

ALWAYS_INLINE I16s load_code_groups(const uint8_t* codes, size_t stride, size_t available) {
    const auto widen = [](const uint8_t* bytes) {
        return _mm512_cvtepu8_epi32(load<__m128i>(bytes));
    };
    const __m512i second = available > 1 ? widen(codes + stride) : _mm512_set1_epi32(128);
    return I16s(widen(codes) | _mm512_slli_epi32(second, 16)) - 128;
}

ALWAYS_INLINE uint64_t mask_at_most(const I16Sums* sums, int32_t limit) {
    uint64_t above = 0;
    for (size_t v = 0; v < kMaskBits / 16; ++v) {
        const uint64_t bits = _mm512_cmpgt_epi32_mask(__m512i(sums[v]), _mm512_set1_epi32(limit));
        above |= bits << v * 16;
    }
    return ~above;
}

// Products of nibbles and int8

using NibbleSums = Vector<uint16_t, 32>;

ALWAYS_INLINE NibbleSums add_nibble_products(NibbleSums sums, U8s nibbles, U8s factors) {
    return sums + NibbleSums(_mm512_maddubs_epi16(__m512i(nibbles), __m512i(factors)));
}

ALWAYS_INLINE I32s widen_sums(NibbleSums sums) {
    return I32s(_mm512_madd_epi16(__m512i(sums), _mm512_set1_epi16(1)));
}

ALWAYS_INLINE U8s high_nibbles(U8s bytes) { return U8s(U16s(bytes) >> 4) & 15; }

ALWAYS_INLINE U8s load_bytes(const void* from, size_t available) {
    return available < sizeof(U8s) ? U8s(_mm512_maskz_loadu_epi64(0x0F, from)) : load<U8s>(from);
}

// Each 128-bit quarter transposes four rows.
ALWAYS_INLINE void load_columns(const uint8_t* const* rows, size_t offset, U8s* columns) {
    __m512i words[4];
    for (size_t i = 0; i < 4; ++i) {
        words[i] = _mm512_zextsi128_si512(load<__m128i>(rows[i] + offset));
        words[i] = _mm512_inserti32x4(words[i], load<__m128i>(rows[4 + i] + offset), 1);
        words[i] = _mm512_inserti32x4(words[i], load<__m128i>(rows[8 + i] + offset), 2);
        words[i] = _mm512_inserti32x4(words[i], load<__m128i>(rows[12 + i] + offset), 3);
    }
    const __m512i top_left = _mm512_unpacklo_epi32(words[0], words[1]);
    const __m512i bottom_left = _mm512_unpacklo_epi32(words[2], words[3]);
    const __m512i top_right = _mm512_unpackhi_epi32(words[0], words[1]);
    const __m512i bottom_right = _mm512_unpackhi_epi32(words[2], words[3]);
    columns[0] = U8s(_mm512_unpacklo_epi64(top_left, bottom_left));
    columns[1] = U8s(_mm512_unpackhi_epi64(top_left, bottom_left));
    columns[2] = U8s(_mm512_unpacklo_epi64(top_right, bottom_right));
    columns[3] = U8s(_mm512_unpackhi_epi64(top_right, bottom_right));
}

ALWAYS_INLINE avx2::I32s add_halves(I32s vector) {
    const __m256i low = _mm512_castsi512_si256(__m512i(vector));
    const __m256i high = _mm512_extracti32x8_epi32(__m512i(vector), 1);
    return avx2::I32s(_mm256_add_epi32(low, high));
}

ALWAYS_INLINE int32_t sum_lanes(I32s vector) { return avx2::sum_lanes(add_halves(vector)); }

// This serves both I16Sums and I32s.
template <class V>
ALWAYS_INLINE I32x4 sum_lanes_of_four(const V* vectors) {
    avx2::I32s halved[4];
    for (size_t i = 0; i < 4; ++i) {
        halved[i] = add_halves(I32s(vectors[i]));
    }
    return avx2::sum_lanes_of_four(halved);
}

}  // namespace avx512
}  // namespace
}  // namespace coconut
