cmake_minimum_required(VERSION 3.25)
project(tierblk VERSION 0.2.0 LANGUAGES C
        DESCRIPTION "A block device that lives on NVMe while hot and in S3 once cold")

option(TIERBLK_TESTS "Build the tests" OFF)
option(TIERBLK_WERROR "Treat warnings as errors" OFF)
set(TIERBLK_SANITIZE "" CACHE STRING "Sanitizers, as for -fsanitize=")

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE RelWithDebInfo CACHE STRING "" FORCE)
endif()
set(CMAKE_C_STANDARD 17)
set(CMAKE_C_STANDARD_REQUIRED ON)
set(CMAKE_C_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)

add_compile_definitions(_GNU_SOURCE TB_VERSION="${PROJECT_VERSION}")
add_compile_options(-Wall -Wextra -Wconversion -Wshadow -Wformat=2 -Wundef -Wvla -Wwrite-strings
                    -Wstrict-prototypes -Wmissing-prototypes -Wimplicit-fallthrough
                    -fno-omit-frame-pointer -ffile-prefix-map=${PROJECT_SOURCE_DIR}/=)
if(TIERBLK_WERROR)
  add_compile_options(-Werror)
endif()
if(TIERBLK_SANITIZE)
  add_compile_options(-fsanitize=${TIERBLK_SANITIZE} -fno-sanitize-recover=all)
  add_link_options(-fsanitize=${TIERBLK_SANITIZE})
endif()

include(GNUInstallDirs)
find_package(Threads REQUIRED)
find_package(PkgConfig REQUIRED)

add_subdirectory(lib)
add_subdirectory(daemon)
add_subdirectory(tools/cli)
add_subdirectory(tools/package)
add_subdirectory(tools/benchmark)
if(TIERBLK_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
