// The cascade's last stage, which reads the series of candidates and offers their exact distances.
#include "cascade.hpp"

namespace coconut {

// Measures every waiting candidate whose bound is still within its query's limit.
//
// With sketches the bounds are tight, so reading the nearest candidates first leaves most of the
// others unread. Without sketches most candidates must be read, and file order suits the disk. The
// Coconut papers call that SIMS.
void Cascade::read_candidates() {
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
    const auto is_wanted = [](const Candidate& candidate) {
        return candidate.lower_bound <= candidate.query().read_limit();
    };
    // The limit may fall while a candidate waits in the queue, so it is tested again.
    const auto measure_if_wanted = [&](const Candidate* candidate) {
        if (is_wanted(*candidate)) {
            measure(*candidate);
        }
    };
    DelayQueue<const Candidate*, 2> queue;
    for (Candidate& candidate : candidates_) {
        if (!is_wanted(candidate)) {
            continue;
        }
        if (!in_file_order) {
            locate(candidate);
        }
        const Run& run = *candidate.source->run;
        const size_t bytes = shape_.points * kItemSize[candidate.values.dtype];
        prefetch(candidate.values.data, bytes);
        if (first_run.coarse) {
            run.will_read_series(candidate.values.data, bytes);
        }
        if (run.checks) {
            __builtin_prefetch(run.checks + candidate.row);
        }
        queue.push(&candidate, measure_if_wanted);
    }
    queue.drain(measure_if_wanted);
    candidates_.clear();
    flush_dtw();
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
        measure({{&state, block.source, row}, 0, run.locate(shape_, samples_, row)});
        flush_dtw();
        captured_hit_ = nullptr;
    }
    const Hit& shared = state.copies_hit;
    BestSoFar& best = state.query->best;
    if (!best.would_keep({shared.distance, copies.least_id, 0, 0, false})) {
        return;
    }
    for (uint64_t rows = rows_in_filter_ranges(block); rows; rows &= rows - 1) {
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
        [&](const QueryRow& row, double distance, bool flat) { offer(row, distance, flat); });
}

// Computes and offers the DTW distances that `measure` has left waiting.
void Cascade::flush_dtw() {
    distances_.flush(
        [&](const QueryRow& row, double distance, bool flat) { offer(row, distance, flat); });
}

void Cascade::offer(const QueryRow& row, double distance, bool flat) {
    BestSoFar& best = row.query().best;
    if (!(distance <= best.limit())) {
        return;
    }
    if (captured_hit_) {
        *captured_hit_ = {distance, 0, 0, 0, flat};
        return;
    }
    const Run& run = *row.source->run;
    best.offer({distance, *run.checked(run.ids + row.row), row.source->index, row.row, flat});
}

}  // namespace coconut
