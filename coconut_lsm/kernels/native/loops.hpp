// The loops that are compiled once for each instruction set, as a table of functions.
#pragma once

#include <cstddef>
#include <cstdint>

namespace coconut {

constexpr size_t kBlock = 64;  // rows in a block, and blocks in a group
constexpr size_t kLanes = 16;  // float64 buffers are padded with zeros to a multiple of this
constexpr size_t kMaxSegments = 64;

// In the order of DTYPES in kernels/layout.py.
enum Dtype : unsigned { F4, F8, I1, U1, I2, U2, I4, U4, I8, U8, kDtypes };
constexpr size_t kItemSize[kDtypes] = {4, 8, 1, 1, 2, 2, 4, 4, 8, 8};

struct Moments {
    double mean, deviation;
};

// A sketch rounds each point to one of 256 steps, and is stored as two halves:
//
//     coarse   [ CoarseTerms | the high four bits of each point ]    point ~ base + scale * high
//     fine     [ Terms       | the low four bits of each point  ]    point ~ base + scale * step
//
// In a plane of P bytes, byte i holds point i in its low nibble and point P + i in its high one.
struct Terms {
    float base, scale;
    float error;   // the norm of what rounding lost
    float square;  // the squared norm of the rounded series
};

// Normalised series lie on a sphere, where an angle bounds a far row better than a distance does.
struct CoarseTerms {
    float base, scale;
    float along, across;  // the rounded series' parts in the true one's direction, and not in it
};

// The directions within reach of a query. A row outside has too small a dot product with the probe.
struct Cone {
    const int8_t* steps;
    float sum, cosine, sine, slack;  // in the probe's steps

    template <class T>
    __attribute__((always_inline)) auto excludes(T base, T scale, T along, T across, T dot) const {
        return base * sum + scale * dot + slack < along * cosine - across * sine;
    }
};

// The query, rounded to int8 and padded with zeros to twice the plane's size.
struct Probe {
    const int8_t* steps;
    float twice_scale, sum, square, error;
    float slack;  // covers float32 rounding in a squared distance

