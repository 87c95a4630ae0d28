#include "search.hpp"

#include <deque>
#include <memory>

namespace coconut {

namespace {

// An exact search sweeps the runs several times. Each sweep takes the blocks whose envelope is
// within this share of the best-so-far (both squared), so the promising ones tighten it early.
constexpr double kSweeps[] = {0.02, 0.2, 1};
constexpr uint64_t kSampled = 0x0000000100000001;  // of the blocks of a group
constexpr size_t kPlanBytes = 16 << 20;            // for the queries that share a sweep

uint64_t bits_between(size_t begin, size_t end) {
    return (end < 64 ? (uint64_t(1) << end) - 1 : ~uint64_t(0)) & ~uint64_t(0) << begin;
}

class FanOut {
public:
    FanOut(const Shape& shape, const std::vector<FilteredRun>& sources, const Request& request,
           CallThreads& call)
        : shape_(shape), sources_(sources), request_(request), call_(call), cascades_(call.size()) {
        for (const FilteredRun& source : sources) {
            first_group_.push_back(groups_);
            groups_ += source.swept_groups();
            any_slices_ |= source.run->fitted.slices > 0;
        }
        // Stretches shrink towards the end, so that the threads finish together.
        size_t left = groups_;
        for (const FilteredRun& source : sources) {
            for (size_t group = 0, size; group < source.swept_groups();
                 group += size, left -= size) {
                size = std::min(std::clamp<size_t>(left / (8 * call.size()), 1, 16),
                                source.swept_groups() - group);
                if (source.run->fitted.slices) {
                    size = std::min(size, 1 + source.swept_groups() / 8);
                }
                stretches_.push_back({&source, group, group + size});
            }
        }
        // Runs whose envelopes tell little advance together, since the best rows may all be in the
        // last.
        const auto progress = [](const Stretch& at) {
            return at.source->run->fitted.slices ? double(at.end) / at.source->swept_groups() : 0;
        };
        if (any_slices_) {
            std::stable_sort(
                stretches_.begin(), stretches_.end(),
                [&](const Stretch& a, const Stretch& b) { return progress(a) < progress(b); });
        }
    }

    Answer run() {
        size_t each = groups_ * (kBlock * sizeof(uint16_t) + 8) + 34 * shape_.padded();
        for (const FilteredRun& source : sources_) {
            each += source.run->fitted.slices ? 2 * call_.size() * sizeof(CellTables) : 0;
        }
        const size_t most = request_.band && !request_.leaves ? 1 : QuerySet::kMost;
        const size_t together = std::clamp<size_t>(kPlanBytes / each, 1, most);
        for (size_t first = 0; first < request_.count; first += together) {
            queries_.clear();
            for (size_t q = first; q < std::min(first + together, request_.count); ++q) {
                queries_.emplace_back(shape_, request_.band, request_.skip_flat, request_.k,
                                      request_.radii[q], request_.separation, request_.epsilon);
            }
            for (const auto& cascade : cascades_) {
                if (cascade) {
                    cascade->begin(queries_);
                }
            }
            share(queries_.size(), [&](Cascade& cascade, size_t q) {
                queries_[q].prepare(request_.queries + (first + q) * shape_.points,
                                    request_.key_table, any_slices_);
                if (request_.leaves) {
                    approximate(cascade, q);
                }
            });
            if (!request_.leaves) {
                exact();
            }
            for (Query& query : queries_) {
                answer_.hits.push_back(query.best.finish());
            }
        }
        for (const auto& cascade : cascades_) {
            if (!cascade) {
                continue;
            }
            for (auto count : {&Counts::leaves, &Counts::passed_envelope, &Counts::passed_summary,
                               &Counts::passed_sketch, &Counts::series_read}) {
                answer_.counts.*count += cascade->counts.*count;
            }
        }
        return std::move(answer_);
    }

private:
    struct Stretch {
        const FilteredRun* source;
        size_t begin, end;  // groups
    };

    template <class Task>
    void share(size_t tasks, Task task) {
        call_.run(tasks, [&](size_t member) {
            auto& cascade = cascades_[member];
            if (!cascade) {
                (cascade = std::make_unique<Cascade>(shape_, request_.samples, budget_, call_))
                    ->begin(queries_);
            }
            for (size_t next; call_.next(next);) {
                task(*cascade, next);
            }
            cascade->finish();
        });
    }

