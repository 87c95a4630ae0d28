// The fan-out. A block is 64 rows, and a group is 64 blocks. An exact search takes three steps for
// each batch of queries:
//
//   1. Seed. Each query visits its own leaf in every run, which gives it a first best-so-far.
//   2. Bound. The gap from each query to each block's envelope is stored. It is a lower bound.
//   3. Sweep. Three passes over the runs visit the blocks whose gap is within the best-so-far.
//
// To visit a block means to hand it to the thread's Cascade. Where that would rule out little,
// one of the paths in direct.hpp takes over, after the seeds or between two batches.
// small_search.hpp lists what differs in a search of few rows.
#include "search.hpp"

#include <deque>
#include <memory>

#include "direct.hpp"
#include "small_search.hpp"

namespace coconut {

namespace {

// Each sweep visits the blocks whose squared gap is within this share of the squared best-so-far.
// The most promising blocks thus lower it early, while each sweep still reads in file order.
constexpr double kSweepShares[] = {0.02, 0.2, 1};

// In a run that has the fitted stage, envelopes often rule out little, and two more rules apply.
// If the first sweep would visit most blocks of a group, it visits only this sample of them.
constexpr uint64_t kSampledBlocks = 0x0000000100000001;
// If every block of a group is within this share, the second sweep visits all that remain, because
// one pass in file order reads them fastest.
constexpr double kWholeGroupShare = 0.7;

constexpr size_t kBatchBytes = 16 << 20;  // The memory for the state of one batch of queries.
constexpr size_t kMaxGroupsPerTask = 16;

class FanOut {
public:
    FanOut(const Shape& shape, const std::vector<SearchSource>& sources, const Request& request,
           CallThreads& threads)
        : shape_(shape),
          sources_(sources),
          request_(request),
          threads_(threads),
          cascades_(threads.size()) {
        if (is_small_) {
            threads.work_alone();
        }
        for (const SearchSource& source : sources) {
            first_group_.push_back(total_groups_);
            total_groups_ += source.groups_to_sweep();
            any_run_is_fitted_ |= source.run->is_fitted();
            any_run_has_details_ |= source.run->details.bytes > 0;
        }
        split_into_group_ranges();
        if (any_run_is_fitted_) {
            interleave_fitted_runs();
        }
        batch_size_ = std::min(queries_per_batch(), request.query_count);
    }

    Answer run() {
        const size_t total = request_.query_count;
        size_t count = wants_trial_query(call_) ? 1 : batch_size_;
        for (size_t first = 0; first < total; first += count, count = batch_size_) {
            if (first && try_dense_product(call_, cascade_counts(), answer_)) {
                break;
            }
            answer_batch(first, std::min(first + count, total));
        }
        answer_.counts += cascade_counts();
        return std::move(answer_);
    }

private:
    // The groups [begin, end) of one run. This is the unit of work that a thread takes.
    struct GroupRange {
        const SearchSource* source;
        size_t begin, end;
    };

    Counts cascade_counts() const {
        Counts total;
        for (const auto& cascade : cascades_) {
            if (cascade) {
                total += cascade->counts;
            }
        }
        return total;
    }

    // The ranges shrink towards the end, so that the threads finish together.
    void split_into_group_ranges() {
        size_t remaining = total_groups_;
        for (const SearchSource& source : sources_) {
            const size_t groups = source.groups_to_sweep();
            for (size_t group = 0; group < groups;) {
                size_t size =
                    std::clamp<size_t>(remaining / (8 * threads_.size()), 1, kMaxGroupsPerTask);
                size = std::min(size, groups - group);
                if (source.run->is_fitted()) {
                    size = std::min(size, 1 + groups / 8);
                }
                ranges_.push_back({&source, group, group + size});
                group += size;
                remaining -= size;
            }
        }
    }

    // The envelopes of fitted runs do not show where the best rows are, and these may all be in the
    // last run. The fitted runs are therefore swept side by side, after the other runs.
    void interleave_fitted_runs() {
        const auto progress = [](const GroupRange& range) {
            const SearchSource& source = *range.source;
            return source.run->is_fitted() ? double(range.end) / source.groups_to_sweep() : 0;
        };
        std::stable_sort(
            ranges_.begin(), ranges_.end(),
            [&](const GroupRange& a, const GroupRange& b) { return progress(a) < progress(b); });
    }

