// The join's inner loops, as a table of functions that a SIMD backend fills.
//
// The join compares every window of one stretch, the rows, with every window of another, the
// columns. A band is kBand neighbouring diagonals of that table of pairs:
//
//              column ->
//     row 0    0 1 2 3 . . .      lane i of the band is at column row + diagonal + i
//     row 1    . 0 1 2 3 . .
//     row 2    . . 0 1 2 3 .
//
// A step down a diagonal, into row i and column j, changes the covariance of the two windows by
// rise[i] * swing[j] + rise[j] * swing[i].
#pragma once

#include <cstddef>
#include <cstdint>

namespace coconut {

constexpr ptrdiff_t kBand = 32;

// What the loops know about each window of one stretch. Each array may be read from kBand before
// the first window to kBand past the last.
//
// Apart from the gap between their means, the squared distance between two windows is the sum of
// their weights, less twice each channel's covariance times both of their scales.
struct WindowTerms {
    // These four are [channel][window].
    const double* rise;   // half of the sample that enters the window less the one that leaves
    const double* swing;  // the sum of those two samples, each less the mean of its own window
    const double* scale;  // 1 / deviation, or 0 if flat; always 1 if windows are not normalised
    const double* mean;
    ptrdiff_t pitch;  // the number of items from one channel to the next

    const double* weight;  // infinite for a window that takes no part in the join
    const double* spread;  // 1 / scale of the first channel, or 0 where that scale is 0
    const double* limit;   // the squared distance below which the window wants a neighbour

    // These three hold the extreme of the kBand windows that start at each one.
    const double* least_weight;
    const double* least_spread;
    const double* most_limit;
};

// The offset between two stretches in one channel, which matters if windows are not normalised.
struct ChannelOffset {
    double apart;  // the centre of the rows less the centre of the columns
    double error;  // the most that a gap between two means may be off by
};

// One band of the table, as it moves down the rows.
struct Band {
    const WindowTerms* rows;
    const WindowTerms* columns;
    size_t channels;
    const ChannelOffset* offsets;  // [channel], or null if windows are normalised
    double offset_weight;          // the factor for a squared gap between two means
    ptrdiff_t diagonal;
    double* covariances;  // [channel][lane]: never below the true covariances
    double* floors;       // [row]: with one channel, no covariance below this can pass
    double lower[kBand];  // lower bounds on the squared distances in the last row that passed
    uint32_t passed;      // a bit for each lane that passed in that row
};

struct JoinLoops {
    // Returns the sum of (a[i] - mean_a) * (b[i] - mean_b).
    double (*covariance)(const double* a, double mean_a, const double* b, double mean_b,
                         size_t length);
    // Computes `band.floors` from `row` to `end`. It writes whole vectors, and so may pass `end`.
    void (*set_floors)(Band& band, ptrdiff_t row, ptrdiff_t end);
    // Steps the band into each row in turn, starting with `row`. It returns the first row in which
    // a pair is below the limit of either of its windows, or `end` if there is none.
    ptrdiff_t (*next_passing_row)(Band& band, ptrdiff_t row, ptrdiff_t end);
};

}  // namespace coconut
