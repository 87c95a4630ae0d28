// Exact distances between rows and queries, in float64.
#pragma once

#include <cmath>

#include "aligned.hpp"
#include "pool.hpp"
#include "query.hpp"

namespace coconut {

// To measure a row, write it to row(), and call `measure` with a tag that identifies it. The result
// arrives through the callback found(tag, distance, flat), where `flat` tells whether the row or
// the query has a flat channel.
//
// A Euclidean distance arrives at once. DTW is computed for kLanes rows together, one in each SIMD
// lane, so its result arrives during a later call of `measure` or `flush`. No result arrives for a
// row that skip_flat leaves out, and none may arrive for a row beyond the query's limit.
template <class Tag>
class Distances {
public:
    Distances(const Shape& shape, CallThreads& threads)
        : shape_(shape), threads_(threads), row_(shape.padded()) {}

    double* row() { return row_.data(); }

    template <class Found>
    void measure(const Query& query, const Tag& tag, Found found) {
        if (!query.skip_flat || !has_flat_channel()) {
            measure_standardized(query, standardize(), tag, found);
        }
    }

    bool has_flat_channel() const {
        const double* const end = row_.data() + shape_.points;
        for (const double* channel = row_.data(); channel < end; channel += shape_.length) {
            const auto equals_first = [&](double value) { return value == channel[0]; };
            if (std::all_of(channel, channel + shape_.length, equals_first)) {
                return true;
            }
        }
        return false;
    }

    // Normalises the row if the index normalises, and returns the channels that became zeros.
    Channels standardize() {
        Moments moments;
        return shape_.normalize ? shape_.standardize(row_.data(), moments) : Channels();
    }

    // Measures a row for which `standardize` has returned `flat`. This overwrites the channels that
    // are flat in the row or in the query.
    template <class Found>
    void measure_standardized(const Query& query, const Channels& flat, const Tag& tag,
                              Found found) {
        double* row = row_.data();
        const Channels flat_in_either = flat | query.flat;
        // Warping changes nothing if every channel is flat in the row or in the query.
        if (flat_in_either.any() && (!query.band || flat_in_either.count() == shape_.channels)) {
            // All varied channels are at the squared distance `length` from a flat one. Rounding
            // must not break that tie, so such a channel is left out of the sum and added exactly.
            for (size_t c = 0; c < shape_.channels; ++c) {
                if (flat_in_either[c]) {
                    std::copy_n(&query.values[c * shape_.length], shape_.length,
                                row + c * shape_.length);
                }
            }
            const double exact_part = double((flat ^ query.flat).count() * shape_.length);
            found(tag, std::sqrt(squared_distance(query) + exact_part), true);
            return;
        }
        if (!query.band) {
            found(tag, std::sqrt(squared_distance(query)), false);
            return;
        }

        const double lb_keogh = std::sqrt(
            shape_.loops.squared_lb_keogh(row, query.low.data(), query.high.data(), shape_.points));
        if (lb_keogh > query.read_limit()) {
            return;
        }
        if (waiting_query_ != &query) {
            flush(found);
        }
        if (shape_.channels > 1) {
            copy_row_to_lane<true>(query);
        } else {
            copy_row_to_lane<false>(query);
        }
        waiting_tags_.push_back(tag);
        if (waiting_tags_.size() == kLanes) {
            flush(found);
        }
    }

    // Computes the DTW distances of the rows that are waiting.
    template <class Found>
    void flush(Found found) {
        if (waiting_tags_.empty()) {
            return;
        }
        // The loop stops early once every lane is beyond the limit, so empty lanes are put there.
        const size_t length = shape_.length;
        for (size_t i = 0; i < length; ++i) {
            for (size_t lane = waiting_tags_.size(); lane < kLanes; ++lane) {
                remaining_bounds_[i * kLanes + lane] = __builtin_inf();
            }
        }
        cost_cells_.resize((length + 1) * kLanes);
        const double limit = waiting_query_->best.limit();
        const auto poll = [](void* threads) { static_cast<CallThreads*>(threads)->poll(); };
        double squares[kLanes];
        shape_.loops.dtw_distances(
            {waiting_query_->values.data(), lanes_.data(), remaining_bounds_.data(),
             cost_cells_.data(), length, shape_.channels, waiting_query_->band, limit * limit, poll,
             &threads_},
            squares);
        for (size_t lane = 0; lane < waiting_tags_.size(); ++lane) {
            found(waiting_tags_[lane], std::sqrt(squares[lane]), false);
        }
        waiting_tags_.clear();
    }

private:
    double squared_distance(const Query& query) const {
        return shape_.loops.squared_distance(row_.data(), query.values.data(), shape_.points);
    }

    // Copies the row into the first free lane. For each point, it also sums LB_Keogh over the later
    // points, which lets the DTW loop stop sooner.
    template <bool kSeveralChannels>
    void copy_row_to_lane(const Query& query) {
        const size_t length = shape_.length;
        const size_t channels = kSeveralChannels ? shape_.channels : 1;
        const size_t lane = waiting_tags_.size();
        waiting_query_ = &query;
        lanes_.resize(shape_.points * kLanes);
        remaining_bounds_.resize(length * kLanes);
        double remaining = 0;
        for (size_t i = length; i-- > 0;) {
            remaining_bounds_[i * kLanes + lane] = remaining;
            for (size_t c = 0, point = i; c < channels; ++c, point += length) {
                const double value = row()[point];
                lanes_[(i * channels + c) * kLanes + lane] = value;
                const double gap =
                    value - std::min(std::max(value, query.low[point]), query.high[point]);
                remaining += gap * gap;
            }
        }
    }

    const Shape& shape_;
    CallThreads& threads_;
    const Query* waiting_query_ = nullptr;  // All the rows that wait for DTW belong to one query.
    std::vector<Tag> waiting_tags_;
    AlignedArray<double> row_;
    std::vector<double> lanes_;             // [point][channel][lane]
    std::vector<double> remaining_bounds_;  // [point][lane]
    std::vector<double> cost_cells_;        // Scratch for the DTW loop.
};

}  // namespace coconut
