#include "cascade.hpp"

#include "hash.hpp"

namespace coconut {

namespace {

constexpr size_t kFruitless = 16;
// Laying a block out pays from this many queries, and then for those that want this many rows.
constexpr size_t kCrowd = 3, kTransposeRows = 24;
constexpr size_t kMostPatience = 16384;  // bounds a thread's memory

template <class Test>
uint64_t where(uint64_t mask, Test test) {
    uint64_t kept = 0;
    for (; mask; mask &= mask - 1) {
        const int bit = __builtin_ctzll(mask);
        kept |= uint64_t(test(bit)) << bit;
    }
    return kept;
}

uint64_t within(const Run& run, const int64_t* column, size_t first, Range range, uint64_t rows) {
    const int64_t* values = run.checked(column + first, std::min(kBlock, run.rows - first));
    return where(rows, [&](int i) { return (range.low <= values[i]) & (values[i] <= range.high); });
}

}  // namespace

void Cascade::QueryLimits::work_out() {
    limit = query->best.limit();
    const double now = query->reach();
    reach = float(std::min(now, 1e15));
    summary_reach = query->reach(query->shares.summary);
    most_gap = query->most_gap(summary_reach), near = query->near(summary_reach),
    cone = query->cone(now);
    // The coarse half is off by about a tenth of a series' norm, too much to judge a near match.
    use_coarse = !query->band && (query->flat.none() || query->shape.channels == 1) &&
                 now * now > 0.2 * query->shape.points;
}

void Cascade::begin(std::deque<Query>& queries) {
    limits_.clear();
    for (Query& query : queries) {
        limits_.push_back({&query});
    }
}

void Cascade::visit(const QuerySet& wanting, const FilteredRun& source, size_t block,
                    uint64_t rows) {
    const Run& run = *source.run;
    if (const size_t left = run.rows - block * kBlock; left < kBlock) {
        rows &= (uint64_t(1) << left) - 1;
    }
    if (source.excluded) {
        rows &= ~read_as<uint64_t>(source.excluded + block * 8);
    }
    if (!rows) {
        return;
    }
    if (run.copies && run.checked(run.copies + block)->group >= 0) {
        for (size_t q = 0; q < limits_.size(); ++q) {
            if (wanting.has(q)) {
                offer_copies({&limits_[q], &source, block, rows}, run.copies[block]);
            }
        }
        return;
    }
    if (loops_.has_fast_lookup && has_slices(run)) {
        return queue_first_slices({wanting, &source, block, rows});
    }
    queue_summaries(wanting, source, block, rows, count_bits(rows));
}

void Cascade::finish() {
    if (loops_.has_fast_lookup) {
        drain_slices();
    }
    blocks_.drain([&](const Block& at) { test_summaries(at, nullptr); });
    if (!loops_.has_fast_lookup) {
        drain_slices();
    }
    dense_.drain([&](const BlockRows& block) { test_coarse_block(block, {}); });
    coarse_.drain([&](const Row& at) { test_coarse(at); });
    fine_.drain([&](const Row& at) { test_fine(at); });
    read_candidates();
}

// The queries take turns at the block while it is in the cache.
void Cascade::test_summaries(const Block& at, const uint8_t* ahead) {
    const Run& run = *at.source->run;
    const size_t segments = shape_.segments;
    const uint8_t* codes = run.checked(run.codes + at.block * kBlock * segments, kBlock * segments);
    const bool needs_gaps = !run.coarse || !shape_.normalize || limits_[0].query->band;
    const bool crowded = !needs_gaps && limits_.size() > 1 && at.wanting.size() >= kCrowd;
    if (crowded) {
        transposed_codes_.resize(2 * segments + 6);
        loops_.transpose_codes(codes, segments, transposed_codes_[0].bytes);
        if (ahead) {
            prefetch(ahead, kBlock * segments);
        }
    }
    if (!ahead) {
        ahead = codes;
    }
    BlockRows wide[QuerySet::kMost];
    size_t blocks = 0;
    uint16_t gaps[kBlock];
    at.wanting.each([&](size_t q) {
        QueryLimits& limits = limits_[q];
        limits.catch_up();
        counts.passed_envelope += at.uncounted, ++summaries_swept_;
        uint64_t rows = at.rows;
        // While summaries rule nothing out, as on noise, only one block in eight tries them.
        if (needs_gaps || !limits.use_coarse || limits.fruitless < kFruitless ||
            ++limits.fruitless % 8 == 0) {
            const Query& query = *limits.query;
            if (crowded) {
                rows &= loops_.transposed_codes_near_point(transposed_codes_[0].bytes, segments,
                                                           query.point, limits.near.transposed);
            } else if (needs_gaps) {
                rows &=
                    loops_.codes_near_box(codes, ahead, segments, query.box, limits.most_gap, gaps);
            } else {
                rows &= loops_.codes_near_point(codes, ahead, segments, query.point,
                                                limits.near.square);
            }
            limits.fruitless = count_bits(rows) >= kBlock - 4 ? limits.fruitless + 1 : 0;
            if (!rows) {
                return;
            }
        }
        BlockRows block{&limits, at.source, at.block, rows};
        block.rows = filtered(block, codes, gaps);
        const size_t passed = count_bits(block.rows);
        if (!loops_.has_fast_lookup && passed >= kDense && has_slices(run) &&
            queue_after_summaries(block)) {
            return;
        }
        counts.passed_summary += passed;
        if (!block.is_dense(passed)) {
            pass_rows(block, gaps);
        } else if (passed < kTransposeRows) {
            queue_coarse_block(block);
        } else {
            wide[blocks++] = block;
        }
    });
    if (blocks > kCrowd) {
        return test_crowded_block(wide, blocks);
    }
    for (size_t i = 0; i < blocks; ++i) {
        queue_coarse_block(wide[i]);
    }
}

uint64_t Cascade::in_ranges(const BlockRows& block) const {
    const FilteredRun& source = *block.source;
    const size_t first = block.block * kBlock;
    uint64_t rows = block.rows;
    if (!source.times.all()) {
        rows = within(*source.run, source.run->times, first, source.times, rows);
    }
    if (!source.sequences.all()) {
        rows = within(*source.run, source.run->sequences, first, source.sequences, rows);
    }
    return rows;
}

uint64_t Cascade::filtered(const BlockRows& block, const uint8_t* codes, const uint16_t* gaps) {
    const FilteredRun& source = *block.source;
    const size_t first = block.block * kBlock;
    const uint64_t rows = in_ranges(block);
    if (shape_.normalize) {
        return rows;
    }
    const Query& query = *block.limits->query;
    return where(rows, [&](int i) {
        const Moments row = moments({block.limits, &source, first + i});
        if (query.band) {
            return !query.beyond_envelope(codes + i, kBlock, row);
        }
        const double reach = query.reach(row);
        return reach >= 0 && gaps[i] <= query.most_gap(reach);
    });
}

void Cascade::pass_block(const BlockRows& block, const uint16_t* gaps) {
    block.is_dense(count_bits(block.rows)) ? queue_coarse_block(block) : pass_rows(block, gaps);
}

void Cascade::pass_rows(const BlockRows& block, const uint16_t* gaps) {
    const Run& run = *block.source->run;
    const Query& query = *block.limits->query;
    for (uint64_t rows = block.rows; rows; rows &= rows - 1) {
        const size_t i = __builtin_ctzll(rows);
        const Row row{block.limits, block.source, block.block * kBlock + i};
        if (!run.coarse) {
            const double gap = std::sqrt(double(gaps[i])) * shape_.step;
            keep(row,
                 query.band && !shape_.normalize ? 0 : query.distance_from(gap, moments(row), -1));
            continue;
        }
        fetch(row, run.coarse);
        if (block.limits->use_coarse) {
            coarse_.push(row, [&](const Row& next) { test_coarse(next); });
        } else {
            queue_fine(row);
        }
    }
}

Moments Cascade::moments(const Row& at) const {
    const Run& run = *at.source->run;
    return shape_.normalize ? Moments{0, 1} : *run.checked(run.moments + at.row);
}

const uint8_t* Cascade::half(const Row& at, const uint8_t* column) const {
    return at.source->run->checked(column + at.row * shape_.sketch_bytes(), shape_.sketch_bytes());
}

const uint8_t* Cascade::halves(const BlockRows& block, const uint8_t* column) const {
    const Run& run = *block.source->run;
    const size_t first = block.block * kBlock, bytes = shape_.sketch_bytes();
    return run.checked(column + first * bytes, std::min(kBlock, run.rows - first) * bytes);
}

void Cascade::fetch(const Row& at, const uint8_t* column) const {
    const size_t bytes = shape_.sketch_bytes();
    prefetch(column + at.row * bytes, bytes);
    at.source->run->announce(column + at.row * bytes, bytes);
}

void Cascade::test_coarse(const Row& at) {
    at.limits->catch_up();
    const Cone cone =
        shape_.normalize ? at.limits->cone : at.query().cone(at.query().reach(moments(at)));
    const uint8_t* coarse = half(at, at.source->run->coarse);
    const auto terms = read_as<CoarseHeader>(coarse);
    const float dot = float(loops_.plane_dot(coarse + sizeof terms, shape_.plane, cone.steps));
    if (!cone.excludes(terms.base, terms.scale, terms.along, terms.across, dot)) {
        queue_fine(at);
    }
}

void Cascade::queue_coarse_block(const BlockRows& block) {
    const size_t bytes = shape_.sketch_bytes();
    const SketchRows ahead{block.source->run->coarse + block.block * kBlock * bytes, block.rows};
    block.source->run->announce(ahead.block, (kBlock - __builtin_clzll(block.rows)) * bytes);
    dense_.push(block, [&](const BlockRows& next) { test_coarse_block(next, ahead); });
}

void Cascade::test_coarse_block(const BlockRows& block, SketchRows ahead) {
    block.limits->catch_up();
    const SketchRows coarse{halves(block, block.source->run->coarse), block.rows};
    queue_fine(BlockRows{block.limits, block.source, block.block,
                         loops_.coarse_in_cone(coarse, ahead, shape_.plane, block.limits->cone)});
}

// Several queries want most of one block, so arithmetic is the limit, and memory has time to spare.
void Cascade::test_crowded_block(BlockRows* blocks, size_t count) {
    const Run& run = *blocks->source->run;
    const size_t first = blocks->block * kBlock, held = std::min(kBlock, run.rows - first);
    const size_t bytes = held * shape_.sketch_bytes();
    const uint8_t *coarse = halves(*blocks, run.coarse),
                  *fine = run.fine + first * shape_.sketch_bytes();
    transposed_coarse_.resize(sizeof(CoarseHeader) + 2 * shape_.plane);
    loops_.transpose_coarse(coarse, held, shape_.plane, transposed_coarse_[0].bytes);
    size_t fetched = 0, passed = 0;
    for (BlockRows* block = blocks; block < blocks + count; ++block) {
        block->limits->catch_up();
        block->rows &= loops_.transposed_coarse_in_cone(transposed_coarse_[0].bytes, shape_.plane,
                                                        block->limits->cone);
        passed += count_bits(block->rows);
        for (const size_t end = std::min(bytes, fetched + 256); fetched < end; fetched += 64) {
            __builtin_prefetch(fine + fetched, 0, 2),
                __builtin_prefetch(coarse + bytes + fetched, 0, 2);
        }
    }
    const bool at_once = passed >= kBlock / 2;
    if (at_once) {
        halves(*blocks, run.fine);
    }
    for (BlockRows* block = blocks; block < blocks + count; ++block) {
        const QueryLimits& limits = *block->limits;
        if (at_once && block->rows) {
            block->rows = loops_.fine_within_reach({coarse, block->rows}, fine, shape_.plane,
                                                   limits.query->probe, limits.reach);
        }
        queue_fine(*block);
    }
}

void Cascade::queue_fine(const BlockRows& block) {
    for (uint64_t rows = block.rows; rows; rows &= rows - 1) {
        queue_fine(Row{block.limits, block.source, block.block * kBlock + __builtin_ctzll(rows)});
    }
}

void Cascade::queue_fine(const Row& at) {
    fetch(at, at.source->run->fine);
    fine_.push(at, [&](const Row& next) { test_fine(next); });
}

void Cascade::test_fine(const Row& at) {
    Query& query = at.query();
    const uint8_t *coarse = half(at, at.source->run->coarse),
                  *fine = half(at, at.source->run->fine);
    const FineHeader terms = read_as<FineHeader>(fine);
    const Moments row = moments(at);
    if (query.band) {
        // LB_Keogh is a distance to a box, so it moves by no more than the series does.
        loops_.decode_sketch(coarse, fine, shape_.points, shape_.plane, row, distances_.row());
        const double gap = loops_.squared_lb_keogh(distances_.row(), query.low.data(),
                                                   query.high.data(), shape_.points);
        const double error =
            row.deviation * terms.error + 1e-14 * std::abs(row.mean) * shape_.points;
        return keep(at, std::sqrt(gap) - error);
    }
    const Probe& probe = query.probe;
    const int64_t dot =
        loops_.sketch_dot(coarse + sizeof terms, fine + sizeof terms, shape_.plane, probe.steps);
    const double estimate = probe.estimate(terms, float(dot));
    const double error = double(probe.error) + terms.error;
    // Most rows end here, without the wait for a square root.
    if (const double most = at.limits->reach * 1.00001 + error;
        estimate - probe.slack > most * most) {
        return;
    }
    const double least = std::sqrt(std::max(0.0, estimate - probe.slack)) - error;
    const double bound = query.distance_from(std::max(0.0, least), row, -1);
    if (bound > query.best.limit()) {
        return;
    }
    // A row with a flat channel has no coarse scale, if the index normalises.
    if (!query.skip_flat || (shape_.normalize && read_as<CoarseHeader>(coarse).scale > 0)) {
        query.best.promise(query.distance_from(std::sqrt(estimate + probe.slack) + error, row, +1));
    }
    keep(at, bound);
}

void Cascade::keep(const Row& at, double bound) {
    if (!(bound <= at.query().worth_reading())) {
        return;
    }
    ++counts.passed_sketch;
    candidates_.push_back({at, bound, {}});
    // A Euclidean sketch tightens the best-so-far by itself, so its series can wait.
    const bool can_wait = at.source->run->coarse && !at.query().band;
    if (candidates_.size() < (can_wait ? kMostPatience : patience_)) {
        return;
    }
    read_candidates();
    patience_ =
        std::min(patience_ + patience_ / 2, at.source->run->locations ? kMostPatience : 256);
}

// With sketches the bounds are tight: reading the nearest first leaves most unread. Without them
// most must be read, and file order suits the disk (the papers' SIMS).
void Cascade::read_candidates() {
    if (candidates_.empty()) {
        return;
    }
    const Run& any = *candidates_[0].source->run;
    const bool file_order = !any.coarse && any.locations;
    const auto locate = [&](Candidate& c) {
        c.place = c.source->run->locate(shape_, samples_, c.row);
    };
    if (file_order) {
        std::for_each(candidates_.begin(), candidates_.end(), locate);
        std::sort(candidates_.begin(), candidates_.end(),
                  [](const Candidate& a, const Candidate& b) {
                      return std::less<>()(a.place.values, b.place.values);
                  });
    } else if (any.coarse || candidates_.size() <= kBlock) {
        std::sort(candidates_.begin(), candidates_.end(),
                  [](const Candidate& a, const Candidate& b) { return a.bound < b.bound; });
    }
    const auto wanted = [](const Candidate& c) { return c.bound <= c.query().worth_reading(); };
    const auto measure_if_wanted = [&](const Candidate* c) {
        if (wanted(*c)) {
            measure(*c);
        }
    };
    Queue<const Candidate*, 2> ahead;
    for (Candidate& candidate : candidates_) {
        if (!wanted(candidate)) {
            continue;
        }
        if (!file_order) {
            locate(candidate);
        }
        const size_t bytes = shape_.points * kItemSize[candidate.place.dtype];
        prefetch(candidate.place.values, bytes);
        if (any.coarse) {
            candidate.source->run->announce_series(candidate.place.values, bytes);
        }
        if (const uint32_t* checks = candidate.source->run->checks) {
            __builtin_prefetch(checks + candidate.row);
        }
        ahead.push(&candidate, measure_if_wanted);
    }
    ahead.drain(measure_if_wanted);
    candidates_.clear();
    warp_lanes();
}

// One row gives the distance of all its copies, and then their ids settle the tie.
void Cascade::offer_copies(const BlockRows& block, const Copies& copies) {
    QueryLimits& limits = *block.limits;
    const Run& run = *block.source->run;
    const size_t first = block.block * kBlock;
    if (limits.copied_from != block.source || limits.copied_group != copies.group) {
        limits.copied_from = block.source, limits.copied_group = copies.group;
        limits.copied.distance = __builtin_nan("");  // it stays so for a row that is not wanted
        warp_lanes();
        measured_ = &limits.copied;
        const size_t row =
            first + __builtin_ctzll(block.rows);  // a dead window may have no samples
        measure({{&limits, block.source, row}, 0, run.locate(shape_, samples_, row)});
        warp_lanes();
        measured_ = nullptr;
    }
    BestSoFar& best = limits.query->best;
    if (!best.wants({limits.copied.distance, copies.least_id, 0, 0, false})) {
        return;
    }
    for (uint64_t rows = in_ranges(block); rows; rows &= rows - 1) {
        const size_t row = first + __builtin_ctzll(rows);
        ++counts.passed_envelope;
        best.offer({limits.copied.distance, *run.checked(run.ids + row), block.source->index, row,
                    limits.copied.flat});
    }
}

void Cascade::measure(const Candidate& at) {
    if (++counts.series_read % 64 == 0) {
        poll();
    }
    at.source->run->read(shape_, samples_, at.row, at.place, distances_.row());
    distances_.measure(at.query(), at, [&](const Row& row, double distance, bool flat) {
        offer(row, distance, flat);
    });
}

void Cascade::warp_lanes() {
    distances_.finish(
        [&](const Row& row, double distance, bool flat) { offer(row, distance, flat); });
}

void Cascade::offer(const Row& at, double distance, bool flat) {
    if (!(distance <= at.query().best.limit())) {
        return;
    }
    if (measured_) {
        return void(*measured_ = {distance, 0, 0, 0, flat});
    }
    const Run& run = *at.source->run;
    at.query().best.offer(
        {distance, *run.checked(run.ids + at.row), at.source->index, at.row, flat});
}

// Work is reckoned from counts and not from a clock, so that a busy machine changes no choice.
void Cascade::poll() {
    call_.poll();
    const size_t slice_cost =
        kSliceBytes * (loops_.has_fast_lookup ? 2 : 12);  // a byte holds two terms
    const double work =
        (summaries_swept_ * kBlock * shape_.segments + slices_swept_ * slice_cost) / 32.0 +
        counts.passed_summary * 15.0 + counts.series_read * (60.0 + shape_.points);
    if (work > budget_) {
        throw GaveUp{};
    }
}

}  // namespace coconut
