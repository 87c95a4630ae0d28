// The loops over fitted terms, for loops.cpp. AVX-512 gains nothing here, and runs AVX2's.
#pragma once

#include "sketch_loops.hpp"

namespace coconut {
namespace {

#ifdef __AVX2__

constexpr bool kShuffles = true;

inline __m256i load_32(const void* at) {
    return _mm256_loadu_si256(static_cast<const __m256i*>(at));
}
inline void store_32(void* at, __m256i value) {
    _mm256_storeu_si256(static_cast<__m256i*>(at), value);
}

// Four rows by two columns at a time, which fills the registers.
void products(const int16_t* rows, size_t count, const int16_t* columns, size_t column_count,
              size_t width, int32_t* out) {
    for (size_t row = 0; row < count; row += 4) {
        const int16_t* four[4];
        for (size_t i = 0; i < 4; ++i) {
            four[i] = rows + (row + i < count ? row + i : row) * width;
        }
        for (size_t column = 0; column < column_count; column += 2) {
            const size_t next = column + 1 < column_count ? column + 1 : column;
            const int16_t *first = columns + column * width, *second = columns + next * width;
            __m256i sums[2][4] = {};
            for (size_t at = 0; at < width; at += 16) {
                const __m256i a = load_32(first + at), b = load_32(second + at);
#pragma GCC unroll 4
                for (size_t i = 0; i < 4; ++i) {
                    __m256i values = load_32(four[i] + at);
                    asm("" : "+x"(values));  // one load, and not one for each product
                    sums[0][i] = _mm256_add_epi32(sums[0][i], _mm256_madd_epi16(values, a));
                    sums[1][i] = _mm256_add_epi32(sums[1][i], _mm256_madd_epi16(values, b));
                }
            }
#pragma GCC unroll 2
            for (size_t side = 0; side < 2; ++side) {
                const __m256i* s = sums[side];
                const __m128i totals = folded(_mm256_hadd_epi32(_mm256_hadd_epi32(s[0], s[1]),
                                                                _mm256_hadd_epi32(s[2], s[3])));
                int32_t* to = out + (side ? next : column) * count + row;
                if (row + 4 <= count) {
                    std::memcpy(to, &totals, sizeof totals);
                } else {
                    for (size_t i = 0; row + i < count; ++i) {
                        to[i] = __v4si(totals)[i];
                    }
                }
            }
        }
    }
}

size_t cells_within(const Slices& given, bool first, uint64_t& rows, uint8_t* sums) {
    const __m256i nibble = _mm256_set1_epi8(15), top = _mm256_set1_epi8(char(given.most));
    const uint8_t *cells = given.cells, *ahead = given.ahead, *tables = given.tables;
    __m256i front{}, back{};
    if (!first) {
        front = load_32(sums), back = load_32(sums + 32);
    }
    uint64_t alive = rows;
    size_t survived = 0;
    for (size_t left = given.count; left;
         --left, cells += given.stride, ahead += given.stride, tables += kCells * kCells) {
        const auto table = [&](size_t term) {
            return _mm256_broadcastsi128_si256(load_lane(tables + term * kCells));
        };
        const auto add = [](__m256i sums, __m256i gaps, __m256i some) {
            return _mm256_adds_epu8(sums, _mm256_shuffle_epi8(gaps, some));
        };
        __m256i odd_front, odd_back;
#pragma GCC unroll 8
        for (size_t pair = 0; pair < kCells / 2; ++pair) {
            __builtin_prefetch(ahead + pair * kBlock);
            const __m256i first = load_32(cells + pair * kBlock),
                          second = load_32(cells + pair * kBlock + 32);
            const __m256i even = table(2 * pair), odd = table(2 * pair + 1);
            front = add(front, even, first & nibble), back = add(back, even, second & nibble);
            odd_front = _mm256_srli_epi16(first, 4) & nibble,
            odd_back = _mm256_srli_epi16(second, 4) & nibble;
            if (pair + 1 < kCells / 2) {
                front = add(front, odd, odd_front), back = add(back, odd, odd_back);
            }
        }
        const auto passing = [&](__m256i terms, __m256i rest) {
            const __m256i whole = _mm256_andnot_si256(_mm256_cmpeq_epi8(rest, nibble),
                                                      add(terms, table(kTerms), rest));
            return uint64_t(uint32_t(
                _mm256_movemask_epi8(_mm256_cmpeq_epi8(_mm256_max_epu8(whole, top), top))));
        };
        alive &= passing(front, odd_front) | passing(back, odd_back) << 32;
        survived += alive != 0;
    }
    store_32(sums, front), store_32(sums + 32, back);
    return rows = alive, survived;
}

#else

constexpr bool kShuffles = false;

void products(const int16_t* rows, size_t count, const int16_t* columns, size_t column_count,
              size_t width, int32_t* out) {
    for (size_t row = 0; row < count; ++row) {
        for (size_t column = 0; column < column_count; ++column) {
            uint32_t sum = 0;
            for (size_t i = 0; i < width; ++i) {
                sum += uint32_t(rows[row * width + i] * columns[column * width + i]);
            }
            out[column * count + row] = int32_t(sum);
        }
    }
}

size_t cells_within(const Slices& given, bool first, uint64_t& rows, uint8_t* sums) {
    size_t survived = 0;
    for (size_t slice = 0; slice < given.count; ++slice, first = false) {
        const uint8_t *cells = given.cells + slice * given.stride,
                      *tables = given.tables + slice * kCells * kCells;
        for (size_t pair = 0; pair < kCells / 2; ++pair) {
            __builtin_prefetch(given.ahead + slice * given.stride + pair * kBlock);
        }
        uint64_t alive = 0;
        for (uint64_t left = rows; left; left &= left - 1) {
            const size_t row = __builtin_ctzll(left);
            unsigned sum = first ? 0 : sums[row];
#pragma GCC unroll 15
            for (size_t term = 0; term < kTerms; ++term) {
                sum +=
                    tables[term * kCells + (cells[term / 2 * kBlock + row] >> term % 2 * 4 & 15)];
            }
            const unsigned rest = cells[kTerms / 2 * kBlock + row] >> 4,
                           whole = sum + tables[kTerms * kCells + rest];
            sums[row] = uint8_t(sum < 255 ? sum : 255);
            alive |= uint64_t(((whole < 255 ? whole : 255) <= given.most) | (rest == kUnbounded))
                     << row;
        }
        survived += (rows = alive) != 0;
    }
    return survived;
}

#endif

void sketch_steps(const uint8_t* __restrict high, const uint8_t* __restrict low, size_t plane,
                  int16_t* __restrict out) {
    for (size_t at = 0; at < plane; at += 32) {
        for (size_t i = at; i < at + 32; ++i) {
            out[i] = uint8_t(high[i] << 4 | (low[i] & 15));
            out[plane + i] = uint8_t((high[i] & 0xF0) | low[i] >> 4);
        }
    }
}

// Adds each value's cell, shifted, to a byte of `out`.
inline void add_cells(const float* values, const float* edges, int shift, uint8_t* out) {
    typedef float Floats __attribute__((vector_size(kShuffles ? 32 : 16)));
    constexpr size_t width = sizeof(Floats) / sizeof(float), vectors = 4;
    int32_t cells[kBlock];
    for (size_t first = 0; first < kBlock; first += vectors * width) {
        Floats some[vectors];
        decltype(some[0] < some[0]) counts[vectors] = {};
        std::memcpy(some, values + first, sizeof some);
        for (size_t edge = 0; edge < kCells - 1; ++edge) {
            for (size_t v = 0; v < vectors; ++v) {
                counts[v] -= some[v] >= edges[edge];
            }
        }
        std::memcpy(cells + first, counts, sizeof counts);
    }
    for (size_t row = 0; row < kBlock; ++row) {
        out[row] |= uint8_t(cells[row] << shift);
    }
}

void slice_cells(SketchedBlock& block, const int32_t* dots, const double* sums, const float* edges,
                 uint8_t* out) {
    float values[kBlock];
    uint8_t cells[kSliceBytes] = {};
    for (size_t term = 0; term <= kTerms; ++term) {
        if (term < kTerms) {
            for (size_t row = 0; row < kBlock; ++row) {
                const double value =
                    block.base[row] * sums[term] + block.scale[row] * dots[term * kBlock + row];
                block.rest[row] -= value * value, values[row] = float(value);
            }
        } else {
            for (size_t row = 0; row < kBlock; ++row) {
                values[row] = float(block.rest[row]);
            }
        }
        add_cells(values, edges + term * (kCells - 1), term % 2 * 4, cells + term / 2 * kBlock);
    }
    std::memcpy(out, cells, sizeof cells);
}

void cell_tables(const float* terms, float stretch, const float* __restrict edges,
                 float* __restrict gaps, float per_unit, uint8_t* __restrict tables) {
    for (size_t term = 0; term < kTerms; ++term, edges += kCells - 1) {
        // The last row of edges is the rest's, so reading one past a term's own stays within them.
        const float value = stretch * terms[term];
        float above[kCells + 1];
        for (size_t cell = 0; cell < kCells; ++cell) {
            above[cell + 1] = edges[cell] - value;
        }
        above[0] = above[kCells] = 0;
        for (size_t cell = 0; cell < kCells; ++cell) {
            gaps[term * kCells + cell] =
                above[cell] > -above[cell + 1] ? above[cell] : -above[cell + 1];
        }
    }
    for (size_t i = 0; i < kCells * kCells; ++i) {
        const float gap = gaps[i] > 0 ? gaps[i] : 0, units = gap * gap * per_unit;
        tables[i] = uint8_t(int32_t(units < 255 ? units : 255));
    }
}

}  // namespace
}  // namespace coconut
