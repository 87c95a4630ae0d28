// The loops over summaries and envelopes, for loops.cpp.
#pragma once

#include "bytes.hpp"

namespace coconut {
namespace {

#ifdef __AVX2__

// The saturating sum of square(segment, low code, high code) for each row, with codes in 8.8.
template <class Square>
ALWAYS_INLINE void sum_squares(const uint8_t* low, const uint8_t* high, const uint8_t* ahead,
                               size_t segments, uint16_t* out, Square square) {
    constexpr size_t vectors = kBlock / sizeof(Bytes);
    Bytes sums[2 * vectors] = {};
#pragma GCC unroll 4
    for (size_t s = 0; s < segments; ++s) {
        __builtin_prefetch(ahead + s * kBlock);
        for (size_t v = 0; v < vectors; ++v) {
            const size_t at = s * kBlock + v * sizeof(Bytes);
            const Bytes from = load(low + at), to = load(high + at), zero{};
            const Bytes first =
                square(s, SIMD(unpacklo_epi8)(zero, from), SIMD(unpacklo_epi8)(zero, to));
            const Bytes second =
                square(s, SIMD(unpackhi_epi8)(zero, from), SIMD(unpackhi_epi8)(zero, to));
            sums[2 * v] = SIMD(adds_epu16)(sums[2 * v], first);
            sums[2 * v + 1] = SIMD(adds_epu16)(sums[2 * v + 1], second);
        }
    }
    for (size_t v = 0; v < vectors; ++v) {
        zip(sums[2 * v], sums[2 * v + 1]);
    }
    std::memcpy(out, sums, sizeof sums);
}

ALWAYS_INLINE Bytes square_to_box(const Box& box, size_t s, Bytes from, Bytes to) {
    const Bytes gap = SIMD(subs_epu16)(from, repeat_word(box.high + s)) |
                      SIMD(subs_epu16)(repeat_word(box.low + s), to);
    return SIMD(mulhi_epu16)(gap, gap);
}

ALWAYS_INLINE Bytes square_to_point(const Point& point, size_t s, Bytes code) {
    const Bytes gap = SIMD(sub_epi16)(code, repeat_word(point.fixed + s));
    return SIMD(mulhi_epi16)(gap, gap);
}

inline uint64_t at_most(const uint16_t* values, uint16_t most) {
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

constexpr size_t kWordRows = sizeof(Bytes) / 4, kWordVectors = kBlock / kWordRows;

// [64 rows] as int32, then [segments / 2][64 rows][2 segments] as int16.
void transpose_codes(const uint8_t* codes, size_t segments, uint8_t* transposed) {
    const Bytes middle = SIMD(set1_epi16)(128);
    Bytes squares[kWordVectors] = {};
    for (size_t s = 0; s < segments; s += 2, codes += 2 * kBlock) {
        for (size_t v = 0; v < kWordVectors; ++v) {
            const Bytes second = s + 1 < segments ? load_as_words(codes + kBlock + v * kWordRows)
                                                  : SIMD(set1_epi32)(128);
            const Bytes pair = SIMD(sub_epi16)(
                load_as_words(codes + v * kWordRows) | SIMD(slli_epi32)(second, 16), middle);
            squares[v] = SIMD(add_epi32)(squares[v], SIMD(madd_epi16)(pair, pair));
            store(transposed + ((s / 2 + 1) * kWordVectors + v) * sizeof(Bytes), pair);
        }
    }
    static_assert(Point::kFine / 2 == 1 << 3);
    for (size_t v = 0; v < kWordVectors; ++v) {
        store(transposed + v * sizeof(Bytes), SIMD(slli_epi32)(squares[v], 3));
    }
}

ALWAYS_INLINE uint64_t near_point(const uint8_t* transposed, size_t segments, const Point& point,
                                  int32_t most) {
    Bytes sums[kWordVectors];
    for (size_t v = 0; v < kWordVectors; ++v) {
        sums[v] = load(transposed + v * sizeof(Bytes));
    }
    for (size_t s = 0; s < segments; s += 2) {
        transposed += 4 * kBlock;
        const Bytes two = repeat_word(point.at + s);
        for (size_t v = 0; v < kWordVectors; ++v) {
            sums[v] = in_order(SIMD(sub_epi32)(
                sums[v], SIMD(madd_epi16)(two, load(transposed + v * sizeof(Bytes)))));
        }
    }
    uint64_t beyond = 0;
    for (size_t v = 0; v < kWordVectors; ++v) {
        beyond |= words_above(sums[v], SIMD(set1_epi32)(most)) << v * kWordRows;
    }
    return ~beyond;
}

#else  // plain loops, written so that compilers vectorise them for SSE2 and NEON

template <class Square>
ALWAYS_INLINE void sum_squares(const uint8_t* low, const uint8_t* high, const uint8_t* ahead,
                               size_t segments, uint16_t* out, Square square) {
    uint16_t sums[kBlock] = {};
    for (size_t s = 0; s < segments; ++s, low += kBlock, high += kBlock) {
        __builtin_prefetch(ahead + s * kBlock);
        for (size_t i = 0; i < kBlock; ++i) {
            const uint16_t more = square(s, uint16_t(low[i] << 8), uint16_t(high[i] << 8)),
                           room = ~sums[i];
            sums[i] += more < room ? more : room;
        }
    }
    std::memcpy(out, sums, sizeof sums);
}

ALWAYS_INLINE uint16_t square_to_box(const Box& box, size_t s, uint16_t from, uint16_t to) {
    const uint16_t bottom = box.low[s], top = box.high[s];
    const uint16_t gap =
        uint16_t(from > top ? from - top : 0) | uint16_t(bottom > to ? bottom - to : 0);
    return uint32_t(gap) * gap >> 16;
}

ALWAYS_INLINE uint16_t square_to_point(const Point& point, size_t s, uint16_t code) {
    const int16_t gap = int16_t(code - uint16_t(point.fixed[s]));
    return gap * gap >> 16;
}

inline uint64_t at_most(const uint16_t* values, uint16_t most) {
    uint8_t passes[kBlock];
    for (size_t i = 0; i < kBlock; ++i) {
        passes[i] = values[i] <= most;
    }
    uint64_t mask = 0;
    for (size_t i = 0; i < kBlock; i += 8) {
        uint64_t eight;
        std::memcpy(&eight, passes + i, 8);
        mask |= (eight * 0x0102040810204080 >> 56) << i;  // gathers the low bit of each byte
    }
    return mask;
}

// [64 rows] as int32, then [segments][64 rows] as int16.
void transpose_codes(const uint8_t* codes, size_t segments, uint8_t* transposed) {
    int32_t squares[kBlock] = {};
    for (size_t s = 0; s < segments; ++s) {
        int16_t centred[kBlock];
        for (size_t i = 0; i < kBlock; ++i) {
            centred[i] = int16_t(codes[s * kBlock + i] - 128);
            squares[i] += Point::kFine / 2 * int16_t(centred[i] * centred[i]);
        }
        std::memcpy(transposed + sizeof squares + s * sizeof centred, centred, sizeof centred);
    }
    std::memcpy(transposed, squares, sizeof squares);
}

ALWAYS_INLINE uint64_t near_point(const uint8_t* transposed, size_t segments, const Point& point,
                                  int32_t most) {
    int32_t sums[kBlock];
    std::memcpy(sums, transposed, sizeof sums);
    for (size_t s = 0; s < segments; ++s) {
        for (size_t i = 0; i < kBlock; ++i) {
            sums[i] -= item<int16_t>(transposed + sizeof sums, s * kBlock + i) * point.at[s];
        }
    }
    uint16_t beyond[kBlock];
    for (size_t i = 0; i < kBlock; ++i) {
        beyond[i] = sums[i] > most;
    }
    return at_most(beyond, 0);
}

#endif

void gaps(const uint8_t* low, const uint8_t* high, size_t segments, const Box& box, uint16_t* out) {
    sum_squares(low, high, high + segments * kBlock, segments, out,
                [&](size_t s, auto from, auto to) { return square_to_box(box, s, from, to); });
}

uint64_t codes_block(const uint8_t* codes, const uint8_t* ahead, size_t segments, const Box& box,
                     uint16_t most, uint16_t* out) {
    sum_squares(codes, codes, ahead, segments, out,
                [&](size_t s, auto code, auto) { return square_to_box(box, s, code, code); });
    return at_most(out, most);
}

// A difference that wraps around only gets shorter.
uint64_t codes_near(const uint8_t* codes, const uint8_t* ahead, size_t segments, const Point& point,
                    uint16_t most) {
    uint16_t squares[kBlock];
    sum_squares(codes, codes, ahead, segments, squares,
                [&](size_t s, auto code, auto) { return square_to_point(point, s, code); });
    return at_most(squares, most);
}

uint64_t codes_transposed(const uint8_t* transposed, size_t segments, const Point& point,
                          int32_t most) {
    return segments == 16 ? near_point(transposed, 16, point, most)
                          : near_point(transposed, segments, point, most);
}

}  // namespace
}  // namespace coconut
