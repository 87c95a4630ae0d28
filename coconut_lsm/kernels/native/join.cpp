#include "join.hpp"

#include <cfloat>
#include <cmath>
#include <deque>
#include <mutex>
#include <stdexcept>

#include "join_stretch.hpp"

namespace coconut {

Channels ready_to_compare(const Shape& shape, double* row) {
    Moments moments;
    return shape.normalize ? shape.standardize(row, moments) : Channels();
}

double pair_distance(const Shape& shape, const double* a, Channels flat_a, const double* b,
                     Channels flat_b, double* scratch) {
    const Channels one = flat_a ^ flat_b;
    if (one.none()) {
        return std::sqrt(shape.loops.squared_distance(a, b, shape.points));
    }
    // Against a flat channel all others tie, and rounding must not decide their order.
    std::copy_n(a, shape.padded(), scratch);
    for (size_t c = 0; c < shape.channels; ++c) {
        if (one[c]) {
            std::copy_n(b + c * shape.length, shape.length, scratch + c * shape.length);
        }
    }
    return std::sqrt(shape.loops.squared_distance(scratch, b, shape.points) +
                     double(one.count() * shape.length));
}

namespace {

constexpr double kUnderflow = 1e-300;   // more than squares can lose by vanishing
constexpr ptrdiff_t kGatherEvery = 32;  // bands

// It is measured only when its bounds cannot rank it, or at the end.
struct Neighbor {
    static Neighbor at(double distance, int64_t place) {
        const double square = distance * distance;
        return {square * (1 - 4 * DBL_EPSILON) - kUnderflow,
                square * (1 + 4 * DBL_EPSILON) + kUnderflow, distance, place};
    }

    double low, high;  // squared
    double distance;   // negative until measured
    int64_t place;
};

// A stretch, with the k nearest so far to each window. One thread at a time has it.
struct Part : WindowStretch {
    explicit Part(WindowStretch stretch) : WindowStretch(std::move(stretch)) {}

    std::vector<Neighbor> nearest;  // [window][k]
    std::mutex mutex;
};

// One thread's work.
class Joiner {
public:
    Joiner(const Shape& shape, const JoinLoops& loops, const JoinRequest& request,
           CallThreads& call)
        : shape_(shape),
          loops_(loops),
          request_(request),
          call_(call),
          k_(request.k),
          one_(shape.padded()),
          other_(one_),
          scratch_(one_),
          covariances_(shape.channels * kBand),
          errors_(shape.channels),
          levels_(shape.channels) {}

    void load(Part& part) const {
        part.nearest.assign(part.size * k_, Neighbor::at(INFINITY, -1));
        for (ptrdiff_t w = 0; w < part.size; ++w) {
            if (part.places[w] < 0) {
                continue;
            }
            for (size_t n = 0, at = part.places[w] * k_; n < k_; ++n, ++at) {
                part.nearest[w * k_ + n] =
                    Neighbor::at(request_.distances[at], request_.neighbors[at]);
            }
            part.set_limit(w, part.nearest[w * k_ + k_ - 1].high);
        }
    }

    void store(Part& part) {
        for (ptrdiff_t w = 0; w < part.size; ++w, call_.poll()) {
            for (size_t n = 0, at = part.places[w] * k_; part.places[w] >= 0 && n < k_; ++n, ++at) {
                Neighbor& neighbor = measured(part.places[w], part.nearest[w * k_ + n]);
                request_.distances[at] = neighbor.distance, request_.neighbors[at] = neighbor.place;
            }
        }
    }

    // `columns` is `rows`, or comes after it.
    void join(Part& rows, Part& columns) {
        if (rows.constant) {
            join_constant(rows, columns);
        } else if (columns.constant) {
            join_constant(columns, rows);
        } else {
            join_diagonals(rows, columns);
        }
    }

private:
    void join_diagonals(Part& rows, Part& columns) {
        const ptrdiff_t first =
            std::max<int64_t>(1 - rows.size, request_.exclusion + 1 - (columns.first - rows.first));
        bound_errors(rows, columns);
        floors_.resize(rows.size + kBand);
        const WindowTerms down = rows.terms(), across = columns.terms();
        const double level_weight = double(shape_.length) * (1 - window_rounding(shape_));
        Band band{
            &down,        &across, shape_.channels,     shape_.normalize ? nullptr : levels_.data(),
            level_weight, first,   covariances_.data(), floors_.data(),
            {},           0};
        // From the last diagonal, so that a column meets its earliest copy first, which ends its
        // ties.
        const ptrdiff_t bands = (columns.size - first + kBand - 1) / kBand;
        for (ptrdiff_t done = 0; done < bands; ++done, call_.poll()) {
            if (done % kGatherEvery == 0) {
                columns.gather_limits();
            }
            band.diagonal = first + (bands - 1 - done) * kBand;
            start(band, rows, columns);
            const ptrdiff_t end = std::min(rows.size, columns.size - band.diagonal);
            ptrdiff_t row = std::max<ptrdiff_t>(0, 1 - kBand - band.diagonal);
            loops_.set_floors(band, row, end);
            for (; (row = loops_.next_passing_row(band, row, end)) < end; ++row) {
                for (uint32_t lanes = band.passed; lanes; lanes &= lanes - 1) {
                    const int lane = __builtin_ctz(lanes);
                    const ptrdiff_t column = row + band.diagonal + lane;
                    const double low = band.lower[lane], high = upper_bound(band, row, column, low);
                    Neighbor pair{low, high, -1, columns.places[column]};
                    offer(rows, row, pair);
                    pair.place = rows.places[row];
                    offer(columns, column, pair);
                }
            }
        }
    }

