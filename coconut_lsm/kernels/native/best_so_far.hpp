// The best-so-far of one query: its k nearest hits until now, shared by every run and thread.
//
// A search prunes with limit(), a distance that only ever falls. It starts at the query's radius,
// and three kinds of evidence lower it:
//
//   - k hits, whose exact distances are known (`offer`);
//   - k upper bounds from sketches, before any series has been read (`add_upper_bound`);
//   - in recordings, enough hits that lie far apart (`Separation`).
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <map>
#include <mutex>
#include <set>
#include <vector>

#include "hit_sort.hpp"

namespace coconut {

// A search of recordings wants `count` matches that do not overlap. Neighbouring windows are near
// copies of each other, so the nearest few windows say little about how far the last match is.
//
// The best-so-far therefore also tracks `count` hits whose ids are more than `gap` apart. The gap
// is twice the exclusion zone, so no match can exclude two of these hits. The last match is then no
// farther than the farthest of them. A `count` of zero turns the tracking off.
struct Separation {
    size_t count = 0;
    int64_t gap = 0;
};

// Any thread may call these methods at any time, except where a comment says otherwise.
class BestSoFar {
public:
    BestSoFar(size_t k, double radius, Separation separation)
        : k_(k), radius_(radius), separation_(separation) {
        lower_limit_to(radius);
        if (k <= kMaxReservedHits) {
            hits_.reserve(k);
            upper_bounds_.reserve(k);
        }
    }

    // No row farther than this can be in the answer. It is rounded up, so a tie is never pruned.
    double limit() const { return limit_.load(std::memory_order_relaxed); }

    // The number of hits, and whether it is k. These take no lock, so no other thread may be
    // offering hits.
    size_t size() const { return hits_.size(); }
    bool full() const { return hits_.size() == k_; }

    // Records that some row lies within `distance`. Call this at most once for each row.
    void add_upper_bound(double distance) {
        if (!(distance < limit())) {
            return;
        }
        std::lock_guard<std::mutex> lock(mutex_);
        if (keep_k_least(upper_bounds_, distance)) {
            lower_limit_to(upper_bounds_.front());
        }
    }

    // Whether the hit would be among the k nearest so far.
    bool would_keep(const Hit& hit) {
        if (!(hit.distance <= limit())) {
            return false;
        }
        std::lock_guard<std::mutex> lock(mutex_);
        return !full() || hit < hits_.front();
    }

    // Keeps the hit if it is among the k nearest so far. Call this at most once for each row.
    void offer(const Hit& hit) {
        if (!(hit.distance <= radius_)) {
            return;
        }
        std::lock_guard<std::mutex> lock(mutex_);
        if (keep_k_least(hits_, hit)) {
            lower_limit_to(hits_.front().distance);
        }
        if (separation_.count) {
            track_separated(hit.id, hit.distance);
        }
    }

    // Records the exact distance of a window, only to lower the limit. The scan uses this in place
    // of `offer`, since it keeps its own hits. Call this at most once for each window.
    void add_scanned_window(int64_t id, double distance) {
        if (!separation_.count || !(distance <= radius_) || !(distance < limit())) {
            return;
        }
        std::lock_guard<std::mutex> lock(mutex_);
        track_separated(id, distance);
    }

    // Hands over the hits, nearest first. Every thread must have finished with the query.
    SortedHits take_hits() { return SortedHits(std::move(hits_), k_, limit()); }

private:
    static constexpr size_t kMaxReservedHits = 64;  // A larger k may be far more than are found.

    // Offers an item to a max-heap of the k least items. Returns true if the heap changed and is
    // full, in which case its front is the new kth least item.
    template <class T>
    bool keep_k_least(std::vector<T>& heap, const T& item) {
        if (heap.size() < k_) {
            // The items need no order until there are k, which a radius search never reaches.
            heap.push_back(item);
            if (heap.size() == k_) {
                std::make_heap(heap.begin(), heap.end());
            }
            return heap.size() == k_;
        }
        if (!(item < heap.front())) {
            return false;
        }
        std::pop_heap(heap.begin(), heap.end());
        heap.back() = item;
        std::push_heap(heap.begin(), heap.end());
        return true;
    }

    // Offers a hit to the set of separated hits. A hit that is too close to one member replaces it
    // if it is nearer to the query. A hit that is too close to two members is ignored.
    void track_separated(int64_t id, double distance) {
        // The range is clamped, since an id comes from a file and may have any value.
        const int64_t first_close = std::max(id, INT64_MIN + separation_.gap) - separation_.gap;
        const int64_t last_close = std::min(id, INT64_MAX - separation_.gap) + separation_.gap;
        const auto is_close = [&](auto member) {
            return member != separated_by_id_.end() && member->first <= last_close;
        };
        const auto rival = separated_by_id_.lower_bound(first_close);
        if (is_close(rival)) {
            if (is_close(std::next(rival)) || rival->second <= distance) {
                return;
            }
            separated_by_distance_.erase({rival->second, rival->first});
            separated_by_id_.erase(rival);
        }
        separated_by_id_.emplace(id, distance);
        separated_by_distance_.emplace(distance, id);
        if (separated_by_distance_.size() > separation_.count) {
            const auto farthest = std::prev(separated_by_distance_.end());
            separated_by_id_.erase(farthest->second);
            separated_by_distance_.erase(farthest);
        }
        if (separated_by_distance_.size() == separation_.count) {
            lower_limit_to(separated_by_distance_.rbegin()->first);
        }
    }

    void lower_limit_to(double distance) {
        limit_ = std::min(limit(), distance * (1 + 1e-9) + 1e-150);
    }

    // Every thread reads the limit all the time, so it has a cache line to itself.
    alignas(64) std::atomic<double> limit_{__builtin_inf()};
    alignas(64) std::mutex mutex_;  // Guards the containers below, and every write of the limit.
    const size_t k_;
    const double radius_;
    const Separation separation_;
    std::vector<Hit> hits_;             // At most k hits, and a max-heap once there are k.
    std::vector<double> upper_bounds_;  // The k least upper bounds, in the same form.
    // These two hold the same separated hits, in two orders.
    std::map<int64_t, double> separated_by_id_;
    std::set<std::pair<double, int64_t>> separated_by_distance_;
};

}  // namespace coconut
