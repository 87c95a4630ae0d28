// The bindings for recordings. kernels/interface.py documents each function.
#include <nanobind/stl/unique_ptr.h>
#include <nanobind/stl/vector.h>

#include "kernels.hpp"
#include "scan.hpp"

using namespace coconut;

namespace {

std::unique_ptr<PreparedSamples> make_sample_run(const Kernels& shape, nb::handle values,
                                                 unsigned dtype, nb::handle extents,
                                                 nb::handle tiles, PageChecksums pages,
                                                 nb::object make_error) {
    require(dtype < kDtypes, "dtype");
    auto run = std::make_unique<PreparedSamples>();
    run->bind_pages(pages);
    run->dtype = dtype;
    run->channels = shape.channels;
    run->make_error = std::move(make_error);
    run->values = run->hold_column(values, "samples").span();
    const auto sample_count = int64_t(run->values.size / kItemSize[dtype] / shape.channels);
    if (!tiles.is_none()) {
        const size_t tile_count = sample_count / kTile * shape.channels;
        run->tiles = run->hold_column(tiles, "tiles").as<uint8_t>(tile_count, "tiles");
    }
    const Buffer extent_buffer(extents);
    const size_t extent_count = extent_buffer.count<Extent>();
    const Extent* first = extent_buffer.as<Extent>(extent_count, "extents");
    run->extents.assign(first, first + extent_count);
    int64_t previous_end = 0;
    for (const Extent& extent : run->extents) {
        require(extent.count >= 0 && extent.start >= 0, "extents");
        require(extent.count <= sample_count - extent.start, "extents");
        require(extent.first_id >= previous_end && extent.first_id <= kMaxSampleId - extent.count,
                "extents");
        previous_end = extent.first_id + extent.count;
    }
    return run;
}

nb::bytearray summarize_windows(const Kernels& shape, nb::object prepared, nb::handle window_ids,
                                nb::dict columns, size_t threads) {
    const HeldSamples samples(prepared, shape.channels);
    const Buffer id_buffer(window_ids);
    OutputColumns out{columns, id_buffer.count<int64_t>()};
    const int64_t* ids = id_buffer.as<int64_t>(out.rows, "ids");
    const SummaryWriter writer(shape, out);
    std::vector<uint8_t> has_no_gap(out.rows);
    samples.reporting_damage([&] {
        parallel_for(out.rows, shape.points * 4, threads, [&](size_t begin, size_t end) {
            std::vector<double> window(shape.padded());
            std::vector<double> scratch;
            const auto* window_bytes = reinterpret_cast<const uint8_t*>(window.data());
            for (size_t row = begin; row < end; ++row) {
                // A gap is either samples that are not stored, or stored NaN.
                has_no_gap[row] =
                    samples.read_window(shape, ids[row], nullptr, window.data()) &&
                    shape.loops.all_within(window_bytes, F8, shape.points, __DBL_MAX__);
                if (has_no_gap[row]) {
                    writer.write(row, window.data(), scratch);
                }
            }
        });
    });
    return to_bytearray(has_no_gap);
}

nb::tuple run_scan(const Kernels& index, nb::handle python_request) {
    const HeldSamples samples(python_request.attr("samples"), index.channels);
    const auto channels = field<std::vector<size_t>>(python_request, "channels");
    const size_t length = field<size_t>(python_request, "length");
    require(length >= 2 && length <= kMaxWindowLength, "shape");
    require(!channels.empty() && channels.size() <= kMaxChannels, "shape");
    for (const size_t channel : channels) {
        require(channel < index.channels, "channels");
    }
    const Shape shape(index.loops, length, channels.size(), index.normalize);
    const Buffer queries(nb::object(python_request.attr("queries")));
    const Buffer radii(nb::object(python_request.attr("radii")));
    const Buffer start_buffer(nb::object(python_request.attr("starts")));
    const size_t count = radii.count<double>();
    const size_t start_count = start_buffer.count<IdRange>();
    const IdRange* starts = start_buffer.as<IdRange>(start_count, "starts");

    ScanRequest request;
    request.queries = queries.as<double>(count * shape.points, "queries");
    request.radii = radii.as<double>(count, "radii");
    request.query_count = count;
    request.k = field<size_t>(python_request, "k");
    request.band = field<size_t>(python_request, "band");
    request.stride = field<int64_t>(python_request, "stride");
    request.exclusion = field<int64_t>(python_request, "exclusion");
    request.skip_flat = field<bool>(python_request, "skip_flat");
    request.channels = channels;
    request.starts = union_of({starts, starts + start_count});
    request.samples = samples;
    require(request.k >= 1 && request.band < length, "k or band");
    require(request.stride >= 1 && request.stride <= int64_t(1) << 31, "stride");
    require(request.exclusion >= 0 && request.exclusion <= kOffsetMask / 2, "exclusion");
    require(shape.loops.all_within(queries.span().data, F8, count * shape.points, __DBL_MAX__),
            "queries");

    const size_t thread_count = std::min(field<size_t>(python_request, "threads"), kMaxThreads);
    ScanAnswer answer;
    samples.reporting_damage([&] {
        without_gil(thread_count, [&](CallThreads& threads) {
            answer = scan(shape, *index.scan_loops, request, threads);
        });
    });
    std::vector<HitRecord> records;
    std::vector<int64_t> ends;
    for (const auto& matches : answer.matches) {
        for (const Hit& hit : matches) {
            records.push_back({hit.distance, hit.id, 0, 0, 0, hit.flat});
        }
        ends.push_back(records.size());
    }
    return nb::make_tuple(
        to_bytearray(records), ends,
        nb::make_tuple(answer.samples_scanned, answer.windows_passed, answer.windows_read));
}

}  // namespace

void bind_recordings(nb::module_& module, nb::class_<Kernels>& kernels) {
    nb::class_<PreparedSamples>(module, "SampleRun");
    kernels
        .def("sample_run", make_sample_run, nb::arg(), nb::arg(), nb::arg(), nb::arg().none(),
             nb::arg().none(), nb::arg())
        .def("summarize_windows", summarize_windows)
        .def("scan", run_scan);
}
