// One backend's table of `Loops`. CMakeLists.txt compiles this file once per backend.
#include "loops.hpp"

#include "code_loops.hpp"
#include "detail_loops.hpp"
#include "dtw_loops.hpp"
#include "fitted_loops.hpp"
#include "rounding_loops.hpp"
#include "series_loops.hpp"
#include "sketch_coding_loops.hpp"
#include "sketch_loops.hpp"

namespace coconut {

extern const Loops TABLE_NAME = {
    // Series
    widen,
    gather,
    all_within,
    normalize,
    project,
    squared_distance,
    squared_lb_keogh,
    dtw_distances,
    round_to_int16,
    // Codes
    envelope_gaps,
    simd::mask_at_most,
    codes_near_box,
    codes_near_point,
    transpose_codes,
    transposed_codes_near_point,
    // Sketches
    encode_sketch,
    decode_sketch,
    unpack_steps,
    plane_dot,
    sketch_dot,
    coarse_in_cone,
    transpose_coarse,
    transposed_coarse_in_cone,
    fine_within_reach,
    // Fitted terms
    dot_products,
    encode_slice,
    fill_cell_tables,
    cells_within,
    narrow::kFastLookup,
    // Details
    encode_details,
    detail_gaps,
};

}  // namespace coconut
