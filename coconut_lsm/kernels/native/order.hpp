// A column, with the order that sorts each section of it: what finds rows by id, time or label.
#pragma once

#include <algorithm>
#include <utility>

#include "pages.hpp"

namespace coconut {

struct Order : Pages {
    // The first place in the section at `base` whose value does not satisfy `before`.
    template <class Before>
    size_t first_not(size_t base, Before before) const {
        size_t low = base, high = std::min(rows, base + section);
        while (low < high) {
            const size_t middle = (low + high) / 2;
            if (before(value(row_at(base, middle)))) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        return low;
    }

    int64_t row_of(int64_t wanted) const {
        for (size_t base = 0; base < rows; base += section) {
            const size_t place = first_not(base, [&](int64_t found) { return found < wanted; });
            if (place == std::min(rows, base + section)) {
                continue;
            }
            if (const size_t row = row_at(base, place); value(row) == wanted) {
                return row;
            }
        }
        return -1;
    }

    size_t row_at(size_t base, size_t place) const {
        const size_t within = *checked(order + place);
        if (within >= std::min(section, rows - base)) {
            throw Damage{this, -1};
        }
        return base + within;
    }
    int64_t value(size_t row) const { return *checked(values + row * stride); }

    const int64_t* values;
    const uint32_t* order;
    size_t rows, stride, section;
};

}  // namespace coconut
