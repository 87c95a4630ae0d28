// The bindings. Every size that Python hands over is checked here, before any loop relies on it.
// kernels/reference/ documents each function.
#include <nanobind/stl/string.h>
#include <nanobind/stl/unique_ptr.h>
#include <nanobind/stl/vector.h>

#include "hash.hpp"
#include "kernels.hpp"
#include "log.hpp"
#include "search.hpp"

using namespace coconut;

namespace {

struct BoundRun : Bound<Run> {
    size_t points = 0, segments = 0;
};

void make_kernels(Kernels* self, const std::string& name, nb::handle basis, size_t length,
                  size_t channels, size_t groups, bool normalize, nb::handle key_table) {
    const Buffer rows(basis), table(key_table);
    require(length >= 1 && length <= 1 << 20 && channels <= kMostChannels &&
                length * channels <= 1 << 20,
            "shape");
    const size_t terms = rows.count<double>() / length;
    require(terms >= 1 && groups >= 1 && groups <= channels && terms * groups <= kMaxSegments,
            "segments");
    const uint64_t* bits = table.as<uint64_t>(256, "key table");
    const double* values = rows.as<double>(terms * length, "basis");
    for (const Backend& backend : runnable_backends()) {
        if (backend.name != name) {
            continue;
        }
        new (self) Kernels{{*backend.loops, length, channels, normalize},
                           backend.scan_loops,
                           backend.join_loops,
                           {bits, bits + 256}};
        return self->set_basis(values, terms, groups);
    }
    require(false, "kernel set");
}

std::unique_ptr<BoundRun> make_run(const Kernels& shape, size_t rows, size_t leaf_size,
                                   nb::dict columns, unsigned dtype, nb::list stores,
                                   PageArrays pages) {
    auto made = std::make_unique<BoundRun>();
    BoundRun& run = *made;
    require(rows >= 1 && rows < uint64_t(1) << kOffsetBits && dtype < kDtypes, "rows or dtype");
    run.rows = rows, run.dtype = dtype, run.points = shape.points, run.segments = shape.segments;
    run.bind(pages);
    const auto hold = [&](const char* name) -> const Buffer& {
        require(columns.contains(name), name);
        return run.hold_column(columns[name], name);
    };
    const auto bind = [&](auto*& field, const char* name, size_t count, bool needed) {
        if (needed || columns.contains(name)) {
            field = hold(name).as<std::remove_reference_t<decltype(*field)>>(count, name);
        }
    };
    run.leaves = hold("fences").count<uint64_t>();
    require(run.leaves >= 1, "fences");
    run.leaves_are_blocks = leaf_size == kBlock;
    bind(run.fences, "fences", run.leaves, true);
    bind(run.leaf_starts, "leaf_starts", run.leaves + 1, true);
    bind(run.codes, "codes", run.blocks() * shape.segments * kBlock, true);
    bind(run.envelopes, "envelopes", run.groups() * 2 * shape.segments * kBlock, true);
    bind(run.ids, "ids", rows, true);
    bind(run.times, "times", rows, false);
    bind(run.sequences, "sequences", rows, false);
    bind(run.moments, "moments", rows, !shape.normalize);
    bind(run.copies, "copies", run.blocks(), false);
    bind(run.coarse, "coarse", rows * shape.sketch_bytes(), false);
    bind(run.fine, "fine", rows * shape.sketch_bytes(), run.coarse != nullptr);
    if (columns.contains("fitted_cells")) {
        run.fitted = bind_fitted(shape, hold);
        bind(run.fitted.cells, "fitted_cells", run.fitted.slices * run.blocks() * kSliceBytes,
             true);
    }
    if (columns.contains("series")) {
        run.values = hold("series").span();
        require(run.values.size == rows * shape.points * kItemSize[dtype], "series");
    } else if (columns.contains("locations")) {
        bind(run.locations, "locations", rows, true);
        bind(run.checks, "checks", rows, true);
        for (nb::handle store : stores) {
            run.stores.push_back(run.held.emplace_back(store).span());
        }
    }
    return made;
}

nb::tuple check_rows(const Kernels& shape, nb::handle values, unsigned dtype, double most,
                     size_t threads) {
    require(dtype < kDtypes, "dtype");
    const Buffer buffer(values);
    const size_t bytes = shape.points * kItemSize[dtype], rows = buffer.size() / bytes;
    const uint8_t* data = buffer.as<uint8_t>(rows * bytes, "values");
    std::vector<uint32_t> checks(rows);
    std::atomic<bool> bounded{true};
    in_slices(rows, bytes, threads, [&](size_t begin, size_t end) {
        for (size_t row = begin; row < end; ++row) {
            checks[row] = uint32_t(xxh64(data + row * bytes, bytes, 0));
            if (!shape.loops.all_within(data + row * bytes, dtype, shape.points, most)) {
                bounded = false;
            }
        }
    });
    return nb::make_tuple(bytes_of(checks), bounded.load());
}

// Summarises the series at location(i), for i below `count`, into the rows from `first`.
template <class Location>
const uint8_t* summarize_into(const Kernels& shape, Span source, size_t count, Location location,
                              Outputs& out, size_t first, size_t threads) {
    for (size_t i = 0; i < count; ++i) {
        const size_t dtype = location(i) & 15;
        require(
            dtype < kDtypes && (location(i) >> 4) + shape.points * kItemSize[dtype] <= source.size,
            "locations");
    }
    const SummaryColumns columns(shape, out);
    in_slices(count, shape.points * 4, threads, [&](size_t begin, size_t end) {
        std::vector<double> series(shape.padded()), scratch;
        for (size_t i = begin; i < end; ++i) {
            const uint8_t* at = source.data + (location(i) >> 4);
            const unsigned dtype = location(i) & 15;
            if (!shape.loops.all_within(at, dtype, shape.points, __DBL_MAX__)) {
                require(false, "a value is not finite");
            }
            shape.loops.widen(at, dtype, shape.points, series.data());
            columns.write(first + i, series.data(), scratch);
        }
    });
    return columns.codes;
}

void summarize(const Kernels& shape, nb::handle values, nb::handle locations, nb::dict columns,
               size_t threads) {
    const Buffer source(values), places(locations);
    Outputs out{columns, places.count<uint64_t>()};
    const uint64_t* location = places.as<uint64_t>(out.rows, "locations");
    summarize_into(
        shape, source.span(), out.rows, [&](size_t i) { return location[i]; }, out, 0, threads);
}

uint64_t key_of(const Kernels& shape, const uint8_t* codes) {
    uint64_t key = 0;
    for (size_t s = 0; s < shape.segments; ++s) {
        key |= shape.key_table[codes[s]] >> s;
    }
    return key;
}

nb::tuple fill(const Kernels& shape, nb::handle log, nb::handle logged, nb::dict columns,
               nb::dict beside, size_t first) {
    const Buffer source(log), given(logged);
    const size_t count = given.count<LoggedRow>(), segments = shape.segments;
    const LoggedRow* rows = given.as<LoggedRow>(count, "rows");
    require(columns.contains("ids"), "ids");
    Outputs out{columns, Buffer(columns["ids"]).count<int64_t>()}, others{beside, 1};
    require(first <= out.rows && count <= out.rows - first, "first");
    const auto location = [&](size_t i) { return uint64_t(rows[i].location); };
    const uint8_t* codes = summarize_into(shape, source.span(), count, location, out, first, 1);
    int64_t* numbers[] = {out.get<int64_t>("ids", 1), out.get<int64_t>("times", 1),
                          out.get<int64_t>("sequences", 1)};
    int64_t *locations = out.get<int64_t>("locations", 1),
            *ranges = others.get<int64_t>("ranges", 6);
    uint32_t* checks = out.get<uint32_t>("checks", 1);
    uint8_t* blocks = others.get("blocks", (out.rows + kBlock - 1) / kBlock * kBlock * segments);
    std::vector<uint64_t> keys(count);
    bool labelled = false;
    for (size_t i = 0, row = first; i < count; ++i, ++row) {
        const int64_t values[] = {rows[i].id, rows[i].time, rows[i].sequence};
        for (size_t n = 0; n < 3; ++n) {
            numbers[n][row] = values[n];
            ranges[2 * n] = std::min(ranges[2 * n], values[n]),
                       ranges[2 * n + 1] = std::max(ranges[2 * n + 1], values[n]);
        }
        locations[row] = rows[i].location, checks[row] = rows[i].check,
        labelled |= rows[i].label_at != 0;
        for (size_t s = 0; s < segments; ++s) {
            blocks[(row / kBlock * segments + s) * kBlock + row % kBlock] =
                codes[row * segments + s];
        }
        keys[i] = key_of(shape, codes + row * segments);
    }
    return nb::make_tuple(keys, labelled);
}

nb::bytearray keys(const Kernels& shape, nb::handle rows) {
    const Buffer buffer(rows);
    std::vector<uint64_t> out(buffer.size() / shape.segments);
    const uint8_t* codes = buffer.as<uint8_t>(out.size() * shape.segments, "codes");
    in_slices(out.size(), shape.segments, 1, [&](size_t begin, size_t end) {
        for (size_t row = begin; row < end; ++row) {
            out[row] = key_of(shape, codes + row * shape.segments);
        }
    });
    return bytes_of(out);
}

nb::bytearray hash_pages(const Kernels&, nb::handle data, uint64_t seed) {
    const Buffer buffer(data);
    const Span span = buffer.span();
    std::vector<uint64_t> sums((span.size + kPage - 1) / kPage);
    in_slices(sums.size(), kPage, 1, [&](size_t begin, size_t end) {
        for (size_t page = begin; page < end; ++page) {
            sums[page] = xxh64(span.data + page * kPage, std::min(kPage, span.size - page * kPage),
                               seed + page);
        }
    });
    return bytes_of(sums);
}

// Returns (hits, ends, counts), or (None, source, store) for damage, or three Nones if it gave up.
nb::tuple run_search(const Kernels& shape, nb::handle asked) {
    const auto number = [&](const char* name) { return field<size_t>(asked, name); };
    const size_t k = number("k"), band = number("band"), gap = number("gap"),
                 threads = number("threads");
    const auto chosen = nb::cast<nb::tuple>(asked.attr("sources"));
    std::deque<Buffer> held;
    std::vector<FilteredRun> sources;
    for (nb::handle item : chosen) {
        const auto [object, excluded, since, until, oldest, listed] =
            nb::cast<std::tuple<nb::handle, nb::handle, int64_t, int64_t, int64_t, nb::handle>>(
                item);
        const BoundRun& run = nb::cast<const BoundRun&>(object);
        FilteredRun source{&run, nullptr, {since, until}, {oldest, INT64_MAX}, sources.size()};
        require(run.points == shape.points && run.segments == shape.segments, "run");
        require((shape.normalize || run.moments) && (source.times.all() || run.times) &&
                    (source.sequences.all() || run.sequences),
                "columns");
        if (!excluded.is_none()) {
            source.excluded = held.emplace_back(excluded).as<uint8_t>(run.blocks() * 8, "excluded");
        }
        if (!listed.is_none()) {
            const Buffer& rows = held.emplace_back(listed);
            const size_t count = source.listed_count = rows.count<uint64_t>();
            const uint64_t* row = source.listed = rows.as<uint64_t>(count, "listed rows");
            require(count && row[count - 1] < run.rows, "listed rows");
            require(std::adjacent_find(row, row + count, std::greater_equal<>()) == row + count,
                    "listed rows");
        }
        sources.push_back(source);
    }
    const Buffer values(nb::object(asked.attr("queries"))), limits(nb::object(asked.attr("radii")));
    const size_t count = limits.count<double>();
    const HeldSamples samples(asked.attr("samples"), shape.channels);
    const Request request{values.as<double>(count * shape.points, "queries"),
                          limits.as<double>(count, "radii"),
                          count,
                          k,
                          band,
                          number("leaves"),
                          field<double>(asked, "epsilon"),
                          {number("matches"), int64_t(gap)},
                          field<bool>(asked, "skip_flat"),
                          field<double>(asked, "budget"),
                          shape.key_table.data(),
                          samples};
    require(request.epsilon >= 0 && request.epsilon <= 1e6, "epsilon");
    require(k >= 1 && band < shape.length && gap < uint64_t(1) << kOffsetBits, "k, band or gap");
    require(shape.loops.all_within(values.span().data, F8, count * shape.points, __DBL_MAX__),
            "queries");

    std::vector<Found> found;
    std::vector<int64_t> ends;
    Counts counts;
    try {
        without_gil(std::min<size_t>(threads, 256), [&](CallThreads& call) {
            Answer answer = search(shape, sources, request, call);
            counts = answer.counts;
            for (auto& hits : answer.hits) {
                for (const Hit& hit : std::vector<Hit>(std::move(hits))) {
                    const Run& run = *sources[hit.source].run;
                    const int64_t time = run.times ? *run.checked(run.times + hit.row) : 0;
                    found.push_back({hit.distance, hit.id, time, int64_t(hit.source),
                                     int64_t(hit.row), hit.flat});
                }
                ends.push_back(found.size());
            }
        });
    } catch (const GaveUp&) {
        return nb::make_tuple(nb::none(), nb::none(), nb::none());
    } catch (const Damage& damage) {
        samples.report(damage);
        for (const FilteredRun& source : sources) {
            if (source.run == damage.pages) {
                return nb::make_tuple(nb::none(), source.index, damage.store);
            }
        }
        throw;
    }
    return nb::make_tuple(
        bytes_of(found), ends,
        nb::make_tuple(counts.leaves, counts.passed_envelope, counts.passed_summary,
                       counts.passed_sketch, counts.series_read));
}

}  // namespace

