// A secondary index finds the rows of a run by their id, time, sequence number or label.
#pragma once

#include <algorithm>
#include <utility>

#include "pages.hpp"

namespace coconut {

// The rows are divided into sections of `section_rows`, and each section is sorted by itself. For
// each section, `permutation` lists its rows in order of value, counted from the section's start.
struct SecondaryIndex : Pages {
    // Bisects the section that starts at row `base`. Returns the first position in the permutation
    // whose value does not satisfy `is_before`, or else the end of the section.
    template <class IsBefore>
    size_t partition_point(size_t base, IsBefore is_before) const {
        size_t low = base;
        size_t high = std::min(rows, base + section_rows);
        while (low < high) {
            const size_t middle = (low + high) / 2;
            if (is_before(value_of(row_at(base, middle)))) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        return low;
    }

    // Returns the first row in the permutation that has the value, or -1 if none has it.
    int64_t row_of(int64_t wanted) const {
        for (size_t base = 0; base < rows; base += section_rows) {
            const size_t position =
                partition_point(base, [&](int64_t value) { return value < wanted; });
            if (position == std::min(rows, base + section_rows)) {
                continue;
            }
            const size_t row = row_at(base, position);
            if (value_of(row) == wanted) {
                return row;
            }
        }
        return -1;
    }

    size_t row_at(size_t base, size_t position) const {
        const size_t row_in_section = *checked(permutation + position);
        if (row_in_section >= std::min(section_rows, rows - base)) {
            throw Damage{this};
        }
        return base + row_in_section;
    }

    int64_t value_of(size_t row) const { return *checked(values + row * stride); }

    const int64_t* values;
    const uint32_t* permutation;
    size_t rows;
    size_t stride;  // The distance from one row's value to the next one's, in int64 words.
    size_t section_rows;
};

}  // namespace coconut
