// One query, in each of the forms that the stages of the cascade compare with.
//
// Summaries and sketches always describe a normalised series, so their bounds are on the distance
// between normalised series. The *reach* is the best-so-far in that measure: a row is wanted only
// if its normalised distance is within the reach.
//
// If the index normalises, the reach is simply the best-so-far. If it does not, then for the means
// m and deviations s of the query q and a row x,
//
//     distance^2 = points * ((mq - mx)^2 + (sq - sx)^2) + sq * sx * (normalised distance)^2
//
// and each row has a reach of its own, which depends on its mean and deviation.
#pragma once

#include <vector>

#include "best_so_far.hpp"
#include "fitted.hpp"

namespace coconut {

// The direction in which a bound allows for rounding error.
constexpr double kRoundDown = -1;
constexpr double kRoundUp = 1;

// In a search with an epsilon, a stage rules out rows beyond a share of the best-so-far. Any share
// from 1 / (1 + epsilon) to 1 keeps the guarantee. Loose bounds use the smallest share, since few
// true neighbours come near them. For a tight bound, that share would lose many and save little.
struct LimitShares {
    LimitShares(double epsilon, bool dtw)
        : envelope(1 / (1 + epsilon)),
          summary(dtw ? envelope : std::sqrt(std::sqrt(envelope))),
          series(dtw ? envelope : 1) {}

    double envelope, summary, series;
};

// After `prepare`, only `best` changes, so all threads can share a query.
struct Query {
    Query(const Shape& shape, size_t band, bool skip_flat, size_t k, double radius,
          Separation separation, double epsilon = 0)
        : shape(shape),
          band(band),
          skip_flat(skip_flat),
          shares(epsilon, band),
          best(k, radius, separation) {}

    // Computes every form of the query from its values.
    void prepare(const double* series, const uint64_t* key_table, bool for_fitted_stage = false);

    // Returns a reach that is safe for every row, for this share of the best-so-far.
    double reach(double share = 1) const {
        return shape.normalize ? best.limit() * share : widest_reach(best.limit() * share);
    }

    // Returns the reach of one row of an index that does not normalise. It is negative if the row's
    // mean and deviation alone rule it out.
    double reach(Moments row) const;

    // A row is worth reading only if its lower bound is at most this.
    double read_limit() const { return best.limit() * shares.series; }

    // The next three methods express a reach in the units of a vector loop.

    // Returns the greatest squared gap, in grid steps, for Loops::envelope_gaps and
    // Loops::codes_near_box.
    uint16_t max_gap(double reach) const {
        return uint16_t(std::min(65535.0, reach * reach * inverse_squared_step_ + 1e-6));
    }

    struct PointThresholds {
        uint16_t square;     // For Loops::codes_near_point.
        int32_t transposed;  // For Loops::transposed_codes_near_point.
    };
    PointThresholds point_thresholds(double reach) const;

    // Returns the directions within reach, for the tests of coarse sketches.
    Cone cone(double reach) const;

    // Converts a row's normalised distance to the distance that the index reports. `rounding` is
    // kRoundDown for a lower bound, and kRoundUp for an upper bound.
    double to_distance(double normalized, Moments row, double rounding) const;

    // For DTW without normalising: returns whether a row's codes, which lie `stride` bytes apart,
    // put it beyond the best-so-far.
    bool dtw_envelope_excludes(const uint8_t* codes, size_t stride, Moments row) const;

    const Shape& shape;
    const size_t band;  // The DTW band in points, or 0 for Euclidean distance.
    const bool skip_flat;
    const LimitShares shares;
    Channels flat;                  // The query's flat channels.
    std::vector<double> values;     // The values to which exact distances are measured.
    std::vector<double> low, high;  // The DTW envelope of those values.
    Moments moments{};
    uint64_t key = 0;

    // The summary. A box allows a range in each segment, which DTW needs. A point is a single
    // position, which is cheaper to test.
    Box box{};
    Point point{};
    double box_low[kMaxSegments], box_high[kMaxSegments];  // The box before it is rounded to codes.

    std::vector<int8_t> probe_steps;  // The storage behind `probe`.
    Probe probe{};                    // The form that sketches are compared with.
    FittedProbe fitted_probe;
    BestSoFar best;

private:
    double widest_reach(double limit) const;
    size_t count_varied_channels() const;
    void compute_dtw_envelope();
    void compute_box(const double* row_low, const double* row_high);
    void compute_box(const double* normalized);
    double grouping_magnitude(const double* row) const;
    void set_box_side(size_t s, double least, double greatest, double magnitude);
    void compute_point();
    void compute_probe(const std::vector<double>& normalized);

    const double inverse_squared_step_ = 1 / (shape.step * shape.step);
    const double cosine_per_square_ = 0.5 / shape.points;  // cos(angle) = 1 - distance^2 * this.
    double point_square_ = 0;                              // The squared norm of `point`.
    float cone_slack_ = 1;
    double probe_norm_ = 0;  // In the probe's steps. It stays 0 if the query has a flat channel.
    // The cosine and sine of the angle between the probe and the true query.
    double probe_cosine_ = 0;
    double probe_sine_ = 1;
};

}  // namespace coconut
