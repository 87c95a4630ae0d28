// The loops that encode a series as a sketch, and decode it. `Loops` documents the entry points.
#pragma once

#include "loops.hpp"
#include "series_loops.hpp"
#include "simd/operations.hpp"

namespace coconut {
namespace {

// A series is encoded this many points at a time, which keeps the float32 sums short and accurate.
constexpr size_t kChunkPoints = 512;

// A step stands for base + scale * step. Its high nibble alone stands for the middle of its 16
// steps, which is coarse_base + coarse_scale * nibble.
struct SketchGrid {
    float base;
    float scale;
    float inverse_scale;
    float coarse_base;
    float coarse_scale;
};

// Sums over the points of a series, where `fine` and `coarse` are the two roundings of `value`.
struct RoundingSums {
    double fine_error = 0;    // (fine - value)^2
    double fine_square = 0;   // fine^2
    double coarse_error = 0;  // (coarse - value)^2
    double coarse_along = 0;  // (coarse - value) * value
};

// Rounds `count` values, which fill whole vectors, to steps, and adds their share to `sums`. The
// values after the first `points` are padding, and get the step zero.
ALWAYS_INLINE void round_to_steps(const float* values, size_t count, int32_t points,
                                  const SketchGrid& grid, int32_t* steps, RoundingSums& sums) {
    I32s lane_numbers;
    for (size_t lane = 0; lane < kF32Lanes; ++lane) {
        lane_numbers[lane] = int32_t(lane);
    }
    F32s fine_error{};
    F32s fine_square{};
    F32s coarse_error{};
    F32s coarse_along{};
    for (size_t i = 0; i < count; i += kF32Lanes) {
        const I32s is_point = lane_numbers < points - int32_t(i);
        const auto zero_padding = [&](F32s lanes) { return F32s(I32s(lanes) & is_point); };
        const F32s value = load<F32s>(values + i);
        const F32s position =
            minimum((value - grid.base) * grid.inverse_scale + 0.5f, broadcast<F32s>(255.0f));
        const I32s step = __builtin_convertvector(position, I32s) & is_point;
        const F32s fine =
            zero_padding(grid.base + grid.scale * __builtin_convertvector(step, F32s));
        const F32s coarse = zero_padding(
            grid.coarse_base + grid.coarse_scale * __builtin_convertvector(step >> 4, F32s));
        fine_error += (fine - value) * (fine - value);
        fine_square += fine * fine;
        coarse_error += (coarse - value) * (coarse - value);
        coarse_along += (coarse - value) * value;
        store(steps + i, step);
    }
    for (size_t lane = 0; lane < kF32Lanes; ++lane) {
        sums.fine_error += fine_error[lane];
        sums.fine_square += fine_square[lane];
        sums.coarse_error += coarse_error[lane];
        sums.coarse_along += coarse_along[lane];
    }
}

// Writes the steps of `count` points, from point `start`, to the two planes. Chunks must come in
// order, because a point in the first half overwrites its whole byte.
ALWAYS_INLINE void pack_steps(const int32_t* steps, size_t start, size_t count, size_t plane,
                              uint8_t* __restrict high, uint8_t* __restrict low) {
    const size_t in_first_half = start < plane ? minimum(count, plane - start) : 0;
    for (size_t i = 0; i < in_first_half; ++i) {
        high[start + i] = uint8_t(steps[i] >> 4);
        low[start + i] = uint8_t(steps[i] & 15);
    }
    for (size_t i = in_first_half; i < count; ++i) {
        high[start + i - plane] |= uint8_t(steps[i] & 0xF0);
        low[start + i - plane] |= uint8_t(steps[i] << 4);
    }
}

// Writes the headers of both halves, for a series whose values span `range`.
ALWAYS_INLINE void write_headers(const SketchGrid& grid, const RoundingSums& sums, size_t length,
                                 double range, uint8_t* coarse, uint8_t* fine) {
    const double norm = __builtin_sqrt(double(length));
    // Each point in the sums is off by a few float32 roundings of the range. `Probe::slack` covers
    // all other rounding.
    const double rounding = 1e-6 * range * norm;
    const double fine_error = __builtin_sqrt(sums.fine_error) * 1.00001 + rounding;
    const double error_along = sums.coarse_along / norm;
    const double squared_across =
        maximum(0.0, sums.coarse_error * 1.0001 - error_along * error_along);
    const float along = grid.scale > 0 ? float(norm + error_along) : 0;
    const float across = float(__builtin_sqrt(squared_across) + rounding);
    store(coarse, CoarseHeader{grid.coarse_base, grid.coarse_scale, along, across});
    store(fine, FineHeader{grid.base, grid.scale, float(fine_error), float(sums.fine_square)});
}

void encode_sketch(const double* series, size_t length, size_t plane, uint8_t* coarse,
                   uint8_t* fine) {
    // The padding is zero, which is always within the range of a normalised series.
    double low;
    double high;
    find_extremes(series, length, low, high);
    const float scale = float((high - low) / 255);
    const float inverse_scale = scale > 0 ? 1 / scale : 0;
    const SketchGrid grid{float(low), scale, inverse_scale, float(low + 7.5 * scale), 16 * scale};

    RoundingSums sums;
    for (size_t start = 0; start < 2 * plane; start += kChunkPoints) {
        const size_t count = minimum(kChunkPoints, 2 * plane - start);
        const size_t readable = minimum(count, padded_length(length) - start);
        float values[kChunkPoints];
        int32_t steps[kChunkPoints];
        for (size_t i = 0; i < readable; ++i) {
            values[i] = float(series[start + i]);
        }
        for (size_t i = readable; i < count; ++i) {
            steps[i] = 0;
        }
        round_to_steps(values, readable, int32_t(length - start), grid, steps, sums);
        pack_steps(steps, start, count, plane, coarse + sizeof(CoarseHeader),
                   fine + sizeof(FineHeader));
    }
    write_headers(grid, sums, length, high - low, coarse, fine);
}

void decode_sketch(const uint8_t* __restrict coarse, const uint8_t* __restrict fine, size_t length,
                   size_t plane, Moments moments, double* __restrict out) {
    const auto header = load<FineHeader>(fine);
    const double base = moments.mean + moments.deviation * header.base;
    const double scale = moments.deviation * header.scale;
    const uint8_t* high = coarse + sizeof(CoarseHeader);
    const uint8_t* low = fine + sizeof(FineHeader);
    for (size_t i = 0; i < plane; ++i) {
        out[i] = base + scale * int32_t((high[i] & 15) << 4 | (low[i] & 15));
    }
    for (size_t i = 0; i < plane; ++i) {
        out[plane + i] = base + scale * int32_t((high[i] & 0xF0) | low[i] >> 4);
    }
    fill_padding(out, length, 0);
}

// The inner loop has a constant length, so the compiler vectorises it with no remainder loop.
void unpack_steps(const uint8_t* __restrict high, const uint8_t* __restrict low, size_t plane,
                  int16_t* __restrict out) {
    for (size_t start = 0; start < plane; start += kPlaneMultiple) {
        for (size_t i = start; i < start + kPlaneMultiple; ++i) {
            out[i] = uint8_t(high[i] << 4 | (low[i] & 15));
            out[plane + i] = uint8_t((high[i] & 0xF0) | low[i] >> 4);
        }
    }
}

}  // namespace
}  // namespace coconut
