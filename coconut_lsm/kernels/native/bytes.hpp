// A vector of bytes. AVX2 and AVX-512 share each loop, over the few operations defined here.
#pragma once

#include <cstring>

#include "loops.hpp"

#ifdef __AVX2__
#pragma GCC diagnostic push  // GCC 12 warns of the undefined vectors in its own header
#pragma GCC diagnostic ignored "-Wuninitialized"
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop
#endif

#define ALWAYS_INLINE inline __attribute__((always_inline))

namespace coconut {
namespace {

template <class T>
inline T item(const uint8_t* values, size_t i) {
    T value;
    std::memcpy(&value, values + i * sizeof value, sizeof value);
    return value;
}

#ifdef __AVX2__

inline __m128i load_lane(const uint8_t* at) {
    return _mm_loadu_si128(reinterpret_cast<const __m128i*>(at));
}

#ifdef __AVX512BW__
using Bytes = __m512i;
#define SIMD(operation) _mm512_##operation
// Unpacking splits each 16 bytes between two vectors; this puts their halves back in order.
inline void zip(Bytes& first, Bytes& second) {
    const Bytes low = _mm512_permutex2var_epi64(first, Bytes{0, 1, 8, 9, 2, 3, 10, 11}, second);
    second = _mm512_permutex2var_epi64(first, Bytes{4, 5, 12, 13, 6, 7, 14, 15}, second),
    first = low;
}
inline __m256i halved(Bytes sums) {
    return _mm256_add_epi32(_mm512_extracti32x8_epi32(sums, 0), _mm512_extracti32x8_epi32(sums, 1));
}
// A plane is a multiple of 32 bytes, so its last vector may be a half.
inline Bytes load_half(const void* at) { return _mm512_maskz_loadu_epi64(0x0F, at); }
inline Bytes load_as_words(const uint8_t* at) { return _mm512_cvtepu8_epi32(load_lane(at)); }
inline uint64_t words_above(Bytes a, Bytes b) { return _mm512_cmpgt_epi32_mask(a, b); }
template <class Place>
ALWAYS_INLINE Bytes join_lanes(Place place) {
    Bytes all = _mm512_zextsi128_si512(load_lane(place(0)));
    all = _mm512_inserti32x4(all, load_lane(place(1)), 1);
    all = _mm512_inserti32x4(all, load_lane(place(2)), 2);
    return _mm512_inserti32x4(all, load_lane(place(3)), 3);
}
#else
using Bytes = __m256i;
#define SIMD(operation) _mm256_##operation
inline void zip(Bytes& first, Bytes& second) {
    const Bytes low = _mm256_permute2x128_si256(first, second, 0x20);
    second = _mm256_permute2x128_si256(first, second, 0x31), first = low;
}
inline __m256i halved(Bytes sums) { return sums; }
inline Bytes load_as_words(const uint8_t* at) {
    return _mm256_cvtepu8_epi32(_mm_cvtsi64_si128(item<int64_t>(at, 0)));
}
inline uint64_t words_above(Bytes a, Bytes b) {
    return _mm256_movemask_ps(__m256(_mm256_cmpgt_epi32(a, b)));
}
template <class Place>
ALWAYS_INLINE Bytes join_lanes(Place place) {
    return _mm256_set_m128i(load_lane(place(1)), load_lane(place(0)));
}
#endif

inline Bytes load(const void* at) {
    Bytes value;
    std::memcpy(&value, at, sizeof value);
    return value;
}
inline void store(void* at, Bytes value) { std::memcpy(at, &value, sizeof value); }
inline Bytes repeat_word(const void* at) {
    return SIMD(set1_epi32)(item<int32_t>(static_cast<const uint8_t*>(at), 0));
}

// Keeps a running sum from being reordered into a tree, which spills registers.
ALWAYS_INLINE Bytes in_order(Bytes sum) {
    asm("" : "+v"(sum));
    return sum;
}

#endif

}  // namespace
}  // namespace coconut
