// The loops over sketches, for loops.cpp.
#pragma once

#include "code_loops.hpp"

namespace coconut {
namespace {

#ifdef __AVX2__

// Eight partial sums for each of N planes, which share each load of the query.
template <size_t N>
ALWAYS_INLINE void plane_sums(const uint8_t* const* bits, size_t plane, const int8_t* steps,
                              __m256i* out) {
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
        for (size_t n = 0; n < N; ++n) {
            narrow[n] = Bytes{};
        }
        const size_t end = at + 4 * sizeof(Bytes) < plane ? at + 4 * sizeof(Bytes) : plane;
        for (; at + sizeof(Bytes) <= end; at += sizeof(Bytes)) {
            add(at, load);
        }
#ifdef __AVX512BW__
        if (at < end) {
            add(at, load_half), at = end;
        }
#endif
        for (size_t n = 0; n < N; ++n) {
            wide[n] = SIMD(add_epi32)(wide[n], SIMD(madd_epi16)(narrow[n], one));
        }
    }
    for (size_t n = 0; n < N; ++n) {
        out[n] = halved(wide[n]);
    }
}

inline __m128i folded(__m256i sums) {
    return _mm_add_epi32(_mm256_castsi256_si128(sums), _mm256_extracti128_si256(sums, 1));
}

inline int32_t total(__m256i sums) {
    __m128i sum = folded(sums);
    sum = _mm_add_epi32(sum, _mm_shuffle_epi32(sum, 0x4E));
    return _mm_cvtsi128_si32(_mm_add_epi32(sum, _mm_shuffle_epi32(sum, 0xB1)));
}

int32_t plane_dot(const uint8_t* bits, size_t plane, const int8_t* steps) {
    __m256i sums;
    if (plane == 128) {
        plane_sums<1>(&bits, 128, steps, &sums);
    } else {
        plane_sums<1>(&bits, plane, steps, &sums);
    }
    return total(sums);
}

ALWAYS_INLINE int64_t both_halves(const uint8_t* high, const uint8_t* low, size_t plane,
                                  const int8_t* steps) {
    const uint8_t* bits[] = {high, low};
    __m256i sums[2];
    if (plane == 128) {
        plane_sums<2>(bits, 128, steps, sums);
    } else {
        plane_sums<2>(bits, plane, steps, sums);
    }
    return 16 * int64_t(total(sums[0])) + total(sums[1]);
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

inline void transposed_dots(const uint8_t* points, size_t plane, const int8_t* steps,
                            int32_t* out) {
    constexpr size_t vectors = 4, rows = vectors * sizeof(Bytes) / 4;
    for (size_t first = 0; first < kBlock; first += rows) {
        Bytes wide[vectors] = {};
        for (size_t start = 0; start < plane / 2; start += 8) {  // eight products fit int16
            Bytes narrow[vectors] = {};
#pragma GCC unroll 8
            for (size_t quad = start; quad < start + 8; ++quad) {
                const Bytes four = repeat_word(steps + 4 * quad);
                const uint8_t* at = points + (quad * kBlock + first) * 4;
                for (size_t v = 0; v < vectors; ++v) {
                    const Bytes products = SIMD(maddubs_epi16)(load(at + v * sizeof(Bytes)), four);
                    narrow[v] = in_order(SIMD(add_epi16)(narrow[v], products));
                }
            }
            for (size_t v = 0; v < vectors; ++v) {
                wide[v] =
                    SIMD(add_epi32)(wide[v], SIMD(madd_epi16)(narrow[v], SIMD(set1_epi16)(1)));
            }
        }
        std::memcpy(out + first, wide, sizeof wide);
    }
}

// Sixteen bytes of each row at a time, as a 4 by 4 transposition in each 128-bit lane.
void transpose_coarse(const uint8_t* block, size_t rows, size_t plane, uint8_t* transposed) {
    const size_t stride = sizeof(CoarseTerms) + plane;
    const Bytes nibble = SIMD(set1_epi8)(15);
    for (size_t first = 0; first < rows; first += sizeof(Bytes) / 4) {
        const uint8_t* starts[sizeof(Bytes) / 4];
        for (size_t i = 0; i < sizeof(Bytes) / 4; ++i) {
            starts[i] = block + (first + i < rows ? first + i : first) * stride;
        }
        for (size_t at = 0; at < stride; at += 16) {
            Bytes in[4];
            for (size_t i = 0; i < 4; ++i) {
                in[i] = join_lanes([&](size_t lane) { return starts[4 * lane + i] + at; });
            }
            const Bytes a = SIMD(unpacklo_epi32)(in[0], in[1]),
                        b = SIMD(unpacklo_epi32)(in[2], in[3]);
            const Bytes c = SIMD(unpackhi_epi32)(in[0], in[1]),
                        d = SIMD(unpackhi_epi32)(in[2], in[3]);
            const Bytes words[] = {SIMD(unpacklo_epi64)(a, b), SIMD(unpackhi_epi64)(a, b),
                                   SIMD(unpacklo_epi64)(c, d), SIMD(unpackhi_epi64)(c, d)};
            for (size_t i = 0; i < 4; ++i) {
                uint8_t* out = transposed + (at + 4 * i) * kBlock + first * 4;
                store(out, at ? words[i] & nibble : words[i]);
                if (at) {
                    store(out + plane * kBlock, SIMD(srli_epi16)(words[i], 4) & nibble);
                }
            }
        }
    }
}

#else  // plain loops, written so that compilers vectorise them for SSE2 and NEON

int32_t plane_dot(const uint8_t* bits, size_t plane, const int8_t* steps) {
    int32_t sum = 0;
    for (size_t i = 0; i < plane; ++i) {
        sum += int16_t((bits[i] & 15) * steps[i] + (bits[i] >> 4) * steps[plane + i]);
    }
    return sum;
}

ALWAYS_INLINE int64_t both_halves(const uint8_t* high, const uint8_t* low, size_t plane,
                                  const int8_t* steps) {
    return 16 * int64_t(plane_dot(high, plane, steps)) + plane_dot(low, plane, steps);
}

inline unsigned coarse_four(const uint8_t* const* bits, size_t plane, const Cone& cone) {
    unsigned passed = 0;
    for (unsigned n = 0; n < 4; ++n) {
        CoarseTerms terms;
        std::memcpy(&terms, bits[n] - sizeof terms, sizeof terms);
        const float dot = float(plane_dot(bits[n], plane, cone.steps));
        passed |= unsigned(!cone.excludes(terms.base, terms.scale, terms.along, terms.across, dot))
                  << n;
    }
    return passed;
}

inline void transposed_dots(const uint8_t* points, size_t plane, const int8_t* steps,
                            int32_t* out) {
    int32_t wide[4 * kBlock] = {};
    for (size_t start = 0; start < plane / 2; start += 16) {  // sixteen products fit int16
        int16_t narrow[4 * kBlock] = {};
        for (size_t quad = start; quad < start + 16; ++quad) {
            int16_t factors[16];
            for (size_t i = 0; i < 16; ++i) {
                factors[i] = steps[4 * quad + i % 4];
            }
            for (size_t at = 0; at < 4 * kBlock; at += 16) {
                for (size_t i = 0; i < 16; ++i) {
                    narrow[at + i] += points[quad * 4 * kBlock + at + i] * factors[i];
                }
            }
        }
        for (size_t i = 0; i < 4 * kBlock; ++i) {
            wide[i] += narrow[i];
        }
    }
    for (size_t row = 0; row < kBlock; ++row) {
        out[row] = wide[4 * row] + wide[4 * row + 1] + wide[4 * row + 2] + wide[4 * row + 3];
    }
}

void transpose_coarse(const uint8_t* block, size_t rows, size_t plane, uint8_t* transposed) {
    uint8_t* points = transposed + kBlock * sizeof(CoarseTerms);
    for (size_t row = 0; row < rows; ++row, block += sizeof(CoarseTerms) + plane) {
        for (size_t term = 0; term < 4; ++term) {
            std::memcpy(transposed + (term * kBlock + row) * 4, block + term * 4, 4);
        }
        for (size_t quad = 0; quad < plane / 4; ++quad) {
            uint32_t both;
            std::memcpy(&both, block + sizeof(CoarseTerms) + 4 * quad, 4);
            const uint32_t low = both & 0x0F0F0F0F, high = both >> 4 & 0x0F0F0F0F;
            std::memcpy(points + (quad * kBlock + row) * 4, &low, 4);
            std::memcpy(points + ((plane / 4 + quad) * kBlock + row) * 4, &high, 4);
        }
    }
}

#endif

ALWAYS_INLINE uint64_t coarse_rows(Halves now, Halves ahead, size_t plane, const Cone cone) {
    const size_t stride = sizeof(CoarseTerms) + plane;
    const auto fetch_one = [&]() __attribute__((always_inline)) {
        const uint8_t* at = ahead.block + __builtin_ctzll(ahead.rows) * stride;
        for (size_t line = 0; line < stride && line < 512; line += 64) {
            __builtin_prefetch(at + line);
        }
        ahead.rows &= ahead.rows - 1;
    };
    uint64_t kept = 0;
    while (now.rows) {
        const uint8_t* bits[4];
        unsigned rows[4], row = 0;
#pragma GCC unroll 4
        for (size_t n = 0; n < 4; ++n, now.rows &= now.rows - 1) {
            if (now.rows) {
                row = __builtin_ctzll(now.rows);  // a short last four repeats its last row
            }
            rows[n] = row;
            bits[n] = now.block + row * stride + sizeof(CoarseTerms);
            if (ahead.rows) {
                fetch_one();
            }
        }
        const unsigned passed = coarse_four(bits, plane, cone);
        if (passed) {
            for (size_t n = 0; n < 4; ++n) {
                kept |= uint64_t(passed >> n & 1) << rows[n];
            }
        }
    }
    while (ahead.rows) {
        fetch_one();
    }
    return kept;
}

// The loops unroll fully when the compiler knows the plane, as it does for the commonest lengths.
uint64_t coarse_block(Halves coarse, Halves ahead, size_t plane, const Cone& cone) {
    if (plane == 64) {
        return coarse_rows(coarse, ahead, 64, cone);
    }
    if (plane == 128) {
        return coarse_rows(coarse, ahead, 128, cone);
    }
    return coarse_rows(coarse, ahead, plane, cone);
}

int64_t sketch_dot(const uint8_t* high, const uint8_t* low, size_t plane, const int8_t* steps) {
    return both_halves(high, low, plane, steps);
}

uint64_t fine_block(Halves coarse, const uint8_t* fine, size_t plane, const Probe& given,
                    float reach) {
    const Probe probe = given;
    uint64_t kept = 0;
    for (; coarse.rows; coarse.rows &= coarse.rows - 1) {
        const size_t row = __builtin_ctzll(coarse.rows), at = row * (sizeof(Terms) + plane);
        const Terms terms = item<Terms>(fine + at, 0);
        const int64_t dot = both_halves(coarse.block + at + sizeof terms, fine + at + sizeof terms,
                                        plane, probe.steps);
        const float most = (reach + probe.error + terms.error) * 1.00001f;
        kept |= uint64_t(!(probe.estimate(terms, float(dot)) - probe.slack > most * most)) << row;
    }
    return kept;
}

uint64_t coarse_transposed(const uint8_t* transposed, size_t plane, const Cone& given) {
    const Cone cone = given;
    int32_t dots[kBlock];
    uint16_t outside[kBlock];
    transposed_dots(transposed + kBlock * sizeof(CoarseTerms), plane, cone.steps, dots);
    const auto term = [&](size_t which, size_t row) {
        return item<float>(transposed, which * kBlock + row);
    };
    for (size_t row = 0; row < kBlock; ++row) {
        outside[row] =
            cone.excludes(term(0, row), term(1, row), term(2, row), term(3, row), float(dots[row]));
    }
    return at_most(outside, 0);
}

}  // namespace
}  // namespace coconut
