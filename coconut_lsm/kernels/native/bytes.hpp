// The byte loops of loops.cpp: summary gaps and sketch dot products.
// AVX2 and AVX-512 share one body, over the few operations defined for each here.
#pragma once

#include <cstring>

#include "loops.hpp"

#ifdef __AVX2__
#include <immintrin.h>
#endif

#define ALWAYS_INLINE inline __attribute__((always_inline))

namespace coconut {
namespace {

#ifdef __AVX2__

#ifdef __AVX512BW__
using Bytes = __m512i;
#define SIMD(operation) _mm512_##operation
// Unpacking splits each 16 bytes between two vectors; this puts their halves back in order.
inline void zip(Bytes& first, Bytes& second) {
    const Bytes low = _mm512_permutex2var_epi64(first, Bytes{0, 1, 8, 9, 2, 3, 10, 11}, second);
    second = _mm512_permutex2var_epi64(first, Bytes{4, 5, 12, 13, 6, 7, 14, 15}, second), first = low;
}
inline __m256i halved(Bytes sums) {
    return _mm256_add_epi32(_mm512_extracti32x8_epi32(sums, 0), _mm512_extracti32x8_epi32(sums, 1));
}
// A plane is a multiple of 32 bytes, so its last vector may be a half.
inline Bytes load_half(const void* at) { return _mm512_maskz_loadu_epi64(0x0F, at); }
#else
using Bytes = __m256i;
#define SIMD(operation) _mm256_##operation
inline void zip(Bytes& first, Bytes& second) {
    const Bytes low = _mm256_permute2x128_si256(first, second, 0x20);
    second = _mm256_permute2x128_si256(first, second, 0x31), first = low;
}
inline __m256i halved(Bytes sums) { return sums; }
#endif

inline Bytes load(const void* at) {
    Bytes value;
    std::memcpy(&value, at, sizeof value);
    return value;
}

void gaps(const uint8_t* low, const uint8_t* high, size_t segments, const Box& box, uint16_t* out) {
    constexpr size_t vectors = kBlock / sizeof(Bytes);
    Bytes sums[2 * vectors] = {};
    const auto add = [&](const uint8_t* tops) __attribute__((always_inline)) {
        for (size_t s = 0; s < segments; ++s) {
            const Bytes above = SIMD(set1_epi32)(int(box.high[s])), below = SIMD(set1_epi32)(int(box.low[s]));
            const auto add_square = [&](Bytes& sum, Bytes from, Bytes to) {
                const Bytes gap = SIMD(subs_epu16)(from, above) | SIMD(subs_epu16)(below, to);
                sum = SIMD(adds_epu16)(sum, SIMD(mulhi_epu16)(gap, gap));
            };
            for (size_t v = 0; v < vectors; ++v) {  // a code over a zero byte is in 8.8 fixed point
                const size_t at = s * kBlock + v * sizeof(Bytes);
                const Bytes from = load(low + at), to = load(tops + at), zero{};
                add_square(sums[2 * v], SIMD(unpacklo_epi8)(zero, from), SIMD(unpacklo_epi8)(zero, to));
                add_square(sums[2 * v + 1], SIMD(unpackhi_epi8)(zero, from), SIMD(unpackhi_epi8)(zero, to));
            }
        }
    };
    if (low == high) add(low);  // summaries: each code is loaded and unpacked once
    else add(high);
    for (size_t v = 0; v < vectors; ++v) zip(sums[2 * v], sums[2 * v + 1]);
    std::memcpy(out, sums, sizeof sums);
}

uint64_t at_most(const uint16_t* values, uint16_t most) {
    const Bytes top = SIMD(set1_epi16)(short(most));
    uint64_t mask = 0;
    for (size_t i = 0; i < kBlock; i += 32) {
#ifdef __AVX512BW__
        const uint32_t bits = _mm512_cmple_epu16_mask(load(values + i), top);
#else
        const auto passes = [&](size_t at) {
            return _mm256_cmpeq_epi16(_mm256_max_epu16(load(values + at), top), top);
        };
        const Bytes packed = _mm256_packs_epi16(passes(i), passes(i + 16));
        const uint32_t bits = _mm256_movemask_epi8(_mm256_permute4x64_epi64(packed, 0xD8));
#endif
        mask |= uint64_t(bits) << i;
    }
    return mask;
}

// Eight partial sums for each of N planes, which share each load of the query.
template <size_t N>
ALWAYS_INLINE void plane_sums(const uint8_t* const* bits, size_t plane, const int8_t* steps, __m256i* out) {
    const Bytes nibble = SIMD(set1_epi8)(15), one = SIMD(set1_epi16)(1);
    Bytes wide[N] = {}, narrow[N];
    const auto add = [&](size_t at, auto read) {
        const Bytes first = read(steps + at), second = read(steps + plane + at);
        for (size_t n = 0; n < N; ++n) {
            const Bytes both = read(bits[n] + at);
            const Bytes low = SIMD(maddubs_epi16)(both & nibble, first);
            const Bytes high = SIMD(maddubs_epi16)(SIMD(srli_epi16)(both, 4) & nibble, second);
            narrow[n] = SIMD(add_epi16)(narrow[n], SIMD(add_epi16)(low, high));
        }
    };
    // Four vectors add at most 16 * 15 * 127 to a lane, which int16 holds.
    for (size_t at = 0; at < plane;) {
        for (size_t n = 0; n < N; ++n) narrow[n] = Bytes{};
        const size_t end = at + 4 * sizeof(Bytes) < plane ? at + 4 * sizeof(Bytes) : plane;
        for (; at + sizeof(Bytes) <= end; at += sizeof(Bytes)) add(at, load);
#ifdef __AVX512BW__
        if (at < end) add(at, load_half), at = end;
#endif
        for (size_t n = 0; n < N; ++n)
            wide[n] = SIMD(add_epi32)(wide[n], SIMD(madd_epi16)(narrow[n], one));
    }
    for (size_t n = 0; n < N; ++n) out[n] = halved(wide[n]);
}

inline __m128i folded(__m256i sums) {
    return _mm_add_epi32(_mm256_castsi256_si128(sums), _mm256_extracti128_si256(sums, 1));
}

int32_t plane_dot(const uint8_t* bits, size_t plane, const int8_t* steps) {
    __m256i sums;
    if (plane == 128) plane_sums<1>(&bits, 128, steps, &sums);
    else plane_sums<1>(&bits, plane, steps, &sums);
    __m128i sum = folded(sums);
    sum = _mm_add_epi32(sum, _mm_shuffle_epi32(sum, 0x4E));
    return _mm_cvtsi128_si32(_mm_add_epi32(sum, _mm_shuffle_epi32(sum, 0xB1)));
}

// Bit n is set if row n may be within reach. `bits` point past each row's terms.
ALWAYS_INLINE unsigned coarse_four(const uint8_t* const* bits, size_t plane, const Cone& cone) {
    __m256i sums[4];
    plane_sums<4>(bits, plane, cone.steps, sums);
    const __m128 dots = _mm_cvtepi32_ps(folded(_mm256_hadd_epi32(
        _mm256_hadd_epi32(sums[0], sums[1]), _mm256_hadd_epi32(sums[2], sums[3]))));
    const auto terms = [&](int n) {
        return _mm_loadu_ps(reinterpret_cast<const float*>(bits[n] - sizeof(CoarseTerms)));
    };
    __m128 base = terms(0), scale = terms(1), along = terms(2), across = terms(3);
    _MM_TRANSPOSE4_PS(base, scale, along, across);
    return 15 ^ _mm_movemask_ps(__m128(cone.excludes(base, scale, along, across, dots)));
}

inline void spread_dots(const uint8_t* points, size_t plane, const int8_t* steps, int32_t* out) {
    constexpr size_t vectors = 4, rows = vectors * sizeof(Bytes) / 4;
    for (size_t first = 0; first < kBlock; first += rows) {
        Bytes wide[vectors] = {};
        for (size_t start = 0; start < plane / 2; start += 8) {  // eight products fit int16
            Bytes narrow[vectors] = {};
#pragma GCC unroll 8
            for (size_t quad = start; quad < start + 8; ++quad) {
                int32_t four;
                std::memcpy(&four, steps + 4 * quad, 4);
                const uint8_t* at = points + (quad * kBlock + first) * 4;
                for (size_t v = 0; v < vectors; ++v) {
                    const Bytes products = SIMD(maddubs_epi16)(load(at + v * sizeof(Bytes)), SIMD(set1_epi32)(four));
                    narrow[v] = SIMD(adds_epi16)(narrow[v], products);
                }
            }
            for (size_t v = 0; v < vectors; ++v)
                wide[v] = SIMD(add_epi32)(wide[v], SIMD(madd_epi16)(narrow[v], SIMD(set1_epi16)(1)));
        }
        std::memcpy(out + first, wide, sizeof wide);
    }
}

#else  // plain loops, written so that compilers vectorise them for SSE2 and NEON

void gaps(const uint8_t* low, const uint8_t* high, size_t segments, const Box& box, uint16_t* out) {
    uint16_t sums[kBlock] = {};
    for (size_t s = 0; s < segments; ++s, low += kBlock, high += kBlock) {
        const uint16_t bottom = box.low[s], top = box.high[s];
        for (size_t i = 0; i < kBlock; ++i) {
            const uint16_t from = low[i] << 8, to = high[i] << 8;
            const uint16_t gap = uint16_t(from > top ? from - top : 0) |
                                 uint16_t(bottom > to ? bottom - to : 0);
            const uint16_t square = uint32_t(gap) * gap >> 16, room = ~sums[i];
            sums[i] += square < room ? square : room;
        }
    }
    std::memcpy(out, sums, sizeof sums);
}

uint64_t at_most(const uint16_t* values, uint16_t most) {
    uint8_t passes[kBlock];
    for (size_t i = 0; i < kBlock; ++i) passes[i] = values[i] <= most;
    uint64_t mask = 0;
    for (size_t i = 0; i < kBlock; i += 8) {
        uint64_t eight;
        std::memcpy(&eight, passes + i, 8);
        mask |= (eight * 0x0102040810204080 >> 56) << i;  // gathers the low bit of each byte
    }
    return mask;
}

int32_t plane_dot(const uint8_t* bits, size_t plane, const int8_t* steps) {
    int32_t sum = 0;
    for (size_t i = 0; i < plane; ++i)
        sum += int16_t((bits[i] & 15) * steps[i] + (bits[i] >> 4) * steps[plane + i]);
    return sum;
}

inline unsigned coarse_four(const uint8_t* const* bits, size_t plane, const Cone& cone) {
    unsigned passed = 0;
    for (unsigned n = 0; n < 4; ++n) {
        CoarseTerms terms;
        std::memcpy(&terms, bits[n] - sizeof terms, sizeof terms);
        const float dot = float(plane_dot(bits[n], plane, cone.steps));
        passed |= unsigned(!cone.excludes(terms.base, terms.scale, terms.along, terms.across, dot)) << n;
    }
    return passed;
}

inline void spread_dots(const uint8_t* points, size_t plane, const int8_t* steps, int32_t* out) {
    int32_t wide[4 * kBlock] = {};
    for (size_t start = 0; start < plane / 2; start += 16) {  // sixteen products fit int16
        int16_t narrow[4 * kBlock] = {};
        for (size_t quad = start; quad < start + 16; ++quad) {
            int16_t factors[16];
            for (size_t i = 0; i < 16; ++i) factors[i] = steps[4 * quad + i % 4];
            for (size_t at = 0; at < 4 * kBlock; at += 16)
                for (size_t i = 0; i < 16; ++i) narrow[at + i] += points[quad * 4 * kBlock + at + i] * factors[i];
        }
        for (size_t i = 0; i < 4 * kBlock; ++i) wide[i] += narrow[i];
    }
    for (size_t row = 0; row < kBlock; ++row)
        out[row] = wide[4 * row] + wide[4 * row + 1] + wide[4 * row + 2] + wide[4 * row + 3];
}

#endif

ALWAYS_INLINE uint64_t coarse_rows(const uint8_t* block, uint64_t mask, size_t plane, const Cone cone) {
    const size_t stride = sizeof(CoarseTerms) + plane;
    uint64_t kept = 0;
    while (mask) {
        const uint8_t* bits[4];
        unsigned rows[4], row = 0;
#pragma GCC unroll 4
        for (size_t n = 0; n < 4; ++n, mask &= mask - 1) {
            if (mask) row = __builtin_ctzll(mask);  // a short last four repeats its last row
            rows[n] = row;
            bits[n] = block + row * stride + sizeof(CoarseTerms);
        }
        for (size_t line = 0; line < 4 * stride; line += 64)
            __builtin_prefetch(bits[0] + 16 * stride + line);
        const unsigned passed = coarse_four(bits, plane, cone);
        for (size_t n = 0; n < 4; ++n) kept |= uint64_t(passed >> n & 1) << rows[n];
    }
    return kept;
}

// The loops unroll fully when the compiler knows the plane, as it does for the commonest lengths.
uint64_t coarse_block(const uint8_t* block, uint64_t mask, size_t plane, const Cone& cone) {
    if (plane == 64) return coarse_rows(block, mask, 64, cone);
    if (plane == 128) return coarse_rows(block, mask, 128, cone);
    return coarse_rows(block, mask, plane, cone);
}

void spread_block(const uint8_t* block, size_t rows, size_t plane, uint8_t* spread) {
    uint8_t* points = spread + kBlock * sizeof(CoarseTerms);
    for (size_t row = 0; row < rows; ++row, block += sizeof(CoarseTerms) + plane) {
        for (size_t term = 0; term < 4; ++term) std::memcpy(spread + (term * kBlock + row) * 4, block + term * 4, 4);
        for (size_t quad = 0; quad < plane / 4; ++quad) {
            uint32_t both;
            std::memcpy(&both, block + sizeof(CoarseTerms) + 4 * quad, 4);
            const uint32_t low = both & 0x0F0F0F0F, high = both >> 4 & 0x0F0F0F0F;
            std::memcpy(points + (quad * kBlock + row) * 4, &low, 4);
            std::memcpy(points + ((plane / 4 + quad) * kBlock + row) * 4, &high, 4);
        }
    }
}

uint64_t coarse_spread(const uint8_t* spread, size_t plane, const Cone& given) {
    const Cone cone = given;
    int32_t dots[kBlock];
    uint16_t outside[kBlock];
    spread_dots(spread + kBlock * sizeof(CoarseTerms), plane, cone.steps, dots);
    const auto term = [&](size_t which, size_t row) {
        float value;
        std::memcpy(&value, spread + (which * kBlock + row) * 4, 4);
        return value;
    };
    for (size_t row = 0; row < kBlock; ++row)
        outside[row] = cone.excludes(term(0, row), term(1, row), term(2, row), term(3, row), float(dots[row]));
    return at_most(outside, 0);
}

}  // namespace
}  // namespace coconut
