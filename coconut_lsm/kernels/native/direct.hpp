// The direct paths answer the searches that the cascade cannot prune. Each bounds every row, and
// then measures the rows that remain, reading each once for all the queries that want it.
//
//     path            when                                      bounds from
//     large answer    the hits are a large share of the rows    sketches, in direct_large.cpp
//     dense product   the sketches cannot separate the rows     16-bit rows, in direct_dense.cpp
//
// Both take their distances from `Distances`, as the cascade does, so the choice changes no bit.
#pragma once

#include <deque>

#include "search.hpp"

namespace coconut {

// The arguments of `search`.
struct SearchCall {
    const Shape& shape;
    const std::vector<SearchSource>& sources;
    const Request& request;
    CallThreads& threads;

    // Whether this is an exact Euclidean search of series. No other search has a direct path.
    bool allows_direct_paths() const;

    // Returns how many rows the sources have, or list, before the other filters.
    size_t rows() const;
};

// If the queries of a batch will have very many hits, this appends their answers and returns true.
// The queries must have visited their own leaves, and nothing else.
bool try_large_answers(const SearchCall& call, const std::deque<Query>& queries, Answer& answer);

// Whether the cascade should answer the first query alone, to learn early how well it prunes.
bool wants_trial_query(const SearchCall& call);

// `answer` holds the hits of the first queries, for which the cascade did the work `spent`. If the
// dense product would answer the others faster, this appends their answers and returns true.
bool try_dense_product(const SearchCall& call, const Counts& spent, Answer& answer);

}  // namespace coconut
