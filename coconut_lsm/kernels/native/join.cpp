// In this file, a `position` identifies a window by its place in the request's ids, and a `window`
// counts from the start of a stretch.
#include "join.hpp"

#include <cfloat>
#include <cmath>
#include <deque>
#include <mutex>
#include <stdexcept>

#include "join_stretch.hpp"

namespace coconut {

Channels normalize_if_needed(const Shape& shape, double* row) {
    Moments moments;
    return shape.normalize ? shape.standardize(row, moments) : Channels();
}

double pair_distance(const Shape& shape, const double* a, Channels flat_a, const double* b,
                     Channels flat_b, double* scratch) {
    const Channels flat_in_one = flat_a ^ flat_b;
    if (flat_in_one.none()) {
        return std::sqrt(shape.loops.squared_distance(a, b, shape.points));
    }
    // As in distances.hpp, such a channel is left out of the sum, and its share is added exactly.
    std::copy_n(a, shape.padded(), scratch);
    for (size_t c = 0; c < shape.channels; ++c) {
        if (flat_in_one[c]) {
            std::copy_n(b + c * shape.length, shape.length, scratch + c * shape.length);
        }
    }
    return std::sqrt(shape.loops.squared_distance(scratch, b, shape.points) +
                     double(flat_in_one.count() * shape.length));
}

namespace {

constexpr double kUnderflow = 1e-300;  // This exceeds what a sum of squares can lose to underflow.
constexpr ptrdiff_t kBandsPerLimitUpdate = 32;

// A neighbour of a window. It is measured only if its bounds cannot rank it, or else at the end.
struct Neighbor {
    static constexpr double kNotMeasured = -1;

    static Neighbor measured(double distance, int64_t position) {
        const double square = distance * distance;
        return {square * (1 - 4 * DBL_EPSILON) - kUnderflow,
                square * (1 + 4 * DBL_EPSILON) + kUnderflow, distance, position};
    }

    double low, high;  // Bounds on the squared distance.
    double distance;
    int64_t position;
};

// A stretch, with the k nearest neighbours so far of each window. A thread must hold the mutex to
// join it with another.
struct JoinedStretch : WindowStretch {
    explicit JoinedStretch(WindowStretch stretch) : WindowStretch(std::move(stretch)) {}

    std::vector<Neighbor> nearest;  // [window][k], nearest first.
    std::mutex mutex;
};

// One thread's share of the join.
class Joiner {
public:
    Joiner(const Shape& shape, const JoinLoops& loops, const JoinRequest& request,
           CallThreads& threads)
        : shape_(shape),
          loops_(loops),
          request_(request),
          threads_(threads),
          k_(request.k),
          cached_window_(shape.padded()),
          other_window_(shape.padded()),
          scratch_(shape.padded()),
          covariances_(shape.channels * kBand),
          covariance_errors_(shape.channels),
          offsets_(shape.channels) {}

    // Copies the neighbours that are already known from the request into the stretch.
    void load_neighbors(JoinedStretch& stretch) const {
        stretch.nearest.assign(stretch.size * k_, Neighbor::measured(INFINITY, -1));
        for (ptrdiff_t window = 0; window < stretch.size; ++window) {
            const int64_t position = stretch.positions[window];
            if (position < 0) {
                continue;
            }
            Neighbor* nearest = &stretch.nearest[window * k_];
            for (size_t n = 0; n < k_; ++n) {
                nearest[n] = Neighbor::measured(request_.distances[position * k_ + n],
                                                request_.neighbors[position * k_ + n]);
            }
            stretch.set_limit(window, nearest[k_ - 1].high);
        }
    }

    // Measures the neighbours of the stretch, and copies them back into the request.
    void store_neighbors(JoinedStretch& stretch) {
        for (ptrdiff_t window = 0; window < stretch.size; ++window) {
            threads_.poll();
            const int64_t position = stretch.positions[window];
            if (position < 0) {
                continue;
            }
            for (size_t n = 0; n < k_; ++n) {
                Neighbor& neighbor = stretch.nearest[window * k_ + n];
                ensure_measured(position, neighbor);
                request_.distances[position * k_ + n] = neighbor.distance;
                request_.neighbors[position * k_ + n] = neighbor.position;
            }
        }
    }

