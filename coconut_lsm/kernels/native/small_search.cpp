#include "small_search.hpp"

#include "hash.hpp"

namespace coconut {

namespace {

constexpr size_t kMaxRows = kBlock * kBlock;  // Every run then has one group.
constexpr size_t kMaxPoints = 1 << 20;        // Over all rows.
constexpr size_t kMaxHits = 32;

// The nearest summaries are not quite those of the nearest rows, so the seed has some to spare.
constexpr size_t kSpareSeedRows = 4;
static_assert(kMaxHits + kSpareSeedRows <= kBlock);

using BlockGaps = std::array<uint16_t, kBlock>;

// Returns the squared gap from the query to the summary of each row of a block.
BlockGaps summary_gaps(const SearchSource& source, size_t block, const Query& query) {
    const Run& run = *source.run;
    const size_t segments = query.shape.segments;
    const uint8_t* codes = run.checked(run.codes + block * kBlock * segments, kBlock * segments);
    BlockGaps gaps;
    query.shape.loops.codes_near_box(codes, codes, segments, query.box, UINT16_MAX, gaps.data());
    uint64_t absent = ~bits_between(0, run.rows - block * kBlock);
    if (source.excluded) {
        absent |= read_as<uint64_t>(source.excluded + block * 8);
    }
    for (; absent; absent &= absent - 1) {
        gaps[lowest_bit(absent)] = UINT16_MAX;
    }
    return gaps;
}

// Returns a gap that at least `count` rows are within, and usually not many more. It looks only at
// the least gap at each of the kBlock positions in a block, which avoids sorting the rows.
uint16_t gap_that_admits(size_t count, const std::vector<BlockGaps>& blocks, const Loops& loops) {
    BlockGaps least;
    least.fill(UINT16_MAX);
    for (const BlockGaps& gaps : blocks) {
        for (size_t i = 0; i < kBlock; ++i) {
            least[i] = std::min(least[i], gaps[i]);
        }
    }
    // This is a binary search, which decides one bit of the answer in each step.
    uint16_t gap = 0;
    for (uint16_t bit = 1 << 15; bit; bit /= 2) {
        const size_t admitted = count_bits(loops.mask_at_most(least.data(), gap + bit - 1));
        gap += admitted < count ? bit : 0;
    }
    return gap;
}

}  // namespace

bool is_small_search(const Shape& shape, const std::vector<SearchSource>& sources,
                     const Request& request) {
    // Otherwise the summaries do not show which rows are nearest.
    const bool summaries_rank_rows = shape.normalize && !request.band;
    if (!summaries_rank_rows || request.leaves || request.query_count != 1 ||
        request.k > kMaxHits) {
        return false;
    }
    size_t rows = 0;
    for (const SearchSource& source : sources) {
        const bool has_cached_sketches = source.run->coarse && !source.on_disk.any();
        const bool bitmap_is_only_filter =
            !source.listed && source.times.is_unbounded() && source.sequences.is_unbounded();
        if (!has_cached_sketches || !bitmap_is_only_filter) {
            return false;
        }
        rows += source.run->rows;
    }
    return rows <= kMaxRows && rows * shape.points <= kMaxPoints;
}

void SmallSeed::choose_and_visit(Cascade& cascade, const std::vector<SearchSource>& sources,
                                 const Query& query, size_t k) {
    size_t block_count = 0;
    for (const SearchSource& source : sources) {
        block_count += source.run->blocks();
    }
    std::vector<BlockGaps> gaps_by_block;
    gaps_by_block.reserve(block_count);
    for (const SearchSource& source : sources) {
        for (size_t block = 0; block < source.run->blocks(); ++block) {
            gaps_by_block.push_back(summary_gaps(source, block, query));
        }
    }
    const Loops& loops = query.shape.loops;
    const uint16_t max_gap = std::min(gap_that_admits(k + kSpareSeedRows, gaps_by_block, loops),
                                      query.max_gap(query.reach()));
    runs_.resize(sources.size());
    auto gaps = gaps_by_block.begin();
    for (const SearchSource& source : sources) {
        for (size_t block = 0; block < source.run->blocks(); ++block, ++gaps) {
            const uint64_t rows = loops.mask_at_most(gaps->data(), max_gap);
            if (rows) {
                runs_[source.index].blocks |= uint64_t(1) << block;
                runs_[source.index].rows[block] = rows;
                cascade.visit(QuerySet::only(0), source, block, rows);
            }
        }
    }
}

}  // namespace coconut
