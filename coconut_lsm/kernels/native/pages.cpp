#include "pages.hpp"

#include <algorithm>

#include "hash.hpp"
#include "page_cache.hpp"

namespace coconut {

namespace {

// Read-ahead is considered at every eighth page. It looks back over 16 to 512 pages.
constexpr size_t kReadAheadEvery = 8;
constexpr size_t kMinLookBack = 16;
constexpr size_t kMaxLookBack = 512;

}  // namespace

void Pages::verify_page(size_t page) const {
    read_ahead(page);
    const size_t start = page * kPage;
    const size_t bytes = std::min(kPage, file.size - start);
    if (xxh64(file.data + start, bytes, salt + page) != checksums[page]) {
        throw Damage{this};
    }
    __atomic_store_n(verified + page, uint8_t(1), __ATOMIC_RELAXED);
}

// Asks the system for those of the pages [page, end) that no thread has requested before.
// Consecutive pages share one system call.
void Pages::request_once(size_t page, size_t end) const {
    // Marks a page as requested, and returns whether this thread was the first to do so. The plain
    // load usually saves the more expensive atomic write.
    const auto claim = [&](size_t which) {
        uint64_t* word = &requested[which / 64];
        const uint64_t bit = uint64_t(1) << which % 64;
        return !(__atomic_load_n(word, __ATOMIC_RELAXED) & bit) &&
               !(__atomic_fetch_or(word, bit, __ATOMIC_RELAXED) & bit);
    };
    end = std::min(end, (file.size + kPage - 1) / kPage);
    for (; page < end; ++page) {
        const size_t first = page;
        while (page < end && claim(page)) {
            ++page;
        }
        if (page > first) {
            const size_t start = first * kPage;
            request_pages(file.data + start, std::min(page * kPage, file.size) - start);
        }
    }
}

// Requests a page, and some that follow it if the access looks sequential. The look-back doubles
// for as long as at least half of its pages have been read, and the read-ahead is two to three
// times the last such look-back.
void Pages::read_ahead(size_t page) const {
    size_t pages_wanted = 1;
    if (page % kReadAheadEvery == 0) {
        size_t examined = 0;
        size_t read = 0;
        for (size_t span = kMinLookBack; span <= std::min(page, kMaxLookBack); span *= 2) {
            while (examined < span) {
                ++examined;
                read += is_verified(page - examined);
            }
            if (2 * read < span) {
                break;
            }
            // The request ends at a multiple of the span, so that requests are few and large.
            pages_wanted = 3 * span - page % span;
        }
    }
    request_once(page, page + pages_wanted);
}

}  // namespace coconut