    // Offers each pair of windows to both. `columns` is either `rows` itself, or a later stretch.
    void join(JoinedStretch& rows, JoinedStretch& columns) {
        if (rows.constant) {
            join_constant(rows, columns);
        } else if (columns.constant) {
            join_constant(columns, rows);
        } else {
            join_diagonals(rows, columns);
        }
    }

private:
    // Walks the table of pairs one band at a time. join_loops.hpp has a picture of a band.
    void join_diagonals(JoinedStretch& rows, JoinedStretch& columns) {
        // The diagonals before this one are outside the table, or within the exclusion zone.
        const ptrdiff_t first_diagonal = std::max<int64_t>(
            1 - rows.size, request_.exclusion + 1 - (columns.first_id - rows.first_id));
        bound_rounding_errors(rows, columns);
        floors_.resize(rows.size + kBand);
        const WindowTerms row_terms = rows.terms();
        const WindowTerms column_terms = columns.terms();
        Band band{};
        band.rows = &row_terms;
        band.columns = &column_terms;
        band.channels = shape_.channels;
        band.offsets = shape_.normalize ? nullptr : offsets_.data();
        band.offset_weight = double(shape_.length) * (1 - window_rounding(shape_));
        band.covariances = covariances_.data();
        band.floors = floors_.data();
        // The bands are taken from the last to the first. A column then meets its earliest exact
        // copy first, and no later copy needs to be measured to settle the tie.
        const ptrdiff_t bands = (columns.size - first_diagonal + kBand - 1) / kBand;
        for (ptrdiff_t done = 0; done < bands; ++done) {
            if (done % kBandsPerLimitUpdate == 0) {
                columns.update_max_limits();
            }
            band.diagonal = first_diagonal + (bands - 1 - done) * kBand;
            join_band(band, rows, columns);
            threads_.poll();
        }
    }

    void join_band(Band& band, JoinedStretch& rows, JoinedStretch& columns) {
        compute_first_covariances(band, rows, columns);
        const ptrdiff_t begin = std::max<ptrdiff_t>(0, 1 - kBand - band.diagonal);
        const ptrdiff_t end = std::min(rows.size, columns.size - band.diagonal);
        loops_.set_floors(band, begin, end);
        for (ptrdiff_t row = loops_.next_passing_row(band, begin, end); row < end;
             row = loops_.next_passing_row(band, row + 1, end)) {
            for (uint32_t lanes = band.passed; lanes; lanes &= lanes - 1) {
                const int lane = __builtin_ctz(lanes);
                const ptrdiff_t column = row + band.diagonal + lane;
                const double low = band.lower[lane];
                const double high = upper_bound(band, row, column, low);
                // If the first offer measures the pair, the second one reuses that distance.
                Neighbor pair{low, high, Neighbor::kNotMeasured, columns.positions[column]};
                offer(rows, row, pair);
                pair.position = rows.positions[row];
                offer(columns, column, pair);
            }
        }
    }

    // Bounds the error of any covariance between the two stretches. Each step along a diagonal
    // rounds terms that the stretches' norms bound, as does each product in its first covariance.
    void bound_rounding_errors(const JoinedStretch& rows, const JoinedStretch& columns) {
        const double steps = double(std::min(rows.size, columns.size) + shape_.length);
        for (size_t c = 0; c < shape_.channels; ++c) {
            const WindowStretch::Channel& a = rows.channels[c];
            const WindowStretch::Channel& b = columns.channels[c];
            const double magnitude = a.norm * (b.norm + b.error_scale) + a.error_scale * b.norm;
            covariance_errors_[c] = 16 * DBL_EPSILON * steps * magnitude + kUnderflow;
            const double centre_gap = shape_.normalize ? 0 : a.centre - b.centre;
            offsets_[c] = {centre_gap, 4 * DBL_EPSILON *
                                           (std::abs(centre_gap) + a.error_scale + b.error_scale)};
        }
    }

    // Computes the covariance of the first pair on each diagonal of the band. The error bound is
    // added, so that the covariances never fall below the true ones. A lane that starts to the left
    // of the first column keeps its value unchanged until it reaches that column.
    void compute_first_covariances(Band& band, const JoinedStretch& rows,
                                   const JoinedStretch& columns) const {
        for (size_t c = 0; c < shape_.channels; ++c) {
            for (ptrdiff_t lane = 0; lane < kBand; ++lane) {
                const ptrdiff_t i = std::max<ptrdiff_t>(0, -band.diagonal - lane);
                const ptrdiff_t j = i + band.diagonal + lane;
                double covariance = covariance_errors_[c];
                if (j < columns.size) {
                    covariance += loops_.covariance(
                        rows.values(c) + i, band.rows->mean[c * band.rows->pitch + i],
                        columns.values(c) + j, band.columns->mean[c * band.columns->pitch + j],
                        shape_.length);
                }
                band.covariances[c * kBand + lane] = covariance;
            }
        }
    }

