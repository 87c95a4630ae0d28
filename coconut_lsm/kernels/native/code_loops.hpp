// The loops over the codes of summaries and envelopes. `Loops` documents the entry points.
#pragma once

#include "loops.hpp"
#include "simd/operations.hpp"

namespace coconut {
namespace {

static_assert(kBlock == kMaskBits);

// With one lane, the loop over the rows is long enough that unrolling around it only costs time.
constexpr int kUnrolledSegments = kU16Lanes > 1 ? 4 : 1;

// Writes the saturating sum of square(segment, low code, high code) for each of 64 rows. The codes
// are given to `square` in 8.8 fixed point.
template <class Square>
ALWAYS_INLINE void sum_squares(const uint8_t* low, const uint8_t* high, const uint8_t* ahead,
                               size_t segments, uint16_t* out, Square square) {
    constexpr size_t kParts = kBlock / kU16Lanes;
    U16s sums[kParts] = {};
#pragma GCC unroll kUnrolledSegments
    for (size_t segment = 0; segment < segments; ++segment) {
        const size_t offset = segment * kBlock;
        __builtin_prefetch(ahead + offset);
        for (size_t part = 0; part < kParts; ++part) {
            const U16s low_codes = simd::load_fixed_point(low + offset, part);
            const U16s high_codes = simd::load_fixed_point(high + offset, part);
            sums[part] = simd::saturating_add(sums[part], square(segment, low_codes, high_codes));
        }
    }
    simd::restore_order(sums);
    std::memcpy(out, sums, sizeof sums);
}

// Returns the squared gap, in grid steps, between the box and each range from `low` to `high`.
ALWAYS_INLINE U16s squared_gap_to_box(const Box& box, size_t segment, U16s low, U16s high) {
    const U16s above = simd::saturating_subtract(low, simd::broadcast_doubled(box.high + segment));
    const U16s below = simd::saturating_subtract(simd::broadcast_doubled(box.low + segment), high);
    return simd::square_high(above | below);
}

// Returns the squared gap, in grid steps, between the point and each code. A difference that wraps
// around only becomes smaller, so the result is still a lower bound.
ALWAYS_INLINE U16s squared_gap_to_point(const Point& point, size_t segment, U16s codes) {
    return simd::signed_square_high(codes - simd::broadcast_doubled(point.fixed + segment));
}

void envelope_gaps(const uint8_t* low, const uint8_t* high, size_t segments, const Box& box,
                   uint16_t* out) {
    const uint8_t* next_envelopes = high + segments * kBlock;
    sum_squares(low, high, next_envelopes, segments, out,
                [&](size_t segment, U16s low_codes, U16s high_codes) {
                    return squared_gap_to_box(box, segment, low_codes, high_codes);
                });
}

uint64_t codes_near_box(const uint8_t* codes, const uint8_t* ahead, size_t segments, const Box& box,
                        uint16_t limit, uint16_t* out) {
    sum_squares(codes, codes, ahead, segments, out, [&](size_t segment, U16s values, U16s) {
        return squared_gap_to_box(box, segment, values, values);
    });
    return simd::mask_at_most(out, limit);
}

uint64_t codes_near_point(const uint8_t* codes, const uint8_t* ahead, size_t segments,
                          const Point& point, uint16_t limit) {
    uint16_t squares[kBlock];
    sum_squares(codes, codes, ahead, segments, squares, [&](size_t segment, U16s values, U16s) {
        return squared_gap_to_point(point, segment, values);
    });
    return simd::mask_at_most(squares, limit);
}

// In transposed codes, each row has one lane of I16Sums. That lane's group of int16 holds the row's
// codes for kGroupSegments segments.
//
//     [64 rows]                                     int32: Point::kFine / 2 * |code - 128|^2
//     [segments / kGroupSegments][64 rows' groups]  int16: code - 128
constexpr size_t kRowsPerVector = sizeof(I16Sums) / sizeof(int32_t);
constexpr size_t kRowVectors = kBlock / kRowsPerVector;
constexpr size_t kGroupSegments = sizeof(I16s) / sizeof(int16_t) / kRowsPerVector;
constexpr size_t kNormBytes = kBlock * sizeof(int32_t);
constexpr size_t kGroupBytes = kRowVectors * sizeof(I16s);

void transpose_codes(const uint8_t* __restrict codes, size_t segments,
                     uint8_t* __restrict transposed) {
    I16Sums squares[kRowVectors] = {};
    uint8_t* groups = transposed + kNormBytes;
    for (size_t segment = 0; segment < segments; segment += kGroupSegments) {
        for (size_t v = 0; v < kRowVectors; ++v) {
            const I16s centred =
                simd::load_code_groups(codes + v * kRowsPerVector, kBlock, segments - segment);
            squares[v] += simd::multiply_groups(centred, centred);
            store(groups + v * sizeof(I16s), centred);
        }
        codes += kGroupSegments * kBlock;
        groups += kGroupBytes;
    }
    for (size_t v = 0; v < kRowVectors; ++v) {
        store<I16Sums>(transposed + v * sizeof(I16Sums), squares[v] * (Point::kFine / 2));
    }
}

ALWAYS_INLINE uint64_t test_transposed_codes(const uint8_t* transposed, size_t segments,
                                             const Point& point, int32_t limit) {
    I16Sums sums[kRowVectors];
    for (size_t v = 0; v < kRowVectors; ++v) {
        sums[v] = load_item<I16Sums>(transposed, v);
    }
    const uint8_t* groups = transposed + kNormBytes;
    for (size_t segment = 0; segment < segments; segment += kGroupSegments) {
        const I16s coordinates = simd::broadcast_group(point.at + segment);
        for (size_t v = 0; v < kRowVectors; ++v) {
            const I16Sums products = simd::multiply_groups(coordinates, load_item<I16s>(groups, v));
            sums[v] = simd::pin_to_register(sums[v] - products);
        }
        groups += kGroupBytes;
    }
    return simd::mask_at_most(sums, limit);
}

// The default number of segments has its own copy of the loop, which the compiler unrolls.
uint64_t transposed_codes_near_point(const uint8_t* transposed, size_t segments, const Point& point,
                                     int32_t limit) {
    if (segments == 16) {
        return test_transposed_codes(transposed, 16, point, limit);
    }
    return test_transposed_codes(transposed, segments, point, limit);
}

}  // namespace
}  // namespace coconut
