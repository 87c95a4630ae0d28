// The loops over the details of rows. `Loops` documents the entry points.
#pragma once

#include "loops.hpp"
#include "simd/operations.hpp"

namespace coconut {
namespace {

// A row's scale is stored as eight of the bits of a float32: four of the exponent, and the first
// four of the mantissa. That covers 2^-8 to 2^8 in steps of about 4%.
constexpr int kScaleShift = 19;
constexpr int32_t kLeastScale = (127 - 8) << 4;
// Half a cell, and a little more for the rounding of float32.
constexpr float kHalfCell = 0.501f;

ALWAYS_INLINE float scale_of(int32_t code) {
    return bit_cast<float>((code + kLeastScale) << kScaleShift);
}

// Returns the sum of the squared gaps between the query's terms and a row's cells. With a `margin`
// of zero, the gaps are measured to the middles of the cells.
template <size_t kWords>
ALWAYS_INLINE float sum_detail_gaps(const uint8_t* row, const DetailProbe& probe, float margin) {
    constexpr size_t kStep = kWords < kF32Lanes ? kWords : kF32Lanes;
    using Floats = Vector<float, kStep>;
    using Ints = Vector<int32_t, kStep>;
    const float scale = scale_of(row[4 * kWords - kDetailHeaderBytes]);
    const float inverse = 1 / scale;
    Floats sums[2] = {};
#pragma GCC unroll 2
    for (size_t word = 0; word < kWords; word += kStep) {
        const Ints words = load<Ints>(row + 4 * word);
#pragma GCC unroll 8
        for (size_t nibble = 0; nibble < 8; ++nibble) {
            const size_t lane = nibble * kWords + word;
            const Floats cells = __builtin_convertvector((words >> 4 * nibble) & 15, Floats);
            const Floats offset = load<Floats>(probe.terms + lane) * inverse + 7.5f - cells;
            const Floats gap = maximum(Floats(Ints(offset) & INT32_MAX) - margin, Floats{});
            sums[nibble % 2] += gap * gap * load<Floats>(probe.weights + lane);
        }
    }
    const Floats both = sums[0] + sums[1];
    F32x4 four = load<F32x4>(&both);
    if constexpr (kStep == 8) {
        four += load_item<F32x4>(reinterpret_cast<const uint8_t*>(&both), 1);
    }
    four += shuffle<2, 3, 0, 1>(four, four);
    return (four[0] + four[1]) * scale * scale;
}

float detail_gaps(const uint8_t* row, size_t bytes, const DetailProbe& probe, bool to_middles) {
    const float margin = to_middles ? 0 : kHalfCell;
    return bytes == kMostDetailBytes ? sum_detail_gaps<8>(row, probe, margin)
                                     : sum_detail_gaps<4>(row, probe, margin);
}

void encode_details(SketchedBlock& __restrict block, const int32_t* __restrict dots,
                    const double* sums, size_t segments, const float* cell_widths, size_t bytes,
                    uint8_t* __restrict out) {
    const size_t terms = detail_terms(bytes);
    float values[2 * kMostDetailBytes][kBlock];  // in units of the terms' cell widths
    float largest[kBlock] = {};
    for (size_t vector = 0; vector < segments + terms; ++vector) {
        const double sum = sums[vector];
        float projected[kBlock];
        for (size_t row = 0; row < kBlock; ++row) {
            const double value =
                block.base[row] * sum + block.scale[row] * dots[vector * kBlock + row];
            block.rest[row] -= value * value;
            projected[row] = float(value);
        }
        if (vector < segments) {
            continue;  // The summary's vectors only count towards the rest.
        }
        const size_t term = vector - segments;
        const float inverse = 1 / cell_widths[term];
        for (size_t row = 0; row < kBlock; row += kF32Lanes) {
            const F32s scaled = load<F32s>(projected + row) * inverse;
            store(values[term] + row, scaled);
            store(largest + row,
                  maximum(load<F32s>(largest + row), F32s(I32s(scaled) & INT32_MAX)));
        }
    }
    // The scale is rounded up, so that the 16 cells cover every term of the row.
    int32_t codes[kBlock];
    float inverses[kBlock];
    for (size_t row = 0; row < kBlock; ++row) {
        const int32_t code = (bit_cast<int32_t>(largest[row] / 8) >> kScaleShift) + 1 - kLeastScale;
        codes[row] = minimum(maximum(code, 0), int32_t(kUnboundedDetail));
        inverses[row] = 1 / scale_of(codes[row]);
    }
    using Words = Vector<uint32_t, kF32Lanes>;
    uint32_t words[kMostDetailBytes / 4][kBlock] = {};
    for (size_t term = 0; term < terms; ++term) {
        for (size_t row = 0; row < kBlock; row += kF32Lanes) {
            const F32s position = load<F32s>(values[term] + row) * load<F32s>(inverses + row) + 8;
            const F32s clipped = minimum(maximum(position, F32s{}), broadcast<F32s>(15.0f));
            const auto cells =
                __builtin_convertvector(__builtin_convertvector(clipped, I32s), Words);
            uint32_t* word = words[term / 8] + row;
            store(word, load<Words>(word) | cells << uint32_t(term % 8 * 4));
        }
    }
    for (size_t row = 0; row < kBlock; ++row, out += bytes) {
        for (size_t word = 0; word < bytes / 4; ++word) {
            store(out + 4 * word, words[word][row]);
        }
        out[bytes - kDetailHeaderBytes] = uint8_t(codes[row]);
    }
}

}  // namespace
}  // namespace coconut
