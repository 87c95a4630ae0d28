// One backend's table of `JoinLoops`. CMakeLists.txt compiles this file once per backend.
#include "join_loops.hpp"

#include "simd/operations.hpp"

namespace coconut {
namespace {

constexpr ptrdiff_t kWidth = kF64Lanes;  // signed, because a column can be negative
constexpr ptrdiff_t kVectors = kBand / kWidth;

ALWAYS_INLINE F64s absolute(F64s values) { return F64s(I64s(values) & INT64_MAX); }

double covariance(const double* a, double mean_a, const double* b, double mean_b, size_t length) {
    F64s sums[4] = {};
    size_t i = 0;
    while (i + 4 * kWidth <= length) {
        for (size_t v = 0; v < 4; ++v) {
            sums[v] += (load<F64s>(a + i) - mean_a) * (load<F64s>(b + i) - mean_b);
            i += kWidth;
        }
    }
    const F64s lanes = sums[0] + sums[1] + sums[2] + sums[3];
    double sum = 0;
    for (ptrdiff_t lane = 0; lane < kWidth; ++lane) {
        sum += lanes[lane];
    }
    for (; i < length; ++i) {
        sum += (a[i] - mean_a) * (b[i] - mean_b);
    }
    return sum;
}

// A row's floor is the smallest covariance with which any pair of the band could pass.
void set_floors(Band& band, ptrdiff_t row, ptrdiff_t end) {
    const WindowTerms rows = *band.rows;
    const WindowTerms columns = *band.columns;
    const ptrdiff_t diagonal = band.diagonal;
    double* const floors = band.floors;
    const F64s no_floor = broadcast<F64s>(-__builtin_inf());
    for (; row < end; row += kWidth) {
        const ptrdiff_t column = row + diagonal;
        const F64s limit =
            maximum(load<F64s>(rows.limit + row), load<F64s>(columns.most_limit + column));
        const F64s needed =
            load<F64s>(rows.weight + row) + load<F64s>(columns.least_weight + column) - limit;
        const F64s floor = needed * load<F64s>(rows.spread + row) *
                           load<F64s>(columns.least_spread + column) * 0.5;
        const auto usable = (needed > 0) & (floor >= 0);
        store(floors + row, usable ? floor : no_floor);
    }
}

// Steps a band of one channel into each row in turn, and returns the first row in which some
// covariance reaches the floor, or `end`. Most rows go no further than this loop, which keeps the
// covariances in registers.
inline ptrdiff_t next_above_floor(Band& band, ptrdiff_t row, ptrdiff_t end) {
    const double* row_rises = band.rows->rise;
    const double* row_swings = band.rows->swing;
    const double* column_rises = band.columns->rise + row + band.diagonal;
    const double* column_swings = band.columns->swing + row + band.diagonal;
    const double* floors = band.floors;
    F64s covariances[kVectors];
#pragma GCC unroll 16
    for (ptrdiff_t v = 0; v < kVectors; ++v) {
        covariances[v] = load<F64s>(band.covariances + v * kWidth);
    }
    for (; row < end; ++row) {
        F64s highest[2];  // Two running maxima halve the chain of dependent instructions.
#pragma GCC unroll 16
        for (ptrdiff_t v = 0; v < kVectors; ++v) {
            covariances[v] += row_rises[row] * load<F64s>(column_swings + v * kWidth);
            covariances[v] += row_swings[row] * load<F64s>(column_rises + v * kWidth);
            highest[v % 2] = v < 2 ? covariances[v] : maximum(highest[v % 2], covariances[v]);
        }
        if (simd::any_true(maximum(highest[0], highest[1]) >= floors[row])) {
            break;
        }
        ++column_rises;
        ++column_swings;
    }
#pragma GCC unroll 16
    for (ptrdiff_t v = 0; v < kVectors; ++v) {
        store(band.covariances + v * kWidth, covariances[v]);
    }
    return row;
}

enum Position { kAtPreviousRow, kAtThisRow };

// Bounds every pair of the band in one row, and returns whether any is below a limit. If so, it
// sets `band.lower` and `band.passed`. Covariances that are at the previous row take a step first.
template <Position kCovariances>
inline bool row_passes(Band& band, ptrdiff_t row) {
    const WindowTerms& rows = *band.rows;
    const WindowTerms& columns = *band.columns;
    const ptrdiff_t column = row + band.diagonal;
    F64s lower[kVectors];
#pragma GCC unroll 16
    for (ptrdiff_t v = 0; v < kVectors; ++v) {
        lower[v] = rows.weight[row] + load<F64s>(columns.weight + column + v * kWidth);
    }
    for (size_t channel = 0; channel < band.channels; ++channel) {
        const ptrdiff_t row_item = channel * rows.pitch + row;
        const ptrdiff_t column_item = channel * columns.pitch + column;
        const double row_rise = rows.rise[row_item];
        const double row_swing = rows.swing[row_item];
        const double twice_row_scale = 2 * rows.scale[row_item];
        const double* column_rises = columns.rise + column_item;
        const double* column_swings = columns.swing + column_item;
        const double* column_scales = columns.scale + column_item;
        double* covariances = band.covariances + channel * kBand;
#pragma GCC unroll 16
        for (ptrdiff_t v = 0; v < kVectors; ++v) {
            const ptrdiff_t lane = v * kWidth;
            F64s current = load<F64s>(covariances + lane);
            if (kCovariances == kAtPreviousRow) {
                current += row_rise * load<F64s>(column_swings + lane);
                current += row_swing * load<F64s>(column_rises + lane);
                store(covariances + lane, current);
            }
            lower[v] -= current * load<F64s>(column_scales + lane) * twice_row_scale;
        }
        if (!band.offsets) {
            continue;
        }
        const double row_mean = band.offsets[channel].apart + rows.mean[row_item];
        const double error = band.offsets[channel].error;
#pragma GCC unroll 16
        for (ptrdiff_t v = 0; v < kVectors; ++v) {
            const F64s gap = row_mean - load<F64s>(columns.mean + column_item + v * kWidth);
            const F64s least_gap = maximum(absolute(gap) - error, F64s{});
            lower[v] += least_gap * least_gap * band.offset_weight;
        }
    }

    uint32_t passed = 0;
#pragma GCC unroll 16
    for (ptrdiff_t v = 0; v < kVectors; ++v) {
        const ptrdiff_t lane = v * kWidth;
        const F64s column_limits = load<F64s>(columns.limit + column + lane);
        const I64s wanted = I64s((lower[v] < rows.limit[row]) | (lower[v] < column_limits));
        passed |= simd::mask_bits(wanted) << lane;
    }
    if (!passed) {
        return false;
    }
#pragma GCC unroll 16
    for (ptrdiff_t v = 0; v < kVectors; ++v) {
        store(band.lower + v * kWidth, lower[v]);
    }
    band.passed = passed;
    return true;
}

ptrdiff_t next_passing_row(Band& band, ptrdiff_t row, ptrdiff_t end) {
    const bool floors_apply = band.channels == 1 && !band.offsets;
    if (!floors_apply) {
        while (row < end && !row_passes<kAtPreviousRow>(band, row)) {
            ++row;
        }
        return row;
    }
    while (true) {
        row = next_above_floor(band, row, end);
        if (row >= end || row_passes<kAtThisRow>(band, row)) {
            return row;
        }
        ++row;
    }
}

}  // namespace

extern const JoinLoops TABLE_NAME = {covariance, set_floors, next_passing_row};

}  // namespace coconut
