// The vector types and operations that need no particular instruction set.
//
// Everything here and in the backends has internal linkage, and instantiates no standard template.
// Otherwise the linker could keep one backend's copy of a function, and a CPU that lacks that
// instruction set would run it.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>

#define ALWAYS_INLINE inline __attribute__((always_inline))

namespace coconut {
namespace {

// The number of lanes that an operation on a whole block covers. Each has one bit of a uint64_t.
constexpr size_t kMaskBits = 64;

template <class T, size_t kCount>
struct VectorType {
    typedef T Type __attribute__((vector_size(kCount * sizeof(T))));
};

// A vector of GCC and Clang. Arithmetic, comparisons and `?:` apply to each lane, and a scalar
// operand applies to every lane. A comparison gives a mask, whose lanes are -1 or 0. A cast between
// two vectors of the same size keeps the bits.
template <class T, size_t kCount>
using Vector = typename VectorType<T, kCount>::Type;

using F32x4 = Vector<float, 4>;
using I32x4 = Vector<int32_t, 4>;

// Reads a value or a vector from an address that need not be aligned.
template <class T>
ALWAYS_INLINE T load(const void* from) {
    T value;
    std::memcpy(&value, from, sizeof value);
    return value;
}

// Writes a value or a vector to an address that need not be aligned.
template <class T>
ALWAYS_INLINE void store(void* to, T value) {
    std::memcpy(to, &value, sizeof value);
}

// Reads one item of an array that need not be aligned.
template <class T>
ALWAYS_INLINE T load_item(const uint8_t* array, size_t index) {
    return load<T>(array + index * sizeof(T));
}

template <class To, class From>
ALWAYS_INLINE To bit_cast(From value) {
    static_assert(sizeof(To) == sizeof(From));
    return load<To>(&value);
}

// Returns a vector with `value` in every lane. Unlike adding zero, subtracting it keeps a -0.0.
template <class V, class T>
ALWAYS_INLINE V broadcast(T value) {
    return value - V{};
}

// Returns the smaller of two values, or of each two lanes. It returns `b` if either is NaN.
template <class T>
ALWAYS_INLINE T minimum(T a, T b) {
    return a < b ? a : b;
}

// Returns the larger of two values, or of each two lanes. It returns `b` if either is NaN.
template <class T>
ALWAYS_INLINE T maximum(T a, T b) {
    return a > b ? a : b;
}

// Returns the four given lanes, where the lanes of `a` are 0 to 3 and those of `b` are 4 to 7.
template <int... kChosen, class V>
ALWAYS_INLINE V shuffle(V a, V b) {
#ifdef __clang__
    return __builtin_shufflevector(a, b, kChosen...);
#else
    return __builtin_shuffle(a, b, I32x4{kChosen...});
#endif
}

// Transposes four vectors of four 32-bit lanes in place.
template <class V>
ALWAYS_INLINE void transpose_4x4(V (&rows)[4]) {
    const V top_left = shuffle<0, 4, 1, 5>(rows[0], rows[1]);
    const V bottom_left = shuffle<0, 4, 1, 5>(rows[2], rows[3]);
    const V top_right = shuffle<2, 6, 3, 7>(rows[0], rows[1]);
    const V bottom_right = shuffle<2, 6, 3, 7>(rows[2], rows[3]);
    rows[0] = shuffle<0, 1, 4, 5>(top_left, bottom_left);
    rows[1] = shuffle<2, 3, 6, 7>(top_left, bottom_left);
    rows[2] = shuffle<0, 1, 4, 5>(top_right, bottom_right);
    rows[3] = shuffle<2, 3, 6, 7>(top_right, bottom_right);
}

}  // namespace
}  // namespace coconut