    // Returns an upper bound on a pair's squared distance: its lower bound plus every error.
    double upper_bound(const Band& band, ptrdiff_t row, ptrdiff_t column, double low) const {
        const WindowTerms& rows = *band.rows;
        const WindowTerms& columns = *band.columns;
        double high = low + 4 * window_rounding(shape_) *
                                (rows.weight[row] + columns.weight[column] + std::abs(low));
        for (size_t c = 0; c < shape_.channels; ++c) {
            const ptrdiff_t i = c * rows.pitch + row;
            const ptrdiff_t j = c * columns.pitch + column;
            high += 4 * covariance_errors_[c] * rows.scale[i] * columns.scale[j];
            if (!band.offsets) {
                continue;
            }
            const auto [centre_gap, error] = offsets_[c];
            high += 4 * double(shape_.length) * error *
                    (std::abs(centre_gap + rows.mean[i] - columns.mean[j]) + error);
        }
        return high;
    }

    // The windows of a constant stretch are equal, so they tie, and no bound could rank them. Each
    // window of the other stretch is therefore measured against only one of them.
    void join_constant(JoinedStretch& constant, JoinedStretch& other) {
        std::vector<Neighbor> constant_windows;
        for (const int64_t position : constant.positions) {
            if (position >= 0) {
                constant_windows.push_back(Neighbor::measured(0, position));
            }
        }
        std::vector<Neighbor> other_windows;
        for (ptrdiff_t window = 0; window < other.size; ++window) {
            const int64_t position = other.positions[window];
            if (position < 0) {
                continue;
            }
            const double distance =
                shape_.normalize ? std::sqrt(double(other.varied_channels[window] * shape_.length))
                                 : measure(constant_windows[0].position, position);
            other_windows.push_back(Neighbor::measured(distance, position));
            offer_ranked(other, window, constant_windows, distance);
        }
        if (&constant == &other) {
            return;
        }
        const auto nearer = [](const Neighbor& a, const Neighbor& b) {
            return a.distance < b.distance;
        };
        if (!std::is_sorted(other_windows.begin(), other_windows.end(), nearer)) {
            std::stable_sort(other_windows.begin(), other_windows.end(), nearer);
        }
        for (ptrdiff_t window = 0; window < constant.size; ++window) {
            if (constant.positions[window] >= 0) {
                offer_ranked(constant, window, other_windows, 0);
            }
        }
    }

    // Offers a window the first k of the `ranked` neighbours that lie outside its exclusion zone,
    // with `extra_distance` added to each. It stops at the first that is refused.
    void offer_ranked(JoinedStretch& stretch, ptrdiff_t window, const std::vector<Neighbor>& ranked,
                      double extra_distance) {
        const int64_t id = stretch.first_id + window;
        size_t accepted = 0;
        for (const Neighbor& next : ranked) {
            if (std::abs(request_.ids[next.position] - id) <= request_.exclusion) {
                continue;
            }
            Neighbor neighbor = Neighbor::measured(next.distance + extra_distance, next.position);
            if (!offer(stretch, window, neighbor) || ++accepted == k_) {
                return;
            }
        }
    }

    // Inserts a neighbour into a window's sorted list. Returns false if it is not among the k best.
    bool offer(JoinedStretch& stretch, ptrdiff_t window, Neighbor& neighbor) {
        Neighbor* nearest = &stretch.nearest[window * k_];
        size_t rank = k_;
        while (rank && ranks_before(stretch.positions[window], neighbor, nearest[rank - 1])) {
            if (rank < k_) {
                nearest[rank] = nearest[rank - 1];
            }
            --rank;
        }
        if (rank == k_) {
            return false;
        }
        nearest[rank] = neighbor;
        stretch.set_limit(window, nearest[k_ - 1].high);
        return true;
    }

    // Returns whether `a` is a better neighbour than `b` of the window at `position`. They are
    // measured only if their bounds overlap.
    bool ranks_before(int64_t position, Neighbor& a, Neighbor& b) {
        if (a.high < b.low || b.high < a.low) {
            return a.high < b.low;
        }
        ensure_measured(position, b);
        if (b.distance == 0 && b.position < a.position) {
            return false;  // At best `a` would tie, and it would lose the tie.
        }
        ensure_measured(position, a);
        return a.distance != b.distance ? a.distance < b.distance : a.position < b.position;
    }

