#include "backends.hpp"

namespace coconut {

// CMakeLists.txt gives each table its name. Only the tables for the target's architecture exist.
extern const Loops baseline_loops, avx2_loops, avx512_loops;
extern const ScanLoops baseline_scan_loops, avx2_scan_loops;
extern const JoinLoops baseline_join_loops, avx2_join_loops;

std::vector<Backend> runnable_backends() {
    std::vector<Backend> backends;
    backends.push_back({"baseline", &baseline_loops, &baseline_scan_loops, &baseline_join_loops});
#ifdef COCONUT_X86
    const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi");
    const bool has_avx512 = has_avx2 && __builtin_cpu_supports("avx512bw") &&
                            __builtin_cpu_supports("avx512dq") &&
                            __builtin_cpu_supports("avx512vl");
    // Both backends use the AVX2 scan and join, which also need fused multiply-adds.
    const bool has_fma = __builtin_cpu_supports("fma");
    const ScanLoops* scan_loops = has_fma ? &avx2_scan_loops : &baseline_scan_loops;
    const JoinLoops* join_loops = has_fma ? &avx2_join_loops : &baseline_join_loops;
    if (has_avx2) {
        backends.push_back({"avx2", &avx2_loops, scan_loops, join_loops});
    }
    if (has_avx512) {
        backends.push_back({"avx512", &avx512_loops, scan_loops, join_loops});
    }
#endif
    return backends;
}

}  // namespace coconut
