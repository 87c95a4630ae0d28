// The bindings that fit a basis and make its slices. kernels/reference/ documents each function.
#include "fitted.hpp"
#include "kernels.hpp"

using namespace coconut;

namespace {

nb::bytearray products(const Kernels& shape, nb::handle first, nb::handle second, size_t width) {
    require(width && width % 16 == 0, "width");
    const Buffer a(first), b(second);
    const size_t count = a.count<int16_t>() / width, others = b.count<int16_t>() / width;
    const int16_t *rows = a.as<int16_t>(count * width, "rows"),
                  *columns = b.as<int16_t>(others * width, "columns");
    std::vector<int32_t> out(count * others);
    shape.loops.dot_products(rows, count, columns, others, width, out.data());
    return bytes_of(out);
}

void fitted_cells(const Kernels& shape, nb::dict columns, nb::handle cells) {
    std::deque<Buffer> held;
    const auto hold = [&](const char* name) -> const Buffer& {
        require(columns.contains(name), name);
        return held.emplace_back(columns[name]);
    };
    const Fitted fitted = bind_fitted(shape, hold);
    const Buffer &high = hold("coarse"), &low = hold("fine"), made(cells, true);
    const size_t bytes = shape.sketch_bytes(), rows = high.size() / bytes,
                 blocks = (rows + kBlock - 1) / kBlock;
    const uint8_t *coarse = high.as<uint8_t>(rows * bytes, "coarse"),
                  *fine = low.as<uint8_t>(rows * bytes, "fine");
    uint8_t* out = made.as<uint8_t>(fitted.slices * blocks * kSliceBytes, "cells");
    without_gil(1, [&](CallThreads& call) {
        FittedEncoder encoder(shape, fitted);
        for (size_t block = 0; block < blocks; ++block, call.poll()) {
            const size_t row = block * kBlock;
            encoder.encode(coarse + row * bytes, fine + row * bytes, std::min(kBlock, rows - row),
                           out + block * kSliceBytes, blocks * kSliceBytes);
        }
    });
}

}  // namespace

void bind_fitting(nb::class_<Kernels>& kernels) {
    kernels.def("products", products).def("fitted_cells", fitted_cells);
}
