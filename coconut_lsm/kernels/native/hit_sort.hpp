// The order of hits, and a sort that is fast for very many of them.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

namespace coconut {

// A row and its exact distance to the query. Hits are ordered by distance, and then by id.
struct Hit {
    double distance;
    int64_t id;
    size_t source;  // The position of the row's run among the sources of the search.
    size_t row;
    bool flat;  // Whether the row or the query has a flat channel.

    bool operator<(const Hit& other) const {
        return distance != other.distance ? distance < other.distance : id < other.id;
    }
};

// Returns the k least of the hits whose distance is at most `limit`, in order.
std::vector<Hit> nearest_hits(const Hit* hits, size_t count, size_t k, double limit);

}  // namespace coconut
