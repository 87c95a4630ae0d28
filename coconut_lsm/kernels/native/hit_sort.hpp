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

// The answer to one query, nearest first.
class SortedHits {
public:
    SortedHits() = default;
    // Keeps the k least of the hits whose distance is at most `limit`.
    SortedHits(std::vector<Hit> hits, size_t k, double limit);

    size_t size() const { return order_.empty() ? hits_.size() : order_.size(); }
    const Hit& operator[](size_t rank) const { return hits_[order_.empty() ? rank : order_[rank]]; }

private:
    void find_order(size_t k, double limit);

    std::vector<Hit> hits_;
    // Many hits are not moved, and this holds their positions. If it is empty, `hits_` is in order.
    std::vector<uint64_t> order_;
};

}  // namespace coconut
