// The direct path for large answers. It keeps no heap, and seldom takes a lock:
//
//   1. The sketches bound the distance to every row. The kth least upper bound is the limit.
//   2. Each row whose lower bound is within the limit is measured, in the order of storage.
//   3. One sort puts the hits in order.
//
// Its memory is in proportion to the rows, and so to the answer, which is a large share of them.
#include "direct_rows.hpp"
#include "hash.hpp"

namespace coconut {

namespace {

// An answer is large if it has this many hits, and at least this share of the rows.
constexpr size_t kMinHits = 1024;
constexpr double kMinShare = 1.0 / 16;
// If this share of the rows are hits, testing the sketches costs more than it saves.
constexpr double kShareToSkipSketches = 0.9;
constexpr double kMaxShareOfCopies = 0.75;

// The share within a radius is estimated only if the queries' own leaves had this many hits each.
constexpr size_t kMinSeedHits = 16;
constexpr size_t kSampledRows = 128;
// The sample ends early if this many rows have had none within the radius.
constexpr size_t kMinSampledRows = 16;

constexpr size_t kPointsPerTask = 1 << 18;
constexpr size_t kBufferedHits = 128;  // Per thread and query.
constexpr double kInfinity = __builtin_inf();

struct Bounds {
    double lower, upper;
};

// Bounds a row's distance by its sketch. A row that skip_flat may leave out has no upper bound.
inline Bounds sketch_bounds(const Query& query, const Run& run, size_t row) {
    const Shape& shape = query.shape;
    const size_t bytes = shape.sketch_bytes();
    const uint8_t* coarse = run.checked(run.coarse + row * bytes, bytes);
    const uint8_t* fine = run.checked(run.fine + row * bytes, bytes);
    const auto header = read_as<FineHeader>(fine);
    const Probe& probe = query.probe;
    const int64_t dot = shape.loops.sketch_dot(coarse + sizeof header, fine + sizeof header,
                                               shape.plane, probe.steps);
    const double square = probe.estimate(header, float(dot));
    const double error = double(probe.error) + header.error;
    Bounds bounds{std::max(0.0, std::sqrt(std::max(0.0, square - probe.slack)) - error),
                  std::sqrt(square + probe.slack) + error};
    if (!shape.normalize) {
        const Moments moments = *run.checked(run.moments + row);
        bounds.lower = query.to_distance(bounds.lower, moments, kRoundDown);
        bounds.upper = query.to_distance(bounds.upper, moments, kRoundUp);
    }
    if (query.skip_flat && !(shape.normalize && read_as<CoarseHeader>(coarse).scale > 0)) {
        bounds.upper = kInfinity;
    }
    return bounds;
}

// Estimates the share of the rows that lie within the queries' limits, from a sample of sketches.
double share_within_limits(const SearchCall& call, const std::deque<Query>& queries) {
    constexpr double kGoldenRatio = 0.6180339887498949;  // Its multiples spread evenly, modulo 1.
    const size_t rows = call.rows();
    size_t within = 0;
    for (size_t sample = 0; sample < kSampledRows; ++sample) {
        if (sample == kMinSampledRows && !within) {
            break;
        }
        const Query& query = queries[sample % queries.size()];
        size_t position = size_t(std::fmod((sample + 1) * kGoldenRatio, 1) * rows);
        for (const SearchSource& source : call.sources) {
            const size_t count = source.listed ? source.listed_count : source.run->rows;
            if (position < count) {
                const size_t row = source.listed ? source.listed[position] : position;
                const Bounds bounds = sketch_bounds(query, *source.run, row);
                within += bounds.lower <= query.best.limit();
                break;
            }
            position -= count;
        }
    }
    return double(within) / kSampledRows;
}

// The cascade reads only one row of each group of copies, while this path would read them all.
bool is_mostly_copies(const SearchCall& call) {
    size_t copied_rows = 0;
    for (const SearchSource& source : call.sources) {
        const Run& run = *source.run;
        for (size_t block = 0; run.copies && !source.listed && block < run.blocks(); ++block) {
            copied_rows += run.checked(run.copies + block)->group >= 0 ? kBlock : 0;
        }
    }
    return copied_rows > kMaxShareOfCopies * call.rows();
}

// Returns a number that is barely above the kth least of some positive floats. Such floats are
// ordered as their bits are, so two histograms find the leading 24 bits of the kth.
float above_kth_least(const float* values, size_t count, size_t k) {
    constexpr int kDigitBits = 12;
    constexpr int kIgnoredBits = 7;
    constexpr uint32_t kInfinityBits = 0x7F800000;
    uint32_t prefix = 0;
    for (int shift : {kIgnoredBits + kDigitBits, kIgnoredBits}) {
        std::vector<size_t> histogram(1 << kDigitBits);
        for (size_t i = 0; i < count; ++i) {
            const uint32_t leading = read_as<uint32_t>(values + i) >> shift;
            histogram[leading & ((1 << kDigitBits) - 1)] += leading >> kDigitBits == prefix;
        }
        uint32_t digit = 0;
        for (; histogram[digit] < k; ++digit) {
            k -= histogram[digit];
        }
        prefix = prefix << kDigitBits | digit;
    }
    const uint32_t bits = std::min(kInfinityBits, (prefix + 1) << kIgnoredBits);
    return read_as<float>(&bits);
}

class LargeAnswers {
public:
    LargeAnswers(const SearchCall& call, const std::deque<Query>& queries, Answer& answer)
        : call_(call), queries_(queries), answer_(answer) {}

