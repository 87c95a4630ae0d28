// The join finds the nearest neighbours of many windows at once, by bounding all their pairs.
// docs/design/mining.md explains the method.
#pragma once

#include "join_loops.hpp"
#include "pool.hpp"
#include "samples.hpp"

namespace coconut {

// Normalises a padded row in place, if the index normalises. Returns the channels that were flat,
// and have become zeros.
Channels normalize_if_needed(const Shape& shape, double* row);

// Returns the distance between two rows that have been through normalize_if_needed. It equals the
// distance that a search gives, to the last bit. `scratch` must have room for a padded row.
double pair_distance(const Shape& shape, const double* a, Channels flat_a, const double* b,
                     Channels flat_b, double* scratch);

// JoinRequest in kernels/requests.py documents the fields.
struct JoinRequest {
    struct Positions {
        size_t begin, end;
    };

    const Samples& samples;
    const int64_t* ids;
    Positions rows, columns;
    int64_t exclusion;
    size_t k;
    double* distances;   // [window][k]
    int64_t* neighbors;  // [window][k]
};

void join(const Shape& shape, const JoinLoops& loops, const JoinRequest& request,
          CallThreads& threads);

}  // namespace coconut
