// The best-so-far of one query, shared by every run and thread.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <map>
#include <mutex>
#include <set>
#include <vector>

namespace coconut {

struct Hit {
    double distance;
    int64_t id;
    size_t source, row;
    bool flat;  // it, or the query, has a flat channel

    bool operator<(const Hit& other) const {
        return distance != other.distance ? distance < other.distance : id < other.id;
    }
};

// Recordings want `count` matches that do not overlap. Once that many hits lie more than `gap`
// ids apart, nothing beyond the worst of them is needed, however many neighbours each has.
struct Separation {
    size_t count = 0;
    int64_t gap = 0;
};

class BestSoFar {
public:
    BestSoFar(size_t k, double radius, Separation separation)
        : k_(k), radius_(radius), separation_(separation) {
        tighten(radius);
    }

    // No row farther than this is wanted. It is rounded outward, so a tie is never pruned.
    double limit() const { return limit_.load(std::memory_order_relaxed); }
    bool full() const { return hits_.size() == k_; }

    // A row, not promised before, is known to lie within `distance`.
    void promise(double distance) {
        if (!(distance < limit())) {
            return;
        }
        std::lock_guard<std::mutex> hold(mutex_);
        if (keep(promises_, distance)) {
            tighten(promises_.front());
        }
    }

    // Whether the hit would be among the k nearest so far.
    bool wants(const Hit& hit) {
        if (!(hit.distance <= limit())) {
            return false;
        }
        std::lock_guard<std::mutex> hold(mutex_);
        return !full() || hit < hits_.front();
    }

    void offer(const Hit& hit) {
        if (!(hit.distance <= radius_)) {
            return;
        }
        std::lock_guard<std::mutex> hold(mutex_);
        if (keep(hits_, hit)) {
            tighten(hits_.front().distance);
        }
        if (separation_.count) {
            separate(hit);
        }
    }

    // For a scan, which keeps its own hits: a window, not noted before, lies at this distance.
    void note(int64_t id, double distance) {
        if (!separation_.count || !(distance <= radius_) || !(distance < limit())) {
            return;
        }
        std::lock_guard<std::mutex> hold(mutex_);
        separate({distance, id, 0, 0, false});
    }

    std::vector<Hit> finish() {
        std::sort(hits_.begin(), hits_.end());
        while (!hits_.empty() && hits_.back().distance > limit()) {
            hits_.pop_back();
        }
        return std::move(hits_);
    }

private:
    template <class T>
    bool keep(std::vector<T>& heap, const T& item) {
        if (heap.size() == k_) {
            if (!(item < heap.front())) {
                return false;
            }
            std::pop_heap(heap.begin(), heap.end());
            heap.pop_back();
        }
        heap.push_back(item);
        std::push_heap(heap.begin(), heap.end());
        return heap.size() == k_;
    }

    void separate(const Hit& hit) {
        // Clamped, since an id comes from a file and may be anything.
        auto near =
            apart_.lower_bound(std::max(hit.id, INT64_MIN + separation_.gap) - separation_.gap);
        const int64_t last = std::min(hit.id, INT64_MAX - separation_.gap) + separation_.gap;
        const auto close = [&](auto at) { return at != apart_.end() && at->first <= last; };
        if (close(near)) {
            if (close(std::next(near)) || near->second <= hit.distance) {
                return;
            }
            ranked_.erase({near->second, near->first});
            apart_.erase(near);
        }
        apart_.emplace(hit.id, hit.distance);
        ranked_.emplace(hit.distance, hit.id);
        if (ranked_.size() > separation_.count) {
            apart_.erase(ranked_.rbegin()->second);
            ranked_.erase(std::prev(ranked_.end()));
        }
        if (ranked_.size() == separation_.count) {
            tighten(ranked_.rbegin()->first);
        }
    }

    void tighten(double distance) { limit_ = std::min(limit(), distance * (1 + 1e-9) + 1e-150); }

    alignas(64) std::atomic<double> limit_{__builtin_inf()};
    alignas(64) std::mutex mutex_;
    const size_t k_;
    const double radius_;
    const Separation separation_;
    std::vector<Hit> hits_;
    std::vector<double> promises_;
    std::map<int64_t, double> apart_;
    std::set<std::pair<double, int64_t>> ranked_;
};

}  // namespace coconut
