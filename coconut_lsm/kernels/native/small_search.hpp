// A small search has one query, wants few hits, and covers a few thousand rows at most. It takes
// microseconds, so the fan-out saves on the steps whose cost does not depend on the number of rows:
//
//   - It wakes no other thread.
//   - Its seed is the rows with the nearest summaries, and not a whole leaf of every run. That is
//     fewer rows, and they give a best-so-far that is close to the final one.
//   - It prunes with the upper bounds of sketches alone, and reads series only at its end.
#pragma once

#include "search.hpp"

namespace coconut {

bool is_small_search(const Shape& shape, const std::vector<SearchSource>& sources,
                     const Request& request);

// The seed of a small search: a few more than k live rows, whose summaries are nearest to the
// query's. A query may visit a row only once, so the sweeps must leave these rows out.
class SmallSeed {
public:
    void choose_and_visit(Cascade& cascade, const std::vector<SearchSource>& sources,
                          const Query& query, size_t k);

    // These return a bit for each of the seed's rows in a block, and for each block that has any.
    // Both are zero unless a seed has been chosen.
    uint64_t rows(const SearchSource& source, size_t block) const {
        return runs_.empty() ? 0 : runs_[source.index].rows[block];
    }
    uint64_t blocks(const SearchSource& source) const {
        return runs_.empty() ? 0 : runs_[source.index].blocks;
    }

private:
    struct InRun {
        uint64_t blocks;
        uint64_t rows[kBlock];  // A run of a small search has at most this many blocks.
    };
    std::vector<InRun> runs_;
};

}  // namespace coconut
