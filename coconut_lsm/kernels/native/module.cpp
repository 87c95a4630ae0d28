// The module _native, and the bindings that summarise and search series. kernels/interface.py
// documents each function. Every size that Python passes is checked before a loop relies on it.
#include <nanobind/stl/string.h>
#include <nanobind/stl/unique_ptr.h>
#include <nanobind/stl/vector.h>

#include <list>

#include "hash.hpp"
#include "hit_records.hpp"
#include "kernels.hpp"
#include "log.hpp"
#include "search.hpp"

using namespace coconut;

namespace {

// This is what Python holds as PreparedRun. It remembers the shape for which it was checked.
struct PreparedRun : WithBuffers<Run> {
    size_t points = 0;
    size_t segments = 0;
};

constexpr size_t kMaxPoints = 1 << 20;

void make_kernels(Kernels* self, const std::string& name, nb::handle basis, size_t length,
                  size_t channels, size_t groups, bool normalize, nb::handle key_table) {
    const Buffer basis_buffer(basis);
    const Buffer table_buffer(key_table);
    require(length >= 1 && length <= kMaxPoints, "shape");
    require(channels <= kMaxChannels && length * channels <= kMaxPoints, "shape");
    const size_t terms = basis_buffer.count<double>() / length;
    require(terms >= 1 && groups >= 1 && groups <= channels && terms * groups <= kMaxSegments,
            "segments");
    const uint64_t* bits = table_buffer.as<uint64_t>(256, "key table");
    const double* values = basis_buffer.as<double>(terms * length, "basis");
    for (const Backend& backend : runnable_backends()) {
        if (backend.name != name) {
            continue;
        }
        const Shape shape(*backend.loops, length, channels, normalize);
        new (self) Kernels{shape, backend.scan_loops, backend.join_loops, {bits, bits + 256}};
        self->set_basis(values, terms, groups);
        return;
    }
    require(false, "backend");
}

std::unique_ptr<PreparedRun> make_run(const Kernels& shape, size_t rows, size_t leaf_size,
                                      nb::dict columns, unsigned dtype, nb::list stores,
                                      PageChecksums pages, nb::list resident) {
    require(rows >= 1 && rows < uint64_t(1) << kOffsetBits && dtype < kDtypes, "rows or dtype");
    auto prepared = std::make_unique<PreparedRun>();
    PreparedRun& run = *prepared;
    run.rows = rows;
    run.dtype = dtype;
    run.points = shape.points;
    run.segments = shape.segments;
    run.bind_pages(pages);
    const auto hold = [&](const char* name) -> const Buffer& {
        require(columns.contains(name), name);
        return run.hold_column(columns[name], name);
    };
    // Points a member of the run at a column, which must have `count` items.
    const auto bind = [&](auto*& member, const char* name, size_t count, bool required) {
        if (required || columns.contains(name)) {
            member = hold(name).as<std::remove_reference_t<decltype(*member)>>(count, name);
        }
    };
    constexpr bool kRequired = true;
    constexpr bool kOptional = false;
    run.leaves = hold("fences").count<uint64_t>();
    require(run.leaves >= 1, "fences");
    run.leaves_are_blocks = leaf_size == kBlock;
    bind(run.fences, "fences", run.leaves, kRequired);
    bind(run.leaf_starts, "leaf_starts", run.leaves + 1, kRequired);
    bind(run.codes, "codes", run.blocks() * shape.segments * kBlock, kRequired);
    bind(run.envelopes, "envelopes", run.groups() * 2 * shape.segments * kBlock, kRequired);
    bind(run.ids, "ids", rows, kRequired);
    bind(run.times, "times", rows, kOptional);
    bind(run.sequences, "sequences", rows, kOptional);
    bind(run.moments, "moments", rows, shape.normalize ? kOptional : kRequired);
    bind(run.copies, "copies", run.blocks(), kOptional);
    bind(run.coarse, "coarse", rows * shape.sketch_bytes(), kOptional);
    bind(run.fine, "fine", rows * shape.sketch_bytes(), run.coarse ? kRequired : kOptional);
    if (columns.contains("fitted_cells")) {
        run.fitted = bind_fitted(shape, hold);
        bind(run.fitted.cells, "fitted_cells", run.fitted.slices * run.blocks() * kSliceBytes,
             kRequired);
    }
    if (columns.contains("details")) {
        require(run.coarse, "coarse");
        run.details = bind_details(shape, hold);
        bind(run.details.rows, "details", rows * run.details.bytes, kRequired);
    }
    if (columns.contains("series")) {
        run.values = hold("series").span();
        require(run.values.size == rows * shape.points * kItemSize[dtype], "series");
    } else if (columns.contains("locations")) {
        bind(run.locations, "locations", rows, kRequired);
        bind(run.checks, "checks", rows, kRequired);
        for (nb::handle store : stores) {
            run.stores.push_back(run.buffers.emplace_back(store).span());
        }
    }
    for (nb::handle array : resident) {
        run.cached_tier.add(run.buffers.emplace_back(array).span());
    }
    for (const Span& store : run.stores) {
        run.cached_series.add(store);
    }
    if (pages) {
        for (const uint8_t* half : {run.coarse, run.fine}) {
            run.cached_sketches.add({half, half ? rows * shape.sketch_bytes() : 0});
        }
        run.has_few_sketches = 2 * rows * shape.sketch_bytes() < kCpuCacheBytes;
        run.cached_series.add(columns.contains("samples") ? hold("samples").span() : run.values);
    }
    return prepared;
}

nb::tuple check_rows(const Kernels& shape, nb::handle values, unsigned dtype, double limit,
                     size_t threads) {
    require(dtype < kDtypes, "dtype");
    const Buffer buffer(values);
    const size_t row_bytes = shape.points * kItemSize[dtype];
    const size_t rows = buffer.size() / row_bytes;
    const uint8_t* data = buffer.as<uint8_t>(rows * row_bytes, "values");
    std::vector<uint32_t> checks(rows);
    std::atomic<bool> bounded{true};
    parallel_for(rows, row_bytes, threads, [&](size_t begin, size_t end) {
        for (size_t row = begin; row < end; ++row) {
            checks[row] = uint32_t(xxh64(data + row * row_bytes, row_bytes, 0));
            if (!shape.loops.all_within(data + row * row_bytes, dtype, shape.points, limit)) {
                bounded = false;
            }
        }
    });
    return nb::make_tuple(to_bytearray(checks), bounded.load());
}

// Summarises `count` series into the rows from `first`, and returns the column of codes. Series i
// lies at location(i), which is its offset in `source` above four bits for its dtype.
template <class Location>
const uint8_t* summarize_into(const Kernels& shape, Span source, size_t count, Location location,
                              OutputColumns& out, size_t first, size_t threads) {
    for (size_t i = 0; i < count; ++i) {
        const size_t dtype = location(i) & 15;
        require(dtype < kDtypes, "locations");
        require((location(i) >> 4) + shape.points * kItemSize[dtype] <= source.size, "locations");
    }
    const SummaryWriter writer(shape, out);
    parallel_for(count, shape.points * 4, threads, [&](size_t begin, size_t end) {
        std::vector<double> series(shape.padded());
        std::vector<double> scratch;
        for (size_t i = begin; i < end; ++i) {
            const uint8_t* values = source.data + (location(i) >> 4);
            const unsigned dtype = location(i) & 15;
            if (!shape.loops.all_within(values, dtype, shape.points, __DBL_MAX__)) {
                require(false, "a value is not finite");
            }
            shape.loops.widen(values, dtype, shape.points, series.data());
            writer.write(first + i, series.data(), scratch);
        }
    });
    return writer.codes;
}

void summarize(const Kernels& shape, nb::handle data, nb::handle locations, nb::dict columns,
               size_t threads) {
    const Buffer source(data);
    const Buffer location_buffer(locations);
    OutputColumns out{columns, location_buffer.count<uint64_t>()};
    const uint64_t* packed = location_buffer.as<uint64_t>(out.rows, "locations");
    const auto location = [&](size_t i) { return packed[i]; };
    summarize_into(shape, source.span(), out.rows, location, out, 0, threads);
}

uint64_t key_of(const Kernels& shape, const uint8_t* codes) {
    uint64_t key = 0;
    for (size_t s = 0; s < shape.segments; ++s) {
        key |= shape.key_table[codes[s]] >> s;
    }
    return key;
}

nb::tuple fill(const Kernels& shape, nb::handle log, nb::handle logged_rows, nb::dict columns,
               nb::dict extras, size_t first) {
    const Buffer source(log);
    const Buffer row_buffer(logged_rows);
    const size_t count = row_buffer.count<LoggedRow>();
    const size_t segments = shape.segments;
    const LoggedRow* rows = row_buffer.as<LoggedRow>(count, "rows");
    require(columns.contains("ids"), "ids");
    OutputColumns out{columns, Buffer(columns["ids"]).count<int64_t>()};
    OutputColumns extra{extras, 1};
    require(first <= out.rows && count <= out.rows - first, "first");
    const auto location = [&](size_t i) { return uint64_t(rows[i].location); };
    const uint8_t* codes = summarize_into(shape, source.span(), count, location, out, first, 1);

    // For each of these three columns, `ranges` holds the least and the greatest value.
    int64_t* ranged[] = {out.required<int64_t>("ids", 1), out.required<int64_t>("times", 1),
                         out.required<int64_t>("sequences", 1)};
    int64_t* locations = out.required<int64_t>("locations", 1);
    int64_t* ranges = extra.required<int64_t>("ranges", 6);
    uint32_t* checks = out.required<uint32_t>("checks", 1);
    const size_t padded_rows = (out.rows + kBlock - 1) / kBlock * kBlock;
    uint8_t* blocks = extra.required("blocks", padded_rows * segments);
    std::vector<uint64_t> keys(count);
    bool any_label = false;
    for (size_t i = 0; i < count; ++i) {
        const size_t row = first + i;
        const int64_t values[] = {rows[i].id, rows[i].time, rows[i].sequence};
        for (size_t n = 0; n < 3; ++n) {
            ranged[n][row] = values[n];
            ranges[2 * n] = std::min(ranges[2 * n], values[n]);
            ranges[2 * n + 1] = std::max(ranges[2 * n + 1], values[n]);
        }
        locations[row] = rows[i].location;
        checks[row] = rows[i].check;
        any_label |= rows[i].label_at != 0;
        for (size_t s = 0; s < segments; ++s) {
            blocks[(row / kBlock * segments + s) * kBlock + row % kBlock] =
                codes[row * segments + s];
        }
        keys[i] = key_of(shape, codes + row * segments);
    }
    return nb::make_tuple(keys, any_label);
}

nb::bytearray keys(const Kernels& shape, nb::handle code_rows) {
    const Buffer buffer(code_rows);
    std::vector<uint64_t> out(buffer.size() / shape.segments);
    const uint8_t* codes = buffer.as<uint8_t>(out.size() * shape.segments, "codes");
    parallel_for(out.size(), shape.segments, 1, [&](size_t begin, size_t end) {
        for (size_t row = begin; row < end; ++row) {
            out[row] = key_of(shape, codes + row * shape.segments);
        }
    });
    return to_bytearray(out);
}

nb::bytearray hash_pages(const Kernels&, nb::handle data, uint64_t seed) {
    const Buffer buffer(data);
    const Span span = buffer.span();
    std::vector<uint64_t> checksums((span.size + kPage - 1) / kPage);
    parallel_for(checksums.size(), kPage, 1, [&](size_t begin, size_t end) {
        for (size_t page = begin; page < end; ++page) {
            const size_t start = page * kPage;
            checksums[page] =
                xxh64(span.data + start, std::min(kPage, span.size - start), seed + page);
        }
    });
    return to_bytearray(checksums);
}

// Converts and checks a SearchSource from Python. Its arrays are kept alive in `buffers`.
SearchSource read_source(const Kernels& shape, nb::handle item, size_t index,
                         std::list<Buffer>& buffers) {
    const auto [prepared, excluded, first_time, last_time, first_sequence, listed] =
        nb::cast<std::tuple<nb::handle, nb::handle, int64_t, int64_t, int64_t, nb::handle>>(item);
    const PreparedRun& run = nb::cast<const PreparedRun&>(prepared);
    SearchSource source{&run, nullptr, {first_time, last_time}, {first_sequence, INT64_MAX}, index};
    require(run.points == shape.points && run.segments == shape.segments, "run");
    require(shape.normalize || run.moments, "columns");
    require(source.times.is_unbounded() || run.times, "columns");
    require(source.sequences.is_unbounded() || run.sequences, "columns");
    if (!excluded.is_none()) {
        source.excluded = buffers.emplace_back(excluded).as<uint8_t>(run.blocks() * 8, "excluded");
    }
    if (!listed.is_none()) {
        const Buffer& buffer = buffers.emplace_back(listed);
        const size_t count = buffer.count<uint64_t>();
        const uint64_t* rows = buffer.as<uint64_t>(count, "listed rows");
        require(count && rows[count - 1] < run.rows, "listed rows");
        require(strictly_ascending(rows, rows + count), "listed rows");
        source.listed = rows;
        source.listed_count = count;
    }
    return source;
}

// Kernels.search in kernels/interface.py describes the three forms of the result.
nb::tuple run_search(const Kernels& shape, nb::handle python_request) {
    const auto whole_number = [&](const char* name) { return field<size_t>(python_request, name); };
    const auto python_sources = nb::cast<nb::tuple>(attribute(python_request, "sources"));
    std::list<Buffer> buffers;  // Unlike a deque, an empty list allocates nothing.
    std::vector<SearchSource> sources;
    for (nb::handle item : python_sources) {
        sources.push_back(read_source(shape, item, sources.size(), buffers));
    }
    const Buffer queries(attribute(python_request, "queries"));
    const Buffer radii(attribute(python_request, "radii"));
    const HeldSamples samples(attribute(python_request, "samples"), shape.channels);
    const size_t count = radii.count<double>();
    const size_t gap = whole_number("gap");
    const size_t thread_count = std::min(whole_number("threads"), kMaxThreads);

    Request request;
    request.queries = queries.as<double>(count * shape.points, "queries");
    request.radii = radii.as<double>(count, "radii");
    request.query_count = count;
    request.k = whole_number("k");
    request.band = whole_number("band");
    request.leaves = whole_number("leaves");
    request.epsilon = field<double>(python_request, "epsilon");
    request.separation = {whole_number("matches"), int64_t(gap)};
    request.skip_flat = field<bool>(python_request, "skip_flat");
    request.budget = field<double>(python_request, "budget");
    request.key_table = shape.key_table.data();
    request.samples = samples;
    require(request.epsilon >= 0 && request.epsilon <= 1e6, "epsilon");
    require(request.k >= 1 && request.band < shape.length && gap < uint64_t(1) << kOffsetBits,
            "k, band or gap");
    require(shape.loops.all_within(queries.span().data, F8, count * shape.points, __DBL_MAX__),
            "queries");

    HitRecords records(sources);
    Counts counts;
    try {
        without_gil(thread_count, [&](CallThreads& threads) {
            plan_reads(sources, request, threads);
            Answer answer = search(shape, sources, request, threads);
            counts = answer.counts;
            records.take(std::move(answer.hits));
        });
        return nb::make_tuple(
            records.to_python(thread_count), records.ends(),
            nb::make_tuple(counts.leaves, counts.passed_envelope, counts.passed_summary,
                           counts.passed_sketch, counts.series_read));
    } catch (const BudgetExceeded&) {
        return nb::make_tuple(nb::none(), nb::none(), nb::none());
    } catch (const Damage& damage) {
        samples.raise_if_damaged(damage);
        for (const SearchSource& source : sources) {
            if (source.run == damage.pages) {
                return nb::make_tuple(nb::none(), source.index, damage.store);
            }
        }
        throw;
    }
}

}  // namespace

// These are defined in the files that end in _module.cpp, and in numbers.cpp.
void bind_fitting(nb::class_<Kernels>& kernels);
void bind_mining(nb::class_<Kernels>& kernels);
void bind_numbers(nb::module_& module);
void bind_recordings(nb::module_& module, nb::class_<Kernels>& kernels);
void bind_storage(nb::module_& module);

NB_MODULE(_native, module) {
    nb::set_leak_warnings(false);  // An index may well be open when the process exits.
    module.def("runnable", [] {
        std::vector<std::string> names;
        for (const Backend& backend : runnable_backends()) {
            names.push_back(backend.name);
        }
        return names;
    });
    bind_numbers(module);
    bind_storage(module);
    nb::class_<PreparedRun>(module, "Run");
    nb::class_<Kernels> kernels(module, "Kernels");
    bind_mining(kernels);
    bind_recordings(module, kernels);
    bind_fitting(kernels);
    kernels.def("__init__", make_kernels)
        .def("run", make_run, nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(),
             nb::arg().none(), nb::arg() = nb::list())
        .def("check_rows", check_rows)
        .def("summarize", summarize)
        .def("fill", fill)
        .def("keys", keys)
        .def("hash_pages", hash_pages)
        .def("search", run_search);
}
