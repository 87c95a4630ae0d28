#include "hit_sort.hpp"

#include <algorithm>

#include "radix_sort.hpp"

namespace coconut {

SortedHits::SortedHits(std::vector<Hit> hits, size_t k, double limit) : hits_(std::move(hits)) {
    constexpr size_t kMinHitsForRadixSort = 1024;
    if (hits_.size() < kMinHitsForRadixSort) {
        std::sort(hits_.begin(), hits_.end());
        while (!hits_.empty() && (hits_.size() > k || hits_.back().distance > limit)) {
            hits_.pop_back();
        }
        return;
    }
    find_order(k, limit);
    // If most hits were dropped, the rest are copied into a smaller vector, to free memory.
    if (order_.size() < hits_.size() / 2) {
        std::vector<Hit> kept;
        kept.reserve(order_.size());
        for (uint64_t position : order_) {
            kept.push_back(hits_[position]);
        }
        hits_ = std::move(kept);
        order_ = std::vector<uint64_t>();
    }
}

// Hits are large, and comparing them mispredicts branches. Each therefore gets an entry that holds
// its rounded distance above its position. A radix sort orders the entries, and only hits with
// equal rounded distances are compared.
void SortedHits::find_order(size_t k, double limit) {
    constexpr double kGreatestKey = UINT64_MAX >> kPayloadBits;
    double greatest = 0;
    for (const Hit& hit : hits_) {
        greatest = std::max(greatest, hit.distance);
    }
    const double keys_per_distance = kGreatestKey / std::clamp(greatest, 1e-290, 1e290);
    order_.reserve(hits_.size());
    for (size_t i = 0; i < hits_.size(); ++i) {
        if (hits_[i].distance <= limit) {
            const auto key = int64_t(std::min(kGreatestKey, hits_[i].distance * keys_per_distance));
            order_.push_back(uint64_t(key) << kPayloadBits | i);
        }
    }
    sort_by_key(order_.data(), order_.size());

    const size_t wanted = std::min(k, order_.size());
    for (size_t begin = 0, end = 0; begin < wanted; begin = end) {
        const uint64_t key = order_[begin] >> kPayloadBits;
        for (; end < order_.size() && order_[end] >> kPayloadBits == key; ++end) {
            order_[end] &= kPayloadMask;
        }
        if (end - begin > 1) {
            std::sort(order_.begin() + begin, order_.begin() + end,
                      [&](uint64_t a, uint64_t b) { return hits_[a] < hits_[b]; });
        }
    }
    order_.resize(wanted);
}

}  // namespace coconut
