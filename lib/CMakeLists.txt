pkg_check_modules(LIB_DEPS REQUIRED IMPORTED_TARGET
                  blkid expat inih json-c libcrypto libcurl liburing libxxhash libzstd)

file(GLOB sources CONFIGURE_DEPENDS */*.c)

# The programs and the tests link this archive, and so reach more than the public interface.
add_library(tierblk_core STATIC ${sources})
target_include_directories(tierblk_core PUBLIC ${PROJECT_SOURCE_DIR}/include .)
target_link_libraries(tierblk_core PUBLIC PkgConfig::LIB_DEPS Threads::Threads m)
