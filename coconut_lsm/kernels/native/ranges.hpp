// Sets of ids or of places, as half-open ranges in ascending order that do not overlap.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

namespace coconut {

struct IdRange {
    int64_t begin, end;
};
using Ranges = std::vector<IdRange>;

// From ranges in any order, which may be empty, touch or overlap.
inline Ranges united(Ranges ranges) {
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

inline Ranges intersected(const Ranges& a, const Ranges& b) {
    Ranges out;
    for (size_t i = 0, j = 0; i < a.size() && j < b.size(); ++(a[i].end < b[j].end ? i : j)) {
        if (const IdRange both{std::max(a[i].begin, b[j].begin), std::min(a[i].end, b[j].end)};
            both.begin < both.end) {
            out.push_back(both);
        }
    }
    return out;
}

inline Ranges without(const Ranges& a, const Ranges& b) {
    Ranges rest{{INT64_MIN, INT64_MAX}};
    for (const IdRange range : b) {
        rest.back().end = range.begin, rest.push_back({range.end, INT64_MAX});
    }
    return intersected(a, rest);
}

}  // namespace coconut
