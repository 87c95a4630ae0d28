// The vector operations that the loops are written over.
//
// Each backend defines everything below in its own header and namespace. CMakeLists.txt compiles
// the loops once per backend, and this header makes `simd` an alias of that backend's namespace.
// docs/design/simd.md says how to add a backend.
//
// Types
//
//   F64s, F32s, I64s, I32s, U8s
//       Vectors that each fill one register. The loops apply operators to them (see portable.hpp).
//   narrow
//       A namespace alias. It names the backend for the loops that gain nothing from registers of
//       more than 32 bytes, which for most backends is the backend itself. Those loops also take
//       `pin_to_register`, `multiply_groups` and `high_nibbles` from it.
//
// Floats
//
//   F64s load_widened(const float* from)
//   void store_narrowed(float* to, F64s values)
//       Read and write as many float32 as F64s has lanes. Only the scan uses them.
//
// Masks and registers
//
//   unsigned quad_mask_bits(I32x4 mask)
//   unsigned mask_bits(I64s mask)
//       Return an integer whose bit i is set if lane i is true.
//   bool any_true(mask)
//       Returns whether any lane is true, for a mask of any type that fills one register.
//   V pin_to_register(V value)
//       Returns `value`, which the compiler must then have computed into a register. That stops it
//       from repeating a load, or from reordering a running sum into a tree that spills registers.
//       It is only a hint, so a backend may do nothing.
//
//   Only the scan and the join use `mask_bits` and `any_true`.
//
// Codes in 8.8 fixed point
//
//   U16s
//       A vector of uint16. It may be a plain integer, which is a vector of one lane.
//   U16s load_fixed_point(const uint8_t* codes, size_t part)
//       Widens 64 bytes to 64 lanes, each multiplied by 256, and returns vector number `part` of
//       them. The backend chooses the order of the lanes.
//   void restore_order(U16s* parts)
//       Puts 64 lanes that are in the order of `load_fixed_point` into the order of the bytes.
//   U16s broadcast_doubled(const uint32_t* doubled)
//       Fills a vector with the number that both halves of `*doubled` hold.
//   U16s saturating_add(U16s a, U16s b)
//   U16s saturating_subtract(U16s a, U16s b)
//       Return each lane's sum or difference, clamped to the range of uint16.
//   U16s square_high(U16s a)
//   U16s signed_square_high(U16s a)
//       Return the high 16 bits of each lane's square. The second reads the lanes as int16.
//   uint64_t mask_at_most(const uint16_t* values, uint16_t limit)
//       Returns a bit for each of 64 values, which is set if the value is at most `limit`.
//
// Products of int16
//
//   I16s, I16Sums
//       A vector of int16, and a vector of 32-bit sums that wrap around. Each lane of the sums has
//       a group of one or two of the int16 lanes, and the backend chooses which ones. Both types
//       may be plain integers.
//   I16Sums multiply_groups(I16s a, I16s b)
//       Returns the dot product of each group of `a` with the same group of `b`.
//   I16s broadcast_group(const int16_t* values)
//       Fills every group with the first values.
//   I16s load_code_groups(const uint8_t* codes, size_t stride, size_t available)
//       Fills group i with codes[i] - 128, codes[stride + i] - 128, and so on. The members of a
//       group after the first `available` are zero, and their codes are not read.
//   uint64_t mask_at_most(const I16Sums* sums, int32_t limit)
//       Returns a bit for each of 64 lanes, which is set if the lane, as int32, is at most `limit`.
//   I32x4 sum_lanes_of_four(const I16Sums* vectors)
//       Returns the sum of the lanes of each of four vectors.
//
// Products of nibbles and int8
//
//   NibbleSums
//       Running sums, in any form that can take kMostNibbleProducts additions. `{}` is zero.
//   NibbleSums add_nibble_products(NibbleSums sums, U8s nibbles, U8s factors)
//       Adds the product of each lane of `nibbles`, from 0 to 15, with that of `factors`, as int8.
//   I32s widen_sums(NibbleSums sums)
//       Returns a vector whose lane i is the total that was added for lanes 4 i to 4 i + 3.
//   U8s high_nibbles(U8s bytes)
//       Shifts each lane right by four bits.
//   U8s load_bytes(const void* from, size_t available)
//       Reads a vector, but no more than `available` bytes, which is either the vector's size or
//       32. The other lanes are zero.
//   void load_columns(const uint8_t* const* rows, size_t offset, U8s* columns)
//       Reads four 32-bit words at `offset` in as many rows as I32s has lanes. It writes word j of
//       row i to the 32-bit lane i of columns[j].
//   int32_t sum_lanes(I32s vector)
//   I32x4 sum_lanes_of_four(const I32s* vectors)
//       Return the sum of the lanes of one vector, and of each of four.
//
// Table lookups, which are used through `narrow`
//
//   bool kFastLookup
//       Whether `lookup` is a single instruction. If it is not, the loops avoid these operations.
//   U8s load_table(const uint8_t* entries)
//       Reads a table of 16 bytes, in the form that `lookup` takes.
//   U8s lookup(U8s table, U8s indexes)
//       Returns the table's entry for each index, from 0 to 15.
//   U8s saturating_add(U8s a, U8s b)
//       Returns each lane's sum, or 255 if the sum is larger.
//   uint64_t mask_at_most(const U8s* vectors, U8s limit)
//       Returns a bit for each of 64 lanes, which is set if the lane is at most that of `limit`.
#pragma once

#include "portable.hpp"
#include SIMD_HEADER

namespace coconut {
namespace {

namespace simd = SIMD_NAMESPACE;

using simd::F32s;
using simd::F64s;
using simd::I16s;
using simd::I16Sums;
using simd::I32s;
using simd::I64s;
using simd::NibbleSums;
using simd::U16s;
using simd::U8s;

constexpr size_t kF64Lanes = sizeof(F64s) / sizeof(double);
constexpr size_t kF32Lanes = sizeof(F32s) / sizeof(float);
constexpr size_t kI32Lanes = sizeof(I32s) / sizeof(int32_t);
constexpr size_t kU16Lanes = sizeof(U16s) / sizeof(uint16_t);
constexpr size_t kU8Lanes = sizeof(U8s);

// An int16 holds a sum of 16 products of a nibble and an int8, and a backend may add two products
// to it per call of `add_nibble_products`.
constexpr size_t kMostNibbleProducts = 8;

}  // namespace
}  // namespace coconut
