// The fan-out: which blocks of which runs each query visits, in what order, on which thread.
#pragma once

#include <vector>

#include "cascade.hpp"

namespace coconut {

struct Request {
    const double *queries, *radii;
    size_t count, k;
    size_t band;    // of DTW, in points; 0 is Euclidean
    size_t leaves;  // a run, for an approximate answer; 0 is exact
    double epsilon;
    Separation separation;
    bool skip_flat;
    double budget;  // nanoseconds of work, after which the search throws GaveUp
    const uint64_t* key_table;
    Samples samples;
};

struct Answer {
    std::vector<std::vector<Hit>> hits;  // for each query, nearest first
    Counts counts;
};

Answer search(const Shape& shape, const std::vector<FilteredRun>& sources, const Request& request,
              CallThreads& call);

}  // namespace coconut
