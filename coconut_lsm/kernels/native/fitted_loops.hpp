// The loops over fitted terms. `Loops` documents the entry points.
//
// The lookups gain nothing from registers of more than 32 bytes, so they use the narrow backend.
#pragma once

#include "loops.hpp"
#include "simd/operations.hpp"

namespace coconut {
namespace {

namespace narrow = simd::narrow;

// The number of edges between the cells of one term.
constexpr size_t kEdges = kCells - 1;
// The number of pairs in a slice. The rest completes the last pair.
constexpr size_t kTermPairs = (kTerms + 1) / 2;
// The size of all the tables of one slice.
constexpr size_t kTableBytes = (kTerms + 1) * kCells;

// Multiplies four rows by two columns at a time, which fills the registers. A tile that would
// pass the last row or column repeats its first one.
template <class Words, class Sums, class Multiply, class SumLanes>
ALWAYS_INLINE void multiply_tiles(const int16_t* rows, size_t row_count, const int16_t* columns,
                                  size_t column_count, size_t width, int32_t* out,
                                  Multiply multiply_groups, SumLanes sum_lanes_of_four) {
    constexpr size_t kStep = sizeof(Words) / sizeof(int16_t);
    for (size_t row = 0; row < row_count; row += 4) {
        const int16_t* tile_rows[4];
        for (size_t i = 0; i < 4; ++i) {
            tile_rows[i] = rows + (row + i < row_count ? row + i : row) * width;
        }
        for (size_t column = 0; column < column_count; column += 2) {
            const size_t tile_columns[] = {column, column + 1 < column_count ? column + 1 : column};
            const int16_t* left_column = columns + tile_columns[0] * width;
            const int16_t* right_column = columns + tile_columns[1] * width;
            Sums sums[2][4] = {};
            for (size_t offset = 0; offset < width; offset += kStep) {
                const auto left = load<Words>(left_column + offset);
                const auto right = load<Words>(right_column + offset);
#pragma GCC unroll 4
                for (size_t i = 0; i < 4; ++i) {
                    // Both products share one load.
                    const auto values = narrow::pin_to_register(load<Words>(tile_rows[i] + offset));
                    sums[0][i] += multiply_groups(values, left);
                    sums[1][i] += multiply_groups(values, right);
                }
            }
#pragma GCC unroll 2
            for (size_t side = 0; side < 2; ++side) {
                const I32x4 totals = sum_lanes_of_four(sums[side]);
                int32_t* results = out + tile_columns[side] * row_count + row;
                if (row + 4 <= row_count) {
                    store(results, totals);
                } else {
                    for (size_t i = 0; row + i < row_count; ++i) {
                        results[i] = totals[i];
                    }
                }
            }
        }
    }
}

void dot_products(const int16_t* rows, size_t row_count, const int16_t* columns,
                  size_t column_count, size_t width, int32_t* out) {
    constexpr size_t kFullStep = sizeof(I16s) / sizeof(int16_t);
    if (width % kFullStep == 0) {
        multiply_tiles<I16s, I16Sums>(
            rows, row_count, columns, column_count, width, out,
            [](I16s a, I16s b) { return simd::multiply_groups(a, b); },
            [](const I16Sums* sums) { return simd::sum_lanes_of_four(sums); });
        return;
    }
    multiply_tiles<narrow::I16s, narrow::I16Sums>(
        rows, row_count, columns, column_count, width, out,
        [](narrow::I16s a, narrow::I16s b) { return narrow::multiply_groups(a, b); },
        [](const narrow::I16Sums* sums) { return narrow::sum_lanes_of_four(sums); });
}

// Implements `cells_within` for all 64 rows at once, with their sums in registers.
inline size_t test_cells_by_vector(const Slices& slices, bool from_zero, uint64_t& rows,
                                   uint8_t* saved_sums) {
    using Bytes = narrow::U8s;
    using Words = Vector<uint16_t, sizeof(Bytes) / 2>;
    constexpr size_t kVectors = kBlock / sizeof(Bytes);
    const Bytes limit = broadcast<Bytes>(slices.most);
    const uint8_t* cells = slices.cells;
    const uint8_t* ahead = slices.ahead;
    const uint8_t* tables = slices.tables;
    Bytes sums[kVectors];
    for (size_t v = 0; v < kVectors; ++v) {
        sums[v] = from_zero ? Bytes{} : load_item<Bytes>(saved_sums, v);
    }
    uint64_t alive = rows;
    size_t slices_survived = 0;
    for (size_t slice = slices.first; slice < slices.first + slices.count; ++slice) {
        const auto add_gaps = [&](Bytes so_far, size_t term, Bytes term_cells) {
            const Bytes table = narrow::load_table(tables + term * kCells);
            return narrow::saturating_add(so_far, narrow::lookup(table, term_cells));
        };
        const int shift = fine_unit_shift(slice);
        Bytes slice_sums[kVectors] = {};
        Bytes bounds[kVectors];
#pragma GCC unroll 8
        for (size_t pair = 0; pair < kTermPairs; ++pair) {
            __builtin_prefetch(ahead + pair * kBlock);
#pragma GCC unroll 4
            for (size_t v = 0; v < kVectors; ++v) {
                const Bytes both = load_item<Bytes>(cells + pair * kBlock, v);
                const Bytes odd_cells = narrow::high_nibbles(both);
                slice_sums[v] = add_gaps(slice_sums[v], 2 * pair, both & 15);
                if (pair + 1 < kTermPairs) {
                    slice_sums[v] = add_gaps(slice_sums[v], 2 * pair + 1, odd_cells);
                } else {
                    const uint8_t low_bits = 255 >> shift;
                    const Bytes whole = Bytes(Words(slice_sums[v]) >> shift) & low_bits;
                    sums[v] = narrow::saturating_add(sums[v], whole);
                    // The rest counts only towards this slice's bound, and not towards the sum.
                    bounds[v] =
                        add_gaps(sums[v], kTerms, odd_cells) & ~Bytes(odd_cells == kUnbounded);
                }
            }
        }
        alive &= narrow::mask_at_most(bounds, limit);
        slices_survived += alive != 0;
        cells += slices.stride;
        ahead += slices.stride;
        tables += kTableBytes;
    }
    for (size_t v = 0; v < kVectors; ++v) {
        store(saved_sums + v * sizeof(Bytes), sums[v]);
    }
    rows = alive;
    return slices_survived;
}

// Implements `cells_within` one row at a time. Each lookup is a separate load, so it visits only
// the rows that are still alive.
inline size_t test_cells_by_row(const Slices& slices, bool from_zero, uint64_t& rows,
                                uint8_t* saved_sums) {
    size_t slices_survived = 0;
    for (size_t slice = 0; slice < slices.count; ++slice) {
        const uint8_t* cells = slices.cells + slice * slices.stride;
        const uint8_t* tables = slices.tables + slice * kTableBytes;
        for (size_t pair = 0; pair < kTermPairs; ++pair) {
            __builtin_prefetch(slices.ahead + slice * slices.stride + pair * kBlock);
        }
        uint64_t alive = 0;
        for (uint64_t remaining = rows; remaining; remaining &= remaining - 1) {
            const size_t row = __builtin_ctzll(remaining);
            const auto cell_of = [&](size_t term) -> unsigned {
                return (cells[term / 2 * kBlock + row] >> (term % 2 * 4)) & 15;
            };
            unsigned slice_sum = 0;
#pragma GCC unroll 15
            for (size_t term = 0; term < kTerms; ++term) {
                slice_sum += tables[term * kCells + cell_of(term)];
            }
            const unsigned whole =
                minimum(slice_sum, 255u) >> fine_unit_shift(slices.first + slice);
            const unsigned sum = (from_zero ? 0 : saved_sums[row]) + whole;
            const unsigned rest_cell = cell_of(kTerms);
            const unsigned bound = minimum(sum + tables[kTerms * kCells + rest_cell], 255u);
            saved_sums[row] = uint8_t(minimum(sum, 255u));
            alive |= uint64_t((bound <= slices.most) | (rest_cell == kUnbounded)) << row;
        }
        rows = alive;
        slices_survived += alive != 0;
        from_zero = false;
    }
    return slices_survived;
}

size_t cells_within(const Slices& slices, bool from_zero, uint64_t& rows, uint8_t* sums) {
    if (narrow::kFastLookup) {
        return test_cells_by_vector(slices, from_zero, rows, sums);
    }
    return test_cells_by_row(slices, from_zero, rows, sums);
}

// Finds the cell of each of 64 values, which is the number of edges at or below it. It sets that
// cell, shifted left by `shift` bits, in the value's byte of `out`.
inline void add_cells(const float* values, const float* edges, int shift, uint8_t* out) {
    constexpr size_t kVectors = 4;
    constexpr size_t kStep = kVectors * sizeof(narrow::F32s) / sizeof(float);
    int32_t cells[kBlock];
    for (size_t first = 0; first < kBlock; first += kStep) {
        narrow::F32s batch[kVectors];
        std::memcpy(batch, values + first, sizeof batch);
        narrow::I32s counts[kVectors] = {};
        for (size_t edge = 0; edge < kEdges; ++edge) {
            for (size_t v = 0; v < kVectors; ++v) {
                counts[v] -= batch[v] >= edges[edge];  // A true lane is -1.
            }
        }
        std::memcpy(cells + first, counts, sizeof counts);
    }
    for (size_t row = 0; row < kBlock; ++row) {
        out[row] |= uint8_t(cells[row] << shift);
    }
}

void encode_slice(SketchedBlock& block, const int32_t* dots, const double* sums, const float* edges,
                  uint8_t* out) {
    float values[kBlock];
    uint8_t cells[kSliceBytes] = {};
    for (size_t term = 0; term <= kTerms; ++term) {
        if (term < kTerms) {
            for (size_t row = 0; row < kBlock; ++row) {
                const double value =
                    block.base[row] * sums[term] + block.scale[row] * dots[term * kBlock + row];
                block.rest[row] -= value * value;
                values[row] = float(value);
            }
        } else {
            for (size_t row = 0; row < kBlock; ++row) {
                values[row] = float(block.rest[row]);
            }
        }
        add_cells(values, edges + term * kEdges, term % 2 * 4, cells + term / 2 * kBlock);
    }
    std::memcpy(out, cells, sizeof cells);
}

void fill_cell_tables(const float* terms, float stretch, const float* __restrict edges,
                      float* __restrict gaps, float per_unit, uint8_t* __restrict tables) {
    for (size_t term = 0; term < kTerms; ++term) {
        const float value = stretch * terms[term];
        // The cell c lies from heights[c] to heights[c + 1] above the value. The loop reads one
        // edge too many, so that it fills whole vectors. The edges of the rest come last, which
        // keeps that read inside the array.
        float heights[kCells + 1];
        for (size_t cell = 0; cell < kCells; ++cell) {
            heights[cell + 1] = edges[cell] - value;
        }
        heights[0] = 0;  // The first and last cells are open on their outer sides.
        heights[kCells] = 0;
        for (size_t cell = 0; cell < kCells; ++cell) {
            gaps[term * kCells + cell] = maximum(heights[cell], -heights[cell + 1]);
        }
        edges += kEdges;
    }
    for (size_t i = 0; i < kTableBytes; ++i) {
        const float gap = maximum(gaps[i], 0.0f);
        const float units = gap * gap * per_unit;
        tables[i] = uint8_t(int32_t(minimum(units, 255.0f)));
    }
}

}  // namespace
}  // namespace coconut
