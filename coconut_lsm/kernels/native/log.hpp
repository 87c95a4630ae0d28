// Reading many records of a log at once. docs/design/formats.md draws a record.
#pragma once

#include <algorithm>
#include <vector>

#include "hash.hpp"
#include "loops.hpp"
#include "pages.hpp"

namespace coconut {

// LOGGED in kernels/layout.py.
struct LoggedRow {
    int64_t id, time, sequence, location, label_at;
    uint32_t check, width;

    bool intact(Span log) const {
        return uint32_t(xxh64(log.data + (location >> 4), width * kItemSize[location & 15], 0)) ==
               check;
    }
};

struct Logged {
    // Reads from `offset` up to `stop`, or to the first record that is cut short or has a bad head.
    Logged(Span log, size_t offset, size_t stop, uint64_t salt) : end(offset) {
        while (end < stop && read_record(log, salt)) {}
    }

    std::vector<LoggedRow> rows;
    std::vector<size_t> record_of;  // where each row's record begins
    std::vector<uint8_t> tombstones;
    size_t end;
    int64_t next_sequence = 0;
    unsigned clock = 0;

private:
    struct Head {
        uint32_t magic;
        uint8_t dtype, flags, clock, zero;
        uint32_t rows, width;
        uint64_t tombstones, label_bytes;
        int64_t sequence;
    };
    static constexpr uint32_t kMagic = 0x434552C0;
    static constexpr unsigned kHasSequences = 1, kHasLabels = 2;

    bool read_record(Span log, uint64_t salt) {
        const size_t left = log.size - end;
        if (left < sizeof(Head)) {
            return false;
        }
        const uint8_t* start = log.data + end;
        const Head head = read_as<Head>(start);
        const size_t count = head.rows;
        if (head.magic != kMagic || head.dtype >= kDtypes) {
            return false;
        }
        const size_t row_bytes = head.width * kItemSize[head.dtype];
        // No size below can overflow once these hold.
        if (head.tombstones > left || head.label_bytes > left ||
            (count && row_bytes > left / count)) {
            return false;
        }
        const size_t ids = sizeof head, times = ids + 8 * count, checks = times + 8 * count;
        const size_t sequences = checks + 4 * count,
                     dead = sequences + (head.flags & kHasSequences ? 8 * count : 0);
        const size_t labels = dead + 24 * head.tombstones,
                     texts = labels + (head.flags & kHasLabels ? 8 * count : 0);
        const size_t checksum = texts + head.label_bytes, values = checksum + 8;
        if (values + count * row_bytes > left) {
            return false;
        }
        if (read_as<uint64_t>(start + checksum) != xxh64(start, checksum, salt + end)) {
            return false;
        }

        for (size_t row = 0; row < count; ++row) {
            const auto item = [&](size_t column) {
                return read_as<int64_t>(start + column + 8 * row);
            };
            const int64_t sequence =
                head.flags & kHasSequences ? item(sequences) : int64_t(head.sequence + row);
            const bool labelled = head.flags & kHasLabels && item(labels) >= 0;
            rows.push_back({item(ids), item(times), sequence,
                            int64_t((end + values + row * row_bytes) << 4 | head.dtype),
                            labelled ? int64_t(end + texts + item(labels)) : 0,
                            read_as<uint32_t>(start + checks + 4 * row), head.width});
            record_of.push_back(end);
        }
        tombstones.insert(tombstones.end(), start + dead, start + labels);
        next_sequence =
            std::max(next_sequence, int64_t(head.sequence + std::max<size_t>(count, 1)));
        if (!clock) {
            clock = head.clock;
        }
        end += values + count * row_bytes;
        return true;
    }
};

}  // namespace coconut
