// The direct path for rows that their sketches cannot separate.
//
// The distances to long rows of noise differ by less than the rounding of a sketch, so the cascade
// reads most rows for every query. This path reads and normalises each row once, and rounds it to
// 16 bits per point. A matrix product with the rounded queries then bounds every distance about 20
// times as tightly as a sketch does. Only the few rows that pass are read again, and measured.
#include "direct_rows.hpp"

namespace coconut {

namespace {

// A row is rounded in chunks of this many points, each with a step of its own. The products of a
// chunk of every row of a tile are computed while those chunks are in the first-level cache.
constexpr size_t kChunk = 512;

constexpr size_t kTileBytes = 4 << 20;  // One thread's rounded rows, unless that is under 4 rows.
constexpr size_t kMaxTileRows = 32;
constexpr size_t kQueryBytes = 96 << 20;  // The queries of one pass over the rows.
constexpr size_t kMaxQueriesPerPass = 256;
constexpr size_t kBoundsPerRound = 1 << 21;

// The queries of a batch share work in the cascade, so a trial of one query alone has a cost. It is
// made only for rows this long, and only if all the queries together have this many points.
constexpr size_t kMinTrialPoints = 2048;
constexpr size_t kMinTrialTotalPoints = 32768;

// Normalised rows that are rounded to int16, in the layout [chunk][row][point].
class RoundedRows {
public:
    RoundedRows(const Shape& shape, size_t capacity)
        : shape_(shape),
          capacity_(capacity),
          length_((shape.points + kLanes - 1) / kLanes * kLanes),
          values_(capacity * length_),
          steps_(chunks() * capacity),
          squares_(capacity),
          errors_(capacity) {}

    // Stores a padded, normalised row at a position.
    void set(size_t position, const double* row) {
        double square = 0;
        double squared_error = 0;
        for (size_t c = 0; c < chunks(); ++c) {
            int16_t* out = values_.data() + c * kChunk * capacity_ + position * width(c);
            const RoundedChunk rounded =
                shape_.loops.round_to_int16(row + c * kChunk, width(c), out);
            steps_[c * capacity_ + position] = rounded.step;
            square += rounded.square;
            squared_error += rounded.squared_error;
        }
        squares_[position] = square;
        errors_[position] = std::sqrt(squared_error);
    }

    // Writes the products of the first `count` rows with all the queries, as out[row][query].
    void multiply(size_t count, const RoundedRows& queries, std::vector<double>& out) const {
        const size_t query_count = queries.capacity_;
        out.assign(count * query_count, 0);
        std::vector<int32_t> dots(count * query_count);
        for (size_t c = 0; c < chunks(); ++c) {
            shape_.loops.dot_products(queries.chunk(c), query_count, chunk(c), count, width(c),
                                      dots.data());
            const double* query_steps = &queries.steps_[c * query_count];
            for (size_t row = 0; row < count; ++row) {
                const double step = steps_[c * capacity_ + row];
                for (size_t q = 0; q < query_count; ++q) {
                    out[row * query_count + q] +=
                        step * query_steps[q] * dots[row * query_count + q];
                }
            }
        }
    }

    double square(size_t position) const { return squares_[position]; }  // Of the rounded row.
    double error(size_t position) const { return errors_[position]; }    // How far it has moved.

private:
    size_t chunks() const { return (length_ + kChunk - 1) / kChunk; }
    size_t width(size_t c) const { return std::min(kChunk, length_ - c * kChunk); }
    const int16_t* chunk(size_t c) const { return values_.data() + c * kChunk * capacity_; }

    const Shape& shape_;
    const size_t capacity_;
    const size_t length_;
    AlignedArray<int16_t> values_;
    std::vector<double> steps_;  // [chunk][row]
    std::vector<double> squares_, errors_;
};

// One pass over the rows, which answers the next `count` queries of the request.
class DensePass {
public:
    DensePass(const SearchCall& call, const std::vector<SelectedBlock>& blocks, size_t count,
              Answer& answer)
        : call_(call),
          blocks_(blocks),
          answer_(answer),
          count_(count),
          rounded_queries_(shape_, count) {}

