// The inner loops of indexing and search, as a table of functions that each SIMD backend fills.
#pragma once

#include <cstddef>
#include <cstdint>

namespace coconut {

// The number of rows in a block, and of blocks in a group. A set of them is a uint64_t of bits.
constexpr size_t kBlock = 64;
// A float64 buffer is padded with zeros to a multiple of this length.
constexpr size_t kLanes = 16;
constexpr size_t kMaxSegments = 64;

// The types of stored values, in the order of DTYPES in kernels/layout.py.
enum Dtype : unsigned { F4, F8, I1, U1, I2, U2, I4, U4, I8, U8, kDtypes };
constexpr size_t kItemSize[kDtypes] = {4, 8, 1, 1, 2, 2, 4, 4, 8, 8};

struct Moments {
    double mean;
    double deviation;
};

// A sketch rounds each point to one of 256 steps. It is stored as two halves, each of which is a
// header and a plane of nibbles:
//
//     coarse   [ CoarseHeader | the high nibble of each step ]   point ~ base + scale * nibble
//     fine     [ FineHeader   | the low nibble of each step  ]   point ~ base + scale * step
//
// A parameter called `plane` is the size of a plane in bytes, which is a multiple of
// kPlaneMultiple. Byte i holds point i in its low four bits, and point `plane + i` in its high
// four.
constexpr size_t kPlaneMultiple = 32;

struct FineHeader {
    float base;
    float scale;
    float error;   // the distance between the series and its rounding
    float square;  // the squared norm of the rounded series
};

// Normalised series lie on a sphere, where an angle bounds a far row better than a distance does.
// This header therefore splits the rounded series into two parts.
struct CoarseHeader {
    float base;
    float scale;
    float along;   // the length of the part in the direction of the true series
    float across;  // the length of the part at right angles to it
};

// The query, rounded to int8 steps.
struct Probe {
    const int8_t* steps;  // padded with zeros to twice the plane's size
    float twice_scale;    // twice the size of a step
    float sum;            // of the steps
    float square;         // the squared norm of the rounded query
    float error;          // the distance between the query and its rounding
    float slack;          // covers the float32 rounding in a squared distance

    // Returns the squared distance between the rounded query and a rounded row, given the dot
    // product of their steps.
    __attribute__((always_inline)) float estimate(const FineHeader& row, float dot) const {
        return square + row.square - twice_scale * (row.base * sum + row.scale * dot);
    }
};

// The directions that are within reach of a query. All lengths are in the steps of its probe.
struct Cone {
    const int8_t* steps;  // of the probe
    float sum;            // of the steps
    float cosine;         // of the widest angle within reach, times the probe's norm
    float sine;           // of the same angle, times the probe's norm
    float slack;          // covers float32 rounding

