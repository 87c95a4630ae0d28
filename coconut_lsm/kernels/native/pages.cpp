#include "pages.hpp"

#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>

#include "hash.hpp"

namespace coconut {

void Pages::check_page(size_t page) const {
    const size_t start = page * kPage;
    read_ahead(page);
    if (xxh64(file.data + start, std::min(kPage, file.size - start), salt + page) != sums[page]) {
        throw Damage{this, -1};
    }
    __atomic_store_n(seen + page, uint8_t(1), __ATOMIC_RELAXED);
}

static void request(const uint8_t* at, size_t bytes) {
    static const uintptr_t page = sysconf(_SC_PAGESIZE);
    const uintptr_t start = uintptr_t(at) / page * page;
    madvise(reinterpret_cast<void*>(start), uintptr_t(at) + bytes - start, MADV_WILLNEED);
}

void Pages::ask(size_t page, size_t end) const {
    const auto is_new = [&](size_t which) {
        const uint64_t bit = uint64_t(1) << which % 64;
        return !(__atomic_load_n(&asked[which / 64], __ATOMIC_RELAXED) & bit) &&
               !(__atomic_fetch_or(&asked[which / 64], bit, __ATOMIC_RELAXED) & bit);
    };
    for (end = std::min(end, (file.size + kPage - 1) / kPage); page < end; ++page) {
        const size_t first = page;
        while (page < end && is_new(page)) {
            ++page;
        }
        if (page > first) {
            request(file.data + first * kPage, std::min(page * kPage, file.size) - first * kPage);
        }
    }
}

// The longer the stretch before this page that was mostly read, the more of what follows will be.
void Pages::read_ahead(size_t page) const {
    size_t ahead = 1;
    for (size_t back = 0, read = 0, span = 16; page % 8 == 0 && span <= std::min<size_t>(page, 512);
         span *= 2) {
        while (back < span) {
            read += __atomic_load_n(seen + page - ++back, __ATOMIC_RELAXED);
        }
        if (2 * read < span) {
            break;
        }
        ahead =
            2 * span - page % span + span;  // the end moves in steps, so that requests are large
    }
    ask(page, page + ahead);
}

// Stores have no flags to tell what is cold. The call is too dear to make for ever, so only a
// run's first few queries make it.
void Pages::announce_series(const uint8_t* at, size_t bytes) const {
    if (sums && announced.load(std::memory_order_relaxed) < 512) {
        ++announced, request(at, bytes);
    }
}

}  // namespace coconut
