cmake_minimum_required(VERSION 3.18)
project(coconut_lsm LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
option(COCONUT_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)

find_package(Python 3.10 REQUIRED
  COMPONENTS Interpreter Development.Module ${SKBUILD_SABI_COMPONENT})
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

# Fused multiply-adds are off because they round differently, and every SIMD backend must give the
# same distances.
set(COMPILE_OPTIONS -O3 -Wall -Wextra -ffp-contract=off -fno-math-errno -fno-trapping-math)

# The module has its own nanobind domain, so that it shares no C++ objects with other nanobind
# modules, which may use a different libstdc++.
nanobind_add_module(_native NOMINSIZE STABLE_ABI NB_DOMAIN coconut_lsm
  module.cpp fitted_module.cpp mining_module.cpp recordings_module.cpp storage_module.cpp
  backends.cpp cascade.cpp cascade_fitted.cpp cascade_series.cpp
  cascade_details.cpp details.cpp page_cache.cpp read_plan.cpp fitted.cpp join.cpp
  join_stretch.cpp numbers.cpp pages.cpp pool.cpp query.cpp run.cpp scan.cpp scan_plan.cpp
  scan_setup.cpp scanner.cpp search.cpp shape.cpp small_search.cpp)
target_sources(_native PRIVATE direct_dense.cpp direct_large.cpp direct_rows.cpp hit_sort.cpp)
target_link_libraries(_native PRIVATE Threads::Threads)

if(COCONUT_SANITIZE)
  list(APPEND COMPILE_OPTIONS -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all)
  target_link_options(_native PRIVATE -fsanitize=address,undefined)
elseif(CMAKE_SYSTEM_NAME STREQUAL "Linux")
  # The process may already have loaded an older libstdc++, as it does under conda, so the module
  # links a private copy. libgcc must stay shared: glibc ends a thread through the shared unwinder,
  # and two unwinders cannot be mixed.
  set(PRIVATE_LIBSTDCXX -static-libstdc++ -Wl,--exclude-libs,ALL -Wl,-Bsymbolic)
  set(CMAKE_REQUIRED_LINK_OPTIONS -shared ${PRIVATE_LIBSTDCXX})
  include(CheckCXXSourceCompiles)
  check_cxx_source_compiles(
    "#include <stdexcept>\nint main() { throw std::runtime_error(\"\"); }" HAS_STATIC_LIBSTDCXX)
  if(HAS_STATIC_LIBSTDCXX)
    target_link_options(_native PRIVATE ${PRIVATE_LIBSTDCXX})
  elseif(DEFINED ENV{COCONUT_PORTABLE})
    message(FATAL_ERROR
      "A portable wheel needs libstdc++.a. On Fedora and RHEL, install libstdc++-static.")
  endif()
endif()
target_compile_options(_native PRIVATE ${COMPILE_OPTIONS})

# Compiles <source>.cpp over the operations of simd/<backend>.hpp, into a table of functions called
# <backend>_<source>. Further arguments are compiler options. backends.cpp chooses among the tables
# at run time.
function(add_loops backend source)
  set(table ${backend}_${source})
  add_library(${table} OBJECT ${source}.cpp)
  target_compile_definitions(${table} PRIVATE
    TABLE_NAME=${table} SIMD_NAMESPACE=${backend} SIMD_HEADER="${backend}.hpp")
  target_compile_options(${table} PRIVATE ${COMPILE_OPTIONS} ${ARGN})
  target_link_libraries(_native PRIVATE ${table})
endfunction()

add_loops(baseline loops)
add_loops(baseline scan_loops)
add_loops(baseline join_loops)

if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_loops(avx2 loops -mavx2 -mbmi -mpopcnt)
  # The scan and the join compute only bounds, and no distances, so they may fuse multiply-adds.
  add_loops(avx2 scan_loops -mavx2 -mfma -ffp-contract=fast)
  add_loops(avx2 join_loops -mavx2 -mfma -ffp-contract=fast)
  add_loops(avx512 loops -mavx512f -mavx512bw -mavx512dq -mavx512vl -mbmi -mpopcnt)
  target_compile_definitions(_native PRIVATE COCONUT_X86)
endif()

install(TARGETS _native LIBRARY DESTINATION coconut_lsm/kernels)
