// The loop that computes DTW distances, with one candidate in each of kLanes lanes.
#pragma once

#include "loops.hpp"
#include "simd/operations.hpp"

namespace coconut {
namespace {

constexpr size_t kCandidateVectors = kLanes / kF64Lanes;
constexpr double kInfinity = __builtin_inf();

// Returns whether some candidate may still end within the limit. `cheapest` holds each one's
// lowest cost in row `row` of the cost matrix.
ALWAYS_INLINE bool any_may_finish(const DtwBatch& batch, size_t row, const F64s* cheapest) {
    F64s bounds = broadcast<F64s>(kInfinity);
    for (size_t v = 0; v < kCandidateVectors; ++v) {
        const F64s still_to_come = load<F64s>(batch.ahead + row * kLanes + v * kF64Lanes);
        bounds = minimum(bounds, cheapest[v] + still_to_come);
    }
    bool any = false;
    for (size_t lane = 0; lane < kF64Lanes; ++lane) {
        any |= bounds[lane] <= batch.limit;
    }
    return any;
}

// The cost matrix has a row for each point of the candidates. Only the current row is kept, in
// `batch.cells`, where cell j + 1 is the cost of the cheapest path that ends at query point j. All
// channels share the path.
template <bool kSeveralChannels>
__attribute__((noinline)) void fill_cost_matrix(const DtwBatch& batch, double* out) {
    constexpr size_t kRowsPerCheck = 4;
    constexpr size_t kRowsPerPoll = 64;
    const size_t length = batch.length;
    const size_t band = batch.band;
    const size_t channels = kSeveralChannels ? batch.channels : 1;
    for (size_t i = 0; i < (length + 1) * kLanes; ++i) {
        batch.cells[i] = i < kLanes ? 0 : kInfinity;
    }
    for (size_t row = 0; row < length; ++row) {
        const size_t first = row > band ? row - band : 0;
        const size_t last = minimum(length - 1, row + band);
        F64s points[kCandidateVectors];  // of the first channel
        F64s left[kCandidateVectors];
        F64s above_left[kCandidateVectors];
        F64s cheapest[kCandidateVectors];
        for (size_t v = 0; v < kCandidateVectors; ++v) {
            double* cell = batch.cells + first * kLanes + v * kF64Lanes;
            points[v] = load<F64s>(batch.series + row * channels * kLanes + v * kF64Lanes);
            above_left[v] = load<F64s>(cell);
            left[v] = broadcast<F64s>(kInfinity);
            cheapest[v] = left[v];
            store(cell, left[v]);
        }
        for (size_t column = first; column <= last; ++column) {
            const double query_point = batch.query[column];
            for (size_t v = 0; v < kCandidateVectors; ++v) {
                double* cell = batch.cells + (column + 1) * kLanes + v * kF64Lanes;
                const F64s above = load<F64s>(cell);
                const F64s gap = points[v] - query_point;
                F64s cost = gap * gap;
                for (size_t channel = 1; channel < channels; ++channel) {
                    const size_t offset = (row * channels + channel) * kLanes + v * kF64Lanes;
                    const F64s channel_gap =
                        load<F64s>(batch.series + offset) - batch.query[channel * length + column];
                    cost += channel_gap * channel_gap;
                }
                left[v] = cost + minimum(minimum(above, above_left[v]), left[v]);
                store(cell, left[v]);
                above_left[v] = above;
                cheapest[v] = minimum(cheapest[v], left[v]);
            }
        }
        if (row % kRowsPerCheck != kRowsPerCheck - 1) {
            continue;
        }
        if (!any_may_finish(batch, row, cheapest)) {
            for (size_t lane = 0; lane < kLanes; ++lane) {
                out[lane] = kInfinity;
            }
            return;
        }
        if (row % kRowsPerPoll == kRowsPerPoll - 1) {
            batch.poll(batch.poll_argument);
        }
    }
    std::memcpy(out, batch.cells + length * kLanes, kLanes * sizeof *out);
}

void dtw_distances(const DtwBatch& batch, double* out) {
    if (batch.channels > 1) {
        fill_cost_matrix<true>(batch, out);
    } else {
        fill_cost_matrix<false>(batch, out);
    }
}

}  // namespace
}  // namespace coconut
