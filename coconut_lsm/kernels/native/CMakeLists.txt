cmake_minimum_required(VERSION 3.18)
project(coconut_lsm LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
option(COCONUT_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

# A fused multiply-add rounds differently, and every kernel set must give the same distances.
set(OPTIONS -O3 -Wall -Wextra -ffp-contract=off -fno-math-errno -fno-trapping-math)
nanobind_add_module(_native NOMINSIZE
  module.cpp storage_module.cpp cascade.cpp numbers.cpp pages.cpp pool.cpp query.cpp run.cpp search.cpp)
target_link_libraries(_native PRIVATE Threads::Threads)
if(COCONUT_SANITIZE)
  list(APPEND OPTIONS -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all)
  target_link_options(_native PRIVATE -fsanitize=address,undefined)
endif()
target_compile_options(_native PRIVATE ${OPTIONS})

# loops.cpp is compiled once for each instruction set; module.cpp chooses at run time.
function(add_loops name)
  add_library(loops_${name} OBJECT loops.cpp)
  target_compile_definitions(loops_${name} PRIVATE LOOPS_NAME=${name}_loops)
  target_compile_options(loops_${name} PRIVATE ${OPTIONS} ${ARGN})
  target_link_libraries(_native PRIVATE loops_${name})
endfunction()

add_loops(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_loops(avx2 -mavx2 -mbmi -mpopcnt)
  add_loops(avx512 -mavx512f -mavx512bw -mavx512dq -mavx512vl -mbmi -mpopcnt)
  target_compile_definitions(_native PRIVATE COCONUT_X86)
endif()

install(TARGETS _native LIBRARY DESTINATION coconut_lsm/kernels)
