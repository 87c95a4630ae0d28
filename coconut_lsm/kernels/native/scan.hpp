// The scan finds the best matches of a query of any length among the windows of recordings. It uses
// no index, only the samples. docs/design/search.md explains its four steps:
//
//   1. Plan      Find the windows that exist, from extents and tiles alone.     scan_plan.cpp
//   2. Bound     Compute a lower bound for every window, in float32.            scanner.cpp
//   3. Measure   Among neighbouring windows, measure the most promising one.    scanner.cpp
//   4. Choose    Pick the matches in order of distance, so that none overlap.   scan.cpp
#pragma once

#include "best_so_far.hpp"
#include "pool.hpp"
#include "ranges.hpp"
#include "samples.hpp"
#include "scan_loops.hpp"

namespace coconut {

// The options of ScanRequest in kernels/requests.py, which documents them.
struct ScanRequest {
    const double* queries;  // [query][point]
    const double* radii;    // [query]
    size_t query_count;
    size_t k;
    size_t band;
    int64_t stride;
    int64_t exclusion;
    bool skip_flat;
    std::vector<size_t> channels;  // For each channel of the query, the stored channel.
    Ranges starts;                 // The ids at which a window may start.
    Samples samples;
};

struct ScanAnswer {
    std::vector<std::vector<Hit>> matches;  // For each query, nearest first.
    size_t samples_scanned = 0;
    size_t windows_passed = 0;
    size_t windows_read = 0;
};

// What is known about the windows without reading a sample. A window is identified by the id of its
// first sample. Windows that are known to touch a gap are in neither set.
struct ScanPlan {
    ScanPlan(const ScanRequest& request, int64_t length);

    Ranges varied;  // The windows that need a bound.
    Ranges tied;    // Within each of these ranges, the windows are flat and equal.
};

ScanAnswer scan(const Shape& shape, const ScanLoops& loops, const ScanRequest& request,
                CallThreads& threads);

}  // namespace coconut
