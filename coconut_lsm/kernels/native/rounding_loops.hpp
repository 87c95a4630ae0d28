// The loop that rounds rows to int16 for the dense product. `Loops` documents it.
#pragma once

#include "series_loops.hpp"

namespace coconut {
namespace {

RoundedChunk round_to_int16(const double* values, size_t length, int16_t* out) {
    // The norm in steps. Rounding adds at most half a step per value, which leaves it below 2^15.
    constexpr double kNormInSteps = 32000;
    // Adding this number rounds to an integer, and leaves that integer in the lowest bits.
    constexpr double kRounder = 0x1.8p52;
    const double square = striped_sum(length, [&](size_t i) {
        const F64s some = load<F64s>(values + i);
        return some * some;
    });
    const double step = maximum(__builtin_sqrt(square), 1e-100) / kNormInSteps;
    const double inverse = 1 / step;
    F64s squares{};
    const double squared_error = striped_sum(length, [&](size_t i) {
        const F64s exact = load<F64s>(values + i) * inverse;
        const F64s shifted = exact + kRounder;
        const F64s rounded = shifted - kRounder;
        store(out + i, __builtin_convertvector(I64s(shifted), Vector<int16_t, kF64Lanes>));
        squares += rounded * rounded;
        return (exact - rounded) * (exact - rounded);
    });
    double rounded_square = 0;
    for (size_t lane = 0; lane < kF64Lanes; ++lane) {
        rounded_square += squares[lane];
    }
    return {step, rounded_square * step * step, squared_error * step * step};
}

}  // namespace
}  // namespace coconut