    void run() {
        prepare_queries();
        // Rounds bound the memory for the lower bounds.
        const size_t blocks_per_round = kBoundsPerRound / (kBlock * count_);
        lower_bounds_.resize(std::min(blocks_per_round, blocks_.size()) * count_ * kBlock);
        for (size_t first = 0; first < blocks_.size(); first += blocks_per_round) {
            const size_t block_count = std::min(blocks_per_round, blocks_.size() - first);
            bound_rows(&blocks_[first], block_count);
            measure_rows(&blocks_[first], block_count);
        }
        for (Query& query : queries_) {
            answer_.hits.push_back(query.best.take_hits());
        }
    }

private:
    void prepare_queries() {
        const Request& request = call_.request;
        const size_t first = answer_.hits.size();
        for (size_t q = 0; q < count_; ++q) {
            queries_.emplace_back(shape_, 0, request.skip_flat, request.k, request.radii[first + q],
                                  Separation{});
        }
        for_each_task(call_.threads, count_, [&](size_t q) {
            Query& query = queries_[q];
            query.prepare(request.queries + (first + q) * shape_.points, request.key_table);
            if (shape_.normalize) {
                rounded_queries_.set(q, query.values.data());
                return;
            }
            std::vector<double> normalized = query.values;
            Moments moments;
            shape_.standardize(normalized.data(), moments);
            rounded_queries_.set(q, normalized.data());
        });
    }

    // One thread's rows that are waiting for their product with the queries.
    struct Tile {
        RoundedRows rounded;
        size_t count = 0;
        Moments moments[kMaxTileRows]{};
        float* lower_bounds[kMaxTileRows]{};  // Where each row's bound for the first query goes.
        std::vector<double> products{};
    };

    void bound_rows(const SelectedBlock* blocks, size_t block_count) {
        // A row that skip_flat leaves out keeps this bound, which passes no test.
        std::fill(lower_bounds_.begin(), lower_bounds_.end(), __builtin_nanf(""));
        const size_t tile_rows =
            std::clamp<size_t>(kTileBytes / (shape_.points * sizeof(int16_t)), 4, kMaxTileRows);
        const ReadingList list(call_, blocks, block_count);
        call_.threads.run(list.tasks(), [&](size_t) {
            DirectReader reader(call_, list);
            Tile tile{{shape_, tile_rows}};
            for (size_t task; call_.threads.next_task(task);) {
                reader.read(task, [&](const ReadingList::Item& item) {
                    shape_.standardize(reader.row(), tile.moments[tile.count]);
                    tile.rounded.set(tile.count, reader.row());
                    tile.lower_bounds[tile.count] =
                        &lower_bounds_[item.block * count_ * kBlock + item.bit];
                    if (++tile.count == tile_rows) {
                        bound_tile(tile);
                    }
                });
            }
            bound_tile(tile);
        });
        answer_.counts.series_read += list.size();
    }

    // The products are exact, and give the distance between a rounded row and a rounded query. By
    // the triangle inequality, the true distance differs from that by at most their two errors.
    void bound_tile(Tile& tile) {
        // This covers the float64 rounding in every sum, here and in the exact distance.
        const double slack = 1e-9 * shape_.points;
        tile.rounded.multiply(tile.count, rounded_queries_, tile.products);
        for (size_t q = 0; q < count_; ++q) {
            Query& query = queries_[q];
            for (size_t row = 0; row < tile.count; ++row) {
                const double square = tile.rounded.square(row) + rounded_queries_.square(q) -
                                      2 * tile.products[row * count_ + q];
                const double error =
                    1.00001 * (tile.rounded.error(row) + rounded_queries_.error(q));
                const double nearest = std::sqrt(std::max(0.0, square - slack)) - error;
                const double lower =
                    query.to_distance(std::max(0.0, nearest), tile.moments[row], kRoundDown);
                if (lower > query.best.limit()) {
                    continue;
                }
                tile.lower_bounds[row][q * kBlock] = float_below(lower);
                const double farthest = std::sqrt(square + slack) + error;
                query.best.add_upper_bound(
                    query.to_distance(farthest, tile.moments[row], kRoundUp));
            }
        }
        tile.count = 0;
    }

