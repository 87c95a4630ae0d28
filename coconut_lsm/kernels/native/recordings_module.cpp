// The bindings for recordings. kernels/reference/ documents them.
#include <nanobind/stl/unique_ptr.h>
#include <nanobind/stl/vector.h>

#include "damage.hpp"
#include "scan.hpp"

using namespace coconut;

namespace {

// Ids this far below the largest leave room for every sum that the loops make.
constexpr int64_t kLastId = INT64_MAX - (int64_t(1) << 32);

std::unique_ptr<BoundSampleRun> make_sample_run(const Kernels& shape, nb::handle values,
                                                unsigned dtype, nb::handle strips, nb::handle tiles,
                                                PageArrays pages, nb::object damaged) {
    auto run = std::make_unique<BoundSampleRun>();
    require(dtype < kDtypes, "dtype");
    run->bind(pages);
    run->dtype = dtype, run->channels = shape.channels, run->damaged = std::move(damaged);
    run->values = run->hold_column(values, "samples").span();
    const auto count = int64_t(run->values.size / kItemSize[dtype] / shape.channels);
    if (!tiles.is_none()) {
        run->tiles =
            run->hold_column(tiles, "tiles").as<uint8_t>(count / kTile * shape.channels, "tiles");
    }
    const Buffer table(strips);
    const Strip* first = table.as<Strip>(table.count<Strip>(), "strips");
    run->strips.assign(first, first + table.count<Strip>());
    int64_t end = 0;
    for (const Strip& s : run->strips) {
        require(s.first >= end && s.count >= 0 && s.start >= 0 && s.count <= count - s.start &&
                    s.first <= kLastId - s.count,
                "strips");
        end = s.first + s.count;
    }
    return run;
}

nb::bytearray summarize_windows(const Kernels& shape, nb::object runs, nb::handle starts,
                                nb::dict columns, size_t threads) {
    const HeldSamples samples(runs, shape.channels);
    const Buffer given(starts);
    Outputs out{columns, given.count<int64_t>()};
    const int64_t* ids = given.as<int64_t>(out.rows, "ids");
    const SummaryColumns summaries(shape, out);
    std::vector<uint8_t> whole(out.rows);
    reporting_damage(samples, [&] {
        in_slices(out.rows, shape.points * 4, threads, [&](size_t begin, size_t end) {
            std::vector<double> window(shape.padded()), scratch;
            for (size_t row = begin; row < end; ++row) {
                whole[row] = samples.read_window(shape, ids[row], nullptr, window.data()) &&
                             shape.loops.all_within(reinterpret_cast<const uint8_t*>(window.data()),
                                                    F8, shape.points, __DBL_MAX__);
                if (whole[row]) {
                    summaries.write(row, window.data(), scratch);
                }
            }
        });
    });
    return bytes_of(whole);
}

nb::tuple run_scan(const Kernels& index, nb::handle asked) {
    const HeldSamples samples(asked.attr("samples"), index.channels);
    const auto channels = field<std::vector<size_t>>(asked, "channels");
    const size_t length = field<size_t>(asked, "length");
    require(
        length >= 2 && length <= 1 << 16 && !channels.empty() && channels.size() <= kMostChannels,
        "shape");
    for (const size_t channel : channels) {
        require(channel < index.channels, "channels");
    }
    const Shape shape(index.loops, length, channels.size(), index.normalize);
    const Buffer values(nb::object(asked.attr("queries"))), limits(nb::object(asked.attr("radii")));
    const Buffer spans(nb::object(asked.attr("starts")));
    const size_t count = limits.count<double>();
    const IdRange* starts = spans.as<IdRange>(spans.count<IdRange>(), "starts");
    const ScanRequest request{values.as<double>(count * shape.points, "queries"),
                              limits.as<double>(count, "radii"),
                              count,
                              field<size_t>(asked, "k"),
                              field<size_t>(asked, "band"),
                              field<int64_t>(asked, "stride"),
                              field<int64_t>(asked, "exclusion"),
                              field<bool>(asked, "skip_flat"),
                              channels,
                              united({starts, starts + spans.count<IdRange>()}),
                              samples};
    require(request.k >= 1 && request.band < length, "k or band");
    require(request.stride >= 1 && request.stride <= int64_t(1) << 31, "stride");
    require(request.exclusion >= 0 && request.exclusion <= kOffsetMask / 2, "exclusion");
    require(shape.loops.all_within(values.span().data, F8, count * shape.points, __DBL_MAX__),
            "queries");

    ScanAnswer answer;
    reporting_damage(samples, [&] {
        without_gil(std::min<size_t>(field<size_t>(asked, "threads"), 256), [&](CallThreads& call) {
            answer = scan(shape, *index.scan_loops, request, call);
        });
    });
    std::vector<Found> found;
    std::vector<int64_t> ends;
    for (const auto& matches : answer.matches) {
        for (const Hit& hit : matches) {
            found.push_back({hit.distance, hit.id, 0, 0, 0, hit.flat});
        }
        ends.push_back(found.size());
    }
    return nb::make_tuple(
        bytes_of(found), ends,
        nb::make_tuple(answer.samples_scanned, answer.windows_passed, answer.windows_read));
}

}  // namespace

void bind_recordings(nb::module_& module, nb::class_<Kernels>& kernels) {
    nb::class_<BoundSampleRun>(module, "SampleRun");
    kernels
        .def("sample_run", make_sample_run, nb::arg(), nb::arg(), nb::arg(), nb::arg().none(),
             nb::arg().none(), nb::arg())
        .def("summarize_windows", summarize_windows)
        .def("scan", run_scan);
}
