// One thread's share of a scan: it bounds windows, and keeps those that may be matches.
#pragma once

#include <optional>
#include <vector>

#include "distances.hpp"
#include "scan.hpp"
#include "scan_setup.hpp"

namespace coconut {

constexpr size_t kEveryMatch = size_t(1) << 32;  // A k of at least this asks for every match.

// A window that may be a match, or several equal windows that lie one stride apart.
struct ScanCandidate {
    double distance;  // Exact if `measured`, and otherwise a lower bound.
    int64_t id;       // The first of the windows.
    int64_t count;
    bool measured;
    bool flat;

    bool operator<(const ScanCandidate& other) const {
        return distance != other.distance ? distance < other.distance : id < other.id;
    }
    bool operator>(const ScanCandidate& other) const { return other < *this; }
};

class Scanner {
public:
    Scanner(const Shape& shape, const ScanLoops& loops, const ScanRequest& request,
            const FftPlan& fft, CallThreads& threads)
        : shape_(shape),
          loops_(loops),
          request_(request),
          fft_(fft),
          threads_(threads),
          distances_(shape, threads) {}

    // Bounds the windows of up to kStretches stretches, and adds those that pass to `candidates`.
    void scan(Query& query, const QueryPatterns& patterns, const IdRange* stretches, size_t count);

    // Adds a range of equal windows as one candidate, for which only the first is measured.
    void add_tied(Query& query, IdRange range);

    // Replaces a candidate's bound with its exact distance. Returns false if it cannot be a match.
    bool measure(Query& query, ScanCandidate& candidate);

    // Returns the workspace to the current thread. Call this on the thread that called `scan`.
    void release_workspace() { workspace_.reset(); }

    std::vector<ScanCandidate> candidates;
    size_t samples_scanned = 0;
    size_t windows_passed = 0;
    size_t windows_read = 0;

private:
    size_t windows_per_stretch() const { return fft_.size - shape_.length + 1; }
    // A window whose bound is NaN passes no comparison, and is never picked.
    void hide_window(int64_t window, size_t lane) { bounds_[window].at[lane] = __builtin_nanf(""); }

    void load_channel(size_t lane, IdRange stretch, size_t channel, float* out, Scaling& scaling);
    void hide_unwanted_windows(size_t lane, const IdRange* stretch);
    void collect_candidates(Query& query, const IdRange* stretches);
    void start_measuring(Query& query, ScanCandidate& candidate);
    void measure_from(size_t first, Query& query);
    void prune_candidates(Query& query);
    void drop_beyond_limit(const Query& query);

    const Shape& shape_;
    const ScanLoops& loops_;
    const ScanRequest& request_;
    const FftPlan& fft_;
    CallThreads& threads_;
    Distances<ScanCandidate*> distances_;
    std::vector<double> values_;  // One channel of one stretch.
    std::optional<Workspace> workspace_;
    Lanes* bounds_ = nullptr;  // [window][lane]: squared lower bounds, in the workspace.
    // For each lane, the windows that cannot match, and those that are flat in every channel. Both
    // are counted from the start of the lane's stretch.
    Ranges left_out_[kStretches], tied_[kStretches];
    size_t prune_at_ = 0;  // The number of candidates at which they are next pruned.
};

}  // namespace coconut
