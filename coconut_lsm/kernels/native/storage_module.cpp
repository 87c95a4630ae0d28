// The bindings for logs and orders. kernels/reference/storage.py documents them.
#include <nanobind/stl/pair.h>
#include <nanobind/stl/vector.h>

#include "binding.hpp"
#include "log.hpp"
#include "order.hpp"

using namespace coconut;

namespace {

nb::tuple read_log(nb::handle data, size_t start, uint64_t salt, size_t threads) {
    const Buffer buffer(data);
    const Span log = buffer.span();
    require(start <= log.size, "start");
    std::optional<Logged> read;
    const auto read_up_to = [&](size_t stop) {
        if (stop - start < 128 << 10) {
            read.emplace(log, start, stop, salt);
        } else {
            without_gil(1, [&](CallThreads&) { read.emplace(log, start, stop, salt); });
        }
    };
    read_up_to(log.size);
    const size_t count = read->rows.size();
    std::atomic<size_t> stop{read->end};
    in_slices(count, 1 + (read->end - start) / (count + 1), threads, [&](size_t begin, size_t end) {
        for (size_t row = begin; row < end; ++row) {
            if (read->rows[row].intact(log)) {
                continue;
            }
            for (size_t now = stop; read->record_of[row] < now &&
                                    !stop.compare_exchange_weak(now, read->record_of[row]);) {}
        }
    });
    if (stop < read->end) {
        read_up_to(stop);
    }
    return nb::make_tuple(bytes_of(read->rows),
                          nb::bytes(read->tombstones.data(), read->tombstones.size()), read->end,
                          read->next_sequence, read->clock);
}

nb::bytearray checksums(nb::handle values, size_t rows) {
    const Buffer buffer(values);
    require(rows >= 1 && buffer.size() >= rows && buffer.size() % rows == 0, "rows");
    const size_t bytes = buffer.size() / rows;
    std::vector<uint32_t> checks(rows);
    in_slices(rows, bytes, 1, [&](size_t begin, size_t end) {
        for (size_t row = begin; row < end; ++row) {
            checks[row] = uint32_t(xxh64(buffer.span().data + row * bytes, bytes, 0));
        }
    });
    return bytes_of(checks);
}

struct BoundOrder : Bound<Order> {
    BoundOrder(nb::handle column, size_t word, nb::handle sorted, size_t section_rows,
               PageArrays pages, nb::object damaged)
        : damaged(std::move(damaged)) {
        bind(pages);
        const Buffer &words = hold_column(column, "column"), &places = hold_column(sorted, "order");
        rows = places.count<uint32_t>(), section = section_rows;
        require(rows >= 1 && section >= 1 && section <= uint64_t(1) << 32, "rows or section");
        stride = words.count<int64_t>() / rows;
        require(word < stride, "word");
        order = places.as<uint32_t>(rows, "order"),
        values = words.as<int64_t>(rows * stride, "column") + word;
    }

    template <class Work>
    auto reporting_damage(Work work) const {
        try {
            return work();
        } catch (const Damage&) {
            raise_error(damaged());
        }
    }

    nb::object damaged;
};

int64_t row_of(const BoundOrder& order, int64_t value) {
    return order.reporting_damage([&] { return order.row_of(value); });
}

nb::bytearray rows_of(const BoundOrder& order, nb::handle asked) {
    const Buffer buffer(asked);
    std::vector<int64_t> found(buffer.count<int64_t>());
    const int64_t* wanted = buffer.as<int64_t>(found.size(), "wanted");
    order.reporting_damage([&] {
        in_slices(found.size(), 512, 1, [&](size_t begin, size_t end) {
            for (size_t i = begin; i < end; ++i) {
                found[i] = order.row_of(wanted[i]);
            }
        });
    });
    return bytes_of(found);
}

std::vector<std::pair<size_t, size_t>> places(const BoundOrder& order, int64_t low, int64_t high) {
    return order.reporting_damage([&] {
        std::vector<std::pair<size_t, size_t>> found;
        for (size_t base = 0; base < order.rows; base += order.section) {
            found.emplace_back(order.first_not(base, [&](int64_t value) { return value < low; }),
                               order.first_not(base, [&](int64_t value) { return value <= high; }));
        }
        return found;
    });
}

}  // namespace

void bind_storage(nb::module_& module) {
    module.def("read_log", read_log);
    module.def("checksums", checksums);
    nb::class_<BoundOrder>(module, "Order")
        .def(nb::init<nb::handle, size_t, nb::handle, size_t, PageArrays, nb::object>(), nb::arg(),
             nb::arg(), nb::arg(), nb::arg(), nb::arg().none(), nb::arg())
        .def("row_of", row_of)
        .def("rows_of", rows_of)
        .def("places", places);
}
