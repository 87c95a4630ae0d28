// One query, in each of the forms that the cascade compares with.
//
// Summaries and sketches always describe a normalised series. For an index that does not
// normalise, with means m and deviations s,
//
//     distance^2 = points * ((mq - mx)^2 + (sq - sx)^2) + sq * sx * (normalised distance)^2
//
// so the best-so-far blocks into a *reach*: the normalised distance that a row must be within.
#pragma once

#include <vector>

#include "best_so_far.hpp"
#include "fitted.hpp"

namespace coconut {

// The share of the best-so-far beyond which each kind of bound rules a row out. Any share from
// 1 / (1 + epsilon) keeps the guarantee. Loose bounds take it all, since few true neighbours
// come near them; a tight bound would lose many, and save little.
struct Shares {
    Shares(double epsilon, bool warps)
        : envelope(1 / (1 + epsilon)),
          summary(warps ? envelope : std::sqrt(std::sqrt(envelope))),
          series(warps ? envelope : 1) {}

    double envelope, summary, series;
};

struct Query {
    Query(const Shape& shape, size_t band, bool skip_flat, size_t k, double radius,
          Separation separation, double epsilon = 0)
        : shape(shape),
          band(band),
          skip_flat(skip_flat),
          shares(epsilon, band),
          best(k, radius, separation) {}

    void prepare(const double* series, const uint64_t* key_table, bool for_slices = false);

    // For any row, if only those within this share of the best-so-far are wanted.
    double reach(double share = 1) const {
        return shape.normalize ? best.limit() * share : widest_reach(best.limit() * share);
    }
    double worth_reading() const {
        return best.limit() * shares.series;
    }  // the greatest bound that is
    double reach(Moments row) const;         // for one row; negative if it is out of reach
    uint16_t most_gap(double reach) const {  // the same in the units of Loops::gaps
        return uint16_t(std::min(65535.0, reach * reach * cells_ + 1e-6));
    }
    struct Near {
        uint16_t square;     // for Loops::codes_near
        int32_t transposed;  // for Loops::codes_transposed
    };
    Near near(double reach) const;
    Cone cone(double reach) const;
    // The least (side -1) or greatest (side +1) distance of a row at this normalised distance.
    double distance_from(double normalized, Moments row, double side) const;
    // DTW without normalising: whether a row's codes, `stride` apart, rule it out.
    bool beyond_envelope(const uint8_t* codes, size_t stride, Moments row) const;

    const Shape& shape;
    const size_t band;
    const bool skip_flat;
    const Shares shares;
    Channels flat;
    std::vector<double> values, low, high;  // what distances are taken to, and its DTW envelope
    Moments moments{};
    uint64_t key = 0;
    Box box{};
    Point point{};
    double box_low[kMaxSegments], box_high[kMaxSegments];
    std::vector<int8_t> steps;
    Probe probe{};
    FittedProbe fitted_probe;
    BestSoFar best;

private:
    const double cells_ = 1 / (shape.step * shape.step), per_square_ = 0.5 / shape.points;
    double point_square_ = 0;
    float cone_slack_ = 1;
    double probe_norm_ = 0, probe_cosine_ = 0,
           probe_sine_ = 1;  // in steps; of its angle to the query

    double widest_reach(double limit) const;
    void find_envelope();
    void find_box(const double* from, const double* to);
    void find_point();
    void find_probe(const std::vector<double>& normalized);
};

}  // namespace coconut