    // The squared distance between the two roundings, given the dot product of their steps.
    __attribute__((always_inline)) float estimate(const Terms& terms, float dot) const {
        return square + terms.square - twice_scale * (terms.base * sum + terms.scale * dot);
    }
};

// For each segment, the codes that the query cannot be told apart from, in 8.8 fixed point.
// Each is stored twice over, since 32 bits broadcast from memory at no cost and 16 do not.
struct Box {
    uint32_t low[kMaxSegments], high[kMaxSegments];
};

// The query's summary as a place among the middles of the codes' cells.
struct Point {
    static constexpr int kFine = 16;
    int16_t at[kMaxSegments];  // in sixteenths of a step from code 128; zero past the last segment
    uint32_t fixed[kMaxSegments];  // the same from code 0, stored as Box's ends are
};

// Some rows of a block of one half of the sketches.
struct Halves {
    const uint8_t* block;
    uint64_t rows;
};

// A slice holds, for each row of a block, which of 16 cells each of 15 fitted terms lies in, and
// then the cell of the rest: the squared norm of what the terms so far leave out.
//
//     [8 pairs][64 rows]    the even term in the low nibble, and the odd one in the high
constexpr size_t kCells = 16, kTerms = 15, kSliceBytes = kCells / 2 * kBlock, kMostSlices = 8;
constexpr uint8_t kUnbounded = 15;  // as the cell of the rest: the row always passes

// Some slices of one block, `stride` apart, with their tables. Those `ahead` are prefetched.
struct Slices {
    const uint8_t *cells, *ahead, *tables;
    size_t stride, count;
    uint8_t most;
};

// The rows of a block while their slices are made. A term is base * sum + scale * dot.
struct SketchedBlock {
    double base[kBlock], scale[kBlock], rest[kBlock];
};

struct Warp {
    const double* query;   // [channels][length]
    const double* series;  // [length][channels][kLanes]: one candidate a lane
    const double* ahead;   // [length][kLanes]: LB_Keogh of the points after this one
    double* cells;         // [length + 1][kLanes], scratch
    size_t length, channels, band;
    double limit;                // squared
    void (*poll)(void*), *user;  // may throw
};

struct Loops {
    void (*widen)(const uint8_t* values, unsigned dtype, size_t length, double* out);
    // The same for every `stride`th value, with no padding.
    void (*gather)(const uint8_t* values, unsigned dtype, size_t stride, size_t count, double* out);
    // Whether every value is a number no larger in size than `most`.
    bool (*bounded)(const uint8_t* values, unsigned dtype, size_t length, double most);
    Moments (*normalize)(double* series, size_t length);
    // Onto each row of the basis, which is zero outside [first, last).
    void (*project)(const double* series, const double* basis, const size_t* first,
                    const size_t* last, size_t segments, size_t length, double* out);
    double (*square_distance)(const double* a, const double* b, size_t length);
    double (*square_gap)(const double* series, const double* low, const double* high,
                         size_t length);
    void (*sketch)(const double* series, size_t length, size_t plane, uint8_t* coarse,
                   uint8_t* fine);
    void (*unsketch)(const uint8_t* coarse, const uint8_t* fine, size_t length, size_t plane,
                     Moments moments, double* out);
    // Squared gaps, in grid steps, between `box` and 64 ranges of codes, each [segments][64].
    void (*gaps)(const uint8_t* low, const uint8_t* high, size_t segments, const Box& box,
                 uint16_t* out);
    uint64_t (*at_most)(const uint16_t* gaps, uint16_t most);
    // Both of those for a block's own codes, prefetching the block at `ahead` meanwhile.
    uint64_t (*codes_block)(const uint8_t* codes, const uint8_t* ahead, size_t segments,
                            const Box& box, uint16_t most, uint16_t* out);
    // The rows whose codes have a squared distance to `point`, in steps, that may be within `most`.
    uint64_t (*codes_near)(const uint8_t* codes, const uint8_t* ahead, size_t segments,
                           const Point& point, uint16_t most);
    // For a block that many queries test, a squared distance is cheaper as a dot product. The
    // layout has 64 int32 norms and then the codes as int16, in an order of each set's own.
    void (*transpose_codes)(const uint8_t* codes, size_t segments, uint8_t* transposed);
    // The rows c with kFine |c|^2 / 2 - c . point <= most.
    uint64_t (*codes_transposed)(const uint8_t* transposed, size_t segments, const Point& point,
                                 int32_t most);
    int32_t (*plane_dot)(const uint8_t* bits, size_t plane, const int8_t* steps);
    int64_t (*sketch_dot)(const uint8_t* high, const uint8_t* low, size_t plane,
                          const int8_t* steps);
    // The rows that the cone does not exclude. Those `ahead` are prefetched meanwhile.
    uint64_t (*coarse_block)(Halves coarse, Halves ahead, size_t plane, const Cone& cone);
    // The same for a block that many queries test, laid out once so that no sum crosses lanes:
    //     [4 terms][64 rows] as float32, then [plane / 2][64 rows][4 points] as bytes
    void (*transpose_coarse)(const uint8_t* block, size_t rows, size_t plane, uint8_t* transposed);
    uint64_t (*coarse_transposed)(const uint8_t* transposed, size_t plane, const Cone& cone);
    // The rows whose whole sketch leaves them within `reach`.
    uint64_t (*fine_block)(Halves coarse, const uint8_t* fine, size_t plane, const Probe& probe,
                           float reach);
    // Squared DTW distances of kLanes candidates; infinity if all of them pass the limit.
    void (*warp)(const Warp& job, double* out);

    // out[column][row]. The width is a multiple of 16, and the sums wrap around.
    void (*products)(const int16_t* rows, size_t count, const int16_t* columns, size_t column_count,
                     size_t width, int32_t* out);
    void (*sketch_steps)(const uint8_t* high, const uint8_t* low, size_t plane, int16_t* out);
    // From dots[kTerms][64], and edges[kCells][kCells - 1]. It takes the terms off the block's
    // rest.
    void (*slice_cells)(SketchedBlock& block, const int32_t* dots, const double* sums,
                        const float* edges, uint8_t* out);
    // The squared gap to each cell of a slice, in whole units up to 255, rounded down. `gaps` is
    // scratch of the tables' size, whose last row the caller has filled for the rest.
    void (*cell_tables)(const float* terms, float stretch, const float* edges, float* gaps,
                        float per_unit, uint8_t* tables);
    // Adds the terms' gaps to each row's sum, from zero if these are the `first` slices, and drops
    // the rows whose sum and rest pass `most`. Returns how many of the slices left some row.
    size_t (*cells_within)(const Slices& slices, bool first, uint64_t& rows, uint8_t* sums);
    bool shuffles;  // if so, a slice is quicker to test than a summary
};

extern const Loops baseline_loops, avx2_loops, avx512_loops;

}  // namespace coconut