    // The query's own leaf in each run, then its neighbours outwards, a side at a time.
    void approximate(Cascade& cascade, size_t q) {
        const Query& query = queries_[q];
        std::vector<std::pair<size_t, size_t>> read;  // the leaves [first, second) of each run
        for (const FilteredRun& source : sources_) {
            read.emplace_back(source.run->home_leaf(query.key), 0);
        }
        for (size_t rank = 0, more = 1; more; ++rank) {
            if (rank % 64 == 63) {
                call_.poll();
            }
            if (rank >= request_.leaves || (rank & (rank - 1)) == 0) {
                cascade.finish();
            }
            if (rank >= request_.leaves && query.best.full()) {
                break;
            }
            more = 0;
            for (const FilteredRun& source : sources_) {
                if (source.listed && rank == 0) {
                    visit_listed(cascade, q, source);
                }
                if (source.listed || rank >= source.run->leaves) {
                    continue;
                }
                auto& [low, high] = read[source.index];
                if (rank == 0) {
                    high = low;
                }
                const bool up = rank == 0 || low == 0 || (rank % 2 && high < source.run->leaves);
                size_t begin, end;
                source.run->leaf_rows(up ? high++ : --low, begin, end);
                for (size_t block = begin / kBlock; block * kBlock < end; ++block) {
                    const size_t base = block * kBlock;
                    cascade.visit(QuerySet::only(q), source, block,
                                  bits_between(std::max(begin, base) - base, end - base));
                }
                ++cascade.counts.leaves, ++more;
            }
        }
        cascade.finish();
    }

    void exact() {
        const size_t count = queries_.size();
        if (!gaps_) {
            gaps_.reset(new uint16_t[count * groups_ * kBlock]);  // later batches are no larger
        }
        visited_.assign(count * groups_, 0);
        share(count + stretches_.size(), [&](Cascade& cascade, size_t task) {
            if (task < count) {
                seed(cascade, task);
            } else {
                bound_envelopes(stretches_[task - count]);
            }
        });
        // No thread waits for the others between sweeps.
        share(std::size(kSweeps) * stretches_.size(), [&](Cascade& cascade, size_t task) {
            sweep(cascade, stretches_[task % stretches_.size()], kSweeps[task / stretches_.size()]);
        });
        for (size_t q = 0; q < count; ++q, call_.poll()) {
            for (const FilteredRun& source : sources_) {
                if (!source.listed) {
                    answer_.counts.leaves += leaves_visited(q, source);
                }
            }
        }
    }

    size_t slot(size_t q, const FilteredRun& source, size_t group) const {
        return (first_group_[source.index] + group) * queries_.size() + q;
    }

    void seed(Cascade& cascade, size_t q) {
        for (const FilteredRun& source : sources_) {
            if (source.listed) {
                visit_listed(cascade, q, source);
                continue;
            }
            size_t begin, end;
            source.run->leaf_rows(source.run->home_leaf(queries_[q].key), begin, end);
            for (size_t block = begin / kBlock; block * kBlock < end; ++block) {
                if (block % kBlock == 0) {
                    call_.poll();
                }
                visited_[slot(q, source, block / kBlock)] |= uint64_t(1) << block % kBlock;
                cascade.visit(QuerySet::only(q), source, block);
            }
        }
        cascade.finish();
    }

    // So few rows pass the filters that reading them costs less than bounding every envelope.
    void visit_listed(Cascade& cascade, size_t q, const FilteredRun& source) {
        for (const uint64_t *row = source.listed, *end = row + source.listed_count; row < end;) {
            const size_t block = *row / kBlock;
            uint64_t rows = 0;
            for (; row < end && *row / kBlock == block; ++row) {
                rows |= uint64_t(1) << *row % kBlock;
            }
            if (++cascade.counts.leaves % 64 == 0) {
                call_.poll();
            }
            cascade.visit(QuerySet::only(q), source, block, rows);
        }
    }