    // Returns whether a row's dot product with the probe is too small for the row to be in the
    // cone. It takes the fields of the row's CoarseHeader, and the product of its coarse plane
    // with the steps. They may be floats, or vectors with one row per lane.
    template <class T>
    __attribute__((always_inline)) auto excludes(T base, T scale, T along, T across, T dot) const {
        return base * sum + scale * dot + slack < along * cosine - across * sine;
    }
};

// For each segment, the range of codes whose gap to the query is zero, in 8.8 fixed point. Each
// number fills both halves of its uint32_t, because x86 can broadcast 32 bits as part of a load,
// but needs an extra instruction for 16.
struct Box {
    uint32_t low[kMaxSegments];
    uint32_t high[kMaxSegments];
};

// The query's summary, on a grid where each code stands for the middle of its cell.
struct Point {
    static constexpr int kFine = 16;  // units of `at` per step of the grid
    int16_t at[kMaxSegments];         // measured from code 128, and zero past the last segment
    uint32_t fixed[kMaxSegments];     // measured from code 0, in the format of Box
};

// Some rows of one block of the coarse or the fine halves of sketches.
struct SketchRows {
    const uint8_t* block;
    uint64_t rows;
};

// A slice has 15 fitted terms and then the rest, which is the squared norm of what the terms so far
// leave out. For each row of a block, it stores which of 16 cells each of those numbers lies in:
//
//     [8 pairs][64 rows]    the even term in the low nibble, and the odd term in the high nibble
constexpr size_t kCells = 16;
constexpr size_t kTerms = 15;
constexpr size_t kSliceBytes = kCells / 2 * kBlock;
constexpr size_t kMostSlices = 8;
// A row always passes a slice in which its rest has this cell.
constexpr uint8_t kUnbounded = 15;

// Each squared gap is rounded down to whole units, and over many terms that loses much of a bound.
// Later slices have smaller gaps, so they are summed in finer units, which this shift converts.
constexpr int fine_unit_shift(size_t slice) { return slice < 2 ? 0 : slice == 2 ? 1 : 2; }

// Consecutive slices of one block, with the query's tables for them.
struct Slices {
    const uint8_t* cells;
    const uint8_t* ahead;   // the slices of a later block, to prefetch
    const uint8_t* tables;  // [slice][term, then the rest][cell]: squared gaps
    size_t stride;          // in bytes, from one slice to the next
    size_t first;           // the number of the first slice
    size_t count;
    uint8_t most;  // the largest sum of squared gaps that passes
};

// The rows of a block while their slices are encoded. A row's term is `base` times the sum of the
// basis vector, plus `scale` times the vector's dot product with the row's steps.
struct SketchedBlock {
    double base[kBlock];
    double scale[kBlock];
    double rest[kBlock];
};

// The details of a row take 16 or 32 bytes. Term t has the low four bits of byte t / 2 if t is
// even, and otherwise the high four. The last three bytes are the row's scale, rest and error.
constexpr size_t kMostDetailBytes = 32;
constexpr size_t kDetailHeaderBytes = 3;
// A row always passes if its scale or its error has this value.
constexpr uint8_t kUnboundedDetail = 255;

constexpr size_t detail_terms(size_t bytes) { return 2 * (bytes - kDetailHeaderBytes); }

// A query's terms, in the order in which a vector loop unpacks the details: term t is in lane
// t % 8 * (bytes / 4) + t / 8. The other lanes have a weight of zero.
struct DetailProbe {
    float terms[2 * kMostDetailBytes];    // in units of the term's cell width
    float weights[2 * kMostDetailBytes];  // the squared cell width
};

// Describes some values that have been rounded to whole steps.
struct RoundedChunk {
    double step;
    double square;         // the squared norm of the rounded values
    double squared_error;  // the squared distance between the values and their rounding
};

// A query and kLanes candidates, whose DTW distances are computed together.
struct DtwBatch {
    const double* query;   // [channels][length]
    const double* series;  // [length][channels][kLanes]: one candidate per lane
    const double* ahead;   // [length][kLanes]: the squared LB_Keogh of all later points
    double* cells;         // [length + 1][kLanes]: scratch space
    size_t length;
    size_t channels;
    size_t band;
    double limit;         // a squared distance
    void (*poll)(void*);  // called at intervals, and may throw
    void* poll_argument;
};

// A function that returns a uint64_t returns the set of a block's rows that pass its test. One that
// takes `ahead` prefetches that data while it works. The codes of a block are [segments][64 rows].
struct Loops {
    // Series. Unless a comment says otherwise, a float64 buffer is padded (see kLanes).

    // Converts values to float64, and pads them.
    void (*widen)(const uint8_t* values, unsigned dtype, size_t length, double* out);
    // Converts `count` values that are `stride` items apart to float64, and does not pad them.
    void (*gather)(const uint8_t* values, unsigned dtype, size_t stride, size_t count, double* out);
    // Returns whether no value is NaN or larger in magnitude than `limit`. Integers always pass.
    bool (*all_within)(const uint8_t* values, unsigned dtype, size_t length, double limit);
    // Normalises a series in place, pads it, and returns the moments that it had. A flat series
    // becomes zeros, and only a flat series has a deviation of zero.
    Moments (*normalize)(double* series, size_t length);
    // Projects a series onto each row of the basis. Row i must be zero outside [first[i], last[i]).
    // Neither the series nor the basis needs padding.
    void (*project)(const double* series, const double* basis, const size_t* first,
                    const size_t* last, size_t segments, size_t length, double* out);
    double (*squared_distance)(const double* a, const double* b, size_t length);
    // Returns the squared distance from a series to the envelope between `low` and `high`.
    double (*squared_lb_keogh)(const double* series, const double* low, const double* high,
                               size_t length);
    // Writes the squared DTW distances of the kLanes candidates. Once all of them are certain to
    // exceed the limit, it may stop and write infinities.
    void (*dtw_distances)(const DtwBatch& batch, double* out);
    // Rounds up to 4,096 values, a multiple of kLanes, to steps whose norm is below 2^15. The dot
    // product of two such chunks therefore fits an int32.
    RoundedChunk (*round_to_int16)(const double* values, size_t length, int16_t* out);

    // Codes. Gaps and distances are in steps of the grid.

    // Writes the squared gap between the box and each of 64 envelopes, given their low and high
    // codes.
    void (*envelope_gaps)(const uint8_t* low, const uint8_t* high, size_t segments, const Box& box,
                          uint16_t* out);
    // Returns a bit for each of 64 gaps, which is set if the gap is at most `limit`.
    uint64_t (*mask_at_most)(const uint16_t* gaps, uint16_t limit);
    // Writes each row's squared gap to the box, and passes the rows where it is at most `limit`.
    uint64_t (*codes_near_box)(const uint8_t* codes, const uint8_t* ahead, size_t segments,
                               const Box& box, uint16_t limit, uint16_t* out);
    // Passes the rows whose squared distance to the point may be at most `limit`.
    uint64_t (*codes_near_point)(const uint8_t* codes, const uint8_t* ahead, size_t segments,
                                 const Point& point, uint16_t limit);
    // Rearranges the codes of a block that many queries will test, so that each squared distance
    // becomes a dot product. The result is 64 norms as int32, and then the codes as int16 in an
    // order that depends on the backend. An odd number of segments may be rounded up.
    void (*transpose_codes)(const uint8_t* codes, size_t segments, uint8_t* transposed);
    // Passes the rows where kFine * |c|^2 / 2 - c . point.at <= limit, and c is the codes less 128.
    uint64_t (*transposed_codes_near_point)(const uint8_t* transposed, size_t segments,
                                            const Point& point, int32_t limit);

