// The cascade's last stage, which reads the series of candidates and offers their exact distances.
#include "cascade.hpp"

namespace coconut {

namespace {

constexpr size_t kMaxCandidates = 16384;  // This bounds a thread's memory.
constexpr size_t kMaxCandidatesWithoutStores = 256;
constexpr size_t kMaxUnnamedHits = 4096;

// How many series a thread requests ahead of the one that it measures.
constexpr size_t kAheadInMemory = 2;
constexpr size_t kAheadOnDisk = 32;

}  // namespace

// Candidates are read in batches. With sketches and without DTW, upper bounds and early reads keep
// lowering the best-so-far, so reading can wait for as long as memory allows. Otherwise only exact
// distances lower it, so the batches start small and grow.
void Cascade::add_candidate(const QueryRow& row, double lower_bound, bool gave_upper_bound) {
    if (!(lower_bound <= row.query().read_limit())) {
        return;
    }
    ++counts.passed_sketch;
    candidates_.push_back({row, lower_bound, gave_upper_bound, {}});
    const bool can_wait = row.source->run->coarse && !row.query().band;
    if (candidates_.size() < (can_wait ? kMaxCandidates : candidates_per_read_)) {
        return;
    }
    if (can_wait && row.source->on_disk.series) {
        drop_distant_candidates();  // This lets the others wait on.
        if (candidates_.size() < kMaxCandidates * 3 / 4) {
            return;
        }
    }
    read_candidates();
    const size_t ceiling =
        row.source->run->locations ? kMaxCandidates : kMaxCandidatesWithoutStores;
    candidates_per_read_ = std::min(candidates_per_read_ + candidates_per_read_ / 2, ceiling);
}

// Most candidates were added under a looser limit. This removes those beyond the present one.
void Cascade::drop_distant_candidates() {
    const auto is_too_far = [](const Candidate& candidate) {
        return candidate.lower_bound > candidate.query().read_limit();
    };
    candidates_.erase(std::remove_if(candidates_.begin(), candidates_.end(), is_too_far),
                      candidates_.end());
}

// A row that has skipped its sketch has no upper bound, so only reading it can lower the
// best-so-far. If it is likely to do that, it is requested now, while the sweep goes on.
void Cascade::add_candidate_from_details(const QueryRow& row, double lower_bound, double estimate) {
    if (!(estimate <= row.query().best.limit())) {
        add_candidate(row, lower_bound);
        return;
    }
    ++counts.passed_sketch;
    const Candidate candidate{row, lower_bound, false,
                              row.source->run->locate(shape_, samples_, row.row)};
    request_series(candidate);
    last_early_read_ = summary_tests_;
    early_reads_.push(candidate, [&](const Candidate& oldest) { measure_if_wanted(oldest); });
}

void Cascade::finish_early_reads() {
    early_reads_.drain([&](const Candidate& candidate) { measure_if_wanted(candidate); });
}

// Measures every waiting candidate whose bound is still within its query's limit.
//
// With sketches the bounds are tight, so reading the nearest candidates first leaves most of the
// others unread. Without sketches most candidates must be read, and file order suits the disk. The
// Coconut papers call that SIMS.
void Cascade::read_candidates() {
    drop_distant_candidates();
    if (candidates_.empty()) {
        return;
    }
    const Run& first_run = *candidates_[0].source->run;
    const bool in_file_order = !first_run.coarse && first_run.locations;
    const auto locate = [&](Candidate& candidate) {
        candidate.values = candidate.source->run->locate(shape_, samples_, candidate.row);
    };
    if (in_file_order) {
        std::for_each(candidates_.begin(), candidates_.end(), locate);
        std::sort(candidates_.begin(), candidates_.end(),
                  [](const Candidate& a, const Candidate& b) {
                      return std::less<>()(a.values.data, b.values.data);
                  });
    } else if (first_run.coarse || candidates_.size() <= kBlock) {
        std::sort(
            candidates_.begin(), candidates_.end(),
            [](const Candidate& a, const Candidate& b) { return a.lower_bound < b.lower_bound; });
    }
    // The candidates in [measured, requested) are on their way from memory or from the disk.
    size_t measured = 0;
    size_t requested = 0;
    size_t ahead = kAheadInMemory;
    for (Candidate candidate : candidates_) {
        if (!(candidate.lower_bound <= candidate.query().read_limit())) {
            continue;
        }
        if (!in_file_order) {
            locate(candidate);
        }
        if (candidate.source->on_disk.series) {
            ahead = kAheadOnDisk;
        }
        request_series(candidate);
        candidates_[requested++] = candidate;
        if (requested - measured > ahead) {
            measure_if_wanted(candidates_[measured++]);
        }
    }
    while (measured < requested) {
        measure_if_wanted(candidates_[measured++]);
    }
    candidates_.clear();
    flush_dtw();
}

void Cascade::request_series(const Candidate& candidate) {
    const SearchSource& source = *candidate.source;
    const Run& run = *source.run;
    const Run::StoredValues& values = candidate.values;
    const size_t bytes = shape_.points * kItemSize[values.dtype];
    prefetch(values.data, bytes);
    if (run.checks) {
        __builtin_prefetch(run.checks + candidate.row);
    }
    if (source.on_disk.series) {
        if (run.values.data) {
            series_reads_.request(values.data, bytes, run.values);
        } else if (run.locations) {
            series_reads_.request(values.data, bytes, run.stores[values.store]);
        } else if (values.store >= 0) {
            series_reads_.request(values.data, bytes, samples_.runs[values.store]->file);
        }
    }
    if (source.on_disk.any() && candidate.gave_upper_bound) {
        request_pages(run.ids + candidate.row, sizeof(int64_t));  // It will probably be a hit.
    }
}

// The limit may have fallen since the candidate was requested, so it is tested again.
void Cascade::measure_if_wanted(const Candidate& candidate) {
    if (candidate.lower_bound <= candidate.query().read_limit()) {
        measure(candidate);
    }
}

// Handles a block whose rows are all equal. No bound could rule out a tie, so one row is measured
// for the whole group of copies. The block is then skipped unless its least id can win the tie.
void Cascade::offer_copies(const QueryBlock& block, const Copies& copies) {
    QueryState& state = *block.state;
    const Run& run = *block.source->run;
    const size_t first_row = block.block * kBlock;
    if (state.copies_source != block.source || state.copies_group != copies.group) {
        state.copies_source = block.source;
        state.copies_group = copies.group;
        state.copies_hit.distance = __builtin_nan("");  // It stays NaN if the row is not wanted.
        flush_dtw();  // The results of other rows must not be captured.
        captured_hit_ = &state.copies_hit;
        // The row must be a live one, since the samples of a dead window may be gone.
        const size_t row = first_row + lowest_bit(block.rows);
        measure({{&state, block.source, row}, 0, false, run.locate(shape_, samples_, row)});
        flush_dtw();
        captured_hit_ = nullptr;
    }
    const Hit& shared = state.copies_hit;
    BestSoFar& best = state.query->best;
    if (!best.would_keep({shared.distance, copies.least_id, 0, 0, false})) {
        return;
    }
    const uint64_t passing = block.source->rows_in_ranges(block.block, block.rows);
    for (uint64_t rows = passing; rows; rows &= rows - 1) {
        const size_t row = first_row + lowest_bit(rows);
        const int64_t id = *run.checked(run.ids + row);
        ++counts.passed_envelope;
        best.offer({shared.distance, id, block.source->index, row, shared.flat});
    }
}

// Reads a candidate's series, and offers its distance. With DTW, the offer may come only later.
void Cascade::measure(const Candidate& candidate) {
    ++counts.series_read;
    if (counts.series_read % 64 == 0) {
        poll();
    }
    candidate.source->run->read(shape_, samples_, candidate.row, candidate.values,
                                distances_.row());
    distances_.measure(
        candidate.query(), candidate,
        [&](const Candidate& row, double distance, bool flat) { offer(row, distance, flat); });
}

// Computes and offers the DTW distances that `measure` has left waiting.
void Cascade::flush_dtw() {
    distances_.flush(
        [&](const Candidate& row, double distance, bool flat) { offer(row, distance, flat); });
}

void Cascade::offer(const Candidate& candidate, double distance, bool flat) {
    BestSoFar& best = candidate.query().best;
    if (!(distance <= best.limit())) {
        return;
    }
    if (captured_hit_) {
        *captured_hit_ = {distance, 0, 0, 0, flat};
        return;
    }
    const SearchSource& source = *candidate.source;
    const Run& run = *source.run;
    // Most hits are displaced by nearer ones. So if the id is on the disk, only the distance is
    // used for now. The id of a window is always at hand, since it locates the samples.
    if (source.on_disk.any() && !candidate.gave_upper_bound && !run.holds_windows()) {
        best.add_upper_bound(distance);
        unnamed_hits_.push_back({candidate, distance, flat});
        if (unnamed_hits_.size() >= kMaxUnnamedHits) {
            offer_unnamed_hits();
        }
        return;
    }
    best.offer(
        {distance, *run.checked(run.ids + candidate.row), source.index, candidate.row, flat});
}

// Reads the ids of the hits that are still within the limit, all at once, and offers those hits.
void Cascade::offer_unnamed_hits() {
    for (const UnnamedHit& hit : unnamed_hits_) {
        if (hit.distance <= hit.query().best.limit()) {
            request_pages(hit.source->run->ids + hit.row, sizeof(int64_t));
        }
    }
    for (const UnnamedHit& hit : unnamed_hits_) {
        BestSoFar& best = hit.query().best;
        if (hit.distance <= best.limit()) {
            const int64_t id = *hit.source->run->checked(hit.source->run->ids + hit.row);
            best.offer({hit.distance, id, hit.source->index, hit.row, hit.flat});
        }
    }
    unnamed_hits_.clear();
}

}  // namespace coconut
