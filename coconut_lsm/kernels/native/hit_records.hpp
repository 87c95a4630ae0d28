// Turns the hits of a search into the records that Python reads.
#pragma once

#include "kernels.hpp"
#include "search.hpp"

namespace coconut {

// Each record needs the time of its hit, which may be on the disk, and so is read without the GIL.
// Either method may throw Damage.
class HitRecords {
public:
    explicit HitRecords(const std::vector<SearchSource>& sources) : sources_(sources) {}

    // Takes the hits of every query. Call this without the GIL.
    void take(std::vector<SortedHits> hits) {
        hits_ = std::move(hits);
        for (const SortedHits& of_query : hits_) {
            total_ += of_query.size();
            ends_.push_back(total_);
        }
        if (total_ <= kFewRecords) {
            few_.resize(total_);
            write(0, total_, few_.data());
        }
    }

    // Call this with the GIL. Many records are written straight to the result, by several threads.
    nb::bytearray to_python(size_t thread_count) const {
        if (total_ <= kFewRecords) {
            return to_bytearray(few_);
        }
        nb::bytearray bytes(nullptr, total_ * sizeof(HitRecord));
        HitRecord* const records = static_cast<HitRecord*>(bytes.data());
        prefer_huge_pages_if_large(records, bytes.size());
        parallel_for(total_, kSmallWorkBytes / kFewRecords, thread_count,
                     [&](size_t begin, size_t end) { write(begin, end, records); });
        return bytes;
    }

    // For each query, the position after its last record.
    const std::vector<size_t>& ends() const { return ends_; }

private:
    static constexpr size_t kFewRecords = 8192;

    // Writes the records [begin, end). The hits are scattered in memory, and so are their times.
    // With a loop for each, the CPU overlaps more of those reads.
    void write(size_t begin, size_t end, HitRecord* records) const {
        size_t q = std::upper_bound(ends_.begin(), ends_.end(), begin) - ends_.begin();
        for (size_t i = begin; i < end; ++q) {
            const SortedHits& hits = hits_[q];
            const size_t first = ends_[q] - hits.size();
            for (const size_t stop = std::min(end, ends_[q]); i < stop; ++i) {
                const Hit& hit = hits[i - first];
                records[i] = {hit.distance,        hit.id,           0,
                              int64_t(hit.source), int64_t(hit.row), hit.flat};
            }
        }
        for (HitRecord* record = records + begin; record < records + end; ++record) {
            const Run& run = *sources_[record->run].run;
            if (run.times) {
                record->time = *run.checked(run.times + record->row);
            }
        }
    }

    const std::vector<SearchSource>& sources_;
    std::vector<SortedHits> hits_;
    std::vector<size_t> ends_;
    size_t total_ = 0;
    std::vector<HitRecord> few_;
};

}  // namespace coconut