    // The queries of a batch take turns at each block while it is in the cache.
    size_t queries_per_batch() const {
        const bool exact_dtw = request_.band && !request_.leaves;
        if (exact_dtw) {
            return 1;
        }
        // A query needs its gaps and visited bits, and its values in several forms, which
        // together take about 34 bytes per point.
        size_t bytes_per_query =
            total_groups_ * (kBlock * sizeof(uint16_t) + sizeof(uint64_t)) + 34 * shape_.padded();
        for (const SearchSource& source : sources_) {
            if (source.run->is_fitted()) {
                bytes_per_query += 2 * threads_.size() * sizeof(CellTables);
            }
            if (source.run->details.bytes) {
                bytes_per_query += threads_.size() * sizeof(DetailQuery);
            }
        }
        return std::clamp<size_t>(kBatchBytes / bytes_per_query, 1, QuerySet::kCapacity);
    }

    // Answers the queries [first, end) of the request. From here on, `q` is a position in a batch.
    void answer_batch(size_t first, size_t end) {
        queries_.clear();
        for (size_t number = first; number < end; ++number) {
            queries_.emplace_back(shape_, request_.band, request_.skip_flat, request_.k,
                                  request_.radii[number], request_.separation, request_.epsilon);
        }
        for (const auto& cascade : cascades_) {
            if (cascade) {
                cascade->start_batch(queries_);
            }
        }
        in_parallel(queries_.size(), [&](Cascade& cascade, size_t q) {
            queries_[q].prepare(request_.queries + (first + q) * shape_.points, request_.key_table,
                                any_run_is_fitted_ || any_run_has_details_);
            if (request_.leaves) {
                search_nearby_leaves(cascade, q);
            }
        });
        if (!request_.leaves) {
            seed_and_bound();
            if (try_large_answers(call_, queries_, answer_)) {
                return;
            }
            sweep_all_runs();
        }
        for (Query& query : queries_) {
            answer_.hits.push_back(query.best.take_hits());
            request_times(answer_.hits.back());
        }
    }

    // The caller reads the time of each hit next.
    void request_times(const SortedHits& hits) const {
        for (size_t rank = 0; rank < hits.size(); ++rank) {
            const Hit& hit = hits[rank];
            const SearchSource& source = sources_[hit.source];
            if (source.on_disk.any() && source.run->times) {
                request_pages(source.run->times + hit.row, sizeof(int64_t));
                threads_.poll();
            }
        }
    }

    // Calls work(cascade, task) for each task in [0, tasks), on whichever thread is free. On
    // return, every cascade has been through `finish_step`.
    template <class Work>
    void in_parallel(size_t tasks, Work work) {
        threads_.run(tasks, [&](size_t thread) {
            auto& cascade = cascades_[thread];
            if (!cascade) {
                cascade = std::make_unique<Cascade>(shape_, request_.samples, budget_per_thread_,
                                                    threads_);
                cascade->start_batch(queries_);
            }
            for (size_t task; threads_.next_task(task);) {
                work(*cascade, task);
            }
            finish_step(*cascade);
        });
    }

    // Brings the best-so-far up to date. A small search leaves its series unread for now.
    void finish_step(Cascade& cascade) const {
        if (is_small_) {
            cascade.flush_bounds();
        } else {
            cascade.flush();
        }
    }

    // The approximate search. Each round reads one more leaf of every run: first the query's own,
    // and then its neighbours on alternate sides. The search ends after `leaves` rounds, unless it
    // has fewer than k hits by then.
    void search_nearby_leaves(Cascade& cascade, size_t q) {
        const Query& query = queries_[q];
        std::vector<std::pair<size_t, size_t>> leaves_read;  // For each run, a range [low, high).
        for (const SearchSource& source : sources_) {
            const size_t own_leaf = source.run->leaf_for_key(query.key);
            leaves_read.emplace_back(own_leaf, own_leaf);
        }
        bool leaves_remain = true;
        for (size_t round = 0; leaves_remain; ++round) {
            if (round % 64 == 63) {
                threads_.poll();
            }
            // Flushing brings the best-so-far up to date, so that later leaves are pruned with it.
            const bool read_enough = round >= request_.leaves;
            const bool power_of_two = (round & (round - 1)) == 0;
            if (read_enough || power_of_two) {
                cascade.flush();
            }
            if (read_enough && query.best.full()) {
                break;
            }
            leaves_remain = false;
            for (const SearchSource& source : sources_) {
                if (source.listed && round == 0) {
                    visit_listed_rows(cascade, q, source);
                }
                if (source.listed || round >= source.run->leaves) {
                    continue;
                }
                auto& [low, high] = leaves_read[source.index];
                const bool go_up =
                    round == 0 || low == 0 || (round % 2 == 1 && high < source.run->leaves);
                const size_t leaf = go_up ? high++ : --low;
                visit_leaf(cascade, q, source, leaf);
                leaves_remain = true;
            }
        }
        cascade.flush();
    }

