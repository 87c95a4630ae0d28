#include "query.hpp"

#include <deque>

namespace coconut {

namespace {

constexpr double kInfinity = __builtin_inf();

// The best value within `band` points of each point.
template <class Better>
void slide(const double* values, size_t length, size_t band, double* out, Better better) {
    std::deque<size_t> window;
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

// The share of the squared distance that is due to level and scale, rounded towards `side`.
double moment_square(Moments a, Moments b, size_t length, double side) {
    const double rounding =
        1e-15 * (std::abs(a.mean) + std::abs(b.mean)) + 1e-11 * (a.deviation + b.deviation);
    const double level = std::max(0.0, std::abs(a.mean - b.mean) + side * rounding);
    const double scale = std::max(0.0, std::abs(a.deviation - b.deviation) + side * rounding);
    return length * (level * level + scale * scale);
}

}  // namespace

void Query::prepare(const double* series, const uint64_t* key_table, bool for_slices) {
    values.assign(shape.padded(), 0);
    std::copy_n(series, shape.points, values.begin());
    std::vector<double> normalized = values, scratch;
    flat = shape.standardize(normalized.data(), moments);
    if (shape.normalize) {
        values = normalized;
    }
    if (band) {
        find_envelope();
    }
    if (!shape.segments) {
        return;  // a scan has no summaries
    }

    uint8_t codes[kMaxSegments];
    shape.encode(normalized.data(), codes, scratch);
    for (size_t s = 0; s < shape.segments; ++s) {
        key |= key_table[codes[s]] >> s;
    }
    if (band) {
        find_box(low.data(), high.data());
    } else {
        find_box(normalized.data(), normalized.data());
        find_point();
        find_probe(normalized);
        const size_t varied = shape.normalize         ? shape.channels - flat.count()
                              : moments.deviation > 0 ? shape.channels
                                                      : 0;
        if (for_slices) {
            fitted_probe.prepare(normalized, shape, varied);
        }
    }
}

void Query::find_envelope() {
    low = high = values;
    for (size_t at = 0; at < shape.points; at += shape.length) {
        slide(&values[at], shape.length, band, &low[at], std::less<>());
        slide(&values[at], shape.length, band, &high[at], std::greater<>());
    }
}

// The basis is orthonormal, so the gap to the projection of [from, to] never exceeds the gap to it.
void Query::find_box(const double* row_from, const double* row_to) {
    std::vector<double> scratch[2];
    const double *from = nullptr, *to = nullptr;
    double summed = 0;  // channels that are summed in a group may cancel, and leave their rounding
    for (size_t i = 0; shape.groups < shape.channels && i < shape.points; ++i) {
        summed += 1e-4 * (std::abs(row_from[i]) + std::abs(row_to[i]));
    }
    for (size_t s = 0; s < shape.segments; ++s) {
        const size_t t = s % shape.terms, g = s / shape.terms;
        if (!t) {
            from = shape.group(row_from, g, scratch[0]), to = shape.group(row_to, g, scratch[1]);
        }
        double least = 0, most = 0, size = summed;
        for (size_t i = shape.first[t]; i < shape.last[t]; ++i) {
            const double a = shape.term(t)[i] * from[i], b = shape.term(t)[i] * to[i];
            least += std::min(a, b), most += std::max(a, b), size += std::abs(a) + std::abs(b);
        }
        box_low[s] = least - 1e-11 * size, box_high[s] = most + 1e-11 * size;
        // A code c stands for [c, c + 1); one more unit each way covers the rounding of codes.
        box.low[s] =
            0x10001u *
            uint16_t(std::clamp(std::floor((least / shape.step + 127) * 256) - 1, 0.0, 65280.0));
        box.high[s] = 0x10001u * uint16_t(std::clamp(std::ceil((most / shape.step + 128) * 256) + 1,
                                                     0.0, 65535.0));
    }
}

// Measured to the middles of cells. Clipping the point as codes are clipped only shortens gaps.
void Query::find_point() {
    for (size_t s = 0; s < shape.segments; ++s) {
        const double at =
            std::round(std::clamp(box_low[s] / shape.step - 0.5, -128.0, 127.0) * Point::kFine);
        point.at[s] = int16_t(at), point_square_ += at * at;
        point.fixed[s] = 0x10001u * uint32_t((at / Point::kFine + 128) * 256);
    }
}

// In each segment a row is within half a step of its cell's middle, and the point is rounded too.
Query::Near Query::near(double reach) const {
    const double steps =
        reach / shape.step + std::sqrt(double(shape.segments)) * (0.501 + 0.5 / Point::kFine);
    const double square = steps * steps;
    return {uint16_t(std::min(65535.0, square)),
            int32_t(std::min(2e9, (Point::kFine * square - point_square_ / Point::kFine) / 2 + 1))};
}

void Query::find_probe(const std::vector<double>& normalized) {
    double top = 0, sum = 0, square = 0, lost = 0;
    for (double value : normalized) {
        top = std::max(top, std::abs(value));
    }
    const double scale = float(top / 127), inverse = top > 0 ? 1 / scale : 0;
    steps.assign(shape.padded(), 0);
    for (size_t i = 0; i < shape.points; ++i) {
        const double exact = normalized[i] * inverse;
        steps[i] = int8_t(exact + std::copysign(0.5, exact));
        const double rounded = steps[i] * scale;
        sum += steps[i], square += rounded * rounded;
        lost += (rounded - normalized[i]) * (rounded - normalized[i]);
    }
    // An estimate is good to a few parts in ten million of `size`. A sketch's base can reach
    // sqrt(length), which enlarges the rounding of its norm and of its product with `sum`.
    const double base = std::sqrt(shape.points);
    const double size = (8 + base / 2) * shape.points + 4 * base * std::abs(sum) * scale;
    probe = {steps.data(),
             float(2 * scale),
             float(sum),
             float(square),
             float(std::sqrt(lost) * 1.00001),
             float(2e-6 * size)};
    if (top == 0 || flat.any()) {
        return;
    }
    cone_slack_ = 4 * probe.slack / probe.twice_scale;
    probe_norm_ = std::sqrt(square) * inverse;
    probe_cosine_ = (square + shape.points - lost) / (2 * std::sqrt(square) * base) - 1e-10;
    probe_sine_ = std::sqrt(1 - probe_cosine_ * probe_cosine_);
}

// A row at angle t from the probe has a dot product with it of at least
// along * cos t - across * sin t, which falls as t grows.
Cone Query::cone(double reach) const {
    // A query with a flat channel lies inside the sphere, and this cone excludes nothing.
    if (!probe_norm_) {
        return {probe.steps, 0, 0, 0, __builtin_inff()};
    }
    const double cosine = 1 - reach * reach * per_square_;
    double wide_cosine = -1, wide_sine = 1;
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

double Query::widest_reach(double limit) const {
    if (band) {
        return kInfinity;
    }
    // The row that can afford the most has the query's mean and sx^2 = sq^2 - limit^2 / length.
    const double share = limit / moments.deviation, used = share * share / shape.points;
    if (!(used < 0.999999)) {
        return kInfinity;
    }
    return share * std::sqrt(2 / (1 + std::sqrt(1 - used))) * 1.000001;
}

double Query::reach(Moments row) const {
    const double limit = best.limit(), product = moments.deviation * row.deviation;
    const double rest = limit * limit - moment_square(moments, row, shape.points, -1);
    if (rest < 0) {
        return -1;
    }
    return product > 1e-290 ? std::sqrt(rest / product) * 1.000001 : kInfinity;
}

double Query::distance_from(double normalized, Moments row, double side) const {
    if (shape.normalize) {
        return normalized;
    }
    return std::sqrt(moment_square(moments, row, shape.points, side) +
                     moments.deviation * row.deviation * normalized * normalized);
}

bool Query::beyond_envelope(const uint8_t* codes, size_t stride, Moments row) const {
    const double cell = row.deviation * shape.step;
    const double rounding = 1e-6 * cell + 1e-11 * std::abs(row.mean) * std::sqrt(shape.points);
    double sum = 0;
    for (size_t s = 0; s < shape.segments; ++s) {
        const int code = codes[s * stride];
        const double from = row.mean * shape.sums[s] + cell * (code - 128);
        const double above = code > 0 ? from - box_high[s] : 0;
        const double below = code < 255 ? box_low[s] - from - cell : 0;
        const double gap = std::max(0.0, std::max(above, below) - rounding);
        sum += gap * gap;
    }
    return std::sqrt(sum) > best.limit();
}

}  // namespace coconut
