// The join: the nearest neighbours of many windows at once, from all their pairs.
#pragma once

#include "join_loops.hpp"
#include "pool.hpp"
#include "samples.hpp"

namespace coconut {

// The distance of two rows that are ready to compare, with the bits that a search gives.
// `scratch` has room for a padded row.
double pair_distance(const Shape& shape, const double* a, Channels flat_a, const double* b,
                     Channels flat_b, double* scratch);

// Normalises a padded row, if the shape does, and says which channels became zeros.
Channels ready_to_compare(const Shape& shape, double* row);

// kernels/reference/join.py documents the fields.
struct JoinRequest {
    struct Places {
        size_t begin, end;
    };

    const Samples& samples;
    const int64_t* ids;
    Places rows, columns;
    int64_t exclusion;
    size_t k;
    double* distances;
    int64_t* neighbors;
};

void join(const Shape& shape, const JoinLoops& loops, const JoinRequest& request,
          CallThreads& call);

}  // namespace coconut