    // Visits only the rows of the leaf, which need not begin or end at the edge of a block.
    void visit_leaf(Cascade& cascade, size_t q, const SearchSource& source, size_t leaf) {
        const auto [begin, end] = source.run->rows_of_leaf(leaf);
        for (size_t block = begin / kBlock; block * kBlock < end; ++block) {
            const size_t first_row = block * kBlock;
            const uint64_t rows =
                bits_between(std::max(begin, first_row) - first_row, end - first_row);
            cascade.visit(QuerySet::only(q), source, block, rows);
        }
        ++cascade.counts.leaves;
    }

    void seed_and_bound() {
        const size_t count = queries_.size();
        if (!gaps_) {
            gaps_.reset(new uint16_t[batch_size_ * total_groups_ * kBlock]);
        }
        visited_.assign(count * total_groups_, 0);
        in_parallel(count + ranges_.size(), [&](Cascade& cascade, size_t task) {
            if (task < count && is_small_) {
                small_seed_.choose_and_visit(cascade, sources_, queries_[0], request_.k);
            } else if (task < count) {
                seed(cascade, task);
            } else {
                compute_envelope_gaps(ranges_[task - count]);
            }
        });
    }

    void sweep_all_runs() {
        // All sweeps form one list of tasks, so no thread waits for the others between sweeps.
        in_parallel(std::size(kSweepShares) * ranges_.size(), [&](Cascade& cascade, size_t task) {
            sweep(cascade, ranges_[task % ranges_.size()], task / ranges_.size());
        });
        if (is_small_) {
            cascades_[0]->flush();
        }
        for (size_t q = 0; q < queries_.size(); ++q) {
            for (const SearchSource& source : sources_) {
                if (!source.listed) {
                    answer_.counts.leaves += count_visited_leaves(q, source);
                }
            }
            threads_.poll();
        }
    }

    // Returns the position in `visited_` for one query and one group. Their 64 gaps begin at kBlock
    // times that position in `gaps_`.
    size_t slot_of(size_t q, const SearchSource& source, size_t group) const {
        return (first_group_[source.index] + group) * queries_.size() + q;
    }

    // Visits every block that overlaps the query's own leaf, in each run.
    void seed(Cascade& cascade, size_t q) {
        for (const SearchSource& source : sources_) {
            if (source.listed) {
                visit_listed_rows(cascade, q, source);
                continue;
            }
            const size_t leaf = source.run->leaf_for_key(queries_[q].key);
            const auto [begin, end] = source.run->rows_of_leaf(leaf);
            for (size_t block = begin / kBlock; block * kBlock < end; ++block) {
                if (block % kBlock == 0) {
                    threads_.poll();
                }
                visited_[slot_of(q, source, block / kBlock)] |= uint64_t(1) << block % kBlock;
                cascade.visit(QuerySet::only(q), source, block);
            }
        }
        cascade.flush();
    }

    // A run lists its rows when so few pass the filters that visiting them all costs less than
    // bounding every envelope.
    void visit_listed_rows(Cascade& cascade, size_t q, const SearchSource& source) {
        source.for_each_listed_block([&](size_t block, uint64_t rows) {
            ++cascade.counts.leaves;
            if (cascade.counts.leaves % 64 == 0) {
                threads_.poll();
            }
            cascade.visit(QuerySet::only(q), source, block, rows);
        });
    }

    // The envelopes of a group are stored as all their least codes, and then all their greatest.
    void compute_envelope_gaps(const GroupRange& range) {
        const Run& run = *range.source->run;
        const size_t side_bytes = shape_.segments * kBlock;
        for (size_t group = range.begin; group < range.end; ++group) {
            const uint8_t* low =
                run.checked(run.envelopes + group * 2 * side_bytes, 2 * side_bytes);
            for (size_t q = 0; q < queries_.size(); ++q) {
                shape_.loops.envelope_gaps(low, low + side_bytes, shape_.segments, queries_[q].box,
                                           &gaps_[slot_of(q, *range.source, group) * kBlock]);
            }
        }
    }