    // Each step of a diagonal rounds terms that the two stretches' norms bound, and so does each
    // product of its first covariance.
    void bound_errors(const Part& rows, const Part& columns) {
        const double steps = double(std::min(rows.size, columns.size) + shape_.length);
        for (size_t c = 0; c < shape_.channels; ++c) {
            const WindowStretch::Channel &a = rows.channels[c], &b = columns.channels[c];
            errors_[c] =
                16 * DBL_EPSILON * steps * (a.norm * (b.norm + b.reach) + a.reach * b.norm) +
                kUnderflow;
            const double apart = shape_.normalize ? 0 : a.centre - b.centre;
            levels_[c] = {apart, 4 * DBL_EPSILON * (std::abs(apart) + a.reach + b.reach)};
        }
    }

    // A lane that begins left of the first column keeps its covariance until it gets there.
    void start(Band& band, const Part& rows, const Part& columns) const {
        for (size_t c = 0; c < shape_.channels; ++c) {
            for (ptrdiff_t lane = 0; lane < kBand; ++lane) {
                const ptrdiff_t i = std::max<ptrdiff_t>(0, -band.diagonal - lane),
                                j = i + band.diagonal + lane;
                double& sum = band.covariances[c * kBand + lane] = errors_[c];
                if (j < columns.size) {
                    sum += loops_.covariance(
                        rows.values(c) + i, band.rows->mean[c * band.rows->pitch + i],
                        columns.values(c) + j, band.columns->mean[c * band.columns->pitch + j],
                        shape_.length);
                }
            }
        }
    }

    double upper_bound(const Band& band, ptrdiff_t row, ptrdiff_t column, double low) const {
        const WindowTerms &rows = *band.rows, &columns = *band.columns;
        double high = low + 4 * window_rounding(shape_) *
                                (rows.weight[row] + columns.weight[column] + std::abs(low));
        for (size_t c = 0; c < shape_.channels; ++c) {
            const ptrdiff_t i = c * rows.pitch + row, j = c * columns.pitch + column;
            high += 4 * errors_[c] * rows.scale[i] * columns.scale[j];
            if (!band.offsets) {
                continue;
            }
            const auto [apart, error] = levels_[c];
            high += 4 * double(shape_.length) * error *
                    (std::abs(apart + rows.mean[i] - columns.mean[j]) + error);
        }
        return high;
    }

    // Equal windows tie, and no bound could part them. So one is measured for all.
    void join_constant(Part& constant, Part& other) {
        std::vector<Neighbor> equal, ranked;
        for (const int64_t place : constant.places) {
            if (place >= 0) {
                equal.push_back(Neighbor::at(0, place));
            }
        }
        for (ptrdiff_t w = 0; w < other.size; ++w) {
            if (other.places[w] < 0) {
                continue;
            }
            const double distance = shape_.normalize
                                        ? std::sqrt(double(other.varied[w] * shape_.length))
                                        : measure(equal[0].place, other.places[w]);
            ranked.push_back(Neighbor::at(distance, other.places[w]));
            offer_first(other, w, equal, distance);
        }
        if (&constant == &other) {
            return;
        }
        const auto nearer = [](const Neighbor& a, const Neighbor& b) {
            return a.distance < b.distance;
        };
        if (!std::is_sorted(ranked.begin(), ranked.end(), nearer)) {
            std::stable_sort(ranked.begin(), ranked.end(), nearer);
        }
        for (ptrdiff_t w = 0; w < constant.size; ++w) {
            if (constant.places[w] >= 0) {
                offer_first(constant, w, ranked, 0);
            }
        }
    }

    // Offers the first k that lie outside the window's exclusion, each `farther` than it says.
    void offer_first(Part& part, ptrdiff_t window, const std::vector<Neighbor>& ranked,
                     double farther) {
        size_t left = k_;
        for (auto next = ranked.begin(); left && next != ranked.end(); ++next) {
            if (std::abs(request_.ids[next->place] - (part.first + window)) <= request_.exclusion) {
                continue;
            }
            Neighbor neighbor = Neighbor::at(next->distance + farther, next->place);
            left = offer(part, window, neighbor) ? left - 1 : 0;
        }
    }

