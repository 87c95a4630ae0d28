// The byte loops of loops.cpp: summary gaps and sketch dot products.
// AVX2 and AVX-512 share one body, over the few operations defined for each here.
#pragma once

#include <cstring>

#include "loops.hpp"

#ifdef __AVX2__
#include <immintrin.h>
#endif

namespace coconut {
namespace {

#ifdef __AVX2__

#ifdef __AVX512BW__
using Bytes = __m512i;
#define SIMD(operation) _mm512_##operation
inline Bytes widened(const uint8_t* at) {
    return _mm512_cvtepu8_epi16(_mm256_loadu_si256(reinterpret_cast<const __m256i*>(at)));
}
inline __m256i halved(Bytes sums) {
    return _mm256_add_epi32(_mm512_extracti32x8_epi32(sums, 0), _mm512_extracti32x8_epi32(sums, 1));
}
// A plane is a multiple of 32 bytes, so its last vector may be a half.
inline Bytes load_half(const void* at) { return _mm512_maskz_loadu_epi64(0x0F, at); }
#else
using Bytes = __m256i;
#define SIMD(operation) _mm256_##operation
inline Bytes widened(const uint8_t* at) {
    return _mm256_cvtepu8_epi16(_mm_loadu_si128(reinterpret_cast<const __m128i*>(at)));
}
inline __m256i halved(Bytes sums) { return sums; }
#endif

inline Bytes load(const void* at) {
    Bytes value;
    std::memcpy(&value, at, sizeof value);
    return value;
}

void gaps(const uint8_t* low, const uint8_t* high, size_t segments, const Box& box, uint16_t* out) {
    constexpr size_t width = sizeof(Bytes) / 2, vectors = kBlock / width;
    Bytes sums[vectors] = {};
    const auto add = [&](size_t segment, size_t v, Bytes from, Bytes to) {
        const Bytes gap = SIMD(subs_epu16)(from, SIMD(set1_epi16)(short(box.high[segment]))) |
                          SIMD(subs_epu16)(SIMD(set1_epi16)(short(box.low[segment])), to);
        sums[v] = SIMD(adds_epu16)(sums[v], SIMD(mulhi_epu16)(gap, gap));
    };
    const auto codes = [](const uint8_t* block, size_t segment, size_t v) {
        return SIMD(slli_epi16)(widened(block + segment * kBlock + v * width), 8);
    };
    if (low == high) {
        for (size_t s = 0; s < segments; ++s)
            for (size_t v = 0; v < vectors; ++v) add(s, v, codes(low, s, v), codes(low, s, v));
    } else {
        for (size_t s = 0; s < segments; ++s)
            for (size_t v = 0; v < vectors; ++v) add(s, v, codes(low, s, v), codes(high, s, v));
    }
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
inline void plane_sums(const uint8_t* const* bits, size_t plane, const int8_t* steps, __m256i* out) {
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
    plane_sums<1>(&bits, plane, steps, &sums);
    __m128i sum = folded(sums);
    sum = _mm_add_epi32(sum, _mm_shuffle_epi32(sum, 0x4E));
    return _mm_cvtsi128_si32(_mm_add_epi32(sum, _mm_shuffle_epi32(sum, 0xB1)));
}

// Bit n is set if row n may be within reach. `bits` point past each row's Terms.
inline unsigned coarse_four(const uint8_t* const* bits, size_t plane, const Probe& probe, float reach) {
    __m256i sums[4];
    plane_sums<4>(bits, plane, probe.steps, sums);
    const __m128 dots = _mm_cvtepi32_ps(folded(_mm256_hadd_epi32(
        _mm256_hadd_epi32(sums[0], sums[1]), _mm256_hadd_epi32(sums[2], sums[3]))));
    const auto terms = [&](int n) {
        return _mm_loadu_ps(reinterpret_cast<const float*>(bits[n] - sizeof(Terms)));
    };
    __m128 base = terms(0), scale = terms(1), error = terms(2), square = terms(3);
    _MM_TRANSPOSE4_PS(base, scale, error, square);
    const __m128 estimate = square + (probe.square - probe.slack) -
                            probe.twice_scale * (base * probe.sum + scale * dots);
    const __m128 allowed = error + (reach + probe.error);
    return _mm_movemask_ps(_mm_cmpngt_ps(estimate, allowed * allowed));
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

inline unsigned coarse_four(const uint8_t* const* bits, size_t plane, const Probe& probe, float reach) {
    unsigned passed = 0;
    for (unsigned n = 0; n < 4; ++n) {
        Terms terms;
        std::memcpy(&terms, bits[n] - sizeof terms, sizeof terms);
        const float estimate = probe.estimate(terms, float(plane_dot(bits[n], plane, probe.steps)));
        const float allowed = terms.error + reach + probe.error;
        passed |= unsigned(!(estimate - probe.slack > allowed * allowed)) << n;
    }
    return passed;
}

#endif

uint64_t coarse_block(const uint8_t* block, uint64_t mask, size_t plane, const Probe& probe,
                      float reach) {
    const size_t stride = sizeof(Terms) + plane;
    uint64_t kept = 0;
    while (mask) {
        const uint8_t* bits[4];
        unsigned rows[4], row = 0;
        for (size_t n = 0; n < 4; ++n, mask &= mask - 1) {
            if (mask) row = __builtin_ctzll(mask);  // a short last four repeats its last row
            rows[n] = row;
            bits[n] = block + row * stride + sizeof(Terms);
        }
        for (size_t line = 0; line < 4 * stride; line += 64)
            __builtin_prefetch(bits[0] + 16 * stride + line);
        for (unsigned passed = coarse_four(bits, plane, probe, reach); passed; passed &= passed - 1)
            kept |= uint64_t(1) << rows[__builtin_ctz(passed)];
    }
    return kept;
}

}  // namespace
}  // namespace coconut
