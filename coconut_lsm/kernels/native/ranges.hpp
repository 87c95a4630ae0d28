// Sets of ids or of positions. A set is a list of half-open ranges that ascend and do not overlap.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

namespace coconut {

struct IdRange {
    int64_t begin, end;
};
using Ranges = std::vector<IdRange>;

// Makes a set from ranges in any order, which may be empty, touch or overlap.
inline Ranges union_of(Ranges ranges) {
    std::sort(ranges.begin(), ranges.end(), [](IdRange a, IdRange b) { return a.begin < b.begin; });
    Ranges out;
    for (const IdRange range : ranges) {
        if (range.begin >= range.end) {
            continue;
        }
        if (!out.empty() && range.begin <= out.back().end) {
            out.back().end = std::max(out.back().end, range.end);
        } else {
            out.push_back(range);
        }
    }
    return out;
}

inline Ranges intersection(const Ranges& a, const Ranges& b) {
    Ranges out;
    for (size_t i = 0, j = 0; i < a.size() && j < b.size();) {
        const IdRange shared{std::max(a[i].begin, b[j].begin), std::min(a[i].end, b[j].end)};
        if (shared.begin < shared.end) {
            out.push_back(shared);
        }
        if (a[i].end < b[j].end) {
            ++i;
        } else {
            ++j;
        }
    }
    return out;
}

// Returns the members of `a` that are not in `b`.
inline Ranges difference(const Ranges& a, const Ranges& b) {
    Ranges outside_b{{INT64_MIN, INT64_MAX}};
    for (const IdRange range : b) {
        outside_b.back().end = range.begin;
        outside_b.push_back({range.end, INT64_MAX});
    }
    return intersection(a, outside_b);
}

}  // namespace coconut
