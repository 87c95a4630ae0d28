#include "direct_rows.hpp"

#include "hash.hpp"

namespace coconut {

bool SearchCall::allows_direct_paths() const {
    const auto holds_series = [](const SearchSource& source) {
        return !source.run->holds_windows();
    };
    return !request.band && !request.leaves && !request.epsilon && !request.separation.count &&
           std::isinf(request.budget) && std::all_of(sources.begin(), sources.end(), holds_series);
}

size_t SearchCall::rows() const {
    size_t total = 0;
    for (const SearchSource& source : sources) {
        total += source.listed ? source.listed_count : source.run->rows;
    }
    return total;
}

std::vector<SelectedBlock> select_blocks(const SearchCall& call) {
    std::vector<SelectedBlock> blocks;
    size_t position = 0;
    for (const SearchSource& source : call.sources) {
        const auto select = [&](size_t block, uint64_t rows) {
            if (block % kBlock == 0) {
                call.threads.poll();
            }
            if (source.excluded) {
                rows &= ~read_as<uint64_t>(source.excluded + block * 8);
            }
            rows = source.rows_in_ranges(block, rows);
            if (rows) {
                blocks.push_back({&source, block * kBlock, rows, position});
                position += count_bits(rows);
            }
        };
        if (!source.listed) {
            for (size_t block = 0; block < source.run->blocks(); ++block) {
                select(block, bits_between(0, source.run->rows - block * kBlock));
            }
            continue;
        }
        source.for_each_listed_block(select);
    }
    return blocks;
}

ReadingList::ReadingList(const SearchCall& call, const SelectedBlock* blocks, size_t block_count,
                         const uint64_t* wanted, size_t query_count)
    : blocks_(blocks), wanted_(wanted), query_count_(query_count) {
    // Addresses are sorted in units of 16 KB. The key has no room for their highest bits, which
    // only interleaves files that lie 256 GB apart.
    constexpr int kIgnoredAddressBits = 14;
    constexpr size_t kMaxPointsPerTask = 1 << 20;
    constexpr size_t kMinTasksPerThread = 8;

    if (block_count) {
        entries_.reserve(blocks[block_count - 1].end_position() - blocks->position);
    }
    for (size_t b = 0; b < block_count; ++b) {
        if (b % kBlock == 0) {
            call.threads.poll();
        }
        uint64_t rows = wanted ? 0 : blocks[b].rows;
        for (size_t q = 0; q < query_count; ++q) {
            rows |= wanted[b * query_count + q];
        }
        const Run& run = *blocks[b].source->run;
        for (; rows; rows &= rows - 1) {
            const size_t bit = lowest_bit(rows);
            const size_t row = blocks[b].first_row + bit;
            const auto address = uintptr_t(run.locate(call.shape, call.request.samples, row).data);
            const uint64_t key = address >> kIgnoredAddressBits;
            entries_.push_back(key << kPayloadBits | (b * kBlock + bit));
        }
    }
    sort_by_key(entries_.data(), size());
    rows_per_task_ = 1 + std::min(kMaxPointsPerTask / call.shape.points,
                                  size() / (kMinTasksPerThread * call.threads.size()));
}

void count_all_rows(const SearchCall& call, size_t rows, size_t queries, Counts& counts) {
    for (const SearchSource& source : call.sources) {
        if (source.listed) {
            source.for_each_listed_block([&](size_t, uint64_t) { counts.leaves += queries; });
        } else {
            counts.leaves += queries * source.run->leaves;
        }
    }
    counts.passed_envelope += queries * rows;
    counts.passed_summary += queries * rows;
}

}  // namespace coconut