    // `share` is the estimated share of the rows that lie within the queries' limits.
    void run(double share) {
        const size_t rows = blocks_.empty() ? 0 : blocks_.back().end_position();
        const bool nearly_all =
            share >= kShareToSkipSketches && call_.request.k >= kShareToSkipSketches * rows;
        for (size_t q = 0; q < queries_.size(); ++q) {
            if (nearly_all || !rows) {
                for (size_t b = 0; b < blocks_.size(); ++b) {
                    wanted_[b * queries_.size() + q] = blocks_[b].rows;
                }
            } else {
                choose_rows(q, rows);
            }
        }
        request_ids_and_times();
        count_all_rows(call_, rows, queries_.size(), answer_.counts);
        measure_and_sort();
    }

private:
    size_t first_block(size_t task) const {
        return std::min(task * blocks_per_task_, blocks_.size());
    }

    // The hits of a large answer lie on nearly every page of these columns.
    void request_ids_and_times() const {
        for (const SearchSource& source : call_.sources) {
            for (const int64_t* column : {source.run->ids, source.run->times}) {
                if (column && source.on_disk.any() && !source.listed) {
                    request_pages(column, source.run->rows * sizeof(int64_t));
                }
            }
        }
    }

    void request_sketches(size_t task) const {
        const size_t row_bytes = call_.shape.sketch_bytes();
        for (size_t b = first_block(task); b < first_block(task + 1); ++b) {
            const SelectedBlock& block = blocks_[b];
            if (block.source->on_disk.sketches) {
                const Run& run = *block.source->run;
                const size_t bytes = std::min(kBlock, run.rows - block.first_row) * row_bytes;
                request_pages(run.coarse + block.first_row * row_bytes, bytes);
                request_pages(run.fine + block.first_row * row_bytes, bytes);
            }
        }
    }

    void choose_rows(size_t q, size_t rows) {
        const Query& query = queries_[q];
        if (!bounds_) {
            bounds_.reset(new float[2 * rows]);
        }
        float* const lower = bounds_.get();
        float* const upper = lower + rows;
        for_each_task(call_.threads, tasks_, [&](size_t task) {
            request_sketches(task);
            for (size_t b = first_block(task); b < first_block(task + 1); ++b) {
                const SelectedBlock& block = blocks_[b];
                size_t position = block.position;
                for (uint64_t left = block.rows; left; left &= left - 1, ++position) {
                    const size_t row = block.first_row + lowest_bit(left);
                    const Bounds bounds = sketch_bounds(query, *block.source->run, row);
                    lower[position] = float_below(bounds.lower);
                    upper[position] = float_above(bounds.upper);
                }
            }
        });
        double limit = query.best.limit();
        if (call_.request.k < rows) {
            limit = std::min<double>(limit, above_kth_least(upper, rows, call_.request.k));
        }
        for (size_t b = 0; b < blocks_.size(); ++b) {
            const SelectedBlock& block = blocks_[b];
            wanted_[b * queries_.size() + q] = block.rows_within(lower + block.position, limit);
        }
    }

