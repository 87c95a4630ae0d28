// The scan: the best matches of a query of any length among the windows of recordings, with no
// index.
//
//     plan -> bound every window in float32 -> measure the best near each other -> choose matches
#pragma once

#include "best_so_far.hpp"
#include "pool.hpp"
#include "ranges.hpp"
#include "samples.hpp"
#include "scan_loops.hpp"

namespace coconut {

struct ScanRequest {
    const double *queries, *radii;
    size_t count, k, band;
    int64_t stride, exclusion;
    bool skip_flat;
    std::vector<size_t> channels;  // of the samples, one for each of the query's
    Ranges starts;                 // the ids at which a window may begin
    Samples samples;
};

struct ScanAnswer {
    std::vector<std::vector<Hit>> matches;  // for each query, nearest first
    size_t samples_scanned = 0, windows_passed = 0, windows_read = 0;
};

// What can be told of the windows without reading a sample.
struct ScanPlan {
    ScanPlan(const ScanRequest& request, int64_t length);

    Ranges varied;  // the starts of windows that must be bounded
    Ranges tied;    // within each range, the windows are flat and equal
};

ScanAnswer scan(const Shape& shape, const ScanLoops& loops, const ScanRequest& request,
                CallThreads& call);

}  // namespace coconut
