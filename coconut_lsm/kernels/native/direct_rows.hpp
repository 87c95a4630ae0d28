// What the direct paths share: the rows that pass the filters, and the reading of their series.
#pragma once

#include <cfloat>

#include "direct.hpp"
#include "radix_sort.hpp"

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

// Some rows of some blocks, in about the order in which their series are stored, and divided into
// tasks. Reading in that order suits both the disk and the CPU's address translation.
class ReadingList {
public:
    // `wanted` is [block][query], and holds masks of rows. The list has each row that any query
    // wants. If `wanted` is null, it has every selected row.
    ReadingList(const SearchCall& call, const SelectedBlock* blocks, size_t block_count,
                const uint64_t* wanted = nullptr, size_t query_count = 0);

    // A row of the list.
    struct Item {
        size_t block;  // A position among the list's blocks.
        size_t bit;    // The row's position in that block.
        const SearchSource* source;
        size_t row;  // The row's position in its run.
    };
    Item operator[](size_t index) const {
        const size_t block = (entries_[index] & kPayloadMask) / kBlock;
        const size_t bit = entries_[index] % kBlock;
        return {block, bit, blocks_[block].source, blocks_[block].first_row + bit};
    }

    bool is_wanted(const Item& item, size_t q) const {
        return wanted_[item.block * query_count_ + q] >> item.bit & 1;
    }

    size_t size() const { return entries_.size(); }
    size_t tasks() const { return (size() + rows_per_task_ - 1) / rows_per_task_; }
    size_t first_index(size_t task) const { return std::min(task * rows_per_task_, size()); }

private:
    const SelectedBlock* const blocks_;
    const uint64_t* const wanted_;
    const size_t query_count_;
    std::vector<uint64_t> entries_;  // Part of a row's address, above its block and its bit.
    size_t rows_per_task_;
};

// One thread's reader of series.
class DirectReader {
public:
    DirectReader(const SearchCall& call, const ReadingList& list)
        : call_(call), list_(list), distances_(call.shape, call.threads) {}

    // The series that was read last, as a padded row.
    double* row() { return distances_.row(); }

    // Reads the rows of a task in turn, and calls visit(item) while row() holds each. It leaves out
    // the rows that skip_flat excludes.
    template <class Visit>
    void read(size_t task, Visit visit) {
        const auto read_and_visit = [&](const Located& item) {
            load(item);
            if (!call_.request.skip_flat || !distances_.has_flat_channel()) {
                visit(item);
            }
        };
        // A row waits in a queue before each step, while the bytes for that step are on their way.
        DelayQueue<Located, 2> to_read;
        const auto prefetch_series = [&](const Located& item) {
            prefetch(item.values.data, bytes_of(item));
            to_read.push(item, read_and_visit);
        };
        DelayQueue<Located, 32> to_prefetch;
        const auto locate_series = [&](const ReadingList::Item& item) {
            to_prefetch.push(locate(item), prefetch_series);
        };
        DelayQueue<ReadingList::Item, 8> to_locate;
        for (size_t i = list_.first_index(task); i < list_.first_index(task + 1); ++i) {
            const ReadingList::Item item = list_[i];
            const Run& run = *item.source->run;
            __builtin_prefetch(run.ids + item.row);
            if (run.locations) {
                __builtin_prefetch(run.locations + item.row);
                __builtin_prefetch(run.checks + item.row);
            }
            to_locate.push(item, locate_series);
        }
        to_locate.drain(locate_series);
        to_prefetch.drain(prefetch_series);
        to_read.drain(read_and_visit);
    }

    // Measures each row of a task for each query q that wants it, and calls found(q, hit).
    template <class Found>
    void measure(size_t task, const std::deque<Query>& queries, Found found) {
        const size_t query_count = queries.size();
        read(task, [&](const Located& item) {
            const Run& run = *item.source->run;
            const int64_t id = *run.checked(run.ids + item.row);
            const auto report = [&](size_t q, double distance, bool flat) {
                found(q, Hit{distance, id, item.source->index, item.row, flat});
            };
            const Channels flat = distances_.standardize();
            bool overwritten = false;
            for (size_t q = 0; q < query_count; ++q) {
                if (!list_.is_wanted(item, q)) {
                    continue;
                }
                if (overwritten) {
                    load(item);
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

    struct Located : ReadingList::Item {
        Run::StoredValues values;
    };

    size_t bytes_of(const Located& item) const {
        return call_.shape.points * kItemSize[item.values.dtype];
    }

    Located locate(const ReadingList::Item& item) {
        const Run& run = *item.source->run;
        const Located located{item, run.locate(call_.shape, call_.request.samples, item.row)};
        if (item.source->on_disk.series) {
            const Span file = run.values.data ? run.values : run.stores[located.values.store];
            series_reads_.request(located.values.data, bytes_of(located), file);
        }
        return located;
    }

    void load(const Located& item) {
        item.source->run->read(call_.shape, call_.request.samples, item.row, item.values, row());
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
    const ReadingList& list_;
    Distances<size_t> distances_;
    ReadAhead series_reads_;
    size_t points_since_poll_ = 0;
};

// Calls work(reader, task) for each task of the list, on whichever thread is free.
template <class Work>
void read_in_parallel(const SearchCall& call, const ReadingList& list, Counts& counts, Work work) {
    std::atomic<size_t> series_read{0};
    call.threads.run(list.tasks(), [&](size_t) {
        DirectReader reader(call, list);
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