    void measure_rows(const SelectedBlock* blocks, size_t block_count) {
        std::vector<uint64_t> wanted(block_count * count_);
        for (size_t b = 0; b < block_count; ++b) {
            for (size_t q = 0; q < count_; ++q) {
                const float* bounds = &lower_bounds_[(b * count_ + q) * kBlock];
                const double limit = queries_[q].best.limit();
                wanted[b * count_ + q] =
                    filter_bits(blocks[b].rows, [&](int i) { return bounds[i] <= limit; });
            }
        }
        const ReadingList list(call_, blocks, block_count, wanted.data(), count_);
        read_in_parallel(call_, list, answer_.counts, [&](DirectReader& reader, size_t task) {
            reader.measure(task, queries_,
                           [&](size_t q, const Hit& hit) { queries_[q].best.offer(hit); });
        });
    }

    const SearchCall& call_;
    const std::vector<SelectedBlock>& blocks_;
    Answer& answer_;
    const size_t count_;
    // This shape has no basis, so a query is prepared without its summary and its probe.
    const Shape shape_{call_.shape.loops, call_.shape.length, call_.shape.channels,
                       call_.shape.normalize};
    std::deque<Query> queries_;
    RoundedRows rounded_queries_;
    std::vector<float> lower_bounds_;  // [block of the round][query][row]
};

size_t queries_per_pass(const Shape& shape) {
    const size_t bytes_per_query = shape.padded() * (sizeof(double) + sizeof(int16_t));
    return std::clamp<size_t>(kQueryBytes / bytes_per_query, 1, kMaxQueriesPerPass);
}

// Compares the work of the two ways to answer the remaining queries, in estimated nanoseconds.
bool dense_is_faster(const SearchCall& call, const Counts& spent, const Answer& answer) {
    // The queries so far may be harder than the others, so the gain must be clear.
    constexpr double kMinGain = 1.5;
    const double points = call.shape.points;
    const double read = 60 + 40.0 * call.shape.channels + 0.6 * points;
    const double distance = 30 + 0.15 * points;
    const double product = 8 + 0.015 * points;  // About as much as the test of a sketch.

    const double answered = answer.hits.size();
    const double remaining = call.request.query_count - answered;
    const double cascade =
        (spent.series_read * (read + distance) + spent.passed_summary * product) / answered;

    const double rows = call.rows();
    const double passes = std::ceil(remaining / queries_per_pass(call.shape));
    const double measured = remaining * std::min(rows, 2.0 * answer.hits.back().size());
    const double reads = 1.3 * passes * rows + std::min(passes * rows, measured);
    const double dense = reads * read + remaining * rows * product + measured * distance;
    return kMinGain * dense < remaining * cascade;
}

}  // namespace

bool wants_trial_query(const SearchCall& call) {
    const size_t points = call.shape.points;
    return points >= kMinTrialPoints && points * call.request.query_count >= kMinTrialTotalPoints &&
           call.allows_direct_paths();
}

bool try_dense_product(const SearchCall& call, const Counts& spent, Answer& answer) {
    if (!call.allows_direct_paths() || !dense_is_faster(call, spent, answer)) {
        return false;
    }
    const std::vector<SelectedBlock> blocks = select_blocks(call);
    const size_t rows = blocks.empty() ? 0 : blocks.back().end_position();
    size_t remaining = call.request.query_count - answer.hits.size();
    count_all_rows(call, rows, remaining, answer.counts);
    answer.counts.passed_sketch += remaining * rows;
    while (remaining) {
        const size_t count = std::min(remaining, queries_per_pass(call.shape));
        DensePass(call, blocks, count, answer).run();
        remaining -= count;
    }
    return true;
}

}  // namespace coconut