    bool offer(Part& part, ptrdiff_t window, Neighbor& neighbor) {
        Neighbor* nearest = &part.nearest[window * k_];
        size_t rank = k_;
        for (; rank && before(part.places[window], neighbor, nearest[rank - 1]); --rank) {
            if (rank < k_) {
                nearest[rank] = nearest[rank - 1];
            }
        }
        if (rank == k_) {
            return false;
        }
        nearest[rank] = neighbor;
        part.set_limit(window, nearest[k_ - 1].high);
        return true;
    }

    bool before(int64_t place, Neighbor& a, Neighbor& b) {
        if (a.high < b.low || b.high < a.low) {
            return a.high < b.low;
        }
        if (measured(place, b).distance == 0 && b.place < a.place) {
            return false;
        }
        return measured(place, a).distance != b.distance ? a.distance < b.distance
                                                         : a.place < b.place;
    }

    Neighbor& measured(int64_t place, Neighbor& neighbor) {
        if (neighbor.distance < 0) {
            neighbor = Neighbor::at(measure(place, neighbor.place), neighbor.place);
        }
        return neighbor;
    }

    double measure(int64_t place, int64_t other) {
        if (++measured_ % 16 == 0) {
            call_.poll();
        }
        if (place != in_one_) {
            flat_ = read(place, one_), in_one_ = place;
        }
        const Channels flat = read(other, other_);
        return pair_distance(shape_, one_.data(), flat_, other_.data(), flat, scratch_.data());
    }

    Channels read(int64_t place, std::vector<double>& row) const {
        request_.samples.read_window(shape_, request_.ids[place], nullptr, row.data());
        return ready_to_compare(shape_, row.data());
    }

    const Shape& shape_;
    const JoinLoops& loops_;
    const JoinRequest& request_;
    CallThreads& call_;
    const size_t k_;
    std::vector<double> one_, other_, scratch_, covariances_, errors_, floors_;
    std::vector<ChannelOffset> levels_;
    int64_t in_one_ = -1;  // the place of the window in `one_`, whose flat channels are `flat_`
    Channels flat_;
    size_t measured_ = 0;
};

// A part may be held for minutes, and the thread that waits may be the one that hears Ctrl-C.
std::unique_lock<std::mutex> hold(Part& part, CallThreads& call) {
    for (; !part.mutex.try_lock(); call.poll()) {
        std::this_thread::sleep_for(std::chrono::microseconds(20));
    }
    return {part.mutex, std::adopt_lock};
}

}  // namespace

void join(const Shape& shape, const JoinLoops& loops, const JoinRequest& request,
          CallThreads& call) {
    const auto share = [&](size_t tasks, auto task) {
        call.run(tasks, [&](size_t) {
            Joiner joiner(shape, loops, request, call);
            for (size_t next; call.next(next);) {
                task(joiner, next);
            }
        });
    };
    const auto prepare = [&](JoinRequest::Places places, std::deque<Part>& parts) {
        std::vector<size_t> edges{places.begin};
        while (edges.back() < places.end) {
            edges.push_back(WindowStretch::piece_end(shape, request.ids, edges.back(), places.end));
        }
        std::vector<std::vector<WindowStretch>> pieces(edges.size() - 1);
        share(pieces.size(), [&](Joiner&, size_t p) {
            pieces[p] = WindowStretch::cut(shape, request.samples, request.ids, edges[p],
                                           edges[p + 1], call);
        });
        for (auto& piece : pieces) {
            for (WindowStretch& stretch : piece) {
                parts.emplace_back(std::move(stretch));
            }
        }
    };

    const bool alone = request.rows.begin == request.columns.begin;
    std::deque<Part> parts;
    prepare(request.rows, parts);
    const size_t rows = parts.size(), first_column = alone ? 0 : rows;
    if (!alone) {
        prepare(request.columns, parts);
    }
    const size_t columns = parts.size() - first_column;

    share(parts.size(), [&](Joiner& joiner, size_t p) { joiner.load(parts[p]); });
    // Tasks that follow each other differ in both parts, so that threads seldom wait.
    share(rows * columns, [&](Joiner& joiner, size_t task) {
        const size_t i = task % rows, j = first_column + (i + task / rows) % columns;
        if (j < i) {
            return;
        }
        const auto earlier = hold(parts[i], call),
                   later = j == i ? std::unique_lock<std::mutex>() : hold(parts[j], call);
        joiner.join(parts[i], parts[j]);
    });
    share(parts.size(), [&](Joiner& joiner, size_t p) { joiner.store(parts[p]); });
}

}  // namespace coconut
