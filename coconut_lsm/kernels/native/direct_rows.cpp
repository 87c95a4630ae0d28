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