void bind_mining(nb::class_<Kernels>& kernels);  // in mining_module.cpp
void bind_numbers(nb::module_& module);          // in numbers.cpp
void bind_storage(nb::module_& module);          // in storage_module.cpp
void bind_recordings(nb::module_& module,
                     nb::class_<Kernels>& kernels);  // in recordings_module.cpp
void bind_fitting(nb::class_<Kernels>& kernels);     // in fitted_module.cpp

NB_MODULE(_native, module) {
    nb::set_leak_warnings(false);  // an index may well be alive at exit
    module.def("runnable", [] {
        std::vector<std::string> names;
        for (const Backend& backend : runnable_backends()) {
            names.push_back(backend.name);
        }
        return names;
    });
    bind_numbers(module);
    bind_storage(module);
    nb::class_<BoundRun>(module, "Run");
    nb::class_<Kernels> kernels(module, "Kernels");
    bind_mining(kernels);
    bind_recordings(module, kernels);
    bind_fitting(kernels);
    kernels.def("__init__", make_kernels)
        .def("run", make_run, nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(),
             nb::arg().none())
        .def("check_rows", check_rows)
        .def("summarize", summarize)
        .def("fill", fill)
        .def("keys", keys)
        .def("hash_pages", hash_pages)
        .def("search", run_search);
}
