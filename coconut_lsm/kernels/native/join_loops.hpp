// The join's vector loops. A band is kBand neighbouring diagonals of the table of all pairs:
//
//              column ->
//     row 0    0 1 2 3 . . .      lane l of the band is at column row + diagonal + l
//     row 1    . 0 1 2 3 . .
//     row 2    . . 0 1 2 3 .
//
// A step down a diagonal changes the covariance of two windows by two products.
#pragma once

#include <cstddef>
#include <cstdint>

namespace coconut {

constexpr ptrdiff_t kBand = 32;

// The windows of one stretch. Each array may be read from -kBand to kBand past the last window.
// Without its means, a squared distance is the two weights less twice the scaled covariances.
struct WindowTerms {
    const double *rise,
        *swing;  // [channel][window]: cov += rise[i] * swing[j] + rise[j] * swing[i]
    const double *scale, *mean;  // [channel][window]
    ptrdiff_t pitch;             // from one channel to the next
    const double* weight;        // infinite for a window that takes no part
    const double* spread;        // 1 / scale of the first channel, or 0 if that is 0
    const double* limit;         // a neighbour is wanted only below this squared distance
    // Over the kBand windows from each.
    const double *least_weight, *least_spread, *most_limit;
};

// Where level counts: one channel of a pair of stretches.
struct Levels {
    double apart, error;  // the rows' centre less the columns'; the most that a gap may be off by
};

struct Band {
    const WindowTerms *rows, *columns;
    size_t channels;
    const Levels* levels;  // null if windows are normalised
    double level_weight;   // of a squared gap between means
    ptrdiff_t diagonal;
    double* covariances;  // [channel][lane], never below the true ones
    double* floors;       // [row]: with one channel, no lower covariance can pass
    double lower[kBand];  // the bounds on squared distance in the row that passed
    uint32_t passed;      // a bit a lane
};

struct JoinLoops {
    double (*covariance)(const double* a, double mean_a, const double* b, double mean_b,
                         size_t length);
    void (*set_floors)(Band& band, ptrdiff_t row, ptrdiff_t end);
    // Steps into each row in turn, and returns the first with a lane below a limit, or `end`.
    ptrdiff_t (*descend)(Band& band, ptrdiff_t row, ptrdiff_t end);
};

extern const JoinLoops baseline_join_loops, avx2_join_loops;

}  // namespace coconut
