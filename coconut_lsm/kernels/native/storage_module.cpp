// The bindings for logs and secondary indexes. kernels/interface.py documents each function.
#include <nanobind/stl/pair.h>
#include <nanobind/stl/vector.h>

#include "binding.hpp"
#include "log.hpp"
#include "secondary_index.hpp"

using namespace coconut;

namespace {

// Lowers a value that several threads share, unless it is already that low.
void lower_to(std::atomic<size_t>& shared, size_t value) {
    size_t current = shared;
    while (value < current && !shared.compare_exchange_weak(current, value)) {}
}

// One thread walks the records, and then all threads verify the values of their rows. If some
// values are damaged, the walk is repeated up to the first record that holds any of them.
nb::tuple read_log(nb::handle data, size_t start, uint64_t salt, size_t threads) {
    const Buffer buffer(data);
    const Span log = buffer.span();
    require(start <= log.size, "start");
    std::optional<LogRecords> records;
    const auto read_up_to = [&](size_t stop) {
        if (stop - start < kSmallWorkBytes) {
            records.emplace(log, start, stop, salt);
        } else {
            without_gil(1, [&](CallThreads&) { records.emplace(log, start, stop, salt); });
        }
    };
    read_up_to(log.size);
    const size_t count = records->rows.size();
    const size_t bytes_per_row = 1 + (records->end - start) / (count + 1);
    std::atomic<size_t> intact_end{records->end};
    parallel_for(count, bytes_per_row, threads, [&](size_t begin, size_t end) {
        for (size_t row = begin; row < end; ++row) {
            if (!records->rows[row].values_are_intact(log)) {
                lower_to(intact_end, records->record_starts[row]);
            }
        }
    });
    if (intact_end < records->end) {
        read_up_to(intact_end);
    }
    return nb::make_tuple(to_bytearray(records->rows),
                          nb::bytes(records->tombstones.data(), records->tombstones.size()),
                          records->end, records->next_sequence, records->time_kind);
}

nb::bytearray checksums(nb::handle values, size_t rows) {
    const Buffer buffer(values);
    require(rows >= 1 && buffer.size() >= rows && buffer.size() % rows == 0, "rows");
    const size_t row_bytes = buffer.size() / rows;
    std::vector<uint32_t> checks(rows);
    parallel_for(rows, row_bytes, 1, [&](size_t begin, size_t end) {
        for (size_t row = begin; row < end; ++row) {
            checks[row] = uint32_t(xxh64(buffer.span().data + row * row_bytes, row_bytes, 0));
        }
    });
    return to_bytearray(checks);
}

// Python knows this class as Order.
struct PreparedIndex : WithBuffers<SecondaryIndex> {
    PreparedIndex(nb::handle column, size_t word, nb::handle sorted_rows, size_t rows_per_section,
                  PageChecksums pages, nb::object make_error)
        : make_error(std::move(make_error)) {
        bind_pages(pages);
        const Buffer& column_buffer = hold_column(column, "column");
        const Buffer& permutation_buffer = hold_column(sorted_rows, "order");
        rows = permutation_buffer.count<uint32_t>();
        section_rows = rows_per_section;
        require(rows >= 1 && section_rows >= 1 && section_rows <= uint64_t(1) << 32,
                "rows or section");
        stride = column_buffer.count<int64_t>() / rows;
        require(word < stride, "word");
        permutation = permutation_buffer.as<uint32_t>(rows, "order");
        values = column_buffer.as<int64_t>(rows * stride, "column") + word;
    }

    // Returns work(), and turns any damage that it finds into a Python exception.
    template <class Work>
    auto reporting_damage(Work work) const {
        try {
            return work();
        } catch (const Damage&) {
            raise_error(make_error());
        }
    }

    nb::object make_error;
};

int64_t row_of(const PreparedIndex& index, int64_t value) {
    return index.reporting_damage([&] { return index.row_of(value); });
}

nb::bytearray rows_of(const PreparedIndex& index, nb::handle values) {
    const Buffer buffer(values);
    std::vector<int64_t> rows(buffer.count<int64_t>());
    const int64_t* wanted = buffer.as<int64_t>(rows.size(), "wanted");
    constexpr size_t kBytesPerLookup = 512;
    index.reporting_damage([&] {
        parallel_for(rows.size(), kBytesPerLookup, 1, [&](size_t begin, size_t end) {
            for (size_t i = begin; i < end; ++i) {
                rows[i] = index.row_of(wanted[i]);
            }
        });
    });
    return to_bytearray(rows);
}

std::vector<std::pair<size_t, size_t>> places(const PreparedIndex& index, int64_t low,
                                              int64_t high) {
    return index.reporting_damage([&] {
        std::vector<std::pair<size_t, size_t>> ranges;
        for (size_t base = 0; base < index.rows; base += index.section_rows) {
            const size_t begin = index.partition_point(base, [&](int64_t v) { return v < low; });
            const size_t end = index.partition_point(base, [&](int64_t v) { return v <= high; });
            ranges.emplace_back(begin, end);
        }
        return ranges;
    });
}

}  // namespace

void bind_storage(nb::module_& module) {
    module.def("read_log", read_log);
    module.def("checksums", checksums);
    nb::class_<PreparedIndex>(module, "Order")
        .def(nb::init<nb::handle, size_t, nb::handle, size_t, PageChecksums, nb::object>(),
             nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg().none(), nb::arg())
        .def("row_of", row_of)
        .def("rows_of", rows_of)
        .def("places", places);
}