    void bound_envelopes(const Stretch& stretch) {
        const Run& run = *stretch.source->run;
        const size_t side = shape_.segments * kBlock;
        for (size_t group = stretch.begin; group < stretch.end; ++group) {
            const uint8_t* low = run.checked(run.envelopes + group * 2 * side, 2 * side);
            for (size_t q = 0; q < queries_.size(); ++q) {
                shape_.loops.envelope_gaps(low, low + side, shape_.segments, queries_[q].box,
                                           &gaps_[slot(q, *stretch.source, group) * kBlock]);
            }
        }
    }

    void sweep(Cascade& cascade, const Stretch& stretch, double portion) {
        const FilteredRun& source = *stretch.source;
        const bool samples = source.run->fitted.slices && portion == kSweeps[0];
        const bool completes = source.run->fitted.slices && portion == kSweeps[1];
        for (size_t group = stretch.begin; group < stretch.end; ++group) {
            const uint64_t present = bits_between(0, source.run->blocks() - group * kBlock);
            QuerySet wanting[kBlock];
            uint64_t any = 0;
            for (size_t q = 0; q < queries_.size(); ++q) {
                const Query& query = queries_[q];
                const size_t at = slot(q, source, group);
                const uint16_t most = query.most_gap(query.reach(query.shares.envelope));
                uint64_t blocks =
                    shape_.loops.mask_at_most(&gaps_[at * kBlock], uint16_t(most * portion)) &
                    present;
                // Where envelopes tell little, the first sweep takes only a sample. The second
                // takes the rest, which one pass in order reads fastest.
                if (samples && count_bits(blocks) > kBlock / 2) {
                    blocks &= kSampled;
                }
                if (completes && !(present & ~shape_.loops.mask_at_most(&gaps_[at * kBlock],
                                                                        uint16_t(most * 0.7)))) {
                    blocks = present;
                }
                if (!blocks) {
                    continue;
                }
                // Another thread may be here on another sweep, and a block must be visited only
                // once.
                blocks &= ~__atomic_fetch_or(&visited_[at], blocks, __ATOMIC_RELAXED);
                for (uint64_t fresh = blocks & ~any; fresh; fresh &= fresh - 1) {
                    wanting[__builtin_ctzll(fresh)] = {};
                }
                for (any |= blocks; blocks; blocks &= blocks - 1) {
                    wanting[__builtin_ctzll(blocks)].add(q);
                }
            }
            if (any) {
                cascade.poll();
            }
            for (; any; any &= any - 1) {
                const int block = __builtin_ctzll(any);
                cascade.visit(wanting[block], source, group * kBlock + block);
            }
        }
    }

    size_t leaves_visited(size_t q, const FilteredRun& source) const {
        const Run& run = *source.run;
        const auto visited = [&](size_t group) { return visited_[slot(q, source, group)]; };
        size_t total = 0;
        if (run.leaves_are_blocks) {
            for (size_t group = 0; group < run.groups(); ++group) {
                total += __builtin_popcountll(visited(group));
            }
            return total;
        }
        for (size_t leaf = 0, begin, end; leaf < run.leaves; ++leaf) {
            run.leaf_rows(leaf, begin, end);
            size_t block = begin / kBlock;
            while (block * kBlock < end && !(visited(block / kBlock) >> block % kBlock & 1)) {
                ++block;
            }
            total += block * kBlock < end;
        }
        return total;
    }

    const Shape& shape_;
    const std::vector<FilteredRun>& sources_;
    const Request& request_;
    CallThreads& call_;
    const double budget_ = request_.budget / call_.size();  // for each thread
    std::vector<std::unique_ptr<Cascade>> cascades_;
    std::vector<size_t> first_group_;
    size_t groups_ = 0;
    bool any_slices_ = false;
    std::vector<Stretch> stretches_;
    std::deque<Query> queries_;
    std::unique_ptr<uint16_t[]> gaps_;  // [group][query][block]
    std::vector<uint64_t> visited_;     // [group][query], a bit a block
    Answer answer_;
};

}  // namespace

Answer search(const Shape& shape, const std::vector<FilteredRun>& sources, const Request& request,
              CallThreads& call) {
    return FanOut(shape, sources, request, call).run();
}

}  // namespace coconut