    void ensure_measured(int64_t position, Neighbor& neighbor) {
        if (neighbor.distance < 0) {
            neighbor = Neighbor::measured(measure(position, neighbor.position), neighbor.position);
        }
    }

    // Returns the exact distance between two windows. The first is cached for the next call.
    double measure(int64_t position, int64_t other_position) {
        ++measurements_;
        if (measurements_ % 16 == 0) {
            threads_.poll();
        }
        if (position != cached_position_) {
            cached_flat_ = read_window(position, cached_window_);
            cached_position_ = position;
        }
        const Channels other_flat = read_window(other_position, other_window_);
        return pair_distance(shape_, cached_window_.data(), cached_flat_, other_window_.data(),
                             other_flat, scratch_.data());
    }

    // Reads a window, ready for pair_distance, and returns its flat channels.
    Channels read_window(int64_t position, std::vector<double>& row) const {
        request_.samples.read_window(shape_, request_.ids[position], nullptr, row.data());
        return normalize_if_needed(shape_, row.data());
    }

    const Shape& shape_;
    const JoinLoops& loops_;
    const JoinRequest& request_;
    CallThreads& threads_;
    const size_t k_;
    std::vector<double> cached_window_, other_window_, scratch_;
    std::vector<double> covariances_, covariance_errors_, floors_;
    std::vector<ChannelOffset> offsets_;
    int64_t cached_position_ = -1;
    Channels cached_flat_;
    size_t measurements_ = 0;
};

// Locks a stretch, and polls while it waits. Another thread may hold the stretch for minutes, and
// this thread may be the only one that can notice Ctrl-C.
std::unique_lock<std::mutex> lock_stretch(JoinedStretch& stretch, CallThreads& threads) {
    while (!stretch.mutex.try_lock()) {
        std::this_thread::sleep_for(std::chrono::microseconds(20));
        threads.poll();
    }
    return {stretch.mutex, std::adopt_lock};
}

}  // namespace

void join(const Shape& shape, const JoinLoops& loops, const JoinRequest& request,
          CallThreads& threads) {
    const auto in_parallel = [&](size_t tasks, auto work) {
        threads.run(tasks, [&](size_t) {
            Joiner joiner(shape, loops, request, threads);
            for (size_t task; threads.next_task(task);) {
                work(joiner, task);
            }
        });
    };
    std::deque<JoinedStretch> stretches;
    const auto add_stretches = [&](JoinRequest::Positions positions) {
        std::vector<size_t> edges{positions.begin};
        while (edges.back() < positions.end) {
            edges.push_back(
                WindowStretch::chunk_end(shape, request.ids, edges.back(), positions.end));
        }
        std::vector<std::vector<WindowStretch>> chunks(edges.size() - 1);
        in_parallel(chunks.size(), [&](Joiner&, size_t n) {
            chunks[n] = WindowStretch::from_chunk(shape, request.samples, request.ids, edges[n],
                                                  edges[n + 1], threads);
        });
        for (auto& chunk : chunks) {
            for (WindowStretch& stretch : chunk) {
                stretches.emplace_back(std::move(stretch));
            }
        }
    };

    // The stretches of the rows come first. Those of the columns follow, unless they are the same.
    const bool self_join = request.rows.begin == request.columns.begin;
    add_stretches(request.rows);
    const size_t rows = stretches.size();
    const size_t first_column = self_join ? 0 : rows;
    if (!self_join) {
        add_stretches(request.columns);
    }
    const size_t columns = stretches.size() - first_column;

    in_parallel(stretches.size(),
                [&](Joiner& joiner, size_t n) { joiner.load_neighbors(stretches[n]); });
    // Consecutive tasks differ in both their stretches, so that threads seldom wait for a lock.
    in_parallel(rows * columns, [&](Joiner& joiner, size_t task) {
        const size_t i = task % rows;
        const size_t j = first_column + (i + task / rows) % columns;
        if (j < i) {
            return;
        }
        // Every thread locks the earlier stretch first, which rules out a deadlock.
        const auto row_lock = lock_stretch(stretches[i], threads);
        const auto column_lock =
            j == i ? std::unique_lock<std::mutex>() : lock_stretch(stretches[j], threads);
        joiner.join(stretches[i], stretches[j]);
    });
    in_parallel(stretches.size(),
                [&](Joiner& joiner, size_t n) { joiner.store_neighbors(stretches[n]); });
}

}  // namespace coconut