    void measure_and_sort() {
        const size_t count = queries_.size();
        const size_t first = answer_.hits.size();
        std::vector<std::vector<Hit>> hits(count);
        std::vector<std::mutex> mutexes(count);
        // With ties, or with rows that sketches cannot separate, far more than k rows are measured.
        // A query then holds at most twice its answer.
        const size_t k = std::min(call_.request.k, call_.rows());
        for (size_t q = 0; q < count; ++q) {
            size_t total = 0;
            for (size_t b = 0; b < blocks_.size(); ++b) {
                total += count_bits(wanted_[b * count + q]);
            }
            hits[q].reserve(std::min(total, 2 * k + kBufferedHits));
            prefer_huge_pages_if_large(hits[q].data(), hits[q].capacity() * sizeof(Hit));
            answer_.counts.passed_sketch += total;
        }

        const ReadingList list(call_, blocks_.data(), blocks_.size(), wanted_.data(), count);
        read_in_parallel(call_, list, answer_.counts, [&](DirectReader& reader, size_t task) {
            std::vector<std::vector<Hit>> buffers(count);
            const auto hand_over = [&](size_t q) {
                std::lock_guard<std::mutex> lock(mutexes[q]);
                hits[q].insert(hits[q].end(), buffers[q].begin(), buffers[q].end());
                buffers[q].clear();
                if (hits[q].size() > 2 * k) {
                    std::nth_element(hits[q].begin(), hits[q].begin() + k, hits[q].end());
                    hits[q].erase(hits[q].begin() + k, hits[q].end());
                }
            };
            reader.measure(task, queries_, [&](size_t q, const Hit& hit) {
                if (!(hit.distance <= queries_[q].best.limit())) {
                    return;
                }
                buffers[q].push_back(hit);
                if (buffers[q].size() == kBufferedHits) {
                    hand_over(q);
                }
            });
            for (size_t q = 0; q < count; ++q) {
                hand_over(q);
            }
        });

        answer_.hits.resize(first + count);
        for_each_task(call_.threads, count, [&](size_t q) {
            answer_.hits[first + q] =
                SortedHits(std::move(hits[q]), call_.request.k, call_.request.radii[first + q]);
        });
    }

    const SearchCall& call_;
    const std::deque<Query>& queries_;
    Answer& answer_;
    const std::vector<SelectedBlock> blocks_ = select_blocks(call_);
    const size_t blocks_per_task_ = 1 + kPointsPerTask / (kBlock * call_.shape.padded());
    const size_t tasks_ = (blocks_.size() + blocks_per_task_ - 1) / blocks_per_task_;
    // [block][query]: the rows to measure.
    std::vector<uint64_t> wanted_ = std::vector<uint64_t>(blocks_.size() * queries_.size());
    std::unique_ptr<float[]> bounds_;  // For one query, the lower bounds and then the upper bounds.
};

}  // namespace

bool try_large_answers(const SearchCall& call, const std::deque<Query>& queries, Answer& answer) {
    if (call.request.k < kMinHits || !call.allows_direct_paths()) {
        return false;
    }
    const size_t rows = call.rows();
    const double fewest_hits = std::max<double>(kMinHits, kMinShare * rows);
    const auto has_sketches = [](const SearchSource& source) { return source.run->coarse; };
    if (std::min(call.request.k, rows) < fewest_hits ||
        !std::all_of(call.sources.begin(), call.sources.end(), has_sketches)) {
        return false;
    }
    size_t seed_hits = 0;
    bool any_limit = false;
    for (const Query& query : queries) {
        seed_hits += query.best.size();
        any_limit |= query.best.limit() < kInfinity;
    }
    if (any_limit && seed_hits < kMinSeedHits * queries.size()) {
        return false;
    }
    const double share = any_limit ? share_within_limits(call, queries) : 1;
    if (share * rows < fewest_hits || is_mostly_copies(call)) {
        return false;
    }
    LargeAnswers(call, queries, answer).run(share);
    return true;
}

}  // namespace coconut