    // Visits each block of the range that some query selects, with all the queries that select it.
    void sweep(Cascade& cascade, const GroupRange& range, size_t sweep_number) {
        const SearchSource& source = *range.source;
        for (size_t group = range.begin; group < range.end; ++group) {
            const uint64_t present = bits_between(0, source.run->blocks() - group * kBlock);
            QuerySet queries_of[kBlock];  // Only the entries of `selected` blocks are initialised.
            uint64_t selected = 0;
            for (size_t q = 0; q < queries_.size(); ++q) {
                const size_t slot = slot_of(q, source, group);
                uint64_t blocks = select_blocks(queries_[q], &gaps_[slot * kBlock], present,
                                                sweep_number, source.run->is_fitted());
                if (!blocks) {
                    continue;
                }
                // A query must visit a block only once, and another thread may be running another
                // sweep over this group. The block goes to the thread that sets its bit first.
                blocks &= ~__atomic_fetch_or(&visited_[slot], blocks, __ATOMIC_RELAXED);
                for (uint64_t added = blocks & ~selected; added; added &= added - 1) {
                    queries_of[lowest_bit(added)] = {};
                }
                selected |= blocks;
                for (; blocks; blocks &= blocks - 1) {
                    queries_of[lowest_bit(blocks)].add(q);
                }
            }
            if (selected) {
                cascade.poll();
            }
            for (; selected; selected &= selected - 1) {
                const int block = lowest_bit(selected);
                cascade.visit(queries_of[block], source, group * kBlock + block,
                              ~small_seed_.rows(source, block));
            }
        }
    }

    // Returns the blocks of a group that a query wants by this sweep, visited already or not.
    // `present` masks the blocks that exist, since the last group of a run may be short.
    __attribute__((always_inline)) uint64_t select_blocks(const Query& query, const uint16_t* gaps,
                                                          uint64_t present, size_t sweep_number,
                                                          bool fitted) const {
        const uint16_t max_gap = query.max_gap(query.reach(query.shares.envelope));
        const auto within = [&](double share) {
            return shape_.loops.mask_at_most(gaps, uint16_t(max_gap * share)) & present;
        };
        const uint64_t blocks = within(kSweepShares[sweep_number]);
        if (fitted && sweep_number == 0 && count_bits(blocks) > kBlock / 2) {
            return blocks & kSampledBlocks;
        }
        if (fitted && sweep_number == 1 && within(kWholeGroupShare) == present) {
            return present;
        }
        return blocks;
    }

    // For the statistics, a leaf counts as visited if any block that overlaps it was visited.
    size_t count_visited_leaves(size_t q, const SearchSource& source) const {
        const Run& run = *source.run;
        const auto visited = [&](size_t group) {
            return visited_[slot_of(q, source, group)] | small_seed_.blocks(source);
        };
        size_t total = 0;
        if (run.leaves_are_blocks) {
            for (size_t group = 0; group < run.groups(); ++group) {
                total += __builtin_popcountll(visited(group));
            }
            return total;
        }
        for (size_t leaf = 0; leaf < run.leaves; ++leaf) {
            const auto [begin, end] = run.rows_of_leaf(leaf);
            for (size_t block = begin / kBlock; block * kBlock < end; ++block) {
                if (visited(block / kBlock) >> block % kBlock & 1) {
                    ++total;
                    break;
                }
            }
        }
        return total;
    }

    const Shape& shape_;
    const std::vector<SearchSource>& sources_;
    const Request& request_;
    CallThreads& threads_;
    const SearchCall call_{shape_, sources_, request_, threads_};
    const bool is_small_ = is_small_search(shape_, sources_, request_);
    const double budget_per_thread_ = request_.budget / (is_small_ ? 1 : threads_.size());
    std::vector<std::unique_ptr<Cascade>> cascades_;  // One per thread, made when it first works.

    // The groups of all swept runs are numbered consecutively. This is each run's first number.
    std::vector<size_t> first_group_;
    size_t total_groups_ = 0;
    bool any_run_is_fitted_ = false;
    bool any_run_has_details_ = false;
    std::vector<GroupRange> ranges_;
    size_t batch_size_ = 0;

    // The state of the current batch.
    std::deque<Query> queries_;
    std::unique_ptr<uint16_t[]> gaps_;  // [group][query][block]: the squared gap to an envelope.
    std::vector<uint64_t> visited_;     // [group][query]: one bit per block.
    SmallSeed small_seed_;              // It stays empty unless the search is small.

    Answer answer_;
};

}  // namespace

void plan_reads(std::vector<SearchSource>& sources, const Request& request, CallThreads& threads) {
    const SteadyTime now = std::chrono::steady_clock::now();
    for (SearchSource& source : sources) {
        if (!source.listed && !request.leaves) {
            load_resident_tier(*source.run, now, threads);
        }
        source.on_disk = find_parts_on_disk(*source.run, now);
    }
}

Answer search(const Shape& shape, const std::vector<SearchSource>& sources, const Request& request,
              CallThreads& threads) {
    return FanOut(shape, sources, request, threads).run();
}

}  // namespace coconut
