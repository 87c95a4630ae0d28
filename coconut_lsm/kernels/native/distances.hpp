// Exact distances from rows to queries. DTW's are worked out several rows at a time.
#pragma once

#include <cmath>

#include "pool.hpp"
#include "query.hpp"

namespace coconut {

// Each row has a `Tag`, which comes back in found(tag, distance, whether either has a flat
// channel). A row that is left out, or that is beyond the query's limit, may not come back.
template <class Tag>
class Distances {
public:
    Distances(const Shape& shape, CallThreads& call)
        : shape_(shape), call_(call), row_(shape.padded()) {}

    double* row() { return row_.data(); }  // the caller fills it before `measure`

    template <class Found>
    void measure(const Query& query, const Tag& tag, Found found) {
        double* row = row_.data();
        if (query.skip_flat && has_flat_channel()) {
            return;
        }
        Moments moments;
        const Channels flat = shape_.normalize ? shape_.standardize(row, moments) : Channels();
        if (const Channels either = flat | query.flat;
            either.any() && (!query.band || either.count() == shape_.channels)) {
            // Against a flat channel all others tie, and rounding must not decide their order.
            for (size_t c = 0; c < shape_.channels; ++c) {
                if (either[c]) {
                    std::copy_n(&query.values[c * shape_.length], shape_.length,
                                row + c * shape_.length);
                }
            }
            const double tied = double((flat ^ query.flat).count() * shape_.length);
            return found(tag, std::sqrt(square_distance(query) + tied), true);
        }
        if (!query.band) {
            return found(tag, std::sqrt(square_distance(query)), false);
        }

        if (std::sqrt(shape_.loops.squared_lb_keogh(row, query.low.data(), query.high.data(),
                                                    shape_.points)) > query.worth_reading()) {
            return;
        }
        if (warping_ != &query) {
            finish(found);
        }
        shape_.channels > 1 ? add_lane<true>(query) : add_lane<false>(query);
        tags_.push_back(tag);
        if (tags_.size() == kLanes) {
            finish(found);
        }
    }

    template <class Found>
    void finish(Found found) {
        if (tags_.empty()) {
            return;
        }
        const size_t length = shape_.length;
        for (size_t i = 0; i < length;
             ++i) {  // an empty lane must not keep the others from giving up
            for (size_t lane = tags_.size(); lane < kLanes; ++lane) {
                ahead_[i * kLanes + lane] = __builtin_inf();
            }
        }
        cells_.resize((length + 1) * kLanes);
        const double limit = warping_->best.limit();
        double squares[kLanes];
        shape_.loops.dtw_distances(
            {warping_->values.data(), lanes_.data(), ahead_.data(), cells_.data(), length,
             shape_.channels, warping_->band, limit * limit,
             [](void* call) { static_cast<CallThreads*>(call)->poll(); }, &call_},
            squares);
        for (size_t lane = 0; lane < tags_.size(); ++lane) {
            found(tags_[lane], std::sqrt(squares[lane]), false);
        }
        tags_.clear();
    }

private:
    double square_distance(const Query& query) const {
        return shape_.loops.squared_distance(row_.data(), query.values.data(), shape_.points);
    }

    bool has_flat_channel() const {
        for (const double* at = row_.data(); at < row_.data() + shape_.points;
             at += shape_.length) {
            if (std::all_of(at, at + shape_.length, [&](double value) { return value == *at; })) {
                return true;
            }
        }
        return false;
    }

    template <bool kSeveral>
    void add_lane(const Query& query) {
        const size_t length = shape_.length, channels = kSeveral ? shape_.channels : 1,
                     lane = tags_.size();
        warping_ = &query;
        lanes_.resize(shape_.points * kLanes), ahead_.resize(length * kLanes);
        double ahead = 0;
        for (size_t i = length; i--;) {
            ahead_[i * kLanes + lane] = ahead;
            for (size_t c = 0, at = i; c < channels; ++c, at += length) {
                const double value = lanes_[(i * channels + c) * kLanes + lane] = row_[at];
                const double gap = value - std::min(std::max(value, query.low[at]), query.high[at]);
                ahead += gap * gap;
            }
        }
    }

    const Shape& shape_;
    CallThreads& call_;
    const Query* warping_ = nullptr;
    std::vector<Tag> tags_;
    std::vector<double> row_, lanes_, ahead_, cells_;
};

}  // namespace coconut
