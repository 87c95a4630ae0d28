#include "query.hpp"

#include <deque>
#include <numeric>

namespace coconut {

namespace {

constexpr double kInfinity = __builtin_inf();

// Box and Point store each 16-bit value twice in a 32-bit word. Multiplying by this does that.
constexpr uint32_t kBothHalves = 0x10001;

// Writes the extreme value within `band` points of each point: the least if `better` is std::less,
// and the greatest if it is std::greater.
template <class Better>
void sliding_extreme(const double* values, size_t length, size_t band, double* out, Better better) {
    std::deque<size_t> window;  // Positions that may yet hold an extreme, the current one first.
    for (size_t i = 0, next = 0; i < length; ++i) {
        for (; next < length && next <= i + band; ++next) {
            while (!window.empty() && !better(values[window.back()], values[next])) {
                window.pop_back();
            }
            window.push_back(next);
        }
        if (window.front() + band < i) {
            window.pop_front();
        }
        out[i] = values[window.front()];
    }
}

// Combines term(i) over the positions of a padded row, starting from zero. It keeps several partial
// results, so that no step waits for the one before it.
template <class Term, class Combine>
double reduce_in_lanes(size_t padded, Term term, Combine combine) {
    double lanes[kLanes] = {};
    for (size_t start = 0; start < padded; start += kLanes) {
#pragma GCC unroll 1  // The compiler vectorises this loop only if it has not unrolled it first.
        for (size_t lane = 0; lane < kLanes; ++lane) {
            lanes[lane] = combine(lanes[lane], term(start + lane));
        }
    }
    return std::accumulate(lanes, lanes + kLanes, 0.0, combine);
}

// Returns the part of a squared distance that is due to differences of offset and amplitude.
double squared_moment_gap(Moments a, Moments b, size_t points, double rounding) {
    const double error =
        1e-15 * (std::abs(a.mean) + std::abs(b.mean)) + 1e-11 * (a.deviation + b.deviation);
    const double offset = std::max(0.0, std::abs(a.mean - b.mean) + rounding * error);
    const double amplitude = std::max(0.0, std::abs(a.deviation - b.deviation) + rounding * error);
    return points * (offset * offset + amplitude * amplitude);
}

}  // namespace

void Query::prepare(const double* series, const uint64_t* key_table, bool for_fitted_stage) {
    values.assign(shape.padded(), 0);
    std::copy_n(series, shape.points, values.begin());
    // An index that does not normalise measures to the values as given, so it needs a second row.
    std::vector<double> second_row;
    if (!shape.normalize) {
        second_row = values;
    }
    std::vector<double>& normalized = shape.normalize ? values : second_row;
    flat = shape.standardize(normalized.data(), moments);
    if (band) {
        compute_dtw_envelope();
    }
    if (!shape.segments) {
        return;  // A scan uses no summaries or sketches.
    }

    uint8_t codes[kMaxSegments];
    std::vector<double> scratch;
    shape.encode(normalized.data(), codes, scratch);
    for (size_t s = 0; s < shape.segments; ++s) {
        key |= key_table[codes[s]] >> s;
    }
    if (band) {
        compute_box(low.data(), high.data());
        return;
    }
    compute_box(normalized.data());
    compute_point();
    compute_probe(normalized);
    if (for_fitted_stage) {
        fitted_probe.prepare(normalized, shape, count_varied_channels());
    }
}

// Counts the channels that did not become zeros. Without normalising, the row is one series.
size_t Query::count_varied_channels() const {
    if (shape.normalize) {
        return shape.channels - flat.count();
    }
    return moments.deviation > 0 ? shape.channels : 0;
}

void Query::compute_dtw_envelope() {
    low = values;
    high = values;
    for (size_t start = 0; start < shape.points; start += shape.length) {
        sliding_extreme(&values[start], shape.length, band, &low[start], std::less<>());
        sliding_extreme(&values[start], shape.length, band, &high[start], std::greater<>());
    }
}

// Finds, for each segment, the least and greatest summary value of any series that lies between
// the two rows. The basis is orthonormal, so the gap between a summary and this box never exceeds
// the gap between its series and the two rows.
void Query::compute_box(const double* row_low, const double* row_high) {
    const double group_magnitude = grouping_magnitude(row_low) + grouping_magnitude(row_high);
    std::vector<double> scratch[2];
    const double* group_low = nullptr;
    const double* group_high = nullptr;
    for (size_t s = 0; s < shape.segments; ++s) {
        const size_t t = s % shape.terms;
        if (t == 0) {
            group_low = shape.group(row_low, s / shape.terms, scratch[0]);
            group_high = shape.group(row_high, s / shape.terms, scratch[1]);
        }
        double least = 0;
        double greatest = 0;
        double magnitude = group_magnitude;
        for (size_t i = shape.support_begin[t]; i < shape.support_end[t]; ++i) {
            const double a = shape.basis_vector(t)[i] * group_low[i];
            const double b = shape.basis_vector(t)[i] * group_high[i];
            least += std::min(a, b);
            greatest += std::max(a, b);
            magnitude += std::abs(a) + std::abs(b);
        }
        set_box_side(s, least, greatest, magnitude);
    }
}

// The box of one normalised row is its summary. The products in a segment's sum cannot add up to
// more than the row's norm, since the basis vector has the norm 1.
void Query::compute_box(const double* normalized) {
    const double magnitude = 2 * (std::sqrt(shape.points) + grouping_magnitude(normalized));
    double summary[kMaxSegments];
    std::vector<double> scratch;
    shape.project(normalized, summary, scratch);
    for (size_t s = 0; s < shape.segments; ++s) {
        set_box_side(s, summary[s], summary[s], magnitude);
    }
}

// Channels that are summed into a group may cancel, while their rounding errors remain. This
// returns the magnitude that allows for those errors.
double Query::grouping_magnitude(const double* row) const {
    double magnitude = 0;
    if (shape.groups < shape.channels) {
        for (size_t i = 0; i < shape.points; ++i) {
            magnitude += 1e-4 * std::abs(row[i]);
        }
    }
    return magnitude;
}

// Sets the box's range in segment `s`. The rounding error of its ends grows with `magnitude`.
void Query::set_box_side(size_t s, double least, double greatest, double magnitude) {
    box_low[s] = least - 1e-11 * magnitude;
    box_high[s] = greatest + 1e-11 * magnitude;
    // These are codes in 8.8 fixed point. A code c stands for the values [c, c + 1). One more
    // unit on each side covers the rounding of codes.
    const double low_code = std::floor((least / shape.step + 127) * 256) - 1;
    const double high_code = std::ceil((greatest / shape.step + 128) * 256) + 1;
    box.low[s] = kBothHalves * uint16_t(std::clamp(low_code, 0.0, 65280.0));
    box.high[s] = kBothHalves * uint16_t(std::clamp(high_code, 0.0, 65535.0));
}

// The point is shifted by half a step, so that its distance to a code is its distance to the middle
// of that code's cell. It is clipped as codes are, which can only shorten a gap.
void Query::compute_point() {
    for (size_t s = 0; s < shape.segments; ++s) {
        const double steps = std::clamp(box_low[s] / shape.step - 0.5, -128.0, 127.0);
        const double position = std::round(steps * Point::kFine);
        point.at[s] = int16_t(position);
        point.fixed[s] = kBothHalves * uint32_t((position / Point::kFine + 128) * 256);
        point_square_ += position * position;
    }
}

// The reach is widened by the radius of a cell, since in each segment a row may be half a step from
// the middle of its cell. It also allows for the rounding of the point.
Query::PointThresholds Query::point_thresholds(double reach) const {
    const double steps =
        reach / shape.step + std::sqrt(double(shape.segments)) * (0.501 + 0.5 / Point::kFine);
    const double square = steps * steps;
    return {uint16_t(std::min(65535.0, square)),
            int32_t(std::min(2e9, (Point::kFine * square - point_square_ / Point::kFine) / 2 + 1))};
}

// Rounds the query to int8, and records how far that has moved it.
void Query::compute_probe(const std::vector<double>& normalized) {
    const size_t padded = shape.padded();
    const double* exact = normalized.data();
    const double largest = reduce_in_lanes(
        padded, [&](size_t i) { return std::abs(exact[i]); },
        [](double a, double b) { return a > b ? a : b; });
    const double scale = float(largest / 127);
    const double inverse = largest > 0 ? 1 / scale : 0;
    probe_steps.assign(padded, 0);
    int8_t* steps = probe_steps.data();
    for (size_t i = 0; i < padded; ++i) {
        const double scaled = exact[i] * inverse;
        steps[i] = int8_t(scaled + std::copysign(0.5, scaled));
    }
    int32_t step_sum = 0;
    int64_t step_square = 0;
    for (size_t i = 0; i < padded; ++i) {
        step_sum += steps[i];
        step_square += steps[i] * steps[i];
    }
    const double rounded_square = step_square * scale * scale;
    const auto squared_rounding = [&](size_t i) {
        const double rounding = steps[i] * scale - exact[i];
        return rounding * rounding;
    };
    const double squared_error = reduce_in_lanes(padded, squared_rounding, std::plus<>());
    // In float32, Probe::estimate is accurate to a few parts in ten million of `magnitude`. A
    // sketch's base can be as large as the norm of a row. That enlarges the rounding error of the
    // sketch's own norm, and of the product of its base with the sum of the steps.
    const double row_norm = std::sqrt(shape.points);
    const double magnitude =
        (8 + row_norm / 2) * shape.points + 4 * row_norm * std::abs(step_sum) * scale;
    probe.steps = probe_steps.data();
    probe.twice_scale = float(2 * scale);
    probe.sum = float(step_sum);
    probe.square = float(rounded_square);
    probe.error = float(std::sqrt(squared_error) * 1.00001);
    probe.slack = float(2e-6 * magnitude);
    if (largest == 0 || flat.any()) {
        return;
    }
    const double rounded_norm = std::sqrt(rounded_square);
    cone_slack_ = 4 * probe.slack / probe.twice_scale;
    probe_norm_ = rounded_norm * inverse;
    probe_cosine_ =
        (rounded_square + shape.points - squared_error) / (2 * rounded_norm * row_norm) - 1e-10;
    probe_sine_ = std::sqrt(1 - probe_cosine_ * probe_cosine_);
}

// Normalised rows lie on a sphere, so a reach is an angle from the query. The cone is around the
// probe, so it is wider by the angle between the probe and the query.
//
// If a row is at an angle t from the probe, the dot product of its coarse sketch with the probe's
// direction is at least along * cos t - across * sin t. That value falls as t grows.
Cone Query::cone(double reach) const {
    // A query with a flat channel lies inside the sphere. Its cone excludes nothing.
    if (!probe_norm_) {
        return {probe.steps, 0, 0, 0, __builtin_inff()};
    }
    const double cosine = 1 - reach * reach * cosine_per_square_;
    double wide_cosine = -1;
    double wide_sine = 1;  // Beyond a right angle, the sine stays at its maximum.
    if (cosine > -probe_cosine_) {
        const double sine = std::sqrt(1 - cosine * cosine);
        wide_cosine = cosine * probe_cosine_ - sine * probe_sine_;
        if (wide_cosine > 0) {
            wide_sine = sine * probe_cosine_ + cosine * probe_sine_;
        }
    }
    return {probe.steps, probe.sum, float(probe_norm_ * wide_cosine),
            float(probe_norm_ * wide_sine), cone_slack_};
}

// Returns the greatest reach of any row, in an index that does not normalise. The row that has it
// shares the query's mean, and its deviation satisfies sx^2 = sq^2 - limit^2 / points.
double Query::widest_reach(double limit) const {
    if (band) {
        return kInfinity;
    }
    const double relative_limit = limit / moments.deviation;
    const double share_of_variance = relative_limit * relative_limit / shape.points;
    if (!(share_of_variance < 0.999999)) {
        return kInfinity;
    }
    return relative_limit * std::sqrt(2 / (1 + std::sqrt(1 - share_of_variance))) * 1.000001;
}

double Query::reach(Moments row) const {
    const double limit = best.limit();
    const double product = moments.deviation * row.deviation;
    const double remaining =
        limit * limit - squared_moment_gap(moments, row, shape.points, kRoundDown);
    if (remaining < 0) {
        return -1;
    }
    return product > 1e-290 ? std::sqrt(remaining / product) * 1.000001 : kInfinity;
}

double Query::to_distance(double normalized, Moments row, double rounding) const {
    if (shape.normalize) {
        return normalized;
    }
    return std::sqrt(squared_moment_gap(moments, row, shape.points, rounding) +
                     moments.deviation * row.deviation * normalized * normalized);
}

// The box is in the units of the raw values here, so each cell is first scaled and shifted by the
// row's moments. The cells of the codes 0 and 255 are open on one side.
bool Query::dtw_envelope_excludes(const uint8_t* codes, size_t stride, Moments row) const {
    const double cell_width = row.deviation * shape.step;
    const double error = 1e-6 * cell_width + 1e-11 * std::abs(row.mean) * std::sqrt(shape.points);
    double sum = 0;
    for (size_t s = 0; s < shape.segments; ++s) {
        const int code = codes[s * stride];
        const double cell_low = row.mean * shape.vector_sums[s] + cell_width * (code - 128);
        const double above = code > 0 ? cell_low - box_high[s] : 0;
        const double below = code < 255 ? box_low[s] - cell_low - cell_width : 0;
        const double gap = std::max(0.0, std::max(above, below) - error);
        sum += gap * gap;
    }
    return std::sqrt(sum) > best.limit();
}

}  // namespace coconut
