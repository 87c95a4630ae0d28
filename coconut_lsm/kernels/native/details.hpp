// Details: a lower bound that adds to the bound of the summary. docs/design/resident.md explains
// it.
//
// A run's detail basis is orthogonal to the summary's, so with the summaries s, the terms t on that
// basis, and the norms r of what both leave out,
//
//     distance^2 >= |sq - sx|^2 + |tq - tx|^2 + (rq - rx)^2
//
// Only the few rows that pass their summaries are tested, so the bytes of a row lie together:
//
//     [ a 4-bit cell for each term | scale | rest | error ]
//
// The terms are those of the row's sketch, and `error` is how far the sketch is from the row.
#pragma once

#include <vector>

#include "fitted.hpp"

namespace coconut {

// Writes the details of `rows` sketches.
void encode_details(const Shape& shape, const DetailColumns& details, const uint8_t* coarse,
                    const uint8_t* fine, size_t rows, uint8_t* out);

// One query in the basis of one run. Each method takes a row's details, and the squared gap between
// the summaries of the query and the row. Distances are those between normalised series.
class DetailQuery {
public:
    DetailQuery(const Shape& shape, const FittedProbe& probe, const Run& run);

    // A quick test, which is a little looser than `lower_bound`.
    bool may_be_within(const uint8_t* row, float summary_gap, float reach) const {
        const float widest = reach * stretch_ + error_of(row);
        return is_unbounded(row) || summary_gap + detail_gap(row) <= widest * widest;
    }

    double lower_bound(const uint8_t* row, float summary_gap) const;

    // Guesses the distance, by taking the two rests to be unrelated. It is not a bound.
    double estimate(const uint8_t* row, float summary_gap) const;

private:
    bool is_unbounded(const uint8_t* row) const {
        return row[bytes_ - 3] == kUnboundedDetail || row[bytes_ - 1] == kUnboundedDetail;
    }
    float error_of(const uint8_t* row) const {
        return row[bytes_ - 1] * error_unit_ + query_error_;
    }
    // The squared gap over the terms and the rest.
    float detail_gap(const uint8_t* row) const {
        return loops_.detail_gaps(row, bytes_, probe_, false) + rest_gaps_[row[bytes_ - 2]];
    }

    DetailProbe probe_{};
    float rest_gaps_[256];  // The squared gap to each value of a row's rest.
    const Loops& loops_;
    const size_t bytes_;
    const float rest_unit_, error_unit_;
    float squared_rest_, query_error_;
    float stretch_;  // Rounding of the basis can lengthen a distance by at most this factor.
};

}  // namespace coconut
