#include "join_stretch.hpp"

#include <cfloat>
#include <cmath>
#include <numeric>
#include <stdexcept>

namespace coconut {

namespace {

constexpr size_t kLeastPiece = 4096;  // windows; the terms of two such stretches fit the cache
// Between the deviations in one stretch. Rounding follows the largest, and blurs the smallest.
constexpr double kMostRatio = 1024;

double deviation_of(const Shape& shape, const double* window, std::vector<double>& scratch) {
    scratch.resize(shape.padded());
    std::copy_n(window, shape.length, scratch.data());
    return shape.loops.normalize(scratch.data(), shape.length).deviation;
}

// The best of the kBand values from each, in place.
template <class Best>
void slide(std::vector<double>& values, Best best) {
    for (size_t step = 1; step < size_t(kBand); step *= 2) {
        for (size_t i = 0; i + step < values.size(); ++i) {
            values[i] = best(values[i], values[i + step]);
        }
    }
}

}  // namespace

double window_rounding(const Shape& shape) { return 8 * DBL_EPSILON * double(shape.points + 16); }

struct WindowStretch::Piece {
    int64_t first;
    size_t windows, span;
    std::vector<double> values, deviations;  // [channel][sample] and [channel][window]
};

size_t WindowStretch::piece_end(const Shape& shape, const int64_t* ids, size_t begin, size_t end) {
    const auto most = int64_t(std::max(kLeastPiece, 8 * shape.length));
    size_t next = begin + 1;
    while (next < end && ids[next] - ids[next - 1] < int64_t(shape.length) &&
           ids[next] - ids[begin] < most) {
        ++next;
    }
    return next;
}

std::vector<WindowStretch> WindowStretch::cut(const Shape& shape, const Samples& samples,
                                              const int64_t* ids, size_t begin, size_t end,
                                              CallThreads& call) {
    const size_t windows = ids[end - 1] - ids[begin] + 1, span = windows + shape.length - 1,
                 count = shape.channels;
    Piece piece{ids[begin], windows, span, std::vector<double>(count * span),
                std::vector<double>(count * windows)};
    std::vector<double> scratch;
    for (size_t c = 0; c < count; ++c) {
        double* values = &piece.values[c * span];
        if (!samples.read(shape.loops, piece.first, span, c, values) ||
            !shape.loops.all_within(reinterpret_cast<const uint8_t*>(values), F8, span, DBL_MAX)) {
            throw std::invalid_argument("kernel argument does not fit: a window touches a gap");
        }
        for (size_t w = 0; w < windows; ++w) {
            if (w % 64 == 0) {
                call.poll();
            }
            piece.deviations[c * windows + w] = deviation_of(shape, values + w, scratch);
        }
    }

    std::vector<WindowStretch> stretches;
    while (begin < end) {
        std::vector<double> least(count, INFINITY), most(count, 0);
        const size_t start = ids[begin] - piece.first;
        bool constant = false;
        const auto belongs = [&](size_t w) {
            bool flat = true, alike = true;
            for (size_t c = 0; c < count; ++c) {
                const double deviation = piece.deviations[c * windows + w];
                if (deviation == 0) {
                    continue;
                }
                least[c] = std::min(least[c], deviation), most[c] = std::max(most[c], deviation);
                flat = false, alike &= most[c] <= least[c] * kMostRatio;
            }
            if (w == start) {
                constant = flat;
            }
            return alike && flat == constant;
        };
        size_t stop = start;
        while (stop < windows && belongs(stop)) {
            ++stop;
        }
        const size_t next =
            std::lower_bound(ids + begin, ids + end, piece.first + int64_t(stop)) - ids;
        stretches.push_back(WindowStretch(shape, piece, ids, begin, next));
        stretches.back().constant = constant;
        begin = next;
    }
    return stretches;
}

WindowStretch::WindowStretch(const Shape& shape, const Piece& piece, const int64_t* ids,
                             size_t begin, size_t end)
    : first(ids[begin]),
      size(ids[end - 1] - first + 1),
      places(size, -1),
      varied(size),
      span_(size + shape.length - 1),
      pitch_(size + 2 * kBand),
      values_(shape.channels * span_),
      rise_(shape.channels * pitch_),
      swing_(rise_),
      scale_(rise_),
      mean_(rise_),
      weight_(pitch_, INFINITY),
      spread_(pitch_, DBL_MAX),
      limit_(pitch_, -INFINITY),
      most_limit_(pitch_, INFINITY) {
    for (size_t place = begin; place < end; ++place) {
        places[ids[place] - first] = place, weight_[kBand + ids[place] - first] = 0;
    }
    const size_t start = first - piece.first;
    for (size_t c = 0; c < shape.channels; ++c) {
        prepare_channel(shape, c, &piece.values[c * piece.span + start],
                        &piece.deviations[c * piece.windows + start]);
    }
    for (ptrdiff_t w = kBand; w < kBand + size; ++w) {
        spread_[w] = scale_[w] ? 1 / scale_[w] : 0;
    }
    const auto least = [](double a, double b) { return a < b ? a : b; };
    slide(least_weight_ = weight_, least), slide(least_spread_ = spread_, least);
}

void WindowStretch::prepare_channel(const Shape& shape, size_t channel, const double* given,
                                    const double* deviations) {
    const size_t length = shape.length, at = channel * pitch_ + kBand;
    double largest = 0, extent = 0, widest = 0, *x = &values_[channel * span_], *mean = &mean_[at];
    for (size_t i = 0; i < span_; ++i) {
        largest = std::max(largest, std::abs(given[i]));
    }
    // A power of two keeps products from overflowing or vanishing, and rounds nothing.
    const double power = shape.normalize && largest
                             ? std::ldexp(1.0, -std::clamp(std::ilogb(largest), -1000, 1000))
                             : 1;
    for (size_t i = 0; i < span_; ++i) {
        extent = std::max(extent, std::abs(x[i] = given[i] * power - given[0] * power));
    }

    const double weight = double(length) * (1 - window_rounding(shape));
    long double sum = std::accumulate(x, x + length - 1, 0.0L);
    std::vector<double> scratch;
    for (ptrdiff_t w = 0; w < size; sum -= x[w++]) {
        const double entering = x[w + length - 1];
        mean[w] = double((sum += entering) / length);
        if (w) {
            rise_[at + w] = (entering - x[w - 1]) / 2,
                       swing_[at + w] = (entering - mean[w]) + (x[w - 1] - mean[w - 1]);
        }
        const bool subnormal = deviations[w] && deviations[w] < DBL_MIN;  // it has lost digits
        const double deviation =
            subnormal ? deviation_of(shape, x + w, scratch) : deviations[w] * power;
        widest = std::max(widest, deviation), varied[w] += deviation > 0;
        scale_[at + w] = !shape.normalize ? 1 : deviation ? 1 / deviation : 0;
        weight_[kBand + w] += weight * (shape.normalize ? deviation > 0 : deviation * deviation);
    }
    const double summing = 2 * double(span_) * double(LDBL_EPSILON / DBL_EPSILON);
    channels.push_back({given[0], widest * std::sqrt(double(length)), extent * (2 + summing)});
}

void WindowStretch::gather_limits() {
    std::copy(limit_.begin(), limit_.end(),
              most_limit_.begin());  // in place, since `terms` points to it
    slide(most_limit_, [](double a, double b) { return a > b ? a : b; });
}

WindowTerms WindowStretch::terms() const {
    const auto from = [](const std::vector<double>& padded) { return padded.data() + kBand; };
    return {from(rise_),         from(swing_),        from(scale_),     from(mean_),
            ptrdiff_t(pitch_),   from(weight_),       from(spread_),    from(limit_),
            from(least_weight_), from(least_spread_), from(most_limit_)};
}

}  // namespace coconut