    // Sketches. `coarse` and `fine` point to headers, and `high` and `low` point to their planes.

    // Writes both halves of the sketch of a normalised series.
    void (*encode_sketch)(const double* series, size_t length, size_t plane, uint8_t* coarse,
                          uint8_t* fine);
    // Writes the rounded series, multiplied by the deviation and shifted by the mean. `out` must
    // have room for 2 * plane values.
    void (*decode_sketch)(const uint8_t* coarse, const uint8_t* fine, size_t length, size_t plane,
                          Moments moments, double* out);
    // Writes the 2 * plane steps of a sketch.
    void (*unpack_steps)(const uint8_t* high, const uint8_t* low, size_t plane, int16_t* out);
    // Returns the dot product of one plane's nibbles with a probe's steps.
    int32_t (*plane_dot)(const uint8_t* nibbles, size_t plane, const int8_t* steps);
    // Returns the dot product of a sketch's steps with a probe's steps.
    int64_t (*sketch_dot)(const uint8_t* high, const uint8_t* low, size_t plane,
                          const int8_t* steps);
    // Passes the given rows that the cone does not exclude.
    uint64_t (*coarse_in_cone)(SketchRows coarse, SketchRows ahead, size_t plane, const Cone& cone);
    // Rearranges the coarse halves of a block that many queries will test, so that each row's sum
    // stays in one lane:
    //
    //     [4 header fields][64 rows] as float32, then [plane / 2][64 rows][4 points] as bytes
    void (*transpose_coarse)(const uint8_t* block, size_t rows, size_t plane, uint8_t* transposed);
    // Passes the rows that the cone does not exclude. The bits past the block's last row are
    // arbitrary.
    uint64_t (*transposed_coarse_in_cone)(const uint8_t* transposed, size_t plane,
                                          const Cone& cone);
    // Passes the given rows that may be within `reach`, judging by both halves of their sketches.
    uint64_t (*fine_within_reach)(SketchRows coarse, const uint8_t* fine, size_t plane,
                                  const Probe& probe, float reach);

    // Fitted terms. The edges of a slice are [term, then the rest][kCells - 1].

    // Writes the dot product of every row with every column, as out[column][row]. The width must be
    // a multiple of 16. Sums wrap around on overflow.
    void (*dot_products)(const int16_t* rows, size_t row_count, const int16_t* columns,
                         size_t column_count, size_t width, int32_t* out);
    // Writes one slice of a block, and subtracts the squares of its terms from `block.rest`. `dots`
    // is [kTerms][64 rows], and `sums` has the sum of each term's basis vector.
    void (*encode_slice)(SketchedBlock& block, const int32_t* dots, const double* sums,
                         const float* edges, uint8_t* out);
    // Writes one slice's tables: the squared gap from each of the query's terms, times `stretch`,
    // to each cell. A gap is multiplied by `per_unit`, rounded down and capped at 255. `gaps` is
    // scratch space in the tables' shape, whose last row the caller must fill for the rest.
    void (*fill_cell_tables)(const float* terms, float stretch, const float* edges, float* gaps,
                             float per_unit, uint8_t* tables);
    // Adds the squared gaps of the slices' terms to each row's sum, which starts at zero if
    // `from_zero` is set. After each slice it removes from `rows` those whose sum, plus the gap of
    // the rest, exceeds `slices.most`. It returns the number of slices that some row survived.
    size_t (*cells_within)(const Slices& slices, bool from_zero, uint64_t& rows, uint8_t* sums);
    // Whether one instruction looks up a vector of cells. If it does, a slice is quicker to test
    // than a summary.
    bool has_fast_lookup;

    // Details. A term's cell c covers [c - 8, c - 7] times its cell width and the row's scale.

    // Writes the cells and the scale of 64 rows, and subtracts the squares of all their terms from
    // `block.rest`. `dots` and `sums` are as for `encode_slice`, and begin with `segments` vectors
    // that get no cells.
    void (*encode_details)(SketchedBlock& block, const int32_t* dots, const double* sums,
                           size_t segments, const float* cell_widths, size_t bytes, uint8_t* out);
    // Returns the sum of the squared gaps from the query's terms to one row's cells, or to the
    // middles of those cells.
    float (*detail_gaps)(const uint8_t* row, size_t bytes, const DetailProbe& probe,
                         bool to_middles);
};

}  // namespace coconut
