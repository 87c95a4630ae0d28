// Reads many records of a log at once. docs/design/formats.md describes the bytes of a record.
#pragma once

#include <algorithm>
#include <vector>

#include "hash.hpp"
#include "loops.hpp"
#include "pages.hpp"

namespace coconut {

// This matches LOGGED_ROW_DTYPE in kernels/layout.py.
struct LoggedRow {
    int64_t id, time, sequence;
    int64_t location;  // The offset of the values in the log, above four bits for their dtype.
    int64_t label_at;  // The offset of the label in the log, or 0 if the row has none.
    uint32_t check;    // The checksum of the values.
    uint32_t width;    // The number of values.

    bool values_are_intact(Span log) const {
        const size_t bytes = width * kItemSize[location & 15];
        return uint32_t(xxh64(log.data + (location >> 4), bytes, 0)) == check;
    }
};

// The contents of consecutive records. Everything but the rows' values has been verified.
struct LogRecords {
    // Reads from `offset` up to `stop`, or up to the first record that is cut short or damaged.
    LogRecords(Span log, size_t offset, size_t stop, uint64_t salt) : end(offset) {
        while (end < stop && read_record(log, salt)) {}
    }

    std::vector<LoggedRow> rows;
    std::vector<size_t> record_starts;  // For each row, the offset of its record.
    std::vector<uint8_t> tombstones;
    size_t end;  // The offset after the last record that was read.
    int64_t next_sequence = 0;
    unsigned time_kind = 0;  // The first kind of time that any record sets.

private:
    struct Head {
        uint32_t magic;
        uint8_t dtype, flags, time_kind, zero;
        uint32_t rows, width;
        uint64_t tombstones, label_bytes;
        int64_t sequence;
    };
    static constexpr uint32_t kMagic = 0x434552C0;
    static constexpr unsigned kHasSequences = 1;
    static constexpr unsigned kHasLabels = 2;
    static constexpr size_t kTombstoneBytes = 24;

    // Reads the record at `end`, and moves past it. Returns false if it is cut short or damaged.
    bool read_record(Span log, uint64_t salt) {
        const size_t available = log.size - end;
        if (available < sizeof(Head)) {
            return false;
        }
        const uint8_t* start = log.data + end;
        const Head head = read_as<Head>(start);
        const size_t count = head.rows;
        if (head.magic != kMagic || head.dtype >= kDtypes) {
            return false;
        }
        const size_t row_bytes = head.width * kItemSize[head.dtype];
        // This check keeps the sums below from overflowing.
        if (head.tombstones > available || head.label_bytes > available ||
            (count && row_bytes > available / count)) {
            return false;
        }
        const bool has_sequences = head.flags & kHasSequences;
        const bool has_labels = head.flags & kHasLabels;

        // The offset of each part from the start of the record.
        const size_t ids_at = sizeof head;
        const size_t times_at = ids_at + 8 * count;
        const size_t checks_at = times_at + 8 * count;
        const size_t sequences_at = checks_at + 4 * count;
        const size_t tombstones_at = sequences_at + (has_sequences ? 8 * count : 0);
        const size_t labels_at = tombstones_at + kTombstoneBytes * head.tombstones;
        const size_t texts_at = labels_at + (has_labels ? 8 * count : 0);
        const size_t checksum_at = texts_at + head.label_bytes;
        const size_t values_at = checksum_at + 8;
        const size_t record_bytes = values_at + count * row_bytes;
        if (record_bytes > available) {
            return false;
        }
        if (read_as<uint64_t>(start + checksum_at) != xxh64(start, checksum_at, salt + end)) {
            return false;
        }

        for (size_t row = 0; row < count; ++row) {
            const auto item = [&](size_t part_at) {
                return read_as<int64_t>(start + part_at + 8 * row);
            };
            LoggedRow logged;
            logged.id = item(ids_at);
            logged.time = item(times_at);
            logged.sequence = has_sequences ? item(sequences_at) : int64_t(head.sequence + row);
            logged.location = int64_t((end + values_at + row * row_bytes) << 4 | head.dtype);
            const bool labelled = has_labels && item(labels_at) >= 0;
            logged.label_at = labelled ? int64_t(end + texts_at + item(labels_at)) : 0;
            logged.check = read_as<uint32_t>(start + checks_at + 4 * row);
            logged.width = head.width;
            rows.push_back(logged);
            record_starts.push_back(end);
        }
        tombstones.insert(tombstones.end(), start + tombstones_at, start + labels_at);
        // A record without rows still uses one sequence number.
        next_sequence =
            std::max(next_sequence, int64_t(head.sequence + std::max<size_t>(count, 1)));
        if (!time_kind) {
            time_kind = head.time_kind;
        }
        end += record_bytes;
        return true;
    }
};

}  // namespace coconut
