// What the direct paths share: the rows that pass the filters, and the reading of their series.
#pragma once

#include <cfloat>

#include "direct.hpp"

namespace coconut {

// Bounds on a distance are stored as float32. These functions round them outward.
inline float float_below(double distance) {
    return float(std::min<double>(FLT_MAX, distance * (1 - 1e-6) - FLT_MIN));
}
inline float float_above(double distance) {
    return distance < FLT_MAX / 2 ? float(distance * (1 + 1e-6) + FLT_MIN) : __builtin_inff();
}

// The rows of one block that pass the filters. There is at least one.
struct SelectedBlock {
    const SearchSource* source;
    size_t first_row;
    uint64_t rows;
    size_t position;  // How many rows the blocks before this one have selected.

    size_t end_position() const { return position + count_bits(rows); }

    // Returns the rows whose lower bound is at most `limit`, given one bound per selected row.
    uint64_t rows_within(const float* lower_bounds, double limit) const {
        return filter_bits(rows, [&](int) { return *lower_bounds++ <= limit; });
    }
};

std::vector<SelectedBlock> select_blocks(const SearchCall& call);

// Adds the statistics of `queries` queries for which every selected row passes the summaries.
void count_all_rows(const SearchCall& call, size_t rows, size_t queries, Counts& counts);

// One thread's reader of series.
class DirectReader {
public:
    explicit DirectReader(const SearchCall& call)
        : call_(call), distances_(call.shape, call.threads) {}

    // The series that was read last, as a padded row.
    double* row() { return distances_.row(); }

    // Reads some rows of a block in turn, and calls visit(i) while row() holds row i of the block.
    // It leaves out the rows that skip_flat excludes.
    template <class Visit>
    void read(const SelectedBlock& block, uint64_t rows, Visit visit) {
        const Run& run = *block.source->run;
        const size_t points = call_.shape.points;
        for (uint64_t left = rows; left; left &= left - 1) {
            const int i = lowest_bit(left);
            stored_[i] = run.locate(call_.shape, call_.request.samples, block.first_row + i);
            __builtin_prefetch(stored_[i].data, 0, 2);
            if (block.source->on_disk.series) {
                const Span file = run.values.data ? run.values : run.stores[stored_[i].store];
                series_reads_.request(stored_[i].data, points * kItemSize[stored_[i].dtype], file);
            }
        }
        const auto read_and_visit = [&](int i) {
            load(block, i);
            if (!call_.request.skip_flat || !distances_.has_flat_channel()) {
                visit(i);
            }
        };
        DelayQueue<int, 2> queue;
        for (; rows; rows &= rows - 1) {
            const int i = lowest_bit(rows);
            prefetch(stored_[i].data, points * kItemSize[stored_[i].dtype]);
            queue.push(i, read_and_visit);
        }
        queue.drain(read_and_visit);
    }

    // Measures the rows wanted[q] of a block for each query q, and calls found(q, hit) for each.
    template <class Found>
    void measure(const SelectedBlock& block, const std::deque<Query>& queries,
                 const uint64_t* wanted, Found found) {
        const size_t query_count = queries.size();
        uint64_t rows = 0;
        for (size_t q = 0; q < query_count; ++q) {
            rows |= wanted[q];
        }
        const Run& run = *block.source->run;
        read(block, rows, [&](int i) {
            const size_t row = block.first_row + i;
            const int64_t id = *run.checked(run.ids + row);
            const auto report = [&](size_t q, double distance, bool flat) {
                found(q, Hit{distance, id, block.source->index, row, flat});
            };
            const Channels flat = distances_.standardize();
            bool overwritten = false;
            for (size_t q = 0; q < query_count; ++q) {
                if (!(wanted[q] >> i & 1)) {
                    continue;
                }
                if (overwritten) {
                    load(block, i);
                    distances_.standardize();
                }
                const Query& query = queries[q];
                distances_.measure_standardized(query, flat, q, report);
                // That overwrites flat channels. The row's own are overwritten for every query.
                overwritten = (query.flat & ~flat).any();
                count_work();
            }
        });
    }

    size_t series_read = 0;

private:
    static constexpr size_t kPointsPerPoll = 1 << 18;

    void load(const SelectedBlock& block, int i) {
        block.source->run->read(call_.shape, call_.request.samples, block.first_row + i, stored_[i],
                                row());
        ++series_read;
        count_work();
    }

    void count_work() {
        points_since_poll_ += call_.shape.points;
        if (points_since_poll_ >= kPointsPerPoll) {
            points_since_poll_ = 0;
            call_.threads.poll();
        }
    }

    const SearchCall& call_;
    Distances<size_t> distances_;
    Run::StoredValues stored_[kBlock];
    ReadAhead series_reads_;
    size_t points_since_poll_ = 0;
};

// Calls work(reader, task) for each task in [0, tasks), on whichever thread is free.
template <class Work>
void read_in_parallel(const SearchCall& call, size_t tasks, Counts& counts, Work work) {
    std::atomic<size_t> series_read{0};
    call.threads.run(tasks, [&](size_t) {
        DirectReader reader(call);
        for (size_t task; call.threads.next_task(task);) {
            work(reader, task);
        }
        series_read += reader.series_read;
    });
    counts.series_read += series_read;
}

// Calls work(task) for each task in [0, tasks), on whichever thread is free.
template <class Work>
void for_each_task(CallThreads& threads, size_t tasks, Work work) {
    threads.run(tasks, [&](size_t) {
        for (size_t task; threads.next_task(task);) {
            work(task);
        }
    });
}

}  // namespace coconut
